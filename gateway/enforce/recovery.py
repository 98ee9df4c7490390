"""Logouts without a session: those that a crash left owed, retries, and an operator's fresh attempt."""

import logging
import time
from collections import defaultdict

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.dialogue.clues import Clues
from gateway.enforce.connection import HostConnection, Trace
from gateway.enforce.debts import Debts
from gateway.enforce.enforcer import Enforcer
from gateway.enforce.job import Job, Order, Result
from gateway.enforce.line import Hold, Line, Purpose
from gateway.enforce.lines import Lines
from gateway.enforce.records import Debt, Quarantine
from gateway.observe.log import ALWAYS
from gateway.observe.observer import Observer
from gateway.protocol.words import LineState, Outcome, Reason

_log = logging.getLogger(__name__)
MOST_TYPED_ATTEMPTS = 3
_FIRST_WAIT, _LONGEST_WAIT = 2.0, 30.0  # between retries; each wait is twice the last
_SCAN_INTERVAL = 1.0
# A server that accepts and closes again within this time has turned the gateway away.
_PROBE_TIME = 1.0
_RECOVERY = Order(Reason.RECOVERY)
_NOT_CONFIGURED = Result(Outcome.FAILED, "the host is not configured")


@attrs.frozen
class _Turn:
    """When a quarantined line is tried next."""

    at: float
    wait: float


class Recovery:
    """Logs out over connections of the gateway's own. The gateway has one."""

    def __init__(self, enforcer: Enforcer, debts: Debts, lines: Lines, observer: Observer) -> None:
        self.running = 0  # how many of its logouts a stop must wait for
        self._enforcer = enforcer
        self._debts = debts
        self._lines = lines
        self._observer = observer
        self._recovered: dict[str, trio.Event] = {}  # by the name of each host that takes no caller yet
        self._turns: dict[tuple[Line, str], _Turn] = {}  # by line and session
        self._retries = trio.CancelScope()

    async def run(self, owed: list[Debt], task_status: trio.TaskStatus[None]) -> None:
        """By the time that this has started, every line and host that owes a logout is held."""
        by_line: defaultdict[Address, list[tuple[Debt, Host, Hold]]] = defaultdict(list)
        by_host: defaultdict[str, list[tuple[Debt, Host]]] = defaultdict(list)
        for debt in owed:
            if not (host := self._enforcer.settings_for_job(debt.job)):
                self._give_up(debt)
                continue
            debt = attrs.evolve(debt, job=_as_configured(debt.job, host))
            self._debts.owe(debt, host)
            if host.exclusive:
                hold = self._hold(
                    self._lines.at(host.connect), debt.job, checks_quarantine=debt.lifts_quarantine
                )
                by_line[host.connect].append((debt, host, hold))
            else:
                by_host[host.name].append((debt, host))
                self._recovered.setdefault(host.name, trio.Event())
        if owed:
            _log.warning("recovering the logouts that were left owed: %d", len(owed), extra=ALWAYS)
        async with trio.open_nursery() as nursery:
            for held in by_line.values():
                nursery.start_soon(self._recover_line, held)
            for name, debts in by_host.items():
                nursery.start_soon(self._recover_host, name, debts)
            task_status.started()
            with self._retries:
                while True:
                    self._start_retries(nursery)
                    await trio.sleep(_SCAN_INTERVAL)

    # After a crash

    def _give_up(self, debt: Debt) -> None:
        """A line that is left out of the config stays quarantined, and is retried when it is back."""
        job = debt.job
        if job.exclusive:
            names = frozenset({job.line})
            self._lines.quarantine(
                Quarantine(job, names, time.time(), _NOT_CONFIGURED.detail, debt.clues, retry=True)
            )
        self._enforcer.conclude(job, _RECOVERY, _NOT_CONFIGURED)

    async def _recover_line(self, held: list[tuple[Debt, Host, Hold]]) -> None:
        for debt, host, hold in held:
            connection = self._enforcer.connection_for(debt.job, host, debt.clues)
            await self._log_out(debt.job, host, _RECOVERY, connection, hold)

    async def _recover_host(self, name: str, debts: list[tuple[Debt, Host]]) -> None:
        async with trio.open_nursery() as nursery:
            for debt, host in debts:
                connection = self._enforcer.connection_for(debt.job, host, debt.clues)
                nursery.start_soon(self._log_out, debt.job, host, _RECOVERY, connection, None)
        self._recovered.pop(name).set()

    async def wait_for(self, host: Host) -> bool:
        """Return whether a host's logouts from before the restart ended within `connect_timeout`."""
        if (recovered := self._recovered.get(host.name)) is None:
            return True
        with trio.move_on_after(host.connect_timeout):
            await recovered.wait()
        return recovered.is_set()

    # Retries

    def will_retry(self, quarantine: Quarantine) -> bool:
        door = self._lines.door_to(quarantine.job.connect, quarantine.job.line)
        allowed = door is not None and door.logout.retry and door.logout.quarantine
        return allowed and quarantine.retry and quarantine.typed_attempts < MOST_TYPED_ATTEMPTS

    def stop_retrying(self) -> None:
        self._retries.cancel()
        for line in self._lines.quarantined:
            line.interrupt(Purpose.PROBE)

    def _start_retries(self, nursery: trio.Nursery) -> None:
        now, turns = trio.current_time(), {}
        for line in self._lines.quarantined:
            if line.quarantine and self.will_retry(line.quarantine):
                key = (line, line.quarantine.job.session)
                turn = turns[key] = self._turns.get(key) or _Turn(now + _FIRST_WAIT, _FIRST_WAIT)
                if now >= turn.at and not line.holds:
                    wait = min(2 * turn.wait, _LONGEST_WAIT)
                    turns[key] = _Turn(now + wait, wait)
                    nursery.start_soon(self._retry, line.quarantine, line.take(Purpose.PROBE))
        self._turns = turns

    async def _retry(self, quarantine: Quarantine, probe: Hold) -> None:
        """A dial that fails is no logout: it is not counted, and the line stays as it is."""
        line = probe.line
        try:
            if not (door := self._lines.door_to(line.address, quarantine.job.line)):
                return
            job = _as_configured(quarantine.job, door)
            connection = self._enforcer.connection_for(job, door, quarantine.clues)
            try:
                with probe.scope:
                    await _probe(connection)
                if not connection.gone and not probe.scope.cancel_called:
                    hold = self._hold(line, job, checks_quarantine=True)
                    line.give_back(probe)
                    await self._log_out(job, door, _RECOVERY, connection, hold)
            finally:
                connection.close()
        except Exception as error:
            self._observer.fault(f"the retry of {line.address}", error)
        finally:
            line.give_back(probe)

    # For an operator

    async def log_out_afresh(
        self, quarantine: Quarantine, door: Host, order: Order, trace: Trace | None
    ) -> Result:
        """Run a quarantined line's logout again, even where the last one saw a restart."""
        line = self._lines.at(quarantine.job.connect)
        while line.holds and line.state is not LineState.BUSY:
            line.interrupt(Purpose.PROBE, Purpose.LISTENING)
            await line.wait_for_change()  # what is left is bounded by logout.timeout
        if line.state is LineState.BUSY:
            return Result(Outcome.FAILED, "a caller has taken the line meanwhile")
        host = attrs.evolve(door, connect=line.address)
        job = _as_configured(quarantine.job, host)
        clues = Clues(
            greeted_by_login=quarantine.clues.greeted_by_login
        )  # only this is about the line itself
        connection = self._enforcer.connection_for(job, host, clues)
        connection.trace = trace
        return await self._log_out(
            job, host, order, connection, self._hold(line, job, checks_quarantine=True)
        )

    # All three

    def _hold(self, line: Line, job: Job, *, checks_quarantine: bool) -> Hold:
        return line.take(Purpose.LOGOUT, checks_quarantine=checks_quarantine, session=job.session)

    async def _log_out(
        self, job: Job, host: Host, order: Order, connection: HostConnection, hold: Hold | None
    ) -> Result:
        self.running += 1
        try:
            result = await self._enforcer.log_out(job, host, order, connection)
            await connection.hang_up()
            return result
        finally:
            self.running -= 1
            connection.close()
            if hold:
                hold.line.give_back(hold)


async def _probe(connection: HostConnection) -> None:
    try:
        await connection.redial()
    except OSError:
        return
    deadline = trio.current_time() + _PROBE_TIME
    while not connection.gone and trio.current_time() < deadline:
        await connection.wait(deadline)


def _as_configured(job: Job, host: Host) -> Job:
    """The job under the names that its port has now."""
    return attrs.evolve(job, host=host.name, line=host.line, exclusive=host.exclusive)
