"""What a config file says, as frozen values. Field names are the file's keys."""

import ssl
from ipaddress import IPv4Network, IPv6Network
from math import inf
from pathlib import Path
from typing import Literal, NamedTuple

import attrs

from gateway.protocol.logout import Idle
from gateway.protocol.profile import Profile
from gateway.protocol.words import Method

Networks = tuple[IPv4Network | IPv6Network, ...]


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


DEFAULT_METRICS = Address("127.0.0.1", 9727)


@attrs.frozen
class Logout:
    requests: Literal["accept", "refuse"] = "accept"
    on_disconnect: Literal["detach", "logout"] = "detach"
    profile: Profile | None = None
    command: tuple[str, ...] = ()
    methods: tuple[Method, ...] = ()
    timeout: float = 30.0
    quarantine: bool = True
    directory: Path | None = None  # where the command runs: beside the config file


@attrs.frozen
class ServerTls:
    context: ssl.SSLContext
    expires: float  # the certificate's last moment, in Unix time


@attrs.frozen
class Host:
    name: str
    listen: Address
    connect: Address
    connect_timeout: float = 10.0
    keepalive: float = 120.0
    encryption: Literal["close", "refuse"] = "close"
    max_duration: float = inf
    max_sessions: int | None = None
    max_sessions_per_client: int | None = None
    allow: Networks | None = None
    deny: Networks = ()
    exclusive: bool = False
    idle: Idle = attrs.Factory(Idle)
    logout: Logout = attrs.Factory(Logout)
    tls: ServerTls | None = None
    connect_tls: ssl.SSLContext | None = None
    proxy_protocol: Networks = ()  # its `accept_from`


@attrs.frozen
class Config:
    hosts: dict[str, Host]
    state_dir: Path | None = None
    audit: Path | None = None  # None is stdout
    max_sessions: int = 10_000
    drain_timeout: float = 30.0
    metrics: Address | None = DEFAULT_METRICS
    path: Path | None = None  # None when the command line gave the settings


class ConfigError(Exception):
    """Every fault that was found, each a line for people."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults
