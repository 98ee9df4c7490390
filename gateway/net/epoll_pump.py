"""The fast path: one task serves every ready socket in batches, from an epoll set of its own.

Waking a task costs more than relaying a keystroke, so a session's task wakes only for the unusual.
"""

import select
from collections.abc import Awaitable, Callable

import trio

from gateway.net.leg import READ, WRITE, Leg

# Each ready socket is served once in a batch. With fewer, thousands of busy tasks would outrun their input.
_BATCH = 4096
# While no other task is ready, the pump keeps the thread for this long. It is also epoll's shortest wait, so
# trio's own sockets and timers run at most twice this late.
_TURN = 0.001
# More sockets than `_FEW` are served in stages, and `_STAGE` at a time: that bounds what is read ahead.
_FEW, _STAGE = 2, 64


class EpollPump:
    """The pump on Linux. The network owns it."""

    _nursery: trio.Nursery

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._legs: dict[int, Leg] = {}
        self.gathers = False
        self._to_flush: list[Leg] = []

    def watch(self, leg: Leg, before: int) -> None:
        fd = leg.sock.fileno()
        if not before:
            self._epoll.register(fd, leg.interest)
            self._legs[fd] = leg
        elif leg.interest:
            self._epoll.modify(fd, leg.interest)
        else:  # or a hang-up, which epoll always reports, would spin
            self._epoll.unregister(fd)
            del self._legs[fd]

    def flush_later(self, leg: Leg) -> None:
        self._to_flush.append(leg)

    def start_soon(self, task: Callable[[], Awaitable[None]]) -> None:
        self._nursery.start_soon(task)

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await self._pump()

    async def _pump(self) -> None:
        clock = trio.lowlevel.current_clock().current_time
        with self._epoll:
            while True:
                await trio.lowlevel.wait_readable(self._epoll.fileno())
                now = clock()
                turn_ends_at = now + _TURN
                self._serve(self._epoll.poll(0, _BATCH), now)
                # An echo usually follows a keystroke at once. Waiting for it here saves a pass through trio.
                while clock() < turn_ends_at and not trio.lowlevel.current_statistics().tasks_runnable:
                    if not (events := self._epoll.poll(_TURN, _BATCH)):
                        break
                    self._serve(events, clock())

    def _serve(self, events: list[tuple[int, int]], now: float) -> None:
        if len(events) > _FEW:
            for start in range(0, len(events), _STAGE):
                self._serve_in_stages(events[start : start + _STAGE], now)
            return
        for fd, ready in events:
            # Serving one socket may have changed what another wants. An error counts as ready both ways.
            if leg := self._legs.get(fd):
                if ready != READ and leg.interest & WRITE:
                    leg.write()
                if ready != WRITE and leg.interest & READ:
                    leg.deliver(leg.receive(), now)

    def _serve_in_stages(self, events: list[tuple[int, int]], now: float) -> None:
        """Read them all, then decide on all, then write all.

        A system call pushes the interpreter out of the processor's caches. Without one between each two
        keystrokes, deciding on them takes less than half the time.
        """
        legs = self._legs
        self.gathers = True
        readable = [
            leg for fd, ready in events if ready == READ and (leg := legs.get(fd)) and leg.interest & READ
        ]
        for leg, received in zip(readable, [leg.receive() for leg in readable], strict=True):
            if leg.interest & READ:
                leg.deliver(received, now)
            else:
                leg.put_back(received, now)
        self.gathers = False
        for leg in self._to_flush:
            leg.flush()
        self._to_flush.clear()
        for event in events:
            if event[1] != READ:
                self._serve([event], now)
