"""When each run of a gateway was over, which is when the sessions that it never closed had ended.

A session's id is its run's, a hyphen, and a number. A run is over at the next `start` after its last entry.
Logs without `start` events show a restart only by an id of another run, or by a logout of recovery.
An `upgrade` ends no run, even if new sessions get another id from then on.
"""

from gateway.history.parsing import Entry
from gateway.history.record import LATE_REASONS, SESSION_EVENTS
from gateway.telnet.reasons import Reason


class Runs:
    """Hears of a log's entries in their order. The ledger owns it."""

    def __init__(self) -> None:
        self._restarts: list[str] = []  # their times
        self._restarts_before: dict[str, int] = {}  # how many of them came before each run's last entry
        self._recovered: dict[str, str] = {}  # when a later run first recovered one of this run's logouts
        self._has_starts = False
        self._awaits_its_id = False  # no session has followed the last `start` yet
        self._live_prefixes: tuple[str, ...] = ()  # of the ids that would tell nothing new

    def read(self, entries: list[Entry]) -> None:
        for entry in entries:
            event, session = entry.event, entry.session
            if event == "start":
                self._started(entry.time)
            elif event == "upgrade":
                self._awaits_its_id = True
            elif session and event == "logout" and entry.reason in LATE_REASONS:
                if entry.reason == Reason.RECOVERY and not entry.line:  # a line's may be a retry
                    self._was_recovered(session, entry.time)
            elif session and not session.startswith(self._live_prefixes) and event in SESSION_EVENTS:
                self._was_live(session, entry.time)

    def end_of(self, session: str) -> str | None:
        """The time by which that session's run was over, or None if it may still be running."""
        run = session.rpartition("-")[0]
        index = self._restarts_before.get(run, 0)
        signs = self._restarts[index : index + 1]
        if run in self._recovered:
            signs.append(self._recovered[run])
        return min(signs, default=None)

    def _started(self, time: str) -> None:
        self._restarts.append(time)
        self._has_starts = self._awaits_its_id = True
        self._live_prefixes = ()

    def _was_live(self, session: str, time: str) -> None:
        run = session.rpartition("-")[0]
        if run not in self._restarts_before:
            if not self._awaits_its_id:
                self._restarts.append(time)
            self._awaits_its_id = False
        self._restarts_before[run] = len(self._restarts)
        self._recovered.pop(run, None)
        self._live_prefixes = (f"{run}-",)

    def _was_recovered(self, session: str, time: str) -> None:
        if not self._has_starts:
            self._recovered.setdefault(session.rpartition("-")[0], time)
            self._live_prefixes = ()
