"""The host's latest output: what a script reads, and what tells whether text may follow it."""

import re
from math import inf

TEXT_LIMIT = 4096
# Escape sequences and padding are kept too, so the bytes need more room than the text.
_BYTE_LIMIT = 2 * TEXT_LIMIT

# ECMA-48: control strings, control sequences (also with a VT220's 8-bit CSI), and plain escapes.
_ESCAPE = re.compile(
    r"\r\x1b\[\d*C|"  # this is how fish moves the cursor to where it already is
    r"\x1b[\]PX^_][^\x07\x1b]*(?:\x07|\x1b\\)|(?:\x1b\[|\udc9b)[0-?]*[ -/]*[@-~]|\x1b[ -/]*[0-~]|[\0\x7f]"
)
# What is left of a byte that is no part of a UTF-8 character, unless it is that 8-bit CSI.
_STRAY_BYTE = re.compile(r"(?!\udc9b[0-?]*[@-Z`-z])[\udc80-\udcff]")
_WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))
_HALF_ESCAPE = re.compile(rb"\x1b(?:[\]PX^_][^\x07\x1b\r\n]*|\[[0-?]*[ -/]*|[ -/]*)\Z")
_HALF_CHARACTER = re.compile(rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z")


class Screen:
    """The tail of one connection's output. Its Watch owns it, and a logout writes on in it."""

    __slots__ = ("_read_to", "_spill_at", "_spilled", "_tail", "changed_at", "position")

    def __init__(self) -> None:
        self._tail = bytearray()
        self.position = 0  # how many bytes of data the host has sent
        self.changed_at = -inf
        self._read_to = 0  # the position of the last `take_news`
        self._spill_at: float = TEXT_LIMIT
        self._spilled = b""

    def write(self, data: bytes, now: float) -> None:
        position = self.position + len(data)
        if position > self._spill_at:
            # A restart announces itself at the start of its output, so that outlasts the tail.
            self._spilled = (self._bytes(self._read_to) + data[:TEXT_LIMIT])[:TEXT_LIMIT]
            self._spill_at = inf
        tail = self._tail
        tail += data[-_BYTE_LIMIT:]
        if len(tail) > _BYTE_LIMIT:
            del tail[:-_BYTE_LIMIT]
        self.position = position
        self.changed_at = now

    def text(self, since: int = 0) -> str:
        """The last of the output after a `position`, without padding, parity and escape sequences."""
        return _as_text(self._bytes(since))[-TEXT_LIMIT:]

    def take_news(self) -> tuple[str, bool]:
        """Return the text since the last call, and whether it is whole. A flood loses its middle."""
        whole = self.position - self._read_to <= len(self._tail)
        data = self._bytes(self._read_to)
        if not whole:
            data = self._spilled + b"\n" + data
        self._read_to, self._spill_at, self._spilled = self.position, self.position + TEXT_LIMIT, b""
        return _as_text(data), whole

    def has_parity(self, since: int) -> bool:
        return bool(_STRAY_BYTE.search(self._bytes(since).decode(errors="surrogateescape")))

    def _bytes(self, since: int) -> bytes:
        return bytes(self._tail[max(0, len(self._tail) - (self.position - since)) :])

    @property
    def mid_sequence(self) -> bool:
        """The output stops inside a UTF-8 character or an escape sequence."""
        return bool(_HALF_CHARACTER.search(self._tail[-3:]) or _HALF_ESCAPE.search(self._tail))


def _as_text(data: bytes) -> str:
    if data.isascii() and not (b"\x1b" in data or b"\0" in data or b"\x7f" in data):
        return data.decode()  # nothing needs taking out, and looking for it costs more than all the rest
    data = data.replace(b"\xff\xff", b"\xff")
    text = data.decode(errors="surrogateescape")
    if not text.isascii() and _STRAY_BYTE.search(text):
        text = "\n".join(map(_decode_line, data.split(b"\n")))
    return _ESCAPE.sub("", text)


def _decode_line(line: bytes) -> str:
    """A line that is not UTF-8 is read as ASCII with a parity bit. A getty may add one, and no shell."""
    text = line.decode(errors="surrogateescape")
    return line.translate(_WITHOUT_PARITY).decode() if _STRAY_BYTE.search(text) else text
