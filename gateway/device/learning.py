"""Updates what is known about the device after each event: a name, a password, a command or a prompt.

An `EnteredLine` holds the last line, so that it can be classified again when more is known.
"""

import re

import attrs
from attrs import evolve

from gateway.device import commands, inner_logins, prompts
from gateway.device.commands import Meaning
from gateway.device.profile import Profile
from gateway.device.state import (
    NO_CHECKSUMS,
    Checksums,
    CurrentPrompt,
    DeviceFacts,
    PromptKind,
    Prompts,
    RestartSuspicion,
    Running,
    Stage,
    Style,
    Trust,
    Work,
)

_MOST_CHECKSUMS = 32


def started_afresh(facts: DeviceFacts) -> DeviceFacts:
    """Forget an outer login that has ended. What is known of the line stays, as do doubts about jobs."""
    was_ended_on_purpose = facts.running in (Running.LOGOUT, Running.LIST_THEN_END, Running.RESTART)
    return DeviceFacts(
        login_prompts=evolve(facts.login_prompts, inner=NO_CHECKSUMS),
        hands_off=facts.hands_off,
        suspicion=facts.suspicion,
        greeted_by_login=facts.greeted_by_login,
        doubts_jobs=facts.doubts_jobs,
        left_behind=facts.left_behind or (facts.started_job and not was_ended_on_purpose),
    )


def restart_shown(facts: DeviceFacts) -> DeviceFacts:
    """Note that `hands_off` has matched."""
    is_in_command = facts.running is Running.COMMAND
    return evolve(facts, hands_off=True, command=evolve(facts.command, showed_restart=is_in_command))


def without_restart(facts: DeviceFacts) -> DeviceFacts:
    if facts.may_be_restarting:
        return evolve(facts, hands_off=False, suspicion=RestartSuspicion.NONE)
    return facts


# Logging in


def login_prompt_answered(
    facts: DeviceFacts, prompt: str, last_prompt: str, *, by_key: bool = False
) -> DeviceFacts:
    """Note a name or a key at a login prompt. The last command was entered at `last_prompt`."""
    login_prompts, mark = facts.login_prompts, prompts.whole(prompt)
    name_prompts = login_prompts.outer - login_prompts.keys
    may_be_outer = by_key or mark in name_prompts or not name_prompts
    is_local = facts.stage is Stage.RAN_COMMAND and facts.may_run_local_command
    if is_local and not (by_key or mark in name_prompts):
        return facts  # git asks for a name
    facts = evolve(without_restart(facts), prompts=evolve(facts.prompts, own_is_next=True))
    if is_local:  # the device has ended the login, or the command has printed this; the next prompt will tell
        return evolve(facts, left_behind=facts.left_behind or facts.started_job)
    if facts.stage is Stage.RAN_COMMAND:
        login_prompts = (
            login_prompts if by_key else evolve(login_prompts, inner=_with(login_prompts.inner, mark))
        )
        facts = inner_logins.login_began(facts, last_prompt, may_end_like_outer=may_be_outer)
        return evolve(facts, login_prompts=login_prompts, running=Running.LOGIN)
    if by_key:
        login_prompts = evolve(login_prompts, keys=_with(login_prompts.keys, mark))
    if prompt.strip() and (not by_key or prompts.asks_for_a_key(prompt)):
        login_prompts = evolve(login_prompts, outer=_with(login_prompts.outer, mark))
    return evolve(
        facts,
        login_prompts=login_prompts,
        running=Running.LOGIN,
        stage=facts.stage if by_key else Stage.INSIDE,
    )


def password_answered(facts: DeviceFacts, prompt: str) -> DeviceFacts:
    login_prompts = evolve(
        facts.login_prompts, passwords=_with(facts.login_prompts.passwords, prompts.whole(prompt))
    )
    if facts.running not in (Running.NOTHING, Running.LOGIN):
        return evolve(facts, login_prompts=login_prompts)
    known = evolve(facts.prompts, own_is_next=True)
    return evolve(without_restart(facts), login_prompts=login_prompts, prompts=known, running=Running.LOGIN)


def password_followed(
    before: DeviceFacts, after: DeviceFacts, current: CurrentPrompt, password_prompt: str, last_prompt: str
) -> DeviceFacts:
    """One word was entered at `current`, which is no sure command prompt, and brought a password prompt.

    `before` is from before that word, and `after` takes it for a command. If the line looks like a command
    prompt, the word may be another `enable`. It is then no login, and the script types nothing there.
    But two bare words in one style, before any command, are a login:

        Benutzer> ann
        Kennwort>
    """
    line = current.line
    is_after_login = current.trust is Trust.OWN
    if not (is_after_login or prompts.looks_like_prompt(line)):
        return login_prompt_answered(before, line if current.is_open else "", last_prompt)
    are_bare_words = all(prompts.is_one_word(each) and ">" in each for each in (line, password_prompt))
    if are_bare_words and before.stage is not Stage.RAN_COMMAND and not is_after_login:
        return login_prompt_answered(evolve(before, prompts=Prompts()), line, last_prompt)
    if not prompts.device(line) or (is_after_login and prompts.looks_like_prompt(line)):
        return after
    known, checksums = after.prompts, prompts.checksums(line)
    doubtful = _with(known.doubtful, prompts.shape(line))
    return evolve(
        after,
        prompts=evolve(known, seen=known.seen - checksums, own=known.own - checksums, doubtful=doubtful),
    )


# Commands


def command_entered(facts: DeviceFacts, line: str, current: CurrentPrompt, meaning: Meaning) -> DeviceFacts:
    """Note what a command has started."""
    known, list_until, prompt = facts.prompts, facts.list_until, current.line if current.is_open else ""
    # A router has a `ping` too, and takes ^Z to end its configuration mode.
    is_outer = not facts.inner and (not prompt or prompts.shape(prompt) in known.own)
    is_on_unix = meaning.is_named_by_path or current.trust is Trust.KNOWN or is_outer
    if meaning.is_list and list_until is None:
        is_vague = meaning.command.may_change_prompt or not prompt.strip()
        list_until = NO_CHECKSUMS if is_vague else prompts.checksums(prompt) | known.own
    is_a_choice = len(line.strip()) == 1 or line.strip().isdigit()

    style = facts.style
    if style in (Style.UNKNOWN, Style.NUMBERS) and line != "\x04":
        style = Style.NUMBERS if is_a_choice else Style.WORDS
    return evolve(
        facts,
        stage=Stage.RAN_COMMAND,
        prompts=evolve(known, own_is_next=meaning.sets_prompt),
        running=meaning.running,
        command=evolve(meaning.command, is_program=meaning.command.is_program and is_on_unix),
        prompt_was_brief=False,
        list_until=list_until,
        suspicion=RestartSuspicion.COMMANDED if meaning.running is Running.RESTART else facts.suspicion,
        style=style,
        started_job=facts.started_job or meaning.starts_job,
    )


def earlier_command_may_run(before: DeviceFacts, facts: DeviceFacts) -> DeviceFacts:
    """Keep waiting for the last command, after a line that only seemed to reach the shell.

    $ make
    confirm> yes        <- not the command `yes`, which would be safe to stop
    """
    return evolve(facts, command=evolve(facts.command, work=max(facts.command.work, before.command.work)))


def prompt_seen(facts: DeviceFacts, line: str) -> DeviceFacts:
    known = facts.prompts
    return evolve(facts, prompts=evolve(known, seen=_with(known.seen, *prompts.checksums(line))))


def prompt_shown(facts: DeviceFacts, line: str, trust: Trust) -> DeviceFacts:
    """Note that the output stands at a command prompt, so that what was running has ended."""
    known, checksums = facts.prompts, prompts.checksums(line)
    is_own = known.own_is_next or (trust >= Trust.USED and not known.own)
    known = Prompts(
        seen=_with(known.seen, *checksums),
        used=_with(known.used, *checksums) if trust in (Trust.USED, Trust.KNOWN) else known.used,
        own=_with(known.own, *checksums) if is_own else known.own,
        doubtful=known.doubtful,
        # A greeting may pause at some words before the prompt.
        own_is_next=known.own_is_next and trust is Trust.OWN and not prompts.is_machine_prompt(line),
    )
    until = facts.list_until
    return evolve(
        inner_logins.prompt_shown(facts, line),
        stage=Stage.INSIDE if facts.stage is Stage.OUTSIDE else facts.stage,
        prompts=known,
        running=Running.NOTHING,
        prompt_was_brief=False,
        list_until=until if until and not until & checksums else None,
        hands_off=False,
        # `reboot` often returns before it acts, so the prompt must still stand for a while.
        suspicion=RestartSuspicion.UNASKED
        if facts.suspicion is RestartSuspicion.COMMANDED
        else facts.suspicion,
    )


def style_after(facts: DeviceFacts, *, is_listed: bool, took_a_word: bool) -> DeviceFacts:
    """Note whether a prompt is a menu's. Numbered choices are no menu if a command has printed them."""
    if is_listed and not took_a_word:
        return evolve(facts, style=Style.CHOICES)
    if took_a_word and not is_listed and facts.style is Style.CHOICES:
        return evolve(facts, style=Style.WORDS)
    return facts


def _with(checksums: Checksums, *more: int) -> Checksums:
    """Add to a set unless it is full. A session's first prompts are the outer login's, and matter most."""
    return (
        checksums
        if checksums.issuperset(more) or len(checksums) >= _MOST_CHECKSUMS
        else checksums.union(more)
    )


# A line that the user has entered, and what it was: a name, a password, a command or an answer.
#
# It is first classified by the prompt on the screen. Its echo, or the next prompt, may correct that. So
# an entry keeps the facts from before it, and can be classified again.

END_OF_FILE = "\x04"
_LONGEST_COMMAND = 2048


@attrs.frozen
class EnteredLine:
    """The last line that was entered."""

    line: str = attrs.field(repr=False)
    current: CurrentPrompt
    before: DeviceFacts
    is_as_typed: bool = True  # otherwise keys have recalled or completed it, and only its echo tells
    is_unread: bool = False  # keys have recalled it, and its echo has not told what it is
    is_echoed: bool | None = None  # None until the host has ended the line
    brought_question: bool = False
    previous: "EnteredLine | None" = None  # which has none itself
    unfinished: "EnteredLine | None" = None  # the command that this line goes on with

    @property
    def is_command(self) -> bool:
        current = self.current
        if not self.line or current.kind in (PromptKind.NAME, PromptKind.PASSWORD, PromptKind.KEY):
            return False
        if current.kind is PromptKind.COMMAND or self.before.running is Running.NOTHING:
            return True
        return current.is_open and (
            self.before.running is Running.LOGIN or prompts.may_be_prompt(current.line)
        )

    @property
    def may_be_an_answer(self) -> bool:
        """Whether the running command may have asked for this line, with what looked like a prompt."""
        is_at_shell = self.current.kind is PromptKind.COMMAND and (
            self.before.command.work <= Work.INTERACTIVE or prompts.is_shell_prompt(self.current.line)
        )
        return self.before.runs_command and not is_at_shell

    @property
    def is_typed_ahead(self) -> bool:
        """Whether nothing asked for this line, so that the shell may run it later."""
        is_nowhere = self.current.kind is PromptKind.OTHER and not self.current.is_open
        return is_nowhere and self.line not in ("", END_OF_FILE) and not self.is_command

    @property
    def is_at_unsure_prompt(self) -> bool:
        current = self.current
        return current.kind in (PromptKind.OTHER, PromptKind.COMMAND) and current.trust not in (
            Trust.USED,
            Trust.KNOWN,
        )

    @property
    def may_be_a_name(self) -> bool:
        """Whether this may be a login name. On a silent line, one is typed at no prompt at all."""
        has_place = self.current.is_open or self.before.stage is Stage.OUTSIDE
        is_word = self.is_echoed is not False and commands.may_be_a_name(self.line)
        return has_place and is_word and self.is_at_unsure_prompt

    @property
    def whole(self) -> "EnteredLine":
        """This line, joined to the lines before it that belong to the same command."""
        if not (start := self.unfinished):
            return self
        joiner = " " if start.line.endswith(("\\", "&&", "|")) else "\n"
        line = start.line.removesuffix("\\") + joiner + self.line
        return attrs.evolve(start, line=line[:_LONGEST_COMMAND], previous=None)

    def meaning(self, profile: Profile) -> commands.Meaning:
        whole = self.whole
        prompt = whole.current.line if whole.current.is_open else ""
        return commands.meaning(whole.line, prompt, profile, is_unread=self.is_unread)


def is_expanded_by_shell(line: str) -> bool:
    """Return whether a line is like `!ping`, `sudo !!` or `^old^new`.

    The shell prints on the next row what it makes of such a line, and runs that.
    """
    return bool(re.search(r"\A[!^]\S|(?<!\S)!!", line))


def facts_after(entry: EnteredLine, last_prompt: str, profile: Profile) -> DeviceFacts:
    """Return the facts after an entered line, by the kind of prompt at which it was entered."""
    facts, current = entry.before, entry.current
    if facts.is_in_detachable_session:
        return facts
    if current.kind is PromptKind.PASSWORD:
        return password_answered(facts, current.line)
    if current.kind is PromptKind.KEY:
        return login_prompt_answered(facts, current.line, last_prompt, by_key=True)
    if current.kind is PromptKind.NAME:
        is_name = entry.line not in ("", END_OF_FILE)
        return login_prompt_answered(facts, current.line, last_prompt) if is_name else facts
    is_idle = facts.running in (Running.NOTHING, Running.RESTART)
    if current.kind is PromptKind.COMMAND and (entry.line or is_idle):
        facts = _with_prompt_taken(facts, current)
    if entry.is_command:
        facts = command_entered(facts, entry.line, entry.whole.current, entry.meaning(profile))
        return earlier_command_may_run(entry.before, facts) if entry.may_be_an_answer else facts
    if facts.running in (Running.LOGOUT, Running.RESTART, Running.LIST_THEN_END) and len(entry.line) > 1:
        # This may be the next command, entered at a prompt that was not recognised.
        answers = current.is_open and prompts.asks(current.line)
        if not answers and entry.meaning(profile).running is not facts.running:
            return attrs.evolve(facts, running=Running.COMMAND)
    return facts


def _with_prompt_taken(facts: DeviceFacts, current: CurrentPrompt) -> DeviceFacts:
    """Note a prompt that the user types at. It rules out a restart, unless it may be a loader's."""
    if facts.hands_off and current.trust < Trust.OWN:
        return facts
    if facts.running is not Running.NOTHING or prompts.shape(current.line) not in facts.prompts.seen:
        facts = prompt_shown(facts, current.line, current.trust)
    return without_restart(facts)


def came_back(entry: EnteredLine, current: CurrentPrompt) -> bool:
    """Return whether the `current` prompt echoed this entry and came back, as only a command prompt does.

    >>> 1 + 1
    2
    >>>
    """
    if not (entry.line and entry.is_echoed and entry.is_at_unsure_prompt) or entry.before.hands_off:
        return False
    if not (entry.current.is_open and current.is_open) or current.kind not in (
        PromptKind.OTHER,
        PromptKind.COMMAND,
    ):
        return False
    if not _is_same_prompt(entry.current.line, current.line) or prompts.offers_choice(current.line):
        return False
    if entry.brought_question and entry.may_be_a_name:
        return False  # that question may have asked for a password, in unknown words
    return prompts.may_be_prompt(current.line) or entry.before.prompts.own_is_next


def _is_same_prompt(before: str, after: str) -> bool:
    """Return whether two prompts are one device's, perhaps in two modes as `r1#` and `r1(config)#`."""
    if prompts.shape(before) == prompts.shape(after):
        return True
    is_same_device = prompts.device(before) == prompts.device(after) != 0
    return is_same_device and prompts.looks_like_prompt(before) and prompts.looks_like_prompt(after)


def asked_for_a_key(current: CurrentPrompt, facts: DeviceFacts) -> bool:
    """Whether this line, after which a key brought a prompt, may be a login prompt. A countdown is none."""
    if current.kind is not PromptKind.OTHER or facts.stage is not Stage.OUTSIDE or facts.may_be_restarting:
        return current.kind is PromptKind.KEY
    line = current.line.strip()
    return len(line) >= 10 and (" " in line or not line.isascii()) and not line.endswith((":", "\uff1a"))
