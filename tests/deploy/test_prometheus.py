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
FLAT, STEP = "0x30", "0x19 1x10"
# For each alert: its series, each with the values that fire it and those that do not.
CASES = {
    "Down": {"up": (FLAT, "1x30")},
    "LogoutFailed": {'logouts_total{host="vax",outcome="failed"}': (STEP, "1x30")},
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
    "CertificateExpiring": {'certificate_expiry_timestamp_seconds{host="vax"}': ("86400x30", FLAT)},
}


def test_promtool_accepts_the_config_and_rules():
    assert run(need("promtool"), "check", "config", FILES / "prometheus.yml").returncode == 0
    assert run("promtool", "check", "rules", FILES / "alerts.yml").returncode == 0


@pytest.mark.parametrize("alert", RULES)
def test_each_alert_fires_stays_quiet_and_has_a_runbook_entry(tmp_path, alert):
    def series(name):
        name, _, labels = name.rstrip("}").partition("{")
        return (
            f'{"" if name == "up" else "telnet_gateway_"}{name}{{job="telnet-gateway",instance="a",{labels}}}'
        )

    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": series(name), "values": values[quiet]}
                for name, values in CASES[alert.removeprefix("TelnetGateway")].items()
            ],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})',
                    "eval_time": "25m",
                    "exp_samples": [] if quiet else [{"labels": "{}", "value": 1}],
                }
            ],
        }
        for quiet in (False, True)
    ]
    (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(FILES / "alerts.yml")], "tests": tests}))
    result = run(need("promtool"), "test", "rules", tmp_path / "test.yml")
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"### {alert}\n" in (ROOT / "docs/metrics.md").read_text()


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
        for name, value in {
            "$job": "telnet-gateway",
            "$instance": ".+",
            "$host": ".+",
            "$__range": "1h",
            "$__rate_interval": "1m",
        }.items():
            expression = expression.replace(name, value)
        status, body = http_get(f"http://127.0.0.1:{port}/api/v1/query?" + urlencode({"query": expression}))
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

    dashboard = json.loads((ROOT / "grafana/dashboards/telnet-gateway.json").read_text())
    answers = {
        p["title"]: [query(t["expr"]) for t in p["targets"]]
        for p in dashboard["panels"]
        if p["type"] != "row"
    }
    assert [title for title, rows in answers.items() if not all(rows) or ["NaN"] in rows] == []
    assert dict(list(answers.items())[:4]) == {
        "Failed logouts": [["1"]],
        "Unconfirmed logouts": [["0"]],
        "Quarantined lines": [["1"]],
        "Live sessions": [["0"]],
    }
    for variable in dashboard["templating"]["list"][1:]:
        assert query(re.fullmatch(r"label_values\((.*), \w+\)", variable["query"]).group(1))
    for name in {
        name
        for rule in RULES.values()
        for name in re.findall(r"(?:telnet_gateway|process)_\w+", rule["expr"])
    }:
        assert query(name), name
    eventually(lambda: query('count(ALERTS{alertstate="firing"})') == ["2"])
