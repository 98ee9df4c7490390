"""Reads a session's events in their order, and keeps `ScreenState` up to date.

The events are output, a pause in it, a key, a whole line, and that line's echo. This file decides what each
one means. `learning.py` and `inner_logins.py` say how that changes what is known about the device.
"""

import re
from math import inf

from attrs import evolve

from gateway.device import inner_logins, learning, prompt_kinds, prompts, work
from gateway.device.editing import as_echoed, recalled_line
from gateway.device.inner_logins import Programs
from gateway.device.learning import END_OF_FILE, EnteredLine, is_expanded_by_shell
from gateway.device.login_name import LoginNames
from gateway.device.profile import Profile
from gateway.device.restarts import Expects, UnaskedOutput
from gateway.device.screen import Screen, as_text
from gateway.device.state import (
    CurrentPrompt,
    DeviceFacts,
    PromptKind,
    RestartSuspicion,
    Running,
    ScreenState,
    Sign,
    Stage,
    Trust,
    Work,
)

_OVERLAP = 256  # of the output that is read again, for a match that two looks have cut in half
_LINE_BYTES = 512
# Output of no more lines than this, up to a new prompt or a question, is the command's own first reaction.
_FEW_LINES = 3
_LINES_OF_A_QUESTION = 8
_MOST_TYPED_AHEAD = 16
SHORTEST_RESTART = 5.0
GREETING_TIME = 3.0  # what a console server says by itself lasts no longer
_CONTINUATION = re.compile(r"[>?] ?\Z")
_BRACKETED_PASTE = b"\x1b[?2004h"  # bash, zsh and fish turn it on before each prompt
_USUAL_PROMPT_END = re.compile(r"[$#%>] ")


class Reader:
    """Keeps one connection's `shown` up to date. Its Terminal says when the output has paused."""

    def __init__(self, screen: Screen, profile: Profile, facts: DeviceFacts, *, identify: bool) -> None:
        self.profile = profile
        self.shown = ScreenState(facts=facts)
        self.prompt = CurrentPrompt()  # the last command prompt
        self.entry: EnteredLine | None = None
        self.unasked = UnaskedOutput()
        self.names = LoginNames(profile.login) if identify else None
        self._screen = screen
        self.typed_ahead: tuple[str, ...] = ()
        self.mark = 0  # the screen's position up to which `shown.current` accounts for the output
        self.lines = 1  # of output, since the last entry; none while its echo is not whole
        self.recent = ""
        self._new_prompts_row: int | None = None  # its position, until a key is typed
        self._before_open_line: tuple[CurrentPrompt, int] | None = None  # and where the later output begins
        self._greeting_ends_at: float | None = None
        self._spoke_after_greeting = False
        self.programs = Programs()
        self._unproven_prompt: int | None = None  # the shape of the last line, if that may be a new prompt
        self.typing_at: tuple[CurrentPrompt, int] | None = None  # the half line's prompt, and its position
        self.prompt_position = 0  # the screen's, at the last command prompt
        self._answered: int | None = None  # the shape of the last line at which a command was answered
        self._typed_behind = ""  # the line at which the user's typing began
        self.prompt_is_new = False  # it has ended a command, and has not yet stood for `settle`
        self.after_key = inf  # so many seconds after a key, the last output came

    @property
    def facts(self) -> DeviceFacts:
        return self.shown.facts

    def learn(self, facts: DeviceFacts) -> None:
        if facts is not self.shown.facts:
            self.shown = evolve(self.shown, facts=facts)

    def use(self, profile: Profile) -> None:
        """Go on with a profile that a reload may have changed."""
        if profile.hands_off != self.profile.hands_off:
            self.learn(evolve(self.facts, hands_off=prompts.has_match(self.recent, profile.hands_off)))
        self.profile = profile

    # Output

    def read_output(self, half_line: str = "") -> None:
        """Read what has come, wherever it stops."""
        news, is_whole = self._screen.take_news()
        if not news:
            return
        if self.names:
            self.names.host_said(news, whole=is_whole)
        self.lines += news.count("\n")
        self.recent += news
        if prompts.has_match(self.recent, self.profile.hands_off):
            self._start_afresh_if_over()
            self.shown = evolve(self.shown, facts=learning.restart_shown(self.facts), device_has_spoken=True)
        self.recent = self.recent[-_OVERLAP:]
        self.learn(self.programs.read_output(news, self._screen, self.facts, self.profile, self.prompt.line))
        if self.prompt_is_new and not prompts.is_blank(news):
            self.prompt_is_new = False
            self.learn(evolve(self.facts, prompt_was_brief=True))
        if self.facts.awaits_user and (prompts.without_keys(news).strip() or (half_line and "\n" in news)):
            self.learn(evolve(self.facts, awaits_user=False))
        self.learn(self.unasked.read_output(news, self.facts, self.prompt.line, half_line))
        if self.typed_ahead:
            self._run_typed_ahead(news)

    def paused(self, half_line: str, *, lines: int) -> bool:
        """Find the current prompt. Return whether it is newer than the half-typed line, `half_line`."""
        if not half_line and self._take_back_open_line():
            return False
        text = self._screen.text(max(self.mark, self._screen.position - lines * _LINE_BYTES))
        if self._new_prompts_row is not None and text and not re.search(r"[\r\n]", text) and not half_line:
            text = self._screen.text(self._new_prompts_row)  # `Pass` was no prompt, now that `word: ` follows
        text = self._with_prompt_on_own_row(text)
        current, is_echoed = self._prompt_before_echo(half_line, text, lines)
        if current is None:
            self._note_whether_it_awaits_user(text, half_line)
            if self.names and self.shown.current.kind is PromptKind.NAME and not half_line:
                self.names.name_prompt(with_parity=self._has_parity())
            if self.shown.has_half_line and not half_line and self._shows_only(self.shown.current.line):
                self.shown = evolve(self.shown, has_half_line=False)  # a key has erased it
            return False
        self.programs.note_keys(
            half_line or (self.entry.line if self.entry else ""), self.facts, self.profile
        )
        self._arrive(current, text, has_half_line=is_echoed)
        self._note_whether_it_awaits_user(text, half_line)
        # A name prompt gets the keys that were typed ahead of it.
        return current.kind not in (PromptKind.OTHER, PromptKind.NAME) and not is_echoed

    def _take_back_open_line(self) -> bool:
        """Go back to the earlier prompt if the output had only paused within a log line or a key's echo.

        r1#
        *Mar  1 00:0        <- a pause, and then `1:02: %LINK-3-UPDOWN: ...`
        """
        if not self._before_open_line:
            return False
        current, position = self._before_open_line
        text = self._screen.text(position)
        if not prompts.is_blank(text):
            if not prompts.is_blank(text.removesuffix(prompts.last_line(text))):
                self._before_open_line = None
            return False
        self._before_open_line = current, max(position, self._row_start)
        if self.shown.current is not current:
            self.shown = evolve(self.shown, current=current, is_fresh=False)
        return True

    def _with_prompt_on_own_row(self, text: str) -> str:
        """Put a known prompt on a row of its own, where it stands behind other output.

        A command's last output may lack a line end. A bare `$ ` behind it proves nothing by itself.

        Updating: 100%ann@box:~$
        """
        if not self.facts.runs_command:
            return text
        _, marker, drawn = self._screen.open_line().rpartition(_BRACKETED_PASTE)
        prompt = prompts.last_line(as_text(drawn)) if marker else self.prompt.line
        is_telling = prompts.device(prompt) or (marker and prompts.shape(prompt) in self.facts.prompts.seen)
        if is_telling and text.endswith(prompt) and prompts.last_line(text) != prompt:
            before = text.removesuffix(prompt)
            return text if before[-1:].isalpha() and not marker else f"{before}\r{prompt}"
        return text

    def _note_whether_it_awaits_user(self, text: str, half_line: str) -> None:
        """Note if a running command rests at a prompt, a question or a full screen."""
        facts, current = self.facts, self.shown.current
        if (facts.runs_command or facts.list_until is not None) and not facts.awaits_user:
            is_full_screen = self._screen.is_full_screen(self.prompt_position)
            was_answered = bool(current.line) and prompts.shape(current.line) == self._answered
            took_key = bool(half_line) and current.line in (
                self._typed_behind,
                self._typed_behind + half_line,
            )
            took_key = took_key and text.count(self._typed_behind) == 1  # or else it asks again
            if work.seems_to_await_user(
                current, text, is_full_screen=is_full_screen, was_answered=was_answered, took_key=took_key
            ):
                self.learn(evolve(facts, awaits_user=True))

    def find_login_prompt_under_output(self) -> None:
        """Look for a login prompt that later lines have covered.

        A login prompt with lines after it is evidence only after a logout. Otherwise it forbids Enter.

        Press RETURN to get started.
        Fan 2 has failed
        """
        running = self.facts.running
        if running in (Running.LOGOUT, Running.NOTHING) and self.shown.current.kind is PromptKind.OTHER:
            text = self._screen.text(self.mark)
            current = prompt_kinds.login_prompt_under_output(text, self.facts, self.profile)
            if current and running is Running.LOGOUT:
                self._arrive(current, text, has_half_line=False)
            elif current and current.kind is PromptKind.KEY:
                self.shown = evolve(self.shown, current=evolve(current, sign=None))

    def excuse_new_job(self) -> None:
        """Drop the suspicion of a restart that a new background job has raised.

        A job that the last line has started may print its first words after the prompt.

        $ nohup make &
        $ nohup: ignoring input
        """
        entry, facts = self.entry, self.facts
        is_its_own = (
            entry
            and entry.before.suspicion is RestartSuspicion.NONE
            and facts.suspicion is RestartSuspicion.UNASKED
        )
        if entry and is_its_own and entry.is_command and entry.meaning(self.profile).starts_job:
            self.learn(evolve(facts, suspicion=RestartSuspicion.NONE))

    def output_settled(self) -> None:
        """Note `settle` without output. At a prompt of this session, that rules out a restart."""
        current, self.prompt_is_new = self.shown.current, False
        if self.facts.suspicion is RestartSuspicion.UNASKED and prompt_kinds.is_familiar(current, self.facts):
            line = as_echoed(self._screen.open_line())
            if current.line.strip() in line and not prompts.is_log(line.replace(current.line, "")):
                self.learn(evolve(self.facts, suspicion=RestartSuspicion.NONE))

    def _prompt_before_echo(self, half_line: str, text: str, lines: int) -> tuple[CurrentPrompt | None, bool]:
        """Return the prompt in the text, if any, and whether the half-typed line is echoed after it."""

        def find_prompt(text: str) -> CurrentPrompt | None:
            return (
                None
                if prompts.is_blank(text)
                else prompt_kinds.find_prompt(text, self.facts, self.profile, lines=lines)
            )

        if not half_line:
            return find_prompt(text), False
        line = prompts.last_line(text)
        # An old host answers its line kill with a new line.
        is_all_echo = line == text or half_line.replace(" ", "").startswith("".join(text.split()))
        if self.shown.current.kind is not PromptKind.OTHER and is_all_echo:
            return None, True
        after_prompt = line.removeprefix(self.prompt.line)
        if after_prompt != line and after_prompt.strip() and after_prompt in half_line:
            return self.prompt, True  # the echo is behind, and may have paused at a `$ ` of its own
        if (
            self.prompt.line
            and line.endswith(self.prompt.line)
            and line[: -len(self.prompt.line)] in half_line
        ):
            return self.prompt, line != self.prompt.line  # keys that were typed ahead are echoed before it
        # A pager may have taken the first keys. One or two at the end may be alike by chance.
        echo = next((size for size in range(len(half_line), 0, -1) if text.endswith(half_line[-size:])), 0)
        if echo <= 2 and (current := find_prompt(text)) and current.kind is not PromptKind.OTHER:
            return current, False
        current = find_prompt(text[: len(text) - echo])
        is_redrawn = self.facts.running is Running.NOTHING and self.prompt.line in line
        if current and current.kind is PromptKind.OTHER and is_redrawn and self.prompt.line:
            return self.prompt, True
        return current, bool(echo)

    def _arrive(self, current: CurrentPrompt, text: str, *, has_half_line: bool) -> None:
        """Make a line at which the output has paused the current prompt, and learn from it."""
        self._start_afresh_if_over()
        current = self._with_evidence(
            self._with_evidence_of_redraw(current, text), has_half_line=has_half_line
        )
        is_unknown = current.kind in (PromptKind.OTHER, PromptKind.COMMAND) and current.trust is Trust.LOOKS
        if not (is_unknown and current.is_open) or has_half_line:
            is_under_log = not (has_half_line or text.endswith("\n") or self._is_on_row_of(current))
            self._before_open_line = (current, self._row_start) if is_under_log else None
        elif not self._before_open_line:
            self._before_open_line = self.shown.current, self.mark
        if current.kind is not PromptKind.OTHER:
            self.mark = self._screen.position
            is_new = current.kind is PromptKind.COMMAND and not prompt_kinds.is_familiar(current, self.facts)
            self._new_prompts_row = self._row_start if is_new and not has_half_line else None
            self._note_key_prompt(current)
        self._note_who_speaks(current)
        self._weigh_suspicion(current, has_half_line=has_half_line)
        if current.kind is PromptKind.COMMAND:
            self._at_command_prompt(current, text)
        elif current.kind is not PromptKind.OTHER:
            self._at_login_prompt(current, text, has_half_line=has_half_line)
        elif self.entry and current.is_open and prompts.asks(current.line):
            self.entry = evolve(self.entry, brought_question=True)
        self._note_unfinished_line(current)
        keeps_half_line = has_half_line or (current.kind is PromptKind.OTHER and self.shown.has_half_line)
        self.shown = evolve(self.shown, current=current, is_fresh=True, has_half_line=keeps_half_line)

    def _note_unfinished_line(self, current: CurrentPrompt) -> None:
        """Note that nothing runs yet, if the shell asks for the rest of a line.

        $ make &&
        >
        """
        entry, facts = self.entry, self.facts
        if entry and _CONTINUATION.search(current.line) and entry.meaning(self.profile).is_unfinished:
            command = facts.command
            if entry.is_command and not entry.whole.may_be_an_answer and self.lines == 1:
                command = evolve(command, work=Work.SAFE_TO_STOP)
            list_until = None if facts.list_until is None else entry.whole.before.list_until
            self.learn(evolve(facts, command=command, list_until=list_until))

    def _with_evidence_of_redraw(self, current: CurrentPrompt, text: str) -> CurrentPrompt:
        """Trust a new prompt more if the script's key has drawn it again, on a row of its own."""
        shape = prompts.shape(current.line)
        was_last, self._unproven_prompt = self._unproven_prompt == shape, None
        if current.kind is not PromptKind.COMMAND:
            return current
        # A `#` that marks progress, under the prompt `# `.
        if current.trust < Trust.KNOWN and self.prompt.line == current.line + " ":
            return CurrentPrompt(line=current.line, is_open=True)
        is_on_new_row = self._screen.position - self.mark > len(text) or re.search(r"[\r\n]", text)
        if self.facts.runs_command and not is_on_new_row:
            return current
        self._unproven_prompt = shape
        if was_last and not self.entry and not self.shown.is_fresh:
            self.learn(learning.prompt_seen(self.facts, current.line))
            return evolve(current, trust=max(current.trust, Trust.REDRAWN))
        return current

    def _with_evidence(self, current: CurrentPrompt, *, has_half_line: bool) -> CurrentPrompt:
        """Correct the reading of a prompt by what the last entry and this connection have shown."""
        facts, entry = self.facts, self.entry
        if (
            current.is_open
            and current.kind in (PromptKind.OTHER, PromptKind.COMMAND)
            and current.trust < Trust.USED
        ):
            if entry and learning.came_back(entry, current):
                return evolve(current, kind=PromptKind.COMMAND, trust=Trust.USED)
            if facts.prompts.own_is_next and not facts.may_be_restarting and self._may_be_own_prompt(current):
                return evolve(current, kind=PromptKind.COMMAND, trust=Trust.OWN)
        # A console server's greeting is followed by a prompt at the first key, too.
        may_be_greeting = current.kind is PromptKind.KEY and current.sign is not Sign.CONFIRM
        if (has_half_line and current.sign) or (may_be_greeting and not self.shown.device_has_spoken):
            return evolve(current, sign=None)
        if current.sign and entry and entry.line:
            return evolve(current, is_late=self.after_key > SHORTEST_RESTART and self.lines > _FEW_LINES)
        is_question = current.kind is PromptKind.PASSWORD or prompts.is_question(current.line)
        if is_question and current.is_open and entry and entry.is_command and not self.shown.has_half_line:
            is_under_logs = self.shown.current.is_first_question and self.shown.current.line == current.line
            return evolve(current, is_first_question=is_under_logs or self.lines <= _LINES_OF_A_QUESTION)
        return current

    def _may_be_own_prompt(self, current: CurrentPrompt) -> bool:
        entry = self.entry
        if prompts.shape(current.line) in self.facts.prompts.doubtful or prompts.offers_choice(current.line):
            return False
        if not self.lines:
            return False  # this is the echo
        if entry and entry.is_command and entry.meaning(self.profile).sets_prompt:
            return True
        is_awaited = self.facts.running in (Running.LOGIN, Running.NOTHING)
        return current.kind is PromptKind.COMMAND or (is_awaited and not prompts.asks(current.line))

    def _note_key_prompt(self, current: CurrentPrompt) -> None:
        """Learn a login prompt that asks only for a key.

        If nothing but a key led here from another line, that line was a login prompt.

        Bitte Eingabetaste drücken      <- the user presses Enter
        #
        """
        entry, before = self.entry, self.shown.current
        if entry and not entry.line and entry.current.kind is not PromptKind.KEY:
            before = entry.current
        elif not self.shown.has_half_line:
            return
        if before.line != current.line and learning.asked_for_a_key(before, self.facts):
            self.learn(learning.login_prompt_answered(self.facts, before.line, self.prompt.line, by_key=True))

    def _note_who_speaks(self, current: CurrentPrompt) -> None:
        """Note whether a login prompt is the device's own.

        A connection's first login prompt may be the console server's, unless a slow restart led to it.

        Acme ROM 1.2
        Loading             <- some seconds later
        login:              <- later again, and unasked
        """
        if current.kind in (PromptKind.NAME, PromptKind.PASSWORD):
            if self._spoke_after_greeting and self.after_key >= self.profile.settle:
                self.shown = evolve(self.shown, device_has_spoken=True)
            self._greeting_ends_at, self._spoke_after_greeting = inf, False
        elif self._greeting_ends_at is None:
            self._greeting_ends_at = self._screen.changed_at + GREETING_TIME
        else:
            self._spoke_after_greeting = self._screen.changed_at > self._greeting_ends_at

    @property
    def has_asked_to_log_in(self) -> bool:
        return self._greeting_ends_at == inf

    def _weigh_suspicion(self, current: CurrentPrompt, *, has_half_line: bool) -> None:
        """Suspect a restart if unasked output has stopped at no prompt, or drop the suspicion."""
        expects, facts = self.unasked.expects, self.facts
        if facts.running is Running.SCRIPT:  # its lines lead to no new prompt
            is_somewhere = (
                current.kind not in (PromptKind.OTHER, PromptKind.COMMAND) or current.trust > Trust.LOOKS
            )
        else:
            is_somewhere = current.kind is not PromptKind.OTHER or has_half_line
        is_question = current.is_open and prompts.is_question(current.line)
        if expects is Expects.REACTION and (is_somewhere or is_question):
            if facts.suspicion is RestartSuspicion.UNASKED:
                self.learn(evolve(facts, suspicion=RestartSuspicion.NONE))
            self.unasked.expect(Expects.LOGS)
        elif expects in (Expects.REACTION, Expects.LOGS):
            if not (current.sign or has_half_line or prompt_kinds.is_familiar(current, facts)):
                self.learn(self.unasked.paused(facts, self.prompt.line))
            if facts.running is not Running.SCRIPT:
                self.unasked.expects = Expects.LOGS
        if has_half_line:
            self.unasked.typing_began()

    def _at_login_prompt(self, current: CurrentPrompt, text: str, *, has_half_line: bool) -> None:
        """Learn from a prompt for a name, a password or a key."""
        entry = self.entry
        if current.kind is PromptKind.PASSWORD and entry and entry.may_be_a_name:
            self.learn(
                learning.password_followed(
                    entry.before, self.facts, entry.current, current.line, self.prompt.line
                )
            )
        if current.kind is PromptKind.PASSWORD and entry:
            self.entry = evolve(entry, is_echoed=False)  # so it proves nothing more
        facts = self.facts
        if facts.inner and current.kind is not PromptKind.PASSWORD and not facts.runs_command:
            self.learn(inner_logins.login_ended(facts))
        if current.sign and not self._is_under_hands_off(text):
            if facts.hands_off and not (facts.runs_command or facts.inner):  # the jobs went with the device
                self.learn(evolve(facts, started_job=False))
            self.learn(learning.without_restart(self.facts))
            self.recent = ""
        elif current.kind is PromptKind.NAME and (facts.runs_command or facts.inner):
            self._doubt_hands_off(text)
        if current.sign and evolve(self.shown, current=current).outer_login_is_over:
            self.unasked.expect(Expects.LOGS)
        if self.names and current.kind is PromptKind.NAME and not has_half_line:
            self.names.name_prompt(with_parity=self._has_parity())

    def _at_command_prompt(self, current: CurrentPrompt, text: str) -> None:
        """Learn from what seems to be a command prompt, as far as the evidence for it goes."""
        # Without a line end before it, this prompt may be older than the line that was entered.
        if current.sign or not self.lines or self._is_under_hands_off(text):
            return
        if self.facts.is_in_detachable_session:
            if prompt_kinds.is_familiar(current, self.facts):
                self.learn(learning.without_restart(self.facts))
            return
        facts = self.facts
        is_proven = self._ends_command(current)
        # `su` and `menu` answer with a new prompt in a few lines. It stays unproven until it takes a line.
        is_reaction = facts.running is Running.COMMAND and self.lines <= _FEW_LINES
        is_plausible = is_proven or (is_reaction and not facts.may_be_restarting)
        if is_plausible:
            self._note_menu(current, text)
        if is_plausible or not facts.may_be_restarting:
            by_key = self._was_drawn_by_key()
            self.learn(self.programs.prompt_shown(self.facts, current.line, self.prompt.line, by_key=by_key))
        if is_proven:
            self.prompt_found(current)
        elif is_plausible and (current.trust is Trust.KNOWN or prompts.is_machine_prompt(current.line)):
            self.shown = evolve(self.shown, device_has_spoken=True)
            self.unasked.expect(Expects.LOGS)
        elif current.trust is Trust.KNOWN or (facts.runs_command and prompts.is_shell_prompt(current.line)):
            self._doubt_hands_off(text)
        is_trusted = current.trust in (Trust.USED, Trust.KNOWN)
        if self.names and (is_trusted or prompts.looks_like_prompt(current.line)):
            self.names.command_prompt(current.line)

    def _doubt_hands_off(self, text: str) -> None:
        """Turn a match of `hands_off` into a mere suspicion.

        A restart has led to a prompt that is not this session's. Keys then wait only for silence.

        $ picocom /dev/ttyUSB0
        U-Boot 2023.01
        board login:

        They do wait, since a loader's prompt may pass for the profile's.
        """
        facts = self.facts
        if facts.hands_off and not self._is_under_hands_off(text):
            is_commanded = facts.suspicion is RestartSuspicion.COMMANDED and not facts.inner
            suspicion = facts.suspicion if is_commanded else RestartSuspicion.UNASKED
            self.learn(evolve(facts, hands_off=False, suspicion=suspicion))
            self.recent = ""

    def _ends_command(self, current: CurrentPrompt) -> bool:
        """Return whether this prompt shows that nothing runs any more. Its appearance alone never does.

        $ ./install
        .                   <- it has only paused here
        """
        facts = self.facts
        took_a_line = self.entry and learning.came_back(self.entry, current)
        if took_a_line or prompt_kinds.is_familiar(current, facts):
            return True
        if facts.may_be_restarting or facts.running is Running.RESTART:
            return False
        if current.trust is Trust.LOOKS and facts.stage is Stage.OUTSIDE and not self.entry:
            return self.profile.prompt is None and not prompts.is_one_word(current.line)  # nothing led to it
        if not facts.runs_command or current.trust in (Trust.USED, Trust.OWN):
            return True
        if not facts.prompts.seen:
            return current.trust is Trust.KNOWN
        return prompts.device(current.line) in facts.prompts.seen  # another mode of the same device

    def _note_menu(self, current: CurrentPrompt, text: str) -> None:
        entry, is_listed = self.entry, prompts.lists_choices(text)
        took_a_word = bool(entry and entry.line.strip()[1:].strip("0123456789"))
        is_same = bool(entry and prompts.shape(entry.current.line) == prompts.shape(current.line))
        took_a_word = took_a_word and (is_same or not is_listed)
        self.learn(learning.style_after(self.facts, is_listed=is_listed, took_a_word=took_a_word))

    def _was_drawn_by_key(self) -> bool:
        """Return whether a bare key, and not the command itself, has brought this prompt.

        A mode's prompt comes at once. One that only a later key draws is another machine's.

            r1#telnet cs 2001
            Open                <- the user presses Enter
            r2#

        Under a Unix shell the script's own key is no such evidence: `cd x; less f` may change the prompt.
        """
        if not self.entry:
            return not self.profile.end_jobs
        if self.facts.command.exit is None:
            return not self.entry.line
        # `ssh far make` ends by itself, also if the user has pressed Enter meanwhile.
        is_reaction = self.after_key < self.profile.settle and self.lines <= _FEW_LINES
        return not self.entry.line and is_reaction and not self.typed_ahead

    def _is_under_hands_off(self, text: str) -> bool:
        """Return whether `hands_off` matches the prompt's own line, or what follows it.

        A loader's prompt may pass for a command prompt, and a restart's first words for log lines.

        rommon 1 >
        # [  812.100000] reboot: Restarting system
        """
        if not self.facts.hands_off:
            return False
        bare = prompts.without_logs(text).rstrip("\r\n")
        return prompts.has_match(text[len(bare) - len(prompts.last_line(bare)) :], self.profile.hands_off)

    def _is_on_row_of(self, current: CurrentPrompt) -> bool:
        return current.is_open and current.line in as_text(self._screen.open_line())

    def _shows_only(self, line: str) -> bool:
        return prompts.without_keys(as_echoed(self._screen.open_line())).strip() == line.strip()

    @property
    def _row_start(self) -> int:
        return self._screen.position - len(self._screen.open_line())

    def _has_parity(self) -> bool:
        return self._screen.has_parity(self._row_start)

    def prompt_found(self, current: CurrentPrompt) -> None:
        self.prompt, self.typed_ahead, self.recent, self.typing_at = current, (), "", None
        self.prompt_is_new = self.facts.runs_command and bool(self.entry) and not self.shown.has_half_line
        self.prompt_position = self._screen.position
        self._before_open_line = None
        took_a_line = self.entry and learning.came_back(self.entry, current)
        facts = learning.prompt_shown(self.facts, current.line, Trust.USED if took_a_line else current.trust)
        redraws = _BRACKETED_PASTE in self._screen.open_line()
        if redraws != facts.shell_redraws or facts.awaits_user:
            facts = evolve(facts, shell_redraws=redraws, awaits_user=False)
        self.shown = evolve(self.shown, current=current, facts=facts, device_has_spoken=True)
        self.unasked.expect(Expects.LOGS)

    # Keys

    def typing_began(self, *, is_echo_next: bool = True) -> None:
        """Note the first key of a line."""
        self._start_afresh_if_over()
        current, self.prompt_is_new = self.shown.current, False
        self._typed_behind, self._before_open_line = current.line, None
        if current.kind is PromptKind.COMMAND and not self.typing_at:
            self.typing_at = (current, self._row_start)
        sign = current.sign if current.kind is PromptKind.KEY else None
        current = evolve(current, sign=sign, is_first_question=False)
        self.shown = evolve(self.shown, current=current, has_half_line=True, is_fresh=False)
        if is_echo_next:
            self.unasked.typing_began()

    def key_asks_for_output(self) -> None:
        """Note a key that causes output, such as Tab or an interrupt."""
        if self.facts.suspicion is RestartSuspicion.NONE and self.unasked.expects is not Expects.ANYTHING:
            self.unasked.expects = Expects.REACTION

    def interrupted(self) -> None:
        """Forget what was typed ahead, as a terminal does at an interrupt."""
        self.typed_ahead, self.mark, self.lines = (), self._screen.position, self.lines or 1
        self.shown = evolve(self.shown, is_fresh=False)
        self.typing_at, self._new_prompts_row, self.prompt_is_new = None, None, False
        if not (self._before_open_line or self._is_on_row_of(self.shown.current)):
            self._before_open_line = self.shown.current, self._row_start
        self.key_asks_for_output()
        if self.names:
            self.names.interrupted()

    def job_suspended(self) -> None:
        if self.profile.end_jobs and self.facts.runs_command:
            self.learn(evolve(self.facts, started_job=True))

    def line_entered(self, line: str, *, is_as_typed: bool, is_recalled: bool) -> None:
        """Classify a line that the user has entered, by the prompt at which they began it."""
        self._start_afresh_if_over()
        current, last = self.shown.current, self.entry
        self.programs.has_ended = self.prompt_is_new = False
        if self.facts.runs_command:
            self._answered = prompts.shape(current.line)
            self.learn(evolve(self.facts, awaits_user=False))
        if is_recalled and self.typing_at:
            current = self.typing_at[0]  # a search draws its own text over the prompt
        elif is_recalled and current.kind is PromptKind.COMMAND:
            self.typing_at = (current, self._row_start)
        if current.kind is PromptKind.OTHER and self.lines and self._is_behind_prompt(line):
            current, is_as_typed = self.prompt, is_as_typed and self.facts.running is Running.NOTHING
        goes_on = (
            last and last.is_command and current.trust < Trust.OWN and _CONTINUATION.search(current.line)
        )
        unfinished = last.whole if last and goes_on and last.meaning(self.profile).is_unfinished else None
        previous = last and evolve(last, previous=None, unfinished=None)
        is_unread = is_recalled and current.kind is PromptKind.COMMAND
        entry = EnteredLine(
            line, current, self.facts, is_as_typed, is_unread, previous=previous, unfinished=unfinished
        )
        if (
            line
            and current.kind is PromptKind.COMMAND
            and not (unfinished or self.facts.is_in_detachable_session)
        ):
            self.prompt = current
        if entry.is_typed_ahead:
            self.typed_ahead = (*self.typed_ahead, line)[:_MOST_TYPED_AHEAD]
        elif line:
            self.typed_ahead = ()
        self.leave_prompt()
        self._read(entry)
        if self.names:
            self.names.line_entered(line, current.kind, leaves=self.facts.running is Running.LOGOUT)

    def line_echoed(self, *, echoes: bool) -> None:
        """Correct the entered line by its echo. `echoes` is whether the host has ever echoed one."""
        self.read_output()
        self.unasked.expect(self.unasked.expects)
        typing_at, self.typing_at = self.typing_at, None
        if not (entry := self.entry):
            return
        shown, prompt = (
            as_echoed(self._screen.open_line()),
            entry.current.line if entry.current.is_open else "",
        )
        echo = (shown.partition(prompt)[2] if prompt and prompt in shown else shown).strip()
        is_echoed = bool(echo) and (not entry.is_as_typed or entry.line.strip()[-20:] in echo)
        if is_echoed:
            self.mark = self._screen.position
        entry = self.entry = evolve(entry, is_echoed=is_echoed)
        if entry.is_unread and typing_at and not is_expanded_by_shell(entry.line):
            if (line := recalled_line(self._screen.bytes_since(typing_at[1]), prompt)) is not None:
                self._read(evolve(entry, line=line, is_as_typed=True, is_unread=False))
        elif is_echoed and not entry.is_as_typed and entry.current.kind is PromptKind.COMMAND:
            self._read(evolve(entry, line=echo, is_as_typed=True, is_unread=False))
        elif echoes and not is_echoed and entry.line not in ("", END_OF_FILE):
            self._read_as_password(entry)

    def key_sent(self) -> None:
        """Note a key of the script's. What follows reacts to it, and says no more of the user's line."""
        open_line = prompts.last_line(self.recent)  # which may be the first half of a restart's banner
        self.recent = "" if prompts.has_match(open_line, self.profile.hands_off) else open_line
        if not self.shown.current.is_first_question:
            self.entry, self.lines = None, 1

    def leave_prompt(self) -> None:
        self.mark, self.lines, self._new_prompts_row = self._screen.position, 0, None
        self._before_open_line = None
        self.shown = ScreenState(facts=self.facts, device_has_spoken=self.shown.device_has_spoken)

    def _is_behind_prompt(self, line: str) -> bool:
        """Return whether the last prompt is back, and the user typed before the output had paused."""
        prompt = self.prompt.line
        if not prompt or line.startswith(prompt):
            return False
        return as_echoed(self._screen.open_line()).startswith(prompt)

    def _read(self, entry: EnteredLine) -> None:
        self.entry = entry
        facts = learning.facts_after(entry, self.prompt.line, self.profile)
        self.learn(facts)
        if facts.running is not Running.NOTHING:
            self.unasked.expect(Expects.ANYTHING)
            return
        if entry.line:
            self.unasked.job_started()
        self.unasked.expect(Expects.REACTION if facts.suspicion is RestartSuspicion.NONE else Expects.LOGS)

    def _read_as_password(self, entry: EnteredLine) -> None:
        """Take a line that was not echoed for a password.

        A prompt that does not echo its answer is a password prompt, in any language.

        Anmeldung: ann
        Kennwort:           <- the user typed a line, and nothing was echoed
        """
        name, facts = entry.previous, entry.before
        follows_name = bool(name and name.may_be_a_name)
        is_prompt = entry.current.kind is PromptKind.COMMAND
        if not (entry.current.is_open and entry.is_at_unsure_prompt) or (is_prompt and not follows_name):
            return
        if name and follows_name:
            asked = entry.current.line
            facts = learning.password_followed(name.before, facts, name.current, asked, self.prompt.line)
        self.learn(learning.password_answered(facts, entry.current.line))
        self.entry = evolve(entry, current=evolve(entry.current, kind=PromptKind.PASSWORD))

    def _run_typed_ahead(self, news: str) -> None:
        """Follow the lines that were typed ahead, as the shell gets to them.

        Each prompt in the output has taken one of the lines that were waiting.

        $ sleep 5
        exit                <- typed while `sleep` runs
        $ exit
        """
        if self.facts.running is Running.LOGIN and prompts.shows(news, self.profile.password):
            self.typed_ahead = self.typed_ahead[1:]
        end = self.prompt.line[-2:]
        count = news.count(end) if end else len(_USUAL_PROMPT_END.findall(news))
        taken, self.typed_ahead = self.typed_ahead[:count], self.typed_ahead[count:]
        is_sure = not end or (prompts.device(self.prompt.line) and self.prompt.line in news)
        for line in taken:
            before = self.facts
            self.learn(evolve(before, running=Running.NOTHING))
            self._read(EnteredLine(line, evolve(self.prompt, kind=PromptKind.OTHER), self.facts))
            if before.runs_command and before.command.work > Work.INTERACTIVE and not is_sure:
                facts = learning.earlier_command_may_run(before, self.facts)  # it may have printed `$ `
                self.learn(facts if facts.runs_command else evolve(facts, running=Running.LIST_THEN_END))
        if taken and count == len(taken) and _USUAL_PROMPT_END.match(news[-2:]):
            self.mark = self._screen.position  # so this one does not say that nothing runs

    def _start_afresh_if_over(self) -> None:
        """Forget the outer login, if the screen shows that it has ended."""
        shown = self.shown
        if shown.outer_login_is_over:
            current = (
                evolve(shown.current, sign=Sign.OUTER_LOGIN_PROMPT)
                if shown.current.sign is Sign.UNKNOWN_KEY_PROMPT
                else shown.current
            )
            self.shown = evolve(shown, current=current, facts=learning.started_afresh(shown.facts))
            self.prompt = CurrentPrompt()
