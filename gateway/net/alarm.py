"""How plain callbacks wake the task that owns them."""

from collections.abc import Callable
from math import inf

import trio


class Alarm:
    """One task waits on it. A ring that comes while nobody waits is not kept: check, then wait."""

    __slots__ = ("_scope", "_task")

    def __init__(self) -> None:
        self._task: trio.lowlevel.Task | None = None
        self._scope: trio.CancelScope | None = None

    def ring(self) -> None:
        if task := self._task:
            self._task = None
            trio.lowlevel.reschedule(task)

    def ring_by(self, deadline: float) -> None:
        if deadline == -inf:
            self.ring()  # cheaper than a cancellation
        elif self._scope and deadline < self._scope.deadline:
            self._scope.deadline = deadline

    async def wait(self, deadline: float = inf) -> None:
        with trio.CancelScope(deadline=deadline) as self._scope:
            self._task = trio.lowlevel.current_task()
            await trio.lowlevel.wait_task_rescheduled(self._stop_waiting)
        self._scope = None

    def _stop_waiting(self, _raise_cancel: object) -> trio.lowlevel.Abort:
        self._task = None
        return trio.lowlevel.Abort.SUCCEEDED

    async def wait_for(self, condition: Callable[[], object], deadline: float) -> None:
        while not condition() and trio.current_time() < deadline:
            await self.wait(deadline)
