"""Bounds the logout commands that run at once, so that no host's commands wait for another's."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

_MOST_FOR_A_HOST = 32
# Past this many in all, a host starts no more than its sure share.
_PLENTY = 64
_SURE_SHARE = 4


class CommandSlots:
    """The enforcer owns it. A host's commands start in the order in which they came."""

    def __init__(self) -> None:
        self._running: Counter[str] = Counter()
        self._total = 0
        self._waiting: defaultdict[str, trio.lowlevel.ParkingLot] = defaultdict(trio.lowlevel.ParkingLot)

    @asynccontextmanager
    async def slot(self, host: str) -> AsyncIterator[None]:
        # A host that waits has commands running, and the end of one of those wakes it.
        while not self._has_room(host):
            await self._waiting[host].park()
        self._running[host] += 1
        self._total += 1
        self._wake_next(host)
        try:
            yield
        finally:
            self._running[host] -= 1
            self._total -= 1
            self._wake_next(host)

    def _has_room(self, host: str) -> bool:
        running = self._running[host]
        return running < _SURE_SHARE or (running < _MOST_FOR_A_HOST and self._total < _PLENTY)

    def _wake_next(self, host: str) -> None:
        if self._has_room(host):
            self._waiting[host].unpark()
