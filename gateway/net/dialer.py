"""Opens the TCP connection to a host, from the address and the port that it may have."""

import errno
import os
import random
import socket
from collections import Counter
from collections.abc import Container
from contextlib import ExitStack, suppress
from weakref import WeakValueDictionary

import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.net import interception, sockets
from gateway.net.resolver import Resolver, SocketAddress, family_of

# A borrowed address gets a port from below those that Linux, Windows and macOS give to their own connections.
# With the same port as one of the client's, connection tracking would take the two connections for one.
_BORROWED_PORTS = range(16384, 32768)
_BORROWING_TRIES = 200


class Dialer:
    """Makes the gateway's connections to hosts, and keeps the source ports that none may have.

    The Network owns it.
    """

    def __init__(self) -> None:
        self._resolver = Resolver()
        self._reserved: dict[str, Counter[int]] = {}  # source ports, by the host's IP address
        # Connections for intercepted callers, by their two ends. An entry goes when its socket does.
        self._intercepted: WeakValueDictionary[tuple[Address, Address], socket.socket] = WeakValueDictionary()
        # Connections from a borrowed address, by the client's own address and port.
        self._borrowers: WeakValueDictionary[Address, socket.socket] = WeakValueDictionary()

    def reserve(self, source: Address, target: Address) -> None:
        """Give no new connection to that host this source port, until `unreserve` is called as often.

        A logout command finds a session by the two ends of its connection, perhaps after it has closed.
        """
        self._reserved.setdefault(target.host, Counter())[source.port] += 1

    def unreserve(self, source: Address, target: Address) -> None:
        ports = self._reserved.get(target.host, Counter())
        ports[source.port] -= 1
        if ports[source.port] <= 0:
            del ports[source.port]
        if not ports:
            self._reserved.pop(target.host, None)

    def is_own_connection(self, source: Address, target: Address) -> bool:
        """Whether the gateway itself has this connection open, for an intercepted caller."""
        sock = self._intercepted.get((source, target))
        return sock is not None and sock.fileno() != -1

    def adopt(
        self, sock: socket.socket, host: Host, client: Address, source: Address, target: Address
    ) -> None:
        """Know a connection from before an upgrade, as if `connect` had made it."""
        if host.source == "client":
            self._borrowers[client] = sock
        if host.intercept:
            self._intercepted[source, target] = sock

    async def connect(self, host: Host, client: Address, deadline: float) -> socket.socket:
        """Try each of the host's addresses in turn, sharing the time out. Raise OSError or TooSlowError."""
        *others, last = await self._places(host, client, deadline)
        for index, place in enumerate(others):
            share = (deadline - trio.current_time()) / (1 + len(others) - index)
            with suppress(OSError, trio.TooSlowError):
                return await self._connect(host, client, place, trio.current_time() + share)
        return await self._connect(host, client, last, deadline)

    async def _places(self, host: Host, client: Address, deadline: float) -> list[SocketAddress]:
        """Return those of the host's addresses that its source address can reach."""
        if family := family_of(host.connect.host):
            places: list[SocketAddress] = [(family, tuple(host.connect))]
        else:
            with trio.fail_at(deadline):
                places = await self._resolver.resolve(host.connect)
        if host.source == "gateway":
            return places
        source = client.host if host.source == "client" else host.source
        if matching := [place for place in places if place[0] == family_of(source)]:
            return matching
        raise OSError(f"the host has no address of the same IP version as the source, {source}")

    async def _connect(
        self, host: Host, client: Address, place: SocketAddress, deadline: float
    ) -> socket.socket:
        """Connect to one address, from a source port that no pending logout has reserved."""
        where = place[1]
        reserved: Container[int] = ()
        if self._reserved:
            reserved = self._reserved.get(sockets.address_of(where).host, ())
        if host.source == "client":
            sock, error = _begin_as_client(host, client, place, reserved, self._borrowers)
            self._borrowers[client] = sock
        else:
            sock, error = _begin_as_gateway(host, place, reserved)
        try:
            if host.intercept:
                self._intercepted[sockets.address_of(sock.getsockname()), sockets.address_of(where)] = sock
            if error == errno.EINPROGRESS:
                # A near host has answered already, and asking is cheaper than waiting.
                error = sock.connect_ex(where)
            if error == errno.EALREADY:
                with trio.fail_at(deadline):
                    await trio.lowlevel.wait_writable(sock)
                error = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            # A reset means that the host did accept. What it said before is still there to be read.
            if error not in (0, errno.EISCONN, errno.EPIPE, errno.ECONNRESET):
                raise OSError(error, os.strerror(error))
        except BaseException:
            sock.close()
            raise
        return sock


def check_source(source: str) -> str | None:
    """Return why no connection could have this `source`, and how to fix that. None if one can."""
    if source == "client":
        return interception.obstacle()
    if family := family_of(source):
        try:
            _bound_to_free_port(family, source, ()).close()
        except OSError as error:
            if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EINVAL):
                return f'{source} is not an address of this machine; name one that is, or write "gateway"'
    return None


def _begin_as_gateway(
    host: Host, place: SocketAddress, reserved: Container[int]
) -> tuple[socket.socket, int]:
    """Send the SYN from an address of this machine. Return the socket, and what `connect` said."""
    family, where = place
    own = "" if host.source == "gateway" else host.source
    sock = _bound_to_free_port(family, own, reserved) if own or reserved else socket.socket(family)
    try:
        sock.setblocking(False)
        sockets.tune(sock, host.keepalive)
        return sock, sock.connect_ex(where)
    except BaseException:
        sock.close()
        raise


def _bound_to_free_port(family: int, address: str, reserved: Container[int]) -> socket.socket:
    """Have the kernel pick the port before any packet leaves. A reserved one is held, so it picks another."""
    with ExitStack() as rejected:
        while True:
            sock = rejected.enter_context(socket.socket(family))
            try:
                sock.bind((address, 0))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise OSError(error.errno, "every source port is in use, or owes a logout") from None
                raise OSError(error.errno, f"cannot connect from {address}: {error.strerror}") from None
            if sock.getsockname()[1] not in reserved:
                return socket.socket(family, fileno=sock.detach())


def _begin_as_client(
    host: Host, client: Address, place: SocketAddress, reserved: Container[int], clients: Container[Address]
) -> tuple[socket.socket, int]:
    """Send the SYN from the client's address, but from no port that `clients` call from.

    Return the socket, and what `connect` said.
    """
    family, where = place
    for _ in range(_BORROWING_TRIES):
        port = random.choice(_BORROWED_PORTS)
        if port == client.port or port in reserved or Address(client.host, port) in clients:
            continue
        with ExitStack() as unless_it_works:
            sock = unless_it_works.enter_context(socket.socket(family))
            sock.setblocking(False)
            sockets.tune(sock, host.keepalive)
            interception.set_transparent(sock, True)
            # Or a reload could not open a listener on this port while the session lasts.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                sock.bind((client.host, port))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    continue
                raise OSError(error.errno, f"cannot connect from {client.host}: {error.strerror}") from None
            if (answer := sock.connect_ex(where)) != errno.EADDRNOTAVAIL:  # else another session has the port
                unless_it_works.pop_all()
                return sock, answer
    raise OSError(f"no source port is free on the client's address, {client.host}")
