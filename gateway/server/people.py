"""Serves `gateway.socket`, through which `connect` reaches the gateway. The kernel says who is calling.

Any local account can open it, so it is treated like a network port, and it leads to no admin command.
The caller sends one line of JSON, and gets one back: an `error`, or else

    action   the reply has      and then comes
    list     lines              nothing
    write    raw, recorded      the session. It is Telnet, unless `raw`
    take     the same           the same
    watch    the same           the line's output, which is always raw
    logout   nothing            nothing. It asks for the logout of the caller's own session on a raw port
    log      nothing            the line's recording, in the parts that `log_sender` describes
"""

import grp
import json
import os
import pwd
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import attrs
import trio

from gateway.config.access import Identity, Right, may
from gateway.config.address import SOCKET, Address
from gateway.config.settings import Host
from gateway.line.login import Session
from gateway.line.readers import Watcher
from gateway.net import sockets
from gateway.net.admission import Place, Refusal, Refused
from gateway.net.leg import Leg
from gateway.net.network import Network
from gateway.observe.events import EventKind
from gateway.pace import for_each
from gateway.server.caller import Caller
from gateway.server.log_sender import LogSender
from gateway.store.records import caller_event
from gateway.store.rendering import FORMATS
from gateway.telnet.reasons import Cause, Reason
from gateway.text import printable, rfc3339

if TYPE_CHECKING:
    from gateway.server.gateway import Gateway

_LONGEST_REQUEST, _LONGEST_REASON = 4096, 200
_REQUEST_TIME = _LOOKUP_TIME = _REPLY_TIME = 5.0
_MOST_OF_ONE_ACCOUNT = 256  # connections
_MOST_UNPLACED = 512  # of all accounts together. Past that, each may still have one
_MOST_LOOKUPS = 16  # at once, and only one of them for each account
_ACTIONS = ("list", "write", "take", "watch", "logout", "log")
_FIELDS = {"action": str, "name": str, "reason": str, "terminal": bool, "session": str}
_FIELDS |= {"since": float, "until": float, "format": str}
_LATEST_TIME = 253402300800.0  # the year 10000
_RECHECK_TIME = 30.0  # of a reader's groups
_RIGHT_REMOVED = "you no longer have the right to this line"


class LocalCaller(Caller):
    """A person on the socket. It has no TLS and no PROXY header, and is answered in JSON."""

    def __init__(self, sock: socket.socket, identity: Identity, host: Host, network: Network) -> None:
        super().__init__(sock, identity.address, attrs.evolve(host, tls=None, proxy_protocol=()), network)
        self.identity = identity
        self.is_recorded = False

    @contextmanager
    def answered_meanwhile(self) -> Iterator[None]:
        yield  # it sends nothing before the reply

    def give_away_leg(self, session: str | None = None) -> Leg:
        leg = super().give_away_leg()
        is_raw = session is None or self.host.protocol == "raw"
        leg.send(_line({"raw": is_raw, "session": session, "recorded": self.is_recorded}))
        return leg

    def refusal(self, text: str | None) -> bytes:
        return _line({"error": text or "you may not use this line"})


def _line(reply: dict[str, Any]) -> bytes:
    return json.dumps(reply).encode() + b"\n"


class People:
    """Takes each connection of the socket, and ends the use of rights that a reload removes."""

    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway
        self._unplaced: Counter[int] = Counter()  # by uid: the connections that hold no place
        self._lookups = trio.CapacityLimiter(_MOST_LOOKUPS)
        self._turns: dict[int, trio.CapacityLimiter] = {}
        self._logs = LogSender()

    async def serve(self, sock: socket.socket) -> None:
        """Serve one connection of the socket, to its end or until a line has taken it over."""
        uid, caller = sockets.peer_uid(sock), None
        self._unplaced[uid] += 1
        try:
            caller = await self._answer(sock, Identity(Address(SOCKET, uid)))
        except Exception as error:
            self._gateway.observer.fault(f"a connection of uid {uid}", error)
        finally:
            self._unplaced[uid] -= 1
            if not self._unplaced[uid]:
                del self._unplaced[uid]
                self._turns.pop(uid, None)
            if not caller:
                sock.close()
        if caller and caller.right is Right.WATCH:
            await self._watch(caller)
        elif caller:
            await self._gateway.reception.serve_caller(caller)

    async def _answer(self, sock: socket.socket, identity: Identity) -> LocalCaller | None:
        """Return a caller for a line, or deal with the request here."""
        port, address = None, identity.address
        try:
            if self._unplaced[address.port] + self._gateway.places.held_by(address) > _MOST_OF_ONE_ACCOUNT:
                text = f"your account has {_MOST_OF_ONE_ACCOUNT} connections already; close some"
                raise Refused(Refusal.LIMIT, "too many connections of one account", text)
            if self._unplaced[address.port] > 1 and self._unplaced.total() > _MOST_UNPLACED:
                raise Refused(Refusal.LIMIT, "too many requests on the socket")
            identity = await self._look_up(address)
            request = await _read_request(sock)
            if request["action"] == "list":
                await _reply(sock, {"lines": await self._list(identity)})
            elif request["action"] == "logout":
                self._request_logout(identity, request.get("session"))
                await _reply(sock, {})
            elif request["action"] == "log":
                port = self._gateway.config.hosts.get(request.get("name", ""))
                await self._send_log(sock, identity, request)
            else:
                name, right = request.get("name", ""), Right(request["action"])
                port = self._gateway.config.hosts.get(name)
                caller = LocalCaller(
                    sock, identity, _port_for(identity, right, port, name), self._gateway.network
                )
                caller.right, caller.is_on_terminal = right, request.get("terminal", False)
                always = self._gateway.lines.always_recorded
                caller.is_recorded = caller.host.record.when != "off" or caller.host.connect in always
                caller.note = printable(request.get("reason", "")) or None
                return caller
        except Refused as refused:
            self._gateway.observer.emit(
                caller_event(EventKind.REFUSE, identity, port, refused.reason, refused.detail)
            )
            with suppress(OSError):
                sock.send(_line({"error": refused.text}))
                sock.recv(1 << 16)  # closing with input unread would reset the connection
        return None

    async def _look_up(self, address: Address) -> Identity:
        """Find an account's name and groups. A directory may hang, so each account gets one thread."""
        with trio.move_on_after(_LOOKUP_TIME):
            async with self._turns.setdefault(address.port, trio.CapacityLimiter(1)):
                return await trio.to_thread.run_sync(
                    _identity_of, address, limiter=self._lookups, abandon_on_cancel=True
                )
        text = "your account could not be looked up in time; try again"
        raise Refused(Refusal.DENIED, "the account could not be looked up", text)

    async def _list(self, identity: Identity) -> list[dict[str, Any]]:
        """Return a row for each port to which this person has a right."""
        lines = self._gateway.lines

        def row(port: Host) -> dict[str, Any] | None:
            if not (rights := _rights(identity, port)):
                return None
            state = lines.state_of(port) if port.exclusive else None
            holder = lines.holder_of(port) if port.exclusive else None
            return {
                "name": port.line,
                "state": state,
                "holder": holder,
                "rights": rights,
                "description": port.description,
            }

        return list(filter(None, await for_each(self._gateway.config.hosts.values(), row)))

    def _request_logout(self, identity: Identity, session_id: str | None) -> None:
        session = next((each for each in self._gateway.sessions if each.job.session == session_id), None)
        if not (session and session.line.writer and session.identity.account == identity.account):
            raise Refused(Refusal.DENIED, "a logout of no session of its own", "you have no such session")
        if session.login.host.logout.requests == "refuse":
            session.report(EventKind.REQUEST_REFUSED)
            raise Refused(Refusal.DENIED, "logout.requests", "this host takes no logout requests")
        session.line.log_out(Reason.REQUESTED)

    async def _send_log(self, sock: socket.socket, identity: Identity, request: dict[str, Any]) -> None:
        """Send a line's recording, for as long as the person keeps the right to watch it."""
        gateway, name = self._gateway, request.get("name", "")
        config, recheck_at = gateway.config, trio.current_time() + _RECHECK_TIME
        port = _port_for(identity, Right.WATCH, config.hosts.get(name), name)

        async def check_right() -> None:
            nonlocal config, identity, recheck_at
            if not gateway.is_serving:
                raise Refused(Refusal.LIMIT, "the gateway is stopping", "the gateway is stopping")
            if gateway.config is not config or trio.current_time() > recheck_at:
                config, recheck_at = gateway.config, trio.current_time() + _RECHECK_TIME
                identity = await self._look_up(identity.address)
                _port_for(identity, Right.WATCH, config.hosts.get(name), name)

        format = request.get("format", "text")
        times: dict[str, float] = {key: request[key] for key in ("since", "until") if key in request}
        detail = ", ".join([format, *(f"{key} {rfc3339(max(each, 0))}" for key, each in times.items())])
        with self._logs.place_for(identity.address):
            gateway.observer.emit(caller_event(EventKind.LOG, identity, port, detail=detail))
            await gateway.observer.audit_written()
            recorded = gateway.lines.always_recorded.get(port.connect, port)
            await self._logs.send(sock, config.state_dir, recorded.line, format, times, check_right)

    async def _watch(self, caller: LocalCaller) -> None:
        """Add the caller to a line's watchers, or turn it away."""
        gateway, port, place = self._gateway, caller.host, Place()
        try:
            gateway.places.claim_address(place, port, caller.address)
            gateway.places.claim_gateway(place, port)
            line = gateway.lines.met_at(port)
            if line is not gateway.lines.at(port.connect):
                text = "this line has been reconfigured; it can be watched once its present login has ended"
                raise Refused(Refusal.BUSY, "its login began before a reload changed the line", text)
            if error := await line.readers.connect_for_watcher(port):
                raise Refused(Refusal.BUSY, error, f"the line cannot be reached: {error}")
            gateway.reception.check_right(caller)
            if not gateway.is_serving:
                raise Refused(Refusal.LIMIT, "the gateway is stopping", "the gateway is stopping")
            line.readers.add_watcher(Watcher(caller.give_away_leg(), caller.identity, port, place))
            place = Place()
        except Refused as refused:
            gateway.reception.turn_away_at_once(caller, refused)
        except Exception as error:
            gateway.observer.fault(f"a watcher of {port.line}", error)
        finally:
            gateway.places.release(place)
            caller.close()

    async def end_removed_rights(self) -> None:
        """Close the sessions and watchers whose right a reload has removed.

        Groups are looked up again, where the directory answers.
        """
        lines, fresh = self._gateway.lines, dict[Address, Identity]()
        writers = [each for each in self._gateway.sessions if each.line.writer]
        watchers = [(line, each) for line in lines for each in line.readers.watchers]
        identities = [each.identity for each in writers] + [each.identity for _, each in watchers]
        with trio.move_on_after(_LOOKUP_TIME):
            for address in {each.address for each in identities if each.account}:
                with suppress(Refused):
                    fresh[address] = await self._look_up(address)
        for line, watcher in watchers:
            if not lines.still_grants(
                watcher.port, fresh.get(watcher.identity.address, watcher.identity), Right.WATCH
            ):
                line.readers.drop_watcher(watcher, _RIGHT_REMOVED)
            elif not lines.port_to(line.address, watcher.port.line):
                line.readers.drop_watcher(watcher, "the line has moved to another address")

        def check(session: Session) -> None:
            identity = fresh.get(session.identity.address, session.identity)
            if not (session.is_closed or lines.still_grants(session.login.host, identity, Right.WRITE)):
                session.line.end(Cause.CLIENT_LEFT, "a reload removed its right to the line")
                session.line.let_client_go(f"This session is closed: {_RIGHT_REMOVED}.")

        await for_each(writers, check)


def _identity_of(address: Address) -> Identity:
    """Look up an account, which may block. One without a name goes by its number."""
    try:
        account = pwd.getpwuid(address.port)
    except KeyError:
        return Identity(address, str(address.port))
    groups = set()
    for gid in os.getgrouplist(account.pw_name, account.pw_gid):
        with suppress(KeyError):
            groups.add(grp.getgrgid(gid).gr_name)
    return Identity(address, account.pw_name, frozenset(groups))


def _rights(identity: Identity, port: Host) -> list[Right]:
    """Return a person's rights to a port. A whole network cannot be dialled, and only a line is shared."""
    possible = [] if port.network else list(Right) if port.exclusive else [Right.WRITE]
    return [right for right in possible if may(identity, right, port.access)]


def _port_for(identity: Identity, right: Right, port: Host | None, name: str) -> Host:
    """Return the port, or raise Refused. Without any right, it cannot be told from no port at all."""
    shown = printable(name[:100])
    if not (port and (rights := _rights(identity, port))):
        detail = "not in access" if port else f"there is no line {shown}"
        raise Refused(Refusal.DENIED, detail, f"there is no line {shown} that you may use")
    if right not in rights:
        text = f"you have no right to {right} {shown}; yours are: {', '.join(rights)}"
        if not port.exclusive:
            text = f"{shown} is not a line, so it cannot be watched or taken"
        raise Refused(Refusal.DENIED, f"not in access.{right}", text)
    return port


async def _read_request(sock: socket.socket) -> dict[str, Any]:
    """Read and check one request, or raise Refused."""

    def bad(why: str) -> Refused:
        return Refused(Refusal.DENIED, f"a bad request: {why}", f"bad request: {why}")

    data = b""
    try:
        with trio.fail_after(_REQUEST_TIME):
            while not data.endswith(b"\n") and len(data) <= _LONGEST_REQUEST:
                if not (more := await sockets.receive(sock, _LONGEST_REQUEST + 1)):
                    raise bad("it ended before its line did")
                data += more
        if len(data) > _LONGEST_REQUEST:
            raise bad(f"it is longer than {_LONGEST_REQUEST} bytes")
        request = json.loads(data)
    except trio.TooSlowError:
        raise bad(f"it did not come within {_REQUEST_TIME:.0f} seconds") from None
    except (OSError, ValueError, RecursionError):
        raise bad("it is not one line of JSON") from None
    if not isinstance(request, dict) or request.get("action") not in _ACTIONS:
        raise bad("it names no action that this gateway knows")
    if any(type(value) is not _FIELDS.get(key) for key, value in request.items()):
        raise bad("it has a field that this gateway does not know")
    if len(request.get("reason", "")) > _LONGEST_REASON:
        raise bad(f"the reason is longer than {_LONGEST_REASON} characters")
    if request.get("format", "text") not in FORMATS:
        raise bad(f"the format is none of {', '.join(FORMATS)}")
    if not all(abs(request.get(key, 0)) < _LATEST_TIME for key in ("since", "until")):
        raise bad("a time is out of range")
    return request


async def _reply(sock: socket.socket, reply: dict[str, Any]) -> None:
    with trio.move_on_after(_REPLY_TIME), suppress(OSError):
        await sockets.send_all(sock, _line(reply))
