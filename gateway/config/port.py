"""The settings of one port, as frozen values. Field names are the file's keys."""

import ssl
from ipaddress import ip_address
from math import inf
from typing import Literal

import attrs

from gateway.config.address import Address, IPNetwork, Networks
from gateway.config.logout import Logout
from gateway.telnet.logout import Idle


@attrs.frozen
class ServerTls:
    """The certificate that a listener shows."""

    context: ssl.SSLContext
    expires: float  # the certificate's last moment, in Unix time


@attrs.frozen
class ClientRule:
    """One entry of a host's `clients`, already laid over that host's own limits."""

    networks: Networks  # its `from`
    idle: Idle
    max_duration: float


@attrs.frozen
class Host:
    """The settings of one port. A table with a range gives one for each port, and they share their values."""

    name: str  # the table's
    listen: Address
    connect: Address
    line: str = attrs.Factory(lambda self: self.name, takes_self=True)  # this port's own name
    in_range: bool = False
    description: str = ""
    protocol: Literal["telnet", "raw"] = "telnet"
    identify: bool = False
    banner: str = ""
    clients: tuple[ClientRule, ...] = ()
    intercept: bool = False
    network: IPNetwork | None = None  # when `connect` names one; a caller's Host has an address instead
    source: str = "gateway"  # or "client", or an IP address
    connect_timeout: float = 10.0
    keepalive: float = 120.0
    encryption: Literal["close", "refuse"] = "close"
    max_duration: float = inf
    max_sessions: int | None = None
    max_sessions_per_client: int | None = None
    counts_alone: bool = False  # a port with limits of its own; the others of a range count together
    allow: Networks | None = None
    deny: Networks = ()
    exclusive: bool = False
    idle: Idle = attrs.Factory(Idle)
    logout: Logout = attrs.Factory(Logout)
    tls: ServerTls | None = None
    connect_tls: ssl.SSLContext | None = None
    proxy_protocol: Networks = ()  # its `accept_from`
    proxy_send: Literal["v1", "v2"] | None = None  # `proxy_protocol.send`

    def for_client(self, client: Address) -> "Host":
        """These settings, with the limits of the first entry of `clients` that matches."""
        if self.clients:
            ip = ip_address(client.host)
            for rule in self.clients:
                if any(ip in network for network in rule.networks):
                    return attrs.evolve(self, idle=rule.idle, max_duration=rule.max_duration)
        return self
