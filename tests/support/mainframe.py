"""Model-written 3270 records, a host that negotiates as z/OS does, and real s3270 to put before it."""

import subprocess
from contextlib import contextmanager

from tests.support.tools import need, running

h = bytes.fromhex
EOR = h("ffef")
BIND_IMAGE, RESPONSES, CONTENTION_RESOLUTION = 0, 2, 5
# An LU 2 session with a screen of 24 by 80.
BIND = h("31010303b1903080008787f88700028000000000185000007e000003e3e2d600")
PROTECTED, INPUT, HIDDEN_INPUT, HIDDEN_PROTECTED, MODIFIED_PROTECTED = 0x60, 0x40, 0x4C, 0x6C, 0x61


def ebcdic(text):
    return text.encode("cp037")


def at(row, column=0):
    """Set Buffer Address, with 14 bits."""
    return b"\x11" + (row * 80 + column).to_bytes(2)


def field(attribute, text=""):
    return bytes([0x1D, attribute]) + ebcdic(text)


def framed(record):
    return record.replace(b"\xff", b"\xff\xff") + EOR


# Erase/Write: a title, a name with the cursor in it, a hidden password, and nothing below.
FORM = (
    h("f5c3")
    + at(0) + field(PROTECTED, "ORDER ENTRY")
    + at(2) + field(PROTECTED, "Name") + field(INPUT) + b"\x13" + at(2, 30) + field(PROTECTED)
    + at(3) + field(PROTECTED, "Password") + field(HIDDEN_INPUT) + at(3, 30) + field(PROTECTED)
)  # fmt: skip


def negotiation(functions, model=b"IBM-3278-2-E"):
    """What host and client say in turn. With `functions` of None it is plain TN3270."""
    if functions is None:
        return [
            (h("fffd18"), h("fffb18")),
            (h("fffa1801fff0"), h("fffa1800") + model + h("fff0")),
            (h("fffd19fffb19"), h("fffb19fffd19")),
            (h("fffd00fffb00"), h("fffb00fffd00")),
        ]
    agreed = bytes(functions) + h("fff0")
    return [
        (h("fffd28"), h("fffb28")),
        (h("fffa280802fff0"), h("fffa280207") + model + h("fff0")),
        (h("fffa280204") + model + b"\x01LU1" + h("fff0"), h("fffa280307") + agreed),
        (h("fffa280304") + agreed, b""),
    ]


class Mainframe:
    """Plays the host on a `Peer`."""

    def __init__(self, peer, functions):
        self.peer, self._functions, self._number = peer, functions, 0
        for said, answer in negotiation(functions):
            if answer:
                peer.send(said)
                heard = peer.until(answer[-2:] if answer.endswith(h("fff0")) else answer[-3:])
        if functions is not None:  # only what the client asked for: s3270 4.1 lacks CONTENTION-RESOLUTION
            self._functions = [function for function in functions if function in heard[5:-2]]
            peer.send(negotiation(self._functions)[-1][0])
        if BIND_IMAGE in (functions or ()):
            self.send(BIND, data_type=3)

    def record(self, data, *, data_type=0, respond=False):
        if self._functions is None:
            return framed(data)
        self._number += 1
        request = 1 if CONTENTION_RESOLUTION in self._functions and data_type == 0 else 0
        return framed(bytes([data_type, request, 2 if respond else 0]) + self._number.to_bytes(2) + data)

    def send(self, data, **header):
        self.peer.send(self.record(data, **header))

    def receive(self):
        """The client's next record, without its sequence number."""
        record = self.peer.until(EOR).removesuffix(EOR).replace(b"\xff\xff", b"\xff")
        return record if self._functions is None else record[:3] + record[5:]

    def receive_data(self):
        return self.receive()[0 if self._functions is None else 3 :]


class Emulator:
    def __init__(self, process, trace):
        self._process, self._trace = process, trace
        self.status = []

    def start(self, action):
        print(action, file=self._process.stdin, flush=True)

    def finish(self):
        lines = []
        while (line := self._process.stdout.readline()) not in ("ok\n", "error\n", ""):
            lines.append(line)
        assert line == "ok\n", lines
        self.status = lines.pop().split()
        return "".join(line.removeprefix("data: ") for line in lines)

    def do(self, action):
        self.start(action)
        return self.finish()

    def text(self):
        return self.do("Ascii()")

    def state(self):
        """Every cell with its attributes, whether the keyboard is locked, and where the cursor is."""
        return self.do("ReadBuffer(Ebcdic)"), self.status[0], self.status[8:10]

    def alarms(self):
        return self._trace.read_bytes().count(b",alarm")


@contextmanager
def s3270(trace, *options):
    command = [
        need("s3270"),
        "-model",
        "3279-2",
        "-clear",
        "aidWait",
        "-trace",
        "-tracefile",
        trace,
        *options,
    ]
    with running(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Emulator(process, trace)
