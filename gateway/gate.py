"""Keeps new work waiting while an upgrade looks for a quiet moment."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio


class Gate:
    """Stands before work that an upgrade cannot hand over once it has begun."""

    def __init__(self) -> None:
        self.inside: dict[object, str] = {}  # the name of each piece of work that is `passing`
        self._is_shut = False
        self._waiting = trio.lowlevel.ParkingLot()

    async def wait_until_open(self) -> None:
        """It is no checkpoint while the gate is open."""
        while self._is_shut:
            await self._waiting.park()

    @asynccontextmanager
    async def passing(self, name: str) -> AsyncIterator[None]:
        await self.wait_until_open()
        self.inside[key := object()] = name
        try:
            yield
        finally:
            del self.inside[key]

    @contextmanager
    def shut(self) -> Iterator[None]:
        self._is_shut = True
        try:
            yield
        finally:
            self._is_shut = False
            self._waiting.unpark_all()
