"""The script against simulated hosts, with a made-up clock."""

from math import inf

import pytest

from gateway.config.profiles import read_profiles
from gateway.config.tables import Faults
from gateway.dialogue.script import Dialogue
from gateway.dialogue.takeover import Takeover
from gateway.dialogue.watch import LastInput


def profile(extends=None, **keys):
    faults = Faults("test")
    found = read_profiles({"own": keys | ({"extends": extends} if extends else {})}, faults)["own"]
    faults.raise_any()
    return found


def play(profile, react, *, screen=b"", typed=None, delay=0.01, arriving=(), limit=30, takeover=None):
    """`react` gives the host's answer to each thing typed. Return the dialogue, and what it typed when."""
    host, now, keys, arriving = takeover or Takeover(), 0.0, [], list(arriving)
    if typed:
        host.last_input = LastInput(*typed)
    host.receive(screen, -100)
    dialogue = Dialogue(profile, host, now)
    while not dialogue.confirmed and now < limit:
        if data := dialogue.step(now):
            keys.append((round(now, 2), data))
            if answer := react(data):
                arriving = sorted([*arriving, (now + delay, answer)], key=lambda each: each[0])
        assert dialogue.deadline > now
        if arriving and arriving[0][0] <= dialogue.deadline:
            now, output = arriving.pop(0)
            host.receive(output, now)
        else:
            now = dialogue.deadline
    return dialogue, keys


def transcript(*steps):
    """A host that expects exactly these keys, in order."""
    steps = list(steps)

    def react(data):
        assert steps, f"typed {data!r} after the transcript's end"
        expected, answer = steps.pop(0)
        assert data == expected
        return answer

    react.left = steps
    return react


EXIT = b"\x15exit\r\0"


def test_at_a_login_prompt_nothing_is_typed():
    dialogue, keys = play(profile(), None, screen=b"\x1b[1mvax login: \x1b[0m\0\xff\xf9")
    assert dialogue.confirmed and not keys


@pytest.mark.parametrize(
    ("screen", "typed"),
    [(b"login: ", (b"x", -5, 7)), (b"$ grep login: ", (b"grep login: ", -5, 2)), (b"Last login: ", None)],
)
def test_what_only_looks_like_a_login_prompt_is_no_evidence(screen, typed):
    dialogue, _ = play(profile(), lambda _: None, screen=screen, typed=typed)
    assert not dialogue.confirmed


def test_without_a_prompt_only_interrupts_are_typed():
    dialogue, keys = play(profile(), lambda _: b"Password: ", screen=b"$ ", limit=11.5)
    assert keys == [(second, b"\x03\x1a"[second % 2 :][:1]) for second in range(12)]
    assert dialogue.progress() == "no prompt after 12 keys"


def test_a_flood_does_not_delay_the_next_key_or_pass_for_a_prompt():
    _, keys = play(
        profile(), lambda _: None, arriving=[(n / 100, b"cost: 5$ ") for n in range(500)], limit=4.9
    )
    assert [data for _, data in keys] == [b"\x03", b"\x1a", b"\x03", b"\x1a", b"\x03"]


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
    dialogue, _ = play(profile(), react, delay=delay, typed=(b"\r", -typed_ago, 0), arriving=late_prompt)
    assert dialogue.confirmed and shells == [0]


def test_a_login_prompt_that_type_ahead_is_about_to_leave_is_no_evidence():
    arriving = [(0.1, b"login: "), (0.7, b"alice\r\n$ ")]
    react = transcript((b"\x03", b"\r\n$ "), (EXIT, b"\r\nlogin: "))
    dialogue, _ = play(profile(), react, typed=(b"alice\r", -0.1, 0), arriving=arriving)
    assert dialogue.confirmed and not react.left


def test_answers_pauses_and_enter_in_binary():
    host = Takeover()
    host.options.overhear(253, 0, from_client=False)
    host.options.overhear(251, 0, from_client=True)
    own = profile(send="a<pause><lt><enter>", answers=[{"expect": r"(?i)SURE\? $", "send": "y<iac-brk>"}])
    react = transcript((b"\x03", b"$ "), (b"a", None), (b"<\r", b"Sure? "), (b"y\xff\xf3", b"login: "))
    dialogue, keys = play(own, react, takeover=host)
    assert dialogue.confirmed and keys[2][0] - keys[1][0] == pytest.approx(0.5)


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
    dialogue, _ = play(profile(hangup_confirms=allowed), answers.get, limit=limit)
    dialogue.hang_up(orderly=orderly)
    assert dialogue.confirmed == confirmed and dialogue.deadline < inf


CLEAR_EXIT = b"\x05\x15exit\r\0"
VENDORS = {
    "cisco-ios, configuring": [
        (b"\x03", b"\r\nRouter(config-if)#"),
        (CLEAR_EXIT, b"exit\r\nRouter(config)#"),
        (b"\x03", b"\r\nRouter#"),
        (CLEAR_EXIT, b"exit\r\n\r\nRouter con0 is now available\r\n\r\nPress RETURN to get started.\r\n\r\n"),
    ],
    "cisco-ios, pinging": [
        (b"\x03", b"...."),
        (b"\x1e", b"\r\nSuccess rate is 0 percent (0/5)\r\nsw-1.lab>"),
        (CLEAR_EXIT, b"exit\r\n\r\nUser Access Verification\r\n\r\nUsername: "),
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
    dialogue, _ = play(profile(case.partition(",")[0]), react)
    assert dialogue.confirmed and not react.left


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
    _, keys = play(profile("unix"), lambda data: again * data.endswith(b"\x03"), limit=6)
    return b"".join(data for _, data in keys)


@pytest.mark.parametrize("echo", ["^C", "\x03", "\r"])
@pytest.mark.parametrize("prompt", ["> ", "box> ", "$", "box#", "[~/src] ", "+-# ", "\r\n~/src\r\n-> "])
def test_an_unusual_prompt_counts_once_suspend_and_quit_have_not_ended_it(prompt, echo):
    before, logout, _ = reprinting(prompt, echo).partition(b"exit")
    assert logout and b"\x1a" in before and b"\x1c" in before and b"\x04" not in before


@pytest.mark.parametrize(
    "text", ["Password: ", "Password> ", "Username> ", "Delete? [Y/n] ", "Wait...", "x>\r\n"]
)
def test_a_repeated_question_is_no_prompt(text):
    assert b"exit" not in reprinting(text)


def test_no_key_is_sent_while_agetty_starts():
    react = transcript((b"\x03", b"$ "), (EXIT, b"logout\r\n"))
    dialogue, _ = play(profile(), react, arriving=[(1.5, b"\r\nbox login: ")])
    assert dialogue.confirmed


@pytest.mark.parametrize("period", [0.3, 0.5, 1])
@pytest.mark.parametrize("phase", range(0, 100, 4))
def test_a_chatty_background_job_does_not_hide_the_prompt(period, phase):
    ticks = [(phase / 100 + n * period, b"tick\r\n") for n in range(100)]
    _, keys = play(profile("unix"), {b"\x03": b"^C\r\n$ "}.get, arriving=ticks, limit=9)
    typed = [data for _, data in keys]
    assert (
        any(b"exit" in data for data in typed)
        and b"\x04" not in typed[: [b"exit" in data for data in typed].index(True)]
    )


def test_a_prompt_that_a_busy_gateway_reads_late_still_counts():
    host = Takeover()
    dialogue = Dialogue(profile(), host, 0)
    assert dialogue.step(0) == b"\x03"
    host.receive(b"$ ", 3)
    assert dialogue.step(3) == b""
    assert dialogue.step(dialogue.deadline) == EXIT


def test_a_prompt_and_a_background_jobs_line_in_one_read():
    answers = iter([b"^C\r\n$ tick\r\n", b"^C\r\n$ ", b"login: "])
    dialogue, keys = play(profile(), lambda _: next(answers))
    assert dialogue.confirmed and [data for _, data in keys] == [b"\x03", b"\x03", EXIT]
