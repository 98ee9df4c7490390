"""Tells a logout command that the host rejects from one that has only led to an outer shell."""

import re
from collections import Counter

from gateway.dialogue import reading
from gateway.dialogue.prompts import Prompt

# Nested shells may all have the same prompt, so the less that the host says, the more tries it takes to know.
_MOST_ERRORS = 2
_MOST_SAME_REPLIES = 3
_MOST_TRIES = 5
_ERROR = re.compile(
    r"(?im)not found|invalid|unknown|illegal|unrecogni[sz]ed|syntax|error|denied"
    r"|bad |no such|not allowed|^[%?]"
)
_FAREWELLS = ("", "exit", "logout")


class Rejections:
    """The Dialogue owns one, and shows it each reply to `send` that did not end the login."""

    def __init__(self) -> None:
        self._tries: Counter[tuple[str, int]] = Counter()
        self._replies: Counter[tuple[str, int, str]] = Counter()

    def is_in_vain(self, prompt: Prompt, shells: int, reply: str) -> bool:
        """`shells` is how deep the shell was nested, or 0 if that is not known."""
        if reading.stem(reading.standing_line(reply)) != prompt.stem:
            return False
        lines = reading.without_logs(reply).split("\n")[:-1]
        if lines and not _ERROR.search(lines[0]):
            del lines[0]  # the echo
        said = "\n".join(line for line in map(reading.stem, lines) if line not in _FAREWELLS)
        self._tries[prompt.stem, shells] += 1
        if said:
            self._replies[prompt.stem, shells, said] += 1
        most = _MOST_ERRORS if _ERROR.search(said) else _MOST_SAME_REPLIES
        return (
            self._replies[prompt.stem, shells, said] >= most
            or self._tries[prompt.stem, shells] >= _MOST_TRIES
        )
