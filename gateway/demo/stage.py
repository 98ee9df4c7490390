"""The demo's two hosts on loopback, and a config that puts the gateway before them."""

import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import attrs
import trio

from gateway.config.address import Address
from gateway.config.reader import read_config
from gateway.config.settings import Config
from gateway.demo.host import DemoConsole, DemoHost

LOOPBACK = "127.0.0.1"


@attrs.frozen
class Stage:
    """The config has two tables: `demo`, before the host, and `console`, before a serial line."""

    host: DemoHost
    config: Config


def free_address() -> Address:
    with socket.create_server((LOOPBACK, 0)) as sock:
        return Address(LOOPBACK, sock.getsockname()[1])


@asynccontextmanager
async def open_stage(listen: Address, metrics: Address | None, idle_timeout: str) -> AsyncIterator[Stage]:
    async def start(handler: Callable[[trio.SocketStream], Awaitable[None]]) -> str:
        (listener,) = await trio.open_tcp_listeners(0, host=LOOPBACK)
        nursery.start_soon(trio.serve_listeners, handler, [listener])
        return f"{LOOPBACK}:{listener.socket.getsockname()[1]}"

    host = DemoHost()
    with TemporaryDirectory() as state_dir:
        async with trio.open_nursery() as nursery:
            connect, console = await start(host.serve), await start(DemoConsole().serve)
            document = {
                "gateway": {"state_dir": state_dir},
                "metrics": {"listen": str(metrics or "off")},
                "defaults": {"idle": {"timeout": idle_timeout}, "logout": {"profile": "demo"}},
                "hosts": {
                    "demo": {"listen": str(listen), "connect": connect},
                    "console": {"listen": str(free_address()), "connect": console, "exclusive": True},
                },
                "profiles": {"demo": {"settle": "300ms"}},
            }
            yield Stage(host, attrs.evolve(read_config(document), audit=Path(os.devnull)))
            nursery.cancel_scope.cancel()
