"""Finds out within seconds whether a client is still there, where keepalive would take minutes."""

import socket
from contextlib import suppress

import trio

from gateway.net import sockets
from gateway.net.leg import Leg

_ANSWER_TIME = 3.0
_POLL = 0.05
_EVERY_SECOND = 1


async def lose_if_dead(leg: Leg, keepalive: float, *, was_probed: bool) -> None:
    """End the leg if its peer acknowledges nothing. `was_probed` says that bytes were just sent to it."""
    with suppress(OSError, AttributeError):  # without such bytes the kernel's probes must do, as on Linux
        for option in (socket.TCP_KEEPINTVL, socket.TCP_KEEPIDLE):
            leg.sock.setsockopt(socket.IPPROTO_TCP, option, _EVERY_SECOND)
    try:
        with trio.move_on_after(_ANSWER_TIME):
            while not leg.ended:
                if was_probed and not leg.undelivered:
                    return
                await trio.sleep(_POLL)
        if not leg.ended and sockets.silence(leg.sock):
            leg.lose("it did not answer, when a caller came from its address")
    finally:
        with suppress(OSError):
            sockets.tune(leg.sock, keepalive)
