"""Which of a profile's `interrupt` keys comes next."""

from collections import deque
from collections.abc import Callable

from gateway.dialogue.profile import Keys, Special

DEL: Keys = (b"\x7f",)
_END_OF_FILE = b"\x04"
_SIGNAL_KEYS = (b"\x03", b"\x1a", b"\x1c", _END_OF_FILE)


def wakes(keys: Keys) -> bool:
    return Special.WAKE in keys


def ends_input(keys: Keys) -> bool:
    return _END_OF_FILE in keys


class Interrupts:
    """Hands out the keys round and round, in their order but for two shortcuts. The Dialogue owns it."""

    def __init__(self, keys: tuple[Keys, ...], *, linemode: bool) -> None:
        self._keys = keys
        self._queue = deque(keys)
        # In LINEMODE any key but a signal's lands in the program's input, so a first round goes without.
        self._signals_only = linemode
        self._repeated: Keys = ()
        self.last: Keys = ()

    @property
    def gentle_keys_are_spent(self) -> bool:
        """A program that is still there has shrugged off every signal, as a shell does."""
        return not self._queue or wakes(self._queue[0]) or ends_input(self._queue[0])

    def next(self, may_type: Callable[[Keys], bool]) -> Keys:
        """Return no keys at all if none may be typed now."""
        if self._repeated:
            self.last, self._repeated = self._repeated, ()
            if may_type(self.last):
                return self.last
        for _ in range(2 * len(self._keys)):
            if not self._queue:
                self._queue.extend(self._keys)
                self._signals_only = False
            keys = self._queue.popleft()
            if self._signals_only and not wakes(keys):
                keys = tuple(key for key in keys if _is_signal(key))
            if keys and may_type(keys):
                self.last = keys
                return keys
        return ()

    def repeat(self, keys: Keys) -> None:
        self._repeated = keys

    def brought_a_prompt(self) -> None:
        """Start afresh. If DEL is this terminal's interrupt key, it comes first from now on."""
        if self.last == DEL and any(map(wakes, self._keys)):
            self._keys = (DEL, *(keys for keys in self._keys if keys != DEL))
        self._queue = deque(self._keys)

    def ignored_at_a_prompt(self) -> None:
        """There is no program to stop. Either DEL is the interrupt key, or no key is and Enter must do."""
        if len(self._queue) == len(self._keys) - 1 and any(map(wakes, self._queue)):
            others = [keys for keys in self._queue if keys != DEL and not wakes(keys)]
            first = [keys for keys in self._queue if keys == DEL]
            self._queue = deque([*first, *others[:1], *filter(wakes, self._queue), *others[1:]])


def _is_signal(key: bytes | Special) -> bool:
    return key in _SIGNAL_KEYS or (isinstance(key, bytes) and key.startswith(b"\xff"))
