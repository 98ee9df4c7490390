"""XMODEM, YMODEM and their streaming forms.

The receiver asks with one byte, which anyone might type. So a transfer opens only with the sender's first
block: SOH or STX, a number, and the number's complement. It goes on while the numbers follow each other.
Block checks are not read, since a Telnet server may put a NUL after each CR in a block.
"""

import re

from gateway.saving import Fields
from gateway.telnet.transfers.progress import Progress

REQUESTS = (b"C", b"G", b"\x15")  # for blocks with a CRC, for a stream of them, and for a checksum
_EOT, _ACK, _CAN = b"\x04", b"\x06", b"\x18"
_SIZES = {1: 128, 2: 1024}
_HEADER_LENGTH = 3
_MARK = re.compile(rb"[\x01\x02](?=(\r\0?|.)(.))", re.DOTALL)
_FIRST_HEADER = re.compile(rb"[\x01\x02](?:\0\xff|\x01\xfe)")
# So much that is no block means that the sender has gone, or never came.
_LONGEST_GAP = 4096


def upload_start(client_tail: bytes, data: bytes) -> bytes:
    """Return the client's input from its first block on, if `data` completes that block's header."""
    before = client_tail[1 - _HEADER_LENGTH :]
    header = _FIRST_HEADER.search(before + data[:_HEADER_LENGTH])
    return (before + data)[header.start() :] if header else b""


class Xmodem:
    """A `Follower`, owned by the session's `TransferDetector`."""

    SAVED = Fields(
        _is_upload=bool,
        _number=int | None,
        _is_asked=bool,
        _is_batch=bool,
        _name_is_next=bool,
        _is_last_block=bool,
        _to_come=int,
        _gap=bytes,
        _gap_length=int,
        _since_reply=bytes,
    )

    def __init__(self, *, is_upload: bool) -> None:
        self._is_upload = is_upload
        self._number: int | None = None  # of the latest block
        self._is_asked = True  # the receiver waits for the start of a file
        self._is_batch = False  # YMODEM: block 0 names each file, and an empty name ends the transfer
        self._name_is_next = self._is_last_block = False
        self._to_come = 0  # of the latest block
        self._gap, self._gap_length = b"", 0  # what has come since that block: its end, and how much
        self._since_reply = b""

    def from_client(self, data: bytes) -> Progress:
        return self._from_sender(data) if self._is_upload else self._from_receiver(data)

    def from_host(self, data: bytes) -> Progress:
        return self._from_receiver(data) if self._is_upload else self._from_sender(data)

    def _from_receiver(self, data: bytes) -> Progress:
        sent, self._since_reply = self._since_reply, b""
        if _CAN in data or (sent == _EOT and _ACK in data and not self._is_batch):
            return Progress.ENDED
        if data.endswith((b"C", b"G")):
            self._is_asked = True
        return Progress.NONE

    def _from_sender(self, data: bytes) -> Progress:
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
        for mark in _MARK.finditer(data, at, at + _LONGEST_GAP):
            number, complement = mark[1][0], mark[2][0]
            if number in expected and number + complement == 255:
                return mark.start()
        return None

    def _begin_block(self, mark: int, number: int) -> None:
        self._name_is_next = self._is_asked and number == 0
        self._is_batch = self._is_batch or self._name_is_next
        self._number, self._is_asked = number, False
        # YMODEM's block check has two bytes. XMODEM's has one or two, and a second is left to the gap.
        self._to_come, self._gap_length = _SIZES[mark] + (2 if self._is_batch else 1), 0
