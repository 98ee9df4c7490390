"""A session in record mode: where records start and end, and who caused each."""

from gateway.telnet.codes import END_RECORD
from gateway.telnet.events import DeadlineMoved, Output, TellClient
from gateway.telnet.logout_option import Idle, LogoutOption
from gateway.telnet.options import Framing, Options
from gateway.telnet.reasons import WarningReason
from gateway.telnet.records.ibm3270 import Terminal3270
from gateway.telnet.records.ibm5250 import Terminal5250, is_5250
from gateway.telnet.records.terminal import RecordTerminal, Sender
from gateway.telnet.records.warning import ScreenWarning, WarningStep, wordings
from gateway.telnet.stream import Stream

# So much of the host's first record tells a 5250 from a 3270.
_TELLING_START = 4
# The models that RFC 2355 and RFC 4777 name for printers.
_PRINTERS = (b"IBM-3287", b"IBM-3812", b"IBM-5553")
# While the gateway awaits an answer, a record's start is held back. An answer shows itself within this much.
_MOST_HELD = 18


class RecordMode:
    """A `Mode`, which the session's `TelnetFilter` owns for as long as one framing lasts."""

    may_be_a_key = False

    def __init__(self, idle: Idle, logout: LogoutOption, options: Options, to_client: Stream) -> None:
        self.framing = options.framing
        self._idle = idle
        self._logout = logout
        self._options = options
        self._to_client = to_client
        self.warning = ScreenWarning()
        # Without TN3270E, the host's first record says which kind it is.
        self.terminal: RecordTerminal | None = None
        if self.framing is Framing.TN3270E:
            self.terminal = Terminal3270(extended=True)
        self._first_start = b""
        self.host_in_record = self.client_in_record = False
        self.sender: Sender | None = None  # of the client's record, once that is known
        self.held = b""
        self.missed_start = False  # of the host's record, which began before an upgrade

    @property
    def awaits_answer(self) -> bool:
        """The client still owes the answer to the gateway's read, which the host must never see."""
        return self.warning.step is WarningStep.READING

    @property
    def is_5250(self) -> bool:
        return isinstance(self.terminal, Terminal5250)

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        if from_client:
            self._client_ended(now, out)
        else:
            self._host_ended(now, out)

    # From the host

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None:
        if not self.host_in_record:
            self.make_way(now, out)
        self.host_in_record = True
        out.append(data)
        if self.missed_start:
            return
        data = _undoubled(data)
        if not self.terminal:
            data = self._first_start + data
            if len(data) < _TELLING_START:
                self._first_start = data
                return
            self.terminal = Terminal5250() if is_5250(data) else Terminal3270(extended=False)
        self.terminal.host_data(data)

    def _host_ended(self, now: float, out: list[Output]) -> None:
        out.append(END_RECORD)
        if not self.host_in_record:
            return
        self.host_in_record = False
        if self.missed_start:
            self.missed_start = False
            return
        if not self.terminal:
            self.terminal = Terminal3270(extended=False)
            self.terminal.host_data(self._first_start)
        if isinstance(self.terminal, Terminal3270):
            self.terminal.agree(self._options.tn3270e_functions)
        self.terminal.host_ended(now)

    def make_way(self, now: float, out: list[Output]) -> None:
        _send(self.warning.make_way(self.terminal, now), out)

    # From the client

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None:
        self.client_in_record = True
        if not self.sender:
            terminal = self.terminal
            self.sender = terminal.client_data(_undoubled(data), now) if terminal else Sender.USER
        data, self.held = self.held + data, b""
        if self.sender is Sender.GATEWAY:
            self.warning.answer_data(_undoubled(data))
        elif not self.sender and self.awaits_answer and len(data) <= _MOST_HELD:
            self.held = data
        else:
            self._pass_on(data, self.sender, now, out)

    def _client_ended(self, now: float, out: list[Output]) -> None:
        sender, held, terminal = self.sender, self.held, self.terminal
        if not sender and terminal and self.client_in_record:
            sender = terminal.client_ended(now)
        self.client_in_record, self.sender, self.held = False, None, b""
        if sender is Sender.GATEWAY and isinstance(terminal, Terminal3270):
            self._follow_the_clocks()
            _send(self.warning.answer_ended(terminal, now), out)
        else:
            self._pass_on(held + END_RECORD, sender, now, out)

    def _pass_on(self, data: bytes, sender: Sender | None, now: float, out: list[Output]) -> None:
        if sender is Sender.USER:
            self.warning.key_pressed()
            self._logout.key_pressed(now, out)
        out.append(data)

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        self.warning.key_pressed()
        self._logout.key_pressed(now, out)

    # Warnings

    @property
    def deadline(self) -> float:
        return self.warning.deadline

    def warn(self, reason: WarningReason, ends_at: float) -> None:
        if self._idle.screen != "off":
            texts = wordings(reason, self._idle.message) if self._idle.screen == "text" else ()
            self.warning.add(reason, texts, ends_at)

    def advance(self, now: float, out: list[Output]) -> None:
        if not self.terminal or self._idle.screen == "off":
            return
        self._follow_the_clocks()
        deadline = self.warning.deadline
        _send(self.warning.advance(self.terminal, now, may_start=self._may_start()), out)
        if self.warning.deadline < deadline:
            out.append(DeadlineMoved())

    def _follow_the_clocks(self) -> None:
        if not self._logout.warned_idle:
            self.warning.lift(WarningReason.IDLE)
        # A stall may have put either end off.
        self.warning.move_end(WarningReason.IDLE, self._logout.idle_ends_at)
        self.warning.move_end(WarningReason.MAX_DURATION, self._logout.ends_at)

    def _may_start(self) -> bool:
        if self.host_in_record or self.client_in_record or self._to_client.in_subnegotiation:
            return False
        model = self._options.terminal_type
        is_display = not model or (model.startswith(b"IBM-") and not model.startswith(_PRINTERS))
        return is_display and self.framing is self._options.framing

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
