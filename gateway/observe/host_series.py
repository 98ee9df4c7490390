"""The series that have a `host` label, and each host's text. Every label set is there at zero."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, product

import attrs

from gateway.config.settings import Host
from gateway.lines.line import LineState
from gateway.logout.outcome import Method, Outcome
from gateway.net.admission import Refusal
from gateway.observe.counts import BUCKET_BOUNDS, HostCounts
from gateway.observe.events import EventKind
from gateway.observe.exposition import Family, Section, escape, number, series
from gateway.telnet.reasons import CloseReason, Reason, WarningReason, WarningReply
from gateway.telnet.rewriter import Anomaly

PREFIX = "telnet_gateway_"
_NAME_GOES_HERE = "\0"


class _Counted:
    """A family whose values come from a host's counts. It is a constant."""

    def __init__(
        self,
        family: Family,
        samples: Iterable[tuple[str, Mapping[str, str]]],
        values_of: Callable[[HostCounts], Sequence[float]],
    ) -> None:
        """`samples` has the name and the other labels of each value."""
        self.family = family
        self._series = [series(name, {"host": _NAME_GOES_HERE, **labels}) for name, labels in samples]
        self._values_of = values_of
        self._all_zero = self._write([0] * len(self._series))

    def text(self, name: bytes, counts: HostCounts) -> bytes:
        values = self._values_of(counts) if counts.version else ()
        text = self._write(values) if any(values) else self._all_zero
        return text.replace(_NAME_GOES_HERE.encode(), name)

    def _write(self, values: Sequence[float]) -> bytes:
        lines = [f"{each} {number(value)}\n" for each, value in zip(self._series, values, strict=True)]
        return "".join(lines).encode()


def _gauge(name: str, help: str, value_of: Callable[[HostCounts], float]) -> _Counted:
    family = Family(PREFIX + name, "gauge", help)
    return _Counted(family, [(family.name, {})], lambda counts: [value_of(counts)])


def _counter(kind: EventKind, name: str, help: str, labels: Mapping[str, Iterable[str]]) -> _Counted:
    family = Family(PREFIX + name, "counter", help)
    label_sets = list(product(*labels.values()))
    samples = [(family.sample_name, dict(zip(labels, values, strict=True))) for values in label_sets]
    keys = [(kind, *values) for values in label_sets]
    return _Counted(family, samples, lambda counts: [counts.events.get(key, 0) for key in keys])


def _bytes() -> _Counted:
    family = Family(PREFIX + "bytes", "counter", "Bytes relayed.")
    samples = [(family.sample_name, {"direction": direction}) for direction in ("to_host", "to_client")]
    return _Counted(family, samples, lambda counts: [counts.to_host, counts.to_client])


def _histogram(kind: EventKind, name: str, help: str) -> _Counted:
    family, bounds = Family(PREFIX + name, "histogram", help), BUCKET_BOUNDS[kind]
    samples = [(f"{family.name}_bucket", {"le": number(bound)}) for bound in bounds]
    samples += [(f"{family.name}_count", {}), (f"{family.name}_sum", {})]

    def values_of(counts: HostCounts) -> list[float]:
        totals = list(accumulate([counts.buckets.get((kind, index), 0) for index in range(len(bounds))]))
        return [*totals, totals[-1], counts.seconds.get(kind, 0)]

    return _Counted(family, samples, values_of)


_COUNTED = (
    _gauge("sessions_active", "Live sessions.", lambda counts: counts.sessions_active),
    _gauge(
        "logouts_pending", "Logouts that have begun and not finished.", lambda counts: counts.logouts_pending
    ),
    _counter(EventKind.CONNECT, "sessions", "Sessions that reached the host.", {}),
    _counter(EventKind.CLOSE, "sessions_closed", "Sessions that ended.", {"reason": CloseReason}),
    _counter(EventKind.LOGOUT, "logouts", "Finished logouts.", {"reason": Reason, "outcome": Outcome}),
    _counter(
        EventKind.ATTEMPT,
        "logout_attempts",
        "Logout methods that ran.",
        {"method": Method, "outcome": Outcome},
    ),
    _counter(EventKind.REQUEST_REFUSED, "logout_refusals", "Logout requests answered with WONT.", {}),
    _counter(EventKind.WARNING, "warnings", "Warnings of a coming logout.", {"reason": WarningReason}),
    _counter(
        EventKind.WARNING_REPLY, "warning_replies", "Clients' answers to warnings.", {"reply": WarningReply}
    ),
    _counter(EventKind.WARNING_LIFTED, "warnings_lifted", "Idle warnings that activity lifted.", {}),
    _counter(EventKind.UNREACHABLE, "connect_errors", "Callers for whom the host could not be reached.", {}),
    _counter(EventKind.REFUSE, "connections_refused", "Callers that were not let in.", {"reason": Refusal}),
    _counter(EventKind.ANOMALY, "protocol_anomalies", "Malformed or forbidden Telnet.", {"kind": Anomaly}),
    _bytes(),
    _histogram(EventKind.CLOSE, "session_duration_seconds", "How long sessions lasted."),
    _histogram(EventKind.LOGOUT, "logout_duration_seconds", "How long logouts took."),
)
_QUARANTINED = Family(
    PREFIX + "line_quarantined", "gauge", "1 while the line is quarantined, and refuses callers."
)
_CERTIFICATE = Family(
    PREFIX + "certificate_expiry_timestamp_seconds",
    "gauge",
    "When the listener's certificate expires; 0 without TLS.",
)
_LINES = Family(PREFIX + "lines", "gauge", "Lines, by their state.")
_FAMILIES = (*(each.family for each in _COUNTED), _QUARANTINED, _CERTIFICATE, _LINES)


@attrs.define
class Ports:
    """What the series need to know of one table's ports. A host that was removed has none."""

    quarantine_series: dict[str, str] = attrs.Factory(dict)  # by the line's name
    certificate_expires: float = 0  # the first to do so
    lines: list[Host] = attrs.Factory(list)  # the exclusive ones

    def add(self, host: Host) -> None:
        if host.exclusive:
            self.lines.append(host)
        labels = {"host": host.name, "line": host.line} if host.in_range else {"host": host.name}
        self.quarantine_series[host.line] = series(_QUARANTINED.name, labels)
        if host.tls and not 0 < self.certificate_expires <= host.tls.expires:
            self.certificate_expires = host.tls.expires


class HostText:
    """One host's samples, kept until what they show changes. `Metrics` owns it."""

    def __init__(self, name: str, counts: HostCounts) -> None:
        self._name = name
        self._counts = counts
        self._version: int | None = None
        self._counted: list[bytes] = []
        self._state: tuple[Ports, set[str]] | None = None
        self._of_ports: list[bytes] = []

    def read_counts(self) -> None:
        if self._version != self._counts.version:
            self._version = self._counts.version
            name = escape(self._name).encode()
            self._counted = [each.text(name, self._counts) for each in _COUNTED]

    def parts(self, ports: Ports, quarantined: set[str], states: Counter[str]) -> list[bytes]:
        """The text for each family, in their order, with the counts as they were last read."""
        if self._state != (ports, quarantined):
            self._of_ports = self._write_ports(ports, quarantined)
        self._state = (ports, quarantined)
        return [*self._counted, *self._of_ports, self._write_states(states) if ports.lines else b""]

    def _write_states(self, states: Counter[str]) -> bytes:
        return "".join(
            f"{series(_LINES.name, {'host': self._name, 'state': state})} {number(states[state])}\n"
            for state in LineState
        ).encode()

    def _write_ports(self, ports: Ports, quarantined: set[str]) -> list[bytes]:
        labels = {"host": self._name}
        lines = [
            f"{each} 1.0\n" if line in quarantined else f"{each} 0.0\n"
            for line, each in ports.quarantine_series.items()
        ]
        quarantine = "".join(lines) or f"{series(_QUARANTINED.name, labels)} 0.0\n"
        certificate = f"{series(_CERTIFICATE.name, labels)} {number(ports.certificate_expires)}\n"
        return [quarantine.encode(), certificate.encode()]


class HostSections:
    """Gathers the hosts' text by family, as the formats demand. One scrape owns it."""

    def __init__(self) -> None:
        self._parts: list[list[bytes]] = [[] for _ in _FAMILIES]
        self._lengths = [0] * len(_FAMILIES)

    def add(self, parts: Sequence[bytes]) -> None:
        for index, part in enumerate(parts):
            self._parts[index].append(part)
            self._lengths[index] += len(part)

    def sections(self) -> list[Section]:
        return [Section(*each) for each in zip(_FAMILIES, self._parts, self._lengths, strict=True)]
