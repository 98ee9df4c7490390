"""What a caller meets at an exclusive line.

free         it is let in
busy         it is told since when, and how long the holder has been idle; not who that is
logging_out  it waits for the outcome, for up to `connect_timeout`; the kernel keeps what it types
quarantined  it is refused, unless an operator has invited it
"""

import time

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.enforce.line import Hold, Line, Purpose
from gateway.enforce.lines import Lines
from gateway.net.admission import Refused
from gateway.protocol.words import LineState, Refusal, spell_duration
from gateway.session.session import Session

INVITATION_TIME = 300.0
# Only one of them can get the line, and each holds one of the gateway's places.
_MOST_WAITERS = 16
_LOGGING_OUT_TEXT = "This line is busy: its last session is still being logged out. Try again later."


@attrs.frozen
class _Invitation:
    """An operator's leave for one caller to enter a quarantined line."""

    client: str  # an IP address
    expires: float


class Doorkeeper:
    """Gives each line to one caller at a time. The reception asks it, and operators leave invitations."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._invitations: dict[Address, _Invitation] = {}

    def invite(self, door: Host, client: str) -> bool:
        """Return whether the line needs an invitation: it is quarantined, or waiting out a restart."""
        line = self._lines.at(door.connect)
        if not self._lines.refusing(door) and not line.is_held_for(Purpose.LISTENING):
            return False
        self._invitations[line.address] = _Invitation(client, trio.current_time() + INVITATION_TIME)
        return True

    async def wait_for_turn(self, door: Host, client: Address) -> None:
        """Wait until the caller could take the line, or raise Refused."""
        line = self._lines.at(door.connect)
        if line.state is LineState.LOGGING_OUT:
            await self._wait_for_logout(line, door, client)
        if line.state is LineState.LOGGING_OUT:
            raise Refused(Refusal.BUSY, "the last session's logout is still running", _LOGGING_OUT_TEXT)
        if line.state is LineState.BUSY:
            raise Refused(Refusal.BUSY, "another caller has the line", _busy_text(line))
        if self._lines.refusing(door) and not self._is_invited(line, client):
            raise Refused(Refusal.QUARANTINED, "the last logout was not confirmed")

    async def _wait_for_logout(self, line: Line, door: Host, client: Address) -> None:
        with trio.move_on_after(door.connect_timeout):
            while line.state is LineState.LOGGING_OUT and line.waiters < _MOST_WAITERS:
                if self._is_invited(line, client):
                    line.interrupt(Purpose.LISTENING)
                await line.wait_for_change()

    async def claim(self, door: Host, client: Address) -> Hold:
        """Take the line, or raise Refused. Its state may have changed during the caller's handshake."""
        await self.wait_for_turn(door, client)
        line = self._lines.at(door.connect)
        line.interrupt(Purpose.PROBE)
        return line.take(Purpose.SESSION, checks_quarantine=bool(self._lines.quarantined_behind(door)))

    def seat(self, session: Session, hold: Hold, door: Host) -> None:
        """The caller who claimed the line has reached the host, which uses up an invitation."""
        self._invitations.pop(door.connect, None)
        session.take_line(hold, door)

    def seat_if_on_line(self, session: Session) -> bool:
        """Make a session hold the line that its port has become. Return whether it has become one."""
        if session.job.exclusive or not (door := self._lines.door_taken_by(session.job)):
            return False
        session.take_line(self._lines.at(door.connect).take(Purpose.SESSION), door)
        return True

    def _is_invited(self, line: Line, client: Address) -> bool:
        invitation = self._invitations.get(line.address)
        return bool(
            invitation and invitation.client == client.host and trio.current_time() < invitation.expires
        )


def _busy_text(line: Line) -> str:
    since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(line.since))
    idle = spell_duration(int(line.occupant.idle_seconds) if line.occupant else 0)
    return f"This line has been busy since {since}, and its user idle for {idle}. Try again later."
