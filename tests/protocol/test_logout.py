"""RFC 727's two cases, and every rule of the idle clock, as transcripts."""

import pytest

from gateway.protocol.events import (
    Warned,
    WarningLifted,
)
from tests.support.peers import DO, DONT, WILL, WONT
from tests.support.transcript import Transcript, bytewise

WARNING = WILL + b"\r\nIdle: you will be logged out in 1 minute. Press a key to stay.\r\n"
TEXT = WARNING.removeprefix(WILL)


def warned(**settings):
    t = Transcript(timeout=900, **settings)
    assert t.at(839.9) == {}
    assert t.at(840) == {"client": WARNING}
    return t


def on_close(t):
    return t.conversation.agreed_logout(t.now)


def test_rfc_case_1_a_request():
    t = Transcript()
    assert t.client(b"ls\r\n") == {"host": b"ls\r\n"}
    assert t.client(DO) == {"client": WILL}
    assert t.logout == ("requested", 0)


def test_rfc_case_2_the_user_answers_dont_and_works_on():
    t = warned()
    assert t.client(DONT) == {}
    assert t.client(b"x") == {"host": b"x"}
    assert t.at(1679) == {}
    assert WarningLifted() in t.events and not t.logout
    assert t.at(1680) == {"client": WARNING}


@pytest.mark.parametrize("answer", [b"", DONT, DO])
def test_rfc_case_2_an_answer_alone_moves_nothing(answer):
    t = warned()
    assert t.client(answer) == t.at(2000) == {}
    assert t.logout == ("idle", 900)


def test_each_refused_request_gets_wont():
    t = Transcript(accept=False)
    assert t.client(DO + b"a" + DO) == {"client": WONT * 2, "host": b"a"}
    assert not t.logout and not on_close(t)


def test_deferrals_restart_the_clock_so_often_between_activities():
    t = warned(deferrals=1)
    t.client(DONT)
    assert t.at(1680) == {"client": WARNING}
    t.client(b"x", DONT)
    assert t.at(2520) == {"client": WARNING}
    t.client(DONT)
    assert t.at(3360) == {"client": WARNING}
    t.client(DONT)
    t.at(9000)
    assert t.logout == ("idle", 3420)


def test_activity_withdraws_a_permission_given_before_or_after():
    t = warned()
    t.client(DO)
    assert t.client(b"x") == {"host": b"x", "client": WONT}
    assert not on_close(t)
    t = warned()
    t.client(b"x")
    t.at(1000)
    assert t.client(DO) == {"client": WONT}
    assert not t.logout and on_close(t) == "requested"
    assert t.client(DONT) == {}
    assert not on_close(t)


def test_dont_after_a_permission_gets_one_wont():
    t = warned(deferrals=3)
    assert t.client(DO, DONT, DONT) == {"client": WONT}
    assert not on_close(t)
    t.at(900)
    assert t.logout == ("idle", 900)


@pytest.mark.parametrize("answer", [DO, DONT])
def test_a_do_after_the_answer_is_a_request(answer):
    t = warned()
    assert t.client(answer, DO) == {"client": WILL}
    assert t.logout == ("requested", 840)


def test_closing_after_a_permission():
    t = warned()
    assert not on_close(t)
    t.client(DO)
    t.at(845)
    assert on_close(t) == "requested"
    t.at(846)
    assert on_close(t) == "idle"


def test_no_new_will_while_one_is_unanswered():
    t = warned()
    t.client(b"x")
    assert t.at(1680) == {"client": TEXT}


def test_warn_only_ends_nothing():
    t = warned(action="warn")
    t.client(DO)
    assert t.at(100000) == {}
    assert not t.logout and not on_close(t) and t.events.count(Warned("idle")) == 1


def test_warning_settings():
    assert b"in 30 seconds" in Transcript(timeout=60).at(30)["client"]
    assert Transcript(timeout=60, message="").at(30) == {"client": WILL}
    t = Transcript(timeout=60, warning=0)
    assert t.at(60) == {} and t.logout == ("idle", 60)


def test_nothing_lifts_the_max_duration_warning():
    t = Transcript(max_duration=3600, deferrals=5)
    assert t.at(3540)["client"].startswith(WILL + b"\r\nThis session has a time limit")
    assert t.client(DO, b"x") == {"host": b"x"}
    assert on_close(t) == "max_duration"
    t.at(4000)
    assert t.logout == ("max_duration", 3600) and WarningLifted() not in t.events


REPORTS = [b"\x1b[4;1R", b"\x1b[?1;2c", b"\x1b[>0;276;0c", b"\x1b[0n", b"\x1b]11;rgb:00/00/00\x1b\\"]
QUIET = [
    b"\0\0",
    b"\xff\xf1",
    b"\xff\xf6",
    b"\xff\xf9",
    b"\xff\xfb\x18",
    b"\xff\xfa\x1f\0P\0\x18\xff\xf0",
    *REPORTS,
]
KEYS = [b"a", b"\r\0", b"\xff\xff", b"\x1b", b"\x1b[A", b"\x1b[15~", b"\x1b[4;1Rx", b"\xff\xfb\x18ls\r\n"]
KEYS += [bytes([255, command]) for command in (243, 244, 245, 247, 248)]


@pytest.mark.parametrize("split", [lambda data: [data], bytewise])
@pytest.mark.parametrize("data", QUIET + KEYS)
def test_what_counts_as_activity(data, split):  # Teleport 56049, evennia 1122
    t = warned()
    t.at(899.9)
    assert t.client(*split(data)) == {"host": data}
    t.at(1000)
    assert t.logout == (("idle", 900) if data in QUIET else None)


def test_an_endless_subnegotiation_is_not_activity():  # TinyMUX 1101
    t = warned()
    t.client(b"\xff\xfa\x18", b"data" * 1000)
    t.at(900)
    assert t.logout == ("idle", 900)


def test_reports_that_are_always_cut_cannot_keep_a_session():
    t = warned()
    t.at(899)
    t.client(b"\x1b[1")
    for tenth in range(1, 30):
        t.at(899 + tenth / 10)
        t.client(b";1R\x1b[1")
    assert t.logout == ("idle", 900.5)


@pytest.mark.parametrize(("activity", "logout"), [("input", ("idle", 900)), ("any", None)])
def test_host_output(activity, logout):
    t = warned(activity=activity)
    t.host(b"tick")
    t.at(1000)
    assert t.logout == logout


ZMODEM = (b"**\x18B0100000023be50\r\x8a\x11", b"data\x18i1234", b"**\x18B0800000000022d\r\x8a")
KERMIT = (b"\x01# Y>\r", b"\x01*!Dsome data\r", b'\x01#"B+\r')


@pytest.mark.parametrize("split", [lambda data: [data], bytewise])
@pytest.mark.parametrize(
    ("opening", "packet", "end", "ends_at"),
    [(*ZMODEM, 100), (*KERMIT, 100), (*ZMODEM[:2], b"\x18" * 8, 100), (*ZMODEM[:2], b"plain text", 105)],
)
def test_a_download_is_activity_until_it_ends(opening, packet, end, ends_at, split):
    t = Transcript(timeout=4)
    t.client(*split(opening))
    assert t.message("hello") == {}
    for second in range(5, 100, 5):
        assert t.at(second) == {}
        assert t.host(*split(packet)) == {"client": packet}
    t.at(100)
    said = t.host(*split(end))["client"] + t.at(ends_at).get("client", b"")
    assert b"hello" in said
    t.at(200)
    assert t.logout == ("idle", ends_at + 4)


@pytest.mark.parametrize(("transfer", "answer"), [(ZMODEM, ZMODEM[2]), (KERMIT, b'\x01#"Y@\r')])
def test_the_answer_to_an_end_packet_opens_nothing(transfer, answer):
    t = Transcript()
    t.client(transfer[0])
    t.host(transfer[2])
    t.client(answer)
    assert t.message("hi") == {"client": b"\r\nhi\r\n"}


def test_a_host_alone_cannot_fake_a_transfer():
    t = Transcript(timeout=4)
    t.client(b"\x01\x18")
    t.host(*ZMODEM[:2], *KERMIT[:2])
    t.at(4)
    assert t.logout == ("idle", 4)
