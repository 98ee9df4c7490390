"""Puts a config's effective policy into words, for `check`."""

import ssl
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby
from math import inf

from gateway.config import values
from gateway.config.access import Access, Listed, is_certificate_name, person_name
from gateway.config.endpoints import line_name
from gateway.config.settings import Config, Host, PortRange, RecordSettings
from gateway.device.outcome import Method
from gateway.errors import Failure
from gateway.telnet.logout_option import Idle
from gateway.text import count_of, printable, spell_duration, table

# Each sentence comes after its topic. Where an exception differs from its range, it does so topic by topic.
Sentences = Iterator[tuple[str, str]]
_LONGEST_LIST = 12  # in the summary, a longer list is given by its count
_MOST_SENTENCES = 40  # in the summary; it leaves the rarest to `--host`
_NO_LISTENER = "the socket"


def summarise(config: Config) -> str:
    """Give each port a row. Settings that the same ports share are stated once, under a number."""
    shared = {name: _brief(each.common) for name, each in config.ranges.items()}
    exceptions = {line for each in config.ranges.values() for line in each.exceptions}
    users: dict[str, list[str]] = defaultdict(list)  # the ports of each sentence
    for line, host in config.hosts.items():
        for sentence in shared[host.name] if host.in_range and line not in exceptions else _brief(host):
            users[sentence].append(line)
    by_use = sorted(users, key=lambda sentence: -len(users[sentence]))
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for sentence in by_use[:_MOST_SENTENCES]:
        groups[tuple(users[sentence])].append(sentence)

    lines = [*_gateway(config), ""]
    if everywhere := groups.pop(tuple(config.hosts), None):
        lines += ["Every port:", *(f"  {sentence}" for sentence in everywhere)]
    settings: dict[str, list[str]] = defaultdict(list)
    for number, (ports, sentences) in enumerate(groups.items(), 1):
        lines += (f"{f'[{number}]':4} {sentences[0]}", *(f"     {each}" for each in sentences[1:]))
        for line in ports:
            settings[line].append(f"[{number}]")
    for line, count in Counter(line for each in by_use[_MOST_SENTENCES:] for line in users[each]).items():
        settings[line].append(f"+{count} more")
    rows = [
        (line, host.listen or _NO_LISTENER, host.connect, " ".join(settings[line]) or "-", host.description)
        for line, host in config.hosts.items()
    ]
    lines += ["", *table(("NAME", "LISTEN", "CONNECT", "SETTINGS", "DESCRIPTION"), rows)]
    lines += ["", "`check --host NAME` gives the full account of a host or a line."]
    return "\n".join(map(printable, lines))


def describe(config: Config, name: str) -> str:
    """Give the full account of one host or line."""
    if name in config.ranges:
        lines = list(_range(config.ranges[name], config))
    elif host := config.hosts.get(name):
        lines = [f"{name}: {host.listen or _NO_LISTENER} -> {host.connect}"]
        lines += (f"  {sentence}" for _, sentence in _policy(host, inf))
    else:
        advice = values.nearest(name, list(config.tables | config.hosts))
        raise Failure(f"{config.path} has no host or line named {values.show(name)}; {advice}")
    return "\n".join(map(printable, [*_gateway(config), "", *lines]))


def _gateway(config: Config) -> list[str]:
    return [
        f"{config.path} is valid: {count_of(len(config.tables), 'host')}.",
        f"  state:    {config.state_dir or 'no state_dir, so no admin commands and no journal'}",
        f"  audit:    {config.audit or 'standard output'}",
        f"  metrics:  {f'http://{config.metrics}/metrics' if config.metrics else 'off'}",
        f"  status:   {f'http://{config.status.listen}/' if config.status.listen else 'off'}",
        f"  socket:   {config.socket or 'none, so `connect` reaches no host'}",
    ]


def _brief(host: Host) -> list[str]:
    return list({text: None for topic, text in _policy(host, _LONGEST_LIST) if topic != "description"})


def _mention(items: Sequence[object], noun: str, longest: float, spell: Callable[[object], str] = str) -> str:
    return ", ".join(map(spell, items)) if len(items) <= longest else count_of(len(items), noun)


def _range(port_range: PortRange, config: Config) -> Iterator[str]:
    """Say what all ports of a range do, and then only what differs for each exception."""
    hosts = config.tables[port_range.common.name]
    common = list(_policy(port_range.common, inf))
    yield f"{port_range.common.name}: {port_range.listen or _NO_LISTENER} -> {port_range.connect}"
    yield f"  It has {count_of(len(hosts), 'line')}, named {', '.join(_line_names(hosts))}."
    yield from (f"  {sentence}" for _, sentence in common)
    for line in port_range.exceptions:
        host = config.hosts[line]
        own = list(_policy(host, inf))
        topics = {topic for topic, _ in own}
        yield f"  Except {line}: {host.listen or _NO_LISTENER} -> {host.connect}"
        yield from (f"    {sentence}" for topic, sentence in own if (topic, sentence) not in common)
        yield from (f"    Not for this port: {sentence}" for topic, sentence in common if topic not in topics)


def _line_names(hosts: list[Host]) -> Iterator[str]:
    """Yield the names by port. A run of lines that are named after their ports is given by its ends."""
    for by_port, run in groupby(hosts, lambda host: host.line == line_name(host.name, host.connect.port)):
        names = [host.line for host in run]
        yield from [f"{names[0]} to {names[-1]}"] if by_port and len(names) > 4 else names


def _policy(host: Host, longest: float) -> Sentences:
    if host.description:
        yield "description", f"Description: {host.description}"
    yield from _access(host, longest)
    yield from _way_to_host(host)
    if host.banner:
        length = count_of(len(host.banner.splitlines()), "line")
        yield "banner", f"Each admitted caller is shown a banner of {length}."
    if host.identify:
        yield "identify", "The login name is noted, for `sessions` and the audit log."
    if host.record.when != "off":
        yield "record", _recording(host.record)
    yield from _limits(host.idle, host.max_duration)
    if len(host.clients) > longest:
        yield "clients", f"Clients get other limits by {count_of(len(host.clients), 'rule')}."
    else:
        yield from _clients(host, longest)
    yield from _logout(host)


def _recording(record: RecordSettings) -> str:
    when = "always, so the line stays connected" if record.when == "always" else "during sessions"
    keep, size = spell_duration(record.keep), record.max_size
    if record.keep % 86400 == 0:
        keep = count_of(int(record.keep // 86400), "day")
    most = f"{size / (1 << 20):.10g} MiB" if size >= 1 << 20 else f"{size / 1024:.10g} KiB"
    return f"Output is recorded {when}. It is kept for {keep}, and up to {most} for each port."


def _access(host: Host, longest: float) -> Sentences:
    who = "everyone" if host.allow is None else _mention(host.allow, "network", longest) or "no one"
    if host.access and host.allow is None:
        who = "those who have a right to it"
    elif host.access:
        who = f"those who have a right to it, and from the network {'only ' if host.allow else ''}{who}"
    if host.deny:
        who += f", but not {_mention(host.deny, 'network', longest)}"
    for limit, scope in ((host.max_sessions, "in all"), (host.max_sessions_per_client, "for each client")):
        if limit:
            who += f"; at most {count_of(limit, 'session')} {scope}"
    yield "access", f"It admits {who}."
    if host.access:
        yield from _rights(host.access, longest, is_line=host.exclusive)
    if host.proxy_protocol:
        yield (
            "accept_from",
            f"A PROXY header is required from {_mention(host.proxy_protocol, 'network', longest)}.",
        )
    if host.tls:
        needed = " and a client certificate" if host.tls.context.verify_mode == ssl.CERT_REQUIRED else ""
        expires = datetime.fromtimestamp(host.tls.expires, UTC)
        verb = "expires" if expires > datetime.now(UTC) else "EXPIRED"
        yield "tls", f"Clients need TLS{needed}; the gateway's certificate {verb} on {expires:%Y-%m-%d}."


def _rights(access: Access, longest: float, *, is_line: bool) -> Sentences:
    def names(listed: Listed) -> str:
        return _mention(listed.written, "name", longest, _spell_entry)

    takers = "whoever may take it over" if is_line and access.take.written else names(access.take)
    writers = ", and ".join(filter(None, (names(access.write), takers)))
    yield "write", f"May write: {writers or 'nobody'}."
    if is_line:
        yield "watch", f"May watch: {names(access.watch) or 'nobody'}."
        yield "take", f"May take it over: {names(access.take) or 'nobody'}."
    elif access.watch.written or access.take.written:
        yield "watch", "It is not a line, so nobody can watch it or take it over."


def _spell_entry(entry: object) -> str:
    """Write one entry of an `access` list. A subject is quoted, as it has commas of its own."""
    name = person_name(str(entry))
    return "any person" if name == "*" else f'"{name}"' if is_certificate_name(name) else name


def _way_to_host(host: Host) -> Sentences:
    if host.intercept:
        yield (
            "intercept",
            "It intercepts: callers dial the host's own address; `firewall` prints the rules for that.",
        )
    if host.source == "client":
        yield (
            "source",
            "The host sees each client's own address, so its replies must be routed through the gateway.",
        )
    elif host.source != "gateway":
        yield "source", f"The host is dialled from {host.source}."
    if host.proxy_send:
        yield "send", f"The host is sent a PROXY {host.proxy_send} header that names the client."
    if host.connect_tls:
        yield "connect_tls", "The host is reached over verified TLS."


def _clients(host: Host, longest: float) -> Sentences:
    for rule in host.clients:
        limits = [sentence for _, sentence in _limits(rule.idle, rule.max_duration)]
        if rule.max_duration == inf and host.max_duration < inf:
            limits.append("A session may last any time.")
        if host.idle.message and not rule.idle.message:
            limits.append("No text warns of the idle limit.")
        who = _mention(rule.networks, "network", longest)
        yield f"clients {who}", f"For clients from {who}: {' '.join(limits)}"


def _limits(idle: Idle, max_duration: float) -> Sentences:
    yield "idle", "There is no idle limit." if idle.timeout == inf else _idle_limit(idle)
    if idle.screen != "off":
        text = ", and a 3270 user also by text" if idle.screen == "text" else ""
        yield "screen", f"A 3270 or 5250 user is warned by the terminal's alarm{text}."
    if max_duration < inf:
        yield (
            "max_duration",
            f"A session is warned, and logged out after {spell_duration(max_duration)} at most.",
        )


def _idle_limit(idle: Idle) -> str:
    lead = idle.lead(idle.timeout)
    warned = f"is warned after {spell_duration(idle.timeout - lead)}" if lead else "gets no warning"
    ended = f"and is logged out after {spell_duration(idle.timeout)}"
    without = "input" if idle.activity == "input" else "input or output"
    deferrals = f", with {count_of(idle.deferrals, 'deferral')}" if idle.deferrals else ""
    end = ended if idle.action == "logout" else "but is never logged out for it"
    return f"An idle user (no {without}) {warned}, {end}{deferrals}."


def _logout(host: Host) -> Sentences:
    logout = host.logout
    if host.protocol == "raw":
        yield "requests", "The port is raw: no byte is read as Telnet, so a client cannot request a logout."
    else:
        yield (
            "requests",
            f"A client's LOGOUT request is {'accepted' if logout.requests == 'accept' else 'refused'}.",
        )
    if host.exclusive and not logout.has_login:
        yield (
            "line",
            "The line is exclusive: one caller at a time. It has no login, so it is never quarantined.",
        )
        return
    fate = "logged out" if logout.on_disconnect == "logout" else "detached: its job may live on"
    yield "on_disconnect", f"A client that disconnects is {fate}."
    if logout.methods:
        names = {
            Method.COMMAND: f"the command {' '.join(logout.command)}",
            Method.SCRIPT: f"the script of profile {logout.profile and logout.profile.name}",
            Method.NATIVE: "the host's native LOGOUT",
        }
        order = ", then ".join(names[method] for method in logout.methods)
        yield "methods", f"A logout tries {order}, for up to {spell_duration(logout.timeout)} each."
    else:
        yield "methods", "No logout method is set: a logout only closes the connection, and is unconfirmed."
    if logout.profile:
        yield "patience", _patience(host)
    if logout.avoid:
        yield "avoid", f"These keys are never sent: {', '.join(map(values.spell_keys, logout.avoid))}."
    if logout.keep_trace:
        yield "trace", "The screen of each logout that is not confirmed is kept in state_dir, for `trace`."
    if host.exclusive:
        yield from _line(host)


def _patience(host: Host) -> str:
    logout = host.logout
    if not logout.patience:
        return "A logout does not wait for a command that is working."
    return (
        f"At a limit or a disconnect, a working command gets up to {spell_duration(logout.patience)} to "
        f"finish, but not one that has awaited the user for {spell_duration(logout.quiet)}."
    )


def _line(host: Host) -> Sentences:
    logout = host.logout
    after = "quarantined" if logout.quarantine else "not quarantined"
    yield "line", f"The line is exclusive: one caller at a time, and {after} if its login may be alive."
    if logout.grace:
        held = f"When a client goes, its job is held for {spell_duration(logout.grace)}"
        by_address = (
            "any caller from the same address: users behind one jump host or NAT can get each other's shell"
        )
        if not _takes_callers_without_a_name(host):
            yield "grace", f"{held}, for the same person."
        elif host.access:
            yield "grace", f"{held}, for the same person; or, if it has none, for {by_address}."
        else:
            yield "grace", f"{held}, for {by_address}."
    if logout.keep_connection:
        yield "keep", "At an idle or time limit the device is logged out, and the client stays connected."
    if logout.quarantine:
        yield "retry", _healing(host)
    if Method.SCRIPT in logout.methods:
        quiet = spell_duration(logout.quiet)
        yield (
            "quiet",
            f"After output that may be a restart, keys wait for a prompt, or for {quiet} of silence.",
        )
    if logout.trust_connection:
        yield "trust", "A hang-up or a login prompt on this line is taken to be the device's own."


def _takes_callers_without_a_name(host: Host) -> bool:
    if not host.listen or (host.tls and host.tls.context.verify_mode == ssl.CERT_REQUIRED):
        return False
    return not host.access or bool(host.access.write.networks or host.access.take.networks)


def _healing(host: Host) -> str:
    if not host.logout.retry:
        return "A quarantined line is neither listened to nor tried again: it waits for an operator."
    if Method.SCRIPT not in host.logout.methods:
        return "Without a script, a quarantined line is not listened to: it waits for an operator."
    return "The gateway stays connected to a quarantined line, and tries again at a prompt or a restart."
