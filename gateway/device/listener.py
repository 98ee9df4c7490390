"""Reads a quarantined line's output for a reason to act. It never types.

the device shows                                                 finding
keys that the gateway did not send                               SOMEONE_ELSE
a sign of the end, as `verdict.py` judges it                     a Verdict that the login has ended
a restart, and then the session's own login prompt               the same
a late login prompt that stays for longer than a network's would  the same
a command prompt at which no keys have failed yet                TRY_AGAIN
a login prompt that signal keys could prove                      TRY_AGAIN
"""

import re
from enum import Enum, auto
from math import inf

import attrs

from gateway.device import prompt_kinds, prompts
from gateway.device.logout import guards
from gateway.device.logout.script import ScriptRules
from gateway.device.logout.verdict import OnConnection, ScriptLog, Verdict, verdict
from gateway.device.outcome import Outcome
from gateway.device.reader import GREETING_TIME
from gateway.device.state import DeviceFacts, PromptKind, Running, ScreenState, Sign, SignSource, Trust
from gateway.device.terminal import PAUSE, Terminal

_LONGEST_DOUBT = 20.0  # a prompt that may be a command's output or a loader's must stand for so long
_LONGEST_NETWORK_LOGIN = 360.0  # a host hangs up on a caller who gives no name; BSD waits longest, at 300 s
_GAP_BETWEEN_KEYS, _LONGEST_GAP_BETWEEN_KEYS = 0.045, 5.0
_LINES_OF_A_RESTART = 2
_MOST_LETTERS = 16
_MESSAGE = re.compile(r"[A-Z][a-z]+\b.* |[%*]")
_COMMAND_LINE = re.compile(r"[a-z./][^A-Z:,]*(?<![.])")


class Finding(Enum):
    """A reason to act, other than the end of the login."""

    TRY_AGAIN = auto()
    SOMEONE_ELSE = auto()


class QuarantineListener:
    """Listens to one connection. Call `heard` for each write, and `look` after output and at `deadline`."""

    def __init__(self, rules: ScriptRules, terminal: Terminal, failed: ScriptLog, *, is_redial: bool) -> None:
        """`failed` is the log of the logout that left the quarantine."""
        self.deadline = inf
        self.saw_restart = False
        self._rules, self._terminal, self._failed = rules, terminal, failed
        self._is_redial = is_redial or terminal.may_meet_servers_login
        self._is_new_connection = is_redial and terminal.typed_at == -inf
        self._read_to = 0 if self._is_new_connection else terminal.screen.position
        self._row = "" if self._is_new_connection else prompts.last_line(terminal.screen.text())
        self._old_text = len(self._row)  # so much of that row is from before
        self._lines = 0  # of output that is no log and no greeting
        self._letters = b""  # the last that came one by one
        self._heard_at = -inf
        self._is_someone_there = self._may_be_someone_there = False
        self._typed_ahead = {line.strip() for line in terminal.reader.typed_ahead}  # by the user who has left
        terminal.begin_logout(rules.profile)

    @property
    def keeps_hands_off(self) -> bool:
        """Whether a restart has shown, and no prompt of this session since."""
        shown = self._terminal.shown_now
        has_restarted = self.saw_restart or self._failed.keeps_hands_off
        return has_restarted and not (
            shown.current.sign or prompt_kinds.is_familiar(shown.current, shown.facts)
        )

    def heard(self, data: bytes, now: float) -> None:
        """Notice a person's keys, which are echoed one by one. A device is faster, or repeats one mark."""
        gap, self._heard_at = now - self._heard_at, now
        if gap > _LONGEST_GAP_BETWEEN_KEYS or len(data) > 2:
            self._letters = b""
        if len(data) == 1 and data.isalpha() and gap > _GAP_BETWEEN_KEYS:
            self._letters = self._letters[-_MOST_LETTERS:] + data
            own_letters = re.sub(rb"[^A-Za-z]", b"", self._failed.typed)
            is_late_echo = self._failed.went_unanswered and self._letters in own_letters
            self._is_someone_there |= len(set(self._letters)) > 1 and not is_late_echo

    def look(self, now: float) -> Finding | Verdict | None:
        """Return what the screen gives reason to do, once it has stood for long enough."""
        terminal, settle = self._terminal, self._rules.profile.settle
        changed_at = terminal.screen.changed_at
        shown = terminal.shown_to_script(
            now, has_paused=now >= changed_at + PAUSE, has_settled=now >= changed_at + settle
        )
        self._read_rows(shown.facts, has_paused=now >= changed_at + PAUSE)
        if self._is_someone_there:
            return Finding.SOMEONE_ELSE
        timed_out_at = terminal.typed_at + _LONGEST_NETWORK_LOGIN
        if now >= timed_out_at and self._may_have_restarted_unnoticed(shown):
            detail = (
                "the login prompt has stayed, so the login ended, unless the command shows another console"
            )
            return Verdict(Outcome.UNCONFIRMED, detail, login_ended=True)
        finding, stands_for = self._judge(shown), 2 * settle
        is_plain = prompt_kinds.is_familiar(shown.current, shown.facts) and not shown.facts.runs_command
        is_in_doubt = self.saw_restart or self._failed.keeps_hands_off or not is_plain
        if finding is Finding.TRY_AGAIN and is_in_doubt:
            stands_for = max(stands_for, min(self._rules.quiet, _LONGEST_DOUBT))
        due_at = max(terminal.silent_since if finding else changed_at, terminal.typed_at) + stands_for
        moments = (changed_at + PAUSE, changed_at + settle, due_at, timed_out_at)
        self.deadline = min((moment for moment in moments if moment > now), default=inf)
        is_logging = now >= changed_at + PAUSE and prompts.ends_in_log(
            terminal.screen.text(self._read_to - 256)
        )
        return finding if now >= due_at or (is_logging and is_plain) else None

    def _may_have_restarted_unnoticed(self, shown: ScreenState) -> bool:
        """Return whether the session's login prompt has come under a command, and nothing since.

        Only time tells these apart. On the right, the far host will hang up and the shell will be back.

        $ ./upgrade             $ ./call far
        Acme ROM 1.2            Trying 192.0.2.1...
        login:                  login:
        """
        here = self._failed.here
        is_unchanged = not (self._is_new_connection or self._lines or self._may_be_someone_there)
        return is_unchanged and here.signals_brought_no_prompt and here.command_may_have_restarted(shown)

    def _judge(self, shown: ScreenState) -> Finding | Verdict | None:
        """Decide what the present prompt calls for, if it stays."""
        current, facts = shown.current, shown.facts
        if current.sign:
            return self._judge_sign(shown)
        if current.kind is not PromptKind.COMMAND or not shown.is_fresh or self._may_be_someone_there:
            return None
        is_known = current.trust is Trust.KNOWN or prompts.is_machine_prompt(current.line)
        may_have_restarted = (
            self.saw_restart
            or self._failed.keeps_hands_off
            or (self._failed.went_unanswered and self._lines >= _LINES_OF_A_RESTART)
        )
        if not prompt_kinds.is_familiar(current, facts) and (may_have_restarted or not is_known):
            return None  # it may be a loader's
        if prompts.shape(current.line) in self._failed.prompts_tried and not self._failed.went_unanswered:
            return None
        is_barred = guards.wait_for(facts, on_line=True, is_quiet=True, current=current)
        return None if is_barred else Finding.TRY_AGAIN

    def _judge_sign(self, shown: ScreenState) -> Finding | Verdict | None:
        """Decide whether a sign of the end frees the line, or is worth another logout."""
        facts, failed = shown.facts, self._failed
        has_restarted = self.saw_restart and facts.running is not Running.VIEWER
        if has_restarted or (failed.went_unanswered and self._lines):
            shown = attrs.evolve(shown, facts=_after_restart(shown, is_certain=self.saw_restart))
        done = ScriptLog(
            failed.distrusts_connection,
            here=OnConnection(is_redial=self._is_redial, met_shell=failed.here.met_shell),
            keeps_hands_off=(self.saw_restart or failed.keeps_hands_off) and not shown.facts.left_behind,
        )
        if facts.doubts_jobs:
            done.jobs.add("the logout that failed may have left its jobs")
        found = verdict(shown, done)
        if found and found.login_ended:
            return found
        is_new = self._lines and shown.is_fresh and failed.went_unanswered | (not failed.keys)
        may_be_over = shown.sign_source is SignSource.LOCAL_COMMAND or shown.command_ended_in_restart
        return Finding.TRY_AGAIN if is_new and may_be_over else None

    def _read_rows(self, facts: DeviceFacts, *, has_paused: bool) -> None:
        """Read new output for a restart, and for the echo of someone else's commands."""
        screen = self._terminal.screen
        news, self._read_to = screen.text(self._read_to), screen.position
        if prompts.has_match(self._row[self._old_text :] + news, self._rules.profile.hands_off):
            self.saw_restart, self._may_be_someone_there = True, False
            self._row, self._old_text = prompts.last_line(news), 0
            return
        *rows, self._row = (self._row[-prompts.LONGEST :] + news).split("\n")
        is_greeting = self._is_new_connection and screen.changed_at < self._terminal.opened_at + GREETING_TIME
        for row in rows:
            if not (prompts.is_log(row) or is_greeting):
                self._lines += bool(prompts.without_keys(row[self._old_text :]).strip())
                if not facts.started_job:
                    self._look_for_typing(row.rstrip("\r"), facts)
            self._old_text = 0
        if has_paused:
            self._look_for_typing(self._row, facts)

    def _look_for_typing(self, row: str, facts: DeviceFacts) -> None:
        """Note whether this row shows that someone else is on the device.

        Text behind a prompt is someone's keys, unless it is a message, or a hung device's first words.

        $ ls -l
        r1#Fan 2 has failed
        """
        old_text, row = (0, prompts.last_line(row)) if "\r" in row else (self._old_text, row)
        ends = (end for end in prompts.possible_ends(row) if _is_known_prompt(row[:end], facts))
        if (end := next(ends, None)) is None or prompts.is_log(row):
            return
        typed = prompts.without_keys(row[max(end, old_text) :]).strip()
        if not any(map(str.isalnum, typed)) or self._failed.has_typed(typed) or typed in self._typed_ahead:
            return
        if facts.runs_command and row.startswith("# "):
            return  # a comment in its output, and not the prompt `# `
        if _MESSAGE.match(typed) and not self._failed.went_unanswered:
            self._may_be_someone_there = True
        elif not (old_text and self._failed.went_unanswered):
            self._is_someone_there = True
        elif _COMMAND_LINE.fullmatch(typed):
            self._may_be_someone_there = True


def _is_known_prompt(line: str, facts: DeviceFacts) -> bool:
    return prompts.shape(line) in facts.prompts.seen or prompts.whole(line) in facts.login_prompts.outer


def _after_restart(shown: ScreenState, *, is_certain: bool) -> DeviceFacts:
    """Return the facts as they stand if the device has restarted under a command.

    A command that no key could stop has been followed by a restart, and by the session's own login prompt.

    So the command is gone, unless it was showing another machine's console. If it is not known to be
    local, or is a list that no key was tried on, that doubt is reported.
    """
    facts = shown.facts
    if (
        facts.may_show_another_machine
        or not facts.runs_command
        or shown.current.sign is not Sign.OUTER_LOGIN_PROMPT
    ):
        return facts
    return attrs.evolve(
        facts,
        running=Running.NOTHING,
        started_job=facts.started_job and not is_certain,
        left_behind=facts.left_behind or not facts.command.is_local or facts.list_until is not None,
    )
