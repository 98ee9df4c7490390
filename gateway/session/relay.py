"""Moves one session's bytes between its two legs, and carries out what the conversation decides."""

import logging
from collections.abc import Callable
from math import inf
from typing import Protocol

import trio

from gateway.config.settings import Host
from gateway.dialogue.watch import Watch
from gateway.net.leg import REPLY_LIMIT, Leg
from gateway.observe.events import EventKind
from gateway.observe.metrics import HostCounts
from gateway.protocol.commands import LogOut, PassSynch, ShowText, TellClient, TellHost, Unread
from gateway.protocol.conversation import Conversation
from gateway.protocol.ending import Cause
from gateway.protocol.events import (
    DeadlineMoved,
    EncryptionStarted,
    FirstKeyTyped,
    Output,
    RepliesHeld,
    RequestRefused,
    Warned,
    WarningLifted,
)
from gateway.protocol.outbox import encode_line
from gateway.protocol.stream import HostSide
from gateway.protocol.words import Anomaly, Reason, WarningReply
from gateway.session.hints import AnomalyRun

_log = logging.getLogger(__name__)
# While the host is not reading, this much is read ahead, so that a request behind type-ahead is seen.
READ_AHEAD = 256 << 10
_SYNCH_LENGTH = 2
# Input that is waiting at a deadline is read first. The clocks wait so long for that, and look so often.
_CATCH_UP_TIME = 0.25
_CATCH_UP_STEP = 0.005
# The banner waits so long for the host's first bytes, to leave in one write with them. Text that comes alone
# tells a script in s3270 that the host is ready for typing, before TN3270E has even been offered.
_BANNER_WAIT = 0.25


class Owner(Protocol):
    """What a relay asks of its session."""

    def log_out(self, reason: Reason) -> None: ...

    def end(self, cause: Cause, detail: str | None) -> None: ...

    def before_first_key(self) -> None: ...

    def wake_by(self, deadline: float) -> None: ...


class Relay:
    """Joins a conversation to two legs. Its session owns it, and decides which leg's bytes it is given."""

    def __init__(
        self,
        owner: Owner,
        client: Leg,
        host: Leg,
        settings: Host,
        watch: Watch,
        counts: HostCounts,
        report: Callable[[EventKind, str | None], None],
    ) -> None:
        self._conversation = Conversation(
            settings.idle,
            watch,
            max_duration=settings.max_duration,
            accept_requests=settings.logout.requests == "accept",
            refuse_encryption=settings.encryption == "refuse",
            raw=settings.protocol == "raw",
            now=trio.current_time(),
        )
        self._owner = owner
        self._client, self._host = client, host
        self._settings = settings
        self._counts = counts
        self._report = report
        self._anomalies = AnomalyRun(settings.name)
        self._tick_not_before = -inf
        self._catch_up_by = inf
        self._banner_due_at = trio.current_time() + _BANNER_WAIT if settings.banner else inf
        self._owes_banner = bool(settings.banner)

    # Bytes. These run in the legs' callbacks.

    def from_client(self, chunk: bytes, now: float) -> None:
        for each in self._conversation.from_client(chunk, now):
            if type(each) is bytes:
                self._counts.to_host += len(each)
                self._host.send(each)
            else:
                self._act(each, source=self._client)

    def from_host(self, chunk: bytes, now: float) -> None:
        if self._owes_banner:
            self._greet(chunk, now)
            return
        for each in self._conversation.from_host(chunk, now):
            if type(each) is bytes:
                self._counts.to_client += len(each)
                self._client.send(each)
            else:
                self._act(each, source=self._host)

    def _greet(self, first_chunk: bytes, now: float) -> None:
        self._client.hold()
        try:
            self._show_banner()
            self.from_host(first_chunk, now)
        finally:
            self._client.release()

    def _show_banner(self) -> None:
        if self._owes_banner:
            self._owes_banner, self._banner_due_at = False, inf
            self._client.send(encode_line(self._settings.banner).removeprefix(b"\r\n"))

    def apply_back_pressure(self) -> None:
        """Read neither peer faster than the other takes its bytes."""
        self._client.pause(len(self._host.queue) >= READ_AHEAD)
        self._host.pause(bool(self._client.queue))

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`."""
        return min(max(self._conversation.deadline, self._tick_not_before), self._banner_due_at)

    def tick(self) -> None:
        now = trio.current_time()
        if now >= self._banner_due_at:
            self._show_banner()
        if now < self._conversation.deadline:
            self._catch_up_by = inf
        elif now < self._catch_up_by and (self._client.input_waits or self._host.input_waits):
            # After a stall the timers fire first, while the keys that were typed meanwhile lie unread.
            self._catch_up_by = min(self._catch_up_by, now + _CATCH_UP_TIME)
            self._tick_not_before = now + _CATCH_UP_STEP
        else:
            self._catch_up_by = inf
            self._carry_out(self._conversation.tick(now, self._client.undelivered))

    def tell(self, text: str) -> bool:
        """Return whether the session can show text."""
        if self._conversation.record_mode:
            return False
        self._carry_out(self._conversation.message(text, trio.current_time()))
        return True

    @property
    def has_typed(self) -> bool:
        return self._conversation.has_typed

    @property
    def warned(self) -> bool:
        return self._conversation.warned

    @property
    def idle_seconds(self) -> float:
        return self._conversation.idle_seconds(trio.current_time())

    # The end

    @property
    def agreed_logout(self) -> Reason | None:
        return self._conversation.agreed_logout(trio.current_time())

    def peer_left(self, *, client: bool) -> None:
        self._show_banner()
        self._carry_out(self._conversation.closed(by_client=client))

    def hand_over(self) -> HostSide:
        """Give up the host's side, for a logout."""
        self._show_banner()
        out, host_side = self._conversation.take_over()
        self._carry_out(out)
        return host_side

    def say_farewell(self, text: str) -> None:
        if self._conversation.may_say_farewell(trio.current_time()):
            self._client.send(encode_line(text))

    def close(self) -> None:
        del self._owner  # without the cycle, a session's memory is freed at once

    # Commands and events

    def _carry_out(self, out: list[Output]) -> None:
        """For output that no bytes caused."""
        for each in out:
            self._act(each, source=self._client)

    def _act(self, output: Output, source: Leg) -> None:
        match output:
            case TellClient(data):
                self._client.reply(data)
            case TellHost(data):
                self._host.reply(data)
            case ShowText(data):
                self._client.offer(data)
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
        if source is self._client:
            self._counts.to_host += _SYNCH_LENGTH
            self._host.send_synch()
        else:
            self._counts.to_client += _SYNCH_LENGTH
            self._client.send_synch()

    def _limit_held_replies(self) -> None:
        for leg in (self._client, self._host):
            if self._conversation.bytes_held(for_client=leg is self._client) >= REPLY_LIMIT:
                leg.lose("the gateway's replies piled up behind an open subnegotiation")

    def _refuse_encryption(self) -> None:
        _log.warning(
            "%s: closed a session that began Telnet encryption, which hides LOGOUT from the gateway; "
            'use tls and connect_tls, or set encryption = "refuse" to keep it in clear text',
            self._settings.name,
        )
        self._owner.end(Cause.ERROR, "Telnet encryption started")
