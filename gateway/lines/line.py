"""A line: one exclusive port, known by its `connect` address. These are all of its transitions.

FREE         -> BUSY         a caller is let in
             -> LOGGING_OUT  a logout begins that a crash left owed, or that an operator asked for
             -> QUARANTINED  the journal says so at the start, or is incomplete
BUSY         -> LOGGING_OUT  the session is ending, or has reached a limit
             -> HELD         the client has gone, and `logout.grace` keeps its job
             -> FREE         the caller could not reach the host
             -> QUARANTINED  the same, for a caller whom an operator let in; or a fault
HELD         -> BUSY         the caller has returned
             -> LOGGING_OUT  the grace has run out, or the session ends in any other way
LOGGING_OUT  -> FREE         the logout was confirmed, or none was owed
             -> QUARANTINED  it was not confirmed, or an earlier quarantine still stands
             -> BUSY         it was confirmed, and `logout.keep_connection` keeps the client
QUARANTINED  -> LOGGING_OUT  the gateway tries again, unasked or for an operator
             -> BUSY         a caller whom an operator let in has come
             -> FREE         an operator released it

The state follows from who holds the line and whether it has a quarantine, so it cannot disagree with them.
`hold.py` decides what a hold leaves behind.
"""

import time
from enum import Enum, StrEnum, auto
from typing import TYPE_CHECKING

import trio

from gateway.config.address import Address
from gateway.lines.records import Names, Quarantine

if TYPE_CHECKING:
    from gateway.lines.hold import Hold, Occupant


class LineState(StrEnum):
    """What a caller of the line would meet."""

    FREE = auto()
    BUSY = auto()
    HELD = auto()
    LOGGING_OUT = auto()
    QUARANTINED = auto()


class Purpose(Enum):
    """What a line is held for."""

    SESSION = auto()
    GRACE = auto()  # a session whose client has gone, and may return
    LOGOUT = auto()  # or whatever else ends a session
    LISTENING = auto()  # a logout that waits out a restart, and gives way to an operator
    PROBE = auto()  # the gateway dials a quarantined line, to see whether it is back


# Of several holds, the first in this order gives the state. A probe gives way to any caller, so it has none.
_STATE_FOR = {
    Purpose.SESSION: LineState.BUSY,
    Purpose.GRACE: LineState.HELD,
    Purpose.LOGOUT: LineState.LOGGING_OUT,
    Purpose.LISTENING: LineState.LOGGING_OUT,
}


class Line:
    """One line's holds and its quarantine. Only `Lines` changes them."""

    def __init__(self, address: Address, since: float) -> None:
        self.address = address
        self.state = LineState.FREE
        self.since = since  # Unix time
        self.quarantine: Quarantine | None = None
        # There are several only where a port became exclusive under several sessions.
        self.holds: list[Hold] = []
        self.names: Names = {}  # while it is held or quarantined
        self._changed = trio.lowlevel.ParkingLot()

    def is_held_for(self, purpose: Purpose) -> bool:
        return any(hold.purpose is purpose for hold in self.holds)

    @property
    def is_in_use(self) -> bool:
        """A session or a logout has it."""
        return self.state not in (LineState.FREE, LineState.QUARANTINED)

    def is_at(self, target: Address) -> bool:
        """A job that holds it, or left it quarantined, went to this IP address and port."""
        jobs = [hold.job for hold in self.holds] + [self.quarantine.job if self.quarantine else None]
        return any(job and job.target == target for job in jobs)

    def interrupt(self, *purposes: Purpose) -> None:
        """Cut short what the gateway is doing on the line for these purposes."""
        for hold in self.holds:
            if hold.purpose in purposes:
                hold.scope.cancel()

    @property
    def occupant(self) -> "Occupant | None":
        return next((hold.occupant for hold in self.holds if hold.occupant), None)

    @property
    def waiters(self) -> int:
        return len(self._changed)

    async def wait_for_change(self) -> None:
        await self._changed.park()

    def update(self) -> None:
        """Follow a change in the holds or the quarantine."""
        since = time.time()
        state = next((state for purpose, state in _STATE_FOR.items() if self.is_held_for(purpose)), None)
        if not state and self.quarantine:
            state, since = LineState.QUARANTINED, self.quarantine.since
        state = state or LineState.FREE
        if state is not self.state:
            self.state, self.since = state, since
        self._changed.unpark_all()
