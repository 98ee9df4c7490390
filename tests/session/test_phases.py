"""The ways in which a session ends, and in which the gateway stops."""

import pytest
import trio

from gateway.telnet.filter import TelnetFilter
from tests.support.peers import DO
from tests.support.rig import settle, until

COMMAND = 'logout.command = ["true"]\n'


async def test_a_request_keeps_its_place_until_the_peers_have_closed(rig_with, mock_clock):
    async with rig_with(mock_clock, "") as rig:
        client, host = await rig.session()
        await client.send(DO)
        await client.rest(), await host.rest()
        assert not rig.gateway.sessions and rig.gateway.places.closing == 1
        await rig.advance(60, step=6)  # neither peer closes
        assert rig.gateway.places.closing == 0


async def test_a_half_close(rig_with, mock_clock):
    async with rig_with(mock_clock, "") as rig:
        client, host = await rig.session()
        await client.half_close()
        await rig.advance(9, step=9)
        await host.send(b"more")
        await rig.advance(9, step=9)
        assert [session.state for session in rig.gateway.sessions] == ["closing"]
        await host.close()
        assert await client.rest() == b"more"
        assert not rig.gateway.sessions and rig.gateway.places.taken + rig.gateway.places.closing == 0


async def test_a_host_that_closes(rig_with, mock_clock):
    async with rig_with(mock_clock, "") as rig:
        client, host = await rig.session()
        await host.close()
        await client.rest()
        await client.close()
        assert not rig.gateway.sessions and rig.gateway.places.taken + rig.gateway.places.closing == 0
        assert [event.reason for event in rig.seen("close")] == ["host_closed"]


@pytest.mark.parametrize(
    ("keys", "outcome"), [(COMMAND, "confirmed"), ('logout.profile = "quick"', "unconfirmed")]
)
async def test_an_operator_logs_out_a_half_closed_session(rig_with, mock_clock, keys, outcome):
    async with rig_with(mock_clock, keys) as rig:
        client, _ = await rig.session(b"x")
        await client.half_close()
        (listed,) = (await rig.admin("sessions"))["sessions"]
        assert listed["state"] == "closing"
        async with trio.open_nursery() as nursery:
            nursery.start_soon(rig.advance, 0.4)
            reply = await rig.admin("logout", ids=[listed["id"]])
        assert [row["outcome"] for row in reply["logouts"]] == [outcome] and not reply["unknown"]
        assert rig.logouts() == [("admin", outcome)] and rig.seen("close")[0].reason == "logout"


async def test_a_fault_after_a_half_close_is_logged_and_counted(rig_with, mock_clock, monkeypatch, caplog):
    async with rig_with(mock_clock, "", expected_faults=1) as rig:
        client, host = await rig.session()
        await client.half_close()
        monkeypatch.setattr(TelnetFilter, "from_host", lambda *_: 1 / 0)
        await host.send(b"boom")
        assert await client.rest() == b""
        assert rig.seen("close")[0].reason == "error" and "internal error in session" in caplog.text


async def test_messages_to_a_client_that_reads_nothing_do_not_end_its_session(rig_with, mock_clock):
    async with rig_with(mock_clock, COMMAND + 'logout.on_disconnect = "logout"') as rig:
        client, host = await rig.session()
        (session,) = rig.gateway.sessions
        while not session.line.writer.leg.queue:
            host.sock.send(b"x" * 100_000)
            await settle()
        for _ in range(20):
            await rig.admin("message", text="m" * 1000)
        await client.send(b"still here")
        await host.expect(b"still here")
        assert session.state == "active"


async def test_a_reload_changes_how_a_live_session_is_logged_out_but_not_when(rig_with, mock_clock):
    async with rig_with(mock_clock, 'logout.profile = "quick"') as rig:
        client, _ = await rig.session()
        await rig.reload(rig.table('logout = { profile = "quick", timeout = "2s", requests = "refuse" }'))
        await client.send(DO)
        await rig.advance(3)
        assert rig.logouts() == [("requested", "failed")]


async def test_a_drain_tells_users_waits_for_them_and_then_stops_each_by_its_rule(
    rig_with, mock_clock, nursery
):
    async with rig_with(mock_clock, COMMAND + 'logout.on_disconnect = "logout"') as rig:
        client, host = await rig.session()
        drained = trio.Event()

        async def drain():
            await rig.gateway.drain()
            drained.set()

        nursery.start_soon(drain)
        await rig.advance(29)
        assert b"closed in 30 seconds" in await client.heard()
        assert not rig.gateway.is_serving and not rig.seen("logout_began")
        await client.send(b"x")
        await host.expect(b"x")
        await rig.advance(2)
        assert rig.seen("logout_began")
        await until(rig.logouts)
        await rig.advance(1)
        assert rig.logouts() == [("shutdown", "confirmed")] and drained.is_set()


async def test_keys_cross_after_a_first_key_that_only_time_could_tell_from_a_report(rig_with, mock_clock):
    async with rig_with(mock_clock, COMMAND + "exclusive = true") as rig:
        client, host = await rig.session(b"\x1b")
        await rig.advance(1)
        await client.send(b"x")
        await host.expect(b"x")
