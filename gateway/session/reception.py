"""A caller's way from `accept` to a session: PROXY header, access rules, limits, TLS, and the host."""

import socket
import time
from collections.abc import Callable
from contextlib import nullcontext

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.enforce.job import Job
from gateway.enforce.line import Hold
from gateway.enforce.recovery import Recovery
from gateway.net import sockets
from gateway.net.admission import Place, Places, Refused, check_access, within
from gateway.net.leg import Leg
from gateway.net.network import Network
from gateway.observe.events import Event, EventKind
from gateway.observe.observer import Observer
from gateway.protocol.words import Refusal
from gateway.session.caller import Caller, HealthCheck
from gateway.session.doorkeeper import Doorkeeper
from gateway.session.registry import Registry
from gateway.session.session import Session

_UNREACHABLE = "The host is unreachable. Try again later."


class Reception:
    """Lets each caller in, or turns it away. The gateway owns the only one."""

    def __init__(
        self,
        places: Places,
        doorkeeper: Doorkeeper,
        recovery: Recovery,
        sessions: Registry,
        make_session: Callable[[Job, Host, Leg, Leg], Session],
        network: Network,
        observer: Observer,
    ) -> None:
        self._places = places
        self._doorkeeper = doorkeeper
        self._recovery = recovery
        self._sessions = sessions
        self._make_session = make_session
        self._network = network
        self._observer = observer

    async def serve(self, host: Host, sock: socket.socket, peer: Address) -> None:
        """Serve one caller to the end. A fault here touches no other."""
        caller, place = Caller(sock, peer, host, self._network), Place()
        try:
            await self._serve(caller, place)
        except Exception as error:
            self._observer.fault(f"the connection from {caller.address}", error)
        finally:
            self._places.release(place)
            caller.close()

    def refuse_for_lack_of_descriptors(self, host: Host, sock: socket.socket, peer: Address) -> None:
        try:
            if not within(peer, host.proxy_protocol):
                check_access(host, peer)
            raise Refused(Refusal.LIMIT, "out of file descriptors")
        except Refused as refused:
            self.refuse_at_once(host, sock, peer, refused)

    def refuse_at_once(self, host: Host, sock: socket.socket, peer: Address, refused: Refused) -> None:
        caller = Caller(sock, peer, host, self._network)
        try:
            self._report(caller, EventKind.REFUSE, refused.reason, refused.detail)
            caller.say_at_once(refused.text)
        finally:
            caller.close()

    async def _serve(self, caller: Caller, place: Place) -> None:
        try:
            with self._places.giving_way(place, caller.host) if self._places.is_crowded else nullcontext():
                await self._admit(caller, place)
                hold, host_leg = await self._connect(caller)
        except HealthCheck:
            return
        except Refused as refused:
            await self._refuse(caller, place, refused)
        except OSError as error:
            if error.errno in sockets.OUT_OF_RESOURCES:
                await self._refuse(caller, place, Refused(Refusal.LIMIT, sockets.explain(error)))
            else:
                detail = f"{caller.host.connect}: {sockets.explain(error)}"
                self._report(caller, EventKind.UNREACHABLE, "unreachable", detail)
                await self._turn_away(caller, place, _UNREACHABLE)
        else:
            try:
                await self._run_session(caller, place, hold, host_leg)
            finally:
                host_leg.close()
                if hold:
                    hold.line.give_back(hold)

    async def _admit(self, caller: Caller, place: Place) -> None:
        host, places = caller.host, self._places
        if caller.proxied:
            places.claim_gateway(place, host)
            await caller.read_header()
        check_access(host, caller.address)
        places.claim_gateway(place, host)
        if host.exclusive:
            await self._doorkeeper.wait_for_turn(host, caller.address)
        places.check_host(host)
        places.claim_client(place, host, caller.address)
        if host.tls:
            await caller.shake_hands()
        if not await self._recovery.wait_for(host):
            raise Refused(Refusal.BUSY, "logouts from before the restart are still running")
        places.claim_host(place, host)

    async def _connect(self, caller: Caller) -> tuple[Hold | None, Leg]:
        """Take the line, if there is one, and dial the host."""
        self._check_for_loop(caller)
        if not caller.host.exclusive:
            return None, await caller.dial_host()
        hold = await self._doorkeeper.claim(caller.host, caller.address)
        try:
            return hold, await caller.dial_host()
        except BaseException:
            hold.line.give_back(hold)
            raise

    def _check_for_loop(self, caller: Caller) -> None:
        """`check` resolves no name, so a host that leads back to its own listener may show only now."""
        if caller.host.connect.port != caller.host.listen.port or caller.dialled.host != caller.address.host:
            return
        ends = (caller.address, caller.dialled)
        if any((session.job.source, session.job.target) == ends for session in self._sessions):
            raise OSError("it leads back to the gateway's own listener")

    async def _run_session(self, caller: Caller, place: Place, hold: Hold | None, host_leg: Leg) -> None:
        host = caller.host.for_client(caller.address)
        try:
            target = sockets.address_of(host_leg.sock.getpeername())
        except OSError:  # the host has reset the connection already
            target = host.connect
        job = Job(
            session=self._sessions.new_id(),
            host=host.name,
            line=host.line,
            connect=host.connect,
            exclusive=host.exclusive,
            client=str(caller.address),
            started=time.time(),
            source=sockets.address_of(host_leg.sock.getsockname()),
            target=target,
            certificate=caller.certificate,
        )
        session = self._make_session(job, host, caller.make_leg(), host_leg)
        if hold:
            self._doorkeeper.seat(session, hold, host)
        else:
            self._doorkeeper.seat_if_on_line(session)  # a reload may have come since the caller was accepted
        if session.job.exclusive or host.identify:
            self._sessions.watch(session)

        def on_finished() -> None:
            self._sessions.remove(session)
            self._places.begin_closing(place)

        self._sessions.add(session)
        await session.run(on_finished)

    async def _refuse(self, caller: Caller, place: Place, refused: Refused) -> None:
        self._report(caller, EventKind.REFUSE, refused.reason, refused.detail)
        await self._turn_away(caller, place, refused.text)

    async def _turn_away(self, caller: Caller, place: Place, text: str | None) -> None:
        if text and self._places.has_room_to_linger:
            self._places.begin_closing(place)
            await caller.say_and_linger(text)
        else:
            caller.say_at_once(text)

    def _report(self, caller: Caller, kind: EventKind, reason: str, detail: str) -> None:
        host = caller.host
        line = host.line if host.exclusive or host.in_range else None
        self._observer.emit(
            Event(kind, None, host.name, str(caller.address), reason, detail=detail, line=line)
        )
