"""The dialogue that logs a user out by typing, from whatever state they left.

    SETTLING      the host may still be reacting to the client's last input
    INTERRUPTING  one interrupt key is out; the prompt or `settle` ends the wait
    LOGGING_OUT   `send` or an answer is out; another question, the prompt or silence ends the wait

`confirm` ends the dialogue in any of them. Only output since the last key counts, and only one key is ever
out, so that on a slow line a late prompt cannot pass for a fresh one.
"""

import re
from collections import deque
from enum import Enum, auto
from math import inf

from gateway.dialogue.profile import Keys, Profile, Special
from gateway.dialogue.takeover import Takeover
from gateway.protocol.words import count_of

# Output has paused when none came for this long. That spans a character at 110 baud, and a delayed ACK.
_OUTPUT_PAUSE = 0.15
_PAUSE_KEY = 0.5
# A host that keeps printing after `send` is left alone for this long beyond `settle`.
_LOGOUT_GRACE = 5.0
# agetty is silent for a second before it prompts. A key sent then restarts it, or spoils its prompt.
_GETTY_TIME = 1.0
# More output than this after a key is a flood, and no place to look for a buried prompt.
_CHATTER = 256
_BURIED_PROMPT = 80  # the longest that is looked for, which bounds the search
_MOST_REPEATS = 5


class _Phase(Enum):
    SETTLING = auto()
    INTERRUPTING = auto()
    LOGGING_OUT = auto()


class Dialogue:
    """Call `step` whenever the host has sent something and at `deadline`, until `confirmed`."""

    def __init__(self, profile: Profile, host: Takeover, now: float) -> None:
        self._profile = profile
        self._screen = host.screen
        self._enter = b"\r" if host.options.binary_to_host and profile.enter == b"\r\0" else profile.enter
        self._pause = min(_OUTPUT_PAUSE, profile.settle / 2)
        self._phase = _Phase.SETTLING
        # A connection of the gateway's own has only just opened, so its greeting needs time too.
        self._typed_at = now if host.answers_offers else host.last_input.at
        self._mark = host.last_input.position
        self._echo = host.last_input.keys.decode(errors="surrogateescape")
        self._unsent: deque[bytes | Special] = deque()
        self._next_key = self._keys = self._prompts = self._repeats = 0
        self._patience = inf  # when to stop waiting for the output to pause
        self.deadline = now
        self.confirmed = False
        self._awaits_hangup = False  # `send` is out, and no prompt has shown since

    @property
    def has_sent(self) -> bool:
        return self._prompts > 0

    def step(self, now: float) -> bytes:
        """Return what to type now."""
        if self._unsent:
            return self._type_on(now) if now >= self.deadline else b""
        settled_at = self._typed_at + self._profile.settle
        if self._phase is _Phase.SETTLING and now < settled_at:
            return self._wait(settled_at)

        paused_at = self._screen.changed_at + self._pause
        if now < paused_at:
            return self._during_output(settled_at, paused_at, now)

        text = self._screen.text(self._mark)
        if self._confirms(text):
            self.confirmed = True
            return self._wait(inf)
        if self._phase is _Phase.LOGGING_OUT:
            return self._after_send(text, settled_at, now)
        if self._phase is _Phase.INTERRUPTING and _ends_in(text, self._profile.prompt):
            self._prompts += 1
            self._next_key = 0
            return self._type(self._profile.send, _Phase.LOGGING_OUT, now)
        if now < settled_at:
            return self._wait(settled_at)
        next_key_at = settled_at + 2 * self._pause * self._prompt_is_buried()  # out of step with the job
        return self._wait(next_key_at) if now < next_key_at else self._interrupt(now)

    def _during_output(self, settled_at: float, paused_at: float, now: float) -> bytes:
        if self._screen.changed_at >= settled_at and self._prompt_is_buried():
            return self._interrupt(now)  # just after the job's line, a prompt has the longest quiet
        # A prompt that came just in time, or that a busy gateway read late, still gets its pause.
        # Output that never pauses gets no more than that.
        due_at = settled_at + _LOGOUT_GRACE * (self._phase is _Phase.LOGGING_OUT)
        if now < due_at:
            return self._wait(min(paused_at, due_at))
        self._patience = min(self._patience, now + self._pause)
        return self._wait(min(paused_at, self._patience)) if now < self._patience else self._interrupt(now)

    def hang_up(self, *, orderly: bool) -> None:
        """The host's output has ended. It was `orderly` if the host itself closed the connection."""
        by_hangup = orderly and self._awaits_hangup and self._profile.hangup_confirms
        self.confirmed = by_hangup or self._confirms(self._screen.text(self._mark))

    def _prompt_is_buried(self) -> bool:
        """The last key brought a prompt, but a background job has printed lines over it."""
        if self._phase is not _Phase.INTERRUPTING or self._screen.position - self._mark >= _CHATTER:
            return False
        text = self._screen.text(self._mark)
        ends = range(len(text)) if text.endswith("\n") else ()
        return any(self._profile.prompt.search(text, max(0, end - _BURIED_PROMPT), end) for end in ends)

    def _confirms(self, text: str) -> bool:
        is_echo = self._echo and text.endswith(self._echo)  # of a half-typed `grep login: `, say
        return not is_echo and _ends_in(text, self._profile.confirm)

    def _after_send(self, text: str, settled_at: float, now: float) -> bytes:
        for answer in self._profile.answers:
            if _ends_in(text, answer.expect):
                return self._type(answer.send, _Phase.LOGGING_OUT, now)
        if _ends_in(text, self._profile.prompt):
            self._awaits_hangup = self._awaits_hangup and now < settled_at
            resume_at = settled_at  # not sooner: this prompt may be older than what was just typed
        else:
            quiet_at = self._screen.changed_at + self._profile.settle + _GETTY_TIME
            resume_at = min(max(settled_at, quiet_at), settled_at + _LOGOUT_GRACE)
        return self._wait(resume_at) if now < resume_at else self._interrupt(now)

    def _interrupt(self, now: float) -> bytes:
        # A key that brought a prompt is tried again, as the later ones are harsher.
        self._repeats = self._repeats + 1 if self._repeats < _MOST_REPEATS and self._prompt_is_buried() else 0
        self._next_key -= self._repeats > 0
        keys = self._profile.interrupt[self._next_key % len(self._profile.interrupt)]
        self._next_key += 1
        self._keys += 1
        return self._type(keys, _Phase.INTERRUPTING, now)

    def _type(self, keys: Keys, phase: _Phase, now: float) -> bytes:
        self._phase, self._echo = phase, ""
        self._mark, self._patience = self._screen.position, inf
        self._unsent.extend(keys)
        return self._type_on(now)

    def _type_on(self, now: float) -> bytes:
        typed = b""
        while self._unsent:
            key = self._unsent.popleft()
            if key is Special.PAUSE:
                self._unsent.appendleft(b"")  # so that a pause at the very end is kept too
                self.deadline = now + _PAUSE_KEY
                return typed
            typed += self._enter if key is Special.ENTER else key
        self._awaits_hangup = self._awaits_hangup or self._phase is _Phase.LOGGING_OUT
        self._typed_at = now
        self.deadline = now + self._pause
        return typed

    def _wait(self, until: float) -> bytes:
        self.deadline = until
        return b""

    def progress(self) -> str:
        """Say how far the dialogue got, without a word of what was on the screen."""
        if not self._prompts:
            return f"no prompt after {count_of(self._keys, 'key')}"
        return f"typed the logout at {count_of(self._prompts, 'prompt')}, but saw no confirmation"


def _ends_in(text: str, pattern: re.Pattern[str]) -> bool:
    return pattern.search(text) is not None
