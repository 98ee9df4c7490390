"""One session's policy: what crosses, what the gateway answers itself, and when the logout starts.

Each method takes what happened and the time, and returns commands and events, in order. Telnet's commands are
dealt with here. The data between them goes to the session's `Mode`.
"""

from copy import copy
from math import inf

from gateway.saving import Fields, Record, restore, save
from gateway.telnet import codes
from gateway.telnet.characters import CharacterMode, TerminalInput
from gateway.telnet.commands import LogOut, PassSynch, TellClient, TellHost, Unread
from gateway.telnet.events import EncryptionStarted, Output, Warned
from gateway.telnet.keyboard import REPORT_GAP
from gateway.telnet.logout import Idle, LogoutOption
from gateway.telnet.mode import Mode
from gateway.telnet.options import FRAMING_OPTIONS, Framing, Options
from gateway.telnet.reasons import Reason, WarningReason
from gateway.telnet.records.mode import RecordMode
from gateway.telnet.rewriter import Anomaly, PieceKind, Rewriter
from gateway.telnet.stream import HostSide, Stream, joined

HOST_MESSAGE = "The host is about to log you out."
# A host that repeats its WILL is answered each time, but the user is told only this often.
_HOST_WARNING_INTERVAL = 10.0
_HIDDEN_WITH_ENCRYPTION = codes.HIDDEN.union(codes.ENCRYPTION_STARTS)
_NOP = b"\xff\xf1"
# The displays and printers of RFC 1205 and RFC 4777. No 3270 model begins so.
_5250_MODELS = (b"IBM-31", b"IBM-34", b"IBM-38", b"IBM-5")


class TelnetFilter:
    """Decides what becomes of each byte of one session, and what its clocks do. The relay owns it."""

    SAVED = Fields(
        _client=Rewriter,
        _host=Rewriter,
        _to_host=Stream,
        _to_client=Stream,
        _options=Options,
        _logout=LogoutOption,
        _characters=CharacterMode,
        _framing=Framing,
        _host_warned_at=float,
        remade="_hidden _idle _raw _output_is_activity _mode",
    )

    def __init__(
        self,
        idle: Idle,
        terminal: TerminalInput,
        *,
        max_duration: float,
        accept_requests: bool,
        refuse_encryption: bool,
        raw: bool = False,
        keeps_client: bool = False,
        now: float,
    ) -> None:
        hidden = self._hidden = _HIDDEN_WITH_ENCRYPTION if refuse_encryption else codes.HIDDEN
        self._idle = idle
        self._raw = raw  # no byte is Telnet
        self._output_is_activity = idle.activity == "any"
        self._client, self._host = Rewriter(hidden), Rewriter(hidden)
        self._to_host, self._to_client = Stream(TellHost), Stream(TellClient, is_telnet=not raw)
        self._options = Options()
        self._logout = LogoutOption(
            idle, max_duration, accept_requests, self._to_client, now, keeps_client=keeps_client
        )
        self._characters = CharacterMode(idle, self._logout, terminal, self._to_client, doubles_255=not raw)
        self._mode: Mode = self._characters
        self._framing = Framing.CHARACTERS  # that of `_mode`
        self._host_warned_at = -inf

    def save(self) -> Record:
        records = None if self._mode is self._characters else save(self._mode)
        return {"fields": self.SAVED.save(self), "records": records}

    def restore(self, record: Record) -> None:
        self.SAVED.restore(self, record["fields"])
        if record["records"]:
            self._mode = RecordMode(self._idle, self._logout, self._options, self._to_client)
            restore(self._mode, record["records"])

    # Bytes

    def from_client(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if (self._client.at_rest and 255 not in chunk) or self._raw:
            self._mode.client_data(chunk, now, out)
            return out
        return self._rewrite(chunk, now, from_client=True)

    def from_host(self, chunk: bytes, now: float) -> list[Output]:
        out: list[Output] = []
        if (self._host.at_rest and 255 not in chunk) or self._raw:
            if self._output_is_activity:
                self._logout.activity(now, out)
            self._mode.host_data(chunk, now, out)
            return out
        return self._rewrite(chunk, now, from_client=False)

    def _rewrite(self, chunk: bytes, now: float, *, from_client: bool) -> list[Output]:
        rewriter, stream = (self._client, self._to_host) if from_client else (self._host, self._to_client)
        pieces, rest = rewriter.feed(chunk)
        out: list[Output] = []
        for piece in pieces:
            if isinstance(piece, Anomaly):
                out.append(piece)
                continue
            kind, data = piece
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
                stream.enter_subnegotiation()
            else:
                if kind is PieceKind.COMMAND:
                    self._command(data, now, out, from_client=from_client)
                elif kind is PieceKind.NEGOTIATION:
                    self._negotiation(data, now, out, from_client=from_client)
                # IAC SE ends a subnegotiation, and so does any other command.
                out += stream.leave_subnegotiation()
        self._mode.advance(now, out)
        if rest:
            out.append(Unread(rest))
        return joined(out)

    def _data(self, data: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if from_client:
            self._mode.client_data(data, now, out)
            return
        if self._output_is_activity:
            self._logout.activity(now, out)
        self._mode.host_data(data, now, out)

    def _command(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if command == codes.END_RECORD:
            self._mode.end_of_record(command, now, out, from_client=from_client)
            self._follow_framing()
            return
        if from_client and command[1] in codes.KEY_COMMANDS:
            self._mode.client_key(command, now, out)
        out.append(PassSynch() if command[1] == codes.DM else command)

    def _negotiation(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if not from_client and command[2] in FRAMING_OPTIONS:
            self._mode.make_way(now, out)
        out.append(command)
        self._options.overhear(command[1], command[2], from_client=from_client)
        self._follow_framing()

    def _subnegotiation(self, piece: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if not from_client:
            self._mode.make_way(now, out)
        out.append(piece)
        self._options.overhear_subnegotiation(piece, from_client=from_client)

    def _follow_framing(self) -> None:
        """Change the mode with the framing, but not while an answer to the gateway is on its way."""
        if self._options.framing is self._framing:
            return
        if isinstance(self._mode, RecordMode) and self._mode.awaits_answer:
            return
        self._framing = self._options.framing
        if self._framing is Framing.CHARACTERS:
            self._mode = self._characters
        else:
            self._characters.leave()
            self._mode = RecordMode(self._idle, self._logout, self._options, self._to_client)

    # The options that the gateway answers itself

    def _answer(self, verb: int, option: int, now: float, *, from_client: bool) -> list[Output]:
        if from_client and option == codes.LOGOUT and verb == codes.DO:
            return self._logout.receive_do(now)
        if from_client and option == codes.LOGOUT and verb == codes.DONT:
            return self._logout.receive_dont(now)
        if verb not in codes.REFUSAL_OF:
            return []
        sender = self._to_client if from_client else self._to_host
        out = sender.tell(bytes([codes.IAC, codes.REFUSAL_OF[verb], option]))
        host_warns = not from_client and (verb, option) == (codes.WILL, codes.LOGOUT)
        if host_warns and now >= self._host_warned_at + _HOST_WARNING_INTERVAL:
            self._host_warned_at = now
            self._mode.say(HOST_MESSAGE)
            out.append(Warned(WarningReason.HOST))
        return out

    def bytes_held(self, *, for_client: bool) -> int:
        return len(self._to_client.held if for_client else self._to_host.held)

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`. Activity moves it later without notice; ticking early is harmless."""
        return min(self._clocks_due_at, self._mode.deadline)

    @property
    def _clocks_due_at(self) -> float:
        """The clocks wait a moment for bytes that may yet turn out to be a key."""
        return self._logout.deadline + (REPORT_GAP if self._mode.may_be_a_key else 0.0)

    def tick(self, now: float, undelivered: int = 0, waited: float = 0.0) -> list[Output]:
        """`undelivered` is how many bytes are on their way to the client."""
        out: list[Output] = []
        self._mode.tick(now, undelivered, out)
        if now >= self._clocks_due_at:
            out += self._logout.tick(now, waited, may_offer=not self.is_5250)
        if Warned(WarningReason.IDLE) in out:
            self._mode.warn(WarningReason.IDLE, self._logout.idle_ends_at)
        if Warned(WarningReason.MAX_DURATION) in out:
            self._mode.warn(WarningReason.MAX_DURATION, self._logout.ends_at)
        self._mode.advance(now, out)
        return out

    def message(self, text: str, now: float) -> list[Output]:
        out: list[Output] = []
        self._mode.say(text)
        self._mode.advance(now, out)
        return out

    @property
    def record_mode(self) -> bool:
        return self._options.record_mode

    @property
    def terminal_is_known(self) -> bool:
        return bool(self._options.terminal_type)

    @property
    def is_5250(self) -> bool:
        """Its clients break on text, and on a WILL LOGOUT that they did not ask for."""
        if isinstance(self._mode, RecordMode) and self._mode.is_5250:
            return True
        return self._options.terminal_type.startswith(_5250_MODELS)

    @property
    def was_asked_to_end(self) -> bool:
        return self._logout.has_refused

    @property
    def has_typed(self) -> bool:
        """A last ESC counts, since the session may end before it can turn into a report."""
        return self._logout.has_typed or self._mode.may_be_a_key

    @property
    def warned(self) -> bool:
        return self._logout.warned

    def idle_seconds(self, now: float) -> float:
        return self._logout.idle_seconds(now)

    # A client that goes, and one that returns

    def probe(self) -> bytes:
        """A command that the client ignores, if one can be sent now."""
        return b"" if self._raw or self._to_client.in_subnegotiation else _NOP

    def client_left(self, now: float) -> list[Output]:
        """End what it left open. The host's side and the clocks go on."""
        out: list[Output] = []
        self._characters.drop_client(now, out)
        self._client = Rewriter(self._hidden)
        if ending := self._to_host.cut_short():
            out.append(TellHost(ending))
        return out

    def client_returned(self, now: float) -> list[Output]:
        out: list[Output] = []
        self._to_client.held = b""
        self._characters.leave()
        self._logout.change_client(now, out)
        if self._logout.warned:  # of the time limit, which the new client has not heard of
            self._mode.warn(WarningReason.MAX_DURATION, self._logout.ends_at)
            self._mode.advance(now, out)
        return out

    # A client that is kept through a logout

    def from_client_in_logout(self, chunk: bytes, now: float) -> list[Output]:
        """Its keys are dropped. Its negotiation goes on."""
        if self._raw:
            return []
        pieces, rest = self._client.feed(chunk)
        out: list[Output] = []
        for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
            if kind is PieceKind.HIDDEN:
                out += self._answer(data[1], data[2], now, from_client=True)
            elif kind is PieceKind.NEGOTIATION:
                self._negotiation(data, now, out, from_client=True)
        return joined([*out, Unread(rest)] if rest else out)

    def from_host_in_logout(self, chunk: bytes) -> bytes:
        """Return what the client gets of the bytes that the logout has read."""
        if self._raw:
            return chunk
        crossing = []
        while chunk:
            pieces, chunk = self._host.feed(chunk)
            for kind, data in (piece for piece in pieces if isinstance(piece, tuple)):
                if kind is PieceKind.NEGOTIATION:
                    self._options.overhear(data[1], data[2], from_client=False)
                if kind not in (PieceKind.HIDDEN, PieceKind.OPENING):
                    crossing.append(data)
        return b"".join(crossing)

    def begin_afresh(self, now: float) -> None:
        self._characters.leave()
        self._logout.begin_afresh(now)

    # The end

    def closed(self, *, by_client: bool) -> list[Output]:
        rewriter = self._client if by_client else self._host
        return [Anomaly.TRUNCATED_COMMAND] if rewriter.holds_a_command else []

    def agreed_logout(self, now: float) -> Reason | None:
        """The logout that the client has agreed to, if it goes away now."""
        return self._logout.reason_on_close(now)

    def take_over(self) -> tuple[list[Output], HostSide]:
        """Stop relaying, for a logout: end what either peer left open, and hand over the host's side."""
        self._characters.finish()
        to_client = self._to_client.cut_short()
        host_side = HostSide(copy(self._host), self._options, opening=self._to_host.cut_short())
        return [TellClient(to_client)] if to_client else [], host_side

    def may_say_farewell(self, now: float) -> bool:
        """Whether a last line may follow what the client has been sent so far."""
        return self._mode.takes_text(now)
