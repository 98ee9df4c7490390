"""The dialogue that logs a user out by typing, from whatever state they left. `states` has the overview.

Only output since the last key counts, and only one key is ever out, so that on a slow line a late prompt
cannot pass for a fresh one.
"""

from collections.abc import Callable
from math import inf

from gateway.dialogue import interrupts, reading, shell
from gateway.dialogue.evidence import Evidence, Verdict
from gateway.dialogue.guards import Guards, enters_a_line
from gateway.dialogue.interrupts import Interrupts
from gateway.dialogue.judge import Judge
from gateway.dialogue.profile import Answer, Keys, Profile
from gateway.dialogue.prompts import Prompt, Prompts
from gateway.dialogue.rejections import Rejections
from gateway.dialogue.shell import Route, Sweep
from gateway.dialogue.states import TRANSITIONS, State
from gateway.dialogue.takeover import Takeover
from gateway.dialogue.typist import Echo, Typist
from gateway.protocol.words import Outcome

# Output has paused when none came for this long. That spans a character at 110 baud, and a delayed ACK.
_OUTPUT_PAUSE = 0.15
# A host that keeps printing after `send` is left alone for this long beyond `settle`.
_LOGOUT_GRACE = 5.0
# agetty is silent for a second before it prompts. A key sent then restarts it, or spoils its prompt.
_GETTY_TIME = 1.0
# A shell gets this long beyond `settle` to list or signal its jobs.
_SWEEP_GRACE = 4.0
_KEY_ECHO = 4  # an ignored key draws no more bytes than this
_MOST_CUT_LINES = 2
_LINE = 256  # enough bytes for the last line of output


class Dialogue:
    """One connection's part of a logout. The script owns it.

    Call `step` whenever the host has sent something and at `deadline`, until there is a `verdict`.
    """

    def __init__(self, profile: Profile, host: Takeover, evidence: Evidence, now: float) -> None:
        self._profile = profile
        self._screen = host.screen
        self._lookout = host.lookout
        self._lookout.use(profile)
        self._evidence = evidence
        self._prompts = Prompts(profile, host.lookout)
        self._judge = Judge(profile, host, evidence, self._prompts)
        self._guards = Guards(profile, host)
        self._interrupts = Interrupts(profile.interrupt, linemode=host.options.linemode)
        self._rejections = Rejections()
        self._typist = Typist(profile, host)
        self._pause = min(_OUTPUT_PAUSE, profile.settle / 2)

        # A connection of the gateway's own has only just opened, so its greeting needs time too.
        self._typed_at = now if host.redialled else host.last_input.at
        self._mark = host.last_input.position
        self._half_line = host.last_input.half_line  # the user's, until the first key
        self._patience = inf  # when to stop waiting for the output to pause
        self._is_answer = False  # what is being typed is one of the profile's own answers
        self._prompt = Prompt("", certain=False)  # the one that is being typed at
        self._probe = 0  # the number that marks the probe's answer
        self._route = Route.PROCESS_TABLE
        self._cut_lines = 0
        self._sweep: Sweep | None = None
        self._answered_at: float | None = None  # when the shell answered, if its next line is not out yet

        self.state = State.LISTENING if evidence.clues.hands_off else State.SETTLING
        self.deadline = now
        self.verdict: Verdict | None = None

    def step(self, now: float) -> bytes:
        """Return what to type now."""
        if self._typist.busy:
            return self._type_on(now)
        handlers: dict[State, Callable[[float], bytes]] = {
            State.SETTLING: self._settle,
            State.INTERRUPTING: self._await_prompt,
            State.PROBING: self._await_shell,
            State.SWEEPING: self._await_jobs,
            State.LOGGING_OUT: self._await_end,
            State.LISTENING: self._listen,
        }
        return handlers[self.state](now)

    def hang_up(self, now: float, *, orderly: bool) -> Verdict:
        """The host's output has ended. It was `orderly` if the host itself closed the connection."""
        self._lookout.look(self._half_line, settled=True)
        if self._lookout.hands_off:
            self._evidence.hands_off()
        if self._is_at_prompt_again():
            self._judge.prompt_found()
        verdict = self._judge.read(self._reply(), has_settled=True)
        return self._end(verdict or self._judge.hang_up(now, orderly=orderly))

    def time_out(self) -> Verdict:
        if self.state is State.LISTENING:
            detail = "hands_off matched, so no key was sent after that, and no confirmation came"
            return self._end(Verdict(Outcome.UNCONFIRMED, detail))
        detail = self._evidence.progress()
        if self._guards.at_password_prompt():
            detail += "; nothing is entered at a password prompt"
        return self._end(Verdict(Outcome.FAILED, detail))

    # The states

    def _settle(self, now: float) -> bytes:
        if now < self._settled_at:
            return self._wait(self._settled_at)
        if not self._has_paused(now):
            return self._await_pause(self._settled_at, now)
        return b"" if self._conclude(now) else self._interrupt(now)

    def _await_prompt(self, now: float) -> bytes:
        if not self._has_paused(now):
            if self._screen.changed_at >= self._settled_at and self._prompts.is_buried(self._reply()):
                return self._after_silence(now)  # just after the job's line, a prompt has the longest quiet
            return self._await_pause(self._settled_at, now)
        if self._conclude(now):
            return b""
        reply = self._reply()
        if escape := _answer_to(reply, self._profile.escapes):
            self._evidence.key_sent()
            return self._type(escape.send, State.INTERRUPTING, now, is_answer=True)
        if prompt := self._prompts.find(reply):
            return self._at_prompt(prompt, now)
        next_key_at = self._settled_at
        if now >= next_key_at and self._prompts.is_buried(reply):
            # A job that prints at a steady rate would bury the next prompt too, so shift the key's timing.
            next_key_at += 2 * self._pause
        return self._wait(next_key_at) if now < next_key_at else self._after_silence(now)

    def _await_shell(self, now: float) -> bytes:
        reply = self._reply()
        if dialect := shell.read_probe(self._probe, reply):
            self._judge.prompt_found()
            self._prompts.answered(self._prompt)
            self._at_command_prompt()
            self._evidence.sweep_began()
            self._sweep, self._answered_at = Sweep(dialect, self._route, self._evidence.numbers), now
            self._enter(State.SWEEPING)
            return self._await_jobs(now)
        if not self._has_paused(now) and now < self._settled_at + self._profile.settle:
            return self._wait_for_pause(self._settled_at + self._profile.settle, now)
        if self._conclude(now):
            return b""
        prompted_again = self._is_at_prompt_again()
        # Where the line's echo has come back with a prompt after it and no answer, waiting adds nothing.
        is_over = self._typist.gave_up or (prompted_again and "\n" in reply.partition(f'"{self._probe}"')[2])
        if now < self._settled_at and not is_over:
            return self._wait(self._settled_at)
        if prompted_again:
            self._judge.prompt_found()
        if not prompted_again and shell.probe_was_cut(reply) and not self._typist.is_careful:
            self._typist.slow_down()
        else:
            self._prompts.unanswered(self._prompt, prompted_again=prompted_again and "/dev/tty:" not in reply)
        self._interrupts.repeat(self._interrupts.last)
        return self._interrupt(now)

    def _await_jobs(self, now: float) -> bytes:
        sweep = self._sweep
        assert sweep
        if self._answered_at is None:
            if self._typist.gave_up or not sweep.read(self._reply()):
                return self._without_answer(now)
            self._answered_at = now
        # The next line waits for the shell's prompt, unless a job keeps printing over that.
        ready_at = self._answered_at + self._profile.settle / 2
        if reading.last_line(self._reply()):
            ready_at = min(ready_at, self._screen.changed_at + self._pause / 2)
        if sweep.step:
            ready_at = max(ready_at, self._answered_at + sweep.step.delay)
        if now < ready_at:
            return self._wait(ready_at)
        if self._conclude(now):
            return b""
        self._answered_at = None
        if sweep.step:
            return self._type(sweep.step.keys, State.SWEEPING, now, Echo.WHOLE)
        self._evidence.sweep_ended(sweep)
        self._route = Route.PROCESS_TABLE  # an outer shell may be on another machine
        return self._log_out(shell.END_GROUP if sweep.ends_group else self._profile.send, now)

    def _await_end(self, now: float) -> bytes:
        if self._typist.gave_up:
            self._prompts.unanswered(self._prompt, prompted_again=False)
            return self._interrupt(now)
        if self._sweep and self._sweep.ends_group and now < self._typed_at + shell.END_GROUP_TIME:
            return self._wait(self._typed_at + shell.END_GROUP_TIME)
        if not self._has_paused(now):
            return self._await_pause(self._settled_at + _LOGOUT_GRACE, now)
        if self._conclude(now):
            return b""
        reply = self._reply()
        if answer := _answer_to(reply, self._profile.answers):
            return self._type(answer.send, State.LOGGING_OUT, now, is_answer=True)
        if self._prompts.is_command_prompt(reply):
            # Without a line end before it, this prompt may be older than what was just typed.
            is_fresh = self._is_at_prompt_again()
            if is_fresh or now >= self._settled_at:
                self._judge.prompt_found()
            resume_at = now if is_fresh and self._sweep else self._settled_at
        else:
            quiet_at = self._screen.changed_at + self._profile.settle + _GETTY_TIME
            resume_at = min(max(self._settled_at, quiet_at), self._settled_at + _LOGOUT_GRACE)
        if now < resume_at:
            return self._wait(resume_at if now >= self._settled_at else self._settled_at)
        shells = len(self._sweep.ancestors) if self._sweep else 0
        if self._rejections.is_in_vain(self._prompt, shells, reply):
            self._end(Verdict(Outcome.FAILED, f"the host rejects the logout: {self._evidence.progress()}"))
            return b""
        return self._interrupt(now)

    def _listen(self, now: float) -> bytes:
        if self._has_paused(now) and self._conclude(now):
            return b""
        return self._wait_for_pause(inf, now)

    # What leads from one state to another

    def _after_silence(self, now: float) -> bytes:
        """The last key has had its time, and brought no plain prompt."""
        last, spent = self._interrupts.last, self._interrupts.gentle_keys_are_spent
        if prompt := self._prompts.find_at_length(self._reply(), last, keys_spent=spent):
            return self._at_prompt(prompt, now)
        if self._screen.position == self._mark:
            self._guards.key_drew_nothing()
        if again := self._prompts.key_to_repeat(last, keys_spent=spent):
            self._interrupts.repeat(again)
        elif self._screen.position - self._mark <= _KEY_ECHO and self._guards.at_a_prompt():
            self._interrupts.ignored_at_a_prompt()
        return self._interrupt(now)

    def _without_answer(self, now: float) -> bytes:
        if self._has_paused(now) and self._conclude(now):
            return b""
        if self._typist.gave_up:
            self._cut_lines += 1
        elif now < self._settled_at + _SWEEP_GRACE:
            return self._wait_for_pause(self._settled_at + _SWEEP_GRACE, now)
        if not self._typist.gave_up or self._cut_lines >= _MOST_CUT_LINES:
            self._route = Route.JOB_TABLE  # its lines are short, and the shell runs them itself
        return self._interrupt(now)

    def _interrupt(self, now: float) -> bytes:
        self._lookout.look(self._half_line, settled=self._has_paused(now))
        if self._lookout.hands_off:
            return self._keep_hands_off(now)
        after_logout = self._judge.after_logout
        keys = self._interrupts.next(lambda keys: self._guards.allow(keys, after_logout=after_logout))
        if not keys:
            self._enter(State.INTERRUPTING)
            self._typed_at, self._patience = now, inf
            return self._wait(self._settled_at)
        if interrupts.wakes(keys):
            keys = self._guards.wake(keys)
        if interrupts.ends_input(keys) and self._profile.end_jobs and not self._guards.at_login_prompt():
            self._evidence.input_ended()
        self._evidence.key_sent()
        self._judge.key_sent()
        self._lookout.gateway_typed()
        self._half_line = ""
        return self._type(keys, State.INTERRUPTING, now)

    def _at_prompt(self, prompt: Prompt, now: float) -> bytes:
        self._prompt, self._sweep = prompt, None
        if prompt.certain:
            self._at_command_prompt()
        self._judge.prompt_found()
        self._interrupts.brought_a_prompt()
        self._evidence.prompt_found()
        if not self._profile.end_jobs or self._prompts.is_no_shells(prompt):
            self._prompts.send_typed(prompt)
            return self._log_out(self._profile.send, now, prompt.echo)
        again = self._prompts.was_unanswered(prompt) and prompt.certain
        if not again:
            self._probe = next(self._evidence.numbers)
        keys = shell.probe(self._probe, again=again)
        return self._type(keys, State.PROBING, now, prompt.echo)

    def _at_command_prompt(self) -> None:
        self._lookout.command_prompt_found(self._prompt.text)
        self._guards.prompt_found()

    def _log_out(self, keys: Keys, now: float, echo: Echo = Echo.WHOLE_IF_LONG) -> bytes:
        self._evidence.logout_sent()
        return self._type(keys, State.LOGGING_OUT, now, echo)

    def _keep_hands_off(self, now: float) -> bytes:
        self._typist.stop()
        self._evidence.hands_off()
        self._enter(State.LISTENING)
        return self._listen(now)

    def _conclude(self, now: float) -> bool:
        """End the dialogue, if the screen allows a verdict."""
        self._lookout.look(self._half_line, settled=self._has_paused(now))
        if verdict := self._judge.read(self._reply(), has_settled=now >= self._settled_at):
            self._end(verdict)
        return verdict is not None

    def _enter(self, state: State) -> None:
        assert state in TRANSITIONS[self.state], (self.state, state)
        self.state = state

    def _end(self, verdict: Verdict) -> Verdict:
        self._enter(State.ENDED)
        self.verdict, self.deadline = verdict, inf
        return verdict

    # Typing. Every byte that the dialogue sends passes through `_type_on`.

    def _type(
        self,
        keys: Keys,
        state: State,
        now: float,
        echo: Echo = Echo.WHOLE_IF_LONG,
        *,
        is_answer: bool = False,
    ) -> bytes:
        self._enter(state)
        self._mark, self._patience, self._is_answer = self._screen.position, inf, is_answer
        self._typist.start(keys, now, echo)
        return self._type_on(now)

    def _type_on(self, now: float) -> bytes:
        burst = self._typist.step(now)
        if self._typist.gave_up and not self._prompt.certain:
            self._guards.echo_was_refused()
        if burst:
            self._lookout.look("", settled=False)
            if self._lookout.hands_off:
                return self._keep_hands_off(now)
            if self._would_do_harm(burst):
                self._typist.stop()
                burst = b""
            elif b"\r" in burst or b"\n" in burst:
                self._lookout.leave_prompt()
                # The second probe logs out of a program that only imitates a shell.
                is_second_probe = self.state is State.PROBING and self._prompts.may_be_an_imitation(
                    self._prompt
                )
                if self.state is State.LOGGING_OUT or is_second_probe:
                    self._judge.logout_sent()
        if self._typist.busy:
            self.deadline = self._typist.deadline
            return burst
        if self.state is State.LOGGING_OUT and burst:
            self._judge.logout_sent()  # one that needs no Enter
        self._typed_at, self.deadline = now, now + self._pause
        return burst

    def _would_do_harm(self, burst: bytes) -> bool:
        """The screen may have changed during a pause, or between the bursts of a long line."""
        if self._is_answer or self._screen.position == self._mark:
            return False
        if self.state is not State.INTERRUPTING:
            return self._guards.forbid_more(self._reply())
        if reading.ends_in(self._reply(), self._profile.confirm):
            return True
        return enters_a_line(burst) and self._guards.at_password_prompt()

    # Time

    @property
    def _settled_at(self) -> float:
        return self._typed_at + self._profile.settle

    def _has_paused(self, now: float) -> bool:
        """A device may log so often that it never falls silent, so in the end log lines count as a pause."""
        if now >= self._screen.changed_at + self._pause:
            return True
        return now >= self._settled_at and reading.ends_in_log(
            self._screen.text(self._screen.position - _LINE)
        )

    def _await_pause(self, due_at: float, now: float) -> bytes:
        """A prompt that came just in time, or that a busy gateway read late, still gets its pause.

        Output that never pauses gets no more than that.
        """
        if now >= due_at:
            due_at = self._patience = min(self._patience, now + self._pause)
        return self._wait_for_pause(due_at, now) if now < due_at else self._interrupt(now)

    def _wait_for_pause(self, at_most: float, now: float) -> bytes:
        paused_at = self._screen.changed_at + self._pause
        return self._wait(min(paused_at, at_most) if now < paused_at else at_most)

    def _wait(self, until: float) -> bytes:
        self.deadline = until
        return b""

    # The screen

    def _reply(self) -> str:
        return self._screen.text(self._mark)

    def _is_at_prompt_again(self) -> bool:
        _, line_end, rest = self._reply().partition("\n")
        return self._prompts.is_command_prompt(line_end + rest)


def _answer_to(reply: str, answers: tuple[Answer, ...]) -> Answer | None:
    return next((answer for answer in answers if reading.ends_in(reply, answer.expect)), None)
