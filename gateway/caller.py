"""A caller's way from `accept` to a session: PROXY header, access rules, limits, TLS, and the host."""

import socket
from contextlib import suppress

import trio

from gateway.config.settings import Address, Host
from gateway.net import proxy_header, sockets
from gateway.net.admission import Place, Refused, check_access, within
from gateway.net.alarm import Alarm
from gateway.net.leg import Leg
from gateway.net.network import begin_closing, linger
from gateway.net.tls import Tls
from gateway.observe.events import Event, Kind
from gateway.protocol.words import Refusal
from gateway.session import Session, Shared

# The PROXY header and the TLS handshake have this long each.
_STEP_TIME = 10.0
_REFUSAL_TIME = 2.0
_UNREACHABLE = "The host is unreachable. Try again later."
_TLS_HANDSHAKE = b"\x16"


class _HealthCheck(Exception):
    pass


class Caller:
    def __init__(self, shared: Shared, host: Host, sock: socket.socket, peer: Address) -> None:
        self._shared = shared
        self._host = host
        self._sock = sock
        self._address = peer
        self._proxied = within(peer, host.proxy_protocol)
        self._place = Place(shared.places)
        self._tls: Tls | None = None
        self._legs: list[Leg] = []
        self._session: Session | None = None

    async def run(self) -> None:
        """Serve the caller to the end, in a nursery of its own. A fault here touches no other."""
        try:
            async with trio.open_nursery() as nursery:
                try:
                    await self._serve(nursery)
                finally:
                    self._place.release()
                    for leg in self._legs:
                        leg.close()
                    if self._session:
                        self._session.close_now()
                    self._sock.close()
        except Exception as error:
            self._shared.observer.fault(f"the connection from {self._address}", error)

    async def _serve(self, nursery: trio.Nursery) -> None:
        try:
            await self._admit()
            self._check_for_loop()
            host_leg = await self._shared.network.dial(self._host, nursery)
        except _HealthCheck:
            return
        except Refused as refused:
            await self._refuse(refused, nursery)
        except OSError as error:
            if error.errno in sockets.OUT_OF_RESOURCES:
                await self._refuse(Refused(Refusal.LIMIT, sockets.explain(error)), nursery)
            else:
                self._report(
                    Kind.UNREACHABLE, "unreachable", f"{self._host.connect}: {sockets.explain(error)}"
                )
                await self._turn_away(_UNREACHABLE, nursery)
        else:
            self._legs.append(host_leg)
            self._session = Session(self._shared, self._host, self._address, self._leg(nursery), host_leg)
            await self._session.run(self._place.release)

    async def _admit(self) -> None:
        host, place = self._host, self._place
        if self._proxied:
            place.claim_gateway()
            await self._read_header()
        check_access(host, self._address)
        place.claim_gateway()
        self._check_line()
        place.check_host(host)
        place.claim_client(host, self._address)
        if host.tls:
            await self._shake_hands()
        if (recovered := self._shared.enforcer.recovering.get(host.name)) is not None:
            # A new connection could get a source port that a recovering command is about to end.
            with trio.move_on_after(host.connect_timeout):
                await recovered.wait()
            if not recovered.is_set():
                raise Refused(Refusal.BUSY, "logouts from before the restart are still running")
        self._check_line()
        place.claim_host(host)

    def _check_line(self) -> None:
        host, enforcer = self._host, self._shared.enforcer
        if enforcer.is_quarantined(host):
            raise Refused(Refusal.QUARANTINED, "the last logout was not confirmed")
        if host.exclusive and host.name in enforcer.recovering:
            raise Refused(Refusal.BUSY, "the logout from before the restart is still running")

    def _check_for_loop(self) -> None:
        """`check` resolves no name, so a host that leads back to its own listener may show only now."""
        if self._host.connect.port == self._host.listen.port:
            here = sockets.address_of(self._sock.getsockname())
            ends, sessions = (self._address, here), self._shared.sessions.values()
            if here.host == self._address.host and any(
                (s.job.source, s.job.target) == ends for s in sessions
            ):
                raise OSError("it leads back to the gateway's own listener")

    async def _read_header(self) -> None:
        data = b""
        try:
            with trio.fail_after(_STEP_TIME):
                while isinstance(header := proxy_header.parse(data), int):
                    if not (more := await sockets.receive(self._sock, header)):
                        raise proxy_header.BadHeader("the peer closed before its header was complete")
                    data += more
        except trio.TooSlowError:
            raise Refused(Refusal.PROXY_HEADER, "no header within 10 seconds") from None
        except (proxy_header.BadHeader, OSError) as error:
            raise Refused(Refusal.PROXY_HEADER, sockets.explain(error)) from None
        if header.local:
            raise _HealthCheck
        self._address = header.client or self._address

    async def _shake_hands(self) -> None:
        assert self._host.tls
        tls = Tls(self._sock, self._host.tls.context)
        try:
            with trio.fail_after(_STEP_TIME):
                await tls.handshake()
        except trio.TooSlowError:
            raise Refused(Refusal.TLS, "no handshake within 10 seconds") from None
        except OSError as error:
            raise Refused(Refusal.TLS, sockets.explain(error)) from None
        self._tls = tls

    def _leg(self, nursery: trio.Nursery) -> Leg:
        self._legs.append(
            self._shared.network.leg(self._sock, self._tls, self._host, nursery, proxied=self._proxied)
        )
        return self._legs[-1]

    async def _refuse(self, refused: Refused, nursery: trio.Nursery) -> None:
        self._report(Kind.REFUSE, refused.reason, refused.detail)
        await self._turn_away(refused.line, nursery)

    async def _turn_away(self, line: str | None, nursery: trio.Nursery) -> None:
        places = self._shared.places
        self._place.release()
        if places.closing >= places.spare_closing or not line:
            self._say_at_once(line)
            return
        places.closing += 1
        try:
            if self._host.tls and not self._tls:  # a TLS client would show a plain line as a handshake error
                with trio.move_on_after(_REFUSAL_TIME / 2), suppress(OSError, Refused):
                    if await sockets.receive(self._sock, 1, socket.MSG_PEEK) == _TLS_HANDSHAKE:
                        await self._shake_hands()
            leg, alarm = self._leg(nursery), Alarm()
            leg.send(line.encode() + b"\r\n")
            begin_closing(leg, alarm)
            await linger(leg, alarm, trio.current_time() + _REFUSAL_TIME)
        finally:
            places.closing -= 1

    def _say_at_once(self, line: str | None) -> None:
        with suppress(OSError):
            if line:
                (self._tls or self._sock).send(line.encode() + b"\r\n")
            self._sock.recv(65536)  # closing with input unread would reset the connection

    def refuse_for_lack_of_descriptors(self) -> None:
        with self._sock:
            try:
                if not self._proxied:
                    check_access(self._host, self._address)
                raise Refused(Refusal.LIMIT, "out of file descriptors")
            except Refused as refused:
                self._report(Kind.REFUSE, refused.reason, refused.detail)
                self._say_at_once(refused.line)

    def _report(self, kind: Kind, reason: str, detail: str) -> None:
        event = Event(kind, host=self._host.name, client=str(self._address), reason=reason, detail=detail)
        self._shared.observer.emit(event)
