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

from gateway.telnet.reasons import WarningReason
from gateway.telnet.records import codes3270 as codes
from gateway.telnet.records.ibm3270 import Terminal3270
from gateway.telnet.records.terminal import RecordTerminal
from gateway.text import spell_duration

# Finds room for a warning on a 3270's screen, from the terminal's answer to Read Buffer.

# The most that 14 bits can address. One byte for each cell is all that is ever buffered.
MOST_CELLS = 1 << 14
# Clear may shrink any screen to this size, so rows within it are tried first.
_DEFAULT_CELLS = 24 * 80
_COLUMNS_BY_CELLS = {27 * 132: 132, 62 * 160: 160}

# The bits of a field's attribute. Both display bits together hide it; one alone makes it selectable.
_PROTECTED, _DISPLAY, _MODIFIED = 0x20, 0x0C, 0x01
# Selecting a field that starts with one of these sends its text to the host.
_DESIGNATORS = "?>&".encode("cp037")

_TOKEN = re.compile(
    rb"(?P<cells>[\0\x0c\x0d\x15\x19\x1c\x1e\x3f-\xff]+)|(?P<escaped>\x08.)|\x1d(?P<field>.)"
    rb"|\x28(?P<attribute>..)|\x29(?P<pairs>.)",
    re.DOTALL,
)
_ORDERS = (codes.GRAPHIC_ESCAPE, codes.START_FIELD, codes.SET_ATTRIBUTE, codes.START_FIELD_EXTENDED)

# What stands in the map for a cell that must be left alone.
_TAKEN = b"\xff"
_BLANK_RUN = rb"[\0\x40]{%d}"
_FREE_RUN = rb"[^\xff]{%d,}"


def _keeping(kept: bytes) -> bytes:
    """Make a table for `translate` that marks all but these bytes as taken."""
    return bytes(byte if byte in kept else _TAKEN[0] for byte in range(256))


_NOTHING, _NULLS, _BLANKS = _keeping(b""), _keeping(b"\0"), _keeping(b"\0\x40")
_CHARACTERS = _keeping(bytes([0, *range(0x40, 0xFF)]))


@attrs.frozen
class Room:
    """Cells that may be written over, and what they hold."""

    address: int
    old: bytes = attrs.field(repr=False)


class RoomFinder:
    """Maps the cells that are protected, visible and never sent to the host. It drops all others unread.

    A `ScreenWarning` owns one while an answer is coming in.
    """

    def __init__(self, skip: int, *, nulls_only: bool) -> None:
        self._skip = skip  # how many bytes come before the first cell
        self._nulls_only = nulls_only
        self._map = bytearray()
        self._unfinished = b""  # the start of an order
        self._understood = True
        self._first_field_at: int | None = None
        self._field_is_free = True
        self._designator_is_next = False
        self._character_attributes: set[int] = set()

    def feed(self, data: bytes) -> None:
        data, self._skip = self._unfinished + data[self._skip :], max(0, self._skip - len(data))
        self._unfinished = b""
        at = 0
        while at < len(data) and self._understood:
            token = _TOKEN.match(data, at)
            if token is None:
                self._understood = data[at] in _ORDERS  # else a shift to double bytes, or something unknown
                break
            end = token.end() + (2 * token["pairs"][0] if token["pairs"] else 0)
            if end > len(data):
                break
            self._take(token, data[token.end() : end])
            at = end
        if self._understood:
            self._unfinished = data[at:]

    def _take(self, token: re.Match[bytes], pairs: bytes) -> None:
        if len(self._map) + len(token["cells"] or b"?") > MOST_CELLS:
            self._understood = False
        elif token["cells"]:
            self._add_cells(token["cells"])
        elif token["escaped"]:
            self._add_cells(_TAKEN)
        elif token["field"]:
            self._start_field({codes.FIELD_ATTRIBUTE: token["field"][0]})
        elif token["pairs"]:
            self._start_field(dict(zip(pairs[::2], pairs[1::2], strict=True)))
        else:
            self._set_attribute(*token["attribute"])

    def _set_attribute(self, kind: int, value: int) -> None:
        if not kind:
            self._character_attributes.clear()
        elif value:
            self._character_attributes.add(kind)
        else:
            self._character_attributes.discard(kind)

    def _start_field(self, attributes: dict[int, int]) -> None:
        if self._first_field_at is None:
            self._first_field_at = len(self._map)
        self._map += _TAKEN
        bits = attributes.get(codes.FIELD_ATTRIBUTE, 0)
        self._field_is_free = (
            bits & (_PROTECTED | _MODIFIED) == _PROTECTED
            and bits & _DISPLAY != _DISPLAY
            and not attributes.get(codes.CHARACTER_SET)
        )
        self._designator_is_next = bool(bits & _DISPLAY)

    def _add_cells(self, cells: bytes) -> None:
        if self._designator_is_next:
            self._designator_is_next = False
            if cells[0] in _DESIGNATORS:
                self._field_is_free = False
            cells = _TAKEN + cells[1:]
        if not self._field_is_free or self._character_attributes:
            kept = _NOTHING
        elif self._nulls_only:
            kept = _NULLS
        elif self._first_field_at is None:
            kept = _BLANKS  # these cells belong to the last field, which may yet prove to be hidden
        else:
            kept = _CHARACTERS
        self._map += cells.translate(kept)

    def find(self, length: int) -> Room | None:
        """Return room for so many characters, once the whole answer has been fed. Blank cells come first."""
        if not self._understood or self._unfinished or self._first_field_at is None:
            return None
        wraps_safely = self._field_is_free and not self._designator_is_next
        first = 0 if wraps_safely else self._first_field_at
        columns = _COLUMNS_BY_CELLS.get(len(self._map), 80)
        if length > columns:
            spans = [(0, len(self._map))]
        else:
            rows = [(start, start + columns) for start in range(0, len(self._map), columns)]
            within_default = _DEFAULT_CELLS // columns
            spans = [*reversed(rows[:within_default]), *rows[within_default:]]
        for pattern in (re.compile(_BLANK_RUN % length), re.compile(_FREE_RUN % length)):
            for start, end in spans:
                if run := pattern.search(self._map, max(start, first), end):
                    return Room(run.start(), run.group()[: max(length, columns)])
        return None


# The alarm does not wait longer than this for the answer to Read Buffer.
_ANSWER_WAIT = 1.0
# When the text is tried again: after the screen changed under the read; after the host first wrote over it;
# and after it has done so again, or a screen that refreshes itself would hardly show the text.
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


class WarningStep(Enum):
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

    def __init__(self) -> None:
        self.step = WarningStep.CLEAR
        self._standing: dict[WarningReason, _Standing] = {}
        self.deadline = inf  # when to call `advance`, if nothing crosses before
        self._read_at = inf  # when to try the text next
        self._alarm_at = inf
        self._finder: RoomFinder | None = None  # while READING, unless the screen has changed
        self._shown: _Shown | None = None

    @property
    def covered(self) -> Room | None:
        return self._shown.room if self._shown else None

    def resume(self, covered: Room | None, *, awaits_answer: bool) -> None:
        """After an upgrade. The next `advance` puts back what the earlier text has covered."""
        self.deadline = -inf
        if covered:
            self.step, self._shown = WarningStep.SHOWN, _Shown(_Standing((), -inf), covered)
        elif awaits_answer:
            self.step, self._alarm_at = WarningStep.READING, -inf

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

    def make_way(self, terminal: RecordTerminal | None, now: float) -> list[bytes]:
        """The host is about to send something that may read or change the screen."""
        self._finder = None
        if self._shown:
            warning = self._shown.warning
            self._read_at = now + (_AFTER_A_REFRESH if warning.overwritten else _AFTER_A_WRITE)
            warning.overwritten = True
        elif self._read_at == inf:
            self._read_at = now + _AFTER_A_WRITE
        return self._put_back(terminal)

    def advance(self, terminal: RecordTerminal, now: float, *, may_start: bool) -> list[bytes]:
        """Update the screen to show the current warnings."""
        self.deadline = inf
        warning = self._most_urgent()
        records = self._put_back(terminal) if self._shown and self._is_outdated(self._shown.warning) else []
        if not warning or not may_start or not terminal.takes_a_warning or self.step is WarningStep.SHOWN:
            return records
        if self.step is WarningStep.READING:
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
        self.step = WarningStep.READING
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
        self.step = WarningStep.CLEAR
        warning = self._most_urgent()
        if not finder or not warning or now >= warning.ends_at or not terminal.takes_a_warning:
            self._read_at = now + _AFTER_A_MISS
            return []
        for wording in warning.texts:
            text = _encode(wording.replace("{remaining}", spell_duration(warning.ends_at - now)))
            if room := finder.find(len(text)):
                self.step, self._shown = WarningStep.SHOWN, _Shown(warning, room)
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

    def _sound(self, terminal: RecordTerminal) -> list[bytes]:
        return [terminal.alarm()] if self._take_the_alarm() else []

    def _put_back(self, terminal: RecordTerminal | None) -> list[bytes]:
        if not self._shown:
            return []
        assert isinstance(terminal, Terminal3270)
        room = self._shown.room
        self.step, self._shown = WarningStep.CLEAR, None
        # Clear has emptied the screen, but perhaps only before the text arrived.
        orders = _WIPE if terminal.last_key == codes.CLEAR else _at(room, room.old)
        return [terminal.write(codes.QUIETLY, orders)]


def _at(room: Room, cells: bytes) -> bytes:
    return bytes([codes.SET_ADDRESS]) + codes.encode_address(room.address) + cells
