"""A whole session goes from one gateway to another at some byte, and ends as one that was left alone."""

import io
import socket
import tomllib
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import attrs
import pytest
import trio
import trio.testing
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway import __version__
from gateway.config.reader import read_config
from gateway.server.gateway import open_gateway
from gateway.server.upgrade import handover, record
from gateway.server.upgrade.incoming import Takeover
from tests.support.rig import Device, Wire, settle
from tests.support.stories import STORIES, cut, length
from tests.support.tools import free_port

CONFIG = """
gateway = { state_dir = "state", audit = "/dev/null" }
metrics.listen = "off"
[hosts.vax]
listen = "127.0.0.1:%d"
connect = "%s"
exclusive = true
identify = true
idle = { timeout = "60s", warning = "30s", deferrals = 1 }
logout = { profile = "unix", timeout = "5s", patience = "off", retry = false }
"""


class Run:
    """One session, the gateways that it goes through, and all that its two ends and the observer hear."""

    def __init__(self, stack):
        self.heard = []
        self._stack, self._device, self._port = stack, Device(stack), free_port()
        config = read_config(
            tomllib.loads(CONFIG % (self._port, self._device.address)), Path("/etc/gateway.toml")
        )
        self._config = attrs.evolve(config, state_dir=None)

    @asynccontextmanager
    async def gateway(self, given=None):
        takeover = given and Takeover(given)
        async with open_gateway(self._config, takeover) as self._gateway, trio.open_nursery() as nursery:
            self._gateway.observer.audit_written = trio.lowlevel.checkpoint
            if takeover:
                takeover.finish(nursery)
            self._gateway.observer.subscribe(
                lambda event: self.heard.append(
                    (event.kind, event.reason, event.outcome, event.user, event.detail)
                )
            )
            yield
            nursery.cancel_scope.cancel()
        assert not self._gateway.metrics.errors["internal"]

    async def connect(self):
        client = Wire(self._stack.enter_context(socket.create_connection(("127.0.0.1", self._port))))
        self.ends = {"client": client, "host": await self._device.accept()}
        for end in self.ends.values():
            _without_delay(end.sock)
        await settle()

    async def play(self, steps):
        for side, what in steps:
            if side != "wait":
                await self.ends[side].send(what)
                continue
            for _ in range(what):
                trio.lowlevel.current_clock().jump(1)
                await trio.testing.wait_all_tasks_blocked()
            self.heard.append([await end.heard() for end in self.ends.values()])

    async def play_to_the_end(self, steps):
        """The idle limit ends it, with a script that goes by what the whole session has shown."""
        await self.play([("wait", 0)])
        self.heard.clear()
        await self.play([*steps, ("wait", 61), ("host", b"^C\r\n$ "), ("wait", 30)])
        assert any("logout" in each for each in self.heard)
        return list(self.heard)

    def hand_over(self):
        file, (admin, reply_to) = io.BytesIO(), map(self._stack.enter_context, socket.socketpair())
        written = record.write_gateway(self._gateway)
        given = handover.Handover(
            version=__version__,
            paused_at=trio.current_time(),
            state_dir="",
            lock=None,
            admin_socket=admin,
            operator="root",
            reply_to=reply_to,
            ended=[],
            gateway=written,
        )
        handover.write(given, file)
        return file.getvalue()

    def read(self, data):
        """With copies of the descriptors, as they would outlast the old program."""
        return handover.read(io.BytesIO(data), self._copy)

    def _copy(self, fd):
        sock = self._stack.enter_context(socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM))
        sock.setblocking(False)
        return sock


def _without_delay(sock):
    """Nagle's algorithm goes by the real clock."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def run(scenario, *arguments):
    with ExitStack() as stack:
        return trio.run(scenario, Run(stack), *arguments, clock=trio.testing.MockClock())


async def left_alone(run, before, after):
    async with run.gateway():
        await run.connect()
        await run.play(before)
        return await run.play_to_the_end(after)


async def handed_over(run, before, after):
    async with run.gateway():
        await run.connect()
        await run.play(before)
        given = run.read(run.hand_over())
    async with run.gateway(given):
        return await run.play_to_the_end(after)


@pytest.mark.parametrize("name", STORIES)
@settings(max_examples=5, phases=[Phase.generate])
@given(st.data())
def test_at_any_byte(name, data):
    before, after = cut(STORIES[name], data.draw(st.sampled_from(range(length(STORIES[name]), 0, -1))))
    assert run(handed_over, before, after) == run(left_alone, before, after)
