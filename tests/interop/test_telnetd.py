"""inetutils telnetd: its native LOGOUT, its Synch, and the example command."""

import signal

import pytest

from tests.support.hosts import PROMPT, Telnetd, refuse_options_until_prompt
from tests.support.peers import DO
from tests.support.tools import ROOT, eventually, need, run

END_JOB = ROOT / "deploy/end-job"
COMMAND = f'logout.command = ["{END_JOB}"]\n'


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    need("ss")
    monkeypatch.setenv("END_JOB_RECORDS", str(tmp_path / "records"))
    return tmp_path / "records"


@pytest.fixture
def telnetd(stack, tmp_path):
    return stack.enter_context(Telnetd(tmp_path / "host"))


def with_nohup_job(gateway, telnetd):
    before, client = telnetd.jobs(), gateway.call()
    refuse_options_until_prompt(client)
    client.send(b"(nohup sleep 999 >/dev/null 2>&1 &)\r\n")
    eventually(
        lambda: sorted(name for pid, name in telnetd.jobs().items() if pid not in before) == ["bash", "sleep"]
    )
    return client


@pytest.mark.parametrize("keys", ['logout.methods = ["native"]', 'logout.profile = "unix"'])
def test_the_shell_ends(launch, telnetd, keys):
    gateway = launch(keys, before=telnetd)
    client = gateway.call()
    refuse_options_until_prompt(client)
    client.send(DO)
    assert gateway.logout()["outcome"] == "confirmed"
    eventually(lambda: not telnetd.jobs())


def test_ctrl_c_leaves_no_stray_byte(launch, telnetd):
    client = launch(before=telnetd).call()
    refuse_options_until_prompt(client)
    client.send(b"sleep 999\r\n")
    eventually(lambda: "sleep" in telnetd.jobs().values())
    client.send(b"\x03")
    seen = client.until(PROMPT) + client.within(0.2)
    assert seen.count(b"\xf2") == seen.count(b"\xff\xf2") == 1


def test_the_example_command_ends_a_nohup_job_and_no_other_session(launch, telnetd):
    gateway = launch(COMMAND, before=telnetd)
    with_nohup_job(gateway, telnetd)
    others = telnetd.jobs()
    client = with_nohup_job(gateway, telnetd)
    session = gateway.sessions()[1]
    client.send(DO)
    assert (gateway.logout()["outcome"], telnetd.jobs()) == ("confirmed", others)

    # A second run is harmless, even if its source port has gone to another session.
    assert run(END_JOB, session["id"], telnetd.address, gateway.sessions()[0]["source"]).returncode == 0
    unknown = run(END_JOB, "0-0", telnetd.address, "127.0.0.1:1")
    assert unknown.returncode == 1 and "cannot be found" in unknown.stderr
    assert telnetd.jobs() == others


def test_the_example_command_finds_a_noted_session_after_a_crash(launch, stack, tmp_path, records):
    telnetd = stack.enter_context(Telnetd(tmp_path / "host", f"END_JOB_RECORDS={records} {END_JOB} --note"))
    gateway = launch(COMMAND + 'logout.on_disconnect = "logout"', before=telnetd)
    with_nohup_job(gateway, telnetd)
    gateway.stop(signal.SIGKILL)
    eventually(lambda: list(telnetd.jobs().values()) == ["sleep"])
    assert (gateway.start().logout()["outcome"], telnetd.jobs()) == ("confirmed", {})


def test_the_example_command_leaves_a_shared_server_alone(launch):
    gateway = launch(COMMAND)
    client, _ = gateway.session()
    client.send(DO)
    assert "serves other connections too" in gateway.logout()["detail"]
