"""What a line follows through reloads, and what it leaves behind."""

import json
import signal
from functools import partial

import pytest

from gateway.line.logout import Logout
from gateway.store.records import Job, Quarantine
from tests.lines.test_fleet import log_in
from tests.lines.test_line_states import LINE, in_background, jam
from tests.support.consoles import ConsoleServer, free_ports
from tests.support.peers import DO
from tests.support.rig import until
from tests.support.tools import eventually, free_port, script

NO_LOGIN = 'exclusive = true\nlogout.profile = "no-login"\n'


def respelled(table):
    return table.replace('connect = "127.0.0.1', 'connect = "localhost')


def table(name, here, there, keys=LINE):
    return f'[hosts.{name}]\nlisten = "127.0.0.1:{here}"\nconnect = "{there}"\n{keys}\n'


async def test_a_line_follows_the_name_to_a_new_address_and_then_to_a_new_name(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await rig.echoed_session()
        for name in ("vax", "pdp"):
            await rig.reload(respelled(rig.table(LINE, name=name)))
            assert b"busy" in await (await rig.call()).rest() and await rig.states() == {name: "busy"}
            assert len((await rig.admin("sessions", host=name))["sessions"]) == 1
        await client.close()
        assert await rig.states() == {"pdp": "logging_out"}
        await rig.advance(5)
        await host.close()
        assert b"quarantined" in await (await rig.call()).rest() and not await rig.device.caller()


@pytest.mark.parametrize("state", ["busy", "quarantined"])
async def test_a_line_with_a_new_name_and_a_new_spelling_is_known_by_where_a_call_arrives(
    rig_with, mock_clock, state
):
    async with rig_with(mock_clock, LINE) as rig:
        await (jam(rig) if state == "quarantined" else rig.session(b"x"))
        await rig.reload(respelled(rig.table(LINE, name="pdp")))
        caller = await rig.call()
        await caller.send(b"rm\r")
        assert state.encode() in await caller.rest() and await (await rig.device.accept()).rest() == b""
        assert await rig.states() == {"pdp": state}


@pytest.mark.parametrize("how", ["release", "invitation"])
async def test_a_respelled_line_that_is_freed_stays_free(rig_with, mock_clock, how):
    async with rig_with(mock_clock, LINE) as rig:
        await jam(rig)
        await rig.reload(respelled(rig.table(LINE)))
        await rig.admin("release", names=["vax"], to="127.0.0.1" if how == "invitation" else None)
        for _ in range(2):
            client, host = await rig.session(b"x")
            await client.close()
            await rig.play_shell(host)
        assert await rig.states() == {"vax": "free"}
        assert len(rig.gateway.lines.orphans()) == (how == "release")  # only a logout shows them to be one


async def test_a_caller_at_the_new_address_waits_for_the_logout_at_the_old(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        client, host = await rig.session(b"x")
        moved = rig.new_device()
        await rig.reload(rig.table(LINE, device=moved))
        await client.close()
        await rig.call()
        assert not await moved.caller()
        await rig.play_shell(host)
        await moved.accept()


@pytest.mark.parametrize("renamed_first", [False, True])
def test_a_pending_logout_follows_the_name_through_a_crash(launch, stack, renamed_first):
    server, here = stack.enter_context(ConsoleServer(free_ports(1))), free_port()
    (there,) = server.ports
    gateway, name = launch(more=table("a", here, f"127.0.0.1:{there}")), "a"
    assert log_in(gateway, here, "alice")
    if renamed_first:
        gateway.configure(more=table(name := "b", here, f"127.0.0.1:{there}"))
        assert gateway.admin("reload").returncode == 0
    gateway.stop(signal.SIGKILL)
    gateway.configure(more=table(name, here, f"localhost:{there}"))
    gateway.start()
    eventually(lambda: log_in(gateway, here, "bob"))
    assert not server.consoles[there].inherited and gateway.logout()["outcome"] == "confirmed"


@pytest.mark.parametrize("moved", [False, True])
async def test_a_reload_reaches_a_logout_only_through_a_table_that_still_leads_there(
    rig_with, mock_clock, moved
):
    async with rig_with(mock_clock, 'logout.command = ["true"]') as rig:
        client, _ = await rig.session()
        await rig.reload(rig.table('logout.command = ["false"]', device=rig.new_device() if moved else None))
        await client.send(DO)
        assert await until(rig.logouts) == [("requested", "confirmed" if moved else "failed")]


@pytest.mark.parametrize(("command", "outcome"), [("old", "confirmed"), ("new", "failed")])
def test_a_recovery_runs_no_command_that_is_meant_for_another_machine(launch, tmp_path, command, outcome):
    for name in ("old", "new"):
        script(tmp_path / name, f"touch {name}-ran")
    gateway = launch('logout.command = ["./old"]\nlogout.on_disconnect = "logout"')
    gateway.session()
    gateway.stop(signal.SIGKILL)
    gateway.path.write_text(respelled(gateway.path.read_text()).replace("./old", f"./{command}"))
    assert gateway.start().logout()["outcome"] == outcome and not (tmp_path / "new-ran").exists()


async def test_a_fault_at_the_start_of_a_logout_is_one_failed_logout(rig_with, mock_clock, monkeypatch):
    async with rig_with(mock_clock, LINE, expected_faults=1) as rig:
        client, host = await rig.session(b"x")
        monkeypatch.setattr(Logout, "_prepare", lambda _: 1 / 0)
        await client.close()
        assert await host.heard() == b""
        assert rig.logouts() == [("disconnect", "failed")] and await rig.states() == {"vax": "quarantined"}


# A caller who only watches


@pytest.mark.parametrize("end", ["close", "host", "idle", "request", "operator", "stop", "prompt comes late"])
async def test_a_command_prompt_that_was_only_watched_quarantines_the_line(
    rig_with, mock_clock, nursery, end
):
    async with rig_with(mock_clock, LINE + 'idle.timeout = "1m"') as rig:
        client, host = await rig.session()
        if end == "prompt comes late":
            await client.half_close()
        await host.send(b"\r\nsh$ ")
        await rig.advance(1)
        if end == "close":
            await client.close()
        elif end == "host":
            await host.half_close()
        elif end == "request":
            await client.send(DO)
        elif end == "operator":
            await in_background(nursery, rig.admin, "logout", all=True)
        elif end == "stop":
            await in_background(nursery, rig.gateway.drain)
        await rig.advance(100, step=5)
        if end in ("host", "prompt comes late"):
            assert await host.rest() == b""
            host = await rig.device.accept()
        assert await host.heard() == b"" and not await rig.device.caller()
        (logout,) = rig.seen("logout")
        assert logout.outcome == "unconfirmed" and "typed nothing" in logout.detail
        assert await rig.states() == {"vax": "quarantined"}
        await in_background(nursery, rig.admin, "logout", host="vax")
        await rig.play_shell(await rig.advance_until(rig.device.caller) if end == "stop" else host)
        assert await rig.states() == {"vax": "free"}


@pytest.mark.parametrize(("shown", "state"), [(b"\r\nsh$ ", "quarantined"), (b"\r\nlogin: ", "free")])
def test_a_crash_remembers_a_watched_command_prompt_and_types_nothing(launch, host, shown, state):
    gateway = launch(LINE)
    client, server = gateway.call(), host.accept()
    server.send(shown)
    client.within(1.5)
    gateway.stop(signal.SIGKILL)
    gateway.start()
    eventually(lambda: json.loads(gateway.admin("lines", "--json").stdout)[0]["state"] == state)
    assert (host.accept().within(1.5) == b"") if state == "quarantined" else not host.was_called()


def test_the_trace_of_a_watched_prompt_is_kept(launch, host):
    gateway = launch(LINE + "logout.keep_trace = true")
    client, server = gateway.call(), host.accept()
    server.send(b"\r\nsh$ ")
    client.until(b"sh$ ")
    client.close()
    assert gateway.logout()["outcome"] == "unconfirmed" and "sh$" in gateway.admin("trace", "vax").stdout


# A line with no login


@pytest.mark.parametrize("typed", [b"", b"x"])
@pytest.mark.parametrize("end", ["close", "operator", "fault"])
async def test_a_line_with_no_login_is_never_typed_into_or_quarantined(
    rig_with, mock_clock, nursery, monkeypatch, typed, end
):
    async with rig_with(mock_clock, NO_LOGIN, expected_faults=int(end == "fault")) as rig:
        client, host = await rig.session(typed)
        await host.send(b"\r\nboard# ")
        await rig.advance(1)
        assert not rig.pending
        if end == "close":
            await client.close()
        else:
            if end == "fault":
                monkeypatch.setattr(Logout, "_prepare", lambda _: 1 / 0)
            await in_background(nursery, rig.admin, "logout", all=True)
        await rig.advance(15, step=1)
        assert await host.rest() == b"" and await rig.states() == {"vax": "free"}
        outcomes = [(each.outcome, "declares no login" in each.detail) for each in rig.seen("logout")]
        assert outcomes == {"close": [], "operator": [("confirmed", True)], "fault": [("failed", False)]}[end]


async def test_a_line_that_is_given_a_login_under_a_session_owes_its_logout(rig_with, mock_clock):
    async with rig_with(mock_clock, NO_LOGIN) as rig:
        client, host = await rig.session(b"x")
        await rig.reload(rig.table(LINE))
        assert rig.pending
        await client.close()
        await rig.play_shell(host)
        assert rig.logouts() == [("disconnect", "confirmed")]


# What an operator sees and does


def test_logout_free_ends_what_was_logged_in_before_the_gateway_came(launch, stack):
    server, listen = stack.enter_context(ConsoleServer(free_ports(3))), free_ports(3)
    first, second, last = server.ports
    server.consoles[first].user = server.consoles[second].user = "alice"
    server.consoles[second].stuck = True
    gateway = launch(more=table("cs", f"{listen[0]}-{listen[2]}", f"127.0.0.1:{first}-{last}"))
    assert json.loads(gateway.admin("logout", "--host", "cs", "--json").stdout) == []
    rows = json.loads(gateway.admin("logout", "--host", "cs", "--free", "--json").stdout)
    assert [row["outcome"] for row in rows] == ["confirmed", "failed", "confirmed"]
    assert set(server.logged_in()) == {second} and len({row["id"] for row in rows}) == 3
    states = [row["state"] for row in json.loads(gateway.admin("lines", "--json").stdout)]
    assert states == ["free", "quarantined", "free"] and gateway.logout(3)["reason"] == "admin"


async def test_logout_free_soon_reports_a_closed_port_and_leaves_its_line_free(rig_with, mock_clock, nursery):
    async with rig_with(mock_clock, LINE.replace("4s", "30s")) as rig:
        rig.device.go_away()
        nursery.start_soon(partial(rig.admin, "logout", host="vax", free=True))
        await rig.advance(3)
        (event,) = rig.seen("logout")
        assert event.outcome == "failed" and "Connection refused" in event.detail
        assert await rig.states() == {"vax": "free"} and not rig.pending and not list(rig.gateway.notices)


async def test_logout_free_quarantines_a_line_that_it_reached_and_then_lost(rig_with, mock_clock, nursery):
    async with rig_with(mock_clock, LINE) as rig:
        nursery.start_soon(partial(rig.admin, "logout", host="vax", free=True))
        host = await rig.device.accept()
        await host.send(b"\r\n$ ")
        rig.device.go_away()
        await host.close()
        await rig.advance(5)
        assert await rig.states() == {"vax": "quarantined"}


@pytest.mark.parametrize(("answer", "state"), [(b"\r\nlogin: ", "quarantined"), (b"\r\nsh$ ", "free")])
async def test_an_inner_login_prompt_does_not_let_an_invited_caller_lift_the_quarantine(
    rig_with, mock_clock, answer, state
):
    async with rig_with(mock_clock, LINE + 'logout.patience = "off"') as rig:
        client, host = await rig.session()
        await host.send(b"login: ")
        for keys, reply in ((b"alice\r", b"\nsh$ "), (b"cu\r", b"\nConnected.\r\nlogin: ")):
            await rig.advance(1)
            await client.send(keys)
            await host.send(keys + reply)
        await rig.advance(1)
        await client.close()
        await rig.advance(5)
        await host.close()
        assert await rig.admin("release", names=["vax"], to="127.0.0.1") == {"invited": True}

        client, host = await rig.session(b"\r")
        await host.send(answer)
        await rig.advance(1)
        await client.close()
        for _ in range(30):
            if keys := await host.heard():
                await host.send(b"exit\r\nlogin: " if b"exit" in keys else answer)
            await rig.advance(0.2)
        assert await rig.states() == {"vax": state}


async def test_lines_shows_an_invitation_while_it_lasts(rig_with, mock_clock):
    async with rig_with(mock_clock, LINE) as rig:
        await jam(rig)
        await rig.admin("release", names=["vax"], to="127.0.0.7")
        (row,) = (await rig.admin("lines"))["lines"]
        assert row["invited"] == "127.0.0.7" and "invited one caller: 127.0.0.7" in row["detail"]
        await rig.advance(301, step=301)
        assert (await rig.admin("lines"))["lines"][0]["invited"] is None


async def test_logout_says_which_of_its_unknown_ids_are_hosts(rig_with, mock_clock):
    async with rig_with(mock_clock, "") as rig:
        reply = await rig.admin("logout", ids=["vax", "a-1"])
        assert (reply["unknown"], reply["hosts"]) == (["vax", "a-1"], ["vax"])


@pytest.mark.parametrize("by", ["name", "address"])
async def test_a_quarantine_that_no_table_leads_to_is_named_until_it_is_released(
    rig_with, mock_clock, caplog, by
):
    async with rig_with(mock_clock, LINE) as rig:
        await jam(rig)
        lines = rig.gateway.lines
        assert not lines.orphans()
        await rig.reload(rig.table(LINE, name="other", device=rig.new_device()))
        lines.log_quarantined()
        assert "no table leads to" in caplog.text and f"vax ({rig.device.address})" in caplog.text
        reply = await rig.admin("release", names=["vax" if by == "name" else rig.device.address])
        assert reply["released"] == ["vax"] and not lines.orphans()


async def test_a_line_that_was_never_reached_is_known_by_its_port_number(rig_with, mock_clock):
    """So is every line after a start on an incomplete journal."""
    async with rig_with(mock_clock, LINE) as rig:
        await rig.reload(rig.table(LINE).replace('connect = "127.0.0.1', 'connect = "localhost'))
        job = Job.of_line(rig.gateway.config.hosts["vax"], "unknown")
        rig.gateway.lines.quarantine(Quarantine(job, 0, "in doubt", {"vax": job.connect}))
        await rig.reload(rig.table(LINE, name="renamed"))
        assert b"quarantined" in await (await rig.call()).rest()
        await rig.admin("release", names=["renamed"])
        assert await rig.states() == {"renamed": "free"}
