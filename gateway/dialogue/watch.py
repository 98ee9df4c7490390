"""Watches a session while it is relayed, for the logout that may end it, and for the login name."""

import re
from math import inf

import attrs

from gateway.dialogue import typed
from gateway.dialogue.clues import Clues
from gateway.dialogue.logins import Logins
from gateway.dialogue.lookout import Lookout
from gateway.dialogue.profile import NO_PROFILE, Profile
from gateway.dialogue.screen import Screen

_LONGEST_LINE = 256
_LONGEST_READ = 512  # more at once is a paste or an upload, whose lines are not followed
# Enter, also with a parity bit; ^C, ^D, ^Y, ^Z, ^\ and ^]; and a Telnet command that stands for such a key.
_LINE_END = re.compile(rb"((?:\r|(?<![\x80-\xff])\x8d)[\n\0]?|[\n\x03\x04\x19\x1a\x1c\x1d]|\xff[\xec-\xf5])")
_PLAIN_KEYS = frozenset(bytes([code]) for code in range(32, 128))
_ENTER = b"\r\n\x8d"
_END_OF_FILE = (b"\x04", b"\xff\xec")


@attrs.frozen
class LastInput:
    """The line that the user left half typed, the time of their last key, and how far the screen was."""

    half_line: str = attrs.field(default="", repr=False)
    at: float = -inf
    position: int = 0


class Watch:
    """A session owns one. Its conversation feeds it, on the path of every keystroke.

    So output is only stored, and a key only noted. The screen is read where a line begins and ends.
    """

    __slots__ = (
        "_is_uploading",
        "_line",
        "_logins",
        "_position",
        "_position_at_clues",
        "_position_at_logins",
        "_read_to",
        "_typed_at",
        "host_said",
        "lookout",
        "screen",
    )

    def __init__(self, profile: Profile | None = None, *, identify: bool = False) -> None:
        profile = profile or NO_PROFILE
        self.screen = Screen()
        self.host_said = self.screen.write
        self._logins = Logins(profile.login) if identify else None
        self.lookout = Lookout(self.screen, profile, self._logins, learns=True)
        self._line, self._typed_at, self._position = b"", -inf, 0
        self._is_uploading = False
        # Output has settled if it is where it was at the poll before. Each kind of poll has its own pace.
        self._position_at_clues = self._position_at_logins = 0
        self._read_to = 0  # the position of the last poll that found it settled

    def user_typed(self, keys: bytes, now: float) -> None:
        line = self._line
        if not line or keys not in _PLAIN_KEYS:
            self._follow_lines(keys)
        else:
            self._line = line + keys if len(line) < _LONGEST_LINE else line[_LONGEST_LINE // 2 :] + keys
        self._typed_at, self._position = now, self.screen.position

    @property
    def mid_sequence(self) -> bool:
        return self.screen.mid_sequence

    @property
    def last_input(self) -> LastInput:
        return LastInput(typed.as_edited(self._line), self._typed_at, self._position)

    def clues(self) -> Clues:
        """Poll this. It costs next to nothing while the host is silent."""
        position, self._position_at_clues = self._position_at_clues, self.screen.position
        lifted = self._poll(settled=position == self.screen.position)
        lookout = self.lookout
        return Clues(hands_off=lookout.hands_off and not lifted, greeted_by_login=lookout.greeted_by_login)

    def take_logins(self, *, final: bool = False) -> list[str]:
        """Poll this for the names that have become certain. The call at the session's end is `final`."""
        if not self._logins:
            return []
        position, self._position_at_logins = self._position_at_logins, self.screen.position
        self._poll(settled=final or position == self.screen.position)
        return self._logins.take()

    def _poll(self, *, settled: bool) -> bool:
        if self._read_to == self.screen.position:
            return False
        if settled:
            self._read_to = self.screen.position
        return self.lookout.look(typed.as_edited(self._line), settled=settled)

    def _follow_lines(self, keys: bytes) -> None:
        if len(keys) > _LONGEST_READ:
            self._follow_upload(keys)
            return
        self._is_uploading = False
        if self._line and not _LINE_END.search(keys):
            self._line = (self._line + keys)[-_LONGEST_LINE:]
            return
        lookout = self.lookout
        if self._read_to != self.screen.position:
            self._poll(settled=True)
        *parts, rest = _LINE_END.split(keys)
        for text, end in zip(parts[::2], parts[1::2], strict=True):
            line, self._line = typed.as_edited(self._line + text), b""
            if end[0] in _ENTER:
                lookout.line_entered(line)
            elif end in _END_OF_FILE and not line:
                lookout.line_entered("\x04")
            else:
                lookout.interrupted()
        self._line = (self._line + rest)[-_LONGEST_LINE:]

    def _follow_upload(self, keys: bytes) -> None:
        """The screen is read once, before it begins, so that the rest costs next to nothing."""
        if not self._is_uploading:
            self._is_uploading = True
            self._poll(settled=True)
            self.lookout.line_entered("...")
            self.lookout.interrupted()
        self._line = b"" if keys[-1] in b"\r\n\0" else keys[-1:]
