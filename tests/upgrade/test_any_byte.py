"""A session's Telnet state is handed over at some byte, and neither peer receives anything different."""

import io
import socket
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from gateway.config.address import Address
from gateway.config.settings import Host, LogoutSettings
from gateway.line.attachment import Attachment
from gateway.line.connection import Connection
from gateway.line.login import Login
from gateway.net.leg import Leg
from gateway.server.upgrade import handover, record
from gateway.telnet.logout_option import Idle
from tests.support.stories import STORIES, cut, length

TELNETISH = st.lists(
    st.sampled_from(b"\xff\xff\xff\xfa\xf0\xfb\xfd\xfe\xf1\x12\x1f\x18\x01a\x1b"), max_size=12
).map(bytes)
STEPS = st.tuples(st.sampled_from(["client", "host"]), TELNETISH) | st.tuples(
    st.just("wait"), st.sampled_from([0.2, 1, 15])
)
NOWHERE = Address("127.0.0.1", 1)


class Recorder(Leg):
    """A leg with no socket, which keeps all that it is given."""

    input_waits, undelivered = False, 0

    def __init__(self):
        super().__init__(None, None, None, keepalive=1, carries_urgent=False)
        self.got = b""

    def send(self, data):
        self.got += data

    def send_synch(self):
        self.send(b"\xff\xf2")

    def unread(self, data):
        self.unread_input = data


class Relay:
    def __init__(self, screen):
        idle = Idle(timeout=60, warning=30, screen=screen, deferrals=1)
        self.host = Host(
            "vax", NOWHERE, NOWHERE, idle=idle, max_duration=200, logout=LogoutSettings(requests="refuse")
        )
        self.legs, self.logout = {"client": Recorder(), "host": Recorder()}, None
        self.alarm = Mock()
        self._build()

    def _build(self):
        self.login, self.connection = Login(None, self.host, None), Connection(self.legs["host"], self.host)
        session = SimpleNamespace(
            login=self.login,
            counts=SimpleNamespace(to_host=0, to_client=0),
            report=lambda *_: None,
            job=Mock(),
            ending=None,
        )
        self.writer = Attachment(self, self.legs["client"], self.connection, session, is_late=False)

    def log_out(self, reason):
        self.logout = reason

    def before_first_key(self, *_):
        pass

    def hand_over(self):
        written = (
            record._write_clocks(self.login.clocks),
            record._write_host(self.connection),
            record._write_client(self.writer),
        )
        clocks, host, client = through_a_file(written)
        self._build()
        record._rebuild_host(self.connection, host)
        record._rebuild_clocks(self.login.clocks, clocks)
        record._rebuild_client(self.writer, client)

    def play(self, steps):
        for side, what in steps:
            if side == "wait":
                self._wait(trio.current_time() + what)
                continue
            while what and not self.logout:
                getattr(self.writer, f"from_{side}")(what, trio.current_time())
                what, self.legs[side].unread_input = self.legs[side].unread_input, b""

    def _wait(self, until):
        clock = trio.lowlevel.current_clock()
        while not self.logout and self.writer.deadline <= until:
            clock.jump(max(0, self.writer.deadline - trio.current_time()) + 1e-6)
            self.writer.tick(0)
            assert self.logout or self.writer.deadline > trio.current_time(), "the line would spin"
        clock.jump(max(0, until - trio.current_time()))


def through_a_file(written):
    file = io.BytesIO()
    with socket.socket() as sock:
        given = dict.fromkeys(handover.Handover.__required_keys__) | {"gateway": written}
        handover.write(given, file)
        file.seek(0)
        return handover.read(file, lambda _: sock)["gateway"]


def received(story, at, screen, *, upgrades):
    async def main():
        relay, (before, after) = Relay(screen), cut(story, at)
        relay.play(before)
        if upgrades:
            relay.hand_over()
        relay.play([*after, ("wait", 300)])
        return {side: leg.got for side, leg in relay.legs.items()} | {"logout": relay.logout}

    return trio.run(main, clock=trio.testing.MockClock())


def compare(story, at, screen="off", parts=("client", "host", "logout")):
    upgraded, alone = (received(story, at, screen, upgrades=each) for each in (True, False))
    assert [upgraded[part] for part in parts] == [alone[part] for part in parts], f"at byte {at}"


def places(story):
    """Each byte, but only a few from the middle of a long step."""
    for at in range(length(story) + 1):
        before, after = cut(story, at)
        if at % 97 == 0 or length(before[-1:]) <= 12 or length(after[:1]) <= 4:
            yield at


@pytest.mark.parametrize("name", STORIES)
def test_a_story_at_each_byte(name):
    for at in places(STORIES[name]):
        compare(STORIES[name], at)


@pytest.mark.parametrize("name", ["tn3270", "tn3270e"])
def test_the_host_never_sees_the_answer_to_the_gateways_read(name):
    """The story ends with the first answer. The client gets more, as a warning is given afresh."""
    story = STORIES[name][: STORIES[name].index(("wait", 1))]
    for at in places(story):
        before, _ = cut(story, at)
        if ("wait", 30) in before:
            compare(story, at, "text", ("host", "logout"))


@given(st.lists(STEPS, max_size=8), st.data())
def test_any_stream_at_any_byte(story, data):
    compare(story, data.draw(st.integers(0, length(story))))
