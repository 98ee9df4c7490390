"""The portable path, where epoll is missing: a task for each wait."""

from collections.abc import Awaitable, Callable

import trio

from gateway.net.leg import READ, WRITE, Leg


class TaskPump:
    """The pump elsewhere than on Linux. The network owns it."""

    gathers = False
    _nursery: trio.Nursery

    def __init__(self) -> None:
        self._waiting: set[tuple[Leg, int]] = set()

    def watch(self, leg: Leg, before: int) -> None:
        if not leg.interest:
            trio.lowlevel.notify_closing(leg.sock)  # ends its waits: the socket may be about to close
        for direction in (READ, WRITE):
            if leg.interest & direction and (leg, direction) not in self._waiting:
                self._waiting.add((leg, direction))
                self._nursery.start_soon(self._serve, leg, direction)

    def flush_later(self, leg: Leg) -> None:
        leg.flush()

    def start_soon(self, task: Callable[[], Awaitable[None]]) -> None:
        self._nursery.start_soon(task)

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    async def _serve(self, leg: Leg, direction: int) -> None:
        wait = trio.lowlevel.wait_readable if direction == READ else trio.lowlevel.wait_writable
        try:
            while leg.interest & direction:
                try:
                    await wait(leg.sock)
                except trio.ClosedResourceError:
                    continue
                if leg.interest & direction == READ:
                    leg.read(trio.current_time())
                elif leg.interest & direction == WRITE:
                    leg.write()
        finally:
            self._waiting.discard((leg, direction))
