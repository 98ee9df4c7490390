"""One client on a line. It moves the bytes between the two legs, and carries out what its filter decides."""

import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import cache
from math import inf
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.access import Identity
from gateway.device.outcome import Outcome
from gateway.line.connection import Connection
from gateway.line.login import Session
from gateway.net import sockets
from gateway.net.admission import Place
from gateway.net.leg import REPLY_LIMIT, Leg, ignore
from gateway.observe.events import EventKind
from gateway.store.records import LogoutOrder, LogoutResult
from gateway.telnet.events import (
    DeadlineMoved,
    EncryptionStarted,
    FirstKeyTyped,
    LogOut,
    Output,
    PassSynch,
    RepliesHeld,
    RequestRefused,
    ShowText,
    TellClient,
    TellHost,
    Unread,
    Warned,
    WarningLifted,
)
from gateway.telnet.filter import TelnetFilter
from gateway.telnet.messages import Banner, encode_line
from gateway.telnet.parser import Anomaly
from gateway.telnet.reasons import Cause, Reason, WarningReply
from gateway.text import printable

if TYPE_CHECKING:
    from gateway.line.line import Line
    from gateway.line.logout import Logout

_log = logging.getLogger(__name__)
# While the host is not reading, this much is read ahead, so that a request behind type-ahead is seen.
READ_AHEAD = 256 << 10
_SYNCH_LENGTH = 2
# Input that is waiting at a deadline is read first. The clocks wait so long for that, and look so often.
_CATCH_UP_TIME, _CATCH_UP_STEP = 0.25, 0.005
# The banner waits so long for the host's first bytes, to leave in one write with them. Text that comes alone
# tells a script in s3270 that the host is ready for typing, before TN3270E has even been offered.
_BANNER_WAIT = 1.0
_CONSOLE_BANNER_WAIT = 0.25  # a line or a raw port is often silent, and is no 5250
# A client that only looks cannot slow the host down, so it is lost if it falls this far behind.
_MOST_BEHIND = 1 << 20
_ANSWER_TIME, _ANSWER_POLL = 3.0, 0.05  # for a client that is tested for life
# Binary data that is read as Telnet makes one anomaly in about 270 bytes. A faulty peer makes a few in all.
_ANOMALIES_OF_RAW_DATA, _LONGEST_PAUSE_BETWEEN_THEM = 8, 10.0
_LIMITS = {Reason.IDLE: "You were idle for too long", Reason.MAX_DURATION: "Your time is up"}
_DEVICE_IS_OFF = "The device has not answered, and seems to be off."
_FAREWELLS = {
    Outcome.CONFIRMED: "You have been logged out.",
    Outcome.UNCONFIRMED: "Logout unconfirmed: the connection is closed, but your job may still be running.",
    Outcome.FAILED: "Logout failed: the connection is closed, but your job may still be running.",
}
WAITS_FOR_WORK = "A command is still working, so the logout waits for it."


class Role(Enum):
    """What an attached client may do."""

    WRITER = auto()  # bytes cross both ways, and the clocks run
    RETURNED = auto()  # an owner at a working command. As a writer, but a logout waits until their first key
    HALF_CLOSED = auto()  # it has sent its last byte and owes no logout; the host may still answer
    VIEWER = auto()  # it sees the host's output, and its keys are dropped
    WAITER = auto()  # it only waits for the outcome of its logout


@attrs.frozen
class Arrival:
    """A caller who has been let in."""

    leg: Leg
    identity: Identity
    place: Place
    session: str
    is_on_terminal: bool = False
    prompt: bytes = b""  # the login prompt, for one who has taken the line


class Attachment:
    """A connected client. Its line decides its role, and which of its methods get the legs' bytes."""

    def __init__(
        self, line: "Line", leg: Leg, connection: Connection, session: Session, *, is_late: bool
    ) -> None:
        """Attach a client, which `is_late` if the connection to the host is older than its own."""
        self.leg = leg
        self.role = Role.WRITER
        self.is_on_terminal = False  # a person at `connect`, who is told of watchers
        self.session = session
        self.connection = connection  # its filter reads this one alone
        self.filter = TelnetFilter(connection.side, session.login.clocks, is_late=is_late)
        self.banner: Banner | None = None
        self._line = line
        self._host_leg = connection.leg
        self._counts = session.counts
        self._tick_not_before, self._catch_up_by = -inf, inf
        self._probes = 0  # the bytes of those that are on their way to the client
        self._anomalies, self._anomaly_at = 0, -inf

    @property
    def is_relayed(self) -> bool:
        return self.role in (Role.WRITER, Role.RETURNED, Role.HALF_CLOSED)

    @property
    def reader(self) -> Callable[[bytes, float], None]:
        """What takes the client's bytes, in its present role."""
        if self.role in (Role.WRITER, Role.RETURNED):
            return self.from_client
        return self.from_viewer if self.role is Role.VIEWER else ignore

    @property
    def misses_output(self) -> bool:
        return self.role is Role.WAITER or self.leg.failed or self.leg.ended

    def greet(self, missed: bytes | None = None) -> None:
        """Queue the banner. A late client also gets the host's options, and the output that it `missed`."""
        settings = self.session.login.host
        if settings.banner:
            wait = _CONSOLE_BANNER_WAIT if settings.exclusive or settings.protocol == "raw" else _BANNER_WAIT
            self.banner = Banner(settings.banner, trio.current_time() + wait)
        if missed is not None:
            self.show_banner()
            if opening := self.filter.opening(missed):
                self.leg.send(opening)
            self._carry_out(self.filter.repeat_warnings(trio.current_time()))

    # Bytes. These run in the legs' callbacks.

    def from_client(self, chunk: bytes, now: float) -> None:
        """Relay a writer's bytes to the host."""
        for each in self.filter.from_client(chunk, now):
            if type(each) is bytes:
                self._counts.to_host += len(each)
                self._host_leg.send(each)
            else:
                self._act(each, source=self.leg)

    def from_viewer(self, chunk: bytes, now: float) -> None:
        """Drop a viewer's keys, and pass on only its negotiation."""
        for each in self.filter.from_viewer(chunk, now):
            if type(each) is bytes:
                self._host_leg.reply(each)
            else:
                self._act(each, source=self.leg)

    def from_host(self, chunk: bytes, now: float) -> None:
        """Relay the host's bytes to the client."""
        if self.banner:
            self._from_host_with_banner(self.banner, chunk, now)
            return
        for each in self.filter.from_host(chunk, now):
            if type(each) is bytes:
                self._counts.to_client += len(each)
                self.leg.send(each)
            else:
                self._act(each, source=self._host_leg)

    def _from_host_with_banner(self, banner: Banner, chunk: bytes, now: float) -> None:
        """Relay the host's first bytes, with the banner before them in the same write."""
        was_record_mode, terminal_is_known = self.filter.record_mode, self.filter.terminal_is_known
        out = self.filter.from_host(chunk, now)
        sent = b"".join(each for each in out if type(each) is bytes)
        self.leg.hold()
        try:
            if was_record_mode:
                self.banner = None
            elif sent and banner.goes_before(sent, terminal_is_known=terminal_is_known):
                self.show_banner()
            self._counts.to_client += len(sent)
            for each in out:
                if type(each) is bytes:
                    self.leg.send(each)
                else:
                    self._act(each, source=self._host_leg)
        finally:
            self.leg.release()

    def show_banner(self) -> None:
        banner, self.banner = self.banner, None
        if banner and not self.filter.is_5250:
            self.leg.send(banner.text)

    def apply_back_pressure(self) -> None:
        """Read neither peer faster than the other takes its bytes."""
        if self.is_relayed:
            self.leg.pause(len(self._host_leg.queue) >= READ_AHEAD and self.role is not Role.HALF_CLOSED)
            self._host_leg.pause(bool(self.leg.queue))
        elif self.role is Role.VIEWER and len(self.leg.queue) > _MOST_BEHIND:
            self.leg.lose("it left the host's output unread")

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        return min(
            max(self.filter.deadline, self._tick_not_before), self.banner.due_at if self.banner else inf
        )

    def tick(self, waited: float) -> None:
        """Run the clocks, which may warn or log out. This call has `waited` so long for its turn."""
        now = trio.current_time()
        if self.banner and now >= self.banner.due_at:
            self.show_banner()
        if now < self.filter.deadline:
            self._catch_up_by = inf
        elif now < self._catch_up_by and (self.leg.input_waits or self._host_leg.input_waits):
            # After a stall the timers fire first, while the keys that were typed meanwhile lie unread.
            self._catch_up_by = min(self._catch_up_by, now + _CATCH_UP_TIME)
            self._tick_not_before = now + _CATCH_UP_STEP
        else:
            self._catch_up_by = inf
            self._carry_out(self.filter.tick(now, 0 if self.leg.ended else self.leg.undelivered, waited))

    def tell(self, text: str) -> bool:
        """Show the client a line of text. Return False if it is on a 3270 or 5250 screen."""
        if self.filter.record_mode:
            return False
        self._carry_out(self.filter.message(text, trio.current_time()))
        return True

    def tell_person(self, text: str) -> None:
        """Show a line only to `connect` on a terminal, since any other client may be a program."""
        if self.is_on_terminal and self.role is not Role.WAITER:
            self.tell(printable(text))

    def tell_of_order(self, order: LogoutOrder) -> None:
        """Tell the client that an operator, or someone who takes the line, is logging it out."""
        if order.reason is Reason.TAKEN:
            self.tell(
                printable(f"{order.operator} is taking this line{f': {order.note}' if order.note else '.'}")
            )
        elif order.note:
            self.tell(printable(f"An operator is logging you out: {order.note}"))

    def tell_of_wait(self, logout: "Logout", why_it_waits: str) -> None:
        """Say once why access has ended."""
        if self.role is Role.VIEWER and not logout.has_told_client:
            logout.has_told_client = True
            why = _LIMITS.get(logout.order.reason, "This session has ended")
            self.tell(f"{why}, and your keys are ignored from now on. {why_it_waits}")

    def tell_of_result(self, result: LogoutResult) -> None:
        self.say_farewell(_DEVICE_IS_OFF if result.device_is_off else _FAREWELLS[result.outcome])

    def say_farewell(self, text: str) -> None:
        if self.filter.may_say_farewell(trio.current_time()):
            self.leg.send(encode_line(text))

    # The end

    def stop_writing(self, role: Role) -> None:
        """End what the client was in the middle of, since the gateway may type next."""
        self.role = role
        self.show_banner()
        self._carry_out(self.filter.stop_relaying(keeps_output=role is Role.VIEWER))

    def peer_left(self, *, is_client: bool) -> None:
        """Finish up after the client or the host has closed."""
        self.show_banner()
        self._carry_out(self.filter.closed(by_client=is_client))

    @property
    def undelivered(self) -> int:
        """How much of the host's output has not reached the client."""
        return max(0, self.leg.undelivered - self._probes)

    async def lose_if_dead(self) -> None:
        """Find out within seconds whether the client is still there, where keepalive would take minutes."""
        leg = self.leg
        is_waiting = bool(leg.undelivered)
        probe = b"" if is_waiting else self.filter.probe()
        with suppress(OSError):  # where no bytes can be sent, the kernel's probes must do
            for option in (socket.TCP_KEEPINTVL, socket.TCP_KEEPIDLE):
                leg.sock.setsockopt(socket.IPPROTO_TCP, option, 1)
        self._probes += len(probe)
        try:
            if probe:
                leg.reply(probe)
            with trio.move_on_after(_ANSWER_TIME):
                while not leg.ended:
                    if (is_waiting or probe) and not leg.undelivered:
                        return
                    await trio.sleep(_ANSWER_POLL)
            if not leg.ended and sockets.silence(leg.sock):
                leg.lose("it did not answer, when a caller came from its address")
        finally:
            self._probes -= len(probe)
            with suppress(OSError):
                sockets.tune(leg.sock, self.session.login.host.keepalive)

    # The filter's commands and events

    def _carry_out(self, out: list[Output]) -> None:
        """Act on what the filter returned for a timer or a message, and not for a peer's bytes."""
        for each in out:
            self._act(each, source=self.leg)

    def _act(self, output: Output, source: Leg) -> None:
        """Carry out one of the filter's commands, or report one of its events."""
        report = self.session.report
        match output:
            case TellClient(data):
                self.leg.reply(data)
            case TellHost(data):
                self._host_leg.reply(data)
            case ShowText(data):
                self.leg.offer(data)
            case Unread(data):
                source.unread(data)
            case PassSynch() if source is self.leg:
                self._counts.to_host += _SYNCH_LENGTH
                self._host_leg.send_synch()
            case PassSynch():
                self._counts.to_client += _SYNCH_LENGTH
                self.leg.send_synch()
            case LogOut(reason):
                self._line.log_out(reason)
            case FirstKeyTyped():
                self._line.before_first_key()
            case DeadlineMoved() if not self.session.ending:
                self._line.alarm.ring_by(self.deadline)
            case RepliesHeld():
                for leg in (self.leg, self._host_leg):
                    if self.filter.bytes_held(for_client=leg is self.leg) >= REPLY_LIMIT:
                        leg.lose("the gateway's replies piled up behind an open subnegotiation")
            case EncryptionStarted():
                _log.warning(
                    "%s: closed a session that began Telnet encryption, which hides LOGOUT from the gateway; "
                    'use tls and connect_tls, or set encryption = "refuse" to keep it in clear text',
                    self.session.job.host,
                )
                self._line.end(Cause.ERROR, "Telnet encryption started")
            case Warned(reason):
                report(EventKind.WARNING, reason)
            case WarningReply():
                report(EventKind.WARNING_REPLY, output)
            case WarningLifted():
                report(EventKind.WARNING_LIFTED)
            case RequestRefused():
                report(EventKind.REQUEST_REFUSED)
            case Anomaly():
                report(EventKind.ANOMALY, output)
                if output is not Anomaly.ENCRYPTION:
                    self._count_anomaly(trio.current_time())

    def _count_anomaly(self, now: float) -> None:
        """Suggest `protocol = "raw"` when much of what comes is not valid Telnet."""
        is_in_a_run = now - self._anomaly_at <= _LONGEST_PAUSE_BETWEEN_THEM
        self._anomalies, self._anomaly_at = self._anomalies * is_in_a_run + 1, now
        if self._anomalies == _ANOMALIES_OF_RAW_DATA:
            _suggest_raw_once(self.session.job.host)


@cache
def _suggest_raw_once(host: str) -> None:
    _log.warning(
        "%s: a session carried much that is not valid Telnet; if this port is a raw TCP port, "
        'set protocol = "raw", or binary data will be damaged',
        host,
    )
