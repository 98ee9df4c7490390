"""Runs Python's garbage collector so that its pauses are not felt in typing."""

import gc
import sys
from typing import NoReturn

import trio

_INTERVAL = 0.2
# A full collection of 5,000 sessions takes a fifth of a second, so it waits for about 150 MB of growth.
_BLOCKS_OF_GROWTH = 2_000_000
_NEVER = 2**30


async def collect_garbage() -> NoReturn:
    """The collector goes by how far new objects outnumber freed ones. That is too seldom in a storm of
    logouts, which replaces what it frees, so the young generations are also collected by time.
    """
    gc.freeze()  # what the start has made is no garbage, so no collection need look at it
    gc.set_threshold(5_000, 2, _NEVER)
    while True:
        most_blocks = sys.getallocatedblocks() + _BLOCKS_OF_GROWTH
        while sys.getallocatedblocks() < most_blocks:
            await trio.sleep(_INTERVAL)
            gc.collect(1)
        gc.collect()
