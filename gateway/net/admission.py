"""Who is let in: the access rules, and the count of who is in already."""

import ipaddress
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import StrEnum, auto
from typing import TypeVar

import attrs
import trio

from gateway.config.address import Address, Networks
from gateway.config.settings import Host

K = TypeVar("K")
_SPARE_CLOSING = 32
# Descriptors kept for closing connections, logout commands, the journal, metrics and admin requests.
_RESERVED_DESCRIPTORS = 192
# A caller who has waited this long for a host, or a handshake, gives way when the gateway is full.
_SLOW = 0.5


class Refusal(StrEnum):
    """Why a caller was not let in."""

    DENIED = auto()
    LIMIT = auto()
    BUSY = auto()
    QUARANTINED = auto()
    TLS = auto()
    PROXY_HEADER = auto()


_TEXTS = {
    Refusal.LIMIT: "The gateway is full: too many sessions. Try again later.",
    Refusal.BUSY: "This line is busy. Try again later.",
    Refusal.QUARANTINED: "This line is quarantined. Try again later, or ask an operator.",
}


class Refused(Exception):
    """A caller is not let in."""

    def __init__(self, reason: Refusal, detail: str, text: str | None = None) -> None:
        self.reason = reason
        self.detail = detail  # for the operator
        self.text = text or _TEXTS.get(reason)  # for the caller, who is told nothing about a denial


def within(client: Address, networks: Networks) -> bool:
    if not networks or client.is_socket:
        return False
    ip = ipaddress.ip_address(client.host)
    return any(ip in network for network in networks)


def check_access(host: Host, client: Address) -> None:
    if within(client, host.deny):
        raise Refused(Refusal.DENIED, "in deny")
    if host.allow is not None and not client.is_socket and not within(client, host.allow):
        raise Refused(Refusal.DENIED, "not in allow")


def sessions_that_fit(listeners: int) -> int:
    """Raise the descriptor limit as far as it goes, and return how many sessions it has room for."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # fs.nr_open may have been lowered below the hard limit
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        soft = hard
    return max(1, (soft - listeners - min(_RESERVED_DESCRIPTORS, soft // 2)) // 2)


def _counted_as(host: Host) -> str:
    return host.line if host.counts_alone else host.name


def _client_key(client: Address) -> str:
    """Return what a client counts as. Each account on the socket is an address of its own."""
    return str(client) if client.is_socket else client.host


def _address_key(client: Address) -> str:
    """Return what a client counts as across hosts. One IPv6 machine can use all of its /64."""
    if ":" not in client.host:
        return _client_key(client)
    return str(ipaddress.IPv6Network((int(ipaddress.IPv6Address(client.host)), 64), strict=False))


def _count_down(counts: Counter[K], key: K) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]


@attrs.define(eq=False)
class Place:
    """What one caller has claimed. Only `Places` changes it.

    Until its handshake is done, a caller can keep no one but itself from a host.
    """

    in_gateway: bool = False
    address: str | None = None  # as it counts across all hosts
    client: tuple[str, str] | None = None  # the host's name, and the client's address
    host: str | None = None
    closing: bool = False


@attrs.frozen
class _Waiter:
    """A caller that holds a place, and has no session yet."""

    host: str
    since: float
    scope: trio.CancelScope


class Places:
    """Counts who is in, against the limits of the gateway, each host and each client. The gateway owns it."""

    def __init__(self) -> None:
        self.limit = 0
        self.taken = 0
        self.closing = 0  # connections whose session is over, or that were refused
        # So many of those go uncounted. Past that they take places, and refusals stop lingering.
        self._spare_closing = 0
        self._waits: dict[Place, _Waiter] = {}  # oldest first
        self._by_host: Counter[str] = Counter()
        self._by_client: Counter[tuple[str, str]] = Counter()
        self._address_limit = 0
        self._by_address: Counter[tuple[str, bool]] = Counter()  # and by whether the place is closing

    def resize(self, wanted: int, fitting: int, per_address: int | None = None) -> int:
        """Set the gateway's limit, to what is wanted or to what fits. Return it."""
        self.limit = min(wanted, fitting)
        self._address_limit = per_address or self.limit - self.limit // 10
        self._spare_closing = min(_SPARE_CLOSING, fitting // 4)
        return self.limit

    @property
    def has_room_to_linger(self) -> bool:
        return self.closing < self._spare_closing

    @property
    def is_crowded(self) -> bool:
        return 2 * (self.taken + 1) > self.limit

    @contextmanager
    def giving_way(self, place: Place, host: Host) -> Iterator[None]:
        """Let a caller's place be taken while its host is slow, as other hosts may need it."""
        with trio.CancelScope() as scope:
            self._waits[place] = _Waiter(host.name, trio.current_time(), scope)
            try:
                yield
            finally:
                self._waits.pop(place, None)
        if scope.cancelled_caught:
            raise Refused(
                Refusal.LIMIT, "gateway.max_sessions; its host was slow, so another's caller went first"
            )

    def claim_gateway(self, place: Place, host: Host) -> None:
        """Take one of the gateway's places, or raise Refused."""
        if not place.in_gateway:
            is_full = self.taken + max(0, self.closing - self._spare_closing) >= self.limit
            if is_full and not self._make_room(host):
                raise Refused(Refusal.LIMIT, "gateway.max_sessions")
            self.taken += 1
            place.in_gateway = True

    def claim_address(self, place: Place, host: Host, client: Address) -> None:
        """Count a caller against its address's share of the gateway, or raise Refused."""
        address = _address_key(client)
        closing = max(0, self._by_address[address, True] - self._spare_closing)
        is_over = self.limit > self._address_limit <= self._by_address[address, False] + closing
        if is_over and not self._make_room(host, address):
            raise Refused(Refusal.LIMIT, "gateway.max_sessions_per_client")
        self._count_address(place, address)

    def _count_address(self, place: Place, address: str) -> None:
        place.address = address
        self._by_address[address, place.closing] += 1

    def _make_room(self, host: Host, address: str | None = None) -> bool:
        """Take the place of the slowest caller of another host, from this address or from any."""
        slow_since = trio.current_time() - _SLOW
        for place, wait in self._waits.items():
            if wait.since > slow_since:
                break
            if wait.host != host.name and place.in_gateway and address in (None, place.address):
                wait.scope.cancel()
                del self._waits[place]
                self.release(place)
                return True
        return False

    def claim_client(self, place: Place, host: Host, client: Address) -> None:
        key = (_counted_as(host), _client_key(client))
        if host.max_sessions_per_client and self._by_client[key] >= host.max_sessions_per_client:
            raise Refused(Refusal.LIMIT, "max_sessions_per_client")
        self._by_client[key] += 1
        place.client = key

    def check_host(self, host: Host) -> None:
        taken = self._by_host[_counted_as(host)]
        if host.max_sessions and taken >= host.max_sessions:
            raise Refused(Refusal.LIMIT, "the host's max_sessions")

    def claim_host(self, place: Place, host: Host) -> None:
        self.check_host(host)
        self._by_host[_counted_as(host)] += 1
        place.host = _counted_as(host)

    def held_by(self, client: Address) -> int:
        return sum(self._by_address.get((_address_key(client), closing), 0) for closing in (False, True))

    def claim_again(self, place: Place, host: Host | None, client: Address) -> None:
        """Claim a place that no limit may refuse, as after an upgrade. A watcher counts for no host."""
        self.release(place)
        place.in_gateway = True
        self.taken += 1
        self._count_address(place, _address_key(client))
        if host:
            place.host, place.client = _counted_as(host), (_counted_as(host), _client_key(client))
            self._by_host[place.host] += 1
            self._by_client[place.client] += 1

    def begin_closing(self, place: Place) -> None:
        """Give up a caller's claims, and count its connection as one that only lingers."""
        address = place.address
        self.release(place)
        self.closing += 1
        place.closing = True
        if address:
            self._count_address(place, address)

    def release(self, place: Place) -> None:
        if place.in_gateway:
            self.taken -= 1
        if place.closing:
            self.closing -= 1
        if place.host is not None:
            self._by_host[place.host] -= 1
        if place.client:
            _count_down(self._by_client, place.client)
        if place.address:
            _count_down(self._by_address, (place.address, place.closing))
        place.address = None
        place.in_gateway, place.client, place.host, place.closing = False, None, None, False
