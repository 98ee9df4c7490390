"""What a quarantined line's output shows, on model-written transcripts."""

import pytest

from gateway.device.listener import Finding, QuarantineListener
from gateway.device.logout.script import ScriptRules
from gateway.device.logout.verdict import Verdict
from gateway.device.outcome import Outcome
from gateway.device.terminal import Terminal
from tests.support.scripts import Play, built_in, redialled, silent

SHELL = b"ann@box:~$ "
UNIX = (b"box login: ", "ann\r", b"ann\r\n" + SHELL, 2)
ROUTER = (b"Username: ", "ann\r", b"ann\r\nr1#", 2)
LOG = b"\r\n*Mar  1 00:01:02.003: %LINK-3-UPDOWN: Interface Gi0/1, changed state to up\r\n"
TRY_AGAIN, SOMEONE_ELSE, FREE = Finding.TRY_AGAIN, Finding.SOMEONE_ELSE, "free"
ON_A_LINE = {"on_line": True, "distrusts": True}


def running(command):
    return *UNIX, f"{command}\r", command.encode() + b"\r\n"


def failed(*session, profile="unix", react=silent):
    play = Play(built_in(profile), react, *session, **ON_A_LINE)
    assert not play.confirmed
    play.profile = built_in(profile)
    return play


def finding(play, *output, is_redial=False):
    """The first finding, up to a minute after the output. A number is so many seconds of silence."""
    terminal, now = play.host.terminal, play.now
    if is_redial:
        terminal = Terminal(play.profile, now, facts=terminal.shown(now).facts)
    listener = QuarantineListener(
        ScriptRules(play.profile, on_line=True),
        terminal,
        play.log,
        is_redial=is_redial or play.host.redialled,
    )
    for part in (0.1 if is_redial else 5, *output, 59):
        if isinstance(part, bytes):
            terminal.host_said(part, now)
            listener.heard(part, now)
        until = now + (0.2 if isinstance(part, bytes) else part)
        while now < until:
            if found := listener.look(now):
                return FREE if isinstance(found, Verdict) else found
            now = min(until, listener.deadline)
    return None


def rejects(keys):
    if keys.endswith((b"\r", b"\r\0")):
        return keys.strip(b"\r\0") + b"\r\n% Not allowed\r\nr1#"
    return b"\r\nr1#" if keys == b"\x03" else keys


@pytest.mark.parametrize("session", [UNIX, running("./job")], ids=["at its prompt", "in a command"])
@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ((), None),
        ((b"[  812.004311] eth0: link up\r\n",), None),
        ((b"\r\n" + SHELL,), TRY_AGAIN),
        ((b"^C\r\n" + SHELL + b"^C\r\n" + SHELL,), TRY_AGAIN),
        ((b"^C^Z^Z^T^Z^\\^C\r\n", 2, SHELL), TRY_AGAIN),
        ((b"\r\nU-Boot 2023.01\r\n", 5, b"Starting kernel ...\r\n", 9, b"\r\nbox login: "), FREE),
        ((b"U-Boot 2023.01\r\n", 5, b"Starting kernel ...\r\n", 9, b"\r\nbox login: "), FREE),
        ((b"\r\nAcme ROM 1.2\r\n", 5, b"Memory good\r\nLoading\r\n", 9, b"\r\nbox login: "), FREE),
        ((b"Acme ROM 1.2\r\n", 5, b"Memory good\r\nLoading\r\n", 9, b"\r\nbox login: "), FREE),
        ((b"acme rom\r\n", 5, b"memory good\r\nloading\r\n", 9, b"\r\nbox login: "), FREE),
        ((b"\r\nU-Boot 2023.01\r\n", 5, b"=> "), None),
        ((b"\r\nU-Boot 2023.01\r\n", 5, b"rescue# "), None),
        ((b"\r\nAcme ROM 1.2\r\n", 5, b"Memory good\r\nrom> "), None),
        ((b"\r\nfar login: ",), None),
        ((b"\r\n", *[b"."] * 9), None),
        ((b"\r\n", b"l", b"s"), SOMEONE_ELSE),
        ((b"\r\n" + SHELL, 1, b"l", b"s"), SOMEONE_ELSE),
        ((b"\r\n" + SHELL, 1, b"ls -l\r\ntotal 0\r\n" + SHELL), SOMEONE_ELSE),
    ],
    ids=repr,
)
def test_a_hung_device(session, output, expected):
    assert finding(failed(*session), *output) == expected


def test_a_line_that_someone_enters_at_the_old_prompt_brings_no_keys():
    assert finding(failed(*UNIX), b"ls -l\r\ntotal 0\r\n" + SHELL) in (None, SOMEONE_ELSE)


def test_the_late_echo_of_the_logout_is_no_other_person():
    answers = iter([b"\r\nr1#"])
    play = failed(*ROUTER, profile="cisco-ios", react=lambda _: next(answers, None))
    assert b"exit" in play.all_typed
    assert finding(play, b"e", b"x", b"i", b"t", b"\r\n% Busy\r\nr1#") is TRY_AGAIN


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ((b"\r\nr1#", 30, b"\r\nr1#"), None),
        ((LOG, 3, LOG + b"r1#"), None),
        ((b"\r\nFan 2 has failed\r\nr1#",), None),
        ((b"Fan 2 has failed\r\n", 9, b"\r\nUsername: "), FREE),
        ((b"\r\n\r\nr1 con0 is now available\r\n\r\nPress RETURN to get started.\r\n",), FREE),
        ((b"s", b"h", b"o"), SOMEONE_ELSE),
        ((b"show clock\r\nnoon\r\nr1#",), SOMEONE_ELSE),
    ],
    ids=repr,
)
def test_a_device_that_rejects_the_logout(output, expected):
    assert finding(failed(*ROUTER, profile="cisco-ios", react=rejects), *output) == expected


def test_a_list_that_ends_brings_another_logout():
    assert finding(failed(*running("./build; ./install")), b"built\r\n", 30, SHELL) is TRY_AGAIN


def test_a_login_prompt_that_a_list_prints_frees_nothing():
    assert finding(failed(*running("./call; ./install")), b"Connected\r\n\r\nhello\r\nbox login: ") is None


def test_a_chatty_job_is_no_other_person():
    play = failed(*UNIX, "./job &\r", b"./job &\r\n[1] 40\r\n" + SHELL, 2)
    assert finding(play, b"tick\r\n", 3, b"tick\r\n", 3, b"\r\n" + SHELL, b"tick\r\n") is not SOMEONE_ELSE


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ((b"\r\nser2net port 2001 device /dev/ttyS0\r\n\r\n",), None),
        ((b"\r\nbox login: ",), None),
        ((b"Welcome\r\nto the console server\r\nUsername: ",), None),
        ((b"Welcome\r\nto the console server\r\nPassword: ",), None),
        ((b"Welcome\r\n", 10, b"\r\n" + SHELL), TRY_AGAIN),
        ((b"Welcome\r\n", 10, b"U-Boot 2023.01\r\n", 9, b"\r\nbox login: "), FREE),
    ],
    ids=repr,
)
def test_after_a_redial(output, expected):
    assert finding(failed(*UNIX), *output, is_redial=True) == expected


@pytest.mark.parametrize(
    ("command", "output", "has_ended"),
    [
        ("./update", b"U-Boot 2023.01\r\n\r\nbox login: ", True),
        ("./update", b"U-Boot 2023.01\r\n\r\nfar login: ", False),
        ("./call", b"Connected\r\n\r\nbox login: ", False),
        ("picocom /dev/ttyS0", b"U-Boot 2023.01\r\n\r\nbox login: ", False),
    ],
)
def test_a_command_that_ends_in_a_restart_needs_no_quarantine(command, output, has_ended):
    verdict = failed(*running(command), output, 2).verdict
    assert verdict.login_ended == has_ended


SERVER_LOGIN = b"Console server 2.1\r\nAuthorised use only\r\n\r\nbox login: "


@pytest.mark.parametrize("delay", [0.1, 2, 5, 20])
def test_a_console_server_that_is_slow_to_greet_frees_nothing(delay):
    """It may wait for a name server, and its login prompt may be the one that the session began with."""
    assert finding(failed(*UNIX), delay, SERVER_LOGIN, is_redial=True) is None
    host = redialled(built_in("unix"), failed(*UNIX).script.shown.facts)
    play = Play(built_in("unix"), silent, host=host, arriving=[(delay, SERVER_LOGIN)], **ON_A_LINE)
    play.profile = built_in("unix")
    assert not play.verdict.login_ended
    assert finding(play, 30, b"\r\nTimeout expired\r\n" + SERVER_LOGIN, 600) is None


def test_a_caller_who_pressed_enter_before_a_slow_greeting_was_greeted_all_the_same():
    session = ("\r", 5, SERVER_LOGIN, *UNIX[1:])
    host = redialled(built_in("unix"), failed(*session).script.shown.facts)
    play = Play(built_in("unix"), silent, host=host, arriving=[(5, SERVER_LOGIN)], **ON_A_LINE)
    assert play.typed and not play.verdict.login_ended


BOOT = (20, b"Acme ROM 1.2\r\n", 5, b"Memory good\r\nLoading\r\n", 9)
UPGRADE_OF_ROUTER = (*ROUTER, "install\r", b"install\r\n")


@pytest.mark.parametrize(
    ("session", "profile", "expected"),
    [
        ((*running("./upgrade"), *BOOT, b"\r\nbox login: "), "unix", FREE),
        ((*UPGRADE_OF_ROUTER, *BOOT, b"\r\nUsername: "), "generic", FREE),
        ((*UPGRADE_OF_ROUTER, *BOOT, b"\r\nPress RETURN to get started!\r\n"), "cisco-ios", FREE),
        ((*running("./upgrade"), *BOOT, b"\r\nfar login: "), "unix", None),
        ((*running("picocom /dev/ttyS0"), *BOOT, b"\r\nbox login: "), "unix", None),
        ((*running("./console"), b"Connected\r\nto\r\nthe\r\nboard\r\nbox login: "), "unix", None),
        ((*running("./console"), 20, b"\r\nbox login: "), "unix", None),
        ((*running("./console"), 2, "\r", b"\r\n", *BOOT, b"\r\nbox login: "), "unix", None),
        ((*running("./build; ./install"), *BOOT, b"\r\nbox login: "), "unix", None),
    ],
    ids=repr,
)
def test_a_restart_in_unknown_words_frees_the_line_once_a_far_host_would_have_hung_up(
    session, profile, expected
):
    assert finding(failed(*session, profile=profile), 240) is None
    assert finding(failed(*session, profile=profile), 600) == expected


@pytest.mark.parametrize(("moment", "expected"), [(1, None), (3, None), (9, FREE)])
def test_a_restart_in_unknown_words_during_the_keys(moment, expected):
    arriving = [(moment, b"Acme ROM 1.2\r\n\r\nbox login: ")]
    play = Play(built_in("unix"), lambda _: b"^C", *running("./job"), arriving=arriving, **ON_A_LINE)
    play.profile = built_in("unix")
    assert not play.verdict.login_ended and finding(play, 600) == expected


def test_a_far_host_that_hangs_up_brings_another_logout():
    play = failed(*running("./call"), *BOOT, b"\r\nbox login: ")
    assert finding(play, 300, b"\r\nLogin timed out\r\n" + SHELL, 600) is TRY_AGAIN


@pytest.mark.parametrize("command", ["make && make install", "./build; ./install"])
def test_a_list_that_ends_in_a_restart_frees_the_line_without_a_key(command):
    play = failed(*running(command), b"U-Boot 2023.01\r\n", 9, b"\r\nbox login: ", 2)
    assert play.verdict.login_ended and not play.typed
    assert not failed(*running(command), b"Connected\r\n", 9, b"\r\nbox login: ", 2).verdict.login_ended


@pytest.mark.parametrize("command", ["make && make install", "./build; ./install", "./update"])
def test_a_restart_that_outlasts_the_logout_brings_another(command):
    play = failed(*running(command), b"U-Boot 2023.01\r\n", 2)
    assert finding(play, b"Loading\r\n", 9, b"\r\nbox login: ") is TRY_AGAIN


def test_a_restart_that_a_list_may_only_have_shown_is_not_confirmed():
    play = failed(*running("tail -f console.log; rm a"))
    terminal = play.host.terminal
    listener = QuarantineListener(
        ScriptRules(play.profile, on_line=True), terminal, play.log, is_redial=False
    )
    terminal.host_said(b"U-Boot 2023.01\r\n\r\nbox login: ", 40)
    assert listener.look(50).outcome is Outcome.UNCONFIRMED


def test_a_line_that_the_user_typed_ahead_is_no_other_person():
    play = failed(*running("./build; ./install"), "ls -l\r", b"ls -l\r\n")
    assert finding(play, SHELL + b"ls -l\r\ntotal 0\r\n" + SHELL) is TRY_AGAIN


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ((b"# link the kernel\r\n", 9, b"# "), TRY_AGAIN),
        ((b"# ", 1, b"ls -l\r\ntotal 0\r\n# "), SOMEONE_ELSE),
    ],
)
def test_a_comment_that_a_command_prints_is_no_other_person(output, expected):
    play = failed(b"box login: ", "root\r", b"root\r\n# ", 2, "make; ./b\r", b"make; ./b\r\n")
    assert finding(play, *output) is expected
