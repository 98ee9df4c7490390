"""One of a session's two connections: its only reader and its only writer.

Nothing here waits. A pump says when the socket is ready, and the leg calls its owner back.
"""

import errno
import os
import socket
from collections.abc import Callable
from typing import Protocol

import trio

from gateway.net import sockets
from gateway.net.tls import Tls
from gateway.protocol import telnet

# A peer that lets this many of the gateway's own bytes pile up unread is lost.
REPLY_LIMIT = 4096
_READ_SIZE = 65536
READ, WRITE = 1, 4  # as in poll(2)


class Pump(Protocol):
    def watch(self, leg: "Leg", before: int) -> None:
        """From now on call `leg.read` and `leg.write` when the socket is ready, as `leg.interest` asks."""


def ignore(*_: object) -> None:
    pass


class Leg:
    def __init__(
        self,
        sock: socket.socket,
        tls: Tls | None,
        pump: Pump,
        nursery: trio.Nursery,
        suspects: set["Leg"],
        *,
        keepalive: float,
        carries_urgent: bool,
    ) -> None:
        self.sock = sock
        self.nursery = nursery
        self.on_data: Callable[[bytes, float], None] = ignore
        self.on_change: Callable[[], None] = ignore  # the leg has ended, or its queue has grown or drained
        self.interest = 0
        self.heard_at = 0.0
        self.ended = False  # nothing more will be read
        self.failed = False  # nothing more can be written
        self.lost: str | None = None  # what broke the connection, if it did not just close
        self.was_reset = False
        self.fault: Exception | None = None  # what `on_data` raised
        self.queue = bytearray()
        self._tls = tls
        self._stream = tls or sock
        self._pump = pump
        self._suspects = suspects
        self._keepalive = keepalive
        self._carries_urgent = carries_urgent and not tls
        self._paused = True
        self._direct = False  # `send` may write at once, as nothing is queued and the watchdog knows
        self._held = self._closing = self._shut = self._replaying = False
        self._unread = b""
        self._unfinished = b""  # the start of a command whose end is still queued
        self._urgent_at: int | None = None
        self._replies = 0

    # Reading

    def attach(self, on_data: Callable[[bytes, float], None], on_change: Callable[[], None]) -> None:
        """Give the leg a new owner, and start reading."""
        self.on_data, self.on_change = on_data, on_change
        self.fault, self._paused = None, False
        self._update()

    def read(self, now: float) -> None:
        if self._unread:
            data, self._unread = self._unread, b""
        else:
            try:
                data = self._stream.recv(_READ_SIZE)
            except BlockingIOError:
                return None
            except OSError as error:
                self.ended = True
                return self._fail(error)
            if not data:
                self.ended = True
                return self._changed()
            if self._tls and self._tls.has_more:
                self._update()
        self.heard_at = now
        try:
            self.on_data(data, now)
        except Exception as error:  # it must reach this session's task, and not the pump's
            self.fault = error
            self._changed()

    def unread(self, data: bytes) -> None:
        """Deliver `data` again, after other tasks have had a turn."""
        self._unread = data
        self._update()

    def pause(self, paused: bool = True) -> None:
        if paused != self._paused:
            self._paused = paused
            self._update()

    @property
    def _wants_input(self) -> bool:
        # A failed connection is read to its end even when paused: a request may be the last thing in it.
        return not self.ended and not self.fault and (not self._paused or self.failed)

    @property
    def _has_input(self) -> bool:
        return bool(self._unread or (self._tls and self._tls.has_more))

    async def _replay(self) -> None:
        while self._wants_input and self._has_input:
            self.read(trio.current_time())
            await trio.lowlevel.checkpoint()
        self._replaying = False
        self._update()

    # Writing

    def send(self, data: bytes) -> None:
        if self._direct:
            try:
                sent = self._stream.send(data)
            except BlockingIOError:
                sent = 0
            except OSError as error:
                return self._fail(error)
            if sent == len(data):
                return None
            self._unfinished = telnet.unfinished_command(data[:sent])
            data = data[sent:]
        elif self.failed or self._closing:
            return None
        elif not self.queue and not self._held:
            self._suspects.add(self)
            self._direct = True
            return self.send(data)
        self._direct = False
        self.queue += data
        return self._changed()

    def reply(self, data: bytes) -> None:
        """Send bytes of the gateway's own, which no back-pressure limits."""
        self.send(data)
        self._replies = min(self._replies + len(data), len(self.queue))
        if self._replies >= REPLY_LIMIT:
            self.lose("it left the gateway's replies unread")

    def send_synch(self) -> None:
        """Send IAC DM. The IAC is the urgent byte, as BSD's telnet has it; TCP keeps only the latest such."""
        if self.failed or self._closing:
            return
        self._urgent_at = len(self.queue) if self._carries_urgent else None
        self._direct = False
        self.queue += bytes([telnet.IAC, telnet.DM])
        self.write()

    def write(self) -> None:
        self._suspects.add(self)
        try:
            while self.queue and not self._held:
                if self._urgent_at == 0:
                    sent, self._urgent_at = self.sock.send(self.queue[:1], socket.MSG_OOB), None
                elif self._urgent_at:
                    sent = self.sock.send(self.queue[: self._urgent_at])
                    self._urgent_at -= sent
                else:
                    sent = self._stream.send(self.queue)
                done = self._unfinished + self.queue[:sent] if sent < len(self.queue) else b""
                self._unfinished = telnet.unfinished_command(done)
                del self.queue[:sent]
            if self._closing and not self.queue and not self._shut:
                self._stream.shutdown(socket.SHUT_WR)
                self._shut = True
        except BlockingIOError:
            pass
        except OSError as error:
            return self._fail(error)
        self._replies = min(self._replies, len(self.queue))
        return self._changed()

    def hold(self, held: bool = True) -> None:
        """Queue everything instead of writing it, or stop doing so."""
        self._held, self._direct = held, False
        if not held and not self.failed:
            self.write()

    def drop_queue(self) -> None:
        committed = self._tls.committed if self._tls else 0
        unfinished = telnet.unfinished_command(self._unfinished + self.queue[:committed])
        self.queue[committed:] = telnet.instead_of(bytes(self.queue[committed:]), unfinished)
        self._urgent_at, self._replies = None, 0
        self._update()

    def send_eof(self) -> None:
        """Half-close, once the queue has drained."""
        if not self._closing and not self.failed:
            self._closing, self._direct = True, False
            self.write()

    # The end

    @property
    def finished(self) -> bool:
        """There is nothing left to read or write, so closing loses nothing."""
        return self.ended and not self.queue

    def check(self, slack: float) -> bool:
        """Look for a failure that no read or write would meet. Return whether to look again."""
        if code := self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._fail(OSError(code, os.strerror(code)))
        elif sockets.unacknowledged(self.sock):
            if sockets.silence(self.sock) < max(self._keepalive - slack, slack):
                return True
            self.lose("it acknowledged nothing within keepalive")
        elif self._paused and not self.ended:
            return True
        self._direct = False
        return False

    def lose(self, why: str) -> None:
        self.ended, self.lost = True, why
        self._fail(None)

    def _fail(self, error: OSError | None) -> None:
        # EPIPE and ENOTCONN come after the peer's own orderly close, or after an error that was already seen.
        if error and error.errno not in (errno.EPIPE, errno.ENOTCONN) and not self.lost:
            self.lost, self.was_reset = sockets.explain(error), isinstance(error, ConnectionResetError)
        self.failed, self._direct = True, False
        self.queue.clear()
        self._changed()

    def close(self) -> None:
        if self.sock.fileno() < 0:
            return
        self.ended = self.failed = True
        self.on_data = self.on_change = ignore
        self._direct = False
        self.queue.clear()
        self._update()
        self._suspects.discard(self)
        self.sock.close()

    def _changed(self) -> None:
        self._update()
        self.on_change()

    def _update(self) -> None:
        interest = 0
        if not self._wants_input:
            if not self.ended:
                self._suspects.add(self)
        elif not self._has_input:
            interest = READ
        elif not self._replaying:
            self._replaying = True
            self.nursery.start_soon(self._replay)
        if not self.failed and not self._held and (self.queue or (self._closing and not self._shut)):
            interest |= WRITE
        if interest != self.interest:
            before, self.interest = self.interest, interest
            self._pump.watch(self, before)
