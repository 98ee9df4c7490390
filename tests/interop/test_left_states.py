"""States that a user leaves on a real console. Processes and files judge the logout."""

import os
import signal
import time
from contextlib import suppress

import pytest

from tests.support.hosts import PROMPT
from tests.support.machines import PASSWORD, UNIX_LINE, UnixConsole, enter
from tests.support.peers import DO
from tests.support.tools import eventually, need, script, wide


@pytest.fixture
def console(stack, tmp_path):
    return stack.enter_context(UnixConsole(tmp_path / "host"))


@pytest.fixture
def gateway(launch, console):
    return launch(UNIX_LINE, before=console)


@pytest.fixture
def client(gateway, console):
    client = gateway.call()
    console.log_in(client)
    return client


def log_out(gateway, client):
    client.within(0.5)
    client.send(DO)
    return gateway.logout(patience=60)["outcome"]


def assert_ends_without_harm(gateway, client, console):
    outcome = log_out(gateway, client)
    assert (outcome, console.jobs(), (console.home / "harm").exists()) == ("confirmed", {}, False)


def test_a_pause_after_a_dot_is_no_prompt(gateway, client, console):
    dots = "for i in 1 2 3; do printf .; sleep 0.5; done"
    script(console.home / "dots", f"{dots}; printf '\\n{console.login_prompt.decode()}'; sleep 300")
    enter(client, "./dots\r", console.login_prompt)
    assert (log_out(gateway, client), console.jobs()) == ("confirmed", {})


@pytest.mark.parametrize(("has_job", "outcome"), [(True, "unconfirmed"), (False, "confirmed")])
def test_the_shells_own_timeout(gateway, client, console, has_job, outcome):
    if has_job:
        enter(client, "sleep 300 &\r", PROMPT)
    enter(client, "TMOUT=1\r", console.login_prompt)
    assert list(console.jobs().values()) == ["sleep"] * has_job
    assert (log_out(gateway, client), console.names()) == (outcome, ["alice"])


@pytest.mark.parametrize("program", ["ping", *(wide(name) for name in ("watch", "ssh"))])
def test_a_script_does_not_go_on_to_its_next_line(gateway, client, console, stack, tmp_path, program):
    need(program)
    if program == "ssh":
        ssh = console.ssh_to(stack.enter_context(UnixConsole(tmp_path / "far")))
        script(console.home / "askpass", f"echo {PASSWORD}")
        command, shown = f"SSH_ASKPASS=./askpass SSH_ASKPASS_REQUIRE=force {ssh} 'echo up; sleep 300'", b"up"
    else:
        command, shown = {"ping": ("ping 127.0.0.1", b"icmp_seq"), "watch": ("watch date", b"Every")}[program]
    steps = console.home / "steps"
    steps.write_text(f"#!/bin/bash\n{command}\ntouch harm\n")  # dash would end at ^C
    steps.chmod(0o755)
    enter(client, "./steps\r", shown)
    assert_ends_without_harm(gateway, client, console)


@pytest.mark.parametrize(
    ("definition", "command"),
    [
        ("f() { sleep 100; touch harm; }", "f"),
        wide("alias f='sleep 100; touch harm'", "f"),
        ("", ". ./steps"),
    ],
    ids=["function", "alias", "sourced file"],
)
def test_the_shell_does_not_go_on_to_its_next_command(gateway, console, definition, command):
    (console.home / ".bash_profile").write_text(f"{definition}\n")
    (console.home / "steps").write_text("sleep 100; touch harm\n")
    client = gateway.call()
    console.log_in(client)
    enter(client, f"{command}\r")
    console.pid_of("sleep")
    assert_ends_without_harm(gateway, client, console)


def test_a_list_that_was_recalled_by_a_search(launch, console):
    need("ping")
    (console.home / ".bash_history").write_text("ping 127.0.0.1 && touch harm\nls\n")
    gateway = launch(UNIX_LINE + 'logout.timeout = "6s"', before=console)
    client = gateway.call()
    console.log_in(client)
    enter(client, "\x12pin", b"harm")
    enter(client, "\r", b"icmp_seq")
    is_confirmed = log_out(gateway, client) == "confirmed"
    assert (is_confirmed, (console.home / "harm").exists()) == (not console.jobs(), False)


def test_a_session_that_the_host_killed(gateway, client, console):
    enter(client, "sleep 300\r")
    console.pid_of("sleep")
    for pid in sorted(console.jobs()):  # the shell first, or it would print a prompt
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    client.until(console.login_prompt)
    assert log_out(gateway, client) == "confirmed"

    client.rest()
    caller = gateway.call()
    enter(caller, "alice\r", b"Password: ")  # with no Enter before it, which would clear agetty's input
    enter(caller, f"{PASSWORD}\r", PROMPT)
    assert console.names() == ["alice", "alice"]


def test_a_repeating_kernel_message_is_no_restart(gateway, client, console):
    def print_message():
        console.print_on_console("eth-phy mdio0:08: reset poll failed: -110\n")
        time.sleep(1)

    for _ in range(3):
        print_message()
    client.send(DO)
    # None comes once the shell is gone: one that covers the login prompt at once hides that evidence.
    eventually(lambda: not console.jobs() or print_message())
    assert (gateway.logout()["outcome"], console.jobs()) == ("confirmed", {})
