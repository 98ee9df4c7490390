"""A line: one connection to a host, its login, and its writer. These are all of its states.

FREE         -> BUSY         a caller is let in
             -> LOGGING_OUT  a crash left a logout pending, or an operator asks for one
             -> QUARANTINED  the journal says so at the start, or is incomplete
BUSY         -> LOGGING_OUT  the session is ending, or has reached a limit
             -> WORKING      the same, while a command is working
             -> HELD         the client has gone, and `logout.grace` keeps its login
             -> FREE         the caller could not reach the host
             -> QUARANTINED  the same, for a caller whom an operator let in; or a fault
             -> BUSY         its owner has replaced their connection
HELD         -> BUSY         the caller has returned
             -> LOGGING_OUT  the grace has run out, or the session ends in any other way
WORKING      -> LOGGING_OUT  the command has ended, patience has run out, or an operator asks
             -> BUSY         its owner has returned, and has pressed a key
LOGGING_OUT  -> FREE         the login has ended, there was none, or the device is off
             -> WORKING      a command has outlasted its first moment
             -> QUARANTINED  the login may be alive, or an earlier quarantine still stands
             -> BUSY         it was confirmed, and `logout.keep_connection` keeps the client
QUARANTINED  -> LOGGING_OUT  the device has given new evidence, or an operator asks
             -> BUSY         its owner has come, or a caller whom an operator let in
             -> FREE         an operator released it

The state follows from the login, the writer and the quarantine, so it cannot disagree with them.

Bytes move in the legs' callbacks, which also decide that a session ends. The line's task wakes only for a
deadline or an ending. However that task ends, a login that is not accounted for leaves a quarantine.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.access import Identity
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.device.outcome import Outcome
from gateway.device.state import DeviceFacts, ScreenState, Work
from gateway.device.terminal import PAUSE
from gateway.device.work import working_until
from gateway.line.attachment import Arrival, Attachment, Role
from gateway.line.connection import Connection
from gateway.line.login import Login, Session
from gateway.line.logout import Logout
from gateway.line.patience import AfterWait, WorkWait
from gateway.line.quarantine import Healing, conclude, quarantine
from gateway.line.readers import Readers
from gateway.line.returning import call_off_logout
from gateway.line.review import note_last_screen
from gateway.net import sockets
from gateway.net.admission import Place
from gateway.net.leg import Leg
from gateway.observe.events import EventKind, LineState
from gateway.pace import Alarm
from gateway.store.records import INTERNAL_ERROR, Job, LogoutOrder, LogoutResult, PortNames, Quarantine
from gateway.store.traces import Trace
from gateway.telnet.events import LogOut
from gateway.telnet.reasons import Cause, CloseReason, Ending, Reason, ending_for

if TYPE_CHECKING:
    from gateway.line.lines import Lines

# After the client's half-close, a host that is quiet for so long is done; and the most that it gets.
_QUIET, _HALF_CLOSED_TIME = 10.0, 60.0
_JOURNAL_RETRY = 1.0
_TURN_TIME = 2.0  # a line that must leave its device to another looks again after this time
_CUT_SHORT = "a fault or a stop came before the logout had ended"
_LEFT_WORKING = "the gateway stopped while a command was working; its next start goes on waiting"


class Line:
    """Owns the connection to one host. `Lines` has one for each exclusive port; any other is one caller's."""

    def __init__(
        self, lines: "Lines", address: Address, since: float = 0.0, *, is_run_by_caller: bool = False
    ) -> None:
        self.address = address
        self.state = LineState.FREE
        self.since = since  # Unix time
        self.names: PortNames = {}  # of the ports that may lead to it, while it is in use or quarantined
        self.reached: Address | None = None  # by the gateway's own last dial
        self.connection: Connection | None = None
        self.login: Login | None = None
        self.session: Session | None = None
        self.writer: Attachment | None = None
        self.quarantine: Quarantine | None = None
        self.healing: Healing | None = None  # of that quarantine
        self.dialling: trio.CancelScope | None = None  # around a dial that anything else may cut short
        self.is_reserved = False  # for a caller who is dialling the host
        self.ends_at = inf  # of a grace, or of the wait for the host after a half-close
        self.readers = Readers(self)
        self.alarm = Alarm()
        self.lines = lines
        self.services = lines.services
        self._has_task = self._is_private = is_run_by_caller
        self._awaits_journal = False  # before any byte crosses
        self._is_left_working = False  # by a stop, for the next start
        self._last_io_at = -inf
        self._next_logins: tuple[Login, ...] = ()  # that a crash left on the same line
        self._fault: Exception | None = None  # what a callback raised
        self._changed: trio.lowlevel.ParkingLot | None = None

    # Its state

    def update_state(self) -> None:
        """Follow a change in the login, the writer or the quarantine."""
        login, since = self.login, time.time()
        if login and not (login.job.exclusive or self.names):
            return  # no other caller can meet it
        if self._is_left_working:
            state = LineState.WORKING
        elif login and not self.is_live:
            state = LineState.WORKING if login.is_working else LineState.LOGGING_OUT
        elif login or self.is_reserved:
            state = LineState.HELD if login and not self.writer else LineState.BUSY
        elif self.connection and not self._keeps_connection:
            state = LineState.LOGGING_OUT  # the console server has yet to notice
        elif self.quarantine:
            state, since = LineState.QUARANTINED, self.quarantine.since
        else:
            state = LineState.FREE
        if state is not self.state:
            self.state, self.since = state, since
        if state is LineState.FREE and self.names:
            self.lines.rename(self, {})
        if self._changed:
            self._changed.unpark_all()

    @property
    def is_in_use(self) -> bool:
        return self.state not in (LineState.FREE, LineState.QUARANTINED)

    @property
    def is_quarantined(self) -> bool:
        """Whether this login's address is quarantined.

        Where a port became exclusive under several sessions, they share one quarantine.
        """
        return bool(self.login and self.login.job.exclusive and self.lines.at(self.address).quarantine)

    @property
    def is_listening(self) -> bool:
        """Whether its logout is waiting out a restart. Such a logout gives way to an operator."""
        return bool(self.login and self.login.logout and self.login.logout.is_listening)

    @property
    def is_live(self) -> bool:
        """Whether it has a session that has not begun to end."""
        return bool(self.session and not self.session.ending)

    @property
    def settings(self) -> Host:
        """The settings that its login began with, but with today's `logout` table."""
        assert self.login
        return self.lines.settings_for(self.login.job, self.login.host)

    def is_at(self, target: Address) -> bool:
        """Return whether its login, or the one that left it quarantined, went to this address."""
        if self.login and self.reached == target:
            return True
        return any(each and each.job.target == target for each in (self.login, self.quarantine))

    @property
    def waiters(self) -> int:
        return len(self._changed or ())

    async def wait_for_change(self) -> None:
        if self._changed is None:
            self._changed = trio.lowlevel.ParkingLot()
        await self._changed.park()

    # Its task

    def wake(self) -> None:
        """Have the task look at what has changed, and start one if that is needed."""
        self.update_state()
        if self._has_task:
            self.alarm.ring()
        elif self._has_work and not self.lines.is_closed:
            self._has_task = True
            self.lines.start_soon(self.run)

    @property
    def _has_work(self) -> bool:
        return bool(self.login or self.connection or self._wants_connection)

    async def run(self) -> None:
        """Serve the line until it has no login and no connection. A caller's task runs a private one."""
        needs_turn = not self._is_private  # thousands may have started together
        try:
            while self._has_work:
                try:
                    if needs_turn:
                        needs_turn = False
                        await self.alarm.wait(-inf)
                    await self._step()
                except Exception as error:
                    self._recover_from(error)
        finally:
            self._has_task = False
            self._abandon()

    async def _step(self) -> None:
        """Do the next thing that is due, or wait for one."""
        login, connection = self.login, self.connection
        if fault := self._take_fault():
            raise fault
        if self._awaits_journal:
            await self.services.journal.durable()
            self._awaits_journal = False
            self._connect_legs()
        elif connection and connection.leg.held:
            await self._pass_first_keys(connection)
        elif login and login.logout and login.logout.work_wait:
            await self._wait_for_work(login, login.logout, login.logout.work_wait)
        elif login and login.logout:
            await self._log_out(login, login.logout)
        elif not login:
            await self._tend_connection()
        elif self.is_live or trio.current_time() < self._deadline:
            self._tick(login, await self.alarm.wait(self._deadline))
        else:
            self._end_without_logout(login)

    def fail(self, error: Exception) -> None:
        """Pass a callback's fault to this line's task, so that it does not reach whoever called."""
        self._fault = error
        self.alarm.ring()

    def _take_fault(self) -> Exception | None:
        fault, self._fault = self._fault, None
        for owner in (self.writer, self.connection):
            fault = fault or (owner.leg.take_fault() if owner else None)
        return fault

    def _recover_from(self, error: Exception) -> None:
        """Go on after an internal error: log out if that is still possible, or else give the line up."""
        login, session = self.login, self.session
        self.services.observer.fault(f"session {login.job.session}" if login else f"{self.address}", error)
        self._awaits_journal = False
        if self.connection and self.connection.leg.held:
            self.connection.drop_unsent_keys()
        if self.is_live:
            with self.services.observer.catching_faults("the end of a session"):
                self.end(Cause.ERROR, "internal error")
                return
        if login and login.logout and not login.logout.has_begun:
            login.logout.work_wait = None
            self.follow_logout(login.logout)
            return
        if session and not (login and login.logout):
            session.ending, session.detail = Ending(CloseReason.ERROR), "internal error"
            if login and not self.may_be_logged_in():
                login.is_accounted_for = True
                login.clear()
        self._abandon()

    def _abandon(self) -> None:
        """Give up whatever is on the line. That leaves a quarantine, unless the login is accounted for."""
        while login := self.login:
            if login.job.exclusive and not login.is_accounted_for and self.settings.logout.quarantine:
                may_type = bool(login.pending and login.pending.may_type)
                if may_type or not self.lines.at(self.address).quarantine:
                    result = LogoutResult(Outcome.FAILED, _CUT_SHORT, retry=may_type)
                    quarantine(self, login, result, may_type=may_type)
            self._let_go(gently=False)
        if self.connection:
            self.connection.read_all_waiting_output()
            self._drop_connection().close()
            self.update_state()

    @property
    def _deadline(self) -> float:
        """When the task next has something to do for its login."""
        login, writer, connection = self.login, self.writer, self.connection
        if login and self.is_live:
            return writer.deadline if writer else min(login.clocks.deadline, self.ends_at)
        if not (writer and connection and writer.role is Role.HALF_CLOSED):
            return -inf
        if connection.leg.ended or writer.leg.failed:
            return -inf
        quiet_at = max(self._last_io_at, connection.leg.heard_at) + _QUIET
        return self.ends_at if writer.leg.queue else min(self.ends_at, quiet_at)

    def _tick(self, login: Login, waited: float) -> None:
        """Run the login's clocks. While no client is attached, also end a grace that has run out."""
        if not self.is_live or login is not self.login:
            return
        if self.writer:
            self.writer.tick(waited)
            return
        for output in login.clocks.tick(trio.current_time(), waited, may_offer=False):
            if isinstance(output, LogOut):
                self.log_out(output.reason)
        if trio.current_time() >= self.ends_at:
            self.end(Cause.CLIENT_LEFT, "the client did not return within logout.grace")

    # The connection to the host

    def connect(self, connection: Connection) -> None:
        """Take a new connection, in place of any that it has."""
        if self.connection:
            self._drop_connection().close()
        self.connection = connection
        if self.writer:
            self.writer.role = Role.WAITER  # its filter reads the old one

    async def dial(self, host: Host, client: Address, facts: DeviceFacts) -> None:
        """Open a connection of the gateway's own, or raise OSError."""
        if earlier := self.connection:
            self.readers.connection_ended(earlier)
            earlier.leg.close()
        try:
            leg = await self.services.network.dial(host, client)
        except OSError as error:
            self.readers.dial_failed(sockets.explain(error))
            self.update_state()
            raise
        if self.is_live or self.is_reserved:  # a caller has come meanwhile
            leg.close()
            return
        with suppress(OSError):  # the host has reset the connection already
            self.reached = sockets.address_of(leg.sock.getpeername())
            self.lines.note_target(self, self.reached)
        connection = Connection(leg, host, facts, redialled=True)
        if earlier:
            connection.terminal.mask_typing_of(earlier.terminal)
        self.connect(connection)
        self._connect_legs()
        self.readers.dialled(connection)
        self.update_state()

    def _drop_connection(self) -> Leg:
        assert self.connection
        self.readers.connection_ended(self.connection)
        leg, self.connection = self.connection.leg, None
        self.lines.reviewed.discard(self)
        return leg

    def _connect_legs(self) -> None:
        """Give each leg the callbacks for the writer's present role."""
        connection, writer, login = self.connection, self.writer, self.login
        if writer:
            writer.leg.attach(writer.reader, self._leg_changed)
        if connection:
            connection.leg.attach(
                writer.from_host if writer and writer.is_relayed else self._read, self._leg_changed
            )
            self.readers.connect()
            is_logging_out = login and login.logout and login.logout.has_begun
            if login and not is_logging_out and (login.job.exclusive or login.host.identify):
                self.lines.reviewed.add(self)

    def _read(self, chunk: bytes, now: float) -> None:
        """Take the host's output while no client writes, and wake a logout that waits for it."""
        assert self.connection
        login = self.login
        if self.writer and self.writer.role is Role.VIEWER and self.writer.leg.writable:
            self.writer.from_host(chunk, now)
        else:
            self.connection.read_alone(chunk, now)
        if not (login or self.quarantine):
            self.readers.follow_pace(self.connection.leg, len(chunk))
            return
        if not login or (login.logout and login.logout.work_wait):
            self.alarm.ring_by(now + PAUSE)
            if self.healing:
                self.healing.heard(chunk, now)
        elif login.logout:
            self.alarm.ring()
        elif login.host.idle.activity == "any":
            login.clocks.activity(now, [])

    def _leg_changed(self) -> None:
        """React to a leg that has ended or faulted, or whose queue has grown or drained."""
        writer, connection, now = self.writer, self.connection, trio.current_time()
        logout = self.login and self.login.logout
        if connection and connection.leg.ended:
            connection.ended_at = min(connection.ended_at, now)
        try:
            if self.is_live and writer and writer.leg.ended:
                self._client_left(writer)
            elif self.is_live and connection and connection.leg.ended:
                self._host_left(connection)
            elif logout and writer and writer.role is Role.RETURNED and writer.leg.ended:
                self.follow_logout(logout)
            elif writer:
                writer.apply_back_pressure()
        except Exception as error:
            self.fail(error)
        if (writer and writer.leg.fault) or (connection and connection.leg.fault):
            self.alarm.ring()
        elif not self.is_live:
            self._last_io_at = now
            self.alarm.ring_by(self._deadline)

    @property
    def will_heal(self) -> bool:
        return bool(self.quarantine and self.lines.will_heal(self.quarantine))

    @property
    def _wants_connection(self) -> bool:
        """Whether healing, a recording or a watcher needs a connection, even without a login."""
        return not self._is_private and (self.will_heal or bool(self.readers.port))

    @property
    def _keeps_connection(self) -> bool:
        """Whether the connection stays open after a login.

        One that has a client's serial settings is closed, which makes the console server take them back.
        """
        has_clients_settings = self.connection and self.connection.side.has_serial_settings
        return self.will_heal or (self._wants_connection and not has_clients_settings)

    async def _tend_connection(self) -> None:
        """Do the next thing for a line that has no login: hang up, heal, or serve its readers."""
        connection = self.connection
        if connection and (connection.is_gone or not self._keeps_connection) and not self.is_reserved:
            await connection.hang_up(self.alarm)
            if connection is self.connection:
                self._drop_connection().close()
                self.update_state()
        elif self.is_reserved or self.lines.is_in_use_otherwise(self):
            await self.alarm.wait(trio.current_time() + _TURN_TIME)
        elif self.quarantine and self.will_heal:
            self.healing = self.healing or Healing(self)
            await self.healing.step(self.quarantine)
        else:
            await self.readers.step()

    def stop_dialling(self) -> None:
        """Cut short a dial of the line's own, because something else needs the line."""
        if self.dialling:
            self.dialling.cancel()

    # A writer comes

    @contextmanager
    def reserved_for(self, port: Host) -> Iterator[None]:
        """Keep other callers out, while this one reaches the host."""
        self.is_reserved = True
        try:
            self.lines.name(self, {port.line: port.connect})  # a reload may have come since it was accepted
            if self.connection:  # a caller never sees what was printed before
                self.connection.read_all_waiting_output()
            self.update_state()
            yield
        finally:
            self.is_reserved = False
            self.wake()

    def begin_session(self, job: Job, host: Host, arrival: Arrival, *, is_late: bool = False) -> None:
        """Seat a caller on the line's connection. It `is_late` if that was there before."""
        login, missed = Login(job, host, self.services), b""
        if self.quarantine and self.quarantine.job.is_owned_by(arrival.identity):
            login.job = attrs.evolve(job, started=self.quarantine.job.started, user=self.quarantine.job.user)
            login.count_time_from_start()
            missed = self.readers.take_missed()
        self.seat(login, arrival.identity, arrival.place).open()
        login.reserve_port(host)
        if job.exclusive:
            login.lifts_quarantine = bool(self.lines.quarantined_behind(host))
        elif host.logout.on_disconnect == "logout":
            self.record_login(host)
            self._awaits_journal = login.waits_for_journal
        self.readers.keep_recent_output(login.job, host)
        self.welcome(arrival, missed + arrival.prompt, is_late=is_late)
        self.go_on()

    def welcome(self, arrival: Arrival, missed: bytes, *, is_late: bool) -> Attachment:
        """Attach a caller, and send it the banner and the output that it has `missed`."""
        writer = self.attach(arrival.leg, is_late=is_late)
        writer.is_on_terminal = arrival.is_on_terminal
        if names := self.readers.watcher_names:
            writer.tell_person(f"Watching this line: {', '.join(names)}.")
        writer.greet(missed if is_late or missed else None)
        return writer

    def seat(self, login: Login, identity: Identity, place: Place) -> Session:
        """Open a session on a login. No bytes move until `attach` and `go_on`."""
        self.login, self.session = login, Session(self, login, identity, place)
        if login.job.exclusive:
            self.lines.note_target(self, login.job.target)
        return self.session

    def attach(self, leg: Leg, *, is_late: bool) -> Attachment:
        """Make this leg's client the writer."""
        assert self.connection and self.session
        self.connection.side.redialled = False
        self.connection.terminal.user_attached()
        self.writer = Attachment(self, leg, self.connection, self.session, is_late=is_late)
        return self.writer

    def go_on(self) -> None:
        """Begin to serve what has been seated and attached."""
        if not self._awaits_journal:
            self._connect_legs()
        if self.session:
            self.services.sessions.add(self.session)
        self.update_state()
        self._leg_changed()  # either peer may have gone already, or have much to read

    def before_first_key(self) -> None:
        """Hold a client's first key until the journal knows that the line may need a logout.

        The key of an owner who has returned to a working command calls off its logout instead.
        """
        assert self.login and self.session and self.connection
        if self.login.logout:
            call_off_logout(self, self.login)
            return
        for line in (self, *self.lines.namesakes(self)):
            if line.quarantine and not line.quarantine.job.is_owned_by(self.session.identity):
                self.lines.disown(line)
        self.login.position_at_first_key = self.connection.terminal.screen.position
        if self.login.job.exclusive and self.settings.logout.has_login:
            facts = self.connection.facts  # whatever this key starts is not working yet
            facts = attrs.evolve(facts, command=attrs.evolve(facts.command, work=Work.SAFE_TO_STOP))
            self.login.record(self.settings, facts, self.names)
            self.connection.leg.hold()
            self.alarm.ring_before_others()

    async def _pass_first_keys(self, connection: Connection) -> None:
        """Let the held keys go, once a crash would no longer forget that they were typed."""
        if await self.services.journal.durable():
            connection.leg.release()
            connection.terminal.typed_at = trio.current_time()  # the device can answer only from now on
        elif self.is_live and self.login:
            deadline = min(self._deadline, trio.current_time() + _JOURNAL_RETRY)
            self._tick(self.login, await self.alarm.wait(deadline))
        else:
            connection.drop_unsent_keys()

    def record_login(self, host: Host, *, may_type: bool = True) -> None:
        """Write the login to the journal, with what its screen has shown."""
        assert self.login and self.connection
        self.login.record(host, self.connection.facts, self.names, may_type=may_type)

    # What the screen shows

    @property
    def has_typed(self) -> bool:
        if self.writer:
            return self.writer.filter.has_typed
        return bool(self.login and self.login.clocks.has_typed)

    def shows_a_login(self) -> bool:
        """Return whether the device stands at a command prompt. A fault in reading it counts as yes."""
        try:
            return bool(
                self.connection and self.connection.terminal.stands_at_command_prompt(trio.current_time())
            )
        except Exception as error:
            self.services.observer.fault(f"the screen of {self.address}", error)
            return True

    def working_until(self) -> float:
        """Return when the foreground command stops counting as work, if no more output comes."""
        assert self.login
        if not self.connection:
            return working_until(ScreenState(facts=self.login.facts), inf)
        if self.device_has_said_nothing():
            return -inf
        return self.connection.terminal.working_until(trio.current_time(), self.settings.logout.quiet)

    def is_working(self) -> bool:
        """Return whether a command is working, also if no logout waits for it yet."""
        login, connection, settings = self.login, self.connection, self.settings.logout
        has_begun = login and login.logout and login.logout.has_begun
        if has_begun or not (login and settings.profile and settings.has_login):
            return False
        is_records = connection and connection.side.options.record_mode
        return login.is_working or (not is_records and trio.current_time() < self.working_until())

    def device_has_said_nothing(self) -> bool:
        """Return whether the device has shown no command prompt, and nothing since the first key."""
        login, connection = self.login, self.connection
        if not (login and connection) or connection.side.redialled or connection.facts.prompts.seen:
            return False
        return connection.terminal.screen.position == login.position_at_first_key

    def may_be_logged_in(self) -> bool:
        """Return whether an exclusive line's device may be logged in: someone typed, or it shows so."""
        if not (self.login and self.login.job.exclusive and self.settings.logout.has_login):
            return False
        return self.has_typed or self.shows_a_login()

    # A writer goes, and may return

    def _client_left(self, writer: Attachment) -> None:
        """Hold the login for `logout.grace` if its client may return, or else end the session."""
        assert self.login and self.connection
        login, now = self.login, trio.current_time()
        writer.peer_left(is_client=True)
        self.readers.count_as_missed(writer)  # a dead connection is noticed late
        detail = writer.leg.lost and f"the client was lost: {writer.leg.lost}"
        grace = 0 if self.lines.is_stopping else login.host.logout.grace
        may_return = grace and writer.filter.may_be_resumed(now) and self.may_be_logged_in()
        if not may_return or self.connection.terminal.is_logged_out(now):
            self.end(Cause.CLIENT_LEFT, detail)
        else:
            self._detach().close()
            self.ends_at = now + grace
            self._connect_legs()
            self.wake()
            event = login.job.event(EventKind.HELD, detail=detail or "the client closed")
            self.services.observer.emit(attrs.evolve(event, grace_seconds=grace))

    def _detach(self) -> Leg:
        """Take the writer off the line, and return its leg. The login stays."""
        assert self.writer and self.login
        writer = self.writer
        if writer.role in (Role.WRITER, Role.RETURNED) and self.connection:
            writer.stop_writing(Role.WAITER)
            self.connection.end_clients_command()
        self.writer = None
        self.login.clocks.change_client(None)
        return writer.leg

    def _host_left(self, connection: Connection) -> None:
        assert self.login
        if self.writer:
            self.writer.peer_left(is_client=False)
        if connection.leg.lost:
            self.end(Cause.HOST_LOST, f"the host was lost: {connection.leg.lost}")
        else:
            self.end(Cause.HOST_CLOSED, "the host closed" if self.login.job.exclusive else None)

    # A session ends

    def end(self, cause: Cause, detail: str | None) -> None:
        """End the session by its rules. The first ending stands."""
        login, session, writer, connection = self.login, self.session, self.writer, self.connection
        if not (login and session and connection and self.is_live):
            return
        ending = ending_for(
            cause,
            agreed=login.clocks.reason_on_close(trio.current_time()),
            logout_on_disconnect=login.host.logout.on_disconnect == "logout",
            exclusive=login.job.exclusive,
            may_be_logged_in=not writer or self.may_be_logged_in(),
        )
        session.detail = detail
        if ending.logout:
            self.log_out(ending.logout)
        elif writer and ending.close is CloseReason.DETACH and not self._wants_connection:
            writer.role, self.ends_at = Role.HALF_CLOSED, trio.current_time() + _HALF_CLOSED_TIME
            session.ending = ending
            self._connect_legs()
            connection.leg.send_eof()
        else:
            self._hear_no_more()
        session.ending = ending
        self.update_state()

    def _hear_no_more(self) -> None:
        """Stop relaying the client, and have the task end the session."""
        if self.writer:
            self.writer.role = Role.WAITER
        self._connect_legs()
        self.alarm.ring()

    def _end_without_logout(self, login: Login) -> None:
        note_last_screen(self, login)
        if self.may_be_logged_in():  # that came to light after the client had left
            self.log_out(Reason.DISCONNECT)
        else:
            login.is_accounted_for = True
            login.clear()
            self._let_go(gently=True)

    def _let_go(self, *, gently: bool) -> None:
        """Close the session and both connections, now that the login is over or quarantined."""
        login, session = self.login, self.session
        assert login
        legs = [self.writer.leg] if self.writer else []
        self._restore_serial_settings()
        self.login = self.session = self.writer = None
        if self.connection and not (gently and self._keeps_connection):
            legs.append(self._drop_connection())
        self.readers.login_ended(login.job)
        self._connect_legs()
        if self._next_logins:
            self.login, self._next_logins = self._next_logins[0], self._next_logins[1:]
        if login.job.exclusive:
            self.update_state()
        if session:
            self.services.sessions.remove(session)
            session.close()
        self.lines.close(legs, session.place if session else Place(), gently=gently)
        if login.logout:
            login.logout.finished.set()

    def _restore_serial_settings(self) -> None:
        if self.connection and (commands := self.connection.side.restore_serial_settings()):
            self.connection.end_clients_command()
            self.connection.leg.reply(commands)

    def announce_stop(self, notice: str) -> None:
        """Tell the user that the gateway is stopping. End a held session, as no client can return."""
        if self.is_live and not self.writer:
            self.stop()
        else:
            self.tell(notice)
            self.alarm.ring()

    def stop(self) -> None:
        """End the session for a stop: by its `on_disconnect` rule, and with no wait for a slow peer."""
        self.end(Cause.GATEWAY_STOPPED, "the gateway stopped")
        if self.login and self.login.logout:
            self.login.logout.keeps_client = False
        elif self.may_be_logged_in():
            self.log_out(Reason.SHUTDOWN)
        else:
            self._hear_no_more()

    def tell(self, text: str) -> bool:
        """Show the user a line of text. Return whether that was possible."""
        return bool(self.is_live and self.writer and self.writer.tell(text))

    # Logouts

    def log_out(self, reason: Reason) -> None:
        """Order the logout of the session, for a reason of its own such as a limit."""
        assert self.login and self.session
        order = LogoutOrder(reason, idle_seconds=self.session.idle_seconds if reason is Reason.IDLE else None)
        is_limit = reason in (Reason.IDLE, Reason.MAX_DURATION)
        self.order_logout(order, keeps_client=is_limit and self.login.host.logout.keep_connection)

    def order_logout(self, order: LogoutOrder, *, keeps_client: bool = False) -> Logout:
        """Order the logout of the session's login, and return it.

        A logout that has begun keeps its own order, but now also ends the session.
        """
        login, writer = self.login, self.writer
        assert login
        if order.operator:
            login.disown()
            for line in (self, *self.lines.namesakes(self)):
                self.lines.disown(line)
            if writer:
                writer.tell_of_order(order)
        if logout := login.logout:
            logout.keeps_client = False
            if logout.work_wait and not WorkWait.applies(self, order):
                logout.order, logout.work_wait = order, None
                self.stop_dialling()
                self.follow_logout(logout)
            return logout
        assert self.session and self.connection
        logout = login.logout = Logout(self, login, order)
        logout.keeps_client = keeps_client and bool(writer and not writer.leg.ended)
        logout.may_type = self.has_typed or not login.job.exclusive
        self.session.ending = Ending(CloseReason.LOGOUT, order.reason)
        if order.reason is Reason.DISCONNECT and writer and writer.leg.ended and not login.job.exclusive:
            logout.is_for_health_check = not (self.has_typed or self.shows_a_login())
        if self.has_typed and WorkWait.applies(self, order):
            logout.work_wait = WorkWait(self, login, order)
        self.follow_logout(logout)
        self.connection.end_clients_command()
        return logout

    def follow_logout(self, logout: Logout) -> None:
        """End the client's access. It goes on seeing the host's output while the logout only waits."""
        self.update_state()
        self.alarm.ring()
        if self.writer and self.writer.connection is self.connection:
            is_viewer = logout.keeps_client or logout.work_wait or logout.is_listening
            self.writer.stop_writing(Role.VIEWER if is_viewer else Role.WAITER)
        self._connect_legs()

    def let_client_go(self, farewell: str) -> None:
        """Close the client's connection with these last words. The login stays as it is."""
        if writer := self.writer:
            writer.say_farewell(farewell)
            self.lines.close([self._detach()], Place(), gently=True)
            self._connect_legs()

    def listening_changed(self, logout: Logout) -> None:
        self.follow_logout(logout)
        if logout.is_listening and self.writer:
            self.writer.tell_of_wait(logout, "The device may be restarting, so the logout waits for it.")

    def begin_logout(self, login: Login, order: LogoutOrder, *, lifts_quarantine: bool = True) -> Logout:
        """Order the logout of a login that has no session. If a crash left several, each has its turn."""
        login.lifts_quarantine = lifts_quarantine and login.job.exclusive
        login.logout = Logout(self, login, order)
        login.logout.may_be_called_off = bool(login.pending and login.pending.may_be_called_off)
        if order.operator:
            login.disown()
        if self.login:
            self._next_logins += (login,)
        else:
            self.login = login
            if self.connection and self.quarantine:
                self.connection.terminal.adopt(login.facts)
            elif self.connection:
                self.connection.start_afresh(login.host, login.facts)
            if not self.readers.recent:
                self.readers.keep_recent_output(login.job, login.host)
            self.readers.connect()
            if (not login.pending or login.pending.may_type) and WorkWait.applies(self, order):
                login.logout.work_wait = WorkWait(self, login, order)
        if login.job.exclusive:
            self.lines.note_target(self, login.job.target)
        self.stop_dialling()
        self.wake()
        return login.logout

    async def force_logout(self, order: LogoutOrder, trace: Trace | None) -> LogoutResult:
        """Log the session out, or join the logout that has begun."""
        logout = self.order_logout(order)
        logout.trace = trace or logout.trace
        await logout.finished.wait()
        return logout.result or INTERNAL_ERROR

    def interrupt_logout(self) -> None:
        """Cut the logout or its wait short, for an operator who takes the line over."""
        if self.login and (logout := self.login.logout):
            logout.scope.cancel()
            logout.work_wait = None
            self.wake()

    async def _wait_for_work(self, login: Login, logout: Logout, wait: WorkWait) -> None:
        step = await wait.step(is_stopping=self.lines.is_stopping)
        if step is AfterWait.LOG_OUT:
            logout.work_wait = None
            self.follow_logout(logout)
        elif step is AfterWait.LEAVE_TO_NEXT_START:
            async with self.services.logout_gate.passing(login.job.session):
                await self.services.journal.durable()
            login.is_accounted_for = self._is_left_working = True
            logout.result = LogoutResult(Outcome.UNCONFIRMED, _LEFT_WORKING)
            if self.session:
                self.session.ending, self.session.detail = Ending(CloseReason.DETACH), _LEFT_WORKING
            self.let_client_go("The gateway has stopped. Your command goes on running.")
            self._let_go(gently=True)

    async def _log_out(self, login: Login, logout: Logout) -> None:
        """Run the logout, and then free the line, or keep its client for the next login."""
        note_last_screen(self, login)
        self.lines.reviewed.discard(self)
        async with self.services.logout_gate.passing(login.job.session):
            result = await logout.run()
            writer, connection = self.writer, self.connection
            is_kept = logout.keeps_client and result.outcome is Outcome.CONFIRMED
            if is_kept and writer and connection and writer.leg.is_open and connection.leg.is_open:
                self._begin_next_login(login, writer, connection)
                return
            self._restore_serial_settings()
            if connection and login.job.exclusive and not self._keeps_connection:
                await connection.hang_up(self.alarm)
        if writer:
            writer.tell_of_result(result)
        self._let_go(gently=True)

    def _begin_next_login(self, ended: Login, writer: Attachment, connection: Connection) -> None:
        """Give a `keep_connection` client a new login, for the next user."""
        session = writer.session
        login = self.login = session.login = Login(
            attrs.evolve(ended.job, user=None), ended.host, self.services
        )
        self.readers.keep_recent_output(login.job, login.host)
        login.reserve_port(login.host)
        session.ending = session.detail = None
        connection.terminal.end_logout()
        writer.role = Role.WRITER
        writer.filter.begin_afresh(login.clocks)
        self._connect_legs()
        self.update_state()
        self._leg_changed()

    def conclude(self, logout: Logout, result: LogoutResult) -> None:
        assert self.login
        conclude(self, self.login, logout, result)
