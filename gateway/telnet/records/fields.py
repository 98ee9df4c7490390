"""Walks the structured fields of a 3270 record, without keeping their contents."""

from math import inf

from gateway.saving import Fields

# The length, the id, and enough to tell a partition, a command and a write's control character.
_HEAD = 6
# No host or terminal comes near this. It bounds the work that one record can cause.
_MOST_FIELDS = 256


class StructuredFields:
    """One record's fields. The `Terminal3270` that reads the record owns it."""

    SAVED = Fields(heads=list[bytes], _head=bytes, _to_skip=float, _broken=bool)

    def __init__(self) -> None:
        self.heads: list[bytes] = []  # of each field, its id and up to three bytes more
        self._head = b""
        self._to_skip: float = 0
        self._broken = False

    def feed(self, data: bytes) -> None:
        at = 0
        while at < len(data) and not self._broken:
            if self._to_skip:
                skipped = int(min(self._to_skip, len(data) - at))
                self._to_skip -= skipped
                at += skipped
            else:
                self._head += data[at : at + 1]
                at += 1
                self._take_head()

    def _take_head(self) -> None:
        if len(self._head) < 3:
            return
        length = int.from_bytes(self._head[:2]) or inf  # zero stands for the rest of the record
        if length < 3 or len(self.heads) == _MOST_FIELDS:
            self._broken = True
        elif len(self._head) == min(length, _HEAD):
            self.heads.append(self._head[2:])
            self._head, self._to_skip = b"", length - len(self._head)

    def end(self) -> bool:
        """The record is over. Return whether its fields filled it exactly."""
        if self._head.startswith(b"\0\0") and len(self._head) > 2:
            self.heads.append(self._head[2:])
            self._head = b""
        return not self._broken and not self._head and self._to_skip in (0, inf)
