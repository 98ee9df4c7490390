"""One of a session's two connections: its only reader and its only writer."""

import errno
import os
import select
import socket
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING

import trio

from gateway.net import sockets
from gateway.net.tls import Tls
from gateway.pace import Alarm
from gateway.telnet import codes

if TYPE_CHECKING:
    from gateway.net.pump import Pump


class SendQueue(bytearray):
    """The bytes that a leg has accepted, and its socket has not.

    It also knows which is urgent, and how many may be the gateway's own.
    """

    __slots__ = ("replies", "text", "unfinished", "urgent_at")

    def __init__(self) -> None:
        self.unfinished = b""  # the start of a command that has left, while its end is still here
        self.urgent_at: int | None = None
        self.replies = self.text = 0  # at most so many of the bytes are Telnet replies, and lines of text

    def add(self, data: bytes, *, sent: int = 0) -> None:
        """Queue `data`, but for its first `sent` bytes, which the socket took while the queue was empty."""
        if sent:
            self.unfinished = codes.unfinished_command(data[:sent])
        self.extend(data[sent:])

    def add_synch(self, *, urgent: bool) -> None:
        """Queue IAC DM. The IAC is the urgent byte, as in BSD's telnet. TCP keeps only the latest."""
        self.urgent_at = len(self) if urgent else None
        self.extend((codes.IAC, codes.DM))

    def count_own(self, *, replies: int = 0, text: int = 0) -> None:
        self.replies = min(self.replies + replies, len(self))
        self.text = min(self.text + text, len(self))

    def write_to(self, stream: socket.socket | Tls) -> None:
        """Write it all, or raise OSError, which is BlockingIOError if the socket is full."""
        try:
            while self:
                if self.urgent_at is None or isinstance(stream, Tls):
                    sent = stream.send(self)
                elif self.urgent_at == 0:
                    sent, self.urgent_at = stream.send(self[:1], socket.MSG_OOB), None
                else:
                    sent = stream.send(self[: self.urgent_at])
                    self.urgent_at -= sent
                gone = self.unfinished + self[:sent] if sent < len(self) else b""
                self.unfinished = codes.unfinished_command(gone)
                del self[:sent]
        finally:
            self.count_own()

    def drop(self, *, committed: int, framed: bool) -> None:
        """Keep only the `committed` bytes, and in a `framed` stream what its framing needs."""
        unfinished = codes.unfinished_command(self.unfinished + self[:committed])
        dropped = bytes(self[committed:])
        self[committed:] = codes.instead_of(dropped, unfinished) if framed else b""
        self.urgent_at, self.replies, self.text = None, 0, 0


# A peer that lets this many bytes of the gateway's Telnet replies pile up unread is lost.
REPLY_LIMIT = 4096
# While this much of the gateway's text is unread, more of it is dropped.
TEXT_LIMIT = 4096
_READ_SIZE = 65536
READ, WRITE = 1, 4  # as in poll(2)
Received = bytes | OSError | None  # empty at the end of the stream; None if nothing has come


class Reading(Enum):
    """Whether a leg's owner wants input. `attach` leads to ON from any state."""

    ON = auto()
    PAUSED = auto()  # for back-pressure; a connection that has failed is still read to its end
    SET_ASIDE = auto()  # it has no owner, and its input waits for the next


class Writing(Enum):
    """What a leg does with the bytes that it is given.

    QUEUEING <-> DIRECT; either <-> HELD; any of these -> CLOSING -> SHUT; any state -> FAILED.
    """

    QUEUEING = auto()  # they go behind the queue; with an empty queue, the state becomes DIRECT
    DIRECT = auto()  # they go straight to the socket: the queue is empty, and the peer is being checked
    HELD = auto()  # they are queued, and nothing is written
    CLOSING = auto()  # they are dropped; EOF follows what is queued
    SHUT = auto()  # they are dropped; EOF has been sent
    FAILED = auto()  # they are dropped; the connection is broken or closed, and the queue is empty


_DIRECT = Writing.DIRECT  # every keystroke asks for this, and looking it up in the class is slow
_ACCEPTING = (Writing.QUEUEING, Writing.DIRECT, Writing.HELD)


def ignore(*_: object) -> None:
    pass


class Leg:
    """A connection whose owner is called back.

    Nothing here waits. These always hold:

    - Bytes leave in the order in which they were given.
    - The pump knows `interest`, and the leg is read only while its owner wants input.
    - Bytes put back by `unread` are delivered before any others.
    - An exception from `on_data` never reaches the pump. It stops the reading, and waits in `fault`.
    - `on_change` is called when the leg ends, fails or faults, and when its queue grows or drains.
    """

    def __init__(
        self, sock: socket.socket, tls: Tls | None, pump: "Pump", *, keepalive: float, carries_urgent: bool
    ) -> None:
        self.sock = sock
        self._tls = tls
        self._stream = tls or sock
        self._pump = pump
        self._keepalive = keepalive
        self.carries_urgent = carries_urgent and not tls
        self._on_data: Callable[[bytes, float], None] = ignore
        self._on_change: Callable[[], None] = ignore
        self.interest = 0
        self.is_unhurried = False  # nobody waits for its input, so the pump reads it in batches
        # Reading
        self.heard_at = 0.0
        self.ended = False  # nothing more will be read
        self.fault: Exception | None = None
        self._reading = Reading.SET_ASIDE
        self.unread_input = b""
        self._replaying = False  # a task delivers input that is waiting here, and not in the socket
        # Writing
        self.writing = Writing.QUEUEING
        self.queue = SendQueue()
        self._gathered = b""  # given while DIRECT, and to be written at the end of the pump's stage
        # What broke the connection, if it did not just close
        self.lost: str | None = None
        self.was_reset = False

    @property
    def has_tls(self) -> bool:
        return self._tls is not None and self.sock.fileno() >= 0

    # Reading

    def attach(self, on_data: Callable[[bytes, float], None], on_change: Callable[[], None]) -> None:
        """Give the leg new callbacks, and start reading."""
        self._on_data, self._on_change = on_data, on_change
        self._reading = Reading.ON
        self._update()

    def set_aside(self) -> None:
        """Call no one until the next `attach`. Input waits for the next owner."""
        self._on_data = self._on_change = ignore
        self._reading = Reading.SET_ASIDE
        self._update()

    def set_unhurried(self, is_unhurried: bool) -> None:
        if is_unhurried != self.is_unhurried:
            before, self.interest = self.interest, 0
            if before:
                self._pump.watch(self, before)
            self.is_unhurried = is_unhurried
            self._update()

    def take_fault(self) -> Exception | None:
        """Return what `on_data` raised, once. Reading goes on after the next `attach`."""
        fault, self.fault = self.fault, None
        return fault

    def read(self, now: float) -> None:
        if self.unread_input:
            data, self.unread_input = self.unread_input, b""
            self.deliver(data, now)
        else:
            self.deliver(self.receive(), now)

    def receive(self) -> Received:
        """Read the socket. It calls no one, so a pump may do it for many legs in a row."""
        try:
            return self._stream.recv(_READ_SIZE)
        except BlockingIOError:
            return None
        except OSError as error:
            return error.with_traceback(None)

    def deliver(self, received: Received, now: float) -> None:
        """Give the owner what `receive` returned."""
        if received and type(received) is bytes:
            if self._tls and self._tls.has_more:
                self._update()
            self.heard_at = now
            try:
                self._on_data(received, now)
            except Exception as error:
                self.fault = error
                self._changed()
        elif received is not None:
            self.ended = True
            if isinstance(received, OSError):
                self._fail(received)
            else:
                self._changed()

    def put_back(self, received: Received, now: float) -> None:
        """Keep what `receive` returned, since the owner has stopped wanting input meanwhile."""
        if isinstance(received, OSError):
            self.deliver(received, now)  # the socket tells of an error only once
        elif received:
            self.unread(received)

    def unread(self, data: bytes) -> None:
        """Deliver `data` again, after other tasks have had a turn."""
        self.unread_input = data
        self._update()

    def rewind(self, data: bytes) -> None:
        """Set the leg aside. Its next owner reads `data` again, and then whatever followed, even the end."""
        self.set_aside()
        self.unread_input, self.ended = data + self.unread_input, self.ended and self.failed

    def pause(self, paused: bool = True) -> None:
        wanted = Reading.PAUSED if paused else Reading.ON
        if self._reading is not wanted and self._reading is not Reading.SET_ASIDE:
            self._reading = wanted
            self._update()

    @property
    def _wants_input(self) -> bool:
        if self.ended or self.fault:
            return False
        # A request may be the last thing in a connection that has failed.
        return self._reading is Reading.ON or (self._reading is Reading.PAUSED and self.failed)

    @property
    def _has_input(self) -> bool:
        return bool(self.unread_input or (self._tls and self._tls.has_more))

    @property
    def input_waits(self) -> bool:
        """Whether input, or its end, has arrived and is about to be delivered."""
        if not self._wants_input:
            return False
        poll = select.poll()
        poll.register(self.sock, select.POLLIN)
        return self._has_input or bool(poll.poll(0))

    async def _replay(self) -> None:
        while self._wants_input and self._has_input:
            self.read(trio.current_time())
            await trio.lowlevel.checkpoint()
        self._replaying = False
        self._update()

    # Writing

    @property
    def writable(self) -> bool:
        return self.writing in _ACCEPTING

    @property
    def is_open(self) -> bool:
        """Whether bytes can still cross both ways."""
        return self.writable and not self.ended

    @property
    def held(self) -> bool:
        return self.writing is Writing.HELD

    @property
    def closing(self) -> bool:
        return self.writing in (Writing.CLOSING, Writing.SHUT)

    @property
    def failed(self) -> bool:
        return self.writing is Writing.FAILED

    @property
    def undelivered(self) -> int:
        """How many of the bytes that were sent have yet to reach the peer."""
        return len(self.queue) + sockets.unacknowledged(self.sock)

    def send(self, data: bytes) -> None:
        """Pass on the other peer's bytes. The owner bounds the queue, by pausing that peer."""
        if self.writing is _DIRECT:
            if self._pump.gathers:
                self._gathered += data
                self._pump.flush_later(self)
                return
            try:
                sent = self._stream.send(data)
            except BlockingIOError:
                sent = 0
            except OSError as error:
                self._fail(error)
                return
            if sent < len(data):
                self.writing = Writing.QUEUEING
                self.queue.add(data, sent=sent)
                self._changed()
        elif self.writing is Writing.QUEUEING and not self.queue:
            self._pump.to_check.add(self)
            self.writing = _DIRECT
            self.send(data)
        elif self.writable:
            self.queue.add(data)
            self._changed()

    def flush(self) -> None:
        """Write what `send` gathered during the pump's stage."""
        data, self._gathered = self._gathered, b""
        if data:
            self.send(data)

    def _queue_gathered(self) -> None:
        """Queue what was gathered, before the state changes, so that nothing overtakes those bytes."""
        if self.writing is _DIRECT:
            self.writing = Writing.QUEUEING
            self.queue.add(self._gathered)
            self._gathered = b""

    def reply(self, data: bytes) -> None:
        """Send bytes of the gateway's own that cannot be dropped. A peer that lets them pile up is lost."""
        self.send(data)
        self.queue.count_own(replies=len(data))
        if self.queue.replies >= REPLY_LIMIT:
            self.lose("it left the gateway's replies unread")

    def offer(self, text: bytes) -> None:
        """Send text of the gateway's own, unless the peer has left too much of that unread."""
        if self.queue.text < TEXT_LIMIT:
            self.send(text)
            self.queue.count_own(text=len(text))

    def send_synch(self) -> None:
        """Send IAC DM, as urgent data where the connection can carry that."""
        self._queue_gathered()
        if self.writable:
            self.queue.add_synch(urgent=self.carries_urgent)
            self.write()

    def write(self) -> None:
        """Write what is queued, as far as the socket takes it."""
        self._pump.to_check.add(self)
        try:
            if self.queue and not self.held:
                self.queue.write_to(self._stream)
            if self.writing is Writing.CLOSING:
                self._stream.shutdown(socket.SHUT_WR)
                self.writing = Writing.SHUT
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error)
            return
        self._changed()

    def hold(self) -> None:
        """Queue everything instead of writing it, until `release`."""
        self._queue_gathered()
        if self.writable:
            self.writing = Writing.HELD
            self._update()

    def release(self) -> None:
        if self.held:
            self.writing = Writing.QUEUEING
            self.write()

    def drop_queue(self, *, framed: bool = True) -> None:
        """Forget what is queued. A `framed` stream, which is Telnet, stays well framed."""
        self.queue.drop(committed=self._tls.committed if self._tls else 0, framed=framed)
        self._update()

    def send_eof(self) -> None:
        """Half-close, once the queue has drained. The owner hears of a change, even if the leg has failed."""
        self._queue_gathered()
        if self.writable:
            self.writing = Writing.CLOSING
            self.write()
        else:
            self._on_change()

    # The end

    def begin_closing(self) -> None:
        """Send EOF after what is queued, and throw away what still comes."""
        if self.finished:
            self.close()
        else:
            self.attach(ignore, ignore)
            self.send_eof()

    @property
    def peer_has_left(self) -> bool:
        """Whether the peer's close has arrived, though it may not have been read yet."""
        if self.ended:
            return True
        poll = select.poll()
        poll.register(self.sock, select.POLLRDHUP)
        return bool(poll.poll(0))

    @property
    def finished(self) -> bool:
        """Whether nothing is left to read or write, so that closing loses nothing."""
        return self.ended and not self.queue

    def check(self, slack: float) -> bool:
        """Look for a failure that no read or write would meet. Return whether to look again."""
        if self.sock.fileno() < 0:
            return False
        if code := self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._fail(OSError(code, os.strerror(code)))
        elif sockets.unacknowledged(self.sock):
            if sockets.silence(self.sock) < max(self._keepalive - slack, slack):
                return True
            self.lose("it acknowledged nothing within keepalive")
        elif self._reading is not Reading.ON and not self.ended:
            return True
        if self.writing is _DIRECT:
            self.writing = Writing.QUEUEING  # so that the next `send` has it checked again
        return False

    def lose(self, why: str) -> None:
        """Treat the connection as broken, for this reason."""
        self.ended, self.lost = True, why
        self._fail(None)

    def _fail(self, error: OSError | None) -> None:
        # EPIPE and ENOTCONN come after the peer's own orderly close, or after an error that was already seen.
        if error and error.errno not in (errno.EPIPE, errno.ENOTCONN) and not self.lost:
            self.lost, self.was_reset = sockets.explain(error), isinstance(error, ConnectionResetError)
        self.writing = Writing.FAILED
        self.queue.clear()
        self._changed()

    def close(self) -> None:
        if self.sock.fileno() < 0:
            return
        self.ended, self.writing = True, Writing.FAILED
        self._on_data = self._on_change = ignore
        self.queue.clear()
        if self.interest:
            self._update()
        self._pump.to_check.discard(self)
        self.sock.close()

    def _changed(self) -> None:
        self._update()
        self._on_change()

    def _update(self) -> None:
        """Tell the pump what to wait for."""
        interest = 0
        if not self._wants_input:
            if not self.ended:
                self._pump.to_check.add(self)
        elif not self._has_input:
            interest = READ
        elif not self._replaying:
            self._replaying = True
            self._pump.start_soon(self._replay)
        if self.writing is Writing.CLOSING or (self.writing is Writing.QUEUEING and self.queue):
            interest |= WRITE
        if interest != self.interest:
            before, self.interest = self.interest, interest
            self._pump.watch(self, before)


_LINGER = 5.0  # how long a peer that has all of its output gets to close its own side


async def close_gently(legs: list[Leg], limit: float = 60.0) -> None:
    """Close each leg once its peer has closed too.

    Closing with input unread would reset the peer, which then loses its last output.
    """
    alarm, deadline = Alarm(), trio.current_time() + limit
    try:
        for leg in legs:
            leg.begin_closing()
        for leg in legs:
            leg.attach(ignore, alarm.ring)
            is_delivered = False
            while not (leg.finished or is_delivered) and trio.current_time() < deadline:
                is_delivered = not leg.queue and not sockets.unacknowledged(leg.sock)
                await alarm.wait_for(lambda: leg.finished, min(deadline, trio.current_time() + _LINGER))  # noqa: B023
            leg.close()
    finally:
        for leg in legs:
            leg.close()
