"""The audit log's answers to who, and by which rule."""

import hashlib
import os
import pwd
import signal

from tests.support.gateways import QUICK
from tests.support.peers import DO
from tests.support.tools import eventually


async def log_in(rig, name, **where):
    client, host = await rig.session(**where)
    await host.send(b"\r\nlogin: ")
    for typed, echo in ((name + b"\r", name + b"\r\nPassword: "), (b"hunter2\r", b"\r\n$ ")):
        await rig.advance(0.4)
        await client.send(typed)
        await host.expect(typed)
        await host.send(echo)
    await rig.advance(1)
    return client, host


def test_start_reload_and_stop_name_the_config(launch):
    gateway = launch()
    hashes = [hashlib.sha256(gateway.path.read_bytes()).hexdigest()]
    gateway.configure('idle.timeout = "15m"')
    hashes.append(hashlib.sha256(gateway.path.read_bytes()).hexdigest())
    gateway.session()
    gateway.process.send_signal(signal.SIGHUP)
    eventually(lambda: gateway.audit("reload"))
    gateway.session()
    gateway.admin("message", 'say "hi"')
    gateway.stop()
    assert [gateway.audit(event)[0]["config_sha256"] for event in ("start", "reload")] == hashes
    assert [entry["idle_limit_seconds"] for entry in gateway.audit("connect")] == [None, 900]
    assert gateway.audit("connect")[0]["target"] == gateway.host.address
    (admin,) = gateway.audit("admin")
    assert (admin["operator"], admin["text"]) == (pwd.getpwuid(os.geteuid()).pw_name, 'say "hi"')
    assert gateway.audit()[-1]["event"] == "stop"


async def test_the_first_matching_entry_of_clients_sets_the_limit(rig_with, mock_clock):
    keys = 'idle.timeout = "1m"\n'
    keys += '[[hosts.vax.clients]]\nfrom = ["127.0.0.7"]\nidle = { timeout = "3m", message = "" }\n'
    keys += '[[hosts.vax.clients]]\nfrom = ["127.0.0.0/29"]\nidle.timeout = "2m"\n'
    async with rig_with(mock_clock, keys) as rig:
        clients = [(await rig.session(source=f"127.0.0.{last}"))[0] for last in (9, 6, 7)]
        await rig.advance(200, step=5)
        assert [event.idle_limit_seconds for event in rig.seen("connect")] == [60, 120, 180]
        assert [event.idle_seconds for event in rig.seen("logout")] == [60, 120, 180]
        assert [b"Idle" in await client.rest() for client in clients] == [True, True, False]


async def test_the_login_name_is_in_the_listings_and_the_later_events(rig_with, mock_clock):
    async with rig_with(mock_clock, "identify = true") as rig:
        await log_in(rig, b"alice")
        await log_in(rig, b"bob")
        assert [row["user"] for row in (await rig.admin("sessions"))["sessions"]] == ["alice", "bob"]
        mock_clock.rate = 1
        (row,) = (await rig.admin("logout", user="bob"))["logouts"]
        events = [(event.kind, event.user) for event in rig.events if event.session == row["id"]]
        assert events[:2] == [("connect", None), ("login", "bob")] and events[-1] == ("close", "bob")
        assert len(rig.gateway.sessions) == 1 and "hunter2" not in repr(rig.events)


async def test_without_identify_no_name_is_noted(rig_with, mock_clock):
    async with rig_with(mock_clock, QUICK) as rig:
        client, _ = await log_in(rig, b"alice")
        await client.send(DO)
        await rig.advance(31)
        assert rig.seen("close") and "alice" not in repr(rig.events)
