"""One direction of a session, as the side that receives it sees it."""

import attrs

from gateway.protocol import telnet
from gateway.protocol.options import Options
from gateway.protocol.rewriter import Rewriter


@attrs.define
class Stream:
    """The conversation has one for each direction.

    The rewriter reads a whole chunk ahead, and the conversation may stop halfway through it. So what the
    receiver has really been sent is kept here.
    """

    in_subnegotiation: bool = False  # nothing of the gateway's may enter until it ends
    held: bytes = b""  # the gateway's commands that wait for that

    def hold(self, command: bytes) -> None:
        self.held += command

    def enter_subnegotiation(self) -> None:
        self.in_subnegotiation = True

    def leave_subnegotiation(self) -> bytes:
        """Return the commands that waited."""
        held, self.held, self.in_subnegotiation = self.held, b"", False
        return held

    def cut_short(self) -> bytes:
        """Return what ends an open subnegotiation, and the commands that waited."""
        end = telnet.END_SUBNEGOTIATION if self.in_subnegotiation else b""
        return end + self.leave_subnegotiation()


@attrs.frozen
class HostSide:
    """What a conversation hands to the logout, which becomes the host's only peer."""

    rewriter: Rewriter
    options: Options
    opening: bytes  # to send before anything else: it closes a subnegotiation that the client left open
