"""Where a key could do harm. These hold for every profile."""

import re
from enum import Enum
from math import inf

from gateway.device import prompts
from gateway.device.profile import Keys, Profile, Special
from gateway.device.state import (
    CurrentPrompt,
    DeviceFacts,
    PromptKind,
    RestartSuspicion,
    Running,
    ScreenState,
    Stage,
    Style,
    Trust,
)
from gateway.device.terminal import Terminal

_IAC_EOF = b"\xff\xec"
_LETTER = re.compile(r"[^\W\d_]")
_NOWHERE = CurrentPrompt()


class Wait(Enum):
    """Why no key at all may be sent."""

    HANDS_OFF = "hands_off matched, so no key was sent after that"
    VIEWED = "hands_off matched in a command's output, so keys waited for silence"
    RESTART = "the last command restarts the device, so no key was sent after it"
    UNASKED = "the device printed unasked, and may be restarting, so keys waited for a prompt or for silence"
    LIST = (
        "a shell is running a list of commands, and an interrupt key could start the next, so none was sent"
    )

    @property
    def is_for_restart(self) -> bool:
        return self is not Wait.LIST


def wait_for(
    facts: DeviceFacts, *, on_line: bool, is_quiet: bool, current: CurrentPrompt = _NOWHERE
) -> Wait | None:
    """Return why no key may be sent, if none may. It `is_quiet` after `logout.quiet` of silence."""
    if facts.hands_off and facts.running is not Running.VIEWER:
        return Wait.HANDS_OFF
    if facts.hands_off and not is_quiet:
        return Wait.VIEWED
    if on_line and facts.suspicion is RestartSuspicion.COMMANDED and not current.is_first_question:
        return Wait.RESTART
    if on_line and facts.suspicion is RestartSuspicion.UNASKED and not is_quiet:
        return Wait.UNASKED
    # After `cd build; make; make install` the prompt is a new one, and so has not ended the list by itself.
    is_at_prompt = current.kind is PromptKind.COMMAND and (
        current.trust is Trust.KNOWN or prompts.is_machine_prompt(current.line)
    )
    if facts.list_until is None or (is_at_prompt and not facts.list_until) or facts.is_in_detachable_session:
        return None
    return Wait.LIST


def time_to_redraw(terminal: Terminal, now: float, quiet: float) -> float:
    """Return when the `redraw` keys may look for the prompt, on a connection that the gateway has opened."""
    shown, quiet_at = terminal.shown(now), terminal.silent_since + quiet
    if terminal.typed_at > -inf or terminal.reader.has_asked_to_log_in or shown.facts.may_take_any_key:
        return inf
    wait = wait_for(shown.facts, on_line=True, is_quiet=now >= quiet_at)
    if shown.current.kind is not PromptKind.OTHER or (wait and wait.is_for_restart):
        return quiet_at if now < quiet_at else inf
    return terminal.opened_at + terminal.reader.profile.settle


def suspends_first(shown: ScreenState, profile: Profile) -> bool:
    """Return whether ^Z is safer than ^C.

    A script that gets ^C goes on to its next step, and so does a function or an alias that gets ^Z. On a
    router, ^Z runs a half-typed line, so whatever may be another machine's prompt gets ^C.
    """
    facts, current = shown.facts, shown.current
    is_named = prompts.is_machine_prompt(current.line) and prompts.looks_like_prompt(current.line)
    is_row_of_buttons = current.line.count("<") > 1  # <  OK  >  <Cancel>
    is_at_prompt = current.is_open and (current.trust > Trust.LOOKS or is_named) and not is_row_of_buttons
    is_program = facts.runs_command and facts.command.is_program and facts.command.exit is None
    return profile.end_jobs and is_program and not is_at_prompt


def wakes(keys: Keys) -> bool:
    return Special.WAKE in keys


def ends_input(keys: Keys) -> bool:
    return b"\x04" in keys


def enters_a_line(keys: Keys) -> bool:
    """Return whether keys enter a line. ^D counts, as a program takes it for an empty one."""
    return any(
        any(end in key for end in (b"\r", b"\n", b"\x04", _IAC_EOF))
        if isinstance(key, bytes)
        else key is not Special.PAUSE
        for key in keys
    )


def is_at_menu(shown: ScreenState) -> bool:
    """Return whether the device seems to show a menu. A known shell's prompt is never taken for one."""
    current = shown.current
    is_shells = current.trust is Trust.KNOWN and current.line.rstrip().endswith(("$", "#", "%", "@"))
    return shown.facts.style in (Style.CHOICES, Style.NUMBERS) and not is_shells


def may_send(keys: Keys, shown: ScreenState, profile: Profile, *, is_redial: bool) -> bool:
    """Whether these interrupt keys may go where the device stands.

    A profile's own Enter, as in `:q!<enter>`, is meant for the program that is there.
    """
    if not enters_a_line(keys):
        return True
    if shown.current.kind in (PromptKind.PASSWORD, PromptKind.KEY):
        return False
    if not (wakes(keys) or ends_input(keys)):
        return True
    return _may_enter_nothing(shown, profile, is_end_of_file=ends_input(keys), is_redial=is_redial)


def _is_devices_prompt(line: str, facts: DeviceFacts) -> bool:
    """Return whether a prompt that has been seen before is surely a command prompt.

    `sw1#` is one even if nothing was typed at it. `Numer portu>` may be asking for something.
    """
    is_words = prompts.is_one_word(line.replace(" ", ""))
    return prompts.is_machine_prompt(line) and not is_words and prompts.shape(line) in facts.prompts.seen


def _may_enter_nothing(
    shown: ScreenState, profile: Profile, *, is_end_of_file: bool, is_redial: bool
) -> bool:
    """Return whether an empty line, or ^D, can do no harm here."""
    current, facts = shown.current, shown.facts
    is_busy = facts.running not in (Running.NOTHING, Running.LOGOUT)
    if current.kind is PromptKind.NAME:
        return not is_busy or facts.running is Running.LOGIN
    if is_at_menu(shown) and (current.line or is_redial):
        return False
    if current.kind is PromptKind.COMMAND:
        # Unless the profile names one, no key is known to erase a half-typed line.
        is_empty = profile.prompt is not None or not shown.has_half_line
        is_sure = current.trust >= Trust.USED or _is_devices_prompt(current.line, facts)
        return (is_sure or is_end_of_file) and is_empty and not is_busy
    if current.is_open or prompts.offers_choice(current.line):
        return False
    if is_busy:
        # A program that has said nothing asks nothing. After a redial, what it said is not known.
        is_silent = not _LETTER.search(current.line) and not is_redial and facts.running is not Running.LOGIN
        return is_silent and (is_end_of_file or not profile.end_jobs)
    if (
        facts.running is Running.LOGOUT
        and shown.device_has_spoken
        and current.line.strip() not in prompts.FAREWELLS
    ):
        # These words may ask for the key that starts a new login. Behind a name prompt, that does no harm.
        has_name_prompt = (
            facts.stage is not Stage.OUTSIDE and facts.login_prompts.outer - facts.login_prompts.keys
        )
        return bool(has_name_prompt) and not prompts.asks(current.line)
    return True
