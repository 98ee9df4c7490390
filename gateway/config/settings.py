"""What a config file says, as frozen values. Field names are the file's keys."""

import json
import ssl
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from hashlib import sha256
from ipaddress import ip_address
from math import inf
from pathlib import Path
from typing import Any, Literal

import attrs

from gateway.config.access import Access
from gateway.config.address import Address, Endpoint, IPNetwork, Networks, as_network
from gateway.device.outcome import Method
from gateway.device.profile import Keys, Profile
from gateway.telnet.logout_option import Idle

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
class LogoutSettings:
    """When a host's jobs are ended, and how."""

    requests: Literal["accept", "refuse"] = "accept"
    on_disconnect: Literal["detach", "logout"] = "detach"
    profile: Profile | None = None
    command: tuple[str, ...] = ()
    methods: tuple[Method, ...] = ()
    patience: float = 3600.0  # for so long a working command is left to finish
    timeout: float = 30.0
    hands_off_timeout: float = 600.0  # takes the place of `timeout` while the script may only listen
    quiet: float = 60.0  # so much silence shows that a command waits for the user, or that no restart goes on
    avoid: tuple[Keys, ...] = ()  # keys that are never sent to this host
    keep_trace: bool = False  # store the screen and the dialogue of a logout that was not confirmed
    trust_connection: bool = False  # a hang-up or a login prompt on a line is the device's own
    grace: float = 0.0  # for so long a line is held for a client that has gone
    keep_connection: bool = False  # a limit logs the device out, and the client stays
    quarantine: bool = True
    retry: bool = True  # a quarantined line is listened to, and tried again on new evidence
    directory: Path | None = None  # where the command runs: beside the config file

    @property
    def has_login(self) -> bool:
        return not self.profile or self.profile.has_login

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the command and the profile. The journal stores it, as a command may hold a secret."""
        identity = json.dumps([self.command, self.profile and self.profile.name])
        return sha256(identity.encode()).hexdigest()[:16]


@attrs.frozen
class RecordSettings:
    """A host's `record` table."""

    when: Literal["off", "sessions", "always"] = "off"
    keep: float = 30 * 86400.0
    max_size: int = 100 << 20


@attrs.frozen
class Host:
    """The settings of one port. A table with a range gives one for each port, and they share their values."""

    name: str  # the table's
    listen: Address | None  # without one, only `connect` reaches it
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
    access: Access | None = None
    exclusive: bool = False
    idle: Idle = attrs.Factory(Idle)
    logout: LogoutSettings = attrs.Factory(LogoutSettings)
    record: RecordSettings = RecordSettings()
    tls: ServerTls | None = None
    connect_tls: ssl.SSLContext | None = None
    proxy_protocol: Networks = ()  # its `accept_from`
    proxy_send: Literal["v1", "v2"] | None = None  # `proxy_protocol.send`
    # The whole config that it was read from, which an upgrade reads again for its sessions.
    document: dict[str, Any] = attrs.field(factory=dict, eq=False, repr=False)

    def for_client(self, client: Address) -> "Host":
        """Return these settings, with the limits of the first entry of `clients` that matches."""
        if self.clients and not client.is_socket:
            ip = ip_address(client.host)
            for rule in self.clients:
                if any(ip in network for network in rule.networks):
                    return attrs.evolve(self, idle=rule.idle, max_duration=rule.max_duration)
        return self


def covered_by(host: Host) -> IPNetwork | None:
    """Return the addresses that a host intercepts, if it does."""
    return host.network or as_network(host.connect.host) if host.intercept else None


def most_specific_first(hosts: Iterable[Host]) -> list[tuple[IPNetwork, Host]]:
    """Sort the hosts that intercept: the smallest network first, then the table with fewest ports.

    The gateway and its firewall rules both follow this order.
    """
    found = [(network, host) for host in hosts if (network := covered_by(host))]
    ports = Counter(host.name for _, host in found)
    return sorted(found, key=lambda each: (each[0].max_prefixlen - each[0].prefixlen, ports[each[1].name]))


@attrs.define(init=False)
class Destinations:
    """An index of one config's intercepting hosts, by what their callers dial. It never changes."""

    # Keyed by IP version, the count of host bits, the bits above those, and the port.
    _hosts: dict[tuple[int, int, int, int], Host]
    _host_bits: dict[int, None]  # those in use, the fewest first

    def __init__(self, hosts: Iterable[Host]) -> None:
        self._hosts, self._host_bits = {}, {}
        for network, host in most_specific_first(hosts):
            bits = network.max_prefixlen - network.prefixlen
            self._host_bits[bits] = None
            key = (network.version, bits, int(network.network_address) >> bits, host.connect.port)
            self._hosts.setdefault(key, host)

    def deliveries(self) -> dict[tuple[int, int, int, int], Address]:
        """Return the listener for each destination. While this stays, so may the firewall's rules."""
        return {destination: host.listen for destination, host in self._hosts.items() if host.listen}

    def pick(self, dialled: Address) -> Host | None:
        if not self._hosts or not (one := as_network(dialled.host)):
            return None
        for bits in self._host_bits:
            if host := self._hosts.get((one.version, bits, int(one.network_address) >> bits, dialled.port)):
                return host
        return None


@attrs.frozen
class PortRange:
    """A table with a range of ports, as it was written. `Config.hosts` has its lines."""

    listen: Endpoint | None
    connect: Endpoint
    common: Host  # the settings of every port that is no exception
    exceptions: tuple[str, ...]  # the names of the lines that have a `ports.N` table


@attrs.frozen
class StatusPage:
    """The `status` table: where the status page is served, and by which names it may be asked for."""

    listen: Address | None = None  # None is off
    names: tuple[str, ...] = ()  # in lower-case ASCII, with no port and no final dot


@attrs.frozen
class Config:
    """A whole config file. A reload makes a new one."""

    hosts: dict[str, Host]  # by `line`
    ranges: dict[str, PortRange] = attrs.Factory(dict)  # by the table's name
    profiles: dict[str, Profile] = attrs.Factory(dict)  # the built-in ones too
    state_dir: Path | None = None
    socket: Path | None = None
    audit: Path | None = None  # None is stdout
    max_sessions: int = 10_000
    max_sessions_per_client: int | None = None  # None is all but a tenth
    drain_timeout: float = 30.0
    metrics: Address | None = DEFAULT_METRICS
    status: StatusPage = attrs.Factory(StatusPage)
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
