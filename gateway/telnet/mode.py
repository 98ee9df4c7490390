"""What a filter asks of the two ways to read a session's data: as characters, or as records."""

from typing import Protocol

from gateway.telnet.events import Output
from gateway.telnet.reasons import WarningReason


class Mode(Protocol):
    """Tells the `LogoutOption` what is activity, and tells the user of its warnings.

    Methods add their commands and events to `out`. Data comes as it is on the wire.
    """

    def client_data(self, data: bytes, now: float, out: list[Output]) -> None: ...

    def host_data(self, data: bytes, now: float, out: list[Output]) -> None: ...

    def client_key(self, command: bytes, now: float, out: list[Output]) -> None:
        """The client sent a Telnet command that stands for a key."""

    def end_of_record(self, command: bytes, now: float, out: list[Output], *, from_client: bool) -> None:
        """Pass on IAC EOR."""

    def make_way(self, now: float, out: list[Output]) -> None:
        """The host's next command may change how the client reads what follows it."""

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
        """A line would do no damage if it were sent now."""

    def advance(self, now: float, out: list[Output]) -> None:
        """Send what is waiting for the user, if the stream can take it."""
