"""Logouts without a session: those that a crash left pending, and an operator's on a line."""

import logging
import time
from collections import defaultdict
from functools import partial

import attrs
import trio

from gateway.config.settings import Host
from gateway.device.outcome import Outcome
from gateway.device.state import DeviceFacts
from gateway.line.line import Line
from gateway.line.lines import Lines
from gateway.line.login import Login
from gateway.line.logout import Logout
from gateway.observe.events import EventKind, LineState
from gateway.observe.log import ALWAYS
from gateway.pace import give_way
from gateway.store.records import INTERNAL_ERROR, Job, LogoutOrder, LogoutResult, PendingLogout, Quarantine
from gateway.store.traces import Trace
from gateway.telnet.reasons import Reason

_log = logging.getLogger(__name__)
_RECOVERY = LogoutOrder(Reason.RECOVERY)
_NOT_CONFIGURED = LogoutResult(
    Outcome.FAILED, "the host is not configured, or now leads elsewhere with other methods"
)
_CUT_OFF = LogoutResult(
    Outcome.UNCONFIRMED, "the gateway went down before the logout had ended, and only a command can run later"
)
_TAKEN = LogoutResult(Outcome.FAILED, "a caller has taken the line meanwhile")


class Recovery:
    """Gives lines the logins that no client brought. The gateway has one."""

    def __init__(self, lines: Lines) -> None:
        self._lines, self._services = lines, lines.services
        self._by_host: defaultdict[str, list[Logout]] = defaultdict(list)  # of hosts that take no caller yet

    async def begin(self, left: list[PendingLogout]) -> None:
        """Start the logouts that the last run left. On return, their lines and hosts take no caller."""
        if left:
            _log.warning("recovering the logouts that the last run left pending: %d", len(left), extra=ALWAYS)
        unreachable: list[tuple[Job, LogoutResult]] = []
        for pending in left:
            job = pending.job
            if pending.can_only_be_reported:
                unreachable.append((job, _CUT_OFF))
            elif host := self._lines.settings_without_session(job, pending.names):
                self._recover(attrs.evolve(pending, job=job.renamed(host)), host)
            else:
                unreachable.append((job, _NOT_CONFIGURED))
                if job.exclusive:  # it is retried when its table is back
                    why, names = _NOT_CONFIGURED.detail, pending.names
                    self._lines.quarantine(
                        Quarantine(job, time.time(), why, names, pending.facts, pending.may_type)
                    )
            await give_way()
        if unreachable:
            self._lines.start_soon(partial(self._give_up, unreachable))

    def _recover(self, pending: PendingLogout, host: Host) -> None:
        job = pending.job
        line = self._lines.at(job.connect) if job.exclusive else Line(self._lines, job.connect)
        # A quarantine of its own is left where a stop cut its logout short.
        is_own = line.quarantine is not None and line.quarantine.job.session == job.session
        login = Login(job, host, self._services, pending.facts)
        login.reserve_port(host)
        login.store(pending)
        logout = line.begin_logout(login, _RECOVERY, lifts_quarantine=pending.lifts_quarantine or is_own)
        logout.may_type = pending.may_type
        if job.exclusive:
            self._lines.name(line, pending.names)
        else:
            self._by_host[host.name].append(logout)

    async def _give_up(self, jobs: list[tuple[Job, LogoutResult]]) -> None:
        """Report the logouts that cannot be run. A row is cleared only after its audit entry."""
        async with self._services.logout_gate.passing("a session from before the start"):
            for job, result in jobs:
                self._report(job, _RECOVERY, result)
                await give_way()
            await self._services.observer.audit_written()
            for job, _ in jobs:
                self._services.journal.clear(job.session)

    def _report(self, job: Job, order: LogoutOrder, result: LogoutResult) -> None:
        self._services.observer.emit(job.event(EventKind.LOGOUT_BEGAN))
        if not (job.exclusive and self._lines.at(job.connect).quarantine):
            self._services.notices.take_result(job, result)
        self._services.observer.emit(job.logout_event(order, result, 0))

    async def wait_for(self, host: Host) -> bool:
        """Return whether a host's logouts from before the restart ended within `connect_timeout`."""
        if not (logouts := self._by_host.get(host.name)):
            return True
        with trio.move_on_after(host.connect_timeout):
            while logouts:
                await (logout := logouts[-1]).finished.wait()
                if logouts and logouts[-1] is logout:
                    logouts.pop()
        return not logouts

    async def log_out_line(
        self, job: Job, port: Host, order: LogoutOrder, trace: Trace | None
    ) -> LogoutResult:
        """Log out whatever is on a line that has no session. It may have become free since the order."""
        line, names = self._lines.at(job.connect), {port.line: port.connect}
        self._lines.disown(line)
        while taken := [each for each in (line, *self._lines.namesakes(line, names)) if each.is_in_use]:
            if any(each.session or each.is_reserved for each in taken):
                return _TAKEN
            if taken[0].is_listening or taken[0].state is LineState.WORKING:
                taken[0].interrupt_logout()
            await taken[0].wait_for_change()  # what is left is bounded by logout.timeout
        if not (host := self._lines.settings_without_session(job, line.names)):
            self._report(job, order, _NOT_CONFIGURED)
            return _NOT_CONFIGURED
        facts = line.quarantine.facts.for_operator() if line.quarantine else DeviceFacts()
        logout = line.begin_logout(Login(job.renamed(host), host, self._services, facts), order)
        logout.trace = trace
        self._lines.name(line, names)
        await logout.finished.wait()
        return logout.result or INTERNAL_ERROR
