"""Picks the next key of a logout, from what the session has shown. These are all of its states.

SETTLING      The host may still be reacting to the user's last key, or greeting a new connection.
INTERRUPTING  One of the `interrupt` keys was sent. A prompt, or `settle`, ends the wait for it.
PROBING       A line that only a Unix shell answers was sent.
SWEEPING      A shell has answered, and is being asked to list and to end this login's jobs.
LOGGING_OUT   `send`, or an answer to a question that it raised, was sent.
LEAVING       The keys that leave a program such as picocom or tmux were sent. See `interrupts.py`.
WAITING       A guard lets no key through. Any state can lead here, and it leads to INTERRUPTING.

An ordinary logout from a Unix shell goes straight down that list, up to LOGGING_OUT. Whatever goes wrong
leads back to INTERRUPTING, and so does each outer shell. A verdict ends the script in any state.

Only one key at a time awaits its answer, so that on a slow line a late prompt cannot pass for a fresh one.
"""

from enum import Enum, auto
from math import inf

import attrs

from gateway.device import prompts
from gateway.device.logout import guards, interrupts, questions, shell
from gateway.device.logout.guards import Wait
from gateway.device.logout.interrupts import Interrupts
from gateway.device.logout.sends import PromptTrials, Sends, Trial, is_logout_key
from gateway.device.logout.shell import Route, Sweep
from gateway.device.logout.typist import Echo, Typist
from gateway.device.logout.verdict import HangUp, OnConnection, ScriptLog, Verdict, out_of_time, verdict
from gateway.device.outcome import Outcome
from gateway.device.profile import Answer, Keys, Profile
from gateway.device.reader import SHORTEST_RESTART
from gateway.device.state import CurrentPrompt, PromptKind, Running, ScreenState, SignSource, Trust
from gateway.device.terminal import PAUSE, Terminal
from gateway.telnet.host import HostSide

# A host that keeps printing after `send` is left alone for this long beyond `settle`.
_LOGOUT_GRACE = 5.0
# agetty is silent for a second before it prompts. A key sent then restarts it, or spoils its prompt.
_GETTY_TIME = 1.0
# A shell gets this long beyond `settle` to list or signal its jobs.
_SWEEP_GRACE = 4.0
# And a program to end, after its exit keys. cu takes two seconds.
_EXIT_GRACE = 5.0
_ERASE_LINE = b"\x15"
_LATENESS = 0.25  # with which a busy gateway may notice a hang-up
_LINE = 256  # enough bytes for the last line of output
_MOST_KEYS_KEPT = 2048
_USUAL_WORDS = ("exit", "logout", "quit")


class State(Enum):
    """What the script is waiting for. The top of this file describes each."""

    SETTLING = auto()
    INTERRUPTING = auto()
    PROBING = auto()
    SWEEPING = auto()
    LOGGING_OUT = auto()
    LEAVING = auto()
    WAITING = auto()


@attrs.frozen
class ScriptRules:
    """A script's settings."""

    profile: Profile
    on_line: bool = False
    quiet: float = 60.0
    avoid: tuple[Keys, ...] = ()
    is_for_operator: bool = False  # who has asked for this logout


@attrs.define
class _Typed:
    """The last thing that was typed, by the user or the script."""

    at: float
    position: int  # the screen's, before it
    is_answer: bool = False  # one of the profile's own
    is_logout_key: bool = False  # an interrupt key or an escape that may close the connection
    patience: float = inf  # when to stop waiting for the output to pause


class Script:
    """One connection's part of a logout.

    Call `step` whenever the host has sent something and at `deadline`, until there is a `verdict`.
    """

    def __init__(self, rules: ScriptRules, host: HostSide[Terminal], log: ScriptLog, now: float) -> None:
        self.state = State.SETTLING
        self.wait: Wait | None = None  # why it is WAITING
        self.deadline = now
        self.verdict: Verdict | None = None
        self._rules, self._profile, self._log = rules, rules.profile, log
        self._terminal, self._screen = host.terminal, host.terminal.screen
        self._typist = Typist(rules.profile, host, rules.avoid)
        self._interrupts = Interrupts(rules.profile, self._typist.may_type, linemode=host.options.linemode)
        self._trials = PromptTrials(rules.profile)
        self._sends = Sends(rules.profile)
        self._prompt = CurrentPrompt()  # the one that is being typed at
        self._probe = 0  # the number that marks the probe's answer
        self._sweep: Sweep | None = None
        self._depth_before_exit = 0  # how many inner logins there were
        self._position_at_first_key: int | None = None  # the screen's
        self._first_key_at = inf
        self._has_left_keys = False  # since the last Enter, some that a getty would keep as part of a name
        # A connection of the gateway's own has only just opened, so its greeting needs time too.
        self._typed = _Typed(now if host.redialled else host.terminal.typed_at, self._screen.position)
        log.here = OnConnection(is_redial=host.redialled or host.terminal.may_meet_servers_login)
        host.terminal.begin_logout(rules.profile)
        self.shown = self._look(now)

    def step(self, now: float) -> bytes:
        """Return what to type now."""
        self.shown = self._look(now)
        if self._typist.busy:
            return self._type_on(now)
        if self._has_paused(now) and now >= self._judged_from:
            self.verdict = verdict(self.shown, self._log)
        if self.verdict:
            self.deadline = inf
            return self.clean_up()
        match self.state:
            case State.SETTLING:
                return self._settle(now)
            case State.INTERRUPTING:
                return self._await_prompt(now)
            case State.PROBING:
                return self._await_shell(now)
            case State.SWEEPING:
                return self._await_jobs(now)
            case State.LOGGING_OUT:
                return self._await_end(now)
            case State.LEAVING:
                return self._await_outer_prompt(now)
            case State.WAITING:
                return self._interrupt(now)

    def hang_up(self, now: float, *, is_orderly: bool) -> Verdict:
        """Return the verdict at the end of the host's output. It `is_orderly` if the host itself closed."""
        self.shown = self._terminal.shown_to_script(now, has_paused=True, has_settled=True)
        follows_line = now <= self._terminal.typed_at + self._profile.settle + _LATENESS
        is_redrawn = self.shown.is_fresh and self.shown.current.kind is PromptKind.COMMAND
        if self._typed.is_logout_key and follows_line and not is_redrawn:
            self._log.here.has_sent_logout = True
            facts = attrs.evolve(self.shown.facts, running=Running.LOGOUT)
            self.shown = attrs.evolve(self.shown, facts=facts)
        self.verdict = verdict(self.shown, self._log, HangUp(is_orderly, follows_line))
        assert self.verdict
        return self.verdict

    def time_out(self) -> Verdict:
        return out_of_time(self.shown, self._log, self.wait)

    def clean_up(self) -> bytes:
        """Return a logout's last keys, which take the script's own out of a login prompt's input."""
        profile = self._profile
        is_at_login = self.shown.current.kind in (PromptKind.NAME, PromptKind.PASSWORD)
        can_erase = any(_ERASE_LINE in keys for keys in (*profile.interrupt, profile.send))
        may_type = self.state is State.INTERRUPTING and self._typist.may_type((_ERASE_LINE,))
        return _ERASE_LINE if self._has_left_keys and is_at_login and can_erase and may_type else b""

    # The states

    def _settle(self, now: float) -> bytes:
        """Wait until the host has reacted to the user's last key, and then send the first of ours."""
        if now < self._judged_from:
            return self._until(self._judged_from)
        if not self._has_paused(now):
            return self._await_pause(self._settled_at, now)
        current = self.shown.current
        is_typed_at = current.kind is PromptKind.COMMAND and self.shown.has_half_line
        escape = (
            _answer_to(self._screen.text(), self._profile.escapes)
            if current.line and not is_typed_at
            else None
        )
        return self._interrupt(now, escape)

    def _await_prompt(self, now: float) -> bytes:
        """Type at the prompt that an interrupt key has brought, or go on to the next key."""
        shown, reply = self.shown, self._reply()
        if not self._has_paused(now):
            if self._screen.changed_at >= self._settled_at and self._trials.is_buried(reply, shown.facts):
                return self._after_silence(now)  # just after the job's line, a prompt has the longest quiet
            return self._await_pause(self._settled_at, now)
        escape = _answer_to(reply, self._profile.escapes)
        if not escape and self._profile.plain_answers and shown.facts.running is Running.NOTHING:
            escape = questions.plain_answer(reply)
        if escape:
            return self._interrupt(now, escape)
        spent = self._interrupts.signals_are_spent
        if (
            self._trials.takes(shown, self._interrupts.last, signals_are_spent=spent)
            and not self._must_not_type_into_menu
        ):
            return self._at_prompt(shown.current, now)
        next_key_at = self._settled_at
        if now >= next_key_at and self._trials.is_buried(reply, shown.facts):
            # A job that prints at a steady rate would bury the next prompt too, so shift the key's timing.
            next_key_at += 2 * self._pause
        return self._until(next_key_at) if now < next_key_at else self._after_silence(now)

    def _await_shell(self, now: float) -> bytes:
        """Begin a sweep if a shell has answered the probe. Otherwise interrupt again."""
        reply = self._reply()
        if dialect := shell.read_probe(self._probe, reply):
            self._trials.note(self._prompt, Trial.SHELL)
            self._log.jobs.is_sweeping = True
            is_by_jobs = self._sweep and self._sweep.is_given_up
            login_prompts, is_inner = self.shown.facts.login_prompts, self.shown.facts.inner
            self._sweep = Sweep(
                dialect,
                Route.JOB_TABLE if is_by_jobs else Route.PROCESS_TABLE,
                self._log.numbers,
                came_by_name_prompt=bool(
                    login_prompts.inner if is_inner else login_prompts.outer - login_prompts.keys
                ),
                may_use_fg=self._log.jobs.may_use_fg,
            )
            self._sweep.answered_at = now
            self._shell_answered(now)
            self.state = State.SWEEPING
            return self._await_jobs(now)
        if not self._has_paused(now) and now < self._settled_at + self._profile.settle:
            return self._until_pause(self._settled_at + self._profile.settle, now)
        prompted_again = self._is_at_prompt_again
        # Where the line's echo has come back with a prompt after it and no answer, waiting adds nothing.
        is_over = self._typist.gave_up or (prompted_again and "\n" in reply.partition(f'"{self._probe}"')[2])
        if now < self._settled_at and not is_over:
            return self._until(self._settled_at)
        if not prompted_again and shell.probe_was_cut(reply) and not self._typist.is_careful:
            self._typist.slow_down()
        else:
            self._trials.unanswered(self._prompt, prompted_again=prompted_again and "/dev/tty:" not in reply)
        self._interrupts.repeat(self._interrupts.last)
        return self._interrupt(now)

    def _await_jobs(self, now: float) -> bytes:
        """Type the sweep's lines one by one, and then the logout."""
        sweep = self._sweep
        assert sweep
        if sweep.answered_at is None:
            has_answer = sweep.step and sweep.step.answered
            if self._typist.gave_up or not sweep.read(self._reply()):
                if not self._typist.gave_up and now < self._settled_at + _SWEEP_GRACE:
                    return self._until_pause(self._settled_at + _SWEEP_GRACE, now)
                if sweep.step and sweep.step.uses_fg:
                    self._log.jobs.may_use_fg = False
                else:
                    sweep.is_given_up = not self._typist.gave_up or self._typist.has_given_up_before
                return self._interrupt(now)
            sweep.answered_at = now
            if has_answer:
                self._shell_answered(now)
        # The next line waits for the shell's prompt, unless a job keeps printing over that.
        ready_at = sweep.answered_at + self._profile.settle / 2
        if line := prompts.last_line(prompts.without_logs(self._reply())):
            ready_at = min(ready_at, self._screen.changed_at + self._pause / 2)
        if self.shown.facts.may_be_restarting and prompts.shape(line) == prompts.shape(self._prompt.line):
            self._terminal.script_found_prompt(self._prompt)  # so what came before it was asked for
        if sweep.step:
            ready_at = max(ready_at, sweep.answered_at + sweep.step.delay)
        if now < ready_at:
            return self._until(ready_at)
        sweep.answered_at = None
        if sweep.step:
            return self._type(sweep.step.keys, State.SWEEPING, now, Echo.WHOLE)
        self._log.jobs.sweep_ended(sweep)
        sweep.is_given_up = False  # an outer shell may be on another machine
        send = self._sends.next(self._prompt.line)
        return self._type(shell.END_GROUP if sweep.ends_group else send, State.LOGGING_OUT, now)

    def _await_end(self, now: float) -> bytes:
        """Answer the logout's questions. If a prompt comes back, log out again or give up."""
        if self._typist.gave_up:
            self._trials.unanswered(self._prompt, prompted_again=False)
            return self._interrupt(now)
        if now < self._judged_from:
            return self._until(self._judged_from)
        last_moment = self._settled_at + _LOGOUT_GRACE
        if not self._has_paused(now) and now < last_moment:
            return self._until_pause(last_moment, now)
        reply, current = self._reply(), self.shown.current
        if answer := _answer_to(reply, self._profile.answers):
            return self._type(answer, State.LOGGING_OUT, now, is_answer=True)
        if self._profile.plain_answers and current.kind is PromptKind.OTHER and prompts.asks(current.line):
            if answer := questions.plain_answer(reply):
                return self._type(answer, State.LOGGING_OUT, now, is_answer=True)
            stands_at = max(self._settled_at, self._screen.changed_at + self._profile.settle)
            if current.is_open and now >= stands_at:
                return self._decline(now)
        quiet_at = self._screen.changed_at + self._profile.settle + _GETTY_TIME
        is_refused = self._is_at_prompt_again and self._sends.is_refused_in_mode(reply)
        if current.kind is PromptKind.COMMAND:
            resume_at = now if is_refused or (self._is_at_prompt_again and self._sweep) else self._settled_at
        else:
            resume_at = min(max(self._settled_at, quiet_at), last_moment)
        if now < resume_at:
            return self._until(resume_at if now >= self._settled_at else self._settled_at)
        if now < quiet_at and current.kind is PromptKind.OTHER and not self.shown.facts.started_job:
            self._terminal.script_suspects_restart()  # no logout prints for so long
        if self._sends.all_rejected(len(self._sweep.ancestors) if self._sweep else 0, reply):
            if self.shown.facts.inner and (keys := self._exit_keys(keys_failed=True)):
                return self._leave_program(keys, now)
            self.verdict = Verdict(Outcome.FAILED, f"the host rejects the logout: {self._log.progress()}")
            return self._until(inf)
        is_named = prompts.is_machine_prompt(current.line) and not prompts.is_one_word(current.line)
        if self._is_at_prompt_again and current.trust < Trust.USED and is_named:
            # It took a line and came back, so an Enter may draw it again where no other key does.
            self._terminal.script_found_prompt(attrs.evolve(current, trust=Trust.USED))
        return (
            self._at_prompt(current, now)
            if is_refused and not self._must_not_type_into_menu
            else self._interrupt(now)
        )

    def _await_outer_prompt(self, now: float) -> bytes:
        """Go on at the prompt that follows the exit keys, or fail if none does."""
        last_moment = self._settled_at + _EXIT_GRACE
        if self._has_paused(now):
            shown, current = self.shown, self.shown.current
            if not self._typed.is_answer and (escape := _answer_to(self._reply(), self._profile.escapes)):
                return self._type(escape, State.LEAVING, now, is_answer=True)
            is_out = len(shown.facts.inner) < self._depth_before_exit or not self._depth_before_exit
            if (
                is_out
                and current.kind is PromptKind.COMMAND
                and shown.is_fresh
                and not shown.facts.runs_command
            ):
                self._interrupts.brought_a_prompt()
                self._position_at_first_key = None
                return self._interrupt(now)
        if now < last_moment:
            return self._until_pause(last_moment, now)
        detail = "a program holds the keyboard, and no outer prompt followed the keys that should leave it"
        self.verdict = Verdict(Outcome.FAILED, detail)
        return self._until(inf)

    # What leads from one state to another

    def _after_silence(self, now: float) -> bytes:
        """Go on after a key that has had its time, and has brought no plain prompt."""
        current = self._trials.find_prompt_under_output(self._reply(), self.shown.facts)
        if current and not self._must_wait(now):
            self._terminal.script_found_prompt(current)
            return self._at_prompt(current, now)
        last, spent = self._interrupts.last, self._interrupts.signals_are_spent
        if spent and self._is_behind_own_line:
            return self._at_prompt(self._prompt, now)
        shown, here = self.shown, self._log.here
        may_be_over = (
            shown.sign_source is SignSource.LOCAL_COMMAND
            or shown.command_ended_in_restart
            or here.command_may_have_restarted(shown)
        )
        if spent and self._log.keys and may_be_over:
            here.signals_brought_no_prompt = True
            return self.step(now)
        if again := self._trials.key_to_repeat(last, signals_are_spent=spent):
            self._interrupts.repeat(again)
        else:
            self._interrupts.drew(self._screen.position - self._typed.position, self.shown)
        return self._interrupt(now)

    def _interrupt(self, now: float, escape: Keys | None = None) -> bytes:
        """Send the next key that may bring a prompt, unless a guard forbids every key."""
        if self._must_wait(now):
            return self._look_past_list(now) if self.wait is Wait.LIST else b""
        shown, log = self.shown, self._log
        if log.keys and shown.is_fresh and shown.current.kind is PromptKind.COMMAND:
            log.prompts_tried.add(prompts.shape(shown.current.line))
        is_unanswered = self.state is not State.SETTLING and self._screen.position == self._typed.position
        log.unanswered_keys = (log.unanswered_keys + 1) * is_unanswered
        if not escape and (keys := self._exit_keys(keys_failed=self._interrupts.are_spent)):
            return self._leave_program(keys, now)
        if self._position_at_first_key is None:
            self._position_at_first_key = self._screen.position
            self._first_key_at, log.here.login_prompt_is_late = now, shown.current.is_late
            if guards.suspends_first(shown, self._profile):
                self._interrupts.suspend_first()
        elif not shown.current.sign:  # so one that comes after this is no answer to the first keys
            log.here.login_prompt_is_late = now > self._first_key_at + SHORTEST_RESTART
        takes_lines = self._trials.trial_at(shown.current) is not Trial.SPENT
        keys = escape or self._interrupts.next(shown, takes_lines=takes_lines, is_redial=log.here.is_redial)
        if not keys:
            self.state, self._typed = State.INTERRUPTING, _Typed(now, self._screen.position)
            return self._until(self._settled_at)
        if self._profile.end_jobs and guards.ends_input(keys) and shown.current.kind is not PromptKind.NAME:
            log.jobs.add("^D may have ended a shell, and left its jobs")
        if (
            self._profile.end_jobs
            and shown.device_has_spoken
            and shown.facts.prompts.seen
            and not shown.current.sign
        ):
            log.here.met_shell = True
        log.keys += 1
        self._terminal.script_interrupts(now)
        burst = self._type(keys, State.INTERRUPTING, now, is_answer=escape is not None)
        self._typed.is_logout_key = bool(burst) and is_logout_key(
            keys, shown, self._profile, is_escape=escape is not None
        )
        return burst

    def _look_past_list(self, now: float) -> bytes:
        """Look for the prompt of a list of commands, which may have ended while nobody listened.

        A shell without a line editor shows none. Only an operator's logout takes its silence for a prompt.
        """
        facts = self.shown.facts
        if not self._log.here.is_redial or self._terminal.has_shown_text:
            return b""
        answered_by = self._terminal.typed_at + 2 * self._profile.settle
        if answered_by == -inf:
            if facts.may_take_any_key and not self._rules.is_for_operator:
                return b""
            self._terminal.gateway_looks(now)
            self.deadline = min(self.deadline, now + self._pause)
            return self._typist.redraw_keys
        if not self._rules.is_for_operator or facts.shell_redraws:
            return b""
        if now < answered_by:
            return self._until(min(self.deadline, answered_by))
        self._terminal.adopt(attrs.evolve(facts, list_until=None))
        return self._interrupt(now)

    def _exit_keys(self, *, keys_failed: bool) -> Keys:
        drew_nothing = self._position_at_first_key == self._screen.position
        exit = interrupts.exit_due(
            self.shown, self._profile, keys_failed=keys_failed, keys_drew_nothing=drew_nothing
        )
        keys = (
            interrupts.keys_for(exit, self.shown, follows_enter=self.state is State.LOGGING_OUT)
            if exit
            else ()
        )
        return keys if self._typist.may_type(keys) else ()

    def _leave_program(self, keys: Keys, now: float) -> bytes:
        facts = self.shown.facts
        self._depth_before_exit = len(facts.inner) + (facts.running_exit is not None)
        self._terminal.script_leaves_program(now)
        return self._type(keys, State.LEAVING, now)

    def _at_prompt(self, current: CurrentPrompt, now: float) -> bytes:
        """Type the probe at a prompt, or the logout where there is no shell to probe."""
        self._interrupts.brought_a_prompt()
        if self._must_wait(now):
            return b""
        self._prompt, trial = current, self._trials.trial_at(current)
        self._log.prompts += 1
        self._log.last_prompt_at = now
        self._log.prompts_tried.add(prompts.shape(current.line))
        self._log.here.met_shell = self._profile.end_jobs
        echo = Echo.REQUIRED
        if current.trust is Trust.KNOWN or trial is Trial.SHELL:
            echo = Echo.WHOLE_IF_LONG
        elif prompts.checksums(current.line) & self.shown.facts.prompts.used:
            echo = Echo.WHOLE
        if self._profile.end_jobs and trial is not Trial.NO_SHELL:
            again = trial is Trial.SILENT and current.trust is Trust.KNOWN
            self._probe = self._probe if again else next(self._log.numbers)
            return self._type(shell.probe(self._probe, again=again), State.PROBING, now, echo)
        if trial is Trial.NO_SHELL:
            self._trials.note(current, Trial.SPENT)  # if it stays, the other keys get their turn
        if self._profile.prompt is None and self.shown.facts.started_job:
            self._log.jobs.add("the user started a job in the background, which this profile cannot end")
        self._sweep = None
        return self._type(self._sends.next(current.line), State.LOGGING_OUT, now, echo)

    def _shell_answered(self, now: float) -> None:
        self._log.last_prompt_at = now
        self._prompt = attrs.evolve(self._prompt, trust=max(self._prompt.trust, Trust.USED))
        self._terminal.script_found_prompt(self._prompt)

    def _decline(self, now: float) -> bytes:
        """Interrupt a question that has no plain answer, and fail."""
        self._interrupts.brought_a_prompt()  # so that the first key is next
        keys = self._interrupt(now)
        detail = (
            "the logout raised a question that is not plainly about leaving or saving, so it was interrupted"
        )
        self.verdict = Verdict(Outcome.FAILED, detail)
        return keys

    @property
    def _is_behind_own_line(self) -> bool:
        """Return whether the cursor stands behind a part of the script's own line.

        A shell that ignores every signal key has lost part of a line. The probe will erase the rest.

        $ sh -c 'echo tg"42" $$ $(ps -t^C^Z^\\
        """
        row = prompts.last_line(self._screen.text())
        is_shell = self._trials.trial_at(self._prompt) in (Trial.SHELL, Trial.SILENT)
        is_shell = is_shell and self._prompt.trust >= Trust.USED
        is_unsent = self.shown.facts.running is Running.SCRIPT and self.shown.has_half_line
        return is_shell and is_unsent and row.startswith(self._prompt.line)

    @property
    def _must_not_type_into_menu(self) -> bool:
        """Whether a menu shows, and the logout word is a guess. A profile's own may be meant for it."""
        profile = self._profile
        is_guess = profile.end_jobs or profile.logout_line in _USUAL_WORDS or self._sends.is_past_first
        return is_guess and guards.is_at_menu(self.shown)

    def _must_wait(self, now: float, *, for_hands_off_only: bool = False) -> bool:
        """Go to WAITING if a guard lets no key through, and return whether it did."""
        self.shown = shown = self._look(now)
        log, rules = self._log, self._rules
        quiet_at = self._terminal.silent_since + rules.quiet
        wait = guards.wait_for(
            shown.facts,
            on_line=rules.on_line and not for_hands_off_only,
            is_quiet=now >= quiet_at,
            current=shown.current,
        )
        log.keep_hands_off(wait, has_sign=shown.current.sign is not None and self._has_paused(now))
        self.wait = Wait.HANDS_OFF if log.keeps_hands_off else wait
        if self.wait:
            self._typist.stop()
            self._interrupts.allow_another_enter()  # the prompt that the last one drew will be stale
            self.state = State.WAITING
            changed_at = self._screen.changed_at
            moments = (changed_at + self._pause, changed_at + self._profile.settle, quiet_at)
            self.deadline = min((moment for moment in moments if moment > now), default=inf)
        return self.wait is not None

    # Typing. Every byte that the script sends passes through `_type_on`.

    def _type(
        self,
        keys: Keys,
        state: State,
        now: float,
        echo: Echo = Echo.WHOLE_IF_LONG,
        *,
        is_answer: bool = False,
    ) -> bytes:
        self.state, self._typed = state, _Typed(now, self._screen.position, is_answer)
        self._log.sends += state is State.LOGGING_OUT and not is_answer
        self._typist.start(keys, now, echo)
        return self._type_on(now)

    def _type_on(self, now: float) -> bytes:
        """Return the next burst of keys, if it is due and the screen still allows it."""
        if self._sweep and self.shown.facts.may_be_restarting and self._typist.is_being_echoed():
            self._terminal.script_accounts_for_output()  # fish draws hints and rows around an echo
        burst = self._typist.step(now)
        if burst and self._must_wait(now, for_hands_off_only=self._typed.is_answer):
            return b""
        if burst and self._screen_has_turned(burst):
            self._typist.stop()
            burst = b""
        if burst:
            self._log.here.has_typed = True
            self._log.typed = (self._log.typed + burst)[-_MOST_KEYS_KEPT:]
            self._has_left_keys = not guards.enters_a_line((burst,)) and (
                self._has_left_keys or burst != b"\x03"
            )
        if burst and self.state not in (State.INTERRUPTING, State.LEAVING):
            # The second probe logs out of a program that only imitates a shell.
            is_second_probe = self.state is State.PROBING and self._trials.may_be_an_imitation(self._prompt)
            is_entered = guards.enters_a_line((burst,)) or not self._typist.busy or self._typed.is_answer
            logs_out = is_entered and (self.state is State.LOGGING_OUT or is_second_probe)
            if logs_out:
                self._log.here.has_sent_logout = not self._sends.is_aborting
            self._terminal.script_types(burst, Running.LOGOUT if logs_out else Running.SCRIPT, now)
        self.shown = self._terminal.shown_now
        if self._typist.busy:
            self.deadline = self._typist.deadline
        else:
            self._typed.at, self.deadline = now, now + self._pause
        return burst

    def _screen_has_turned(self, burst: bytes) -> bool:
        """Return whether the host has begun to ask something, during a pause or between two bursts."""
        if self._typed.is_answer or self.state is State.LEAVING:
            return False
        if self.state is not State.INTERRUPTING:
            return self._has_left_the_prompt()
        if self._screen.position == self._typed.position:
            return False
        shown = self._look_at_once()
        last, is_redial = self._interrupts.last, self._log.here.is_redial
        asks_for_password = prompts.shows(self._reply(), self._profile.password)  # also under other output
        is_safe = guards.may_send(last, shown, self._profile, is_redial=is_redial) and not asks_for_password
        is_over = shown.is_fresh and shown.current.sign is not None
        return is_over or (guards.enters_a_line((burst,)) and not is_safe)

    def _has_left_the_prompt(self) -> bool:
        reply, prompt = self._reply(), self._prompt.line
        if self._typist.is_only_echo(reply) if reply else self._last_output().endswith(prompt):
            return False
        if self._look_at_once().current.kind in (PromptKind.NAME, PromptKind.PASSWORD, PromptKind.KEY):
            return True
        reply = reply.replace(prompt, "\n") if prompt else reply
        return prompts.shows(reply, self._profile.password) or prompts.shows(reply, self._profile.login)

    # Time

    @property
    def _pause(self) -> float:
        return min(PAUSE, self._profile.settle / 2)

    @property
    def _settled_at(self) -> float:
        return self._typed.at + self._profile.settle

    @property
    def _judged_from(self) -> float:
        """When a verdict may first be given. Before, a login prompt may go, or jobs be about to die."""
        if self.state is State.SETTLING and self._rules.on_line:
            # A restart would go on after its first lines, which a greeting or a reaction does not.
            return max(
                self._settled_at, min(self._screen.changed_at, self._settled_at) + self._profile.settle
            )
        if self.state is State.SETTLING:
            return self._settled_at
        ends_group = self.state is State.LOGGING_OUT and self._sweep and self._sweep.ends_group
        return self._typed.at + shell.END_GROUP_TIME if ends_group else -inf

    def _has_paused(self, now: float) -> bool:
        """Return whether the output has paused. A device may log for ever, so in the end logs count."""
        if now >= self._screen.changed_at + self._pause:
            return True
        return now >= self._settled_at and prompts.ends_in_log(self._last_output())

    def _await_pause(self, due_at: float, now: float) -> bytes:
        """Wait for the output to pause, and send the next key if it has not by `due_at`.

        A prompt that came just in time, or that a busy gateway read late, still gets its pause.

        Output that never pauses gets no more than that.
        """
        if now >= due_at:
            due_at = self._typed.patience = min(self._typed.patience, now + self._pause)
        return self._until_pause(due_at, now) if now < due_at else self._interrupt(now)

    def _until_pause(self, at_most: float, now: float) -> bytes:
        paused_at = self._screen.changed_at + self._pause
        return self._until(min(paused_at, at_most) if now < paused_at else at_most)

    def _until(self, deadline: float) -> bytes:
        self.deadline = deadline
        return b""

    # The screen

    def _look(self, now: float) -> ScreenState:
        has_settled = now >= self._settled_at
        return self._terminal.shown_to_script(now, has_paused=self._has_paused(now), has_settled=has_settled)

    def _look_at_once(self) -> ScreenState:
        """Read the screen now, as if the output had paused."""
        return self._terminal.shown_to_script(self._screen.changed_at, has_paused=True, has_settled=False)

    def _last_output(self) -> str:
        return self._screen.text(self._screen.position - _LINE)

    def _reply(self) -> str:
        return self._screen.text(self._typed.position)

    @property
    def _is_at_prompt_again(self) -> bool:
        return self.shown.current.kind is PromptKind.COMMAND and self.shown.is_fresh and "\n" in self._reply()


def _answer_to(reply: str, answers: tuple[Answer, ...]) -> Keys | None:
    return next((answer.send for answer in answers if prompts.ends_in(reply, answer.expect)), None)
