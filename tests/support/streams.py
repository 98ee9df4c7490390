"""Sessions that stream random bytes to a host that echoes them, and check each byte that comes back."""

import random
import selectors
import socket
import threading
import time
from contextlib import suppress

from tests.support.tools import PATIENCE, eventually

_BLOCK = random.Random(727).randbytes(1 << 20).replace(b"\xff", b"\xff\xff") + b"."
_TWICE = _BLOCK * 2
_LONGEST_WRITE = 2048
_WINDOW = 8192  # the kernel takes so much at once, so no write blocks


class _Stream:
    def __init__(self, sock, rng):
        self.sock, self.rng = sock, rng
        self.sent = self.checked = _TWICE.index(b".", rng.randrange(len(_BLOCK)))

    def send(self, *, last=False):
        """A write may end between two 255s, but for the last."""
        at = self.sent % len(_BLOCK)
        end = _TWICE.index(b".", at) + 1 if last else at + self.rng.randrange(1, _LONGEST_WRITE)
        self.sock.sendall(_TWICE[at:end])
        self.sent += end - at

    def check(self):
        data, at = self.sock.recv(65536), self.checked % len(_BLOCK)
        assert data, "a session was closed"
        assert data == _TWICE[at : at + len(data)], "bytes were lost, repeated or reordered"
        self.checked += len(data)
        return len(data)


class Streams:
    """Both ends run in one thread. Leaving the block raises if any byte went astray, or a caller did."""

    def __init__(self, listener, port, count, interval):
        """Each session writes once in `interval`. Beside them one user types, and callers come and go."""
        self.checked = self.callers = 0
        self.worst_echo = 0.0
        self._listener, self._port, self._interval = listener, port, interval
        self._selector = selectors.DefaultSelector()
        self._streams, self._errors, self._over = [], [], threading.Event()
        for number in range(count):
            stream = _Stream(self._call(), random.Random(number))
            self._streams.append(stream)
            self._selector.register(stream.sock, selectors.EVENT_READ, stream)
            self._accept()
        self._selector.register(listener, selectors.EVENT_READ)

    def _call(self):
        return socket.create_connection(("127.0.0.1", self._port), PATIENCE)

    def _accept(self):
        sock = self._listener.accept()[0]
        sock.settimeout(PATIENCE)
        self._selector.register(sock, selectors.EVENT_READ)

    def _serve(self):
        for key, _ in self._selector.select(0.005):
            if key.data:
                self.checked += key.data.check()
            elif key.fileobj is self._listener:
                self._accept()
            elif data := key.fileobj.recv(65536):
                key.fileobj.sendall(data)
            else:
                self._selector.unregister(key.fileobj).fileobj.close()

    def _stream(self):
        began, writes = time.monotonic(), 0
        while not self._over.is_set() or any(thread.is_alive() for thread in self._threads[1:]):
            due = int((time.monotonic() - began) / self._interval * len(self._streams))
            for number in range(max(writes, due - len(self._streams)), due):
                stream = self._streams[number % len(self._streams)]
                if stream.sent - stream.checked < _WINDOW:
                    stream.send()
            writes = due
            self._serve()
        for stream in self._streams:
            stream.send(last=True)
        deadline = time.monotonic() + PATIENCE
        while any(stream.checked != stream.sent for stream in self._streams):
            assert time.monotonic() < deadline, "bytes were lost"
            self._serve()

    def _type(self):
        with self._call() as sock:
            while not self._over.wait(0.01):
                began = time.monotonic()
                sock.sendall(b"k")
                assert sock.recv(9) == b"k"
                self.worst_echo = max(self.worst_echo, time.monotonic() - began)

    def _come_and_go(self):
        while not self._over.wait(0.02):
            with self._call() as sock:
                sock.sendall(b"c")
                assert sock.recv(99) == b"c", "a caller was turned away"
            self.callers += 1

    def _guarded(self, work):
        try:
            work()
        except Exception as error:
            self._errors.append(error)

    def wait_for_traffic(self):
        checked, callers = self.checked, self.callers
        wanted = checked + len(self._streams) * _LONGEST_WRITE
        eventually(lambda: self._errors or (self.checked > wanted and self.callers > callers))

    def __enter__(self):
        work = (self._stream, self._type, self._come_and_go)
        self._threads = [threading.Thread(target=self._guarded, args=[each], daemon=True) for each in work]
        for thread in reversed(self._threads):
            thread.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._threads[0].join()
        for key in list(self._selector.get_map().values()):
            if key.fileobj is not self._listener:
                with suppress(OSError):
                    key.fileobj.close()
        self._selector.close()
        if self._errors:
            raise self._errors[0]
