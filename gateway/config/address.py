"""Addresses and networks."""

from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import NamedTuple

import attrs

IPNetwork = IPv4Network | IPv6Network
Networks = tuple[IPNetwork, ...]
SOCKET = "socket"  # a caller from `gateway.socket` has the address socket:UID


class Address(NamedTuple):
    """A name or an IP address, and a port. It is a tuple, as sockets take and give it."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_socket(self) -> bool:
        return self.host == SOCKET

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Undo `str`."""
        host, _, port = text.rpartition(":")
        return cls(host.strip("[]"), int(port))


@attrs.frozen
class Endpoint:
    """A `listen` or a `connect` as the file has it: with one port, or with a range."""

    host: str  # an IP address, a name, or the text of `network`
    ports: range
    is_range: bool = False
    network: IPNetwork | None = None

    @property
    def first(self) -> Address:
        return Address(self.host, self.ports[0])

    def __str__(self) -> str:
        return f"{self.first}-{self.ports[-1]}" if self.is_range else str(self.first)


@lru_cache(maxsize=256)
def as_network(host: str) -> IPNetwork | None:
    """Return an IP address as a network of one, or None for a name."""
    try:
        return ip_network(host)
    except ValueError:
        return None
