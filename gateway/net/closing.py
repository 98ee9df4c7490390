"""Closing a connection so that its peer loses nothing."""

import trio

from gateway.net import sockets
from gateway.net.alarm import Alarm
from gateway.net.leg import Leg, ignore

# How long a peer that has all of its output gets to close its own side.
_LINGER = 5.0


def begin_closing(leg: Leg, alarm: Alarm) -> None:
    """Send EOF after what is queued, and throw away what still comes."""
    if leg.finished:
        leg.close()
    else:
        leg.attach(ignore, alarm.ring)
        leg.send_eof()


async def linger(leg: Leg, alarm: Alarm, deadline: float) -> None:
    """After `begin_closing`: closing with input unread would reset the peer, which loses its last output."""
    while not leg.finished and trio.current_time() < deadline:
        delivered = not leg.queue and not sockets.unacknowledged(leg.sock)
        await alarm.wait_for(lambda: leg.finished, min(deadline, trio.current_time() + _LINGER))
        if delivered:
            return
