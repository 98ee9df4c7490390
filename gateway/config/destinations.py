"""Which intercepting host an address belongs to. The gateway and its firewall rules follow one order."""

from collections import Counter
from collections.abc import Iterable

import attrs

from gateway.config.address import Address, IPNetwork, as_network
from gateway.config.port import Host


def covered_by(host: Host) -> IPNetwork | None:
    """The addresses that a host intercepts, if it does."""
    return host.network or as_network(host.connect.host) if host.intercept else None


def most_specific_first(hosts: Iterable[Host]) -> list[tuple[IPNetwork, Host]]:
    """The hosts that intercept: the smallest network first, and then the table with the fewest ports."""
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
        """The listener for each destination. While this stays the same, so may the firewall's rules."""
        return {destination: host.listen for destination, host in self._hosts.items()}

    def pick(self, dialled: Address) -> Host | None:
        if not self._hosts or not (one := as_network(dialled.host)):
            return None
        for bits in self._host_bits:
            if host := self._hosts.get((one.version, bits, int(one.network_address) >> bits, dialled.port)):
                return host
        return None
