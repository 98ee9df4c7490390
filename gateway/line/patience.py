"""The wait for a working command, which comes before a logout's methods. `device/work.py` says what works."""

import time
from enum import Enum, auto
from math import inf
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.device.terminal import PAUSE
from gateway.line.attachment import WAITS_FOR_WORK
from gateway.line.login import Login
from gateway.line.redial import Redial
from gateway.line.returning import time_ran_out
from gateway.observe.events import EventKind
from gateway.store.records import LogoutOrder
from gateway.telnet.reasons import Reason

if TYPE_CHECKING:
    from gateway.line.line import Line

_NEVER_WAIT = (Reason.REQUESTED, Reason.ADMIN, Reason.TAKEN)


class AfterWait(Enum):
    """What the line does after a step of the wait."""

    WAIT = auto()
    LOG_OUT = auto()
    LEAVE_TO_NEXT_START = auto()


class WorkWait:
    """One login's wait. It is `working` once the command has outlasted the profile's `settle`."""

    def __init__(self, line: "Line", login: Login, order: LogoutOrder) -> None:
        self.is_working = False
        self.began = trio.current_time()
        if login.pending and login.pending.working_since:  # before a stop or a crash
            self.began -= max(0, time.time() - login.pending.working_since)
        self._line, self._login, self._order = line, login, order
        self._redial = Redial(line, at_once=not line.connection)
        self._calm_since = inf  # since when nothing has been working

    @staticmethod
    def applies(line: "Line", order: LogoutOrder) -> bool:
        """Return whether a logout with this order waits for a working command."""
        settings, connection = line.settings.logout, line.connection
        if order.reason in _NEVER_WAIT or not (settings.patience and settings.profile and settings.has_login):
            return False
        return not (connection and connection.side.options.record_mode)

    async def step(self, *, is_stopping: bool) -> AfterWait:
        """Look at the screen, and wait for the next reason to."""
        line, login, now = self._line, self._login, trio.current_time()
        host, connection = line.settings, line.connection
        is_connected = connection and not connection.is_gone
        ends_at = self.began + host.logout.patience
        if (
            now >= ends_at
            or not host.logout.profile
            or not (login.job.exclusive or (is_connected and not is_stopping))
        ):
            return AfterWait.LOG_OUT
        settle, wake_at = host.logout.profile.settle, ends_at
        if login.logout and login.logout.may_be_called_off:
            if now < login.clocks.time_limit:
                wake_at = min(wake_at, login.clocks.time_limit)
            else:
                time_ran_out(line, login.logout)
                self._record()
        working_until = line.working_until()
        if connection:
            login.update(connection.facts)
            changed_at = connection.terminal.screen.changed_at
            wake_at = min(
                [wake_at, *(each for each in (changed_at + PAUSE, changed_at + settle) if each > now)]
            )

        if now >= working_until:
            # A prompt must stand for a moment, since a command may print one and go on.
            self._calm_since = min(self._calm_since, now)
            is_fresh = connection and is_connected and (self.is_working or connection.terminal.prompt_is_new)
            if not is_fresh or now >= min(self._calm_since, changed_at) + settle:
                return AfterWait.LOG_OUT
            await line.alarm.wait(min(wake_at, self._calm_since + settle))
            return AfterWait.WAIT

        self._calm_since = inf
        if is_stopping:
            self._record()
            return AfterWait.LEAVE_TO_NEXT_START
        working_from = connection.terminal.typed_at + settle if connection and not self.is_working else -inf
        if now < working_from:
            wake_at = min(wake_at, working_from)
        elif not self.is_working:
            self._announce(ends_at - now)
        wake_at = min(wake_at, working_until)
        if connection and is_connected:
            await line.alarm.wait(min(wake_at, self._redial.look_for_prompt(connection, host)))
        else:
            line.let_client_go("The connection to the host has ended. Your command goes on running.")
            await self._redial.step(login.job.client_address, host, login.facts, wake_at)
        return AfterWait.WAIT

    def _record(self) -> None:
        """Store the wait in the journal, so that the next start goes on with it."""
        login, line = self._login, self._line
        login.record(line.settings, login.facts, line.names)
        if login.pending and login.job.exclusive:
            since = time.time() - (trio.current_time() - self.began)
            may_be_called_off = self._order.reason is Reason.SHUTDOWN or bool(
                login.logout and login.logout.may_be_called_off
            )
            login.store(attrs.evolve(login.pending, working_since=since, may_be_called_off=may_be_called_off))

    def _announce(self, patience: float) -> None:
        """Enter the state `working`, and tell the audit log and the client."""
        self.is_working = True
        self._record()
        self._line.update_state()
        event = self._login.job.event(EventKind.WORKING, self._order.reason)
        event.idle_seconds, event.patience_seconds = self._order.idle_seconds, round(patience)
        self._line.services.observer.emit(event)
        if self._line.writer and self._login.logout:
            self._line.writer.tell_of_wait(self._login.logout, WAITS_FOR_WORK)
