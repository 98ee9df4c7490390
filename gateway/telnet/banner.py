"""When a host's `banner` is shown. It comes before the host's first bytes, unless it could break a 5250."""

from gateway.saving import Fields
from gateway.telnet import codes
from gateway.telnet.outbox import encode_line
from gateway.telnet.rewriter import PieceKind, Rewriter

_NEW_ENVIRON = 39
# A 5250's host begins with one of these (RFC 4777). Its client takes any text for the start of a record.
_QUESTIONS = {bytes([codes.IAC, codes.DO, option]) for option in (codes.TERMINAL_TYPE, _NEW_ENVIRON)}


class Banner:
    """A banner that is yet to be shown. The relay has one until then."""

    SAVED = Fields(text=bytes, due_at=float, _rewriter=Rewriter, _has_asked=bool)

    def __init__(self, text: str, due_at: float) -> None:
        self.text = encode_line(text).removeprefix(b"\r\n")
        self.due_at = due_at  # if the host stays silent
        self._rewriter = Rewriter(frozenset())
        self._has_asked = False

    def goes_before(self, sent: bytes, *, terminal_is_known: bool) -> bool:
        """Whether to show it before these bytes of the host's. It waits for the answer to a question."""
        in_subnegotiation, has_data = not self._rewriter.at_rest, False
        while sent:
            pieces, sent = self._rewriter.feed(sent)
            for kind, piece in (each for each in pieces if isinstance(each, tuple)):
                has_data |= kind is PieceKind.DATA
                self._has_asked |= kind is PieceKind.NEGOTIATION and piece in _QUESTIONS
        self.due_at = float("inf")
        return not in_subnegotiation and (has_data or terminal_is_known or not self._has_asked)
