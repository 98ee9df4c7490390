"""Notices output that nobody asked for, which may be a restart in words that no profile knows.

Log lines do not count. Nor does a message that keeps repeating, whatever its numbers:

    eth0: link down (attempt 14)
    eth0: link down (attempt 15)
    eth0: link down (attempt 16)
"""

import re
from enum import Enum, auto

from attrs import evolve

from gateway.device import prompts
from gateway.device.state import DeviceFacts, RestartSuspicion, Running

_MOST_LINES = 8  # the most different lines that are counted
_TIMES_OF_A_REPEATING_LINE = 3
_LETTER = re.compile(r"[^\W\d_]")
_LINES_AT_EACH_END = 8  # of a flood, only so many are read


class Expects(Enum):
    """What the host may print without raising suspicion."""

    GREETING = auto()  # anything, for a moment after a connection has opened
    LOGS = auto()  # only log lines
    REACTION = auto()  # to a key at a prompt, if it ends at a prompt again
    ANYTHING = auto()  # a command is running


class UnaskedOutput:
    """Reads the output line by line while nothing runs."""

    __slots__ = ("counts", "expects", "is_echo", "open_line", "was_repeat")

    def __init__(self) -> None:
        self.expects = Expects.GREETING
        self.open_line = ""
        self.is_echo = False  # the open line is the echo of typing
        self.counts: dict[str, int] = {}  # how often each unasked line has come
        self.was_repeat = False  # the last output was nothing but repeating lines, which count as silence

    def expect(self, expects: Expects) -> None:
        """Set what may come next. All that has been printed up to here is accounted for."""
        self.expects, self.open_line, self.is_echo = expects, "", False

    def typing_began(self) -> None:
        self.is_echo = True

    def job_started(self) -> None:
        self.counts = {}

    def read_output(self, news: str, facts: DeviceFacts, prompt: str, half_line: str) -> DeviceFacts:
        self.was_repeat = False
        if self.expects in (Expects.GREETING, Expects.ANYTHING):
            return facts
        *lines, rest = (self.open_line + news).split("\n")
        self.open_line = rest[-prompts.LONGEST :]
        self.was_repeat = any(each.startswith(prompts.stem(rest)) for each in self.counts)
        if lines and self.is_echo:
            lines, self.is_echo = lines[1:], False
        del lines[_LINES_AT_EACH_END:-_LINES_AT_EACH_END]
        for line in lines:
            if not _is_part_of(half_line, line):
                facts = self._read_line(line, facts, prompt)
        self.is_echo |= bool(half_line and rest) and _is_part_of(half_line, rest)
        return facts

    def paused(self, facts: DeviceFacts, prompt: str) -> DeviceFacts:
        """Judge output that has stopped within a line, and at no prompt."""
        return facts if self.is_echo else self._read_line(self.open_line, facts, prompt, is_whole=False)

    def _read_line(self, line: str, facts: DeviceFacts, prompt: str, *, is_whole: bool = True) -> DeviceFacts:
        """Suspect a restart at a line that is no log and no repeat. Drop that if only repeats come."""
        words = prompts.stem(prompts.without_keys(line).removeprefix(prompt))[: prompts.LONGEST]
        if not words or words == prompts.stem(prompt):
            return facts
        if prompts.is_log(line):
            self.was_repeat = False
            return facts
        counts = self.counts
        has_job = facts.started_job or facts.running in (Running.COMMAND, Running.VIEWER)
        known = next((each for each in counts if words.endswith(each)), None)
        if not is_whole:
            known = next((each for each in counts if each.startswith(words)), known)
        if known is not None:
            counts[known] += is_whole
            if counts[known] >= _TIMES_OF_A_REPEATING_LINE:
                # A restart may repeat a line too, but only after others.
                is_all = has_job or min(counts.values()) >= _TIMES_OF_A_REPEATING_LINE
                is_lifted = is_all and is_whole and facts.suspicion is RestartSuspicion.UNASKED
                return evolve(facts, suspicion=RestartSuspicion.NONE) if is_lifted else facts
        self.was_repeat = False
        if known is not None and has_job:
            return facts
        if known is None and is_whole and (has_job or _LETTER.search(words)):
            if facts.suspicion is RestartSuspicion.NONE and not has_job:  # what came only once is over
                counts = self.counts = {each: times for each, times in counts.items() if times > 1}
            if len(counts) < _MOST_LINES and facts.running is not Running.SCRIPT:
                counts[words] = 1
        return (
            evolve(facts, suspicion=RestartSuspicion.UNASKED)
            if facts.suspicion is RestartSuspicion.NONE
            else facts
        )


def _is_part_of(half_line: str, row: str) -> bool:
    """Return whether a row only echoes the half line. An editor may draw that on several rows."""
    return bool(half_line) and all(word in half_line for word in prompts.without_keys(row).split())
