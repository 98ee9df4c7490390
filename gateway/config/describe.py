"""Puts a config's effective policy into words, for `check`."""

import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from math import inf

from gateway.config.address import Networks
from gateway.config.idle import describe_idle
from gateway.config.logout import describe_logout
from gateway.config.settings import Config, Host
from gateway.protocol.words import count_of, printable, spell_duration


def describe(config: Config) -> str:
    lines = [
        f"{config.path} is valid: {count_of(len(config.hosts), 'host')}.",
        f"  state:    {config.state_dir or 'no state_dir, so no admin commands and no journal'}",
        f"  audit:    {config.audit or 'standard output'}",
        f"  metrics:  {f'http://{config.metrics}/metrics' if config.metrics else 'off'}",
    ]
    for host in config.hosts.values():
        lines += [
            "",
            f"{host.name}: {host.listen} -> {host.connect}",
            *(f"  {line}" for line in _policy(host)),
        ]
    return "\n".join(map(printable, lines))


def _policy(host: Host) -> Iterator[str]:
    yield from _access(host)
    yield from describe_idle(host.idle)
    if host.max_duration < inf:
        yield f"A session is warned, and logged out after {spell_duration(host.max_duration)} at most."
    yield from describe_logout(host.logout, exclusive=host.exclusive)


def _access(host: Host) -> Iterator[str]:
    who = "everyone" if host.allow is None else _listed(host.allow) or "no one"
    limits = ((host.max_sessions, "in all"), (host.max_sessions_per_client, "for each client"))
    yield (
        f"It admits {who}{f', but not {_listed(host.deny)}' if host.deny else ''}"
        + "".join(f"; at most {count_of(limit, 'session')} {scope}" for limit, scope in limits if limit)
        + "."
    )
    if host.proxy_protocol:
        yield f"A PROXY header is required from {_listed(host.proxy_protocol)}."
    if host.tls:
        needed = " and a client certificate" if host.tls.context.verify_mode == ssl.CERT_REQUIRED else ""
        expires = datetime.fromtimestamp(host.tls.expires, UTC)
        verb = "expires" if expires > datetime.now(UTC) else "EXPIRED"
        yield f"Clients need TLS{needed}; the gateway's certificate {verb} on {expires:%Y-%m-%d}."
    if host.connect_tls:
        yield "The host is reached over verified TLS."


def _listed(networks: Networks) -> str:
    return ", ".join(map(str, networks))
