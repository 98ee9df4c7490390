"""The host's side of a session once a logout has begun, when the gateway is the host's only peer."""

import attrs

from gateway.dialogue.lookout import Lookout
from gateway.dialogue.profile import NO_PROFILE
from gateway.dialogue.screen import Screen
from gateway.dialogue.watch import LastInput, Watch
from gateway.protocol import telnet
from gateway.protocol.options import Options
from gateway.protocol.rewriter import PieceKind, Rewriter
from gateway.protocol.stream import HostSide

_WELCOME = (telnet.ECHO, telnet.SUPPRESS_GO_AHEAD)


@attrs.define
class Takeover:
    """Reads one connection to the host during a logout. The HostConnection owns it."""

    screen: Screen
    lookout: Lookout
    _rewriter: Rewriter = attrs.Factory(lambda: Rewriter(telnet.HIDDEN))
    options: Options = attrs.Factory(Options)
    last_input: LastInput = attrs.Factory(LastInput)
    # To send before anything else: it closes a subnegotiation that the client left open.
    opening: bytes = b""
    redialled: bool = False  # the gateway opened this connection itself, and no user has been on it
    raw: bool = False  # no byte is Telnet, either way
    logout_answer: int | None = None  # the host's latest WILL or WONT LOGOUT
    _answered: set[bytes] = attrs.field(init=False, factory=set)

    @classmethod
    def of_session(cls, host: HostSide, watch: Watch) -> "Takeover":
        return cls(watch.screen, watch.lookout, host.rewriter, host.options, watch.last_input, host.opening)

    @classmethod
    def of_redial(cls) -> "Takeover":
        screen = Screen()
        return cls(screen, Lookout(screen, NO_PROFILE, None, learns=False), redialled=True)

    @property
    def has_seen_restart(self) -> bool:
        """`hands_off` has matched on the user's own connection."""
        return self.lookout.saw_restart and not self.redialled

    def receive(self, chunk: bytes, now: float) -> tuple[bytes, bytes]:
        """Return the replies to `chunk`, and the rest of it that must be fed next."""
        if self.raw:
            self.screen.write(chunk, now)
            return b"", b""
        pieces, rest = self._rewriter.feed(chunk)
        replies = b""
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is PieceKind.DATA:
                self.screen.write(data, now)
            elif kind is PieceKind.HIDDEN and data in (telnet.WILL_LOGOUT, telnet.WONT_LOGOUT):
                self.logout_answer = data[1]
            elif kind is PieceKind.HIDDEN or (kind is PieceKind.NEGOTIATION and self.redialled):
                # After a redial no client answers the host's offers, and some hosts wait for that.
                replies += self._answer(data)
        return replies, rest

    def _answer(self, offer: bytes) -> bytes:
        _, verb, option = offer
        if verb not in telnet.REFUSAL_OF or offer in self._answered:
            return b""
        self._answered.add(offer)
        welcome = verb == telnet.WILL and option in _WELCOME
        return bytes([telnet.IAC, telnet.DO if welcome else telnet.REFUSAL_OF[verb], option])
