"""Peers that vanish without a FIN, in network namespaces that the test makes."""

import subprocess
import sys
import time
from functools import partial

import pytest

from tests.support.tools import eventually, namespace, need, privileged, running, within

GATEWAY_SIDE, CLIENT_SIDE = "192.0.2.1", "192.0.2.2"
# Inside the gateway's namespace: a host that says one word, and goes on talking if told to.
HOST = """
import socket, sys, time
with socket.create_server(("127.0.0.1", 2300)) as listener:
    print(flush=True)
    sock, _ = listener.accept()
    while True:
        sock.send(b".")
        time.sleep(0.1 if sys.argv[1] == "True" else 999)
"""


@pytest.fixture
def namespaces(stack):
    inside, outside = (stack.enter_context(namespace(suffix)) for suffix in "ab")
    ip = partial(privileged, "ip")
    ip("-n", inside, "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", outside)
    for name, address in ((inside, GATEWAY_SIDE), (outside, CLIENT_SIDE)):
        ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
        ip("-n", name, "link", "set", "wire", "up")
    vanish = partial(ip, "-n", outside, "address", "flush", "dev", "wire")
    return within(inside), within(outside), vanish


@pytest.mark.parametrize("host_talks", [False, True])
def test_a_client_that_vanishes_is_logged_out(launch, host, stack, namespaces, host_talks):  # ser2net 33
    inside, outside, vanish = namespaces
    stack.enter_context(
        running(*inside, sys.executable, "-c", HOST, host_talks, stdout=subprocess.PIPE)
    ).stdout.readline()
    host.address = "127.0.0.1:2300"
    keys = 'keepalive = "4s"\nlogout = { on_disconnect = "logout", command = ["true"] }'
    gateway = launch(keys, ip=GATEWAY_SIDE, prefix=inside)
    stack.enter_context(running(*outside, need("socat"), "-u", f"tcp:{GATEWAY_SIDE}:{gateway.port}", "-"))
    eventually(lambda: gateway.audit("connect"))
    vanish()
    assert gateway.logout().items() >= {"reason": "disconnect", "outcome": "confirmed"}.items()
    (close,) = eventually(lambda: gateway.audit("close"))
    assert "lost" in close["detail"]


def test_a_live_client_that_stops_reading_is_kept(launch):
    client, server = launch('keepalive = "2s"').session()
    sent = server.fill()
    time.sleep(5)
    client.expect(b"x" * sent)
