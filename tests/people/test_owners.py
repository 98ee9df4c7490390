"""Owners and watchers who meet a quarantine, a crash or a reload, under a mock clock."""

import pytest

from tests.lines.test_healing import IDLE, finish_logout
from tests.lines.test_line_states import LINE, in_background
from tests.people.test_people import ACCESS, lab_with  # noqa: F401
from tests.support.peers import DO

# ruff: noqa: F811


def outcomes(rig):
    return [outcome for _, outcome in rig.logouts()]


@pytest.mark.parametrize("end", ["idle", "operator"])
async def test_an_owner_who_only_looks_at_their_quarantine_is_not_called_logged_out(
    lab_with, mock_clock, end
):
    async with lab_with(mock_clock, IDLE) as lab:
        client, _ = await lab.log_in("ann", (b"./stress\r", b"\n"))
        await client.send(DO)
        await lab.rig.advance(5)
        client = await lab.connect("ann")
        await (lab.rig.advance(310, step=10) if end == "idle" else lab.rig.admin("logout", person="ann"))
        assert await lab.rig.states() == {"vax": "quarantined"}
        assert outcomes(lab.rig) == ["failed", "unconfirmed"]
        assert b"been logged out" not in await client.rest()


async def test_an_operators_logout_ends_the_ownership_of_a_quarantine_that_its_owner_has_entered(
    lab_with, mock_clock
):
    async with lab_with(mock_clock) as lab:
        await lab.leave("quarantined")
        await lab.connect("ann")
        await lab.rig.admin("logout", host="vax")
        assert await lab.rig.states() == {"vax": "quarantined"}
        assert "error" in await lab.reply(await lab.ask("ann"))


@pytest.mark.parametrize("keys", [b"", b"\r"])
async def test_a_console_servers_own_login_prompt_frees_no_line_after_its_owners_visit(
    lab_with, mock_clock, nursery, keys
):
    async with lab_with(mock_clock) as lab:
        rig = lab.rig
        await (await lab.leave("quarantined")).close()
        host = await rig.advance_until(rig.device.caller)
        await host.send(b"\r\nConsole server\r\n\r\nvax login: ")
        await rig.advance(5, step=1)
        client = await lab.connect("ann")
        if keys:
            await client.send(keys)
            await host.send(b"\r\nvax login: ")
        await rig.advance(1)
        await client.close()
        if not keys:
            await in_background(nursery, rig.admin, "logout", host="vax")
        await rig.advance(100, step=1)
        assert "confirmed" not in outcomes(rig) and await rig.states() == {"vax": "quarantined"}


@pytest.mark.parametrize("change", ["made exclusive", "moved"])
async def test_a_watcher_is_not_left_on_a_line_that_no_port_leads_to(lab_with, mock_clock, change):
    async with lab_with(mock_clock) as lab:
        rig = lab.rig
        if change == "made exclusive":
            await lab.configure('access.write = ["ann"]')
        client, host = await lab.log_in("ann")
        device = rig.new_device() if change == "moved" else rig.device
        await lab.configure(LINE + ACCESS, device=device)
        watcher = await lab.ask("cy", "watch")
        await client.close()
        await finish_logout(rig, host)
        await rig.advance(60, step=10)
        await watcher.heard()
        assert await rig.states() == {"vax": "free"}
        assert watcher.ended or await device.caller()


async def recover_working(lab):
    """Give the line the pending logout that a crash leaves of ann's working command."""
    rig = lab.rig
    host = await lab.leave("working")
    (pending,) = rig.pending.values()
    await host.send(b"\r\nann@vax$ ")
    await finish_logout(rig, host)
    rig.events.clear()
    await rig.gateway.recovery.begin([pending])
    host = await rig.device.accept()
    assert await rig.states() == {"vax": "working"}
    return host


async def test_a_reload_reaches_a_wait_that_a_crash_has_left(lab_with, mock_clock):
    async with lab_with(mock_clock) as lab:
        await recover_working(lab)
        await lab.configure(LINE + ACCESS + 'logout.patience = "off"')
        await lab.rig.advance(1)
        assert lab.rig.seen("logout_began")


async def test_a_kept_connections_time_limit_holds_for_an_owner_who_returns_after_a_crash(
    lab_with, mock_clock
):
    async with lab_with(mock_clock, 'logout.keep_connection = true\nmax_duration = "5m"') as lab:
        host = await recover_working(lab)
        await (await lab.connect("ann")).send(b"y")
        await host.send(b"\r\nann@vax$ ")
        await lab.rig.advance(400, step=5)
        assert lab.rig.seen("logout_began")
