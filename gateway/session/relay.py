"""Moves one session's bytes between its two legs, and carries out what the filter decides."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Protocol

import trio

from gateway.config.settings import Host
from gateway.net.leg import REPLY_LIMIT, Leg
from gateway.observe.events import EventKind
from gateway.observe.metrics import HostCounts
from gateway.saving import Fields
from gateway.session.hints import AnomalyRun
from gateway.telnet.banner import Banner
from gateway.telnet.commands import LogOut, PassSynch, ShowText, TellClient, TellHost, Unread
from gateway.telnet.ending import Cause
from gateway.telnet.events import (
    DeadlineMoved,
    EncryptionStarted,
    FirstKeyTyped,
    Output,
    RepliesHeld,
    RequestRefused,
    Warned,
    WarningLifted,
)
from gateway.telnet.filter import TelnetFilter
from gateway.telnet.outbox import encode_line
from gateway.telnet.reasons import Reason, WarningReply
from gateway.telnet.replay import Replay
from gateway.telnet.rewriter import Anomaly
from gateway.telnet.stream import HostSide
from gateway.terminal.terminal import Terminal

_log = logging.getLogger(__name__)
# While the host is not reading, this much is read ahead, so that a request behind type-ahead is seen.
READ_AHEAD = 256 << 10
_SYNCH_LENGTH = 2
# Input that is waiting at a deadline is read first. The clocks wait so long for that, and look so often.
_CATCH_UP_TIME = 0.25
_CATCH_UP_STEP = 0.005
# The banner waits so long for the host's first bytes, to leave in one write with them. Text that comes alone
# tells a script in s3270 that the host is ready for typing, before TN3270E has even been offered.
_BANNER_WAIT = 1.0
_CONSOLE_BANNER_WAIT = 0.25  # a line or a raw port is often silent, and is no 5250
# A client that is kept through a logout cannot slow the host down, so it is lost if it falls this far behind.
_MOST_BEHIND = 1 << 20


class Owner(Protocol):
    """What a relay asks of its session."""

    def log_out(self, reason: Reason) -> None: ...

    def end(self, cause: Cause, detail: str | None) -> None: ...

    def before_first_key(self) -> None: ...

    def wake_by(self, deadline: float) -> None: ...


class Relay:
    """Joins a filter to two legs. Its session owns it, and decides which leg's bytes it is given."""

    SAVED = Fields(
        _filter=TelnetFilter,
        _anomalies=AnomalyRun,
        _tick_not_before=float,
        _catch_up_by=float,
        _banner=Banner | None,
        _replay=Replay | None,
        remade="_owner client host _settings _counts _report _probes _send_to_client",
    )

    def __init__(
        self,
        owner: Owner,
        client: Leg,
        host: Leg,
        settings: Host,
        terminal: Terminal,
        counts: HostCounts,
        report: Callable[[EventKind, str | None], None],
    ) -> None:
        self._filter = TelnetFilter(
            settings.idle,
            terminal,
            max_duration=settings.max_duration,
            accept_requests=settings.logout.requests == "accept",
            refuse_encryption=settings.encryption == "refuse",
            raw=settings.protocol == "raw",
            keeps_client=settings.logout.keep_connection,
            now=trio.current_time(),
        )
        self._owner = owner
        self.client, self.host = client, host
        self._settings = settings
        self._counts = counts
        self._report = report
        self._anomalies = AnomalyRun(settings.name)
        self._tick_not_before = -inf
        self._catch_up_by = inf
        self._banner = _banner_for(settings)
        self._replay = Replay(raw=settings.protocol == "raw") if settings.logout.grace else None
        self._probes = 0  # the bytes of those that are on their way to the client
        self._send_to_client = self._send_and_keep if self._replay else client.send

    # Bytes. These run in the legs' callbacks.

    def from_client(self, chunk: bytes, now: float) -> None:
        for each in self._filter.from_client(chunk, now):
            if type(each) is bytes:
                self._counts.to_host += len(each)
                self.host.send(each)
            else:
                self._act(each, source=self.client)

    def from_host(self, chunk: bytes, now: float) -> None:
        if self._banner:
            self._greet(self._banner, chunk, now)
            return
        for each in self._filter.from_host(chunk, now):
            if type(each) is bytes:
                self._counts.to_client += len(each)
                self._send_to_client(each)
            else:
                self._act(each, source=self.host)

    def _send_and_keep(self, data: bytes) -> None:
        assert self._replay
        self.client.send(data)
        self._replay.add(data, missed=self.client.failed)

    def _greet(self, banner: Banner, chunk: bytes, now: float) -> None:
        """Pass on the host's first bytes. The banner leaves in one write with those that it goes before."""
        was_record_mode, terminal_is_known = self._filter.record_mode, self._filter.terminal_is_known
        out = self._filter.from_host(chunk, now)
        sent = b"".join(each for each in out if type(each) is bytes)
        client = self.client
        client.hold()
        try:
            if was_record_mode:
                self._banner = None
            elif sent and banner.goes_before(sent, terminal_is_known=terminal_is_known):
                self._show_banner()
            for each in out:
                if type(each) is bytes:
                    self._counts.to_client += len(each)
                    self._send_to_client(each)
                else:
                    self._act(each, source=self.host)
        finally:
            client.release()

    def _show_banner(self) -> None:
        if banner := self._banner:
            self._banner = None
            if not self._filter.is_5250:
                self.client.send(banner.text)

    def apply_back_pressure(self) -> None:
        """Read neither peer faster than the other takes its bytes."""
        self.client.pause(len(self.host.queue) >= READ_AHEAD)
        self.host.pause(bool(self.client.queue))

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        due_at = self._banner.due_at if self._banner else inf
        return min(max(self._filter.deadline, self._tick_not_before), due_at)

    def tick(self, waited: float) -> None:
        """`waited` is how long this call has waited for its turn."""
        now = trio.current_time()
        if self._banner and now >= self._banner.due_at:
            self._show_banner()
        if now < self._filter.deadline:
            self._catch_up_by = inf
        elif now < self._catch_up_by and (self.client.input_waits or self.host.input_waits):
            # After a stall the timers fire first, while the keys that were typed meanwhile lie unread.
            self._catch_up_by = min(self._catch_up_by, now + _CATCH_UP_TIME)
            self._tick_not_before = now + _CATCH_UP_STEP
        else:
            self._catch_up_by = inf
            undelivered = 0 if self.client.ended else self.client.undelivered
            self._carry_out(self._filter.tick(now, undelivered, waited))

    def tell(self, text: str) -> bool:
        """Return whether the session can show text."""
        if self._filter.record_mode:
            return False
        self._carry_out(self._filter.message(text, trio.current_time()))
        return True

    @property
    def has_typed(self) -> bool:
        return self._filter.has_typed

    @property
    def warned(self) -> bool:
        return self._filter.warned

    @property
    def idle_seconds(self) -> float:
        return self._filter.idle_seconds(trio.current_time())

    # A client that goes, and one that returns

    @property
    def can_be_resumed(self) -> bool:
        """Its user has typed, has asked for no logout, and is on no 3270 or 5250 screen."""
        telnet = self._filter
        return telnet.has_typed and not (telnet.was_asked_to_end or self.agreed_logout or telnet.record_mode)

    @contextmanager
    def probing_client(self) -> Iterator[bool]:
        """Send the client bytes that it ignores, but must acknowledge. Yield whether any are under way."""
        is_waiting = bool(self.client.undelivered)
        probe = b"" if is_waiting else self._filter.probe()
        self._probes += len(probe)
        try:
            if probe:
                self.client.reply(probe)
            yield is_waiting or bool(probe)
        finally:
            self._probes -= len(probe)

    def drop_client(self) -> None:
        assert self._replay
        self._replay.client_left(max(0, self.client.undelivered - self._probes))
        self._carry_out(self._filter.client_left(trio.current_time()))

    def take_client(self, leg: Leg) -> None:
        assert self._replay
        self.client, self._banner = leg, _banner_for(self._settings)
        self._show_banner()
        if missed := self._replay.take():
            leg.send(missed)
        self._carry_out(self._filter.client_returned(trio.current_time()))

    # A client that is kept through a logout

    def from_client_in_logout(self, chunk: bytes, now: float) -> None:
        for each in self._filter.from_client_in_logout(chunk, now):
            if type(each) is bytes:
                self.host.reply(each)
            else:
                self._act(each, source=self.client)

    def from_host_in_logout(self, chunk: bytes) -> None:
        if data := self._filter.from_host_in_logout(chunk):
            self._counts.to_client += len(data)
            self.client.send(data)
            if len(self.client.queue) > _MOST_BEHIND:
                self.client.lose("it left the host's output unread during a logout")

    @property
    def has_both_peers(self) -> bool:
        return all(leg.writable and not leg.ended for leg in (self.client, self.host))

    def begin_afresh(self) -> None:
        self._filter.begin_afresh(trio.current_time())
        self.apply_back_pressure()

    # The end

    def drop_held_keys(self) -> None:
        """Forget the first keys, if they still wait for the journal."""
        if self.host.held:
            self.host.drop_queue(framed=self._settings.protocol != "raw")
            self.host.release()

    @property
    def agreed_logout(self) -> Reason | None:
        return self._filter.agreed_logout(trio.current_time())

    def peer_left(self, *, client: bool) -> None:
        self._show_banner()
        self._carry_out(self._filter.closed(by_client=client))

    def hand_over(self) -> HostSide:
        """Give up the host's side, for a logout."""
        self._show_banner()
        out, host_side = self._filter.take_over()
        self._carry_out(out)
        return host_side

    def say_farewell(self, text: str) -> None:
        if self._filter.may_say_farewell(trio.current_time()):
            self.client.send(encode_line(text))

    def close(self) -> None:
        self.client.close()
        self.host.close()
        del self._owner, self._send_to_client  # without the cycles, a session's memory is freed at once

    # Commands and events

    def _carry_out(self, out: list[Output]) -> None:
        """For output that no bytes caused."""
        for each in out:
            self._act(each, source=self.client)

    def _act(self, output: Output, source: Leg) -> None:
        match output:
            case TellClient(data):
                self.client.reply(data)
            case TellHost(data):
                self.host.reply(data)
            case ShowText(data):
                self.client.offer(data)
            case Unread(data):
                source.unread(data)
            case PassSynch():
                self._pass_synch(source)
            case LogOut(reason):
                self._owner.log_out(reason)
            case FirstKeyTyped():
                self._owner.before_first_key()
            case DeadlineMoved():
                self._owner.wake_by(self.deadline)
            case RepliesHeld():
                self._limit_held_replies()
            case EncryptionStarted():
                self._refuse_encryption()
            case Warned() if self.client.ended:
                pass  # the line is held, and no one hears it
            case Warned(reason):
                self._report(EventKind.WARNING, reason)
            case WarningReply():
                self._report(EventKind.WARNING_REPLY, output)
            case WarningLifted():
                self._report(EventKind.WARNING_LIFTED, None)
            case RequestRefused():
                self._report(EventKind.REQUEST_REFUSED, None)
            case Anomaly():
                self._report(EventKind.ANOMALY, output)
                self._anomalies.add(output, trio.current_time())

    def _pass_synch(self, source: Leg) -> None:
        if source is self.client:
            self._counts.to_host += _SYNCH_LENGTH
            self.host.send_synch()
        else:
            self._counts.to_client += _SYNCH_LENGTH
            self.client.send_synch()

    def _limit_held_replies(self) -> None:
        for leg in (self.client, self.host):
            if self._filter.bytes_held(for_client=leg is self.client) >= REPLY_LIMIT:
                leg.lose("the gateway's replies piled up behind an open subnegotiation")

    def _refuse_encryption(self) -> None:
        _log.warning(
            "%s: closed a session that began Telnet encryption, which hides LOGOUT from the gateway; "
            'use tls and connect_tls, or set encryption = "refuse" to keep it in clear text',
            self._settings.name,
        )
        self._owner.end(Cause.ERROR, "Telnet encryption started")


def _banner_for(settings: Host) -> Banner | None:
    if not settings.banner:
        return None
    wait = _CONSOLE_BANNER_WAIT if settings.exclusive or settings.protocol == "raw" else _BANNER_WAIT
    return Banner(settings.banner, trio.current_time() + wait)
