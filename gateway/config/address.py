"""Addresses and networks."""

from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

Networks = tuple[IPv4Network | IPv6Network, ...]


class Address(NamedTuple):
    """A name or an IP address, and a port. It is a tuple, as sockets take and give it."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
