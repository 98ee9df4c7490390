"""Carries out a logout: the methods in their order, the outcome, and what it means for the line."""

import logging
import time
from collections.abc import Mapping
from functools import partial

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.dialogue.clues import Clues
from gateway.enforce.command import run_command
from gateway.enforce.connection import HostConnection
from gateway.enforce.debts import Debts
from gateway.enforce.job import Job, Order, Result
from gateway.enforce.line import Hold, Purpose
from gateway.enforce.lines import Lines
from gateway.enforce.methods import run_native, run_script
from gateway.enforce.records import Debt, Quarantine
from gateway.enforce.slots import CommandSlots
from gateway.net.network import Network
from gateway.observe.events import EventKind
from gateway.observe.observer import Observer
from gateway.protocol.words import Method, Outcome, Reason

_log = logging.getLogger(__name__)
_INTERRUPTED = Result(Outcome.UNCONFIRMED, "an operator took the line over before the logout had ended")


class Enforcer:
    """Ends jobs, for sessions and for the recovery. The gateway has one."""

    def __init__(self, debts: Debts, lines: Lines, network: Network, observer: Observer) -> None:
        self._debts = debts
        self._lines = lines
        self._network = network
        self._observer = observer
        self._hosts: Mapping[str, Host] = {}
        self._slots = CommandSlots()

    def configure(self, hosts: Mapping[str, Host]) -> None:
        self._hosts = hosts

    # Settings. They are read when a logout begins, so that a mended profile reaches a stuck session.

    def settings_for_session(self, job: Job, own: Host) -> Host:
        """A session's own settings, with today's `logout` table of the port that still leads to its host."""
        named = self._hosts.get(job.line)
        if named and (named.connect == job.connect or not job.exclusive):
            return attrs.evolve(own, logout=named.logout)
        door = self._lines.door_to(job.connect, job.line)
        return attrs.evolve(own, logout=door.logout) if door else own

    def settings_for_job(self, job: Job) -> Host | None:
        """For a job that has no session. Whatever the config says now, they lead to the job's address."""
        if door := self._lines.door_taken_by(job):
            return door
        if named := self._hosts.get(job.line):
            return attrs.evolve(named, connect=job.connect, exclusive=job.exclusive, network=None)
        return None

    def connection_for(self, job: Job, host: Host, clues: Clues) -> HostConnection:
        client = Address.parse(job.client) if job.client else job.source
        dial, remember = partial(self._network.dial, host, client), partial(self._remember, job)
        return HostConnection(dial, clues, remember, raw=host.protocol == "raw")

    def _remember(self, job: Job, clues: Clues) -> None:
        self._debts.update(job, clues)
        if hold := self._lines.hold_of(job):
            hold.line.repurpose(hold, Purpose.LISTENING if clues.hands_off else Purpose.LOGOUT)

    # Logouts

    async def log_out(self, job: Job, host: Host, order: Order, connection: HostConnection) -> Result:
        """If this is cancelled, the logout stays in the journal."""
        began = trio.current_time()
        self._observer.emit(job.event(EventKind.LOGOUT_BEGAN))
        hold = self._lines.hold_of(job)
        self._remember(job, connection.clues)
        self._debts.owe(Debt(job, connection.clues, bool(hold and hold.checks_quarantine)), host)
        await self._debts.durable()

        result = _INTERRUPTED
        with hold.scope if hold else trio.CancelScope():
            await connection.flush_type_ahead(began)
            result = await self._run_methods(job, host, order.reason, connection)

        if hold := self._lines.hold_of(job):  # asked again, since a reload may have made the port a line
            self._decide_line(hold, job, host, result, connection)
        self._debts.settle(job)
        await self._debts.durable()
        self._report(job, order, result, trio.current_time() - began)
        return result

    def conclude(self, job: Job, order: Order, result: Result) -> Result:
        """Report a logout for which no method runs."""
        self._observer.emit(job.event(EventKind.LOGOUT_BEGAN))
        self._debts.settle(job)
        self._report(job, order, result, 0)
        return result

    async def _run_methods(self, job: Job, host: Host, reason: Reason, connection: HostConnection) -> Result:
        attempts: list[Result] = []
        for method in host.logout.methods:
            if attempt := await self._attempt(method, job, host, reason, connection):
                attempts.append(attrs.evolve(attempt, method=method))
                event = job.event(EventKind.ATTEMPT, detail=attempt.detail)
                self._observer.emit(attrs.evolve(event, method=method, outcome=attempt.outcome))
                if attempt.outcome is Outcome.CONFIRMED:
                    break
        return _overall(attempts, host)

    async def _attempt(
        self, method: Method, job: Job, host: Host, reason: Reason, connection: HostConnection
    ) -> Result | None:
        try:
            if method is Method.COMMAND:
                async with self._slots.slot(job.host):
                    return await run_command(host.logout, job, reason)
            if method is Method.SCRIPT:
                return await run_script(host, connection)
            return await run_native(host, connection)
        except Exception as error:  # the next method still gets its turn
            self._observer.fault(f"the {method} method of session {job.session}", error)
            return Result(Outcome.FAILED, "internal error")
        finally:
            connection.trace_output()

    def _decide_line(
        self, hold: Hold, job: Job, host: Host, result: Result, connection: HostConnection
    ) -> None:
        before = hold.line.quarantine
        if result.outcome is Outcome.CONFIRMED:
            if hold.checks_quarantine:
                self._lines.clear(job.connect, job.line)
            return
        was_released = result is _INTERRUPTED and hold.checks_quarantine and not before
        if was_released or not (host.logout.quarantine or before):
            return
        same_job = before if before and before.job.session == job.session else None
        typed_attempts = same_job.typed_attempts if same_job else 0
        if connection.has_typed:
            typed_attempts += 1
        self._lines.quarantine(
            Quarantine(
                job=attrs.evolve(job, exclusive=True),
                names=before.names | {job.line} if before else frozenset({job.line}),
                since=before.since if before else time.time(),
                detail=result.detail,
                clues=connection.clues,
                retry=result.retry,
                typed_attempts=typed_attempts,
            )
        )
        if not before:
            message = "%s: the line is quarantined; `telnet-gateway lines` says why"
            _log.warning(message, job.line, extra={"topic": (message, job.line)})

    def _report(self, job: Job, order: Order, result: Result, seconds: float) -> None:
        self._observer.emit(
            attrs.evolve(
                job.event(EventKind.LOGOUT, order.reason, result.detail),
                method=result.method,
                outcome=result.outcome,
                seconds=round(seconds, 3),
                idle_seconds=order.idle_seconds,
                operator=order.operator,
                note=order.note,
            )
        )


def _overall(attempts: list[Result], host: Host) -> Result:
    if not attempts:
        why = "no method applies to this session" if host.logout.methods else "no logout method is set"
        return Result(Outcome.UNCONFIRMED, why)
    outcomes = {attempt.outcome for attempt in attempts}
    outcome = next(
        each for each in (Outcome.CONFIRMED, Outcome.FAILED, Outcome.UNCONFIRMED) if each in outcomes
    )
    return Result(
        outcome,
        "; ".join(f"{each.method}: {each.detail}" for each in attempts),
        attempts[-1].method,
        retry=any(attempt.retry for attempt in attempts),
    )
