"""How plain callbacks wake the task that owns them."""

from collections.abc import Callable
from math import inf

import trio


class Alarm:
    """One task waits on it. A ring that comes while nobody waits is not kept: check, then wait."""

    __slots__ = ("_lot", "_scope")

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()
        self._scope: trio.CancelScope | None = None

    def ring(self) -> None:
        if self._lot:
            self._lot.unpark()

    def ring_by(self, deadline: float) -> None:
        if deadline == -inf:
            self.ring()  # cheaper than a cancellation
        elif self._scope and deadline < self._scope.deadline:
            self._scope.deadline = deadline

    async def wait(self, deadline: float = inf) -> None:
        with trio.CancelScope(deadline=deadline) as self._scope:
            await self._lot.park()
        self._scope = None

    async def wait_for(self, condition: Callable[[], object], deadline: float) -> None:
        while not condition() and trio.current_time() < deadline:
            await self.wait(deadline)
