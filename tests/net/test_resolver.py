"""Names whose lookup hangs. The system's resolver is replaced, so no name server is asked."""

import socket
import threading

import pytest
import trio
import trio.testing

from gateway.config.address import Address
from gateway.net.resolver import Resolver
from tests.support.peers import echo
from tests.support.tools import PATIENCE, eventually, free_port


class Names:
    """`hangs*.example` waits for `healed`, `missing.example` does not exist, and the rest are loopback."""

    def __init__(self):
        self.asked = []
        self.healed = threading.Event()
        self._real = socket.getaddrinfo

    def getaddrinfo(self, name, *args, **kwargs):
        if not name.endswith(".example"):
            return self._real(name, *args, **kwargs)
        self.asked.append(name)
        if name.startswith("hangs"):
            self.healed.wait(PATIENCE)
        if name.startswith("missing"):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return self._real("127.0.0.1", *args, **kwargs)


@pytest.fixture
def names(monkeypatch, stack):
    names = Names()
    monkeypatch.setattr(socket, "getaddrinfo", names.getaddrinfo)
    stack.callback(names.healed.set)
    return names


async def test_lookups_of_one_name_share_a_thread_and_threads_are_bounded(names):
    resolver, found = Resolver(most_threads=2), []

    async def look_up(name, port):
        found.extend(where for _, where in await resolver.resolve(Address(name, port)))

    async with trio.open_nursery() as nursery:
        for port in range(1, 49):
            nursery.start_soon(look_up, "hangs.example", port)
        await look_up("well.example", 49)
        with pytest.raises(OSError, match="not known"):
            await look_up("missing.example", 1)
        for name, port in (("hangs2.example", 50), ("hangs3.example", 51)):
            nursery.start_soon(look_up, name, port)
            await trio.testing.wait_all_tasks_blocked(0.05)
        assert "hangs3.example" not in names.asked and len(found) == 1
        names.healed.set()
    assert sorted(found) == [("127.0.0.1", port) for port in range(1, 52)]
    assert names.asked.count("hangs.example") == 1


def test_a_name_that_hangs_hurts_only_its_own_host(serve, host, names):
    host.serve(echo)
    host.address = f"well.example:{host.port}"
    stuck_port, new_port = free_port(), free_port()
    stuck = f'[hosts.stuck]\nlisten = "127.0.0.1:{stuck_port}"\nconnect = "hangs.example:23"\n'
    gateway = serve(more=stuck)
    waiting = [gateway.call(port=stuck_port) for _ in range(50)]
    eventually(lambda: "hangs.example" in names.asked)

    gateway.configure(
        more=stuck + f'[hosts.new]\nlisten = "here.example:{new_port}"\nconnect = "{host.address}"'
    )
    gateway.inside(gateway.gateway.reload)
    for port in (gateway.port, new_port):
        client = gateway.call(port=port)
        client.send(b"hello")
        client.expect(b"hello")
    assert gateway.metric("sessions_active") == 2
    gateway.jump(10)
    assert all(b"unreachable" in caller.rest() for caller in waiting)
