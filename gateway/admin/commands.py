"""What each admin command does inside the gateway, and its entry in the audit log."""

import ipaddress

import attrs

from gateway.admin import logouts
from gateway.admin.listings import describe_line, for_each
from gateway.admin.messages import LONGEST_TEXT, BadRequest, Reply, Request
from gateway.admin.selection import select
from gateway.config.settings import Host
from gateway.enforce.job import Order
from gateway.observe.events import Event, EventKind
from gateway.protocol.words import Reason, printable
from gateway.server import Gateway, ReloadError
from gateway.session.session import Session


@attrs.frozen
class Operator:
    """The account that ran a command."""

    uid: int
    name: str


class Commands:
    """Carries out requests on a running gateway. The admin server owns it."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._sessions, self._lines = gateway.sessions, gateway.lines
        self._doorkeeper, self._recovery = gateway.doorkeeper, gateway.recovery
        self._observer = gateway.observer

    async def carry_out(self, request: Request, operator: Operator) -> Reply:
        chosen = select(request.host, self._gateway.config, self._sessions)
        match request.command:
            case "sessions":
                return {"sessions": await for_each(chosen.sessions, Session.summary)}
            case "lines":
                rows = await for_each(
                    chosen.doors, lambda door: describe_line(door, self._lines, self._recovery)
                )
                return {"lines": [row for row in rows if request.state in (None, row["state"])]}
            case "logout":
                self._audit(request, operator, request.host)
                order = Order(Reason.ADMIN, operator=operator.name, note=request.note)
                return await logouts.log_out(request, order, chosen, self._lines, self._recovery)
            case "message":
                text = _bounded(printable(request.text), "message")
                self._audit(request, operator, request.host)
                told = await for_each(chosen.sessions, lambda session: session.tell(text))
                return {"told": told.count(True), "sessions": len(told)}
            case "release":
                return await self._release(request, operator)
            case "reload":
                self._audit(request, operator, None)
                return await self._reload()

    async def _release(self, request: Request, operator: Operator) -> Reply:
        names = sorted(self._lines.quarantined_names()) if request.all else request.names
        config = self._gateway.config
        ports = [port for name in names for port in select(name, config, self._sessions).ports]
        if request.to is not None:
            return self._invite(request, operator, ports, request.to)
        for name in names:
            self._audit(request, operator, name)
        if not names:
            self._audit(request, operator, None)
        return {"released": await self._lines.release(ports), "ports": len(ports)}

    def _invite(self, request: Request, operator: Operator, ports: list[Host], to: str) -> Reply:
        try:
            ip = ipaddress.ip_address(to)
        except ValueError:
            raise BadRequest(f"--to takes an IP address, such as 192.0.2.7, and not {to[:100]}") from None
        if len(ports) != 1:
            raise BadRequest("--to is for one line; `telnet-gateway lines` lists their names")
        self._audit(request, operator, ports[0].line)
        return {"invited": self._doorkeeper.invite(ports[0], str(getattr(ip, "ipv4_mapped", None) or ip))}

    async def _reload(self) -> Reply:
        reply: Reply = {"faults": []}
        try:
            await self._gateway.reload()
        except ReloadError as error:
            reply = {"faults": error.faults, "bad_file": error.bad_file}
        return reply | {"hosts": len(self._gateway.config.tables)}

    def _audit(self, request: Request, operator: Operator, name: str | None) -> None:
        words = [request.command, *(id[:40] for id in request.ids[:20])]
        if request.all:
            words.append("--all")
        if request.user is not None:
            words += ["--user", request.user[:100]]
        if request.to is not None:
            words += ["--to", request.to[:100]]
        port = self._gateway.config.hosts.get(name or "")
        self._observer.emit(
            Event(
                EventKind.ADMIN,
                host=port.name if port else name,
                line=port.line if port and (port.exclusive or port.in_range) else None,
                reason=request.command,
                detail=f"{' '.join(words)} by uid {operator.uid}",
                operator=operator.name,
                note=request.note and _bounded(request.note, "reason"),
                text=request.text or None,
            )
        )


def _bounded(text: str, what: str) -> str:
    if len(text.encode(errors="replace")) > LONGEST_TEXT:
        raise BadRequest(f"the {what} is longer than {LONGEST_TEXT} bytes; shorten it")
    return text
