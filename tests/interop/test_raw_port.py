"""A real raw ser2net port, with a real shell behind it."""

import random

from tests.support.hosts import PROMPT, SerialLine, log_in
from tests.support.peers import DO
from tests.support.tools import eventually, free_port, is_listening, need, running


def test_ymodem_carries_any_byte_and_the_logout_is_confirmed(launch, stack, tmp_path):
    line = stack.enter_context(SerialLine(tmp_path / "host"))
    port, config = free_port(), tmp_path / "raw.yaml"
    config.write_text(
        f"connection: &line\n  accepter: tcp,127.0.0.1,{port}\n"
        f"  connector: serialdev(nouucplock),{line.directory / 'near'},115200n81,local\n"
    )
    stack.enter_context(running(need("ser2net"), "-n", "-u", "-c", config))
    eventually(lambda: is_listening(port))
    line.address = f"127.0.0.1:{port}"
    payload = DO + random.Random(4).randbytes((256 << 10) - len(DO))
    (line.home / "data").write_bytes(payload)

    gateway = launch('protocol = "raw"\nexclusive = true\nlogout.profile = "unix"', before=line)
    client = gateway.call()
    log_in(client)
    client.send(f"nohup sleep 999 >/dev/null 2>&1 & {need('sb')} -kq data\r".encode())
    eventually(lambda: "sb" in line.jobs().values())
    client.within(0.3)
    client.sock.settimeout(None)
    with running(need("rb"), "-q", cwd=tmp_path, stdin=client.sock, stdout=client.sock) as receiver:
        assert receiver.wait(60) == 0
    assert (tmp_path / "data").read_bytes() == payload

    client.sock.settimeout(40)
    client.send(b"\r")
    client.until(PROMPT)
    assert "sleep" in line.jobs().values()
    assert gateway.admin("logout", "--all").returncode == 0
    assert b"You have been logged out." in client.rest()
    assert (gateway.logout()["outcome"], line.jobs()) == ("confirmed", {})
    assert gateway.metric("protocol_anomalies_total") == 0
