"""`demo --serve`: a gateway that stays up, for a real client and a browser.

Beside the demo's hosts there is a rack: a small console server, whose users bring its lines into each state.
"""

import os
import socket
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress

import attrs
import trio

from gateway.cli.demo.host import LOOPBACK, DemoConsole, DemoHost, listener, open_hosts, read_prompt, until
from gateway.config.settings import DEFAULT_METRICS, Config
from gateway.errors import ConfigError, Failure
from gateway.server import daemon
from gateway.server.admin.command_line import command_line, for_any_shell
from gateway.server.gateway import Gateway
from gateway.telnet.codes import DO_LOGOUT

_ANY, _HIGHEST = 0, 65535
_RACK_FLAG = "--rack-port"
_PATIENCE, _STOP_POLL = 15.0, 0.2
# Each line's name and description, in the order of the ports.
_LINES = {
    "core1": "Core router",
    "core2": "Core router",
    "sw1": "Access switch",
    "sw2": "Access switch",
    "fw1": "Firewall",
    "fw2": "Firewall",
    "db1": "Database",
    "db2": "Database",
    "web1": "Web server",
    "web2": "Web server",
    "nas1": "File server",
    "pdu1": "Power strip",
}
_HELD, _RESTARTING, _HANGING, _WORKING = "sw2", "fw1", "db1", "web2"
_OWN_KEYS = {
    _HELD: 'logout.grace = "24h"\n',
    _HANGING: 'logout.patience = "off"\n',
    _WORKING: 'logout.patience = "24h"\n',
}
_PROGRAMS = {
    _HANGING: ("fsck", "Checking the file systems"),
    _RESTARTING: ("reboot", "Restarting system"),
    _WORKING: ("make", "Compiling..."),
}
_LINE_COUNT = len(_LINES)
_THINKING_TIME = 0.4
_TABLE = """
[hosts.rack1]
listen = "{listen}"
connect = "{connect}"
description = "The demo's console server"
exclusive = true
logout.timeout = "3s"
logout.hands_off_timeout = "24h"
logout.keep_trace = true
"""
_LINE = """
[hosts.rack1.ports.{port}]
name = "{name}"
description = "{description}"
"""


@attrs.frozen
class Ports:
    """All are on loopback. The rack's are the first of a run, with one port for each line."""

    host: int
    status: int
    metrics: int
    console: int
    rack: int
    behind_rack: int


def find_ports(given: Mapping[str, int | None]) -> Ports:
    """Choose the ports that no flag has given. Each is held until all are found, so that all differ."""

    def hold(first: int, count: int) -> int:
        with ExitStack() as run:
            ports = range(first, first + count)
            sockets = [run.enter_context(socket.create_server((LOOPBACK, port))) for port in ports]
            held.enter_context(run.pop_all())
        return int(sockets[0].getsockname()[1])

    def first_free(candidates: Iterable[int], count: int = 1) -> int:
        for first in candidates:
            with suppress(OSError):
                return hold(first, count)
        raise Failure(f"the demo found no {count} free ports in a row")

    with ExitStack() as held:
        for port, flag in _flags_by_port(given).items():
            try:
                hold(port, 1)
            except OSError as error:
                cause = os.strerror(error.errno or 0)
                raise Failure(f"{flag}: cannot listen on {LOOPBACK}:{port}: {cause}") from None
        return Ports(
            host=given["--port"] or first_free([2323, _ANY]),
            status=given["--status-port"] or first_free([9728, _ANY]),
            metrics=given["--metrics-port"] or first_free([DEFAULT_METRICS.port, _ANY]),
            console=given["--console-port"] or first_free([_ANY]),
            # These are below the ports that the kernel hands out.
            rack=given[_RACK_FLAG] or first_free(range(7001, 9000, _LINE_COUNT), _LINE_COUNT),
            behind_rack=first_free(range(10001, 12000, _LINE_COUNT), _LINE_COUNT),
        )


def _flags_by_port(given: Mapping[str, int | None]) -> dict[int, str]:
    flags: dict[int, str] = {}
    for flag, first in given.items():
        if first is None:
            continue
        count = _LINE_COUNT if flag == _RACK_FLAG else 1
        highest = _HIGHEST + 1 - count
        if not 1 <= first <= highest:
            raise ConfigError(f"{flag}: {first} is not a port from 1 to {highest}")
        for port in range(first, first + count):
            if flags.setdefault(port, flag) != flag:
                raise ConfigError(f"{flags[port]} and {flag} both need port {port}")
    return flags


async def serve(ports: Ports) -> None:
    def begin(gateway: Gateway) -> None:
        _invite(gateway)
        nursery.start_soon(_fill_the_rack, gateway, rack[_HANGING])
        nursery.start_soon(_end_the_restart_at_the_stop, gateway, rack[_RESTARTING])

    rack = {name: DemoConsole(_PROGRAMS.get(name)) for name in _LINES}
    keys = f'metrics.listen = "{LOOPBACK}:{ports.metrics}"\nstatus.listen = "{LOOPBACK}:{ports.status}"'
    async with trio.open_nursery() as nursery:
        for port, console in enumerate(rack.values(), ports.behind_rack):
            listeners = await trio.open_tcp_listeners(port, host=LOOPBACK)
            nursery.start_soon(trio.serve_listeners, console.serve, listeners)
        async with open_hosts(
            DemoHost(), (ports.host, ports.console), "1m", gateway_keys=keys, tables=_rack_table(ports)
        ) as config:
            await daemon.serve(config, begin)
        nursery.cancel_scope.cancel()


def _rack_table(ports: Ports) -> str:
    listen, connect = (
        f"{LOOPBACK}:{first}-{first + _LINE_COUNT - 1}" for first in (ports.rack, ports.behind_rack)
    )
    lines = [
        _LINE.format(port=port, name=name, description=description) + _OWN_KEYS.get(name, "")
        for port, (name, description) in enumerate(_LINES.items(), ports.behind_rack)
    ]
    return _TABLE.format(listen=listen, connect=connect) + "".join(lines)


def _invite(gateway: Gateway) -> None:
    listen, console = (listener(gateway.config, name) for name in ("demo", "console"))
    print(
        f"Connect with:  telnet {listen.host} {listen.port}\n"
        "Log in under any name. Then press ^] and type `logout` to end the job, or `close` to leave\n"
        "it behind, or stay idle for a minute. `jobs` lists the host's jobs. Ctrl-C stops this.\n"
        f"Port {console.port} is a console line, where even `close` ends the job.",
        flush=True,
    )


async def _fill_the_rack(gateway: Gateway, hanging: DemoConsole) -> None:
    """Bring the rack's lines into each state, and then print the page's address."""
    config = gateway.config
    async with _users_at_work(config):
        with trio.move_on_after(_PATIENCE):
            await until(lambda: bool(gateway.lines.quarantined_names()))
        hanging.terminal.is_deaf = False  # so that the command which the page offers frees the line
        print(
            f"\nThe status page is at http://{config.status.listen}/\n"
            "It shows a console server, on which one line is stuck. For the same in a terminal:\n"
            f"    {for_any_shell(command_line(config.path, 'status'))}",
            flush=True,
        )
        await trio.sleep_forever()


async def _end_the_restart_at_the_stop(gateway: Gateway, console: DemoConsole) -> None:
    """End the console's restart at the stop, which would otherwise wait a minute for it."""
    await until(lambda: not gateway.is_serving, _STOP_POLL)
    await console.end_the_restart()


@asynccontextmanager
async def _users_at_work(config: Config) -> AsyncIterator[None]:
    """Play the rack's users. Two stay for as long as the block lasts, and the others leave."""

    async def visit(line: str, user: str, last_keys: bytes | None) -> None:
        with suppress(OSError, trio.BrokenResourceError):  # the demo was stopped, or the line taken
            stream = await stack.enter_async_context(await trio.open_tcp_stream(*listener(config, line)))
            for answer in ("", user, "jobs"):
                await stream.send_all(f"{answer}\r\n".encode())
                await read_prompt(stream)
                await trio.sleep(_THINKING_TIME)
            if last_keys is not None:
                await stream.send_all(last_keys)
                await trio.sleep(_THINKING_TIME)
                await stream.aclose()

    async with AsyncExitStack() as stack:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(visit, "core1", "netops", None)
            nursery.start_soon(visit, "web1", "deploy", None)
            nursery.start_soon(visit, "core2", "netops", DO_LOGOUT)
            nursery.start_soon(visit, "nas1", "backup", DO_LOGOUT)
            nursery.start_soon(visit, "sw1", "admin", b"")
            nursery.start_soon(visit, _HELD, "admin", b"")
            nursery.start_soon(visit, _RESTARTING, "root", b"reboot\r\n")
            nursery.start_soon(visit, _HANGING, "root", b"fsck\r\n")
            nursery.start_soon(visit, _WORKING, "deploy", b"make\r\n")
        yield
