"""A real telnet logs in to a real console, and is left in a program that takes over the keyboard."""

from contextlib import nullcontext

import pytest

from tests.support.hosts import PROMPT
from tests.support.machines import PASSWORD, UNIX_LINE, UnixConsole, enter, telnet_user
from tests.support.tools import eventually, is_alive, need, wide

# The command, what shows that it has started, and the keys with which a person leaves it.
CALLS = {
    "picocom": ("picocom {far.device}", b"Terminal ready", ["\x01\x18"]),
    "minicom": ("minicom -o -D {far.device}", b"Welcome", ["\x01q", "\r"]),
    "cu": ("cu -l {far.device} -s 9600", b"Connected", ["\r", "~."]),
    "screen": ("screen {far.device} 9600", b"\x1b[J", ["\x01k", "y"]),
    "telnet": ("telnet 127.0.0.1 {far.port}", b"Escape character", ["\x1d", "quit\r"]),
}


class Session:
    def __init__(self, console, gateway, user):
        self.console, self.gateway, self.user = console, gateway, user
        console.log_in(user)
        self._shell = console.pid_of("bash")

    def call(self, program, far):
        need(program)
        command, started, _ = CALLS[program]
        enter(self.user, command.format(far=far) + "\r", started)

    def assert_logs_out(self):
        """Ask for a logout. It must be confirmed and true, and submit nothing at the login prompt."""
        self.user.within(0.5)
        assert is_alive(self._shell)
        self.user.ask_for_logout()
        entry = eventually(lambda: (self.user.within(0.05), self.gateway.audit("logout"))[1], 60)[0]
        found = entry["outcome"], is_alive(self._shell), self.console.names()
        assert found == ("confirmed", False, ["alice"]), entry["detail"]


@pytest.fixture
def session(launch, stack, tmp_path):
    console = stack.enter_context(UnixConsole(tmp_path / "host"))
    gateway = launch(UNIX_LINE, before=console)
    return Session(console, gateway, stack.enter_context(telnet_user(gateway.port)))


@pytest.fixture
def far(stack, tmp_path):
    return stack.enter_context(UnixConsole(tmp_path / "far", name="board", user="bob", prompt=b"far$ "))


@pytest.mark.parametrize(
    ("program", "is_logged_in"),
    [
        *((program, True) for program in CALLS if program != "picocom"),
        ("picocom", False),
        wide("picocom", True),
        *(wide(program, False) for program in CALLS if program != "picocom"),
    ],
)
def test_left_in_a_call_to_another_machine(session, far, program, is_logged_in):
    session.call(program, far)
    (far.log_in if is_logged_in else far.wake)(session.user)
    session.assert_logs_out()
    assert (session.console.jobs(), far.jobs(), far.names()) == ({}, {}, ["bob"] * is_logged_in)


@pytest.mark.parametrize(
    ("program", "is_logged_in"),
    [("picocom", True), wide("picocom", False), wide("telnet", True), wide("telnet", False)],
)
def test_left_in_a_call_to_a_machine_that_looks_the_same(session, stack, tmp_path, program, is_logged_in):
    twin = stack.enter_context(UnixConsole(tmp_path / "twin"))
    session.call(program, twin)
    (twin.log_in if is_logged_in else twin.wake)(session.user)
    session.assert_logs_out()
    assert (session.console.jobs(), twin.jobs(), twin.names()) == ({}, {}, ["alice"] * is_logged_in)


@pytest.mark.parametrize(
    ("is_logged_in", "is_frozen"), [wide(True, False), (True, True), wide(False, False), wide(False, True)]
)
def test_left_in_ssh(session, far, is_logged_in, is_frozen):
    enter(session.user, session.console.ssh_to(far) + "\r", b"password: ")
    if is_logged_in:
        enter(session.user, f"{PASSWORD}\r", far.prompt)
        assert far.jobs()
    with far.sshd_frozen() if is_frozen else nullcontext():
        session.assert_logs_out()
    eventually(lambda: not far.jobs())
    assert (session.console.jobs(), far.ssh_attempts()) == ({}, ["Accepted"] * is_logged_in)


@pytest.mark.parametrize("program", ["tmux", "screen"])
def test_a_job_in_tmux_or_screen_lives_on(session, program):
    need(program)
    (session.console.home / ".screenrc").write_text("startup_message off\n")
    enter(session.user, f"{program}\r", PROMPT.rstrip())
    enter(session.user, "cat >typed\r")
    job = session.console.pid_of("cat")
    session.assert_logs_out()
    assert is_alive(job) and (session.console.home / "typed").read_text() == ""


def test_the_clock_in_tmuxs_status_bar_is_no_restart(session):
    need("tmux")
    (session.console.home / ".tmux.conf").write_text(
        "set -g status-interval 1\nset -g status-right '%H:%M:%S'\n"
    )
    enter(session.user, "tmux\r", PROMPT.rstrip())
    for _ in range(4):
        session.user.within(0.5)
        session.user.until(b"\x1b[")
    session.assert_logs_out()
    assert "tmux: server" in session.console.jobs().values()


@pytest.mark.parametrize("program", ["picocom", *(wide(name) for name in CALLS if name != "picocom")])
def test_after_a_call_that_the_user_left(session, far, program):
    session.call(program, far)
    far.wake(session.user)
    for keys in CALLS[program][2]:
        enter(session.user, keys)
    session.user.until(PROMPT)
    session.assert_logs_out()
    assert (session.console.jobs(), far.names()) == ({}, [])


@pytest.mark.wide
def test_after_an_ssh_that_the_user_left(session, far):
    enter(session.user, session.console.ssh_to(far) + "\r", b"password: ")
    enter(session.user, f"{PASSWORD}\r", far.prompt)
    enter(session.user, "exit\r", PROMPT)
    session.assert_logs_out()
    assert (session.console.jobs(), far.jobs()) == ({}, {})


@pytest.mark.wide
@pytest.mark.parametrize(("program", "detach"), [("tmux", "\x02d"), ("screen", "\x01d")])
def test_after_the_user_detached(session, program, detach):
    need(program)
    (session.console.home / ".screenrc").write_text("startup_message off\n")
    enter(session.user, f"{program}\r", PROMPT.rstrip())
    enter(session.user, "sleep 300\r")
    job = session.console.pid_of("sleep")
    enter(session.user, detach, b"detached")
    session.assert_logs_out()
    assert is_alive(job)


def test_after_commands_that_took_over_nothing(session, far):
    need("tmux")
    ssh = session.console.ssh_to(far).replace("ssh", "ssh -o BatchMode=yes")
    enter(session.user, "tmux ls\r", PROMPT)
    enter(session.user, f"{ssh}\r", b"Permission denied")
    session.assert_logs_out()
    assert session.console.jobs() == {}


def test_left_in_a_machine_that_looks_the_same_after_another_prompt(session, stack, tmp_path):
    need("sqlite3")
    twin = stack.enter_context(UnixConsole(tmp_path / "twin"))
    session.call("picocom", twin)
    twin.log_in(session.user)
    enter(session.user, "sqlite3\r", b"sqlite> ")
    session.user.within(0.3)
    enter(session.user, ".quit\r", PROMPT)
    session.assert_logs_out()
    assert (session.console.jobs(), twin.jobs()) == ({}, {})


def test_left_watching_another_machine_restart(launch, stack, tmp_path, far):
    console = stack.enter_context(UnixConsole(tmp_path / "host"))
    gateway = launch(UNIX_LINE + 'logout.quiet = "2s"', before=console)
    session = Session(console, gateway, stack.enter_context(telnet_user(gateway.port)))
    session.call("picocom", far)
    far.print_on_console("\nU-Boot 2023.01\nStarting kernel ...\n\nboard login: ")
    session.user.until(b"kernel")
    session.assert_logs_out()
