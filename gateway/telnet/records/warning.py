"""Warns the user of a 3270 or 5250: by the alarm, and on a 3270 also by text that is taken back again.

    CLEAR    --a warning is due, and the terminal takes it: Read Buffer-->  READING
    READING  --the answer shows room: write the text-->                     SHOWN
    READING  --no room, or the screen has changed since: alarm alone-->     CLEAR
    SHOWN    --a key, or the host is about to send: put back the cells-->   CLEAR

Nothing of the host's is ever held back. A terminal obeys records in order, so it is enough to put back the
cells just before them.
"""

import re
from enum import Enum, auto
from math import inf

import attrs

from gateway.saving import Fields, Record
from gateway.telnet.reasons import WarningReason
from gateway.telnet.records import codes3270 as codes
from gateway.telnet.records.ibm3270 import Terminal3270
from gateway.telnet.records.room import Room, RoomFinder
from gateway.telnet.records.terminal import Terminal
from gateway.text import spell_duration

# The alarm does not wait longer than this for the answer to Read Buffer.
_ANSWER_WAIT = 1.0
# When the text is tried again: after the screen changed under the read; after the host first wrote over it;
# and after it has done so again, as a screen that refreshes itself would else hardly show the text.
_AFTER_A_MISS = 1.0
_AFTER_A_WRITE = 2.0
_AFTER_A_REFRESH = 0.2
# An answer's AID and cursor address.
_BEFORE_THE_CELLS = 3
_SPACE = b"\x40"
_WIPE = bytes([codes.SET_ADDRESS, 0x40, 0x40, codes.REPEAT_TO_ADDRESS, 0x40, 0x40, 0])

# Other keys stay in the terminal until Enter, so they cannot lift a warning.
_ANY_KEY = re.compile(r"\b(?:a|any) key\b", re.IGNORECASE)
_SHORT_IDLE_TEXT = "Logout in {remaining}. Press Enter."
_TIME_LIMIT_TEXTS = (
    "Session time limit: you will be logged out in {remaining}. Save your work.",
    "Time limit: logout in {remaining}.",
)


def wordings(reason: WarningReason, idle_message: str) -> tuple[str, ...]:
    """What a screen may say, the best first."""
    if reason is WarningReason.MAX_DURATION:
        return _TIME_LIMIT_TEXTS
    if not idle_message:
        return ()
    text = _ANY_KEY.sub("Enter", " ".join(idle_message.split()))
    if not re.search(r"\benter\b", text, re.IGNORECASE):
        text += " Press Enter to stay."
    return text, _SHORT_IDLE_TEXT


def _encode(text: str) -> bytes:
    """Only characters come out: no text can become an order."""
    return re.sub(rb"[\0-\x3f\xff]", _SPACE, text.encode("cp037", errors="replace"))


class Step(Enum):
    CLEAR = auto()  # nothing of the gateway's is on the screen
    READING = auto()  # the answer to Read Buffer is awaited
    SHOWN = auto()  # the text covers some cells


@attrs.define(eq=False)
class _Standing:
    """A warning that has been neither lifted nor acknowledged."""

    texts: tuple[str, ...]
    ends_at: float
    sounded: bool = False
    overwritten: bool = False


@attrs.frozen
class _Shown:
    """The text that is on the screen, and what it covers."""

    warning: _Standing
    room: Room


class ScreenWarning:
    """One session's warnings. Its `RecordMode` owns it, and sends the records that these methods return."""

    SAVED = Fields(
        step=Step,
        _standing=dict[WarningReason, _Standing],
        deadline=float,
        _read_at=float,
        _alarm_at=float,
        _finder=RoomFinder | None,
        _shown=_Shown | None,
    )

    def __init__(self) -> None:
        self.step = Step.CLEAR
        self._standing: dict[WarningReason, _Standing] = {}
        self.deadline = inf  # when to call `advance`, if nothing crosses before
        self._read_at = inf  # when to try the text next
        self._alarm_at = inf
        self._finder: RoomFinder | None = None  # while READING, unless the screen has changed
        self._shown: _Shown | None = None

    def restore(self, record: Record) -> None:
        self.SAVED.restore(self, record)
        for warning in self._standing.values():  # the one that is shown must be the same object again
            if self._shown and attrs.astuple(warning) == attrs.astuple(self._shown.warning):
                self._shown = _Shown(warning, self._shown.room)

    def add(self, reason: WarningReason, texts: tuple[str, ...], ends_at: float) -> None:
        self._standing[reason] = _Standing(texts, ends_at)
        self._read_at = -inf

    def move_end(self, reason: WarningReason, ends_at: float) -> None:
        if reason in self._standing:
            self._standing[reason].ends_at = ends_at

    def lift(self, reason: WarningReason) -> None:
        self._standing.pop(reason, None)

    def key_pressed(self) -> None:
        """A key acknowledges what the user was told, and may have changed the screen."""
        self._standing = {
            reason: warning for reason, warning in self._standing.items() if not warning.sounded
        }
        self._finder = None

    def make_way(self, terminal: Terminal | None, now: float) -> list[bytes]:
        """The host is about to send something that may read or change the screen."""
        self._finder = None
        if self._shown:
            warning = self._shown.warning
            self._read_at = now + (_AFTER_A_REFRESH if warning.overwritten else _AFTER_A_WRITE)
            warning.overwritten = True
        elif self._read_at == inf:
            self._read_at = now + _AFTER_A_WRITE
        return self._put_back(terminal)

    def advance(self, terminal: Terminal, now: float, *, may_start: bool) -> list[bytes]:
        """Bring the screen in line with the warnings that stand."""
        self.deadline = inf
        warning = self._most_urgent()
        records = self._put_back(terminal) if self._shown and self._is_outdated(self._shown.warning) else []
        if not warning or not may_start or not terminal.takes_a_warning or self.step is Step.SHOWN:
            return records
        if self.step is Step.READING:
            if now >= self._alarm_at:
                return self._sound(terminal)
            self.deadline = self._alarm_at
            return []
        has_text = warning.texts and now < warning.ends_at
        if not has_text or not isinstance(terminal, Terminal3270) or terminal.has_double_bytes:
            return records + self._sound(terminal)
        if now < self._read_at:
            self.deadline = self._read_at
            return records + self._sound(terminal)
        self.step = Step.READING
        self._finder = RoomFinder(
            terminal.header_size + _BEFORE_THE_CELLS, nulls_only=terminal.has_character_attributes
        )
        self._alarm_at = self.deadline = now + _ANSWER_WAIT
        return [*records, terminal.read_buffer()]

    def answer_data(self, data: bytes) -> None:
        if self._finder:
            self._finder.feed(data)

    def answer_ended(self, terminal: Terminal3270, now: float) -> list[bytes]:
        finder, self._finder = self._finder, None
        self.step = Step.CLEAR
        warning = self._most_urgent()
        if not finder or not warning or now >= warning.ends_at or not terminal.takes_a_warning:
            self._read_at = now + _AFTER_A_MISS
            return []
        for wording in warning.texts:
            text = _encode(wording.replace("{remaining}", spell_duration(warning.ends_at - now)))
            if room := finder.find(len(text)):
                self.step, self._shown = Step.SHOWN, _Shown(warning, room)
                control = codes.WITH_ALARM if self._take_the_alarm() else codes.QUIETLY
                return [terminal.write(control, _at(room, text.ljust(len(room.old), _SPACE)))]
        self._read_at = inf  # until the host writes again
        return []

    def _most_urgent(self) -> _Standing | None:
        return min(self._standing.values(), key=lambda warning: warning.ends_at, default=None)

    def _is_outdated(self, shown: _Standing) -> bool:
        warnings = self._standing.values()
        return shown not in warnings or not all(warning.sounded for warning in warnings)

    def _take_the_alarm(self) -> bool:
        """Return whether a warning has yet to be sounded, and count it as sounded now."""
        due = [warning for warning in self._standing.values() if not warning.sounded]
        for warning in due:
            warning.sounded = True
        return bool(due)

    def _sound(self, terminal: Terminal) -> list[bytes]:
        return [terminal.alarm()] if self._take_the_alarm() else []

    def _put_back(self, terminal: Terminal | None) -> list[bytes]:
        if not self._shown:
            return []
        assert isinstance(terminal, Terminal3270)
        room = self._shown.room
        self.step, self._shown = Step.CLEAR, None
        # Clear has emptied the screen, but perhaps only before the text arrived.
        orders = _WIPE if terminal.last_key == codes.CLEAR else _at(room, room.old)
        return [terminal.write(codes.QUIETLY, orders)]


def _at(room: Room, cells: bytes) -> bytes:
    return bytes([codes.SET_ADDRESS]) + codes.encode_address(room.address) + cells
