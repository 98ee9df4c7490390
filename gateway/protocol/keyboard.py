"""Tells what a person typed from what their terminal sent by itself."""

import re
from math import inf

# How long the start of a report may wait for its end. After that it was a key, such as ESC.
REPORT_GAP = 0.5
_LONGEST_REPORT = 256

# NULs; then cursor position, device attributes, status, mode, terminal and window reports; then answers in
# control strings (version, settings, colours); then a VT52's identity.
_AUTOMATIC = re.compile(
    rb"(?:\0+"
    rb"|(?:\x1b\[|\x9b)[?>=]?[0-9;]{1,64}(?:[Rcntx]|\$y)"
    rb"|\x1b[P\]][ -~]{1,200}(?:\x07|\x1b\\)"
    rb"|\x1b/[A-Z])*"
)
_REPORT_START = re.compile(rb"(?:\x1b\[|\x9b)[?>=]?[0-9;]*\$?|\x1b[P\]][ -~]*\x1b?|\x1b/?")
_FIRST_BYTES = frozenset(b"\0\x1b\x9b")


class Keyboard:
    """Classifies the client's data. It holds none of it back."""

    __slots__ = ("_undecided", "deadline")

    def __init__(self) -> None:
        self._undecided = b""
        self.deadline = inf  # when undecided bytes turn out to have been typed

    def feed(self, data: bytes, now: float) -> bool:
        """Return whether a person typed any of `data`."""
        if not self._undecided and data[0] not in _FIRST_BYTES:
            return True
        data = self._undecided + data
        automatic = _AUTOMATIC.match(data)
        assert automatic is not None  # the pattern matches the empty string
        rest = data[automatic.end() :]
        if len(rest) <= _LONGEST_REPORT and _REPORT_START.fullmatch(rest):
            self._undecided, self.deadline = rest, now + REPORT_GAP
            return False
        self.forget()
        return bool(rest)

    def forget(self) -> None:
        self._undecided, self.deadline = b"", inf
