"""What the status port answers: the page at /, and the three files that it loads."""

import ipaddress
import re
from http import HTTPStatus
from importlib.resources import files
from math import inf
from time import perf_counter

import h11
import trio

from gateway.observe.http import Response, header, plain
from gateway.status.concerns import Concern, find_concerns
from gateway.status.page.render import load_template, render_page
from gateway.status.page.view import Query
from gateway.status.snapshot import RunningGateway, Snapshot, take_snapshot

_FILES = {
    f"/{name}": (content_type, files(__package__).joinpath(name).read_bytes())
    for name, content_type in {
        "page.css": "text/css; charset=utf-8",
        "page.js": "text/javascript; charset=utf-8",
        "icon.svg": "image/svg+xml",
    }.items()
}
_HEADERS = (
    (
        "Content-Security-Policy",
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("X-Content-Type-Options", "nosniff"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
)
# A snapshot is shared for so many times as long as it took: a moment, but for thousands of lines.
_REUSE_FACTOR, LONGEST_REUSE = 4, 2.0
_HOST = re.compile(r"(?:\[(?P<ipv6>[^]]+)\]|(?P<name>[^:\[\]]+?)\.?)(?::[0-9]*)?")


class StatusRoutes:
    """Answers the requests on `status.listen`. It only reads."""

    def __init__(self, gateway: RunningGateway) -> None:
        self._gateway = gateway
        self._drawing = trio.Lock()  # so that many open pages take no more of each turn than one does
        self._last: tuple[Snapshot, list[Concern]] | None = None
        self._last_expires = -inf

    async def respond(self, request: h11.Request) -> Response:
        if not is_own_name(header(request, b"host"), self._gateway.config.status.names):
            text = b"ask by an IP address or localhost, or add this name to status.names\n"
            return plain(HTTPStatus.FORBIDDEN, text, *_HEADERS)
        path, _, query = request.target.decode("latin-1").partition("?")
        if path != "/" and path not in _FILES:
            return plain(HTTPStatus.NOT_FOUND, b"the status page is at /\n", *_HEADERS)
        if request.method not in (b"GET", b"HEAD"):
            return plain(HTTPStatus.METHOD_NOT_ALLOWED, b"use GET\n", ("Allow", "GET, HEAD"), *_HEADERS)
        if path == "/":
            content_type, body = "text/html; charset=utf-8", await self._draw(Query.parse(query))
        else:
            content_type, body = _FILES[path]
        return Response(HTTPStatus.OK, content_type, len(body), [body], _HEADERS)

    async def _draw(self, query: Query) -> bytes:
        asked = perf_counter()
        async with self._drawing:
            if not self._last:
                await trio.to_thread.run_sync(load_template, abandon_on_cancel=True)
            if not self._last or asked > self._last_expires:
                began = perf_counter()
                now = await take_snapshot(self._gateway)
                self._last = now, await find_concerns(now)
                ended = perf_counter()
                self._last_expires = ended + min(_REUSE_FACTOR * (ended - began), LONGEST_REUSE)
            return await render_page(*self._last, query)


def is_own_name(host_header: str, names: tuple[str, ...]) -> bool:
    """Any other name may be a foreign site's, pointed here so that a browser lets that site read the page."""
    if not (host := _HOST.fullmatch(host_header.lower())):
        return False
    try:
        ipaddress.ip_address(host["ipv6"] or host["name"])
    except ValueError:
        return host["name"] in ("localhost", *names)
    return True
