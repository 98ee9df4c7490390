"""The demo's hosts on loopback, and a config file that puts the gateway before them.

The hosts lack LOGOUT, and a job outlives its connection. They have a Telnet parser of their own, so that the
demo does not check the gateway against itself.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from gateway.config.address import Address
from gateway.config.reader import load
from gateway.config.settings import Config

_CHARACTER_MODE = b"\xff\xfb\x01\xff\xfb\x03"  # WILL ECHO, WILL SUPPRESS-GO-AHEAD
_GREETING = _CHARACTER_MODE + b"Demo host. Any name logs in; try `jobs` and `exit`.\r\nlogin: "
_LONGEST_LINE = 200
_MOST_JOBS = 1000
LOOPBACK = "127.0.0.1"
_NEGOTIATION = re.compile(rb"\xff[\xfb-\xfe].", re.DOTALL)
_CONFIG = """\
gateway.state_dir = "state"
gateway.drain_timeout = "1s"
{gateway_keys}

[defaults]
identify = true
logout.profile = "demo"

[profiles.demo]
settle = "300ms"
hands_off = '^Restarting system'

[hosts.demo]
listen = "{listen}"
connect = "{host}"
idle.timeout = "{idle_timeout}"
{tables}
[hosts.console]
listen = "{console_listen}"
connect = "{console}"
idle.timeout = "{idle_timeout}"
exclusive = true
{console_keys}
"""


class DemoHost:
    """Gives each connection a terminal of its own, and detaches the job when that closes."""

    def __init__(self) -> None:
        self.jobs: dict[str, str] = {}  # each user's job: "attached" or "detached"

    async def serve(self, stream: trio.SocketStream) -> None:
        terminal = _DemoTerminal(self.jobs)
        try:
            await terminal.serve(stream, _GREETING)
        finally:
            if terminal.user in self.jobs:
                self.jobs[terminal.user] = "detached"


class DemoConsole:
    """One serial line: every connection gets the same terminal, in whatever state the last one left it."""

    def __init__(self, program: tuple[str, str] | None = None) -> None:
        self.terminal = _DemoTerminal({}, program)
        self._stream: trio.SocketStream | None = None

    async def serve(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        await self.terminal.serve(stream, _CHARACTER_MODE)

    async def end_the_restart(self) -> None:
        if self._stream and self.terminal.is_deaf:
            self.terminal.is_deaf, self.terminal.user = False, ""
            with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                await self._stream.send_all(b"\r\nlogin: ")


class _DemoTerminal:
    """A login prompt, and behind it a shell with two commands."""

    def __init__(self, jobs: dict[str, str], program: tuple[str, str] | None = None) -> None:
        """`program` is a third command, and what it prints. No key is read after it, while `is_deaf`."""
        self.user = ""
        self.is_deaf = False
        self._program = program
        self._jobs = jobs
        self._line = ""
        self._state = "data"

    async def serve(self, stream: trio.SocketStream, greeting: bytes) -> None:
        with suppress(trio.BrokenResourceError):
            await stream.send_all(greeting)
            async for chunk in stream:
                await stream.send_all(b"".join(map(self.press, self._keys(chunk))))

    def _keys(self, chunk: bytes | bytearray) -> Iterator[int]:
        """Yield the data bytes. Every Telnet command is ignored, DO LOGOUT included."""
        for byte in chunk:
            match self._state, byte:
                case "data", 255:
                    self._state = "command"
                case "data", _:
                    yield byte
                case "command", 250:
                    self._state = "subnegotiation"
                case "command", 251 | 252 | 253 | 254:
                    self._state = "option"
                case ("subnegotiation", _) if byte != 240:
                    pass
                case _:
                    self._state = "data"

    def press(self, key: int) -> bytes:
        if self.is_deaf:
            return b""
        if key in b"\r\x03":
            line, self._line = self._line.strip(), ""
            if key == 13 and self.user and self._program and line == self._program[0]:
                self.is_deaf = True
                return f"\r\n{self._program[1]}\r\n".encode()
            output = self._run(line) if key == 13 and line else ""
            return f"\r\n{output}{f'{self.user}$ ' if self.user else 'login: '}".encode()
        if key in b"\x08\x7f\x15":
            erased = len(self._line) if key == 0x15 else min(1, len(self._line))
            self._line = self._line[: len(self._line) - erased]
            return b"\b \b" * erased
        if 32 <= key < 127 and len(self._line) < _LONGEST_LINE:
            self._line += chr(key)
            return bytes([key])
        return b""

    def _run(self, line: str) -> str:
        if not self.user:
            if len(self._jobs) >= _MOST_JOBS:
                return "No room for another job.\r\n"
            self.user, known = line, line in self._jobs
            self._jobs[line] = "attached"
            return "Attached to the job that you left behind.\r\n" if known else "Job started.\r\n"
        if line == "jobs":
            return "".join(f"{user}: {state}\r\n" for user, state in self._jobs.items())
        if line in ("exit", "logout"):
            self._jobs.pop(self.user, None)
            self.user = ""
            return "Job ended.\r\n"
        return "Try `jobs` or `exit`.\r\n"


@asynccontextmanager
async def open_hosts(
    host: DemoHost,
    ports: tuple[int, int],
    idle_timeout: str,
    *,
    gateway_keys: str,
    tables: str = "",
    console_keys: str = "",
) -> AsyncIterator[Config]:
    """Serve the hosts, and yield a config with two tables: `demo`, and the serial line `console`."""

    async def start(handler: Callable[[trio.SocketStream], Awaitable[None]]) -> str:
        (listener,) = await trio.open_tcp_listeners(0, host=LOOPBACK)
        nursery.start_soon(trio.serve_listeners, handler, [listener])
        return f"{LOOPBACK}:{listener.socket.getsockname()[1]}"

    with TemporaryDirectory(prefix="demo-") as directory:
        async with trio.open_nursery() as nursery:
            text = _CONFIG.format(
                gateway_keys=gateway_keys,
                listen=Address(LOOPBACK, ports[0]),
                host=await start(host.serve),
                idle_timeout=idle_timeout,
                tables=tables,
                console_listen=Address(LOOPBACK, ports[1]),
                console=await start(DemoConsole().serve),
                console_keys=console_keys,
            )
            path = Path(directory, "demo.toml")
            await trio.Path(path).write_text(text)
            yield load(path)
            nursery.cancel_scope.cancel()


# What the demo's users do.


def listener(config: Config, name: str) -> Address:
    address = config.hosts[name].listen
    assert address
    return address


async def read_prompt(stream: trio.SocketStream) -> str:
    seen = b""
    while not seen.endswith((b"$ ", b"login: ")):
        if not (more := await stream.receive_some()):
            raise trio.BrokenResourceError("the connection ended before a prompt")
        seen = _NEGOTIATION.sub(b"", seen + more)
    return seen.rpartition(b"\n")[2].decode()


async def until(condition: Callable[[], bool], interval: float = 0.01) -> None:
    while not condition():  # noqa: ASYNC110 (the host is watched from outside)
        await trio.sleep(interval)
