"""Long and massed work gives way. A mock clock stands for the time that the work takes."""

from itertools import groupby, pairwise

import pytest
import trio

from gateway import pace
from gateway.device.logout.script import Script
from gateway.line.line import Line
from gateway.pace import Alarm
from tests.support.rig import settle

TURN = 0.0005


@pytest.fixture
def clock(mock_clock, monkeypatch):
    monkeypatch.setattr(pace, "perf_counter", mock_clock.current_time)
    monkeypatch.setattr(pace, "slice_ends", 0.0)
    monkeypatch.setattr(pace, "slice_length", 0.002)
    return mock_clock


async def longest_pass(clock, work):
    """How long a task that is always ready, as the pump may be, has to wait while the work goes on."""
    times = []
    async with trio.open_nursery() as nursery:
        await work(nursery)
        while nursery.child_tasks:
            times.append(clock.current_time())
            await trio.lowlevel.checkpoint()
    return max(later - earlier for earlier, later in pairwise(times))


async def test_long_loops_share_one_slice(clock):
    async def work(nursery):
        for _ in range(20):
            nursery.start_soon(pace.for_each, range(50), lambda _: clock.jump(TURN))

    assert await longest_pass(clock, work) < 0.01 and clock.current_time() == pytest.approx(0.5)


async def test_no_item_of_a_loop_begins_outside_a_slice(clock):
    def time_left_in_slice(_):
        left = pace.slice_ends - clock.current_time()
        clock.jump(TURN)
        return left

    assert min(await pace.for_each(range(50), time_left_in_slice)) > 0


async def test_alarms_that_fall_due_together_take_turns_and_say_how_long_they_waited(clock):
    waits = []

    async def sleeper():
        waits.append(await Alarm().wait(60))
        clock.jump(TURN)

    async def work(nursery):
        for _ in range(2000):
            nursery.start_soon(sleeper)
        await settle()
        clock.jump(70)  # a stall is no wait for a turn

    assert await longest_pass(clock, work) < 0.01
    assert waits == pytest.approx([number * TURN for number in range(2000)])


async def test_a_users_first_key_goes_before_the_queue(clock, nursery):
    order, alarms = [], [Alarm() for _ in range(500)]

    async def sleeper(each):
        await each.wait()
        order.append(each)

    for each in alarms:
        nursery.start_soon(sleeper, each)
    await settle()
    for each in alarms:
        each.ring()
    alarms[-1].ring_before_others()
    await settle()
    assert len(order) == 500 and order.index(alarms[-1]) < 30


async def test_waits_that_end_early_leave_nothing_behind(clock):
    for _ in range(5000):
        with trio.CancelScope() as scope:
            scope.cancel()
            await Alarm().wait(900)
    assert len(pace._queue_of_this_run()._heap) < 1100
    assert await Alarm().wait(0) == 0


async def test_clients_that_drop_together_are_ended_a_slice_at_a_time(rig_with, clock, monkeypatch):
    end, passes, count = Line.end, [], [0]

    def slow_end(*arguments):
        passes.append(count[0])
        clock.jump(TURN)
        end(*arguments)

    async with rig_with(clock, "") as rig:
        sessions = [await rig.session() for _ in range(100)]
        monkeypatch.setattr(Line, "end", slow_end)
        for client, _ in sessions:
            client.sock.close()
        for count[0] in range(1000):
            await trio.lowlevel.checkpoint()
    assert len(passes) == 100 and max(len(list(same)) for _, same in groupby(passes)) <= 32


async def test_no_clock_of_a_logout_runs_while_it_waits_for_its_turn(rig_with, clock, monkeypatch):
    """Each round of the 60 logouts takes 3 s: longer than their timeout, and than a stall."""
    step = Script.step
    monkeypatch.setattr(Script, "step", lambda self, now: clock.jump(0.05) or step(self, now))
    start = Script.__init__
    monkeypatch.setattr(Script, "__init__", lambda *arguments: clock.jump(0.05) or start(*arguments))
    keys = 'idle = { timeout = "60s", warning = "9s" }\nlogout = { profile = "quick", timeout = "2s" }'
    async with rig_with(clock, keys) as rig:
        hosts = [(await rig.session())[1] for _ in range(60)]
        await rig.advance(51, step=51)
        clock.jump(9)
        while len(rig.logouts()) < 60:
            await trio.lowlevel.checkpoint()
            clock.jump(0.002)
            for host in hosts:
                if typed := host.take():
                    host.send_if_open(b"\r\nlogin: " if b"exit" in typed else b"\r\n$ ")
        assert rig.logouts() == [("idle", "confirmed")] * 60
        assert all(event.idle_seconds < 69 for event in rig.seen("logout"))
        assert max(event.seconds for event in rig.seen("logout")) > 2
