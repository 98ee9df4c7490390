"""The running gateway: its listeners, its reloads, and its phases.

serving    takes callers
draining   takes no caller; users are told, and have `drain_timeout` to leave
stopping   each session ends by its `on_disconnect` rule; logouts have 60 s
"""

import logging
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

import trio
from prometheus_client import CollectorRegistry

from gateway.caller import Caller
from gateway.config.reader import load
from gateway.config.settings import Address, Config, ConfigError, Host
from gateway.enforce.enforcer import Enforcer
from gateway.enforce.journal import Journal
from gateway.net import sockets
from gateway.net.admission import sessions_that_fit
from gateway.net.listener import Listener, Spare
from gateway.net.network import Network
from gateway.observe.audit import AuditError, open_audit
from gateway.observe.events import Event, Kind
from gateway.observe.http import Endpoint
from gateway.observe.log import ALWAYS
from gateway.observe.metrics import HostState
from gateway.observe.observer import Observer
from gateway.protocol.words import count_of, spell_duration
from gateway.session import Shared
from gateway.state_dir import locked

_log = logging.getLogger(__name__)
_HANDSHAKE_TIME = 0.1
_LOGOUT_TIME = 60.0
_LAST_WORDS_TIME = 0.5
_POLL = 0.05


class ReloadError(Exception):
    def __init__(self, faults: tuple[str, ...], *, bad_file: bool) -> None:
        self.faults = faults
        self.bad_file = bad_file  # else a port or the audit log could not be opened


@asynccontextmanager
async def open_gateway(config: Config) -> AsyncIterator["Gateway"]:
    """Serve until the block ends. A failure to start is raised bare, before any task runs."""
    async with AsyncExitStack() as stack:
        if config.state_dir:
            stack.enter_context(locked(config.state_dir))
        observer = Observer(config.audit)
        stack.callback(observer.audit.writer.close)
        journal = Journal(config.state_dir and config.state_dir / "journal.db", observer.journal_failed)
        network = Network()
        gateway = Gateway(Shared(config, observer, network, Enforcer(journal, observer, network)))
        stack.callback(gateway.close)
        listeners = await gateway.bind(config)

        # Callers end first, so that the pump and the journal are there for their last acts.
        async with trio.open_nursery() as services:
            services.start_soon(network.run)
            services.start_soon(journal.run)
            async with trio.open_nursery() as gateway.nursery:
                gateway.shared.enforcer.start_recovery(config.hosts, gateway.nursery)
                gateway.apply(config, listeners)
                yield gateway
                gateway.nursery.cancel_scope.cancel()
            services.cancel_scope.cancel()


class Gateway:
    nursery: trio.Nursery

    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.listeners: dict[Address, Listener] = {}
        self.draining = False
        self._spare = Spare()
        self._endpoint = Endpoint(self.snapshot, lambda: not self.draining)
        self._reloading = trio.Lock()
        self._patience = trio.CancelScope()

    # Listeners

    async def bind(self, config: Config) -> dict[Address, Listener]:
        """Open the listeners that `config` adds: all of them, or none."""
        wanted = {host.listen: f"hosts.{name}.listen" for name, host in config.hosts.items()}
        if config.metrics:
            wanted[config.metrics] = "metrics.listen"
        sessions_that_fit(len(wanted))  # there may be more listeners than the soft limit allows
        leaving = defaultdict(list)
        for address in self.listeners.keys() - wanted:
            leaving[address.port].append(self.listeners[address].sock)
        added: dict[Address, Listener] = {}
        try:
            for address in (address for address in wanted if address not in self.listeners):
                try:
                    added[address] = Listener(
                        await sockets.listen(address, leaving[address.port]), self._spare
                    )
                except sockets.ListenError as error:
                    raise sockets.ListenError(f"{wanted[address]}: {error}") from None
        except BaseException:
            _close_all(added)
            raise
        return added

    def apply(self, config: Config, added: dict[Address, Listener]) -> None:
        """Swap to `config`. A listener whose address stays is never closed, so it loses no caller."""
        shared = self.shared
        shared.config = config
        for address in (
            self.listeners.keys() - {host.listen for host in config.hosts.values()} - {config.metrics}
        ):
            self._retire(address)
        self.listeners |= added
        for host in config.hosts.values():
            listener = self.listeners[host.listen]
            sockets.tune(listener.sock, host.keepalive)
            listener.on_caller = partial(self._take_caller, host)
            listener.on_overflow = partial(self._refuse_caller, host)
            if host.listen in added:
                _log.info(
                    "%s: listening on %s for %s", host.name, listener.address, host.connect, extra=ALWAYS
                )
        if config.metrics:
            listener = self.listeners[config.metrics]
            listener.on_caller = lambda sock, _: self.nursery.start_soon(self._serve_http, sock)
            listener.on_overflow = lambda sock, _: sock.close()
            if config.metrics in added:
                _log.info("metrics are on http://%s/metrics", listener.address, extra=ALWAYS)
        for listener in added.values():
            self.nursery.start_soon(listener.run)

        places, before = shared.places, shared.places.limit
        places.resize(config.max_sessions, sessions_that_fit(len(self.listeners)))
        shared.observer.metrics.session_limit = places.limit
        if places.limit not in (config.max_sessions, before):
            _log.warning(
                "max_sessions is lowered to %d, to fit the descriptor limit (ulimit -n)", places.limit
            )

    def _retire(self, address: Address) -> None:
        listener = self.listeners.pop(address)
        listener.accept(socket.SOMAXCONN)  # closing would reset the callers that the kernel has already taken
        listener.close()

    def _take_caller(self, host: Host, sock: socket.socket, peer: Address) -> None:
        self.nursery.start_soon(Caller(self.shared, host, sock, peer).run, name="caller")

    def _refuse_caller(self, host: Host, sock: socket.socket, peer: Address) -> None:
        Caller(self.shared, host, sock, peer).refuse_for_lack_of_descriptors()

    async def _serve_http(self, sock: socket.socket) -> None:
        try:
            await self._endpoint.serve(sock)
        except Exception as error:
            self.shared.observer.fault("the metrics endpoint", error)

    def snapshot(self) -> CollectorRegistry:
        shared = self.shared
        states = {
            name: HostState(shared.enforcer.is_quarantined(host), host.tls.expires if host.tls else 0)
            for name, host in shared.config.hosts.items()
        }
        return shared.observer.metrics.snapshot(states)

    def close(self) -> None:
        _close_all(self.listeners)
        self._spare.give_up()

    # Reload

    async def reload(self) -> None:
        """Swap to the file's new settings, or change nothing and raise ReloadError."""
        observer = self.shared.observer
        async with self._reloading:
            try:
                await self._swap()
            except (ConfigError, sockets.ListenError, AuditError) as error:
                faults = error.faults if isinstance(error, ConfigError) else (str(error),)
                with suppress(AuditError):  # log rotation must not depend on a good file
                    observer.audit.writer.switch(open_audit(self.shared.config.audit))
                observer.metrics.reload_succeeded = False
                observer.emit(Event(Kind.RELOAD, outcome="failed", detail=faults[0].partition("\n")[0]))
                for line in "\n".join(faults[:20]).splitlines():
                    _log.error("reload failed, and changed nothing: %s", line, extra=ALWAYS)
                raise ReloadError(faults, bad_file=isinstance(error, ConfigError)) from None
            observer.metrics.reload_succeeded = True
            observer.emit(Event(Kind.RELOAD, outcome="ok"))
            _log.info("reloaded: %s", count_of(len(self.shared.config.hosts), "host"), extra=ALWAYS)

    async def _swap(self) -> None:
        old = self.shared.config
        config = await trio.to_thread.run_sync(load, old.path, abandon_on_cancel=True) if old.path else old
        if config.state_dir != old.state_dir:
            raise ConfigError(
                f"{old.path}: gateway.state_dir: changes only by a restart; set it back, or restart"
            )
        self._refuse_if_draining()
        added = await self.bind(config)
        try:
            self._refuse_if_draining()
            audit = open_audit(config.audit)
        except BaseException:
            _close_all(added)
            raise
        self.shared.observer.audit.writer.switch(audit)
        self.apply(config, added)

    def _refuse_if_draining(self) -> None:
        if self.draining:
            raise ConfigError("the gateway is stopping, so it takes no new config")

    # Drain and stop

    def hurry(self) -> None:
        """Skip the wait for users to leave."""
        self._patience.cancel()

    async def drain(self) -> None:
        shared, config = self.shared, self.shared.config
        self.draining = True
        # A load balancer sends a refused caller to another gateway, but loses one that is reset.
        for host in config.hosts.values():
            sockets.refuse_new_handshakes(self.listeners[host.listen].sock)
        await trio.sleep(_HANDSHAKE_TIME)
        for host in config.hosts.values():
            self._retire(host.listen)
        await trio.lowlevel.checkpoint()  # the last callers take their places

        wait = "now" if self._patience.cancel_called else f"in {spell_duration(config.drain_timeout)}"
        _log.info("stopping %s, with %s", wait, count_of(len(shared.sessions), "session"), extra=ALWAYS)
        shared.notice = f"The gateway is shutting down: this session will be closed {wait}."
        for session in list(shared.sessions.values()):
            session.tell(shared.notice)
        with self._patience:
            await _until(lambda: not shared.places.taken, config.drain_timeout)

        shared.stopping = True
        for session in list(shared.sessions.values()):
            session.stop()
        await _until(lambda: not shared.sessions and not shared.enforcer.recovering, _LOGOUT_TIME)
        if shared.sessions or shared.enforcer.recovering:
            _log.warning(
                "some logouts did not finish in time; the next start runs those that the journal holds"
            )
        await _until(lambda: not shared.places.closing, _LAST_WORDS_TIME)


def _close_all(listeners: dict[Address, Listener]) -> None:
    for listener in listeners.values():
        listener.close()


async def _until(condition: Callable[[], bool], timeout: float) -> None:
    with trio.move_on_after(timeout):
        await trio.sleep(_POLL)
        while not condition():  # noqa: ASYNC110 (polling at shutdown spares every session a signal)
            await trio.sleep(_POLL)
