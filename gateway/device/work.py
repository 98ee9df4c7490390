"""Decides whether a foreground command is working, so that a logout should wait for it.

It is working unless it is known to be safe to stop, or it waits for the user. `commands.py` has the lists.

    the command is            the screen shows                            it is working
    a pager, `top`, `ping`    anything                                    no
    a shell or a REPL         its prompt                                  no
    `dpkg`, `make`, `dd`      anything but a login or shell prompt        yes, even at a question
    anything else             a prompt, a question or a full screen       until it has been silent for `quiet`
    anything else             anything else                               yes
"""

import re
from math import inf

from gateway.device import prompts
from gateway.device.commands import is_repl_prompt
from gateway.device.state import CurrentPrompt, PromptKind, Running, ScreenState, Trust, Work

_PROGRESS = re.compile(
    r"""(?xi) (?: \.\.\.+ | \u2026 ) \s* \Z | \d [ ]? % (?! [ ] \Z ) | (?<![\w.-]) \d+ [ ]? %
    | [#=]{4} (?! [#=]* > ) | \[ [#=>. -]{4,} \] | \*{3} \Z | \b please [ ] wait \b
    | \A [\W\d]* (?: flash | writ | eras | copy | install | updat | upgrad | download | verify | formatt
        | restor | compil | extract | unpack ) ing \b
    """
)
_DO_NOT_STOP = re.compile(r"(?i)\b(?:do not|don't) (?:power|turn|switch|interrupt|unplug|remove|reset)")
_BUTTON = re.compile(r"< *(?:OK|Ok|Yes|EXIT|Select) *>")
_ENDS_AS_A_PROMPT = re.compile(r"[:\uff1a>=*_$#\])]\s*\Z")
_COUNTER = re.compile(r"\A[^?]*\d[/:]\d+[\])]\s*\Z")  # `[3/9]` is no choice, and `[00:41]` no default
_STATEMENTS = re.compile(r".*\w\. +(?=[A-Z][^.]*: *\Z)")  # before a request on the same line
_CLOSED_REQUEST = re.compile(r"(?i)\?\s*\Z|\A\s*(?:please )?(?:enter|type|select|choose)\b")
_CLOCK = re.compile(rb"\d\d?:\d\d(?::\d\d)?")
_CURSOR_KEYS = re.compile(rb"\x1b(?:\[[0-?]*[@-~]|\(B|[78])|[\r\x08\x0e\x0f\0]")
LONGEST_TICK = 400


def working_until(shown: ScreenState, quiet_at: float) -> float:
    """Return when the command stops counting as work, if no more output comes.

    `quiet_at` is when the device will have been silent for `logout.quiet`.
    """
    facts, current = shown.facts, shown.current
    work = facts.command.work
    is_running = facts.runs_command or (facts.list_until is not None and facts.running is not Running.RESTART)
    if not (facts.prompt_was_brief or (is_running and not shown.outer_login_is_over)):
        return -inf
    if work is Work.SAFE_TO_STOP or facts.is_in_detachable_session:
        return -inf
    if not is_running or current.sign:  # the prompt that came back may have been the command's own output
        return quiet_at
    # The shell's own prompt is a new one after `cd src && make`, if it shows the directory.
    is_at_shell = current.trust is Trust.KNOWN and current.line.endswith(("$ ", "# ", "% "))
    if work is Work.KNOWN and not is_at_shell:
        return inf
    if _is_at_new_shell(current, work):
        return -inf
    return quiet_at if facts.awaits_user else inf


def _is_at_new_shell(current: CurrentPrompt, work: Work) -> bool:
    """Return whether a shell or a REPL that the user started waits for its first line.

    Only a line that it has taken would prove its prompt.

    $ python3
    >>>
    """
    if not current.is_open:
        return False
    if current.kind is PromptKind.COMMAND and is_repl_prompt(current.line):
        return True
    return work is Work.INTERACTIVE and (
        current.kind is not PromptKind.OTHER
        or current.trust > Trust.LOOKS
        or prompts.is_question(current.line)
    )


def seems_to_await_user(
    current: CurrentPrompt, text: str, *, is_full_screen: bool, was_answered: bool, took_key: bool
) -> bool:
    """Return whether the output rests at a prompt, a question or a full screen. `text` is the end of it.

    It `was_answered` if the user has entered a line at the same words before. The command `took_key` if the
    user has typed a key, and no Enter.

    These do:               These do not:

    Customer number:        Erasing flash...
    Overwrite? [y/N]        Updating, do not power off: 40%
    """
    line = _STATEMENTS.sub("", current.line)
    if is_full_screen and _BUTTON.search(text):
        return True
    shows_progress = bool(_PROGRESS.search(line) or _DO_NOT_STOP.search(text if is_full_screen else line))
    if _COUNTER.match(line) and current.trust is Trust.LOOKS and not is_full_screen:
        return False
    if current.kind is PromptKind.OTHER and not (current.is_open or is_full_screen):
        asks = prompts.offers_choice(line) or prompts.asks_for_a_key(line) or _CLOSED_REQUEST.search(line)
        if asks or (was_answered and line.rstrip().endswith(":")):
            return not took_key
        return prompts.lists_choices(text) and not shows_progress
    if line == "... ":  # Python asks for the rest of a statement
        return True
    if prompts.is_question(line) or prompts.asks_for_a_key(line) or current.kind is not PromptKind.OTHER:
        return not (current.trust is Trust.LOOKS and current.kind is PromptKind.COMMAND and shows_progress)
    if shows_progress and not (is_full_screen and "%" in line):
        return False
    if is_full_screen or prompts.lists_choices(text):
        return True
    return was_answered or prompts.asks(line.rstrip(". ")) or bool(_ENDS_AS_A_PROMPT.search(line))


def is_clock_tick(data: bytes, earlier: bytes) -> bool:
    """Return whether this output only moves on a clock in place. `earlier` is the output before it.

    CR  12:01:07  Choice:               all but the time has been drawn before
    ESC [1;78H  7  ESC [10;20H          curses sends only the digits that changed
    """
    if b"\n" in data or not data.startswith((b"\x1b", b"\r", b"\x08")):
        return False
    if re.fullmatch(rb"[\d: ]{0,8}", _CURSOR_KEYS.sub(b"", data)):
        return bool(_CLOCK.search(earlier))
    parts = _CLOCK.split(data)
    return len(parts) > 1 and all(part in earlier for part in parts)
