"""What the host's output has shown so far: which prompt it stands at, and whether keys must stay away."""

import re

from gateway.dialogue import reading, typed
from gateway.dialogue.logins import Logins
from gateway.dialogue.profile import Profile
from gateway.dialogue.prompt_kind import PromptKind
from gateway.dialogue.screen import Screen

_PROMPT_WINDOW = 2048  # how much of the output is searched for the prompt at its end
_OVERLAP = 256  # of the output that is read again, for a match that two looks have cut in half
_LONGEST_PROMPT = 200
# The text that was read last, the own prompt then, and what it ended in. A logout asks again and again.
_NOT_PLACED = ("", "", PromptKind.UNKNOWN)


class Lookout:
    """Reads one connection's screen, a few times for each line and never for each key.

    The Watch owns it. During a logout the Dialogue takes the user's place, and reports its own lines.
    """

    __slots__ = (
        "_answered",
        "_entered_at",
        "_inner_login",
        "_learning",
        "_logins",
        "_placed",
        "_profile",
        "_prompt_was_set",
        "_question",
        "_recent",
        "_screen",
        "greeted_by_login",
        "hands_off",
        "logged_in",
        "logout_entered",
        "own_prompt",
        "place",
        "prompt",
        "saw_restart",
    )

    def __init__(self, screen: Screen, profile: Profile, logins: Logins | None, *, learns: bool) -> None:
        self._screen = screen
        self._profile = profile
        self._logins = logins
        self.place = PromptKind.UNKNOWN  # the latest prompt since the last line was entered
        self.hands_off = False  # that pattern has matched since the last command prompt
        self.saw_restart = False  # it has matched at all
        self.greeted_by_login = False
        self.logged_in = False  # a command prompt has shown since the last login prompt
        self.logout_entered = False  # the user's last line was a logout command, and no prompt has followed
        self.own_prompt = ""  # the stem of this login's command prompt
        self._learning = learns  # the next prompt that takes a line is this login's own
        self._prompt_was_set = False
        self.prompt = ""  # the last command prompt, as it was shown
        # The stems of the last line that read as a question, and of the one before, which took a line.
        self._question = self._answered = ""
        self._inner_login = False
        self._entered_at: int | None = None  # the screen's position at the last line
        self._placed = _NOT_PLACED
        self._recent = ""  # the end of the output since the last command prompt

    @property
    def has_entered(self) -> bool:
        return self._entered_at is not None

    @property
    def at_inner_login(self) -> bool:
        """The user called another machine from their shell, and no command prompt has followed."""
        return self._inner_login

    def use(self, profile: Profile) -> None:
        """Go on with the profile of the logout, which a reload may have changed."""
        if profile.hands_off != self._profile.hands_off:
            self.hands_off = _matches(profile.hands_off, self._recent)
        self._profile, self._placed = profile, _NOT_PLACED

    def is_own_prompt(self, line: str) -> bool:
        return bool(self.own_prompt and self._profile.learn_prompt) and reading.stem(line) == self.own_prompt

    def look(self, half_line: str, *, settled: bool) -> bool:
        """Read what has come. Output that has not `settled` may only be passing through a prompt's likeness.

        Return whether it ends in a prompt that lifts `hands_off`.
        """
        self._read_news()
        if not (settled or self.hands_off):
            return False
        text = self._text_before(half_line)
        if self._placed[:2] != (text, self.own_prompt):
            self._placed = (text, self.own_prompt, self._place_of(text))
        place = self._placed[2]
        lifts = place not in (PromptKind.UNKNOWN, PromptKind.PASSWORD) and not self._hands_off_after_prompt(
            text
        )
        if not settled:
            return lifts
        if lifts:
            self.hands_off, self._recent = False, ""
        if place is PromptKind.UNKNOWN and self._learning and not (self.hands_off or half_line):
            place = self._learn(text)
        if place is not PromptKind.UNKNOWN:
            self._stand_at(place, text, half_line)
        return lifts

    def line_entered(self, line: str) -> None:
        """The user pressed Enter, or ^D."""
        if self._logins:
            self._logins.line_entered(line, self.place)
        if self.place is PromptKind.COMMAND:
            # A line that was recalled from the shell's history shows only in its echo.
            echo = reading.last_line(self.text_since_entered()).removeprefix(self.prompt)
            self._inner_login = typed.starts_inner_login(line) or typed.starts_inner_login(echo)
            self._learning = False
        if line:
            self._prompt_was_set = typed.sets_prompt(line)
            self._learning = self._learning or self._prompt_was_set
            self._answered, self._question = self._question, ""
            self.logout_entered = typed.is_logout(line) and self.place not in (
                PromptKind.LOGIN,
                PromptKind.PASSWORD,
            )
        self.leave_prompt()

    def interrupted(self) -> None:
        if self._logins:
            self._logins.interrupted()

    def gateway_typed(self) -> None:
        """What the gateway's own keys draw is no evidence of who logged in, nor of their prompt."""
        self.interrupted()
        self._learning = False

    def command_prompt_found(self, prompt: str) -> None:
        """The Dialogue has more ways to know one."""
        self.place, self.prompt = PromptKind.COMMAND, prompt
        self.logged_in, self.logout_entered, self._inner_login = True, False, False

    def leave_prompt(self) -> None:
        self.place, self._entered_at = PromptKind.UNKNOWN, self._screen.position

    def text_since_entered(self) -> str:
        return self._screen.text(max(self._entered_at or 0, self._screen.position - _PROMPT_WINDOW))

    def _read_news(self) -> None:
        news, whole = self._screen.take_news()
        if not news:
            return
        if self._logins:
            self._logins.host_said(news, whole=whole)
        if _matches(self._profile.hands_off, self._recent[-_OVERLAP:] + news):
            self.hands_off = self.saw_restart = True
        self._recent = (self._recent + news)[-_OVERLAP:]

    def _text_before(self, half_line: str) -> str:
        """The output without the echo of a half-typed line, whose start a pager may have taken."""
        text = self.text_since_entered()
        for start in range(len(half_line)):
            if text.endswith(half_line[start:]):
                echo = len(half_line) - start
                # One or two characters may be the end of a prompt, and alike by chance.
                by_chance = echo <= 2 and self._place_of(text[:-echo]) is PromptKind.UNKNOWN
                return text if by_chance else text[:-echo]
        for echo in range(len(half_line) - 1, 2, -1):
            if text.endswith(half_line[:echo]):
                return text[:-echo]  # the rest of the echo is still on its way
        return text

    def _place_of(self, text: str) -> PromptKind:
        profile = self._profile
        for each in reading.with_and_without_logs(text):
            if reading.is_at(each, profile.password):
                return PromptKind.PASSWORD
            if reading.is_at(each, profile.login):
                return PromptKind.LOGIN
            if reading.is_at(each, profile.prompt) or self.is_own_prompt(reading.last_line(each)):
                return PromptKind.COMMAND
            if reading.is_at(each, profile.confirm, lines=4):
                return PromptKind.LOGGED_OUT
        return PromptKind.UNKNOWN

    def _hands_off_after_prompt(self, text: str) -> bool:
        """A loader's prompt may pass for a command prompt, and a restart's first words for log lines."""
        if not self.hands_off:
            return False
        bare = reading.without_logs(text)
        return _matches(self._profile.hands_off, text[len(bare) - len(reading.last_line(bare)) :])

    def _learn(self, text: str) -> PromptKind:
        text = reading.without_logs(text)
        line = reading.last_line(text)
        # Before the line end that answers the user's Enter, there is only the echo of what they typed.
        is_fresh = len(line) < len(text) or not self.has_entered
        stem = reading.stem(line)
        if not (self._profile.learn_prompt and is_fresh and stem) or len(line) > _LONGEST_PROMPT:
            return PromptKind.UNKNOWN
        if reading.offers_choice(line):
            return PromptKind.UNKNOWN
        if reading.asks_something(line) and not self._prompt_was_set and stem != self._answered:
            self._question = stem  # it is a command prompt after all, if it comes back after a line
            return PromptKind.UNKNOWN
        return PromptKind.COMMAND

    def _stand_at(self, place: PromptKind, text: str, half_line: str) -> None:
        self.place = place
        line = reading.last_line(reading.without_logs(text))
        if place is PromptKind.COMMAND:
            self.command_prompt_found(line[-_LONGEST_PROMPT:])
            if self._learning:
                self.own_prompt = reading.stem(line)
            if self._logins and reading.ends_in(text, self._profile.prompt):
                self._logins.command_prompt(line)
            return
        if place is not PromptKind.LOGGED_OUT and not (self.has_entered or half_line):
            self.greeted_by_login = True
        if place is not PromptKind.PASSWORD and not self._inner_login:
            self.logged_in, self._learning, self.own_prompt = False, True, ""
        if self._logins and place is PromptKind.LOGIN and not half_line:
            self._logins.name_prompt(with_parity=self._screen.has_parity(self._screen.position - len(line)))


def _matches(pattern: re.Pattern[str] | None, text: str) -> bool:
    """`^` and `$` stand for a line's ends, whichever way the host ends its lines."""
    if not pattern:
        return False
    return bool(pattern.search(text) or ("\r" in text and pattern.search(re.sub(r"\r+\n?", "\n", text))))
