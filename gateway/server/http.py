"""HTTP, for the metrics and the status page: one request a connection, each with a deadline."""

import socket
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from http import HTTPStatus

import attrs
import h11
import trio

from gateway.observe.observer import Observer

_REQUEST_TIME, _RESPONSE_TIME = 5.0, 30.0
_LONGEST_REQUEST = 16384
# Past this many connections the oldest is cut, so that stalled peers cannot lock Prometheus out.
_MOST_CONNECTIONS = 32


@attrs.frozen
class Response:
    """An answer whose body is sent piece by piece, so that sessions run in between."""

    status: HTTPStatus
    content_type: str
    length: int
    body: Iterable[bytes]
    headers: Sequence[tuple[str, str]]


class HttpServer:
    """Reads the request of each connection that one listener takes, and sends what `respond` makes of it."""

    def __init__(self, respond: Callable[[h11.Request], Awaitable[Response]], observer: Observer) -> None:
        self._respond, self._observer = respond, observer
        self._connections: dict[trio.CancelScope, None] = {}

    async def serve(self, sock: socket.socket) -> None:
        with sock, trio.move_on_after(_REQUEST_TIME) as scope:
            self._connections[scope] = None
            if len(self._connections) > _MOST_CONNECTIONS:
                oldest = next(iter(self._connections))
                del self._connections[oldest]
                oldest.cancel()
            try:
                with (
                    self._observer.catching_faults("an HTTP request"),
                    suppress(OSError, trio.BrokenResourceError),
                ):
                    await self._exchange(trio.SocketStream(trio.socket.from_stdlib_socket(sock)), scope)
            finally:
                self._connections.pop(scope, None)

    async def _exchange(self, stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        http = h11.Connection(h11.SERVER, max_incomplete_event_size=_LONGEST_REQUEST)
        request = None
        try:
            while (request := http.next_event()) is h11.NEED_DATA:
                http.receive_data(await stream.receive_some(_LONGEST_REQUEST))
        except h11.RemoteProtocolError:
            response = plain(HTTPStatus.BAD_REQUEST, b"bad request\n")
        else:
            if not isinstance(request, h11.Request):
                return
            scope.relative_deadline = _RESPONSE_TIME
            response = await self._respond(request)

        status = response.status
        headers = [
            ("Content-Type", response.content_type),
            ("Content-Length", str(response.length)),
            ("Connection", "close"),
            *response.headers,
        ]
        head = http.send(h11.Response(status_code=status, reason=status.phrase, headers=headers))
        await stream.send_all(head)
        if not (isinstance(request, h11.Request) and request.method == b"HEAD"):
            for piece in response.body:
                await stream.send_all(piece)
        await stream.send_eof()
        scope.relative_deadline = 1.0  # closing with a body unread would reset the connection
        while await stream.receive_some():
            pass


def plain(status: HTTPStatus, text: bytes, *headers: tuple[str, str]) -> Response:
    return Response(status, "text/plain; charset=utf-8", len(text), [text], headers)


def header(request: h11.Request, name: bytes) -> str:
    """Return a header's value. One that is given twice counts as one list."""
    return ",".join(value.decode("latin-1") for key, value in request.headers if key == name)
