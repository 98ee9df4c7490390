"""The gateway's state as plain values: the rows of `lines` and `notices`, and a snapshot of the whole.

There may be thousands of lines, so they are read in slices.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.settings import Host
from gateway.line.line import Line
from gateway.line.lines import Lines
from gateway.line.login import Login, Session
from gateway.observe.events import LineState
from gateway.pace import for_each, give_way
from gateway.server.admin.client import Reply
from gateway.server.status.recent import HOUR
from gateway.store.records import Notice, Quarantine
from gateway.text import rfc3339

if TYPE_CHECKING:
    from gateway.server.gateway import Gateway


def describe_line(port: Host, gateway: "Gateway") -> Reply:
    """Return a row of `lines --json`: the line as a caller of this port meets it."""
    lines, access = gateway.lines, gateway.line_access
    line, state, quarantine = lines.met_at(port), lines.state_of(port), lines.refusing(port)
    will_retry = quarantine is not None and lines.will_retry(quarantine)
    session, invited = line.session, access.invited(port) if state is not LineState.FREE else None
    job = line.login.job if line.login and (session or line.login.is_working) else None
    remarks = [_detail(port, line, quarantine, will_retry=will_retry)]
    if error := _why_unreachable(line):
        remarks.append(f"it cannot be reached, so nothing is recorded: {error}")
    if invited:
        remarks.append(f"an operator has invited one caller: {invited}")
    return {
        "line": port.line,
        "host": port.name,
        "connect": str(port.connect),
        "description": port.description,
        "state": state,
        "since": rfc3339(quarantine.since if quarantine and not line.is_in_use else line.since),
        "detail": "; ".join(filter(None, remarks)) or None,
        "will_retry": will_retry,
        "connected": line.readers.is_connected if line.readers.is_always_connected else None,
        "invited": invited,
        "session": job.session if job else None,
        "client": (job.client or None) if job else None,
        "user": job.user if job else None,
        "person": job.person if job else quarantine and quarantine.job.person,
        "watchers": line.readers.watcher_names,
        "idle_seconds": round(session.idle_seconds, 3) if session else None,
    }


def _why_unreachable(line: Line) -> str | None:
    readers = line.readers
    return readers.dial_error if readers.is_always_connected and not readers.is_connected else None


def always_connected(lines: Lines) -> Iterator[tuple[Host, str | None]]:
    """Yield each line that is always connected, and why it cannot be reached, if it cannot."""
    for address, port in lines.always_recorded.items():
        yield port, _why_unreachable(lines.at(address))


def describe_notice(notice: Notice) -> Reply:
    return {
        "id": notice.session,
        "host": notice.host,
        "line": notice.line,
        "client": notice.client or None,
        "person": notice.person,
        "user": notice.user,
        "time": rfc3339(notice.time),
        "outcome": notice.outcome,
        "detail": notice.detail,
        "dropped": notice.dropped,
    }


def working_logins(lines: Lines) -> list[Login]:
    """Return the logins whose logout waits for a command, with or without a session."""
    logins = [session.login for session in lines.services.sessions]
    logins += [line.login for line in lines if line.login and not line.session]
    return [login for login in logins if login.is_working]


def _describe_wait(login: Login) -> Reply:
    job, logout = login.job, login.logout
    assert logout and logout.work_wait
    return {
        "id": job.session,
        "host": job.host,
        "line": job.line_name,
        "client": job.client or None,
        "person": job.person,
        "user": job.user,
        "reason": logout.order.reason,
        "waited_seconds": round(trio.current_time() - logout.work_wait.began, 3),
    }


def _detail(port: Host, line: Line, quarantine: Quarantine | None, *, will_retry: bool) -> str | None:
    """Say why a line is in its state."""
    if line.is_listening:
        return "the device seems to be restarting, so the logout only listens"
    if line.state is LineState.WORKING:
        return "its logout waits for a command that is working"
    if line.state is LineState.HELD:
        job = line.login.job if line.login else None
        if job and job.person and not job.is_owned:
            return "its client has gone, and nobody may go on with the session"
        who = (job and job.person) or "a caller from the same address"
        return f"its client has gone, and {who} may go on with the session"
    if line.address != port.connect:
        return f"it is still in use at its former address {line.address}"
    if not quarantine:
        return None
    if line.state is LineState.BUSY:
        return "this caller was let in to fix it; the logout at its end decides the quarantine"
    where = (
        "" if quarantine.job.connect == line.address else f"at its former address {quarantine.job.connect}: "
    )
    if will_retry and quarantine.retry:
        return f"{where}{quarantine.detail}; the gateway will try again"
    listens = "; the gateway is listening for a prompt or a restart" if line.connection else ""
    return f"{where}{quarantine.detail}{listens}"


@attrs.define
class ConsoleServer:
    """The lines of one range, or the lines with tables of their own that lead to one machine."""

    name: str
    description: str = ""
    lines: list[tuple[Host, LineState]] = attrs.Factory(list)
    counts: Counter[str] = attrs.Factory(Counter)  # by state

    def add(self, port: Host, state: LineState) -> None:
        self.lines.append((port, state))
        self.counts[state] += 1


class Snapshot:
    """What the status needs of every line and session. All else is read from `gateway` as it is needed."""

    def __init__(self, gateway: "Gateway") -> None:
        self.gateway, self.config, self.recent = gateway, gateway.config, gateway.recent
        self.time = time.time()
        self.sessions: list[Reply] = []
        self.working: list[Reply] = []  # the logouts that wait for a command
        self.servers: dict[str, ConsoleServer] = {}
        # These two are by console server. Only a line that is always connected is known to be unreachable.
        self.quarantined: dict[str, list[tuple[Host, Quarantine]]] = defaultdict(list)
        self.unreachable: dict[str, list[tuple[Host, str]]] = defaultdict(list)
        self.certificates: dict[float, dict[str, None]] = defaultdict(dict)  # tables, by when theirs expires

    async def take(self) -> "Snapshot":
        lines = self.gateway.lines
        await for_each(self.config.hosts.values(), self._add)
        for port, error in always_connected(lines):
            if error:
                self.unreachable[server_name(port)].append((port, error))
            await give_way()
        self.sessions = await for_each(self.gateway.sessions, Session.summary)
        self.working = [_describe_wait(login) for login in working_logins(lines)]
        self.time = time.time()
        return self

    def _add(self, port: Host) -> None:
        if port.tls:
            self.certificates[port.tls.expires][port.name] = None
        if not port.exclusive:
            return
        name, state = server_name(port), self.gateway.lines.state_of(port)
        if name not in self.servers:
            port_range = self.config.ranges.get(port.name)
            self.servers[name] = ConsoleServer(name, port_range.common.description if port_range else "")
        self.servers[name].add(port, state)
        if state is LineState.QUARANTINED and (quarantine := self.gateway.lines.refusing(port)):
            self.quarantined[name].append((port, quarantine))

    def describe(self, port: Host) -> Reply:
        """Describe one line in full, as it is by now. That is too slow to do for all."""
        return describe_line(port, self.gateway)

    @property
    def uptime(self) -> float:
        return max(self.time - self.recent.started, 0)

    @property
    def last_hour(self) -> dict[str, int]:
        return self.recent.outcomes_between(self.time - HOUR, self.time)


def count_states(servers: Iterable[ConsoleServer]) -> dict[str, int]:
    """Count the lines in each state, also where there are none."""
    counts = dict.fromkeys((state.value for state in LineState), 0)
    for server in servers:
        for state, count in server.counts.items():
            counts[state] += count
    return counts


def server_name(port: Host) -> str:
    return port.name if port.in_range else port.connect.host
