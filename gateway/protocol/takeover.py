"""The host's side of a session once a logout has begun, when the gateway is the host's only peer."""

from math import inf

import attrs

from gateway.protocol import telnet
from gateway.protocol.options import Options
from gateway.protocol.rewriter import Kind, Rewriter
from gateway.protocol.screen import Screen

_WELCOME = (telnet.ECHO, telnet.SUPPRESS_GO_AHEAD)


@attrs.frozen
class LastInput:
    """The last thing that the client typed, when, and how far the screen was."""

    keys: bytes = attrs.field(default=b"", repr=False)
    at: float = -inf
    position: int = 0


@attrs.define
class Takeover:
    _rewriter: Rewriter = attrs.Factory(lambda: Rewriter(telnet.HIDDEN))
    screen: Screen = attrs.Factory(Screen)
    options: Options = attrs.Factory(Options)
    last_input: LastInput = LastInput()
    # To send before anything else: it closes a subnegotiation that the client left open.
    opening: bytes = b""
    # On a connection of the gateway's own, no client has answered the host's offers, and some hosts wait.
    answers_offers: bool = False
    logout_answer: int | None = None  # the host's latest WILL or WONT LOGOUT
    _answered: set[bytes] = attrs.field(init=False, factory=set)

    def receive(self, chunk: bytes, now: float) -> tuple[bytes, bytes]:
        """Return the replies to `chunk`, and the rest of it that must be fed next."""
        pieces, rest = self._rewriter.feed(chunk)
        replies = b""
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is Kind.DATA:
                self.screen.write(data, now)
            elif kind is Kind.HIDDEN and data in (telnet.WILL_LOGOUT, telnet.WONT_LOGOUT):
                self.logout_answer = data[1]
            elif kind is Kind.HIDDEN or (kind is Kind.NEGOTIATION and self.answers_offers):
                replies += self._answer(data)
        return replies, rest

    def _answer(self, offer: bytes) -> bytes:
        _, verb, option = offer
        if verb not in telnet.REFUSAL_OF or offer in self._answered:
            return b""
        self._answered.add(offer)
        welcome = verb == telnet.WILL and option in _WELCOME
        return bytes([telnet.IAC, telnet.DO if welcome else telnet.REFUSAL_OF[verb], option])
