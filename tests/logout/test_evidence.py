"""Whole logouts in the states where a list of words would mislead. The hosts' words are model-written."""

import pytest

from gateway.device import prompts
from gateway.device.logout.guards import Wait
from gateway.device.state import DeviceFacts, Running
from tests.support.scripts import Play, built_in, profile, redialled, shown_by, silent, transcript

UNIX, CISCO, PLAIN = built_in("unix"), built_in("cisco-ios"), profile()
EXIT, CLEAR_EXIT = b"\x15exit\r\0", b"\x05\x15exit\r\0"
PRESS_RETURN = b"\r\n\r\nPress RETURN to get started.\r\n\r\n"
BOOT = [(second, b"\r\nStage %c\r\n" % (65 + second)) for second in range(0, 20, 2)]


def logs_out(prompt=b"$ ", way_in=b"login: "):
    return {b"\x03": b"^C\r\n" + prompt, EXIT: b"exit\r\n" + way_in, CLEAR_EXIT: b"exit\r\n" + way_in}.get


def test_after_a_login_prompt_in_a_log_the_script_finds_the_outer_prompt():
    play = Play(PLAIN, logs_out(), b"$ ", "tail -f log\r", b"tail -f log\r\nweb1 login: ")
    assert play.confirmed and play.typed == [b"\x03", EXIT]


def test_ios_login_is_interrupted():
    play = Play(CISCO, logs_out(b"r1#", PRESS_RETURN), b"r1#", "login\r", b"login\r\nUsername: ")
    assert play.confirmed and play.typed == [b"\x03", CLEAR_EXIT]


def test_a_redial_is_as_careful():
    facts = shown_by(PLAIN, b"$ ", "hop\r", b"hop\r\nfar login: ").facts
    assert facts.running is Running.COMMAND
    assert not Play(PLAIN, lambda _: b"\r\nfar login: ", host=redialled(PLAIN, facts)).confirmed
    assert Play(PLAIN, lambda _: b"\r\nfar login: ", host=redialled(PLAIN, DeviceFacts())).confirmed


# Waits


@pytest.mark.parametrize("on_line", [True, False])
def test_a_list_gets_no_key_until_it_has_ended(on_line):
    session = (b"$ ", "make && make install\r", b"make && make install\r\n")
    play = Play(PLAIN, logs_out(), *session, on_line=on_line)
    assert not play.keys and play.verdict.outcome == "failed" and "list" in play.verdict.detail
    play = Play(PLAIN, logs_out(), *session, arriving=[(9, b"$ ")], on_line=on_line)
    assert play.confirmed and play.keys[0][0] >= 9


@pytest.mark.parametrize("before", [(), ("reload\r", b"reload\r\nProceed? [confirm]", "\r", b"\r\n")])
@pytest.mark.parametrize("loader", [b"", b"grub>"])
def test_an_unlisted_restart_gets_no_key(before, loader):
    arriving = [*BOOT, (21, loader), (50, PRESS_RETURN)]
    play = Play(
        CISCO,
        silent,
        b"r1#",
        *before,
        b"\r\nModule 7\r\n",
        arriving=arriving,
        typed_at=0,
        on_line=True,
        limit=99,
    )
    assert not play.keys and play.confirmed


def test_a_restart_that_begins_with_the_first_key_gets_no_second():
    play = Play(CISCO, silent, b"r1#", arriving=[(when + 0.3, text) for when, text in BOOT], on_line=True)
    assert play.typed == [b"\x03"] and play.script.wait is Wait.UNASKED


@pytest.mark.parametrize("words", [b"Try autoboot...", b"Example Systems, Inc.", b"Memory test:"])
def test_a_restarts_first_words_are_not_taken_for_a_question_that_the_key_raised(words):
    play = Play(CISCO, silent, b"r1#", "\r", b"\r\nr1#", arriving=[(0.4, b"\r\n" + words)], on_line=True)
    assert play.typed == [b"\x03"]


def test_a_restart_after_a_redial_gets_no_key():
    arriving = [(n * 0.7, b"Stage %c\r\n" % (65 + n)) for n in range(20)]
    assert not Play(CISCO, silent, host=redialled(CISCO), arriving=arriving, on_line=True).keys


def test_keys_follow_while_a_restart_asks_its_first_question():
    asked = (b"r1#", "reload\r", b"reload\r\nSave? [yes/no]: ")
    assert Play(CISCO, logs_out(b"r1#", PRESS_RETURN), *asked, on_line=True).confirmed
    assert not Play(CISCO, silent, *asked, "no\r", b"no\r\nProceed? [confirm]", on_line=True).keys


def test_keys_follow_a_restart_once_a_known_prompt_has_stood():
    session = (b"$ ", "reboot\r", b"reboot\r\n")
    play = Play(
        PLAIN,
        logs_out(),
        *session,
        arriving=[(5, b"$ "), (5.5, b"\r\nStopping\r\n"), (9, b"$ ")],
        on_line=True,
    )
    assert play.confirmed and play.keys[0][0] == pytest.approx(10)


@pytest.mark.parametrize(
    "session",
    [(b"$ ", b"\r\nMessage from root\r\n"), (b"$ ", "less log\r", b"less log\r\nLinux version 6.1\r\n:")],
    ids=["unasked", "a kernel log in a pager"],
)
def test_keys_follow_silence(session):
    play = Play(
        profile("unix", send="<ctrl-u>exit<enter>", enter="<cr><nul>", end_jobs=False),
        logs_out(),
        *session,
        typed_at=0,
        on_line=True,
        quiet=20,
    )
    assert play.confirmed and play.keys[0][0] == pytest.approx(20)


@pytest.mark.parametrize(
    "more",
    [(b"\r\n[1]  + done       sleep 9\r\n",), ("echo one two three", b"echo one\r\ntwo\r\ntwo three")],
    ids=["a job's end", "a long line's echo"],
)
def test_what_a_shell_prints_by_itself_holds_nothing_up(more):
    assert Play(PLAIN, logs_out(), b"$ ", "ls\r", b"ls\r\n$ ", 9, *more, on_line=True).confirmed


def test_off_a_line_unasked_output_holds_nothing_up():
    assert Play(PLAIN, logs_out(), b"$ ", b"\r\nMessage from root\r\n", typed_at=-1).now < 1


# Where nothing is entered


@pytest.mark.parametrize("question", [b"Continue? [Y/n] ", b"Weiter [J/n] ", b"Fortfahren\r\n"])
def test_a_question_gets_neither_enter_nor_end_of_file(question):
    play = Play(UNIX, silent, b"$ ", "./x\r", b"./x\r\n" + question)
    assert play.keys and not set(play.all_typed) & set(b"\r\n\x04")


@pytest.mark.parametrize("name", ["unix", "generic"])
def test_a_foreign_name_prompt_gets_no_line(name):
    prompt = "\r\n登录\uff1a ".encode()
    play = Play(built_in(name), lambda data: prompt if b"\x03" in data else data, "\r", prompt)
    assert play.keys and not set(play.all_typed) & set(b"\r\n\x04e")


@pytest.mark.parametrize(
    ("words", "confirmed"),
    [(b"Please press Enter to activate this console. ", True), (b"Taste bitte\r\n", False)],
)
def test_a_console_that_asks_for_a_key_gets_none_that_would_start_a_shell(words, confirmed):
    own = profile("unix", send="exit<enter>", end_jobs=False)
    play = Play(
        own,
        {b"\x03": b"^C\r\n# ", b"exit\r": b"exit\r\n" + words}.get if confirmed else once(words),
        "\r",
        b"\r\n# ",
    )
    assert play.confirmed == confirmed and not set(play.all_typed.partition(b"exit\r")[2]) & set(b"\r\x04")


def once(words):
    replies = [b"^C\r\n# ", b"exit\r\n" + words]
    return lambda _: replies.pop(0) if replies else b"^C\r\n"


MENU = b"\r\n 1- Outlet status\r\n 2- Restart outlets\r\n 4- Logout\r\n> "


@pytest.mark.parametrize(
    "own", [{"prompt": "> $"}, {"extends": "unix", "prompt": "> $"}, {"extends": "generic"}]
)
@pytest.mark.parametrize(
    "session",
    [(b"login: ", "ann\r", b"ann" + MENU), (b"login: ", "ann\r", b"ann\r\n> ", "1\r", b"1\r\nOn\r\n> ")],
    ids=["it lists choices", "the user gave numbers"],
)
def test_a_menu_gets_no_word_and_no_enter(own, session):
    play = Play(profile(**own), lambda data: b"\r\n> " if b"\x03" in data else data, *session)
    assert not any(chr(key).isalnum() or key in b"\r\n\x04" for key in play.all_typed)
    assert "menu" in play.verdict.detail


def test_a_profile_that_was_written_for_a_menu_keeps_its_meaning():
    react = transcript((b"\x03", MENU), (b"4\r\0", b"4\r\nlogin: "))
    assert Play(profile(prompt="> $", send="4<enter>"), react, b"login: ", "ann\r", b"ann" + MENU).confirmed


def test_a_numbered_list_that_a_command_printed_is_no_menu():
    assert Play(profile(prompt="> $"), logs_out(b"> "), b"> ", "help\r", b"help" + MENU).confirmed


def test_a_loader_with_an_echo_gets_only_the_probe_and_exit():
    line = bytearray()

    def loader(data):
        line.extend(data)
        if b"\x03" in data:
            line.clear()
            return b"<INTERRUPT>\r\n# "
        said = bytes(line).partition(b"echo ")[2].replace(b'"', b"")
        return data + b"\n" + said + b"\n# " if data.endswith(b"\r") else data

    entered = [data for data in Play(UNIX, loader, b"# ").typed if set(data) & set(b"\r\x04")]
    assert [b'tg"' in data for data in entered] == [True, True, False] and entered[2] == b"exit\r"


def test_a_profiles_own_line_still_reaches_a_program():
    react = transcript((b"\x1b:q!\r\0", b"\r\n$ "), (EXIT, b"\r\nlogin: "))
    assert Play(profile(interrupt=["<esc>:q!<enter>"]), react, b"$ ", "vi\r", b"vi\r\n~\r\nno file").confirmed


def test_keys_to_avoid_are_never_sent():
    avoid = profile(interrupt=["<ctrl-z>", "<ctrl-u>", "<ctrl-e>"]).interrupt
    assert set(Play(UNIX, silent, b"$ ", "x\r", b"x\r\n", avoid=avoid).all_typed) == set(
        b"\x03\x7f\x1c\x11\x18"
    )
    react = transcript((b"\x03", b"\r\nr1#"), (b"exit\r\0", PRESS_RETURN))
    assert Play(CISCO, react, avoid=avoid).confirmed


# Reach


@pytest.mark.parametrize("prompt", [b"bash-4.4$ ", b"[admin@guestshell ~]$ "])
def test_nx_os_in_its_shell(prompt):
    steps = (
        (b"\x03", b"\r\n" + prompt),
        (CLEAR_EXIT, b"exit\r\nn9k# "),
        (b"\x03", b"\r\nn9k# "),
        (CLEAR_EXIT, b"\r\nlogin: "),
    )
    assert Play(CISCO, transcript(*steps), b"n9k# ", "run bash\r", b"run bash\r\n" + prompt).confirmed


@pytest.mark.parametrize(
    "question",
    [b"commit them before exiting(yes/no/cancel)? [cancel] ", b"Changes found, commit them? [yes/no/CANCEL]"],
)
def test_uncommitted_changes_are_declined(question):
    steps = (
        (b"\x03", b"\r\nr1(config)#"),
        (b"\x05\x15abort\r\0", b"abort\r\n% Invalid input\r\nr1(config)#"),
        (CLEAR_EXIT, b"exit\r\n" + question),
        (b"no\r\0", b"no\r\nUsername: "),
    )
    assert Play(CISCO, transcript(*steps)).confirmed


def test_escapes_answer_a_pager_that_was_there_before_the_first_key():
    own = profile(escapes=[{"expect": "--More--$", "send": "q"}])
    react = transcript((b"q", b"\r\n$ "), (EXIT, b"\r\nlogin: "))
    assert Play(own, react, b"$ ", "show\r", b"show\r\na\r\n--More--").confirmed


def test_a_screen_of_symbols_is_searched_in_few_places():
    assert len(list(prompts.possible_ends("@" * 1000 + "\n"))) < 10


@pytest.mark.parametrize(
    "pasted",
    [
        ["\x1b[200~less f\rrm x\x1b[201~"],
        ["\x1b[200~less f # look\r", "rm x\r\x1b[201~"],
        ["\x1b[200~" + "less f\r" * 200, "rm x\x1b[201~"],
    ],
)
def test_pasted_lines_are_a_list(pasted):
    assert not Play(UNIX, silent, b"$ ", *pasted, b"less f\r\nrm x", "\r", b"\r\ntext").typed


def test_one_pasted_line_is_a_command():
    play = Play(PLAIN, logs_out(), b"$ ", "\x1b[200~less \\\rf\r\x1b[201~", b"less f", "\r", b"\r\ntext")
    assert play.confirmed


@pytest.mark.parametrize("end", [("exit\r", b"exit" + PRESS_RETURN), (600, PRESS_RETURN), ()])
def test_the_end_of_a_console_that_was_already_logged_in_confirms_nothing(end):
    session = (b"r1#", "telnet cs 2001\r", b"telnet cs 2001\r\nOpen\r\n", "\r", b"\r\nr2#", *end)
    react = silent if end else logs_out(b"r2#", PRESS_RETURN)
    assert not Play(CISCO, react, *session, on_line=True).confirmed


def test_a_device_that_was_renamed_is_no_other_console():
    session = (b"r1#", "hostname r2\r", b"hostname r2\r\nr2#", "\r", b"\r\nr2#")
    assert Play(CISCO, logs_out(b"r2#", PRESS_RETURN), *session, on_line=True).confirmed


GENERIC, LOG = built_in("generic"), b"\r\n*Mar  1 00:01:02.003: %LINK-3-UPDOWN: Gi0/1 is up\r\n"


def only_answers_enter(prompt):
    """A router that ignores control keys."""
    line = []

    def react(keys):
        line.append(bytes(key for key in keys if key >= 32))
        if b"\r" not in keys:
            return line[-1]
        echo, has_left = line[-1], b"exit" in b"".join(line)
        line.clear()
        return echo + (PRESS_RETURN if has_left else b"\r\n" + prompt)

    return react


@pytest.mark.parametrize(
    ("prompt", "confirmed"), [(b"sw1#", True), (b"fw-2 $ ", True), (b"Numer portu>", False), (b"[OK]", False)]
)
def test_generic_sends_enter_at_a_devices_prompt_that_took_no_line(prompt, confirmed):
    play = Play(GENERIC, only_answers_enter(prompt), "\r", b"\r\n" + prompt, on_line=True)
    assert play.confirmed == (b"\r" in play.all_typed) == confirmed


@pytest.mark.parametrize("cut", range(1, len(LOG)))
def test_a_log_line_that_pauses_anywhere_hides_no_prompt(cut):
    session = (b"r1#", "show clock\r", b"show clock\r\nnoon\r\nr1#", 2, LOG[:cut], LOG[cut:])
    assert Play(GENERIC, only_answers_enter(b"r1#"), *session, on_line=True).confirmed


def test_an_enter_whose_prompt_came_in_two_parts_may_be_sent_again():
    first_half = iter([b"\r\nr"])
    react = only_answers_enter(b"r1#")
    play = Play(
        CISCO,
        lambda keys: (b"\r" in keys and next(first_half, None)) or react(keys),
        b"r1#",
        arriving=[(2.9, b"1#")],
        on_line=True,
    )
    assert play.confirmed


@pytest.mark.parametrize(
    ("last", "gets_keys"),
    [
        (b"board login: ", True),
        (b"root@board:~#", True),
        (b"=> ", False),
        (b"board#", True),
        (b"zynq> ", False),
        (b"Starting kernel ...\r\n", False),
    ],
)
@pytest.mark.parametrize("command", ["./console", "picocom /dev/ttyS0"])
def test_a_restart_that_a_command_shows_is_over_at_a_login_or_a_shell(command, last, gets_keys):
    session = (b"login: ", "ann\r", b"ann\r\n$ ", command + "\r", command.encode() + b"\r\n", 9)
    play = Play(UNIX, silent, *session, b"U-Boot 2023.01\r\n", 9, last, typed_at=0, on_line=True, limit=70)
    assert bool(play.keys) == gets_keys and all(moment >= 60 for moment, _ in play.keys)


@pytest.mark.parametrize(
    ("inner", "then"),
    [
        (b"root@box:~# ", ("su - ann\r", b"su - ann\r\n")),
        (b"root@box:~# ", ("become\r", b"become\r\n")),
        (b"root@box:~# ", (9, b"\r\nU-Boot 2023.01\r\n", 9)),
        (b"ann@far:~$ ", ("ssh box\r", b"ssh box\r\n")),
    ],
    ids=repr,
)
def test_the_outer_prompt_inside_an_inner_login_does_not_end_it(inner, then):
    outer = b"ann@box:~$ "
    session = (b"login: ", "ann\r", b"ann\r\n" + outer, 2, "./console\r", b"./console\r\nlogin: ", "x\r")
    replies = iter([b"^C\r\n" + outer, b"exit\r\n" + inner, b"^C\r\n" + inner, b"exit\r\nlogin: "])
    play = Play(PLAIN, lambda _: next(replies, None), *session, b"x\r\n" + inner, 2, *then, outer, 2)
    assert play.typed[:4] == [b"\x03", EXIT] * 2 and not play.verdict.login_ended


@pytest.mark.parametrize("prompt", [b"ann@box:~$ ", b"$ "])
@pytest.mark.parametrize("other", [b"sqlite> ", b"root@third:~# "])
def test_another_prompt_inside_an_identical_login_does_not_end_it(prompt, other):
    log_in = (b"box login: ", "ann\r", b"ann\r\n" + prompt, 2)
    visit = ("visit\r", b"visit\r\n" + other, 2, "quit\r", b"quit\r\n" + prompt, 2)
    session = (*log_in, "./console\r", b"./console\r\n", *log_in, *visit)
    replies = iter([b"^C\r\n" + prompt, b"exit\r\nbox login: "])
    play = Play(PLAIN, lambda _: next(replies, None), *session, on_line=True)
    assert play.typed[:2] == [b"\x03", EXIT] and not play.verdict.login_ended
