"""One task serves every ready socket in batches, from an epoll set of its own.

Waking a task costs more than relaying a keystroke, so a session's task wakes only for the unusual.
"""

import select
from collections.abc import Awaitable, Callable
from contextlib import closing

import trio

from gateway.net.leg import READ, WRITE, Leg
from gateway.pace import for_each, give_way

# Each ready socket is served once in a batch. With fewer, thousands of busy tasks would outrun their input.
_BATCH = 4096
# While no other task is ready, the pump keeps the thread for this long. It is also epoll's shortest wait, so
# trio's own sockets and timers run at most twice this late.
_TURN = 0.001
# More sockets than `_FEW` are served in stages, and `_STAGE` at a time: that bounds what is read ahead.
_FEW, _STAGE = 2, 64
# Ending a session costs ten times a keystroke. So further hang-ups give way, as other long work does.
_HANG_UPS_AT_ONCE = 32
_SWEEP_INTERVAL, _CHECK_INTERVAL = 0.2, 0.5
_HANG_UP = select.EPOLLRDHUP


class Pump:
    """Calls legs when their sockets are ready. The network owns it."""

    _nursery: trio.Nursery

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._legs: dict[int, Leg] = {}
        self._unhurried = select.epoll()  # legs that are read only at each sweep
        self.gathers = False  # it is serving many legs, and wants their writes left to the end
        self._to_flush: list[Leg] = []
        self.to_check: set[Leg] = set()  # those that are paused, or were written to lately

    def watch(self, leg: Leg, before: int) -> None:
        """Serve the leg as `leg.interest` asks from now on, in place of its interest `before`."""
        fd, mask = leg.sock.fileno(), leg.interest | (_HANG_UP if leg.interest & READ else 0)
        epoll = self._unhurried if leg.is_unhurried else self._epoll
        if not before:
            epoll.register(fd, mask)
            self._legs[fd] = leg
        elif leg.interest:
            epoll.modify(fd, mask)
        else:  # or a hang-up, which epoll always reports, would spin
            epoll.unregister(fd)
            del self._legs[fd]

    @property
    def legs(self) -> list[Leg]:
        """The legs that wait to read or to write."""
        return list(self._legs.values())

    def flush_later(self, leg: Leg) -> None:
        """Call `leg.flush` when the pump no longer `gathers`, which is before any other task runs."""
        self._to_flush.append(leg)

    def start_soon(self, task: Callable[[], Awaitable[None]]) -> None:
        self._nursery.start_soon(task)

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            self._nursery.start_soon(self._sweep)
            self._nursery.start_soon(self._check_peers)
            await self._pump()

    async def _sweep(self) -> None:
        """Read the unhurried legs in batches, since to wake for each of their reads would cost too much."""
        with closing(self._unhurried):
            while True:
                await trio.lowlevel.wait_readable(self._unhurried.fileno())
                events = self._unhurried.poll(0, _BATCH)
                for start in range(0, len(events), _STAGE):
                    await give_way()
                    self._serve_in_stages(events[start : start + _STAGE], trio.current_time())
                await trio.sleep(_SWEEP_INTERVAL)

    async def _check_peers(self) -> None:
        """Find those that have failed where no read or write would show it."""
        while True:
            await trio.sleep(_CHECK_INTERVAL)
            for leg in list(self.to_check):
                await give_way()
                if not leg.check(slack=2 * _CHECK_INTERVAL):
                    self.to_check.discard(leg)

    async def _pump(self) -> None:
        clock = trio.lowlevel.current_clock().current_time
        with closing(self._epoll):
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
            self._serve_many(events, now)
            return
        for fd, ready in events:
            # Serving one socket may have changed what another wants. An error counts as ready both ways.
            if leg := self._legs.get(fd):
                if ready != READ and leg.interest & WRITE:
                    leg.write()
                if ready != WRITE and leg.interest & READ:
                    leg.deliver(leg.receive(), now)

    def _serve_many(self, events: list[tuple[int, int]], now: float) -> None:
        hang_ups = [(fd, ready & ~_HANG_UP) for fd, ready in events if ready & _HANG_UP]
        if later := [self._legs[fd] for fd, _ in hang_ups[_HANG_UPS_AT_ONCE:]]:
            for leg in later:
                self._epoll.modify(leg.sock, select.EPOLLONESHOT)  # or each poll would report it again
            self._nursery.start_soon(for_each, later, self._serve_hang_up)
        events = [event for event in events if not event[1] & _HANG_UP] + hang_ups[:_HANG_UPS_AT_ONCE]
        for start in range(0, len(events), _STAGE):
            self._serve_in_stages(events[start : start + _STAGE], now)

    def _serve_hang_up(self, leg: Leg) -> None:
        """Serve a hang-up that was put off. Its owner may have paused or closed the leg since."""
        if leg.interest:
            self.watch(leg, leg.interest)
            self._serve([(leg.sock.fileno(), leg.interest)], trio.current_time())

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
