"""A line's connection to its host, through every redial. Its output is read all the while."""

from math import inf

import trio

from gateway.config.settings import Host
from gateway.device.state import DeviceFacts
from gateway.device.terminal import Terminal
from gateway.net.leg import READ, Leg
from gateway.pace import Alarm
from gateway.telnet.host import HostSide

_HANGUP_TIME = 1.0
_MOST_READS = 256  # more than a socket holds


class Connection:
    """One TCP connection to the host: its socket, the parser of its output, and what its screen has shown."""

    def __init__(
        self, leg: Leg, host: Host, facts: DeviceFacts | None = None, *, redialled: bool = False
    ) -> None:
        """Begin to read a new connection. `facts` are what an earlier one showed of the same device."""
        self.leg = leg
        self.opened_at, self.ended_at = trio.current_time(), inf
        self.is_end_noted = False  # in the recording
        self.terminal = Terminal(host.logout.profile, self.opened_at, identify=host.identify, facts=facts)
        self.side = HostSide(
            self.terminal,
            raw=host.protocol == "raw",
            refuses_encryption=host.encryption == "refuse",
            redialled=redialled,
        )

    def start_afresh(self, host: Host, facts: DeviceFacts | None) -> None:
        """Forget the screen before the next login, since a free line's output was not followed."""
        self.terminal = Terminal(
            host.logout.profile, trio.current_time(), identify=host.identify, facts=facts
        )
        self.side.terminal, self.side.on_data = self.terminal, self.terminal.host_said
        self.side.redialled = True

    @property
    def facts(self) -> DeviceFacts:
        return self.terminal.shown(trio.current_time()).facts

    @property
    def is_gone(self) -> bool:
        """Whether the connection has ended, so that nothing more can be typed and answered."""
        return self.leg.ended or self.leg.closing

    @property
    def was_closed_by_host(self) -> bool:
        """Whether the host closed it. One that exits with input unread sends a reset, which counts."""
        return self.leg.ended and (not self.leg.lost or self.leg.was_reset)

    def read_alone(self, chunk: bytes, now: float) -> None:
        """Read the host's output while no client is relayed, and answer its negotiation."""
        replies, rest = self.side.receive(chunk, now)
        if replies:
            self.leg.reply(replies)
        if rest:
            self.leg.unread(rest)

    def read_waiting_output(self) -> None:
        """Read what has come, so that a gateway that runs late does not take its delay for silence."""
        if self.leg.interest & READ:
            self.leg.read(trio.current_time())

    def read_all_waiting_output(self) -> None:
        for _ in range(_MOST_READS):
            if not self.leg.input_waits:
                break
            self.leg.read(trio.current_time())

    def end_clients_command(self) -> None:
        """Close a subnegotiation that the client left open, so that what follows is read as keys."""
        if ending := self.side.to_host.cut_short():
            self.leg.send(ending)

    def drop_unsent_keys(self) -> None:
        self.leg.drop_queue(framed=not self.side.raw)
        self.leg.release()

    async def hang_up(self, alarm: Alarm) -> None:
        """Close in order, and give a console server a moment to free the line for the next caller."""
        self.leg.attach(self.read_alone, alarm.ring)
        self.leg.send_eof()
        await alarm.wait_for(lambda: self.leg.ended, trio.current_time() + _HANGUP_TIME)
