"""The names of the 3270 data stream, and of TN3270E's header (RFC 2355)."""

# TN3270E's header: a type, a request flag, a response flag, and two bytes of sequence number.
HEADER = 5
DATA_3270, RESPONSE, BIND_IMAGE, UNBIND, NVT_DATA, REQUEST, SSCP_LU_DATA, BID = 0, 2, 3, 4, 5, 6, 7, 9
SEND_DATA, KEYBOARD_RESTORE = 0x01, 0x02  # request flags
NEGATIVE = 0x01  # a response's flag
BIND_IMAGE_FUNCTION, CONTENTION_RESOLUTION_FUNCTION = 0, 5

# Each command has one code for SNA, and one for a local channel.
WRITE, READ_BUFFER = 0xF1, 0xF2
ERASING_WRITES = frozenset(b"\xf5\x05\x7e\x0d")
WRITES = ERASING_WRITES | frozenset(b"\xf1\x01")
BUFFER_READS = frozenset(b"\xf2\x02")
READS = BUFFER_READS | frozenset(b"\xf6\x06\x6e\x0e")
ERASE_ALL_UNPROTECTED = frozenset(b"\x6f\x0f")
WRITE_STRUCTURED_FIELD = frozenset(b"\xf3\x11")
NO_OPERATION = 0x03

# A write's control character.
QUIETLY, WITH_ALARM = 0x40, 0xC4
UNLOCKS = 0x02

# Orders.
GRAPHIC_ESCAPE, SET_ADDRESS, START_FIELD, SET_ATTRIBUTE = 0x08, 0x11, 0x1D, 0x28
START_FIELD_EXTENDED, REPEAT_TO_ADDRESS = 0x29, 0x3C
FIELD_ATTRIBUTE, CHARACTER_SET = 0xC0, 0x43  # types of extended attribute
DOUBLE_BYTE_SET = bytes([CHARACTER_SET, 0xF8])

# Attention identifiers: the first byte of what a terminal sends.
NO_AID, READ_PARTITION_AID, STRUCTURED_AID, CLEAR = 0x60, 0x61, 0x88, 0x6D
# PF1 to PF24; Enter, PA1 to PA3, both Clears, the light pen, Test Request, card readers and a trigger field.
KEYS = frozenset(
    bytes.fromhex("f1f2f3f4f5f6f7f8f9 7a7b7c c1c2c3c4c5c6c7c8c9 4a4b4c 7d 6c6e6b 6d6a 7e f001 e6e7 7f")
)

# Structured fields.
READ_PARTITION, ERASE_RESET, SET_REPLY_MODE, OUTBOUND_3270DS = 0x01, 0x03, 0x09, 0x40
QUERY_REPLY, FILE_TRANSFER, TWO_BYTE_ID = 0x81, 0xD0, 0x0F
QUERY_PARTITION = 0xFF


def encode_address(address: int) -> bytes:
    if address >= 1 << 12:
        return address.to_bytes(2)
    return bytes([_as_graphic(address >> 6), _as_graphic(address & 0x3F)])


def _as_graphic(six_bits: int) -> int:
    """Add the two high bits that make six bits a letter or digit of EBCDIC, or else a sign."""
    character = bytes([0xC0 | six_bits]).decode("cp037")
    return (0xC0 if character.isascii() and character.isalnum() else 0x40) | six_bits
