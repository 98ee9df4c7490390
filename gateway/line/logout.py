"""One logout, from its order to its audit entry. Every logout is one of these, whoever ordered it."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.settings import Host
from gateway.device.logout.verdict import ScriptLog
from gateway.device.outcome import Method, Outcome
from gateway.device.state import DeviceFacts
from gateway.line.command import run_command
from gateway.line.connection import Connection
from gateway.line.login import Login
from gateway.line.methods import NO_LOGIN, run_native, run_script
from gateway.observe.events import EventKind
from gateway.pace import give_way
from gateway.store.records import (
    DEVICE_IS_OFF,
    INTERNAL_ERROR,
    NOTHING_TYPED,
    ONLY_WATCHED,
    OWNER_ONLY_LOOKED,
    LogoutOrder,
    LogoutResult,
)
from gateway.store.traces import Trace
from gateway.telnet.reasons import CloseReason, Ending, Reason

if TYPE_CHECKING:
    from gateway.line.line import Line
    from gateway.line.patience import WorkWait

INTERRUPTED = LogoutResult(Outcome.UNCONFIRMED, "an operator took the line over before the logout had ended")
_TYPE_AHEAD_TIME = 1.0  # what the client typed before the logout gets this long to leave


class Logout:
    """Runs the methods in turn. While it does, they type and listen through it."""

    host: Host  # the settings are read when it begins, so that a corrected profile reaches a stuck session

    def __init__(self, line: "Line", login: Login, order: LogoutOrder) -> None:
        self.order = order
        self.keeps_client = False  # the client sees the host's output, and stays after `confirmed`
        self.may_type = True  # false for a login that its caller only looked at
        self.is_for_health_check = False  # its caller did nothing, so a failure is not reported
        self.work_wait: WorkWait | None = None  # until the methods may run
        self.found: LogoutResult | None = None  # listening has seen the login end, so no method runs
        self.may_be_called_off = order.reason in (Reason.IDLE, Reason.DISCONNECT)  # by its owner's first key
        self.login_prompt = ""  # at which it has left the device
        self.has_told_client = False
        self.has_evidence = False  # its result rests on more than what the caller did
        self.has_typed = False
        self.script_log: ScriptLog | None = None
        self.trace: Trace | None = None
        self.has_begun = False
        self.result: LogoutResult | None = None
        self.finished = trio.Event()  # the line has gone on to what follows
        self.scope = trio.CancelScope()  # around the methods, for an operator to cut them short
        self.is_listening = False  # it waits out a restart, which may take long
        self.waited = 0.0  # for its turns, behind the work of other lines
        self._line, self._login, self._services = line, login, line.services
        self._traced = 0  # the screen's position

    async def run(self) -> LogoutResult:
        """Run the logout, and report its result. An internal error makes it a failed logout.

        The result goes to the line, then to the audit log, and only then is the journal's row cleared. So a
        crash or a cancellation may repeat a logout, and never loses one.
        """
        login, observer, began = self._login, self._services.observer, trio.current_time()
        self.has_begun = True
        if not self.is_for_health_check:
            observer.emit(login.job.event(EventKind.LOGOUT_BEGAN))
        result = INTERNAL_ERROR
        with self._catching_faults():
            self._prepare()
            self.has_evidence = self.may_type
            if self.may_type:
                result = self.found or await self._carry_out(began)
            else:
                result = self._without_keys()
        self.result = result
        if self.order.reason is Reason.TAKEN and self.connection:
            current = self.connection.terminal.shown_now.current
            self.login_prompt = current.line if current.sign else ""
        if self.is_for_health_check:
            if result.outcome is not Outcome.CONFIRMED and self._line.session and not login.job.exclusive:
                self._line.session.ending = Ending(CloseReason.DETACH)
                login.clear()
                return result
            observer.emit(login.job.event(EventKind.LOGOUT_BEGAN))
        with self._catching_faults():
            await self._keep_trace(result)
        if login.job.exclusive:  # asked only now, since a reload may have made the port a line
            self._line.conclude(self, result)
            with self._catching_faults():
                await self._await_journal()
        if result is not INTERRUPTED and not self._line.is_quarantined:
            self._services.notices.take_result(login.job, result)
        observer.emit(login.job.logout_event(self.order, result, trio.current_time() - began))
        if login.waits_for_journal:
            with self._catching_faults():
                await observer.audit_written()
                await give_way()
            login.clear()
            with self._catching_faults():
                await self._await_journal()
        login.clear()
        return result

    def _prepare(self) -> None:
        self.host = self._line.settings
        if self.host.logout.keep_trace and not self.trace:
            self.trace = Trace()
        if connection := self._line.connection:
            screen = connection.terminal.screen
            self._traced = screen.position - len(screen.open_line())
            self._login.facts = connection.facts

    def _without_keys(self) -> LogoutResult:
        """Return the result for a caller who typed nothing, for whom no key is sent."""
        if not self.host.logout.has_login:
            return NO_LOGIN
        line, person = self._line, self._login.job.person
        if not line.session or line.shows_a_login():
            return ONLY_WATCHED
        quarantines = (each.quarantine for each in (line, *line.lines.namesakes(line)))
        has_returned = person and any(each and each.job.person == person for each in quarantines)
        return OWNER_ONLY_LOOKED if has_returned else NOTHING_TYPED

    async def _carry_out(self, began: float) -> LogoutResult:
        """Try each method in turn, until one confirms."""
        self._login.record(self.host, self.facts, self._line.names)
        await self._await_journal()
        with self.scope:
            await self._flush_type_ahead(began)
            attempts: list[LogoutResult] = []
            for method in self.host.logout.methods:
                if attempt := await self._attempt(method):
                    attempts.append(attrs.evolve(attempt, method=method))
                    event = self._login.job.event(EventKind.ATTEMPT, detail=attempt.detail)
                    if attempt.outcome is Outcome.CONFIRMED or not self.is_for_health_check:
                        self._services.observer.emit(
                            attrs.evolve(event, method=method, outcome=attempt.outcome)
                        )
                    if attempt.outcome is Outcome.CONFIRMED:
                        break
            result = _overall(attempts, self.host)
            return (
                attrs.evolve(DEVICE_IS_OFF, method=result.method)
                if self._found_device_off(result)
                else result
            )
        return INTERRUPTED

    def _found_device_off(self, result: LogoutResult) -> bool:
        connection = self.connection
        if result.leaves_no_login or not (self.script_log and connection and self._login.job.exclusive):
            return False
        return not connection.is_gone and self._line.device_has_said_nothing()

    async def _attempt(self, method: Method) -> LogoutResult | None:
        with self._catching_faults():  # after a fault the next method still gets its turn
            try:
                if method is Method.COMMAND:
                    async with self._services.command_slots.slot(self._login.job.host):
                        return await run_command(self.host.logout, self._login.job, self.order.reason)
                return await (run_script if method is Method.SCRIPT else run_native)(self.host, self)
            finally:
                self._trace_output()
        return INTERNAL_ERROR

    async def _flush_type_ahead(self, began: float) -> None:
        if (connection := self.connection) and connection.leg.queue:
            await self._line.alarm.wait_for(lambda: not connection.leg.queue, began + _TYPE_AHEAD_TIME)
            connection.drop_unsent_keys()
            connection.terminal.typed_at = trio.current_time()

    async def _keep_trace(self, result: LogoutResult) -> None:
        if self.trace and result.outcome is not Outcome.CONFIRMED and self.host.logout.keep_trace:
            screen = self.connection.terminal.text_for_operator() if self.connection else ""
            await self._services.traces.keep(self._login.job, self.order, result, self.trace.entries, screen)

    async def _await_journal(self) -> None:
        if self._login.job.exclusive or Method.COMMAND in self._line.settings.logout.methods:
            await self._services.journal.durable()
        await give_way()  # one write wakes all who waited for it

    def _catching_faults(self) -> AbstractContextManager[None]:
        return self._services.observer.catching_faults(f"the logout of session {self._login.job.session}")

    # What the methods use

    @property
    def connection(self) -> Connection | None:
        return self._line.connection

    @property
    def facts(self) -> DeviceFacts:
        return self._login.facts

    def remember(self, facts: DeviceFacts, *, is_listening: bool) -> None:
        """Keep what a later connection or logout must know, through a crash too."""
        self._login.update(facts)
        if is_listening != self.is_listening:
            self.is_listening = is_listening
            self._line.listening_changed(self)

    async def redial(self) -> None:
        """Replace the connection with one of the gateway's own, or raise OSError."""
        job, self.keeps_client = self._login.job, False
        await self._line.dial(self.host, job.client_address, self.facts)
        self._traced = 0

    def send(self, keys: bytes) -> None:
        if keys:
            self.has_typed = True
            self.send_command(keys)

    def send_command(self, data: bytes) -> None:
        """Send what is no key."""
        if self.connection:
            self._trace_output()
            if self.trace:
                self.trace.add("gateway", data.decode(errors="backslashreplace"))
            self.connection.leg.reply(data)

    async def wait(self, deadline: float) -> None:
        """Wait until the host says something or goes."""
        self.waited += await self._line.alarm.wait(deadline)
        if connection := self.connection:
            if trio.current_time() >= deadline:
                connection.read_waiting_output()
            if fault := connection.leg.take_fault():
                raise fault

    def _trace_output(self) -> None:
        if self.trace and self.connection:
            terminal = self.connection.terminal
            self.trace.add("host", terminal.text_for_operator(self._traced))
            self._traced = terminal.screen.position


def _overall(attempts: list[LogoutResult], host: Host) -> LogoutResult:
    """Combine the methods' results into that of the logout."""
    if not attempts:
        why = "no method applies to this session" if host.logout.methods else "no logout method is set"
        return LogoutResult(Outcome.UNCONFIRMED, why)
    outcomes = {attempt.outcome for attempt in attempts}
    return LogoutResult(
        next(each for each in (Outcome.CONFIRMED, Outcome.FAILED, Outcome.UNCONFIRMED) if each in outcomes),
        "; ".join(f"{each.method}: {each.detail}" for each in attempts),
        attempts[-1].method,
        retry=any(attempt.retry for attempt in attempts),
        login_ended=any(attempt.login_ended for attempt in attempts),
    )
