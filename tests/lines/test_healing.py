"""Logouts that wait for work, and quarantines that heal, under a mock clock."""

import getpass

import pytest
import trio

from gateway.server.admin.client import BadRequest
from tests.lines.test_line_states import LINE, in_background
from tests.support.peers import DO

HOST = 'logout.profile = "quick"\nlogout.on_disconnect = "logout"\n'
IDLE = 'idle = { timeout = "5m", warning = "off" }\n'


async def log_in(rig, *commands):
    client, host = await rig.session()
    await host.send(b"vax login: ")
    for keys, reply in ((b"ann\r", b"\nann@vax$ "), *commands):
        await rig.advance(1, step=0.5)
        await client.send(keys)
        await host.expect(keys)
        await host.send(keys + reply)
    await rig.advance(1, step=0.5)
    await client.heard()
    return client, host


async def start_work(rig):
    return await log_in(rig, (b"./update\r", b"\nErasing... "))


async def finish_logout(rig, host):
    assert await rig.advance_until(host.heard, limit=5) == b"\x03"
    await host.send(b"\r\nann@vax$ ")
    assert b"exit" in await rig.advance_until(host.heard)
    await host.send(b"exit\r\nvax login: ")
    await rig.advance(1)
    await host.close()


async def hang(rig, *commands):
    client, host = await log_in(rig, *commands)
    await client.send(DO)
    await rig.advance(5)
    assert await host.heard() and await rig.states() == {"vax": "quarantined"}
    return host


@pytest.mark.parametrize("keys", [LINE, HOST])
async def test_access_ends_at_the_limit_and_the_user_goes_on_seeing_the_work(rig_with, mock_clock, keys):
    async with rig_with(mock_clock, keys + IDLE) as rig:
        client, host = await start_work(rig)
        await rig.advance(310, step=10)
        assert (await client.heard()).count(b"idle for too long") == 1
        assert [row["state"] for row in (await rig.admin("sessions"))["sessions"]] == ["working"]
        await client.send(b"\x03")
        await host.send(b"40%")
        await rig.advance(1000)
        assert (await client.heard(), await host.heard()) == (b"40%", b"")
        await host.send(b"\r\nann@vax$ ")
        await finish_logout(rig, host)
        assert await client.rest() == b"\r\nann@vax$ \r\nYou have been logged out.\r\n"
        assert rig.logouts() == [("idle", "confirmed")] and rig.seen("logout")[0].seconds < 5


@pytest.mark.parametrize("end", ["patience", "operator", "request", "reload"])
async def test_what_ends_the_wait(rig_with, mock_clock, nursery, end):
    async with rig_with(mock_clock, LINE + IDLE + 'logout.patience = "10m"') as rig:
        client, host = await start_work(rig)
        await rig.advance(300, step=10)
        await rig.advance(590, step=10)
        assert await rig.states() == {"vax": "working"} and await host.heard() == b""
        if end == "patience":
            await rig.advance(9.5, step=9.5)
        elif end == "operator":
            await in_background(nursery, rig.admin, "logout", host="vax")
        elif end == "request":
            await client.send(DO)
        else:
            await rig.reload(rig.table(LINE + 'logout.patience = "off"'))
        await finish_logout(rig, host)
        reason = {"operator": "admin", "request": "requested"}.get(end, "idle")
        assert rig.logouts() == [(reason, "confirmed")]


async def test_a_wait_goes_on_through_an_outage(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await start_work(rig)
        await host.close()
        assert b"goes on running" in await client.rest()
        host = await rig.advance_until(rig.device.caller)
        await rig.advance(100)
        assert await host.heard() == b"" and await rig.states() == {"vax": "working"}
        await host.send(b"done\r\nann@vax$ ")
        await finish_logout(rig, host)
        assert rig.logouts() == [("disconnect", "confirmed")]


async def test_a_stop_leaves_a_lines_work_to_the_next_start_and_elsewhere_does_not_wait(
    rig_with, mock_clock, nursery
):
    for keys in (LINE, HOST):
        async with rig_with(mock_clock, keys) as rig:
            _, host = await start_work(rig)
            rig.gateway.hurry()
            stopped = await in_background(nursery, rig.gateway.drain)
            if keys == HOST:
                await finish_logout(rig, host)
            else:
                await rig.advance(1)
                assert await host.rest() == b"" and not rig.gateway.lines.quarantined
                assert [bool(each.working_since) for each in rig.pending.values()] == [True]
            await rig.advance(5)
            assert stopped and rig.logouts() == [("shutdown", "confirmed")] * (keys == HOST)


async def test_work_that_a_stop_leaves_goes_to_no_caller_who_was_waiting(rig_with, mock_clock, nursery):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await log_in(rig)
        await client.send(b"./update\r")
        await host.expect(b"./update\r")
        await host.send(b"./update\r\n")
        await client.close()
        waiting = await rig.call(source="127.0.0.8")
        assert await rig.states() == {"vax": "logging_out"}
        await in_background(nursery, rig.gateway.drain)
        assert await host.rest() == b""
        await host.close()
        await rig.advance(1)
        assert not await rig.device.caller() and await rig.states() == {"vax": "working"}
        assert b"a command has been working" in await waiting.rest()


async def test_a_hung_device_is_left_alone_until_its_prompt_is_back(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        host = await hang(rig)
        await rig.advance(3600)
        assert await host.heard() == b"" and not await rig.device.caller()
        await host.send(b"^C\r\nann@vax$ ")
        await finish_logout(rig, host)
        assert rig.logouts()[1:] == [("recovery", "confirmed")] and await rig.states() == {"vax": "free"}


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("commands", [[], [(b"./stress\r", b"\n")]])
async def test_a_hung_device_that_restarts_frees_its_line_without_a_key(rig_with, mock_clock, commands, gap):
    async with rig_with(mock_clock, LINE) as rig:
        host = await hang(rig, *commands)
        if gap:
            await host.close()
            host = await rig.advance_until(rig.device.caller)
        for text in (b"Board 7 firmware\r\n", b"Loading the system\r\n", b"Ready\r\n\r\nvax login: "):
            await rig.advance(5, step=1)
            await host.send(text)
        await rig.advance(5, step=1)
        assert await host.rest() == b""
        await host.close()
        assert await rig.states() == {"vax": "free"}
        assert rig.logouts()[1:] == [("recovery", "unconfirmed" if commands else "confirmed")]


async def test_a_command_that_restarts_the_device_in_unknown_words_needs_no_operator(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await start_work(rig)
        await client.close()
        for text in (b"\r\nBoard 7 firmware\r\n", b"Loading the system\r\n", b"Ready\r\n\r\nvax login: "):
            await rig.advance(5, step=1)
            await host.send(text)
        await rig.advance(50, step=10)
        await rig.advance(20)
        assert b"\r" not in await host.heard() and await rig.states() == {"vax": "quarantined"}
        await rig.advance(300, step=10)
        assert await rig.states() == {"vax": "quarantined"}
        await rig.advance(70, step=10)
        assert await host.rest() == b""
        await host.close()
        assert await rig.states() == {"vax": "free"}
        assert rig.logouts() == [("disconnect", "unconfirmed"), ("recovery", "unconfirmed")]


@pytest.mark.parametrize("delay", [0, 2, 10])
async def test_a_console_servers_own_login_prompt_frees_no_line(rig_with, mock_clock, delay):
    async with rig_with(mock_clock, LINE) as rig:
        await (await hang(rig)).close()
        host = await rig.advance_until(rig.device.caller)
        await rig.advance(delay)
        for _ in range(3):
            await host.send(b"\r\nConsole server\r\nAuthorised use only\r\n\r\nvax login: ")
            await rig.advance(30, step=1)
        assert await host.heard() == b"" and await rig.states() == {"vax": "quarantined"}


async def test_healing_stops_when_someone_else_types_on_the_device(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        host = await hang(rig)
        for text in (b"l", b"s", b"\r\nfile\r\nann@vax$ "):
            host.send_if_open(text)
            await rig.advance(0.4)
        await rig.advance(200)
        assert await host.rest() == b"" and not await rig.device.caller()
        (row,) = (await rig.admin("lines"))["lines"]
        assert row["state"] == "quarantined" and "someone else" in row["detail"]


@pytest.mark.parametrize("how", ["release", "retry is off"])
async def test_the_console_servers_port_is_given_back(rig_with, mock_clock, how):
    async with rig_with(mock_clock, LINE) as rig:
        host = await hang(rig)
        if how == "release":
            await rig.admin("release", all=True)
        else:
            await rig.reload(rig.table(LINE + "logout.retry = false"))
        await rig.advance(200)
        assert await host.rest() == b"" and not await rig.device.caller()


@pytest.mark.parametrize("keys", [b"\r", b"root\r"])
async def test_a_device_that_is_off_needs_no_operator(rig_with, mock_clock, keys):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await rig.session(keys)
        await client.close()
        await rig.advance(6)
        await host.close()
        assert await rig.states() == {"vax": "free"} and not list(rig.gateway.notices)
        assert rig.logouts() == [("disconnect", "unconfirmed")] and "off" in rig.seen("logout")[0].detail


async def test_a_job_that_may_be_left_is_reported_and_the_line_is_free(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await log_in(rig, (b"./serve &\r", b"\n[1] 7\r\nann@vax$ "))
        await host.send(b"timed out\r\n\r\nvax login: ")
        await rig.advance(2)
        await client.close()
        await rig.advance(2)
        await host.close()
        assert rig.logouts() == [("disconnect", "unconfirmed")] and await rig.states() == {"vax": "free"}
        assert len(list(rig.gateway.notices)) == 1


@pytest.mark.parametrize("shown", [b"", b"login: ", b"$ "])
async def test_a_health_check_causes_no_failed_logout(rig_with, mock_clock, shown):
    async with rig_with(mock_clock, 'logout.command = ["false"]\nlogout.on_disconnect = "logout"') as rig:
        client, host = await rig.session()
        await host.send(shown)
        await client.close()
        await host.rest()
        is_logged_in = shown == b"$ "
        assert rig.logouts() == [("disconnect", "failed")] * is_logged_in
        assert len(list(rig.gateway.notices)) == len(rig.seen("attempt")) == is_logged_in
        assert len(rig.seen("logout_began")) == is_logged_in and not rig.pending


async def test_an_account_is_not_invited_to_a_line_that_takes_none(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        await hang(rig)
        with pytest.raises(BadRequest, match="has no `access`"):
            await rig.admin("release", names=["vax"], to=getpass.getuser())


async def test_keys_that_a_slow_disk_held_up_get_their_time_to_answer(rig_with, mock_clock, monkeypatch):
    async with rig_with(mock_clock, LINE) as rig:
        is_written = trio.Event()

        async def durable():
            await is_written.wait()
            return True

        client, host = await rig.session()
        monkeypatch.setattr(rig.gateway.journal, "durable", durable)
        await client.send(b"ann\r")
        await host.send(b"\r\nlogin: ")
        await client.send(DO)
        await rig.advance(3)
        is_written.set()
        await host.expect(b"ann\r")
        await rig.advance(0.1, step=0.1)
        assert not rig.logouts()
        await host.send(b"ann\r\nann@vax$ ")
        await finish_logout(rig, host)
        assert rig.logouts() == [("requested", "confirmed")]
