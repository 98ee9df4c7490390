"""Finds where on a 3270's screen a warning may stand, from the terminal's answer to Read Buffer."""

import re

import attrs

from gateway.saving import Fields
from gateway.telnet.records import codes3270 as codes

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
    """A table for `translate` that marks all but these bytes as taken."""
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

    SAVED = Fields(
        _skip=int,
        _nulls_only=bool,
        _map=bytearray,
        _unfinished=bytes,
        _understood=bool,
        _first_field_at=int | None,
        _field_is_free=bool,
        _designator_is_next=bool,
        _character_attributes=set[int],
    )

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
