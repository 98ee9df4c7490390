"""What a caller who returns to a held line is sent first: the host's options, and the missed output."""

from gateway.saving import Fields
from gateway.telnet import codes
from gateway.telnet.rewriter import PieceKind, Rewriter

_MOST_BYTES = 16 << 10
_END_OF = {codes.WILL: codes.WONT, codes.DO: codes.DONT}


class Replay:
    """Reads along with all that the host sends to the client. Only a session with a grace has one.

    The host's connection lasts, so the host does not negotiate again. A client that is given the host's last
    word on each option answers as it would to the host itself, which takes that for an acknowledgement.
    """

    SAVED = Fields(
        _rewriter=Rewriter, _offers=dict[bytes, bytes], _tail=bytearray, _missed=int, remade="_raw"
    )

    def __init__(self, *, raw: bool) -> None:
        self._raw = raw
        self._rewriter = Rewriter(frozenset())
        self._offers: dict[
            bytes, bytes
        ] = {}  # each WILL and DO that stands, by the command that would end it
        self._tail = bytearray()  # the latest data, its 255s not doubled
        self._missed = 0  # so much of its end has not reached a client

    def add(self, sent: bytes, *, missed: bool) -> None:
        data = sent if self._raw else self._data_in(sent)
        self._tail += data
        del self._tail[:-_MOST_BYTES]
        if missed:
            self._missed += len(data)

    def _data_in(self, sent: bytes) -> bytes:
        data = []
        while sent:
            pieces, sent = self._rewriter.feed(sent)
            for kind, piece in (each for each in pieces if isinstance(each, tuple)):
                if kind is PieceKind.DATA:
                    data.append(piece.replace(b"\xff\xff", b"\xff"))
                elif kind is PieceKind.NEGOTIATION and piece[1] in _END_OF:
                    self._offers[bytes([codes.IAC, _END_OF[piece[1]], piece[2]])] = piece
                elif kind is PieceKind.NEGOTIATION:
                    self._offers.pop(piece, None)
        return b"".join(data)

    def client_left(self, undelivered: int) -> None:
        """What was still on its way counts as missed: a dead connection is noticed late."""
        self._missed += undelivered

    def take(self) -> bytes:
        data, self._missed = bytes(self._tail[-self._missed :]) if self._missed else b"", 0
        return data if self._raw else b"".join(self._offers.values()) + data.replace(b"\xff", b"\xff\xff")
