"""Finds the prompt at the end of some output, by the profile's patterns and by what the session has shown."""

import attrs

from gateway.device import prompts
from gateway.device.profile import Profile
from gateway.device.state import CurrentPrompt, DeviceFacts, PromptKind, Sign, Stage, Trust


def find_prompt(text: str, facts: DeviceFacts, profile: Profile, *, lines: int) -> CurrentPrompt:
    """Return the prompt at the end of the text. Patterns are tried on so many of the last `lines`."""
    current = CurrentPrompt()
    for each in prompts.with_and_without_logs(text):
        current = _classify(each, facts, profile, lines)
        if current.kind is not PromptKind.OTHER or (current.is_open and prompts.offers_choice(current.line)):
            break
    return current


def login_prompt_under_output(text: str, facts: DeviceFacts, profile: Profile) -> CurrentPrompt | None:
    """Find a login prompt that only whole lines have followed. The first line is an echo, and is skipped."""
    text = text[text.find("\n") :]
    if not text.endswith("\n") or len(text) > prompts.DEEPEST_BURIAL:
        return None
    for end in sorted(prompts.possible_ends(text), reverse=True):
        current = _classify(text[:end], facts, profile, lines=1)
        if current.sign in (Sign.OUTER_LOGIN_PROMPT, Sign.CONFIRM):
            return current
        if current.kind is PromptKind.COMMAND and current.trust > Trust.REDRAWN:
            break
    return None


def is_familiar(current: CurrentPrompt, facts: DeviceFacts) -> bool:
    """Return whether this is a command prompt that the session has shown before."""
    return current.kind is PromptKind.COMMAND and prompts.shape(current.line) in facts.prompts.seen


def _classify(text: str, facts: DeviceFacts, profile: Profile, lines: int) -> CurrentPrompt:
    """Decide what the last line asks for: a password, a name, a command or a key, in that order."""
    last = prompts.without_keys(prompts.last_line(text))
    is_open = bool(last.strip())
    line = (last if is_open else prompts.last_words(text))[-prompts.LONGEST :]
    current = CurrentPrompt(line=line, is_open=is_open)
    whole, login_prompts = prompts.whole(line), facts.login_prompts
    matches_confirm = prompts.is_at(text, profile.confirm, lines)

    if prompts.is_at(text, profile.password) or (is_open and whole in login_prompts.passwords):
        return attrs.evolve(current, kind=PromptKind.PASSWORD, sign=Sign.CONFIRM if matches_confirm else None)
    is_learned_name = (
        is_open
        and (whole in login_prompts.outer or whole in login_prompts.inner)
        and whole not in login_prompts.keys
    )
    if is_learned_name and prompts.looks_like_prompt(line) and prompts.device(line) in facts.prompts.seen:
        is_learned_name = False  # `Local> ` led to `Local>> `, so its password was for a higher level
    if is_learned_name or prompts.is_at(text, profile.login):
        return attrs.evolve(current, kind=PromptKind.NAME, sign=_sign_at_name(whole, facts, matches_confirm))
    if prompts.is_at(text, profile.prompt, lines):
        sign = Sign.CONFIRM if matches_confirm else None
        return CurrentPrompt(PromptKind.COMMAND, line, is_open=True, trust=Trust.KNOWN, sign=sign)
    if matches_confirm:
        return attrs.evolve(current, kind=PromptKind.KEY, sign=Sign.CONFIRM)
    if line and whole in login_prompts.keys:
        return attrs.evolve(
            current,
            kind=PromptKind.KEY,
            sign=Sign.OUTER_LOGIN_PROMPT if whole in login_prompts.outer else Sign.UNKNOWN_KEY_PROMPT,
        )
    if is_open and (trust := _trust_in(line, facts)):
        return attrs.evolve(current, kind=PromptKind.COMMAND, trust=trust)
    return current


def _sign_at_name(whole: int, facts: DeviceFacts, matches_confirm: bool) -> Sign | None:
    login_prompts = facts.login_prompts
    if whole in login_prompts.outer:
        return Sign.OUTER_LOGIN_PROMPT
    is_another = whole in login_prompts.inner or (login_prompts.outer and facts.stage is not Stage.OUTSIDE)
    return Sign.CONFIRM if matches_confirm and not is_another else None


def _trust_in(line: str, facts: DeviceFacts) -> Trust | None:
    known, shape = facts.prompts, prompts.shape(line)
    if shape in known.own:
        return Trust.OWN
    if shape in known.used:
        return Trust.USED
    if not prompts.looks_like_prompt(line):
        return None
    device = prompts.device(line)
    if device in known.used or device in known.own:
        return Trust.USED
    if shape in known.doubtful and device not in known.seen:
        return None
    return Trust.REDRAWN if shape in known.seen else Trust.LOOKS
