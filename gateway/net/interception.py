"""Gives an intercepted caller the host that it dialled, and keeps the gateway from being an open proxy."""

import socket
from collections.abc import Callable, Container

import attrs

from gateway.config.address import Address
from gateway.config.destinations import Destinations
from gateway.config.settings import Host
from gateway.net import sockets, transparent
from gateway.net.admission import Refusal, Refused


@attrs.frozen
class Interception:
    """The choice of a host under one config. The listeners own it, and a reload replaces it."""

    destinations: Destinations
    _listening: Container[Address]  # every listener of the gateway's
    _is_own_connection: Callable[[Address, Address], bool]

    def host_for(self, sock: socket.socket, peer: Address) -> Host:
        """A Host whose `connect` is the very address that was dialled. Else raise Refused."""
        dialled = transparent.dialled(sock)
        host = self.destinations.pick(dialled)
        if host is None:
            raise Refused(Refusal.DENIED, f"it dialled {dialled}, which no host intercepts")
        try:
            if self._is_the_gateway(dialled, host):
                raise Refused(Refusal.DENIED, f"it dialled {dialled}, which is the gateway itself")
            if self._is_own_connection(peer, dialled) and transparent.is_local(peer.host):
                raise Refused(
                    Refusal.DENIED, f"the firewall sent the gateway's own connection to {dialled} back to it"
                )
        except OSError as error:  # asking the kernel takes a descriptor
            raise Refused(Refusal.LIMIT, sockets.explain(error)) from None
        sockets.tune(sock, host.keepalive)  # hosts that share a listener may differ in it
        return attrs.evolve(host, connect=dialled, network=None)

    def _is_the_gateway(self, dialled: Address, host: Host) -> bool:
        """A host that names one address may be a server on this machine. A network covers only others."""
        if not transparent.is_local(dialled.host):
            return False
        if host.network and not host.network.is_loopback:
            return True
        hearing = (dialled.host, "::") if ":" in dialled.host else (dialled.host, "0.0.0.0", "::")
        return any(Address(each, dialled.port) in self._listening for each in hearing)
