"""Carries one session of `connect` between the gateway's socket and a terminal or a pipe.

Nothing here waits for one side alone, so the escape key and signals work while either side is stuck.
"""

import os
import re
import select
import signal
import socket
import struct
import termios
import tty
from collections.abc import Callable
from contextlib import ExitStack, suppress

from gateway.errors import Failure
from gateway.telnet import codes
from gateway.telnet.codes import BINARY, DO, DONT, ECHO, IAC, LOGOUT, TERMINAL_TYPE, WILL, WINDOW_SIZE, WONT
from gateway.telnet.parser import PieceKind, Rewriter
from gateway.text import printable

STDIN, STDOUT, STDERR = range(3)
_ESCAPE = b"\x1d"
_KEYS = "After ^]: q disconnects, l requests a logout, b sends BREAK, ? lists these keys, ^] sends itself."
_CHUNK = 64 << 10  # no more is read from a side while so much of it waits
_MOST_TYPED_AHEAD = 1 << 20  # a terminal is always read, for the escape key; keys beyond this are dropped
_MOST_UNSENT = 2 * _MOST_TYPED_AHEAD  # with the replies to the host, which is then no longer read
_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM)
_NOT_ECHOED = re.compile(rb"\x1b[\[O][0-?]*[@-~]|[\x00-\x07\x0a-\x0c\x0e-\x1f]")
_SEND_YOUR_TYPE = bytes([TERMINAL_TYPE, 1])
_MY_TYPE_IS = b"\0"


class Relay:
    """One session. Only a terminal has the escape key; a pipe's bytes all cross."""

    def __init__(
        self,
        sock: socket.socket,
        *,
        is_terminal: bool,
        is_raw: bool,
        is_watching: bool,
        request_raw_logout: Callable[[], object],
    ) -> None:
        self._sock = sock
        self._is_terminal, self._is_watching = is_terminal, is_watching
        self._request_raw_logout = request_raw_logout
        self._unsent, self._unshown = bytearray(), bytearray()
        self._has_input = is_terminal or not is_watching
        self._may_send = self._has_output = True
        self._follows_escape = self._is_dropping_keys = False
        self._exit_status: int | None = None
        terminal_type = os.environ.get("TERM", "") if is_terminal else None
        self._telnet = None if is_raw else _TelnetClient(self._send, self._tell, terminal_type)

    def run(self, first_output: bytes) -> int:
        """Return the exit status, with the terminal as it was."""
        self._sock.setblocking(False)
        with ExitStack() as undo:
            signals = _catch_signals(undo)
            for descriptor in (STDOUT, STDERR):
                undo.callback(os.set_blocking, descriptor, os.get_blocking(descriptor))
                os.set_blocking(descriptor, False)
            if self._is_terminal:
                undo.callback(_restore_terminal, termios.tcgetattr(STDIN))
                _make_terminal_raw()
                self._resize()
                self._tell(
                    f"{'Watching' if self._is_watching else 'Connected'}. ^] q disconnects; ^] ? helps."
                )
            self._show(first_output)
            while self._exit_status is None and (self._has_output or self._unshown):
                self._step(signals)
            self._write_socket()
        return self._exit_status or 0

    def _step(self, signals: int) -> None:
        """Wait until the socket, the terminal or a signal is ready, and serve each that is."""
        sock = self._sock.fileno()
        reads_input = self._has_input and (self._is_terminal or len(self._unsent) < _CHUNK)
        reads_socket = self._has_output and len(self._unshown) < _CHUNK and len(self._unsent) < _MOST_UNSENT
        poll = select.poll()
        poll.register(signals, select.POLLIN)
        poll.register(STDOUT, select.POLLOUT if self._unshown else 0)  # even so, it reports a hang-up
        if reads_input:
            poll.register(STDIN, select.POLLIN)
        if reads_socket or self._unsent:
            poll.register(sock, select.POLLIN * reads_socket | select.POLLOUT * bool(self._unsent))
        ready = dict(poll.poll())

        if signals in ready:
            for number in os.read(signals, _CHUNK):
                if number in _ENDING_SIGNALS:
                    self._exit_status = 128 + number
                    return
            self._resize()
        if sock in ready and reads_socket:
            self._read_socket()
        if STDIN in ready:
            self._read_input()
        self._write_socket()
        if ready.get(STDOUT, 0) & (select.POLLERR | select.POLLHUP):
            self._exit_status = 0
        elif self._unshown:
            with suppress(BlockingIOError):
                del self._unshown[: os.write(STDOUT, self._unshown)]

    # The gateway's side

    def _read_socket(self) -> None:
        with suppress(BlockingIOError):
            try:
                data = self._sock.recv(_CHUNK)
            except ConnectionError:
                data = b""
            self._has_output = bool(data)
            self._show(data)

    def _show(self, data: bytes) -> None:
        self._unshown += self._telnet.receive(data) if self._telnet else data

    def _send(self, data: bytes) -> None:
        if self._may_send and len(self._unsent) < _MOST_UNSENT:
            self._unsent += data

    def _write_socket(self) -> None:
        """Send what waits. The end of input is passed on, but not a watcher's, which would end it."""
        try:
            if self._unsent:
                del self._unsent[: self._sock.send(self._unsent)]
            if self._may_send and not (self._unsent or self._has_input or self._is_watching):
                self._may_send = False
                self._sock.shutdown(socket.SHUT_WR)
        except BlockingIOError:
            pass
        except OSError:  # the gateway has closed, and its last words are still to be read
            self._may_send = False
            self._has_input = self._is_terminal
            self._unsent.clear()

    # The user's side

    def _read_input(self) -> None:
        try:
            data = os.read(STDIN, _CHUNK)
        except BlockingIOError:
            return
        except OSError:
            if not self._is_terminal:
                raise
            data = b""  # it has hung up
        if not self._is_terminal:
            self._has_input = bool(data)
            self._send_data(data)
        elif data:
            self._read_keys(data)
        else:
            self._exit_status = 0

    def _send_data(self, data: bytes) -> None:
        (self._telnet.send_data if self._telnet else self._send)(data)

    def _read_keys(self, data: bytes) -> None:
        while data and self._exit_status is None:
            if self._follows_escape:
                key, data, self._follows_escape = data[:1], data[1:], False
                self._obey(key.lower())
            else:
                keys, escape, data = data.partition(_ESCAPE)
                self._follows_escape = bool(escape)
                self._type(keys)

    def _type(self, keys: bytes) -> None:
        if self._is_watching or not keys:
            return
        was_dropping, self._is_dropping_keys = self._is_dropping_keys, len(self._unsent) >= _MOST_TYPED_AHEAD
        if not self._is_dropping_keys:
            self._send_data(keys)
            if self._telnet and not self._telnet.host_echoes and len(self._unshown) < _CHUNK:
                echo = _NOT_ECHOED.sub(b"", keys).replace(b"\r", b"\r\n")
                self._unshown += re.sub(rb"[\x08\x7f]", b"\b \b", echo)
        elif not was_dropping:
            self._tell("The host is not reading, so what you type is dropped.")

    def _obey(self, key: bytes) -> None:
        """Carry out the key that follows the escape key."""
        if key == b"q":
            self._exit_status = 0
            self._tell("Disconnected.")
        elif key == _ESCAPE:
            self._type(key)
        elif key not in (b"l", b"b"):
            self._tell(_KEYS)
        elif self._is_watching:
            self._tell("A watcher sends nothing to the line.")
        elif self._telnet:
            (self._telnet.request_logout if key == b"l" else self._telnet.send_break)()
        elif key == b"b":
            self._tell("A raw port cannot carry BREAK.")
        else:
            self._write_socket()
            try:
                self._request_raw_logout()
            except Failure as failure:
                self._tell(f"No logout: {failure}")

    def _resize(self) -> None:
        if self._telnet and self._is_terminal:
            with suppress(OSError):
                self._telnet.resize(*os.get_terminal_size(STDIN))

    def _tell(self, text: str) -> None:
        """Show the user a note. A terminal that is stuck misses it."""
        with suppress(OSError):
            os.write(STDERR, f"\r\n[{printable(text)}]\r\n".encode())


def _catch_signals(undo: ExitStack) -> int:
    """Return a pipe that gets each signal's number. One that is ignored, as under nohup, stays so."""
    reader, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    undo.callback(os.close, reader)
    undo.callback(os.close, writer)
    undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer, warn_on_full_buffer=False))
    for number in (*_ENDING_SIGNALS, signal.SIGWINCH):
        if signal.getsignal(number) is not signal.SIG_IGN:
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: None))
    return reader


def _make_terminal_raw() -> None:
    tty.setraw(STDIN, termios.TCSANOW)
    modes = termios.tcgetattr(STDIN)
    modes[tty.IFLAG] &= ~(termios.INLCR | termios.IGNCR | termios.PARMRK)  # Python 3.11 leaves these
    termios.tcsetattr(STDIN, termios.TCSANOW, modes)


def _restore_terminal(modes: list[int | list[bytes | int]]) -> None:
    """Restore the terminal at once, since its output may never drain. It may also be gone."""
    with suppress(termios.error):
        termios.tcsetattr(STDIN, termios.TCSANOW, modes)


class _TelnetClient:
    """Turns keys into Telnet, and Telnet into output, without I/O. `send` gets all that goes to the host.

    An option is known by the verb with which this end turns it on: (WILL, BINARY) is about what it sends,
    and (DO, BINARY) about what the host sends.
    """

    def __init__(
        self, send: Callable[[bytes], None], tell: Callable[[str], None], terminal_type: str | None
    ) -> None:
        """A pipe has no `terminal_type`. `tell` shows a sentence to the user."""
        self._send, self._tell = send, tell
        self._parser = Rewriter(hidden=frozenset())
        self._asked = {(WILL, BINARY), (DO, BINARY)}
        self._wanted = self._asked | {(DO, ECHO), *((verb, codes.SUPPRESS_GO_AHEAD) for verb in (WILL, DO))}
        self._agreed: set[tuple[int, int]] = set()
        self._is_pipe = terminal_type is None
        self._type, self._size = b"unknown", bytes(4)
        self._follows_cr = False
        if terminal_type is not None:
            self._wanted |= {(WILL, TERMINAL_TYPE), (WILL, WINDOW_SIZE)}
            if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._+-]{0,39}", terminal_type):
                self._type = terminal_type.encode()
        send(b"".join(bytes([IAC, *option]) for option in sorted(self._asked)))

    @property
    def host_echoes(self) -> bool:
        return (DO, ECHO) in self._agreed

    def send_data(self, data: bytes) -> None:
        """Send keys or data. Outside BINARY, a CR must not stand alone.

        A pipe counts on BINARY until the host refuses it.
        """
        if not ((WILL, BINARY) in self._agreed or (self._is_pipe and (WILL, BINARY) in self._asked)):
            data = data.replace(b"\r", b"\r\0" if self._is_pipe or self.host_echoes else b"\r\n")
        self._send(_escaped(data))

    def send_break(self) -> None:
        self._send(bytes([IAC, codes.BRK]))

    def request_logout(self) -> None:
        self._asked.add((DO, LOGOUT))
        self._send(codes.DO_LOGOUT)

    def resize(self, columns: int, rows: int) -> None:
        self._size = struct.pack("!HH", columns, rows)
        if (WILL, WINDOW_SIZE) in self._agreed:
            self._subnegotiate(WINDOW_SIZE, self._size)

    def receive(self, chunk: bytes) -> bytes:
        """Return the output in `chunk`, and answer the rest."""
        output = bytearray()
        for kind, data in self._parser.feed_all(chunk):
            if kind is PieceKind.DATA:
                output += self._decode(data)
            elif kind is PieceKind.NEGOTIATION:
                self._negotiate(data[1], data[2])
            elif kind is PieceKind.OPENING and data == _SEND_YOUR_TYPE and self._tells_its_type:
                self._subnegotiate(TERMINAL_TYPE, _MY_TYPE_IS + self._type)
        return bytes(output)

    @property
    def _tells_its_type(self) -> bool:
        return (WILL, TERMINAL_TYPE) in self._agreed

    def _decode(self, data: bytes) -> bytes:
        follows_cr, self._follows_cr = self._follows_cr, data.endswith(b"\r")
        if (DO, BINARY) not in self._agreed:
            data = data.removeprefix(b"\0" if follows_cr else b"").replace(b"\r\0", b"\r")
        return data.replace(b"\xff\xff", b"\xff")

    def _negotiate(self, verb: int, code: int) -> None:
        """Answer only a change, and never an answer, so that the two ends cannot loop."""
        yes, no = (DO, DONT) if verb in (WILL, WONT) else (WILL, WONT)
        option, is_on = (yes, code), verb in (WILL, DO)
        is_answer = option in self._asked
        self._asked.discard(option)
        if is_answer and code == LOGOUT:
            if not is_on:
                self._tell("This host takes no logout requests.")
        elif is_on and option not in self._wanted:  # also the WILL LOGOUT of a warning
            self._send(bytes([IAC, no, code]))
        elif is_on != (option in self._agreed):
            self._agreed ^= {option}
            if not is_answer:
                self._send(bytes([IAC, yes if is_on else no, code]))
            if is_on and code == WINDOW_SIZE:
                self._subnegotiate(WINDOW_SIZE, self._size)

    def _subnegotiate(self, code: int, data: bytes) -> None:
        self._send(bytes([IAC, codes.SB, code]) + _escaped(data) + codes.END_SUBNEGOTIATION)


def _escaped(data: bytes) -> bytes:
    return data.replace(b"\xff", b"\xff\xff")
