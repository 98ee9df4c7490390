"""Writes the shell script that makes Linux deliver a config's intercepted callers to the gateway."""

from collections.abc import Iterator

import attrs

from gateway.config.address import Address, IPNetwork
from gateway.config.settings import Config, Host, most_specific_first

TABLE = "telnet_gateway"
# The packet mark, the routing table and the routing rule's priority. It is the number of LOGOUT's RFC.
_NUMBER = 727
_RULE = f"priority {_NUMBER} fwmark {_NUMBER} lookup {_NUMBER}"
_EXEMPTION = f"priority {_NUMBER - 1} fwmark {_NUMBER} iif lo lookup main"
_PATH = "PATH=$PATH:/usr/sbin:/sbin"

_INSTALL = """\
#!/bin/sh
# Sends the callers of intercepted hosts to telnet-gateway. Run it as root, on the gateway's machine.
# Made by `telnet-gateway firewall` from {path}.
#
# It fails closed: while the gateway is down, those callers are rejected, and not passed on to their hosts.
# Other traffic is left alone. It may be run again, as it must be after a change to an intercepting host.
# It lasts until the machine restarts; `telnet-gateway firewall --remove` prints its undoing.
set -eu
{set_path}

# One transaction replaces the table, so there is no moment without rules.
nft -f - <<'END_OF_RULES'
add table inet {table}
delete table inet {table}
table inet {table} {{
{chains}
    chain prerouting {{
        type filter hook prerouting priority mangle; policy accept;

        # The gateway's own connections to this machine are not callers.
        iif "lo" accept
{rules}
        # Packets for a connection on which the gateway uses another machine's address: the hosts' replies
        # under source = "client", and ICMP errors.
        meta l4proto {{ tcp, icmp, ipv6-icmp }} socket transparent 1 socket wildcard 0 meta mark set {number}
    }}
}}
END_OF_RULES

add_rule() {{ [ -n "$(ip "$family" rule list "$@")" ] || ip "$family" rule add "$@"; }}
for family in -4 -6; do
    [ "$family" = -4 ] || [ -n "$(ip -6 address show dev lo)" ] || continue  # IPv6 is turned off
    # The way back to a caller is the usual one, even where the kernel copies the mark to find it.
    add_rule {exemption}
    # A marked packet that comes in is delivered to this machine, whatever its address.
    ip "$family" route replace local default dev lo table {number}
    add_rule {rule}
done
"""

REMOVAL_SCRIPT = f"""\
#!/bin/sh
# Undoes the script of `telnet-gateway firewall`. Run it as root, on the gateway's machine.
# Intercepted sessions are cut, and callers then reach their hosts directly. It may be run again.
set -eu
{_PATH}

nft -f - <<'END_OF_RULES'
add table inet {TABLE}
delete table inet {TABLE}
END_OF_RULES

delete_rule() {{ [ -z "$(ip "$family" rule list "$@" 2>/dev/null)" ] || ip "$family" rule delete "$@"; }}
for family in -4 -6; do
    delete_rule {_RULE}
    delete_rule {_EXEMPTION}
    if [ -n "$(ip "$family" route list table {_NUMBER} type local 2>/dev/null)" ]; then
        ip "$family" route delete local default dev lo table {_NUMBER}
    fi
done
"""


@attrs.define
class _Rule:
    """Neighbouring ports of one table that go to the same listener."""

    network: IPNetwork
    host: Host  # that of the first port
    last_port: int

    def continues_with(self, host: Host) -> bool:
        same_way = (host.name, host.listen) == (self.host.name, self.host.listen)
        return same_way and host.connect.port == self.last_port + 1


_Chains = dict[tuple[int, Address | None], str]  # by IP version and listener


def firewall_script(config: Config) -> str:
    rules = _rules(config)
    ways = dict.fromkeys((rule.network.version, rule.host.listen) for rule in rules)
    chains: _Chains = {way: f"deliver_{index}" for index, way in enumerate(ways, start=1)}
    return _INSTALL.format(
        path=_quoted(str(config.path)),
        set_path=_PATH,
        table=TABLE,
        number=_NUMBER,
        rule=_RULE,
        exemption=_EXEMPTION,
        chains=_indented(4, (line for way, name in chains.items() for line in _chain(name, *way))),
        rules=_indented(8, _selection(config, rules, chains)),
    )


def _rules(config: Config) -> list[_Rule]:
    rules: list[_Rule] = []
    for network, host in most_specific_first(config.hosts.values()):
        if rules and rules[-1].continues_with(host):
            rules[-1].last_port = host.connect.port
        else:
            rules.append(_Rule(network, host, host.connect.port))
    return rules


def _chain(name: str, version: int, listen: Address | None) -> Iterator[str]:
    assert listen  # a host that intercepts has one
    # Without an address, the kernel looks for a listener on that of the interface where the packet came in.
    to = f":{listen.port}" if listen.host in ("0.0.0.0", "::") else str(listen)
    yield f"chain {name} {{"
    yield f"    meta l4proto tcp tproxy {_family(version)} to {to} meta mark set {_NUMBER} accept"
    yield "    # tproxy does not match while nothing listens."
    yield "    meta l4proto tcp reject with tcp reset"
    yield "}"
    yield ""


def _selection(config: Config, rules: list[_Rule], chains: _Chains) -> Iterator[str]:
    for rule in rules:
        host, network = rule.host, rule.network
        port_range = config.ranges.get(host.name)
        description = port_range.common.description if port_range else host.description
        match = f"{_family(network.version)} daddr {network} tcp dport {host.connect.port}"
        if rule.last_port != host.connect.port:
            match += f"-{rule.last_port}"
        yield ""
        yield f"# Host {_quoted(host.name)}" + (f": {_quoted(description)}" if description else "")
        if host.network:
            yield "# This machine's own addresses in that network are not hosts."
            match += " fib daddr type != local"
        yield f"{match} goto {chains[network.version, host.listen]}"
    yield ""


def _family(version: int) -> str:
    return "ip" if version == 4 else "ip6"


def _quoted(text: str) -> str:
    """Quote text for a comment, with no line end and no backslash that `echo` could turn into one."""
    safe = (each if each.isprintable() and each != "\\" else f"<U+{ord(each):04X}>" for each in text)
    return f'"{"".join(safe)}"'


def _indented(width: int, lines: Iterator[str]) -> str:
    return "\n".join(" " * width + line if line else "" for line in lines)
