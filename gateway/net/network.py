"""Makes legs: of a caller's socket, or by dialling a host."""

import socket

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.net import proxy_header, sockets
from gateway.net.dialer import Dialer
from gateway.net.leg import Leg
from gateway.net.pump import Pump
from gateway.net.tls import Tls


class Network:
    """Owns the pump and the dialer, which all legs share. The gateway has one."""

    def __init__(self) -> None:
        self.pump = Pump()
        self.dialer = Dialer()

    def leg(self, sock: socket.socket, tls: Tls | None, host: Host, *, proxied: bool = False) -> Leg:
        """Make a leg, which is not read before `attach`. A `proxied` one cannot carry urgent bytes."""
        return Leg(sock, tls, self.pump, keepalive=host.keepalive, carries_urgent=not proxied)

    def check_soon(self, leg: Leg) -> None:
        """Have the pump check a leg from before an upgrade, whose peer may have stopped answering."""
        self.pump.to_check.add(leg)

    async def dial(self, host: Host, client: Address, dialled: Address | None = None) -> Leg:
        """Connect to a host on a client's behalf, or raise OSError.

        `dialled` is the address that the client called, for a PROXY header. Without it, that is the host's.
        """
        deadline = trio.current_time() + host.connect_timeout
        if client.is_socket and host.source == "client":  # it has no address to borrow
            host = attrs.evolve(host, source="gateway")
        try:
            sock = await self.dialer.connect(host, client, deadline)
            try:
                if host.proxy_send:
                    dialled = dialled or sockets.address_of(sock.getpeername())
                    client = sockets.address_of(sock.getsockname()) if client.is_socket else client
                    sock.sendall(proxy_header.encode(host.proxy_send, client, dialled))  # the buffer is empty
                tls = Tls(sock, host.connect_tls, host.connect.host) if host.connect_tls else None
                if tls:
                    with trio.fail_at(deadline):
                        await tls.handshake()
            except BaseException:
                sock.close()
                raise
        except trio.TooSlowError:
            raise TimeoutError("no answer within connect_timeout") from None
        return self.leg(sock, tls, host)
