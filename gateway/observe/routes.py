"""What the metrics port answers: /metrics, /healthz and /readyz."""

import zlib
from collections.abc import Callable, Iterable
from http import HTTPStatus

import h11
import trio

from gateway.observe.http import Response, header, plain, wants_gzip
from gateway.observe.metrics import Metrics
from gateway.pace import give_way

_GZIP_FRAMING = 16 + zlib.MAX_WBITS


class MetricsRoutes:
    """Answers the requests on `metrics.listen`. No answer names a client or a user."""

    def __init__(self, metrics: Metrics, is_ready: Callable[[], bool]) -> None:
        self._metrics = metrics
        self._is_ready = is_ready
        self._scraping = trio.Lock()  # so that many scrapes at once take no more of each turn than one does

    async def respond(self, request: h11.Request) -> Response:
        path = request.target.partition(b"?")[0]
        if path not in (b"/metrics", b"/healthz", b"/readyz"):
            return plain(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")
        if request.method not in (b"GET", b"HEAD"):
            return plain(HTTPStatus.METHOD_NOT_ALLOWED, b"use GET\n", ("Allow", "GET, HEAD"))
        if path == b"/metrics":
            async with self._scraping:
                return await self._scrape(request)
        if path == b"/readyz" and not self._is_ready():
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, b"draining\n")
        return plain(HTTPStatus.OK, b"ok\n")

    async def _scrape(self, request: h11.Request) -> Response:
        page = await self._metrics.scrape(header(request, b"accept"))
        headers = [("Vary", "Accept, Accept-Encoding")]
        if not wants_gzip(header(request, b"accept-encoding")):
            return Response(HTTPStatus.OK, page.content_type, page.length, page.pieces(), headers)
        body = await _compress(page.pieces())
        headers.append(("Content-Encoding", "gzip"))
        return Response(HTTPStatus.OK, page.content_type, sum(map(len, body)), body, headers)


async def _compress(pieces: Iterable[bytes]) -> list[bytes]:
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=_GZIP_FRAMING)
    compressed = []
    for piece in pieces:
        if output := compressor.compress(piece):
            compressed.append(output)
        await give_way()
    return [*compressed, compressor.flush()]
