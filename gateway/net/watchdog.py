"""Finds the peers that have failed where no read or write would show it."""

from typing import Protocol

import trio

_INTERVAL = 0.5
_BATCH = 256  # so many are checked before other tasks get a turn


class Checked(Protocol):
    """A leg, as the watchdog sees it."""

    def check(self, slack: float) -> bool:
        """Return whether to look again."""


class Watchdog:
    """Checks the legs that are paused, or were written to lately. The network owns it."""

    def __init__(self) -> None:
        self._watched: set[Checked] = set()

    def watch(self, leg: Checked) -> None:
        self._watched.add(leg)

    def forget(self, leg: Checked) -> None:
        self._watched.discard(leg)

    async def run(self) -> None:
        while True:
            await trio.sleep(_INTERVAL)
            for number, leg in enumerate(list(self._watched), 1):
                if leg in self._watched and not leg.check(slack=2 * _INTERVAL):
                    self.forget(leg)
                if number % _BATCH == 0:
                    await trio.lowlevel.checkpoint()
