"""The host's side of a session once a logout has begun, when the gateway is the host's only peer."""

import attrs

from gateway.telnet import codes
from gateway.telnet.options import Options
from gateway.telnet.rewriter import PieceKind, Rewriter
from gateway.telnet.stream import HostSide
from gateway.terminal.terminal import Terminal

_WELCOME = (codes.ECHO, codes.SUPPRESS_GO_AHEAD)


@attrs.define
class Takeover:
    """Reads one connection to the host during a logout. The HostConnection owns it."""

    terminal: Terminal
    _rewriter: Rewriter = attrs.Factory(lambda: Rewriter(codes.HIDDEN))
    options: Options = attrs.Factory(Options)
    # To send before anything else: it closes a subnegotiation that the client left open.
    opening: bytes = b""
    redialled: bool = False  # the gateway opened this connection itself, and no user has been on it
    raw: bool = False  # no byte is Telnet, either way
    logout_answer: int | None = None  # the host's latest WILL or WONT LOGOUT
    _answered: set[bytes] = attrs.field(init=False, factory=set)

    @classmethod
    def of_session(cls, host: HostSide, terminal: Terminal) -> "Takeover":
        return cls(terminal, host.rewriter, host.options, host.opening)

    def receive(self, chunk: bytes, now: float) -> tuple[bytes, bytes]:
        """Return the replies to `chunk`, and the rest of it that must be fed next."""
        if self.raw:
            self.terminal.host_said(chunk, now)
            return b"", b""
        pieces, rest = self._rewriter.feed(chunk)
        replies = b""
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is PieceKind.DATA:
                self.terminal.host_said(data, now)
            elif kind is PieceKind.HIDDEN and data in (codes.WILL_LOGOUT, codes.WONT_LOGOUT):
                self.logout_answer = data[1]
            elif kind is PieceKind.HIDDEN or (kind is PieceKind.NEGOTIATION and self.redialled):
                # After a redial no client answers the host's offers, and some hosts wait for that.
                replies += self._answer(data)
        return replies, rest

    def _answer(self, offer: bytes) -> bytes:
        _, verb, option = offer
        if verb not in codes.REFUSAL_OF or offer in self._answered:
            return b""
        self._answered.add(offer)
        welcome = verb == codes.WILL and option in _WELCOME
        return bytes([codes.IAC, codes.DO if welcome else codes.REFUSAL_OF[verb], option])
