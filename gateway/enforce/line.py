"""A line: one exclusive port, known by its `connect` address. These are all of its transitions.

FREE         -> BUSY         a caller is let in
             -> LOGGING_OUT  a logout that a crash left owed begins
             -> QUARANTINED  the journal says so, at the start
BUSY         -> LOGGING_OUT  the session is ending
             -> FREE         the caller could not reach the host
             -> QUARANTINED  the same, for a caller whom an operator let in
LOGGING_OUT  -> FREE         the logout was confirmed, or none was owed
             -> QUARANTINED  it was not confirmed, or an earlier quarantine still stands
             -> BUSY         the port became exclusive under a second live session
QUARANTINED  -> LOGGING_OUT  the gateway tries again, unasked or for an operator
             -> BUSY         a caller whom an operator let in has come
             -> FREE         an operator released it

The state follows from who holds the line and whether it has a quarantine, so it cannot disagree with them.
"""

import time
from enum import Enum, auto
from typing import Protocol

import attrs
import trio

from gateway.config.address import Address
from gateway.enforce.job import Job
from gateway.enforce.records import Quarantine
from gateway.protocol.words import LineState


class Purpose(Enum):
    """What a line is held for."""

    SESSION = auto()
    LOGOUT = auto()  # or whatever else ends a session
    LISTENING = auto()  # a logout that waits out a restart, and gives way to an operator
    PROBE = auto()  # the gateway dials a quarantined line, to see whether it is back


class Occupant(Protocol):
    """The session on a line."""

    @property
    def job(self) -> Job: ...

    @property
    def idle_seconds(self) -> float: ...


@attrs.define(eq=False)
class Hold:
    """One session's use of a line, or the gateway's own. Only its line changes it."""

    line: "Line"
    purpose: Purpose
    checks_quarantine: bool  # a confirmed logout under this hold lifts the quarantine
    session: str | None  # the id of the session whose job it is about
    occupant: Occupant | None = None
    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)  # around the logout, for `Line.interrupt`


class Line:
    """`Lines` owns every line, and decides who may hold one."""

    def __init__(self, address: Address, since: float) -> None:
        self.address = address
        self.state = LineState.FREE
        self.since = since  # Unix time
        self.quarantine: Quarantine | None = None
        # There are several only where a port became exclusive under several sessions.
        self.holds: list[Hold] = []
        self._changed = trio.lowlevel.ParkingLot()

    def take(self, purpose: Purpose, *, checks_quarantine: bool = False, session: str | None = None) -> Hold:
        self.holds.append(Hold(self, purpose, checks_quarantine, session))
        self._update()
        return self.holds[-1]

    def occupy(self, hold: Hold, occupant: Occupant) -> None:
        hold.occupant, hold.session = occupant, occupant.job.session

    def repurpose(self, hold: Hold, purpose: Purpose) -> None:
        hold.purpose = purpose
        self._update()

    def give_back(self, hold: Hold) -> None:
        if hold in self.holds:
            self.holds.remove(hold)
            hold.occupant = None
            self._update()

    def set_quarantine(self, quarantine: Quarantine | None) -> None:
        self.quarantine = quarantine
        self._update()

    def is_held_for(self, purpose: Purpose) -> bool:
        return any(hold.purpose is purpose for hold in self.holds)

    def interrupt(self, *purposes: Purpose) -> None:
        """Cut short what the gateway is doing on the line for these purposes."""
        for hold in self.holds:
            if hold.purpose in purposes:
                hold.scope.cancel()

    @property
    def occupant(self) -> Occupant | None:
        return next((hold.occupant for hold in self.holds if hold.occupant), None)

    @property
    def waiters(self) -> int:
        return len(self._changed)

    async def wait_for_change(self) -> None:
        await self._changed.park()

    def _update(self) -> None:
        since = time.time()
        if self.is_held_for(Purpose.SESSION):
            state = LineState.BUSY
        elif self.is_held_for(Purpose.LOGOUT) or self.is_held_for(Purpose.LISTENING):
            state = LineState.LOGGING_OUT
        elif self.quarantine:
            state, since = LineState.QUARANTINED, self.quarantine.since
        else:
            state = LineState.FREE
        if state is not self.state:
            self.state, self.since = state, since
        self._changed.unpark_all()
