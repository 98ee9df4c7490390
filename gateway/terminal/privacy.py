"""Keeps a password that the host has echoed out of the screen text that an operator may see."""

import re

from gateway.saving import Fields
from gateway.terminal.editing import as_typed

_MASK = "***"
_MOST_LINES = 32
_ORDINARY_WORD = re.compile(r"[a-z./_-]+\Z")
_SECRET_ARGUMENT = re.compile(
    r"(?i)(\b(?:password|passwd|passphrase|secret|community|key-string|pre-shared-key|token)"
    r"(?:=| +(?:\d +)?))(?!for\b|:)\S+"
)


class PrivateLines:
    """The lines that were typed anywhere but at a command prompt, while their echo may be on the screen."""

    __slots__ = ("_lines", "safe_from")
    SAVED = Fields(_lines=tuple[tuple[str, int], ...], safe_from=int)

    def __init__(self) -> None:
        self._lines: tuple[tuple[str, int], ...] = ()  # each with the screen's position
        self.safe_from = 0  # before this position, the screen may show a line that is no longer kept

    def note(self, line: str, position: int, *, is_command: bool) -> None:
        """A lone word that is unlike any command may be a password that went to the shell."""
        if len(line) < 2 or (is_command and (" " in line.strip() or _ORDINARY_WORD.match(line))):
            return
        self._lines += ((line, position),)
        if len(self._lines) > _MOST_LINES:
            self._lines = self._lines[1:]
            self.safe_from = self._lines[0][1]

    def masked(self, text: str, half_line: str) -> str:
        text = "\n".join(as_typed(line.encode(errors="replace")) for line in text.split("\n"))
        lines = {line.strip() for line, _ in self._lines} | {half_line.strip()}
        for line in sorted(lines, key=len, reverse=True):
            if len(line) > 1:
                text = re.sub(re.escape(line) + r"(?!@)", _MASK, text)  # a name may stand in a prompt
        return _SECRET_ARGUMENT.sub(rf"\1{_MASK}", text)
