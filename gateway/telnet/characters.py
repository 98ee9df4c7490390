"""A session in character mode: what counts as typing, file transfers, and the gateway's lines of text."""

import re
from math import inf

from gateway.telnet.events import DeadlineMoved, Output, ShowText
from gateway.telnet.host import HostSide, TerminalInput
from gateway.telnet.logout_option import LogoutOption
from gateway.telnet.messages import Outbox
from gateway.telnet.reasons import WarningReason
from gateway.telnet.stream import Stream
from gateway.telnet.transfers import TransferDetector, may_open

# How long the start of a report may wait for its end. After that it was a key, such as ESC.
REPORT_GAP = 0.5
_LONGEST_REPORT = 256
# More than this in one read is a paste or a file, which is not searched for reports.
_LONGEST_SEARCH = 1024

# A terminal sends XON and XOFF whenever its buffer needs it, even in the middle of a report.
_FLOW = b"\x11\x13"
_FLOW_WITH_PARITY = _FLOW + b"\x91\x93"
# After a byte with its high bit set, 9B is part of a UTF-8 character.
_CSI = rb"(?:\x1b\[|(?<![\x80-\xff])\x9b)"
# Cursor position, device attributes, status, mode, terminal and window reports; keyboard and graphics
# settings; a window's focus; answers in control strings (version, settings, colours); a VT52's identity.
_REPORT = re.compile(
    _CSI + rb"(?:[?>=]?[0-9;]{1,64}(?:[Rcntx]|\$y)|\?[0-9;]{1,64}[uS]|[IO])"
    rb"|\x1b[P\]][ -~]{1,200}(?:\x07|\x1b\\)"
    rb"|\x1b/[A-Z]"
)
_AUTOMATIC = re.compile(rb"(?:\0+|%s)*" % _REPORT.pattern)
_REPORT_START = re.compile(rb"(?:%s[?>=]?[0-9;]*\$?|\x1b[P\]][ -~]*\x1b?|\x1b/?)\Z" % _CSI)
# Any other byte that comes alone was typed.
AUTOMATIC_BYTES = frozenset(bytes([byte]) for byte in b"\0\x1b\x9b" + _FLOW_WITH_PARITY)


class Keyboard:
    """Tells what a person typed from what their terminal sent by itself. It holds no data back."""

    __slots__ = ("deadline", "undecided")

    def __init__(self) -> None:
        self.undecided = b""  # what may be the start of a report
        self.deadline = inf  # when that turns out to have been typed

    def feed(self, data: bytes, now: float) -> bytes:
        """Return what a person typed: of `data`, and of what was undecided before it."""
        if not data.lstrip(_FLOW_WITH_PARITY):
            return b""
        if len(data) > _LONGEST_SEARCH and not self.undecided and data[:1] not in AUTOMATIC_BYTES:
            return data
        data = self.give_up() + data.translate(None, _FLOW)
        automatic = _AUTOMATIC.match(data)
        assert automatic is not None  # the pattern matches the empty string
        keys = data[automatic.end() :]
        if len(keys) > _LONGEST_SEARCH or not (b"\x1b" in keys or b"\x9b" in keys):
            return keys
        keys = _REPORT.sub(b"", keys)
        if start := _REPORT_START.search(keys, max(0, len(keys) - _LONGEST_REPORT)):
            self.undecided, self.deadline = start.group(), now + REPORT_GAP
            return keys[: start.start()]
        return keys

    def give_up(self) -> bytes:
        """Return what was undecided, and wait no longer for its end."""
        undecided, self.undecided, self.deadline = self.undecided, b"", inf
        return undecided


END_MESSAGE = "This session has a time limit: you will be logged out in {remaining}. Save your work."
# Most reads are one key that can begin neither a report nor a transfer: a character, Enter or an arrow.
_PLAIN_KEYS = frozenset(
    ({bytes([byte]) for byte in range(256) if not may_open(bytes([byte]))} - AUTOMATIC_BYTES)
    | {b"\r\0", b"\r\n"}
    | {start + bytes([arrow]) for start in (b"\x1b[", b"\x1bO") for arrow in b"ABCD"}
)
_LONGEST_KEY = 3


class CharacterMode:
    """A `Mode`, owned by the session's `TelnetFilter`. It holds no data back."""

    def __init__(self, logout: LogoutOption, host: HostSide[TerminalInput], to_client: Stream) -> None:
        self._idle_message = logout.idle.message
        self._logout = logout
        self._host, self._terminal = host, host.terminal
        self._to_client = to_client
        self.keyboard = Keyboard()
        self.transfer = TransferDetector(doubles_255=not host.raw)
        self.outbox = Outbox()
        self.at_rest = True  # neither a report nor a transfer may be under way

    # Bytes

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None:
        if len(data) <= _LONGEST_KEY and data in _PLAIN_KEYS and self.at_rest:
            self._terminal.user_typed(data, now)
            self._logout.key_pressed(now, out)
        else:
            self._sift(data, now, out)
        out.append(data)

    def _sift(self, data: bytes, now: float, out: list[Output]) -> None:
        """Tell typing from a terminal's reports, and look for a transfer."""
        transfer, keyboard = self.transfer, self.keyboard
        was_undecided = keyboard.undecided
        if keys := keyboard.feed(data, now):
            self._terminal.user_typed(keys, now)
            self._logout.key_pressed(now, out)
        if was_undecided or keyboard.undecided:
            out.append(DeadlineMoved())
        if transfer.watching or may_open(data):
            transfer.from_client(data, now)
            self._host.transfer_until = transfer.until
            self._logout.stay_busy(transfer.until, out)
            self.advance(now, out)
        self.at_rest = not (transfer.watching or keyboard.undecided)

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None:
        out.append(data)
        if self.transfer.watching:
            until = self.transfer.until
            self.transfer.from_host(data, now)
            self._host.transfer_until = max(until, self.transfer.until)
            self._host.on_data(data, now)
            self._host.transfer_until = self.transfer.until
            self._logout.stay_busy(self.transfer.until, out)
        else:
            self._host.on_data(data, now)
        if self.outbox.waiting:
            self.advance(now, out)

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        self._terminal.user_typed(command, now)
        self._logout.key_pressed(now, out)

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        out.append(command)  # some hosts mark their prompts so

    def make_way(self, now: float, out: list[Output]) -> None:
        """Do nothing, since a line of text leaves nothing to restore."""

    # Time and text

    @property
    def deadline(self) -> float:
        return min(self.keyboard.deadline, self.outbox.retry_at)

    @property
    def may_be_a_key(self) -> bool:
        return bool(self.keyboard.undecided)

    def tick(self, now: float, undelivered: int, out: list[Output]) -> None:
        if now >= self.keyboard.deadline:
            self._terminal.user_typed(self.keyboard.give_up(), now)
            self._logout.key_pressed(now, out)
        self.transfer.note_backlog(undelivered, now)
        self._logout.stay_busy(self.transfer.until, out)

    def warn(self, reason: WarningReason, ends_at: float) -> None:
        if reason is WarningReason.MAX_DURATION:
            self.outbox.add(END_MESSAGE, ends_at)
        elif self._idle_message:
            self.outbox.discard(self._idle_message)
            self.outbox.add(self._idle_message, ends_at)

    def say(self, text: str) -> None:
        self.outbox.add(text)

    def takes_text(self, now: float) -> bool:
        return now >= self.transfer.until

    def advance(self, now: float, out: list[Output]) -> None:
        """Send the waiting text, unless it would break a transfer, a subnegotiation or a sequence."""
        outbox = self.outbox
        if outbox.waiting and not self._logout.warned_idle:
            outbox.discard(self._idle_message)
        if not outbox.waiting:
            return
        if now < self.transfer.until:
            retry_at = self.transfer.until
        elif self._to_client.in_subnegotiation:
            retry_at = inf  # only the host's next bytes can end it
        elif self._terminal.mid_sequence and now < outbox.patience_ends_at:
            retry_at = outbox.be_patient(now)
        else:
            out.append(ShowText(outbox.take(now)))
            return
        if retry_at < outbox.retry_at:
            out.append(DeadlineMoved())
        outbox.retry_at = retry_at

    # The end

    def leave(self) -> None:
        """Drop what is waiting, since record mode, another client or another user follows."""
        self.keyboard, self.outbox = Keyboard(), Outbox()

    def finish(self) -> None:
        """Count a last ESC as a key, since no more bytes can show that it began a report."""
        if self.keyboard.undecided:
            typed_at = self.keyboard.deadline - REPORT_GAP
            self._terminal.user_typed(self.keyboard.give_up(), typed_at)
            self._logout.has_typed = True
