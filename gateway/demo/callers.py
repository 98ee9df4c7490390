"""What the demo's users do."""

from collections.abc import Callable

import trio

from gateway.config.address import Address


async def log_in(address: Address, user: str) -> trio.SocketStream:
    stream = await trio.open_tcp_stream(*address)
    await stream.send_all(f"{user}\r\n".encode())
    while await read_prompt(stream) != f"{user}$ ":
        pass
    return stream


async def read_prompt(stream: trio.SocketStream) -> str:
    seen = b""
    while not seen.endswith((b"$ ", b"login: ")):
        if not (more := await stream.receive_some()):
            raise trio.BrokenResourceError("the connection ended before a prompt")
        seen += more
    return seen.rpartition(b"\n")[2].decode()


async def until(condition: Callable[[], bool], interval: float = 0.01) -> None:
    while not condition():  # noqa: ASYNC110 (the host is watched from outside)
        await trio.sleep(interval)
