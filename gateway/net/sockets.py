"""Listening, and a socket's options and state. Sockets are plain non-blocking ones, awaited through trio."""

import errno
import fcntl
import socket
import struct
import sys
import termios
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import trio

from gateway.config.address import Address
from gateway.errors import Failure
from gateway.net.resolver import Resolver, SocketAddress

OUT_OF_RESOURCES = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
_BACKLOG = 65535  # the kernel lowers it to somaxconn
_LONGEST_KEEPALIVE_STEP = 32767
_SO_BINDTOIFINDEX = 62  # Python names it from 3.12
_NO_SUCH_INTERFACE = 2**31 - 1
# From Linux's struct tcp_info: retransmits, probes, last_data_sent, last_data_recv, last_ack_recv.
_TCP_INFO = struct.Struct("=2xBB40xI4xII")


class ListenError(Failure):
    """A port cannot be opened."""


def listen(address: Address, place: SocketAddress, replacing: Sequence[socket.socket] = ()) -> socket.socket:
    """Open a listening socket at `place`, to which the address's name led, or raise ListenError.

    `replacing` are listeners on the same port that are about to close, and so may overlap the new one.
    """
    family, where = place
    try:
        sock = socket.socket(family)
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            sock.setblocking(False)
            with _sharing_a_port([sock, *replacing] if replacing else []):
                sock.bind((where[0], address.port, *where[2:]))
                sock.listen(_BACKLOG)
        except OSError:
            sock.close()
            raise
    except OSError as error:
        remedy = {
            errno.EADDRINUSE: "stop the program that uses it, or choose another port",
            errno.EACCES: "a port below 1024 needs root or CAP_NET_BIND_SERVICE",
            errno.EMFILE: "each port takes a descriptor, so raise the limit (ulimit -n, or LimitNOFILE)",
        }.get(error.errno or 0, "use an address of this machine")
        raise ListenError(f"cannot listen on {address}: {error.strerror}; {remedy}") from None
    return sock


def listen_locally(path: Path) -> socket.socket:
    """Make a Unix socket that any account may open, in place of one that a dead gateway has left."""
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.setblocking(False)
        if path.is_socket() and sock.connect_ex(str(path)) == errno.ECONNREFUSED:
            path.unlink()
        if not path.parent.exists():
            path.parent.mkdir()
            path.parent.chmod(0o755)
        sock.bind(str(path))
        path.chmod(0o666)
        sock.listen(_BACKLOG)
    except OSError as error:
        sock.close()
        is_taken = error.errno in (errno.EADDRINUSE, errno.EINVAL)
        cause = "it is in use, or is no socket" if is_taken else error.strerror
        advice = "choose another path" if is_taken else "give the gateway's user a directory for it"
        raise ListenError(f"gateway.socket: cannot listen on {path}: {cause}; {advice}") from None
    return sock


@contextmanager
def _sharing_a_port(socks: list[socket.socket]) -> Iterator[None]:
    """Let sockets share a port just for the block, so that another program's is still a conflict."""
    try:
        for sock in socks:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        yield
    finally:
        for sock in socks:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 0)


def refuse_new_handshakes(listener: socket.socket) -> None:
    """Refuse new callers, and let those finish whose handshake has begun.

    Unlike closing, this resets no caller that already thinks itself connected. It needs Linux 5.7.

    No new connection matches a listener that is tied to an interface that does not exist. A handshake that
    is under way keeps the interface that it began with.
    """
    with suppress(OSError):
        listener.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, _NO_SUCH_INTERFACE)


async def is_free(address: Address) -> bool:
    try:
        listen(address, (await Resolver().resolve(address))[0]).close()
    except (ListenError, OSError):
        return False
    return True


def address_of(name: Any) -> Address:
    """Turn what a socket calls an address into ours. An IPv4-mapped address counts as IPv4."""
    host: str = name[0]
    return Address(host.removeprefix("::ffff:") if "." in host else host, name[1])


def peer_uid(sock: socket.socket) -> int:
    """Ask the kernel who is at the other end of a Unix socket."""
    _, uid, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return int(uid)


def tune(sock: socket.socket, keepalive: float) -> None:
    """Set the options of a Telnet connection. A listener passes them on to what it accepts."""
    for option in _options(keepalive):
        sock.setsockopt(*option)


@lru_cache
def _options(keepalive: float) -> tuple[tuple[int, int, int], ...]:
    # The kernel's timers run up to an eighth late, and count in whole seconds.
    budget = int(keepalive * 0.88)
    interval = min(max(1, budget // 8), _LONGEST_KEEPALIVE_STEP)
    probes = min(4, max(1, budget // 2))
    quiet = min(max(1, budget - probes * interval), _LONGEST_KEEPALIVE_STEP)
    return (
        (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
        (socket.SOL_SOCKET, socket.SO_OOBINLINE, 1),  # or the urgent byte of a Synch is lost
        (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
        (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, quiet),
        (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval),
        (socket.IPPROTO_TCP, socket.TCP_KEEPCNT, probes),
    )


def unacknowledged(sock: socket.socket) -> int:
    """Return how many written bytes the kernel still holds, or zero where it will not say."""
    try:
        return int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except OSError:
        return 0


def silence(sock: socket.socket) -> float:
    """Return for how long the peer has ignored data that waits for it, or zero if it answers.

    Keepalive probes stop while data waits. TCP_USER_TIMEOUT would cover that, but it also cuts off a live
    peer that has merely stopped reading.
    """
    if sock.family == socket.AF_UNIX:
        return 0.0
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    retransmits, probes, since_sent, since_data, since_ack = _TCP_INFO.unpack(
        info.ljust(_TCP_INFO.size, b"\0")
    )
    quiet: int = min(since_data, since_ack)
    return quiet / 1000 if probes >= 2 or (retransmits and since_sent < quiet) else 0.0


async def receive(sock: socket.socket, most: int, flags: int = 0) -> bytes:
    while True:
        try:
            return sock.recv(most, flags)
        except BlockingIOError:
            await trio.lowlevel.wait_readable(sock)


async def send_all(sock: socket.socket, data: bytes) -> None:
    """Write all of the data. The caller sets the deadline."""
    rest = memoryview(data)
    while rest:
        await trio.lowlevel.wait_writable(sock)
        rest = rest[sock.send(rest) :]


def explain(error: BaseException) -> str:
    """Return the cause of a network error, without its number."""
    cause = getattr(error, "verify_message", None) or getattr(error, "reason", None)
    return str(cause or getattr(error, "strerror", None) or str(error) or type(error).__name__)
