"""Notices ZMODEM and Kermit file transfers, which text would damage and silence does not end.

Both protocols open with a short packet from the client, which then waits for the host. So outside a transfer
only the end of the client's input is looked at, and the host's output not at all.
"""

import re
from math import inf

import attrs

# A transfer without a packet for this long is over.
SILENCE = 10.0
# Covers a ZMODEM header and the longest short Kermit packet, however reads cut them.
_OVERLAP = 128


@attrs.frozen
class _Protocol:
    opening: re.Pattern[bytes]  # at the end of the client's input
    packet: re.Pattern[bytes]
    mark_length: int  # how many bytes `packet` matches
    end: re.Pattern[bytes]


_ZMODEM = _Protocol(
    opening=re.compile(rb"\*\x18B(?!0[78])[0-9a-fA-F]{14}[^ -~]{0,4}\Z"),
    packet=re.compile(rb"\x18[ABChijk]"),  # a header, or the end of a data subpacket
    mark_length=2,
    end=re.compile(rb"\*\x18B0[78][0-9a-fA-F]{12}|\x18{5}"),  # ZABORT, ZFIN, or a cancel
)
_KERMIT = _Protocol(
    opening=re.compile(rb"\x01[#-~][ -_][SIRGYN][ -~]{1,92}\r[\0\n]?\Z"),
    packet=re.compile(rb"\x01[ -~][ -_][A-Z]"),
    mark_length=4,
    end=re.compile(rb"\x01[#-~]([ -_])(?:B[ -~]{1,3}|E[ -~]{1,92})\r"),  # a break or an error packet
)


class Transfer:
    __slots__ = ("_client_tail", "_host_tail", "_last_ack", "_protocol", "until", "watching")

    def __init__(self) -> None:
        self._protocol: _Protocol | None = None
        self._client_tail = self._host_tail = b""
        self._last_ack = b""  # the answer to Kermit's end packet, which opens nothing
        self.until = -inf  # when the latest transfer ended, or will unless another packet comes
        # While this is false, callers may skip the host's data, and client data without SOH or CAN.
        self.watching = False

    def from_client(self, data: bytes, now: float) -> None:
        if self._protocol and now < self.until:
            self._client_tail = self._follow(self._protocol, self._client_tail, data, now)
        else:
            tail = (self._client_tail + data[-_OVERLAP:])[-_OVERLAP:]
            self._client_tail = tail if 1 in tail or 24 in tail else b""
            self._protocol = self._opened_by(b"*" + tail if tail[0] == 24 else tail)
            if self._protocol:
                self.until = now + SILENCE
                self._client_tail = self._host_tail = b""
        self.watching = bool(self._protocol or self._client_tail)

    def from_host(self, data: bytes, now: float) -> None:
        # This goes on after a silence, until the client types: a download that was stalled may resume.
        if self._protocol:
            self._host_tail = self._follow(self._protocol, self._host_tail, data, now)

    def _opened_by(self, tail: bytes) -> _Protocol | None:
        if _ZMODEM.opening.search(tail):
            return _ZMODEM
        if packet := _KERMIT.opening.search(tail):
            last_ack, self._last_ack = self._last_ack, b""
            return None if packet.group()[2:4] == last_ack else _KERMIT
        return None

    def _follow(self, protocol: _Protocol, tail: bytes, data: bytes, now: float) -> bytes:
        data = tail + data
        if end := protocol.end.search(data):
            self._last_ack = end.group(1) + b"Y" if protocol is _KERMIT else b""
            self._protocol, self.until = None, min(self.until, now)
            return b""
        if protocol.packet.search(data, max(0, len(tail) - protocol.mark_length + 1)):
            self.until = now + SILENCE
        return data[-_OVERLAP:]
