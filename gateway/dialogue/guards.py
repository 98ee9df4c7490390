"""Where a key that enters a line could do harm. These hold for every profile."""

from gateway.dialogue import interrupts, reading
from gateway.dialogue.profile import Keys, Profile, Special
from gateway.dialogue.prompt_kind import PromptKind
from gateway.dialogue.takeover import Takeover

_WINDOW = 2048  # how much of the output is searched for the line at which it stands
_IAC_EOF = b"\xff\xec"


def enters_a_line(data: bytes) -> bool:
    """^D counts, as a program that reads a password takes it for an empty one."""
    return any(key in data for key in (b"\r", b"\n", b"\x04", _IAC_EOF))


class Guards:
    """The Dialogue owns one, and asks it before each interrupt key and each Enter."""

    def __init__(self, profile: Profile, host: Takeover) -> None:
        self._profile = profile
        self._screen = host.screen
        self._lookout = host.lookout
        self._half_line = host.last_input.half_line
        self._linemode = host.options.linemode
        self._keys_are_input = False
        self._woke_at_prompt = self._woke_blindly = self._hides_input = False

    def allow(self, keys: Keys, *, after_logout: bool) -> bool:
        """Whether these interrupt keys may be typed. `after_logout`, a getty may be waiting for Enter."""
        if self._keys_are_input and not self.at_a_prompt():
            return False
        if not any(map(_enters, keys)):
            return True
        if self._hides_input or self.at_password_prompt() or self._is_seen_logged_out():
            return False
        if not interrupts.wakes(keys):
            return True
        if reading.offers_choice(self._standing_line()):
            return False
        if self.at_a_prompt():
            return not self._woke_at_prompt
        # Under a Unix shell, a program that shrugs off every signal would get the empty line.
        may_be_a_job = self._profile.end_jobs and self._lookout.logged_in and not after_logout
        return not self._woke_blindly and not may_be_a_job and self._is_blank()

    def wake(self, keys: Keys) -> Keys:
        """Spend the Enter that `allow` has granted."""
        if not self.at_a_prompt():
            self._woke_blindly = True
            return keys
        self._woke_at_prompt = True
        # Half a line must not be entered, and an old Unix terminal knows no other key that erases it.
        return (b"@", *keys) if self._profile.end_jobs else keys

    def key_drew_nothing(self) -> None:
        """In LINEMODE some telnetds turn even IAC IP into a byte, which a silent `cat` writes to its file."""
        has_output = self.at_a_prompt() or self._lookout.text_since_entered().partition("\n")[2].strip()
        self._keys_are_input = self._linemode and self._lookout.logged_in and not has_output

    def echo_was_refused(self) -> None:
        """What hides its input may be asking for a password, in words that `password` does not know."""
        self._hides_input = True

    def prompt_found(self) -> None:
        self._woke_at_prompt, self._hides_input, self._half_line = False, False, ""

    def at_a_prompt(self) -> bool:
        """No line has been entered since the host last asked for a command or a name."""
        lookout = self._lookout
        if lookout.place in (PromptKind.COMMAND, PromptKind.LOGIN):
            return True
        lines = lookout.text_since_entered().splitlines()
        return bool(lookout.prompt) and any(line.startswith(lookout.prompt) for line in lines[1:])

    def at_login_prompt(self) -> bool:
        return self._lookout.place is PromptKind.LOGIN

    def at_password_prompt(self) -> bool:
        """It stays one under stars, half a password, and the empty line with which it took the last."""
        line = self._standing_line()
        if reading.ends_in(line, self._profile.password):
            return True
        return self._lookout.place is not PromptKind.COMMAND and reading.shows(line, self._profile.password)

    def forbid_more(self, reply: str) -> bool:
        """The host has left the prompt at which the typing began, or has said that the login is over."""
        profile = self._profile
        if self._lookout.prompt:
            reply = reply.replace(self._lookout.prompt, "\n")
        return reading.shows(reply, profile.password) or reading.shows(reply, profile.login)

    def _is_seen_logged_out(self) -> bool:
        """`confirm` has matched under other lines, at something where Enter would start a new login."""
        text = self._lookout.text_since_entered()
        end = max(reading.ends_within(text, self._profile.confirm), default=None)
        if end is None or reading.ends_in(text[:end], self._profile.login):
            return False
        return not reading.shows(text[end:], self._profile.prompt)

    def _is_blank(self) -> bool:
        line = reading.last_line(reading.without_keys(self._text())).strip()
        return self._half_line.strip().endswith(line)

    def _standing_line(self) -> str:
        return reading.standing_line(self._text())

    def _text(self) -> str:
        return self._screen.text(self._screen.position - _WINDOW)


def _enters(key: bytes | Special) -> bool:
    return enters_a_line(key) if isinstance(key, bytes) else key is not Special.PAUSE
