"""Applies the rules to a session's events, in their order: output, a pause, a key, a line, and its echo."""

import re

from attrs import evolve

from gateway.saving import Fields
from gateway.terminal import entries, learning, places, prompts, reading
from gateway.terminal.editing import as_echoed
from gateway.terminal.entries import END_OF_FILE, Entry
from gateway.terminal.login_name import LoginNames
from gateway.terminal.profile import Profile
from gateway.terminal.screen import Screen
from gateway.terminal.shown import Learned, Place, Running, Shown, Sign, Stage, Stand, Suspicion, Trust
from gateway.terminal.unasked import Expects, UnaskedOutput

_OVERLAP = 256  # of the output that is read again, for a match that two looks have cut in half
_LINE_BYTES = 512
# Output of no more lines than this, up to a new prompt or a question, is the command's own first reaction.
_FEW_LINES = 3
_LINES_OF_A_QUESTION = 8
_MOST_TYPED_AHEAD = 16
_CONTINUATION = re.compile(r"[>?] ?\Z")
_USUAL_PROMPT_END = re.compile(r"[$#%>] ")


class Reader:
    """Keeps one connection's `shown` up to date. Its Terminal says when the output has paused."""

    SAVED = Fields(
        shown=Shown,
        prompt=Stand,
        entry=Entry | None,
        unasked=UnaskedOutput,
        names=LoginNames | None,
        _typed_ahead=tuple[str, ...],
        _mark=int,
        _lines=int,
        _recent=str,
        remade="profile _screen",
    )

    def __init__(self, screen: Screen, profile: Profile, learned: Learned, *, identify: bool) -> None:
        self.profile = profile
        self.shown = Shown(learned=learned)
        self.prompt = Stand()  # the last command prompt
        self.entry: Entry | None = None
        self.unasked = UnaskedOutput()
        self.names = LoginNames(profile.login) if identify else None
        self._screen = screen
        self._typed_ahead: tuple[str, ...] = ()
        self._mark = 0  # the screen's position up to which `shown.stand` accounts for the output
        self._lines = 1  # of output, since the last entry; none while its echo is not whole
        self._recent = ""

    @property
    def learned(self) -> Learned:
        return self.shown.learned

    def learn(self, learned: Learned) -> None:
        if learned is not self.shown.learned:
            self.shown = evolve(self.shown, learned=learned)

    def use(self, profile: Profile) -> None:
        """Go on with a profile that a reload may have changed."""
        if profile.hands_off != self.profile.hands_off:
            self.learn(evolve(self.learned, hands_off=reading.has_match(self._recent, profile.hands_off)))
        self.profile = profile

    # Output

    def hear(self, half_line: str = "") -> None:
        """Read what has come, wherever it stops."""
        news, is_whole = self._screen.take_news()
        if not news:
            return
        if self.names:
            self.names.host_said(news, whole=is_whole)
        self._lines += news.count("\n")
        self._recent += news
        if reading.has_match(self._recent, self.profile.hands_off):
            self._start_afresh_if_over()
            self.shown = evolve(
                self.shown, learned=evolve(self.learned, hands_off=True), device_has_spoken=True
            )
        self._recent = self._recent[-_OVERLAP:]
        self.learn(self.unasked.hear(news, self.learned, self.prompt.line, half_line))
        if self._typed_ahead:
            self._run_typed_ahead(news)

    def paused(self, half_line: str, *, lines: int) -> bool:
        """Find where the output stands. Return whether it has moved on from the `half_line`."""
        text = self._screen.text(max(self._mark, self._screen.position - lines * _LINE_BYTES))
        stand, is_echoed = self._stand_before(half_line, text, lines)
        if stand is None:
            if self.names and self.shown.stand.place is Place.NAME and not half_line:
                self.names.name_prompt(with_parity=self._has_parity())
            if self.shown.has_half_line and not half_line and self._shows_only(self.shown.stand.line):
                self.shown = evolve(self.shown, has_half_line=False)  # a key has erased it
            return False
        self._arrive(stand, text, has_half_line=is_echoed)
        # A name prompt gets the keys that were typed ahead of it.
        return stand.place not in (Place.ELSEWHERE, Place.NAME) and not is_echoed

    def look_under_lines(self) -> None:
        """A sign under other lines counts after a logout, and otherwise only forbids Enter."""
        running = self.learned.running
        if running in (Running.LOGOUT, Running.NOTHING) and self.shown.stand.place is Place.ELSEWHERE:
            text = self._screen.text(self._mark)
            stand = places.buried_sign(text, self.learned, self.profile)
            if stand and running is Running.LOGOUT:
                self._arrive(stand, text, has_half_line=False)
            elif stand and stand.place is Place.KEY:
                self.shown = evolve(self.shown, stand=evolve(stand, sign=None))

    def excuse_new_job(self) -> None:
        """A job that the last line has started may print its first words after the prompt."""
        entry, learned = self.entry, self.learned
        is_its_own = (
            entry and entry.before.suspicion is Suspicion.NONE and learned.suspicion is Suspicion.UNASKED
        )
        if entry and is_its_own and entry.is_command and entry.meaning(self.profile).starts_job:
            self.learn(evolve(learned, suspicion=Suspicion.NONE))

    def rested(self) -> None:
        """There was no output for `settle`. At a prompt of this session, that rules out a restart."""
        stand = self.shown.stand
        if self.learned.suspicion is Suspicion.UNASKED and places.is_familiar(stand, self.learned):
            line = as_echoed(self._screen.open_line())
            if stand.line.strip() in line and not reading.is_log(line.replace(stand.line, "")):
                self.learn(evolve(self.learned, suspicion=Suspicion.NONE))

    def _stand_before(self, half_line: str, text: str, lines: int) -> tuple[Stand | None, bool]:
        """Where the text stands, if it says anything new; and whether the half line is echoed after that."""

        def stand_of(text: str) -> Stand | None:
            is_blank = not reading.without_keys(reading.without_logs(text)).strip()
            return None if is_blank else places.stand_of(text, self.learned, self.profile, lines=lines)

        if not half_line:
            return stand_of(text), False
        line = reading.last_line(text)
        # An old host answers its line kill with a new line.
        is_all_echo = line == text or half_line.replace(" ", "").startswith("".join(text.split()))
        if self.shown.stand.place is not Place.ELSEWHERE and is_all_echo:
            return None, True
        if (
            self.prompt.line
            and line.endswith(self.prompt.line)
            and line[: -len(self.prompt.line)] in half_line
        ):
            return self.prompt, line != self.prompt.line  # keys that were typed ahead are echoed before it
        # A pager may have taken the first keys. One or two at the end may be alike by chance.
        echo = next((size for size in range(len(half_line), 0, -1) if text.endswith(half_line[-size:])), 0)
        if echo <= 2 and (stand := stand_of(text)) and stand.place is not Place.ELSEWHERE:
            return stand, False
        stand = stand_of(text[: len(text) - echo])
        is_redrawn = self.learned.running is Running.NOTHING and self.prompt.line in line
        if stand and stand.place is Place.ELSEWHERE and is_redrawn and self.prompt.line:
            return self.prompt, True
        return stand, bool(echo)

    def _arrive(self, stand: Stand, text: str, *, has_half_line: bool) -> None:
        self._start_afresh_if_over()
        stand = self._with_evidence(stand, has_half_line=has_half_line)
        if stand.place is not Place.ELSEWHERE:
            self._mark = self._screen.position
            self._note_key_prompt(stand)
        self._weigh_suspicion(stand, has_half_line=has_half_line)
        if stand.place is Place.COMMAND:
            self._at_command_prompt(stand, text)
        elif stand.place is not Place.ELSEWHERE:
            self._at_door(stand, text, has_half_line=has_half_line)
        elif self.entry and stand.is_open and prompts.asks(stand.line):
            self.entry = evolve(self.entry, brought_question=True)
        entry = (
            self.entry if self.learned.list_until is not None and _CONTINUATION.search(stand.line) else None
        )
        if entry and entry.meaning(self.profile).is_unfinished:  # so none of it runs yet
            self.learn(evolve(self.learned, list_until=entry.whole.before.list_until))
        keeps_half_line = has_half_line or (stand.place is Place.ELSEWHERE and self.shown.has_half_line)
        self.shown = evolve(self.shown, stand=stand, is_fresh=True, has_half_line=keeps_half_line)

    def _with_evidence(self, stand: Stand, *, has_half_line: bool) -> Stand:
        """Correct the stand by what the last entry and this connection have shown."""
        learned, entry = self.learned, self.entry
        if stand.is_open and stand.place in (Place.ELSEWHERE, Place.COMMAND) and stand.trust < Trust.USED:
            if entry and entries.came_back(entry, stand):
                return evolve(stand, place=Place.COMMAND, trust=Trust.USED)
            if (
                learned.prompts.own_is_next
                and not learned.may_be_restarting
                and self._may_be_own_prompt(stand)
            ):
                return evolve(stand, place=Place.COMMAND, trust=Trust.OWN)
        # A console server's greeting is followed by a prompt at the first key, too.
        may_be_greeting = stand.place is Place.KEY and stand.sign is not Sign.CONFIRM
        if (has_half_line and stand.sign) or (may_be_greeting and not self.shown.device_has_spoken):
            return evolve(stand, sign=None)
        is_question = stand.place is Place.PASSWORD or prompts.is_question(stand.line)
        if is_question and stand.is_open and entry and entry.is_command and not self.shown.has_half_line:
            return evolve(stand, is_first_question=self._lines <= _LINES_OF_A_QUESTION)
        return stand

    def _may_be_own_prompt(self, stand: Stand) -> bool:
        entry = self.entry
        if prompts.shape(stand.line) in self.learned.prompts.doubtful or prompts.offers_choice(stand.line):
            return False
        if not self._lines:
            return False  # this is the echo
        if entry and entry.is_command and entry.meaning(self.profile).sets_prompt:
            return True
        is_awaited = self.learned.running in (Running.LOGIN, Running.NOTHING)
        return stand.place is Place.COMMAND or (is_awaited and not prompts.asks(stand.line))

    def _note_key_prompt(self, stand: Stand) -> None:
        """If nothing but a key led here from another line, that line was a door."""
        entry, before = self.entry, self.shown.stand
        if entry and not entry.line and entry.stand.place is not Place.KEY:
            before = entry.stand
        elif not self.shown.has_half_line:
            return
        if before.line != stand.line and entries.asked_for_a_key(before, self.learned):
            self.learn(learning.door_answered(self.learned, before.line, self.prompt.line, by_key=True))

    def _weigh_suspicion(self, stand: Stand, *, has_half_line: bool) -> None:
        expects, learned = self.unasked.expects, self.learned
        is_somewhere = stand.place is not Place.ELSEWHERE or has_half_line
        is_question = stand.is_open and prompts.is_question(stand.line)
        if expects is Expects.REACTION and (is_somewhere or is_question):
            if learned.suspicion is Suspicion.UNASKED:
                self.learn(evolve(learned, suspicion=Suspicion.NONE))
            self.unasked.expect(Expects.LOGS)
        elif expects in (Expects.REACTION, Expects.LOGS):
            if not (stand.sign or has_half_line or places.is_familiar(stand, learned)):
                self.learn(self.unasked.paused(learned, self.prompt.line))
            if learned.running is not Running.SCRIPT:
                self.unasked.expects = Expects.LOGS
        if has_half_line:
            self.unasked.typing_began()

    def _at_door(self, stand: Stand, text: str, *, has_half_line: bool) -> None:
        entry = self.entry
        if stand.place is Place.PASSWORD and entry and entry.may_be_a_name:
            self.learn(learning.password_followed(entry.before, self.learned, entry.stand, self.prompt.line))
        if stand.place is Place.PASSWORD and entry:
            self.entry = evolve(entry, is_echoed=False)  # so it proves nothing more
        if stand.sign and not self._is_under_hands_off(text):
            self.learn(learning.without_restart(self.learned))
            self._recent = ""
        if stand.sign and evolve(self.shown, stand=stand).outer_login_is_over:
            self.unasked.expect(Expects.LOGS)
        if self.names and stand.place is Place.NAME and not has_half_line:
            self.names.name_prompt(with_parity=self._has_parity())

    def _at_command_prompt(self, stand: Stand, text: str) -> None:
        learned, entry = self.learned, self.entry
        # Without a line end before it, this prompt may be older than the line that was entered.
        if stand.sign or not self._lines or self._is_under_hands_off(text):
            return
        if self._ends_what_runs(stand):
            took_a_word = bool(entry and entry.line.strip()[1:].strip("0123456789"))
            is_same = bool(entry and prompts.shape(entry.stand.line) == prompts.shape(stand.line))
            is_listed = prompts.lists_choices(text)
            self.learn(
                learning.style_after(
                    learned, is_listed=is_listed, took_a_word=took_a_word and (is_same or not is_listed)
                )
            )
            if self._is_another_console(stand):
                self.learn(learning.inner_login_met(self.learned, self.prompt.line))
            self.prompt_found(stand)
        elif learned.hands_off and stand.trust is Trust.KNOWN:
            # A loader's prompt may pass for the profile's, so a weaker doubt stays.
            suspicion = Suspicion.UNASKED if learned.suspicion is Suspicion.NONE else learned.suspicion
            self.learn(evolve(learned, hands_off=False, suspicion=suspicion))
            self._recent = ""
        if self.names and (stand.trust in (Trust.USED, Trust.KNOWN) or prompts.looks_like_prompt(stand.line)):
            self.names.command_prompt(stand.line)

    def _ends_what_runs(self, stand: Stand) -> bool:
        """A log may end in a line like a prompt. One that is new to the session must come as a reaction."""
        learned = self.learned
        if places.is_familiar(stand, learned) or (self.entry and entries.came_back(self.entry, stand)):
            return True
        if learned.may_be_restarting or learned.running is Running.RESTART:
            return False
        if stand.trust is Trust.LOOKS and learned.stage is Stage.OUTSIDE and not self.entry:
            return self.profile.prompt is None and not prompts.is_one_word(stand.line)  # nothing led to it
        if not learned.prompts.seen or stand.trust in (Trust.USED, Trust.OWN) or learned.prompts.own_is_next:
            return True
        if learned.running in (Running.COMMAND, Running.LIST_THEN_END):
            return self._lines <= _FEW_LINES or prompts.device(stand.line) in learned.prompts.seen
        return learned.running is not Running.VIEWER or (self.entry is None and self._lines <= _FEW_LINES)

    def _is_another_console(self, stand: Stand) -> bool:
        """A mode's prompt comes at once. One that only a later key draws is another device's.

        Under a Unix shell the script's own key is no such evidence: `cd x; less f` may change the prompt.
        """
        is_by_a_key = not self.entry.line if self.entry else not self.profile.end_jobs
        was_woken = is_by_a_key and self.learned.running is Running.COMMAND
        device = prompts.device(stand.line)
        is_new = device not in self.learned.prompts.seen and device != prompts.device(self.prompt.line)
        return was_woken and bool(self.prompt.line and device) and is_new

    def _is_under_hands_off(self, text: str) -> bool:
        """A loader's prompt may pass for a command prompt, and a restart's first words for log lines."""
        if not self.learned.hands_off:
            return False
        bare = reading.without_logs(text).rstrip("\r\n")
        return reading.has_match(text[len(bare) - len(reading.last_line(bare)) :], self.profile.hands_off)

    def _shows_only(self, line: str) -> bool:
        return reading.without_keys(as_echoed(self._screen.open_line())).strip() == line.strip()

    def _has_parity(self) -> bool:
        return self._screen.has_parity(self._screen.position - len(self._screen.open_line()))

    def prompt_found(self, stand: Stand) -> None:
        self.prompt, self._typed_ahead, self._recent = stand, (), ""
        learned = learning.prompt_shown(self.learned, stand.line, stand.trust)
        self.shown = evolve(self.shown, stand=stand, learned=learned, device_has_spoken=True)
        self.unasked.expect(Expects.LOGS)

    # Keys

    def typing_began(self) -> None:
        self._start_afresh_if_over()
        stand = self.shown.stand
        sign = stand.sign if stand.place is Place.KEY else None
        stand = evolve(stand, sign=sign, is_first_question=False)
        self.shown = evolve(self.shown, stand=stand, has_half_line=True, is_fresh=False)
        self.unasked.typing_began()

    def key_asks_for_output(self) -> None:
        """Such as Tab, or an interrupt."""
        if self.learned.suspicion is Suspicion.NONE and self.unasked.expects is not Expects.ANYTHING:
            self.unasked.expects = Expects.REACTION

    def interrupted(self) -> None:
        """A terminal drops what was typed ahead."""
        self._typed_ahead, self._mark, self._lines = (), self._screen.position, self._lines or 1
        self.shown = evolve(self.shown, is_fresh=False)
        self.key_asks_for_output()
        if self.names:
            self.names.interrupted()

    def line_entered(self, line: str, *, is_as_typed: bool) -> None:
        self._start_afresh_if_over()
        stand, last = self.shown.stand, self.entry
        if stand.place is Place.ELSEWHERE and self._lines and self._is_behind_prompt(line):
            stand, is_as_typed = self.prompt, is_as_typed and self.learned.running is Running.NOTHING
        goes_on = last and last.is_command and stand.trust < Trust.OWN and _CONTINUATION.search(stand.line)
        unfinished = last.whole if last and goes_on and last.meaning(self.profile).is_unfinished else None
        previous = last and evolve(last, previous=None, unfinished=None)
        entry = Entry(line, stand, self.learned, is_as_typed, previous=previous, unfinished=unfinished)
        if entry.is_typed_ahead:
            self._typed_ahead = (*self._typed_ahead, line)[:_MOST_TYPED_AHEAD]
        elif line:
            self._typed_ahead = ()
        self.leave_stand()
        self._read(entry)
        if self.names:
            self.names.line_entered(line, stand.place, leaves=self.learned.running is Running.LOGOUT)

    def line_echoed(self, *, echoes: bool) -> None:
        """The host has ended the line that was entered. `echoes` is whether it has ever echoed one."""
        self.hear()
        self.unasked.expect(self.unasked.expects)
        if not (entry := self.entry):
            return
        shown, prompt = as_echoed(self._screen.open_line()), entry.stand.line if entry.stand.is_open else ""
        echo = (shown.partition(prompt)[2] if prompt and prompt in shown else shown).strip()
        is_echoed = bool(echo) and (not entry.is_as_typed or entry.line.strip()[-20:] in echo)
        if is_echoed:
            self._mark = self._screen.position
        entry = self.entry = evolve(entry, is_echoed=is_echoed)
        if is_echoed and not entry.is_as_typed and entry.stand.place is Place.COMMAND:
            self._read(evolve(entry, line=echo, is_as_typed=True))
        elif echoes and not is_echoed and entry.line not in ("", END_OF_FILE):
            self._read_as_password(entry)

    def key_sent(self) -> None:
        """What follows is a reaction to the script, and says no more of the user's last line."""
        self._recent = ""
        if not self.shown.stand.is_first_question:
            self.entry, self._lines = None, 1

    def leave_stand(self) -> None:
        self._mark, self._lines = self._screen.position, 0
        self.shown = Shown(learned=self.learned, device_has_spoken=self.shown.device_has_spoken)

    def _is_behind_prompt(self, line: str) -> bool:
        """The last prompt is back, and the user began to type before it had stood."""
        prompt = self.prompt.line
        return bool(prompt and not line.startswith(prompt)) and as_echoed(
            self._screen.open_line()
        ).startswith(prompt)

    def _read(self, entry: Entry) -> None:
        self.entry = entry
        learned = entries.learned_from(entry, self.prompt.line, self.profile)
        self.learn(learned)
        if learned.running is not Running.NOTHING:
            self.unasked.expect(Expects.ANYTHING)
            return
        if entry.line:
            self.unasked.job_started()
        self.unasked.expect(Expects.REACTION if learned.suspicion is Suspicion.NONE else Expects.LOGS)

    def _read_as_password(self, entry: Entry) -> None:
        """What hides its answer asks for a password, in any language."""
        name, learned = entry.previous, entry.before
        follows_name = bool(name and name.may_be_a_name)
        is_prompt = entry.stand.place is Place.COMMAND
        if not (entry.stand.is_open and entry.is_at_unsure_prompt) or (is_prompt and not follows_name):
            return
        if name and follows_name:
            learned = learning.password_followed(name.before, learned, name.stand, self.prompt.line)
        self.learn(learning.password_answered(learned, entry.stand.line))
        self.entry = evolve(entry, stand=evolve(entry.stand, place=Place.PASSWORD))

    def _run_typed_ahead(self, news: str) -> None:
        """Each prompt in the output has taken one of the lines that were waiting."""
        if self.learned.running is Running.LOGIN and reading.shows(news, self.profile.password):
            self._typed_ahead = self._typed_ahead[1:]
        end = self.prompt.line[-2:]
        count = news.count(end) if end else len(_USUAL_PROMPT_END.findall(news))
        taken, self._typed_ahead = self._typed_ahead[:count], self._typed_ahead[count:]
        for line in taken:
            self.learn(evolve(self.learned, running=Running.NOTHING))
            self._read(Entry(line, evolve(self.prompt, place=Place.ELSEWHERE), self.learned))
        if taken and count == len(taken) and _USUAL_PROMPT_END.match(news[-2:]):
            self._mark = self._screen.position  # so this one does not say that nothing runs

    def _start_afresh_if_over(self) -> None:
        shown = self.shown
        if shown.outer_login_is_over:
            stand = evolve(shown.stand, sign=Sign.WAY_IN) if shown.stand.sign is Sign.FAINT else shown.stand
            self.shown = evolve(shown, stand=stand, learned=learning.started_afresh(shown.learned))
            self.prompt = Stand()
