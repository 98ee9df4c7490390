"""Real work on a real console finishes undisturbed, and the logout follows by itself."""

import json
import signal
import time

import pytest

from tests.support.hosts import SerialLine, log_in
from tests.support.tools import eventually, need, run, script, wide

LINE = 'exclusive = true\nlogout.profile = "unix"\nlogout.quiet = "1s"\n'
IDLE = LINE + 'idle = { timeout = "3s", warning = "off" }\n'
# Each piece of work goes on until the test makes the file `go`, and then makes `done`.
UNTIL_GO = "touch ../began; until [ -e ../go ]; do {}sleep 0.3; done; touch ../done"


@pytest.fixture
def line(request, stack, tmp_path):
    return stack.enter_context(SerialLine(tmp_path / "host", getattr(request, "param", "bash")))


def prepare(work, line):
    """Return the command that the user types."""
    directory = line.directory
    if work == "dpkg":
        (control := directory / "package/DEBIAN").mkdir(parents=True, mode=0o755)
        fields = "Package: slow\nVersion: 1\nArchitecture: all\nMaintainer: nobody\nDescription: slow\n"
        (control / "control").write_text(fields)
        script(control / "postinst", f"cd {line.home}; printf 'Configuring: '; " + UNTIL_GO.format(""))
        run(need("dpkg-deb"), "--build", directory / "package", directory / "slow.deb")
        for name in ("updates", "info"):
            (directory / "root/var/lib/dpkg" / name).mkdir(parents=True)
        options = "--force-script-chrootless,not-root,bad-path --log=/dev/null"
        return f"dpkg --root=../root {options} -i ../slow.deb"
    if work == "make":
        need("make")
        waits = UNTIL_GO.format("").removesuffix("; touch ../done")
        (line.home / "Makefile").write_text(f"all:\n\t@{waits}\ninstall:\n\t@touch ../done\n")
        return "make && make install"
    prints = "printf '\\rUpdating BMC firmware, do not power off: %s%%' $((n+=1)); " * (work == "printing")
    banner = "echo Writing flash; " * (work == "flash")
    script(directory / "job", banner + UNTIL_GO.format(prints))
    return "output=$(../job)" if work == "substitution" else "../job"


def start(gateway, line, work):
    command, client = prepare(work, line), gateway.call()
    log_in(client)
    client.send(command.encode() + b"\r")
    eventually((line.directory / "began").exists)
    return client


def state(gateway):
    return json.loads(gateway.admin("lines", "--json").stdout)[0]["state"]


def assert_it_finishes(gateway, line):
    (line.directory / "go").touch()
    entry = gateway.logout(patience=40)
    assert (entry["outcome"], line.jobs()) == ("confirmed", {}), entry
    assert (line.directory / "done").exists()
    eventually(lambda: state(gateway) == "free")
    return entry


@pytest.mark.parametrize(
    ("work", "end"),
    [
        *((work, "disconnect") for work in ("dpkg", "silent", "flash")),
        *((work, "idle") for work in ("make", "printing")),
        *(wide(work, "disconnect") for work in ("make", "printing", "substitution")),
        *(wide(work, "idle") for work in ("dpkg", "silent", "flash")),
    ],
)
def test_work_finishes_and_the_logout_follows(launch, line, work, end):
    gateway = launch(IDLE if end == "idle" else LINE, before=line)
    client = start(gateway, line, work)
    if end == "idle":
        client.until(b"A command is still working")
        client.send(b"\x03")
    else:
        client.close()
    eventually(lambda: gateway.audit("working"))
    time.sleep(1.5)  # longer than `quiet`
    assert state(gateway) == "working" and b"busy" in gateway.call().rest()
    assert assert_it_finishes(gateway, line)["reason"] == end
    assert [entry["reason"] for entry in gateway.audit("working")] == [end]


@pytest.mark.parametrize("how", ["kill", "stop", "upgrade", "ends while down"])
@pytest.mark.parametrize("work", [wide("make"), "silent"])
def test_the_wait_outlasts_the_program(launch, line, work, how):
    gateway = launch(LINE + "\n", before=line)
    start(gateway, line, work).close()
    eventually(lambda: gateway.audit("working"))
    if how == "upgrade":
        assert gateway.admin("upgrade").returncode == 0
    else:
        gateway.stop(signal.SIGTERM if how == "stop" else signal.SIGKILL)
        if how == "ends while down":
            (line.directory / "go").touch()
            eventually((line.directory / "done").exists)
        gateway.start()
    if how != "ends while down":
        time.sleep(2)
        assert state(gateway) == "working" and not gateway.audit("logout")
    assert_it_finishes(gateway, line)


def test_the_next_start_does_not_answer_a_question_that_takes_any_key(launch, line):
    need("make")
    asks = "bash -c 'read -n1 -p \"Press any key to erase the flash\"'; touch ../done"
    (line.home / "Makefile").write_text(f"all:\n\t@{asks}\n")
    gateway = launch(LINE, before=line)
    log_in(client := gateway.call())
    client.send(b"make\r")
    client.until(b"the flash")
    client.close()
    eventually(lambda: gateway.audit("working"))
    gateway.stop(signal.SIGKILL)
    gateway.start()
    time.sleep(3)  # the `redraw` keys are due after `settle`
    assert state(gateway) == "working" and not (line.directory / "done").exists()


@pytest.mark.parametrize(
    "command",
    [
        "less file",
        "vim -u NONE -N -n -i NONE file",
        "top",
        "python3",
        "bash -c 'while read -p \"Customer number: \" n; do echo $n; done'",
    ],
)
def test_what_waits_for_the_user_does_not_delay_an_idle_logout(launch, line, command):
    need(command.split()[0])
    gateway = launch(IDLE, before=line)
    client = gateway.call()
    log_in(client)
    client.send(command.encode() + b"\r")
    entry = gateway.logout(patience=40)
    assert (entry["outcome"], line.jobs(), gateway.audit("working")) == ("confirmed", {}, []), entry


def test_a_list_that_outlasts_patience_is_quarantined_and_heals_when_it_ends(launch, line):
    gateway = launch(LINE + 'logout.patience = "2s"\nlogout.timeout = "8s"', before=line)
    start(gateway, line, "make").close()
    assert gateway.logout(patience=40)["outcome"] == "failed"
    eventually(lambda: state(gateway) == "quarantined")
    (line.directory / "go").touch()
    assert gateway.logout(2, patience=40)["outcome"] == "confirmed" and (line.directory / "done").exists()


@pytest.mark.parametrize("line", ["bash", "dash"], indirect=True)
def test_an_operator_frees_a_line_whose_list_ended_while_nobody_listened(launch, line):
    keys = 'logout.patience = "off"\nlogout.retry = false\nlogout.timeout = "2s"\n'
    gateway = launch(LINE + keys, before=line)
    start(gateway, line, "make").close()
    assert gateway.logout(patience=40)["outcome"] == "failed"
    eventually(lambda: state(gateway) == "quarantined")
    (line.directory / "go").touch()
    eventually((line.directory / "done").exists)
    gateway.configure(LINE + keys.replace("2s", "30s"))
    assert gateway.admin("reload").returncode == 0
    assert "confirmed" in gateway.admin("logout", "--host", "vax").stdout.split()
    assert state(gateway) == "free"
