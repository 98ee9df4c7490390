"""Decides whether what an interrupt key drew is a command prompt."""

import re
from collections import Counter

import attrs

from gateway.dialogue import reading
from gateway.dialogue.lookout import Lookout
from gateway.dialogue.profile import Keys, Profile
from gateway.dialogue.typist import Echo

# More output than this after a key is a flood, and no place to look for a buried prompt.
_CHATTER = 1024
_LONGEST_PROMPT = 200
_MOST_PROBES = 2
_PROSE = re.compile(r"(?i)[a-z:] [a-z\d]")  # a job's own line may hold a prompt's end: "cost: 5$ each"
# How many times in a row a key must bring the same buried prompt, before the probe or `send` is typed there.
_BURIALS_BEFORE_PROBE = 2
_BURIALS_BEFORE_SEND = 3


@attrs.frozen
class Prompt:
    """A line at which a command may be typed. It is session text, so it is never shown."""

    text: str = attrs.field(repr=False)
    certain: bool  # `prompt` matches it, or a shell has answered there

    @property
    def echo(self) -> Echo:
        return Echo.WHOLE_IF_LONG if self.certain else Echo.REQUIRED

    @property
    def stem(self) -> str:
        return reading.stem(self.text)


class Prompts:
    """The Dialogue owns one. There are four ways to know a prompt, each slower than the one before:

    - the profile's `prompt` matches it;
    - it is the one that this login has shown from its start, with `learn_prompt`;
    - it is one of those under a background job's lines, and the same key keeps bringing it;
    - it asks nothing, and comes again after every signal has been tried, with `learn_prompt`.
    """

    def __init__(self, profile: Profile, lookout: Lookout) -> None:
        self._profile = profile
        self._lookout = lookout
        self._of_shells: set[str] = set()
        self._of_others: set[str] = set()  # they take a line and prompt again, but are no shell's
        self._unanswered: Counter[str] = Counter()
        self._buried, self._burials = "", 0
        self._strange = ""  # the last line that could be a prompt of an unknown kind
        self._strange_key: Keys = ()  # what drew it, until that has been tried again

    def is_command_prompt(self, reply: str) -> bool:
        return self._at_end(reply) is not None

    def find(self, reply: str) -> Prompt | None:
        """The prompt in which the output has paused, unless it has been probed in vain."""
        prompt = self._at_end(reply)
        return prompt if prompt and self._is_worth_typing_at(prompt) else None

    def is_buried(self, reply: str) -> bool:
        return self._under_lines(reply) is not None

    def find_at_length(self, reply: str, key: Keys, *, keys_spent: bool) -> Prompt | None:
        """Call this once for each key that has had its time, and brought nothing that `find` takes."""
        if prompt := self._under_lines(reply):
            self._burials = self._burials + 1 if prompt.stem == self._buried else 1
            self._buried = prompt.stem
            if self._burials >= self._burials_needed(prompt):
                self._burials = 0
                return prompt
            return None
        self._buried, self._burials = "", 0

        line = reading.last_line(reading.without_logs(reply))
        prompt = Prompt(line, certain=False)
        if not self._profile.learn_prompt or not prompt.stem or len(line) > _LONGEST_PROMPT:
            return None
        if reading.asks_something(line) or self._asks_to_log_in(line) or not self._is_worth_typing_at(prompt):
            return None
        if keys_spent and prompt.stem == self._strange:
            self._strange, self._strange_key = "", ()
            return prompt
        self._strange, self._strange_key = prompt.stem, key
        return None

    def key_to_repeat(self, last: Keys, *, keys_spent: bool) -> Keys:
        """A key that may have brought a prompt is tried again, as the later ones are harsher."""
        if self._burials:
            return last
        if keys_spent and self._strange_key:
            key, self._strange_key = self._strange_key, ()
            return key
        return ()

    def confirmation_is_buried(self, reply: str) -> bool:
        """`confirm` matched after the first line, which is an echo, and only whole lines have followed."""
        rest = reply[reply.find("\n") :]
        if not rest.endswith("\n") or len(rest) > _CHATTER:
            return False
        end = max(reading.ends_within(rest, self._profile.confirm), default=None)
        return end is not None and not reading.shows(rest[end:], self._profile.prompt)

    # What the probe has shown

    def answered(self, prompt: Prompt) -> None:
        self._of_shells.add(prompt.stem)
        del self._unanswered[prompt.stem]

    def unanswered(self, prompt: Prompt, *, prompted_again: bool) -> None:
        self._unanswered[prompt.stem] += 1
        is_last = self._unanswered[prompt.stem] >= _MOST_PROBES
        if is_last and prompted_again and prompt.certain and prompt.stem not in self._of_shells:
            self._of_others.add(prompt.stem)

    def was_unanswered(self, prompt: Prompt) -> bool:
        return self._unanswered[prompt.stem] > 0

    def may_be_an_imitation(self, prompt: Prompt) -> bool:
        return prompt.certain and self.was_unanswered(prompt) and not self._of_shells

    def is_no_shells(self, prompt: Prompt) -> bool:
        return prompt.stem in self._of_others

    def send_typed(self, prompt: Prompt) -> None:
        """If a program that is no shell stays, the other keys get their turn."""
        self._of_others.discard(prompt.stem)

    def _is_worth_typing_at(self, prompt: Prompt) -> bool:
        return self._unanswered[prompt.stem] < _MOST_PROBES or self.is_no_shells(prompt)

    def _asks_to_log_in(self, text: str) -> bool:
        return reading.asks_for(text, self._profile.password, self._profile.login)

    def _at_end(self, reply: str) -> Prompt | None:
        if self._asks_to_log_in(reply):
            return None
        for text in reading.with_and_without_logs(reply):
            line = reading.last_line(text)
            if self._profile.prompt.search(text) or reading.stem(line) in self._of_shells:
                return Prompt(line, certain=True)
            if self._lookout.is_own_prompt(line):
                return Prompt(line, certain=False)
        return None

    def _under_lines(self, reply: str) -> Prompt | None:
        """The one prompt in a reply that has other lines on top of it."""
        if len(reply) > _CHATTER or not reply.endswith("\n"):
            return None
        profile = self._profile
        starts = {
            reply.rfind("\n", 0, end - 1) + 1: end
            for end in sorted(reading.ends_within(reply, profile.prompt), reverse=True)
        }
        if len(starts) != 1 or reading.shows(reply, profile.password) or reading.shows(reply, profile.login):
            return None
        prompt = Prompt(reading.last_line(reply[: min(starts.values())]), certain=True)
        if _PROSE.search(prompt.text) and not self._is_familiar(prompt):
            return None
        return prompt if self._is_worth_typing_at(prompt) else None

    def _is_familiar(self, prompt: Prompt) -> bool:
        return prompt.stem == self._lookout.own_prompt or prompt.stem in self._of_shells

    def _burials_needed(self, prompt: Prompt) -> int:
        needed = _BURIALS_BEFORE_PROBE if self._profile.end_jobs else _BURIALS_BEFORE_SEND
        return needed - 1 if self._is_familiar(prompt) else needed
