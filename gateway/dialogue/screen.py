"""The host's latest output: what a script reads, and what tells whether text may follow it."""

import re

TEXT_LIMIT = 4096
# Escape sequences and padding are kept too, so the bytes need more room than the text.
_BYTE_LIMIT = 2 * TEXT_LIMIT

# ECMA-48: control strings, control sequences (also with a VT220's 8-bit CSI), and plain escapes.
_ESCAPE = re.compile(
    r"\x1b[\]PX^_][^\x07\x1b]*(?:\x07|\x1b\\)|(?:\x1b\[|\udc9b)[0-?]*[ -/]*[@-~]|\x1b[ -/]*[0-~]|\0"
)
_HALF_ESCAPE = re.compile(rb"\x1b(?:[\]PX^_][^\x07\x1b\r\n]*|\[[0-?]*[ -/]*|[ -/]*)\Z")
_HALF_CHARACTER = re.compile(rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z")


class Screen:
    __slots__ = ("_tail", "changed_at", "position")

    def __init__(self) -> None:
        self._tail = bytearray()
        self.position = 0  # how many bytes of data the host has sent
        self.changed_at = float("-inf")

    def write(self, data: bytes, now: float) -> None:
        tail = self._tail
        tail += data[-_BYTE_LIMIT:]
        if len(tail) > _BYTE_LIMIT:
            del tail[:-_BYTE_LIMIT]
        self.position += len(data)
        self.changed_at = now

    def text(self, since: int = 0) -> str:
        """The last of the output after a `position`, without NULs and escape sequences."""
        data = self._tail[max(0, len(self._tail) - (self.position - since)) :]
        text = data.replace(b"\xff\xff", b"\xff").decode(errors="surrogateescape")
        return _ESCAPE.sub("", text)[-TEXT_LIMIT:]

    @property
    def mid_sequence(self) -> bool:
        """The output stops inside a UTF-8 character or an escape sequence."""
        return bool(_HALF_CHARACTER.search(self._tail[-3:]) or _HALF_ESCAPE.search(self._tail))
