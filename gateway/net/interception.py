"""Intercepts callers, by what Linux offers a transparent proxy: any address, and what a caller dialled."""

import socket
import struct
from collections.abc import Callable, Container

import attrs

from gateway.config.address import Address
from gateway.config.settings import Destinations, Host
from gateway.net import sockets
from gateway.net.admission import Refusal, Refused
from gateway.net.resolver import family_of

# Python names none of these on every version.
_IP_TRANSPARENT = 19
_IPV6_TRANSPARENT = 75
_SO_ORIGINAL_DST = 80
# From rtnetlink(7): a message's header, a route, and the header of the attribute that holds its destination.
_ROUTE_REQUEST = struct.Struct("=IHH8x BB10x HH")
_ROUTE_REPLY = struct.Struct("=4xH10x 7xB")
_RTM_NEWROUTE, _RTM_GETROUTE = 24, 26
_NLM_F_REQUEST = 1
_RTA_DST = 1
_RTN_LOCAL = 2


def obstacle() -> str | None:
    """Return why this process cannot use another machine's address, and the fix. None if it can."""
    try:
        with socket.socket() as sock:
            set_transparent(sock, True)
    except PermissionError:
        return (
            "needs the capability CAP_NET_RAW or CAP_NET_ADMIN, and the gateway has neither; "
            "start it with one, as the systemd drop-in deploy/intercept.conf does"
        )
    except OSError as error:
        return f"cannot make a transparent socket: {sockets.explain(error)}"
    return None


def set_transparent(sock: socket.socket, on: bool) -> None:
    """Let a socket have any address. The option of an IPv6 socket covers its IPv4 connections too."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_TRANSPARENT, int(on))
    else:
        sock.setsockopt(socket.IPPROTO_IP, _IP_TRANSPARENT, int(on))


def dialled_address(sock: socket.socket) -> Address:
    """Return the address that an accepted caller dialled.

    TPROXY leaves the address alone, so it is the socket's own. REDIRECT rewrites it, and connection tracking
    remembers the original.
    """
    local = sockets.address_of(sock.getsockname())
    try:
        if ":" in local.host:
            raw = sock.getsockopt(socket.IPPROTO_IPV6, _SO_ORIGINAL_DST, 28)  # a sockaddr_in6
            host = socket.inet_ntop(socket.AF_INET6, raw[8:24])
        else:
            raw = sock.getsockopt(socket.IPPROTO_IP, _SO_ORIGINAL_DST, 16)  # a sockaddr_in
            host = socket.inet_ntop(socket.AF_INET, raw[4:8])
    except OSError:  # the connection is not tracked, and so it was not rewritten
        return local
    return sockets.address_of((host, int.from_bytes(raw[2:4])))


def is_local(host: str) -> bool:
    """Whether the kernel routes this IP address to this machine. It answers at once.

    Trying to bind the address would not tell, since ip_nonlocal_bind lets any address be bound.
    """
    family = family_of(host)
    if family is None:
        return False
    packed = socket.inet_pton(family, host)
    request = _ROUTE_REQUEST.pack(
        _ROUTE_REQUEST.size + len(packed),
        _RTM_GETROUTE,
        _NLM_F_REQUEST,
        family,
        8 * len(packed),
        4 + len(packed),
        _RTA_DST,
    )
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(request + packed)
        message, route = _ROUTE_REPLY.unpack_from(kernel.recv(4096, socket.MSG_DONTWAIT))
    return bool(message == _RTM_NEWROUTE and route == _RTN_LOCAL)


@attrs.frozen
class Interception:
    """Gives a caller the host that it dialled, and keeps the gateway from being an open proxy.

    The listeners own it, and a reload replaces it.
    """

    destinations: Destinations
    _listening: Container[Address]  # every listener of the gateway's
    _is_own_connection: Callable[[Address, Address], bool]

    def host_for(self, sock: socket.socket, peer: Address) -> Host:
        """Return a Host whose `connect` is the very address that was dialled, or raise Refused."""
        dialled = dialled_address(sock)
        host = self.destinations.pick(dialled)
        if host is None:
            raise Refused(Refusal.DENIED, f"it dialled {dialled}, which no host intercepts")
        try:
            if self._is_the_gateway(dialled, host):
                raise Refused(Refusal.DENIED, f"it dialled {dialled}, which is the gateway itself")
            if self._is_own_connection(peer, dialled) and is_local(peer.host):
                raise Refused(
                    Refusal.DENIED, f"the firewall sent the gateway's own connection to {dialled} back to it"
                )
        except OSError as error:  # asking the kernel takes a descriptor
            raise Refused(Refusal.LIMIT, sockets.explain(error)) from None
        sockets.tune(sock, host.keepalive)  # hosts that share a listener may differ in it
        return attrs.evolve(host, connect=dialled, network=None)

    def _is_the_gateway(self, dialled: Address, host: Host) -> bool:
        """Return whether a call to this address would come back to the gateway's own machine.

        A host that names one address may be a server on this machine. A network covers only others.
        """
        if not is_local(dialled.host):
            return False
        if host.network and not host.network.is_loopback:
            return True
        hearing = (dialled.host, "::") if ":" in dialled.host else (dialled.host, "0.0.0.0", "::")
        return any(Address(each, dialled.port) in self._listening for each in hearing)
