"""One session, from its connection to its close. `phases.py` has the table of its life."""

from collections.abc import Callable
from functools import partial
from math import inf

import trio

from gateway.config.settings import Host
from gateway.dialogue.takeover import Takeover
from gateway.dialogue.watch import Watch
from gateway.enforce.connection import HostConnection, Trace
from gateway.enforce.enforcer import Enforcer
from gateway.enforce.job import Job, Result, report
from gateway.net.alarm import Alarm
from gateway.net.closing import begin_closing, linger
from gateway.net.leg import Leg, ignore
from gateway.observe.events import EventKind
from gateway.observe.observer import Observer
from gateway.protocol.ending import Cause, Ending, ending_for
from gateway.protocol.words import CloseReason, Outcome, Reason
from gateway.session.phases import Phase, may_follow
from gateway.session.relay import Relay

# After the client's half-close, a host that is quiet for this long has no more to say.
_QUIET = 10.0
# From a session's ending, or from the outcome of its logout, until its sockets are closed at the latest.
_CLOSING_TIME = 60.0
_FAREWELLS = {
    Outcome.CONFIRMED: "You have been logged out.",
    Outcome.UNCONFIRMED: "Logout unconfirmed: the connection is closed, but your job may still be running.",
    Outcome.FAILED: "Logout failed: the connection is closed, but your job may still be running.",
}


class Session:
    """A client that has reached its host. It owns both legs, and the relay between them.

    Bytes move in the legs' callbacks, which also end the session. The caller's task, in `run`, wakes only
    for a deadline or a new phase.
    """

    def __init__(
        self, job: Job, host: Host, client_leg: Leg, host_leg: Leg, enforcer: Enforcer, observer: Observer
    ) -> None:
        self.job = job
        self.phase = Phase.RELAYING
        self.result: Result | None = None
        self.finished = trio.Event()  # the session is over and counted, though it may linger
        self._host = host
        self._client_leg, self._host_leg = client_leg, host_leg
        self._enforcer, self._observer = enforcer, observer
        self._report = partial(report, observer, job)
        self._watch = Watch()
        counts = observer.counts_of(host.name)
        self._relay = Relay(self, client_leg, host_leg, host, self._watch, counts, self._report)
        self._alarm = Alarm()
        self._began = trio.current_time()
        self._ending = Ending(CloseReason.ERROR)  # until a phase other than RELAYING says better
        self._detail: str | None = None
        self._close_by = inf
        self._stirred_at = -inf  # when a leg last changed, once the client has half-closed
        self._fault: Exception | None = None  # what a callback of the session's own raised
        self._connection: HostConnection | None = None
        self._trace: Trace | None = None

    # Phases

    def _enter(self, phase: Phase) -> None:
        """Change the phase, and with it the legs' callbacks and the deadline."""
        assert may_follow(self.phase, phase), f"{self.phase} cannot lead to {phase}"
        before, self.phase = self.phase, phase
        client, host = self._client_leg, self._host_leg
        if before in (Phase.RELAYING, Phase.LOGGING_OUT):
            self._stirred_at = trio.current_time()
            self._close_by = self._stirred_at + _CLOSING_TIME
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
        self._alarm.ring()

    @property
    def _deadline(self) -> float:
        """When the task has something to do, in a phase that it waits out."""
        client, host = self._client_leg, self._host_leg
        if self.phase is Phase.RELAYING:
            return self._relay.deadline
        if client.queue:
            return self._close_by
        if self.phase is Phase.HALF_CLOSED and not host.ended and not client.failed:
            return min(self._close_by, max(self._stirred_at, host.heard_at) + _QUIET)
        return -inf

    async def run(self, on_finished: Callable[[], None]) -> None:
        """Go through the phases. `on_finished` is called as the session ends, before it lingers."""
        try:
            self._report(EventKind.CONNECT, detail=f"{self.job.source} -> {self.job.target}")
            try:
                await self._relay_until_end()
                if self._ending.logout:
                    await self._log_out(self._ending.logout)
                else:
                    self._enforcer.forgive(self.job)
            finally:
                on_finished()
                seconds = trio.current_time() - self._began
                self._report(EventKind.CLOSE, self._ending.close, detail=self._detail, seconds=seconds)
                self.finished.set()
            if not (self._client_leg.finished and self._host_leg.finished):
                await self._linger()
        finally:
            self._enter(Phase.CLOSED)

    async def _relay_until_end(self) -> None:
        if self._host.logout.on_disconnect == "logout" and not self._host.exclusive:
            self._enforcer.owe(self.job, self._host)
            await self._enforcer.durable()
        if self.phase is Phase.RELAYING:
            self._client_leg.attach(self._relay.from_client, self._leg_changed)
            self._host_leg.attach(self._relay.from_host, self._leg_changed)
            self._leg_changed()
        while True:
            try:
                if await self._take_turn():
                    return
            except Exception as error:
                self._recover_from(error)

    async def _take_turn(self) -> bool:
        """Do what is due, or wait for it. Return True when it is time to log out, or to linger."""
        if self._host_leg.held:
            await self._enforcer.durable()
            self._host_leg.release()
        fault = self._fault or self._client_leg.take_fault() or self._host_leg.take_fault()
        if fault:
            self._fault = None
            raise fault
        if self.phase in (Phase.LOGGING_OUT, Phase.LINGERING):
            return True
        if self.phase is Phase.RELAYING:
            await self._alarm.wait(self._deadline)
            if self.phase is Phase.RELAYING:
                self._relay.tick()
        elif trio.current_time() < self._deadline:
            await self._alarm.wait(self._deadline)
        elif self.phase is Phase.HALF_CLOSED:
            self._enter(Phase.FLUSHING)
        else:
            return True
        return False

    def _recover_from(self, error: Exception) -> None:
        self._observer.fault(f"session {self.job.session}", error)
        if self.phase is Phase.RELAYING:
            self.end(Cause.ERROR, "internal error")
        elif self.phase is Phase.HALF_CLOSED:
            self._ending, self._detail = Ending(CloseReason.ERROR), "internal error"
            self._enter(Phase.FLUSHING)

    async def _log_out(self, reason: Reason) -> None:
        connection = self._connection = self._enforcer.connection_for(self.job, self._host)
        try:
            connection.trace = self._trace
            connection.adopt(self._host_leg, Takeover.of_session(self._relay.hand_over(), self._watch))
            self.result = await self._enforcer.log_out(self.job, self._host, reason, connection)
            if self._host.exclusive:
                await connection.hang_up()
        finally:
            if connection.leg is not self._host_leg:
                connection.close()
        self._relay.say_farewell(_FAREWELLS[self.result.outcome])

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
        try:
            if self.phase is Phase.RELAYING and (client.ended or host.ended):
                self._peer_left()
        except Exception as error:  # it must reach this session's task, and not the pump's
            self._fault = error
        if self.phase is Phase.RELAYING:
            self._relay.apply_back_pressure()
        elif self.phase is not Phase.LOGGING_OUT:
            host.pause(bool(client.queue))
            self._stirred_at = trio.current_time()
            self._alarm.ring_by(self._deadline)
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
            self._enter(Phase.LOGGING_OUT)
        elif self._ending.close is CloseReason.DETACH:
            self._enter(Phase.HALF_CLOSED)
        else:
            self._enter(Phase.FLUSHING)

    def log_out(self, reason: Reason) -> None:
        """Begin a logout, unless one has begun."""
        if may_follow(self.phase, Phase.LOGGING_OUT):
            self._ending = Ending(CloseReason.LOGOUT, reason)
            self._enter(Phase.LOGGING_OUT)

    def before_first_key(self) -> None:
        """Nothing typed may reach an exclusive line until a crash would no longer forget it."""
        if self._host.exclusive:
            self._enforcer.owe(self.job, self._host)
            self._host_leg.hold()
            self._alarm.ring()

    def wake_by(self, deadline: float) -> None:
        if self.phase is Phase.RELAYING:
            self._alarm.ring_by(deadline)

    # What an operator, or the gateway, can do

    @property
    def state(self) -> str:
        if self.phase is Phase.RELAYING:
            return "warned" if self._relay.warned else "active"
        return "logging_out" if self.phase is Phase.LOGGING_OUT else "closing"

    def summary(self) -> dict[str, object]:
        return {
            "id": self.job.session,
            "host": self.job.host,
            "client": self.job.client,
            "source": str(self.job.source),
            "state": self.state,
            "age_seconds": round(trio.current_time() - self._began, 3),
            "idle_seconds": round(self._relay.idle_seconds, 3),
        }

    def force_logout(self, trace: Trace | None) -> None:
        self._trace = trace
        if self._connection and trace:
            self._connection.trace = trace
        self.log_out(Reason.ADMIN)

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
