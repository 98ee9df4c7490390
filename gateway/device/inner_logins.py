"""Follows the logins that the user opens from inside the first one, and the programs that hold the keyboard.

While one is remembered, a login prompt is its end and not the outer login's. This is the hard case:

    ann@box:~$ picocom /dev/ttyUSB0
    box login: ann                      <- a second machine, with the same name
    ann@box:~$ exit                     <- so this prompt says nothing about which one it is
    box login:                          <- the inner login's end; the outer one lives

An inner login is forgotten when an outer prompt is back. If the two cannot be told apart, the inner one must
first show an end of its own: its login prompt, or the last words of the program that opened it.
"""

import re

from attrs import evolve

from gateway.device import prompts
from gateway.device.profile import Profile
from gateway.device.screen import Screen
from gateway.device.state import DeviceFacts, InnerLogin, Running, Work

_DEEPEST = 8
# Connection to far closed.
_CONNECTION_CLOSED = re.compile(
    r"""(?xim) ^ \[? (?:
        (?:shared[ ])? connection [ ] (?:to[ ]\S+[ ])? (?:closed|lost|aborted)
      | thanks[ ]for[ ]using[ ]picocom | \a? disconnected\. | screen[ ]is[ ]terminating
    )"""
)
# [detached (from session 0)]
_SESSION_LEFT = re.compile(r"(?m)\[(?:\w+ )?(?:detached|exited|lost tty|screen is terminating)\b[^\]\n]*\]$")


class Programs:
    """Notices when a program that holds the keyboard begins and ends."""

    def __init__(self) -> None:
        self.has_ended = False  # so it seems; the next prompt decides
        self.open_line = ""
        self.position = 0  # the screen's, at the last call of `read_output`

    def read_output(
        self, news: str, screen: Screen, facts: DeviceFacts, profile: Profile, last_prompt: str
    ) -> DeviceFacts:
        text, since = self.open_line + news, self.position
        self.open_line, self.position = prompts.last_line(text)[-prompts.LONGEST :], screen.position
        if facts.is_in_detachable_session:
            return _left(facts) if prompts.has_match(text, _SESSION_LEFT) else facts
        exit = profile.exit_by_checksum(facts.running_exit)
        if exit and exit.detaches and screen.has_drawn_full_screen(since):  # which `tmux ls` does not
            return _opened(facts, last_prompt, is_detachable=True)
        is_output_of_inner_command = facts.runs_command and _is_innermost_prompt(facts, last_prompt)
        if exit or facts.possible_exit is not None or (facts.inner and not is_output_of_inner_command):
            self.has_ended |= prompts.has_match(text, _CONNECTION_CLOSED)
        return facts

    def note_keys(self, typed: str, facts: DeviceFacts, profile: Profile) -> None:
        """Notice the user's exit keys, such as ^A q, since minicom prints nothing when it ends."""
        exit = profile.exit_by_checksum(facts.inner[-1].exit) if facts.inner else None
        if exit and len(exit.first_keys) > 1:
            self.has_ended |= typed.lower().encode(errors="replace").endswith(exit.first_keys)

    def exit_keys_sent(self, facts: DeviceFacts) -> DeviceFacts:
        """Note that the script has sent the exit keys. An inner login that lives is now out of reach."""
        self.has_ended = True
        inner = facts.inner[-1] if facts.inner and facts.running_exit is None else None
        return (
            evolve(facts, left_behind=True) if inner and inner.user_logged_in and inner.has_prompt else facts
        )

    def prompt_shown(self, facts: DeviceFacts, line: str, last_prompt: str, *, by_key: bool) -> DeviceFacts:
        """Decide whether a command prompt is that of another machine, or of the outer login again."""
        command, device, has_exit = facts.command, prompts.device(line), facts.running_exit is not None
        has_ended, self.has_ended = self.has_ended, False
        is_new = bool(last_prompt and device) and device not in {
            *facts.prompts.seen,
            prompts.device(last_prompt),
        }
        if has_ended and (has_exit or not facts.inner):
            facts = evolve(facts, possible_exit=None, command=evolve(command, exit=None))
        elif has_ended:
            inner = facts.inner[-1]
            is_still_inner = device == inner.device != inner.outer_device
            was_a_third_machine = inner.has_prompt and not _is_innermost_prompt(facts, last_prompt)
            facts = facts if is_still_inner or was_a_third_machine else _left(facts)
        elif _may_only_look_outer(facts, line, last_prompt):
            facts = _with_innermost(facts, needs_own_end=True)
        elif by_key and facts.running is Running.COMMAND and (is_new or has_exit):
            if has_exit or not _is_innermost_prompt(facts, line):
                facts = _with_innermost(_opened(facts, last_prompt), needs_own_end=True)
        elif has_exit and is_new and prompts.is_machine_prompt(line) and not command.may_change_prompt:
            facts = _opened(facts, last_prompt)
        elif has_exit:  # ssh has failed, or has led to a prompt like the outer one
            facts = evolve(facts, possible_exit=command.exit)
        return prompt_shown(facts, line)


def _is_innermost_prompt(facts: DeviceFacts, line: str) -> bool:
    inner = facts.inner[-1] if facts.inner else None
    return bool(inner and inner.has_prompt and prompts.device(line) in (inner.device, inner.outer_device))


def _may_only_look_outer(facts: DeviceFacts, line: str, last_prompt: str) -> bool:
    """Return whether a prompt like the outer login's may still be on the inner machine.

    The outer login's prompt has followed an inner one's, but no logout has.

    root@box:~# su - ann
    ann@box:~$
    """
    inner = facts.inner[-1] if facts.inner else None
    if not (inner and inner.has_prompt and prompts.shape(line) in inner.outer_prompts):
        return False
    if prompts.device(last_prompt) == inner.outer_device or prompts.device(line) != inner.outer_device:
        return False
    opens_shell = facts.running is Running.COMMAND and facts.command.work is Work.INTERACTIVE
    logs_out = facts.running in (Running.LOGOUT, Running.LIST_THEN_END)
    return opens_shell or (prompts.names_same_host(line, last_prompt) and not logs_out)


def _opened(facts: DeviceFacts, last_prompt: str, *, is_detachable: bool = False) -> DeviceFacts:
    """Add an inner login: the command from `last_prompt` has led to another machine, or into tmux."""
    inner = InnerLogin(
        outer_prompts=facts.prompts.seen | {prompts.shape(last_prompt)},
        outer_device=prompts.device(last_prompt),
        exit=facts.command.exit,
        is_detachable=is_detachable,
    )
    command = evolve(facts.command, exit=None)
    return evolve(facts, inner=(*facts.inner[: _DEEPEST - 1], inner), command=command)


def login_began(facts: DeviceFacts, last_prompt: str, *, may_end_like_outer: bool) -> DeviceFacts:
    """Note that the user has answered a login prompt from inside a login."""
    if not facts.inner or (facts.inner[-1].has_prompt and facts.runs_command):
        facts = _opened(facts, last_prompt)
    needs_own_end = may_end_like_outer or facts.inner[-1].exit is not None
    return _with_innermost(facts, user_logged_in=True, needs_own_end=needs_own_end)


def login_ended(facts: DeviceFacts) -> DeviceFacts:
    """Note that the innermost login is at its login prompt. Its program may still hold the keyboard."""
    return _with_innermost(facts, user_logged_in=False, needs_own_end=False, has_prompt=False)


def _left(facts: DeviceFacts) -> DeviceFacts:
    return evolve(facts, inner=facts.inner[:-1])


def prompt_shown(facts: DeviceFacts, line: str) -> DeviceFacts:
    """Forget each inner login that this prompt shows to be over, or note the prompt as its own.

    `web2# ` has the shape of `web1# `, so the inner login's first prompt is told by its name.
    """
    shape, device = prompts.shape(line), prompts.device(line)
    while facts.inner and not (inner := facts.inner[-1]).is_detachable:
        is_outer_device = device == inner.outer_device
        if inner.device is None and not is_outer_device:
            # This may be a pause in a message of the day, so the two logins may still share a prompt.
            is_certain = bool(device) and prompts.is_machine_prompt(line)
            needs_own_end = inner.needs_own_end and not is_certain
            return _with_innermost(facts, device=device, has_prompt=True, needs_own_end=needs_own_end)
        is_outer = shape in inner.outer_prompts and (is_outer_device or device != inner.device)
        if inner.needs_own_end and is_outer and inner.device is None:
            # The two are alike, so a later prompt in another name is only a program's.
            return _with_innermost(facts, device=device, has_prompt=True)
        if inner.needs_own_end or not is_outer:
            return facts if inner.has_prompt else _with_innermost(facts, has_prompt=True)
        facts = _left(facts)
    return facts


def _with_innermost(facts: DeviceFacts, **changes: object) -> DeviceFacts:
    return evolve(facts, inner=(*facts.inner[:-1], evolve(facts.inner[-1], **changes)))  # type: ignore[arg-type]
