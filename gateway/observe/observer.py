"""Passes each event to the metrics, the audit log and the diagnostics.

A flood of refused calls becomes a few entries, whose counts add up to the number of calls.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs
import trio

from gateway.observe.audit import Audit, AuditError, open_audit
from gateway.observe.events import Event, EventKind
from gateway.observe.log import flush_diagnostics, log_event
from gateway.observe.metrics import HostCounts, Metrics

_log = logging.getLogger(__name__)
INTERVAL = 60.0
# For each reason, so many callers are counted singly. Further ones are counted by host, and then together.
MOST_CALLERS, MOST_HOSTS = 100, 50
_OTHERS = "too many callers to name each"

_Key = tuple[str | None, str | None, str | None, str]  # reason, host, line, and the person or the address


@attrs.define
class _Tally:
    """The refusals of one key that have not been reported."""

    latest: Event
    due: float
    count: int = 0


class RefusalCounter:
    """Reports a caller's first refusal at once, and the rest once a minute. The observer owns it."""

    def __init__(self, report: Callable[[Event], None], has_room: Callable[[], bool]) -> None:
        """While the log has no room for refusals, they are only counted."""
        self._report, self._has_room = report, has_room
        self._tallies: dict[_Key, _Tally] = {}  # the next that is due comes first
        self._keys_by_reason: Counter[str | None] = Counter()
        self._added = trio.Event()

    def add(self, event: Event) -> None:
        """Report a refusal at once if it is its caller's first, and otherwise count it."""
        reason = event.reason
        caller = (event.client or "").rpartition(":")[0]
        if event.person:  # to watch a line and to take it are two things
            caller = f"{event.person} {event.detail if event.host else ''}"
        key = (reason, event.host, event.line, caller)
        if key not in self._tallies and self._keys_by_reason[reason] >= MOST_CALLERS:
            key = (reason, event.host, None, "")
            if key not in self._tallies and self._keys_by_reason[reason] >= MOST_CALLERS + MOST_HOSTS:
                key = (reason, None, None, "")
            event = Event(event.kind, host=key[1], reason=reason, detail=_OTHERS)
        if tally := self._tallies.get(key):
            tally.latest = event
            tally.count += 1
            return
        tally = self._tallies[key] = _Tally(event, trio.current_time() + INTERVAL)
        self._keys_by_reason[reason] += 1
        self._added.set()
        if self._has_room():
            self._report(event)
        else:
            tally.count = 1

    async def run(self) -> None:
        """Report each count when it is due, and forget a caller who has been quiet for a minute."""
        while True:
            if not self._tallies:
                self._added = trio.Event()
                await self._added.wait()
            key, tally = next(iter(self._tallies.items()))
            await trio.sleep_until(tally.due)
            del self._tallies[key]
            if not tally.count:
                self._keys_by_reason[tally.latest.reason] -= 1
                continue
            tally.due = trio.current_time() + INTERVAL
            self._tallies[key] = tally
            if self._has_room():
                self._report_count(tally)

    def flush(self) -> None:
        """Report every count now, since the program is about to end."""
        for tally in self._tallies.values():
            if tally.count:
                self._report_count(tally)

    def _report_count(self, tally: _Tally) -> None:
        self._report(attrs.evolve(tally.latest, count=tally.count))
        tally.count = 0


class Observer:
    """Hears of all that happens. The gateway has one, and it owns the audit log."""

    def __init__(self, metrics: Metrics, audit: Path | None) -> None:
        self._metrics = metrics
        self._audit = Audit(audit, self._audit_failed)
        self._refusals = RefusalCounter(self._write, self._audit.has_room_for_refusals)
        self._subscribers: list[Callable[[Event], None]] = []
        self.last_problems: dict[str, tuple[float, str]] = {}  # by kind: when, in Unix time, and what

    def subscribe(self, hear: Callable[[Event], None]) -> None:
        """Call `hear` with every later event. That is on the relay's path, so it must be quick."""
        self._subscribers.append(hear)

    def emit(self, event: Event) -> None:
        self._metrics.record(event)
        if event.kind is EventKind.STOP:
            self._refusals.flush()
        if event.kind in (EventKind.REFUSE, EventKind.UNREACHABLE):
            self._refusals.add(event)
        else:
            self._write(event)
        for hear in self._subscribers:
            hear(event)

    def _write(self, event: Event) -> None:
        self._audit.record(event)
        log_event(event)

    async def run(self) -> None:
        await self._refusals.run()

    @property
    def audit_is_failing(self) -> bool:
        return self._audit.failing and self._audit.backlog > 0

    async def audit_written(self) -> None:
        """Wait until the audit entries so far are written.

        A log that stalls is waited for once, for a second, and one that is failing not at all.
        """
        await self._audit.written()

    def counts_of(self, host: str) -> HostCounts:
        """Return a host's counts. A relay adds its bytes there, as an event for each read costs too much."""
        return self._metrics.counts_of(host)

    def switch_audit(self, fd: int) -> None:
        self._audit.switch(fd)

    async def reopen_audit(self, path: Path | None) -> None:
        """Open the audit log again. If that fails, entries go on into the file that is open."""
        try:
            self.switch_audit(await trio.to_thread.run_sync(open_audit, path, abandon_on_cancel=True))
        except AuditError as error:
            self._audit_failed(str(error))

    def flush(self) -> bool:
        """Block for up to a second for each log, and return whether every audit entry is written."""
        self._refusals.flush()
        self._audit.flush()
        flush_diagnostics()
        return not self._audit.backlog

    def close(self) -> None:
        self._audit.close()

    # Problems of the gateway's own. Each is counted, logged, and kept for the status.

    @contextmanager
    def catching_faults(self, where: str) -> Iterator[None]:
        """Report an exception as an internal error, and go on after the block."""
        try:
            yield
        except Exception as error:
            self.fault(where, error)

    def fault(self, where: str, error: BaseException) -> None:
        self._note_problem("internal", where)
        _log.error("internal error in %s; please report it", where, exc_info=error)

    def journal_failed(self, problem: str) -> None:
        self._note_problem("journal", problem)
        _log.error("%s; sessions and logouts go on, but a crash now could forget a logout", problem)

    def recording_failed(self, problem: str) -> None:
        self._note_problem("recording", problem)
        _log.error("cannot record %s", problem)

    def admin_socket_failed(self, problem: str) -> None:
        self._note_problem("admin_socket", problem)
        _log.error("the admin socket %s", problem)

    def _audit_failed(self, problem: str) -> None:
        self._note_problem("audit", problem)
        _log.error("cannot write the audit log: %s", problem)

    def _note_problem(self, kind: str, problem: str) -> None:
        self._metrics.errors[kind] += 1
        self.last_problems[kind] = (time.time(), problem)
