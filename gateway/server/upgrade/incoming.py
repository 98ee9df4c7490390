"""The new program's half of an upgrade: its trial in a child, and then the takeover itself."""

import gc
import json
import logging
import os
import socket
from collections.abc import Callable
from contextlib import closing, suppress

import trio

from gateway import __version__
from gateway.config.settings import Config
from gateway.errors import ConfigError
from gateway.net import sockets
from gateway.net.admission import Place
from gateway.net.leg import ignore
from gateway.observe.events import Event, EventKind
from gateway.observe.log import ALWAYS
from gateway.observe.metrics import Metrics
from gateway.observe.observer import Observer
from gateway.server.gateway import Gateway
from gateway.server.upgrade import handover, program, record
from gateway.server.upgrade.handover import Handover, HandoverError, JsonObject
from gateway.store.journal import Journal
from gateway.store.records import PendingLogout
from gateway.telnet.reasons import CloseReason
from gateway.text import count_of

_log = logging.getLogger(__name__)
_REPLY_TIME = 10.0


def is_on_trial() -> bool:
    return program.TRIAL_VARIABLE in os.environ


async def stand_trial(config: Config) -> None:
    """Do what a takeover would, but with no connection, and leave the state directory alone."""
    with socket.socket() as stand_in:
        await try_handover(config, _read(program.TRIAL_VARIABLE, lambda _: stand_in))
    print(program.PASSED + __version__)


async def try_handover(config: Config, given: Handover) -> Gateway:
    """Rebuild a gateway that serves nobody, to show that this program could take over."""

    def refuse(_session: str, _host: str, error: Exception) -> None:
        raise error

    if str(config.state_dir) != given["state_dir"]:
        raise ConfigError(
            f"{config.path}: gateway.state_dir: changes only by a restart; set it back, or restart"
        )
    metrics = Metrics()
    with closing(Observer(metrics, config.audit)) as observer:
        gateway = Gateway(config, None, Journal(None, {}, ignore), observer, metrics)
        with closing(gateway.listeners):
            try:
                record.rebuild_gateway(gateway, given["gateway"], on_lost=refuse)
            except (LookupError, TypeError, ValueError) as error:
                raise HandoverError(f"cannot read the handover: {error!r}") from None
            await (await gateway.listeners.bind(config)).discard()
    return gateway


def inherited() -> "Takeover | None":
    """Return what the program before this one has left, if an upgrade has started this one."""
    if program.HANDOVER_VARIABLE not in os.environ:
        return None
    given = _read(program.HANDOVER_VARIABLE, _adopt)
    if given["lock"] is not None:
        os.set_inheritable(given["lock"], False)
    return Takeover(given)


def _read(variable: str, socket_of: Callable[[int], socket.socket]) -> Handover:
    with open(int(os.environ.pop(variable)), "rb") as file, program.without_collections():
        return handover.read(file, socket_of)


def _adopt(fd: int) -> socket.socket:
    sock = socket.socket(fileno=fd)
    sock.set_inheritable(False)
    sock.setblocking(False)
    return sock


class Takeover:
    """Goes on from a handover: `restore` before the gateway serves, and `finish` once it does."""

    _gateway: Gateway
    _rebuilt: record.Rebuilt

    def __init__(self, given: Handover) -> None:
        self.handover, self.lock = given, given["lock"]
        self._lost: list[str] = []

    def restore(self, gateway: Gateway) -> list[PendingLogout]:
        def lose(session: str, host: str, error: Exception) -> None:
            """As after a crash: its pending logout, if it has one, is recovered."""
            self._lost.append(session)
            gateway.observer.fault(f"the takeover of session {session}", error)
            gateway.observer.emit(
                Event(EventKind.CLOSE, session, host, reason=CloseReason.ERROR, detail="lost in an upgrade")
            )

        with program.without_collections():
            self._gateway = gateway
            self._rebuilt = record.rebuild_gateway(gateway, self.handover["gateway"], on_lost=lose)
            gc.freeze()
        self.handover["gateway"].clear()  # it would keep screen text for good
        return self._rebuilt.pending

    def finish(self, nursery: trio.Nursery) -> None:
        """Serve the rebuilt lines, and answer the operator's command."""
        given, gateway, kept = self.handover, self._gateway, len(self._gateway.sessions)
        while self._rebuilt.lines:
            line = self._rebuilt.lines.pop()
            if line.login and line.login.pending:
                line.login.reserve_port(line.settings)
            line.go_on()
            for watcher in line.readers.watchers:
                line.readers.serve_watcher(watcher)
            line.wake()
        while self._rebuilt.closing:
            gateway.lines.close([self._rebuilt.closing.pop()], Place(), gently=True)
        nursery.start_soon(gateway.people.end_removed_rights)  # the config may have changed too
        pause = round(trio.current_time() - given["paused_at"], 3)
        detail = f"version {given['version']} to {__version__}; {count_of(kept, 'session')} kept"
        gateway.observer.emit(
            Event(
                EventKind.UPGRADE,
                outcome="ok",
                detail=detail,
                seconds=pause,
                operator=given["operator"],
                config_sha256=gateway.config.sha256,
            )
        )
        _log.info("upgraded from %s", detail, extra=ALWAYS)
        reply = {
            "previous": given["version"],
            "version": __version__,
            "sessions": kept,
            "pause_seconds": pause,
        }
        nursery.start_soon(_answer, given["reply_to"], reply | {"ended": given["ended"], "lost": self._lost})


async def _answer(sock: socket.socket, reply: JsonObject) -> None:
    with sock, trio.move_on_after(_REPLY_TIME), suppress(OSError):
        await sockets.send_all(sock, json.dumps(reply).encode() + b"\n")
