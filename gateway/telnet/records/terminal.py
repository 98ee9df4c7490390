"""What the 3270 and the 5250 have in common, as far as the gateway cares."""

from enum import Enum, auto
from math import inf
from typing import Protocol


class Sender(Enum):
    """Who caused a record from the client."""

    USER = auto()  # a key, a file transfer, or anything that the gateway does not understand
    TERMINAL = auto()  # it was sent unattended
    GATEWAY = auto()  # it answers the gateway's own read, and must not reach the host


class RecordTerminal(Protocol):
    """Follows a terminal's state from the records that cross. Data comes in pieces, its 255s undoubled."""

    understood: bool  # false for good after a record that made no sense

    @property
    def takes_a_warning(self) -> bool:
        """Whether a display is in session, and its keyboard is the user's."""

    def host_data(self, data: bytes) -> None: ...

    def host_ended(self, now: float) -> None: ...

    def client_data(self, data: bytes, now: float) -> Sender | None:
        """Judge the client's record, or return None to see more of it. After a verdict no more is fed."""

    def client_ended(self, now: float) -> Sender:
        """Judge a record that ended before there was a verdict."""

    def alarm(self) -> bytes:
        """Return a record that sounds the alarm, and changes nothing."""


# Tells a terminal's answers to the host's reads from its user's keys.
#
# A 3270's answer repeats the AID of the last key, so only the count of reads tells the two apart. A key that
# crosses a read is then counted as its answer, and the real answer comes as one too many.

# A terminal answers a read at once. A record that comes later than this is the user's own.
_ANSWER_TIME = 30.0


class OwedAnswers:
    """Counts the host's reads that the terminal has yet to answer. A `RecordTerminal` owns it."""

    def __init__(self) -> None:
        self.count = 0
        self._asked_at = -inf

    def add(self, now: float) -> None:
        self.count += 1
        self._asked_at = now

    def take(self, now: float) -> bool:
        """Return whether a record that comes now is one of the answers."""
        if not self.count or now > self._asked_at + _ANSWER_TIME:
            self.forget()
            return False
        self.count -= 1
        return True

    def forget(self) -> None:
        self.count = 0


class HostReads:
    """The reads that a `Terminal3270`, which owns this, has seen and the terminal has yet to answer."""

    def __init__(self) -> None:
        self._owed = OwedAnswers()
        self._buffers = 0  # how many of them ask for the whole buffer
        self._asked_while_unlocked = False  # then a true answer has no key's AID
        self._crossed_keys = 0  # how many records that were counted as answers cannot have been

    @property
    def are_answered(self) -> bool:
        return not self._owed.count and not self._crossed_keys

    def add(self, now: float, *, of_buffer: bool, unlocked: bool) -> None:
        if self.are_answered:
            self._asked_while_unlocked, self._buffers = unlocked, 0
        self._owed.add(now)
        if of_buffer:
            self._buffers += 1

    def take(self, now: float, *, has_a_key: bool, repeats_aid: bool, is_buffer: bool) -> bool:
        """Return whether a record that comes now counts as an answer."""
        if not self._owed.take(now):
            return False
        if is_buffer:
            self._buffers -= 1
        if has_a_key and not repeats_aid:
            self._crossed_keys += 1
        elif has_a_key and (self._asked_while_unlocked or self._buffers > self._owed.count):
            self._crossed_keys = max(self._crossed_keys, 1)
        return True

    def take_crossed_key(self, *, is_buffer: bool) -> bool:
        """Take a record that answers no read. Return whether an earlier answer was really a key."""
        if not self._crossed_keys:
            return False
        if is_buffer:
            self._buffers -= 1
        # While a buffer is still owed, so is one more record.
        self._crossed_keys = max(self._crossed_keys - 1, self._buffers, 0)
        return True

    def forget(self) -> None:
        self._owed.forget()
        self._crossed_keys = 0
