"""inetutils telnetd: its native LOGOUT, its Synch, and the example command."""

import os
import signal
from pathlib import Path

import pytest

from tests.support.hosts import PROMPT, Telnetd, answer_options, refuse_options_until_prompt
from tests.support.peers import DO
from tests.support.tools import ROOT, eventually, need, run, script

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


@pytest.mark.parametrize(
    ("flags", "outcome", "notes"), [("", "confirmed", b""), ("--linemode", "failed", b"\x03")]
)
def test_a_client_in_linemode(launch, stack, tmp_path, flags, outcome, notes):
    """`--linemode` sets EXTPROC. Then this telnetd cannot interrupt, and makes a byte of IAC IP."""
    telnetd = stack.enter_context(Telnetd(tmp_path / "host", flags=flags))
    gateway = launch('logout.profile = "unix"\nlogout.timeout = "5s"', before=telnetd)
    client = gateway.call()
    assert b"\xff\xfd\x22" in answer_options(client, until=PROMPT, does=[34])
    client.send(b"cat >notes\r\n")
    eventually(lambda: "cat" in telnetd.jobs().values())
    client.send(DO)
    assert (gateway.logout()["outcome"], (telnetd.home / "notes").read_bytes()) == (outcome, notes)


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


@pytest.fixture
def ssh(tmp_path, records, monkeypatch):
    """Makes `ssh` lead, over a pipe, to a real sshd that lets its key run nothing but the example command."""
    home = tmp_path / "ssh"
    home.mkdir()
    if not os.geteuid():
        Path("/run/sshd").mkdir(exist_ok=True)  # root's sshd needs it, and leaves making it to its service
    for key in ("host", "user"):
        assert run(need("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", home / key).returncode == 0
    (home / "keys").write_text(f'restrict,command="{END_JOB}" {(home / "user.pub").read_text()}')
    (home / "known").write_text(f"unix.example {(home / 'host.pub').read_text()}")
    (home / "sshd").write_text(
        f"HostKey {home}/host\nAuthorizedKeysFile {home}/keys\nStrictModes no\n"
        f"SetEnv END_JOB_RECORDS={records}\n"
    )
    (home / "config").write_text(
        f"ProxyCommand {need('sshd')} -i -f {home}/sshd\nIdentityFile {home}/user\n"
        f"UserKnownHostsFile {home}/known\n"
    )
    program = script(home / "ssh", f'exec {need("ssh")} -F {home}/config "$@"')
    monkeypatch.setenv("PATH", f"{home}:{os.environ['PATH']}")
    return program


def test_the_example_command_works_over_ssh_with_a_restricted_key(ssh, launch, telnetd, tmp_path):
    gateway = launch(f'logout.command = ["{END_JOB}", "--ssh", "unix.example"]', before=telnetd)
    with_nohup_job(gateway, telnetd).send(DO)
    entry = gateway.logout()
    assert (entry["outcome"], telnetd.jobs()) == ("confirmed", {}), entry

    for command in (f"touch {tmp_path}/made", f"1 2 $(>{tmp_path}/made)", "--note"):
        refused = run(ssh, "--", "unix.example", command)
        assert refused.returncode in (1, 2) and "end-job" in refused.stderr
    assert not (tmp_path / "made").exists()


def test_the_example_command_leaves_a_shared_server_alone(launch):
    gateway = launch(COMMAND)
    client, _ = gateway.session()
    client.send(DO)
    assert "serves other connections too" in gateway.logout()["detail"]
