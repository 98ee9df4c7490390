"""What a config file says, as frozen values. Field names are the file's keys."""

import ssl
from ipaddress import ip_address
from math import inf
from pathlib import Path
from typing import Literal

import attrs

from gateway.config.address import Address, Endpoint, IPNetwork, Networks
from gateway.config.destinations import Destinations
from gateway.config.logout import Logout
from gateway.protocol.logout import Idle

DEFAULT_METRICS = Address("127.0.0.1", 9727)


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


@attrs.frozen
class PortRange:
    """A table with a range of ports, as it was written. `Config.hosts` has its lines."""

    listen: Endpoint
    connect: Endpoint
    common: Host  # the settings of every port that is no exception
    exceptions: tuple[str, ...]  # the names of the lines that have a `ports.N` table


@attrs.frozen
class Config:
    """A whole config file. A reload makes a new one."""

    hosts: dict[str, Host]  # by `line`
    ranges: dict[str, PortRange] = attrs.Factory(dict)  # by the table's name
    state_dir: Path | None = None
    audit: Path | None = None  # None is stdout
    max_sessions: int = 10_000
    drain_timeout: float = 30.0
    metrics: Address | None = DEFAULT_METRICS
    path: Path | None = None  # None when the command line gave the settings
    sha256: str | None = None  # of the file's bytes
    tables: dict[str, list[Host]] = attrs.field(init=False)  # the same hosts, by `name`
    destinations: Destinations = attrs.field(init=False, eq=False)  # those that intercept, by their addresses

    @tables.default
    def _group_by_table(self) -> dict[str, list[Host]]:
        tables: dict[str, list[Host]] = {}
        for host in self.hosts.values():
            tables.setdefault(host.name, []).append(host)
        return tables

    @destinations.default
    def _index_destinations(self) -> Destinations:
        return Destinations(self.hosts.values())
