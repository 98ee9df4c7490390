"""One session from its connection to its close: the relay, the logout if one is due, and the last line."""

import itertools
import secrets
import time
from collections.abc import Callable
from functools import partial

import attrs
import trio

from gateway.config.settings import Address, Config, Host
from gateway.enforce.connection import HostConnection, Trace
from gateway.enforce.enforcer import Enforcer
from gateway.enforce.job import Job, Result, report
from gateway.net import sockets
from gateway.net.admission import Places
from gateway.net.leg import Leg, ignore
from gateway.net.network import Network, begin_closing, linger
from gateway.observe.events import Kind
from gateway.observe.observer import Observer
from gateway.protocol.outbox import encode_line
from gateway.protocol.words import CloseReason, Outcome, Reason
from gateway.relay import CLOSING_TIME, Ending, Relay

_FAREWELLS = {
    Outcome.CONFIRMED: "You have been logged out.",
    Outcome.UNCONFIRMED: "Logout unconfirmed: the connection is closed, but your job may still be running.",
    Outcome.FAILED: "Logout failed: the connection is closed, but your job may still be running.",
}


@attrs.define
class Shared:
    """What every session of one gateway uses. A reload replaces `config`."""

    config: Config
    observer: Observer
    network: Network
    enforcer: Enforcer
    places: Places = attrs.Factory(Places)
    sessions: dict[str, "Session"] = attrs.Factory(dict)
    notice: str | None = None  # told to each new session, while the gateway drains
    stopping: bool = False
    # The random part keeps ids from repeating across restarts and between gateways.
    _run: str = attrs.field(init=False, factory=lambda: secrets.token_hex(5))
    _numbers: "itertools.count[int]" = attrs.field(init=False, factory=lambda: itertools.count(1))

    def new_id(self) -> str:
        return f"{self._run}-{next(self._numbers)}"


class Session:
    def __init__(self, shared: Shared, host: Host, address: Address, client_leg: Leg, host_leg: Leg) -> None:
        try:
            target = sockets.address_of(host_leg.sock.getpeername())
        except OSError:  # the host has reset the connection already
            target = host.connect
        source = sockets.address_of(host_leg.sock.getsockname())
        self.job = Job(shared.new_id(), host.name, str(address), time.time(), source, target)
        self.result: Result | None = None
        self.finished = trio.Event()
        self._shared = shared
        self._host = host
        self._client_leg, self._host_leg = client_leg, host_leg
        self._began = trio.current_time()
        self._report = partial(report, shared.observer, self.job)  # no cycle, so memory is freed at once
        self._relay = Relay(
            client_leg, host_leg, host, shared.observer.metrics.hosts[host.name], self._report
        )
        self._connection: HostConnection | None = None
        self._trace: Trace | None = None

    async def run(self, release_place: Callable[[], None]) -> None:
        shared = self._shared
        shared.sessions[self.job.session] = self
        self._report(Kind.CONNECT, detail=f"{self.job.source} -> {self.job.target}")
        try:
            ending = await self._relay_until_end()
            if ending.logout:
                await self._log_out(ending.logout)
            else:
                shared.enforcer.journal.settle(self.job)
        finally:
            ending = self._relay.ending or Ending(CloseReason.ERROR)
            del shared.sessions[self.job.session]
            release_place()
            self._report(
                Kind.CLOSE, ending.close, detail=ending.detail, seconds=trio.current_time() - self._began
            )
            self.finished.set()
        # A logout or a stop starts the closing time afresh. Otherwise the relay has used part of it.
        afresh = ending.logout or shared.stopping
        await self._close(trio.current_time() + CLOSING_TIME if afresh else self._relay.close_by)

    async def _relay_until_end(self) -> Ending:
        relay, host = self._relay, self._host
        if host.exclusive:
            relay.on_first_input = self._owe_before_input
        elif host.logout.on_disconnect == "logout":
            await self._shared.enforcer.owe(self.job, host)
        if self._shared.stopping:
            self.stop()
        elif self._shared.notice:
            self.tell(self._shared.notice)
        try:
            return await relay.run()
        except Exception as error:
            self._shared.observer.fault(f"session {self.job.session}", error)
            relay.disconnect(CloseReason.ERROR, "internal error")
            assert relay.ending
            return relay.ending

    def _owe_before_input(self) -> None:
        """Nothing typed may reach an exclusive line until a crash would no longer forget it."""

        async def release_when_durable() -> None:
            await journal.durable()
            self._host_leg.hold(False)

        journal = self._shared.enforcer.journal
        journal.owe(self.job)
        self._host_leg.hold()
        self._host_leg.nursery.start_soon(release_when_durable)

    async def _log_out(self, reason: Reason) -> None:
        shared, relay = self._shared, self._relay
        # The methods are read now, so that a mended profile reaches a stuck session.
        host = attrs.evolve(self._host, logout=shared.config.hosts.get(self._host.name, self._host).logout)
        connection = self._connection = HostConnection(
            partial(shared.network.dial, host, self._host_leg.nursery)
        )
        connection.trace = self._trace
        self._client_leg.attach(ignore, ignore)
        actions, takeover = relay.conversation.take_over()
        connection.adopt(self._host_leg, takeover)
        relay.carry_out(actions)

        self.result = await shared.enforcer.log_out(self.job, host, reason, connection)
        if host.exclusive:
            await connection.hang_up()
        if relay.conversation.may_say_farewell(trio.current_time()):
            self._client_leg.send(encode_line(_FAREWELLS[self.result.outcome]))

    async def _close(self, deadline: float) -> None:
        legs, alarm = (self._client_leg, self._host_leg), self._relay.alarm
        if all(leg.finished for leg in legs):
            return
        self._shared.places.closing += 1
        try:
            for leg in legs:
                leg.close() if leg.finished else begin_closing(leg, alarm)
            for leg in legs:
                await linger(leg, alarm, deadline)
                leg.close()
        finally:
            self._shared.places.closing -= 1

    def close_now(self) -> None:
        """Close what `run` has opened itself: a second connection to an exclusive line."""
        if self._connection:
            self._connection.close()

    # What an operator can do

    @property
    def state(self) -> str:
        if ending := self._relay.ending:
            return "logging_out" if ending.logout else "closing"
        return "warned" if self._relay.conversation.logout.warned else "active"

    def summary(self) -> dict[str, object]:
        now, logout = trio.current_time(), self._relay.conversation.logout
        return {
            "id": self.job.session,
            "host": self.job.host,
            "client": self.job.client,
            "source": str(self.job.source),
            "state": self.state,
            "age_seconds": round(now - self._began, 3),
            "idle_seconds": round(max(0, now - max(logout.active_at, logout.busy_until)), 3),
        }

    def log_out(self, trace: Trace | None) -> None:
        self._trace = trace
        if self._connection and trace:
            self._connection.trace = trace
        self._relay.end(Ending(CloseReason.LOGOUT, Reason.ADMIN))

    def tell(self, text: str) -> bool:
        """Return whether the session can show text."""
        relay = self._relay
        if relay.ending or relay.conversation.record_mode:
            return False
        relay.carry_out(relay.conversation.message(text, trio.current_time()))
        return True

    def stop(self) -> None:
        self._relay.stop()
