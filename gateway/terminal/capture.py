"""Says what a profile takes each line of a saved console capture for."""

import re
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import BinaryIO, NamedTuple

from gateway.terminal import reading
from gateway.terminal.editing import as_typed
from gateway.terminal.profile import Profile
from gateway.terminal.screen import as_text

_BLOCK = 1 << 16
_LONGEST_LINE = 1000  # only so much of each end of a longer one is read
# `script` saves CR CR LF, and some devices begin a line with a CR.
_LINE_END = re.compile(rb"\r{0,3}\n(?:\r(?![\r\n]))?|\r")


class Finding(NamedTuple):
    line: int  # from 1
    kind: str
    text: str


def findings(capture: BinaryIO, profile: Profile) -> Iterator[Finding]:
    """Yield the lines that a pattern fits, also where an answer follows a prompt on its line."""
    read = lru_cache(4096)(partial(_read, profile))
    for number, line in enumerate(_lines(capture), 1):
        if found := read(line):
            yield Finding(number, *found)


def _lines(capture: BinaryIO) -> Iterator[bytes]:
    rest = b""
    while block := capture.read(_BLOCK):
        data = rest + block.replace(b"\0", b"")
        # The last line's end may go on in the next block.
        whole = max(len(data.rstrip(b"\r\n")), len(data) - 8)
        *lines, rest = _LINE_END.split(data[:whole])
        rest = _shortened(rest) + data[whole:]
        yield from map(_shortened, lines)
    yield from _LINE_END.split(rest)


def _shortened(line: bytes) -> bytes:
    return line if len(line) <= 2 * _LONGEST_LINE else line[:_LONGEST_LINE] + line[-_LONGEST_LINE:]


def _read(profile: Profile, line: bytes) -> tuple[str, str] | None:
    """The first kind that fits, and the text. A moving cursor may have put several rows in a line."""
    rows = [reading.without_keys(as_typed(row.encode())) for row in re.split(r"[\r\n]+", as_text(line))]
    patterns = [
        ("login", profile.login),
        ("password", profile.password),
        ("prompt", profile.prompt),
        ("confirm", profile.confirm),
        *(("question", answer.expect) for answer in (*profile.answers, *profile.escapes)),
    ]
    for row in filter(str.strip, rows):
        text = f"\r\n{row}\r\n"
        ends = [2 + end for end in (*reading.possible_ends(row[:_LONGEST_LINE]), len(row), len(row) + 2)]
        for kind, pattern in patterns:
            if pattern and any(pattern.search(text, max(0, end - 300), end) for end in dict.fromkeys(ends)):
                return kind, row
        if reading.has_match(row, profile.hands_off):
            return "hands_off", row
    return None
