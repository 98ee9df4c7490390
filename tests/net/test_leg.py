"""A leg alone, on a pair of Unix sockets."""

import socket
from contextlib import ExitStack, suppress

import pytest

from gateway.net.leg import REPLY_LIMIT, TEXT_LIMIT, Leg, Writing
from gateway.net.pump import Pump
from tests.support.rig import Wire, settle


class Bench:
    def __init__(self, near, far, pump):
        near.setblocking(False)
        self.leg = Leg(near, None, pump, keepalive=120, carries_urgent=False)
        self.peer = Wire(far)
        self.got, self.changes = [], 0
        self.leg.attach(self.on_data, self.on_change)

    def on_data(self, data, now):
        self.got.append(data)

    def on_change(self):
        self.changes += 1

    def clog(self):
        """Send until something is queued, and return how much was sent."""
        sent = 0
        while not self.leg.queue:
            self.leg.send(b"x" * 50_000)
            sent += 50_000
        return sent

    async def drain(self):
        got = b""
        while more := await self.peer.heard():
            got += more
        return got


@pytest.fixture
async def bench(nursery):
    pump = Pump()
    await nursery.start(pump.run)
    near, far = socket.socketpair()
    with near, far:
        bench = Bench(near, far, pump)
        yield bench
        bench.leg.close()


async def test_bytes_leave_in_order_through_a_full_socket(bench):
    bench.leg.send(b"a")
    assert bench.leg.writing is Writing.DIRECT and not bench.changes
    sent = bench.clog()
    bench.leg.reply(b"b")
    bench.leg.send_synch()
    bench.leg.send(b"c")
    assert bench.leg.writing is Writing.QUEUEING and bench.changes
    assert await bench.drain() == b"a" + b"x" * sent + b"b\xff\xf2c"
    assert not bench.leg.queue


async def test_a_held_leg_writes_nothing_until_it_is_released(bench):
    bench.leg.hold()
    bench.leg.send(b"a")
    bench.leg.send_synch()
    assert await bench.peer.heard() == b""
    bench.leg.release()
    await bench.peer.expect(b"a\xff\xf2")


async def test_eof_follows_the_queue_and_nothing_follows_eof(bench):
    sent = bench.clog()
    bench.leg.send_eof()
    bench.leg.send(b"late")
    assert bench.leg.writing is Writing.CLOSING
    assert await bench.peer.rest() == b"x" * sent
    assert bench.leg.writing is Writing.SHUT
    await bench.peer.send(b"still read")
    assert bench.got == [b"still read"]


async def test_a_paused_leg_is_not_read_and_unread_bytes_come_first(bench):
    bench.leg.pause()
    await bench.peer.send(b"second")
    bench.leg.unread(b"first")
    await settle()
    assert bench.got == []
    bench.leg.pause(False)
    await settle()
    assert bench.got == [b"first", b"second"]


async def test_a_leg_that_is_set_aside_keeps_its_input_even_when_it_has_failed(bench):
    bench.leg.set_aside()
    await bench.peer.send(b"last words")
    await bench.peer.close()
    bench.leg.send(b"x")
    assert bench.leg.failed and not bench.leg.lost
    await settle()
    bench.leg.attach(bench.on_data, bench.on_change)
    await settle()
    assert bench.got == [b"last words"] and bench.leg.finished


async def test_a_fault_in_a_callback_waits_for_the_owner_and_stops_the_reading(bench):
    bench.leg.attach(lambda *_: 1 / 0, bench.on_change)
    await bench.peer.send(b"boom")
    await bench.peer.send(b"next")
    assert bench.changes == 1
    assert isinstance(bench.leg.take_fault(), ZeroDivisionError) and bench.leg.take_fault() is None
    bench.leg.attach(bench.on_data, bench.on_change)
    await settle()
    assert bench.got == [b"next"]


async def test_unread_replies_lose_the_peer(bench):
    bench.clog()
    bench.leg.reply(b"r" * (REPLY_LIMIT - 1))
    assert not bench.leg.lost
    bench.leg.reply(b"r")
    assert "unread" in bench.leg.lost and bench.leg.failed and bench.leg.finished


async def test_unread_text_is_dropped_and_the_peer_is_kept(bench):
    sent = bench.clog()
    for _ in range(20):
        bench.leg.offer(b"t" * 1024)
    bench.leg.reply(b"r")
    assert await bench.drain() == b"x" * sent + b"t" * TEXT_LIMIT + b"r"
    bench.leg.offer(b"again")
    await bench.peer.expect(b"again")


@pytest.mark.parametrize(("framed", "left"), [(True, b"\xff\xf0"), (False, b"")])
async def test_dropping_the_queue_leaves_a_telnet_stream_well_framed(bench, framed, left):
    bench.leg.send(b"\xff\xfa\x18")
    bench.leg.hold()
    bench.leg.send(b"rest\xff\xf0typed")
    bench.leg.drop_queue(framed=framed)
    bench.leg.release()
    assert await bench.drain() == b"\xff\xfa\x18" + left


async def test_a_closed_leg_calls_no_one_and_takes_nothing(bench):
    bench.leg.close()
    bench.leg.send(b"x")
    bench.leg.close()
    with suppress(OSError):
        await bench.peer.send(b"y")
    assert (bench.got, bench.changes, bench.leg.interest, bench.leg.finished) == ([], 0, 0, True)


async def test_in_a_batch_bytes_keep_their_order_and_a_paused_leg_keeps_its_input(nursery):
    pump = Pump()
    await nursery.start(pump.run)
    with ExitStack() as stack:
        first, *others = benches = [
            Bench(*map(stack.enter_context, socket.socketpair()), pump) for _ in range(4)
        ]

        def on_data(data, now):
            first.leg.send(b"a")
            first.leg.send(b"b")
            first.leg.send_synch()
            first.leg.send(b"c")
            first.leg.send_eof()
            others[0].leg.pause()
            others[1].leg.send(b"d")
            others[2].leg.send(b"e")
            others[2].leg.hold()
            others[2].leg.send(b"held")

        first.leg.attach(on_data, first.on_change)
        for bench in benches:
            bench.peer.sock.send(b"x")
        assert await first.peer.rest() == b"ab\xff\xf2c"
        assert [await bench.peer.heard() for bench in others] == [b"", b"d", b""]
        others[2].leg.release()
        await others[2].peer.expect(b"eheld")
        assert [bench.got for bench in others] == [[], [b"x"], [b"x"]]
        others[0].leg.pause(False)
        await settle()
        assert others[0].got == [b"x"]
        for bench in benches:
            bench.leg.close()


async def test_hang_ups_that_are_put_off_lose_no_input_and_heed_a_pause_or_a_close(nursery):
    pump = Pump()
    await nursery.start(pump.run)
    with ExitStack() as stack:
        first, *rest, paused, closed = benches = [
            Bench(*map(stack.enter_context, socket.socketpair()), pump) for _ in range(80)
        ]
        first.leg.attach(lambda *_: (paused.leg.pause(), closed.leg.close()), first.on_change)
        for bench in benches:
            bench.peer.sock.send(b"last words")
            bench.peer.sock.close()
        await settle()
        assert all(bench.got == [b"last words"] and bench.leg.ended for bench in rest)
        assert paused.got == closed.got == []
        paused.leg.pause(False)
        await settle()
        assert paused.got == [b"last words"] and paused.leg.ended
