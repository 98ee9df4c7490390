"""Follows one connection's keys and output, on the path of every keystroke.

So output is only stored, and a key only noted. The Reader looks at the screen where a line begins and ends,
and where the output has paused.
"""

import re
from math import inf

from attrs import evolve

from gateway.device import editing, prompts, work
from gateway.device.editing import as_typed
from gateway.device.learning import END_OF_FILE, is_expanded_by_shell, started_afresh
from gateway.device.privacy import PrivateLines
from gateway.device.profile import NO_PROFILE, Profile
from gateway.device.reader import Reader
from gateway.device.restarts import Expects
from gateway.device.screen import Screen, is_status_bar
from gateway.device.state import (
    CurrentPrompt,
    DeviceFacts,
    PromptKind,
    RestartSuspicion,
    Running,
    ScreenState,
    Stage,
    Trust,
)

# Output has paused when none came for this long. That spans a character at 110 baud, and a delayed ACK.
PAUSE = 0.15
_SHORTEST_GREETING = 1.0
_ECHO_TIME = 0.5
_JOBS_FIRST_WORDS = 1.0  # come within this time
_PASTE_GAP, _BINARY_GAP = 0.5, 3.0  # after so long without more, a paste or a file has ended
_LONGEST_LINE = 512
_LONGEST_READ = 512  # more at once is a paste or an upload, whose lines are not followed
# How many of the last lines a pattern is tried on: while the user works, and during a logout.
_FEW_LINES, _ALL_LINES = 4, 26
# Enter, also with a parity bit; ^C, ^D, ^Y, ^Z, ^\ and ^]; and a Telnet command that stands for such a key.
_LINE_END = re.compile(rb"((?:\r|(?<![\x80-\xff])\x8d)[\n\0]?|[\n\x03\x04\x19\x1a\x1c\x1d]|\xff[\xec-\xf5])")
_ASKS_FOR_OUTPUT = re.compile(rb"[?\x01-\x07\t\x0b\x0c\x0e-\x1f]")
# The arrows up, down and right; ^N, ^P and ^R; and ESC before a key of vi's or a Meta key.
_RECALL_KEYS = re.compile(r"\x1b[\[O][ABC]|[\x0e\x10\x12]|.\x1b[^\[O]|\A\x1b[k/._]")
_PLAIN_KEYS = frozenset(bytes([code]) for code in range(32, 128)) - {b"?"}
_ENTER = b"\r\n\x8d"
_END_OF_FILE_KEYS = (b"\x04", b"\xff\xec")
_USUAL_PROMPT_ENDS = (b"$ ", b"# ", b"> ", b"#", b">")
_NO_FACTS = DeviceFacts()
_RECALLED = "\x1b"  # marks a line whose keys do not spell it


class Terminal:
    """What one connection has shown. A session has one, and so has each connection that a logout opens."""

    __slots__ = (
        "_built",
        "_is_in_logout",
        "_paste_ends_by",
        "_read_at",
        "_read_to",
        "_settings",
        "_start",
        "awaits_echo",
        "binary_until",
        "echoes",
        "half_line",
        "is_alert",
        "may_meet_servers_login",
        "private",
        "prompt_bytes",
        "screen",
        "silent_since",
        "typed_at",
    )

    def __init__(
        self, profile: Profile | None, now: float, *, identify: bool = False, facts: DeviceFacts | None = None
    ) -> None:
        """Begin to follow a connection. The `facts` come from an earlier one to the same device."""
        self.screen = Screen()
        self.typed_at = -inf
        self.silent_since = now  # as of the last look. A repeating message counts as silence
        self._settings = (profile or NO_PROFILE, identify)
        self._start = (facts, now)
        self._built: Reader | None = None
        # The login's first connection began with a login prompt, which may have been the console server's.
        self.may_meet_servers_login = bool(facts and facts.greeted_by_login)
        self.private = PrivateLines()
        self.half_line = b""  # the keys since the last Enter
        self.binary_until = -inf  # a file is being sent, so the output is not worth a look
        self._paste_ends_by = -inf  # in case its closing bracket is missed
        self._read_to = 0  # the screen's position at the last pause
        self._read_at = -inf  # and its `changed_at`
        self._is_in_logout = False
        self.awaits_echo = 0  # how many line ends, until the line that was entered is on the screen
        self.echoes = False
        self.prompt_bytes = b""  # the last command prompt, as it came
        self.is_alert = False  # each write must be looked at

    def resume(self, opened_at: float, shown: ScreenState, last_pause: tuple[int, float]) -> None:
        """Go on after an upgrade, on a connection that is older than this object."""
        self._start = (shown.facts if shown.facts != _NO_FACTS else None, opened_at)
        self.reader.shown = shown
        self._read_to, self._read_at = last_pause

    @property
    def last_pause(self) -> tuple[int, float]:
        return self._read_to, self._read_at

    @property
    def reader(self) -> Reader:
        if not self._built:
            (profile, identify), (facts, _) = self._settings, self._start
            self._built = Reader(self.screen, profile, facts or _NO_FACTS, identify=identify)
            if self.half_line:
                self._built.typing_began()
        return self._built

    # The two directions

    def host_said(self, data: bytes, now: float) -> None:
        """Store the host's output. It is read at once only while a command or an echo is awaited."""
        screen = self.screen
        if (
            now - self.typed_at > _ECHO_TIME
            and data.startswith(b"\x1b")
            and self._is_only_status_bar(data, now)
        ):
            return
        if self.is_alert and now >= self.binary_until:
            self._write_alertly(data, now)
            return
        is_after_pause = now - screen.changed_at > PAUSE and now >= self.binary_until
        if is_after_pause and screen.position - self._read_to > len(self.half_line):
            self._look(now, has_paused=True)  # more than an echo came before the pause
        screen.write(data, now)

    def user_typed(self, keys: bytes, now: float) -> None:
        """Note the user's keys. A plain key within a line is only stored."""
        line = self.half_line
        if not line or keys not in _PLAIN_KEYS:
            self._follow_lines(keys, now)
        else:
            self.half_line = line + keys if len(line) < _LONGEST_LINE else line[_LONGEST_LINE // 2 :] + keys
        self.typed_at = now

    @property
    def opened_at(self) -> float:
        return self._start[1]

    @property
    def mid_sequence(self) -> bool:
        return self.screen.mid_sequence

    def _is_only_status_bar(self, data: bytes, now: float) -> bool:
        """Return whether a write is just a clock beside a prompt or in tmux. A boot menu's is not."""
        if now - self.screen.changed_at <= PAUSE or not is_status_bar(data):
            return False
        facts = self.shown(now).facts
        is_at_rest = facts.running is Running.NOTHING and not facts.may_be_restarting
        return is_at_rest or facts.is_in_detachable_session

    def _write_alertly(self, data: bytes, now: float) -> None:
        """Read an echo before a flood buries it, and a prompt even if other output follows at once."""
        screen = self.screen
        if now - screen.changed_at > PAUSE:
            self._look(now, has_paused=True)
        while self.awaits_echo and (end := data.find(b"\n")) >= 0:
            self.awaits_echo -= 1
            end += bool(self.awaits_echo)
            screen.write(data[:end], now)
            data = data[end:]
            if not self.awaits_echo:
                self._take_echo()
        screen.write(data, now)
        if len(data) > 1 and data.endswith(self.prompt_bytes or _USUAL_PROMPT_ENDS) and self._is_at_prompt():
            self._look(now, has_paused=True)

    def _is_at_prompt(self) -> bool:
        """Check a write that ends like a prompt, since it may only be the first half of a line."""
        facts = self.reader.facts
        if facts.running in (Running.LOGOUT, Running.SCRIPT):
            return False  # csh prints one more prompt on its way out
        return self._last_row() == self.prompt_bytes if self.prompt_bytes else not facts.prompts.seen

    def _last_row(self) -> bytes:
        return self.screen.open_line().rpartition(b"\r")[2][-prompts.LONGEST :]

    def _take_echo(self) -> None:
        reader = self.reader
        reader.line_echoed(echoes=self.echoes)
        self.echoes = self.echoes or bool(reader.entry and reader.entry.line and reader.entry.is_echoed)
        self._update_alert()

    def _follow_lines(self, keys: bytes, now: float) -> None:
        """Cut keys into lines and interrupts, and tell the reader of each."""
        if now < self._paste_ends_by or editing.START in keys:
            self.private.typing(self.screen.position, is_pasted=True)
            keys = self._follow_paste(keys, now)
        if len(keys) > _LONGEST_READ or (now < self.binary_until and len(keys) > 4 and not keys.isascii()):
            self._follow_upload(keys, now)
            return
        self.binary_until = -inf
        *parts, rest = _LINE_END.split(keys)
        if parts or (not self.half_line and self.screen.position):
            self._look(now, has_paused=True)
        for text, end in zip(parts[::2], parts[1::2], strict=True):
            typed, self.half_line = self.half_line + text, b""
            line = as_typed(typed)
            self._keep_private(typed, is_entered=end[0] in _ENTER)
            if end[0] in _ENTER:
                self._enter(line)
            elif end in _END_OF_FILE_KEYS and not line:
                self._enter(END_OF_FILE)
            else:
                self.reader.interrupted()
                if end == b"\x1a":
                    self.reader.job_suspended()
        if rest:
            self.private.typing(self.screen.position)
        if rest and self._built and not self.half_line:
            self._built.typing_began()
        if _ASKS_FOR_OUTPUT.search(rest):
            self.reader.key_asks_for_output()
        self.half_line = (self.half_line + rest)[-_LONGEST_LINE:]

    def _follow_paste(self, keys: bytes, now: float) -> bytes:
        line, is_open = editing.as_one_line(keys, is_open=now < self._paste_ends_by)
        if not is_open:
            self._paste_ends_by = -inf
        elif len(keys) >= len(editing.START):  # more than a person types at once
            self._paste_ends_by = now + _PASTE_GAP
        return line

    def _follow_upload(self, keys: bytes, now: float) -> None:
        """Skip a file that is being sent. The screen is read once before it, and the rest costs little."""
        if self.half_line != _RECALLED.encode():
            self._look(now, has_paused=True)
            self._keep_private(self.half_line + keys[:_LONGEST_LINE])
            self.private.typing(self.screen.position)
            self._enter("(upload)")
            self.reader.interrupted()
            self.awaits_echo, self.half_line = 0, _RECALLED.encode()
        if not keys.isascii():
            self.binary_until = now + _BINARY_GAP

    def _enter(self, line: str) -> None:
        is_expanded = is_expanded_by_shell(line)
        is_as_typed = line == END_OF_FILE or (line.isprintable() and not is_expanded)
        is_recalled = is_expanded or bool(_RECALL_KEYS.search(line))
        self.reader.line_entered(
            line.lstrip(_RECALLED) or line, is_as_typed=is_as_typed, is_recalled=is_recalled
        )
        self.awaits_echo = 2 if is_expanded else 1
        self.is_alert = True

    def _keep_private(self, keys: bytes, *, is_entered: bool = False) -> None:
        current = self.reader.shown.current
        prompt = current.line if is_entered and current.kind is PromptKind.COMMAND else ""
        is_rewritten = is_expanded_by_shell(as_typed(keys))
        self.private.note(keys, self.screen.position, prompt, is_rewritten=is_rewritten)

    # Looking

    def _look(self, now: float, *, has_paused: bool, lines: int = _FEW_LINES) -> None:
        """Read any new output. Where it `has_paused`, also find the current prompt."""
        reader, screen = self.reader, self.screen
        if self._read_to != screen.position and not self._skips_clock(has_paused=has_paused):
            greeting_ends_at = self.opened_at + max(_SHORTEST_GREETING, reader.profile.settle)
            if reader.unasked.expects is Expects.GREETING and screen.changed_at > greeting_ends_at:
                reader.unasked.expect(Expects.REACTION)
            half_line = as_typed(self.half_line).lstrip(_RECALLED)
            reader.after_key = screen.changed_at - self.typed_at
            reader.read_output(half_line)
            if not reader.unasked.was_repeat:
                self.silent_since = max(self.silent_since, screen.changed_at)
            if has_paused:
                self._read_to, self._read_at = screen.position, screen.changed_at
                self._find_prompt(half_line, lines)
            if screen.changed_at < self.typed_at + _JOBS_FIRST_WORDS and not self.half_line:
                reader.excuse_new_job()
        if now >= screen.changed_at + reader.profile.settle:
            reader.output_settled()
        self._update_alert()

    def _skips_clock(self, *, has_paused: bool) -> bool:
        """Take a clock's tick off the screen, where a command waits for the user. It counts as silence."""
        screen, facts = self.screen, self.reader.facts
        size = screen.position - self._read_to
        if not facts.awaits_user or facts.may_be_restarting or self._is_in_logout or size > work.LONGEST_TICK:
            return False
        if self.typed_at > self._read_at or b"\n" in (news := screen.bytes_since(self._read_to)):
            return False
        if not has_paused:
            return True  # it is too early to tell
        if is_tick := work.is_clock_tick(news, screen.bytes_since(0)[:-size]):
            screen.take_back(self._read_to, self._read_at)
        return is_tick

    def _find_prompt(self, half_line: str, lines: int) -> None:
        reader, prompt = self.reader, self.reader.prompt
        if reader.paused(half_line, lines=lines) and self.half_line:
            # A program has taken those keys, but the last may be on its way to the new prompt.
            self._keep_private(self.half_line)
            is_on_its_way = self.typed_at > self.screen.changed_at
            self.half_line = _RECALLED.encode() + self.half_line[-1:] if is_on_its_way else b""
            if self.half_line:
                reader.typing_began()
                self.private.typing(self.screen.position)
        if reader.prompt is not prompt and not self.half_line:
            self.prompt_bytes = self._last_row()
        # A caller may press Enter while a console server is still looking up their address.
        is_unasked = reader.after_key >= reader.profile.settle and reader.facts.stage is Stage.OUTSIDE
        is_greeting = is_unasked and self._start[0] is None and not reader.shown.device_has_spoken
        if is_greeting and reader.shown.current.kind in (PromptKind.NAME, PromptKind.PASSWORD):
            reader.learn(evolve(reader.facts, greeted_by_login=True))

    def _update_alert(self) -> None:
        facts = self.reader.facts
        is_at_rest = facts.running is Running.NOTHING and facts.suspicion is RestartSuspicion.NONE
        self.is_alert = bool(self.awaits_echo) or not is_at_rest or self.reader.prompt_is_new

    @property
    def shown_now(self) -> ScreenState:
        """The state as last read, without reading any newer output."""
        return self.reader.shown

    def shown(self, now: float) -> ScreenState:
        """Poll this. It costs next to nothing while the host is silent."""
        self._look(now, has_paused=now >= self.screen.changed_at + PAUSE)
        return self.reader.shown

    def take_login_names(self, now: float, *, final: bool = False) -> list[str]:
        """Poll this for the names that have become certain. The call at the session's end is `final`."""
        self._look(now, has_paused=final or now >= self.screen.changed_at + PAUSE)
        return self.reader.names.take() if self.reader.names else []

    def stands_at_command_prompt(self, now: float) -> bool:
        """Return whether someone is logged in, and the device waits for their next command."""
        self._look(now, has_paused=True)
        shown = self.reader.shown
        current = shown.current
        is_telling = (
            current.trust > Trust.LOOKS or not self.reader.profile.prompt or prompts.device(current.line)
        )
        return bool(
            current.kind is PromptKind.COMMAND and is_telling and not (current.sign or shown.facts.hands_off)
        )

    def is_logged_out(self, now: float) -> bool:
        self._look(now, has_paused=True)
        shown = self.reader.shown
        return shown.outer_login_is_over or (
            shown.current.kind is PromptKind.NAME and shown.facts.stage is Stage.OUTSIDE
        )

    def working_until(self, now: float, quiet: float) -> float:
        """Return when the foreground command stops counting as work, if no more output comes."""
        return work.working_until(self.shown(now), max(self.silent_since, self.typed_at) + quiet)

    @property
    def prompt_is_new(self) -> bool:
        """Whether a prompt has just ended a command. If more follows at once, the command printed it."""
        return self.reader.prompt_is_new

    @property
    def has_shown_text(self) -> bool:
        return not prompts.is_blank(self.screen.text())

    def text_for_operator(self, since: int = 0) -> str:
        """Return the screen, without the user's echo."""
        return self.private.masked(self.screen, since, self.half_line, self.reader.prompt.line)

    def mask_typing_of(self, earlier: "Terminal") -> None:
        earlier._keep_private(earlier.half_line)
        self.private = earlier.private.for_new_screen()

    # During a logout, the script takes the user's place

    def begin_logout(self, profile: Profile) -> None:
        """Prepare for the script, whose profile may be newer than the session."""
        self.reader.use(profile)
        self.screen.keep_more()
        self._read_to, self._is_in_logout = -1, True

    def user_attached(self) -> None:
        self._is_in_logout = False

    def adopt(self, facts: DeviceFacts) -> None:
        """Take over facts that a logout or an operator has supplied."""
        self.reader.learn(facts)

    def gateway_looks(self, now: float) -> None:
        """Note that the profile's `redraw` keys have been sent."""
        self.reader.key_asks_for_output()
        self.typed_at = now

    def end_logout(self) -> None:
        """Forget a login whose logout was confirmed, on a connection that stays open for the next user."""
        self.reader.learn(evolve(started_afresh(self.reader.facts), doubts_jobs=False, left_behind=False))
        self._is_in_logout = False

    def shown_to_script(self, now: float, *, has_paused: bool, has_settled: bool) -> ScreenState:
        self._look(now, has_paused=has_paused, lines=_ALL_LINES)
        if has_paused and has_settled:
            self.reader.find_login_prompt_under_output()
        return self.reader.shown

    def script_interrupts(self, now: float) -> None:
        """Note an interrupt key of the script's, which it sends only once it has ruled out a restart."""
        reader, facts = self.reader, self.reader.facts
        self._keep_private(self.half_line)
        suspicion = RestartSuspicion.NONE if facts.suspicion is RestartSuspicion.UNASKED else facts.suspicion
        known = evolve(facts.prompts, own_is_next=False)
        reader.learn(evolve(facts, hands_off=False, suspicion=suspicion, prompts=known))
        is_at_rest = facts.running in (Running.NOTHING, Running.SCRIPT)
        reader.unasked.expect(Expects.REACTION if is_at_rest else Expects.ANYTHING)
        reader.interrupted()
        reader.key_sent()
        self.half_line, self.typed_at = b"", now

    def script_leaves_program(self, now: float) -> None:
        self.script_interrupts(now)
        self.reader.unasked.expect(Expects.ANYTHING)
        self.reader.learn(self.reader.programs.exit_keys_sent(self.reader.facts))

    def script_types(self, burst: bytes, running: Running, now: float) -> None:
        """Note that a part of one of the script's lines has been sent."""
        reader = self.reader
        if reader.facts.running is not running or reader.facts.stage is not Stage.RAN_COMMAND:
            reader.learn(evolve(reader.facts, running=running, stage=Stage.RAN_COMMAND))
        # Within a line, output may have left the echo's row since the last burst. It is then no echo.
        goes_on = bool(self.half_line) and running is Running.SCRIPT and not _LINE_END.search(burst)
        if not goes_on:
            reader.unasked.expect(Expects.REACTION if running is Running.SCRIPT else Expects.ANYTHING)
        reader.key_sent()
        reader.typing_began(is_echo_next=not goes_on)
        self.private.end_echo(self.screen.position)
        self.half_line, self.typed_at = self.half_line + burst, now
        if running is not Running.SCRIPT or _LINE_END.search(burst):
            self.half_line = b""
            reader.leave_prompt()

    def script_found_prompt(self, current: CurrentPrompt) -> None:
        """Take a prompt that the script has found under a job's output, or by a shell's answer."""
        self.script_accounts_for_output()
        self.reader.prompt_found(current)

    def script_accounts_for_output(self) -> None:
        """Note that all that has been printed so far was asked for."""
        reader = self.reader
        reader.read_output()
        if reader.facts.suspicion is not RestartSuspicion.NONE:
            reader.learn(evolve(reader.facts, suspicion=RestartSuspicion.NONE))

    def script_suspects_restart(self) -> None:
        reader = self.reader
        reader.learn(evolve(reader.facts, suspicion=RestartSuspicion.UNASKED))
