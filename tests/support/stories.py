"""Model-written sessions that visit each state of the wire, for tests that cut them at any byte.

A step is ("client", bytes), ("host", bytes) or ("wait", seconds). They expect an idle limit of 60 s, a
warning 30 s before it, and `idle.screen = "text"`.
"""

from tests.support.display import ENTER, Display
from tests.support.mainframe import FORM, RESPONSES, framed, negotiation
from tests.support.peers import DO, DONT, WILL

h = bytes.fromhex


def _turns(*said):
    """The host and the client in turn. A number is a wait."""
    sides = iter(["host", "client"] * len(said))
    return [(next(sides), each) if isinstance(each, bytes) else ("wait", each) for each in said]


def _screen(functions):
    """A 3270 that answers the gateway's read, shows its warning, and is written to meanwhile."""
    header, display = bytes(5 if functions else 0), Display()
    display.obey(FORM)
    return [
        *_turns(*(each for pair in negotiation(functions, b"IBM-3278-2-E") for each in pair)),
        *_turns(framed(header + FORM), 30, framed(header + display.obey(b"\xf2")), 1),
        *_turns(framed(header + h("f1c2")), 3, framed(header + display.obey(b"\xf2")), 1),
        *_turns(b"", framed(header + display.press(ENTER))),
        *_turns(framed(header + h("f3 0005 01ff02")), framed(header + h("88 0005 8180 80 0004 8181"))),
    ]


def _block(number):
    return bytes([1, number, 255 - number]).replace(b"\xff", b"\xff\xff") + b"name" * 32 + b"ck"


STORIES = {
    "shell": [
        *_turns(h("fffb01 fffd18 fffd1f"), h("fffd01 fffb18 fffb1f fffa1f 0050 00ff fff0")),
        *_turns(b"login: ", 1, b"ada\r\n", b"ada\r\nPassword: ", 1, b"secret\r\n", b"\r\n$ ", 1, b"top\r\n"),
        *_turns(b"top\r\n\x1b[6n\xe2\x82\xac\x1b[1", 30, b"\x1b[24;80R" + DO, b"m", 1, b"\x1b", 1),
        *_turns(h("fffa18 01"), h("fffb56 fff1"), h("fff0") + WILL + h("fffa56 00 fff0"), b"q\xff\xff", 31),
        *_turns(b"\r\n$ ", DONT, 1),
    ],
    "zmodem": _turns(
        b"", b"**\x18B0100000023be50\r\x8a\x11", 9, b"data\x18i1234", b"", 9, b"**\x18B0800000000022d\r\x8a"
    ),
    "kermit": _turns(b"", b"\x01# Y>\r", 9, b"\x01*!Dsome data\r", b"", 9, b'\x01#"B+\r', b'\x01#"Y@\r'),
    "ymodem": _turns(b"", b"C", _block(0), b"\x06C", 9, _block(1), b"\x06", 9, b"\x04", b"\x06"),
    "tn3270": _screen(None),
    "tn3270e": _screen([RESPONSES]),
    "tn5250": [
        *_turns(*(each for pair in negotiation(None, b"IBM-3179-2") for each in pair)),
        *_turns(framed(h("0011 12a0 0000 04 0000 03 0411 0008 0452 00")), 31),
        *_turns(b"", framed(h("000d 12a0 0000 04 0000 03 0635 f1"))),
    ],
}


def length(story):
    return sum(len(what) if isinstance(what, bytes) else 1 for _, what in story)


def cut(story, at):
    """The steps before that byte, and those from it on. A wait counts as one."""
    for index, (side, what) in enumerate(story):
        size = length([(side, what)])
        if at < size:
            if side == "wait":
                return story[:index], story[index:]
            return [*story[:index], (side, what[:at])], [(side, what[at:]), *story[index + 1 :]]
        at -= size
    return story, []
