"""Reloads and operators that meet a logout or a quarantine, under a mock clock."""

import pytest
import trio

from gateway.store.records import Job, Quarantine
from tests.lines.test_healing import finish_logout, hang, log_in
from tests.lines.test_line_states import LINE, in_background
from tests.support.consoles import Console
from tests.support.peers import DO


class SharedPort:
    """One console, behind a server that takes several callers at once."""

    def __init__(self, rig):
        self.console, self._rig, self.wires = Console(), rig, []

    async def serve(self):
        while wire := await self._rig.device.caller():
            self.wires.append(wire)
        for wire in list(self.wires):
            if keys := wire.take():
                await wire.send(self.console.react(keys))
            elif wire.ended:
                self.wires.remove(wire)
                await wire.close()

    async def play(self, seconds):
        for _ in range(round(seconds / 0.2)):
            await self._rig.advance(0.2)
            await self.serve()

    async def play_until(self, condition):
        for _ in range(100):
            if condition():
                return
            await self.play(0.2)
        raise AssertionError(f"never came true: {condition}")


def by_name(table):
    """Another way to the same device."""
    return table.replace('connect = "127.0.0.1', 'connect = "localhost')


def doubt(rig):
    """Quarantine the line, as a start with a damaged journal does."""
    port = rig.gateway.config.hosts["vax"]
    job = Job.of_line(port, "unknown-1")
    rig.gateway.lines.quarantine(Quarantine(job, 0, "lost", {"vax": port.connect}))


@pytest.mark.parametrize("keys_before", [1, 2], ids=["before its first key", "just after that"])
async def test_an_operators_logout_that_waited_keeps_callers_off_a_line_that_has_moved(
    rig_with, mock_clock, nursery, keys_before
):
    async with rig_with(mock_clock, LINE) as rig:
        await rig.reload(by_name(rig.table(LINE)))
        port = SharedPort(rig)
        doubt(rig)
        await rig.reload(rig.table(LINE))
        for _ in range(2):
            await in_background(nursery, rig.admin, "logout", host="vax")
        await port.play_until(lambda: rig.logouts() and port.console.keys >= keys_before)
        await (await rig.call()).send(b"I am bob\r")
        await port.serve()
        await port.play_until(lambda: port.console.user)
        before = rig.logouts()
        await port.play(5)
        assert (port.console.user, rig.logouts()) == ("bob", before), rig.seen("logout")[-1].detail


@pytest.mark.parametrize("state", ["quarantined", "free"])
async def test_a_line_that_an_operators_logout_has_dialled_is_recognised_under_a_new_name_and_address(
    rig_with, mock_clock, nursery, monkeypatch, state
):
    async def slow_write():
        await trio.sleep(1)
        return True

    async with rig_with(mock_clock, LINE) as rig:
        await rig.reload(by_name(rig.table(LINE)))
        port = SharedPort(rig)
        if state == "quarantined":
            doubt(rig)
        await in_background(nursery, rig.admin, "logout", host="vax", free=True)
        await port.play_until(lambda: port.console.keys)
        await rig.reload(rig.table(LINE, name="pdp"))
        monkeypatch.setattr(rig.gateway.journal, "durable", slow_write)
        await port.play_until(lambda: not rig.gateway.lines.quarantined)
        await rig.call()
        await port.play(0.2)
        assert not rig.logouts() and not rig.seen("connect")


async def test_an_operators_logout_that_waited_does_not_quarantine_a_line_that_has_healed(
    rig_with, mock_clock, nursery
):
    async with rig_with(mock_clock, LINE) as rig:
        host = await hang(rig, (b"./stress\r", b"\n"))
        await host.send(b"^C\r\nann@vax$ ")
        while await rig.states() == {"vax": "quarantined"}:
            await rig.advance(0.2)
        await in_background(nursery, rig.admin, "logout", host="vax")
        await finish_logout(rig, host)
        await SharedPort(rig).play(6)
        assert ("recovery", "confirmed") in rig.logouts() and await rig.states() == {"vax": "free"}


async def test_a_recorded_line_is_not_dialled_while_a_session_holds_its_former_address(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        device = rig.new_device()
        await rig.echoed_session()
        await rig.reload(rig.table(LINE + 'record.when = "always"', device=device))
        await rig.advance(5, step=1)
        assert await rig.states() == {"vax": "busy"} and not await device.caller()


async def test_a_caller_who_waits_through_a_rename_still_meets_the_login_at_the_former_address(
    rig_with, mock_clock
):
    async with rig_with(mock_clock, LINE) as rig:
        device = rig.new_device()
        client, _ = await log_in(rig)
        await rig.reload(rig.table(LINE, device=device))
        await client.send(DO)
        await rig.call(source="127.0.0.8")
        await rig.reload(rig.table(LINE, device=device, name="pdp"))
        await rig.advance(6)
        assert await rig.states() == {"pdp": "quarantined"}
        assert not await device.caller()


async def test_a_release_stops_the_logout_at_a_lines_former_address(rig_with, mock_clock, nursery):
    async with rig_with(mock_clock, LINE) as rig:
        await rig.reload(by_name(rig.table(LINE)))
        port = SharedPort(rig)
        doubt(rig)
        await rig.reload(rig.table(LINE))
        await in_background(nursery, rig.admin, "logout", host="vax")
        await port.play_until(lambda: port.wires)
        await rig.admin("release", names=["vax"])
        await (await rig.call()).send(b"I am bob\r")
        await port.serve()
        await port.play(5)
        assert port.console.user == "bob"
