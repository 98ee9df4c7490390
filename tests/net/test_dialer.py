"""The source address and port of a connection to a host, in a network namespace with few ports."""

import socket
import struct
from pathlib import Path

import attrs
import pytest
import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.net.dialer import Dialer
from tests.support.site import inside
from tests.support.tools import PATIENCE, namespace

PORTS = range(30000, 30006)
CLIENT = Address("127.0.0.77", PORTS[0])
HOST = Host("vax", listen=Address("127.0.0.1", 2323), connect=Address("127.0.0.1", 23))


@pytest.fixture
def listener(stack, monkeypatch):
    stack.enter_context(inside(stack.enter_context(namespace("ports"))))
    Path("/proc/sys/net/ipv4/ip_local_port_range").write_text(f"{PORTS[0]} {PORTS[-1]}")
    monkeypatch.setattr("gateway.net.dialer._BORROWED_PORTS", PORTS)
    return stack.enter_context(socket.create_server(("0.0.0.0", 23)))


async def dial(dialer, host, client=CLIENT):
    sock = await dialer.connect(host, client, trio.current_time() + PATIENCE)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # a close frees its port
    return sock


@pytest.mark.parametrize(
    ("source", "ip"), [("gateway", "127.0.0.1"), ("127.0.0.5", "127.0.0.5"), ("client", CLIENT.host)]
)
async def test_the_host_never_hears_from_a_reserved_port(listener, source, ip):
    dialer, host = Dialer(), attrs.evolve(HOST, source=source)
    for port in [*PORTS, PORTS[3]]:
        dialer.reserve(Address(ip, port), host.connect)
    dialer.unreserve(Address(ip, PORTS[3]), host.connect)
    with pytest.raises(OSError, match="source port"):
        await dial(dialer, host)

    dialer.unreserve(Address(ip, PORTS[3]), host.connect)
    for _ in range(20):
        with await dial(dialer, host):
            accepted, caller = listener.accept()
        accepted.close()
        assert caller == (ip, PORTS[3])

    dialer.reserve(Address(ip, PORTS[3]), host.connect)
    (await dial(dialer, attrs.evolve(host, connect=Address("127.0.0.2", 23)))).close()  # another host


async def test_a_borrowed_address_gets_no_port_that_its_client_calls_from(listener, stack):
    dialer, host = Dialer(), attrs.evolve(HOST, source="client")
    elsewhere = attrs.evolve(host, connect=Address("127.0.0.2", 23))
    for port in PORTS[:2]:
        stack.enter_context(await dial(dialer, elsewhere, Address(CLIENT.host, port)))
    socks = [stack.enter_context(await dial(dialer, host, Address(CLIENT.host, PORTS[2]))) for _ in range(3)]
    assert {sock.getsockname()[1] for sock in socks} == set(PORTS[3:])


async def test_a_client_of_the_other_ip_version_is_not_passed_off_as_the_gateway():
    with pytest.raises(OSError, match="same IP version as the source, 2001:db8::1"):
        await dial(Dialer(), attrs.evolve(HOST, source="client"), Address("2001:db8::1", 1))
