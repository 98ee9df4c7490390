"""Tells what a person typed from what their terminal sent by itself."""

import re
from math import inf

from gateway.saving import Fields

# How long the start of a report may wait for its end. After that it was a key, such as ESC.
REPORT_GAP = 0.5
_LONGEST_REPORT = 256
# More than this in one read is a paste or a file, which is not searched for reports.
_LONGEST_SEARCH = 1024

# A terminal sends XON and XOFF whenever its buffer needs it, even in the middle of a report.
_FLOW = b"\x11\x13"
_FLOW_WITH_PARITY = _FLOW + b"\x91\x93"
# After a byte with its high bit set, 9B is part of a UTF-8 character.
_CSI = rb"(?:\x1b\[|(?<![\x80-\xff])\x9b)"
# Cursor position, device attributes, status, mode, terminal and window reports; keyboard and graphics
# settings; a window's focus; answers in control strings (version, settings, colours); a VT52's identity.
_REPORT = re.compile(
    _CSI + rb"(?:[?>=]?[0-9;]{1,64}(?:[Rcntx]|\$y)|\?[0-9;]{1,64}[uS]|[IO])"
    rb"|\x1b[P\]][ -~]{1,200}(?:\x07|\x1b\\)"
    rb"|\x1b/[A-Z]"
)
_AUTOMATIC = re.compile(rb"(?:\0+|%s)*" % _REPORT.pattern)
_REPORT_START = re.compile(rb"(?:%s[?>=]?[0-9;]*\$?|\x1b[P\]][ -~]*\x1b?|\x1b/?)\Z" % _CSI)
# Any other byte that comes alone was typed.
AUTOMATIC_BYTES = frozenset(bytes([byte]) for byte in b"\0\x1b\x9b" + _FLOW_WITH_PARITY)


class Keyboard:
    """Classifies the client's data, and holds none of it back. Its `CharacterMode` owns it."""

    SAVED = Fields(undecided=bytes, deadline=float)
    __slots__ = ("deadline", "undecided")

    def __init__(self) -> None:
        self.undecided = b""  # what may be the start of a report
        self.deadline = inf  # when that turns out to have been typed

    def feed(self, data: bytes, now: float) -> bytes:
        """Return what a person typed: of `data`, and of what was undecided before it."""
        if not data.lstrip(_FLOW_WITH_PARITY):
            return b""
        if len(data) > _LONGEST_SEARCH and not self.undecided and data[:1] not in AUTOMATIC_BYTES:
            return data
        data = self.give_up() + data.translate(None, _FLOW)
        automatic = _AUTOMATIC.match(data)
        assert automatic is not None  # the pattern matches the empty string
        keys = data[automatic.end() :]
        if len(keys) > _LONGEST_SEARCH or not (b"\x1b" in keys or b"\x9b" in keys):
            return keys
        keys = _REPORT.sub(b"", keys)
        if start := _REPORT_START.search(keys, max(0, len(keys) - _LONGEST_REPORT)):
            self.undecided, self.deadline = start.group(), now + REPORT_GAP
            return keys[: start.start()]
        return keys

    def give_up(self) -> bytes:
        """Return what was undecided, and wait no longer for its end."""
        undecided, self.undecided, self.deadline = self.undecided, b"", inf
        return undecided
