"""Carries out logouts: the methods in their order, the outcome, and what it means for the line."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.dialogue.clues import Clues
from gateway.enforce.command import MOST_AT_ONCE, run_command
from gateway.enforce.connection import HostConnection
from gateway.enforce.job import Job, Result, report
from gateway.enforce.journal import Journal
from gateway.enforce.methods import run_native, run_script
from gateway.net.leg import ignore
from gateway.net.network import Network
from gateway.observe.events import EventKind
from gateway.observe.observer import Observer
from gateway.protocol.words import Method, Outcome, Reason

_log = logging.getLogger(__name__)


class Enforcer:
    """Ends jobs, and keeps the journal of those still to end. The gateway has one."""

    def __init__(self, journal: Journal, observer: Observer, network: Network) -> None:
        self.recovering: dict[str, trio.Event] = {}  # the hosts that take no caller yet
        self._journal = journal
        self._observer = observer
        self._report = partial(report, observer)
        self._network = network
        self._hosts: Mapping[str, Host] = {}
        self._quarantined = set(journal.quarantined)
        self._commands = trio.CapacityLimiter(MOST_AT_ONCE)

    def configure(self, hosts: Mapping[str, Host]) -> None:
        self._hosts = hosts

    def owe(self, job: Job, host: Host) -> None:
        """Make sure of a logout even after a crash, where one could still be carried out."""
        if host.exclusive or Method.COMMAND in host.logout.methods:
            self._journal.owe(job)

    def forgive(self, job: Job) -> None:
        """The session has ended without owing a logout."""
        self._journal.settle(job)

    async def durable(self) -> None:
        await self._journal.durable()

    def connection_for(self, job: Job, host: Host) -> HostConnection:
        return HostConnection(partial(self._network.dial, host, Address.parse(job.client)), Clues(), ignore)

    async def log_out(self, job: Job, host: Host, reason: Reason, connection: HostConnection) -> Result:
        """If this is cancelled, the logout stays in the journal."""
        # The `logout` table is read now, so that a mended profile reaches a stuck session.
        host = attrs.evolve(host, logout=self._hosts.get(host.name, host).logout)
        began = trio.current_time()
        self._report(job, EventKind.LOGOUT_BEGAN)
        self.owe(job, host)
        await self._journal.durable()
        await connection.flush_type_ahead(began)

        attempts: list[Result] = []
        for method in host.logout.methods:
            if attempt := await self._attempt(method, job, host, reason, connection):
                attempts.append(attrs.evolve(attempt, method=method))
                self._report(job, EventKind.ATTEMPT, result=attempts[-1])
                if attempt.outcome is Outcome.CONFIRMED:
                    break
        result = _overall(attempts, host)

        if host.exclusive and host.logout.quarantine and result.outcome is not Outcome.CONFIRMED:
            self._quarantined.add(host.name)
            self._journal.quarantine(host.name, f"session {job.session}: {result.outcome}")
            _log.warning(
                "%s: the line is quarantined; check it, then run `telnet-gateway release`", host.name
            )
        self._journal.settle(job)
        await self._journal.durable()
        self._report(job, EventKind.LOGOUT, reason, result=result, seconds=trio.current_time() - began)
        return result

    async def _attempt(
        self, method: Method, job: Job, host: Host, reason: Reason, connection: HostConnection
    ) -> Result | None:
        try:
            if method is Method.COMMAND:
                async with self._commands:
                    return await run_command(host.logout, job, reason)
            return await (run_script if method is Method.SCRIPT else run_native)(host, connection)
        except Exception as error:  # the next method still gets its turn
            self._observer.fault(f"the {method} method of session {job.session}", error)
            return Result(Outcome.FAILED, "internal error")
        finally:
            connection.trace_output()

    # Quarantine

    def is_quarantined(self, host: Host) -> bool:
        return host.name in self._quarantined and host.exclusive and host.logout.quarantine

    def quarantined_lines(self) -> set[str]:
        return {
            name
            for name in self._quarantined
            if name in self._hosts and self.is_quarantined(self._hosts[name])
        }

    async def release(self, name: str) -> bool:
        """Return whether the line was quarantined."""
        if name not in self._quarantined:
            return False
        self._quarantined.remove(name)
        self._journal.quarantine(name, None)
        await self._journal.durable()
        return True

    # Recovery

    async def recover(self, hosts: Mapping[str, Host], task_status: trio.TaskStatus[None]) -> None:
        """Run the logouts that the last gateway left owed."""
        by_host = defaultdict(list)
        for job in self._journal.owed:
            by_host[job.host].append(job)
        async with trio.open_nursery() as nursery:
            for name, jobs in by_host.items():
                _log.warning("%s: recovering the logouts that were left owed: %d", name, len(jobs))
                self.recovering[name] = trio.Event()
                nursery.start_soon(self._recover_host, name, hosts.get(name), jobs)
            task_status.started()

    async def wait_for_recovery(self, host: Host) -> bool:
        """Return whether the host's logouts from before the restart ended within `connect_timeout`."""
        if (recovered := self.recovering.get(host.name)) is not None:
            with trio.move_on_after(host.connect_timeout):
                await recovered.wait()
        return host.name not in self.recovering

    async def _recover_host(self, name: str, host: Host | None, jobs: list[Job]) -> None:
        async with trio.open_nursery() as nursery:
            for job in jobs:
                if not host:
                    result = Result(Outcome.FAILED, "the host is not configured")
                    self._report(job, EventKind.LOGOUT_BEGAN)
                    self._report(job, EventKind.LOGOUT, Reason.RECOVERY, result=result, seconds=0)
                    self._journal.settle(job)
                elif host.exclusive:
                    await self._recover(job, host)
                else:
                    nursery.start_soon(self._recover, job, host)
        self.recovering.pop(name).set()

    async def _recover(self, job: Job, host: Host) -> None:
        connection = self.connection_for(job, host)
        try:
            await self.log_out(job, host, Reason.RECOVERY, connection)
            await connection.hang_up()
        finally:
            connection.close()


def _overall(attempts: list[Result], host: Host) -> Result:
    if not attempts:
        why = "no method applies to this session" if host.logout.methods else "no logout method is set"
        return Result(Outcome.UNCONFIRMED, why)
    outcomes = {attempt.outcome for attempt in attempts}
    outcome = next(
        each for each in (Outcome.CONFIRMED, Outcome.FAILED, Outcome.UNCONFIRMED) if each in outcomes
    )
    return Result(
        outcome, "; ".join(f"{each.method}: {each.detail}" for each in attempts), attempts[-1].method
    )
