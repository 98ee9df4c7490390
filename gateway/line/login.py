"""A login on a line, and the session by which operators and the audit log know it."""

import secrets
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.access import Identity
from gateway.config.settings import Host
from gateway.device.outcome import Method
from gateway.device.state import DeviceFacts
from gateway.line.command import CommandSlots
from gateway.line.connection import Connection
from gateway.net.admission import Place, Places
from gateway.net.network import Network
from gateway.observe.events import EventKind
from gateway.observe.observer import Observer
from gateway.pace import Gate, for_each
from gateway.store.journal import Journal
from gateway.store.notices import Notices
from gateway.store.recorder import Recorder
from gateway.store.records import Job, PendingLogout, PortNames
from gateway.store.traces import TraceStore
from gateway.telnet.logout_option import LogoutOption
from gateway.telnet.reasons import CloseReason, Ending

if TYPE_CHECKING:
    from gateway.line.line import Line
    from gateway.line.logout import Logout

_NO_FACTS = DeviceFacts()


@attrs.frozen
class Services:
    """The parts of the gateway that all lines use."""

    journal: Journal
    network: Network
    observer: Observer
    traces: TraceStore
    places: Places
    notices: Notices
    recorder: Recorder
    sessions: "Sessions" = attrs.Factory(lambda: Sessions())
    command_slots: CommandSlots = attrs.Factory(CommandSlots)
    logout_gate: Gate = attrs.Factory(Gate)  # every logout runs inside it


class Login:
    """What may be logged in on a line: whose it is, its clocks, and its row in the journal.

    Each new writer gets one. It is open from the first key, and only then does a line need its logout.
    """

    def __init__(self, job: Job, host: Host, services: Services, facts: DeviceFacts = _NO_FACTS) -> None:
        self.job = job
        self.host = host  # the settings that it began with
        self.facts = facts  # for when the line has no connection to ask
        self.began = trio.current_time()
        self.clocks = LogoutOption(
            host.idle,
            host.max_duration,
            self.began,
            accepts_requests=host.logout.requests == "accept",
            keeps_client=host.logout.keep_connection,
        )
        self.logout: Logout | None = None  # once one has been ordered
        self.pending: PendingLogout | None = None  # as the journal has it
        self.position_at_first_key: int | None = None  # the screen's
        self.lifts_quarantine = False  # it began on a quarantined line, which its confirmed logout frees
        self.is_accounted_for = False  # otherwise, to abandon it would quarantine a line
        self._services = services
        self._has_reserved_port = False

    @property
    def is_working(self) -> bool:
        """Whether its logout waits for a command."""
        return bool(self.logout and self.logout.work_wait and self.logout.work_wait.is_working)

    def disown(self) -> None:
        """End the owner's right to return."""
        self.job = self.job.disowned()
        self.update(self.facts)

    def count_time_from_start(self) -> None:
        """Count `max_duration` from the login's start, for an owner back after a crash or a quarantine."""
        is_kept = self.host.logout.keep_connection  # such a login's first key is not stored
        used = 0 if is_kept else time.time() - self.job.started
        self.clocks.time_limit = trio.current_time() + self.host.max_duration - used

    def reserve_port(self, host: Host) -> None:
        """Keep the source port from other sessions until `clear`, as a logout command names it."""
        if Method.COMMAND in host.logout.methods and not self._has_reserved_port:
            self._has_reserved_port = True
            self._services.network.dialer.reserve(self.job.source, self.job.target)

    def record(self, host: Host, facts: DeviceFacts, names: PortNames, *, may_type: bool = True) -> None:
        """Make sure of a logout even after a crash, or else of a report that there was none."""
        self.reserve_port(host)
        if self.job.exclusive or Method.COMMAND in host.logout.methods:
            self.store(PendingLogout(self.job, facts, names, self.lifts_quarantine, may_type))
        elif not self.pending:
            self.store(PendingLogout(self.job, may_type=False))

    @property
    def waits_for_journal(self) -> bool:
        """Whether its row must be on disk first. One that can only lead to a report need not be."""
        return bool(self.pending and not self.pending.can_only_be_reported)

    def store(self, pending: PendingLogout) -> None:
        """Write the login's row. A row under an earlier session's id is removed in the same write."""
        if self.pending and self.pending.job.session != pending.job.session:
            self.forget()
        self.pending = pending
        self._services.journal.record(pending)

    def update(self, facts: DeviceFacts) -> None:
        """Take new facts about the device, and store them if the login has a row."""
        self.facts = facts
        facts = facts if self.waits_for_journal else _NO_FACTS
        if self.pending and (self.job, facts) != (self.pending.job, self.pending.facts):
            self.store(attrs.evolve(self.pending, job=self.job, facts=facts))

    def follow_screen(self, connection: Connection, *, is_final: bool) -> None:
        """Note a login's name, and what a recovery must know, such as a restart."""
        if self.host.identify:
            for name in connection.terminal.take_login_names(trio.current_time(), final=is_final):
                self.job = attrs.evolve(self.job, user=name)
                self._services.observer.emit(self.job.event(EventKind.LOGIN))
        if self.host.identify or self.job.exclusive:
            self.update(connection.facts)

    def forget(self) -> None:
        """Remove the login's row, since no logout is needed for now."""
        if pending := self.pending:
            self.pending = None
            self._services.journal.clear(pending.job.session)

    def clear(self) -> None:
        """Remove the row and free the source port. The login is over, or has become a quarantine."""
        self.forget()
        if self._has_reserved_port:
            self._has_reserved_port = False
            self._services.network.dialer.unreserve(self.job.source, self.job.target)


class Session:
    """One caller's stay, from its `connect` entry to its `close`. That lasts through a grace and a logout."""

    def __init__(self, line: "Line", login: Login, identity: Identity, place: Place) -> None:
        self.line = line
        self.login = login
        self.identity = identity
        self.place = place
        self._observer = line.services.observer
        self.counts = self._observer.counts_of(login.job.host)
        self.began = login.began  # unless it resumes the login
        self.ending: Ending | None = None  # once it has begun to end
        self.detail: str | None = None
        self.is_closed = False

    @property
    def job(self) -> Job:
        return self.login.job

    def open(self, resumes: str | None = None) -> None:
        job = self.job
        event = job.event(EventKind.CONNECT, detail=f"{job.source} -> {job.target}")
        event.target, event.idle_limit_seconds = str(job.target), self.login.host.idle.timeout
        event.resumes = resumes
        self._observer.emit(event)

    def report(self, kind: EventKind, reason: str | None = None) -> None:
        self._observer.emit(self.job.event(kind, reason))

    def close(self) -> None:
        self.is_closed = True
        reason = self.ending.close if self.ending else CloseReason.ERROR
        event = self.job.event(EventKind.CLOSE, reason, self.detail)
        event.seconds = trio.current_time() - self.began
        self._observer.emit(event)

    @property
    def idle_seconds(self) -> float:
        return self.login.clocks.idle_seconds(trio.current_time())

    @property
    def state(self) -> str:
        if self.login.logout:
            return "working" if self.login.is_working else "logging_out"
        if self.ending:
            return "closing"
        if not self.line.writer:
            return "held"
        return "warned" if self.login.clocks.warned else "active"

    def summary(self) -> dict[str, object]:
        """Return the session's row of `sessions --json`."""
        job, idle, now = self.job, self.login.host.idle, trio.current_time()
        idle_seconds = self.login.clocks.idle_seconds(now)
        return {
            "id": job.session,
            "host": job.host,
            "line": job.line_name,
            "client": job.client,
            "user": job.user,
            "certificate": job.certificate,
            "person": job.person,
            "source": str(job.source),
            "target": str(job.target),
            "state": self.state,
            "age_seconds": round(now - self.began, 3),
            "idle_seconds": round(idle_seconds, 3),
            "past_limit": idle.action == "warn" and idle_seconds >= idle.timeout,
        }


class Sessions:
    """Every session that has not been closed."""

    def __init__(self) -> None:
        self.run_id = secrets.token_hex(5)  # keeps ids from repeating across restarts and between gateways
        self.last_number = 0
        self._sessions: dict[Session, None] = {}
        self._on_arrival: Callable[[Session], object] | None = None

    def __len__(self) -> int:
        return len(self._sessions)

    def __iter__(self) -> Iterator[Session]:
        """Iterate over the sessions of this moment, oldest first."""
        return iter(list(self._sessions))

    def new_id(self) -> str:
        self.last_number += 1
        return f"{self.run_id}-{self.last_number}"

    def add(self, session: Session) -> None:
        self._sessions[session] = None
        if self._on_arrival:
            self._on_arrival(session)

    def remove(self, session: Session) -> None:
        del self._sessions[session]

    async def from_now_on(self, act: Callable[[Session], object]) -> None:
        """Do this to every session, also to those whose callers are still on their way in."""
        self._on_arrival = act
        await for_each(self, lambda session: session.is_closed or act(session))
