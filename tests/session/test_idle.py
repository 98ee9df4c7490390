"""The idle clock across the gateway's own stalls, raw ports and the banner, on real sockets."""

import random
import signal
import socket
import time

import pytest

from gateway.net.leg import Leg
from tests.support.peers import DO, WILL
from tests.support.tools import eventually


@pytest.mark.parametrize("warning", ["1s", "off"])
def test_a_stopped_gateway_logs_out_no_one_who_typed_and_no_one_unwarned(launch, warning):
    gateway = launch(f'idle.timeout = "4s"\nidle.warning = "{warning}"')
    *typists, (sleeper, _) = (gateway.session() for _ in range(11))
    gateway.process.send_signal(signal.SIGSTOP)
    time.sleep(5.2)
    for client, _ in typists:
        client.send(b"\xff\xf1" * 200 + b"x")  # more commands than one turn reads
    resumed_at = time.monotonic()
    gateway.process.send_signal(signal.SIGCONT)
    assert (b"in 1 second" in sleeper.rest()) == (warning != "off")
    assert time.monotonic() - resumed_at >= 1
    for client, server in typists:
        server.until(b"x")
        server.send(b"echo")
        client.expect(b"echo")


def test_input_that_always_waits_does_not_put_off_the_logout(serve, monkeypatch):
    monkeypatch.setattr(Leg, "input_waits", True)
    gateway = serve('idle.timeout = "100ms"\nidle.warning = "off"')
    gateway.call()
    assert gateway.logout()["reason"] == "idle"


def test_a_download_that_a_slow_client_is_still_taking_is_not_idle(serve):
    gateway = serve('idle.timeout = "1m"')
    client, server = gateway.session()
    client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)  # what lies there is out of sight
    client.send(b"G")
    server.expect(b"G")
    stream = b"".join(b"\x02" + bytes([n % 256, 255 - n % 256]) + bytes(1026) for n in range(1, 257))
    stream = stream.replace(b"\xff", b"\xff\xff")
    sent = server.fill(stream)
    received = b""
    for _ in range(4):
        gateway.jump(45)
        goal = len(received) + 300_000
        while len(received) < goal:
            received += client.sock.recv(goal - len(received))
    assert sent > len(received) and received == (stream * 5)[: len(received)]
    assert gateway.metric("warnings_total") == 0


def test_a_raw_port_carries_any_byte_and_warns_in_text(serve):
    gateway = serve('protocol = "raw"\nidle.timeout = "15m"')
    client, server = gateway.call(inline=False), gateway.host.accept(inline=False)
    stream = DO + WILL + bytes.fromhex("fff2 fffb56 fffa2603 fffa18 ff")
    for sender, receiver in ((client, server), (server, client)):
        sender.send(stream)
        receiver.expect(stream)
    gateway.jump(840)
    client.expect(b"\r\nIdle: you will be logged out in 1 minute. Press a key to stay.\r\n")
    gateway.jump(60)
    assert b"\xff" not in client.rest() and server.rest() == b""
    assert gateway.logout()["reason"] == "idle" and gateway.metric("protocol_anomalies_total") == 0


def test_a_run_of_anomalies_earns_the_host_one_hint(launch):
    gateway = launch()
    noise = bytes(byte for n in random.Random(1).randbytes(30) for byte in (255, n % 200))
    client, server = gateway.session()
    server.send(noise[:6] + b"$")
    client.until(noise[:6] + b"$")
    for _ in range(3):
        assert gateway.log.count('"raw"') == (1 if gateway.metric("protocol_anomalies_total") > 3 else 0)
        client, server = gateway.session()
        server.send(noise)
        client.expect(noise)
        eventually(lambda: 'set protocol = "raw"' in gateway.log)


def test_the_banner_comes_before_the_hosts_first_byte_and_only_to_those_admitted(serve, host):
    host.serve(lambda sock: sock.sendall(b"login: "))
    gateway = serve('banner = "Authorised use only.\\nÜbung"\ndeny = ["127.0.0.2/32"]')
    assert gateway.call().rest() == "Authorised use only.\r\nÜbung\r\nlogin: ".encode()
    assert b"Authorised" not in gateway.call(source="127.0.0.2").rest()
    gateway.counts(1, "connections_refused_total", reason="denied")


def test_a_silent_host_does_not_keep_the_banner_back(serve):
    gateway = serve('banner = "Authorised use only."')
    client, server = gateway.call(), gateway.host.accept()
    client.expect(b"Authorised use only.\r\n")
    server.send(b"$ ")
    server.close()
    assert client.rest() == b"$ "
    client = gateway.call()
    gateway.host.accept().close()
    assert client.rest() == b"Authorised use only.\r\n"
