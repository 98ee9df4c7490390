"""Serves /metrics, /healthz and /readyz: one request a connection, each with a deadline."""

import socket
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

import h11
import trio

from gateway.observe.metrics import Metrics

_REQUEST_TIME, _RESPONSE_TIME = 5.0, 30.0
_LONGEST_REQUEST = 16384
# Past this many connections the oldest is cut, so that stalled peers cannot lock Prometheus out.
_MOST_CONNECTIONS = 32
_TEXT = "text/plain; charset=utf-8"


class Endpoint:
    def __init__(self, metrics: Metrics, is_ready: Callable[[], bool]) -> None:
        self._metrics = metrics
        self._is_ready = is_ready
        self._connections: dict[trio.CancelScope, None] = {}

    async def serve(self, sock: socket.socket) -> None:
        with sock, trio.move_on_after(_REQUEST_TIME) as scope, suppress(OSError, trio.BrokenResourceError):
            self._connections[scope] = None
            if len(self._connections) > _MOST_CONNECTIONS:
                oldest = next(iter(self._connections))
                del self._connections[oldest]
                oldest.cancel()
            try:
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
            status, kind, body = HTTPStatus.BAD_REQUEST, _TEXT, b"bad request\n"
        else:
            if not isinstance(request, h11.Request):
                return
            scope.relative_deadline = _RESPONSE_TIME
            status, kind, body = await self._respond(request)

        headers = [("Content-Type", kind), ("Content-Length", str(len(body))), ("Connection", "close")]
        if status is HTTPStatus.METHOD_NOT_ALLOWED:
            headers.append(("Allow", "GET, HEAD"))
        head = http.send(h11.Response(status_code=status, reason=status.phrase, headers=headers))
        await stream.send_all(
            head if isinstance(request, h11.Request) and request.method == b"HEAD" else head + body
        )
        await stream.send_eof()
        scope.relative_deadline = 1.0  # closing with a body unread would reset the connection
        while await stream.receive_some():
            pass

    async def _respond(self, request: h11.Request) -> tuple[HTTPStatus, str, bytes]:
        path = request.target.partition(b"?")[0]
        if path not in (b"/metrics", b"/healthz", b"/readyz"):
            return HTTPStatus.NOT_FOUND, _TEXT, b"try /metrics, /healthz or /readyz\n"
        if request.method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"use GET\n"
        if path == b"/metrics":
            accept = dict(request.headers).get(b"accept", b"").decode("latin-1")
            body, kind = await self._metrics.exposition(accept)
            return HTTPStatus.OK, kind, body
        if path == b"/readyz" and not self._is_ready():
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"draining\n"
        return HTTPStatus.OK, _TEXT, b"ok\n"
