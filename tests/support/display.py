"""A model 3270 of 24 by 80, which shares nothing with the gateway's code."""

CELLS = 1920
ENTER, CLEAR, PA1, PF3, NO_AID = 0x7D, 0x6D, 0x6C, 0xF3, 0x60


def address(two):
    return int.from_bytes(two) if two[0] < 0x40 else (two[0] & 0x3F) << 6 | two[1] & 0x3F


class Display:
    def __init__(self):
        self.cells, self.fields = bytearray(CELLS), {}
        self.cursor, self.aid, self.locked, self.alarms = 0, NO_AID, False, 0

    def state(self):
        return bytes(self.cells), self.fields, self.cursor, self.aid, self.locked

    def text(self):
        return self.cells.decode("cp037").replace("\0", " ")

    def obey(self, record):
        """Return the answer, if the record is a read."""
        if record[0] == 0xF2:
            cells = [bytes([cell]) for cell in self.cells]
            for at, attribute in self.fields.items():
                cells[at] = bytes([0x1D, attribute])
            return bytes([self.aid]) + self.cursor.to_bytes(2) + b"".join(cells)
        if record[0] == 0xF6:
            return self._modified()
        if record[0] == 0xF5:
            self._erase()
        self._write(list(record[2:]))
        self.alarms += bool(record[1] & 4)
        if record[1] & 2:
            self.aid, self.locked = NO_AID, False
        return None

    def _write(self, orders):
        at = self.cursor
        while orders:
            order = orders.pop(0)
            if order == 0x11:
                at = address(bytes([orders.pop(0), orders.pop(0)]))
            elif order == 0x13:
                self.cursor = at
            elif order == 0x3C:
                assert (at, orders) == (0, [0x40, 0x40, 0])
                self.cells, self.fields, orders = bytearray(CELLS), {}, []
            else:
                assert order in (0, 0x1D) or order >= 0x40
                self.fields.pop(at, None)
                if order == 0x1D:
                    self.fields[at], order = orders.pop(0), 0
                self.cells[at] = order
                at = (at + 1) % CELLS

    def _erase(self):
        self.cells, self.fields, self.cursor = bytearray(CELLS), {}, 0

    def type(self, data, at=None):
        self.cursor = self.cursor if at is None else at
        self.cells[self.cursor : self.cursor + len(data)] = data
        if self.fields:
            self.fields[max(start for start in self.fields if start < self.cursor)] |= 1
        self.cursor += len(data)

    def press(self, aid):
        self.aid, self.locked = aid, True
        if aid == CLEAR:
            self._erase()
        return self._modified()

    def _modified(self):
        if self.aid in (CLEAR, PA1):
            return bytes([self.aid])
        answer = bytes([self.aid]) + self.cursor.to_bytes(2)
        starts = sorted(self.fields)
        for start, end in zip(starts, [*starts[1:], CELLS], strict=False):
            if self.fields[start] & 1:
                answer += b"\x11" + (start + 1).to_bytes(2) + self.cells[start + 1 : end].replace(b"\0", b"")
        return answer if starts else answer + self.cells.replace(b"\0", b"")
