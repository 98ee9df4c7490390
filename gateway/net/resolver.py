"""Looks names up, so that a name which hangs holds up only those who ask for that name.

The system's lookup blocks and cannot be cancelled. trio would run it in the pool of 40 threads that the
journal and the reload use too, with a thread for every caller.
"""

import socket
from contextlib import suppress
from functools import lru_cache
from typing import Any

import trio

from gateway.config.address import Address

# Only configured names are looked up, each in one thread, so this many of them must hang at once to fill it.
_MOST_THREADS = 1024
# A socket's family, and an address in the form that its `connect` and `bind` take.
SocketAddress = tuple[int, tuple[Any, ...]]


class _Lookup:
    """One name's lookup while it runs. Everyone who asks meanwhile gets its answer."""

    def __init__(self) -> None:
        self.done = trio.Event()
        self.found: list[SocketAddress] = []
        self.error: OSError | None = None


class Resolver:
    """The lookups that are running. The Network has one for hosts, and the listeners have their own."""

    def __init__(self, most_threads: int = _MOST_THREADS) -> None:
        self._running: dict[str, _Lookup] = {}
        self._most_threads = most_threads
        self._one_finished = trio.Event()

    async def resolve(self, address: Address) -> list[SocketAddress]:
        """Return at least one place, or raise OSError. The caller sets the deadline."""
        if family := family_of(address.host):
            return [(family, tuple(address))]
        while address.host not in self._running and len(self._running) >= self._most_threads:
            await self._one_finished.wait()
        lookup = self._running.get(address.host) or self._start(address.host)
        await lookup.done.wait()
        if lookup.error:
            raise OSError(*lookup.error.args)
        return [(family, (where[0], address.port, *where[2:])) for family, where in lookup.found]

    def _start(self, name: str) -> _Lookup:
        lookup, token = _Lookup(), trio.lowlevel.current_trio_token()

        def work() -> None:
            try:
                found = socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)
            except OSError as error:
                lookup.error = error
            except ValueError:
                lookup.error = OSError("it is not a valid name")
            else:
                # IPv4 first, so that a listener on "localhost" is where `check` takes it to be.
                lookup.found = sorted(((each[0], each[4]) for each in found), key=lambda place: place[0])

        def deliver(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(self._finish, name)

        try:
            trio.lowlevel.start_thread_soon(work, deliver, name=f"lookup of {name}")
        except RuntimeError:
            raise OSError("no thread can be started to look the name up") from None
        self._running[name] = lookup
        return lookup

    def _finish(self, name: str) -> None:
        self._running.pop(name).done.set()
        self._one_finished.set()
        self._one_finished = trio.Event()


@lru_cache(maxsize=4096)
def family_of(host: str) -> int | None:
    """Return the family of an IP address, or None for a name."""
    for family in (socket.AF_INET, socket.AF_INET6):
        try:
            socket.inet_pton(family, host)
        except OSError:
            continue
        return family
    return None
