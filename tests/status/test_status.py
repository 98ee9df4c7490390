"""The command `status`, and what it says needs a person."""

import json
import shlex
import signal
import sqlite3
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import trustme

from gateway import __version__
from tests.support.consoles import ConsoleServer, free_ports
from tests.support.gateways import QUICK, http_get
from tests.support.peers import DO, shell
from tests.support.tools import cli, eventually, free_port

STUCK = 'exclusive = true\nlogout.command = ["false"]\n'


def status(gateway):
    return json.loads(gateway.admin("status", "--json").stdout)


def concerns(gateway):
    return status(gateway)["attention"]


def paste(step):
    program, *arguments = shlex.split(step["command"])
    assert program == "telnet-gateway"
    return cli(*arguments)


def leave_a_job(gateway):
    client, server = gateway.session()
    client.send(b"x")
    server.expect(b"x")
    client.send(DO)
    client.rest()


def test_a_gateway_at_rest(launch, host):
    host.serve(shell)
    gateway = launch(QUICK)
    gateway.call(), gateway.call()
    first, _ = eventually(lambda: len(live := gateway.sessions()) == 2 and live)
    gateway.admin("logout", first["id"])
    report = eventually(lambda: (report := status(gateway))["sessions"] == 1 and report)
    assert report["lines"] == dict.fromkeys(
        ["free", "busy", "held", "working", "logging_out", "quarantined"], 0
    )
    assert report["logouts_last_hour"] == {"confirmed": 1, "unconfirmed": 0, "failed": 0}
    assert 0 < report["uptime_seconds"] < 60
    first_line, *rest = gateway.admin("status").stdout.splitlines()
    assert first_line.startswith(f"telnet-gateway {__version__}, up ")
    assert rest == [
        "",
        "Sessions  1",
        "Lines     none",
        "Logouts   1 confirmed in the last hour",
        "",
        "Nothing needs a person.",
    ]
    gateway.stop()
    assert "not running" in gateway.admin("status").stderr


def test_the_command_for_a_stuck_line_can_be_pasted_and_frees_it(launch, tmp_path):
    gateway = launch(STUCK, directory=tmp_path / "it's $here")
    leave_a_job(gateway)
    (concern,) = eventually(lambda: concerns(gateway))
    assert (concern["kind"], concern["names"]) == ("quarantined", ["vax"])
    assert gateway.logout()["detail"] in concern["detail"]
    assert "by itself" not in concern["detail"], "without a script, nothing listens"
    assert concern["steps"][0]["command"] in gateway.admin("status").stdout

    gateway.configure(STUCK.replace("false", "true"))
    gateway.admin("reload")
    assert paste(concern["steps"][0]).returncode == 0
    eventually(lambda: status(gateway)["lines"]["free"] == 1)
    assert concerns(gateway) == []


def test_many_stuck_lines_are_one_concern_and_no_command_touches_the_others(launch, stack):
    server, listen = stack.enter_context(ConsoleServer(free_ports(8))), free_ports(8)
    span = '{} = "127.0.0.1:{}-{}"\n'.format
    rack = span("listen", listen[0], listen[-1]) + span("connect", server.ports[0], server.ports[-1])
    gateway = launch(more=f"[hosts.cs1]\n{rack}{STUCK}")
    clients = [gateway.call(port=port) for port in listen]
    for client in clients:
        client.send(b"I am root\r")
        client.until(b"$ ")
    for client in clients[1:]:
        client.close()
    eventually(lambda: status(gateway)["lines"]["quarantined"] == 7)
    (concern,) = concerns(gateway)
    assert concern["names"] == [f"cs1-{port}" for port in server.ports[1:]]
    assert all(concern["names"][0] in paste(step).stdout for step in concern["steps"])
    assert status(gateway)["lines"]["busy"] == 1


def test_a_job_left_on_a_host_that_is_no_line(launch):
    gateway = launch('logout.command = ["false"]')
    leave_a_job(gateway)
    (concern,) = eventually(lambda: concerns(gateway))
    assert concern["title"] == "A job may be left on vax"
    assert gateway.logout()["session"] in paste(concern["steps"][0]).stdout


def test_a_quarantine_that_no_table_leads_to(launch):
    gateway = launch(STUCK)
    leave_a_job(gateway)
    eventually(lambda: concerns(gateway))
    text = gateway.path.read_text()
    gateway.path.write_text(
        text.replace("hosts.vax", "hosts.pdp").replace(gateway.host.address, f"127.0.0.1:{free_port()}")
    )
    assert gateway.admin("reload").returncode == 0
    (concern,) = concerns(gateway)
    assert (concern["kind"], concern["names"]) == ("orphaned_quarantine", ["vax"])
    assert paste(concern["steps"][0]).returncode == 0
    assert concerns(gateway) == []


def test_a_failed_reload_and_an_unreachable_host_last_until_they_are_mended(launch):
    gateway = launch()
    good = gateway.path.read_text()
    gateway.path.write_text(good.replace(gateway.host.address, f"127.0.0.1:{free_port()}"))
    gateway.admin("reload")
    gateway.call().rest()
    gateway.configure('"bogus\\u001b[2J" = 1')
    gateway.admin("reload")
    unreachable, reload = concerns(gateway)
    assert unreachable["title"] == "Callers could not reach vax" and "bogus" in reload["detail"]
    assert "\x1b" not in gateway.admin("status").stdout

    gateway.path.write_text(good)
    assert paste(reload["steps"][0]).returncode == 0
    gateway.session()
    assert concerns(gateway) == []


def test_a_full_gateway_and_a_certificate_near_its_end(launch, tmp_path):
    certificate = trustme.CA().issue_cert("localhost", not_after=datetime.now(UTC) + timedelta(hours=60))
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    secure = f'listen = "127.0.0.1:{free_port()}"\nconnect = "127.0.0.1:{free_port()}"\n'
    more = f'[hosts.secure]\n{secure}tls = {{ cert = "cert.pem", key = "cert.pem" }}'
    gateway = launch(gateway="max_sessions = 1", more=more)
    gateway.session()
    assert [each["title"] for each in concerns(gateway)] == [
        "Sessions are near their limit: 1 of 1",
        "The certificate of secure expires within 3 days",
    ]


def test_a_journal_and_an_audit_log_that_cannot_be_written(launch, stack):
    gateway = launch(STUCK, gateway='audit = "/dev/full"')
    lock = sqlite3.connect(gateway.state / "journal.db", isolation_level=None)
    stack.callback(lock.close)
    lock.execute("BEGIN EXCLUSIVE")
    client, _ = gateway.session()
    client.send(b"x")
    eventually(lambda: [each["kind"] for each in concerns(gateway)] == ["journal", "audit"])
    lock.execute("ROLLBACK")
    eventually(lambda: [each["kind"] for each in concerns(gateway)] == ["audit"])


def test_who_is_past_a_limit_that_only_warns(launch):
    gateway = launch('idle.timeout = "1s"\nidle.action = "warn"')
    gateway.session()
    eventually(lambda: status(gateway)["sessions_past_limit"] == 1)
    assert "Sessions  1, 1 past the idle limit" in gateway.admin("status").stdout
    assert "past the limit" in gateway.admin("sessions").stdout


@pytest.fixture
def at_a_shell(launch, stack):
    def start(keys, **options):
        server = stack.enter_context(ConsoleServer(free_ports(1)))
        ((port, console),) = server.consoles.items()
        gateway = launch(QUICK + keys, **options)
        gateway.host = SimpleNamespace(address=f"127.0.0.1:{port}")
        gateway.configure(QUICK + keys, **options)
        gateway.admin("reload")
        client = gateway.call()
        client.send(b"I am root\r")
        client.until(b"$ ")
        return gateway, client, console

    return start


@pytest.mark.parametrize("keys", ["exclusive = true", 'logout.on_disconnect = "logout"'])
def test_a_working_command_is_shown_and_needs_nobody(at_a_shell, keys):
    page = f"127.0.0.1:{free_port()}"
    gateway, client, console = at_a_shell(keys, more=f'[status]\nlisten = "{page}"')
    client.send(b"make inf\r")
    client.until(b"Compiling...\r\n")
    client.close()
    (entry,) = eventually(lambda: gateway.audit("working"))
    (wait,), id = status(gateway)["working"], entry["session"]
    assert (wait["id"], wait["host"], wait["reason"]) == (id, "vax", "disconnect")
    result = gateway.admin("status")
    assert (
        f"Waiting for 1 working command:\n  vax: from {entry['client']}, session {id}, for" in result.stdout
    )
    assert result.returncode == 0 and "Nothing needs a person." in result.stdout
    assert [each["state"] for each in gateway.sessions()] == ["working"]
    assert "</span> 1 working</span>" in http_get(f"http://{page}/")[1]
    assert (
        gateway.metric("sessions_working") == gateway.metric("logout_waits_total", reason="disconnect") == 1
    )

    if "exclusive" in keys:
        gateway.stop(signal.SIGKILL)
        gateway.start().counts(1, "logout_waits_total", reason="recovery")
        assert gateway.sessions() == [] and [each["id"] for each in status(gateway)["working"]] == [id]
        assert f"session {id}; its logout waits" in gateway.admin("lines", "--state", "working").stdout
        assert gateway.metric("sessions_working") == gateway.metric("lines", state="working") == 1
        assert gateway.metric("line_quarantined") == 0

    assert not console.interrupted and gateway.admin("logout", id).returncode == 0
    assert gateway.metric("sessions_working") == 0 and status(gateway)["working"] == []


def test_a_line_that_is_listened_to_may_need_no_command(at_a_shell):
    gateway, client, console = at_a_shell('exclusive = true\nlogout.timeout = "1s"')
    console.stuck = True
    client.send(DO)
    (concern,) = eventually(lambda: concerns(gateway))
    assert "frees the line by itself" in concern["detail"]
    assert concern["steps"][0]["purpose"].startswith("If it stays quarantined, ")
