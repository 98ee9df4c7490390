"""The running gateway: its parts, its reloads, and its stop.

A stop first drains: no caller is taken, and users are told and have `drain_timeout` to leave. Then each
session ends by its `on_disconnect` rule, and the logouts have 60 s.
"""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from math import inf
from typing import Protocol, TypeVar

import trio

from gateway import __version__
from gateway.config.reader import load
from gateway.config.settings import Config
from gateway.errors import ConfigError
from gateway.line.lines import Lines
from gateway.line.login import Services
from gateway.line.recovery import Recovery
from gateway.net import sockets
from gateway.net.admission import Places, sessions_that_fit
from gateway.net.network import Network
from gateway.observe.audit import AuditError, open_audit
from gateway.observe.events import Event, EventKind
from gateway.observe.log import ALWAYS
from gateway.observe.metrics import Metrics
from gateway.observe.observer import Observer
from gateway.server.http import HttpServer
from gateway.server.line_access import LineAccess
from gateway.server.listeners import Listeners, PreparedListeners, Service
from gateway.server.metrics_port import MetricsRoutes
from gateway.server.people import People
from gateway.server.reception import Reception
from gateway.server.status.page import StatusRoutes
from gateway.server.status.recent import RecentEvents
from gateway.store.journal import Journal
from gateway.store.journal_file import JournalFile
from gateway.store.notices import Notices
from gateway.store.recorder import Recorder
from gateway.store.records import PendingLogout
from gateway.store.state_dir import StateDir
from gateway.store.traces import TraceStore
from gateway.text import count_of, spell_duration

_log = logging.getLogger(__name__)
P = TypeVar("P")
T = TypeVar("T")
_LOGOUT_TIME = 60.0
_LAST_WORDS_TIME = 0.5
_POLL = 0.05


class ReloadError(Exception):
    """A reload has changed nothing."""

    def __init__(self, faults: tuple[str, ...], *, bad_file: bool) -> None:
        self.faults = faults
        self.bad_file = bad_file  # else a port or the audit log could not be opened


class Inheritance(Protocol):
    """What the program before an upgrade has left."""

    lock: int | None  # of the state directory

    def restore(self, gateway: "Gateway") -> list[PendingLogout]:
        """Give the gateway its sessions, and return the pending logouts that are not theirs."""


@asynccontextmanager
async def open_gateway(config: Config, inherited: Inheritance | None = None) -> AsyncIterator["Gateway"]:
    """Serve until the block ends. A failure to start is raised bare, before any task runs."""
    async with AsyncExitStack() as stack:
        lock = inherited.lock if inherited else None
        state_dir = StateDir(config.state_dir, lock) if config.state_dir else None
        if state_dir:
            state_dir.ensure()
            stack.callback(state_dir.close)
        metrics = Metrics()
        observer = Observer(metrics, config.audit)
        stack.callback(observer.close)
        journal = Journal(
            JournalFile(state_dir) if state_dir else None, config.hosts, observer.journal_failed
        )
        gateway = Gateway(config, state_dir, journal, observer, metrics)
        stack.callback(gateway.listeners.close)
        pending = inherited.restore(gateway) if inherited else journal.pending_logouts
        bound = await gateway.listeners.bind(config)
        # These threads read the config and start logout commands. Each use has its own bound, and one that
        # all of them shared would let one host hold up the others.
        trio.to_thread.current_default_thread_limiter().total_tokens = inf
        if not inherited:
            observer.emit(
                Event(EventKind.START, detail=f"version {__version__}", config_sha256=config.sha256)
            )
        stack.callback(observer.emit, Event(EventKind.STOP))

        # Callers end first, so that the pump and the journal are there for their last acts.
        async with trio.open_nursery() as services:
            await services.start(gateway.network.pump.run)
            services.start_soon(journal.run)
            services.start_soon(observer.run)
            gateway.recorder.configure(config.hosts)
            await services.start(partial(gateway.recorder.run, is_upgrade=inherited is not None))
            async with trio.open_nursery() as serving:
                await serving.start(gateway.run, bound, pending)
                yield gateway
                serving.cancel_scope.cancel()
            services.cancel_scope.cancel()


class Gateway:
    """Owns the parts that all sessions use, and takes them through reloads and the stop."""

    def __init__(
        self,
        config: Config,
        state_dir: StateDir | None,
        journal: Journal,
        observer: Observer,
        metrics: Metrics,
    ) -> None:
        self.config = config
        self.state_dir = state_dir
        self.observer = observer
        self.metrics = metrics
        self.journal = journal
        self.network = Network()
        self.places = Places()
        self.notices = Notices(journal)
        self._traces = TraceStore(state_dir.path if state_dir else None)
        self.recorder = Recorder(state_dir.path if state_dir else None, observer.recording_failed)
        self.lines = Lines(
            Services(journal, self.network, observer, self._traces, self.places, self.notices, self.recorder)
        )
        observer.subscribe(self.lines.mark_event)
        self.sessions, self.logout_gate = self.lines.services.sessions, self.lines.services.logout_gate
        self.line_access = LineAccess(self.lines)
        self.recovery = Recovery(self.lines)
        self.reception = Reception(self.lines, self.line_access, self.recovery)
        self.people = People(self)
        self.recent = RecentEvents()
        observer.subscribe(self.recent.hear)
        self.listeners = Listeners(
            self.reception,
            self.network.dialer,
            {
                Service.METRICS: HttpServer(MetricsRoutes(self).respond, observer).serve,
                Service.STATUS: HttpServer(StatusRoutes(self).respond, observer).serve,
                Service.SOCKET: self.people.serve,
            },
        )
        self.reloading = trio.Lock()
        self._patience = trio.CancelScope()  # cancelling it ends the wait for users to leave

    @property
    def is_serving(self) -> bool:
        return not self.lines.is_stopping

    async def run(
        self, bound: PreparedListeners, pending: list[PendingLogout], task_status: trio.TaskStatus[None]
    ) -> None:
        async with trio.open_nursery() as nursery:
            await nursery.start(self.lines.run)
            nursery.start_soon(self._traces.run)
            await nursery.start(self.listeners.run)
            self._configure(self.config, bound)
            await self.recovery.begin(pending)
            self.lines.log_quarantined()
            await self.listeners.apply(self.config, bound)
            task_status.started()

    def _configure(self, config: Config, bound: PreparedListeners) -> None:
        """Give every part the config, in one step. The listeners come after, as they let callers in."""
        self.config = config
        self.lines.configure(config.hosts)
        before = self.places.limit
        limit = self.places.resize(
            config.max_sessions, sessions_that_fit(len(bound.wanted)), config.max_sessions_per_client
        )
        if limit not in (config.max_sessions, before):
            _log.warning("max_sessions is lowered to %d, to fit the descriptor limit (ulimit -n)", limit)

    # Reload

    async def reload(self) -> None:
        """Swap to the file's new settings, or change nothing and raise ReloadError."""
        async with self.reloading:
            try:
                await self._swap()
            except (ConfigError, sockets.ListenError, AuditError) as error:
                faults = error.faults if isinstance(error, ConfigError) else (str(error),)
                await self.reopen_audit()  # log rotation must not depend on a good file
                self.observer.emit(
                    Event(
                        EventKind.RELOAD,
                        outcome="failed",
                        detail=faults[0].partition("\n")[0],
                        config_sha256=self.config.sha256,
                    )
                )
                for line in "\n".join(faults[:20]).splitlines():
                    _log.error("reload failed, and changed nothing: %s", line, extra=ALWAYS)
                raise ReloadError(faults, bad_file=isinstance(error, ConfigError)) from None
            self.observer.emit(Event(EventKind.RELOAD, outcome="ok", config_sha256=self.config.sha256))
            _log.info("reloaded: %s", count_of(len(self.config.tables), "host"), extra=ALWAYS)

    async def _swap(self) -> None:
        """Prepare all that a new config needs, and only then change anything."""
        old = self.config
        config = await _from_disk(load, old.path) if old.path else old
        if config.state_dir != old.state_dir:
            raise ConfigError(
                f"{old.path}: gateway.state_dir: changes only by a restart; set it back, or restart"
            )
        self._refuse_unless_serving()
        bound = await self.listeners.bind(config)
        try:
            audit = await _from_disk(open_audit, config.audit)
            if not self.is_serving:
                os.close(audit)
            self._refuse_unless_serving()
        except BaseException:
            await bound.discard()
            raise
        self.observer.switch_audit(audit)
        self._configure(config, bound)
        await self.listeners.apply(config, bound)
        await self.people.end_removed_rights()
        await self.journal.durable()  # the lines' new names

    async def reopen_audit(self) -> None:
        await self.observer.reopen_audit(self.config.audit)

    def _refuse_unless_serving(self) -> None:
        if not self.is_serving:
            raise ConfigError("the gateway is stopping, so it takes no new config")

    # Drain and stop

    def hurry(self) -> None:
        """Skip the wait for users to leave."""
        self._patience.cancel()

    async def drain(self) -> None:
        """Take no more callers, give the users time to leave, and then end their sessions."""
        self.lines.begin_to_stop()
        await self.listeners.stop_taking_callers()
        wait = "now" if self._patience.cancel_called else f"in {spell_duration(self.config.drain_timeout)}"
        _log.info("stopping %s, with %s", wait, count_of(len(self.sessions), "session"), extra=ALWAYS)
        notice = f"The gateway is shutting down: this session will be closed {wait}."
        await self.sessions.from_now_on(lambda session: session.line.announce_stop(notice))
        with self._patience:
            await _until(lambda: not self.places.taken, self.config.drain_timeout)

        await self.sessions.from_now_on(lambda session: session.line.stop())
        if not await _until(lambda: not self.sessions and not self.logout_gate.inside, _LOGOUT_TIME):
            _log.warning(
                "some logouts did not finish in time; the next start runs those that the journal holds"
            )
        await _until(lambda: not self.places.closing, _LAST_WORDS_TIME)


async def _from_disk(read: Callable[[P], T], path: P) -> T:
    """Read in a thread, so that a disk that stalls holds up only the task that needs it."""
    return await trio.to_thread.run_sync(read, path, abandon_on_cancel=True)


async def _until(condition: Callable[[], bool], timeout: float) -> bool:
    """Return whether the condition came true in time."""
    with trio.move_on_after(timeout):
        await trio.sleep(_POLL)
        while not condition():  # noqa: ASYNC110 (polling at shutdown spares every session a signal)
            await trio.sleep(_POLL)
    return condition()
