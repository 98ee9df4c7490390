"""What client and host have agreed, as far as the gateway needs to know."""

from enum import Enum, auto

from gateway.telnet import codes
from gateway.telnet.codes import BINARY, DO, END_OF_RECORD, LINEMODE, TERMINAL_TYPE, TN3270E, WILL, WONT

# The options that decide how a session is framed.
FRAMING_OPTIONS = (BINARY, END_OF_RECORD, TN3270E)
_RECORD_OPTIONS = 1 << BINARY | 1 << END_OF_RECORD
_SUBNEGOTIATIONS = tuple(bytes([codes.IAC, codes.SB, option]) for option in (TERMINAL_TYPE, TN3270E))
_LONGEST_SUBNEGOTIATION = 64
_VERBS_AND_SENDERS = [(verb, from_client) for verb in (WILL, DO) for from_client in (False, True)]
_TYPE_IS = bytes([TERMINAL_TYPE, 0])
_DEVICE_REQUEST, _FUNCTIONS_ARE = bytes([TN3270E, 2, 7]), bytes([TN3270E, 3, 4])


class Framing(Enum):
    """Whether a session's data is characters or records."""

    CHARACTERS = auto()
    RECORDS = auto()  # of a 3270 or a 5250, each ended by IAC EOR
    TN3270E = auto()  # records with a header


class Options:
    """Follows negotiation. An option is on for one side once it said WILL and the other said DO."""

    __slots__ = ("framing", "offered", "said", "subnegotiations", "terminal_type", "tn3270e_functions")

    def __init__(self) -> None:
        self.framing = Framing.CHARACTERS
        self.terminal_type = b""  # in capitals
        self.tn3270e_functions = b""
        # These have a bit for each option.
        self.said = dict.fromkeys(_VERBS_AND_SENDERS, 0)
        self.offered = {WILL: 0, DO: 0}  # by the host, also where a client then refused
        # The start of an open one, by whether it is the client's
        self.subnegotiations: dict[bool, bytes] = {}

    def overhear(self, verb: int, option: int, *, from_client: bool) -> None:
        bit = 1 << option
        if verb in (WILL, DO):
            self.said[verb, from_client] |= bit
            if not from_client:
                self.offered[verb] |= bit
        else:
            withdrawn = WILL if verb == WONT else DO
            if not from_client and self.said[withdrawn, False] & bit:  # otherwise it only acknowledges
                self.offered[withdrawn] &= ~bit
            self.said[withdrawn, from_client] &= ~bit
            self.said[codes.ACCEPTANCE_OF[withdrawn], not from_client] &= ~bit
        if option in FRAMING_OPTIONS:
            self.framing = self._agreed_framing()
        if option == TN3270E and self.framing is not Framing.TN3270E:
            self.tn3270e_functions = b""

    def host_offers(self) -> list[bytes]:
        """Return each WILL and DO that the host has sent and not withdrawn."""
        return [
            bytes([codes.IAC, verb, option])
            for verb, bits in self.offered.items()
            for option in range(bits.bit_length())
            if bits >> option & 1
        ]

    def overhear_subnegotiation(self, piece: bytes, *, from_client: bool) -> None:
        """Take any stretch of a subnegotiation, as the rewriter cuts it."""
        start = self.subnegotiations.pop(from_client, b"")
        if piece in _SUBNEGOTIATIONS:
            self.subnegotiations[from_client] = piece[2:]
        elif piece == codes.END_SUBNEGOTIATION:
            self._learn(start)
        elif start and not piece.startswith(bytes([codes.IAC, codes.SB])):
            self.subnegotiations[from_client] = (start + piece)[:_LONGEST_SUBNEGOTIATION]

    def _learn(self, subnegotiation: bytes) -> None:
        if subnegotiation.startswith(_FUNCTIONS_ARE):
            self.tn3270e_functions = subnegotiation.removeprefix(_FUNCTIONS_ARE)
        for prefix in (_TYPE_IS, _DEVICE_REQUEST):
            if subnegotiation.startswith(prefix):
                self.terminal_type = subnegotiation.removeprefix(prefix).upper()

    def is_on(self, option: int, *, by_client: bool) -> bool:
        return bool((self.said[WILL, by_client] & self.said[DO, not by_client]) >> option & 1)

    def _agreed_framing(self) -> Framing:
        sides = (True, False)
        if any(self.is_on(TN3270E, by_client=side) for side in sides):
            return Framing.TN3270E
        if all(self.is_on(option, by_client=side) for option in (BINARY, END_OF_RECORD) for side in sides):
            return Framing.RECORDS
        # A host may send its first screen before the answers have come. Such a terminal always agrees.
        offered = self.said[WILL, False] & self.said[DO, False] & _RECORD_OPTIONS
        if self.terminal_type.startswith(b"IBM-") and offered == _RECORD_OPTIONS:
            return Framing.RECORDS
        return Framing.CHARACTERS

    @property
    def binary_to_host(self) -> bool:
        return self.is_on(BINARY, by_client=True)

    @property
    def linemode(self) -> bool:
        """The client edits lines itself, and sends IAC IP for its interrupt key (RFC 1184)."""
        return self.is_on(LINEMODE, by_client=True)

    @property
    def record_mode(self) -> bool:
        """The session carries 3270 or 5250 records, which any text would corrupt."""
        return self.framing is not Framing.CHARACTERS
