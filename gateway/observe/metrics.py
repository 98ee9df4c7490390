"""Counts events, and shows the counts to Prometheus.

Counts are plain numbers, turned into samples only at a scrape: a session pays a dictionary update for an
event, and every label set is there at zero from the start.
"""

import platform
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import accumulate, product
from math import inf

import attrs
import trio
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from gateway import __version__
from gateway.config.settings import Host
from gateway.observe.events import Event, EventKind
from gateway.protocol.words import (
    Anomaly,
    CloseReason,
    Method,
    Outcome,
    Reason,
    Refusal,
    WarningReason,
    WarningReply,
)

_PREFIX = "telnet_gateway_"


@attrs.frozen
class _Count:
    name: str
    help: str
    labels: Mapping[str, Iterable[str]] = attrs.Factory(dict)


@attrs.frozen
class _Histogram:
    name: str
    help: str
    bounds: tuple[float, ...]


_COUNTS = {
    EventKind.CONNECT: _Count("sessions", "Sessions that reached the host."),
    EventKind.CLOSE: _Count("sessions_closed", "Sessions that ended.", {"reason": CloseReason}),
    EventKind.LOGOUT: _Count("logouts", "Finished logouts.", {"reason": Reason, "outcome": Outcome}),
    EventKind.ATTEMPT: _Count(
        "logout_attempts", "Logout methods that ran.", {"method": Method, "outcome": Outcome}
    ),
    EventKind.REQUEST_REFUSED: _Count("logout_refusals", "Logout requests answered with WONT."),
    EventKind.WARNING: _Count("warnings", "Warnings of a coming logout.", {"reason": WarningReason}),
    EventKind.WARNING_REPLY: _Count(
        "warning_replies", "Clients' answers to warnings.", {"reply": WarningReply}
    ),
    EventKind.WARNING_LIFTED: _Count("warnings_lifted", "Idle warnings that activity lifted."),
    EventKind.UNREACHABLE: _Count("connect_errors", "Callers for whom the host could not be reached."),
    EventKind.REFUSE: _Count("connections_refused", "Callers that were not let in.", {"reason": Refusal}),
    EventKind.ANOMALY: _Count("protocol_anomalies", "Malformed or forbidden Telnet.", {"kind": Anomaly}),
}
_HISTOGRAMS = {
    EventKind.CLOSE: _Histogram(
        "session_duration_seconds",
        "How long sessions lasted.",
        (1, 10, 60, 300, 900, 3600, 14400, 86400, inf),
    ),
    EventKind.LOGOUT: _Histogram(
        "logout_duration_seconds", "How long logouts took.", (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, inf)
    ),
}


@attrs.define
class HostCounts:
    events: Counter[tuple[str, ...]] = attrs.Factory(Counter)  # by kind, and by kind and labels
    buckets: Counter[tuple[EventKind, int]] = attrs.Factory(Counter)
    seconds: defaultdict[EventKind, float] = attrs.Factory(lambda: defaultdict(float))
    sessions_active: int = 0
    logouts_pending: int = 0
    to_host: int = 0
    to_client: int = 0


class Metrics:
    def __init__(self) -> None:
        self.hosts: defaultdict[str, HostCounts] = defaultdict(HostCounts)
        self.internal_errors = self.audit_errors = self.journal_errors = 0
        self.reload_succeeded = True
        self.session_limit = 0
        self._configured: Mapping[str, Host] = {}
        self._quarantined_lines: Callable[[], Collection[str]] = tuple
        self._rendering = trio.Lock()

    def configure(self, hosts: Mapping[str, Host], quarantined_lines: Callable[[], Collection[str]]) -> None:
        self._configured, self._quarantined_lines = hosts, quarantined_lines

    def set_session_limit(self, limit: int) -> None:
        self.session_limit = limit

    def counts_of(self, host: str) -> HostCounts:
        return self.hosts[host]

    async def exposition(self, accept: str = "") -> tuple[bytes, str]:
        """Return every series in the format that `accept` asks for, and that format's content type."""
        try:
            encode, content_type = choose_encoder(accept)
        except (ValueError, TypeError):  # it compares version numbers without checking that they are numbers
            encode, content_type = choose_encoder("")
        async with self._rendering:
            return await trio.to_thread.run_sync(encode, self._snapshot()), content_type

    def record(self, event: Event) -> None:
        if event.kind is EventKind.RELOAD:
            self.reload_succeeded = event.outcome == "ok"
        if event.host is None or event.kind is EventKind.ADMIN:
            return
        counts, kind = self.hosts[event.host], event.kind
        if count := _COUNTS.get(kind):
            first = event.method if kind is EventKind.ATTEMPT else event.reason
            counts.events[(kind, first or "", event.outcome or "")[: 1 + len(count.labels)]] += 1
        if kind in _HISTOGRAMS and event.seconds is not None:
            counts.buckets[kind, bisect_left(_HISTOGRAMS[kind].bounds, event.seconds)] += 1
            counts.seconds[kind] += event.seconds
        counts.sessions_active += (kind is EventKind.CONNECT) - (kind is EventKind.CLOSE)
        counts.logouts_pending += (kind is EventKind.LOGOUT_BEGAN) - (kind is EventKind.LOGOUT)

    def _snapshot(self) -> CollectorRegistry:
        """Copy the counts, so that a thread can render them. A removed host stays while it has sessions."""
        quarantined = self._quarantined_lines()
        configured = {
            name: (int(name in quarantined), host.tls.expires if host.tls else 0)
            for name, host in self._configured.items()
        }
        busy = [
            name for name, counts in self.hosts.items() if counts.sessions_active or counts.logouts_pending
        ]
        hosts = {}
        for name in (*configured, *busy):
            counts = self.hosts[name]
            hosts[name] = attrs.evolve(
                counts,
                events=counts.events.copy(),
                buckets=counts.buckets.copy(),
                seconds=counts.seconds.copy(),
            )
        registry = CollectorRegistry(auto_describe=False)
        registry.register(_Snapshot(self, hosts, configured))
        registry.register(ProcessCollector(registry=None))
        return registry


@attrs.frozen(eq=False)
class _Snapshot(Collector):
    metrics: Metrics
    hosts: Mapping[str, HostCounts]
    states: Mapping[str, tuple[int, float]]

    def collect(self) -> Iterator[Metric]:
        yield from self._of_gateway()
        yield from self._gauges()
        for kind, count in _COUNTS.items():
            counter = CounterMetricFamily(_PREFIX + count.name, count.help, labels=["host", *count.labels])
            for (host, counts), labels in product(self.hosts.items(), product(*count.labels.values())):
                counter.add_metric([host, *map(str, labels)], counts.events[kind, *labels])
            yield counter
        traffic = CounterMetricFamily(_PREFIX + "bytes", "Bytes relayed.", labels=["host", "direction"])
        for host, counts in self.hosts.items():
            traffic.add_metric([host, "to_host"], counts.to_host)
            traffic.add_metric([host, "to_client"], counts.to_client)
        yield traffic
        for kind, histogram in _HISTOGRAMS.items():
            family = HistogramMetricFamily(_PREFIX + histogram.name, histogram.help, labels=["host"])
            bounds = [floatToGoString(bound) for bound in histogram.bounds]  # type: ignore[no-untyped-call]
            for host, counts in self.hosts.items():
                totals = accumulate(counts.buckets[kind, index] for index in range(len(bounds)))
                family.add_metric([host], list(zip(bounds, totals, strict=True)), counts.seconds[kind])
            yield family

    def _gauges(self) -> Iterator[Metric]:
        gauges = [
            GaugeMetricFamily(_PREFIX + name, help, labels=["host"])
            for name, help in (
                ("sessions_active", "Live sessions."),
                ("logouts_pending", "Logouts that have begun and not finished."),
                ("line_quarantined", "1 while the line refuses callers until it is released."),
                (
                    "certificate_expiry_timestamp_seconds",
                    "When the listener's certificate expires; 0 without TLS.",
                ),
            )
        ]
        for host, counts in self.hosts.items():
            values = (counts.sessions_active, counts.logouts_pending, *self.states.get(host, (0, 0)))
            for gauge, value in zip(gauges, values, strict=True):
                gauge.add_metric([host], value)
        return iter(gauges)

    def _of_gateway(self) -> Iterator[Metric]:
        metrics = self.metrics
        build = GaugeMetricFamily(_PREFIX + "build_info", "Always 1.", labels=["version", "python"])
        build.add_metric([__version__, platform.python_version()], 1)
        yield build
        for name, help, value in (
            (
                "config_last_reload_successful",
                "0 after a reload that changed nothing.",
                metrics.reload_succeeded,
            ),
            ("sessions_limit", "The gateway's max_sessions, as lowered to fit.", metrics.session_limit),
        ):
            yield GaugeMetricFamily(_PREFIX + name, help, value)
        for name, help, value in (
            ("internal_errors", "Faults in the gateway's own code.", metrics.internal_errors),
            ("audit_errors", "Failed writes to the audit log, and dropped lines.", metrics.audit_errors),
            ("journal_errors", "Failed writes to the journal.", metrics.journal_errors),
        ):
            yield CounterMetricFamily(_PREFIX + name, help, value)
