"""Puts a config's effective policy into words, for `check`."""

import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from math import inf

from gateway.config.settings import Config, Host, Networks
from gateway.protocol.words import Method, count_of, printable, spell_duration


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
    logout = host.logout
    yield f"A client's LOGOUT request is {'accepted' if logout.requests == 'accept' else 'refused'}."
    yield _idle(host)
    if host.max_duration < inf:
        yield f"A session is warned, and logged out after {spell_duration(host.max_duration)} at most."
    if logout.on_disconnect == "logout":
        yield "A client that disconnects is logged out."
    else:
        yield "A client that disconnects is detached: its job may live on."
    if logout.methods:
        names = {
            Method.COMMAND: f"the command {' '.join(logout.command)}",
            Method.SCRIPT: f"the script of profile {logout.profile and logout.profile.name}",
            Method.NATIVE: "the host's native LOGOUT",
        }
        order = ", then ".join(names[method] for method in logout.methods)
        yield f"A logout tries {order}, for up to {spell_duration(logout.timeout)} each."
    else:
        yield "No logout method is set: a logout only closes the connection, and is unconfirmed."
    if host.exclusive:
        after = "quarantined" if logout.quarantine else "not quarantined"
        yield f"The line is exclusive: one caller at a time, and {after} if a logout is not confirmed."


def _idle(host: Host) -> str:
    idle = host.idle
    if idle.timeout == inf:
        return "There is no idle limit."
    lead = idle.lead(idle.timeout)
    warned = f"is warned after {spell_duration(idle.timeout - lead)}" if lead else "gets no warning"
    ended = f"and is logged out after {spell_duration(idle.timeout)}"
    without = "input" if idle.activity == "input" else "input or output"
    deferrals = f", with {count_of(idle.deferrals, 'deferral')}" if idle.deferrals else ""
    end = ended if idle.action == "logout" else "but is never logged out for it"
    return f"An idle user (no {without}) {warned}, {end}{deferrals}."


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
