"""Knows whether a session is carrying a file.

Every transfer takes a word from the client. So outside one, only the edges of the client's input are looked
at, and the host's output not at all: a host alone cannot hold the idle clock.
"""

import re
from enum import Enum, auto
from math import inf
from typing import Protocol

from gateway.telnet.codes import WITHOUT_PARITY

# Covers a ZMODEM header and the longest short Kermit packet, however reads cut them.
OVERLAP = 128


class Progress(Enum):
    """What some data has shown of a transfer."""

    NONE = auto()
    MADE = auto()
    ENDED = auto()


class Follower(Protocol):
    """Follows one transfer. Data comes with its 255s undoubled."""

    def from_client(self, data: bytes) -> Progress: ...

    def from_host(self, data: bytes) -> Progress: ...


# XMODEM, YMODEM and their streaming forms.
#
# The receiver asks with one byte, which anyone might type. So a transfer opens only with the sender's first
# block: SOH or STX, a number, and the number's complement. It goes on while the numbers follow each other.
# Block checks are not read, since a Telnet server may put a NUL after each CR in a block.

REQUESTS = (b"C", b"G", b"\x15")  # for blocks with a CRC, for a stream of them, and for a checksum
_EOT, _ACK, _CAN = b"\x04", b"\x06", b"\x18"
_SIZES = {1: 128, 2: 1024}
_HEADER_LENGTH = 3
_XMODEM_MARK = re.compile(rb"[\x01\x02](?=(\r\0?|.)(.))", re.DOTALL)
_FIRST_HEADER = re.compile(rb"[\x01\x02](?:\0\xff|\x01\xfe)")
# After this much data outside any block, the sender has gone or never came.
_LONGEST_GAP = 4096


def upload_start(client_tail: bytes, data: bytes) -> bytes:
    """Return the client's input from its first block on, if `data` completes that block's header."""
    before = client_tail[1 - _HEADER_LENGTH :]
    header = _FIRST_HEADER.search(before + data[:_HEADER_LENGTH])
    return (before + data)[header.start() :] if header else b""


class Xmodem:
    """A `Follower`, owned by the session's `TransferDetector`."""

    def __init__(self, *, is_upload: bool, is_under_way: bool = False) -> None:
        """One that `is_under_way` may go on with any block, and may be a batch."""
        self._takes_any_number = is_under_way
        self.is_upload = is_upload
        self._number: int | None = None  # of the latest block
        self._is_asked = True  # the receiver waits for the start of a file
        self._is_batch = is_under_way  # YMODEM: block 0 names each file, and an empty name ends the transfer
        self._name_is_next = self._is_last_block = False
        self._to_come = 0  # of the latest block
        self._gap, self._gap_length = b"", 0  # what has come since that block: its end, and how much
        self._since_reply = b""

    def from_client(self, data: bytes) -> Progress:
        return self._from_sender(data) if self.is_upload else self._from_receiver(data)

    def from_host(self, data: bytes) -> Progress:
        return self._from_receiver(data) if self.is_upload else self._from_sender(data)

    def _from_receiver(self, data: bytes) -> Progress:
        sent, self._since_reply = self._since_reply, b""
        if _CAN in data or (sent == _EOT and _ACK in data and not self._is_batch):
            return Progress.ENDED
        if data.endswith((b"C", b"G")):
            self._is_asked = True
        return Progress.NONE

    def _from_sender(self, data: bytes) -> Progress:
        """Follow the sender's blocks by their numbers and lengths."""
        self._since_reply = (self._since_reply + data[:2])[:2]
        data = self._gap + data
        at, gap_from = 0, len(self._gap)
        progress = Progress.NONE
        while at < len(data):
            if self._to_come:
                if self._name_is_next:
                    self._name_is_next, self._is_last_block = False, data[at] == 0
                taken = min(self._to_come, len(data) - at)
                self._to_come -= taken
                at = gap_from = at + taken
                if self._is_last_block and not self._to_come:
                    return Progress.ENDED
            elif (start := self._next_block(data, at)) is not None:
                self._begin_block(data[start], data[start + 1])
                at = gap_from = start + _HEADER_LENGTH
            else:
                break
            progress = Progress.MADE
        self._gap_length += len(data) - gap_from
        if self._gap_length > _LONGEST_GAP or _CAN * 5 in data[at:]:
            return Progress.ENDED
        self._gap = data[at:][-4:]
        return progress

    def _next_block(self, data: bytes, at: int) -> int | None:
        expected = {0, 1} if self._is_asked else set()
        if self._number is not None:
            expected |= {self._number, (self._number + 1) % 256}
        for mark in _XMODEM_MARK.finditer(data, at, at + _LONGEST_GAP):
            number, complement = mark[1][0], mark[2][0]
            if (number in expected or self._takes_any_number) and number + complement == 255:
                return mark.start()
        return None

    def _begin_block(self, mark: int, number: int) -> None:
        self._name_is_next = self._is_asked and number == 0 and not self._takes_any_number
        self._is_batch = self._is_batch or self._name_is_next
        self._number, self._is_asked, self._takes_any_number = number, False, False
        # YMODEM's block check has two bytes. XMODEM's has one or two, and a second is left to the gap.
        self._to_come, self._gap_length = _SIZES[mark] + (2 if self._is_batch else 1), 0


# ZMODEM. Either way, it opens with a hex header from the client, which then waits for the host.

_ZMODEM_OPENING = re.compile(rb"(?:\A|\*)\x18B(?!0[78])[0-9a-fA-F]{14}[^ -~]{0,4}\Z")
_ZMODEM_MARK = re.compile(rb"\x18[ABChijk]")  # a header, or the end of a data subpacket
_ZMODEM_END = re.compile(rb"\*\x18B0[78][0-9a-fA-F]{12}|\x18{5}")  # ZABORT, ZFIN, or a cancel


def opens(client_tail: bytes) -> bool:
    return bool(_ZMODEM_OPENING.search(client_tail))


class Zmodem:
    """A `Follower`, owned by the session's `TransferDetector`."""

    def __init__(self) -> None:
        self.client_tail = self.host_tail = b""

    def from_client(self, data: bytes) -> Progress:
        progress, self.client_tail = _follow(self.client_tail, data)
        return progress

    def from_host(self, data: bytes) -> Progress:
        progress, self.host_tail = _follow(self.host_tail, data)
        return progress


def _follow(tail: bytes, data: bytes) -> tuple[Progress, bytes]:
    data = tail + data
    if _ZMODEM_END.search(data):
        return Progress.ENDED, b""
    is_new = _ZMODEM_MARK.search(data, max(0, len(tail) - 1))
    return Progress.MADE if is_new else Progress.NONE, data[-OVERLAP:]


# Kermit. Either way, it opens with a short packet from the client, which then waits for the host.

# A packet is SOH, a length, a sequence number, a type, data, a block check and CR.
_KERMIT_OPENING = re.compile(rb"\x01([#-~][ -_][SIRGYN][ -~]{1,92})\r[\0\n]?\Z")
_START = re.compile(rb"\x01[ -~][ -_][A-Z]")
_START_LENGTH = 4
_KERMIT_END = re.compile(rb"\x01[#-~]([ -_])(?:B[ -~]{1,3}|E[ -~]{1,92})\r")  # a break or an error packet
_LONGEST_PACKET = 9024


def opened_by(client_tail: bytes) -> "Kermit | None":
    """Return a follower, if the client's input ends in a packet whose length and block check are right."""
    found = _KERMIT_OPENING.search(client_tail.translate(WITHOUT_PARITY))
    if not found:
        return None
    packet = found[1]
    if packet[0] - 32 != len(packet) - 1:
        return None
    if not any(packet[-size:] == _block_check(packet[:-size], size) for size in (1, 2, 3)):
        return None
    return Kermit(opening=packet[1:3], has_parity=not client_tail[found.start() :].isascii())


def _block_check(data: bytes, size: int) -> bytes:
    total = sum(data)
    if size == 1:
        return bytes([32 + ((total + (total >> 6 & 3)) & 63)])
    if size == 2:
        return bytes([32 + (total >> 6 & 63), 32 + (total & 63)])
    crc = 0
    for byte in data:
        for nibble in (byte, byte >> 4):
            crc = (crc >> 4) ^ ((crc ^ nibble) & 15) * 0x1081
    return bytes([32 + (crc >> 12), 32 + (crc >> 6 & 63), 32 + (crc & 63)])


class Kermit:
    """A `Follower`, owned by the session's `TransferDetector`."""

    def __init__(self, opening: bytes, *, has_parity: bool) -> None:
        self.opening = opening  # the sequence number and type of the client's packet
        self.last_answer = b""  # the same of the answer that the end packet will get
        self.has_parity = has_parity
        self.client_tail = self.host_tail = b""
        self._host_may_send = 0  # how much of the host's packet may be yet to come

    def from_client(self, data: bytes) -> Progress:
        progress, self.client_tail = self._follow(self.client_tail, data)
        return progress

    def from_host(self, data: bytes) -> Progress:
        progress, self.host_tail = self._follow(self.host_tail, data)
        # On a slow line a long packet takes many seconds, so all of it is progress, up to its CR.
        if progress is Progress.MADE:
            self._host_may_send = _LONGEST_PACKET
        elif progress is Progress.NONE and self._host_may_send > 0:
            progress = Progress.MADE
        self._host_may_send -= len(data)
        if b"\r" in data.translate(WITHOUT_PARITY).rpartition(b"\x01")[2]:
            self._host_may_send = 0
        return progress

    def _follow(self, tail: bytes, data: bytes) -> tuple[Progress, bytes]:
        data = tail + data
        stripped = data.translate(WITHOUT_PARITY)
        # Without parity a file's own bytes cross with their high bit, and stripping it could forge an end.
        if end := _KERMIT_END.search(stripped if self.has_parity else data):
            self.last_answer = end[1] + b"Y"
            return Progress.ENDED, b""
        is_new = _START.search(stripped, max(0, len(tail) - _START_LENGTH + 1))
        return Progress.MADE if is_new else Progress.NONE, data[-OVERLAP:]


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
        or data.rstrip(_NOT_TYPING).endswith(REQUESTS)
    )


class TransferDetector:
    """One session's transfers. Its `CharacterMode` owns it."""

    __slots__ = ("_backlog", "_doubles_255", "_last_answer", "follower", "tail", "until", "watching")

    def __init__(self, *, doubles_255: bool) -> None:
        self.until = -inf  # when the latest transfer ended, or will unless it makes progress
        # While this is false, callers may skip the host's data, and the client's unless it `may_open`.
        self.watching = False
        self._doubles_255 = doubles_255
        self.follower: Follower | None = None
        self._backlog: float = 0  # the least that was undelivered since the last packet
        self.tail = b""  # the end of the client's input, while it may hold the start of an opening
        self._last_answer = b""  # to Kermit's end packet, which opens nothing

    def from_client(self, data: bytes, now: float) -> None:
        # A download that was stalled may resume, so it is followed until the user types.
        if self.follower and (now < self.until or not (self.tail or data.strip(_NOT_TYPING))):
            self._note(self.follower.from_client(self._undoubled(data)), now)
        else:
            self._look_for_opening(data, now)
        self.watching = bool(self.follower or self.tail)

    def from_host(self, data: bytes, now: float) -> None:
        if self.follower:
            self._note(self.follower.from_host(self._undoubled(data)), now)
            self.watching = bool(self.follower or self.tail)

    def note_backlog(self, undelivered: int, now: float) -> None:
        """Keep a download going while a slow client is still taking what the host sent earlier."""
        if self.follower and 0 < undelivered < self._backlog:
            self.until = now + SILENCE
        self._backlog = min(self._backlog, undelivered)

    def _look_for_opening(self, data: bytes, now: float) -> None:
        before, tail = self.tail, (self.tail + data[-OVERLAP:])[-OVERLAP:]
        self.tail = tail if _MARK.search(tail) else b""
        self.follower, self._backlog = None, 0
        if blocks := upload_start(before, data):
            self.follower = Xmodem(is_upload=True)
            self._note(self.follower.from_client(self._undoubled(blocks)), now)
        elif self.tail and (follower := self._opened_by(tail)):
            self.follower = follower
            self._note(Progress.MADE, now)
        elif data.rstrip(_NOT_TYPING).endswith(REQUESTS):
            self.follower = Xmodem(is_upload=False)

    def _opened_by(self, tail: bytes) -> Follower | None:
        if opens(tail):
            return Zmodem()
        if follower := opened_by(tail):
            last_answer, self._last_answer = self._last_answer, b""
            return None if follower.opening == last_answer else follower
        return None

    def _note(self, progress: Progress, now: float) -> None:
        if progress is Progress.MADE:
            self.until, self._backlog, self.tail = now + SILENCE, inf, b""
        elif progress is Progress.ENDED:
            if isinstance(self.follower, Kermit):
                self._last_answer = self.follower.last_answer
            self.follower, self.until = None, min(self.until, now)

    def _undoubled(self, data: bytes) -> bytes:
        return data.replace(b"\xff\xff", b"\xff") if self._doubles_255 else data
