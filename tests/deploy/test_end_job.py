"""deploy/end-job fails closed, judged by the process table: status 0 means that the login is gone.

A session that loses its leader just as a noted login ends might be that login's, so end-job then fails. Other
tests leave such sessions, so a test that expects a noted login to be ended has the mark `own_pids`.
"""

import os
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.tools import ROOT, eventually, is_alive, need, need_ipv6, run, script

END_JOB = ROOT / "deploy/end-job"
SESSION = "147c93b074-1"


class Login:
    """A server that holds one connection, and under it a Unix session with a shell and a job.

    The test owns it, and `close` ends whatever is left.
    """

    def __init__(self, directory, *, noted=False, job="sleep 999", ip="127.0.0.1", ports=(0, 0), shell=None):
        directory.mkdir()
        family = socket.AF_INET6 if ":" in ip else socket.AF_INET
        with socket.create_server((ip, ports[0]), family=family) as listener:
            self._client = socket.create_connection(listener.getsockname()[:2], 5, (ip, ports[1]))
            accepted = listener.accept()[0]
        self.ports = accepted.getsockname()[1], accepted.getpeername()[1]
        self.ends = [f"{ip}:{port}" for port in self.ports]
        note = f"{END_JOB} --note" if noted else ""
        start = f"{job} &\necho $$ $!\nexec sleep 999"
        if shell:  # a command that stands between the note and the shell, as `login` does
            start = shell.format(script(directory / "shell", start))
        login = script(directory / "login", f"set -e; read -r go <{directory}/go\n{note}\n{start}")
        os.mkfifo(directory / "go")
        with accepted:
            self._server = subprocess.Popen(
                ["sh", "-c", f"{need('setsid')} {login} <{login}; exec >&-; read -r nothing"],
                stdin=accepted,
                stdout=subprocess.PIPE,
            )
        (directory / "go").write_text("\n")  # now that this process no longer holds the server's end
        with self._server.stdout as output:
            self.shell, self.job = map(int, output.readline().split())

    @property
    def alive(self):
        return [is_alive(self.shell), is_alive(self.job)]

    def disconnect(self):
        """Reset the connection, so that its ports are free at once. The login stays."""
        self._client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        self._client.close()
        self._server.kill()
        self._server.wait()

    def close(self):
        for pid in (self.shell, self.job):
            if is_alive(pid):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self._client.close()
        self._server.kill()
        self._server.wait()


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    need("ss")
    need("ps")
    monkeypatch.setenv("END_JOB_RECORDS", str(tmp_path / "records"))
    return tmp_path / "records"


@pytest.fixture
def log_in(stack, tmp_path):
    logins = []

    def log_in(**options):
        logins.append(Login(tmp_path / f"login-{len(logins)}", **options))
        stack.callback(logins[-1].close)
        return logins[-1]

    return log_in


def with_tool(tmp_path, name, body):
    """An environment in which that tool is replaced. The real one is $REAL."""
    (tmp_path / "tools").mkdir(exist_ok=True)
    script(tmp_path / "tools" / name, f"REAL={need(name)}\n{body}")
    return os.environ | {"PATH": f"{tmp_path}/tools:{os.environ['PATH']}"}


def assert_fails(result, cause=""):
    assert result.returncode != 0
    last_line = result.stderr.splitlines()[-1]  # the one that the audit log keeps
    assert last_line.startswith("end-job: ") and cause in last_line


BROKEN_TOOLS = [
    *((name, "exit 127") for name in ("ps", "ss", "awk", "mkdir", "find", "mv", "rm", "sleep")),
    *((name, '$REAL "$@"; exit 1') for name in ("ps", "ss", "awk")),
    *((name, "exit 0") for name in ("ps", "awk", "mv")),
    ("ps", '$REAL "$@" | head -n 1'),
    ("ps", '$REAL "$@" | tail -n +2'),  # as when /proc hides the processes of others
    ("ps", '$REAL "$@"; echo what'),
    ("ps", 'if [ -e "$0.ran" ]; then exit 1; fi; : >"$0.ran"; exec $REAL "$@"'),
]


@pytest.mark.parametrize(
    ("name", "body", "connected"),
    [(*tool, True) for tool in BROKEN_TOOLS]
    + [pytest.param(name, "exit 1", False, marks=pytest.mark.own_pids) for name in ("ps", "ss", "awk")],
)
def test_a_broken_tool_is_a_failure_and_a_retry_ends_the_login(log_in, tmp_path, name, body, connected):
    login = log_in(noted=not connected)
    if not connected:
        login.disconnect()
    assert_fails(run(END_JOB, SESSION, *login.ends, env=with_tool(tmp_path, name, body)))
    assert run(END_JOB, SESSION, *login.ends).returncode == 0
    assert login.alive == [False, False]


@pytest.mark.parametrize("name", ["ps", "ss", "awk", "mkdir", "mv", "setsid"])
def test_a_note_fails_with_its_tool(log_in, tmp_path, records, name):
    path = with_tool(tmp_path, name, "exit 1")["PATH"]
    log_in(job=f"PATH={path} {END_JOB} --note 2>/dev/null || echo $? >{tmp_path}/status; sleep 999")
    assert (tmp_path / "status").read_text() == "1\n"
    assert [path for path in records.glob("*") if path.suffix != ".leader"] == []


@pytest.mark.parametrize(("shell", "ip"), [("dash", "::1"), ("bash", "127.0.0.1")])
def test_it_ends_one_login_and_spares_the_other(log_in, shell, ip):
    if ":" in ip:
        need_ipv6()
    login, other = log_in(ip=ip), log_in(ip=ip)
    result = run(need(shell), END_JOB, SESSION, *login.ends, env=os.environ | {"COLUMNS": "9"})
    assert (result.returncode, result.stderr) == (0, "")
    assert (login.alive, other.alive) == ([False, False], [True, True])


@pytest.mark.own_pids
def test_it_ends_a_job_that_ignores_sighup_in_a_session_of_its_own(log_in):
    login = log_in(noted=True, job="setsid nohup sleep 999 >/dev/null 2>&1")
    eventually(lambda: Path(f"/proc/{login.job}/comm").read_text() == "sleep\n")
    login.disconnect()
    assert run(END_JOB, SESSION, *login.ends).returncode == 0
    assert login.alive == [False, False]


def watcher_of(records):
    (record,) = records.glob("*.below")
    return int(record.read_text().split()[-1].partition(":")[0])


@pytest.mark.parametrize("shell", ["dash", "bash", "busybox"])
@pytest.mark.own_pids
def test_it_ends_a_job_in_a_session_that_began_after_the_note(log_in, records, tmp_path, monkeypatch, shell):
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools/sh").symlink_to(need(shell))
    monkeypatch.setenv("PATH", f"{tmp_path}/tools:{os.environ['PATH']}")
    login, other = (log_in(noted=True, shell="setsid -wf {}") for _ in range(2))
    eventually(lambda: any(f"session {login.shell}:" in each.read_text() for each in records.glob("*.below")))
    os.kill(login.shell, signal.SIGKILL)
    login.disconnect()
    result = run(tmp_path / "tools/sh", END_JOB, SESSION, *login.ends)
    assert (result.returncode, result.stderr) == (0, "")
    assert (login.alive, other.alive) == ([False, False], [True, True])
    assert len(list(records.glob("*.below"))) == 1


@pytest.mark.own_pids
def test_the_watcher_goes_on_through_a_recorder_and_ends_at_the_login_shell(log_in, records, tmp_path):
    """`script` makes a session with a terminal, and the login under it then makes another."""
    start = f"echo $$ >{tmp_path}/shell; nohup sleep 999 & echo $! >{tmp_path}/job; wait"
    login_shell = script(
        tmp_path / "login-shell", f"exec {need('bash')} -c 'exec -a -sh sh {tmp_path}/start'"
    )
    script(tmp_path / "start", start)
    wait = f"until grep -q session {records}/*.below; do sleep 0.05; done"
    recorded = script(tmp_path / "recorded", f"cd {tmp_path}; {wait}; setsid -wf {login_shell}")
    login = log_in(noted=True, job=f"{need('script')} -qc {recorded} /dev/null >/dev/null")
    eventually(lambda: next(records.glob("*.below")).read_text().endswith("end 0:0\n"))
    job = int(eventually(lambda: (tmp_path / "job").exists() and (tmp_path / "job").read_text()))
    os.kill(int((tmp_path / "shell").read_text()), signal.SIGKILL)
    eventually(lambda: not is_alive(login.job))
    login.disconnect()
    assert is_alive(job)
    assert (run(END_JOB, SESSION, *login.ends).returncode, is_alive(job)) == (0, False)


@pytest.mark.parametrize("leader", ["ends", "lingers", "does not wait"])
@pytest.mark.own_pids
def test_a_session_that_the_watcher_missed_is_neither_overlooked_nor_ended(log_in, records, tmp_path, leader):
    stop_watcher = (
        f"watcher=$(sed -n 's/^watcher \\(.*\\):.*/\\1/p' {records}/*.below); kill -STOP $watcher; "
    )
    start = {
        "ends": "setsid -wf {} || true",
        "lingers": "setsid -wf {} || true; exec sleep 999",
        "does not wait": "setsid -f {}",
    }
    login = log_in(noted=True, shell=stop_watcher + start[leader])
    if leader != "does not wait":
        os.kill(login.shell, signal.SIGKILL)
        eventually(lambda: not Path(f"/proc/{login.shell}").exists())
    os.kill(watcher_of(records), signal.SIGCONT)
    login.disconnect()
    assert_fails(run(END_JOB, SESSION, *login.ends), f" {login.job} ")
    assert is_alive(login.job)
    login.close()
    eventually(lambda: run(END_JOB, SESSION, *login.ends).returncode == 0)


def test_a_killed_watcher_is_a_failure(log_in, records):
    login = log_in(noted=True)
    os.kill(watcher_of(records), signal.SIGKILL)
    login.disconnect()
    assert_fails(run(END_JOB, SESSION, *login.ends), "by hand")


@pytest.mark.own_pids
def test_old_records_go_with_a_find_that_cannot_delete(log_in, records, tmp_path):
    login = log_in(noted=True)
    for name in ("old.done", "recent.done"):
        (records / name).write_text("ended\n")
    os.utime(records / "old.done", (0, 0))
    lesser = f'case "$*" in *-delete* | *+) exit 1; esac; exec {need("busybox")} find "$@"'
    assert run(END_JOB, SESSION, *login.ends, env=with_tool(tmp_path, "find", lesser)).returncode == 0
    assert {path.stem for path in records.glob("*.done")} == {"recent", SESSION}


@pytest.mark.own_pids
def test_a_retry_keeps_to_its_login_when_the_port_has_gone_to_another(log_in, tmp_path):
    login = log_in()
    first_ps_only = with_tool(tmp_path, *BROKEN_TOOLS[-1])
    assert_fails(run(END_JOB, SESSION, *login.ends, env=first_ps_only), "ps failed")
    login.disconnect()
    other = log_in(ports=login.ports, noted=True)
    for _ in range(2):
        assert run(END_JOB, SESSION, *login.ends).returncode == 0
        assert (login.alive, other.alive) == ([False, False], [True, True])

    other.disconnect()
    assert run(END_JOB, "147c93b074-2", *other.ends).returncode == 0
    assert other.alive == [False, False]


@pytest.mark.own_pids
def test_a_connection_without_a_login_fails_and_keeps_its_note(log_in):
    login = log_in(noted=True)
    os.kill(login.shell, signal.SIGKILL)
    eventually(lambda: login.alive == [False, True])
    assert_fails(run(END_JOB, SESSION, *login.ends), "no login runs")
    login.disconnect()
    assert run(END_JOB, SESSION, *login.ends).returncode == 0
    assert login.alive == [False, False]


def test_a_connection_whose_holder_is_hidden_does_not_fall_back_on_a_note(log_in, tmp_path):
    login = log_in(noted=True)
    blind = with_tool(tmp_path, "ss", "exec $REAL -Hatn")
    assert_fails(run(END_JOB, SESSION, *login.ends, env=blind), "run this as root")
    assert login.alive == [True, True]


@pytest.mark.parametrize("text", ["", "\n", "{shell}\n", "{shell} \n", "{shell} x\n", "boot 1\n", "* *\n"])
def test_a_damaged_note_is_a_failure(log_in, records, text):
    login = log_in(noted=True)
    login.disconnect()
    (records / "-".join(login.ends)).write_text(text.format(shell=login.shell))
    assert_fails(run(END_JOB, SESSION, *login.ends), "by hand")
    assert login.alive == [True, True] and list(records.glob("*.done")) == []


@pytest.mark.parametrize("leader_lives", [True, False])
def test_a_number_that_has_gone_to_a_later_login_is_left_alone(log_in, records, leader_lives):
    other = log_in(noted=True)
    if not leader_lives:
        os.kill(other.shell, signal.SIGKILL)
        eventually(lambda: not Path(f"/proc/{other.shell}").exists())
    (records / "127.0.0.1:23-127.0.0.1:1").write_text(f"{other.shell} 1\n")
    assert run(END_JOB, SESSION, "127.0.0.1:23", "127.0.0.1:1").returncode == 0
    assert other.alive == [leader_lives, True]


def test_a_note_from_before_a_restart_ends_nothing(log_in, records):
    login = log_in(noted=True)
    login.disconnect()
    note = records / "-".join(login.ends)
    note.write_text(f"boot {'0' * 36}\n{note.read_text().splitlines()[1]}\n")
    assert run(END_JOB, SESSION, *login.ends).returncode == 0
    assert login.alive == [True, True]


@pytest.mark.parametrize("obstacle", ["", f"{SESSION}.found", f"{SESSION}.done"])
def test_records_that_cannot_be_written_are_a_failure(log_in, records, obstacle):
    login = log_in()
    if obstacle:
        (records / obstacle).mkdir(parents=True)
    else:
        records.touch()
    assert_fails(run(END_JOB, SESSION, *login.ends), "cannot")
    if obstacle:
        (records / obstacle).rmdir()
    else:
        records.unlink()
    assert run(END_JOB, SESSION, *login.ends).returncode == 0
    assert login.alive == [False, False]


def test_odd_arguments_are_refused(log_in):
    login = log_in()
    here, there = login.ends
    for arguments in (
        [],
        ["--ssh"],
        ["--ssh", ""],
        ["--note", "x"],
        [SESSION, here],
        [SESSION, here, there, there],
        ["", here, there],
        ["../a", here, there],
        [f"{SESSION}\n", here, there],
        [SESSION, "", ""],
        [SESSION, here, ":1"],
        [SESSION, here, "127.0.0.1"],
        [SESSION, here, "127.0.0.1:"],
        [SESSION, here, "*:*"],
    ):
        assert_fails(run(END_JOB, *arguments))
    assert login.alive == [True, True]


def test_a_mistyped_flag_does_not_run_it_on_the_gateway(log_in):
    login = log_in()
    variables = os.environ | {
        "GATEWAY_SESSION": SESSION,
        "GATEWAY_HOST_ADDRESS": "127.0.0.1",
        "GATEWAY_HOST_PORT": str(login.ports[0]),
        "GATEWAY_SOURCE_ADDRESS": "127.0.0.1",
        "GATEWAY_SOURCE_PORT": str(login.ports[1]),
    }
    assert_fails(run(END_JOB, "--shh", "root@unix.example", env=variables))
    assert login.alive == [True, True]
    assert run(END_JOB, env=variables).returncode == 0
    assert login.alive == [False, False]


def test_the_status_of_ssh_is_its_own(tmp_path):
    refusing = with_tool(tmp_path, "ssh", "exit 255")
    arguments = ["--ssh", "root@unix.example", SESSION, "192.0.2.1:23", "192.0.2.2:1024"]
    assert run(END_JOB, *arguments, env=refusing).returncode == 255
