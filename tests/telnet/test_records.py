"""3270 and 5250 sessions, as model-written transcripts. tests/interop/test_3270.py has the real s3270."""

import pickle
import random

import pytest

from gateway.telnet.events import WarningLifted
from tests.support.display import CLEAR, ENTER, PA1, PF3, Display
from tests.support.mainframe import (
    BIND,
    BIND_IMAGE,
    CONTENTION_RESOLUTION,
    EOR,
    FORM,
    HIDDEN_PROTECTED,
    INPUT,
    MODIFIED_PROTECTED,
    PROTECTED,
    RESPONSES,
    at,
    ebcdic,
    field,
    framed,
    negotiation,
)
from tests.support.peers import DONT, WILL
from tests.support.transcript import Transcript, bytewise

h = bytes.fromhex
PLAIN, EXTENDED, ZOS = None, [RESPONSES], [BIND_IMAGE, RESPONSES, CONTENTION_RESOLUTION]
SPLITS = pytest.mark.parametrize("split", [lambda data: [data], bytewise], ids=["whole", "bytewise"])
ALARM, READ = h("f1c4") + EOR, h("f2") + EOR


def negotiated(functions, model=b"IBM-3278-2-E", **settings):
    t = Transcript(**{"timeout": 900} | settings)
    for said, answer in negotiation(functions, model):
        t.host(*bytewise(said))
        t.client(*bytewise(answer))
    if BIND_IMAGE in (functions or ()):
        t.host(framed(h("0300000000") + BIND))
    return t


def header(functions):
    return b"" if functions is None else h("0001000000" if functions is ZOS else "0000000000")


def play(t, steps, split=lambda data: [data]):
    """Each step is the host's record after ">", or the client's after "<". Each must cross unchanged."""
    for step in filter(None, (step.strip() for step in steps.split(";"))):
        record = framed(h(step[1:]))
        feed, other = (t.host, "client") if step[0] == ">" else (t.client, "host")
        assert feed(*split(record)) == {other: record}


# Activity

SCREEN_5250 = "0011 12a0 0000 04 0000 03 0411 0008 0452 00"
ENTER_5250 = "000d 12a0 0000 04 0000 03 0635 f1"


@SPLITS
@pytest.mark.parametrize(
    ("functions", "steps", "is_activity"),
    [
        (EXTENDED, "> 0000020001 f1c2; < 0200000001 00", False),
        (EXTENDED, "< 020001ffff 02", False),
        (EXTENDED, "< 0600000000", False),
        (EXTENDED, "> 0000000000 f3 0005 01ff02; < 0000000000 88 0005 8180 80 0004 8181", False),
        (EXTENDED, "> 0000000000 f6; < 0000000000 7d 4040", False),
        (EXTENDED, "> 0000000000 f6; < 0200010000 00; < 0000000000 7d 4040", True),
        (EXTENDED, "< 0000000000 7d 4040", True),
        (EXTENDED, "< 0700000000 d3d6c7d6d5", True),
        (EXTENDED, "< 0500000000 61", True),
        (EXTENDED, "< 4200000000", True),
        (EXTENDED, "< 0000", True),
        (PLAIN, "< 60 4040", False),
        (PLAIN, "< ", False),
        (PLAIN, "> f2; > 6e; > 06; < f3 4040 00; < f3 4040; < f3 4040", False),
        (PLAIN, "> f3 0005 0100f6; < 61 4040", False),
        (PLAIN, "> f3 0007 4000f1c2c1 0000 0100f2; < 7d 4040", False),
        (PLAIN, "> f6; < 7d 4040; < 7d 4040", True),
        (PLAIN, "> f6; < 7d 4040; < 60 4040", True),
        (PLAIN, "< 88 0005 d0 0009", True),
        (PLAIN, "> f6; < 88 0008 0f02 00000001 000b d0 4705 6306 00000001", True),
        (PLAIN, "< 88 0007 80 00 7d4040", True),
        (PLAIN, "< 88 0002 81", True),
        (PLAIN, "< 99", True),
        *((PLAIN, f"< {aid}", True) for aid in ("7d4040", "f14040", "4c4040", "6c", "6d", "016c6102")),
    ],
)
def test_what_a_3270_sends(functions, steps, is_activity, split):
    t = negotiated(functions)
    t.host(framed(header(functions) + FORM))
    t.at(899)
    play(t, steps, split)
    t.at(1000)
    assert (not t.logout, t.filter.has_typed) == (is_activity, is_activity)
    assert t.watch.typed == t.watch.shown == b""


@SPLITS
@pytest.mark.parametrize(
    ("steps", "is_activity"),
    [
        ("> 000a 12a0 0000 04 0000 0a; < 000a 12a0 0000 04 0000 0a", False),
        ("> 000c 12a0 0000 04 0000 04 0402; < 0010 12a0 0000 04 0000 04 0412 f1 404040", False),
        ("< 000e 12a0 0000 04 8000 00 10030101", False),
        ("< 0010 12a0 0000 04 0000 00 0000 88 003ad9", False),
        ("> 000c 12a0 0000 04 0000 06 0472; < 000d 12a0 0000 04 0000 03 0635 00", False),
        ("> 000c 12a0 0000 04 0000 08 0462; < 000f 12a0 0000 04 0000 00 20 40 f1 4040", False),
        ("> 0010 12a0 0000 04 0000 03 0411 0000 0462; < 000f 12a0 0000 04 0000 00 00 00 c1 0000", False),
        (f"> 000c 12a0 0000 04 0000 08 0462; < {ENTER_5250}", True),
        (f"< {ENTER_5250}", True),
        ("< 000d 12a0 0000 04 0000 03 0101 33", True),
        ("< 000a 12a0 0000 04 4000 00", True),
        ("< 000a 12a0 0000 04 0400 00", True),
        ("< 0102", True),
    ],
)
def test_what_a_5250_sends(steps, is_activity, split):
    t = negotiated(PLAIN, b"IBM-3179-2")
    play(t, f"> {SCREEN_5250}", split)
    t.at(899)
    play(t, steps, split)
    t.at(1000)
    assert (not t.logout) == is_activity


def test_a_read_that_was_never_answered_costs_no_key():
    t = negotiated(PLAIN)
    play(t, "> f5c3; > f6")
    t.at(899)
    play(t, "< 7d4040")
    t.at(1000)
    assert not t.logout


def test_characters_under_record_options_are_activity():
    t = negotiated(PLAIN, b"XTERM", screen="text")
    t.host(b"$ ")
    assert t.at(899) == {"client": WILL}
    assert t.client(b"`") == {"host": b"`"}
    t.at(1000)
    assert not t.logout


# The alarm


@pytest.mark.parametrize("functions", [PLAIN, EXTENDED, ZOS])
@pytest.mark.parametrize("limit", ["timeout", "max_duration"])
@pytest.mark.parametrize("screen", ["off", "alarm"])
def test_the_alarm(screen, limit, functions):
    t = negotiated(functions, screen=screen, **{"timeout": 9999, limit: 900})
    t.host(framed(header(functions) + FORM))
    assert t.at(2000) == {"client": WILL + (header(functions) + ALARM if screen == "alarm" else b"")}
    assert t.logout[1] == 900


def test_a_host_that_does_not_wait_for_the_end_of_the_negotiation():
    t = Transcript(timeout=900, screen="alarm")
    t.client(h("fffa1800") + b"ibm-3278-2" + h("fff0"))
    t.host(h("fffd19fffb19fffd00fffb00") + framed(FORM))
    t.client(h("fffb19fffd19fffb00fffd00"))
    assert t.at(840) == {"client": WILL + ALARM}


@pytest.mark.parametrize("screen", ["alarm", "text"])
def test_a_5250_gets_the_alarm_alone_once_its_keyboard_is_free(screen):
    t = negotiated(PLAIN, b"IBM-3477-FC", screen=screen)
    play(t, f"> {SCREEN_5250}; < {ENTER_5250}")
    assert t.at(850) == {}
    screen = framed(h(SCREEN_5250))
    assert t.host(screen) == {"client": screen + h("000e12a000000400000204110044ffef")}
    assert t.at(899) == {}


@pytest.mark.parametrize(
    ("functions", "before", "release"),
    [
        (PLAIN, "", "> f5c3"),
        (PLAIN, "> f5c3; < 7d4040; > f140", "> f1c2"),
        (PLAIN, "> f5c3; < 7d4040", "> 6f"),
        (PLAIN, "> f5c3; > f6", "< 604040"),
        (PLAIN, "> f5c3; > f3 0005 01ff02; < 88 0004 8180", "> f140"),
        (PLAIN, "> f5c3; > f3 0005 d0 4511", "> f1c2"),
        (ZOS, "> 0000000000 f5c3", "> 0001000000"),
        (ZOS, "> 0001000000 f5c3; > 0900020001; < 0200000001 00", "> 0001000000 f140"),
        (ZOS, "> 0001000000 f5c3; < 0000000000 7d4040", "> 0003000000"),
        (ZOS, "> 0001000000 f5c3; > 0700000000 c1", "> 0001000000 f5c3"),
        (ZOS, "< 0700000000 c1; > 0001000000 f540", "> 0001000000 f1c2"),
        (ZOS, "> 0001000000 f5c3; > 0500000000 61", "> 0001000000 f5c3"),
        (ZOS, "> 0001000000 f5c3; > 0400000000 01; > 0001000000 f5c3; > 0300000000 31", "> 0001000000 f5c3"),
    ],
)
def test_a_warning_waits_until_the_keyboard_is_the_users(functions, before, release):
    t = negotiated(functions, screen="alarm")
    play(t, before)
    assert t.at(841) == {"client": WILL}
    out = (t.host if release[0] == ">" else t.client)(framed(h(release[1:])))
    assert out["client"].endswith(header(functions) + ALARM)


@pytest.mark.parametrize(("start", "end"), [("f1c2c1", "c1ffef"), ("fffa1801", "fff0")])
def test_a_warning_waits_for_the_end_of_what_the_host_began(start, end):
    t = negotiated(PLAIN, screen="alarm")
    play(t, "> f5c3")
    t.host(h(start))
    said = t.at(850).get("client", b"") + t.host(h(end))["client"]
    assert said.replace(WILL, b"") == h(end) + ALARM


@pytest.mark.parametrize(
    ("functions", "model", "steps"),
    [
        (PLAIN, b"IBM-3287-1", "> f5c3"),
        (EXTENDED, b"IBM-3287-1", "> 0000000000 f5c3"),
        (PLAIN, b"IBM-3812-1", f"> {SCREEN_5250}"),
        (PLAIN, b"VT100", "> f5c3"),
        (PLAIN, b"IBM-3278-2", "> f5c3; > 99; > f5c3"),
        (PLAIN, b"IBM-3278-2", "> f5c3; < 99; > f5c3"),
        (PLAIN, b"IBM-3278-2", "> f5c3; > f3 0004 0c01; > f1c2"),
        (PLAIN, b"IBM-3278-2", "> f5c3; > f3 0009 4000f1c2"),
        (EXTENDED, b"IBM-3278-2", "> 0000000000 f5c3; > 4200000000"),
        (PLAIN, b"IBM-3179-2", f"> {SCREEN_5250}; > 0102"),
    ],
)
def test_nothing_is_sent_to_a_printer_or_after_what_was_not_understood(functions, model, steps):
    t = negotiated(functions, model, screen="text")
    play(t, steps)
    is_5250 = model in (b"IBM-3812-1", b"IBM-3179-2")
    assert t.at(2000) == ({} if is_5250 else {"client": WILL})
    assert t.logout == ("idle", 900)


# The text


class Desk:
    """A model display behind a gateway, over plain TN3270, where all that is sent arrives at once."""

    def __init__(self, form=FORM, **settings):
        self.t = negotiated(PLAIN, screen="text", **settings)
        self.display, self.to_host = Display(), b""
        self.host(form)

    def host(self, record):
        self.deliver(self.t.host(framed(record)))

    def press(self, aid):
        self.deliver(self.t.client(framed(self.display.press(aid))))

    def at(self, time):
        self.deliver(self.t.at(time))
        return self.display.text()

    def deliver(self, out):
        self.to_host += out.get("host", b"")
        for record in out.get("client", b"").replace(WILL, b"").split(EOR)[:-1]:
            if answer := self.display.obey(record.replace(b"\xff\xff", b"\xff")):
                self.deliver(self.t.client(framed(answer)))


def test_the_text_shows_until_enter():
    desk = Desk()
    desk.display.type(ebcdic("Ada"))
    before = desk.display.text()
    assert "Idle: you will be logged out in 1 minute. Press Enter to stay." in desk.at(840)[-80:]
    assert (desk.display.alarms, desk.to_host) == (1, b"")
    desk.press(ENTER)
    assert desk.to_host == framed(h("7d 00a9 11 00a6") + ebcdic("Ada"))
    assert desk.at(1600) == before and WarningLifted() in desk.t.events


def test_the_text_returns_after_the_host_has_written_and_the_alarm_does_not():
    desk = Desk()
    desk.at(840)
    desk.host(h("f1c2") + at(0, 60) + ebcdic("12:00"))
    assert "Idle" not in desk.at(841.9)
    assert "logged out in 58 seconds" in desk.at(842)
    for second in range(843, 899):
        desk.at(second)
        desk.host(FORM)
        assert "Idle" not in desk.display.text() and "Idle" in desk.at(second + 0.3)
    assert desk.display.alarms == 1


def test_the_text_outlasts_a_stall():
    desk = Desk()
    desk.at(840)
    desk.t.stall_until(1000)
    desk.host(FORM)
    assert "logged out in 58 seconds" in desk.at(1002)


def test_a_key_ends_the_time_limits_text_for_good():
    desk = Desk(timeout=9999, max_duration=900)
    assert "time limit: you will be logged out in 1 minute. Save" in desk.at(840)
    desk.press(PF3)
    desk.host(FORM)
    assert "limit" not in desk.at(899)


def test_a_deferral_takes_the_text_back():
    desk = Desk(deferrals=1)
    desk.at(840)
    desk.deliver(desk.t.client(DONT))
    assert "Idle" not in desk.display.text()


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Hit any key\nin {remaining}", "Hit Enter in 1 minute"),
        ("Bye\x11\x1d€ÿ\x9f.", "Bye ?ÿ . Press Enter to stay."),
        ("Long. " * 30, "Long. " * 30 + "Press Enter to stay."),
        ("", ""),
    ],
)
def test_the_operators_message(message, shown):
    desk = Desk(message=message)
    assert " ".join(desk.at(840)[4 * 80 - 49 :].split()) == shown
    assert desk.display.alarms == 1


def rows(attribute, text):
    return b"".join(at(row) + field(attribute, text) for row in range(24))


@pytest.mark.parametrize(
    ("orders", "shown"),
    [
        (ebcdic("unformatted"), None),
        (field(INPUT), None),
        (field(HIDDEN_PROTECTED), None),
        (field(MODIFIED_PROTECTED), None),
        (at(23, 79) + field(INPUT), None),
        (field(0xE8, "?"), None),
        (field(PROTECTED) + at(0, 9) + field(0x43, "8"), None),  # as a field of double bytes is begun
        (at(23, 79) + field(PROTECTED), "Idle:"),
        (field(0xE8), "Idle:"),
        (rows(PROTECTED, "x" * 79), "Idle:"),
        (b"".join(at(row) + field(PROTECTED) + at(row, 45) + field(INPUT) for row in range(24)), "Logout in"),
        (b"".join(at(row) + field(PROTECTED) + at(row, 20) + field(INPUT) for row in range(24)), None),
    ],
    ids=range(12),
)
def test_where_there_is_room(orders, shown):
    desk = Desk(h("f5c3") + orders)
    before = desk.display.text()
    assert shown in desk.at(840) if shown else desk.at(899) == before
    assert desk.display.alarms == 1
    desk.press(PA1)
    assert desk.display.text() == before


def asked():
    t = negotiated(PLAIN, screen="text")
    t.host(framed(FORM))
    assert t.at(840) == {"client": WILL + READ}
    return t


@SPLITS
@pytest.mark.parametrize(
    ("cells", "address"),
    [
        (h("2902 c060 42f2") + bytes(1919), "5cf0"),
        (h("1d60") + bytes(1839) + h("2841f2") + bytes(79) + h("280000 00"), "5b60"),
        (h("1d60") + bytes(1839) + h("08c1") * 80, "5b60"),
        (h("1d60") + bytes(1838) + h("2902 c060 43f1") + bytes(80), "5b60"),
        (h("1d40") + bytes(9759) + h("1d60") + bytes(159), "2621"),
        (h("1d60 0e 4040 0f") + bytes(1915), None),
        (h("1d60") + bytes(1919) + h("29"), None),
        (h("1d60") + bytes(20000), None),
    ],
    ids=range(8),
)
def test_the_orders_of_an_answer(cells, address, split):
    out = asked().client(*split(framed(h("604040") + cells)))
    assert out.keys() == {"client"}
    assert out["client"].startswith(h(f"f1c4 11 {address}")) if address else out["client"] == ALARM


def test_cells_that_may_have_a_colour_of_their_own_are_left_alone():
    t = negotiated(PLAIN, screen="text")
    play(t, "> f5c3 1d60 2842f2 c1")
    t.at(840)
    assert t.client(framed(h("604040 1d60") + b"\x40" * 1919)) == {"client": ALARM}


def test_no_logout_and_no_alarm_waits_for_the_answer():
    t = asked()
    assert t.at(841) == {"client": ALARM}
    t.at(999)
    assert t.logout == ("idle", 900)


def test_the_answer_is_swallowed_even_after_the_host_has_left_record_mode():
    t = asked()
    assert t.host(h("fffc19")) == {"client": h("fffc19")}
    assert t.client(framed(h("604040 1d60") + bytes(1919)) + h("fffe19") + b"a") == {"host": h("fffe19 61")}
    assert t.watch.typed == b"a"


def test_the_cells_are_put_back_before_the_host_leaves_record_mode():
    t = asked()
    t.client(framed(h("604040 1d60") + bytes(1919)))
    assert t.host(h("fffd06")) == {"client": h("fffd06")}
    assert t.host(h("fffc19")) == {"client": framed(h("f140 11 5cf0") + bytes(62)) + h("fffc19")}


@pytest.mark.parametrize("wraps", [False, True])
def test_nothing_of_a_hidden_field_is_kept(wraps):
    secret = ebcdic("hunter2")
    hidden = h("1d4c") + secret + h("1d60")
    cells = bytes(2) + secret + h("1d60") + bytes(1909) + h("1d4c") if wraps else hidden + bytes(1911)
    t = asked()
    for record in (h("604040") + cells, h("7d4040 114041") + secret):
        for byte in bytewise(framed(record)):
            t.client(byte)
            if byte != b"\0":
                assert secret[:3] not in pickle.dumps(t.filter)


class Race:
    """Host, user and clock act at random, while bytes are on their way and are cut at random.

    A twin display gets only the host's records. It says what the host would get without the gateway.
    """

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.functions = self.rng.choice([PLAIN, EXTENDED, ZOS])
        self.header = header(self.functions)
        self.t = negotiated(self.functions, screen="text", timeout=20, warning=19, action="warn")
        self.display, self.twin = Display(), Display()
        self.wires = dict.fromkeys(["from host", "client", "from client", "host"], b"")
        self.hosts_records, self.expected, self.was_shown = [], b"", False
        self.host_sends(FORM)

    def host_sends(self, record):
        self.hosts_records.append(record)
        self.wires["from host"] += framed(self.header + record)

    def carry(self, side, size):
        wire = f"from {side}"
        chunk, self.wires[wire] = self.wires[wire][:size], self.wires[wire][size:]
        self.note(getattr(self.t, side)(chunk))

    def note(self, out):
        for side, data in out.items():
            self.wires[side] += data

    def client_sends(self, record, twins):
        prefix = bytes(len(self.header))
        self.wires["from client"] += framed(prefix + record) if record else b""
        self.expected += framed(prefix + twins) if twins else b""

    def obey_one(self):
        record, end, rest = self.wires["client"].replace(WILL, b"").partition(EOR)
        if end:
            self.wires["client"] = rest
            assert record.startswith(self.header)
            record = record.removeprefix(self.header).replace(b"\xff\xff", b"\xff")
            is_the_hosts = self.hosts_records[:1] == [record]
            twins = self.twin.obey(self.hosts_records.pop(0)) if is_the_hosts else None
            self.client_sends(self.display.obey(record), twins)
            self.was_shown |= "Idle" in self.display.text()

    def step(self):
        rng = self.rng
        size = rng.choice([1, 2, 3, 7, 500, 9999, 9999, 9999])
        match rng.choices(["host", "user", "time", "down", "up", "obey"], [1, 1, 4, 6, 8, 8])[0]:
            case "host":
                tick = h("f1c2") + at(23, 10) + ebcdic(str(rng.random()))
                # Its Read Buffer has a byte more, to tell it from the gateway's.
                self.host_sends(rng.choice([FORM, FORM, tick, h("f1c2"), h("f200"), h("f6")]))
            case "user" if not self.display.locked and self.display.fields:
                aid = rng.choice([ENTER, ENTER, PF3, PA1, CLEAR])
                for display in (self.display, self.twin):
                    display.type(ebcdic("Ada\x9f"), at=166)
                self.client_sends(self.display.press(aid), self.twin.press(aid))
            case "time":
                self.note(self.t.at(self.t.now + 1))
            case "down":
                self.carry("host", size)
            case "up":
                self.carry("client", size)
            case "obey":
                self.obey_one()

    def settle(self):
        while self.wires["from host"] or self.wires["from client"] or EOR in self.wires["client"]:
            self.carry("host", 9999)
            self.obey_one()
            self.carry("client", 9999)


def race(seed):
    run = Race(seed)
    for _ in range(150):
        run.step()
    run.settle()
    run.client_sends(run.display.press(ENTER), run.twin.press(ENTER))
    run.settle()
    assert run.wires["host"] == run.expected, seed
    assert run.display.state() == run.twin.state(), seed
    return run.was_shown


def test_whatever_crosses_the_warning_the_host_and_the_screen_end_as_without_the_gateway():
    """The seeds that are named have keys that cross the host's reads in rare ways."""
    assert sum(race(seed) for seed in [*range(150), 1378, 2169, 7585, 18009]) > 100
