"""A session in character mode: what counts as typing, file transfers, and the gateway's lines of text."""

from collections.abc import Callable
from math import inf
from typing import Protocol

from gateway.saving import Fields
from gateway.telnet.commands import ShowText
from gateway.telnet.events import DeadlineMoved, Output
from gateway.telnet.keyboard import AUTOMATIC_BYTES, REPORT_GAP, Keyboard
from gateway.telnet.logout import Idle, LogoutOption
from gateway.telnet.outbox import Outbox
from gateway.telnet.reasons import WarningReason
from gateway.telnet.stream import Stream
from gateway.telnet.transfers.detector import TransferDetector, may_open

END_MESSAGE = "This session has a time limit: you will be logged out in {remaining}. Save your work."
# Most reads are one key that can begin neither a report nor a transfer: a character, Enter or an arrow.
_PLAIN_KEYS = frozenset(
    ({bytes([byte]) for byte in range(256) if not may_open(bytes([byte]))} - AUTOMATIC_BYTES)
    | {b"\r\0", b"\r\n"}
    | {start + bytes([arrow]) for start in (b"\x1b[", b"\x1bO") for arrow in b"ABCD"}
)
_LONGEST_KEY = 3


class TerminalInput(Protocol):
    """Follows what the user types and sees, for the logout. See `terminal.terminal`."""

    @property
    def host_said(self) -> Callable[[bytes, float], None]: ...

    @property
    def mid_sequence(self) -> bool:
        """The host's output stops inside a character or an escape sequence."""

    def user_typed(self, keys: bytes, now: float) -> None: ...


class CharacterMode:
    """A `Mode`, owned by the session's `TelnetFilter`. It holds no data back."""

    SAVED = Fields(
        _keyboard=Keyboard,
        _transfer=TransferDetector,
        _outbox=Outbox,
        _at_rest=bool,
        remade="_idle_message _logout _terminal _to_client",
    )

    def __init__(
        self,
        idle: Idle,
        logout: LogoutOption,
        terminal: TerminalInput,
        to_client: Stream,
        *,
        doubles_255: bool,
    ) -> None:
        self._idle_message = idle.message
        self._logout = logout
        self._terminal = terminal
        self._to_client = to_client
        self._keyboard = Keyboard()
        self._transfer = TransferDetector(doubles_255=doubles_255)
        self._outbox = Outbox()
        self._at_rest = True  # neither a report nor a transfer may be under way

    # Bytes

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None:
        if len(data) <= _LONGEST_KEY and data in _PLAIN_KEYS and self._at_rest:
            self._terminal.user_typed(data, now)
            self._logout.key_pressed(now, out)
        else:
            self._sift(data, now, out)
        out.append(data)

    def _sift(self, data: bytes, now: float, out: list[Output]) -> None:
        """Tell typing from a terminal's reports, and look for a transfer."""
        transfer, keyboard = self._transfer, self._keyboard
        was_undecided = keyboard.undecided
        if keys := keyboard.feed(data, now):
            self._terminal.user_typed(keys, now)
            self._logout.key_pressed(now, out)
        if was_undecided or keyboard.undecided:
            out.append(DeadlineMoved())
        if transfer.watching or may_open(data):
            transfer.from_client(data, now)
            self._logout.stay_busy(transfer.until, out)
            self.advance(now, out)
        self._at_rest = not (transfer.watching or keyboard.undecided)

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None:
        out.append(data)
        self._terminal.host_said(data, now)
        if self._transfer.watching:
            self._transfer.from_host(data, now)
            self._logout.stay_busy(self._transfer.until, out)
        if self._outbox.waiting:
            self.advance(now, out)

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        self._terminal.user_typed(command, now)
        self._logout.key_pressed(now, out)

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        out.append(command)  # some hosts mark their prompts so

    def make_way(self, now: float, out: list[Output]) -> None:
        """Text covers nothing."""

    # Time and text

    @property
    def deadline(self) -> float:
        return min(self._keyboard.deadline, self._outbox.retry_at)

    @property
    def may_be_a_key(self) -> bool:
        return bool(self._keyboard.undecided)

    def tick(self, now: float, undelivered: int, out: list[Output]) -> None:
        if now >= self._keyboard.deadline:
            self._terminal.user_typed(self._keyboard.give_up(), now)
            self._logout.key_pressed(now, out)
        self._transfer.note_backlog(undelivered, now)
        self._logout.stay_busy(self._transfer.until, out)

    def warn(self, reason: WarningReason, ends_at: float) -> None:
        if reason is WarningReason.MAX_DURATION:
            self._outbox.add(END_MESSAGE, ends_at)
        elif self._idle_message:
            self._outbox.discard(self._idle_message)
            self._outbox.add(self._idle_message, ends_at)

    def say(self, text: str) -> None:
        self._outbox.add(text)

    def takes_text(self, now: float) -> bool:
        return now >= self._transfer.until

    def advance(self, now: float, out: list[Output]) -> None:
        outbox = self._outbox
        if outbox.waiting and not self._logout.warned_idle:
            outbox.discard(self._idle_message)
        if not outbox.waiting:
            return
        if now < self._transfer.until:
            retry_at = self._transfer.until
        elif self._to_client.in_subnegotiation:
            retry_at = inf  # only the host's next bytes can end it
        elif self._terminal.mid_sequence and now < outbox.patience_ends_at:
            retry_at = outbox.be_patient(now)
        else:
            out.append(ShowText(outbox.take(now)))
            return
        if retry_at < outbox.retry_at:
            out.append(DeadlineMoved())
        outbox.postpone(retry_at)

    # The end

    def leave(self) -> None:
        """Records follow, or another client or user. Nothing that waits here must come out later."""
        self._keyboard, self._outbox = Keyboard(), Outbox()

    def drop_client(self, now: float, out: list[Output]) -> None:
        """No more bytes can show that its last ESC was a report."""
        if self._keyboard.undecided:
            self._terminal.user_typed(self._keyboard.give_up(), now)
            self._logout.key_pressed(now, out)

    def finish(self) -> None:
        """A logout follows, which must know of a last ESC."""
        if self._keyboard.undecided:
            self._terminal.user_typed(self._keyboard.undecided, self._keyboard.deadline - REPORT_GAP)
