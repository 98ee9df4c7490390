import json
import re
import subprocess
import time
from urllib.parse import urlencode

import pytest
import yaml

from tests.support.gateways import QUICK, http_get
from tests.support.peers import DO, DONT
from tests.support.tools import ROOT, eventually, free_port, is_listening, need, run, running

FILES = ROOT / "deploy/prometheus"
RULES = {
    rule["alert"]: rule for rule in yaml.safe_load((FILES / "alerts.yml").read_text())["groups"][0]["rules"]
}
DASHBOARD = json.loads((ROOT / "grafana/dashboards/telnet-gateway.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
FLAT, STEP = "0x30", "0x19 1x10"
# For each alert: its series, each with the values that fire it and those that do not.
CASES = {
    "Down": {"up": (FLAT, "1x30")},
    "LogoutFailed": {'logouts_total{host="vax",outcome="failed"}': (STEP, "1x30")},
    "LogoutUnconfirmed": {'logouts_total{host="vax",outcome="unconfirmed"}': (STEP, "1x30")},
    "LineQuarantined": {'line_quarantined{host="vax"}': (STEP, FLAT)},
    "HostUnreachable": {
        'connect_errors_total{host="vax"}': (STEP, STEP),
        'sessions_total{host="vax"}': (FLAT, "0+1x30"),
    },
    "NearSessionLimit": {
        'sessions_active{host="vax"}': ("81x30", "80x30"),
        "sessions_limit": ("100x30", "100x30"),
    },
    "ReloadFailed": {"config_last_reload_successful": (FLAT, "1x30")},
    "AuditErrors": {"audit_errors_total": (STEP, "1x30")},
    "JournalErrors": {"journal_errors_total": (STEP, "1x30")},
    "AdminSocketRemoved": {"admin_socket_errors_total": (STEP, "1x30")},
    "CertificateExpiring": {'certificate_expiry_timestamp_seconds{host="vax"}': ("86400x30", FLAT)},
}


def test_promtool_accepts_the_config_and_rules():
    assert run(need("promtool"), "check", "config", FILES / "prometheus.yml").returncode == 0
    assert run("promtool", "check", "rules", FILES / "alerts.yml").returncode == 0


def series(name):
    name, _, labels = name.rstrip("}").partition("{")
    prefix = "" if name == "up" or name.startswith("process_") else "telnet_gateway_"
    return f'{prefix}{name}{{job="telnet-gateway",instance="a",{labels}}}'


def case(values_by_series, expression, time, expected):
    """One of promtool's tests, with a sample each minute. `expected` has each value by its labels."""
    samples = [{"labels": labels, "value": value} for labels, value in expected.items()]
    return {
        "interval": "1m",
        "input_series": [
            {"series": series(name), "values": values} for name, values in values_by_series.items()
        ],
        "promql_expr_test": [{"expr": expression, "eval_time": time, "exp_samples": samples}],
    }


def assert_promtool_passes(tmp_path, cases):
    (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(FILES / "alerts.yml")], "tests": cases}))
    result = run(need("promtool"), "test", "rules", tmp_path / "test.yml")
    assert result.returncode == 0, result.stdout + result.stderr


def with_variables(expression):
    values = {"job": "telnet-gateway", "instance": ".+", "host": ".+"}
    values |= {"__range": "1h", "__rate_interval": "1m", "__interval": "2m"}
    return re.sub(r"\$([a-z_]+)", lambda match: values[match[1]], expression)


@pytest.mark.parametrize("alert", RULES)
def test_each_alert_fires_stays_quiet_and_has_a_runbook_entry(tmp_path, alert):
    inputs = CASES[alert.removeprefix("TelnetGateway")]
    firing = f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})'
    assert_promtool_passes(
        tmp_path,
        [
            case({name: loud for name, (loud, _) in inputs.items()}, firing, "25m", {"{}": 1}),
            case({name: quiet for name, (_, quiet) in inputs.items()}, firing, "25m", {}),
        ],
    )
    assert f"### {alert}\n" in (ROOT / "docs/metrics.md").read_text()
    assert RULES[alert]["annotations"]["runbook"].endswith(f"#{alert.lower()}")
    assert "`" in RULES[alert]["annotations"]["description"], "its first step"


@pytest.mark.parametrize("outcome", ["failed", "unconfirmed"])
def test_one_stuck_line_raises_one_alert_from_its_failure_until_long_after_it_is_free(tmp_path, outcome):
    every_alert = "count by (alertname, host, line) (count_over_time(ALERTS[1h]))"
    cases = []
    for line in ("", ',line="db1"'):
        for logouts, quarantined in (("0x19 1x4 2x35", "0x19 1x6 0x33"), ("1x60", "1x2 0x57")):
            inputs = {
                "up": "1x60",
                "process_start_time_seconds": "0x60",
                f'logouts_total{{host="cs1",outcome="{outcome}"}}': logouts,
                f'line_quarantined{{host="cs1"{line}}}': quarantined,
                'line_quarantined{host="cs1",line="db2"}': "0x60",
                f'logouts_total{{host="vax",outcome="{outcome}"}}': logouts,
                'line_quarantined{host="vax"}': "0x60",
            }
            expected = {
                f'{{alertname="TelnetGatewayLineQuarantined",host="cs1"{line}}}': 1,
                f'{{alertname="TelnetGatewayLogout{outcome.title()}",host="vax"}}': 1,
            }
            cases.append(case(inputs, every_alert, "59m", expected))
    assert_promtool_passes(tmp_path, cases)


def test_the_table_names_each_quarantined_line_and_the_bars_count_whole_events(tmp_path):
    lines = {
        'line_quarantined{host="vax"}': "1x9",
        'line_quarantined{host="pdp"}': "0x9",
        'line_quarantined{host="cs1",line="cs1-2001"}': "1x9",
        'line_quarantined{host="cs1",line="cs1-2002"}': "0x9",
        'line_quarantined{host="cs1",line="db1"}': "1x9",
    }
    named = [("vax", "vax"), ("cs1", "cs1-2001"), ("cs1", "db1")]
    rows = {f'{{instance="a",host="{host}",line="{line}"}}': 1 for host, line in named}
    table, bars = (
        with_variables(PANELS[title]["targets"][0]["expr"])
        for title in ("Which lines are quarantined", "By reason")
    )
    logouts = {'logouts_total{host="vax",reason="idle"}': "5 5 5 6 6 6 9 0 1"}  # with a restart
    counts = [
        case(logouts, bars, f"{2 * n}m", {'{reason="idle"}': count})
        for n, count in enumerate([0, 1, 3, 1], 1)
    ]
    assert_promtool_passes(tmp_path, [case(lines, table, "5m", rows), *counts])


def test_a_real_prometheus_answers_every_panel(launch, stack, tmp_path):
    gateway = launch(QUICK + 'exclusive = true\nlogout.timeout = "1s"\nidle.timeout = "2s"')
    config = (FILES / "prometheus.yml").read_text().replace("9727", str(gateway.metrics_port))
    (tmp_path / "prometheus.yml").write_text(
        config.replace("15s", "250ms").replace("alerts.yml", str(FILES / "alerts.yml"))
    )
    port = free_port()
    options = [
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    stack.enter_context(running(need("prometheus"), *options, stderr=subprocess.DEVNULL))
    eventually(lambda: is_listening(port))

    def query(expression):
        parameters = urlencode({"query": with_variables(expression)})
        status, body = http_get(f"http://127.0.0.1:{port}/api/v1/query?{parameters}")
        return [row["value"][1] for row in json.loads(body)["data"]["result"]] if status == 200 else []

    eventually(lambda: query("count_over_time(telnet_gateway_build_info[1m]) > 2"), 60)
    client, server = gateway.session()
    server.send(b"login: ")
    client.expect(b"login: ")
    client.send(DO)
    client.rest()
    client, server = gateway.session()
    client.until(b"Press a key")
    client.send(DONT + b"x")
    assert b"Logout failed" in client.rest()
    eventually(lambda: query("sum(telnet_gateway_sessions_closed_total) == 2"))
    time.sleep(0.5)

    answers = {title: [query(each["expr"]) for each in panel["targets"]] for title, panel in PANELS.items()}
    assert [title for title, rows in answers.items() if not all(rows) or ["NaN"] in rows] == []
    assert dict(list(answers.items())[:7]) == {
        "Failed logouts": [["1"]],
        "Unconfirmed logouts": [["0"]],
        "Quarantined lines": [["1"]],
        "Live sessions": [["0"]],
        "Forced logouts": [["1"]],
        "Warnings given": [["2"]],
        "Which lines are quarantined": [["1"]],
    }
    for variable in DASHBOARD["templating"]["list"][1:]:
        assert query(re.fullmatch(r"label_values\((.*), \w+\)", variable["query"]).group(1))
    for name in {
        name
        for rule in RULES.values()
        for name in re.findall(r"(?:telnet_gateway|process)_\w+", rule["expr"])
    }:
        assert query(name), name
    (alert,) = eventually(
        lambda: json.loads(http_get(f"http://127.0.0.1:{port}/api/v1/alerts")[1])["data"]["alerts"]
    )
    assert (alert["labels"]["alertname"], alert["state"]) == ("TelnetGatewayLineQuarantined", "firing")
    first_step = alert["annotations"]["description"].split("`")[1].split()
    assert first_step == ["telnet-gateway", "lines", "--host", "vax"]
    assert "quarantined" in gateway.admin(*first_step[1:]).stdout
