"""What the script never types, and what it never takes for evidence. The hosts' words are model-written."""

from math import inf

import pytest

from gateway.cli.demo.host import _DemoTerminal
from gateway.device.logout.guards import time_to_redraw
from gateway.device.logout.script import State
from gateway.device.outcome import Outcome
from gateway.device.reader import Reader
from gateway.device.state import DeviceFacts
from gateway.telnet.host import HostSide
from tests.support.relays import with_parity
from tests.support.scripts import Play, built_in, profile, redialled, silent, transcript, watched

UNIX, CISCO = built_in("unix"), built_in("cisco-ios")
IOS_LOG = b"\r\n*Mar  1 00:01:02.003: %SYS-5-CONFIG_I: Configured from console by console\r\n"
PRESS_RETURN = b"\r\n\r\nPress RETURN to get started.\r\n\r\n"
CLEAR_EXIT = b"\x05\x15exit\r\0"


# Restarts

RESTARTS = [
    ("unix", "resetting ...\r\n\r\nU-Boot 2023.01+dfsg-2 (Jan 18 2023)\r\n"),
    ("unix", "\r\nThe system is going down for reboot NOW!\r\n"),
    ("unix", "[  812.100000] reboot: Restarting system\r\n"),
    ("unix", "\x1b[2;25HGNU GRUB  version 2.06\x1b[20;1H"),
    ("unix", "Hit any key to stop autoboot:  2 \b\b\b 1 "),
    ("cisco-ios", "\r\n*Mar  1 00:01:02.003: %SYS-5-RELOAD: Reload requested by console.\r\n"),
    ("cisco-ios", "System Bootstrap, Version 15.0(1r)M16\r\n" + "#" * 100_000),
    ("cisco-ios", "rommon 1 > "),
    ("cisco-ios", "loader> "),
    ("junos", "Hit [Enter] to boot immediately, or space bar for command prompt.\r\n"),
    ("openvms", "        SYSTEM SHUTDOWN COMPLETE\r\n>>> "),
    ("tops20", "BOOT V11.0(315)\r\n\r\nBOOT>"),
]


@pytest.mark.parametrize(("name", "output"), RESTARTS, ids=lambda value: value[:20])
def test_a_restart_gets_no_key(name, output):
    session = (b"r1# ", "go\r", b"go\r\n" + output.encode())
    terminal = watched(built_in(name), *session)
    assert terminal.shown(0).facts.hands_off
    play = Play(built_in(name), silent, host=HostSide(terminal))
    assert not play.keys and play.log.keeps_hands_off and play.verdict.outcome is Outcome.UNCONFIRMED


def test_a_restart_that_follows_the_prompt_as_a_log_line_gets_no_key():
    play = Play(
        UNIX, silent, b"# ", "reboot\r", b"reboot\r\n# \r\n[  812.100000] reboot: Restarting system\r\n"
    )
    assert not play.keys


SHOW_VERSION = (
    b"show version\r\nROM: System Bootstrap, Version 15.0(1r)M16\r\nBOOTLDR: C2960 Boot Loader\r\n"
    b"System returned to ROM by reload\r\nSystem restarted at 09:00:00\r\n"
    b"Last reload reason: Reload Command\r\n"
)


@pytest.mark.parametrize(
    ("profile", "session"),
    [
        (CISCO, (b"r1#", "show version\r", SHOW_VERSION + b" --More-- ")),
        (CISCO, (b"r1#", "show log\r", b"show log\r\n%SYS-5-RELOAD: Reload requested\r\nr1#")),
        (UNIX, (b"$ ", "dmesg\r", b"dmesg\r\nLinux version 6.1\r\n$ ", "sleep 9\r", b"sleep 9\r\n")),
        (UNIX, (b"box: ", "dmesg\r", b"dmesg\r\nLinux version 6.1\r\nbox: ")),
        (UNIX, (b"$ ", "less log\r", b"\r\nLinux version 6.1\r\n:", "q", b"\r\x1b[K$ ", "ls", b"ls")),
    ],
)
def test_what_is_no_restart(profile, session):
    terminal = watched(profile, *session)
    assert not terminal.shown(0).facts.hands_off
    assert Play(profile, silent, host=HostSide(terminal), limit=1).keys


def test_a_restart_stops_the_keys_even_within_a_pause():
    own = profile(interrupt=["<ctrl-c><pause><ctrl-z>"], hands_off="^Booting$")
    play = Play(own, silent, arriving=[(0.2, b"\r\nBooting\r\n"), (100, b"login: ")], limit=200)
    assert play.typed == [b"\x03"] and play.confirmed


def test_once_it_has_matched_a_prompt_changes_nothing():
    play = Play(UNIX, silent, host=redialled(UNIX, DeviceFacts(hands_off=True)), arriving=[(5, b"\r\n$ ")])
    assert play.script.state is State.WAITING and not play.keys


# Passwords and wake-ups


@pytest.mark.parametrize("name", ["unix", "cisco-ios", "junos"])
@pytest.mark.parametrize(
    "shown",
    [b"Password: ", b"PASSWORD:", b"[sudo] password for ann: ***", b"Password: " + IOS_LOG, b"PIN: \r\n"],
)
def test_nothing_is_entered_at_a_password_prompt(name, shown):
    play = Play(built_in(name), silent, b"r1# ", "su\r", b"su\r\n" + shown)
    assert play.keys and not set(play.all_typed) & set(b"\r\n\x04")


def test_nor_by_a_profile_of_ones_own_unless_it_answers():
    keys = {"interrupt": ["<ctrl-c>", "<enter>"], "prompt": "[>:] $", "send": "quit<enter>"}
    assert set(Play(profile(**keys), lambda _: b"\r\nPassword: ", b"Password: ").typed) == {b"\x03"}
    own = profile(**keys, answers=[{"expect": "Password: $", "send": "bye<enter>"}])
    react = transcript((b"\x03", b"> "), (b"quit\r\0", b"\r\nPassword: "), (b"bye\r\0", b"\r\nlogin: "))
    assert Play(own, react).confirmed


@pytest.mark.parametrize("prompt", [b"Passwort: ", b"Menu> "])
def test_a_prompt_that_does_not_echo_gets_no_line(prompt):
    play = Play(
        UNIX, lambda data: b"\r\n" + prompt if data.endswith(b"\x03") else None, b"$ ", "app\r", b"\r\n"
    )
    assert play.keys and b"echo" not in play.all_typed and not set(play.all_typed) & set(b"\r\n")


@pytest.mark.parametrize("profile", [UNIX, CISCO])
def test_an_unknown_screen_gets_one_enter(profile):
    assert Play(profile, silent, host=redialled(), limit=60).all_typed.count(b"\r") == 1


def test_a_question_with_a_default_gets_no_enter():
    assert b"\r" not in Play(CISCO, silent, b"r1#", "reload\r", b"reload\r\nProceed? [confirm]").all_typed


@pytest.mark.parametrize("after", [b"", IOS_LOG, IOS_LOG.rstrip(), IOS_LOG * 3, b"something else\r\n"])
def test_a_router_that_is_logged_out_is_not_logged_in_again(after):
    react = transcript((b"\x03", b"\r\nr1#" + IOS_LOG), (CLEAR_EXIT, b"exit" + PRESS_RETURN + after))
    assert Play(CISCO, react).confirmed
    assert b"\r" not in Play(CISCO, silent, b"r1#", PRESS_RETURN + after).all_typed


def test_a_router_that_never_stops_logging():
    react = transcript((b"\x03", b"\r\nr1#"), (CLEAR_EXIT, b"exit" + PRESS_RETURN))
    play = Play(CISCO, react, b"r1#", arriving=[(n / 10 + 0.05, IOS_LOG) for n in range(300)])
    assert play.confirmed and play.now < 3


@pytest.mark.parametrize(("reply", "times"), [(b"% Invalid input\r\n", 2), (b"Not now.\r\n", 3), (b"", 5)])
def test_a_rejected_logout_is_not_typed_over_and_over(reply, times):
    play = Play(profile(), lambda data: b"\r\n$ " if data == b"\x03" else b"exit\r\n" + reply + b"$ ")
    assert play.all_typed.count(b"exit") == times and "rejects" in play.verdict.detail


# Small consoles

LONG = "stop " + "every job " * 20 + "now"


@pytest.mark.parametrize("kept", [64, 20])
def test_a_long_line_is_paced_and_never_entered_cut(kept):
    lines, line = [], bytearray()

    def console(data):
        data = data[:kept]
        if data == b"\x03":
            line.clear()
            return b"\r\n$ "
        if data.startswith(b"\r"):
            lines.append(line.decode())
            return b"\r\nlogin: "
        line.extend(data)
        return data

    assert Play(profile(send=LONG + "<enter>"), console).confirmed and lines == [LONG]


def test_a_long_line_reaches_a_host_that_does_not_echo():
    play = Play(profile(send=LONG + "<enter>"), {b"\x03": b"$ ", b"\r\0": b"login: "}.get)
    assert play.confirmed and play.all_typed == b"\x03" + LONG.encode() + b"\r\0"


# Evidence


def test_parity_and_a_kernels_line_do_not_hide_the_login_prompt():
    assert Play(UNIX, None, with_parity(b"\r\nlogin: [   12.000001] usb 1-1: new device\r\n")).confirmed


def test_a_report_of_the_last_login_is_no_prompt_under_a_log_line():
    assert not Play(UNIX, silent, b"Last failed login: 2026-03-01 09:00:00 from x\r\n").confirmed


def test_an_inner_login_prompt_is_no_evidence():
    play = Play(UNIX, lambda _: b"\r\nfar login: ", b"$ ", "telnet far\r", b"telnet far\r\nfar login: ")
    assert not play.confirmed


@pytest.mark.parametrize(("last_line", "outcome"), [("make\r", "unconfirmed"), ("exit\r", "confirmed")])
def test_a_shell_that_a_key_has_ended_may_have_left_jobs(last_line, outcome):
    assert Play(UNIX, lambda _: b"\r\nlogin: ", b"$ ", last_line, b"\r\n").verdict.outcome == outcome


def test_nor_does_end_of_file_confirm():
    play = Play(UNIX, lambda data: b"\r\nlogin: " * data.endswith(b"\x04"), host=redialled())
    assert play.verdict.outcome is Outcome.UNCONFIRMED and "^D" in play.verdict.detail


@pytest.mark.parametrize(
    ("greeting", "greeted", "distrusts", "outcome", "types"),
    [
        (b"login: ", False, True, "unconfirmed", False),
        (b"Password: ", False, True, "unconfirmed", False),
        (b"", True, True, "unconfirmed", True),
        (b"", False, True, "confirmed", True),
        (b"login: ", True, False, "confirmed", False),
    ],
)
def test_a_login_prompt_after_a_redial(greeting, greeted, distrusts, outcome, types):
    host, arriving = redialled(facts=DeviceFacts(greeted_by_login=greeted)), [(0.1, greeting)]
    play = Play(profile(), lambda _: b"\r\nlogin: ", host=host, distrusts=distrusts, arriving=arriving)
    assert (play.verdict.outcome, bool(play.keys)) == (outcome, types)
    assert play.verdict.is_from_distrust == (outcome == "unconfirmed")


def test_after_the_devices_prompt_it_is_the_devices():
    react = transcript((b"\x03", b"$ "), (b"\x15exit\r\0", b"\r\nlogin: "))
    assert Play(
        profile(), react, host=redialled(facts=DeviceFacts(greeted_by_login=True)), distrusts=True
    ).confirmed


@pytest.mark.parametrize(
    ("session", "greeted"),
    [((b"login: ", "a"), True), ((b"Password:",), True), (("\r", b"login: ", "a"), False)],
)
def test_a_greeting_comes_before_any_key(session, greeted):
    terminal = watched(None, *session)
    assert terminal.shown(0).facts.greeted_by_login == greeted


# Reach


def imitation(*, echoes, prompts, wants):
    """A test host that shows a shell's prompt, runs nothing, and logs out on a line that `wants` takes."""

    def react(data):
        if data == b"\x03":
            return b"\r\n$ "
        if data.endswith(b"\r") and wants(data.strip()):
            return b"\r\nlogin: "
        return (data if echoes else b"") + (b"\r\nWhat?\r\n$ " if prompts and data.endswith(b"\r") else b"")

    return react


@pytest.mark.parametrize(
    "host",
    [
        imitation(echoes=False, prompts=False, wants=lambda line: b"exit" in line),
        imitation(echoes=True, prompts=False, wants=lambda line: line.endswith(b"; exit")),
        imitation(echoes=False, prompts=True, wants=lambda line: line.split(b";")[-1].strip() == b"exit"),
        imitation(echoes=True, prompts=True, wants=lambda line: line == b"exit"),
    ],
)
def test_a_host_that_only_imitates_a_shell_is_logged_out(host):
    play = Play(UNIX, host, b"$ ")
    assert play.confirmed and play.now < 2


def test_a_profile_with_its_own_send_and_no_end_jobs_has_just_that_typed():
    own = profile("unix", send="bye<enter>", end_jobs=False)
    assert Play(own, transcript((b"\x03", b"\r\n$ "), (b"bye\r", b"\r\nlogin: "))).confirmed
    assert profile("unix", prompt="> $").end_jobs and not own.end_jobs


def test_dcl_is_logged_out_at_a_prompt_of_the_sites_own():
    def dcl(data):
        return {b"\x11\x19": b"\r\nAlpha> ", b"\r\0": b"\r\n  ANN logged out at 09:00\r\n"}.get(data, data)

    play = Play(
        built_in("openvms"), dcl, b"Username: ", "ann\r", b"ann\r\nAlpha> ", "mail\r", b"mail\r\nMAIL> "
    )
    assert play.confirmed and play.now < 1.5


def test_on_a_raw_port_no_telnet_is_read_or_sent():
    host = redialled()
    host.raw = True
    assert host.receive(b"\xff\xfb\x01\xff\xfa", 0) == (b"", b"")
    own = profile(interrupt=["<iac-ip>", "<iac-brk><ctrl-c>"], send="exit<enter>")
    assert Play(own, transcript((b"\x03", b"\r\n$ "), (b"exit\r", b"\r\nlogin: ")), host=host).confirmed


def test_in_linemode_signal_keys_are_telnet_commands():
    host = HostSide(watched(UNIX, b"$ ", "app\r", b"app\r\nWorking\r\n"))
    host.options.overhear(253, 34, from_client=False)
    host.options.overhear(251, 34, from_client=True)
    assert Play(UNIX, silent, host=host, limit=3.5).typed == [
        b"\xff\xf4",
        b"\xff\xed",
        b"\xff\xed" * 2,
        b"\xff\xee\xff\xf4",
    ]


def test_the_demos_host_is_logged_out_by_unix():
    jobs = {}
    terminal = _DemoTerminal(jobs)

    def react(data):
        return b"".join(map(terminal.press, data))

    assert Play(UNIX, react, b"login: ", "ann\r", react(b"ann\r")).confirmed and not jobs


def test_keys_within_a_line_and_an_upload_do_not_read_the_screen(monkeypatch):
    terminal = watched(UNIX, b"$ ", "r", b"r", "z\r", b"z\r\n", "line\r" * 200, b"ok", at=0)
    monkeypatch.setattr(Reader, "read_output", lambda *_, **__: pytest.fail("the screen was read"))
    for keys in [b"line\r" * 200 + b"x", *[b"x"] * 1000]:
        terminal.user_typed(keys, 0)
        terminal.host_said(keys, 0)
    assert 0 < len(terminal.half_line) <= 512


AT_SHELL = (b"box login: ", "ann\r", b"ann\r\nann@box:~$ ", 2)


@pytest.mark.parametrize("buttons", [b"<  OK  >    <Cancel>", b"<Ja><Nein>", b"+---+  a  b  c  d  e  <Fin>"])
def test_a_script_at_a_dialog_is_suspended_first(buttons):
    session = (*AT_SHELL, "./job\r", b"./job\r\n\x1b[?1049h\x1b[9;10H" + buttons, 2)
    assert Play(built_in("unix"), silent, *session).typed[0] == b"\x1a"


@pytest.mark.parametrize("command", ["make", "./build; ./install"])
@pytest.mark.parametrize(("output", "is_asked"), [(b"Press any key to erase", True), (b"Writing\r\n", False)])
def test_after_a_gap_no_key_looks_for_the_prompt_where_a_question_was_waiting(command, output, is_asked):
    unix = built_in("unix")
    facts = watched(unix, *AT_SHELL, f"{command}\r", f"{command}\r\n".encode() + output).shown(0).facts
    assert (time_to_redraw(redialled(unix, facts).terminal, 5, 60) == inf) == is_asked
    assert (b"\x0c\x15" in Play(unix, silent, host=redialled(unix, facts)).typed) == (
        ";" in command and not is_asked
    )
