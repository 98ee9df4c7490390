"""Decides at which prompts the script may type (`PromptTrials`), and what it types there (`Sends`).

At a nested mode's prompt the profile's `abort` comes first, since `exit` may apply what is pending there:

    sw(config-pmap-c-voice)#abort
    % Invalid input
    sw(config-pmap-c-voice)#exit
    sw(config-pmap-edge)#abort
    sw(config)#
"""

import re
from collections import Counter
from enum import Enum, auto

from gateway.device import prompts
from gateway.device.profile import Keys, Profile
from gateway.device.state import CurrentPrompt, DeviceFacts, PromptKind, Running, ScreenState, Trust

# Nested shells may all have the same prompt, so the less that the host says, the more tries it takes to know.
_MOST_ERRORS = 2
_MOST_SAME_REPLIES = 3
_MOST_TRIES = 5
_ERROR = re.compile(
    r"(?im)not found|invalid|unknown|illegal|unrecogni[sz]ed|syntax|error|denied"
    r"|bad |no such|not allowed|^[%?]"
)
_MODE = re.compile(r"(?:\S ?\(|\((?=conf|vlan))([^()]+)\)~? ?[#>$%] *\Z")
_DEVICE_STATES = ("maint-mode", "standby")  # NX-OS shows these at its top level
_END_OF_FILE: Keys = (b"\x04",)


class Sends:
    """Keeps to the command that changes the prompt, and otherwise takes `send` and `other_sends` in turn."""

    def __init__(self, profile: Profile) -> None:
        self._abort = profile.abort
        self._sends = (profile.send, *profile.other_sends)
        self._turn = 0
        self._prompt = ""  # at which the last command was typed
        self._last: Keys = ()
        self._is_abort_refused = False  # at that prompt, and no command has worked since
        self._tries: Counter[tuple[str, int]] = Counter()
        self._replies: Counter[tuple[str, int, Keys, str]] = Counter()
        self._rejected: set[tuple[str, int, Keys]] = set()
        self._silent_aborts: Counter[str] = Counter()

    def next(self, prompt: str) -> Keys:
        """Return the command to type at this prompt."""
        mode = _nested_mode(prompt)
        if self._abort and not mode and _nested_mode(self._prompt):
            self._turn = 0  # the word that leaves a mode need not be the one that logs out
        skips_abort = self._is_abort_refused and _is_same(prompt, self._prompt)
        self._last = self._abort if self._abort and mode and not skips_abort else self._current
        self._prompt, self._is_abort_refused = prompt, False
        return self._last

    @property
    def is_aborting(self) -> bool:
        """The last command only leaves a mode, so a hang-up after it is no logout."""
        return self._last == self._abort

    @property
    def is_past_first(self) -> bool:
        """The next command is one of `other_sends`, which a profile may only have inherited."""
        return self._current is not self._sends[0]

    def is_refused_in_mode(self, reply: str) -> bool:
        """Return whether an error and the same nested prompt came back, so that the device has not moved.

        The echo must be whole too. An error after `abrt` says nothing of `abort`.
        """
        if not (self._abort and _nested_mode(self._prompt) and _is_same(_last_prompt(reply), self._prompt)):
            return False
        lines = [line for line in _message(reply).split("\n") if not prompts.is_log(line)]
        return prompts.without_keys(_text_of(self._last)) in reply and any(map(_ERROR.search, lines))

    def all_rejected(self, shells: int, reply: str) -> bool:
        """Take a reply that did not end the login. `shells` is how deep the shell was nested, if known."""
        where = (prompts.stem(self._prompt), shells)
        self._is_abort_refused = self.is_refused_in_mode(reply)
        if self.is_aborting:
            self._note_silent_abort(reply)
            return False
        if prompts.stem(_last_prompt(reply)) != where[0]:
            return False
        said = _message(reply)
        self._tries[where] += 1
        self._replies[*where, self._current, said] += bool(said)
        most_errors = _MOST_ERRORS if len(self._sends) == 1 else 1
        if self._replies[*where, self._current, said] >= (
            most_errors if _ERROR.search(said) else _MOST_SAME_REPLIES
        ):
            self._rejected.add((*where, self._current))
        for _ in self._sends:
            self._turn += 1
            if (*where, self._current) not in self._rejected:
                return self._tries[where] >= _MOST_TRIES + len(self._sends) - 1
        return True

    @property
    def _current(self) -> Keys:
        return self._sends[self._turn % len(self._sends)]

    def _note_silent_abort(self, reply: str) -> None:
        """Decide whether an `abort` that drew no error was refused.

        Without an error, the same prompt must come back several times, as it may be the next level's.

        fw (1) # abort        entry 1 of a sub-table
        fw (1) #              entry 1 of its parent, where `end` would save
        """
        if not self._is_abort_refused and _is_same(_last_prompt(reply), self._prompt):
            stem = prompts.stem(self._prompt)
            self._silent_aborts[stem] += 1
            self._is_abort_refused = self._silent_aborts[stem] >= _MOST_SAME_REPLIES


def is_logout_key(keys: Keys, shown: ScreenState, profile: Profile, *, is_escape: bool) -> bool:
    """Return whether the profile says that this key logs out at the idle prompt that shows.

        [ann@MikroTik] <SAFE> ^D        an escape
        FortiGate # ^C                  `leave` matches it

    No key counts where a shell's jobs may outlive the login.
    """
    is_idle = shown.current.kind is PromptKind.COMMAND and shown.facts.running is Running.NOTHING
    if not is_idle or profile.end_jobs or shown.facts.started_job:
        return False
    is_known = bool(profile.leave and profile.leave.fullmatch(_text_of(keys)))
    return is_known or (is_escape and keys == _END_OF_FILE)


def _text_of(keys: Keys) -> str:
    return b"".join(key for key in keys if isinstance(key, bytes)).decode(errors="replace")


def _nested_mode(prompt: str) -> str:
    """Return `config-if` for `sw(config-if)#`, and nothing for `sw#` or for a name such as `(sw) #`."""
    found = _MODE.search(prompt)
    return found[1] if found and found[1] not in _DEVICE_STATES else ""


def _is_same(prompt: str, other: str) -> bool:
    """Return whether two prompts are one. A clock may move, but `fw (1) #` is not `fw (2) #`."""
    return prompts.stem(prompt) == prompts.stem(other) and _nested_mode(prompt) == _nested_mode(other)


def _last_prompt(reply: str) -> str:
    return prompts.last_words(prompts.without_logs(reply))


def _message(reply: str) -> str:
    """Return what the host said between the echo and the next prompt."""
    lines = prompts.without_keys(prompts.without_logs(reply)).split("\n")[:-1]
    if lines and not _ERROR.search(lines[0]):
        del lines[0]  # the echo
    return "\n".join(line for line in map(prompts.stem, lines) if line not in prompts.FAREWELLS)


# Where to type

_PROSE = re.compile(r"(?i)[a-z:] [a-z\d]")  # a job's own line may hold a prompt's end: "cost: 5$ each"
# How many times in a row a key must bring the same buried prompt, before the probe or `send` is typed there.
_BURIALS_BEFORE_PROBE = 2
_BURIALS_BEFORE_SEND = 3


class Trial(Enum):
    """What has come of typing at a prompt."""

    SHELL = auto()  # it answered the probe
    SILENT = auto()  # it did not, once
    NO_SHELL = auto()  # it did not twice, but prompted again, so it gets `send`
    SPENT = auto()  # nothing more is typed there


class PromptTrials:
    """Decides whether the script may type at a prompt, by what came of typing there on this connection."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._trials: dict[int, Trial] = {}
        self._buried, self._burials = 0, 0  # the last prompt that came under a job's lines, and how often
        self._key_to_repeat: Keys = ()  # it drew a prompt that may be a program's
        self._repeats_at_once = False
        self._redrawn: set[int] = set()

    def trial_at(self, current: CurrentPrompt) -> Trial | None:
        return self._trials.get(prompts.shape(current.line))

    def note(self, current: CurrentPrompt, trial: Trial) -> None:
        self._trials[prompts.shape(current.line)] = trial

    def unanswered(self, current: CurrentPrompt, *, prompted_again: bool) -> None:
        if self.trial_at(current) in (None, Trial.SHELL):
            self.note(current, Trial.SILENT)
        else:
            is_imitation = prompted_again and self.may_be_an_imitation(current)
            self.note(current, Trial.NO_SHELL if is_imitation else Trial.SPENT)

    def may_be_an_imitation(self, current: CurrentPrompt) -> bool:
        is_silent = current.trust is Trust.KNOWN and self.trial_at(current) is Trial.SILENT
        return is_silent and Trial.SHELL not in self._trials.values()

    def takes(self, shown: ScreenState, key: Keys, *, signals_are_spent: bool) -> bool:
        """Whether the script may type where `key` has brought the output to stand.

        Under a Unix shell, a prompt that is not the login's own may be a program's, which a signal would end.
        """
        current, trial = shown.current, self.trial_at(shown.current)
        if (
            current.kind is not PromptKind.COMMAND
            or not shown.is_fresh
            or shown.has_half_line
            or trial is Trial.SPENT
        ):
            return False
        if current.trust is not Trust.KNOWN and trial is not Trial.SHELL and not self._profile.learn_prompt:
            return False
        # A command or a job may have paused at this, so the key must draw it again.
        shape = prompts.shape(current.line)
        is_prose = (
            _PROSE.search(current.line) and "@" not in current.line and shape not in shown.facts.prompts.own
        )
        is_doubtful = shown.facts.runs_command or (is_prose and current.trust is Trust.KNOWN and not trial)
        if is_doubtful and shape not in self._redrawn:
            self._redrawn.add(shape)
            self._key_to_repeat, self._repeats_at_once = key, current.trust is Trust.KNOWN
            return False
        if shown.facts.runs_command:
            return False
        if current.trust is Trust.KNOWN or trial is Trial.SHELL:
            return True
        may_be_a_program = self._profile.end_jobs and current.trust is not Trust.OWN and not signals_are_spent
        if current.trust > Trust.LOOKS and not may_be_a_program:
            return True
        if shape in shown.facts.prompts.seen:
            self._key_to_repeat = key
        return False

    def is_buried(self, reply: str, facts: DeviceFacts) -> bool:
        return self._under_lines(reply, facts) is not None

    def find_prompt_under_output(self, reply: str, facts: DeviceFacts) -> CurrentPrompt | None:
        """Call this once for each key that has had its time. Return a prompt that it keeps bringing."""
        current = self._under_lines(reply, facts)
        shape = prompts.shape(current.line) if current else 0
        self._burials = bool(current) * (self._burials + 1 if shape == self._buried else 1)
        self._buried = shape
        needed = _BURIALS_BEFORE_PROBE if self._profile.end_jobs else _BURIALS_BEFORE_SEND
        if self._burials < needed - (shape in facts.prompts.own):
            return None
        self._burials = 0
        return current

    def key_to_repeat(self, last: Keys, *, signals_are_spent: bool) -> Keys:
        """Return a key that may have brought a prompt, to try it again before the harsher ones."""
        if self._burials:
            return last
        if self._profile.end_jobs and not (signals_are_spent or self._repeats_at_once):
            return ()
        key, self._key_to_repeat, self._repeats_at_once = self._key_to_repeat, (), False
        return key

    def _under_lines(self, reply: str, facts: DeviceFacts) -> CurrentPrompt | None:
        """Find a prompt that a job's output has covered.

        The one prompt in a reply that has other lines on top of it.

        ^C
        $ tick
        tick
        """
        profile = self._profile
        if len(reply) > prompts.DEEPEST_BURIAL or not reply.endswith("\n"):
            return None
        ends = sorted(prompts.ends_within(reply, profile.prompt), reverse=True)
        first_in_line = {reply.rfind("\n", 0, end - 1): end for end in ends}
        if (
            len(first_in_line) != 1
            or prompts.shows(reply, profile.password)
            or prompts.shows(reply, profile.login)
        ):
            return None
        line = prompts.without_keys(prompts.last_line(reply[: ends[-1]]))
        current = CurrentPrompt(PromptKind.COMMAND, line, is_open=True, trust=Trust.KNOWN)
        if _PROSE.search(line) and prompts.shape(line) not in facts.prompts.used:
            return None
        return None if self.trial_at(current) is Trial.SPENT else current
