"""What the follower of each protocol reports."""

from enum import Enum, auto
from typing import Protocol

# Covers a ZMODEM header and the longest short Kermit packet, however reads cut them.
OVERLAP = 128


class Progress(Enum):
    NONE = auto()
    MADE = auto()
    ENDED = auto()


class Follower(Protocol):
    """Follows one transfer. Data comes with its 255s undoubled."""

    def from_client(self, data: bytes) -> Progress: ...

    def from_host(self, data: bytes) -> Progress: ...
