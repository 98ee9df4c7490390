"""TLS over a non-blocking socket, behind the socket's own `recv` and `send`.

trio's SSLStream needs a task for each direction, has no half-close, and breaks when a send is cancelled.
"""

import re
import socket
import ssl
from contextlib import suppress
from hashlib import sha256
from typing import Any

import trio

from gateway.net import sockets

_RECORD = 16384
_LONGEST_SUBJECT = 512
_SHORT_NAMES = {
    "commonName": "CN",
    "organizationName": "O",
    "organizationalUnitName": "OU",
    "countryName": "C",
    "stateOrProvinceName": "ST",
    "localityName": "L",
    "domainComponent": "DC",
    "userId": "UID",
}
_KINDS_OF_NAME = {"DNS": "DNS", "email": "email", "URI": "URI", "IP Address": "IP"}


def _escaped(value: str) -> str:
    escaped = re.sub(r"([,+\\])", r"\\\1", value)
    return re.sub(r"[\0-\x1f\x7f]", lambda control: f"\\{ord(control[0]):02X}", escaped)


class Tls:
    """One TLS connection. After the handshake, its leg owns it."""

    def __init__(self, sock: socket.socket, context: ssl.SSLContext, host_name: str | None = None) -> None:
        """Act as the server, unless there is a host's name to verify."""
        self._sock = sock
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, host_name is None, host_name)
        self._unsent = b""
        self._ended = self._said_goodbye = False
        self.committed = 0  # how much of a blocked `send` is already encrypted, and so cannot be taken back
        self.has_more = False  # `recv` has something to say, although the socket may not be readable

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush_all()
                if not (data := await sockets.receive(self._sock, _RECORD)):
                    raise ConnectionError("the peer closed during the TLS handshake") from None
                self._incoming.write(data)
                await trio.lowlevel.checkpoint()
            except ssl.SSLError:
                with suppress(OSError):
                    self._flush()  # the alert that tells the peer why
                raise
            else:
                self.has_more = self._incoming.pending > 0
                with suppress(ConnectionError):  # what a hasty peer sent before it left must still be read
                    await self._flush_all()
                return

    @property
    def peer_subject(self) -> str | None:
        """The subject of a verified certificate, much as RFC 4514 writes it, or else its alternative names.

        No two names are cut to the same text, since a name decides whose a login is.
        """
        if not (certificate := self._tls.getpeercert()):
            return None
        subject: Any = certificate.get("subject", ())
        others: Any = certificate.get("subjectAltName", ())
        parts = [
            "+".join(f"{_SHORT_NAMES.get(key, key)}={_escaped(value)}" for key, value in part)
            for part in reversed(subject)
        ] or [f"{_KINDS_OF_NAME[kind]}:{_escaped(value)}" for kind, value in others if kind in _KINDS_OF_NAME]
        name = ",".join(parts)
        if not name or len(name) > _LONGEST_SUBJECT:
            named = name.encode(errors="replace") or self._tls.getpeercert(binary_form=True) or b""
            return f"{name[:_LONGEST_SUBJECT]},SHA256:{sha256(named).hexdigest()}".removeprefix(",")
        return name

    def recv(self, most: int) -> bytes:
        """Return decrypted input, or raise BlockingIOError if no whole record has come."""
        if not self.has_more:
            if not (data := self._sock.recv(most)):
                return b""  # few Telnet clients send close_notify
            self._incoming.write(data)
        parts = []
        try:
            while not self._ended and (self._incoming.pending or self._tls.pending()):
                parts.append(self._tls.read(_RECORD))
                self._ended = not parts[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self._ended = True
        except ssl.SSLError:
            if not parts:
                raise
            self._ended = True
        self.has_more = self._ended
        if not parts and not self._ended:
            raise BlockingIOError
        return b"".join(parts)

    def send(self, data: bytes | bytearray) -> int:
        """Encrypt and write some data. After BlockingIOError, the next call must begin with the same."""
        if not self.committed:
            self.committed = self._tls.write(data[: 4 * _RECORD])
        self._flush()
        sent, self.committed = self.committed, 0
        return sent

    def shutdown(self, how: int) -> None:
        if not self._said_goodbye:
            self._said_goodbye = True
            with suppress(ssl.SSLError):  # it would wait for the peer's own close_notify
                self._tls.unwrap()
        self._flush()
        self._sock.shutdown(how)

    def _flush(self) -> None:
        self._unsent += self._outgoing.read()
        while self._unsent:
            self._unsent = self._unsent[self._sock.send(self._unsent) :]

    async def _flush_all(self) -> None:
        while True:
            try:
                return self._flush()
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._sock)
