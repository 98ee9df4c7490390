"""Telnet framing for one direction of a session.

The rewriter cuts a stream into pieces and takes out the options that it is told to hide. What it passes on,
joined in order, is the stream that the other side gets.

It is in one of three places: plain data, a subnegotiation that crosses, or one that is hidden. Commands are
framed alike in all three. Only an incomplete command, two bytes at most, is ever held back.
"""

import re
from collections.abc import Iterator
from enum import Enum, StrEnum, auto

from gateway.telnet.codes import END_SUBNEGOTIATION, EOF, IAC, SB, SE, WINDOW_SIZE

# One call handles no more commands than this, so that a flood of them cannot hold up other sessions.
COMMANDS_PER_TURN = 64
# Everything up to the next command. IAC IAC is data.
_RUN = re.compile(rb"[^\xff]*(?:\xff\xff[^\xff]*)*")
# Some clients do not double a window height of 255. With the IAC SE after it, that would read as data.
_UNDOUBLED_HEIGHT = re.compile(rb"(?:[^\xff]|\xff\xff){3}\xff\xff\xf0")
_LONGEST_WINDOW_SIZE = 9


class Anomaly(StrEnum):
    """Telnet that a peer should not have sent."""

    UNKNOWN_COMMAND = auto()
    STRAY_SE = auto()
    UNTERMINATED_SUBNEGOTIATION = auto()
    HIDDEN_SUBNEGOTIATION = auto()
    TRUNCATED_COMMAND = auto()
    ENCRYPTION = auto()


class PieceKind(Enum):
    """What a piece of the stream is."""

    DATA = auto()  # a run of data, its 255s still doubled
    COMMAND = auto()  # IAC and one byte
    NEGOTIATION = auto()  # IAC, a verb and an option
    SUBNEGOTIATION = auto()  # any stretch of one, its brackets included
    HIDDEN = auto()  # a negotiation that must not cross
    OPENING = auto()  # a notice, not output: a subnegotiation's option and its first byte
    CLOSED = auto()  # a notice, not output: a subnegotiation's IAC SE has just crossed


Piece = tuple[PieceKind, bytes] | Anomaly


class Rewriter:
    """Frames what one peer sends. A filter owns one for each."""

    __slots__ = ("_held", "_hidden", "_hiding", "_opening", "_window_size", "at_rest", "in_subnegotiation")

    def __init__(self, hidden: frozenset[int]) -> None:
        self._hidden = hidden
        self._held = b""
        self._hiding = False
        self._opening = b""  # a subnegotiation's option, until its first byte is seen
        self._window_size: bytes | None = None  # the start of an open subnegotiation of that option
        self.in_subnegotiation = False
        # A chunk without IAC would be one DATA piece: callers may skip `feed` for it.
        self.at_rest = True

    @property
    def holds_a_command(self) -> bool:
        return bool(self._held)

    @property
    def unfinished(self) -> bytes:
        """A few bytes that would bring a new rewriter to where this one is."""
        if self._hiding:
            start = bytes([IAC, SB, min(self._hidden)])
        elif self._window_size and len(self._window_size) < _LONGEST_WINDOW_SIZE:
            start = bytes([IAC, SB, WINDOW_SIZE]) + self._window_size
        elif self.in_subnegotiation:
            start = bytes([IAC, SB]) + (self._opening or b"\0\0")
        else:
            start = b""
        return start + self._held

    def feed_all(self, chunk: bytes) -> Iterator[tuple[PieceKind, bytes]]:
        """Yield every piece of a chunk in one call, and leave out the anomalies."""
        while chunk:
            pieces, chunk = self.feed(chunk)
            yield from (piece for piece in pieces if isinstance(piece, tuple))

    def feed(self, chunk: bytes) -> tuple[list[Piece], bytes]:
        """Return the pieces of `chunk`, and the rest of it that must be fed next."""
        chunk, self._held = self._held + chunk, b""
        pieces: list[Piece] = []
        at = 0
        for _ in range(COMMANDS_PER_TURN):
            run = _RUN.match(chunk, at)
            assert run is not None  # the pattern matches the empty string
            if run.end() > at:
                self._run(run.group(), pieces)
            command = chunk[run.end() : run.end() + 3]
            length = 3 if command[1:] and command[1] >= SB else 2
            if len(command) < length:
                self._held, at = command, len(chunk)
                break
            at = run.end() + self._command(command[:length], pieces)
        self.at_rest = not (self._held or self._hiding or self.in_subnegotiation)
        return pieces, chunk[at:]

    def _run(self, run: bytes, pieces: list[Piece]) -> None:
        if self.in_subnegotiation:
            if self._opening:
                pieces.append((PieceKind.OPENING, self._opening + run[:1]))
                self._opening = b""
            end = self._end_of_window_size(run)
            pieces.append((PieceKind.SUBNEGOTIATION, run[:end]))
            if end:
                self.in_subnegotiation, self._window_size = False, None
                pieces.append((PieceKind.CLOSED, b""))
                if run[end:]:
                    pieces.append((PieceKind.DATA, run[end:]))
        elif not self._hiding:
            pieces.append((PieceKind.DATA, run))

    def _end_of_window_size(self, run: bytes) -> int | None:
        """Return where in `run` a window size ends, if its height is a 255 that was not doubled."""
        if (before := self._window_size) is None:
            return None
        self._window_size = (before + run[:_LONGEST_WINDOW_SIZE])[:_LONGEST_WINDOW_SIZE]
        found = _UNDOUBLED_HEIGHT.match(self._window_size)
        return found.end() - len(before) if found else None

    def _command(self, command: bytes, pieces: list[Piece]) -> int:
        """Handle one whole command, and return how many of its bytes that used."""
        code = command[1]
        hidden = len(command) == 3 and command[2] in self._hidden
        crossing, inside = self.in_subnegotiation, self.in_subnegotiation or self._hiding
        self.in_subnegotiation = self._hiding = False
        self._opening, self._window_size = b"", None

        if inside and code != SE:
            pieces.append(Anomaly.UNTERMINATED_SUBNEGOTIATION)
        if crossing and (code == SE or hidden):
            # A hidden command cannot end the subnegotiation for the other side, so IAC SE does.
            pieces += (PieceKind.SUBNEGOTIATION, END_SUBNEGOTIATION), (PieceKind.CLOSED, b"")

        if code == SB:
            return self._open(command, hidden, pieces)
        if code > SB:
            pieces.append((PieceKind.HIDDEN if hidden else PieceKind.NEGOTIATION, command))
        elif code != SE or not inside:
            if code == SE or code < EOF:
                pieces.append(Anomaly.STRAY_SE if code == SE else Anomaly.UNKNOWN_COMMAND)
            pieces.append((PieceKind.COMMAND, command))
        return len(command)

    def _open(self, command: bytes, hidden: bool, pieces: list[Piece]) -> int:
        if hidden:
            self._hiding = True
            pieces.append(Anomaly.HIDDEN_SUBNEGOTIATION)
            return 3
        if command[2] == IAC:
            # BSD's telnetd reads an IAC in the option's place as it does anywhere in a subnegotiation.
            command = command[:2]
        self.in_subnegotiation = True
        self._opening = command[2:]
        self._window_size = b"" if command[-1] == WINDOW_SIZE else None
        pieces.append((PieceKind.SUBNEGOTIATION, command))
        return len(command)
