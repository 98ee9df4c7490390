"""One session's policy: what crosses, what the gateway answers itself, and when the logout starts.

Each method takes what happened and the time, and returns actions to carry out in order.
"""

from math import inf

from gateway.protocol import telnet
from gateway.protocol.actions import Action, LogOut, Notice, TellClient, TellHost, Unread, Warned
from gateway.protocol.keyboard import REPORT_GAP, Keyboard
from gateway.protocol.logout import Idle, LogoutOption
from gateway.protocol.options import Options
from gateway.protocol.outbox import SEQUENCE_WAIT, Lines
from gateway.protocol.rewriter import Kind, Rewriter
from gateway.protocol.screen import Screen
from gateway.protocol.takeover import LastInput, Takeover
from gateway.protocol.transfer import Transfer
from gateway.protocol.words import Anomaly, WarningReason

END_MESSAGE = "This session has a time limit: you will be logged out in {remaining}. Save your work."
HOST_MESSAGE = "The host is about to log you out."
# A host that repeats its WILL is answered each time, but the user is told only this often.
_HOST_WARNING_INTERVAL = 10.0
_HIDDEN_WITH_ENCRYPTION = telnet.HIDDEN.union(telnet.ENCRYPTION_STARTS)


class Conversation:
    def __init__(
        self, idle: Idle, *, max_duration: float, accept_requests: bool, refuse_encryption: bool, now: float
    ) -> None:
        hidden = _HIDDEN_WITH_ENCRYPTION if refuse_encryption else telnet.HIDDEN
        self.logout = LogoutOption(idle, max_duration, accept_requests, now)
        self.had_input = False
        # The gateway's commands that wait for a subnegotiation to end.
        self.held_for_client = self.held_for_host = b""
        self._idle = idle
        self._output_is_activity = idle.activity == "any"
        self._client = Rewriter(hidden)
        self._host = Rewriter(hidden)
        self._options = Options()
        self._keyboard = Keyboard()
        self._transfer = Transfer()
        self._screen = Screen()
        self._lines = Lines()
        self._typed, self._typed_at, self._typed_position = b"", -inf, 0
        self._host_warned_at = -inf

    # Bytes

    def from_client(self, chunk: bytes, now: float) -> list[Action]:
        actions: list[Action] = []
        if self._client.at_rest and 255 not in chunk:
            self._client_data(chunk, now, actions)
            return actions
        return self._rewrite(chunk, now, from_client=True)

    def from_host(self, chunk: bytes, now: float) -> list[Action]:
        actions: list[Action] = []
        if self._host.at_rest and 255 not in chunk:
            self._host_data(chunk, now, actions)
        else:
            actions = self._rewrite(chunk, now, from_client=False)
        if self._lines.waiting:
            actions += self._say(now)
        return actions

    def _client_data(self, data: bytes, now: float, actions: list[Action]) -> None:
        if not self.had_input:
            self.had_input = True
            actions.append(Notice.FIRST_INPUT)
        actions.append(data)
        if self._transfer.watching or 1 in data or 24 in data:
            self._transfer.from_client(data, now)
            self._count_transfer(actions)
        if self._keyboard.feed(data, now):
            self._key_pressed(data[-64:], now, actions)
        else:
            actions.append(Notice.DEADLINE_MOVED)

    def _host_data(self, data: bytes, now: float, actions: list[Action]) -> None:
        actions.append(data)
        self._screen.write(data, now)
        if self._transfer.watching:
            self._transfer.from_host(data, now)
            self._count_transfer(actions)
        if self._output_is_activity:
            actions += self._activity(now)

    def _rewrite(self, chunk: bytes, now: float, *, from_client: bool) -> list[Action]:
        pieces, rest = (self._client if from_client else self._host).feed(chunk)
        actions: list[Action] = []
        for piece in pieces:
            if isinstance(piece, Anomaly):
                actions.append(piece)
                continue
            kind, data = piece
            if kind is Kind.DATA:
                (self._client_data if from_client else self._host_data)(data, now, actions)
            elif kind is Kind.HIDDEN:
                actions += self._answer(data[1], data[2], now, from_client=from_client)
                if actions and isinstance(actions[-1], LogOut):
                    return _joined(actions)  # what follows a request does not reach the host
            elif kind is Kind.CLOSED:
                actions += self._release(to_client=not from_client)
            elif kind is Kind.OPENING:
                if telnet.ENCRYPTION_STARTS.get(data[0]) == data[1]:
                    return _joined([*actions, Anomaly.ENCRYPTION, Notice.ENCRYPTION_STARTED])
            elif kind is Kind.COMMAND:
                self._command(data, now, actions, from_client=from_client)
            else:
                if kind is Kind.NEGOTIATION:
                    self._options.overhear(data[1], data[2], from_client=from_client)
                actions.append(data)
        if not (self._client if from_client else self._host).in_subnegotiation:
            actions += self._release(to_client=not from_client)
        return _joined([*actions, Unread(rest)] if rest else actions)

    def _command(self, command: bytes, now: float, actions: list[Action], *, from_client: bool) -> None:
        if from_client and command[1] in telnet.KEY_COMMANDS:
            if not self.had_input:
                self.had_input = True
                actions.append(Notice.FIRST_INPUT)
            self._key_pressed(command, now, actions)
        actions.append(Notice.SYNCH if command[1] == telnet.DM else command)

    # The options that the gateway answers itself

    def _answer(self, verb: int, option: int, now: float, *, from_client: bool) -> list[Action]:
        if from_client and option == telnet.LOGOUT and verb == telnet.DO:
            return self._placed(self.logout.receive_do(now))
        if from_client and option == telnet.LOGOUT and verb == telnet.DONT:
            return self._placed(self.logout.receive_dont(now))
        if verb not in telnet.REFUSAL_OF:
            return []
        refusal = bytes([telnet.IAC, telnet.REFUSAL_OF[verb], option])
        actions = self._placed([TellClient(refusal) if from_client else TellHost(refusal)])
        host_warns = not from_client and (verb, option) == (telnet.WILL, telnet.LOGOUT)
        if host_warns and now >= self._host_warned_at + _HOST_WARNING_INTERVAL:
            self._host_warned_at = now
            self._lines.add(HOST_MESSAGE)
            actions.append(Warned(WarningReason.HOST))
        return actions

    def _placed(self, actions: list[Action]) -> list[Action]:
        """Hold back the gateway's bytes that would land inside a subnegotiation."""
        placed: list[Action] = []
        for action in actions:
            if isinstance(action, TellClient) and self._host.in_subnegotiation:
                self.held_for_client += action.data
                placed.append(Notice.REPLIES_HELD)
            elif isinstance(action, TellHost) and self._client.in_subnegotiation:
                self.held_for_host += action.data
                placed.append(Notice.REPLIES_HELD)
            else:
                placed.append(action)
        return placed

    def _release(self, *, to_client: bool) -> list[Action]:
        if to_client:
            held, self.held_for_client = self.held_for_client, b""
            return [TellClient(held)] if held else []
        held, self.held_for_host = self.held_for_host, b""
        return [TellHost(held)] if held else []

    # Activity

    def _key_pressed(self, keys: bytes, now: float, actions: list[Action]) -> None:
        self._typed, self._typed_at, self._typed_position = keys, now, self._screen.position
        if self.logout.calm:
            self.logout.active_at = now
        else:
            actions += self._activity(now)

    def _activity(self, now: float) -> list[Action]:
        if self._lines.waiting:
            self._lines.discard(self._idle.message)
        return self._placed(self.logout.activity(now))

    def _count_transfer(self, actions: list[Action]) -> None:
        """A transfer is activity until it ends, which moves with every packet."""
        if self._transfer.until < self.logout.busy_until:
            actions.append(Notice.DEADLINE_MOVED)
        elif self._transfer.until > self.logout.busy_until and not self.logout.calm:
            actions += self._activity(self.logout.active_at)
        self.logout.busy_until = self._transfer.until

    # Time and text

    @property
    def deadline(self) -> float:
        """When to call `tick`. Activity moves it later without notice; ticking early is harmless."""
        text_at = self._lines.retry_at if self._lines.waiting else inf
        return min(self.logout.deadline + self._doubt, self._keyboard.deadline, text_at)

    @property
    def _doubt(self) -> float:
        """How long the clocks wait for bytes that may yet turn out to be a key."""
        return REPORT_GAP if self._keyboard.deadline < inf else 0.0

    def tick(self, now: float) -> list[Action]:
        actions: list[Action] = []
        if now >= self._keyboard.deadline:
            self._keyboard.forget()
            self._key_pressed(b"\x1b", now, actions)
        if now >= self.logout.deadline + self._doubt:
            actions += self._placed(self.logout.tick(now))
        if Warned(WarningReason.IDLE) in actions and self._idle.message:
            self._lines.add(self._idle.message, self.logout.idle_ends_at)
        if Warned(WarningReason.MAX_DURATION) in actions:
            self._lines.add(END_MESSAGE, self.logout.ends_at)
        return actions + self._say(now) if self._lines.waiting else actions

    def message(self, text: str, now: float) -> list[Action]:
        self._lines.add(text)
        return self._say(now)

    @property
    def record_mode(self) -> bool:
        return self._options.record_mode

    def _say(self, now: float) -> list[Action]:
        """Send the waiting text, if the stream can take it."""
        lines = self._lines
        if self.record_mode:
            lines.take(now)
            return []
        if now < self._transfer.until:
            retry_at = self._transfer.until
        elif self._host.in_subnegotiation:
            retry_at = inf  # only the host's next bytes can end it
        elif self._screen.mid_sequence and now < lines.patience_ends_at:
            retry_at = lines.patience_ends_at = min(lines.patience_ends_at, now + SEQUENCE_WAIT)
        else:
            return [TellClient(lines.take(now))]
        sooner, lines.retry_at = retry_at < lines.retry_at, retry_at
        return [Notice.DEADLINE_MOVED] if sooner else []

    # The end

    def closed(self, *, by_client: bool) -> list[Action]:
        return (
            [Anomaly.TRUNCATED_COMMAND] if (self._client if by_client else self._host).holds_a_command else []
        )

    def take_over(self) -> tuple[list[Action], Takeover]:
        """Stop relaying, for a logout: end what either peer left open, and hand over the host's side."""
        to_client = telnet.END_SUBNEGOTIATION * self._host.in_subnegotiation + self.held_for_client
        self.held_for_client = b""
        takeover = Takeover(
            self._host,
            self._screen,
            self._options,
            LastInput(self._typed, self._typed_at, self._typed_position),
            opening=telnet.END_SUBNEGOTIATION * self._client.in_subnegotiation + self.held_for_host,
        )
        return [TellClient(to_client)] if to_client else [], takeover

    def may_say_farewell(self, now: float) -> bool:
        """Whether a last line may follow what the client has been sent so far."""
        return not self.record_mode and now >= self._transfer.until


def _joined(actions: list[Action]) -> list[Action]:
    """Join neighbouring bytes, so that they leave in one write."""
    joined: list[Action] = []
    for action in actions:
        match joined[-1:], action:
            case [bytes(earlier)], bytes(later):
                joined[-1] = earlier + later
            case [TellClient(earlier)], TellClient(later):
                joined[-1] = TellClient(earlier + later)
            case [TellHost(earlier)], TellHost(later):
                joined[-1] = TellHost(earlier + later)
            case _:
                joined.append(action)
    return joined
