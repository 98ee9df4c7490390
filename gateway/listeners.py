"""The gateway's listening ports, through its start, its reloads and its drain."""

import logging
import socket
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from gateway.config.address import Address
from gateway.config.settings import Config, Host
from gateway.net import sockets
from gateway.net.admission import sessions_that_fit
from gateway.net.listener import Listener, Spare
from gateway.observe.log import ALWAYS
from gateway.session.reception import Reception

_log = logging.getLogger(__name__)
# How long a TCP handshake that is under way gets to finish, as a drain begins.
_HANDSHAKE_TIME = 0.1
Bound = dict[Address, Listener]


class Listeners:
    """Gives each connection a task of its own, in the reception or the metrics. The gateway owns it."""

    _nursery: trio.Nursery

    def __init__(self, reception: Reception, serve_http: Callable[[socket.socket], Awaitable[None]]) -> None:
        self._reception = reception
        self._serve_http = serve_http
        self._open: Bound = {}
        self._spare = Spare()

    def __len__(self) -> int:
        return len(self._open)

    def __getitem__(self, address: Address) -> Listener:
        return self._open[address]

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    async def bind(self, config: Config) -> Bound:
        """Open the listeners that `config` adds: all of them, or none. They take no caller before `apply`."""
        wanted = {host.listen: f"hosts.{name}.listen" for name, host in config.hosts.items()}
        if config.metrics:
            wanted[config.metrics] = "metrics.listen"
        sessions_that_fit(len(wanted))  # there may be more listeners than the soft limit allows
        leaving = defaultdict(list)
        for address in self._open.keys() - wanted:
            leaving[address.port].append(self._open[address].sock)
        added: Bound = {}
        try:
            for address in (address for address in wanted if address not in self._open):
                try:
                    added[address] = Listener(
                        await sockets.listen(address, leaving[address.port]), self._spare
                    )
                except sockets.ListenError as error:
                    raise sockets.ListenError(f"{wanted[address]}: {error}") from None
        except BaseException:
            close_all(added)
            raise
        return added

    async def apply(self, config: Config, added: Bound) -> None:
        """Swap to `config`. A listener whose address stays is never closed, so it loses no caller."""
        for address in self._open.keys() - {host.listen for host in config.hosts.values()} - {config.metrics}:
            self._retire(address)
        self._open |= added
        for host in config.hosts.values():
            listener = self._open[host.listen]
            sockets.tune(listener.sock, host.keepalive)
            listener.hand_to(
                partial(self._take_caller, host),
                partial(self._reception.refuse_for_lack_of_descriptors, host),
            )
            if host.listen in added:
                _log.info(
                    "%s: listening on %s for %s", host.name, listener.address, host.connect, extra=ALWAYS
                )
        if config.metrics:
            listener = self._open[config.metrics]
            listener.hand_to(self._take_scrape, lambda sock, _: sock.close())
            if config.metrics in added:
                _log.info("metrics are on http://%s/metrics", listener.address, extra=ALWAYS)
        for listener in added.values():
            self._nursery.start_soon(listener.run)

    async def stop_taking_callers(self, config: Config) -> None:
        """Close every port but that of the metrics."""
        # A load balancer sends a refused caller to another gateway, but loses one that is reset.
        for host in config.hosts.values():
            sockets.refuse_new_handshakes(self._open[host.listen].sock)
        await trio.sleep(_HANDSHAKE_TIME)
        for host in config.hosts.values():
            self._retire(host.listen)
        await trio.lowlevel.checkpoint()  # the last callers take their places

    def close(self) -> None:
        close_all(self._open)
        self._spare.give_up()

    def _retire(self, address: Address) -> None:
        listener = self._open.pop(address)
        listener.accept(socket.SOMAXCONN)  # closing would reset the callers that the kernel has already taken
        listener.close()

    def _take_caller(self, host: Host, sock: socket.socket, peer: Address) -> None:
        self._nursery.start_soon(self._reception.serve, host, sock, peer, name="caller")

    def _take_scrape(self, sock: socket.socket, peer: Address) -> None:
        self._nursery.start_soon(self._serve_http, sock)


def close_all(listeners: Bound) -> None:
    for listener in listeners.values():
        listener.close()
