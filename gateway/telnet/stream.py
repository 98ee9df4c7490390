"""One direction of a session, as the side that receives it sees it."""

import attrs

from gateway.telnet import codes
from gateway.telnet.events import Output, RepliesHeld, TellClient, TellHost


@attrs.define
class Stream:
    """The filter has one for each direction.

    The rewriter reads a whole chunk ahead, and the filter may stop halfway through it. So what the
    receiver has really been sent is kept here.
    """

    _telling: type[TellClient] | type[TellHost]
    is_telnet: bool = True
    in_subnegotiation: bool = False  # nothing of the gateway's may enter until it ends
    held: bytes = b""  # the gateway's commands that wait for that

    def tell(self, command: bytes) -> list[Output]:
        """Send a Telnet command of the gateway's own: now, after an open subnegotiation, or never."""
        if not self.is_telnet:
            return []
        if self.in_subnegotiation:
            self.held += command
            return [RepliesHeld()]
        return [self._telling(command)]

    def leave_subnegotiation(self) -> list[Output]:
        """Send the commands that waited."""
        held, self.held, self.in_subnegotiation = self.held, b"", False
        return [self._telling(held)] if held else []

    def cut_short(self) -> bytes:
        """Return what ends an open subnegotiation, and the commands that waited."""
        end = codes.END_SUBNEGOTIATION if self.in_subnegotiation else b""
        held, self.held, self.in_subnegotiation = self.held, b"", False
        return end + held


def joined(out: list[Output]) -> list[Output]:
    """Join neighbouring bytes, so that they leave in one write."""
    result: list[Output] = []
    for each in out:
        match result[-1:], each:
            case [bytes(earlier)], bytes(later):
                result[-1] = earlier + later
            case [TellClient(earlier)], TellClient(later):
                result[-1] = TellClient(earlier + later)
            case [TellHost(earlier)], TellHost(later):
                result[-1] = TellHost(earlier + later)
            case _:
                result.append(each)
    return result
