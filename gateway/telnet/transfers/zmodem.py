"""ZMODEM. Either way, it opens with a hex header from the client, which then waits for the host."""

import re

from gateway.saving import Fields
from gateway.telnet.transfers.progress import OVERLAP, Progress

_OPENING = re.compile(rb"(?:\A|\*)\x18B(?!0[78])[0-9a-fA-F]{14}[^ -~]{0,4}\Z")
_MARK = re.compile(rb"\x18[ABChijk]")  # a header, or the end of a data subpacket
_END = re.compile(rb"\*\x18B0[78][0-9a-fA-F]{12}|\x18{5}")  # ZABORT, ZFIN, or a cancel


def opens(client_tail: bytes) -> bool:
    return bool(_OPENING.search(client_tail))


class Zmodem:
    """A `Follower`, owned by the session's `TransferDetector`."""

    SAVED = Fields(_client_tail=bytes, _host_tail=bytes)

    def __init__(self) -> None:
        self._client_tail = self._host_tail = b""

    def from_client(self, data: bytes) -> Progress:
        progress, self._client_tail = _follow(self._client_tail, data)
        return progress

    def from_host(self, data: bytes) -> Progress:
        progress, self._host_tail = _follow(self._host_tail, data)
        return progress


def _follow(tail: bytes, data: bytes) -> tuple[Progress, bytes]:
    data = tail + data
    if _END.search(data):
        return Progress.ENDED, b""
    is_new = _MARK.search(data, max(0, len(tail) - 1))
    return Progress.MADE if is_new else Progress.NONE, data[-OVERLAP:]
