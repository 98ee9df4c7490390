"""The bytes that a leg has accepted, and its socket has not."""

import socket

from gateway.net.tls import Tls
from gateway.saving import Fields, Record, read, write
from gateway.telnet import codes


class SendQueue(bytearray):
    """A leg owns one. Beside the bytes, it knows which is urgent, and how many may be the gateway's own."""

    SAVED = Fields(_unfinished=bytes, _urgent_at=int | None, replies=int, text=int)
    __slots__ = ("_unfinished", "_urgent_at", "replies", "text")

    def __init__(self) -> None:
        self._unfinished = b""  # the start of a command that has left, while its end is still here
        self._urgent_at: int | None = None
        self.replies = self.text = 0  # at most so many of the bytes are Telnet replies, and lines of text

    def save(self) -> Record:
        return {"bytes": write(bytes, self), "marks": self.SAVED.save(self)}

    def restore(self, record: Record) -> None:
        self[:] = read(bytes, record["bytes"])
        self.SAVED.restore(self, record["marks"])

    def add(self, data: bytes, *, sent: int = 0) -> None:
        """Queue `data`, but for its first `sent` bytes, which the socket took while the queue was empty."""
        if sent:
            self._unfinished = codes.unfinished_command(data[:sent])
        self.extend(data[sent:])

    def add_synch(self, *, urgent: bool) -> None:
        """The IAC is the urgent byte, as BSD's telnet has it. TCP keeps only the latest such."""
        self._urgent_at = len(self) if urgent else None
        self.extend((codes.IAC, codes.DM))

    def count_own(self, *, replies: int = 0, text: int = 0) -> None:
        self.replies = min(self.replies + replies, len(self))
        self.text = min(self.text + text, len(self))

    def write_to(self, stream: socket.socket | Tls) -> None:
        """Write it all, or raise OSError, which is BlockingIOError if the socket is full."""
        try:
            while self:
                if self._urgent_at is None or isinstance(stream, Tls):
                    sent = stream.send(self)
                elif self._urgent_at == 0:
                    sent, self._urgent_at = stream.send(self[:1], socket.MSG_OOB), None
                else:
                    sent = stream.send(self[: self._urgent_at])
                    self._urgent_at -= sent
                gone = self._unfinished + self[:sent] if sent < len(self) else b""
                self._unfinished = codes.unfinished_command(gone)
                del self[:sent]
        finally:
            self.count_own()

    def drop(self, *, committed: int, framed: bool) -> None:
        """Keep only the `committed` bytes, and in a `framed` stream what its framing needs."""
        unfinished = codes.unfinished_command(self._unfinished + self[:committed])
        dropped = bytes(self[committed:])
        self[committed:] = codes.instead_of(dropped, unfinished) if framed else b""
        self._urgent_at, self.replies, self.text = None, 0, 0
