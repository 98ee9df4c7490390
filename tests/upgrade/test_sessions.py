"""`upgrade` on a real process, with sessions in each state."""

import json
import re
import signal
import socket
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import trustme

from tests.support.gateways import QUICK
from tests.support.peers import DO, WILL, WONT, Peer, echo, shell
from tests.support.streams import Streams
from tests.support.tools import PATIENCE, eventually, free_port, script

LINE = QUICK + "exclusive = true\n"


def upgrade(gateway, *flags):
    result = gateway.admin("upgrade", "--json", *flags)
    assert result.returncode == 0, result.stderr + gateway.log
    return json.loads(result.stdout)


def states(gateway):
    return [row["state"] for row in json.loads(gateway.admin("lines", "--json").stdout)]


def test_streams_lose_nothing_and_no_caller_is_refused(launch, host):
    gateway = launch()
    with Streams(host.listener, gateway.port, 50, interval=0.05) as streams:
        for _ in range(2):
            streams.wait_for_traffic()
            assert upgrade(gateway)["sessions"] > 50
        streams.wait_for_traffic()
    gateway.counts(0, "sessions_active")
    assert gateway.metric("sessions_total") == 51 + streams.callers
    eventually(lambda: len(gateway.audit("close")) == 51 + streams.callers)
    assert len({entry["session"] for entry in gateway.audit("connect")}) == 51 + streams.callers


def test_a_session_keeps_its_id_user_and_line_and_history_sees_no_crash(launch, host):
    gateway = launch(LINE + "identify = true")
    client, server = gateway.call(), host.accept()
    for said, typed in ((b"login: ", b"ada\r\n"), (b"ada\r\nPassword: ", b"secret\r\n"), (b"\r\n$ ", b"l")):
        server.send(said)
        client.expect(said)
        time.sleep(0.5)
        client.send(typed)
        server.expect(typed)
    before = eventually(lambda: [each for each in gateway.sessions() if each["user"]])[0]
    assert "1 session kept" in gateway.admin("upgrade").stdout
    (after,) = gateway.sessions()
    assert after.pop("age_seconds") > before.pop("age_seconds")
    assert after.pop("idle_seconds") > before.pop("idle_seconds")
    assert after == before and b"busy" in gateway.call().rest()
    assert not host.was_called() and not server.within(0.1)

    client.send(DO)
    with ThreadPoolExecutor() as pool:
        pool.submit(shell, server.sock)
        assert gateway.logout().items() >= {"outcome": "confirmed", "user": "ada"}.items()
    gateway.stop()
    events = [entry["event"] for entry in gateway.audit()]
    assert events == ["start", "connect", "login", "upgrade", "refuse", "logout", "close", "stop"]
    (row,) = [row for row in json.loads(gateway.admin("history", "--json").stdout) if row.get("user")]
    assert (row["session"], row["outcome"]) == (before["id"], "confirmed")


def test_a_command_that_is_cut_in_two_is_still_understood(launch):
    gateway = launch('logout.requests = "refuse"')
    client, server = gateway.session()
    client.send(b"a" + DO[:2])
    server.expect(b"a")
    upgrade(gateway)
    client.send(DO[2:] + b"b")
    client.expect(WONT)
    server.expect(b"b")


def test_back_pressure_holds_both_ways(launch):
    gateway = launch()
    client, server = gateway.session()
    pattern = bytes(range(1, 252))
    up, down = client.fill(pattern * 16), server.fill(pattern * 16)
    upgrade(gateway)
    assert client.fill(b"more" * 1024) < 1 << 20
    server.expect((pattern * (up // 251 + 1))[:up])
    client.expect((pattern * (down // 251 + 1))[:down])


def test_a_half_closed_client_gets_the_hosts_last_words(launch):
    gateway = launch()
    client, server = gateway.session()
    client.sock.shutdown(socket.SHUT_WR)
    assert server.rest() == b""
    assert upgrade(gateway)["sessions"] == 1
    server.send(b"bye")
    server.close()
    assert client.rest() == b"bye"
    gateway.counts(1, "sessions_closed_total", reason="detach")


def test_a_session_that_is_over_still_delivers_its_output(launch, host):
    gateway = launch()
    client, server = gateway.session()
    server.send(b"x" * 500_000)
    server.close()
    gateway.counts(1, "sessions_closed_total")
    assert upgrade(gateway)["sessions"] == 0
    client.send(b"typing on, which would draw a reset from a socket that was just closed")
    assert client.rest() == b"x" * 500_000


def test_a_warning_stands_and_the_idle_logout_follows(launch):
    gateway = launch('idle = { timeout = "7s", warning = "6s" }')
    client, _server = gateway.session()
    client.until(b"stay.\r\n")
    upgrade(gateway)
    assert WILL not in client.rest()
    assert gateway.logout()["reason"] == "idle" and gateway.logout()["idle_seconds"] >= 7
    assert len(gateway.audit("warning")) == 1


def test_a_session_keeps_the_settings_that_it_began_with(launch):
    gateway = launch('logout.requests = "refuse"\nmax_sessions = 2')
    old, _server = gateway.session()
    gateway.configure("max_sessions = 2")
    upgrade(gateway)
    new, _server = gateway.session()
    assert b"full" in gateway.call().rest()
    for client, answer in ((old, WONT), (new, WILL)):
        client.send(DO)
        client.expect(answer)


def test_a_logout_under_way_ends_first(launch, host, tmp_path):
    script(tmp_path / "slow", f"while [ ! -e {tmp_path}/go ]; do sleep 0.05; done")
    gateway = launch('logout.command = ["./slow"]')
    client, _server = gateway.session()
    client.send(DO)
    with ThreadPoolExecutor() as pool:
        upgraded = pool.submit(upgrade, gateway)
        eventually(lambda: "passed its trial" in gateway.log)
        assert "another upgrade is under way" in gateway.admin("upgrade").stderr
        gateway.session()
        (tmp_path / "go").touch()
        assert upgraded.result()["sessions"] == 1
    assert b"logged out" in client.rest()
    assert [entry["event"] for entry in gateway.audit() if "outcome" in entry] == ["logout", "upgrade"]


def test_logouts_that_never_let_up_do_not_keep_an_upgrade_off(launch, host, tmp_path):
    host.serve(echo)
    script(tmp_path / "slow", "sleep 0.5")
    gateway = launch('logout = { command = ["./slow"], on_disconnect = "logout" }')
    clients = [gateway.call() for _ in range(200)]
    gateway.counts(200, "sessions_active")
    with ThreadPoolExecutor() as pool:
        upgraded = pool.submit(upgrade, gateway)
        while not upgraded.done():
            clients.pop().close()
            time.sleep(0.1)
        upgraded.result()
    gateway.logout(200 - len(clients))
    logouts = gateway.audit("logout")
    assert {(each["reason"], each["outcome"]) for each in logouts} == {("disconnect", "confirmed")}
    assert len({each["session"] for each in logouts}) == len(logouts) == 200 - len(clients)


def test_a_quarantine_and_an_invitation_stand(launch):
    gateway = launch('exclusive = true\nlogout.command = ["false"]')
    client, server = gateway.session()
    client.send(b"x")
    server.expect(b"x")
    client.close()
    eventually(lambda: states(gateway) == ["quarantined"])
    gateway.admin("release", "vax", "--to", "127.0.0.2")
    upgrade(gateway)
    assert b"quarantined" in gateway.call().rest()
    gateway.call(source="127.0.0.2")
    eventually(lambda: states(gateway) == ["busy"])


def test_after_a_crash_of_the_new_program_the_journal_holds(launch, host):
    gateway = launch('exclusive = true\nlogout.command = ["true"]')
    client, server = gateway.session()
    client.send(b"x")
    server.expect(b"x")
    upgrade(gateway)
    assert not gateway.audit("logout")
    gateway.stop(signal.SIGKILL)
    assert gateway.start().logout()["reason"] == "recovery"


def test_tls_sessions_are_named_and_end_only_by_force(launch, host, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "gw.pem")
    gateway = launch(
        more=f'[hosts.safe]\nlisten = "127.0.0.1:{port}"\nconnect = "{host.address}"\n'
        'tls = { cert = "gw.pem", key = "gw.pem" }\nlogout = { command = ["true"], on_disconnect = "logout" }'
    )
    context = ssl.create_default_context()
    authority.configure_trust(context)
    with context.wrap_socket(gateway.call(port=port).sock, server_hostname="127.0.0.1") as sock:
        host.accept()
        client, server = gateway.session()
        secured = gateway.sessions()[0]["id"]
        refused = gateway.admin("upgrade")
        assert refused.returncode == 1 and secured in refused.stderr and "--force" in refused.stderr
        assert len(gateway.sessions()) == 2
        assert upgrade(gateway, "--force").items() >= {"ended": [secured], "sessions": 1}.items()
        assert b"being upgraded" in Peer(sock).rest()
    assert gateway.logout().items() >= {"session": secured, "outcome": "confirmed"}.items()
    client.send(b"still here")
    server.expect(b"still here")


def test_force_does_not_wait_for_the_command_of_a_tls_session(launch, host, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "gw.pem")
    authority.configure_trust(context)
    gateway = launch('exclusive = true\nlogout.profile = "quick"\ntls = { cert = "gw.pem", key = "gw.pem" }')
    with context.wrap_socket(gateway.call().sock, server_hostname="127.0.0.1") as sock:
        client, server = Peer(sock), host.accept()
        for keys, output in ((b"\r", b"\r\n$ "), (b"make\r", b"make\r\nCompiling...\r\n")):
            client.send(keys)
            server.expect(keys)
            server.send(output)
            client.until(output)
        upgrade(gateway, "--force")
        assert b"goes on working" in client.rest()
    assert [each["state"] for each in gateway.sessions()] == ["working"]


def test_systemd_hears_that_the_new_program_is_ready_and_nothing_leaks(launch, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name := f"\0telnet-gateway-{free_port()}")
        systemd.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + name[1:])
        gateway = launch('logout.command = ["sh", "-c", "env >env; grep SigBlk /proc/self/status >>env"]')
        client, _server = gateway.session()

        def descriptors():
            listing = subprocess.check_output(["ls", "-l", f"/proc/{gateway.process.pid}/fd"], text=True)
            return sorted(re.sub(r"\[\d+\]", "", each) for each in re.findall("-> (.*)", listing))

        eventually(lambda: any("journal.db-wal" in each for each in descriptors()))
        before = descriptors()
        upgrade(gateway)
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1"] * 2
        eventually(lambda: descriptors() == before)
    client.send(DO)
    gateway.logout()
    assert "HANDOVER" not in (tmp_path / "env").read_text()
    assert "SigBlk:\t0000000000000000" in (tmp_path / "env").read_text()


def test_a_held_line_waits_on_for_its_own_caller(launch):
    gateway = launch('exclusive = true\nlogout = { command = ["true"], grace = "2m" }')
    client, server = gateway.session()
    client.send(b"make\r\n")
    server.expect(b"make\r\n")
    client.close()
    eventually(lambda: states(gateway) == ["held"])
    server.send(b"before, ")
    held = gateway.sessions()[0]["id"]
    upgrade(gateway)
    server.send(b"and after")
    assert b"busy" in gateway.call(source="127.0.0.2").rest()
    client = gateway.call()
    client.until(b"before, and after")
    client.send(b"ls")
    server.until(b"ls")
    assert eventually(lambda: gateway.audit("connect")[1:])[0]["resumes"] == held
    assert not gateway.audit("logout")


def test_a_raw_session_stays_raw_after_its_config_and_its_command_have_gone(launch, tmp_path):
    script(tmp_path / "gone", "true")
    gateway = launch('protocol = "raw"\nlogout.command = ["./gone"]')
    client, server = gateway.session()
    gateway.configure()
    (tmp_path / "gone").unlink()
    for _ in range(2):
        upgrade(gateway)
    client.send(DO)
    server.expect(DO)


def test_a_kept_client_stays_after_a_logout(launch):
    gateway = launch(
        'exclusive = true\nidle = { timeout = "4s", warning = "1s" }\n'
        'logout = { command = ["true"], keep_connection = true }'
    )
    client, server = gateway.session()
    client.send(b"x")
    server.expect(b"x")
    upgrade(gateway)
    assert gateway.logout().items() >= {"reason": "idle", "outcome": "confirmed"}.items()
    assert upgrade(gateway)["sessions"] == 1
    client.send(b"next")
    server.expect(b"next")
