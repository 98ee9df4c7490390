"""Puts a config's effective policy into words, for `check`."""

import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from math import inf

from gateway.config.address import Networks
from gateway.config.idle import describe_idle
from gateway.config.logout import describe_logout
from gateway.config.ranges import line_name
from gateway.config.settings import Config, Host, PortRange
from gateway.protocol.logout import Idle
from gateway.protocol.words import count_of, printable, spell_duration


def describe(config: Config) -> str:
    lines = [
        f"{config.path} is valid: {count_of(len(config.tables), 'host')}.",
        f"  state:    {config.state_dir or 'no state_dir, so no admin commands and no journal'}",
        f"  audit:    {config.audit or 'standard output'}",
        f"  metrics:  {f'http://{config.metrics}/metrics' if config.metrics else 'off'}",
    ]
    for name, hosts in config.tables.items():
        lines.append("")
        if name in config.ranges:
            lines += _range(config.ranges[name], config)
        else:
            lines.append(f"{name}: {hosts[0].listen} -> {hosts[0].connect}")
            lines += (f"  {sentence}" for sentence in _policy(hosts[0]))
    return "\n".join(map(printable, lines))


def _range(port_range: PortRange, config: Config) -> Iterator[str]:
    """What all of its ports do, and then only what differs for each exception."""
    name, ports = port_range.common.name, port_range.connect.ports
    names = " to ".join(dict.fromkeys(line_name(name, port) for port in (ports[0], ports[-1])))
    common = list(_policy(port_range.common))
    yield f"{name}: {port_range.listen} -> {port_range.connect}"
    yield f"  It has {count_of(len(ports), 'line')}, named {names}."
    yield from (f"  {sentence}" for sentence in common)
    for line in port_range.exceptions:
        host = config.hosts[line]
        own = list(_policy(host))
        yield f"  Except {line}: {host.listen} -> {host.connect}"
        yield from (f"    {sentence}" for sentence in own if sentence not in common)
        yield from (f"    Not for this port: {sentence}" for sentence in _dropped(common, own))


def _dropped(common: list[str], own: list[str]) -> Iterator[str]:
    """The sentences that an exception lacks, but for those that it has its own form of."""
    new_openings = [sentence.split()[:3] for sentence in own if sentence not in common]
    return (each for each in common if each not in own and each.split()[:3] not in new_openings)


def _policy(host: Host) -> Iterator[str]:
    if host.description:
        yield f"Description: {host.description}"
    yield from _access(host)
    yield from _way_to_host(host)
    if host.banner:
        yield f"Each admitted caller is shown a banner of {count_of(len(host.banner.splitlines()), 'line')}."
    if host.identify:
        yield "The login name is noted, for `sessions` and the audit log."
    yield from _limits(host.idle, host.max_duration)
    for rule in host.clients:
        limits = list(_limits(rule.idle, rule.max_duration))
        if rule.max_duration == inf and host.max_duration < inf:
            limits.append("A session may last any time.")
        if host.idle.message and not rule.idle.message:
            limits.append("No text warns of the idle limit.")
        yield f"For clients from {_listed(rule.networks)}: {' '.join(limits)}"
    for sentence in describe_logout(host.logout, exclusive=host.exclusive):
        if host.protocol == "raw" and "LOGOUT request" in sentence:
            yield "The port is raw: no byte is read as Telnet, so a client cannot request a logout."
        else:
            yield sentence


def _limits(idle: Idle, max_duration: float) -> Iterator[str]:
    yield from describe_idle(idle)
    if max_duration < inf:
        yield f"A session is warned, and logged out after {spell_duration(max_duration)} at most."


def _way_to_host(host: Host) -> Iterator[str]:
    if host.intercept:
        yield "It intercepts: callers dial the host's own address; `firewall` prints the rules for that."
    if host.source == "client":
        yield "The host sees each client's own address, so its replies must be routed through the gateway."
    elif host.source != "gateway":
        yield f"The host is dialled from {host.source}."
    if host.proxy_send:
        yield f"The host is sent a PROXY {host.proxy_send} header that names the client."
    if host.connect_tls:
        yield "The host is reached over verified TLS."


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


def _listed(networks: Networks) -> str:
    return ", ".join(map(str, networks))
