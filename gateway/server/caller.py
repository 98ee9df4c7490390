"""A connection that has been accepted, and is not yet a session: its PROXY header, its TLS, its refusal."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from gateway.config.access import Identity, Right
from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.net import proxy_header, sockets
from gateway.net.admission import Refusal, Refused, within
from gateway.net.leg import Leg, close_gently, ignore
from gateway.net.network import Network
from gateway.net.tls import Tls
from gateway.telnet.host import EarlyClient

# The PROXY header and the TLS handshake have this long each.
_STEP_TIME = 10.0
_REFUSAL_TIME = 2.0
_MOST_READ_WHILE_WAITING = 4096
_TLS_HANDSHAKE = b"\x16"


class HealthCheck(Exception):
    """The caller is a load balancer that only wants to know whether the port is open."""


class Caller:
    """Owns an accepted socket. The reception takes it through the steps of admission."""

    def __init__(self, sock: socket.socket, peer: Address, host: Host, network: Network) -> None:
        self.identity = Identity(peer)  # until a PROXY header or a certificate says more
        self.host = host
        self.proxied = within(peer, host.proxy_protocol)
        self.right = Right.WRITE  # which it asks to use
        self.note: str | None = None  # why it takes the line
        self.is_on_terminal = False
        self._dialled_at_balancer: Address | None = None
        self._sock = sock
        self._network = network
        self._tls: Tls | None = None
        self._leg: Leg | None = None
        self._owns_socket = True

    @property
    def dialled(self) -> Address:
        return sockets.address_of(self._sock.getsockname())

    @property
    def address(self) -> Address:
        return self.identity.address

    async def read_header(self) -> None:
        """Read the PROXY header, and take the client's address from it. It may raise Refused."""
        data = b""
        try:
            with trio.fail_after(_STEP_TIME):
                while isinstance(header := proxy_header.parse(data), int):
                    if not (more := await sockets.receive(self._sock, header)):
                        raise proxy_header.BadHeader("the peer closed before its header was complete")
                    data += more
        except trio.TooSlowError:
            raise Refused(Refusal.PROXY_HEADER, "no header within 10 seconds") from None
        except (proxy_header.BadHeader, OSError) as error:
            raise Refused(Refusal.PROXY_HEADER, sockets.explain(error)) from None
        if header.local:
            raise HealthCheck
        self.identity = Identity(header.client or self.address)
        self._dialled_at_balancer = header.dialled

    async def shake_hands(self) -> None:
        """Do the TLS handshake, if the port has TLS and that has not been done. It may raise Refused."""
        if not self.host.tls or self._tls:
            return
        tls = Tls(self._sock, self.host.tls.context)
        try:
            with trio.fail_after(_STEP_TIME):
                await tls.handshake()
        except trio.TooSlowError:
            raise Refused(Refusal.TLS, "no handshake within 10 seconds") from None
        except OSError as error:
            raise Refused(Refusal.TLS, sockets.explain(error)) from None
        self._tls, self.identity = tls, Identity(self.address, certificate=tls.peer_subject)

    async def dial_host(self) -> Leg:
        """Connect to the host on this caller's behalf, or raise OSError."""
        dialled = None
        if self.host.proxy_send and not (self.host.intercept or self.address.is_socket):
            dialled = self._dialled_at_balancer or self.dialled
        return await self._network.dial(self.host, self.address, dialled)

    def make_leg(self) -> Leg:
        is_indirect = self.proxied or self.address.is_socket
        self._leg = self._leg or self._network.leg(self._sock, self._tls, self.host, proxied=is_indirect)
        return self._leg

    @contextmanager
    def answered_meanwhile(self) -> Iterator[None]:
        """Answer its negotiation while it waits. All that it sends is kept for the host."""
        leg, client, heard = self.make_leg(), EarlyClient(), bytearray()

        def answer(chunk: bytes, _: float) -> None:
            heard.extend(chunk)
            leg.pause(len(heard) >= _MOST_READ_WHILE_WAITING)
            if replies := client.answer(chunk[:_MOST_READ_WHILE_WAITING]):
                leg.reply(replies)

        if self.host.protocol != "raw":
            leg.attach(answer, ignore)
        try:
            yield
        finally:
            leg.rewind(bytes(heard))

    async def say_and_linger(self, text: str) -> None:
        """Turn the caller away, and give it time to read why."""
        if self.host.tls and not self._tls:  # a TLS client would show a plain line as a handshake error
            with trio.move_on_after(_REFUSAL_TIME / 2), suppress(OSError, Refused):
                if await sockets.receive(self._sock, 1, socket.MSG_PEEK) == _TLS_HANDSHAKE:
                    await self.shake_hands()
        leg = self.make_leg()
        leg.send(self.refusal(text))
        await close_gently([leg], _REFUSAL_TIME)

    def say_at_once(self, text: str | None) -> None:
        """Turn the caller away without waiting for it."""
        with suppress(OSError):
            if refusal := self.refusal(text):
                (self._tls or self._sock).send(refusal)
            self._sock.recv(65536)  # closing with input unread would reset the connection

    def refusal(self, text: str | None) -> bytes:
        return text.encode() + b"\r\n" if text else b""

    def give_away_leg(self, session: str | None = None) -> Leg:
        """Return the caller's leg, which a line owns and closes from now on."""
        leg, self._owns_socket = self.make_leg(), False
        return leg

    def close(self) -> None:
        if not self._owns_socket:
            return
        if self._leg:
            self._leg.close()
        else:
            self._sock.close()
