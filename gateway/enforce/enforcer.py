"""Carries out logouts: the methods in their order, the outcome, and what it means for the line."""

import logging
from collections import defaultdict
from functools import partial

import trio

from gateway.config.settings import Host
from gateway.enforce.command import MOST_AT_ONCE, run_command
from gateway.enforce.connection import HostConnection
from gateway.enforce.job import Job, Result, report
from gateway.enforce.journal import Journal
from gateway.enforce.methods import run_native, run_script
from gateway.net.network import Network
from gateway.observe.events import Kind
from gateway.observe.observer import Observer
from gateway.protocol.words import Method, Outcome, Reason

_log = logging.getLogger(__name__)


class Enforcer:
    def __init__(self, journal: Journal, observer: Observer, network: Network) -> None:
        self.journal = journal
        self.recovering: dict[str, trio.Event] = {}  # the hosts that take no caller yet
        self._observer = observer
        self._report = partial(report, observer)
        self._network = network
        self._quarantined = set(journal.quarantined)
        self._commands = trio.CapacityLimiter(MOST_AT_ONCE)

    async def owe(self, job: Job, host: Host) -> None:
        """Make sure of a logout even after a crash, where one could still be carried out."""
        if host.exclusive or Method.COMMAND in host.logout.methods:
            self.journal.owe(job)
            await self.journal.durable()

    async def log_out(self, job: Job, host: Host, reason: Reason, connection: HostConnection) -> Result:
        """If this is cancelled, the logout stays in the journal."""
        began = trio.current_time()
        self._report(job, Kind.LOGOUT_BEGAN)
        await self.owe(job, host)
        await connection.flush_type_ahead(began)

        attempts: list[Result] = []
        for method in host.logout.methods:
            if attempt := await self._attempt(method, job, host, reason, connection):
                attempts.append(attempt._replace(method=method))
                self._report(job, Kind.ATTEMPT, result=attempts[-1])
                if attempt.outcome is Outcome.CONFIRMED:
                    break
        result = _overall(attempts, host)

        if host.exclusive and host.logout.quarantine and result.outcome is not Outcome.CONFIRMED:
            self._quarantined.add(host.name)
            self.journal.quarantine(host.name, f"session {job.session}: {result.outcome}")
            _log.warning(
                "%s: the line is quarantined; check it, then run `telnet-gateway release`", host.name
            )
        self.journal.settle(job)
        await self.journal.durable()
        self._report(job, Kind.LOGOUT, reason, result=result, seconds=trio.current_time() - began)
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

    async def release(self, name: str) -> bool:
        """Return whether the line was quarantined."""
        if name not in self._quarantined:
            return False
        self._quarantined.remove(name)
        self.journal.quarantine(name, None)
        await self.journal.durable()
        return True

    # Recovery

    def start_recovery(self, hosts: dict[str, Host], nursery: trio.Nursery) -> None:
        """Run the logouts that the last gateway left owed."""
        by_host = defaultdict(list)
        for job in self.journal.owed:
            by_host[job.host].append(job)
        for name, jobs in by_host.items():
            _log.warning("%s: recovering the logouts that were left owed: %d", name, len(jobs))
            self.recovering[name] = trio.Event()
            nursery.start_soon(self._recover_host, name, hosts.get(name), jobs)

    async def _recover_host(self, name: str, host: Host | None, jobs: list[Job]) -> None:
        async with trio.open_nursery() as nursery:
            for job in jobs:
                if not host:
                    result = Result(Outcome.FAILED, "the host is not configured")
                    self._report(job, Kind.LOGOUT_BEGAN)
                    self._report(job, Kind.LOGOUT, Reason.RECOVERY, result=result, seconds=0)
                    self.journal.settle(job)
                elif host.exclusive:
                    await self._recover(job, host)
                else:
                    nursery.start_soon(self._recover, job, host)
        self.recovering.pop(name).set()

    async def _recover(self, job: Job, host: Host) -> None:
        async with trio.open_nursery() as nursery:
            connection = HostConnection(partial(self._network.dial, host, nursery))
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
