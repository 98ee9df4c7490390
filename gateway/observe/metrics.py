"""Counts events, and shows the counts to Prometheus.

A scrape runs on the event loop in short slices, and writes afresh only the hosts that have changed. A thread
would not spare the sessions, since it would hold the interpreter's lock.
"""

import platform
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping

import trio

from gateway import __version__
from gateway.config.settings import Host
from gateway.observe.counts import HostCounts
from gateway.observe.events import Event, EventKind
from gateway.observe.exposition import Family, Page, Section, choose_content_type
from gateway.observe.host_series import PREFIX, HostSections, HostText, Ports
from gateway.observe.process import process_sections
from gateway.pace import give_way
from gateway.saving import Fields, Record, restore, save

__all__ = ["HostCounts", "Metrics"]

_BUILD = Family(PREFIX + "build_info", "gauge", "Always 1.")
_RELOADED = Family(
    PREFIX + "config_last_reload_successful", "gauge", "0 after a reload that changed nothing."
)
_LIMIT = Family(PREFIX + "sessions_limit", "gauge", "The gateway's max_sessions, as lowered to fit.")
_INTERNAL = Family(PREFIX + "internal_errors", "counter", "Faults in the gateway's own code.")
_AUDIT = Family(PREFIX + "audit_errors", "counter", "Failed writes to the audit log, and dropped lines.")
_JOURNAL = Family(
    PREFIX + "journal_errors", "counter", "Failed or slow writes to the journal, and its removals."
)
_ADMIN_SOCKET = Family(
    PREFIX + "admin_socket_errors", "counter", "Times that the admin socket was found removed."
)
# An event of these kinds may name a host, but is no part of its traffic.
_NOT_COUNTED = frozenset({EventKind.ADMIN, EventKind.RELOAD})


class Metrics:
    """Every count of one gateway, which owns it. The observer feeds it, and the endpoint scrapes it."""

    SAVED = Fields(
        internal_errors=int,
        audit_errors=int,
        journal_errors=int,
        admin_socket_errors=int,
        remade="_counts _reload_succeeded _session_limit _configured _quarantined_lines _state_of"
        " _scraping _grouped _ports _texts",
    )

    def __init__(self) -> None:
        self.internal_errors = self.audit_errors = self.journal_errors = self.admin_socket_errors = 0
        self._reload_succeeded = True
        self._session_limit = 0
        self._counts: defaultdict[str, HostCounts] = defaultdict(HostCounts)
        self._configured: Mapping[str, Host] = {}
        self._quarantined_lines: Callable[[], Collection[str]] = tuple
        self._state_of: Callable[[Host], str] | None = None
        # What scrapes keep for the next one.
        self._scraping = trio.Lock()
        self._grouped: Mapping[str, Host] = {}  # the config that `_ports` was made from
        self._ports: dict[str, Ports] = {}
        self._texts: dict[str, HostText] = {}

    def save(self) -> Record:
        hosts = [[name, save(counts)] for name, counts in self._counts.items()]
        return {"gateway": self.SAVED.save(self), "hosts": hosts}

    def restore(self, record: Record) -> None:
        self.SAVED.restore(self, record["gateway"])
        for name, counts in record["hosts"]:
            restore(self._counts[name], counts)

    def configure(self, hosts: Mapping[str, Host], quarantined_lines: Callable[[], Collection[str]]) -> None:
        """`hosts` is keyed by line, and never changes."""
        self._configured, self._quarantined_lines = hosts, quarantined_lines

    def count_lines_by(self, state_of: Callable[[Host], str]) -> None:
        """Each scrape asks `state_of` about every exclusive port."""
        self._state_of = state_of

    def set_session_limit(self, limit: int) -> None:
        self._session_limit = limit

    def counts_of(self, host: str) -> HostCounts:
        return self._counts[host]

    def record(self, event: Event) -> None:
        if event.host is not None and event.kind not in _NOT_COUNTED:
            self._counts[event.host].record(event)
        elif event.kind is EventKind.RELOAD:
            self._reload_succeeded = event.outcome == "ok"

    async def scrape(self, accept: str = "") -> Page:
        """Every series, in the format that `accept` asks for."""
        async with self._scraping:
            sections = [*self._of_gateway(), *await self._of_hosts(), *await process_sections()]
        return Page(choose_content_type(accept), sections)

    async def exposition(self, accept: str = "") -> tuple[bytes, str]:
        """A scrape in one piece, and its content type."""
        page = await self.scrape(accept)
        return b"".join(page.pieces()), page.content_type

    def _of_gateway(self) -> list[Section]:
        return [
            Section.single(_BUILD, 1, version=__version__, python=platform.python_version()),
            Section.single(_RELOADED, 1 if self._reload_succeeded else 0),
            Section.single(_LIMIT, self._session_limit),
            Section.single(_INTERNAL, self.internal_errors),
            Section.single(_AUDIT, self.audit_errors),
            Section.single(_JOURNAL, self.journal_errors),
            Section.single(_ADMIN_SOCKET, self.admin_socket_errors),
        ]

    async def _of_hosts(self) -> list[Section]:
        await self._group_ports()
        await self._read_counts()
        # Read last, so that no failed logout shows without the quarantine that it caused: it would alert too.
        quarantined = defaultdict(set)
        for line in list(self._quarantined_lines()):
            if host := self._grouped.get(line):
                quarantined[host.name].add(line)
            await give_way()

        gathered = HostSections()
        for name, text in self._texts.items():
            ports = self._ports.get(name) or Ports()
            gathered.add(text.parts(ports, quarantined[name], await self._count_states(ports)))
            await give_way()
        return gathered.sections()

    async def _count_states(self, ports: Ports) -> Counter[str]:
        states: Counter[str] = Counter()
        if self._state_of:
            for line in ports.lines:
                states[self._state_of(line)] += 1
                await give_way()
        return states

    async def _read_counts(self) -> None:
        """A host that was removed stays for as long as a job may be left on it."""
        texts = {}
        for name in [*self._ports, *sorted(self._counts.keys() - self._ports.keys())]:
            counts = self._counts[name]
            if name in self._ports or counts.may_have_jobs:
                text = texts[name] = self._texts.get(name) or HostText(name, counts)
                text.read_counts()
            await give_way()
        self._texts = texts

    async def _group_ports(self) -> None:
        hosts = self._configured
        if hosts is self._grouped:
            return
        ports: defaultdict[str, Ports] = defaultdict(Ports)
        for host in hosts.values():
            ports[host.name].add(host)
            await give_way()
        self._grouped, self._ports = hosts, dict(ports)
