"""The script against simulated hosts, with a made-up clock."""

import pytest

from gateway.device.logout.script import Script, ScriptRules
from gateway.device.logout.verdict import ScriptLog
from gateway.device.outcome import Outcome
from gateway.telnet.host import HostSide
from tests.support.scripts import Play, profile, transcript, watched

EXIT = b"\x15exit\r\0"


def test_at_a_login_prompt_nothing_is_typed():
    play = Play(profile(), None, b"\x1b[1mvax login: \x1b[0m\0")
    assert play.confirmed and not play.keys


@pytest.mark.parametrize(
    "session", [(b"login: ", "x"), (b"$ ", "grep login: ", b"grep login: "), (b"Last login: ",)]
)
def test_what_only_looks_like_a_login_prompt_is_no_evidence(session):
    play = Play(profile(), lambda _: None, *session)
    assert not play.confirmed


def test_without_a_prompt_only_interrupts_are_typed():
    play = Play(profile(), lambda _: b"Password: ", b"$ ", limit=11.5)
    assert play.keys == [(second, b"\x03\x1a"[second % 2 :][:1]) for second in range(12)]
    assert play.verdict.detail == "no prompt after 12 keys; nothing is entered at a password prompt"


def test_a_flood_does_not_delay_the_next_key_or_pass_for_a_prompt():
    play = Play(profile(), lambda _: None, arriving=[(n / 100, b"cost: 5$ ") for n in range(500)], limit=4.9)
    assert play.typed == [b"\x03", b"\x1a", b"\x03", b"\x1a", b"\x03"]


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("delay", [0.01, 0.3, 0.8, 0.99])
@pytest.mark.parametrize("typed_ago", [0.01, 0.5, 100])
def test_nested_shells_on_a_slow_line(depth, delay, typed_ago):
    shells = [depth]

    def react(data):
        assert shells[0] or data != EXIT, "typed the logout at the login prompt"
        shells[0] -= data == EXIT
        return b"\r\n$ " if shells[0] else b"\r\nlogin: "

    late_prompt = [(max(0, delay - typed_ago), b"\r\n$ ")]
    play = Play(profile(), react, "\r", delay=delay, typed_at=-typed_ago, arriving=late_prompt)
    assert play.confirmed and shells == [0]


def test_a_login_prompt_that_type_ahead_is_about_to_leave_is_no_evidence():
    arriving = [(0.1, b"login: "), (0.7, b"alice\r\n$ ")]
    react = transcript((b"\x03", b"\r\n$ "), (EXIT, b"\r\nlogin: "))
    play = Play(profile(), react, "alice\r", typed_at=-0.1, arriving=arriving)
    assert play.confirmed and not react.left


def test_answers_pauses_and_enter_in_binary():
    host = HostSide(watched(None))
    host.options.overhear(253, 0, from_client=False)
    host.options.overhear(251, 0, from_client=True)
    own = profile(send="a<pause><lt><enter>", answers=[{"expect": r"(?i)SURE\? $", "send": "y<iac-brk>"}])
    react = transcript((b"\x03", b"$ "), (b"a", None), (b"<\r", b"Sure? "), (b"y\xff\xf3", b"login: "))
    play = Play(own, react, host=host)
    assert play.confirmed and play.keys[2][0] - play.keys[1][0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("allowed", "answers", "limit", "orderly", "confirmed"),
    [
        (True, {b"\x03": b"$ "}, 0.5, True, True),
        (True, {b"\x03": b"$ "}, 0.5, False, False),
        (False, {b"\x03": b"$ "}, 0.5, True, False),
        (True, {}, 0.5, True, False),
        (True, {b"\x03": b"$ ", EXIT: b"$ "}, 1.2, True, False),  # an outer shell showed its prompt
    ],
)
def test_a_hangup_is_evidence_only_right_after_send(allowed, answers, limit, orderly, confirmed):
    play = Play(profile(hangup_confirms=allowed), answers.get, limit=limit)
    verdict = play.script.hang_up(play.now, is_orderly=orderly)
    assert (verdict.outcome is Outcome.CONFIRMED) == confirmed


CLEAR_EXIT = b"\x05\x15exit\r\0"
CLEAR_ABORT = b"\x05\x15abort\r\0"
VENDORS = {
    "cisco-ios, configuring": [
        (b"\x03", b"\r\nRouter(config-if)#"),
        (CLEAR_ABORT, b"abort\r\n% Invalid input detected at '^' marker.\r\n\r\nRouter(config-if)#"),
        (CLEAR_EXIT, b"exit\r\nRouter(config)#"),
        (b"\x03", b"\r\nRouter#"),
        (CLEAR_EXIT, b"exit\r\n\r\nRouter con0 is now available\r\n\r\nPress RETURN to get started.\r\n\r\n"),
    ],
    "cisco-ios, pinging": [
        (b"\x03", b"...."),
        (b"\x1e", b"\r\nSuccess rate is 0 percent (0/5)\r\nsw-1.lab>"),
        (CLEAR_EXIT, b"exit\r\n\r\nUser Access Verification\r\n\r\nUsername: "),
    ],
    "cisco-ios, NX-OS in maintenance": [
        (b"\x03", b"\r\nn9k(maint-mode)(config)# "),
        (CLEAR_ABORT, b"abort\r\n% Invalid command\r\nn9k(maint-mode)(config)# "),
        (CLEAR_EXIT, b"exit\r\nn9k(maint-mode)# "),
        (b"\x03", b"\r\nn9k(maint-mode)# "),
        (CLEAR_EXIT, b"exit\r\n\r\nUser Access Verification\r\nn9k login: "),
    ],
    "cisco-ios, IOS-XR with uncommitted changes": [
        (b"\x03", b"\r\nRP/0/RSP0/CPU0:xr(config-sg-tacacs+)#"),
        (CLEAR_ABORT, b"abort\r\n% Invalid input\r\nRP/0/RSP0/CPU0:xr(config-sg-tacacs+)#"),
        (
            CLEAR_EXIT,
            b"exit\r\nUncommitted changes found, commit them before exiting(yes/no/cancel)? [cancel]:",
        ),
        (b"no\r\0", b"no\r\nRP/0/RSP0/CPU0:xr#"),
        (b"\x03", b"\r\nRP/0/RSP0/CPU0:xr#"),
        (CLEAR_EXIT, b"exit\r\n\r\nUsername: "),
    ],
    "junos, Evolved's shell": [
        (b"\x11\x03", b"\r\n[vrf:none] root@re0:~# "),
        (CLEAR_EXIT, b"exit\r\nlogout\r\n\r\nre0 login: "),
    ],
    "tops20, in EDIT": [
        (b"\x11\x03\x03", b"^C\r\nYes? (Type H for help): "),
        (b"M\r\0", b"M\r\n@"),
        (b"\x15LOGOUT\r\0", b"LOGOUT\r\nKilled Job 9, User OPERATOR, TTY 41,\r\n"),
    ],
    "junos, with uncommitted changes": [
        (b"\x11\x03", b"\r\n\r\n[edit]\r\nops@r1# "),
        (CLEAR_EXIT, b"exit\r\nDiscard uncommitted changes? [yes,no] (yes) "),
        (b"yes\r\0", b"yes\r\nExiting configuration mode\r\n\r\nops@r1> "),
        (b"\x11\x03", b"\r\nops@r1> "),
        (CLEAR_EXIT, b"exit\r\n\r\nroot@r1:RE:0% "),
        (b"\x11\x03", b"\r\nroot@r1:RE:0% "),
        (CLEAR_EXIT, b"logout\r\n\r\nr1 (ttyu0)\r\n\r\nlogin: "),
    ],
    "openvms, in a subprocess": [
        (b"\x11\x19", b"\r\n\x1b[7m Interrupt \x1b[0m\r\n\r\n\r\0$ "),
        (b"\x15LOGOUT/BRIEF\r\0", b"\r\n  Process SYSTEM_1 logged out at 25-DEC-2026 09:00:00.00\r\n"),
        (b"\x11\x19", b"\r\nVAX1$ "),
        (b"\x15LOGOUT/BRIEF\r\0", b"\r\n  SYSTEM       logged out at 25-DEC-2026 09:00:02.00\r\n"),
    ],
    "tops20, running a program": [
        (b"\x11\x03\x03", b"^C\r\n@"),
        (
            b"\x15LOGOUT\r\0",
            b"LOGOUT\r\nKilled Job 9, User OPERATOR, TTY 41,\r\n  at 25-Dec-26, Used 0:00:01\r\n",
        ),
    ],
}


@pytest.mark.parametrize("case", VENDORS)
def test_vendor_profiles_on_transcripts(case):
    react = transcript(*VENDORS[case])
    play = Play(profile(case.partition(",")[0]), react)
    assert play.confirmed and not react.left


@pytest.mark.parametrize(
    "prompt",
    [
        "$ ",
        "# ",
        "bash-5.2# ",
        "ops@box:~/src$ ",
        "[ops@box ~]$ ",
        "box% ",
        "web1% ",
        "ops@box ~ % ",
        "/ # ",
        "\u279c  src git:(main) ",
        "ops@box:~> ",
        "root@box:~#",
        "\u276f ",
    ],
)
def test_unix_prompts(prompt):
    assert profile("unix").prompt.search("^C\r\n" + prompt)


@pytest.mark.parametrize(
    "text", ["> ", ">>> ", "db=# ", "mysql> ", "Password: ", "box login: ", " 50% ", "#### ", ":"]
)
def test_what_is_no_unix_prompt(text):
    assert not profile("unix").prompt.search("^C\r\n" + text)


def reprinting(prompt, echo="^C"):
    """Return what `unix` types at a program that survives every key, and prompts again at each ^C."""
    again = f"{echo}\r\n{prompt}".encode()
    play = Play(
        profile("unix"),
        lambda data: again if data.endswith(b"\x03") else data,
        b"ann@far:~$ ",
        "sh\r",
        b"sh" + again,
        limit=7,
    )
    return b"".join(data for data in play.typed)


@pytest.mark.parametrize("echo", ["^C", "\x03", "\r"])
@pytest.mark.parametrize("prompt", ["> ", "box> ", "$", "box#", "[~/src] ", "+-# ", "\r\n~/src\r\n-> "])
def test_an_unusual_prompt_counts_once_suspend_and_quit_have_not_ended_it(prompt, echo):
    before, logout, _ = reprinting(prompt, echo).partition(b"echo")
    assert logout and b"\x1a" in before and b"\x1c" in before and b"\x04" not in before


@pytest.mark.parametrize(
    "text", ["Password: ", "Password> ", "Username> ", "Delete? [Y/n] ", "Wait...", "x>\r\n"]
)
def test_a_repeated_question_is_no_prompt(text):
    assert b"echo" not in reprinting(text) and b"exit" not in reprinting(text)


def test_no_key_is_sent_while_agetty_starts():
    react = transcript((b"\x03", b"$ "), (EXIT, b"logout\r\n"))
    play = Play(profile(), react, arriving=[(1.5, b"\r\nbox login: ")])
    assert play.confirmed


@pytest.mark.parametrize("period", [0.3, 0.5, 1])
@pytest.mark.parametrize("phase", range(0, 100, 4))
def test_a_chatty_background_job_does_not_hide_the_prompt(period, phase):
    ticks = [(phase / 100 + n * period, b"tick\r\n") for n in range(100)]
    play = Play(profile("unix"), {b"\x03": b"^C\r\n$ "}.get, arriving=ticks, limit=9)
    before, probe, _ = b"".join(play.typed).partition(b"echo")
    assert probe and b"\x04" not in before


def test_a_prompt_that_a_busy_gateway_reads_late_still_counts():
    host = HostSide(watched(None))
    script = Script(ScriptRules(profile()), host, ScriptLog(), 0)
    assert script.step(0) == b"\x03"
    host.receive(b"$ ", 3)
    assert script.step(3) == b""
    assert script.step(script.deadline) == EXIT


def test_a_prompt_and_a_background_jobs_line_in_one_read():
    answers = iter([b"^C\r\n$ tick\r\n", b"^C\r\n$ ", b"login: "])
    play = Play(profile(), lambda _: next(answers))
    assert play.confirmed and play.typed == [b"\x03", b"\x03", EXIT]
