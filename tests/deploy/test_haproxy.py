"""deploy/haproxy.cfg, in real HAProxy, before two real gateways."""

import subprocess

from tests.support.gateways import QUICK
from tests.support.peers import echo
from tests.support.tools import PATIENCE, ROOT, eventually, free_port, is_listening, need, running

NOTICE = b"\r\nThe gateway is shutting down: this session will be closed in 30 seconds.\r\n"


def test_two_gateways_behind_haproxy(launch, host, stack, tmp_path):
    host.serve(echo)
    front, front_line, line = free_port(), free_port(), free_port()
    keys = 'proxy_protocol.accept_from = ["127.0.0.1"]\n'
    console = f'[hosts.console]\nlisten = "127.0.0.1:{line}"\nconnect = "{host.address}"\n'
    console += "exclusive = true\n" + keys + QUICK
    one, two = (
        launch(keys, directory=tmp_path / "one", more=console),
        launch(keys, directory=tmp_path / "two"),
    )
    config = (ROOT / "deploy/haproxy.cfg").read_text()
    for written, local in {
        "192.0.2.9:23": front,
        "192.0.2.9:7001": front_line,
        "192.0.2.11:2323": f"{one.port} port {one.metrics_port}",
        "192.0.2.12:2323": f"{two.port} port {two.metrics_port}",
        "192.0.2.11:7001": f"{line} port {one.metrics_port}",
    }.items():
        config = config.replace(written, f"127.0.0.1:{local}")
    (tmp_path / "haproxy.cfg").write_text(
        config.replace("port 9727", "").replace("maxconn 4000", "maxconn 200")
    )
    log = stack.enter_context((tmp_path / "haproxy.log").open("w"))
    stack.enter_context(
        running(
            need("haproxy"),
            "-db",
            "-f",
            log.name.replace(".log", ".cfg"),
            stdout=log,
            stderr=subprocess.STDOUT,
        )
    )
    eventually(lambda: is_listening(front) and is_listening(front_line))

    def call(port=front, notice=b""):
        client = one.call(port=port, source="127.0.0.77")
        client.send(b"hello")
        assert client.until(b"hello") in (b"hello", notice + b"hello")
        return client

    clients = [call() for _ in range(4)]
    for gateway in (one, two):
        assert [session["client"].split(":")[0] for session in gateway.sessions()] == ["127.0.0.77"] * 2
        assert gateway.audit("connect")[0]["client"].startswith("127.0.0.77:")
    call(front_line)
    assert b"busy" in one.call(port=front_line).rest()

    two.process.terminate()
    for _ in range(30):
        call(notice=NOTICE).close()  # a gateway's last callers may be told before their echo
    eventually(
        lambda: "gateway-2 is DOWN" in (text := (tmp_path / "haproxy.log").read_text()) and "503" in text
    )
    for client in clients:
        client.send(b"still here")
        client.until(b"still here")
        client.close()
    assert two.process.wait(PATIENCE) == 0
    assert (tmp_path / "haproxy.log").read_text().count("gateway-1 is DOWN") == 0
