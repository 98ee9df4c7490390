import json
import os
import stat
import time

import pytest
import trio

from gateway.config.address import Address
from gateway.device.outcome import Outcome
from gateway.store.records import Job, LogoutOrder, LogoutResult
from gateway.store.traces import LIFETIME, TraceError, TraceStore, latest_trace
from gateway.telnet.reasons import Reason
from tests.support.gateways import QUICK
from tests.support.peers import DO, shell
from tests.support.tools import eventually

KEEP = "logout.keep_trace = true\n"
FAILING = QUICK + 'exclusive = true\nlogout.timeout = "2s"\n'
SOMEWHERE = Address("192.0.2.1", 23)


async def keep(directory, session, line="db1", screen="$ "):
    job = Job(session, "cs1", line, SOMEWHERE, True, "192.0.2.7:1", 0, SOMEWHERE, SOMEWHERE)
    await TraceStore(directory).keep(
        job, LogoutOrder(Reason.IDLE), LogoutResult(Outcome.FAILED, "why"), [], screen
    )


def files(directory):
    return sorted(directory.glob("traces/*"))


async def test_the_latest_is_found_by_its_session_line_or_host(tmp_path):
    for session, line in (("1", "db1"), ("2", "db1"), ("3", "db2")):
        await keep(tmp_path, session, line)
    assert [latest_trace(tmp_path, name)["session"] for name in ("1", "db1", "cs1")] == ["1", "2", "3"]
    assert latest_trace(tmp_path, "db3") is None and latest_trace(tmp_path / "none", "db1") is None


async def test_at_most_200_are_kept_with_4_kib_of_screen_each(tmp_path):
    for number in range(205):
        await keep(tmp_path, str(number), screen="\u20ac" * 5000 + "end")
    kept = [json.loads(path.read_text()) for path in files(tmp_path)]
    assert [trace["session"] for trace in kept] == [str(number) for number in range(5, 205)]
    assert kept[0]["screen"] == "\u20ac" * 1364 + "end"


async def test_after_7_days_one_is_not_shown_and_is_removed_unasked(tmp_path, nursery):
    await keep(tmp_path, "old")
    await keep(tmp_path, "younger")
    old, younger = files(tmp_path)
    for path, age in ((old, LIFETIME + 60), (younger, LIFETIME - 60)):
        os.utime(path, (time.time() - age,) * 2)
    assert LIFETIME == 7 * 86400 and latest_trace(tmp_path, "old") is None
    nursery.start_soon(TraceStore(tmp_path).run)
    with trio.fail_after(10):
        while files(tmp_path) != [younger]:
            await trio.sleep(0.01)


async def test_a_torn_one_is_passed_over_and_a_later_format_is_named(tmp_path):
    await keep(tmp_path, "whole")
    await keep(tmp_path, "torn")
    whole, torn = files(tmp_path)
    torn.write_text(torn.read_text()[:50])
    assert latest_trace(tmp_path, "db1").items() >= {"v": 1, "session": "whole"}.items()
    whole.write_text('{"v": 2}')
    with pytest.raises(TraceError, match="format 2"):
        latest_trace(tmp_path, "db1")


async def test_a_disk_that_fails_costs_only_the_trace(tmp_path, caplog):
    (tmp_path / "traces").touch()
    await keep(tmp_path, "1")
    assert "cannot keep traces" in caplog.text


def fail_a_logout(gateway, screen=b"\r\nInstalling \x1b]0;title\x07\x9b..."):
    client, server = gateway.session()
    client.send(b"x")
    server.until(b"x")
    server.send(screen)
    client.until(screen[-3:])
    client.send(DO)
    assert gateway.logout()["outcome"] == "failed"


def test_it_is_off_by_default(launch):
    gateway = launch(FAILING)
    fail_a_logout(gateway)
    result = gateway.admin("trace", "vax")
    assert result.returncode == 1 and "logout.keep_trace" in result.stderr
    assert not any(b"Installing" in path.read_bytes() for path in gateway.state.rglob("*") if path.is_file())


def test_a_confirmed_logout_leaves_none(launch, host):
    host.serve(shell)
    gateway = launch(QUICK + KEEP)
    gateway.call()
    eventually(gateway.sessions)
    assert gateway.admin("logout", "--all").returncode == 0
    assert files(gateway.state) == []


def test_a_trace_is_private_and_is_printed_escaped_even_with_the_gateway_stopped(launch):
    gateway = launch(FAILING + KEEP, popen={"umask": 0})
    fail_a_logout(gateway)
    gateway.stop()
    (path,) = files(gateway.state)
    assert [stat.S_IMODE(each.stat().st_mode) for each in (path.parent, path)] == [0o700, 0o600]
    printed = gateway.admin("trace", "vax").stdout
    assert printed == gateway.admin("trace", gateway.logout()["session"]).stdout
    assert (
        "| Installing" in printed and r'gateway  "\x03"' in printed and gateway.logout()["detail"] in printed
    )
    assert printed.replace("\n", "").isprintable()


SECRET = b"c0rrect-h0rse"
# What the user types, and what the device prints in answer, after its first `login: `.
WAYS_TO_TYPE_IT = {
    "at its prompt": [(b"root\r", b"root\r\nPassword: "), (SECRET + b"\r", b"\r\n$ ")],
    "at the name prompt": [(SECRET + b"\r", SECRET + b"\r\nPassword: "), (b"\r", b"\r\nIncorrect\r\nbusy")],
    "at the name prompt, key by key": [*((bytes([key]),) * 2 for key in SECRET), (b"\r", b"\r\nbusy")],
    "ahead of its prompt": [(b"root\r" + SECRET + b"\r", b"root\r\n" + SECRET + b"\r\nPassword: \r\n$ ")],
    "ahead of sudo's prompt": [
        (b"root\r", b"root\r\n$ "),
        (b"sudo make\r", b"sudo make\r\n"),
        (SECRET + b"\r", SECRET + b"\r\n[sudo] password for root: "),
    ],
    "ahead, with the command": [
        (b"root\r", b"root\r\n$ "),
        (b"su\r" + SECRET + b"\r", b"su\r\n" + SECRET + b"\r\nPassword: "),
    ],
    "at a question that echoes": [
        (b"root\r", b"root\r\n$ "),
        (b"setup\r", b"setup\r\nNew secret? "),
        (SECRET + b"\r", SECRET + b"\r\nbusy"),
    ],
    "ahead, before many lines": [
        (b"root\r", b"root\r\n$ "),
        (b"su\r" + SECRET + b"\r" + b"ab\r" * 40, b"su\r\n" + SECRET + b"\r\nPassword: "),
    ],
    "and left half typed": [
        (b"root\r", b"root\r\n$ "),
        (b"setup\r", b"setup\r\nNew secret? "),
        (SECRET, SECRET),
    ],
}


@pytest.mark.parametrize("way", WAYS_TO_TYPE_IT)
def test_a_password_is_in_no_file(launch, way):
    gateway = launch(FAILING + KEEP)
    client, server = gateway.call(), gateway.host.accept()
    server.send(b"\xff\xfb\x01Welcome\r\nlogin: ")
    client.until(b"login: ")
    for typed, printed in WAYS_TO_TYPE_IT[way]:
        client.send(typed)
        server.until(typed)
        server.send(printed)
        client.until(printed[-4:])
        time.sleep(0.3 if len(printed) > 1 else 0)
    client.send(DO)
    assert gateway.logout()["outcome"] != "confirmed"
    assert "many" in way or "Welcome" in gateway.admin("trace", "vax").stdout
    stored = b"".join(path.read_bytes() for path in gateway.state.rglob("*") if path.is_file())
    assert SECRET[:7] not in stored and SECRET[-6:] not in stored


def test_a_password_whose_echo_comes_during_the_logout_is_not_in_its_dialogue(launch):
    gateway = launch(FAILING + KEEP)
    client, server = gateway.call(), gateway.host.accept()
    server.send(b"Welcome\r\n$ ")
    client.until(b"$ ")
    client.send(b"su\r" + SECRET + b"\r" + DO)
    server.until(b"\x03")
    server.send(b"su\r\n" + SECRET + b"\r\nbusy")
    gateway.logout()
    printed = gateway.admin("trace", "vax").stdout
    assert "busy" in printed and SECRET.decode() not in printed


def test_after_an_upgrade_a_silent_host_does_not_seem_to_answer(launch):
    gateway = launch(QUICK + 'logout.timeout = "1s"')
    gateway.session()
    assert gateway.admin("upgrade").returncode == 0
    (row,) = json.loads(gateway.admin("logout", "--all", "--trace", "--json").stdout)
    assert [who for _, who, _ in row["trace"]][-2:] == ["gateway", "gateway"]
