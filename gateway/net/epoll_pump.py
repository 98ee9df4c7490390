"""The fast path: one task serves every ready socket in batches, from an epoll set of its own.

Waking a task costs more than relaying a keystroke, so a session's task wakes only for the unusual.
"""

import select

import trio

from gateway.net.leg import READ, WRITE, Leg

# The most sockets served before other tasks get a turn.
_BATCH = 128


class EpollPump:
    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._legs: dict[int, Leg] = {}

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

    async def run(self) -> None:
        with self._epoll:
            while True:
                await trio.lowlevel.wait_readable(self._epoll.fileno())
                self._serve(self._epoll.poll(0, _BATCH), trio.current_time())

    def _serve(self, events: list[tuple[int, int]], now: float) -> None:
        for fd, ready in events:
            # Serving one socket may have changed what another wants. An error counts as ready both ways.
            if leg := self._legs.get(fd):
                if ready != READ and leg.interest & WRITE:
                    leg.write()
                if ready != WRITE and leg.interest & READ:
                    leg.read(now)
