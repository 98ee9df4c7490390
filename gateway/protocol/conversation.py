"""One session's policy: what crosses, what the gateway answers itself, and when the logout starts.

Each method takes what happened and the time, and returns commands and events, in order.
"""

from collections.abc import Callable
from math import inf
from typing import Protocol

from gateway.protocol import telnet
from gateway.protocol.commands import LogOut, PassSynch, ShowText, TellClient, TellHost, Unread
from gateway.protocol.events import (
    DeadlineMoved,
    EncryptionStarted,
    FirstKeyTyped,
    Output,
    RepliesHeld,
    Warned,
)
from gateway.protocol.keyboard import REPORT_GAP, Keyboard
from gateway.protocol.logout import Idle, LogoutOption
from gateway.protocol.options import Options
from gateway.protocol.outbox import Outbox
from gateway.protocol.rewriter import PieceKind, Rewriter
from gateway.protocol.stream import HostSide, Stream
from gateway.protocol.transfer import Transfer
from gateway.protocol.words import Anomaly, Reason, WarningReason

END_MESSAGE = "This session has a time limit: you will be logged out in {remaining}. Save your work."
HOST_MESSAGE = "The host is about to log you out."
# A host that repeats its WILL is answered each time, but the user is told only this often.
_HOST_WARNING_INTERVAL = 10.0
_SOH, _CAN = 1, 24  # one of them is in every packet that opens a file transfer
_HIDDEN_WITH_ENCRYPTION = telnet.HIDDEN.union(telnet.ENCRYPTION_STARTS)


class Watcher(Protocol):
    """Follows what the user types and sees, for the logout. See `dialogue.watch`."""

    @property
    def host_said(self) -> Callable[[bytes, float], None]: ...

    @property
    def mid_sequence(self) -> bool:
        """The host's output stops inside a character or an escape sequence."""

    def user_typed(self, keys: bytes, now: float) -> None: ...


class Conversation:
    """Decides what becomes of each byte of one session, and what its clocks do. The relay owns it."""

    def __init__(
        self,
        idle: Idle,
        watch: Watcher,
        *,
        max_duration: float,
        accept_requests: bool,
        refuse_encryption: bool,
        now: float,
    ) -> None:
        hidden = _HIDDEN_WITH_ENCRYPTION if refuse_encryption else telnet.HIDDEN
        self.has_typed = False
        self._logout = LogoutOption(idle, max_duration, accept_requests, now)
        self._idle = idle
        self._output_is_activity = idle.activity == "any"
        self._client, self._host = Rewriter(hidden), Rewriter(hidden)
        self._to_host, self._to_client = Stream(), Stream()
        self._watch = watch
        self._options = Options()
        self._keyboard = Keyboard()
        self._transfer = Transfer()
        self._outbox = Outbox()
        self._host_warned_at = -inf

    # Bytes

    def from_client(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if self._client.at_rest and 255 not in chunk:
            self._client_data(chunk, now, out)
            return out
        return self._rewrite(chunk, now, from_client=True)

    def from_host(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if self._host.at_rest and 255 not in chunk:
            self._host_data(chunk, now, out)
        else:
            out = self._rewrite(chunk, now, from_client=False)
        if self._outbox.waiting:
            out += self._say(now)
        return out

    def _client_data(self, data: bytes, now: float, out: list[Output]) -> None:
        if not self.has_typed:
            self.has_typed = True
            out.append(FirstKeyTyped())
        out.append(data)
        if self._transfer.watching or _SOH in data or _CAN in data:
            self._transfer.from_client(data, now)
            self._count_transfer(out)
        if self._keyboard.feed(data, now):
            self._key_pressed(data, now, out)
        else:
            out.append(DeadlineMoved())

    def _host_data(self, data: bytes, now: float, out: list[Output]) -> None:
        out.append(data)
        self._watch.host_said(data, now)
        if self._transfer.watching:
            self._transfer.from_host(data, now)
            self._count_transfer(out)
        if self._output_is_activity:
            out += self._activity(now)

    def _rewrite(self, chunk: bytes, now: float, *, from_client: bool) -> list[Output]:
        rewriter, stream = (self._client, self._to_host) if from_client else (self._host, self._to_client)
        take_data = self._client_data if from_client else self._host_data
        pieces, rest = rewriter.feed(chunk)
        out: list[Output] = []
        for piece in pieces:
            if isinstance(piece, Anomaly):
                out.append(piece)
                continue
            kind, data = piece
            if kind is PieceKind.DATA:
                take_data(data, now, out)
            elif kind is PieceKind.HIDDEN:
                out += self._answer(data[1], data[2], now, from_client=from_client)
                if out and isinstance(out[-1], LogOut):
                    return _joined(out)  # what follows a request does not reach the host
            elif kind is PieceKind.OPENING:
                if telnet.ENCRYPTION_STARTS.get(data[0]) == data[1]:
                    return _joined([*out, Anomaly.ENCRYPTION, EncryptionStarted()])
            elif kind is PieceKind.SUBNEGOTIATION:
                stream.enter_subnegotiation()
                out.append(data)
            else:
                if kind is PieceKind.COMMAND:
                    self._command(data, now, out, from_client=from_client)
                elif kind is PieceKind.NEGOTIATION:
                    self._options.overhear(data[1], data[2], from_client=from_client)
                    out.append(data)
                # IAC SE ends a subnegotiation, and so does any other command.
                if held := stream.leave_subnegotiation():
                    out.append(TellHost(held) if from_client else TellClient(held))
        if rest:
            out.append(Unread(rest))
        return _joined(out)

    def _command(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if from_client and command[1] in telnet.KEY_COMMANDS:
            if not self.has_typed:
                self.has_typed = True
                out.append(FirstKeyTyped())
            self._key_pressed(command, now, out)
        out.append(PassSynch() if command[1] == telnet.DM else command)

    # The options that the gateway answers itself

    def _answer(self, verb: int, option: int, now: float, *, from_client: bool) -> list[Output]:
        if from_client and option == telnet.LOGOUT and verb == telnet.DO:
            return self._placed(self._logout.receive_do(now))
        if from_client and option == telnet.LOGOUT and verb == telnet.DONT:
            return self._placed(self._logout.receive_dont(now))
        if verb not in telnet.REFUSAL_OF:
            return []
        refusal = bytes([telnet.IAC, telnet.REFUSAL_OF[verb], option])
        out = self._placed([TellClient(refusal) if from_client else TellHost(refusal)])
        host_warns = not from_client and (verb, option) == (telnet.WILL, telnet.LOGOUT)
        if host_warns and now >= self._host_warned_at + _HOST_WARNING_INTERVAL:
            self._host_warned_at = now
            self._outbox.add(HOST_MESSAGE)
            out.append(Warned(WarningReason.HOST))
        return out

    def _placed(self, out: list[Output]) -> list[Output]:
        """Hold back the gateway's bytes that would land inside a subnegotiation."""
        placed: list[Output] = []
        for each in out:
            if isinstance(each, TellClient) and self._to_client.in_subnegotiation:
                self._to_client.hold(each.data)
                placed.append(RepliesHeld())
            elif isinstance(each, TellHost) and self._to_host.in_subnegotiation:
                self._to_host.hold(each.data)
                placed.append(RepliesHeld())
            else:
                placed.append(each)
        return placed

    def bytes_held(self, *, for_client: bool) -> int:
        return len(self._to_client.held if for_client else self._to_host.held)

    # Activity

    def _key_pressed(self, keys: bytes, now: float, out: list[Output]) -> None:
        self._watch.user_typed(keys, now)
        if self._logout.nothing_to_lift:
            self._logout.touch(now)
        else:
            out += self._activity(now)

    def _activity(self, now: float) -> list[Output]:
        if self._outbox.waiting:
            self._outbox.discard(self._idle.message)
        return self._placed(self._logout.activity(now))

    def _count_transfer(self, out: list[Output]) -> None:
        """A transfer is activity until it ends, which moves with every packet."""
        if self._transfer.until < self._logout.busy_until:
            out.append(DeadlineMoved())
        elif self._transfer.until > self._logout.busy_until and not self._logout.nothing_to_lift:
            out += self._activity(self._logout.active_at)
        self._logout.stay_busy(self._transfer.until)

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`. Activity moves it later without notice; ticking early is harmless."""
        text_at = self._outbox.retry_at if self._outbox.waiting else inf
        return min(self._logout.deadline + self._wait_for_key, self._keyboard.deadline, text_at)

    @property
    def _wait_for_key(self) -> float:
        """How long the clocks wait for bytes that may yet turn out to be a key."""
        return REPORT_GAP if self._keyboard.deadline < inf else 0.0

    def tick(self, now: float) -> list[Output]:
        out: list[Output] = []
        if now >= self._keyboard.deadline:
            self._keyboard.forget()
            self._key_pressed(b"\x1b", now, out)
        if now >= self._logout.deadline + self._wait_for_key:
            out += self._placed(self._logout.tick(now))
        if Warned(WarningReason.IDLE) in out and self._idle.message:
            self._outbox.add(self._idle.message, self._logout.idle_ends_at)
        if Warned(WarningReason.MAX_DURATION) in out:
            self._outbox.add(END_MESSAGE, self._logout.ends_at)
        return out + self._say(now) if self._outbox.waiting else out

    def message(self, text: str, now: float) -> list[Output]:
        self._outbox.add(text)
        return self._say(now)

    @property
    def record_mode(self) -> bool:
        return self._options.record_mode

    @property
    def warned(self) -> bool:
        return self._logout.warned

    def idle_seconds(self, now: float) -> float:
        return max(0, now - max(self._logout.active_at, self._logout.busy_until))

    def _say(self, now: float) -> list[Output]:
        """Send the waiting text, if the stream can take it."""
        outbox = self._outbox
        if self.record_mode:
            outbox.take(now)
            return []
        if now < self._transfer.until:
            retry_at = self._transfer.until
        elif self._to_client.in_subnegotiation:
            retry_at = inf  # only the host's next bytes can end it
        elif self._watch.mid_sequence and now < outbox.patience_ends_at:
            retry_at = outbox.be_patient(now)
        else:
            return [ShowText(outbox.take(now))]
        is_sooner = retry_at < outbox.retry_at
        outbox.postpone(retry_at)
        return [DeadlineMoved()] if is_sooner else []

    # The end

    def closed(self, *, by_client: bool) -> list[Output]:
        rewriter = self._client if by_client else self._host
        return [Anomaly.TRUNCATED_COMMAND] if rewriter.holds_a_command else []

    def agreed_logout(self, now: float) -> Reason | None:
        """The logout that the client has agreed to, if it goes away now."""
        return self._logout.reason_on_close(now)

    def take_over(self) -> tuple[list[Output], HostSide]:
        """Stop relaying, for a logout: end what either peer left open, and hand over the host's side."""
        to_client = self._to_client.cut_short()
        host_side = HostSide(self._host, self._options, opening=self._to_host.cut_short())
        return [TellClient(to_client)] if to_client else [], host_side

    def may_say_farewell(self, now: float) -> bool:
        """Whether a last line may follow what the client has been sent so far."""
        return not self.record_mode and now >= self._transfer.until


def _joined(out: list[Output]) -> list[Output]:
    """Join neighbouring bytes, so that they leave in one write."""
    joined: list[Output] = []
    for each in out:
        match joined[-1:], each:
            case [bytes(earlier)], bytes(later):
                joined[-1] = earlier + later
            case [TellClient(earlier)], TellClient(later):
                joined[-1] = TellClient(earlier + later)
            case [TellHost(earlier)], TellHost(later):
                joined[-1] = TellHost(earlier + later)
            case _:
                joined.append(each)
    return joined
