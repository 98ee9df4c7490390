"""What needs a person outlasts the gateway, and the commands that it offers work."""

import json
import os
import shlex
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from gateway.config.address import Address
from gateway.device.outcome import Outcome
from gateway.store import journal_format
from gateway.store.journal import Journal
from gateway.store.notices import Notices
from gateway.store.records import NOWHERE, Job, LogoutResult, Notice
from tests.status.browser import open_browser
from tests.status.test_status import STUCK, concerns, leave_a_job
from tests.support.gateways import QUICK, http_get
from tests.support.peers import DO, FakeHost
from tests.support.tools import COMMAND, PATIENCE, eventually, free_port, is_listening, running

FAILS = 'logout.command = ["false"]\n'
AT_DISCONNECT = 'logout.on_disconnect = "logout"\n'
FAILED = LogoutResult(Outcome.FAILED, "no")


def in_shell(command):
    """Paste it, with an address for ADDRESS."""
    program = f'gateway() {{ {shlex.join(COMMAND)} "$@"; }}; '
    line = command.removeprefix("telnet-").replace("ADDRESS", "127.0.0.1")
    return subprocess.run(["sh", "-c", program + line], capture_output=True, text=True, timeout=PATIENCE)


def notices(gateway):
    return json.loads(gateway.admin("notices", "--json").stdout)


def rows_in(gateway, table):
    eventually((gateway.state / "journal.db-shm").exists)  # a new journal is written after the start
    with closing(sqlite3.connect(f"file:{gateway.state}/journal.db?mode=ro", uri=True)) as database:
        eventually(lambda: database.execute("PRAGMA user_version").fetchone()[0])
        return [json.loads(value) for (value,) in database.execute(f"SELECT value FROM {table}")]


def log_in(gateway, name):
    client, server = gateway.session()
    for prompt, keys in ((b"\r\nlogin: ", name + b"\r\n"), (name + b"\r\nPassword: ", b"secret\r\n")):
        server.send(prompt)
        client.expect(prompt)
        client.send(keys)
        server.expect(keys)
    server.send(b"\r\n$ ")
    client.expect(b"\r\n$ ")
    eventually(lambda: name.decode() in [entry["user"] for entry in gateway.audit("login")])
    return client


def job_on(host, session):
    return Job(session, host, host, Address(host, 23), False, "192.0.2.1:5", 0, NOWHERE, NOWHERE)


def test_a_failure_and_a_crash_on_one_host_are_counted_named_and_cleared(launch):
    gateway = launch(FAILS + "identify = true")
    log_in(gateway, b"alice").send(DO)
    gateway.logout()
    gateway.configure(QUICK + AT_DISCONNECT + "identify = true")
    gateway.admin("reload")
    log_in(gateway, b"bob")
    eventually(lambda: [row["user"] for row in rows_in(gateway, "owed")] == ["bob"])
    gateway.stop(signal.SIGKILL)
    gateway.start()
    cut_off = gateway.logout(2)
    assert (cut_off["user"], cut_off["reason"], cut_off["outcome"]) == ("bob", "recovery", "unconfirmed")
    assert gateway.admin("upgrade").returncode == 0

    (concern,) = concerns(gateway)
    assert (concern["title"], concern["names"]) == ("2 jobs may be left on vax", ["vax"])
    assert "alice, bob were not confirmed: 1 failed, 1 unconfirmed" in concern["detail"]
    listing, clearing = (step["command"] for step in concern["steps"])
    assert [row.split()[4] for row in in_shell(listing).stdout.splitlines()] == ["USER", "alice", "bob"]
    assert clearing in gateway.admin("status").stdout
    assert in_shell(clearing + " --reason 'ended by hand'").returncode == 0
    entry = eventually(lambda: [each for each in gateway.audit("admin") if each["reason"] == "clear"])[0]
    assert (entry["host"], entry["note"]) == ("vax", "ended by hand") and entry["operator"]
    ids = " ".join(each["session"] for each in gateway.audit("logout"))
    assert entry["detail"] == f"clear {ids} by uid {os.geteuid()}"
    gateway.stop(signal.SIGKILL)
    assert concerns(gateway.start()) == []


def test_a_logout_that_fails_during_the_stop_outlasts_even_its_table(launch):
    gateway = launch(FAILS + AT_DISCONNECT)
    gateway.session()
    gateway.stop()
    gateway.path.write_text(gateway.path.read_text().replace("hosts.vax", "hosts.pdp"))
    (concern,) = concerns(gateway.start())
    assert concern["title"] == "A job may be left on vax"
    assert gateway.logout()["session"] in in_shell(concern["steps"][0]["command"]).stdout

    (notice,) = notices(gateway)
    for arguments, status, complaint in (
        ((), 2, "give session ids"),
        (("--all", "--host", "vax"), 2, "give session ids"),
        ((notice["id"], "vax"), 1, "no notice with the id vax, so nothing was cleared"),
        (("--host", "pdq"), 1, "no host or line pdq"),
        (("--all", "--reason", "x" * 2000), 1, "the reason is longer"),
    ):
        result = gateway.admin("clear", *arguments)
        assert result.returncode == status and complaint in result.stderr
    assert json.loads(gateway.admin("clear", "--host", "vax", "--json").stdout) == [notice]


def test_a_crash_reports_no_session_that_had_ended_or_owed_nothing(launch):
    gateway = launch(QUICK + AT_DISCONNECT)
    _, server = gateway.session()
    eventually(lambda: rows_in(gateway, "owed"))
    gateway.configure(QUICK)
    gateway.admin("reload")
    gateway.session()
    server.close()
    eventually(lambda: not rows_in(gateway, "owed"))
    gateway.stop(signal.SIGKILL)
    assert concerns(gateway.start()) == []


async def test_a_session_that_can_only_be_reported_never_waits_for_the_journal(
    rig_with, mock_clock, monkeypatch
):
    async with rig_with(mock_clock, QUICK + AT_DISCONNECT) as rig:
        monkeypatch.setattr(Journal, "durable", None)
        client, host = await rig.session(b"x")
        await client.close()
        await rig.play_shell(host)
        assert rig.logouts() == [("disconnect", "confirmed")]


def test_only_its_own_later_logout_clears_a_notice():
    kept = Notices(Journal(None, {}, print))
    kept.take_result(job_on("vax", "first"), FAILED)
    kept.take_result(job_on("vax", "second"), LogoutResult(Outcome.CONFIRMED, ""))
    assert [notice.session for notice in kept] == ["first"]
    kept.take_result(job_on("vax", "first"), LogoutResult(Outcome.CONFIRMED, ""))
    assert list(kept) == []


async def test_a_flood_on_one_host_is_bounded_counted_and_hides_no_other(rig_with, mock_clock, monkeypatch):
    monkeypatch.setattr("gateway.store.notices.MOST_NOTICES", 50)
    async with rig_with(mock_clock, "") as rig:
        rig.gateway.notices.take_result(job_on("pdp", "first"), FAILED)
        for number in range(200):
            rig.gateway.notices.take_result(job_on("vax", str(number)), FAILED)
        titles = [concern["title"] for concern in (await rig.admin("status"))["attention"]]
        assert titles == ["A job may be left on pdp", "200 jobs may be left on vax"]
        assert len((await rig.admin("clear", host="vax"))["cleared"]) == 49
        audited = [word for event in rig.seen("admin") for word in event.detail.split()[1:-3]]
        assert audited == [str(number) for number in range(151, 200)]


def test_the_stored_form_of_a_notice():
    row = (
        '{"session": "s", "host": "cs", "line": "cs-1", "client": "192.0.2.1:5", "user": "bob", '
        '"person": "ann", "time": 1.5, "outcome": "unconfirmed", "detail": "why", "dropped": 2}'
    )
    notice = Notice("s", "cs", "cs-1", "192.0.2.1:5", "bob", 1.5, Outcome.UNCONFIRMED, "why", 2, "ann")
    assert (journal_format.read_notice(row), journal_format.write_notice(notice)) == (notice, row)


@pytest.mark.parametrize(("name", "keys"), [("--", STUCK), ("-h it's $a", FAILS)], ids=["line", "host"])
def test_every_command_works_for_a_name_that_looks_like_an_option(launch, tmp_path, name, keys):
    gateway = launch(keys + "logout.keep_trace = true", directory=tmp_path / "it's $here")
    gateway.path.write_text(gateway.path.read_text().replace("hosts.vax", f'hosts."{name}"'))
    assert gateway.admin("reload").returncode == 0
    leave_a_job(gateway)
    (concern,) = eventually(lambda: concerns(gateway))
    assert len(concern["steps"]) == 3
    for step in concern["steps"]:
        result = in_shell(step["command"])
        assert result.stderr == "" and f"{name}" in result.stdout and "usage" not in result.stdout, step


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


def card(browser, port):
    browser.open(f"http://127.0.0.1:{port}/")
    (text,) = browser.texts(".concern")
    return text, browser.texts(".concern code")


def test_a_logout_fails_the_gateway_restarts_and_the_page_still_says_so(browser, launch):
    port = free_port()
    gateway = launch(FAILS, more=f'[status]\nlisten = "127.0.0.1:{port}"')
    leave_a_job(gateway)
    gateway.stop()
    gateway.start()
    text, commands = card(browser, port)
    assert "A job may be left on vax" in text
    assert in_shell(commands[-1]).returncode == 0
    eventually(lambda: "Nothing needs a person" in http_get(f"http://127.0.0.1:{port}/")[1])


def test_a_quarantines_card_says_who_and_that_the_server_is_down(browser, launch):
    port, keys = free_port(), QUICK + 'exclusive = true\nidentify = true\nlogout.timeout = "1s"'
    with FakeHost() as server:
        gateway = launch(keys, before=server, more=f'[status]\nlisten = "127.0.0.1:{port}"')
        log_in(gateway, b"alice")
    gateway.logout()
    eventually(lambda: concerns(gateway))
    text, _ = card(browser, port)
    assert "alice from 127.0.0.1 may still be logged in" in text and "bring the server back" in text
    assert notices(gateway) == []


def test_the_advice_works_without_a_state_dir(browser, tmp_path, host):
    port, path = free_port(), tmp_path / "gateway.toml"
    url = f"http://127.0.0.1:{port}/"
    good = f'[metrics]\nlisten = "off"\n[status]\nlisten = "127.0.0.1:{port}"\n'
    good += f'[hosts.vax]\nlisten = "127.0.0.1:{free_port()}"\nconnect = "{host.address}"\n'
    path.write_text(good)
    with running(*COMMAND, "run", "-c", str(path), stderr=subprocess.DEVNULL) as process:
        eventually(lambda: is_listening(port) and http_get(url))
        path.write_text(good + "bogus = 1")
        process.send_signal(signal.SIGHUP)
        eventually(lambda: "The last reload failed" in http_get(url)[1])
        _, (command,) = card(browser, port)
        assert command == f"kill -HUP {process.pid}"
        path.write_text(good)
        assert in_shell(command).returncode == 0
        eventually(lambda: "Nothing needs a person" in http_get(url)[1])
