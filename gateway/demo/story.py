"""Puts the gateway before the demo host, and plays three users' stories on real sockets."""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import attrs
import trio

from gateway import daemon
from gateway.config.address import Address
from gateway.config.reader import read_config
from gateway.config.settings import DEFAULT_METRICS, Config
from gateway.demo.host import DemoHost
from gateway.net import sockets
from gateway.protocol.telnet import DO_LOGOUT, WILL_LOGOUT
from gateway.server import Gateway, open_gateway

_LOOPBACK = "127.0.0.1"
_SHOWN = ("sessions_total", "sessions_closed_total", "logouts_total", "warnings_total")


@asynccontextmanager
async def _stage(idle_timeout: str) -> AsyncIterator[tuple[DemoHost, Config]]:
    host = DemoHost()
    async with trio.open_nursery() as nursery:
        (listener,) = await trio.open_tcp_listeners(0, host=_LOOPBACK)
        nursery.start_soon(partial(trio.serve_listeners, host.serve, [listener]))
        table = {
            "listen": f"{_LOOPBACK}:2323",
            "connect": f"{_LOOPBACK}:{listener.socket.getsockname()[1]}",
            "idle": {"timeout": idle_timeout},
            "logout": {"profile": "demo"},
        }
        config = read_config({"hosts": {"demo": table}, "profiles": {"demo": {"settle": "300ms"}}})
        yield host, attrs.evolve(config, audit=Path(os.devnull))
        nursery.cancel_scope.cancel()


def _listening(config: Config, listen: Address, metrics: Address | None) -> Config:
    return attrs.evolve(
        config, hosts={"demo": attrs.evolve(config.hosts["demo"], listen=listen)}, metrics=metrics
    )


async def play() -> bool:
    """Return whether all went as the story says."""
    logging.getLogger("gateway").addHandler(logging.NullHandler())
    async with _stage("2s") as (host, config):
        any_port = Address(_LOOPBACK, 0)
        async with open_gateway(_listening(config, any_port, None)) as gateway:
            address = gateway.listeners[any_port].address
            print(f"The gateway is on {address}, before a host that detaches jobs and lacks LOGOUT.")
            with trio.move_on_after(30) as scope:
                await _story(host, address)
            print("\nThe counters:")
            text, _ = await gateway.metrics.exposition()
            for line in text.decode().splitlines():
                if line.removeprefix("telnet_gateway_").startswith(_SHOWN) and not line.endswith(" 0.0"):
                    print(f"   {line}")
    succeeded = not scope.cancelled_caught and host.jobs == {"closer": "detached"}
    print("\nTry it with a real client: telnet-gateway demo --serve" if succeeded else "\nThe demo FAILED.")
    return succeeded


async def _story(host: DemoHost, address: Address) -> None:
    async def show_job(user: str) -> None:
        await _until(lambda: host.jobs.get(user) != "attached")
        print(f"   On the host, the job is {host.jobs.get(user, 'gone')}.")

    print("\n1. A user logs in, and just closes the connection.")
    await (await _log_in(address, "closer")).aclose()
    await show_job("closer")

    print("\n2. A user logs in, and sends DO LOGOUT, as telnet's `logout` command does.")
    async with await _log_in(address, "requester") as stream:
        await stream.send_all(DO_LOGOUT)
        await _show_the_rest(stream)
    await show_job("requester")

    print("\n3. A user logs in, and walks away. The idle limit is 2 seconds.")
    async with await _log_in(address, "idler") as stream:
        await _show_the_rest(stream)
    await show_job("idler")


async def _log_in(address: Address, user: str) -> trio.SocketStream:
    stream = await trio.open_tcp_stream(*address)
    await stream.send_all(f"{user}\r\n".encode())
    seen = b""
    while not seen.endswith(b"$ "):
        seen += await stream.receive_some()
    return stream


async def _show_the_rest(stream: trio.SocketStream) -> None:
    async for chunk in stream:
        if WILL_LOGOUT in chunk:
            print("   The gateway sends WILL LOGOUT.")
        if text := chunk.replace(WILL_LOGOUT, b"").decode(errors="replace").strip():
            print(f'   The user sees: "{text}"')


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():  # noqa: ASYNC110 (the host is watched from outside)
        await trio.sleep(0.01)


async def serve() -> None:
    def invite(gateway: Gateway) -> None:
        address = gateway.listeners[listen].address
        print(
            f"Connect with:  telnet {address.host} {address.port}\n"
            "Log in under any name. Then press ^] and type `logout` to end the job, or `close` to leave\n"
            "it behind, or stay idle for a minute. `jobs` lists the host's jobs. Ctrl-C stops this.",
            flush=True,
        )

    async with _stage("1m") as (_, config):
        usual = config.hosts["demo"].listen
        listen = usual if await sockets.is_free(usual) else Address(_LOOPBACK, 0)
        metrics = DEFAULT_METRICS if await sockets.is_free(DEFAULT_METRICS) else None
        await daemon.serve(_listening(config, listen, metrics), invite)
