"""A routed site in three network namespaces: clients, the gateway's machine, and hosts."""

import ctypes
import socket
from contextlib import ExitStack, contextmanager

from tests.support.gateways import GatewayProcess
from tests.support.peers import Peer
from tests.support.tools import PATIENCE, namespace, need, privileged, run, within

CLIENT, CLIENT_6, OTHER_CLIENT = "198.51.100.2", "2001:db8:c::2", "198.51.100.3"
GATEWAY, GATEWAY_6, GATEWAY_ALIAS = "192.0.2.1", "2001:db8:a::1", "192.0.2.2"
HOST, HOST_6, OTHER_HOST = "192.0.2.10", "2001:db8:a::10", "192.0.2.11"
_CLONE_NEWNET = 0x40000000


@contextmanager
def inside(name):
    """Sockets and processes that this thread makes meanwhile belong to that namespace."""
    setns = ctypes.CDLL(None).setns
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{name}") as there:
        assert setns(there.fileno(), _CLONE_NEWNET) == 0
        try:
            yield
        finally:
            assert setns(home.fileno(), _CLONE_NEWNET) == 0


def table(name, connect, keys="", listen="127.0.0.1:2323"):
    return f'[hosts.{name}]\nlisten = "{listen}"\nconnect = "{connect}"\n{keys}\n'


class _Gateway(GatewayProcess):
    """Its hosts are given whole, and not as the keys of one."""

    def configure(self, keys="", *, gateway="", more=""):
        self.path.write_text(
            '[gateway]\nstate_dir = "state"\n'
            f'[profiles.quick]\nsettle = "300ms"\ninterrupt = ["<ctrl-c>"]\nsend = "exit<enter>"\n{keys}'
        )


class Site(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self._directory = directory

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.close()
            raise
        return self

    def _build(self):
        need("nft")
        self.clients, self.router, self.hosts = (self.enter_context(namespace(each)) for each in "crh")
        for wire, name in (("near", self.clients), ("far", self.hosts)):
            privileged(
                "ip", "-n", self.router, "link", "add", wire, "type", "veth", "peer", wire, "netns", name
            )
        near, near_6 = "198.51.100.1", "2001:db8:c::1"
        self._wire(self.router, "near", [near, near_6])
        self._wire(self.router, "far", [GATEWAY, GATEWAY_6, GATEWAY_ALIAS])
        self._wire(self.clients, "near", [CLIENT, CLIENT_6, OTHER_CLIENT], routers=[near, near_6])
        self._wire(self.hosts, "far", [HOST, HOST_6, OTHER_HOST], routers=[GATEWAY, GATEWAY_6])
        self.shell("cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding")

    def _wire(self, name, wire, addresses, routers=()):
        lines = [f"echo 0 >/proc/sys/net/ipv6/conf/{wire}/accept_dad", f"ip link set {wire} up"]
        lines += [f"ip address add {ip}/{'64 nodad' if ':' in ip else 24} dev {wire}" for ip in addresses]
        lines += [f"ip route add default via {ip}" for ip in routers]
        self.shell("\n".join(lines), name)

    def shell(self, script, name=None):
        """Run it on the gateway's machine, unless another is named. It must succeed in silence."""
        with inside(name or self.router):
            result = run("sh", "-ec", f"PATH=$PATH:/usr/sbin:/sbin\n{script}", cwd=self._directory)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    def gateway(self, hosts, *, prefix=()):
        """It is not started yet."""
        return _Gateway(self._directory, None, hosts, prefix=[*within(self.router), *prefix])

    def launch(self, hosts, *, firewall=True):
        gateway = self.enter_context(self.gateway(hosts))
        if firewall:
            self.load_firewall(gateway)
        return gateway

    def load_firewall(self, gateway, *flags):
        printed = gateway.admin("firewall", *flags)
        assert printed.returncode == 0, printed.stderr
        self.shell(printed.stdout)
        return printed.stdout

    def listen(self, port, name=None):
        """A listener for all of the hosts' addresses."""
        with inside(name or self.hosts):
            listener = socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
        listener.settimeout(PATIENCE)
        return self.enter_context(listener)

    def call(self, ip, port, source=None):
        with inside(self.clients):
            return Peer(self.enter_context(socket.create_connection((ip, port), PATIENCE, source)))

    def accept(self, listener):
        """The host's end of the next connection, its address, and its caller's."""
        sock, caller = listener.accept()
        self.enter_context(sock)
        return Peer(sock), sock.getsockname()[0].removeprefix("::ffff:"), caller[0].removeprefix("::ffff:")
