"""Plays five stories through a real gateway, on real sockets."""

import json
import logging
import socket

import trio

from gateway.cli.demo.host import LOOPBACK, DemoHost, listener, open_hosts, read_prompt, until
from gateway.config.address import Address
from gateway.config.settings import Config
from gateway.server.admin.command_line import this_program
from gateway.server.gateway import open_gateway
from gateway.server.metrics_port import scrape
from gateway.telnet.codes import DO_LOGOUT, WILL_LOGOUT

_SHOWN = ("sessions_total", "logouts_total", "warnings_total")
_PATIENCE = 30.0
_GATEWAY_KEYS = 'gateway.socket = "socket"\nmetrics.listen = "off"'
# No other account can enter the socket's directory, so "*" is whoever runs the demo.
_ACCESS = 'access = { write = ["127.0.0.0/8"], watch = ["*"], take = ["*"] }'


async def play() -> bool:
    """Return whether all went as the stories say."""
    logging.getLogger("gateway").addHandler(logging.NullHandler())
    host, succeeded = DemoHost(), False
    with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    async with (
        open_hosts(host, ports, "2s", gateway_keys=_GATEWAY_KEYS, console_keys=_ACCESS) as config,
        open_gateway(config) as gateway,
    ):
        address = listener(config, "demo")
        print(f"The gateway is on {address}, before a host that detaches jobs and lacks LOGOUT.")
        with trio.move_on_after(_PATIENCE):
            await _on_the_host(host, address)
            next_caller_saw = await _on_the_console(config)
            taker_saw = await _take_over(config)
            succeeded = host.jobs == {"closer": "detached"} and next_caller_saw == taker_saw == "login: "
        print("\nThe counters:")
        parts, _ = await scrape(gateway)
        for line in b"".join(parts).decode().splitlines():
            if line.removeprefix("telnet_gateway_").startswith(_SHOWN) and not line.endswith(" 0.0"):
                print(f"   {line}")
    print(
        f"\nTry it with a real client, and see its status page:\n    {this_program()} demo --serve"
        if succeeded
        else "\nThe demo FAILED."
    )
    return succeeded


async def _on_the_host(host: DemoHost, address: Address) -> None:
    async def show_job(user: str) -> None:
        await until(lambda: host.jobs.get(user) != "attached")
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


async def _on_the_console(config: Config) -> str:
    """Return what the next caller sees through the gateway."""
    print("\n4. On a console line, root logs in and closes the connection. The next caller presses Enter.")
    await _hand_over(config.hosts["console"].connect, "Without the gateway")
    return await _hand_over(listener(config, "console"), "Through the gateway")


async def _hand_over(address: Address, title: str) -> str:
    await (await _log_in(address, "root")).aclose()
    await trio.sleep(0.1)  # a moment passes between the two callers
    async with await trio.open_tcp_stream(*address) as stream:
        await stream.send_all(b"\r\n")
        prompt = await read_prompt(stream)
        print(f'   {title}, that caller gets: "{prompt}"')
        if prompt != "login: ":  # leave the line as it was found
            await stream.send_all(b"exit\r\n")
            await read_prompt(stream)
    return prompt


async def _take_over(config: Config) -> str:
    """Return the prompt that the taker gets. The person is the real account that runs the demo."""
    print("\n5. A Telnet user holds that line as root. You call the gateway's socket, as `connect` does.")
    async with await _log_in(listener(config, "console"), "root") as holder:
        stream, refusal = await _call(config, action="write")
        await stream.aclose()
        print(f'   You ask for the line, and are refused: "{refusal}"')

        stream, _ = await _call(config, action="watch")
        async with stream:
            await holder.send_all(b"jobs\r\n")
            await read_prompt(holder)
            seen = b""
            while not seen.endswith(b"$ ") and (more := await stream.receive_some()):
                seen += more
            print(f"   You watch, as with --watch, and see: {json.dumps(seen.decode())}")

        print('   You take it over, as with --take --reason "disk swap".')
        stream, _ = await _call(config, action="take", reason="disk swap")
        async with stream:
            await _show_the_rest(holder)
            prompt = await read_prompt(stream)
    print(f'   You get the line, but not that shell: "{prompt}"')
    return prompt if refusal and b"root: attached" in seen else ""


async def _call(config: Config, **request: str) -> tuple[trio.SocketStream, str | None]:
    """Return the connection, and why it was refused."""
    stream, reply = await trio.open_unix_socket(str(config.socket)), b""
    await stream.send_all(json.dumps({"name": "console", **request}).encode() + b"\n")
    while not reply.endswith(b"\n") and (more := await stream.receive_some(1)):
        reply += more
    return stream, json.loads(reply).get("error")


async def _show_the_rest(stream: trio.SocketStream) -> None:
    async for chunk in stream:
        if WILL_LOGOUT in chunk:
            print("   The gateway sends WILL LOGOUT.")
        for text in filter(None, chunk.replace(WILL_LOGOUT, b"").decode(errors="replace").splitlines()):
            print(f'   The user sees: "{text}"')


async def _log_in(address: Address, user: str) -> trio.SocketStream:
    stream = await trio.open_tcp_stream(*address)
    await stream.send_all(f"{user}\r\n".encode())
    while await read_prompt(stream) != f"{user}$ ":
        pass
    return stream
