"""One session's policy: what crosses, what the gateway answers itself, and when the logout starts.

Each method takes what happened and the time, and returns commands and events, in order. Telnet's commands are
dealt with here. The data between them goes to the session's `Mode`.
"""

from math import inf
from typing import Protocol

from gateway.telnet import codes
from gateway.telnet.characters import REPORT_GAP, CharacterMode
from gateway.telnet.events import EncryptionStarted, LogOut, Output, PassSynch, TellClient, Unread, Warned
from gateway.telnet.host import HostSide, LateClient, TerminalInput
from gateway.telnet.logout_option import LogoutOption
from gateway.telnet.options import FRAMING_OPTIONS, Framing
from gateway.telnet.parser import Anomaly, PieceKind, Rewriter
from gateway.telnet.reasons import WarningReason
from gateway.telnet.records.mode import RecordMode
from gateway.telnet.stream import Stream, joined


class Mode(Protocol):
    """One of the two ways to read a session's data: as characters, or as records.

    It tells the `LogoutOption` what is activity, and tells the user of its warnings. Methods add their
    commands and events to `out`. Data comes as it is on the wire.
    """

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None: ...

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None: ...

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        """Take a Telnet command of the client's that stands for a key."""

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        """Pass on IAC EOR."""

    def make_way(self, now: float, out: list[Output]) -> None:
        """Prepare for a command of the host's that may change how the client reads what follows it."""

    @property
    def deadline(self) -> float:
        """When to call `tick` and `advance`."""

    @property
    def may_be_a_key(self) -> bool:
        """The client's last bytes have yet to show whether they were typed."""

    def tick(self, now: float, undelivered: int, out: list[Output]) -> None:
        """Count what only time reveals as activity, before the clocks are read."""

    def warn(self, reason: WarningReason, ends_at: float) -> None:
        """Tell the user of a coming logout, from the next `advance` on."""

    def say(self, text: str) -> None:
        """Show a line, from the next `advance` on, if this mode can."""

    def takes_text(self, now: float) -> bool:
        """Return whether a line would do no damage if it were sent now."""

    def advance(self, now: float, out: list[Output]) -> None:
        """Send what is waiting for the user, if the stream can take it."""


HOST_MESSAGE = "The host is about to log you out."
# A host that repeats its WILL is answered each time, but the user is told only this often.
_HOST_WARNING_INTERVAL = 10.0
_NOP = bytes([codes.IAC, codes.NOP])
# The displays and printers of RFC 1205 and RFC 4777. No 3270 model begins so.
_5250_MODELS = (b"IBM-31", b"IBM-34", b"IBM-38", b"IBM-5")


class TelnetFilter:
    """Decides what becomes of each byte of one session, and what its clocks do. Its attachment owns it."""

    def __init__(self, host: HostSide[TerminalInput], clocks: LogoutOption, *, is_late: bool = False) -> None:
        """The client `is_late` if the connection to the host is older than its own."""
        self._host_side = host
        self._raw = host.raw
        self.client_rewriter, self._host = Rewriter(host.hidden), host.rewriter
        self._to_host, self.to_client = host.to_host, Stream(TellClient, is_telnet=not host.raw)
        self._options = host.options
        self.late = LateClient(host.options) if is_late and not host.raw else None
        self.skips_subnegotiation = is_late and host.rewriter.in_subnegotiation  # it missed the start
        self._output_is_activity = clocks.idle.activity == "any"
        self._host_warned_at = -inf
        self.begin_afresh(clocks)

    def begin_afresh(self, clocks: LogoutOption) -> None:
        """Begin the client's first login, or a kept client's next."""
        self._logout = clocks
        clocks.change_client(self.to_client)
        self.characters = CharacterMode(clocks, self._host_side, self.to_client)
        self.mode: Mode = self.characters
        self._framing = Framing.CHARACTERS  # that of `mode`
        self._follow_framing()

    def resume_records(self, framing: Framing) -> RecordMode:
        """Go on in record mode after an upgrade. The options may have moved on from this framing."""
        agreed, self._options.framing = self._options.framing, framing
        self.mode = mode = RecordMode(self._logout.idle, self._logout, self._options, self.to_client)
        self._framing, self._options.framing = framing, agreed
        return mode

    # Bytes

    def from_client(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if (self.client_rewriter.at_rest and 255 not in chunk) or self._raw:
            self.mode.client_data(self.late.for_host(chunk) if self.late else chunk, now, out)
            return out
        return self._rewrite(chunk, now, from_client=True)

    def from_host(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if (self._host.at_rest and 255 not in chunk) or self._raw:
            if self._output_is_activity:
                self._logout.activity(now, out)
            self.mode.host_data(chunk, now, out)
            return out
        return self._rewrite(chunk, now, from_client=False)

    def _rewrite(self, chunk: bytes, now: float, *, from_client: bool) -> list[Output]:
        """Deal with a chunk that holds Telnet commands, piece by piece."""
        rewriter, stream = (
            (self.client_rewriter, self._to_host) if from_client else (self._host, self.to_client)
        )
        pieces, rest = rewriter.feed(chunk)
        out: list[Output] = []
        for piece in pieces:
            if isinstance(piece, Anomaly):
                out.append(piece)
                continue
            kind, data = piece
            if self.skips_subnegotiation and not from_client:
                if kind in (PieceKind.SUBNEGOTIATION, PieceKind.OPENING):
                    continue
                self.skips_subnegotiation = False
            if kind is PieceKind.DATA:
                self._data(data, now, out, from_client=from_client)
            elif kind is PieceKind.HIDDEN:
                out += self._answer(data[1], data[2], now, from_client=from_client)
                if out and isinstance(out[-1], LogOut):
                    return joined(out)  # what follows a request does not reach the host
            elif kind is PieceKind.OPENING:
                if codes.ENCRYPTION_STARTS.get(data[0]) == data[1]:
                    return joined([*out, Anomaly.ENCRYPTION, EncryptionStarted()])
            elif kind is PieceKind.SUBNEGOTIATION:
                self._subnegotiation(data, now, out, from_client=from_client)
                stream.in_subnegotiation = True
            else:
                if kind is PieceKind.COMMAND:
                    self._command(data, now, out, from_client=from_client)
                elif kind is PieceKind.NEGOTIATION:
                    self._negotiation(data, now, out, from_client=from_client)
                # IAC SE ends a subnegotiation, and so does any other command.
                out += stream.leave_subnegotiation()
        self.mode.advance(now, out)
        if rest:
            out.append(Unread(rest))
        return joined(out)

    def _data(self, data: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if from_client:
            self.mode.client_data(self.late.for_host(data) if self.late else data, now, out)
            return
        if self._output_is_activity:
            self._logout.activity(now, out)
        self.mode.host_data(data, now, out)

    def _command(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if command == codes.END_RECORD:
            self.mode.end_of_record(command, now, out, from_client=from_client)
            self._follow_framing()
            return
        if from_client and command[1] in codes.KEY_COMMANDS:
            self.mode.client_key(command, now, out)
        out.append(PassSynch() if command[1] == codes.DM else command)

    def _negotiation(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if not from_client and command[2] in FRAMING_OPTIONS:
            self.mode.make_way(now, out)
        if from_client and self.late:
            is_for_host, reply = self.late.negotiate(command)
            if not is_for_host:
                out += self.to_client.tell(reply) if reply else []
                return
        elif self.late:
            self.late.host_negotiated(command)
        out.append(command)
        self._options.overhear(command[1], command[2], from_client=from_client)
        self._follow_framing()

    def _subnegotiation(self, piece: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if not from_client:
            self.mode.make_way(now, out)
        elif self._options.is_on(codes.COM_PORT, by_client=True):
            self._host_side.has_serial_settings = True
        out.append(piece)
        self._options.overhear_subnegotiation(piece, from_client=from_client)

    def _follow_framing(self) -> None:
        """Change the mode with the framing, but not while an answer to the gateway is on its way."""
        if self._options.framing is self._framing:
            return
        if isinstance(self.mode, RecordMode) and self.mode.awaits_answer:
            return
        self._framing = self._options.framing
        if self._framing is Framing.CHARACTERS:
            self.mode = self.characters
        else:
            self.characters.leave()
            if self._host_side.on_screens:
                self._host_side.on_screens()
            self.mode = RecordMode(self._logout.idle, self._logout, self._options, self.to_client)

    # The options that the gateway answers itself

    def _answer(self, verb: int, option: int, now: float, *, from_client: bool) -> list[Output]:
        if from_client and option == codes.LOGOUT and verb == codes.DO:
            return self._logout.receive_do(now)
        if from_client and option == codes.LOGOUT and verb == codes.DONT:
            return self._logout.receive_dont(now)
        is_answer = not from_client and self._host_side.takes_logout_answer(bytes([codes.IAC, verb, option]))
        if is_answer or verb not in codes.REFUSAL_OF:
            return []
        sender = self.to_client if from_client else self._to_host
        out = sender.tell(bytes([codes.IAC, codes.REFUSAL_OF[verb], option]))
        host_warns = not from_client and (verb, option) == (codes.WILL, codes.LOGOUT)
        if host_warns and now >= self._host_warned_at + _HOST_WARNING_INTERVAL:
            self._host_warned_at = now
            self.mode.say(HOST_MESSAGE)
            out.append(Warned(WarningReason.HOST))
        return out

    def bytes_held(self, *, for_client: bool) -> int:
        return len(self.to_client.held if for_client else self._to_host.held)

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`. Activity moves it later without notice; ticking early is harmless."""
        return min(self._clocks_due_at, self.mode.deadline)

    @property
    def _clocks_due_at(self) -> float:
        """The clocks wait a moment for bytes that may yet turn out to be a key."""
        return self._logout.deadline + (REPORT_GAP if self.mode.may_be_a_key else 0.0)

    def tick(self, now: float, undelivered: int = 0, waited: float = 0.0) -> list[Output]:
        """Run the clocks and send waiting text. `undelivered` bytes are on their way to the client."""
        out: list[Output] = []
        self.mode.tick(now, undelivered, out)
        if now >= self._clocks_due_at:
            out += self._logout.tick(now, waited, may_offer=not self.is_5250)
        for reason, ends_at in self._logout.warnings.items():
            if Warned(reason) in out:
                self.mode.warn(reason, ends_at)
        self.mode.advance(now, out)
        return out

    def message(self, text: str, now: float) -> list[Output]:
        out: list[Output] = []
        self.mode.say(text)
        self.mode.advance(now, out)
        return out

    @property
    def record_mode(self) -> bool:
        return self._options.record_mode

    @property
    def terminal_is_known(self) -> bool:
        return bool(self._options.terminal_type)

    @property
    def is_5250(self) -> bool:
        """Whether the client is a 5250, which breaks on text and on a WILL LOGOUT that it did not ask for."""
        if isinstance(self.mode, RecordMode) and self.mode.is_5250:
            return True
        return self._options.terminal_type.startswith(_5250_MODELS)

    @property
    def has_typed(self) -> bool:
        """Whether the user has typed. A last ESC counts, as the session may end before it is decided."""
        return self._logout.has_typed or self.mode.may_be_a_key

    # A client that comes late

    def opening(self, missed: bytes) -> bytes:
        """Return a fresh offer of the host's options, and then the output that it missed."""
        return (
            missed
            if self._raw
            else b"".join(self._options.host_offers()) + missed.replace(b"\xff", b"\xff\xff")
        )

    def repeat_warnings(self, now: float) -> list[Output]:
        out: list[Output] = []
        for reason, ends_at in self._logout.warnings.items():
            self.mode.warn(reason, ends_at)
        self.mode.advance(now, out)
        return out

    # A client that only looks, or goes

    def from_viewer(self, chunk: bytes, now: float) -> list[Output]:
        """Read a client that only looks. Its keys are dropped, and its negotiation goes on."""
        if self._raw:
            return []
        pieces, rest = self.client_rewriter.feed(chunk)
        out: list[Output] = []
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is PieceKind.HIDDEN:
                out += self._answer(data[1], data[2], now, from_client=True)
            elif kind is PieceKind.NEGOTIATION:
                self._negotiation(data, now, out, from_client=True)
        return joined([*out, Unread(rest)] if rest else out)

    def stop_relaying(self, *, keeps_output: bool) -> list[Output]:
        """End the client's keys. If the host's output ends too, close what that left open."""
        self.characters.finish()
        to_client = b"" if keeps_output else self.to_client.cut_short()
        return [TellClient(to_client)] if to_client else []

    def probe(self) -> bytes:
        """Return a command that the client ignores, if one can be sent now."""
        return b"" if self._raw or self.to_client.in_subnegotiation else _NOP

    def closed(self, *, by_client: bool) -> list[Output]:
        rewriter = self.client_rewriter if by_client else self._host
        return [Anomaly.TRUNCATED_COMMAND] if rewriter.holds_a_command else []

    def may_be_resumed(self, now: float) -> bool:
        """Return whether the user has typed, has asked for no logout, and is on no 3270 or 5250 screen."""
        wants_to_end = self._logout.has_refused or self._logout.reason_on_close(now)
        return self.has_typed and not (wants_to_end or self.record_mode)

    def may_say_farewell(self, now: float) -> bool:
        """Whether a last line may follow what the client has been sent so far."""
        return self.mode.takes_text(now)
