"""Decides whether a login has ended. This is the only place that says `confirmed` for a script.

The first row that fits decides.

the session shows                                                       verdict
----------------------------------------------------------------------  ---------------------------------
a name or password prompt after a redial, which may be the server's     unconfirmed
a sign of the end, while an inner login is remembered                   none: the script goes on
a sign of the end, after a local command, that no signal key changes    as with nothing running
a restart in a command, and a login prompt that no signal key changes   unconfirmed, but the login has ended
the same without `hands_off`, if the prompt came late and unasked       unconfirmed
a restart in a list, and a login prompt when the time is over           unconfirmed, but the login has ended
a sign of the end, after any other command but a logout or restart      none: the script goes on
a sign of the end, after `hands_off` has matched                        confirmed
a sign of the end, but jobs may have outlived the login                 unconfirmed
a sign of the end after a logout or a restart, or with nothing running  confirmed
an orderly hang-up right after a logout, on a trusted connection        as for a sign after a logout
any other hang-up                                                       unconfirmed, unless a redial helps
anything else                                                           none: the script goes on
"""

import re
from collections.abc import Iterator
from itertools import count
from math import inf

import attrs

from gateway.device.logout.guards import Wait, is_at_menu
from gateway.device.logout.shell import Dialect, Route, Sweep
from gateway.device.outcome import Outcome
from gateway.device.state import (
    DeviceFacts,
    PromptKind,
    RestartSuspicion,
    Running,
    ScreenState,
    Sign,
    SignSource,
)
from gateway.text import count_of

_NO_SHELL = frozenset({0})  # stands for a login that no process table will be matched with


@attrs.define
class JobDoubts:
    """Why jobs may be alive even if the login has ended."""

    # Each reason, with the login's shells if they are known.
    reasons: dict[str, frozenset[int]] = attrs.Factory(dict)
    is_sweeping: bool = False
    may_use_fg: bool = True  # until a job has kept the foreground

    def add(self, reason: str) -> None:
        self.reasons[reason] = frozenset()

    def sweep_ended(self, sweep: Sweep) -> None:
        """Drop the doubts that a sweep has settled, and add those that it leaves."""
        self.is_sweeping = False
        is_clean = sweep.route is not Route.JOB_TABLE and sweep.jobs_left == 0 and not sweep.spared
        if sweep.ends_group or is_clean:
            # That also covers what an inner shell left behind, unless it was on another terminal.
            self.reasons = {
                reason: shells
                for reason, shells in self.reasons.items()
                if shells and not shells & sweep.ancestors
            }
        if sweep.jobs_left:
            fate = "on its terminal may be its own" if sweep.route is Route.LAST_LOOK else "outlived SIGKILL"
            self._add_for_login(f"{count_of(sweep.jobs_left, 'job')} {fate}", sweep.ancestors)
        elif sweep.spared:
            reason = f"it spared {count_of(sweep.spared, 'job')} that its shell may not have started"
            self._add_for_login(reason, sweep.ancestors)
        elif sweep.ends_group:
            pass
        elif sweep.jobs_left is None:
            self.add("the shell could not list its jobs")
        elif sweep.dialect is Dialect.OLD_BOURNE and sweep.route is Route.JOB_TABLE:
            self.add("its process group, which may hold more than this login, was not signalled")

    def _add_for_login(self, reason: str, shells: frozenset[int]) -> None:
        """Add a doubt. If two logins give the same reason, a clean sweep of one must not clear it."""
        is_same_login = shells & self.reasons.get(reason, shells)
        self.reasons[reason] = shells if is_same_login else _NO_SHELL


@attrs.define
class OnConnection:
    """What the script has done on the connection that it has now."""

    is_redial: bool = False
    has_typed: bool = False
    has_sent_logout: bool = False
    met_shell: bool = False  # one that `end_jobs` should have swept
    signals_brought_no_prompt: bool = False  # a login prompt has stood through all of them
    login_prompt_is_late: bool = False  # see `CurrentPrompt.is_late`

    def command_may_have_restarted(self, shown: ScreenState) -> bool:
        """Return whether a login prompt may follow a restart in unknown words, or a slow call elsewhere."""
        return self.login_prompt_is_late and shown.login_prompt_may_be_this_machines


@attrs.define
class ScriptLog:
    """What the script has done in one logout, over all of its connections. The verdict reads it."""

    # The connection may be a console server's, whose hang-ups and login prompts say nothing of the device.
    distrusts_connection: bool = False
    hangup_confirms: bool = False
    here: OnConnection = attrs.Factory(OnConnection)
    jobs: JobDoubts = attrs.Factory(JobDoubts)
    keys: int = 0
    prompts: int = 0  # at which the logout, or the probe before it, was typed
    sends: int = 0
    last_prompt_at: float = -inf  # when the last of those prompts was found, or its shell last answered
    keeps_hands_off: bool = False  # until a sign of the end, whatever prompt shows
    typed: bytes = b""  # the last of the keys
    prompts_tried: set[int] = attrs.Factory(set)  # the shapes of those that keys have brought
    unanswered_keys: int = 0  # in a row
    numbers: Iterator[int] = attrs.Factory(lambda: count(41))  # for marking the shell's answers

    @property
    def went_unanswered(self) -> bool:
        """The device seems to hang."""
        return self.unanswered_keys >= 2

    def has_typed(self, text: str) -> bool:
        """Return whether this may be the echo of the script's own keys."""
        typed = self.typed.decode(errors="replace")
        return all(word in typed for word in re.findall(r"\w+", text))

    def keep_hands_off(self, wait: Wait | None, *, has_sign: bool = False) -> None:
        self.keeps_hands_off = wait is Wait.HANDS_OFF or (self.keeps_hands_off and not has_sign)

    def to_remember(self, shown: ScreenState, wait: Wait | None) -> DeviceFacts:
        """Return the facts that a later logout needs, without the script's own lines and their replies."""
        facts = shown.facts
        if facts.running is Running.SCRIPT:
            suspicion = facts.suspicion if wait or shown.has_half_line else RestartSuspicion.NONE
            facts = attrs.evolve(facts, running=Running.NOTHING, suspicion=suspicion)
        hands_off, doubts_jobs = facts.hands_off or self.keeps_hands_off, bool(self.jobs.reasons)
        if (hands_off, doubts_jobs) == (facts.hands_off, facts.doubts_jobs):
            return facts
        return attrs.evolve(facts, hands_off=hands_off, doubts_jobs=doubts_jobs)

    def progress(self) -> str:
        if not self.prompts:
            return f"no prompt after {count_of(self.keys, 'key')}"
        if not self.sends:
            return f"found {count_of(self.prompts, 'prompt')}, but no shell that would end its jobs"
        return f"typed the logout at {count_of(self.sends, 'prompt')}, but saw no confirmation"


@attrs.frozen
class Verdict:
    """How the script ended on one connection. The detail holds no word of what was on the screen."""

    outcome: Outcome
    detail: str
    is_final: bool = True  # otherwise the host hung up, and another connection could settle it
    is_from_distrust: bool = False  # `logout.trust_connection` would change it
    login_ended: bool = False  # if it is not `confirmed` all the same, only a job may be left


@attrs.frozen
class HangUp:
    """The end of the host's output."""

    is_orderly: bool  # the host itself closed the connection
    follows_users_line: bool  # within `settle` of it


_AFTER_RESTART = (
    "the login prompt is back after a restart, unless the command shows another machine's console"
)
_SIGNS = {
    SignSource.LOGOUT: "the login prompt is back after the logout",
    SignSource.RESTART: "the login prompt is back after a restart",
    SignSource.NO_COMMAND: "the device is at its login prompt, and nothing was running",
}


def verdict(shown: ScreenState, done: ScriptLog, hang_up: HangUp | None = None) -> Verdict | None:
    """Decide whether the login has ended. Return None while more output could still decide it."""
    here, facts = done.here, shown.facts
    asks_to_log_in = shown.current.kind in (PromptKind.NAME, PromptKind.PASSWORD)
    may_be_the_server = here.is_redial and done.distrusts_connection and not shown.device_has_spoken
    if asks_to_log_in and may_be_the_server and (facts.greeted_by_login or not here.has_typed):
        detail = "the login prompt on a new connection may be the console server's own"
        return Verdict(Outcome.UNCONFIRMED, detail, is_from_distrust=True)

    if shown.command_ended_in_restart and here.signals_brought_no_prompt:
        return Verdict(Outcome.UNCONFIRMED, _AFTER_RESTART, login_ended=True)
    if here.command_may_have_restarted(shown) and here.signals_brought_no_prompt:
        detail = "a login prompt came unasked, but the last command may have called another machine"
        return Verdict(Outcome.UNCONFIRMED, detail)

    source = shown.sign_source
    if source is SignSource.LOCAL_COMMAND and here.signals_brought_no_prompt:
        source = SignSource.NO_COMMAND
    if source in _SIGNS:
        if done.keeps_hands_off:  # the jobs have gone with the device
            return Verdict(
                Outcome.CONFIRMED, "the login prompt is back after hands_off matched", login_ended=True
            )
        return _login_ended(_SIGNS[source], facts, done, is_unasked=source is SignSource.NO_COMMAND)
    if not hang_up:
        return None

    by_the_user = hang_up.follows_users_line and not here.has_typed
    follows_logout = facts.running is Running.LOGOUT and (here.has_sent_logout or by_the_user)
    is_sign = follows_logout and hang_up.is_orderly and done.hangup_confirms and not facts.inner
    if is_sign and not done.distrusts_connection:
        return _login_ended("the host hung up", facts, done, is_unasked=False)
    when = "after" if done.sends or follows_logout else "before"
    detail = f"the host hung up {when} the logout was typed, without evidence"
    return Verdict(Outcome.UNCONFIRMED, detail, is_final=False, is_from_distrust=is_sign)


def _login_ended(how: str, facts: DeviceFacts, done: ScriptLog, *, is_unasked: bool) -> Verdict:
    """Confirm, unless a job may be left. It `is_unasked` if neither user nor script logged out."""
    doubts = list(done.jobs.reasons)
    if done.jobs.is_sweeping:
        doubts.append("the shell was gone before it had ended its jobs")
    if is_unasked and done.here.met_shell:
        doubts.append("a key may have ended the shell before its jobs")
    if is_unasked and facts.started_job:
        doubts.append("the device ended it while a background job of the user's may have been running")
    if facts.left_behind:
        doubts.append("a job of an earlier login, or a login on a second machine, may be left")
    if doubts:
        return Verdict(Outcome.UNCONFIRMED, f"the login ended, but {doubts[0]}", login_ended=True)
    return Verdict(Outcome.CONFIRMED, how, login_ended=True)


def out_of_time(shown: ScreenState, done: ScriptLog, wait: Wait | None) -> Verdict:
    """Return the verdict when the time is over, which says why there was none before."""
    facts = shown.facts
    has_restarted = facts.command.showed_restart and shown.current.sign is Sign.OUTER_LOGIN_PROMPT
    if wait is Wait.LIST and has_restarted and not facts.may_show_another_machine:
        return Verdict(Outcome.UNCONFIRMED, _AFTER_RESTART, login_ended=True)
    if wait is Wait.LIST:
        return Verdict(Outcome.FAILED, f"{wait.value}, and no prompt came")
    if wait:
        return Verdict(Outcome.UNCONFIRMED, f"{wait.value}, and no confirmation came")
    if shown.sign_source in (SignSource.COMMAND, SignSource.LOCAL_COMMAND):
        detail = "a login prompt shows, but it may be the output of the last command, or an inner login's"
        return Verdict(Outcome.UNCONFIRMED, f"{detail}; {done.progress()}")
    detail = done.progress()
    if shown.current.kind is PromptKind.PASSWORD:
        detail += "; nothing is entered at a password prompt"
    elif shown.facts.inner:
        detail += (
            "; the user logged in to something else from this login, and no prompt of this one came back"
        )
    elif shown.current.kind is PromptKind.NAME:
        detail += "; a name prompt shows, but not the one through which this session came in"
    elif is_at_menu(shown):
        detail += "; the device seems to have a menu, where no word is typed"
    return Verdict(Outcome.FAILED, detail)
