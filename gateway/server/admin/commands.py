"""What each admin command does inside the gateway, and its entry in the audit log."""

import ipaddress
import pwd
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import attrs
import trio

from gateway.config.access import is_certificate_name, person_name
from gateway.config.settings import Host
from gateway.config.values import nearest
from gateway.line.line import Line
from gateway.line.lines import Lines
from gateway.line.login import Login, Session
from gateway.observe.events import Event, EventKind, LineState
from gateway.pace import for_each, give_way, wait_for_turn
from gateway.server.admin.client import LONGEST_TEXT, BadRequest, Reply, Request
from gateway.server.gateway import Gateway, ReloadError
from gateway.server.status.concerns import report_status
from gateway.server.status.snapshot import Snapshot, describe_line, describe_notice
from gateway.store.records import Job, LogoutOrder, LogoutResult, Notice, Quarantine, line_label
from gateway.store.traces import Trace
from gateway.telnet.reasons import Reason
from gateway.text import printable

_IDS_IN_AN_ENTRY = 20
_LOOKUP_TIME = 5.0


@attrs.frozen
class PortsAndSessions:
    """The ports that a name stands for, and the sessions on them."""

    ports: list[Host]
    sessions: list[Session]

    @property
    def lines(self) -> list[Host]:
        return [port for port in self.ports if port.exclusive]


def select(name: str | None, gateway: Gateway) -> PortsAndSessions:
    """Find the ports and sessions of a name, or all without one.

    A host that was removed is still known while it has sessions.
    """
    config = gateway.config
    if name is None:
        return PortsAndSessions(list(config.hosts.values()), list(gateway.sessions))
    ports = config.tables.get(name) or ([config.hosts[name]] if name in config.hosts else [])
    # A session stays on its line through a rename, and through a new `connect`.
    lines = {line.address for port in ports if port.exclusive for line in gateway.lines.behind(port)}
    chosen = [
        session
        for session in gateway.sessions
        if name in (session.job.host, session.job.line)
        or (session.job.exclusive and session.job.connect in lines)
    ]
    if not ports and not chosen:
        raise BadRequest(
            f"there is no host or line {name[:100]}; {nearest(name, config.tables | config.hosts)}"
        )
    return PortsAndSessions(ports, chosen)


# The command `logout`

_Logout = Callable[[Trace | None], Awaitable[Reply | None]]


async def log_out(request: Request, order: LogoutOrder, chosen: PortsAndSessions, gateway: Gateway) -> Reply:
    """Carry out `logout`: force the chosen logouts all at once, and wait for their outcomes."""

    async def of_login(line: Line, login: Login, trace: Trace | None) -> Reply | None:
        """It has waited for a command since before the gateway's start, and so has no session."""
        if line.login is login:
            await line.force_logout(order, trace)
        result = login.logout and login.logout.result
        return _row(login.job, result, trace) if result else None

    async def of_session(session: Session, trace: Trace | None) -> Reply | None:
        if session.is_closed:
            result = session.login.logout.result if session.login.logout else None
        else:
            result = await session.line.force_logout(order, trace)
        return _row(session.job, result, trace) if result else None

    async def of_line(port: Host, quarantine: Quarantine | None, trace: Trace | None) -> Reply:
        """One that is quarantined, even where its last logout saw a restart, or one that is free."""
        job = quarantine.job if quarantine else Job.of_line(port, gateway.sessions.new_id())
        return _row(job.renamed(port), await gateway.recovery.log_out_line(job, port, order, trace), trace)

    logouts: list[_Logout] = [partial(of_session, session) for session in _sessions(request, chosen)]
    logouts += [partial(of_login, *each) for each in _working(request, chosen.lines, gateway.lines)]
    if request.host is not None and request.user is None and request.person is None:
        logouts += [partial(of_line, *each) for each in _quarantines(chosen.lines, gateway.lines)]
        if request.free:
            logouts += [partial(of_line, port, None) for port in _free(chosen.lines, gateway.lines)]
    rows = await _run_all(logouts, traced=request.trace)

    answered, config = {row["id"] for row in rows}, gateway.config
    unknown = [id for id in dict.fromkeys(request.ids) if id not in answered]
    hosts = [name for name in unknown if name in config.tables or name in config.hosts]
    return {"logouts": rows, "unknown": unknown, "hosts": hosts}


async def _run_all(logouts: list[_Logout], *, traced: bool) -> list[Reply]:
    rows: list[Reply | None] = [None] * len(logouts)

    async def run(number: int) -> None:
        await wait_for_turn()
        rows[number] = await logouts[number](Trace() if traced else None)

    async with trio.open_nursery() as nursery:
        for number in range(len(logouts)):
            nursery.start_soon(run, number)
            await give_way()
    return [row for row in rows if row]


def _is_picked(job: Job, request: Request) -> bool:
    return request.user in (None, job.user) and request.person in (None, job.person)


def _is_by_id(request: Request) -> bool:
    return not request.all and request.host is None and request.user is None and request.person is None


def _sessions(request: Request, chosen: PortsAndSessions) -> list[Session]:
    live = {each.job.session: each for each in chosen.sessions if _is_picked(each.job, request)}
    is_by_id = _is_by_id(request)
    return [live[id] for id in (dict.fromkeys(request.ids) if is_by_id else live) if id in live]


def _working(request: Request, ports: list[Host], lines: Lines) -> list[tuple[Line, Login]]:
    """Return the chosen logins that have waited for a command since the start, and have no session."""
    is_by_id = _is_by_id(request)
    return [
        (line, login)
        for line in {line for port in ports for line in lines.behind(port)}
        if (login := line.login) and login.is_working and not line.session
        if _is_picked(login.job, request) and (login.job.session in request.ids or not is_by_id)
    ]


def _quarantines(ports: list[Host], lines: Lines) -> list[tuple[Host, Quarantine]]:
    """Return each quarantined line once. One that has a session is left to that session's logout."""
    found = {
        line: port
        for port in ports
        for line in lines.quarantined_behind(port)
        if not lines.met_at(port).session and line.state is not LineState.WORKING
    }
    return [(port, line.quarantine) for line, port in found.items() if line.quarantine]


def _free(ports: list[Host], lines: Lines) -> list[Host]:
    """Return one port for each free line."""
    free = (port for port in ports if not lines.quarantined_behind(port))
    return list({port.connect: port for port in free if lines.state_of(port) is LineState.FREE}.values())


def _row(job: Job, result: LogoutResult, trace: Trace | None) -> Reply:
    row: Reply = {"id": job.session, "host": job.host}
    if job.line_name:
        row["line"] = job.line_name
    row |= {"outcome": result.outcome, "method": result.method, "detail": result.detail}
    if trace:
        row["trace"] = trace.entries
    return row


# The other commands


@attrs.frozen
class Operator:
    """The account that ran a command."""

    uid: int
    name: str


class Commands:
    """Carries out requests on a running gateway. The admin server owns it."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._lines = gateway.lines

    async def carry_out(self, request: Request, operator: Operator) -> Reply:
        if request.command == "notices":
            return {"notices": await for_each(self._notices_of(request.host), describe_notice)}
        if request.command == "clear":
            return await self._clear(request, operator)
        chosen = select(request.host, self._gateway)
        match request.command:
            case "status":
                return await report_status(await Snapshot(self._gateway).take())
            case "sessions":
                return {"sessions": await for_each(chosen.sessions, Session.summary)}
            case "lines":
                rows = await for_each(chosen.lines, lambda port: describe_line(port, self._gateway))
                return {"lines": [row for row in rows if request.state in (None, row["state"])]}
            case "logout":
                self._audit(request, operator, request.host)
                order = LogoutOrder(Reason.ADMIN, operator=operator.name, note=request.note)
                return await log_out(request, order, chosen, self._gateway)
            case "message":
                text = f"*** Message from the operator: {_bounded(printable(request.text), 'message')}"
                self._audit(request, operator, request.host)
                told = await for_each(
                    chosen.sessions,
                    lambda session: session.line.tell(text) if not session.is_closed else False,
                )
                return {"told": told.count(True), "sessions": len(told)}
            case "release":
                return await self._release(request, operator)
            case "reload":
                self._audit(request, operator, None)
                return await self._reload()
            case _:
                raise BadRequest(f"this gateway cannot carry out `{request.command}`")

    def _notices_of(self, name: str | None) -> list[Notice]:
        """Return a host's notices, or all. A host that was removed is still known while it has some."""
        found = [each for each in self._gateway.notices if name in (None, each.host, each.line)]
        if not found:
            select(name, self._gateway)  # refuses a name that is unknown
        return found

    async def _clear(self, request: Request, operator: Operator) -> Reply:
        """Clear all that was asked for, or nothing. The audit log gets every id."""
        _bounded(request.note or "", "reason")
        chosen = self._notices_of(request.host)
        if not request.all and request.host is None:
            by_id = {notice.session: notice for notice in chosen}
            if unknown := [id for id in request.ids if id not in by_id]:
                raise BadRequest(
                    f"there is no notice with the id {printable(unknown[0][:100])}, so nothing was cleared; "
                    "`telnet-gateway notices` lists them, and --host takes a host's name"
                )
            chosen = [by_id[id] for id in dict.fromkeys(request.ids)]
        by_host = defaultdict(list)
        for notice in chosen:
            by_host[notice.host].append(notice.session)
        for host, all_ids in by_host.items():
            for start in range(0, len(all_ids), _IDS_IN_AN_ENTRY):
                ids = all_ids[start : start + _IDS_IN_AN_ENTRY]
                self._audit(Request("clear", ids=ids, note=request.note), operator, host)
                for id in ids:
                    self._gateway.notices.clear(id)
                await give_way()
        await self._gateway.journal.durable()
        return {"cleared": await for_each(chosen, describe_notice)}

    async def _release(self, request: Request, operator: Operator) -> Reply:
        names = sorted(self._lines.quarantined_names()) if request.all else request.names
        ports, orphans = [], []
        for name in names:
            found = self._orphans_called(name)
            orphans += found
            ports += [] if found else select(name, self._gateway).ports
        if request.to is not None:
            return await self._invite(request, operator, ports, request.to)
        for name in names:
            self._audit(request, operator, name)
        self._end_ownership(ports)
        if not names:
            self._audit(request, operator, None)
        return {"released": await self._lines.release(ports, orphans)}

    def _end_ownership(self, ports: list[Host]) -> None:
        for line in {line for port in ports if port.exclusive for line in self._lines.behind(port)}:
            self._lines.disown(line)
            if line.login and line.state is not LineState.BUSY:
                line.login.disown()

    def _orphans_called(self, name: str) -> list[Quarantine]:
        """Return the quarantines that no table leads to, and that have this address or former name."""
        config = self._gateway.config
        if name in config.tables or name in config.hosts:
            return []
        return [
            each
            for each in self._lines.orphans()
            if name in (str(each.job.connect), each.job.line, *each.names)
        ]

    async def _invite(self, request: Request, operator: Operator, ports: list[Host], to: str) -> Reply:
        """Carry out `release --to`, which lets one caller into a quarantined line."""
        is_account = False
        try:
            ip = ipaddress.ip_address(to)
            guest = str(getattr(ip, "ipv4_mapped", None) or ip)
        except ValueError:
            guest = person_name(to)
            if not (is_certificate_name(to) or (is_account := await _is_account(to))):
                raise BadRequest(
                    f"--to takes an IP address such as 192.0.2.7, an account or a certificate's subject, "
                    f"and not {to[:100]}"
                ) from None
        if len(ports) != 1:
            raise BadRequest("--to is for one line; `telnet-gateway lines` lists their names")
        if is_account and not ports[0].access:
            raise BadRequest(f"{ports[0].line} has no `access`, so it takes no account; name an IP address")
        self._audit(request, operator, ports[0].line)
        self._end_ownership(ports)
        return {"invited": self._gateway.line_access.invite(ports[0], guest)}

    async def _reload(self) -> Reply:
        reply: Reply = {"faults": []}
        try:
            await self._gateway.reload()
        except ReloadError as error:
            reply = {"faults": error.faults, "bad_file": error.bad_file}
        return reply | {"hosts": len(self._gateway.config.tables)}

    def _audit(self, request: Request, operator: Operator, name: str | None) -> None:
        """Write a command to the audit log, with the operator who ran it."""
        words = [request.command, *(id[:40] for id in request.ids[:_IDS_IN_AN_ENTRY])]
        if request.all:
            words.append("--all")
        if request.free:
            words.append("--free")
        if request.user is not None:
            words += ["--user", request.user[:100]]
        if request.person is not None:
            words += ["--person", request.person[:100]]
        if request.to is not None:
            words += ["--to", request.to[:100]]
        port = self._gateway.config.hosts.get(name or "")
        self._gateway.observer.emit(
            Event(
                EventKind.ADMIN,
                host=port.name if port else name,
                line=line_label(port.name, port.line, exclusive=port.exclusive) if port else None,
                reason=request.command,
                detail=f"{' '.join(words)} by uid {operator.uid}",
                operator=operator.name,
                note=request.note and _bounded(request.note, "reason"),
                text=request.text or None,
            )
        )


async def _is_account(name: str) -> bool:
    with trio.move_on_after(_LOOKUP_TIME), suppress(KeyError, ValueError):
        return bool(await trio.to_thread.run_sync(pwd.getpwnam, name, abandon_on_cancel=True))
    return name.isdecimal()  # an account without a name goes by its number


def _bounded(text: str, what: str) -> str:
    if len(text.encode(errors="replace")) > LONGEST_TEXT:
        raise BadRequest(f"the {what} is longer than {LONGEST_TEXT} bytes; shorten it")
    return text
