"""Notices output that nobody asked for, which may be a restart in words that no profile knows."""

from enum import Enum, auto

from attrs import evolve

from gateway.saving import Fields
from gateway.terminal import prompts, reading
from gateway.terminal.shown import Learned, Running, Suspicion

_MOST_JOB_LINES = 4
_REPEATS_OF_A_JOB = 2
_LINES_AT_EACH_END = 8  # of a flood, only so many are read


class Expects(Enum):
    """What the host may print without raising suspicion."""

    GREETING = auto()  # anything, for a moment after a connection has opened
    LOGS = auto()  # only log lines
    REACTION = auto()  # to a key at a prompt, if it ends at a prompt again
    ANYTHING = auto()  # a command is running


class UnaskedOutput:
    """Reads the output line by line while nothing runs."""

    __slots__ = ("_first_lines", "_is_echo", "_open_line", "_repeats", "expects")
    SAVED = Fields(expects=Expects, _open_line=str, _is_echo=bool, _first_lines=tuple[str, ...], _repeats=int)

    def __init__(self) -> None:
        self.expects = Expects.GREETING
        self._open_line = ""
        self._is_echo = False  # the open line is
        self._first_lines: tuple[str, ...] = ()  # of the unasked output; a job's come again and again
        self._repeats = 0

    def expect(self, expects: Expects) -> None:
        """What has been printed up to here is accounted for."""
        self.expects, self._open_line, self._is_echo = expects, "", False

    def typing_began(self) -> None:
        self._is_echo = True

    def job_started(self) -> None:
        self._first_lines, self._repeats = (), 0

    def hear(self, news: str, learned: Learned, prompt: str, half_line: str) -> Learned:
        if self.expects in (Expects.GREETING, Expects.ANYTHING):
            return learned
        *lines, rest = (self._open_line + news).split("\n")
        self._open_line = rest[-prompts.LONGEST :]
        if lines and self._is_echo:
            lines, self._is_echo = lines[1:], False
        del lines[_LINES_AT_EACH_END:-_LINES_AT_EACH_END]
        for line in lines:
            if not _is_part_of(half_line, line):
                learned = self._hear_line(line, learned, prompt)
        self._is_echo |= bool(half_line and rest) and _is_part_of(half_line, rest)
        return learned

    def paused(self, learned: Learned, prompt: str) -> Learned:
        """The output has stopped within a line, and at no prompt."""
        return learned if self._is_echo else self._hear_line(self._open_line, learned, prompt, is_whole=False)

    def _hear_line(self, line: str, learned: Learned, prompt: str, *, is_whole: bool = True) -> Learned:
        words = prompts.stem(reading.without_keys(line).removeprefix(prompt))[: prompts.LONGEST]
        if not words or words == prompts.stem(prompt) or reading.is_log(line):
            return learned
        has_job = learned.started_job or learned.running in (Running.COMMAND, Running.VIEWER)
        if has_job and words.endswith(self._first_lines):
            self._repeats += is_whole
            is_lifted = self._repeats >= _REPEATS_OF_A_JOB and learned.suspicion is Suspicion.UNASKED
            return evolve(learned, suspicion=Suspicion.NONE) if is_lifted else learned
        self._repeats = 0
        if is_whole and learned.running is not Running.SCRIPT and len(self._first_lines) < _MOST_JOB_LINES:
            self._first_lines += (words,)
        return (
            evolve(learned, suspicion=Suspicion.UNASKED) if learned.suspicion is Suspicion.NONE else learned
        )


def _is_part_of(half_line: str, row: str) -> bool:
    """A line editor may draw a long line on several rows, and draw some of it twice."""
    return bool(half_line) and all(word in half_line for word in reading.without_keys(row).split())
