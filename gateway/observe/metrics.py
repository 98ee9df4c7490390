"""Counts events, and has prometheus-client write the counts. `_METRICS` lists every metric.

Counts are plain numbers, so a session pays only a dictionary update for an event. A scrape formats them on
the event loop, a few samples at a time. A thread would not spare the sessions: it would hold the GIL.

The library takes about a millisecond for a host's samples, but most hosts have the same values, such as all
zeros. So it formats each metric's values once, with placeholders for the names of the host and the line.
"""

import platform
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import accumulate, product
from math import inf
from typing import Any

import attrs
from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.exposition import choose_encoder

from gateway import __version__
from gateway.config.settings import Host
from gateway.device.outcome import Method, Outcome
from gateway.net.admission import Refusal
from gateway.observe.events import Event, EventKind, LineState
from gateway.pace import give_way
from gateway.telnet.parser import Anomaly
from gateway.telnet.reasons import CloseReason, Reason, WarningReason, WarningReply

_PREFIX = "telnet_gateway_"
_WAIT_REASONS = [reason for reason in Reason if reason not in (Reason.REQUESTED, Reason.ADMIN, Reason.TAKEN)]
_Labels = tuple[str, ...]  # their values
# What a metric shows of the gateway, a host or a line: their names, and each value by its other labels.
_Values = tuple[tuple[_Labels, float], ...]
_Parts = Iterable[tuple[_Labels, _Values]]
_PLACEHOLDERS = ("%(0)s", "%(1)s")


@attrs.define
class HostCounts:
    """The counts of one host, or of all the ports of a range. `Metrics` owns it; relays add their bytes."""

    # By metric, and then by its labels. A histogram has a count for each bucket by itself, and ("sum",).
    events: defaultdict[str, dict[_Labels, float]] = attrs.Factory(lambda: defaultdict(dict))
    logouts_pending: int = 0
    to_host: int = 0
    to_client: int = 0

    def add(self, name: str, labels: _Labels, amount: float = 1) -> None:
        values = self.events[name]
        values[labels] = values.get(labels, 0) + amount

    def of(self, name: str) -> Mapping[_Labels, float]:
        if name == "bytes_total":
            return {("to_host",): self.to_host, ("to_client",): self.to_client}
        return self.events.get(name, {})

    @property
    def sessions_active(self) -> float:
        return sum(self.of("sessions_total").values()) - sum(self.of("sessions_closed_total").values())

    @property
    def may_have_jobs(self) -> bool:
        """Whether a session or a logout is under way, or a logout was not confirmed."""
        unconfirmed = any(Outcome.CONFIRMED not in labels for labels in self.of("logouts_total"))
        return self.sessions_active > 0 or self.logouts_pending > 0 or unconfirmed


@attrs.frozen
class GatewayState:
    """What a scrape shows besides the counts. Its functions are called when the scrape reaches them."""

    ports: Mapping[str, Host]  # by line
    session_limit: int = 0
    failing_recordings: int = 0
    working_hosts: Sequence[str] = ()  # a name for each logout that waits for a command
    always_connected: Iterable[tuple[Host, str | None]] = ()  # each with why it cannot be reached
    state_of: Callable[[Host], LineState] = lambda port: LineState.FREE
    quarantined_lines: Callable[[], Collection[str]] = tuple


@attrs.define
class _ScrapedHost:
    """A host's counts, and what one scrape has gathered from its ports."""

    counts: HostCounts
    certificate_expires: float = 0  # the first to do so
    working: int = 0
    states: Counter[str] = attrs.Factory(Counter)


@attrs.frozen
class _Scrape:
    """All that one scrape reads its values from."""

    metrics: "Metrics"
    state: GatewayState
    hosts: Mapping[str, _ScrapedHost]


@attrs.frozen
class _Gauge:
    """A metric that `read` works out at each scrape."""

    name: str
    help: str
    labels: Sequence[str]
    read: Callable[[_Scrape], _Parts]

    def family(self, names: _Labels, values: _Values | None) -> Metric:
        family = GaugeMetricFamily(_PREFIX + self.name, self.help, labels=self.labels)
        for labels, value in values or ():
            family.add_metric((*names, *labels), value)
        return family


@attrs.frozen
class _ErrorCounter:
    """Counts one kind of the gateway's own `errors`."""

    kind: str
    help: str

    @property
    def name(self) -> str:
        return f"{self.kind}_errors_total"

    def read(self, scrape: _Scrape) -> _Parts:
        return _one(scrape.metrics.errors[self.kind])

    def family(self, names: _Labels, values: _Values | None) -> Metric:
        return CounterMetricFamily(_PREFIX + self.name, self.help, values[0][1] if values else None)


@attrs.frozen
class _OfHosts:
    """A metric that is made of each host's counts of one kind of event."""

    name: str
    help: str
    event: EventKind | None

    def read(self, scrape: _Scrape) -> _Parts:
        return (((name,), tuple(host.counts.of(self.name).items())) for name, host in scrape.hosts.items())


@attrs.frozen
class _Counter(_OfHosts):
    """A counter for each host. Every combination of its `labels` is shown, from zero."""

    labels: Mapping[str, Iterable[str]] = attrs.Factory(dict)

    def record(self, counts: HostCounts, event: Event) -> None:
        """Count an event. Its `method` and `outcome` fill those labels, and its `reason` any other."""
        fields = [label if label in ("method", "outcome") else "reason" for label in self.labels]
        counts.add(self.name, tuple([getattr(event, field) for field in fields]))

    def family(self, names: _Labels, values: _Values | None) -> Metric:
        family = CounterMetricFamily(_PREFIX + self.name, self.help, labels=["host", *self.labels])
        if values is not None:
            counts = dict(values)
            for labels in product(*(map(str, each) for each in self.labels.values())):
                family.add_metric((*names, *labels), counts.get(labels, 0))
        return family


@attrs.frozen
class _Histogram(_OfHosts):
    """Counts the events' `seconds`."""

    bounds: Sequence[float]
    labels = ("le",)

    def bucket(self, seconds: float) -> _Labels:
        index = bisect_left(self.bounds, seconds)
        return (str(float(self.bounds[index])) if index < len(self.bounds) else "+Inf",)

    def record(self, counts: HostCounts, event: Event) -> None:
        if event.seconds is not None:
            counts.add(self.name, self.bucket(event.seconds))
            counts.add(self.name, ("sum",), event.seconds)

    def family(self, names: _Labels, values: _Values | None) -> Metric:
        family = HistogramMetricFamily(_PREFIX + self.name, self.help, labels=["host"])
        if values is not None:
            counts, buckets = dict(values), [self.bucket(bound) for bound in (*self.bounds, inf)]
            totals = zip(buckets, accumulate(counts.get(each, 0) for each in buckets), strict=True)
            family.add_metric(names, [(le, total) for (le,), total in totals], counts.get(("sum",), 0))
        return family


def _one(value: float, *names: str) -> _Parts:
    return [(names, (((), value),))]


def _each_host(value_of: Callable[[_ScrapedHost], float]) -> Callable[[_Scrape], _Parts]:
    return lambda scrape: (((name,), (((), value_of(host)),)) for name, host in scrape.hosts.items())


def _of_port(port: Host, value: float) -> _Parts:
    """Label a value with its host, and also with its line if that is one of a range."""
    return _one(value, port.name, port.line) if port.in_range else _one(value, port.name)


def _lines(scrape: _Scrape) -> _Parts:
    for name, host in scrape.hosts.items():
        if host.states:
            yield (name,), tuple([((state.value,), host.states[state]) for state in LineState])


def _quarantines(scrape: _Scrape) -> _Parts:
    """Yield a value for each port. A host that was removed has no ports, and shows 0."""
    quarantined, without_ports = set(scrape.state.quarantined_lines()), dict(scrape.hosts)
    for port in scrape.state.ports.values():
        without_ports.pop(port.name, None)
        yield from _of_port(port, port.line in quarantined)
    for name in without_ports:
        yield from _one(0, name)


def _unreachable_lines(scrape: _Scrape) -> _Parts:
    for port, error in scrape.state.always_connected:
        yield from _of_port(port, error is not None)


# fmt: off
_METRICS: Sequence[_Gauge | _ErrorCounter | _Counter | _Histogram] = (
    _Gauge("build_info", "Always 1.", ["version", "python"],
           lambda _: _one(1, __version__, platform.python_version())),
    _Gauge("config_last_reload_successful", "0 after a reload that changed nothing.", [],
           lambda scrape: _one(scrape.metrics.reload_succeeded)),
    _Gauge("sessions_limit", "The gateway's max_sessions, as lowered to fit.", [],
           lambda scrape: _one(scrape.state.session_limit)),
    _ErrorCounter("internal", "Faults in the gateway's own code."),
    _ErrorCounter("audit", "Failed writes to the audit log, and dropped lines."),
    _ErrorCounter("journal", "Failed or slow writes to the journal, and its removals."),
    _ErrorCounter("recording", "Times that a recording began to lose output."),
    _Gauge("recordings_failing", "Ports whose recording cannot be written now.", [],
           lambda scrape: _one(scrape.state.failing_recordings)),
    _ErrorCounter("admin_socket", "Times that the admin socket was found removed."),
    _Gauge("sessions_active", "Live sessions.", ["host"],
           _each_host(lambda host: host.counts.sessions_active)),
    _Gauge("sessions_working", "Logins whose logout waits for a command that is working.", ["host"],
           _each_host(lambda host: host.working)),
    _Gauge("logouts_pending", "Logouts that have begun and not finished.", ["host"],
           _each_host(lambda host: host.counts.logouts_pending)),
    _Counter("sessions_total", "Sessions that reached the host.", EventKind.CONNECT),
    _Counter("sessions_closed_total", "Sessions that ended.", EventKind.CLOSE, {"reason": CloseReason}),
    _Counter("logouts_total", "Finished logouts.", EventKind.LOGOUT, {"reason": Reason, "outcome": Outcome}),
    _Counter("logouts_device_off_total", "Unconfirmed logouts of a device that is off.", None),
    _Counter("logout_attempts_total", "Logout methods that ran.", EventKind.ATTEMPT,
             {"method": Method, "outcome": Outcome}),
    _Counter("logout_waits_total", "Logouts that waited for a working command.", EventKind.WORKING,
             {"reason": _WAIT_REASONS}),
    _Counter("logout_refusals_total", "Logout requests answered with WONT.", EventKind.REQUEST_REFUSED),
    _Counter("warnings_total", "Warnings of a coming logout.", EventKind.WARNING, {"reason": WarningReason}),
    _Counter("warning_replies_total", "Clients' answers to warnings.", EventKind.WARNING_REPLY,
             {"reply": WarningReply}),
    _Counter("warnings_lifted_total", "Idle warnings that activity lifted.", EventKind.WARNING_LIFTED),
    _Counter("connect_errors_total", "Callers for whom the host could not be reached.",
             EventKind.UNREACHABLE),
    _Counter("connections_refused_total", "Callers that were not let in.", EventKind.REFUSE,
             {"reason": Refusal}),
    _Counter("protocol_anomalies_total", "Malformed or forbidden Telnet.", EventKind.ANOMALY,
             {"kind": Anomaly}),
    _Counter("bytes_total", "Bytes relayed.", None, {"direction": ("to_host", "to_client")}),
    _Histogram("session_duration_seconds", "How long sessions lasted.", EventKind.CLOSE,
               (1, 10, 60, 300, 900, 3600, 14400, 86400)),
    _Histogram("logout_duration_seconds", "How long logouts took.", EventKind.LOGOUT,
               (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120)),
    # Read after the logouts. A failed one that showed without its quarantine would raise a second alert.
    _Gauge("line_quarantined", "1 while the line is quarantined, and refuses callers.", ["host", "line"],
           _quarantines),
    _Gauge("line_unreachable", "1 while a line that is always connected cannot be reached.", ["host", "line"],
           _unreachable_lines),
    _Gauge("certificate_expiry_timestamp_seconds", "When the listener's certificate expires; 0 without TLS.",
           ["host"], _each_host(lambda host: host.certificate_expires)),
    _Gauge("lines", "Lines, by their state.", ["host", "state"], _lines),
)
# fmt: on
_OF_GATEWAY = [metric for metric in _METRICS if isinstance(metric, _ErrorCounter)]
_OF_HOSTS = [metric for metric in _METRICS if isinstance(metric, _Counter | _Histogram)]
_BY_EVENT = {kind: [metric for metric in _OF_HOSTS if metric.event is kind] for kind in EventKind}


class Metrics:
    """Every count of one gateway, which owns it. The observer feeds it, and the endpoint scrapes it."""

    def __init__(self) -> None:
        self.errors: Counter[str] = Counter()  # by the `kind` of an `_ErrorCounter`
        self.reload_succeeded: bool = True
        self._counts: defaultdict[str, HostCounts] = defaultdict(HostCounts)
        self._templates: dict[object, str] = {}  # those that the last scrape used
        self._process = ProcessCollector(registry=None)

    def counts_of(self, host: str) -> HostCounts:
        return self._counts[host]

    def record(self, event: Event) -> None:
        if event.kind is EventKind.RELOAD:
            self.reload_succeeded = event.outcome == "ok"
        elif event.host is not None and event.kind is not EventKind.ADMIN:  # an operator may name any host
            counts = self._counts[event.host]
            if event.kind is EventKind.LOGOUT_BEGAN:
                counts.logouts_pending += 1
            elif event.kind is EventKind.LOGOUT:
                counts.logouts_pending -= 1
                if event.device_is_off:
                    counts.add("logouts_device_off_total", ())
            for metric in _BY_EVENT[event.kind]:
                metric.record(counts, event)

    def totals(self) -> dict[str, Any]:
        """Return the counters and histograms as plain JSON, without the series that are zero.

            {"telnet_gateway_warnings_total": [{"labels": {"host": "vax", "reason": "idle"}, "value": 2}]}

        A histogram's buckets are not cumulative here, and its sum has the `le` of "sum".
        """
        totals: dict[str, Any] = {}
        for counter in _OF_GATEWAY:
            totals[_PREFIX + counter.name] = [{"labels": {}, "value": self.errors[counter.kind]}]
        for metric in _OF_HOSTS:
            totals[_PREFIX + metric.name] = [
                {"labels": {"host": host, **dict(zip(metric.labels, labels, strict=True))}, "value": value}
                for host, counts in self._counts.items()
                for labels, value in counts.of(metric.name).items()
                if value
            ]
        return totals

    def add_totals(self, totals: Mapping[str, Any]) -> None:
        """Add the `totals` of another program, perhaps of another release. Unknown names are ignored."""
        for counter in _OF_GATEWAY:
            self.errors[counter.kind] += sum(each["value"] for each in totals.get(_PREFIX + counter.name, ()))
        for metric in _OF_HOSTS:
            for each in totals.get(_PREFIX + metric.name, ()):
                counts, value = self._counts[each["labels"]["host"]], each["value"]
                labels = tuple(each["labels"].get(label, "") for label in metric.labels)
                if isinstance(metric, _Histogram) and labels != ("sum",):
                    labels = metric.bucket(float(labels[0]))
                if labels == ("to_host",):
                    counts.to_host += value
                elif labels == ("to_client",):
                    counts.to_client += value
                else:
                    counts.add(metric.name, labels, value)

    async def scrape(self, state: GatewayState, accept: str = "") -> tuple[list[bytes], str]:
        """Return the page in small parts, in the format that `accept` asks for, and its content type."""
        try:
            encode, content_type = choose_encoder(accept)
        except (ValueError, TypeError):  # some versions assume that the header's version is a number
            encode, content_type = choose_encoder("")
        scrape, end = _Scrape(self, state, await self._gather_hosts(state)), encode(_Collected([]))
        page, templates = [], dict[object, str]()
        for metric in _METRICS:
            # The encoder writes whole pages, so a part loses its heading and any `# EOF`.
            heading = encode(_Collected([metric.family((), None)])).removesuffix(end)
            page.append(heading)
            for names, values in metric.read(scrape):
                key = content_type, metric.name, len(names), values
                if not (template := templates.get(key) or self._templates.get(key)):
                    text = encode(_Collected([metric.family(_PLACEHOLDERS[: len(names)], values)]))
                    template = text.removeprefix(heading).removesuffix(end).decode()
                templates[key] = template
                page.append((template % _escaped(names)).encode())
                await give_way()
        self._templates = templates
        return [*page, encode(self._process)], content_type

    async def _gather_hosts(self, state: GatewayState) -> dict[str, _ScrapedHost]:
        """Return the hosts to show. One that was removed stays while a job may be left on it."""
        hosts: dict[str, _ScrapedHost] = {}
        for port in state.ports.values():
            if not (host := hosts.get(port.name)):
                host = hosts[port.name] = _ScrapedHost(self._counts[port.name])
            if port.tls and not 0 < host.certificate_expires <= port.tls.expires:
                host.certificate_expires = port.tls.expires
            if port.exclusive:
                host.states[state.state_of(port)] += 1
            await give_way()
        for name, count in Counter(state.working_hosts).items():
            hosts.setdefault(name, _ScrapedHost(self._counts[name])).working = count
        for name in sorted(self._counts.keys() - hosts.keys()):
            if self._counts[name].may_have_jobs:
                hosts[name] = _ScrapedHost(self._counts[name])
            await give_way()
        return hosts


def _escaped(names: _Labels) -> dict[str, str]:
    """Return the label value for each placeholder. Every format escapes just these three characters."""
    return {
        key: name.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
        for key, name in zip("01", names, strict=False)
    }


@attrs.frozen
class _Collected:
    """Families, as the collector that an encoder takes."""

    families: Sequence[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families
