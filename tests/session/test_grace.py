"""`logout.grace`: a line is held for a client that has gone."""

import signal

import pytest

from gateway.net import sockets
from tests.lines.test_holds import respelled
from tests.lines.test_line_states import LINE, in_background
from tests.net.test_tls import CA, MUTUAL, as_client, issue
from tests.support.peers import DO, WILL, shell
from tests.support.tools import eventually

GRACE = LINE + 'logout.grace = "2m"\n'
HOME, ELSEWHERE = "127.0.0.7", "127.0.0.8"
NOP = b"\xff\xf1"


async def leave(rig):
    client, host = await rig.session(b"x", source=HOME)
    await client.close()
    assert await rig.states() == {"vax": "held"}
    return host


async def test_only_the_same_address_goes_on_and_it_first_gets_what_it_missed(rig_with, mock_clock):
    limits = "max_sessions = 1\nmax_sessions_per_client = 1\n"
    async with rig_with(mock_clock, GRACE + limits) as rig:
        host = await leave(rig)
        await host.send(b"old" + b"\xff\xff" * 16380 + b"\xff\xf1done")
        await rig.advance(100, step=10)
        assert b"busy" in await (await rig.call(source=ELSEWHERE)).rest()
        client = await rig.call(source=HOME)
        await client.expect(b"\xff\xff" * 16380 + b"done")
        await rig.advance(100, step=10)
        await client.send(b"y")
        await host.expect(b"y")

        first, second = rig.seen("connect")
        (held,), (closed,) = rig.seen("held"), rig.seen("close")
        assert first.session == second.resumes == held.session == closed.session != second.session
        assert (held.grace_seconds, closed.reason, rig.logouts()) == (120, "resumed", [])
        (row,) = (await rig.admin("lines"))["lines"]
        assert (row["state"], row["session"]) == ("busy", second.session) and not await rig.device.caller()
        assert list(rig.pending) == [second.session]


async def test_a_returned_session_is_new_and_its_idle_time_is_the_logins(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        await leave(rig)
        await rig.advance(100, step=50)
        await rig.call(source=HOME)
        await rig.advance(10, step=10)
        (row,) = (await rig.admin("sessions"))["sessions"]
        assert (row["age_seconds"], row["idle_seconds"]) == (10, 110)


async def test_the_new_client_is_offered_the_options_that_stand(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        client, host = await rig.session(b"x")
        await host.send(b"\xff\xfb\x01\xff\xfb\x03\xff\xfd\x00\xff\xfc\x03$ ")
        await client.send(b"\xff\xfa\x1f\0")  # it goes in the middle of this
        await client.close()
        await host.expect(b"\xff\xfa\x1f\0\xff\xf0")
        client = await rig.call()
        await client.expect(b"\xff\xfb\x01\xff\xfd\x00")
        await client.send(b"ls")
        await host.expect(b"ls")


@pytest.mark.parametrize(
    ("end", "reason"),
    [
        ("grace", "disconnect"),
        ("idle", "idle"),
        ("limit", "max_duration"),
        ("operator", "admin"),
        ("stop", "shutdown"),
    ],
)
async def test_the_logout_runs_when(rig_with, mock_clock, nursery, end, reason):
    keys = {"idle": 'idle.timeout = "1m"', "limit": 'max_duration = "1m"'}.get(end, "")
    async with rig_with(mock_clock, GRACE + keys) as rig:
        host = await leave(rig)
        await rig.advance(119 if end == "grace" else 59, step=1)
        assert await host.heard() == b"" and not rig.seen("warning")
        if end == "operator":
            await in_background(nursery, rig.admin, "logout", host="vax")
        elif end == "stop":
            await in_background(nursery, rig.gateway.drain)
        await rig.play_shell(host)
        assert rig.logouts() == [(reason, "confirmed")] and await rig.states() == {"vax": "free"}


async def test_a_caller_who_returns_and_types_nothing_still_owes_the_logout(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        host = await leave(rig)
        await (await rig.call(source=HOME)).close()
        assert await rig.states() == {"vax": "held"}
        await (await rig.call(source=HOME)).send(DO)
        await rig.play_shell(host)
        assert rig.logouts() == [("requested", "confirmed")]


async def test_the_time_limit_goes_on_and_is_announced_again(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE + 'max_duration = "100s"') as rig:
        host = await leave(rig)
        await rig.advance(80, step=5)
        client = await rig.call(source=HOME)
        assert b"logged out in 20 seconds" in await client.heard()
        await rig.advance(19, step=1)
        await rig.play_shell(host)
        assert rig.logouts() == [("max_duration", "confirmed")]


@pytest.mark.parametrize(
    "why", ["request", "refused request", "logged out", "logs out late", "silent", "draining"]
)
async def test_there_is_no_grace_after(rig_with, mock_clock, nursery, why):
    async with rig_with(
        mock_clock, GRACE + ('logout.requests = "refuse"' if "refused" in why else "")
    ) as rig:
        client, host = await rig.session(b"" if why == "silent" else b"exit\r")
        if "request" in why:
            await client.send(DO)
        elif why == "logged out":
            await host.send(b"exit\r\nlogin: ")
        elif why == "draining":
            await in_background(nursery, rig.gateway.drain)
        await rig.advance(1)
        await client.close()
        if why == "logs out late":
            await host.send(b"exit\r\nlogin: ")
            await rig.advance(1)
        assert await rig.states() != {"vax": "held"} and len(rig.seen("held")) == (why == "logs out late")


async def test_a_held_line_follows_a_reload(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        host = await leave(rig)
        await rig.reload(respelled(rig.table(LINE)))
        assert b"busy" in await (await rig.call(source=ELSEWHERE)).rest()
        await (await rig.call(source=HOME)).send(b"y")
        await host.expect(b"y")


async def test_a_host_that_closes_ends_the_grace(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        await (await leave(rig)).close()
        await rig.play_shell(await rig.advance_until(rig.device.caller))
        assert rig.logouts() == [("disconnect", "confirmed")]


@pytest.mark.parametrize("is_dead", [False, True])
async def test_a_caller_replaces_its_own_holder_only_if_that_is_dead(
    rig_with, mock_clock, monkeypatch, is_dead
):
    async with rig_with(mock_clock, GRACE) as rig:
        holder, host = await rig.session(b"x")
        if is_dead:
            monkeypatch.setattr(sockets, "unacknowledged", lambda _: 4)
            monkeypatch.setattr(sockets, "silence", lambda _: 3)
            await host.send(b"seenlost")
        caller = await rig.call()
        await rig.advance(4)
        if is_dead:
            await caller.expect(b"lost")
        else:
            assert b"busy" in await caller.rest() and await holder.heard() == NOP
        await (caller if is_dead else holder).send(b"y")
        await host.expect(b"y")


def test_a_caller_with_another_certificate_does_not_get_the_held_line(serve, host, tmp_path):
    CA.cert_pem.write_to_path(tmp_path / "ca.pem")
    issue(tmp_path, 2049)
    gateway = serve(GRACE + MUTUAL)
    alice, bob = (CA.issue_cert(f"{name}.example", common_name=name) for name in ("alice", "bob"))
    client, server = as_client(gateway.call(), alice), host.accept()
    client.send(b"x")
    server.expect(b"x")
    client.close()
    eventually(lambda: gateway.audit("held"))
    server.send(b"secret")
    assert as_client(gateway.call(), bob).until(b"\n").startswith(b"This line has been busy")
    as_client(gateway.call(), alice).expect(b"secret")


def test_a_crash_ends_a_held_job(launch, host):
    host.serve(shell)
    gateway = launch(GRACE)
    client = gateway.call()
    client.send(b"x")
    client.expect(b"x")
    client.close()
    eventually(lambda: gateway.metric("lines", state="held") == 1 and gateway.audit("held"))
    client = gateway.call()
    eventually(lambda: len(gateway.audit("connect")) == 2)
    client.close()
    eventually(lambda: len(gateway.audit("held")) == 2)
    gateway.stop(signal.SIGKILL)
    logout = gateway.start().logout()
    assert (logout["reason"], logout["outcome"]) == ("recovery", "confirmed")
    assert logout["session"] == gateway.audit("connect")[1]["session"]


async def test_a_request_from_the_new_client_is_no_answer_to_the_old_ones_warning(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE + 'idle.timeout = "1m"') as rig:
        await leave(rig)
        await rig.advance(40, step=5)
        client = await rig.call(source=HOME)
        assert b"Idle" in await client.heard()
        await client.send(DO)
        assert await client.heard() == WILL and await rig.states() == {"vax": "logging_out"}


async def test_a_client_that_refused_echo_does_not_take_it_from_the_next(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        client, host = await rig.session(b"x")
        await host.send(b"\xff\xfb\x01")
        await client.send(b"\xff\xfd\x01")
        await host.expect(b"\xff\xfd\x01")
        for answer in (b"\xff\xfe\x01", b"\xff\xfd\x01"):
            await client.close()
            client = await rig.call()
            await client.expect(b"\xff\xfb\x01")
            await client.send(answer + b"y")
            await host.expect(b"y")
            assert await client.heard() == b""


async def test_an_offer_that_the_first_client_refused_is_made_again(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE) as rig:
        client, host = await rig.session(b"x")
        await host.send(b"\xff\xfb\x01")
        await client.send(b"\xff\xfe\x01")
        await host.expect(b"\xff\xfe\x01")
        await host.send(b"\xff\xfc\x01")
        await client.close()
        client = await rig.call()
        await client.expect(b"\xff\xfb\x01")
        await client.send(b"\xff\xfd\x01")
        await host.expect(b"\xff\xfd\x01")


async def test_a_client_that_keeps_dialling_and_types_nothing_meets_the_idle_limit(rig_with, mock_clock):
    async with rig_with(mock_clock, GRACE + 'idle.timeout = "1m"') as rig:
        host = await leave(rig)
        for _ in range(39):
            client = await rig.call(source=HOME)
            await rig.advance(1.5, step=1.5)
            await client.close()
        assert not rig.seen("logout_began")
        await rig.advance(2, step=1)
        await rig.play_shell(host)
        assert rig.logouts() == [("idle", "confirmed")]
