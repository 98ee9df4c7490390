"""What a log's entries say of one session, and which sessions a query picks."""

import attrs

from gateway.history import times
from gateway.history.parsing import Entry
from gateway.telnet.reasons import Reason

SESSION_EVENTS = frozenset({"connect", "login", "warning", "held", "logout", "close"})
# A logout for one of these reasons may be the work of a later run of the gateway.
LATE_REASONS = frozenset({Reason.RECOVERY.value, Reason.ADMIN.value})
_LONGEST = 10**10  # seconds; a greater figure is damage
_MOST_KEPT = 1000  # of one session's users, and of its logouts
LOGOUT_FIELDS = ("time", "user", "reason", "outcome")


@attrs.define
class Record:
    """One session, or as much of it as some entries show. What they do not say is empty."""

    session: str
    first_seen: str
    host: str
    line: str
    client: str
    user: str = ""
    earlier_users: tuple[str, ...] = ()  # those who logged in on the connection before `user`
    started: str = ""
    ended: str = ""
    ending: str = ""
    held: str = ""  # when its client was lost, and its line was kept for it
    resumes: str = ""  # the session whose held line it took over
    reason: str = ""  # of the first logout: later ones only finish its work
    outcome: str = ""  # of the last logout
    detail: str = ""  # of the last logout
    logouts: tuple[tuple[str, ...], ...] = ()  # the LOGOUT_FIELDS of each
    operator: str = ""
    note: str = ""
    idle_limit: object = None  # as the log has it

    @classmethod
    def about(cls, entry: Entry) -> "Record":
        return cls(entry.session, entry.time, entry.host, entry.line, entry.client)

    def add(self, entry: Entry) -> None:
        event, user = entry.event, entry.user
        if user and user != self.user:
            self._log_in(user)
        if event == "connect":
            self.started, self.resumes = entry.time, entry.resumes
            self.idle_limit = entry.idle_limit_seconds
        elif event == "close":
            self.ended, self.ending = entry.time, entry.reason or "unknown"
            if not self.started and (seconds := _seconds(entry.seconds)) is not None:
                self.started = times.before(entry.time, seconds)  # its `connect` may have been rotated away
        elif event == "logout":
            self._log_out((entry.time, user, entry.reason, entry.outcome), entry.detail)
            if entry.operator or entry.note:
                self.operator, self.note = entry.operator, entry.note
        elif event == "held":
            self.held = entry.time

    def absorb(self, later: "Record") -> None:
        """Take in what later entries said of the same session."""
        for user in (*later.earlier_users, later.user):
            if user and user != self.user:
                self._log_in(user)
        self.started = self.started or later.started
        self.idle_limit = self.idle_limit or later.idle_limit
        if later.ending:
            self.ended, self.ending = later.ended, later.ending
        self.held, self.resumes = later.held or self.held, later.resumes or self.resumes
        self.reason = self.reason or later.reason
        for logout in later.logouts:
            self._log_out(logout, later.detail)
        if later.operator or later.note:
            self.operator, self.note = later.operator, later.note

    def end_without_close(self, end_of_its_run: str | None) -> None:
        """The log has ended, and has no `close` for this session."""
        if not self.started and self.line and self.reason in LATE_REASONS:
            # All but a quarantined line's late logout was rotated away.
            self.ended, self.ending = self.first_seen, "unknown"
        elif end_of_its_run:
            self.ended, self.ending = end_of_its_run, "crash"

    def limit_reached(self) -> float | None:
        """The idle limit in seconds, if that is why the session was logged out."""
        return _seconds(self.idle_limit) if self.reason == "idle" else None

    def place_in_time(self) -> str:
        return self.started or self.first_seen

    def _log_in(self, user: str) -> None:
        if self.user:
            others = [name for name in (*self.earlier_users, self.user) if name != user]
            self.earlier_users = tuple(others[-_MOST_KEPT:])
        self.user = user

    def _log_out(self, logout: tuple[str, ...], detail: str) -> None:
        if logout not in self.logouts:  # an entry may be in the log twice
            self.logouts = (*self.logouts, logout)[-_MOST_KEPT:]
            _, _, reason, self.outcome = logout
            self.reason, self.detail = self.reason or reason, detail


@attrs.frozen
class Query:
    """Picks the sessions that match every field that is set, and were open at some time in the span."""

    host: str | None = None  # a host's name, or a line's
    user: str | None = None  # any name that logged in on the connection
    since: str | None = None
    until: str | None = None
    outcome: str | None = None
    session: str | None = None

    def picks(self, record: Record) -> bool:
        return (
            (self.host is None or self.host in (record.host, record.line or None))
            and (self.user is None or self.user in (record.user or None, *record.earlier_users))
            and (self.since is None or not record.ended or record.ended >= self.since)
            and (self.until is None or not record.started or record.started <= self.until)
            and (self.outcome is None or self.outcome == record.outcome)
            and (self.session is None or self.session == record.session)
        )


def _seconds(value: object) -> float | None:
    try:
        seconds = float(str(value))
    except ValueError:
        return None
    return seconds if 0 <= seconds < _LONGEST else None
