"""The `unix` profile on a real detaching host, judged by the process table."""

import signal
import time

import pytest

from tests.support.hosts import SHELLS, SerialLine, delayed, log_in
from tests.support.peers import DO
from tests.support.tools import eventually, need, script, wide

LINE = 'exclusive = true\nlogout.profile = "unix"\n'
STUBBORN = "sh -c \"trap '' INT QUIT TSTP; sleep 999\"\r"

# What the user types, step by step. Before the next step, a name in a tuple must be a running program,
# and bytes must have been shown.
EVERY_SHELL = {
    "prompt": [],
    "half-typed rm": ["rm file "],
    "open quote": ["echo 'oops\r"],
    "vim, inserting": ["vim -u NONE -N -n -i NONE file\r", ("vim",), "iunsaved"],
    "ignores SIGINT": ["sh -c \"trap '' INT; sleep 999\"\r", ("sleep",)],
    "stopped and background jobs": [
        "nohup tail -f file >/dev/null &\r",
        "env sleep 999\r",
        ("sleep",),
        "\x1a",
    ],
    "nested shells": ["sleep 999 &\r", "dash\r", "bash --norc\r", ("bash",), "tail -f file &\r"],
    "a job of the outer shell": ["nohup tail -f file >/dev/null &\r", "bash --norc\r", ("bash",)],
    "an unusual prompt": ["PS1='box> '\r", "nohup tail -f file >/dev/null &\r", ("tail",)],
    "cat >> file": ["cat >> file\r", ("cat",), "half a line"],
}
BASH_ALONE = {
    "half-typed rm, cursor at the start": ["rm file \x01"],
    "half-typed, then ^V": ["rm file \x16"],
    "history search": ["echo rm file\r", "\x12rm"],
    "vi mode": ["set -o vi\r", "rm file \x1b"],
    "here document": ["cat >file <<END\r", "text\r"],
    "vim": ["vim -u NONE -N -n -i NONE file\r", ("vim",)],
    "vim, at its command line": ["vim -u NONE -N -n -i NONE file\r", ("vim",), "dd:wq"],
    "nano": ["nano -I file\r", ("nano",)],
    "emacs": ["emacs -Q -nw file\r", ("emacs",), b"precious"],
    "an abandoned upload": ["rz\r", ("rz",)],
    "sqlite3": ["sleep 999 &\r", "sqlite3\r", ("sqlite3",), b"sqlite> ", ".shell rm file"],
    "less": ["less file\r", ("less",)],
    "flood": ["yes 'cost: 5$ '\r", ("yes",)],
    "ignores SIGINT and SIGTSTP": ["sh -c \"trap '' INT TSTP; sleep 999\"\r", ("sleep",)],
    "chatty background job": ["while sleep 1; do echo tick; done &\r", ("sleep",)],
    "password prompt": ["bash -c 'read -sp Password: p && echo $p >submitted'\r", "hunt"],
    "ignoreeof": ["set -o ignoreeof\r"],
    "output stopped": ["\x13", "ls\r"],
    "coloured prompt": [
        "PS1='\\[\\e]0;title\\a\\e[1;32m\\]\\u@\\h\\[\\e[0m\\]:\\w\\$ \\[\\e[0m\\]'\r",
        "sleep 999 &\r",
    ],
    "at the login prompt": ["exit\r"],
    "half a login name": ["exit\r", b"login: ", "mallo"],
}
STATES = EVERY_SHELL | BASH_ALONE


# In `make test` bash meets every state, and these shells one each. `make test-shells` has the rest.
LATER_SHELLS = {
    "dash": "ignores SIGINT",
    "ash": "a job of the outer shell",
    "ksh": "open quote",
    "zsh": "vim, inserting",
    "csh": "half-typed rm",
    "tcsh": "stopped and background jobs",
    "fish": "nested shells",
}


def case(shell, state):
    return (shell, state) if LATER_SHELLS.get(shell, state) == state else wide(shell, state)


def enter(state, client, line):
    for step in STATES[state]:
        if isinstance(step, bytes):
            client.until(step)
        elif isinstance(step, tuple):
            need(step[0])
            eventually(lambda step=step: step[0] in line.jobs().values())
        else:
            client.send(step.encode())
        time.sleep(0.2)


def assert_clean(gateway, line):
    entry = gateway.logout(patience=40)
    assert (entry["outcome"], line.jobs()) == ("confirmed", {}), entry
    assert {path.name: path.read_text() for path in line.home.iterdir()} == {"file": "precious\n"}
    assert line.names() == ["alice"]


@pytest.fixture
def line(request, stack, tmp_path):
    return stack.enter_context(SerialLine(tmp_path / "host", getattr(request, "param", "bash")))


@pytest.mark.parametrize(
    ("line", "state"),
    [case(shell, state) for shell in SHELLS for state in EVERY_SHELL]
    + [("bash", state) for state in BASH_ALONE],
    indirect=["line"],
)
def test_the_job_is_gone_and_no_harm_done(launch, line, state):
    gateway = launch(LINE, before=line)
    client = gateway.call()
    log_in(client)
    enter(state, client, line)
    client.send(DO)
    assert_clean(gateway, line)


@pytest.mark.parametrize("line", [shell for shell in SHELLS if shell not in ("tcsh", "fish")], indirect=True)
def test_jobs_get_sighup_before_sigkill(launch, line):
    job = script(line.directory / "job", "trap 'touch ../hup' HUP; while :; do sleep 999; done")
    gateway = launch(LINE, before=line)
    client = gateway.call()
    log_in(client)
    client.send(f"{job} &\r".encode())
    eventually(lambda: "sleep" in line.jobs().values())
    client.close()
    assert_clean(gateway, line)
    assert (line.directory / "hup").exists()


@pytest.mark.parametrize("state", ["prompt", "nested shells"])
def test_a_slow_line(launch, line, host, state):
    host.serve(delayed(line.port, round_trip=0.8))
    gateway = launch(LINE)
    client = gateway.call()
    log_in(client)
    enter(state, client, line)
    client.send(b"\r" + DO)
    assert_clean(gateway, line)


def test_a_job_that_ignores_every_key_needs_a_command(launch, line):
    keys = LINE + 'logout.timeout = "6s"\n'
    gateway = launch(keys, before=line)
    client = gateway.call()
    log_in(client)
    client.send(STUBBORN.encode())
    eventually(lambda: "sleep" in line.jobs().values())
    client.send(DO)
    assert b"Logout failed" in client.rest() and "sleep" in line.jobs().values()
    assert b"quarantined" in gateway.call().rest()

    script(gateway.path.with_name("end"), f"kill -9 {' '.join(map(str, line.jobs()))}")
    gateway.configure(keys + 'logout.command = ["./end"]')
    assert gateway.admin("reload").returncode == gateway.admin("release", "vax").returncode == 0
    gateway.call().send(b" " + DO)
    assert gateway.logout(2)["outcome"] == "confirmed"
    eventually(lambda: not line.jobs())


@pytest.mark.parametrize("during_logout", [False, True])
def test_after_a_crash_no_caller_gets_the_old_shell(launch, line, during_logout):
    """A crash in the midst of a job's last words leaves the doubt that the device is restarting."""
    gateway = launch(LINE + 'logout.quiet = "3s"', before=line)
    client = gateway.call()
    log_in(client)
    enter("nested shells", client, line)
    if during_logout:
        client.send(DO)
        eventually(lambda: "tail" not in line.jobs().values())
    gateway.stop(signal.SIGKILL)
    assert line.jobs()
    gateway.start()

    def admitted():
        """A caller waits for the logout, and only the console server opens with a Telnet command."""
        caller = gateway.call()
        return caller.sock.recv(1) == b"\xff" and caller

    caller = eventually(admitted, 40)
    assert not line.jobs()
    caller.send(b"\r")
    assert b"$ " not in caller.until(b"login: ")
    assert_clean(gateway, line)
    assert gateway.logout()["reason"] == "recovery"
