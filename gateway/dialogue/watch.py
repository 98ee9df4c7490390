"""Watches a session while it is relayed, for the logout that may end it."""

from math import inf

import attrs

from gateway.dialogue.clues import Clues
from gateway.dialogue.profile import Profile
from gateway.dialogue.screen import Screen


@attrs.frozen
class LastInput:
    """The last thing that the client typed, when, and how far the screen was."""

    keys: bytes = attrs.field(default=b"", repr=False)
    at: float = -inf
    position: int = 0


class Watch:
    """A session owns one. Its conversation feeds it, on the path of every keystroke."""

    __slots__ = ("_keys", "_position", "_typed_at", "host_said", "screen")

    def __init__(self, profile: Profile | None = None, *, identify: bool = False) -> None:
        self.screen = Screen()
        self.host_said = self.screen.write
        self._keys, self._typed_at, self._position = b"", -inf, 0

    def user_typed(self, keys: bytes, now: float) -> None:
        self._keys, self._typed_at, self._position = keys[-64:], now, self.screen.position

    def clues(self) -> Clues:
        return Clues()

    def take_logins(self, *, final: bool = False) -> list[str]:
        return []

    @property
    def mid_sequence(self) -> bool:
        return self.screen.mid_sequence

    @property
    def last_input(self) -> LastInput:
        return LastInput(self._keys, self._typed_at, self._position)
