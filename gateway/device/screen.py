"""The host's latest output. The script reads it, and it shows where the gateway may insert text."""

import re
from math import inf

from gateway.telnet.codes import WITHOUT_PARITY

TEXT_LIMIT = 4096
# A script must see the whole echo of a long line, which a line editor may draw with many escape sequences.
_BYTES_FOR_A_SCRIPT = 2 * TEXT_LIMIT
_LONGEST_LINE = 2048

# ECMA-48: control strings, control sequences (also with a VT220's 8-bit CSI), and plain escapes.
_ESCAPE = re.compile(
    r"(?:\x1b7|\x1b\[s)[^\n]{0,400}?(?:\x1b8|\x1b\[u)|"  # text that the cursor comes back from
    r"\r\x1b\[\d*C|"  # this is how fish moves the cursor to where it already is
    r"\x1b\[K\$<\d>|"  # and it prints a VT100's padding as text
    r"\x1b[\]PX^_][^\x07\x1b]*(?:\x07|\x1b\\)|(?:\x1b\[|\udc9b)[0-?]*[ -/]*[@-~]|\x1b[ -/]*[0-~]|[\0\x7f]"
)
# A program that draws the whole screen starts a line by moving the cursor to the left edge.
_NEW_ROW = re.compile(r"\x1b\[(?:\d*(?:;0?1?)?[Hf]|\?1049l)(?=(?:\x1b\[[0-?]*[A-GI-eg-~]){0,8}[^\x1b\r\n])")
_ADDRESSES_ROW = re.compile(rb"\x1b\[\d+;\d+[Hfr]")
_MOVES_TO_ROW = re.compile(rb"\x1b\[\d+(?:;\d+[Hf]|d)")
_STATUS_BAR = re.compile(
    rb"""(?x) (?: \x1b\[[0-?]*[hlmK] | \x1b\(B | [\x0e\x0f] )*
    (?: \x1b7 | \x1b\[s | \x1b\[[\d;]*[Hd] ) (?! [^\n]* \x1b\[[0-3]?J ) [^\n]{1,400}
    (?: \x1b8 | \x1b\[u | \x1b\[[\d;]*H ) (?: \x1b\[[0-?]*[hlmC] | \x1b\(B | [\x0e\x0f] )*
    """
)
# What is left of a byte that is no part of a UTF-8 character, unless it is that 8-bit CSI.
_STRAY_BYTE = re.compile(r"(?!\udc9b[0-?]*[@-Z`-z])[\udc80-\udcff]")
_HALF_ESCAPE = re.compile(rb"\x1b(?:[\]PX^_][^\x07\x1b\r\n]*|\[[0-?]*[ -/]*|[ -/]*)\Z")
_HALF_CHARACTER = re.compile(rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z")


class Screen:
    """The tail of one connection's output. Its Terminal owns it."""

    __slots__ = ("_limit", "_read_to", "_spill_at", "_spilled", "_tail", "changed_at", "position")

    def __init__(self) -> None:
        self._tail = bytearray()
        self._limit = TEXT_LIMIT
        self.position = 0  # how many bytes of data the host has sent
        self.changed_at = -inf
        self._read_to = 0  # the position of the last `take_news`
        self._spill_at: float = TEXT_LIMIT
        self._spilled = b""

    def write(self, data: bytes, now: float) -> None:
        position = self.position + len(data)
        if position > self._spill_at:
            # A restart announces itself at the start of its output, so that outlasts the tail.
            self._spilled = (self.bytes_since(self._read_to) + data[:TEXT_LIMIT])[:TEXT_LIMIT]
            self._spill_at = inf
        tail, limit = self._tail, self._limit
        if len(data) >= limit:
            self._tail = bytearray(data[-limit:])
        else:
            del tail[: len(data) - limit]
            tail += data
        self.position = position
        self.changed_at = now

    @property
    def unread(self) -> tuple[int, bytes]:
        """Where the output that has not been read begins, and its start if the tail has lost that."""
        return self._read_to, self._spilled

    def resume(self, tail: bytes, position: int, changed_at: float, read_to: int, spilled: bytes) -> None:
        """Take over the output from before an upgrade."""
        self._tail, self.position, self.changed_at = bytearray(tail), position, changed_at
        self._read_to, self._spilled = read_to, spilled
        self._spill_at = inf if spilled else read_to + TEXT_LIMIT

    def take_back(self, position: int, changed_at: float) -> None:
        """Forget the output since a `position` that has been read."""
        del self._tail[position - self.position :]
        self.position, self.changed_at = position, changed_at

    def keep_more(self) -> None:
        self._limit = _BYTES_FOR_A_SCRIPT

    def text(self, since: int = 0) -> str:
        """Return the last output after a `position`, without padding, parity and escape sequences."""
        return as_text(self.bytes_since(since))[-TEXT_LIMIT:]

    def take_news(self) -> tuple[str, bool]:
        """Return the text since the last call, and whether it is whole. A flood loses its middle."""
        data = self.bytes_since(self._read_to)
        missing = self.position - self._read_to - len(data)
        whole = missing <= len(self._spilled)
        data = self._spilled[:missing] + (b"" if whole else b"\n") + data
        self._read_to, self._spill_at, self._spilled = self.position, self.position + TEXT_LIMIT, b""
        return as_text(data), whole

    def open_line(self) -> bytes:
        """Return the bytes since the last line end, with their escape sequences."""
        tail = self._tail
        return bytes(tail[max(tail.rfind(b"\n") + 1, len(tail) - _LONGEST_LINE) :])

    def has_drawn_full_screen(self, since: int) -> bool:
        return bool(_ADDRESSES_ROW.search(self.bytes_since(since)))

    def is_full_screen(self, since: int) -> bool:
        """Return whether a program took the whole screen after a `position`, and still has it."""
        drawn = self.bytes_since(since).rpartition(b"\x1b[?1049l")[2]
        return b"\x1b[?1049h" in drawn or bool(_MOVES_TO_ROW.search(b"".join(drawn.rsplit(b"\n", 2)[-2:])))

    def has_parity(self, since: int) -> bool:
        return bool(_STRAY_BYTE.search(self.bytes_since(since).decode(errors="surrogateescape")))

    def bytes_since(self, since: int) -> bytes:
        return bytes(self._tail[max(0, len(self._tail) - (self.position - since)) :])

    @property
    def mid_sequence(self) -> bool:
        """Whether the output stops inside a UTF-8 character or an escape sequence."""
        return bool(_HALF_CHARACTER.search(self._tail[-3:]) or _HALF_ESCAPE.search(self._tail))


def is_status_bar(data: bytes) -> bool:
    """Return whether this write only redraws figures elsewhere on the screen, and puts the cursor back.

    ESC 7  ESC [24;70H  12:01  ESC 8
    """
    return bool(
        _STATUS_BAR.fullmatch(data) and re.search(r"\d", as_text(re.sub(rb"\x1b(?:7|\[s)", b"", data)))
    )


def as_text(data: bytes) -> str:
    """Decode output, and take out its padding, parity and escape sequences."""
    if data.isascii() and not (b"\x1b" in data or b"\0" in data or b"\x7f" in data):
        return data.decode()  # nothing needs taking out, and looking for it costs more than all the rest
    data = data.replace(b"\xff\xff", b"\xff")
    text = data.decode(errors="surrogateescape")
    if not text.isascii() and _STRAY_BYTE.search(text):
        text = "\n".join(map(_decode_line, data.split(b"\n")))
    return _ESCAPE.sub("", _NEW_ROW.sub("\r", text.replace("\x1bE", "\r\n")))


def _decode_line(line: bytes) -> str:
    """Decode a line. One that is not UTF-8 has a parity bit, which a getty may add and no shell does."""
    text = line.decode(errors="surrogateescape")
    return line.translate(WITHOUT_PARITY).decode() if _STRAY_BYTE.search(text) else text
