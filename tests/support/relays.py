"""Handlers for FakeHost.serve that lead on to a real host's port, and change the bytes on the way."""

import re
import select
import socket
import threading
import time

from tests.support.tools import PATIENCE

_COMMAND = re.compile(rb"(\xff\xfa.*?\xff\xf0|\xff[\xfb-\xfe].|\xff[\xec-\xf9])", re.DOTALL)


class Relay:
    """Carries the bytes as they are. Each subclass changes one direction."""

    def __init__(self, port):
        self._port = port
        self.may_close = threading.Event()  # clear it to hold back a close
        self.may_close.set()

    def __call__(self, near):
        with socket.create_connection(("127.0.0.1", self._port)) as far:
            for sock in (near, far):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for source in select.select([near, far], [], [])[0]:
                    if not (data := source.recv(65536)):
                        self.may_close.wait(PATIENCE)
                        return
                    if source is near:
                        far.sendall(self.to_host(data))
                    else:
                        near.sendall(self.from_host(data))

    def to_host(self, data):
        return data

    def from_host(self, data):
        return data


def with_parity(data):
    """Even parity, on data that holds no Telnet command."""
    return bytes(byte | (byte.bit_count() % 2) << 7 for byte in data).replace(b"\xff", b"\xff\xff")


class Parity(Relay):
    def from_host(self, data):
        parts = _COMMAND.split(data)
        parts[::2] = map(with_parity, parts[::2])
        return b"".join(parts)


class SmallBuffer(Relay):
    """Keeps only the start of each burst of input, until the line has been quiet for a moment."""

    def __init__(self, port, size=64, quiet=0.03):
        super().__init__(port)
        self._size, self._quiet, self._room, self._last_at = size, quiet, size, 0

    def to_host(self, data):
        if time.monotonic() > self._last_at + self._quiet:
            self._room = self._size
        kept = data[: self._room]
        self._room, self._last_at = self._room - len(kept), time.monotonic()
        return kept


class Recorder(Relay):
    """Notes when each side said what, without Telnet commands. After `mark`, the keys are the gateway's."""

    def __init__(self, port):
        super().__init__(port)
        self.events = []
        self._began, self._typist = time.monotonic(), "user"

    def mark(self):
        self._typist = "gateway"

    def to_host(self, data):
        return self._note(self._typist, data)

    def from_host(self, data):
        return self._note("host", data)

    def _note(self, who, data):
        now, text = round(time.monotonic() - self._began, 3), _COMMAND.sub(b"", data).decode("latin-1")
        last = self.events[-1] if self.events else None
        if last and last[1] == who == "host" and now < last[0] + 0.05:
            last[2] += text
        elif text:
            self.events.append([now, who, text])
        return data
