"""Who is let in: the access rules, and the count of who is in already."""

import ipaddress
import resource
from collections import Counter

from gateway.config.settings import Address, Host, Networks
from gateway.protocol.words import Refusal

_SPARE_CLOSING = 32
# Descriptors kept for closing connections, logout commands, the journal, metrics and admin requests.
_RESERVED_DESCRIPTORS = 192
_LINES = {
    Refusal.LIMIT: "The gateway is full: too many sessions. Try again later.",
    Refusal.BUSY: "This line is busy. Try again later.",
    Refusal.QUARANTINED: "This line is quarantined until an operator releases it.",
}


class Refused(Exception):
    def __init__(self, reason: Refusal, detail: str) -> None:
        self.reason = reason
        self.detail = detail  # for the operator
        self.line = _LINES.get(reason)  # for the caller, who is told nothing about a denial


def within(client: Address, networks: Networks) -> bool:
    if not networks:
        return False
    ip = ipaddress.ip_address(client.host)
    return any(ip in network for network in networks)


def check_access(host: Host, client: Address) -> None:
    if within(client, host.deny):
        raise Refused(Refusal.DENIED, "in deny")
    if host.allow is not None and not within(client, host.allow):
        raise Refused(Refusal.DENIED, "not in allow")


def sessions_that_fit(listeners: int) -> int:
    """Raise the descriptor limit as far as it goes, and return how many sessions it has room for."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = hard if hard != resource.RLIM_INFINITY else 1 << 20
    for wanted in (highest, max(soft, 10240)):  # macOS allows less than it says
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (ValueError, OSError):
            continue
        soft = wanted
        break
    return max(1, (soft - listeners - min(_RESERVED_DESCRIPTORS, soft // 2)) // 2)


class Places:
    """The gateway's places, and who holds them."""

    def __init__(self) -> None:
        self.limit = 0
        self.taken = 0
        self.closing = 0  # connections whose session is over, or that were refused
        # So many of those go uncounted. Past that they take places, and refusals stop lingering.
        self.spare_closing = 0
        self.by_host: Counter[str] = Counter()
        self.by_client: Counter[tuple[str, str]] = Counter()

    def resize(self, wanted: int, fitting: int) -> None:
        self.limit = min(wanted, fitting)
        self.spare_closing = min(_SPARE_CLOSING, fitting // 4)


class Place:
    """One caller's claims. Until its handshake is done, it can keep no one but itself from a host."""

    __slots__ = ("_client", "_host", "_in_gateway", "_places")

    def __init__(self, places: Places) -> None:
        self._places = places
        self._in_gateway = False
        self._host: str | None = None
        self._client: tuple[str, str] | None = None

    def claim_gateway(self) -> None:
        places = self._places
        if not self._in_gateway:
            if places.taken + max(0, places.closing - places.spare_closing) >= places.limit:
                raise Refused(Refusal.LIMIT, "gateway.max_sessions")
            places.taken += 1
            self._in_gateway = True

    def claim_client(self, host: Host, client: Address) -> None:
        key = (host.name, client.host)
        if host.max_sessions_per_client and self._places.by_client[key] >= host.max_sessions_per_client:
            raise Refused(Refusal.LIMIT, "max_sessions_per_client")
        self._places.by_client[key] += 1
        self._client = key

    def check_host(self, host: Host) -> None:
        taken = self._places.by_host[host.name]
        if host.exclusive and taken:
            raise Refused(Refusal.BUSY, "another caller has the line")
        if host.max_sessions and taken >= host.max_sessions:
            raise Refused(Refusal.LIMIT, "the host's max_sessions")

    def claim_host(self, host: Host) -> None:
        self.check_host(host)
        self._places.by_host[host.name] += 1
        self._host = host.name

    def release(self) -> None:
        places = self._places
        places.taken -= self._in_gateway
        if self._host is not None:
            places.by_host[self._host] -= 1
        if self._client:
            places.by_client[self._client] -= 1
            if not places.by_client[self._client]:
                del places.by_client[self._client]
        self._in_gateway, self._host, self._client = False, None, None
