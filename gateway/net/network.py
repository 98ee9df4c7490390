"""Makes legs, and runs what they all share: the pump, and the watchdog for peers that vanish."""

import os
import select
import socket

import trio

from gateway.config.settings import Host
from gateway.net import sockets
from gateway.net.alarm import Alarm
from gateway.net.epoll_pump import EpollPump
from gateway.net.leg import Leg, ignore
from gateway.net.task_pump import TaskPump
from gateway.net.tls import Tls

_WATCHDOG_INTERVAL = 0.5
# How long a peer that has all of its output gets to close its own side.
_LINGER = 5.0


class Network:
    def __init__(self) -> None:
        use_epoll = hasattr(select, "epoll") and not os.environ.get("TELNET_GATEWAY_NO_EPOLL")
        self._pump = EpollPump() if use_epoll else TaskPump()
        self._suspects: set[Leg] = set()  # legs that are paused, or were written to lately

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._pump.run)
            while True:
                await trio.sleep(_WATCHDOG_INTERVAL)
                for index, leg in enumerate(list(self._suspects)):
                    if leg in self._suspects and not leg.check(slack=2 * _WATCHDOG_INTERVAL):
                        self._suspects.discard(leg)
                    if index % 256 == 255:
                        await trio.lowlevel.checkpoint()

    def leg(
        self,
        sock: socket.socket,
        tls: Tls | None,
        host: Host,
        nursery: trio.Nursery,
        *,
        proxied: bool = False,
    ) -> Leg:
        """Wrap a connection. It starts paused. A balancer in between would lose an urgent byte."""
        return Leg(
            sock,
            tls,
            self._pump,
            nursery,
            self._suspects,
            keepalive=host.keepalive,
            carries_urgent=not proxied,
        )

    async def dial(self, host: Host, nursery: trio.Nursery) -> Leg:
        """Connect to a host, or raise OSError."""
        deadline = trio.current_time() + host.connect_timeout
        try:
            sock = await sockets.connect(host.connect, host.keepalive, deadline)
            try:
                tls = Tls(sock, host.connect_tls, host.connect.host) if host.connect_tls else None
                if tls:
                    with trio.fail_at(deadline):
                        await tls.handshake()
            except BaseException:
                sock.close()
                raise
        except trio.TooSlowError:
            raise TimeoutError("no answer within connect_timeout") from None
        return self.leg(sock, tls, host, nursery)


def begin_closing(leg: Leg, alarm: Alarm) -> None:
    """Send EOF after what is queued, and throw away what still comes."""
    leg.attach(ignore, alarm.ring)
    leg.send_eof()


async def linger(leg: Leg, alarm: Alarm, deadline: float) -> None:
    """After `begin_closing`: closing with input unread would reset the peer, which loses its last output."""
    while not leg.finished and trio.current_time() < deadline:
        delivered = not leg.queue and not sockets.unacknowledged(leg.sock)
        await alarm.wait_for(lambda: leg.finished, min(deadline, trio.current_time() + _LINGER))
        if delivered:
            return
