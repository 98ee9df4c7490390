"""A gateway inside an async test: real loopback sockets, the test's mock clock, and no journal file."""

import socket
import time
import tomllib
from contextlib import ExitStack, asynccontextmanager, suppress

import attrs
import trio
import trio.testing

from gateway.config.reader import read_config
from gateway.observe.observer import Observer
from gateway.server.admin.client import Request
from gateway.server.admin.commands import Commands, Operator
from gateway.server.gateway import open_gateway
from gateway.store.journal import Journal
from tests.support.tools import PATIENCE, free_port


async def settle():
    """Let every task do what it can without the clock moving."""
    await trio.testing.wait_all_tasks_blocked(0.003)


async def until(condition):
    """Wait for the kernel, or a command. The mock clock stands still meanwhile."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never came true: {condition}"
        await settle()
    return value


class Wire:
    """A client's or a host's end of a connection."""

    def __init__(self, sock):
        sock.setblocking(False)
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock = sock
        self._got, self.ended = b"", False

    def _poll(self):
        with suppress(BlockingIOError):
            while not self.ended:
                try:
                    data = self.sock.recv(1 << 20)
                except ConnectionResetError:
                    data = b""
                self._got, self.ended = self._got + data, not data
        return self._got

    async def send(self, data):
        self.sock.sendall(data)
        await settle()

    async def heard(self):
        """What has come since the last call."""
        await settle()
        return self.take()

    def take(self):
        got, self._got = self._poll(), b""
        return got

    def send_if_open(self, data):
        with suppress(OSError):
            self.sock.sendall(data)

    async def expect(self, expected):
        await until(lambda: len(self._poll()) >= len(expected) or self.ended)
        assert await self.heard() == expected

    async def line(self):
        await until(lambda: b"\n" in self._poll())
        line, _, self._got = self._got.partition(b"\n")
        return line

    async def rest(self):
        await until(lambda: self._poll() is not None and self.ended)
        return await self.heard()

    async def half_close(self):
        self.sock.shutdown(socket.SHUT_WR)
        await settle()

    async def close(self):
        self._poll()
        self.sock.close()
        await settle()


class Device:
    """A port that the gateway dials, and that can go away."""

    def __init__(self, stack, port=None):
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._stack = stack
        self.come_back()

    def come_back(self):
        self._listener = self._stack.enter_context(socket.create_server(("127.0.0.1", self.port)))
        self._listener.setblocking(False)

    def go_away(self):
        self._listener.close()

    def _take(self):
        with suppress(BlockingIOError):
            return Wire(self._stack.enter_context(self._listener.accept()[0]))

    async def accept(self):
        return await until(self._take)

    async def caller(self):
        """The connection that waits, if there is one."""
        await settle()
        return self._take()


class Rig:
    def __init__(self, stack, clock, directory):
        self.device, self.port = Device(stack), free_port()
        self.events = []
        self.pending = {}  # by session: the logouts that a journal would leave to the next start
        self._stack, self._clock, self._path = stack, clock, directory / "gateway.toml"

    def new_device(self, port=None):
        return Device(self._stack, port)

    def table(self, keys, *, name="vax", device=None, port=None):
        listen, connect = f"127.0.0.1:{port or self.port}", (device or self.device).address
        return f'[hosts.{name}]\nlisten = "{listen}"\nconnect = "{connect}"\n{keys}\n'

    def config(self, *tables, gateway=""):
        text = f'[gateway]\nstate_dir = "state"\naudit = "/dev/null"\n{gateway}\n[metrics]\nlisten = "off"\n'
        text += '[profiles.quick]\nsettle = "300ms"\ninterrupt = ["<ctrl-c>"]\nsend = "exit<enter>"\n'
        config = read_config(tomllib.loads(text + "".join(tables)), self._path)
        return attrs.evolve(config, state_dir=None)

    async def reload(self, *tables, **keys):
        self.next_config = self.config(*tables, **keys)
        await self.gateway.reload()

    async def call(self, *, port=None, source="127.0.0.1"):
        sock = socket.create_connection(("127.0.0.1", port or self.port), PATIENCE, (source, 0))
        wire = Wire(self._stack.enter_context(sock))
        await settle()
        return wire

    async def session(self, typed=b"", *, device=None, **where):
        client, host = await self.call(**where), await (device or self.device).accept()
        if typed:
            await client.send(typed)
            await host.expect(typed)
        return client, host

    async def echoed_session(self, **where):
        """The user types a key, and the device shows that it is on."""
        client, host = await self.session(b"x", **where)
        await host.send(b"x")
        await client.expect(b"x")
        return client, host

    async def advance(self, seconds, step=None):
        """Move the clock on, by default in steps short enough for a logout's dialogue."""
        step = step or max(0.2, seconds / 40)
        await settle()
        for _ in range(round(seconds / step)):
            self._clock.jump(step)
            await settle()

    async def advance_until(self, condition, step=0.2, limit=120):
        """`condition` is async."""
        deadline = trio.current_time() + limit
        while not (value := await condition()):
            assert trio.current_time() < deadline, f"never came true: {condition}"
            self._clock.jump(step)
        return value

    async def play_shell(self, host):
        """Be a shell that the `quick` profile logs out, until the gateway hangs up."""
        assert await self.advance_until(host.heard) == b"\x03"
        await host.send(b"\r\n$ ")
        assert b"exit" in await self.advance_until(host.heard)
        await host.send(b"\r\nlogin: ")
        await self.advance(1)
        await host.close()

    async def admin(self, command, **arguments):
        return await Commands(self.gateway).carry_out(Request(command, **arguments), Operator(0, "root"))

    async def states(self):
        await settle()
        return {row["line"]: row["state"] for row in (await self.admin("lines"))["lines"]}

    def seen(self, kind):
        return [event for event in self.events if event.kind == kind]

    def logouts(self):
        return [(event.reason, event.outcome) for event in self.seen("logout")]


@asynccontextmanager
async def open_rig(directory, monkeypatch, clock, keys, *, expected_faults=0):
    with ExitStack() as stack:
        rig, emit = Rig(stack, clock, directory), Observer.emit
        monkeypatch.setattr(
            Observer, "emit", lambda self, event: (rig.events.append(event), emit(self, event))
        )
        monkeypatch.setattr(
            Observer, "audit_written", lambda _: trio.lowlevel.checkpoint()
        )  # not in a thread
        monkeypatch.setattr(Journal, "record", lambda _, each: rig.pending.update({each.job.session: each}))
        monkeypatch.setattr(Journal, "clear", lambda _, session: rig.pending.pop(session, None))
        monkeypatch.setattr("gateway.server.gateway.load", lambda _: rig.next_config)
        async with open_gateway(rig.config(rig.table(keys))) as rig.gateway:
            yield rig
        assert expected_faults in (None, rig.gateway.metrics.errors["internal"])
