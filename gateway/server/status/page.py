"""What the status port answers: the page at /, and the three files that it loads.

A request's `PageQuery` has a filter, and its place in long lists. What fits it goes into page.html.
"""

import ipaddress
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from http import HTTPStatus
from importlib.resources import files
from math import ceil, inf
from time import perf_counter
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from urllib.parse import parse_qsl, urlencode

import attrs
import h11
import jinja2
import trio
from markupsafe import Markup

from gateway import __version__
from gateway.config.address import Address
from gateway.config.settings import Config, Host
from gateway.observe.events import LineState
from gateway.pace import give_way
from gateway.server.admin.client import Reply
from gateway.server.admin.command_line import command_line, for_any_shell
from gateway.server.http import Response, header, plain
from gateway.server.status.concerns import Concern, find_concerns
from gateway.server.status.recent import RecentEvent, chart_of
from gateway.server.status.snapshot import ConsoleServer, Snapshot, count_states, server_name
from gateway.text import printable, spell_duration, unix_time, utc

if TYPE_CHECKING:
    from gateway.server.gateway import Gateway

T = TypeVar("T")
_LONGEST_VALUE = 200
_MOST_WORDS = 10
_CONCERNS, _LINES, _SERVERS, _SESSIONS = 8, 400, 120, 50  # on one page
# The fields that a filter's words are looked for in.
_OF_LINES = ("detail", "session", "client", "person", "user")
_OF_SESSIONS = ("id", "host", "line", "client", "person", "user", "state")
_OF_LOGOUTS = ("host", "line", "session", "client", "person", "user", "reason", "outcome", "detail")
# These are read at the start, since a later release may be installed while this one runs.
_TEMPLATE = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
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

    def __init__(self, gateway: "Gateway") -> None:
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
            content_type, body = "text/html; charset=utf-8", await self._draw(PageQuery.parse(query))
        else:
            content_type, body = _FILES[path]
        return Response(HTTPStatus.OK, content_type, len(body), [body], _HEADERS)

    async def _draw(self, query: "PageQuery") -> bytes:
        asked = perf_counter()
        async with self._drawing:
            if not self._last:
                await trio.to_thread.run_sync(_load_template, abandon_on_cancel=True)
            if not self._last or asked > self._last_expires:
                began = perf_counter()
                now = await Snapshot(self._gateway).take()
                self._last = now, await find_concerns(now)
                ended = perf_counter()
                self._last_expires = ended + min(_REUSE_FACTOR * (ended - began), LONGEST_REUSE)
            return await _render(*self._last, query)


def is_own_name(host_header: str, names: tuple[str, ...]) -> bool:
    """Return whether the page was asked for by an IP address, or by one of its own names.

    Any other name may be a foreign site's, pointed here so that a browser lets that site read the page.
    """
    if not (host := _HOST.fullmatch(host_header.lower())):
        return False
    try:
        ipaddress.ip_address(host["ipv6"] or host["name"])
    except ValueError:
        return host["name"] in ("localhost", *names)
    return True


# What a request shows.


@attrs.frozen
class PageQuery:
    """What follows the `?` of the page's address. A value that makes no sense counts as not given."""

    q: str = ""  # words, all of which a row must hold
    state: str = ""  # only the lines in this state
    server: str = ""  # only what is on this console server
    line: str = ""  # only what is on the line with exactly this name
    # The number of the page, in each list that has several.
    attention: int = 1
    lines: int = 1
    sessions: int = 1

    @classmethod
    def parse(cls, text: str) -> "PageQuery":
        given = {key: value[:_LONGEST_VALUE] for key, value in parse_qsl(text)}

        def number(key: str) -> int:
            return max(int(given[key]), 1) if given.get(key, "").isdecimal() else 1

        return cls(
            q=given.get("q", "").strip(),
            state=given["state"] if given.get("state") in list(LineState) else "",
            server=given.get("server", ""),
            line=given.get("line", ""),
            attention=number("attention"),
            lines=number("lines"),
            sessions=number("sessions"),
        )

    @property
    def is_filtered(self) -> bool:
        return bool(self.q or self.state or self.server or self.line)

    def link(self, **changes: Any) -> str:
        """Return the address of this query, with some changes."""
        changed = attrs.asdict(
            attrs.evolve(self, **changes), filter=lambda field, value: value != field.default
        )
        return f"?{urlencode(changed)}"


@attrs.frozen
class Paged(Generic[T]):
    """One page of a list."""

    items: Sequence[T]
    number: int
    pages: int
    total: int  # of the items on all pages

    @classmethod
    def of(cls, items: Sequence[T], number: int, size: int) -> "Paged[T]":
        pages = max(ceil(len(items) / size), 1)
        number = min(number, pages)
        return cls(items[(number - 1) * size : number * size], number, pages, len(items))


async def _choose_view(now: Snapshot, concerns: list[Concern], query: PageQuery) -> dict[str, object]:
    """Pick what the query leaves to show. No filter hides a concern."""
    chosen = _Filter(now, query)
    servers = [server for server in now.servers.values() if query.server in ("", server.name)]
    if query.q or query.line:
        servers = await _keep_lines(servers, chosen.passes_line)
    line_counts = count_states(servers)
    if query.state:
        servers = await _keep_lines(servers, lambda _, state: state == query.state)

    # Each server is drawn port by port, or, where that would be too many, folded into its counts.
    is_folded = len(servers) > 1 and sum(len(server.lines) for server in servers) > _LINES
    lines_page: Paged[Any] = Paged.of([], 1, 1)
    if is_folded:
        worst_first = sorted(servers, key=lambda server: not server.counts[LineState.QUARANTINED])
        lines_page = Paged.of(worst_first, query.lines, _SERVERS)
    elif len(servers) == 1:
        lines_page = Paged.of(servers[0].lines, query.lines, _LINES)
        servers = [attrs.evolve(servers[0], lines=list(lines_page.items))]
    return {
        "concerns": Paged.of(concerns, query.attention, _CONCERNS),
        "line_counts": line_counts,
        "grids": [] if is_folded else servers,
        "folded": lines_page.items if is_folded else [],
        "lines_page": lines_page,
        "sessions": Paged.of(await chosen.sessions(), query.sessions, _SESSIONS),
        "logouts": list(filter(chosen.passes_logout, now.recent.logouts)),
    }


async def _keep_lines(
    servers: list[ConsoleServer], wanted: Callable[[Host, LineState], bool]
) -> list[ConsoleServer]:
    kept = []
    for server in servers:
        kept.append(ConsoleServer(server.name, server.description))
        for port, state in server.lines:
            if wanted(port, state):
                kept[-1].add(port, state)
            await give_way()
    return [server for server in kept if server.lines]


class _Filter:
    """Picks the lines, sessions and logouts that fit one query."""

    def __init__(self, now: Snapshot, query: PageQuery) -> None:
        self._now, self._query = now, query
        self._words = query.q.casefold().split()[:_MOST_WORDS]

    async def sessions(self) -> list[Reply]:
        if not (self._words or self._query.server or self._query.line):
            return self._now.sessions
        kept = []
        for session in self._now.sessions:
            if self._passes(session["line"] or session["host"], (session[key] for key in _OF_SESSIONS)):
                kept.append(session)
            await give_way()
        # A whole id means that session, and not also those whose ids begin with it.
        return [session for session in kept if session["id"] == self._query.q] or kept

    def passes_logout(self, logout: RecentEvent) -> bool:
        return self._passes(logout.line, (getattr(logout, key) for key in _OF_LOGOUTS))

    def passes_line(self, port: Host, state: LineState) -> bool:
        def values() -> Iterator[str | None]:
            yield from (port.line, port.name, str(port.connect), state)
            is_watched = port.access and self._now.gateway.lines.met_at(port).readers.watchers
            if state is not LineState.FREE or is_watched:
                line = self._now.describe(port)
                yield from line["watchers"]
                yield from (line[key] for key in _OF_LINES)

        return self._passes(port.line, values())

    def _passes(self, port_name: str, values: Iterable[str | None]) -> bool:
        port = self._now.config.hosts.get(port_name)
        if self._query.line not in ("", port_name):
            return False
        if self._query.server and not (port and server_name(port) == self._query.server):
            return False
        of_port = [port.description, str(port.listen or "")] if port else []
        text = " ".join([*of_port, *filter(None, values)]).casefold()
        return all(word in text for word in self._words)


# The template.


@cache
def _load_template() -> jinja2.Template:
    """Compile the template, which takes tens of milliseconds the first time."""
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "duration": lambda seconds: spell_duration(seconds, brief=True),
        "utc": utc,
        "number": "{:,}".format,
        "for_any_shell": for_any_shell,
        "unix": unix_time,
    }
    return environment.from_string(_TEMPLATE)


async def _render(now: Snapshot, concerns: list[Concern], query: PageQuery) -> bytes:
    pieces = _load_template().generate(
        version=__version__,
        machine=socket.gethostname(),
        now=now,
        query=query,
        view=await _choose_view(now, concerns, query),
        line_counts=count_states(now.servers.values()),
        chart=chart_of(now.recent, now.time),
        dial=_address_to_try(now.config),
        command=partial(command_line, now.config.path),
    )
    page = []
    for piece in pieces:
        page.append(piece)
        await give_way()
    return "".join(page).encode()


def _address_to_try(config: Config) -> Address | None:
    """Return where a plain Telnet client could call, for a page that has nothing to show yet."""
    for port in config.hosts.values():
        if port.listen and not (port.tls or port.intercept or port.proxy_protocol or port.access):
            wildcards = {"0.0.0.0": "127.0.0.1", "::": "::1"}
            return Address(wildcards.get(port.listen.host, port.listen.host), port.listen.port)
    return None


def _as_text(value: object) -> object:
    """Escape what would not be seen, or would turn other text backward. Jinja escapes markup."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value
