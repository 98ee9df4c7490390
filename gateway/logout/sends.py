"""Which logout command comes next, and when the host has rejected them all."""

import re
from collections import Counter

from gateway.terminal import prompts, reading
from gateway.terminal.profile import Keys, Profile

# Nested shells may all have the same prompt, so the less that the host says, the more tries it takes to know.
_MOST_ERRORS = 2
_MOST_SAME_REPLIES = 3
_MOST_TRIES = 5
_ERROR = re.compile(
    r"(?im)not found|invalid|unknown|illegal|unrecogni[sz]ed|syntax|error|denied"
    r"|bad |no such|not allowed|^[%?]"
)
_FAREWELLS = ("", "exit", "logout")


class Sends:
    """Keeps to the command that changes the prompt, and otherwise takes `send` and `other_sends` in turn."""

    def __init__(self, profile: Profile) -> None:
        self._sends = (profile.send, *profile.other_sends)
        self._turn = 0
        self._tries: Counter[tuple[str, int]] = Counter()
        self._replies: Counter[tuple[str, int, Keys, str]] = Counter()
        self._rejected: set[tuple[str, int, Keys]] = set()

    @property
    def current(self) -> Keys:
        return self._sends[self._turn % len(self._sends)]

    def is_in_vain(self, prompt: str, shells: int, reply: str) -> bool:
        """Take a reply that did not end the login. `shells` is how deep the shell was nested, if known."""
        where = (prompts.stem(prompt), shells)
        if prompts.stem(reading.last_words(reading.without_logs(reply))) != where[0]:
            return False
        lines = reading.without_keys(reading.without_logs(reply)).split("\n")[:-1]
        if lines and not _ERROR.search(lines[0]):
            del lines[0]  # the echo
        said = "\n".join(line for line in map(prompts.stem, lines) if line not in _FAREWELLS)
        self._tries[where] += 1
        self._replies[*where, self.current, said] += bool(said)
        most_errors = _MOST_ERRORS if len(self._sends) == 1 else 1
        if self._replies[*where, self.current, said] >= (
            most_errors if _ERROR.search(said) else _MOST_SAME_REPLIES
        ):
            self._rejected.add((*where, self.current))
        for _ in self._sends:
            self._turn += 1
            if (*where, self.current) not in self._rejected:
                return self._tries[where] >= _MOST_TRIES + len(self._sends) - 1
        return True
