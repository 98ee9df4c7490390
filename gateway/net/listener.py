"""Accepts connections, also while descriptors have run out."""

import logging
import os
import selectors
import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from gateway.config.address import Address
from gateway.gate import Gate
from gateway.net import sockets, transparent
from gateway.saving import Fields

_log = logging.getLogger(__name__)
# The most connections accepted before other tasks get a turn.
_BATCH = 32
_RETRY = 0.1
# Takes the listener's `listen`, the new connection, and its peer.
Handler = Callable[[Address, socket.socket, Address], None]


class Spare:
    """A descriptor kept in reserve. Giving it up makes room to tell one caller that there is no room."""

    def __init__(self) -> None:
        self._fd: int | None = None
        self.take()

    def take(self) -> None:
        if self._fd is None:
            with suppress(OSError):
                self._fd = os.open(os.devnull, os.O_RDONLY)

    def give_up(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


class Listener:
    """One listening socket. `Listeners` owns them all."""

    SAVED = Fields(sock=socket.socket, listen=Address, _keepalive=float | None, _intercepts=bool)

    def __init__(self, sock: socket.socket, listen: Address) -> None:
        self.sock = sock
        self.listen = listen  # as the config has it
        self._keepalive: float | None = None
        self._intercepts = False

    @property
    def address(self) -> Address:
        return sockets.address_of(self.sock.getsockname())

    def set_options(self, keepalive: float, *, intercept: bool) -> None:
        """Accepted sockets inherit these. A reload that changes neither makes no system call."""
        if keepalive != self._keepalive:
            sockets.tune(self.sock, keepalive)
        if intercept != self._intercepts:
            transparent.set_transparent(self.sock, intercept)
        self._keepalive, self._intercepts = keepalive, intercept

    def close(self) -> None:
        self.sock.close()


class Acceptor:
    """Takes the callers of all listeners, in one task. `Listeners` owns it.

    With a task for each of 10,000 listeners, the garbage collector's pauses would be felt in typing.
    """

    def __init__(self, on_caller: Handler, on_overflow: Handler) -> None:
        """`on_overflow` is for when descriptors have run out. It must close the socket before it returns."""
        self._on_caller, self._on_overflow = on_caller, on_overflow
        self._selector = selectors.DefaultSelector()
        self._watched: set[Listener] = set()
        self._spare = Spare()
        self.gate = Gate()  # while it is shut, callers wait in the kernel

    def watch(self, listener: Listener) -> None:
        self._selector.register(listener.sock, selectors.EVENT_READ, listener)
        self._watched.add(listener)

    def let_go(self, listener: Listener) -> None:
        """Before a close, which would reset the callers that the kernel has already taken."""
        self._accept(listener, socket.SOMAXCONN)
        self._selector.unregister(listener.sock)
        self._watched.remove(listener)

    async def run(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._selector)
            failing = False
            for index, (key, _) in enumerate(self._selector.select(0)):
                if index > 0:
                    await trio.lowlevel.checkpoint()
                await self.gate.wait_until_open()
                if key.data in self._watched and not self._accept(key.data, _BATCH):
                    failing = True
            if failing:
                await trio.sleep(_RETRY)

    def close(self) -> None:
        self._selector.close()
        self._spare.give_up()

    def _accept(self, listener: Listener, most: int) -> bool:
        """Hand over the callers that wait. Return False if accepting fails for now."""
        for _ in range(most):
            try:
                try:
                    _accept_one(listener, self._on_caller)
                except OSError as error:
                    if error.errno not in sockets.OUT_OF_RESOURCES:
                        raise
                    self._spare.give_up()
                    try:
                        _accept_one(listener, self._on_overflow)
                    finally:
                        self._spare.take()
            except BlockingIOError:
                break
            except ConnectionAbortedError:
                continue
            except OSError as error:
                _log.warning("cannot accept on %s: %s", listener.listen, sockets.explain(error))
                return False
        return True


def _accept_one(listener: Listener, handler: Handler) -> None:
    sock, peer = listener.sock.accept()
    sock.setblocking(False)
    handler(listener.listen, sock, sockets.address_of(peer))
