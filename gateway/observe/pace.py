"""Lets long work on the event loop give way to the sessions."""

import time

import trio

# An echo needs a few turns of the loop, and each may wait for one slice.
_SLICE = 0.0005


class Pace:
    """Cuts one piece of work, such as a scrape, into slices of time. That work owns it."""

    def __init__(self) -> None:
        self._slice_ends = time.perf_counter() + _SLICE

    async def give_way_if_due(self) -> None:
        if time.perf_counter() >= self._slice_ends:
            await trio.lowlevel.checkpoint()
            self._slice_ends = time.perf_counter() + _SLICE
