"""What client and host have agreed, as far as the gateway needs to know."""

from enum import Enum, auto

from gateway.saving import Fields
from gateway.telnet import codes
from gateway.telnet.codes import BINARY, DO, END_OF_RECORD, LINEMODE, TERMINAL_TYPE, TN3270E, WILL, WONT

# The options that decide how a session is framed.
FRAMING_OPTIONS = (BINARY, END_OF_RECORD, TN3270E)
_HOST_OFFERS_RECORDS = {
    (option, verb == DO, verb) for option in (BINARY, END_OF_RECORD) for verb in (WILL, DO)
}
_SUBNEGOTIATIONS = tuple(bytes([codes.IAC, codes.SB, option]) for option in (TERMINAL_TYPE, TN3270E))
_LONGEST_SUBNEGOTIATION = 64
_TYPE_IS = bytes([TERMINAL_TYPE, 0])
_DEVICE_REQUEST, _FUNCTIONS_ARE = bytes([TN3270E, 2, 7]), bytes([TN3270E, 3, 4])


class Framing(Enum):
    """What the data of a session is."""

    CHARACTERS = auto()
    RECORDS = auto()  # of a 3270 or a 5250, each ended by IAC EOR
    TN3270E = auto()  # records with a header


class Options:
    """Overhears negotiation. An option is on for one side once it said WILL and the other said DO.

    A filter owns it, and hands it to the logout.
    """

    SAVED = Fields(
        framing=Framing,
        terminal_type=bytes,
        tn3270e_functions=bytes,
        _said=set[tuple[int, bool, int]],
        _subnegotiations=dict[bool, bytes],
    )
    __slots__ = ("_said", "_subnegotiations", "framing", "terminal_type", "tn3270e_functions")

    def __init__(self) -> None:
        self.framing = Framing.CHARACTERS
        self.terminal_type = b""  # in capitals
        self.tn3270e_functions = b""
        self._said: set[tuple[int, bool, int]] = set()  # (option, the client performs it, WILL or DO)
        self._subnegotiations: dict[
            bool, bytes
        ] = {}  # the start of an open one, by whether it is the client's

    def overhear(self, verb: int, option: int, *, from_client: bool) -> None:
        if option not in FRAMING_OPTIONS and option != LINEMODE:
            return
        by_client = from_client == (verb in (WILL, WONT))
        if verb in (WILL, DO):
            self._said.add((option, by_client, verb))
        else:
            self._said -= {(option, by_client, WILL), (option, by_client, DO)}
        self.framing = self._agreed_framing()
        if option == TN3270E and self.framing is not Framing.TN3270E:
            self.tn3270e_functions = b""

    def overhear_subnegotiation(self, piece: bytes, *, from_client: bool) -> None:
        """Take any stretch of a subnegotiation, as the rewriter cuts it."""
        start = self._subnegotiations.pop(from_client, b"")
        if piece in _SUBNEGOTIATIONS:
            self._subnegotiations[from_client] = piece[2:]
        elif piece == codes.END_SUBNEGOTIATION:
            self._learn(start)
        elif start and not piece.startswith(bytes([codes.IAC, codes.SB])):
            self._subnegotiations[from_client] = (start + piece)[:_LONGEST_SUBNEGOTIATION]

    def _learn(self, subnegotiation: bytes) -> None:
        if subnegotiation.startswith(_FUNCTIONS_ARE):
            self.tn3270e_functions = subnegotiation.removeprefix(_FUNCTIONS_ARE)
        for prefix in (_TYPE_IS, _DEVICE_REQUEST):
            if subnegotiation.startswith(prefix):
                self.terminal_type = subnegotiation.removeprefix(prefix).upper()

    def _is_on(self, option: int, *, by_client: bool) -> bool:
        return (option, by_client, WILL) in self._said and (option, by_client, DO) in self._said

    def _agreed_framing(self) -> Framing:
        sides = (True, False)
        if any(self._is_on(TN3270E, by_client=side) for side in sides):
            return Framing.TN3270E
        if all(self._is_on(option, by_client=side) for option in (BINARY, END_OF_RECORD) for side in sides):
            return Framing.RECORDS
        # A host may send its first screen before the answers have come. Such a terminal always agrees.
        if self.terminal_type.startswith(b"IBM-") and self._said >= _HOST_OFFERS_RECORDS:
            return Framing.RECORDS
        return Framing.CHARACTERS

    @property
    def binary_to_host(self) -> bool:
        return self._is_on(BINARY, by_client=True)

    @property
    def linemode(self) -> bool:
        """The client edits lines itself, and sends IAC IP for its interrupt key (RFC 1184)."""
        return self._is_on(LINEMODE, by_client=True)

    @property
    def record_mode(self) -> bool:
        """The session carries 3270 or 5250 records, which any text would corrupt."""
        return self.framing is not Framing.CHARACTERS
