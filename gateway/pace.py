"""The one way in which long or massed work gives way to the relay.

All such work shares one slice of time in each pass of the event loop. A loop calls `give_way` as it goes, and
a task that may wake together with thousands of others waits on an `Alarm`, which calls it.
"""

from collections.abc import Callable, Iterable
from time import perf_counter
from typing import TypeVar

import trio

T = TypeVar("T")
R = TypeVar("R")
Left = tuple[float, float]  # which slice a task has left, by its end; and when
# An echo needs two or three passes of the loop, and each may have one slice in it.
_SHORTEST_SLICE = 0.002
# Where the relay is flat out, its passes are long. With only the shortest slice, nothing else would finish.
_SHARE_OF_A_PASS = 0.25

slice_length = _SHORTEST_SLICE
slice_ends = 0.0


async def give_way() -> None:
    """Return at once while the slice lasts, and otherwise in a later one."""
    while perf_counter() >= slice_ends:
        left = leave_pass()
        await trio.lowlevel.checkpoint()
        if enter_pass(left):
            return


def leave_pass() -> Left:
    """For a task that will next run in a later pass."""
    return slice_ends, perf_counter()


def enter_pass(left: Left) -> bool:
    """Begin a new slice, if this task is the first that is back. Return whether it is."""
    global slice_length, slice_ends
    its_slice_ends, left_at = left
    if slice_ends != its_slice_ends:
        return False
    now = perf_counter()
    slice_length = max(_SHORTEST_SLICE, (now - left_at) * _SHARE_OF_A_PASS)
    slice_ends = now + slice_length
    return True


async def for_each(items: Iterable[T], act: Callable[[T], R]) -> list[R]:
    """Return the results. `items` are copied first, so they may change meanwhile."""
    results = []
    for item in list(items):
        await give_way()
        results.append(act(item))
    return results
