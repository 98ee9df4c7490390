"""The gateway as a process: its signals, its admin socket, and what it tells systemd.

SIGHUP    reload
SIGTERM   drain, then stop; a second one skips the wait
SIGINT    stop without the wait
"""

import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing, contextmanager, suppress

import trio

from gateway.admin.commands import Commands
from gateway.admin.server import AdminServer
from gateway.admin.socket_file import SocketFile
from gateway.config.settings import Config
from gateway.observe.log import ALWAYS
from gateway.server import Gateway, ReloadError, open_gateway

_log = logging.getLogger(__name__)
_SIGNALS = (signal.SIGHUP, signal.SIGTERM, signal.SIGINT)


async def serve(config: Config, on_ready: Callable[[Gateway], None] | None = None) -> None:
    # A thread that reads a config hands the interpreter back this soon, after each system call of the relay.
    sys.setswitchinterval(0.0001)
    gc.set_threshold(20_000)  # the default of 700 new objects is a collection for every few sessions
    # This is what the receiver restores, so that a late signal cannot spoil a clean stop.
    for each in _SIGNALS:
        signal.signal(each, lambda *_: None)
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        async with open_gateway(config) as gateway:
            with _admin_server(gateway) as admin:
                async with trio.open_nursery() as nursery:
                    if admin:
                        nursery.start_soon(admin.run)
                    gc.freeze()  # what the start has made is no garbage, so no collection need look at it
                    _notify("READY=1")
                    if on_ready:
                        on_ready(gateway)
                    await _obey(signals, gateway, nursery)
        _log.info("stopped", extra=ALWAYS)


@contextmanager
def _admin_server(gateway: Gateway) -> Iterator[AdminServer | None]:
    if not gateway.state_dir:
        yield None
        return
    # Where the socket was removed, the audit log beside it may have gone too.
    file, on_remade = SocketFile(gateway.state_dir), gateway.reopen_audit
    with closing(AdminServer(file, Commands(gateway), gateway.observer, on_remade)) as admin:
        yield admin


async def _obey(signals: AsyncIterator[int], gateway: Gateway, nursery: trio.Nursery) -> None:
    stopping = False
    async for number in signals:
        if number == signal.SIGHUP:
            nursery.start_soon(_reload, gateway)
            continue
        if stopping or number == signal.SIGINT:
            gateway.hurry()
        if not stopping:
            stopping = True
            nursery.start_soon(_stop, gateway, nursery.cancel_scope)


async def _reload(gateway: Gateway) -> None:
    try:
        await gateway.reload()
    except ReloadError:
        pass  # it is logged and counted
    except Exception as error:
        gateway.observer.fault("a reload", error)


async def _stop(gateway: Gateway, scope: trio.CancelScope) -> None:
    _notify("STOPPING=1")
    await gateway.drain()
    scope.cancel()


def _notify(state: str) -> None:
    """sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
