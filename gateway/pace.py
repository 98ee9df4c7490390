"""The one way in which long or massed work gives way to the relay.

All such work shares one slice of time in each pass of the event loop. A loop calls `give_way` as it goes, and
a task that may wake together with thousands of others waits on an `Alarm`, which calls it.
"""

import heapq
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import count
from math import inf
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
    """Note the present slice, for a task that will next run in a later pass of the loop."""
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
    """Call `act` on each item, giving way in between, and return the results.

    `items` are copied first, so they may change meanwhile.
    """
    results = []
    for item in list(items):
        await give_way()
        results.append(act(item))
    return results


# How a task waits for a deadline or a callback, and then for its turn.
#
# With trio's own timers, 5,000 deadlines that fall together are all served before the next keystroke. That
# takes a third of a second, however slowly their logouts then start.

# A few more tasks are woken at once than had their turn in the last slice, within these bounds.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 256
_STALL = 0.25  # if no turn is given for this long, what is overdue has not been waiting for other turns
_SPARE_ENTRIES = 1000
_Entry = tuple[float, int, "Alarm"]  # when it is due, and a number that keeps equals in order


class Alarm:
    """A deadline or a signal that one task waits for.

    A ring that comes while nobody waits is not kept, so check the condition first, and then wait.
    """

    __slots__ = ("_due_at", "_left", "_queue", "_task", "entry")
    _due_at: float
    _left: Left
    _queue: "_Queue"

    def __init__(self) -> None:
        self.entry: _Entry | None = None  # while it is in the queue
        self._task: trio.lowlevel.Task | None = None  # from then until its turn has begun

    def ring(self) -> None:
        """Wake the waiting task as soon as its turn comes."""
        self.ring_by(-inf)

    def ring_by(self, deadline: float) -> None:
        """Wake the waiting task at `deadline` at the latest."""
        if self.entry and (due_at := max(deadline, trio.current_time())) < self.entry[0]:
            self._queue.move(self, due_at)

    def ring_before_others(self) -> None:
        """Wake the task ahead of all others, because a user's key is waiting for it."""
        if self.entry:
            self._queue.move(self, -inf)

    async def wait(self, deadline: float = inf) -> float:
        """Wait for the deadline or a ring. Return for how long the task then waited for its turn."""
        self._queue = queue = _queue_of_this_run()
        self._task = trio.lowlevel.current_task()
        queue.add(self, max(deadline, trio.current_time()))
        try:
            await trio.lowlevel.wait_task_rescheduled(self._stop_waiting)
            if not enter_pass(self._left):
                await give_way()
            return trio.current_time() - max(self._due_at, queue.busy_since)
        finally:
            if self._task:
                self._task = None
                queue.turn_has_begun()

    async def wait_for(self, condition: Callable[[], object], deadline: float) -> None:
        while not condition() and trio.current_time() < deadline:
            await self.wait(deadline)

    def wake(self, due_at: float) -> None:
        assert self._task
        self._due_at, self._left = due_at, leave_pass()
        trio.lowlevel.reschedule(self._task)

    def _stop_waiting(self, _raise_cancel: object) -> trio.lowlevel.Abort:
        self._task = None
        self._queue.remove(self)
        return trio.lowlevel.Abort.SUCCEEDED


async def wait_for_turn() -> None:
    """Wait behind the other alarms, in a task that thousands of others may have started with."""
    await Alarm().wait(-inf)


class _Queue:
    """The waiting alarms of one trio run. It wakes a few at a time, in the order in which they fell due."""

    def __init__(self) -> None:
        self.busy_since = -inf  # since when one turn has followed another
        self._heap: list[_Entry] = []  # an entry that is no longer its alarm's is dropped when it comes up
        self._waiting = self._woken = 0
        self._at_once = _FEWEST_AT_ONCE
        self._slice, self._turns_in_slice = 0.0, 0
        self._numbers = count()
        self._served_at = -inf
        self._timer = trio.CancelScope()

    async def keep_time(self) -> None:
        while True:
            with trio.CancelScope() as self._timer:
                self._wake_due()
                await trio.sleep_forever()

    def add(self, alarm: Alarm, due_at: float) -> None:
        """Queue an alarm. Its task is still running, so it cannot be woken yet."""
        self._waiting += 1
        self._push(alarm, due_at)
        if not self._woken:
            self._set_timer(due_at)

    def move(self, alarm: Alarm, due_at: float) -> None:
        self._push(alarm, due_at)
        self._wake_due()

    def _set_timer(self, due_at: float) -> None:
        if due_at < self._timer.deadline:
            self._timer.deadline = due_at

    def _push(self, alarm: Alarm, due_at: float) -> None:
        if len(self._heap) > 2 * self._waiting + _SPARE_ENTRIES:
            self._heap = [entry for entry in self._heap if entry is entry[2].entry]
            heapq.heapify(self._heap)
        alarm.entry = (due_at, next(self._numbers), alarm)
        heapq.heappush(self._heap, alarm.entry)

    def remove(self, alarm: Alarm) -> None:
        self._waiting -= 1
        alarm.entry = None

    def turn_has_begun(self) -> None:
        if self._slice != slice_ends:
            self._at_once = min(_FEWEST_AT_ONCE + self._turns_in_slice, _MOST_AT_ONCE)
            self._slice, self._turns_in_slice = slice_ends, 0
        self._turns_in_slice += 1
        self._woken -= 1
        self._wake_due()

    def _wake_due(self) -> None:
        heap, now = self._heap, trio.current_time()
        if not self._woken or now - self._served_at > _STALL:
            self.busy_since = now
        self._served_at = now
        while heap and self._woken < self._at_once:
            due_at, _, alarm = entry = heap[0]
            if entry is alarm.entry and due_at > now:
                self._set_timer(due_at)
                return
            heapq.heappop(heap)
            if entry is alarm.entry:
                self.remove(alarm)
                self._woken += 1
                alarm.wake(due_at)


_QUEUE = trio.lowlevel.RunVar[_Queue | None]("alarms", None)


def _queue_of_this_run() -> _Queue:
    if not (queue := _QUEUE.get()):
        _QUEUE.set(queue := _Queue())
        trio.lowlevel.spawn_system_task(queue.keep_time)
    return queue


class Gate:
    """Blocks new logouts, connections and admin commands during an upgrade."""

    def __init__(self) -> None:
        self.inside: dict[object, str] = {}  # the name of each piece of work that is `passing`
        self._is_shut = False
        self._waiting = trio.lowlevel.ParkingLot()

    async def wait_until_open(self) -> None:
        """Wait while the gate is shut. An open gate lets no other task run first."""
        while self._is_shut:
            await self._waiting.park()

    @asynccontextmanager
    async def passing(self, name: str) -> AsyncIterator[None]:
        """Wait for the gate, and then count as work that an upgrade must wait for."""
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
