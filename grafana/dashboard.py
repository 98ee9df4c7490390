"""Prints the Grafana dashboard as JSON. `make dashboard` writes it to dashboards/telnet-gateway.json."""

import json
from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
GATEWAYS = 'job=~"$job",instance=~"$instance"'
HOSTS = GATEWAYS + ',host=~"$host"'
HEIGHTS = {"stat": 4, "table": 6, "timeseries": 8}
OUTCOME_COLOURS = {"confirmed": "green", "unconfirmed": "orange", "failed": "red"}


def of_hosts(name: str, more: str = "") -> str:
    return f"telnet_gateway_{name}{{{HOSTS}{more and ','}{more}}}"


def of_gateways(name: str) -> str:
    return f"{name}{{{GATEWAYS}}}"


def counted(series: str, by: str = "") -> str:
    """The events in each bar's interval.

    increase() misses those between two intervals and inflates the rest, so it serves only across a restart.
    """
    exact = f"({series} - {series} offset $__interval) >= 0"
    return f"sum by ({by}) ({exact} or round(increase({series}[$__interval])))"


def in_range(name: str, labels: str = "") -> str:
    return f"round(sum(increase({of_hosts(name, labels)}[$__range])))"


def logout_time(quantile: float) -> str:
    buckets = of_hosts("logout_duration_seconds_bucket")
    return f"histogram_quantile({quantile}, sum by (le) (rate({buckets}[$__rate_interval])))"


def stat(title: str, description: str, query: str, alarm: str | None = None) -> Json:
    steps = (
        [{"color": "green", "value": None}, {"color": alarm, "value": 1}]
        if alarm
        else [{"color": "blue", "value": None}]
    )
    return {
        "type": "stat",
        "title": title,
        "description": description,
        "targets": [{"refId": "A", "expr": query, "instant": True}],
        "fieldConfig": {
            "defaults": {"unit": "none", "decimals": 0, "thresholds": {"mode": "absolute", "steps": steps}},
            "overrides": [],
        },
        "options": {
            "colorMode": "background",
            "graphMode": "none",
            "reduceOptions": {"calcs": ["lastNotNull"]},
        },
    }


def graph(title: str, description: str, unit: str, queries: dict[str, str]) -> Json:
    """`queries` maps each legend to its query."""
    colours = [
        {
            "matcher": {"id": "byRegexp", "options": f"/.*\\b{outcome}$/"},
            "properties": [{"id": "color", "value": {"mode": "fixed", "fixedColor": colour}}],
        }
        for outcome, colour in OUTCOME_COLOURS.items()
        if any(legend.endswith("{{outcome}}") for legend in queries)
    ]
    return {
        "type": "timeseries",
        "title": title,
        "description": description,
        "targets": [
            {"refId": chr(ord("A") + index), "expr": query, "legendFormat": legend}
            for index, (legend, query) in enumerate(queries.items())
        ],
        "fieldConfig": {
            "defaults": {"unit": unit, "min": 0, "custom": {"fillOpacity": 10}},
            "overrides": colours,
        },
        "options": {"legend": {"displayMode": "list", "placement": "bottom"}, "tooltip": {"mode": "multi"}},
    }


def bars(title: str, description: str, queries: dict[str, str]) -> Json:
    """A graph of whole events, for those too rare to be read as a rate."""
    panel = graph(title, description, "none", queries)
    panel["fieldConfig"]["defaults"] |= {
        "decimals": 0,
        "custom": {"drawStyle": "bars", "barAlignment": -1, "fillOpacity": 80},
    }
    return panel | {"interval": "1m", "maxDataPoints": 100}


def quarantine_table() -> Json:
    # A host without a range has no `line` label: its line has the host's name.
    of_ranges, of_hosts_alone = (of_hosts("line_quarantined", label) for label in ('line!=""', 'line=""'))
    query = f'{of_ranges} == 1 or label_replace({of_hosts_alone} == 1, "line", "$1", "host", "(.+)")'
    columns = {"line": "Line", "host": "Host", "instance": "Gateway"}
    return {
        "type": "table",
        "title": "Which lines are quarantined",
        "description": "`telnet-gateway lines --state quarantined` says why, and since when.",
        "targets": [
            {
                "refId": "A",
                "expr": f"max by ({', '.join(columns)}) ({query})",
                "instant": True,
                "format": "table",
            }
        ],
        "transformations": [
            {
                "id": "organize",
                "options": {
                    "excludeByName": {"Time": True, "Value": True},
                    "indexByName": {label: index for index, label in enumerate(columns)},
                    "renameByName": columns,
                },
            }
        ],
        "fieldConfig": {"defaults": {"unit": "none", "noValue": "No line is quarantined."}, "overrides": []},
        "options": {"showHeader": True, "sortBy": [{"displayName": "Line"}]},
    }


ROWS = {
    "Is any job left behind?": [
        stat(
            "Failed logouts",
            "Logouts in this time range whose methods failed. The job is probably still there.",
            in_range("logouts_total", 'outcome="failed"'),
            "red",
        ),
        stat(
            "Unconfirmed logouts",
            "Logouts in this time range that ended without evidence either way.",
            in_range("logouts_total", 'outcome="unconfirmed"'),
            "orange",
        ),
        stat(
            "Quarantined lines",
            "Exclusive lines that refuse callers, since the next one might inherit a session.",
            f"sum({of_hosts('line_quarantined')})",
            "red",
        ),
        stat(
            "Live sessions",
            "Sessions open now, those that are logging out included.",
            f"sum({of_hosts('sessions_active')})",
        ),
        stat(
            "Forced logouts",
            "Logouts in this time range by an idle limit, a time limit or an operator.",
            in_range("logouts_total", 'reason=~"idle|max_duration|admin"'),
        ),
        stat(
            "Warnings given",
            "Warnings of a coming logout in this time range.",
            in_range("warnings_total"),
        ),
    ],
    "Lines": [quarantine_table()],
    "Logouts": [
        bars(
            "By reason",
            "Why jobs were ended.",
            {"{{reason}}": counted(of_hosts("logouts_total"), "reason")},
        ),
        bars(
            "By outcome",
            "Whether there was evidence that the job ended.",
            {"{{outcome}}": counted(of_hosts("logouts_total"), "outcome")},
        ),
        bars(
            "Not confirmed, by host",
            "Where to look for a job that was left behind.",
            {"{{host}}": counted(of_hosts("logouts_total", 'outcome!="confirmed"'), "host")},
        ),
    ],
    "Warnings and methods": [
        bars(
            "Warnings",
            "Warnings given, those that activity lifted, and the answers, which clients send unattended.",
            {
                "warned: {{reason}}": counted(of_hosts("warnings_total"), "reason"),
                "lifted": counted(of_hosts("warnings_lifted_total")),
                "answered: {{reply}}": counted(of_hosts("warning_replies_total"), "reply"),
            },
        ),
        graph(
            "Logout time",
            "From a logout's start to its outcome.",
            "s",
            {"median": logout_time(0.5), "95th percentile": logout_time(0.95)},
        ),
        bars(
            "Methods",
            "Each method that ran. One that often fails before another confirms only costs time.",
            {"{{method}} {{outcome}}": counted(of_hosts("logout_attempts_total"), "method, outcome")},
        ),
    ],
    "Traffic": [
        graph(
            "Sessions",
            "Live sessions of each host, and the logouts under way.",
            "none",
            {
                "{{host}}": f"sum by (host) ({of_hosts('sessions_active')})",
                "logging out": f"sum({of_hosts('logouts_pending')})",
            },
        ),
        graph(
            "Bytes",
            "Bytes relayed, without the gateway's own.",
            "Bps",
            {"{{direction}}": f"sum by (direction) (rate({of_hosts('bytes_total')}[$__rate_interval]))"},
        ),
        bars(
            "Refusals",
            "Callers that were not let in, and logout requests that were refused.",
            {
                "{{reason}}": counted(of_hosts("connections_refused_total"), "reason"),
                "logout requests": counted(of_hosts("logout_refusals_total")),
            },
        ),
        bars(
            "Host errors",
            "Callers whose host could not be reached, and malformed Telnet from either side.",
            {
                "{{host}} unreachable": counted(of_hosts("connect_errors_total"), "host"),
                "odd Telnet": counted(of_hosts("protocol_anomalies_total")),
            },
        ),
    ],
    "The process": [
        graph(
            "CPU",
            "The share of one core. A gateway uses no more than one.",
            "percentunit",
            {"{{instance}}": f"rate({of_gateways('process_cpu_seconds_total')}[$__rate_interval])"},
        ),
        graph(
            "Memory",
            "Resident memory.",
            "bytes",
            {"{{instance}}": of_gateways("process_resident_memory_bytes")},
        ),
        graph(
            "Descriptors",
            "The share of the limit in use. A session takes two.",
            "percentunit",
            {"{{instance}}": f"{of_gateways('process_open_fds')} / {of_gateways('process_max_fds')}"},
        ),
        bars(
            "Errors",
            "Faults in the gateway's own code, failed writes, and removals of its files. All should be zero.",
            {
                kind: counted(of_gateways(f"telnet_gateway_{kind}_errors_total"))
                for kind in ("internal", "audit", "journal", "admin_socket")
            },
        ),
    ],
}


def panels() -> Iterator[Json]:
    y = 0
    for title, row in ROWS.items():
        yield {
            "type": "row",
            "title": title,
            "collapsed": False,
            "panels": [],
            "gridPos": {"x": 0, "y": y, "w": 24, "h": 1},
        }
        width, height = 24 // len(row), HEIGHTS[row[0]["type"]]
        for index, panel in enumerate(row):
            yield panel | {
                "datasource": SOURCE,
                "gridPos": {"x": index * width, "y": y + 1, "w": width, "h": height},
            }
        y += 1 + height


def variable(name: str, series: str) -> Json:
    return {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": SOURCE,
        "query": f"label_values({series}, {name})",
        "refresh": 2,  # when the time range changes
        "sort": 1,
        "multi": True,
        "includeAll": True,
        "current": {"text": "All", "value": "$__all"},
    }


DASHBOARD = {
    "uid": "telnet-gateway",
    "title": "Telnet gateway",
    "tags": ["telnet-gateway"],
    "schemaVersion": 39,
    "refresh": "30s",
    "time": {"from": "now-24h", "to": "now"},
    "templating": {
        "list": [
            {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
            variable("job", "telnet_gateway_build_info"),
            variable("instance", 'telnet_gateway_build_info{job=~"$job"}'),
            variable("host", of_gateways("telnet_gateway_sessions_active")) | {"allValue": ".+"},
        ]
    },
    "panels": [panel | {"id": number} for number, panel in enumerate(panels(), 1)],
}

if __name__ == "__main__":
    print(json.dumps(DASHBOARD, indent=2))
