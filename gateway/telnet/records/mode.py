"""A session in record mode: where records start and end, and who caused each."""

from gateway.saving import Fields
from gateway.telnet.codes import END_RECORD
from gateway.telnet.commands import TellClient
from gateway.telnet.events import DeadlineMoved, Output
from gateway.telnet.logout import Idle, LogoutOption
from gateway.telnet.options import Framing, Options
from gateway.telnet.reasons import WarningReason
from gateway.telnet.records.ibm3270 import Terminal3270
from gateway.telnet.records.ibm5250 import Terminal5250, is_5250
from gateway.telnet.records.terminal import Sender, Terminal
from gateway.telnet.records.warning import ScreenWarning, Step, wordings
from gateway.telnet.stream import Stream

# So much of the host's first record tells a 5250 from a 3270.
_TELLING_START = 4
# The models that RFC 2355 and RFC 4777 name for printers.
_PRINTERS = (b"IBM-3287", b"IBM-3812", b"IBM-5553")
# While the gateway awaits an answer, a record's start is held back. An answer shows itself within this much.
_MOST_HELD = 18


class RecordMode:
    """A `Mode`, which the session's `TelnetFilter` owns for as long as one framing lasts."""

    SAVED = Fields(
        _framing=Framing,
        _warning=ScreenWarning,
        _terminal=Terminal3270 | Terminal5250 | None,
        _first_start=bytes,
        _host_in_record=bool,
        _client_in_record=bool,
        _sender=Sender | None,
        _held=bytes,
        remade="_idle _logout _options _to_client",
    )

    may_be_a_key = False

    def __init__(self, idle: Idle, logout: LogoutOption, options: Options, to_client: Stream) -> None:
        self._framing = options.framing
        self._idle = idle
        self._logout = logout
        self._options = options
        self._to_client = to_client
        self._warning = ScreenWarning()
        # Without TN3270E, the host's first record says which kind it is.
        self._terminal: Terminal | None = None
        if self._framing is Framing.TN3270E:
            self._terminal = Terminal3270(extended=True)
        self._first_start = b""
        self._host_in_record = self._client_in_record = False
        self._sender: Sender | None = None  # of the client's record, once that is known
        self._held = b""

    @property
    def awaits_answer(self) -> bool:
        """The client still owes the answer to the gateway's read, which the host must never see."""
        return self._warning.step is Step.READING

    @property
    def is_5250(self) -> bool:
        return isinstance(self._terminal, Terminal5250)

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if from_client:
            self._client_ended(now, out)
        else:
            self._host_ended(now, out)

    # From the host

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None:
        if not self._host_in_record:
            self.make_way(now, out)
        self._host_in_record = True
        out.append(data)
        data = _undoubled(data)
        if not self._terminal:
            data = self._first_start + data
            if len(data) < _TELLING_START:
                self._first_start = data
                return
            self._terminal = Terminal5250() if is_5250(data) else Terminal3270(extended=False)
        self._terminal.host_data(data)

    def _host_ended(self, now: float, out: list[Output]) -> None:
        out.append(END_RECORD)
        if not self._host_in_record:
            return
        self._host_in_record = False
        if not self._terminal:
            self._terminal = Terminal3270(extended=False)
            self._terminal.host_data(self._first_start)
        if isinstance(self._terminal, Terminal3270):
            self._terminal.agree(self._options.tn3270e_functions)
        self._terminal.host_ended(now)

    def make_way(self, now: float, out: list[Output]) -> None:
        _send(self._warning.make_way(self._terminal, now), out)

    # From the client

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None:
        self._client_in_record = True
        if not self._sender:
            terminal = self._terminal
            self._sender = terminal.client_data(_undoubled(data), now) if terminal else Sender.USER
        data, self._held = self._held + data, b""
        if self._sender is Sender.GATEWAY:
            self._warning.answer_data(_undoubled(data))
        elif not self._sender and self.awaits_answer and len(data) <= _MOST_HELD:
            self._held = data
        else:
            self._pass_on(data, self._sender, now, out)

    def _client_ended(self, now: float, out: list[Output]) -> None:
        sender, held, terminal = self._sender, self._held, self._terminal
        if not sender and terminal and self._client_in_record:
            sender = terminal.client_ended(now)
        self._client_in_record, self._sender, self._held = False, None, b""
        if sender is Sender.GATEWAY and isinstance(terminal, Terminal3270):
            self._follow_the_clocks()
            _send(self._warning.answer_ended(terminal, now), out)
        else:
            self._pass_on(held + END_RECORD, sender, now, out)

    def _pass_on(self, data: bytes, sender: Sender | None, now: float, out: list[Output]) -> None:
        if sender is Sender.USER:
            self._warning.key_pressed()
            self._logout.key_pressed(now, out)
        out.append(data)

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        self._warning.key_pressed()
        self._logout.key_pressed(now, out)

    # Warnings

    @property
    def deadline(self) -> float:
        return self._warning.deadline

    def warn(self, reason: WarningReason, ends_at: float) -> None:
        if self._idle.screen != "off":
            texts = wordings(reason, self._idle.message) if self._idle.screen == "text" else ()
            self._warning.add(reason, texts, ends_at)

    def advance(self, now: float, out: list[Output]) -> None:
        if not self._terminal or self._idle.screen == "off":
            return
        self._follow_the_clocks()
        deadline = self._warning.deadline
        _send(self._warning.advance(self._terminal, now, may_start=self._may_start()), out)
        if self._warning.deadline < deadline:
            out.append(DeadlineMoved())

    def _follow_the_clocks(self) -> None:
        if not self._logout.warned_idle:
            self._warning.lift(WarningReason.IDLE)
        # A stall may have put either end off.
        self._warning.move_end(WarningReason.IDLE, self._logout.idle_ends_at)
        self._warning.move_end(WarningReason.MAX_DURATION, self._logout.ends_at)

    def _may_start(self) -> bool:
        if self._host_in_record or self._client_in_record or self._to_client.in_subnegotiation:
            return False
        model = self._options.terminal_type
        is_display = not model or (model.startswith(b"IBM-") and not model.startswith(_PRINTERS))
        return is_display and self._framing is self._options.framing

    # Text would corrupt a record, and no activity here waits for time to reveal it.

    def say(self, text: str) -> None:
        pass

    def takes_text(self, now: float) -> bool:
        return False

    def tick(self, now: float, undelivered: int, out: list[Output]) -> None:
        pass


def _undoubled(data: bytes) -> bytes:
    return data.replace(b"\xff\xff", b"\xff")


def _send(records: list[bytes], out: list[Output]) -> None:
    out += (TellClient(record.replace(b"\xff", b"\xff\xff") + END_RECORD) for record in records)
