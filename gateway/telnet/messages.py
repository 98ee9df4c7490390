"""The gateway's text for the client, such as a warning or the banner, while it waits for its place."""

from math import inf

from gateway.telnet import codes
from gateway.telnet.parser import PieceKind, Rewriter
from gateway.text import spell_duration

# How long text waits for the host to finish a UTF-8 character or an escape sequence.
_SEQUENCE_WAIT = 1.0
_MOST_LINES = 8


def encode_line(text: str) -> bytes:
    """Put text on a line of its own. UTF-8 never contains IAC."""
    lines = text.encode(errors="replace").splitlines()
    return b"\r\n" + b"".join(line + b"\r\n" for line in lines)


class Outbox:
    """Text for the client, which its `CharacterMode` owns. Only the newest lines are kept."""

    __slots__ = ("patience_ends_at", "retry_at", "waiting")

    def __init__(self) -> None:
        self.waiting: list[tuple[str, float | None]] = []
        self.patience_ends_at = self.retry_at = inf

    def add(self, text: str, counts_down_to: float | None = None) -> None:
        self.waiting = [*self.waiting[1 - _MOST_LINES :], (text, counts_down_to)]

    def discard(self, text: str) -> None:
        self.waiting = [line for line in self.waiting if line[0] != text]
        if not self.waiting:
            self.patience_ends_at = self.retry_at = inf

    def be_patient(self, now: float) -> float:
        """Return how long the text waits for the host to finish a sequence."""
        self.patience_ends_at = min(self.patience_ends_at, now + _SEQUENCE_WAIT)
        return self.patience_ends_at

    def take(self, now: float) -> bytes:
        """Return every line. `{remaining}` is filled in only now, so that it is true after any wait."""
        waiting, self.waiting = self.waiting, []
        self.patience_ends_at = self.retry_at = inf
        return b"".join(
            encode_line(text if end is None else text.replace("{remaining}", spell_duration(end - now)))
            for text, end in waiting
        )


_NEW_ENVIRON = 39
# A 5250's host begins with one of these (RFC 4777). Its client takes any text for the start of a record.
_QUESTIONS = {bytes([codes.IAC, codes.DO, option]) for option in (codes.TERMINAL_TYPE, _NEW_ENVIRON)}


class Banner:
    """A banner that is yet to be shown. It goes before the host's first bytes, unless they are a 5250's."""

    def __init__(self, text: str, due_at: float) -> None:
        self.text = encode_line(text).removeprefix(b"\r\n")
        self.due_at = due_at  # if the host stays silent
        self.rewriter = Rewriter(frozenset())
        self.has_asked = False

    def goes_before(self, sent: bytes, *, terminal_is_known: bool) -> bool:
        """Whether to show it before these bytes of the host's. It waits for the answer to a question."""
        in_subnegotiation, has_data = not self.rewriter.at_rest, False
        for kind, piece in self.rewriter.feed_all(sent):
            has_data |= kind is PieceKind.DATA
            self.has_asked |= kind is PieceKind.NEGOTIATION and piece in _QUESTIONS
        self.due_at = inf
        return not in_subnegotiation and (has_data or terminal_is_known or not self.has_asked)
