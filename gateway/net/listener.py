"""Accepts connections, also while descriptors have run out."""

import logging
import os
import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from gateway.config.address import Address
from gateway.net import sockets, transparent

_log = logging.getLogger(__name__)
# The most connections accepted before other tasks get a turn.
_BATCH = 32
_RETRY = 0.1
Handler = Callable[[socket.socket, Address], None]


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

    def __init__(self, sock: socket.socket, spare: Spare) -> None:
        self.sock = sock
        self.address = sockets.address_of(sock.getsockname())
        self._on_caller: Handler = lambda sock, _: sock.close()
        self._on_overflow: Handler = self._on_caller
        self._spare = spare
        self._scope = trio.CancelScope()
        self._keepalive: float | None = None
        self._intercepts = False

    def set_options(self, keepalive: float, *, intercept: bool) -> None:
        """Accepted sockets inherit these. A reload that changes neither makes no system call."""
        if keepalive != self._keepalive:
            sockets.tune(self.sock, keepalive)
        if intercept != self._intercepts:
            transparent.set_transparent(self.sock, intercept)
        self._keepalive, self._intercepts = keepalive, intercept

    def hand_to(self, on_caller: Handler, on_overflow: Handler) -> None:
        """`on_overflow` is for when descriptors have run out. It must close the socket before it returns."""
        self._on_caller, self._on_overflow = on_caller, on_overflow

    async def run(self) -> None:
        with self._scope, suppress(trio.ClosedResourceError):
            while not self._scope.cancel_called:
                await trio.lowlevel.wait_readable(self.sock)
                if not self._scope.cancel_called and not self.accept(_BATCH):
                    await trio.sleep(_RETRY)

    def accept(self, most: int) -> bool:
        """Hand over the callers that wait. Return False if accepting fails for now."""
        for _ in range(most):
            try:
                try:
                    self._accept_one(self._on_caller)
                except OSError as error:
                    if error.errno not in sockets.OUT_OF_RESOURCES:
                        raise
                    self._spare.give_up()
                    try:
                        self._accept_one(self._on_overflow)
                    finally:
                        self._spare.take()
            except BlockingIOError:
                break
            except ConnectionAbortedError:
                continue
            except OSError as error:
                _log.warning("cannot accept on %s: %s", self.address, sockets.explain(error))
                return False
        return True

    def _accept_one(self, handler: Handler) -> None:
        sock, peer = self.sock.accept()
        sock.setblocking(False)
        handler(sock, sockets.address_of(peer))

    def close(self) -> None:
        self._scope.cancel()
        trio.lowlevel.notify_closing(self.sock)
        self.sock.close()
