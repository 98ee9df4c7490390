"""What the 3270 and the 5250 have in common, as far as the gateway cares."""

from enum import Enum, auto
from typing import Protocol


class Sender(Enum):
    """Who caused a record from the client."""

    USER = auto()  # a key, a file transfer, or anything that the gateway does not understand
    TERMINAL = auto()  # it was sent unattended
    GATEWAY = auto()  # it answers the gateway's own read, and must not reach the host


class Terminal(Protocol):
    """Follows a terminal's state from the records that cross. Data comes in pieces, its 255s undoubled."""

    understood: bool  # false for good after a record that made no sense

    @property
    def takes_a_warning(self) -> bool:
        """A display is in session, and its keyboard is the user's."""

    def host_data(self, data: bytes) -> None: ...

    def host_ended(self, now: float) -> None: ...

    def client_data(self, data: bytes, now: float) -> Sender | None:
        """Judge the client's record, or return None to see more of it. After a verdict no more is fed."""

    def client_ended(self, now: float) -> Sender:
        """Judge a record that ended before there was a verdict."""

    def alarm(self) -> bytes:
        """A record that sounds the alarm, and changes nothing."""
