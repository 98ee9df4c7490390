"""Keeps the user's echo out of the screen text that an operator may see, but for the names of programs.

Text is masked for any of three reasons: it came while the user was typing, it repeats a part of what they
typed, or it is a shell's copy of a job's command line.

    $ TOKEN=abc mysql -psesame            $ mysql ***
    mysql: bad password sesame            mysql: bad password ***
    [1]+  Stopped   vi plans              [1]+  Stopped ***
"""

import re
from collections.abc import Iterator
from math import inf

import attrs

from gateway.device.editing import as_typed
from gateway.device.screen import TEXT_LIMIT, Screen, as_text

_MASK = "***"
_MOST_LINES = 32
_LONGEST_LINE = 256  # a longer one may have lost its start
_PIECE = 4  # so many characters in a row are a copy of what was typed
_ERASING_KEYS = b"\b\x7f\x15\x17"
_PROGRAM = re.compile(r" *(?:\w+=[\w./:@-]* +)*(?:([A-Za-z./][\w./+-]*) +[^\s=]|([a-z./_-]+) *\Z)")
_SHELL_PROMPT = re.compile(r"(?<![=-])[$#%] ?\Z")
_NO_SUCH_PROGRAM = re.compile(r"(?i)not found|no such|unknown|unrecognized|invalid")
# These print command lines, also ones that were typed too long ago to be known.
_PRINTS_COMMANDS = re.compile(r"(?:\A|[;&|]) *(?:(?:fg|bg|jobs|history|fc|r|ps|pgrep|top|w)\b|%)")
_JOB_STATE = r"(?i:running|stopped|suspended|done|exit \d+|hangup|terminated|killed)"
_JOB = re.compile(
    rf"\[\d+\] *[+-]? +(?:\d+\b *)?(?:{_JOB_STATE}\b)?|\b{_JOB_STATE}(?=  +\S)|\d {_JOB_STATE}\b"
)
_SECRET_ARGUMENT = re.compile(
    r"(?i)(\b(?:password|passwd|passphrase|secret|community|key-string|pre-shared-key|token)"
    r"(?:=| +(?:\d +)?))(?!for\b|:)\S+"
)


@attrs.frozen
class _EchoSpan:
    """Where on the screen one line was typed."""

    start: int
    end: float  # infinite where the keys do not tell what the host will print
    prompt: str = ""  # only a command prompt
    program: str = ""


class PrivateLines:
    """The last lines that the user typed, and where. A Terminal owns it."""

    __slots__ = ("_echoes", "_is_pasted", "_lines", "_typing_from", "first_prompt", "safe_from")

    def __init__(self) -> None:
        self._lines: tuple[tuple[str, int], ...] = ()  # each with the screen's position
        self._echoes: tuple[_EchoSpan, ...] = ()
        self._typing_from: int | None = None
        self._is_pasted = False
        self.first_prompt = ""
        self.safe_from = 0  # before this position, the screen may show a line that is no longer kept

    def for_new_screen(self) -> "PrivateLines":
        """Carry the typed lines to a new connection, on which a serial line may repeat them."""
        private = PrivateLines()
        private._lines = tuple((line, 0) for line, _ in self._lines)
        return private

    @property
    def typed(self) -> list[str]:
        return [line for line, _ in self._lines]

    def resume(self, typed: list[str], position: int) -> None:
        """Go on after an upgrade. All output is masked, up to the next command or the script's first line."""
        self._lines = tuple((line, position) for line in typed)
        self._echoes, self.safe_from = (_EchoSpan(position, inf),), position

    def typing(self, position: int, *, is_pasted: bool = False) -> None:
        self._is_pasted |= is_pasted
        if self._typing_from is None:
            self._typing_from = position

    def note(self, keys: bytes, position: int, prompt: str = "", *, is_rewritten: bool = False) -> None:
        """Note a line that is over. `prompt` is the command prompt at which it was entered, if any."""
        start, self._typing_from = position if self._typing_from is None else self._typing_from, None
        is_rewritten, self._is_pasted = is_rewritten or self._is_pasted, False
        if not keys:
            return
        line, last = as_typed(keys), self._echoes[-1] if self._echoes else None
        self.first_prompt = self.first_prompt or prompt
        # `> ` and `mysql> ` take no commands.
        is_shell = prompt == self.first_prompt or _SHELL_PROMPT.search(prompt)
        if not is_shell or (self._lines and start <= self._lines[-1][1]):
            prompt = ""
        is_whole = len(keys) < _LONGEST_LINE
        match = _PROGRAM.match(line) if prompt and is_whole and line.replace("\t", "").isprintable() else None
        program = match[1] or match[2] if match else ""
        is_unknown = is_rewritten or not (is_whole and line.isprintable()) or _PRINTS_COMMANDS.search(line)
        # The host may yet echo a line that is about to be forgotten.
        is_overrun = len(self._echoes) == _MOST_LINES and not any(echo.prompt for echo in self._echoes[1:])
        is_open = is_unknown or (not prompt and (is_overrun or (last and last.end == inf)))
        if prompt:
            self.end_echo(start)
        end = inf if is_open else position if len(keys) > 1 else start
        self._echoes = (*self._echoes, _EchoSpan(start, end, prompt, program))[-_MOST_LINES:]
        unerased = as_typed(keys.translate(None, _ERASING_KEYS))
        self._lines += ((line if unerased == line else f"{line}\n{unerased}", position),)
        if len(self._lines) > _MOST_LINES:
            self._lines = self._lines[1:]
            self.safe_from = self._lines[0][1]

    def end_echo(self, position: int) -> None:
        """Note that the host is at a command prompt, and so has printed all that earlier keys brought."""
        if self._echoes and self._echoes[-1].end == inf:
            self._echoes = tuple(
                attrs.evolve(echo, end=position) if echo.end == inf else echo for echo in self._echoes
            )

    def masked(self, screen: Screen, since: int, half_line: bytes, prompt: str) -> str:
        """Return the screen after a position. Whole rows are masked, as `since` may cut a secret in two."""
        now = PrivateLines()
        for name in self.__slots__:
            setattr(now, name, getattr(self, name))
        if self._typing_from is not None:  # otherwise the half line is the script's
            now.note(half_line, screen.position)
        shown = []
        for start, row, text in now._masked_rows(screen, prompt):
            if start >= since:
                shown.append(text)
            elif start + len(row) >= since:
                news = _text_of(row[since - start :])
                shown.append(news if not news.strip() or text == _text_of(row) else _MASK)
        return "\n".join(shown)[-TEXT_LIMIT:]

    def _masked_rows(self, screen: Screen, prompt: str) -> Iterator[tuple[int, bytes, str]]:
        """Yield each row's position, its bytes, and what may be shown of it."""
        data = screen.bytes_since(self.safe_from)
        start, rows = screen.position - len(data), data.split(b"\n")
        errors = " ".join(filter(_NO_SUCH_PROGRAM.search, map(_text_of, rows)))
        # A word that the shell does not know may be a password typed at the wrong prompt.
        programs = {echo.program for echo in self._echoes} - set(re.findall(r"[\w./+-]+", errors))
        typed = _TypedText([line for line, _ in self._lines], programs)
        prompts = tuple({echo.prompt for echo in self._echoes if echo.prompt} | {prompt} - {""})
        is_in_job = is_cut = start > 0  # a job's command may go on for several rows
        for row in rows:
            text, end = _text_of(row), start + len(row)
            echoes = [echo for echo in self._echoes if echo.start <= end and echo.end >= start]
            command = next((echo for echo in echoes if echo.prompt and echo.start >= start), None)
            is_prompt = text.strip("\r") in prompts
            is_in_job = is_in_job and not (command or text.lstrip("\r").startswith(prompts))
            if command:
                name = command.program if command.program in programs and command.program in text else ""
                rest = "" if text.strip() == (command.prompt + name).strip() else _MASK
                text = typed.masked(command.prompt) + f"{name} {rest}".strip()
            elif echoes and not is_prompt:
                before = row[: max(0, echoes[0].start - start)]
                rest = _MASK if _text_of(row[len(before) :]).strip() else ""
                is_copy = is_in_job or _JOB.search(_text_of(before))
                text = _MASK if is_copy and text.strip() else typed.masked(_text_of(before)) + rest
            elif job := _JOB.search(text):
                rest = f" {_MASK}" if text[job.end() :].strip() else ""
                text = _MASK if is_in_job and job.start() else typed.masked(text[: job.end()]) + rest
                is_in_job = is_in_job or bool(rest)
            else:
                text = _MASK if is_in_job and text.strip() else typed.masked(text)
            yield start, row, _SECRET_ARGUMENT.sub(rf"\1{_MASK}", text)
            start, is_in_job, is_cut = end + 1, is_in_job and not is_cut, False


class _TypedText:
    """Finds copies of what was typed, wherever the host has printed them."""

    def __init__(self, lines: list[str], programs: set[str]) -> None:
        self._lines = set(lines)
        words = {word for line in lines for word in line.split()} - programs
        self._text = "\n".join(words)
        self._parts = {part for word in words for part in (word, *re.findall(r"\w+", word)) if len(part) > 1}

    def masked(self, row: str) -> str:
        """Mask from the first word that is a copy to the last."""
        words = list(re.finditer(r"\S+", row))
        copies = [word for word in words if self._is_copy(word[0], ends_row=word.end() == len(row))]
        return row[: copies[0].start()] + _MASK + row[copies[-1].end() :] if copies else row

    def _is_copy(self, word: str, *, ends_row: bool) -> bool:
        name, at, rest = word.partition("@")
        if at and name in self._lines:  # a login name may stand in a prompt
            word = rest
        return (
            any(word[at : at + _PIECE] in self._text for at in range(len(word) - _PIECE + 1))
            or not self._parts.isdisjoint((word, *re.findall(r"\w+", word)))
            or (ends_row and word.isalnum() and word in self._text)  # the rest may be on its way
        )


def _text_of(row: bytes) -> str:
    return as_typed(as_text(row).encode(errors="replace"))
