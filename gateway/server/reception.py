"""A caller's way from `accept` to a session: PROXY header, access rules, limits, TLS, and the host."""

import socket
import time
from contextlib import nullcontext

from gateway.config.access import Right
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.line.attachment import Arrival
from gateway.line.connection import Connection
from gateway.line.line import Line
from gateway.line.lines import Lines
from gateway.line.recovery import Recovery
from gateway.line.returning import resume
from gateway.line.review import follow_config
from gateway.net import sockets
from gateway.net.admission import Place, Refusal, Refused, check_access, within
from gateway.net.leg import Leg
from gateway.observe.events import EventKind
from gateway.server.caller import Caller, HealthCheck
from gateway.server.line_access import LineAccess
from gateway.store.records import Job, caller_event
from gateway.text import printable

_UNREACHABLE = "The host is unreachable. Try again later."


class Reception:
    """Lets each caller in, or turns it away. The gateway owns the only one."""

    def __init__(self, lines: Lines, line_access: LineAccess, recovery: Recovery) -> None:
        self._lines, self._line_access, self._recovery = lines, line_access, recovery
        self._places, self._sessions = lines.services.places, lines.services.sessions
        self._network, self._observer = lines.services.network, lines.services.observer

    async def serve(self, host: Host, sock: socket.socket, peer: Address) -> None:
        await self.serve_caller(Caller(sock, peer, host, self._network))

    async def serve_caller(self, caller: Caller) -> None:
        """Take one caller to its line. A fault here touches no other."""
        host, place, line = caller.host, Place(), None
        try:
            line = await self._admit(caller, place)
        except Exception as error:
            self._observer.fault(f"the connection from {caller.address}", error)
        finally:
            if not line:
                self._places.release(place)
            caller.close()
        if line and not host.exclusive:
            del caller
            await line.run()

    def refuse_for_lack_of_descriptors(self, host: Host, sock: socket.socket, peer: Address) -> None:
        try:
            if not within(peer, host.proxy_protocol):
                check_access(host, peer)
            raise Refused(Refusal.LIMIT, "out of file descriptors")
        except Refused as refused:
            self.refuse_at_once(host, sock, peer, refused)

    def refuse_at_once(self, host: Host, sock: socket.socket, peer: Address, refused: Refused) -> None:
        self.turn_away_at_once(Caller(sock, peer, host, self._network), refused)

    def turn_away_at_once(self, caller: Caller, refused: Refused) -> None:
        try:
            self._report(caller, EventKind.REFUSE, refused.reason, refused.detail)
            caller.say_at_once(refused.text)
        finally:
            caller.close()

    async def _admit(self, caller: Caller, place: Place) -> Line | None:
        """Take a caller through every check. Return the line that has taken its place over, if any."""
        host, places = caller.host, self._places
        try:
            with places.giving_way(place, host) if places.is_crowded else nullcontext():
                await self._let_into_gateway(caller, place)
                if host.exclusive:
                    return await self._admit_to_line(caller, place)
                await self._let_through_to_host(caller, place)
                line = Line(self._lines, host.connect, is_run_by_caller=True)
                self._seat(caller, place, line, await caller.dial_host())
                follow_config(line)  # a reload may have come since the caller was accepted
                return line
        except HealthCheck:
            pass
        except Refused as refused:
            await self._refuse(caller, place, refused)
        except OSError as error:
            if error.errno in sockets.OUT_OF_RESOURCES:
                await self._refuse(caller, place, Refused(Refusal.LIMIT, sockets.explain(error)))
            else:
                detail = f"{caller.host.connect}: {sockets.explain(error)}"
                self._report(caller, EventKind.UNREACHABLE, "unreachable", detail)
                await self._turn_away(caller, place, _UNREACHABLE)
        return None

    async def _admit_to_line(self, caller: Caller, place: Place) -> Line:
        """Seat a caller on an exclusive line: at its own login, or at a new one when its turn has come."""
        is_taking = caller.right is Right.TAKE
        with self._line_access.next_in_turn(caller) if is_taking else nullcontext():
            prompt = await self._line_access.log_holder_out(caller) if is_taking else ""
            if not is_taking and (own := await self._find_own_login(caller)):
                resume(own, self._arrival(caller, place, self._sessions.new_id()))
                return own
            self._line_access.check_turn(caller)
            await self._let_through_to_host(caller, place)
            line = await self._line_access.claim(caller)
            with line.reserved_for(caller.host):
                is_connected = line.connection and not line.connection.is_gone
                self._seat(caller, place, line, None if is_connected else await caller.dial_host(), prompt)
            return line

    async def _let_into_gateway(self, caller: Caller, place: Place) -> None:
        """Make the checks that do not depend on the state of the host or the line."""
        host, places = caller.host, self._places
        if caller.proxied:
            places.claim_gateway(place, host)
            await caller.read_header()
        check_access(host, caller.address)
        places.claim_address(place, host, caller.address)
        places.claim_gateway(place, host)
        if host.tls and host.tls.context.verify_mode and (host.access or host.exclusive):
            await caller.shake_hands()  # what it may do, and what it is told, depend on its name
        self.check_right(caller)

    def check_right(self, caller: Caller) -> None:
        """Raise Refused unless today's config gives the caller its right. A reload may have come."""
        if not self._lines.still_grants(caller.host, caller.identity, caller.right):
            raise Refused(Refusal.DENIED, "not in access")

    async def _find_own_login(self, caller: Caller) -> Line | None:
        """Return the line whose login the caller may resume.

        A logout that is under way may turn out to wait for a command, so it looks again after that.
        """
        await self._line_access.notice_departure(caller.host)
        if not (line := await self._line_access.find_own_login(caller)):
            await self._line_access.wait_for_logout(caller)
            line = await self._line_access.find_own_login(caller) if caller.identity.person else None
        self.check_right(caller)
        return line

    async def _let_through_to_host(self, caller: Caller, place: Place) -> None:
        """Claim a place at the host, and do the TLS handshake if that is still to do."""
        host, places = caller.host, self._places
        places.check_host(host)
        places.claim_client(place, host, caller.address)
        await caller.shake_hands()
        if not await self._recovery.wait_for(host):
            raise Refused(Refusal.BUSY, "logouts from before the restart are still running")
        places.claim_host(place, host)
        self._check_for_loop(caller)

    def _check_for_loop(self, caller: Caller) -> None:
        """Raise OSError if the caller is the gateway itself. `check` misses a loop through a host name."""
        listen, address = caller.host.listen, caller.address
        if not listen or address.is_socket or caller.host.connect.port != listen.port:
            return
        if caller.dialled.host != address.host:
            return
        ends = (caller.address, caller.dialled)
        if any((session.job.source, session.job.target) == ends for session in self._sessions):
            raise OSError("it leads back to the gateway's own listener")

    def _seat(self, caller: Caller, place: Place, line: Line, host_leg: Leg | None, prompt: str = "") -> None:
        """Begin the caller's session. Without a `host_leg`, it joins the connection that the line has."""
        host = caller.host.for_client(caller.address)
        facts = self._line_access.facts_for(caller) if host.exclusive else None
        if host_leg:
            connection = Connection(host_leg, host, facts)
        else:
            assert line.connection
            connection = line.connection
        try:
            self.check_right(caller)
            job = self._new_job(caller, host, connection.leg.sock)
            if host.exclusive:
                self._line_access.check_target(host, job.target)
                self._line_access.use_invitation(host)
        except BaseException:
            if host_leg:
                host_leg.close()
            raise
        if host_leg:
            line.connect(connection)
        elif facts and line.quarantine:
            connection.terminal.adopt(facts)
        else:
            connection.start_afresh(host, facts)
        line.begin_session(job, host, self._arrival(caller, place, job.session, prompt), is_late=not host_leg)

    def _arrival(self, caller: Caller, place: Place, session: str, prompt: str = "") -> Arrival:
        leg = caller.give_away_leg(session)
        return Arrival(
            leg, caller.identity, place, session, caller.is_on_terminal, printable(prompt).encode()
        )

    def _new_job(self, caller: Caller, host: Host, to_host: socket.socket) -> Job:
        try:
            target = sockets.address_of(to_host.getpeername())
        except OSError:  # the host has reset the connection already
            target = host.connect
        identity = caller.identity
        return Job(
            session=self._sessions.new_id(),
            host=host.name,
            line=host.line,
            connect=host.connect,
            exclusive=host.exclusive,
            client=str(caller.address),
            started=time.time(),
            source=sockets.address_of(to_host.getsockname()),
            target=target,
            certificate=identity.certificate,
            person=identity.person,
            is_owned=identity.person is not None,
            fingerprint=host.logout.fingerprint,
        )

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
        self._observer.emit(caller_event(kind, caller.identity, caller.host, reason, detail))
