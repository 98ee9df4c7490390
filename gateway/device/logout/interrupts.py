"""Picks the next of a profile's `interrupt` keys, or the `exits` keys that leave a program like picocom."""

from collections import deque
from collections.abc import Callable, Iterator

from gateway.device import prompts
from gateway.device.logout.guards import ends_input, enters_a_line, may_send, wakes
from gateway.device.profile import Exit, Keys, Profile, Special
from gateway.device.state import PromptKind, Running, ScreenState

DEL: Keys = (b"\x7f",)
_SUSPEND: Keys = (b"\x1a",)
_KEY_ECHO = 4  # an ignored key draws no more bytes than this
_SIGNAL_KEYS = (b"\x03", b"\x1a", b"\x1c", b"\x04")


class Interrupts:
    """Hands out the keys round and round, in their order but for two shortcuts."""

    def __init__(self, profile: Profile, may_type: Callable[[Keys], bool], *, linemode: bool) -> None:
        self._profile = profile
        self._keys = tuple(filter(may_type, profile.interrupt))
        self._queue = deque(self._keys)
        self._linemode = linemode
        # In LINEMODE any key but a signal's lands in the program's input, so a first round goes without.
        self._signals_only = linemode
        self._keys_are_input = False
        self._woken: set[PromptKind] = set()  # where the one Enter has been spent
        self._is_at_password = False  # also if other output has since covered that prompt
        self._repeated: Keys = ()
        self.last: Keys = ()
        self.rounds = 0  # how often all the keys have been tried since the last prompt

    def suspend_first(self) -> None:
        if _SUSPEND in self._queue:
            self._queue.remove(_SUSPEND)
            self._queue.appendleft(_SUSPEND)

    @property
    def are_spent(self) -> bool:
        return self.rounds > 0 or not self._queue

    @property
    def signals_are_spent(self) -> bool:
        """Whether every signal key has been tried. A program that is still there ignores them."""
        return not self._queue or wakes(self._queue[0]) or ends_input(self._queue[0])

    def next(self, shown: ScreenState, *, takes_lines: bool, is_redial: bool) -> Keys:
        """Return the next keys that are safe here, or none at all."""
        kind = shown.current.kind
        if self._keys_are_input and kind is PromptKind.OTHER:
            return ()
        if kind is not PromptKind.OTHER:
            self._is_at_password = kind is PromptKind.PASSWORD
        takes_lines = takes_lines and not self._is_at_password
        for keys in self._candidates():
            is_spent = (wakes(keys) and kind in self._woken) or (enters_a_line(keys) and not takes_lines)
            if is_spent or not may_send(keys, shown, self._profile, is_redial=is_redial):
                continue
            self.last = keys
            if not wakes(keys):
                return keys
            self._woken.add(kind)
            # Half a line must not be entered, and an old Unix terminal knows no other key that erases it.
            return (b"@", *keys) if self._profile.end_jobs and kind is not PromptKind.OTHER else keys
        return ()

    def _candidates(self) -> Iterator[Keys]:
        if self._repeated:
            keys, self._repeated = self._repeated, ()
            yield keys
        for _ in range(2 * len(self._keys)):
            if not self._queue:
                self._queue.extend(self._keys)
                self._signals_only = False
                self.rounds += 1
            keys = self._queue.popleft()
            if self._signals_only and not wakes(keys):
                keys = tuple(key for key in keys if _is_signal(key))
            if keys:
                yield keys

    def repeat(self, keys: Keys) -> None:
        self._repeated = keys

    def brought_a_prompt(self) -> None:
        """Start afresh. If DEL is this terminal's interrupt key, it comes first from now on."""
        if self.last == DEL and any(map(wakes, self._keys)):
            self._keys = (DEL, *(keys for keys in self._keys if keys != DEL))
        self._queue, self.rounds, self._is_at_password = deque(self._keys), 0, False
        self.allow_another_enter()

    def allow_another_enter(self) -> None:
        """Allow one more Enter, but only at a prompt."""
        self._woken &= {PromptKind.OTHER}

    def drew(self, size: int, shown: ScreenState) -> None:
        """Note that the last key has had its time, and drew so many bytes but no prompt."""
        current = shown.current
        if not size:
            # In LINEMODE some telnetds turn even IAC IP into a byte, which a silent `cat` writes to its file.
            is_silent_job = shown.facts.running in (Running.COMMAND, Running.VIEWER) and not current.line
            self._keys_are_input = self._linemode and is_silent_job
        if size <= _KEY_ECHO and not shown.is_fresh and current.kind in (PromptKind.COMMAND, PromptKind.NAME):
            self._ignored_at_a_prompt()

    def _ignored_at_a_prompt(self) -> None:
        """Move DEL and Enter forward. No program runs, so the first key is not this terminal's interrupt."""
        is_first_key = len(self._queue) == len(self._keys) - 1 and self.last != _SUSPEND
        if is_first_key and any(map(wakes, self._queue)):
            others = [keys for keys in self._queue if keys != DEL and not wakes(keys)]
            first = [keys for keys in self._queue if keys == DEL]
            self._queue = deque([*first, *others[:1], *filter(wakes, self._queue), *others[1:]])


def _is_signal(key: bytes | Special) -> bool:
    return key in _SIGNAL_KEYS or (isinstance(key, bytes) and key.startswith(b"\xff"))


# When to leave a program that has taken over the keyboard, by the keys in the profile's `exits`.
#
# Signal keys do not stop picocom, ssh or tmux, which pass them on. So:
#
#     the user is in                                 the exit keys are sent
#     tmux or screen                                 at once, and nothing else is typed there
#     picocom, at no login or at a login prompt      at once
#     picocom or ssh, logged in to a second machine  after that logout, or once no key brings its prompt

_ENTERS = (Special.ENTER, Special.WAKE)


def exit_due(
    shown: ScreenState, profile: Profile, *, keys_failed: bool, keys_drew_nothing: bool
) -> Exit | None:
    """Return the exit to take now, if any. `keys_failed` once all interrupts or the logout have."""
    facts, current = shown.facts, shown.current
    at_login = current.kind in (PromptKind.NAME, PromptKind.KEY)
    if exit := profile.exit_by_checksum(facts.running_exit):
        # A program that is still connecting ("Trying 192.0.2.1...") reads no keys, and ^C ends it. Nor may
        # the Enter before ssh's `~.` be the first key, since it would enter whatever is on the line.
        takes_keys = not prompts.asks(current.line) or current.kind is PromptKind.PASSWORD
        is_first = current.kind is not PromptKind.COMMAND and takes_keys and exit.send[0] not in _ENTERS
        return exit if is_first or at_login or keys_failed else None
    if not facts.inner:
        # ssh may have led to a prompt just like the outer one, and the far end may since have died.
        # Or the logout was the far end's, and has led to a login prompt that is not this session's.
        asks_again = facts.running is Running.LOGOUT and prompts.asks(current.line)
        is_at_login = current.kind is PromptKind.NAME or asks_again
        is_elsewhere = keys_drew_nothing or (is_at_login and not current.sign)
        return profile.exit_by_checksum(facts.possible_exit) if keys_failed and is_elsewhere else None
    inner = facts.inner[-1]
    is_due = inner.is_detachable or keys_failed or (at_login and not inner.has_prompt)
    return profile.exit_by_checksum(inner.exit) if is_due else None


def keys_for(exit: Exit, shown: ScreenState, *, follows_enter: bool) -> Keys:
    """Return the keys for an exit, as they can be sent here.

    ssh and cu know `~.` only after an Enter, which the far end gets. Return no keys if that is unsafe.
    """
    current = shown.current
    if exit.send[0] not in _ENTERS:
        return exit.send
    if follows_enter:
        return exit.send[1:]
    if current.kind is PromptKind.NAME:
        return () if shown.has_half_line else exit.send
    return (
        ()
        if current.kind in (PromptKind.PASSWORD, PromptKind.KEY) or prompts.asks(current.line)
        else exit.send
    )
