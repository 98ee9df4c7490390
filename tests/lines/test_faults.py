"""A fault, or a cancellation, at each await of a session and of a recovery in turn."""

import itertools
import types

import pytest
import trio

from gateway.line.line import Line
from gateway.line.recovery import Recovery
from gateway.observe.events import LineState
from gateway.server.reception import Reception
from gateway.store.journal import Journal
from gateway.store.records import Job, PendingLogout
from tests.support.consoles import Console
from tests.support.rig import settle

LINE = 'exclusive = true\nlogout.profile = "quick"\nlogout.timeout = "4s"\n'
LINE += 'logout.patience = "5s"\n'


class Tripwire:
    """Makes the await of this number fail, in whatever it wraps."""

    def __init__(self, number, how):
        self.has_tripped = False
        self._number, self._how, self._awaits = number, how, itertools.count()

    def wrap(self, function):
        async def wrapped(*arguments, **options):
            with trio.CancelScope() as scope:
                return await self._drive(function(*arguments, **options), scope)

        return wrapped

    @types.coroutine
    def _drive(self, coroutine, scope):
        resume, value = coroutine.send, None
        while True:
            try:
                request = resume(value)
            except StopIteration as stop:
                return stop.value
            trips = next(self._awaits) == self._number
            if trips and self._how == "cancel":
                scope.cancel()
            resume, value = coroutine.send, (yield request)
            if trips and self._how == "raise":
                resume, value = coroutine.throw, RuntimeError("injected")
            self.has_tripped |= trips


class Bench:
    """A console behind the rig's line. It notes if the line is ever free while it is logged in."""

    def __init__(self, patch):
        self.console, self.exposed, self._wires = Console(), [], []
        update = Line.update_state

        def checked(line):
            update(line)
            if line.state is LineState.FREE and self.console.user:
                self.exposed.append(self.console.user)

        async def durable(_):
            await trio.lowlevel.checkpoint()
            return True

        patch.setattr(Line, "update_state", checked)
        patch.setattr(Journal, "durable", durable)  # the rig has no journal, which would hide these awaits

    async def play(self, rig, clock, seconds):
        for _ in range(round(seconds / 0.4)):
            if wire := await rig.device.caller():
                self._wires = [wire]
            for wire in self._wires:
                if keys := wire.take():
                    wire.send_if_open(self.console.react(keys))
                elif wire.ended:
                    wire.sock.close()
            await settle()
            clock.jump(0.4)


async def visit(rig, clock, bench):
    client = await rig.call()
    client.send_if_open(b"I am alice\r")
    await bench.play(rig, clock, 0.8)
    return client


async def a_session(rig, clock, bench):
    await (await visit(rig, clock, bench)).close()


async def a_held_session(rig, clock, bench):
    await a_session(rig, clock, bench)
    await (await rig.call()).close()


async def a_kept_session(rig, clock, bench):
    client = await visit(rig, clock, bench)
    await bench.play(rig, clock, 3.2)
    client.send_if_open(b"I am bob\r")
    await bench.play(rig, clock, 0.8)
    await client.close()


async def nothing(*_):
    pass


async def an_outage(rig, clock, bench):
    await visit(rig, clock, bench)
    rig.device.go_away()
    await bench._wires.pop().close()
    await rig.advance(5, step=1)
    rig.device.come_back()
    await bench.play(rig, clock, 4)


STORIES = {
    "session": (LINE, a_session),
    "held session": (LINE + 'logout.grace = "1s"', a_held_session),
    "kept session": (
        LINE + 'logout.keep_connection = true\nidle.timeout = "1s"',
        a_kept_session,
    ),
    "recovery": (LINE, nothing),
    "retry": (LINE, an_outage),
}


def owe_from_the_start(patch, bench):
    bench.console.user, begin = "alice", Recovery.begin

    async def begin_with_one(self, _):
        job = Job.of_line(self._lines._hosts["vax"], "a-1")
        await begin(self, [PendingLogout(job)])

    patch.setattr(Recovery, "begin", begin_with_one)


@pytest.mark.parametrize("how", ["raise", "cancel"])
@pytest.mark.parametrize("story", STORIES)
async def test_the_line_is_never_free_while_the_device_is_logged_in(rig_with, mock_clock, story, how):
    keys, play = STORIES[story]
    states = []
    for number in itertools.count():
        with pytest.MonkeyPatch.context() as patch:
            bench, tripwire = Bench(patch), Tripwire(number, how)
            patch.setattr(Reception, "serve", tripwire.wrap(Reception.serve))
            patch.setattr(Line, "run", tripwire.wrap(Line.run))
            if story == "recovery":
                owe_from_the_start(patch, bench)
            async with rig_with(mock_clock, keys, expected_faults=None) as rig:
                await play(rig, mock_clock, bench)
                for _ in range(20):
                    await bench.play(rig, mock_clock, 0.8)
                    if (state := (await rig.states())["vax"]) in ("free", "quarantined"):
                        break
                assert not bench.exposed and not bench.console.inherited, number
                assert state == "quarantined" or (state == "free" and not bench.console.user), number
                if how == "raise":
                    assert rig.gateway.metrics.errors["internal"] == tripwire.has_tripped, number
                    assert len(rig.seen("logout_began")) == len(rig.seen("logout")), number
                states.append(state)
                if not tripwire.has_tripped:
                    break
    assert len(states) > 6 and states[-1] == "free" and "quarantined" in states
