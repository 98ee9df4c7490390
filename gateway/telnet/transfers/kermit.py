"""Kermit. Either way, it opens with a short packet from the client, which then waits for the host."""

import re

from gateway.saving import Fields
from gateway.telnet.transfers.progress import OVERLAP, Progress

_WITHOUT_PARITY = bytes(range(128)) * 2
# A packet is SOH, a length, a sequence number, a type, data, a block check and CR.
_OPENING = re.compile(rb"\x01([#-~][ -_][SIRGYN][ -~]{1,92})\r[\0\n]?\Z")
_START = re.compile(rb"\x01[ -~][ -_][A-Z]")
_START_LENGTH = 4
_END = re.compile(rb"\x01[#-~]([ -_])(?:B[ -~]{1,3}|E[ -~]{1,92})\r")  # a break or an error packet
_LONGEST_PACKET = 9024


def opened_by(client_tail: bytes) -> "Kermit | None":
    """Return a follower, if the client's input ends in a packet whose length and block check are right."""
    found = _OPENING.search(client_tail.translate(_WITHOUT_PARITY))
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

    SAVED = Fields(
        opening=bytes,
        last_answer=bytes,
        _has_parity=bool,
        _client_tail=bytes,
        _host_tail=bytes,
        _host_may_send=int,
    )

    def __init__(self, opening: bytes, *, has_parity: bool) -> None:
        self.opening = opening  # the sequence number and type of the client's packet
        self.last_answer = b""  # the same of the answer that the end packet will get
        self._has_parity = has_parity
        self._client_tail = self._host_tail = b""
        self._host_may_send = 0  # how much of the host's packet may be yet to come

    def from_client(self, data: bytes) -> Progress:
        progress, self._client_tail = self._follow(self._client_tail, data)
        return progress

    def from_host(self, data: bytes) -> Progress:
        progress, self._host_tail = self._follow(self._host_tail, data)
        # On a slow line a long packet takes many seconds, so all of it is progress, up to its CR.
        if progress is Progress.MADE:
            self._host_may_send = _LONGEST_PACKET
        elif progress is Progress.NONE and self._host_may_send > 0:
            progress = Progress.MADE
        self._host_may_send -= len(data)
        if b"\r" in data.translate(_WITHOUT_PARITY).rpartition(b"\x01")[2]:
            self._host_may_send = 0
        return progress

    def _follow(self, tail: bytes, data: bytes) -> tuple[Progress, bytes]:
        data = tail + data
        stripped = data.translate(_WITHOUT_PARITY)
        # Without parity a file's own bytes cross with their high bit, and stripping it could forge an end.
        if end := _END.search(stripped if self._has_parity else data):
            self.last_answer = end[1] + b"Y"
            return Progress.ENDED, b""
        is_new = _START.search(stripped, max(0, len(tail) - _START_LENGTH + 1))
        return Progress.MADE if is_new else Progress.NONE, data[-OVERLAP:]
