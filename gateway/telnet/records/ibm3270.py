"""The 3270's records, over TN3270 (RFC 1576) and TN3270E (RFC 2355)."""

from math import inf

import attrs

from gateway.telnet.records import codes3270 as codes
from gateway.telnet.records.terminal import HostReads, Sender

# Walks the structured fields of a 3270 record, without keeping their contents.

# The length, the id, and enough to tell a partition, a command and a write's control character.
_HEAD = 6
# No host or terminal comes near this. It bounds the work that one record can cause.
_MOST_FIELDS = 256


class StructuredFields:
    """One record's fields. The `Terminal3270` that reads the record owns it."""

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
        """End the record, and return whether its fields filled it exactly."""
        if self._head.startswith(b"\0\0") and len(self._head) > 2:
            self.heads.append(self._head[2:])
            self._head = b""
        return not self._broken and not self._head and self._to_skip in (0, inf)


# The AID, the cursor's address, and the byte that tells a whole buffer from a list of fields.
_CLIENT_HEAD = 4
# The command and its control character.
_HOST_HEAD = 2
# Only a whole buffer starts like this: an answer to Read Modified has neither nulls nor field attributes.
_STARTS_OF_A_BUFFER = frozenset({0, codes.START_FIELD, codes.START_FIELD_EXTENDED})


@attrs.define
class _HostRecord:
    """What matters of the record that the host is sending."""

    header: bytes = b""
    head: bytes = b""
    last_byte: bytes = attrs.field(default=b"", repr=False)
    fields: StructuredFields | None = None
    sets_attributes: bool = False
    sets_double_bytes: bool = False


class Terminal3270:
    """A `RecordTerminal`, owned by the session's `RecordMode`. It keeps nothing of what is on the screen."""

    def __init__(self, *, extended: bool) -> None:
        self.understood = True
        self.header_size = codes.HEADER if extended else 0
        self.last_key: int | None = None
        # Characters on this screen may have a colour or highlight of their own, which a read does not show.
        self.has_character_attributes = False
        self.has_double_bytes = False
        self._needs_bind = self._resolves_contention = False
        self.bound = False
        self._written = False  # the screen holds the host's 3270 output, and no exchange has followed it
        self._unlocked = True
        self._may_send = False  # matters only with CONTENTION-RESOLUTION
        self._reads = HostReads()
        self._last_aid = codes.NO_AID
        self.gateway_reads = False
        self._host = _HostRecord()
        self.client_head = b""
        self._client_fields: StructuredFields | None = None

    def agree(self, functions: bytes) -> None:
        """Take note of the TN3270E functions that both sides have agreed on."""
        self._needs_bind = codes.BIND_IMAGE_FUNCTION in functions
        self._resolves_contention = codes.CONTENTION_RESOLUTION_FUNCTION in functions

    @property
    def takes_a_warning(self) -> bool:
        has_the_turn = self._may_send or not self._resolves_contention
        is_the_users = self._unlocked and has_the_turn and self._reads.are_answered
        return self.understood and self._written and is_the_users

    def resume(self, *, takes_a_warning: bool) -> None:
        """Go on after an upgrade. Unless it takes a warning now, the host must first write and unlock."""
        self._written = self._unlocked = self._may_send = takes_a_warning
        self.has_character_attributes = True

    # The gateway's own records

    def alarm(self) -> bytes:
        return self.write(codes.WITH_ALARM, b"")

    def write(self, control: int, orders: bytes) -> bytes:
        return self._header() + bytes([codes.WRITE, control]) + orders

    def read_buffer(self) -> bytes:
        """Return a Read Buffer command, whose answer will be judged to be the gateway's."""
        self.gateway_reads, self.last_key = True, None
        return self._header() + bytes([codes.READ_BUFFER])

    def _header(self) -> bytes:
        if not self.header_size:
            return b""
        # With CONTENTION-RESOLUTION, a record that does not hand the turn back locks the keyboard.
        request = codes.SEND_DATA if self._resolves_contention else 0
        return bytes([codes.DATA_3270, request, 0, 0, 0])

    # From the host

    def host_data(self, data: bytes) -> None:
        record = self._host
        missing = self.header_size - len(record.header)
        record.header, data = record.header + data[:missing], data[missing:]
        if not data:
            return
        if record.fields:
            record.fields.feed(data)
        elif not record.head and data[0] in codes.WRITE_STRUCTURED_FIELD:
            record.fields = StructuredFields()
            record.fields.feed(data[1:])
        record.head += data[: _HOST_HEAD - len(record.head)]
        # These bytes may also be part of an address. A false match only makes the warning more careful.
        if codes.SET_ATTRIBUTE in data:
            record.sets_attributes = True
        if codes.DOUBLE_BYTE_SET in record.last_byte + data:
            record.sets_double_bytes = True
        record.last_byte = data[-1:]

    def host_ended(self, now: float) -> None:
        record, self._host = self._host, _HostRecord()
        if not record.header:
            self._host_command(record, now)
        elif len(record.header) < codes.HEADER:
            self.understood = False
        elif record.header[0] != codes.DATA_3270:
            self._host_control(record.header[0])
        elif self.bound or not self._needs_bind:
            self._host_command(record, now)
            self._may_send = bool(record.header[1] & codes.SEND_DATA)
            if self._resolves_contention and record.header[1] & codes.KEYBOARD_RESTORE:
                self._unlocked = True

    def _host_control(self, data_type: int) -> None:
        if data_type in (codes.BIND_IMAGE, codes.UNBIND):
            self.bound, self._written = data_type == codes.BIND_IMAGE, False
        elif data_type in (codes.NVT_DATA, codes.SSCP_LU_DATA):
            self._written = False
        elif data_type == codes.BID:
            self._may_send = False
        elif data_type != codes.RESPONSE:
            self.understood = False

    def _host_command(self, record: _HostRecord, now: float) -> None:
        if not record.head:
            return
        command = record.head[0]
        if record.fields:
            if not record.fields.end():
                self.understood = False
            for head in record.fields.heads:
                self._host_field(head, now)
        elif command in codes.READS:
            self._host_read(command, now)
        elif command != codes.NO_OPERATION:
            self._host_write(record.head)
        if command in codes.ERASING_WRITES:
            self.has_character_attributes = self.has_double_bytes = False
        self.has_character_attributes |= record.sets_attributes
        self.has_double_bytes |= record.sets_double_bytes

    def _host_read(self, command: int, now: float) -> None:
        self._reads.add(now, of_buffer=command in codes.BUFFER_READS, unlocked=self._unlocked)

    def _host_write(self, head: bytes) -> None:
        if head[0] in codes.ERASE_ALL_UNPROTECTED:
            self._unlocked = True
        elif head[0] in codes.WRITES and len(head) == _HOST_HEAD:
            self._written = True
            if head[1] & codes.UNLOCKS:
                self._unlocked = True
        else:
            self.understood = False

    def _host_field(self, head: bytes, now: float) -> None:
        match list(head):
            case [codes.READ_PARTITION, codes.QUERY_PARTITION, *_] | [codes.FILE_TRANSFER, *_]:
                self._written = False  # the keyboard stays locked until the host writes again
            case [codes.READ_PARTITION, 0, command, *_] if command in codes.READS:
                self._host_read(command, now)
            case [codes.OUTBOUND_3270DS, 0, _, *_]:
                self._host_write(head[2:])
            case [codes.ERASE_RESET | codes.SET_REPLY_MODE, *_]:
                pass
            case _:  # such as partitions and graphics
                self.understood = False

    # From the client

    def client_data(self, data: bytes, now: float) -> Sender | None:
        if self._client_fields:
            return self._client_structure(self._client_fields, data)
        start = self.client_head + data
        header, body = start[: self.header_size], start[self.header_size :]
        self.client_head = b""
        if header and header[0] != codes.DATA_3270:
            if header[0] == codes.RESPONSE and len(header) < 3:
                self.client_head = header
                return None
            return self._client_control(header)
        if body and body[0] == codes.STRUCTURED_AID:
            self._client_fields = StructuredFields()
            return self._client_structure(self._client_fields, body[1:])
        if not body or (len(body) < _CLIENT_HEAD and (self.gateway_reads or not self._reads.are_answered)):
            self.client_head = start
            return None
        return self._client_attention(body[:_CLIENT_HEAD], now)

    def client_ended(self, now: float) -> Sender:
        body, fields = self.client_head[self.header_size :], self._client_fields
        self.client_head, self._client_fields = b"", None
        if body:
            return self._client_attention(body, now)
        if fields and fields.end():
            return self._client_structure(fields, b"") or Sender.TERMINAL
        self.understood = False
        return Sender.USER

    def _client_control(self, header: bytes) -> Sender:
        if header[0] == codes.RESPONSE and header[2] == codes.NEGATIVE:
            self._reads.forget()  # it may have rejected a read
        if header[0] in (codes.RESPONSE, codes.REQUEST):
            return Sender.TERMINAL
        if header[0] in (codes.NVT_DATA, codes.SSCP_LU_DATA):
            self._written = self._unlocked = False  # the terminal remembers this Enter, too
        else:
            self.understood = False
        return Sender.USER

    def _client_structure(self, fields: StructuredFields, data: bytes) -> Sender | None:
        fields.feed(data)
        others = {head[0] for head in fields.heads} - {codes.QUERY_REPLY, codes.TWO_BYTE_ID}
        if not others:
            return None
        if codes.FILE_TRANSFER in others:
            self._reads.forget()  # IND$FILE may be fetched by a read
        else:
            self.understood = False
        self._client_fields = None
        return Sender.USER

    def _client_attention(self, head: bytes, now: float) -> Sender:
        aid = head[0]
        has_a_key = aid not in (codes.NO_AID, codes.READ_PARTITION_AID)
        may_be_buffer = len(head) == _CLIENT_HEAD and head[3] != codes.SET_ADDRESS
        # No read of the host's was open when the gateway asked, so only a key can come before its answer.
        if self.gateway_reads and may_be_buffer and self._answers_the_gateway(head):
            self.gateway_reads = False
            return Sender.GATEWAY
        if has_a_key and aid not in codes.KEYS:
            self.understood = False
            return Sender.USER
        is_early_key = has_a_key and self.gateway_reads
        repeats_aid, self._last_aid = aid == self._last_aid, aid
        if not is_early_key and self._reads.take(
            now, has_a_key=has_a_key, repeats_aid=repeats_aid, is_buffer=may_be_buffer
        ):
            return Sender.TERMINAL
        may_be_answer = repeats_aid or not has_a_key
        key_crossed = may_be_answer and self._reads.take_crossed_key(is_buffer=may_be_buffer)
        if has_a_key:
            self._unlocked, self.last_key = False, aid
        return Sender.USER if has_a_key or key_crossed else Sender.TERMINAL

    def _answers_the_gateway(self, head: bytes) -> bool:
        return head[0] in (codes.NO_AID, self.last_key) or head[3] in _STARTS_OF_A_BUFFER
