"""What a config file says, as frozen values. Field names are the file's keys."""

import ssl
from math import inf
from pathlib import Path
from typing import Literal

import attrs

from gateway.config.address import Address, Networks
from gateway.config.logout import Logout
from gateway.protocol.logout import Idle

DEFAULT_METRICS = Address("127.0.0.1", 9727)


@attrs.frozen
class ServerTls:
    """The certificate that a listener shows."""

    context: ssl.SSLContext
    expires: float  # the certificate's last moment, in Unix time


@attrs.frozen
class Host:
    """One listener, the host behind it, and the rules for its sessions."""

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
    """A whole config file. A reload makes a new one."""

    hosts: dict[str, Host]
    state_dir: Path | None = None
    audit: Path | None = None  # None is stdout
    max_sessions: int = 10_000
    drain_timeout: float = 30.0
    metrics: Address | None = DEFAULT_METRICS
    path: Path | None = None  # None when the command line gave the settings
