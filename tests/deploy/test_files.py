"""The files in deploy/, grafana/ and docs/, before the real programs that read them."""

import json
import re
import sys
import tomllib

import pytest
import trustme
import yaml

from tests.support.tools import ROOT, cli, eventually, need, need_root, run, script

DEPLOY = ROOT / "deploy"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIGS = {str(path.relative_to(ROOT)): path.read_text() for path in sorted(DEPLOY.rglob("*.toml"))} | {
    f"{page.name} {index}": block
    for page in PAGES
    for index, block in enumerate(re.findall(r"(?s)```toml\n(.*?)```", page.read_text()))
}


@pytest.mark.parametrize("name", CONFIGS)
def test_every_example_config_passes_check(tmp_path, name):
    ca = trustme.CA()
    cert = ca.issue_cert("gateway.example")
    for file, blob in (
        ("ca.pem", ca.cert_pem),
        ("gw.pem", cert.cert_chain_pems[0]),
        ("gw.key", cert.private_key_pem),
    ):
        blob.write_to_path(tmp_path / file)
    (tmp_path / "gateway.toml").write_text(CONFIGS[name])
    result = cli("check", "-c", tmp_path / "gateway.toml")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "telnet-gateway.service"
    program = script(tmp_path / "telnet-gateway", "")
    unit.write_text(
        (DEPLOY / unit.name).read_text().replace("/opt/telnet-gateway/bin/telnet-gateway", str(program))
    )
    result = run(need("systemd-analyze"), "verify", unit)
    assert result.returncode == 0 and unit.name not in result.stdout + result.stderr, result.stderr


def test_logrotate_rotates_even_while_the_config_is_wrong(launch, tmp_path):
    need_root()
    gateway = launch()
    gateway.session()
    eventually(lambda: gateway.audit("connect"))
    gateway.configure("bogus = 1")
    rules = (DEPLOY / "logrotate.conf").read_text().replace("/var/lib/telnet-gateway", str(gateway.state))
    rules = re.sub(
        "systemctl .*",
        f"kill -HUP {gateway.process.pid}",
        rules.replace("su telnet-gateway telnet-gateway", ""),
    )
    (tmp_path / "rules").write_text(rules)
    assert (
        run(need("logrotate"), "--force", "--state", tmp_path / "status", tmp_path / "rules").returncode == 0
    )
    eventually(lambda: "reload failed" in gateway.log)
    gateway.session()
    eventually(lambda: gateway.audit("connect"))
    assert (
        (gateway.state / "audit.jsonl.1").read_text().count('"connect"') == len(gateway.audit("connect")) == 1
    )


def test_the_compose_file_fits_the_files_that_it_names():
    docker = DEPLOY / "docker"
    services = yaml.safe_load((docker / "compose.yaml").read_text())["services"]
    mounts = dict(
        volume.split(":")[:2][::-1] for service in services.values() for volume in service["volumes"]
    )
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service["ports"])
    assert all((docker / source).exists() for source in mounts.values() if source.startswith("."))
    metrics_port = tomllib.loads((docker / "config/gateway.toml").read_text())["metrics"]["listen"].split(
        ":"
    )[1]
    plain = (DEPLOY / "prometheus/prometheus.yml").read_text()
    assert (docker / "prometheus.yml").read_text() == plain.replace(
        "127.0.0.1:9727", f"gateway:{metrics_port}"
    )
    provider = yaml.safe_load((ROOT / "grafana/provisioning/dashboards/telnet-gateway.yaml").read_text())
    assert mounts[provider["providers"][0]["options"]["path"]].endswith("grafana/dashboards")


def test_the_dashboard_is_current_and_complete():
    committed = (ROOT / "grafana/dashboards/telnet-gateway.json").read_text()
    assert run(sys.executable, ROOT / "grafana/dashboard.py").stdout == committed, "run `make dashboard`"
    dashboard = json.loads(committed)
    assert [each["name"] for each in dashboard["templating"]["list"]] == [
        "datasource",
        "job",
        "instance",
        "host",
    ]
    for panel in (panel for panel in dashboard["panels"] if panel["type"] != "row"):
        assert panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
        assert not any("vector(0)" in target["expr"] for target in panel["targets"])
