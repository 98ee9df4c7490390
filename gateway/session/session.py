"""One session, from its connection to its close. `phases.py` has the table of its life."""

from collections.abc import Callable
from math import inf

import attrs
import trio

from gateway.config.settings import Host
from gateway.dialogue.takeover import Takeover
from gateway.enforce.connection import HostConnection, Trace
from gateway.enforce.debts import Debts
from gateway.enforce.enforcer import Enforcer
from gateway.enforce.job import Job, Order, Result
from gateway.enforce.line import Hold, Purpose
from gateway.net.alarm import Alarm
from gateway.net.closing import begin_closing, linger
from gateway.net.leg import Leg, ignore
from gateway.observe.observer import Observer
from gateway.protocol.ending import Cause, Ending, ending_for
from gateway.protocol.words import CloseReason, Outcome, Reason
from gateway.session.dossier import Dossier
from gateway.session.phases import Phase, may_follow
from gateway.session.relay import Relay

# After the client's half-close, a host that is quiet for this long has no more to say.
_QUIET = 10.0
# From a session's ending, or from the outcome of its logout, until its sockets are closed at the latest.
_CLOSING_TIME = 60.0
_NOTHING_TYPED = Result(Outcome.CONFIRMED, "the caller typed nothing, so no key was sent")
_FAREWELLS = {
    Outcome.CONFIRMED: "You have been logged out.",
    Outcome.UNCONFIRMED: "Logout unconfirmed: the connection is closed, but your job may still be running.",
    Outcome.FAILED: "Logout failed: the connection is closed, but your job may still be running.",
}


class Session:
    """A client that has reached its host. It owns both legs, the relay between them, and its dossier.

    Bytes move in the legs' callbacks, which also end the session. The caller's task, in `run`, wakes only
    for a deadline or a new phase.
    """

    def __init__(
        self,
        job: Job,
        host: Host,
        client_leg: Leg,
        host_leg: Leg,
        debts: Debts,
        enforcer: Enforcer,
        observer: Observer,
    ) -> None:
        self.phase = Phase.RELAYING
        self._result: Result | None = None
        self._finished = trio.Event()  # the session is over and counted, though it may linger
        self._host = host
        self._client_leg, self._host_leg = client_leg, host_leg
        self._enforcer = enforcer
        self._hold: Hold | None = None  # on an exclusive line
        self._dossier = dossier = Dossier(job, host, debts, observer)
        counts = observer.counts_of(host.name)
        self._relay = Relay(self, client_leg, host_leg, host, dossier.watch, counts, dossier.report)
        self._alarm = Alarm()
        self._began = trio.current_time()
        self._ending = Ending(CloseReason.ERROR)  # until a phase other than RELAYING says better
        self._order: Order | None = None  # the logout that the ending owes
        self._detail: str | None = None
        self._close_by = inf
        self._stirred_at = -inf  # when a leg last changed, once the client has half-closed
        self._fault: Exception | None = None  # what a callback of the session's own raised
        self._connection: HostConnection | None = None
        self._trace: Trace | None = None

    @property
    def job(self) -> Job:
        return self._dossier.job

    # Phases

    def _enter(self, phase: Phase) -> None:
        """Change the phase, and with it the legs' callbacks and the deadline."""
        assert may_follow(self.phase, phase), f"{self.phase} cannot lead to {phase}"
        before, self.phase = self.phase, phase
        client, host = self._client_leg, self._host_leg
        if before in (Phase.RELAYING, Phase.LOGGING_OUT):
            self._stirred_at = trio.current_time()
            self._close_by = self._stirred_at + _CLOSING_TIME
        if before is Phase.RELAYING and self._hold:
            self._hold.line.repurpose(self._hold, Purpose.LOGOUT)
        match phase:
            case Phase.HALF_CLOSED:
                client.attach(ignore, self._leg_changed)
                host.send_eof()
            case Phase.FLUSHING:
                client.attach(ignore, self._leg_changed)
                host.attach(ignore, self._leg_changed)
            case Phase.LOGGING_OUT:
                client.attach(ignore, ignore)
                host.set_aside()  # until the enforcer's connection adopts it
            case Phase.LINGERING:
                begin_closing(client, self._alarm)
                begin_closing(host, self._alarm)
            case Phase.CLOSED:
                client.close()
                host.close()
                self._relay.close()
                return
        self._alarm.ring_by(self._deadline)

    @property
    def _deadline(self) -> float:
        """When the task next has something to do."""
        client, host = self._client_leg, self._host_leg
        if self.phase is Phase.RELAYING:
            return self._relay.deadline
        if self.phase not in (Phase.HALF_CLOSED, Phase.FLUSHING):
            return -inf
        if client.queue:
            return self._close_by
        if self.phase is Phase.HALF_CLOSED and not host.ended and not client.failed:
            return min(self._close_by, max(self._stirred_at, host.heard_at) + _QUIET)
        return -inf

    @property
    def _deadline_has_passed(self) -> bool:
        """Of a phase after RELAYING."""
        if self.phase is Phase.RELAYING:
            return False
        deadline = self._deadline
        return deadline == -inf or deadline <= trio.current_time()

    async def run(self, on_finished: Callable[[], None]) -> None:
        """Go through the phases. `on_finished` is called as the session ends, before it lingers."""
        try:
            self._dossier.open(self._host)
            try:
                await self._relay_until_end()
                self._dossier.review(final=True)
                if self._order:
                    await self._log_out(self._order)
                else:
                    self._dossier.owe_nothing()
            finally:
                if self._hold:
                    self._hold.line.give_back(self._hold)
                on_finished()
                self._dossier.close(self._ending.close, self._detail, trio.current_time() - self._began)
                self._finished.set()
            if not (self._client_leg.finished and self._host_leg.finished):
                await self._linger()
        finally:
            self._enter(Phase.CLOSED)

    async def _relay_until_end(self) -> None:
        if self._host.logout.on_disconnect == "logout" and not self._host.exclusive:
            self._owe()
            await self._dossier.durable()
        if self.phase is Phase.RELAYING:
            self._client_leg.attach(self._relay.from_client, self._leg_changed)
            self._host_leg.attach(self._relay.from_host, self._leg_changed)
        while True:
            try:
                if await self._take_turn():
                    return
            except Exception as error:
                self._recover_from(error)

    async def _take_turn(self) -> bool:
        """Wait until something is due, and do it. Return True when it is time to log out, or to linger."""
        if not (self._host_leg.held or self._fault or self._deadline_has_passed):
            await self._alarm.wait(self._deadline)
        if self._host_leg.held:
            await self._dossier.durable()
            self._host_leg.release()
        if fault := self._fault or self._client_leg.take_fault() or self._host_leg.take_fault():
            self._fault = None
            raise fault
        if self.phase is Phase.RELAYING:
            self._relay.tick()
            return False
        return self._deadline_has_passed

    def _recover_from(self, error: Exception) -> None:
        self._dossier.report_fault(error)
        if self.phase is Phase.RELAYING:
            self.end(Cause.ERROR, "internal error")
        elif self.phase is Phase.HALF_CLOSED:
            self._ending, self._detail = Ending(CloseReason.ERROR), "internal error"
            self._enter(Phase.FLUSHING)

    async def _log_out(self, order: Order) -> None:
        # Other clocks that are due go first. Behind a thousand logouts, they would see a stall.
        await trio.lowlevel.cancel_shielded_checkpoint()
        host = self._enforcer.settings_for_session(self.job, self._host)
        watch = self._dossier.watch
        connection = self._connection = self._enforcer.connection_for(self.job, host, watch.clues())
        try:
            connection.trace = self._trace
            connection.adopt(self._host_leg, Takeover.of_session(self._relay.hand_over(), watch))
            if host.exclusive and not self._relay.has_typed:
                # Whatever runs on the line is not this caller's, and a key could harm it.
                self._result = self._enforcer.conclude(self.job, order, _NOTHING_TYPED)
            else:
                self._result = await self._enforcer.log_out(self.job, host, order, connection)
            if host.exclusive:
                await connection.hang_up()
        finally:
            if connection.leg is not self._host_leg:
                connection.close()
        self._relay.say_farewell(_FAREWELLS[self._result.outcome])

    async def _linger(self) -> None:
        if self.phase is not Phase.LINGERING:
            self._enter(Phase.LINGERING)
        for leg in (self._client_leg, self._host_leg):
            await linger(leg, self._alarm, self._close_by)
            leg.close()

    # What the legs and the relay report

    def _leg_changed(self) -> None:
        """A leg has ended or faulted, or its queue has grown or drained."""
        client, host = self._client_leg, self._host_leg
        if self.phase is not Phase.RELAYING:
            host.pause(bool(client.queue))
            self._stirred_at = trio.current_time()
            self._alarm.ring_by(self._deadline)
        elif client.ended or host.ended:
            try:
                self._peer_left()
            except Exception as error:  # it must reach this session's task, and not the pump's
                self._fault = error
        else:
            self._relay.apply_back_pressure()
        if self._fault or client.fault or host.fault:
            self._alarm.ring()

    def _peer_left(self) -> None:
        client, host = self._client_leg, self._host_leg
        self._relay.peer_left(client=client.ended)
        if client.ended:
            self.end(Cause.CLIENT_LEFT, client.lost and f"the client was lost: {client.lost}")
        elif host.lost:
            self.end(Cause.HOST_LOST, f"the host was lost: {host.lost}")
        else:
            self.end(Cause.HOST_CLOSED, "the host closed" if self._host.exclusive else None)

    def end(self, cause: Cause, detail: str | None) -> None:
        """End the session by its rules. The first ending stands."""
        if self.phase is not Phase.RELAYING:
            return
        self._detail = detail
        self._ending = ending_for(
            cause,
            agreed=self._relay.agreed_logout,
            logout_on_disconnect=self._host.logout.on_disconnect == "logout",
            exclusive=self._host.exclusive,
            has_typed=self._relay.has_typed,
        )
        if self._ending.logout:
            self._order = self._order_for(self._ending.logout)
            self._enter(Phase.LOGGING_OUT)
        elif self._ending.close is CloseReason.DETACH:
            self._enter(Phase.HALF_CLOSED)
        else:
            self._enter(Phase.FLUSHING)

    def log_out(self, reason: Reason) -> None:
        self._begin_logout(self._order_for(reason))

    def _order_for(self, reason: Reason) -> Order:
        return Order(reason, idle_seconds=self.idle_seconds if reason is Reason.IDLE else None)

    def _begin_logout(self, order: Order) -> None:
        """A logout that has begun keeps its own order."""
        if may_follow(self.phase, Phase.LOGGING_OUT):
            self._ending, self._order = Ending(CloseReason.LOGOUT, order.reason), order
            self._enter(Phase.LOGGING_OUT)

    def before_first_key(self) -> None:
        """Nothing typed may reach an exclusive line until a crash would no longer forget it."""
        if self._host.exclusive:
            self._owe()
            self._host_leg.hold()
            self._alarm.ring()

    def wake_by(self, deadline: float) -> None:
        if self.phase is Phase.RELAYING:
            self._alarm.ring_by(deadline)

    def _owe(self) -> None:
        self._dossier.owe(self._host, lifts_quarantine=bool(self._hold and self._hold.checks_quarantine))

    # What an operator, or the gateway, can do

    def take_line(self, hold: Hold, door: Host) -> None:
        """Hold a line until the session ends: from its start, or since a reload made its port exclusive."""
        self._hold = hold
        hold.line.occupy(hold, self)
        if self.phase is not Phase.RELAYING:
            hold.line.repurpose(hold, Purpose.LOGOUT)
        if not self._host.exclusive:
            self._host = attrs.evolve(self._host, exclusive=True, logout=door.logout)
            self._dossier.make_exclusive()
            if self._relay.has_typed and self._result is None:
                self._owe()
                if self.phase is not Phase.RELAYING:
                    self.log_out(Reason.DISCONNECT)

    @property
    def host_heard_at(self) -> float:
        return self._host_leg.heard_at

    def review(self) -> None:
        if self.phase is Phase.RELAYING:
            try:
                self._dossier.review(final=False)
            except Exception as error:  # it must reach this session's task, and not the registry's
                self._fault = error
                self._alarm.ring()

    @property
    def idle_seconds(self) -> float:
        return self._relay.idle_seconds

    @property
    def state(self) -> str:
        if self.phase is Phase.RELAYING:
            return "warned" if self._relay.warned else "active"
        return "logging_out" if self.phase is Phase.LOGGING_OUT else "closing"

    def summary(self) -> dict[str, object]:
        return {
            "id": self.job.session,
            "host": self.job.host,
            "line": self.job.line_name,
            "client": self.job.client,
            "user": self.job.user,
            "certificate": self.job.certificate,
            "source": str(self.job.source),
            "target": str(self.job.target),
            "state": self.state,
            "age_seconds": round(trio.current_time() - self._began, 3),
            "idle_seconds": round(self.idle_seconds, 3),
        }

    async def force_logout(self, order: Order, trace: Trace | None) -> Result | None:
        """Log out, or join the logout that has begun. Return None if the session had ended without one."""
        if trace:
            self._trace = trace
            if self._connection:
                self._connection.trace = trace
        if not self._finished.is_set():
            self._begin_logout(order)
        await self._finished.wait()
        if self._order and not self._result:
            return Result(Outcome.FAILED, "internal error")
        return self._result

    def tell(self, text: str) -> bool:
        """Return whether the session can show text."""
        return self.phase is Phase.RELAYING and self._relay.tell(text)

    def stop(self) -> None:
        """The gateway is stopping: end by the `on_disconnect` rule, and wait for no slow peer."""
        self.end(Cause.GATEWAY_STOPPED, "the gateway stopped")
        if self.phase is Phase.HALF_CLOSED:
            self._enter(Phase.FLUSHING)
        if self.phase is Phase.FLUSHING:
            self._enter(Phase.LINGERING)
