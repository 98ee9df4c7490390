"""The 5250's records (RFC 1205)."""

from gateway.telnet.records.terminal import OwedAnswers, Sender

# A header is the length, this mark, two bytes of flow, its own length, two bytes of flags, and an opcode.
_MARK = b"\x12\xa0"
_HEADER = 10
_FLAGS, _OPCODE = 7, 9
# After it, a terminal sends the cursor's row and column, and the key's AID.
_ROW, _AID = 10, 12
_DISPLAY_FLOW = b"\0\0\x04"
_STARTUP_FLOW = 0x90  # RFC 4777's report on the device's name

_INVITE, _PUT_GET, _SAVE_SCREEN, _READ_IMMEDIATE, _READ_SCREEN, _CANCEL_INVITE = 1, 3, 4, 6, 8, 10
_LAST_OPCODE = 12
_ERROR_FLAG = 0x80
_KEY_FLAGS = 0x47  # Attention, System Request, Test Request, and Help in an error state
_QUERY_REPLY, _NO_AID = 0x88, 0x00
# F1 to F24, the light pen, PA1 to PA3, Clear, Enter, Help, Roll, Print and Record Backspace.
_KEYS = frozenset([*range(0x31, 0x3D), *range(0xB1, 0xBE), *b"\x3f\x6b\x6c\x6e\xf1\xf3\xf4\xf5\xf6\xf8"])
_MOST_ROWS = 27
# Each form of Read Screen. A read is the last command of its record.
_SCREEN_READS = frozenset(bytes([0x04, command]) for command in b"\x62\x64\x66\x68\x6a\x6c")
# Output only: a Write To Display that sounds the alarm, and leaves the cursor where it is.
_ALARM = bytes.fromhex("000e 12a0 0000 04 0000 02 0411 0044")


def is_5250(record_start: bytes) -> bool:
    return record_start[2:4] == _MARK


class Terminal5250:
    """A `RecordTerminal`, owned by the session's `RecordMode`. It keeps only the headers of records."""

    def __init__(self) -> None:
        self.understood = True
        self._written = False
        self._unlocked = True
        self._owed = OwedAnswers()
        self._host_head = self._host_tail = self.client_head = b""

    @property
    def takes_a_warning(self) -> bool:
        return self.understood and self._written and self._unlocked and not self._owed.count

    def resume(self, *, takes_a_warning: bool) -> None:
        """Go on after an upgrade. Unless it takes a warning now, the host must first invite input."""
        self._written = self._unlocked = takes_a_warning

    def alarm(self) -> bytes:
        return _ALARM

    def host_data(self, data: bytes) -> None:
        self._host_head += data[: _HEADER - len(self._host_head)]
        self._host_tail = (self._host_tail + data[-2:])[-2:]

    def host_ended(self, now: float) -> None:
        head, tail = self._host_head, self._host_tail
        self._host_head = self._host_tail = b""
        if not head or (len(head) == _HEADER and is_5250(head) and head[4] == _STARTUP_FLOW):
            return
        if not _is_display_header(head) or head[_OPCODE] > _LAST_OPCODE:
            self.understood = False
            return
        self._written = True
        if head[_OPCODE] == _READ_SCREEN or tail in _SCREEN_READS:
            self._owed.add(now)
        elif head[_OPCODE] in (_INVITE, _PUT_GET):
            self._unlocked = True
        elif head[_OPCODE] == _CANCEL_INVITE:
            self._unlocked = False

    def client_data(self, data: bytes, now: float) -> Sender | None:
        self.client_head += data[: _AID + 1 - len(self.client_head)]
        return self.client_ended(now) if len(self.client_head) > _AID else None

    def client_ended(self, now: float) -> Sender:
        head, self.client_head = self.client_head, b""
        if not _is_display_header(head):
            self.understood = False
            return Sender.USER
        if head[_FLAGS] & _ERROR_FLAG:
            self._owed.forget()
            return Sender.TERMINAL
        if head[_OPCODE] in (_CANCEL_INVITE, _SAVE_SCREEN, _READ_IMMEDIATE):
            return Sender.TERMINAL
        aid = head[_AID] if len(head) > _AID else None
        # A copy of the screen has no AID. It starts with a null or a character, and a row is neither.
        if head[_FLAGS] & _KEY_FLAGS or (aid in _KEYS and 1 <= head[_ROW] <= _MOST_ROWS):
            self._unlocked = False
            return Sender.USER
        if self._owed.take(now) or head[_OPCODE] == _READ_SCREEN or aid in (_QUERY_REPLY, _NO_AID):
            return Sender.TERMINAL
        self.understood = False
        return Sender.USER


def _is_display_header(head: bytes) -> bool:
    return len(head) >= _HEADER and is_5250(head) and head[4:7] == _DISPLAY_FLOW
