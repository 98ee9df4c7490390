"""The gateway as a process: its signals, its admin socket, and what it tells systemd.

SIGHUP    reload
SIGUSR1   reopen the audit log
SIGTERM   drain, then stop; a second one skips the wait
SIGINT    stop without the wait
"""

import gc
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import NoReturn

import trio

from gateway.config.settings import Config
from gateway.observe.log import ALWAYS
from gateway.server.admin.commands import Commands
from gateway.server.admin.socket import AdminServer, SocketFile
from gateway.server.gateway import Gateway, ReloadError, open_gateway
from gateway.server.upgrade import incoming
from gateway.server.upgrade.outgoing import Upgrader
from gateway.server.upgrade.program import SIGNALS

_log = logging.getLogger(__name__)
_COLLECTION_INTERVAL = 0.2
# A full collection of 5,000 sessions takes a fifth of a second, so it waits for about 150 MB of growth.
_BLOCKS_OF_GROWTH = 2_000_000
_NEVER = 2**30


async def collect_garbage() -> NoReturn:
    """Run Python's collector so that its pauses are not felt in typing.

    It goes by how far new objects outnumber freed ones. A storm of logouts replaces what it frees, so the
    young generations would grow until a collection took 60 ms. So they are also collected by time.
    """
    gc.freeze()  # what the start has made is no garbage, so no collection need look at it
    gc.set_threshold(5_000, 2, _NEVER)
    while True:
        most_blocks = sys.getallocatedblocks() + _BLOCKS_OF_GROWTH
        while sys.getallocatedblocks() < most_blocks:
            await trio.sleep(_COLLECTION_INTERVAL)
            gc.collect(1)
        gc.collect()


class MonotonicClock(trio.abc.Clock):
    """The system's own. Trio's adds an offset at each start, so no deadline would outlast an upgrade."""

    def start_clock(self) -> None:
        pass

    current_time = staticmethod(time.monotonic)

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - time.monotonic()


def run(config: Config) -> None:
    """Serve as `telnet-gateway run`, which is also what an upgrade starts."""
    if incoming.is_on_trial():
        trio.run(incoming.stand_trial, config, clock=MonotonicClock())
    else:
        trio.run(
            partial(serve, config, takeover=incoming.inherited(), can_upgrade=True), clock=MonotonicClock()
        )


async def serve(
    config: Config,
    on_ready: Callable[[Gateway], None] | None = None,
    *,
    takeover: incoming.Takeover | None = None,
    can_upgrade: bool = False,
) -> None:
    """Run a gateway, with its admin socket, until a signal stops it."""
    # A thread that reads a config hands the interpreter back this soon, after each system call of the relay.
    sys.setswitchinterval(0.0001)
    # This is what the receiver restores, so that a late signal cannot spoil a clean stop.
    for each in SIGNALS:
        signal.signal(each, lambda *_: None)
    with trio.open_signal_receiver(*SIGNALS) as signals:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)  # an upgrade has kept them waiting
        async with open_gateway(config, takeover) as gateway:
            with _admin_server(gateway, takeover) as admin:
                async with trio.open_nursery() as nursery:
                    if admin:
                        admin.upgrade = Upgrader(gateway, admin).upgrade if can_upgrade else None
                        nursery.start_soon(admin.run)
                    if takeover:
                        takeover.finish(nursery)
                    nursery.start_soon(collect_garbage)
                    _notify("READY=1")
                    if on_ready:
                        on_ready(gateway)
                    await _obey(signals, gateway, nursery)
        _log.info("stopped", extra=ALWAYS)


@contextmanager
def _admin_server(gateway: Gateway, takeover: incoming.Takeover | None) -> Iterator[AdminServer | None]:
    if not gateway.state_dir:
        yield None
        return
    # Where the socket was removed, the audit log beside it may have gone too.
    file, on_remade = SocketFile(gateway.state_dir), gateway.reopen_audit
    inherited = takeover.handover["admin_socket"] if takeover else None
    with closing(AdminServer(file, Commands(gateway), gateway.observer, on_remade, inherited)) as admin:
        yield admin


async def _obey(signals: AsyncIterator[int], gateway: Gateway, nursery: trio.Nursery) -> None:
    stopping = False
    async for number in signals:
        if number == signal.SIGHUP:
            nursery.start_soon(_reload, gateway)
            continue
        if number == signal.SIGUSR1:
            nursery.start_soon(gateway.reopen_audit)
            continue
        if stopping or number == signal.SIGINT:
            gateway.hurry()
        if not stopping:
            stopping = True
            nursery.start_soon(_stop, gateway, nursery.cancel_scope)


async def _reload(gateway: Gateway) -> None:
    with gateway.observer.catching_faults("a reload"), suppress(ReloadError):  # which is logged and counted
        await gateway.reload()


async def _stop(gateway: Gateway, scope: trio.CancelScope) -> None:
    _notify("STOPPING=1")
    await gateway.drain()
    scope.cancel()


def _notify(state: str) -> None:
    """Tell systemd of a new state, as sd_notify(3) does."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
