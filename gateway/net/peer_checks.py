"""Finds the peers that have failed where no read or write would show it."""

from typing import Protocol

import trio

from gateway.pace import give_way

_INTERVAL = 0.5


class Checked(Protocol):
    """A leg, as it is checked."""

    def check(self, slack: float) -> bool:
        """Return whether to look again."""


class PeerChecks:
    """Checks the legs that are paused, or were written to lately. The network owns it."""

    def __init__(self) -> None:
        self._legs: set[Checked] = set()

    def add(self, leg: Checked) -> None:
        self._legs.add(leg)

    def discard(self, leg: Checked) -> None:
        self._legs.discard(leg)

    async def run(self) -> None:
        while True:
            await trio.sleep(_INTERVAL)
            for leg in list(self._legs):
                if leg in self._legs and not leg.check(slack=2 * _INTERVAL):
                    self.discard(leg)
                await give_way()
