"""What the metrics port answers: /metrics, /healthz and /readyz."""

import re
import zlib
from collections.abc import Iterable
from http import HTTPStatus
from typing import TYPE_CHECKING

import h11
import trio

from gateway.observe.metrics import GatewayState
from gateway.pace import give_way
from gateway.server.http import Response, header, plain
from gateway.server.status.snapshot import always_connected, working_logins

if TYPE_CHECKING:
    from gateway.server.gateway import Gateway

_GZIP_FRAMING = 16 + zlib.MAX_WBITS
_WEIGHT = re.compile(r"q=([01](?:\.[0-9]*)?|\.[0-9]+)")


class MetricsRoutes:
    """Answers the requests on `metrics.listen`. No answer names a client or a user."""

    def __init__(self, gateway: "Gateway") -> None:
        self._gateway = gateway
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
        if path == b"/readyz" and not self._gateway.is_serving:
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, b"draining\n")
        return plain(HTTPStatus.OK, b"ok\n")

    async def _scrape(self, request: h11.Request) -> Response:
        """Answer /metrics. Only the compressed page is kept, so that a slow reader holds little memory."""
        parts, content_type = await scrape(self._gateway, header(request, b"accept"))
        body = await _compress(parts)
        headers = [("Vary", "Accept, Accept-Encoding")]
        if not wants_gzip(header(request, b"accept-encoding")):
            text = map(zlib.decompressobj(_GZIP_FRAMING).decompress, body)
            return Response(HTTPStatus.OK, content_type, sum(map(len, parts)), text, headers)
        headers.append(("Content-Encoding", "gzip"))
        return Response(HTTPStatus.OK, content_type, sum(map(len, body)), body, headers)


async def scrape(gateway: "Gateway", accept: str = "") -> tuple[list[bytes], str]:
    """Return the page of metrics in small parts, and its content type."""
    lines = gateway.lines
    state = GatewayState(
        ports=gateway.config.hosts,
        session_limit=gateway.places.limit,
        failing_recordings=len(gateway.recorder.problems),
        working_hosts=[login.job.host for login in working_logins(lines)],
        always_connected=list(always_connected(lines)),
        state_of=lines.state_of,
        quarantined_lines=lines.quarantined_names,
    )
    return await gateway.metrics.scrape(state, accept)


async def _compress(pieces: Iterable[bytes]) -> list[bytes]:
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=_GZIP_FRAMING)
    compressed = []
    for piece in pieces:
        if output := compressor.compress(piece):
            compressed.append(output)
        await give_way()
    return [*compressed, compressor.flush()]


def wants_gzip(accept_encoding: str) -> bool:
    """Return whether gzip's weight is above 0, and no lower than plain text's (RFC 9110, 12.5.3)."""
    weights = {}
    for entry in accept_encoding.lower().split(","):
        coding, _, parameter = "".join(entry.split()).partition(";")
        weight = _WEIGHT.fullmatch(parameter or "q=1")
        weights[coding.removeprefix("x-")] = float(weight[1]) if weight else 0.0
    others = weights.get("*", 0.0)
    gzip = weights.get("gzip", others)
    return gzip > 0 and gzip >= weights.get("identity", others)
