"""Checks what no single table can: that names, listeners and intercepted addresses do not collide.

It also warns of settings that are valid but risky.
A range can collide on each of its ports, so a pair of tables is reported once.
"""

import ipaddress
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import attrs

from gateway.config.address import Address, IPNetwork
from gateway.config.settings import Config, Host, covered_by
from gateway.config.values import FAULTY, Faults, key_path, show


def check_names(hosts: Sequence[Host], faults: Faults) -> None:
    """Refuse a name that two ports have, since a command takes a table's name or a line's."""
    owners = {host.name: _path(host) for host in hosts}
    for host in hosts:
        if not host.in_range:
            continue
        path = f"{_path(host)}.ports.{host.connect.port}"
        if host.line in owners:
            faults.add(
                f"{path}.name",
                f"{show(host.line)} is already the name of {owners[host.line]}; rename one of them",
            )
        owners.setdefault(host.line, path)


def check_addresses(hosts: Sequence[Host], services: dict[str, Address | None], faults: Faults) -> None:
    """Refuse listeners that collide, and loops. `services` are the gateway's own, by their table."""
    listeners = _ListenAddresses()
    for table, address in services.items():
        if address and address is not FAULTY:
            if rival := next(listeners.overlapping(address), None):
                faults.add(
                    f"{table}.listen", f"{address} is already used by {rival}.listen; choose another port"
                )
            listeners.add(address, table)
    reported = set()
    for host in hosts:
        if not host.listen or host.listen is FAULTY:
            continue
        for rival in listeners.overlapping(host.listen):
            if isinstance(rival, Host) and rival.intercept and host.intercept and rival.listen == host.listen:
                continue
            if (pair := (host.name, _path(rival))) not in reported:
                reported.add(pair)
                faults.add(f"{_path(host)}.listen", _collision(host, rival))
            break
        listeners.add(host.listen, host)
    for path in dict.fromkeys(map(_path, _in_loops(hosts, listeners))):
        faults.add(f"{path}.connect", "leads back to its own listener, in a loop; name the real host")


def _collision(host: Host, rival: Host | str) -> str:
    used = f"{host.listen} is already used by {_path(rival)}.listen"
    if isinstance(rival, Host) and rival.intercept and host.intercept:
        return f'{used}; to share it, write "{rival.listen}" in both, or choose another port'
    if isinstance(rival, Host) and (rival.intercept or host.intercept):
        return f"{used}, and only hosts that all intercept can share a listener; choose another port"
    if host.in_range or (isinstance(rival, Host) and rival.in_range):
        return f"{used}, so the two overlap; move one of them to other ports"
    return f"{used}; choose another port"


class _ListenAddresses:
    """The listening addresses seen so far, each with the first host or service that has it."""

    def __init__(self) -> None:
        self._by_port: defaultdict[int, dict[str, Host | str]] = defaultdict(dict)

    def add(self, address: Address, owner: Host | str) -> None:
        self._by_port[address.port].setdefault(_plain(address.host), owner)

    def overlapping(self, address: Address) -> Iterator[Host | str]:
        taken, ip = self._by_port[address.port], _plain(address.host)
        yield from (taken[wider] for wider in _listeners_for(ip) if wider in taken)
        if ip in ("0.0.0.0", "::"):
            yield from (owner for other, owner in taken.items() if ip in _listeners_for(other))

    def reached_by(self, address: Address) -> Host | None:
        """Return the host whose listener would take a call to `address`, as far as the file shows."""
        taken, ip = self._by_port.get(address.port, {}), _plain(address.host)
        ip = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(ip, ip)
        heard_by = _listeners_for(ip) if _is_loopback(ip) else [ip]
        owner = next((taken[each] for each in heard_by if each in taken), None)
        return owner if isinstance(owner, Host) else None


def _in_loops(hosts: Sequence[Host], listeners: _ListenAddresses) -> Iterator[Host]:
    visited: set[int] = set()
    for first in hosts:
        way: list[Host] = []
        host: Host | None = first
        while host and id(host) not in visited:
            visited.add(id(host))
            way.append(host)
            host = None if host.connect is FAULTY else listeners.reached_by(host.connect)
        for index, earlier in enumerate(way):
            if earlier is host:
                yield from way[index:]


def check_interception(hosts: Sequence[Host], faults: Faults) -> None:
    """Refuse two hosts that intercept the same address and port, unless one is more specific."""
    intercepting = [
        (host, network) for host in hosts if host.connect is not FAULTY and (network := covered_by(host))
    ]
    ports: defaultdict[str, set[int]] = defaultdict(set)
    claims: defaultdict[tuple[IPNetwork, int], list[Host]] = defaultdict(list)
    compared = set()
    for host, _ in intercepting:
        ports[host.name].add(host.connect.port)
    for host, network in intercepting:
        rivals = claims[network, host.connect.port]
        for rival in rivals:
            if (host.name, rival.name) in compared:
                continue
            compared.add((host.name, rival.name))
            if not (ports[host.name] < ports[rival.name] or ports[rival.name] < ports[host.name]):
                faults.add(
                    f"{_path(host)}.connect",
                    f"{host.connect} is already intercepted by {_path(rival)}, so the two overlap and "
                    "neither is more specific; give one of them another address or other ports",
                )
        rivals.append(host)


def warnings_for(config: Config) -> Iterator[str]:
    """Yield what is valid, but is probably not what the operator wants."""
    yield from unguarded_ports(config)
    for name, (host, *_) in config.tables.items():
        lists = attrs.astuple(host.access, recurse=False) if host.access else ()
        if not config.socket and any(each.accounts or each.groups for each in lists):
            yield f"{_table_path(name)}.access names accounts, but they have no way in; set gateway.socket"
    if (page := config.status.listen) and not _is_loopback(_plain(page.host)):
        yield (
            f"status.listen: {page} is not on loopback, and the status page names users and has no login; "
            f'write "127.0.0.1:{page.port}", or let only operators reach that port'
        )


def unguarded_ports(config: Config) -> Iterator[str]:
    """Warn of each table that leads to an exclusive line, and is not exclusive itself."""
    hosts = config.hosts.values()
    shared = {host.connect: host for host in hosts if not host.exclusive and not host.network}
    reported = set()
    for line in hosts:
        if not line.exclusive:
            continue
        port = shared.get(line.connect) or config.destinations.pick(line.connect)
        if port and not port.exclusive and (port.name, line.name) not in reported:
            reported.add((port.name, line.name))
            yield (
                f"{_path(port)} and {_path(line)} both connect to {line.connect}, but {_path(port)} is not "
                "exclusive, so its callers may meet another's session; set exclusive = true in both"
            )


def _path(owner: Host | str) -> str:
    """Return where the table of a host or a service is in the file."""
    return _table_path(owner.name) if isinstance(owner, Host) else owner


@lru_cache(maxsize=16)
def _table_path(name: str) -> str:
    return key_path("hosts", name)


def _plain(host: str) -> str:
    return "127.0.0.1" if host == "localhost" else host


def _listeners_for(ip: str) -> list[str]:
    """Return the listening addresses that take a connection to `ip`. "::" takes IPv4 too."""
    return [ip, "::"] if ":" in ip else [ip, "0.0.0.0", "::"]


@lru_cache(maxsize=16)
def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
