"""The host's side of a connection, which outlasts any one client.

While a client is relayed, its `TelnetFilter` reads the host through this. Otherwise `receive` does, and the
gateway answers the host's negotiation itself.
"""

from collections.abc import Callable
from math import inf
from typing import Generic, Protocol, TypeVar

from gateway.telnet import codes
from gateway.telnet.codes import BINARY, COM_PORT, DO, ECHO, IAC, SUPPRESS_GO_AHEAD, WILL, WONT
from gateway.telnet.events import TellHost
from gateway.telnet.options import Options
from gateway.telnet.parser import PieceKind, Rewriter
from gateway.telnet.stream import Stream

_HIDDEN_WITH_ENCRYPTION = codes.HIDDEN.union(codes.ENCRYPTION_STARTS)
_ACCEPTED = frozenset({(codes.WILL, codes.ECHO), (codes.WILL, codes.SUPPRESS_GO_AHEAD)})
_ACCEPTED_FOR_MANY = _ACCEPTED | {(WILL, BINARY), (DO, BINARY), (DO, SUPPRESS_GO_AHEAD), (DO, COM_PORT)}
# RFC 2217: baud rate, data size, parity, stop size and flow control, each with the size of its value.
_SERIAL_QUERIES = {1: 4, 2: 1, 3: 1, 4: 1, 5: 1}
_CONTROL, _BREAK_OFF_DTR_ON_RTS_ON = 5, (6, 8, 11)


class TerminalInput(Protocol):
    """Follows what the user types and sees, for the logout."""

    @property
    def host_said(self) -> Callable[[bytes, float], None]: ...

    @property
    def mid_sequence(self) -> bool:
        """The host's output stops inside a character or an escape sequence."""

    def user_typed(self, keys: bytes, now: float) -> None: ...


T = TypeVar("T", bound=TerminalInput, covariant=True)


class HostSide(Generic[T]):
    """The one parser of a connection's output, and the options that are agreed on it."""

    def __init__(
        self, terminal: T, *, raw: bool = False, refuses_encryption: bool = False, redialled: bool = False
    ) -> None:
        self.terminal = terminal
        self.on_data: Callable[[bytes, float], None] = terminal.host_said
        self.raw = raw  # no byte is Telnet, either way
        self.hidden = _HIDDEN_WITH_ENCRYPTION if refuses_encryption else codes.HIDDEN
        self.redialled = redialled  # the gateway opened this connection itself, and no user has been on it
        self.rewriter = Rewriter(self.hidden)
        self.options = Options()
        self.to_host = Stream(TellHost)
        self.transfer_until = -inf  # its output is a file until then
        self.on_screens: Callable[[], None] | None = None  # 3270 or 5250 records begin
        self.is_for_many_clients = False  # so it accepts what any of them may need, and asks for its settings
        self.has_serial_settings = False  # a client has sent some (RFC 2217)
        self.own_serial_settings: dict[int, bytes] = {}  # by command, as the console server has told them
        self._subnegotiation = b""
        self.is_asked_to_log_out = False  # so a WILL LOGOUT is an answer, and no warning
        self.logout_answer: int | None = None  # WILL or WONT
        self.answered: frozenset[bytes] = frozenset()

    def receive(self, chunk: bytes, now: float) -> tuple[bytes, bytes]:
        """Read output that no client gets. Return the replies, and the rest of it that must be fed next."""
        if self.raw or (self.rewriter.at_rest and 255 not in chunk):
            self.on_data(chunk, now)
            return b"", b""
        pieces, rest = self.rewriter.feed(chunk)
        replies = b""
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is PieceKind.DATA:
                self.on_data(data, now)
            elif kind is PieceKind.SUBNEGOTIATION:
                self.options.overhear_subnegotiation(data, from_client=False)
                self._subnegotiation = (self._subnegotiation + data)[:_LONGEST_SERIAL_COMMAND]
            elif kind is PieceKind.CLOSED:
                self._note_serial_setting(self._subnegotiation)
                self._subnegotiation = b""
            elif kind is PieceKind.NEGOTIATION:
                replies += self._negotiate(data)
            elif kind is PieceKind.HIDDEN and not self.takes_logout_answer(data):
                replies += self._answer_once(data, accepts=False)
        return replies, rest

    def _note_serial_setting(self, reply: bytes) -> None:
        body = reply.removeprefix(_SERIAL_COMMAND)
        if (
            body != reply
            and body.endswith(codes.END_SUBNEGOTIATION)
            and body[0] - _SERVERS_REPLY in _SERIAL_QUERIES
        ):
            self.own_serial_settings.setdefault(body[0] - _SERVERS_REPLY, body[1:])

    def restore_serial_settings(self) -> bytes:
        """Return the commands that undo a client's settings, if the line's own are known."""
        unknown = _SERIAL_QUERIES.keys() - self.own_serial_settings.keys() - {_CONTROL}
        if unknown or not self.has_serial_settings:
            return b""
        self.has_serial_settings = False
        own = [bytes([command]) + rest for command, rest in sorted(self.own_serial_settings.items())]
        own += [bytes([_CONTROL, value]) + codes.END_SUBNEGOTIATION for value in _BREAK_OFF_DTR_ON_RTS_ON]
        return b"".join(_SERIAL_COMMAND + each for each in own)

    def takes_logout_answer(self, command: bytes) -> bool:
        is_answer = self.is_asked_to_log_out and command in (codes.WILL_LOGOUT, codes.WONT_LOGOUT)
        if is_answer:
            self.logout_answer = command[1]
        return is_answer

    def _negotiate(self, command: bytes) -> bytes:
        """Answer one of the host's offers. Some hosts say nothing more until that is done."""
        _, verb, option = command
        self.options.overhear(verb, option, from_client=False)
        if verb not in codes.REFUSAL_OF or self.options.is_on(option, by_client=verb == codes.DO):
            return b""
        accepted = _ACCEPTED_FOR_MANY if self.is_for_many_clients else _ACCEPTED
        if reply := self._answer_once(command, accepts=(verb, option) in accepted):
            self.options.overhear(reply[1], option, from_client=True)
        if reply == bytes([IAC, WILL, COM_PORT]):
            for number, size in _SERIAL_QUERIES.items():
                reply += _SERIAL_COMMAND + bytes([number]) + bytes(size) + codes.END_SUBNEGOTIATION
        return reply

    def _answer_once(self, offer: bytes, *, accepts: bool) -> bytes:
        _, verb, option = offer
        if verb not in codes.REFUSAL_OF or offer in self.answered:
            return b""
        self.answered |= {offer}
        return bytes([codes.IAC, (codes.ACCEPTANCE_OF if accepts else codes.REFUSAL_OF)[verb], option])


# Negotiation with a client whose connection does not begin together with the host's.
#
# A client that comes later gets a fresh offer of the host's options (`LateClient`). One that comes earlier,
# because it waits for a logout, gets answers meanwhile (`EarlyClient`).

# These stay on at the host when one client refuses them, since the next may need them.
_CONSOLE_OPTIONS = (BINARY, ECHO, SUPPRESS_GO_AHEAD, COM_PORT)
_SERIAL_COMMAND = bytes([IAC, codes.SB, COM_PORT])
_SERVERS_REPLY = 100  # is added to a command's number (RFC 2217)
# Baud rate, data size, parity, stop size, control, the two masks, and purge.
_SERIAL_SETTINGS = frozenset({1, 2, 3, 4, 5, 10, 11, 12})
_LONGEST_SERIAL_COMMAND = 16


class LateClient:
    """Answers for the host where an option is on already, so that the host is asked only for what is new."""

    def __init__(self, options: Options) -> None:
        self._options = options
        # Each is an option, and whether the client performs it.
        self.unanswered = {(offer[2], offer[1] == DO) for offer in options.host_offers()}
        self.agreed: set[tuple[int, bool]] = set()
        self.follows_cr = False

    def negotiate(self, command: bytes) -> tuple[bool, bytes]:
        """Take a client's WILL, WONT, DO or DONT. Return whether the host gets it, or else the reply."""
        _, verb, option = command
        side = (option, verb in (WILL, WONT))
        is_answer, was_agreed = side in self.unanswered, side in self.agreed
        self.unanswered.discard(side)
        wants = verb in (WILL, DO)
        self.agreed = self.agreed | {side} if wants else self.agreed - {side}
        if not self._options.is_on(option, by_client=side[1]) or not (wants or option in _CONSOLE_OPTIONS):
            return True, b""
        if is_answer or wants == was_agreed:
            return False, b""
        return False, bytes([IAC, codes.ACCEPTANCE_OF[verb], option])

    def host_negotiated(self, command: bytes) -> None:
        """Note an offer of the host's that crosses, so that the client's answer to it needs no reply."""
        self.unanswered.add((command[2], command[1] in (DO, codes.DONT)))

    def for_host(self, data: bytes) -> bytes:
        """Drop the NUL after CR of a client without BINARY, which a host with it would take for a key."""
        if (BINARY, True) in self.agreed or not self._options.binary_to_host:
            return data
        data, self.follows_cr = data.removeprefix(b"\0" * self.follows_cr), data.endswith(b"\r")
        return data.replace(b"\r\0", b"\r")


class EarlyClient:
    """Accepts what any console server would, and acknowledges serial settings. pyserial waits only 3 s.

    The host gets all of the client's bytes later. Its own answers then confirm or correct these.
    """

    def __init__(self) -> None:
        self._rewriter = Rewriter(codes.HIDDEN)
        self._accepted: set[bytes] = set()
        self._subnegotiation = b""

    def answer(self, chunk: bytes) -> bytes:
        replies = b""
        for kind, data in self._rewriter.feed_all(chunk):
            if kind is PieceKind.NEGOTIATION:
                replies += self._accept(data)
            elif kind is PieceKind.SUBNEGOTIATION:
                self._subnegotiation = (self._subnegotiation + data)[:_LONGEST_SERIAL_COMMAND]
            elif kind is PieceKind.CLOSED:
                replies += _acknowledge(self._subnegotiation)
                self._subnegotiation = b""
        return replies

    def _accept(self, command: bytes) -> bytes:
        _, verb, option = command
        is_usual = verb in (WILL, DO) and option in _CONSOLE_OPTIONS and (verb, option) != (WILL, ECHO)
        if not is_usual or command in self._accepted:
            return b""
        self._accepted.add(command)
        return bytes([IAC, codes.ACCEPTANCE_OF[verb], option])


def _acknowledge(command: bytes) -> bytes:
    """Confirm a serial setting. A value of zero asks for it, and only the console server knows it."""
    body = command.removeprefix(_SERIAL_COMMAND)
    is_whole = body != command and body.endswith(codes.END_SUBNEGOTIATION)
    if not is_whole or body[0] not in _SERIAL_SETTINGS or (body[0] <= 5 and not any(body[1:-2])):
        return b""
    return _SERIAL_COMMAND + bytes([body[0] + _SERVERS_REPLY]) + body[1:]
