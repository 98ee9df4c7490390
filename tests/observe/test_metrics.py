"""What a scrape shows, and that it gives way to the sessions."""

import gzip
import http.client
import itertools
import json

import attrs
import pytest
import trio
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.openmetrics import parser as open_metrics
from prometheus_client.parser import text_string_to_metric_families

from gateway.config.address import Address
from gateway.config.settings import Host, ServerTls
from gateway.observe.events import Event, EventKind, LineState
from gateway.observe.metrics import GatewayState, Metrics
from gateway.server.metrics_port import wants_gzip
from tests.support.tools import free_port

OPEN_METRICS = "application/openmetrics-text; version=1.0.0"
NOWHERE = Address("192.0.2.1", 23)


def hosts(*names):
    return {name: Host(name, NOWHERE, NOWHERE) for name in names}


def port_range(name, count):
    lines = (f"{name}-{port}" for port in range(2001, 2001 + count))
    return {line: Host(name, NOWHERE, NOWHERE, line=line, in_range=True) for line in lines}


class MetricsOf(Metrics):
    """Metrics, with the gateway's state that a scrape needs."""

    def __init__(self, ports, **state):
        super().__init__()
        self.state = GatewayState(ports, **state)

    async def scrape(self, accept=""):
        return await super().scrape(self.state, accept)


async def samples(metrics, accept=""):
    """Each value by its name and labels, as the strict parser of that format reads them."""
    parts, _ = await metrics.scrape(accept)
    text = b"".join(parts)
    parse = open_metrics.text_string_to_metric_families if accept else text_string_to_metric_families
    found = [
        (
            (sample.name.removeprefix("telnet_gateway_"), *map(sample.labels.get, sorted(sample.labels))),
            sample.value,
        )
        for family in parse(text.decode())
        for sample in family.samples
    ]
    assert len(dict(found)) == len(found)
    return dict(found)


def log_out(metrics, host, outcome):
    metrics.record(Event(EventKind.LOGOUT_BEGAN, host=host))
    metrics.record(Event(EventKind.LOGOUT, host=host, reason="recovery", outcome=outcome, seconds=0.3))


@pytest.mark.parametrize("accept", ["", OPEN_METRICS])
async def test_each_change_shows_in_the_next_scrape(accept):
    name = 'a "name" \\ with\nall é'
    metrics = MetricsOf(hosts(name, "quiet"))
    before = await samples(metrics, accept)
    assert sum(1 for key in before if name in key) == 96

    metrics.record(Event(EventKind.CONNECT, host=name))
    metrics.record(Event(EventKind.ATTEMPT, host=name, method="script", outcome="failed"))
    metrics.record(Event(EventKind.UNREACHABLE, host=name, reason="unreachable"))
    metrics.record(Event(EventKind.ADMIN, host=name, reason="logout"))
    log_out(metrics, name, "failed")
    await samples(metrics, accept)
    metrics.counts_of(name).to_client += 12_345_678
    metrics.errors["admin_socket"] += 1
    after = await samples(metrics, accept)

    bounds = ("0.5", "1.0", "2.5", "5.0", "10.0", "30.0", "60.0", "120.0", "+Inf")
    assert {
        key: value for key, value in after.items() if value != before[key] and "process" not in key[0]
    } == {
        ("sessions_active", name): 1,
        ("sessions_total", name): 1,
        ("logout_attempts_total", name, "script", "failed"): 1,
        ("connect_errors_total", name): 1,
        ("logouts_total", name, "failed", "recovery"): 1,
        ("logout_duration_seconds_count", name): 1,
        ("logout_duration_seconds_sum", name): 0.3,
        **{("logout_duration_seconds_bucket", name, bound): 1 for bound in bounds},
        ("bytes_total", "to_client", name): 12_345_678,
        ("admin_socket_errors_total",): 1,
    }


async def test_a_range_shares_its_series_but_for_the_quarantines():
    configured, quarantined = hosts("vax"), {"cs3-2005", "vax", "left-out"}
    for number in range(20):
        configured |= port_range(f"cs{number}", 48)
    metrics = MetricsOf(configured, quarantined_lines=lambda: quarantined)

    async def stuck():
        return {
            key[1:]
            for key, value in (await samples(metrics)).items()
            if key[0] == "line_quarantined" and value
        }

    found = await samples(metrics)
    assert len(found) < 5000
    assert sum(1 for key in found if key[0] == "line_quarantined") == 20 * 48 + 1
    assert await stuck() == {("cs3", "cs3-2005"), ("vax",)}
    quarantined ^= {"cs3-2005", "cs3-2006", "vax"}
    assert await stuck() == {("cs3", "cs3-2006")}


async def test_a_range_shows_the_certificate_that_expires_first():
    ends = {"a": None, "b": ServerTls(None, 2000), "c": ServerTls(None, 1000), "d": ServerTls(None, 3000)}
    lines = {
        line: Host("cs", NOWHERE, NOWHERE, line=line, in_range=True, tls=tls) for line, tls in ends.items()
    }
    assert (await samples(MetricsOf(lines)))["certificate_expiry_timestamp_seconds", "cs"] == 1000


async def test_a_removed_host_stays_while_a_job_may_be_left_on_it():
    metrics = MetricsOf(hosts("busy", "clean", "failed", "unused"))
    await samples(metrics)
    metrics.record(Event(EventKind.CONNECT, host="busy"))
    metrics.state = GatewayState(hosts("new"))
    log_out(metrics, "clean", "confirmed")
    log_out(metrics, "failed", "failed")
    log_out(metrics, "never-configured", "unconfirmed")
    found = await samples(metrics)
    assert {key[1] for key in found if key[0] == "sessions_total"} == {
        "new",
        "busy",
        "failed",
        "never-configured",
    }
    assert found["logouts_total", "failed", "failed", "recovery"] == 1

    metrics.record(Event(EventKind.CLOSE, host="busy", reason="detach", seconds=1))
    assert ("sessions_total", "busy") not in await samples(metrics)


@pytest.mark.parametrize("accept", ["", OPEN_METRICS, "application/openmetrics-text; version=x.y"])
async def test_a_page_of_many_parts_has_each_heading_once(accept):
    parts, content_type = await MetricsOf(hosts(*map(str, range(70)))).scrape(accept)
    comments = [line for line in b"".join(parts).splitlines() if line.startswith(b"#")]
    assert len(comments) == len(set(comments))
    assert (comments[-1] == b"# EOF") == ("openmetrics" in content_type) == (accept == OPEN_METRICS)
    assert max(part.count(b"\n") for part in parts) < 100


async def test_the_same_values_are_formatted_once(monkeypatch):
    formatted = []

    def encode(collector):
        formatted.extend(sample.name for family in collector.collect() for sample in family.samples)
        return generate_latest(collector)

    monkeypatch.setattr("gateway.observe.metrics.choose_encoder", lambda _: (encode, "text/plain"))
    metrics = MetricsOf(hosts("a", "b", "100%(0)s"))
    assert (await samples(metrics))["sessions_total", "100%(0)s"] == 0
    assert formatted.count("telnet_gateway_sessions_total") == 1
    formatted.clear()
    metrics.counts_of("b").to_host += 1
    found = await samples(metrics)
    assert [found["bytes_total", "to_host", name] for name in "ab"] == [0, 1]
    assert {name for name in formatted if "process" not in name} == {"telnet_gateway_bytes_total"}


async def test_totals_carry_every_count_to_another_program():
    old, new = MetricsOf(hosts("vax")), MetricsOf(hosts("vax"))
    for _ in range(3):
        old.record(Event(EventKind.CONNECT, host="vax"))
    old.record(Event(EventKind.CLOSE, host="vax", reason="detach", seconds=1e6))
    old.record(Event(EventKind.ANOMALY, host="vax", reason="stray_se"))
    log_out(old, "removed", "failed")
    old.counts_of("vax").to_host += 5
    old.counts_of("vax").to_client += 7
    old.errors["journal"] += 2
    totals = json.loads(json.dumps(old.totals(), allow_nan=False))
    assert totals["telnet_gateway_sessions_total"] == [{"labels": {"host": "vax"}, "value": 3}]

    new.add_totals(totals | {"telnet_gateway_unknown_total": "of any shape"})
    before, after = await samples(old), await samples(new)
    assert after.keys() == before.keys() and after["sessions_active", "vax"] == 2
    assert all(after[key] == value for key, value in before.items() if "process" not in key[0])

    new.add_totals(totals)
    twice = await samples(new)
    assert (twice["bytes_total", "to_host", "vax"], twice["journal_errors_total",]) == (10, 4)


async def test_totals_with_other_buckets_go_into_the_next_larger_one():
    metrics = MetricsOf(hosts("vax"))
    series = {"labels": {"host": "vax", "le": "7.0"}, "value": 2}
    metrics.add_totals({"telnet_gateway_logout_duration_seconds": [series]})
    found = await samples(metrics)
    assert [found["logout_duration_seconds_bucket", "vax", le] for le in ("5.0", "10.0", "+Inf")] == [0, 2, 2]


async def test_a_scrape_gives_way_and_needs_no_thread(monkeypatch, nursery):
    turns = []

    async def neighbour():
        while True:
            turns.append(None)
            await trio.lowlevel.checkpoint()

    monkeypatch.setattr("gateway.pace.slice_ends", 0)
    monkeypatch.setattr("gateway.pace.perf_counter", itertools.count().__next__)  # so no slice lasts
    monkeypatch.delattr(trio.to_thread, "run_sync")
    nursery.start_soon(neighbour)
    await MetricsOf(hosts(*map(str, range(100)))).scrape()
    assert len(turns) >= 200


async def test_the_process_metrics_agree_with_the_librarys():
    found = await samples(MetricsOf({}))
    standard = {
        s.name: s.value for family in ProcessCollector(registry=None).collect() for s in family.samples
    }
    assert {key[0] for key in found if key[0].startswith("process_")} == standard.keys()
    for name in ("process_start_time_seconds", "process_max_fds"):
        assert found[name,] == pytest.approx(standard.pop(name), abs=0.02)
    for name, value in standard.items():
        assert found[name,] == pytest.approx(value, rel=0.2, abs=2)


@pytest.mark.parametrize(
    "header",
    ["gzip", "GZIP", "x-gzip", "br, gzip", "*", "gzip ; q=0.001", "identity;q=0.5, gzip", "identity;q=0, *"],
)
def test_these_want_gzip(header):
    assert wants_gzip(header)


@pytest.mark.parametrize(
    "header",
    [
        "",
        "br",
        "gzip;q=0",
        "gzip; Q=0.000",
        "*, gzip;q=0",
        "*;q=0",
        "identity, gzip;q=0.5",
        "gzip;q=nan",
        "gzipx",
    ],
)
def test_these_do_not(header):
    assert not wants_gzip(header)


def test_a_scrape_is_compressed_on_request(launch):
    port = free_port()
    more = "".join(
        f'[hosts.h{n}]\nlisten = "127.1.0.{n}:{port}"\nconnect = "192.0.2.1:23"\n' for n in range(1, 40)
    )
    gateway = launch(more=more)

    def fetch(method, encoding):
        connection = http.client.HTTPConnection("127.0.0.1", gateway.metrics_port, timeout=20)
        connection.request(method, "/metrics", headers={"Accept-Encoding": encoding, "Accept": OPEN_METRICS})
        with connection.getresponse() as response:
            return response.getheader("Content-Encoding"), response.read()

    (no_coding, plain), (coding, packed) = fetch("GET", "gzip;q=0"), fetch("GET", "gzip")
    assert (no_coding, coding, fetch("HEAD", "gzip")) == (None, "gzip", ("gzip", b""))
    assert len(packed) < len(plain) / 10 and plain.endswith(b"# EOF\n")
    assert gzip.decompress(packed).partition(b"process_")[0] == plain.partition(b"process_")[0]


async def test_lines_are_counted_by_state():
    rack = {name: attrs.evolve(port, exclusive=True) for name, port in port_range("cs1", 5).items()}
    metrics = MetricsOf(
        rack | hosts("vax"), state_of=lambda port: "busy" if port.line.endswith(("1", "2")) else "free"
    )
    found = {key[1:]: value for key, value in (await samples(metrics)).items() if key[0] == "lines"}
    assert found == {("cs1", state): {"busy": 2, "free": 3}.get(state, 0) for state in LineState}


async def test_waits_are_counted_also_on_a_host_that_was_removed():
    metrics = MetricsOf(hosts("vax", "pdp"), working_hosts=["vax", "vax", "gone"])
    found = {key[1]: value for key, value in (await samples(metrics)).items() if key[0] == "sessions_working"}
    assert found == {"vax": 2, "pdp": 0, "gone": 1}
