"""The gateway's listening ports, through its start, its reloads and its drain.

There may be thousands, so whatever is done to each is done in batches, and users are served in between.
"""

import logging
import os
import selectors
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from enum import StrEnum, auto
from functools import partial
from pathlib import Path

import attrs
import trio

from gateway.config.address import Address
from gateway.config.settings import Config, Host
from gateway.config.values import key_path
from gateway.net import interception, sockets
from gateway.net.admission import Refused, sessions_that_fit
from gateway.net.dialer import Dialer, check_source
from gateway.net.interception import Interception
from gateway.net.resolver import Resolver, SocketAddress
from gateway.observe.log import ALWAYS
from gateway.pace import Gate, for_each
from gateway.server.reception import Reception

_log = logging.getLogger(__name__)
# The most connections accepted before other tasks get a turn.
_BATCH = 32
_RETRY = 0.1
# Takes the listener's `listen`, the new connection, and its peer.
AcceptHandler = Callable[[Address, socket.socket, Address], None]


class SpareDescriptor:
    """A descriptor kept in reserve. Giving it up makes room to tell one caller that there is no room."""

    def __init__(self) -> None:
        self._fd: int | None = None
        self.take()

    def take(self) -> None:
        if self._fd is None:
            with suppress(OSError):
                self._fd = os.open(os.devnull, os.O_RDONLY)

    def give_up(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


class Listener:
    """One listening socket. `Listeners` owns them all."""

    def __init__(self, sock: socket.socket, listen: Address) -> None:
        self.sock = sock
        self.listen = listen  # as the config has it
        self.keepalive: float | None = None
        self.intercepts = False

    @property
    def address(self) -> Address:
        return sockets.address_of(self.sock.getsockname())

    def set_options(self, keepalive: float, *, intercept: bool) -> None:
        """Set what accepted sockets inherit. A reload that changes nothing makes no system call."""
        if keepalive != self.keepalive:
            sockets.tune(self.sock, keepalive)
        if intercept != self.intercepts:
            interception.set_transparent(self.sock, intercept)
        self.keepalive, self.intercepts = keepalive, intercept

    def close(self) -> None:
        self.sock.close()


class Acceptor:
    """Takes the callers of all listeners, in one task. `Listeners` owns it.

    With a task for each of 10,000 listeners, the garbage collector's pauses would be felt in typing.
    """

    def __init__(self, on_caller: AcceptHandler, on_overflow: AcceptHandler) -> None:
        """`on_overflow` is for when descriptors have run out. It must close the socket before it returns."""
        self._on_caller, self._on_overflow = on_caller, on_overflow
        self._selector = selectors.DefaultSelector()
        self._spare = SpareDescriptor()
        self.gate = Gate()  # while it is shut, callers wait in the kernel

    def watch(self, listener: Listener) -> None:
        self._selector.register(listener.sock, selectors.EVENT_READ, listener)

    def let_go(self, listener: Listener) -> None:
        """Stop watching a listener, after accepting the callers that its close would reset."""
        self._accept(listener, socket.SOMAXCONN)
        self._selector.unregister(listener.sock)

    async def run(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._selector)
            failing = False
            for index, (key, _) in enumerate(self._selector.select(0)):
                if index > 0:
                    await trio.lowlevel.checkpoint()
                await self.gate.wait_until_open()
                is_open = key.data.sock.fileno() >= 0  # a reload may have closed it meanwhile
                if is_open and not self._accept(key.data, _BATCH):
                    failing = True
            if failing:
                await trio.sleep(_RETRY)

    def close(self) -> None:
        self._selector.close()
        self._spare.give_up()

    def _accept(self, listener: Listener, most: int) -> bool:
        """Hand over the callers that wait. Return False if accepting fails for now."""
        for _ in range(most):
            try:
                try:
                    _accept_one(listener, self._on_caller)
                except OSError as error:
                    if error.errno not in sockets.OUT_OF_RESOURCES:
                        raise
                    self._spare.give_up()
                    try:
                        _accept_one(listener, self._on_overflow)
                    finally:
                        self._spare.take()
            except BlockingIOError:
                break
            except ConnectionAbortedError:
                continue
            except OSError as error:
                _log.warning("cannot accept on %s: %s", listener.listen, sockets.explain(error))
                return False
        return True


def _accept_one(listener: Listener, handler: AcceptHandler) -> None:
    sock, peer = listener.sock.accept()
    sock.setblocking(False)
    handler(listener.listen, sock, sockets.address_of(peer) if isinstance(peer, tuple) else listener.listen)


# How long a TCP handshake that is under way gets to finish, as a drain begins.
_HANDSHAKE_TIME = 0.1
_LOOKUP_TIME = 10.0


class Service(StrEnum):
    """What a listener serves, if it is no host. The socket's address is its path, with no port."""

    METRICS = auto()
    STATUS = auto()
    SOCKET = auto()


Serve = Callable[[socket.socket], Awaitable[None]]


@attrs.define
class PreparedListeners:
    """The listeners that a config wants, made ready by `Listeners.bind`."""

    # What each address serves. Where hosts that intercept share one, it has the first.
    wanted: dict[Address, Host | Service] = attrs.Factory(dict)
    added: dict[Address, Listener] = attrs.Factory(dict)  # open, but taking no caller yet

    async def discard(self) -> None:
        with trio.CancelScope(shield=True):
            await for_each(self.added.values(), Listener.close)


class Listeners:
    """Gives each connection a task of its own, in the reception or a web server. The gateway owns it."""

    _nursery: trio.Nursery

    def __init__(
        self,
        reception: Reception,
        dialer: Dialer,
        services: Mapping[Service, Serve],
    ) -> None:
        self._reception = reception
        self._dialer = dialer
        self._services = services
        self._open: dict[Address, Listener] = {}
        self._hosts: dict[Address, Host | Service] = {}  # whom each open listener serves
        self._interception: Interception | None = None  # None until the first `apply`
        self._changing = trio.Lock()  # a drain waits for a reload that is being applied
        self._resolver = Resolver()
        self._acceptor = Acceptor(self._take, self._refuse_for_lack_of_descriptors)
        self.gate = self._acceptor.gate
        self.inherited: dict[Address, Listener] = {}  # from before an upgrade, until the first `bind`

    @property
    def open(self) -> list[Listener]:
        return list(self._open.values())

    def __getitem__(self, address: Address) -> Listener:
        return self._open[address]

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await self._acceptor.run()

    # Opening

    async def bind(self, config: Config) -> PreparedListeners:
        """Open the listeners that `config` adds: all of them, or none. They take no caller before `apply`."""
        bound = PreparedListeners()
        needs_met: set[tuple[bool, str]] = set()

        def want(host: Host) -> None:
            if host.listen:
                bound.wanted.setdefault(host.listen, host)
            if (host.intercept, host.source) not in needs_met:
                _check_needs(host)
                needs_met.add((host.intercept, host.source))

        await for_each(config.hosts.values(), want)
        if config.metrics:
            bound.wanted[config.metrics] = Service.METRICS
        if config.status.listen:
            bound.wanted[config.status.listen] = Service.STATUS
        if config.socket:
            bound.wanted[Address(str(config.socket), 0)] = Service.SOCKET
        sessions_that_fit(len(bound.wanted))  # there may be more listeners than the soft limit allows
        try:
            await self._open_missing(bound)
        except BaseException:
            await bound.discard()
            raise
        return bound

    async def _open_missing(self, bound: PreparedListeners) -> None:
        """Open each wanted listener that is neither open nor inherited from an upgrade."""
        self._take_inherited(bound)
        missing = [
            address for address in bound.wanted if address not in self._open and address not in bound.added
        ]
        leaving: dict[int, list[socket.socket]] = {}
        places: dict[str, SocketAddress] = {}

        def note_if_leaving(entry: tuple[Address, Listener]) -> None:
            address, listener = entry
            if address not in bound.wanted:
                leaving.setdefault(address.port, []).append(listener.sock)

        def open_one(address: Address) -> None:
            host = bound.wanted[address]
            if host is Service.SOCKET:
                bound.added[address] = Listener(sockets.listen_locally(Path(address.host)), address)
                return
            try:
                sock = sockets.listen(address, places[address.host], leaving.get(address.port, ()))
            except sockets.ListenError as error:
                raise sockets.ListenError(f"{_table_of(host)}.listen: {error}") from None
            bound.added[address] = Listener(sock, address)
            _set_options(bound.added[address], host)

        for address in missing:
            if address.host not in places and bound.wanted[address] is not Service.SOCKET:
                places[address.host] = await self._look_up(address, bound.wanted[address])
        await for_each(self._open.items(), note_if_leaving)
        await for_each(missing, open_one)

    def _take_inherited(self, bound: PreparedListeners) -> None:
        for address, listener in self.inherited.items():
            if address in bound.wanted:
                bound.added[address] = listener
            else:
                listener.close()
        self.inherited = {}

    async def _look_up(self, address: Address, host: Host | Service) -> SocketAddress:
        try:
            with trio.fail_after(_LOOKUP_TIME):
                return (await self._resolver.resolve(address))[0]
        except trio.TooSlowError:
            cause = "its name was not found within 10 seconds"
        except OSError as error:
            cause = sockets.explain(error)
        raise sockets.ListenError(
            f"{_table_of(host)}.listen: cannot listen on {address}: {cause}; use an address of this machine"
        )

    # Swapping

    async def apply(self, config: Config, bound: PreparedListeners) -> None:
        """Swap to `config`. A listener whose address stays is never closed, so it loses no caller."""
        # Every caller from here on gets the new settings, however long the rest takes.
        self._hosts.update(bound.wanted)
        self._open.update(bound.added)
        before = self._interception
        self._interception = Interception(config.destinations, bound.wanted, self._dialer.is_own_connection)

        def keep_or_retire(address: Address) -> None:
            if address in bound.wanted:
                _set_options(self._open[address], bound.wanted[address])
            else:
                self._retire(address)

        with trio.CancelScope(shield=True):
            async with self._changing:
                await for_each(bound.added.values(), self._acceptor.watch)
                await for_each(self._open, keep_or_retire)
                await for_each(config.tables.values(), partial(self._announce, config, bound))
        if before and before.destinations.deliveries() != config.destinations.deliveries():
            _log.warning("what is intercepted has changed, so the script of `firewall` must be run again")
        if page := config.status.listen and bound.added.get(config.status.listen):
            _log.info("the status page is on http://%s/", page.address, extra=ALWAYS)
        if Address(str(config.socket), 0) in bound.added:
            _log.info("`connect` is served on %s", config.socket, extra=ALWAYS)
        if config.metrics and config.metrics in bound.added:
            _log.info("metrics are on http://%s/metrics", bound.added[config.metrics].address, extra=ALWAYS)

    def _announce(self, config: Config, bound: PreparedListeners, table: list[Host]) -> None:
        host = table[0]
        if not (host.listen and any(each.listen in bound.added for each in table)):
            return
        listen, connect = str(self._open[host.listen].address), str(host.connect)
        if port_range := config.ranges.get(host.name):
            listen, connect = str(port_range.listen), str(port_range.connect)
        how = "for callers of" if host.intercept else "for"
        _log.info("%s: listening on %s %s %s", host.name, listen, how, connect, extra=ALWAYS)

    # Closing

    async def stop_taking_callers(self) -> None:
        """Close every port but those of the metrics and the status page."""
        async with self._changing:
            closing = [
                address
                for address, host in self._hosts.items()
                if isinstance(host, Host) or host is Service.SOCKET
            ]
            # A load balancer sends a refused caller to another gateway, but loses one that is reset.
            await for_each(closing, lambda each: sockets.refuse_new_handshakes(self._open[each].sock))
            await trio.sleep(_HANDSHAKE_TIME)
            await for_each(closing, self._retire)
        await trio.lowlevel.checkpoint()  # the last callers take their places

    def close(self) -> None:
        for listener in self._open.values():
            listener.close()
        self._acceptor.close()

    def _retire(self, address: Address) -> None:
        listener = self._open.pop(address)
        self._acceptor.let_go(listener)
        listener.close()
        if self._hosts.pop(address) is Service.SOCKET:
            with suppress(OSError):
                Path(address.host).unlink()

    # Callers

    def _take(self, address: Address, sock: socket.socket, peer: Address) -> None:
        if isinstance(listed := self._hosts[address], Service):
            self._nursery.start_soon(self._services[listed], sock)
        elif host := self._choose(listed, sock, peer):
            self._nursery.start_soon(self._reception.serve, host, sock, peer, name="caller")

    def _refuse_for_lack_of_descriptors(self, address: Address, sock: socket.socket, peer: Address) -> None:
        if isinstance(listed := self._hosts[address], Service):
            sock.close()
        elif host := self._choose(listed, sock, peer):
            self._reception.refuse_for_lack_of_descriptors(host, sock, peer)

    def _choose(self, listed: Host, sock: socket.socket, peer: Address) -> Host | None:
        """Return the caller's host. If it has none, turn it away and return None."""
        if not listed.intercept:
            return listed
        assert self._interception
        try:
            return self._interception.host_for(sock, peer)
        except Refused as refused:
            self._reception.refuse_at_once(listed, sock, peer, refused)
            return None


def _check_needs(host: Host) -> None:
    """Find now what would fail for every caller later."""
    if host.intercept and (obstacle := interception.obstacle()):
        raise sockets.ListenError(f"{_table_of(host)}.intercept: {obstacle}")
    if obstacle := check_source(host.source):
        raise sockets.ListenError(f"{_table_of(host)}.source: {obstacle}")


def _set_options(listener: Listener, host: Host | Service) -> None:
    if isinstance(host, Host):
        listener.set_options(host.keepalive, intercept=host.intercept)


def _table_of(host: Host | Service) -> str:
    return key_path("hosts", host.name) if isinstance(host, Host) else host
