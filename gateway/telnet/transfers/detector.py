"""Knows whether a session is carrying a file.

Every transfer takes a word from the client. So outside one, only the edges of the client's input are looked
at, and the host's output not at all: a host alone cannot hold the idle clock.
"""

import re
from math import inf

from gateway.saving import Fields
from gateway.telnet.transfers import kermit, xmodem, zmodem
from gateway.telnet.transfers.progress import OVERLAP, Follower, Progress

# A transfer without progress for this long is over.
SILENCE = 10.0
# SOH, also with a parity bit, STX and CAN: every opening packet has one.
_MARK = re.compile(rb"[\x01\x81\x02\x18]")
# What a receiver that has had to wait may say, and what a terminal says by itself: neither is typing.
_NOT_TYPING = b"\x06\x11\x13\x93"


def may_open(data: bytes) -> bool:
    """Whether the client's data could be part of a transfer's opening. This is quick for any length."""
    return bool(
        data[0] in b"\x01\x02"
        or _MARK.search(data, len(data) - OVERLAP)
        or data.rstrip(_NOT_TYPING).endswith(xmodem.REQUESTS)
    )


class TransferDetector:
    """One session's transfers. Its `CharacterMode` owns it."""

    SAVED = Fields(
        until=float,
        watching=bool,
        _follower=kermit.Kermit | xmodem.Xmodem | zmodem.Zmodem | None,
        _backlog=float,
        _tail=bytes,
        _last_answer=bytes,
        remade="_doubles_255",
    )
    __slots__ = ("_backlog", "_doubles_255", "_follower", "_last_answer", "_tail", "until", "watching")

    def __init__(self, *, doubles_255: bool) -> None:
        self.until = -inf  # when the latest transfer ended, or will unless it makes progress
        # While this is false, callers may skip the host's data, and the client's unless it `may_open`.
        self.watching = False
        self._doubles_255 = doubles_255
        self._follower: Follower | None = None
        self._backlog: float = 0  # the least that was undelivered since the last packet
        self._tail = b""  # the end of the client's input, while it may hold the start of an opening
        self._last_answer = b""  # to Kermit's end packet, which opens nothing

    def from_client(self, data: bytes, now: float) -> None:
        # A download that was stalled may resume, so it is followed until the user types.
        if self._follower and (now < self.until or not (self._tail or data.strip(_NOT_TYPING))):
            self._note(self._follower.from_client(self._undoubled(data)), now)
        else:
            self._look_for_opening(data, now)
        self.watching = bool(self._follower or self._tail)

    def from_host(self, data: bytes, now: float) -> None:
        if self._follower:
            self._note(self._follower.from_host(self._undoubled(data)), now)
            self.watching = bool(self._follower or self._tail)

    def note_backlog(self, undelivered: int, now: float) -> None:
        """A download goes on while a slow client is still taking what the host sent earlier."""
        if self._follower and 0 < undelivered < self._backlog:
            self.until = now + SILENCE
        self._backlog = min(self._backlog, undelivered)

    def _look_for_opening(self, data: bytes, now: float) -> None:
        before, tail = self._tail, (self._tail + data[-OVERLAP:])[-OVERLAP:]
        self._tail = tail if _MARK.search(tail) else b""
        self._follower, self._backlog = None, 0
        if blocks := xmodem.upload_start(before, data):
            self._follower = xmodem.Xmodem(is_upload=True)
            self._note(self._follower.from_client(self._undoubled(blocks)), now)
        elif self._tail and (follower := self._opened_by(tail)):
            self._follower = follower
            self._note(Progress.MADE, now)
        elif data.rstrip(_NOT_TYPING).endswith(xmodem.REQUESTS):
            self._follower = xmodem.Xmodem(is_upload=False)

    def _opened_by(self, tail: bytes) -> Follower | None:
        if zmodem.opens(tail):
            return zmodem.Zmodem()
        if follower := kermit.opened_by(tail):
            last_answer, self._last_answer = self._last_answer, b""
            return None if follower.opening == last_answer else follower
        return None

    def _note(self, progress: Progress, now: float) -> None:
        if progress is Progress.MADE:
            self.until, self._backlog, self._tail = now + SILENCE, inf, b""
        elif progress is Progress.ENDED:
            if isinstance(self._follower, kermit.Kermit):
                self._last_answer = self._follower.last_answer
            self._follower, self.until = None, min(self.until, now)

    def _undoubled(self, data: bytes) -> bytes:
        return data.replace(b"\xff\xff", b"\xff") if self._doubles_255 else data
