"""Finds the login name. It is the only text of a session that is ever stored, so in doubt there is none.

A name is certain once all of this has happened, in order:

1. The user began a line while the output stood at a name prompt.
2. The host echoed just that line.
3. A command prompt followed, with no name prompt, refusal or interrupt between.

A password that was typed at the name prompt fails the third step, and one that was typed ahead the first.
"""

import re

import attrs

from gateway.device import prompts
from gateway.device.editing import as_typed
from gateway.device.state import PromptKind

_LONGEST_NAME = 64
_LONGEST_ECHO = 1024
_MOST_UNTAKEN = 16
_OVERLAP = 200  # of the output that is read again, for words that two looks have cut in half
_REFUSAL = re.compile(
    r"""(?xi)
      login[ ](?:incorrect|invalid|failed|failure|timed[ ]out)
    | (?:incorrect|invalid|bad)[ ](?:login|pass|user|secret)
    | authentication[ ]fail | authorization[ ]fail | timeout[ ]expired | connection[ ][^\r\n]{0,80}closed
    | (?:\A|[\r\n%]) [ ]* (?:access[ ]denied|permission[ ]denied|sorry)
    """
)


@attrs.define
class Candidate:
    """A line that was entered at a name prompt. It may be a password, so it is never shown."""

    line: str = attrs.field(repr=False)
    # An earlier line may have answered this prompt unseen, and then this one is its password.
    follows_blind_line: bool
    echoed: bool = False
    password_asked: bool = False


class LoginNames:
    """Finds the names of one session with `identify`, from what its Reader sees."""

    def __init__(self, login: re.Pattern[str] | None) -> None:
        self._login = login
        self.certain: list[str] = []
        self.candidate: Candidate | None = None
        self.echo = ""  # the output since the name prompt, until the candidate's echo is whole
        self.after_echo = ""
        self.old_erase_key = False
        self.blind_line = False  # since the last command prompt, a line was entered at no known prompt
        self.prompt = ""  # the letters of the last command prompt
        self.outer_prompt: str | None = None  # the same, while a command that was entered there is running

    def take(self) -> list[str]:
        names, self.certain = self.certain, []
        return names

    def name_prompt(self, *, with_parity: bool) -> None:
        """Note that the output stands at a name prompt, and that nothing has been typed at it."""
        self.candidate, self.echo = None, ""
        self.old_erase_key = with_parity  # the gettys that send parity also erase with #

    def line_entered(self, line: str, kind: PromptKind, *, leaves: bool) -> None:
        candidate = self.candidate
        if kind is PromptKind.NAME:
            self.candidate = Candidate(line, self.blind_line)
            self.after_echo = ""
            self._check_echo(self.candidate)
        elif kind is PromptKind.PASSWORD:
            if candidate and line and not (candidate.follows_blind_line and line == candidate.line):
                candidate.password_asked = True
        elif kind is PromptKind.COMMAND:
            self.outer_prompt = None if leaves else self.prompt
        elif line and not leaves:
            self.blind_line = True

    def interrupted(self) -> None:
        self.candidate = None

    def host_said(self, text: str, *, whole: bool) -> None:
        candidate = self.candidate
        if candidate and candidate.echoed:
            self._check_output(text)
        elif candidate:
            self.echo += text
            self._check_echo(candidate)
        else:
            self.echo = (self.echo + text)[:_LONGEST_ECHO]
        if not whole and (self.blind_line or self.outer_prompt is not None):
            self.candidate = None

    def command_prompt(self, prompt: str) -> None:
        candidate, letters = self.candidate, re.sub(r"[\W\d]", "", prompt)
        if candidate and candidate.echoed:
            # An inner login that fails or is given up falls back to the prompt from which it was started.
            inner = self.outer_prompt is not None
            in_doubt = inner or candidate.follows_blind_line
            if letters != self.outer_prompt and (candidate.password_asked or not in_doubt):
                self.certain = [*self.certain, candidate.line][-_MOST_UNTAKEN:]
        self.candidate, self.blind_line = None, False
        self.prompt, self.outer_prompt = letters, None

    def _check_echo(self, candidate: Candidate) -> None:
        """Keep the candidate only if the host has echoed just that line."""
        echo, line_end, rest = self.echo.partition("\n")
        name = candidate.line
        while line_end and "@" in name and echo.rstrip("\r") == name[: name.index("@") + 1]:
            name = name.partition("@")[2]  # an old host's line kill, which it answers with a new line
            echo, line_end, rest = rest.partition("\n")
        if not line_end and len(self.echo) < _LONGEST_ECHO:
            return
        self.echo = ""
        is_echo = as_typed(echo.replace("\b \b", "\b").strip("\r").encode(errors="replace")) == name
        if self.old_erase_key:
            name = as_typed(name.replace("#", "\b").encode())
        if is_echo and _is_name(name):
            candidate.line, candidate.echoed = name, True
            self._check_output(rest)
        else:
            self.candidate = None

    def _check_output(self, text: str) -> None:
        text = self.after_echo + text
        lines = (line for line in text.splitlines() if not line.lower().startswith("last "))
        if _REFUSAL.search(text) or any(prompts.shows(line, self._login) for line in lines):
            self.candidate = None
        self.after_echo = prompts.last_line(text)[-_OVERLAP:]


def _is_name(line: str) -> bool:
    """Return whether a line is one plain word. Two could be a name and its password.

    So could what a # was meant to erase.
    """
    return 0 < len(line) <= _LONGEST_NAME and line.isprintable() and not set(line) & set(" #")
