"""The old program's half of an upgrade.

1. The installed program is tried in a child, with a copy of the handover.
2. The logouts that are under way end. Everything else goes on meanwhile.
3. New callers, commands and logouts are kept waiting until nothing is half done. Sessions still go on.
   If that takes too long they are let through, and it is back to 2.
4. With no further turn for any task, the state is written out and the new program takes this one's place.

Nothing is taken apart on the way, so after any failure the old program just goes on.
"""

import hashlib
import logging
import socket
from collections.abc import Callable, Collection
from typing import NoReturn

import attrs
import trio

from gateway import __version__
from gateway.line.login import Session
from gateway.observe.events import Event, EventKind
from gateway.observe.log import ALWAYS
from gateway.pace import give_way
from gateway.server.admin.socket import AdminServer
from gateway.server.gateway import Gateway
from gateway.server.upgrade import handover, program, record
from gateway.server.upgrade.handover import JsonObject
from gateway.server.upgrade.program import UpgradeError
from gateway.text import count_of, some_of

_log = logging.getLogger(__name__)
# Long enough for a logout to try three methods, each for the default time.
_PATIENCE = 120.0
# How long callers are kept waiting at a time. One that stalls in its handshake is gone after ten seconds.
_QUIET_TIME = 12.0
_POLL = 0.02
_MOST_NAMED = 20
_JOURNAL_TIME = 10.0
_AUDIT_TIME = 2.0  # a write that has failed is tried again each second
_UNWRITTEN = (
    "the audit log cannot be written, and the entries that wait would be lost; "
    "make room for it, or change gateway.audit and reload"
)
_NOTICE = "The gateway is being upgraded: this session will be closed now."


class Upgrader:
    """Carries out `upgrade`, one at a time. The daemon owns it."""

    def __init__(self, gateway: Gateway, admin: AdminServer) -> None:
        self._gateway, self._admin = gateway, admin
        self._command = program.command_line()
        self._is_busy = False

    async def upgrade(self, force: bool, operator: str, reply_to: socket.socket) -> str:
        """Become the installed program. Return only if the old one goes on, and then say why."""
        if self._is_busy:
            return "another upgrade is under way"
        attempt = _Attempt(self._gateway, self._admin, self._command, force, operator, reply_to)
        self._is_busy = True
        try:
            await attempt.run()
        except UpgradeError as error:
            why = str(error)
        except OSError as error:
            why = f"cannot make the handover: {error.strerror}"
        finally:
            self._is_busy = False
        self._gateway.observer.emit(Event(EventKind.UPGRADE, outcome="failed", detail=why, operator=operator))
        for line in why.splitlines():
            _log.error("upgrade failed: %s", line, extra=ALWAYS)
        if attempt.ended:
            return (
                f"{why}\nthe old program goes on, but --force has ended {some_of(attempt.ended, _MOST_NAMED)}"
            )
        return f"{why}\nthe upgrade has changed nothing"


@attrs.define
class _Attempt:
    """One `upgrade` command."""

    _gateway: Gateway
    _admin: AdminServer
    _command: list[str]
    _force: bool
    _operator: str
    _reply_to: socket.socket
    ended: list[str] = attrs.Factory(list)  # the sessions that `--force` has ended
    _waiting_for: Collection[str] = ()

    async def run(self) -> NoReturn:
        """Take the four steps, or raise UpgradeError."""
        self._check()
        await self._check_journal()
        await self._check_audit()
        config = self._config_digest()
        with program.memory_file() as file:
            handover.write(self._handover(await self._state_for_trial()), file)
            version = await program.try_out(self._command, file)
        _log.info("upgrading to version %s, which has passed its trial", version, extra=ALWAYS)
        with trio.move_on_after(_PATIENCE):
            while True:
                await self._let_logouts_end()
                with trio.move_on_after(_QUIET_TIME):
                    await self._hand_over_when_quiet(config)
        obstacles = some_of(self._waiting_for, _MOST_NAMED)
        raise UpgradeError(f"after {_PATIENCE:.0f} seconds it was still waiting for {obstacles}; try later")

    def _check(self) -> None:
        if not self._gateway.is_serving:
            raise UpgradeError("the gateway is stopping")
        if not self._force and (sessions := self._tls_sessions()):
            names = [f"{each.job.session} ({each.job.line} from {each.job.client})" for each in sessions]
            raise UpgradeError(
                f"TLS cannot be handed over, and is in use by {count_of(len(names), 'session')}: "
                f"{some_of(names, _MOST_NAMED)}; wait for them to end, or end them with --force"
            )

    def _tls_sessions(self) -> list[Session]:
        return [session for session in self._gateway.sessions if _has_tls(session)]

    async def _check_journal(self) -> None:
        """Refuse if the journal keeps failing. One slow write is no reason to."""
        journal = self._gateway.journal
        with trio.move_on_after(_JOURNAL_TIME):
            await self._wait_for(lambda: ["the journal"] if journal.is_failing else [])
            return
        raise UpgradeError("the journal cannot be written, so the new program could miss a logout")

    async def _check_audit(self) -> None:
        observer = self._gateway.observer
        await observer.audit_written()
        with trio.move_on_after(_AUDIT_TIME):
            await self._wait_for(lambda: ["the audit log"] if observer.audit_is_failing else [])
            return
        raise UpgradeError(_UNWRITTEN)

    def _config_digest(self) -> bytes:
        """Hash the config file. The new program reads it again, and must find what its trial found."""
        path = self._gateway.config.path
        assert path
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
        except OSError as error:
            raise UpgradeError(f"cannot read {path}: {error.strerror}") from None

    # Waiting

    async def _let_logouts_end(self) -> None:
        """Wait for the logouts under way, but not for later ones, or a busy gateway would wait for ever."""
        await self._end_tls_sessions()
        under_way = set(self._logouts())
        await self._wait_for(lambda: under_way.intersection(self._logouts()))

    async def _hand_over_when_quiet(self, config: bytes) -> NoReturn:
        """Shut the gates, and hand over. Callers and commands come first, as they may await a logout."""
        gateway = self._gateway
        with gateway.listeners.gate.shut(), self._admin.gate.shut():
            await trio.sleep(_POLL)  # the last callers take their places
            await self._wait_for(self._callers_and_commands)
            await self._end_tls_sessions()
            with gateway.logout_gate.shut():
                await self._wait_for(lambda: self._logouts() or self._changes())
                if self._config_digest() != config:
                    raise UpgradeError("the config file has changed since the new program's trial; try again")
                self._hand_over()

    async def _end_tls_sessions(self) -> None:
        """End the sessions that use TLS, for `--force`."""
        self._check()
        for session in self._tls_sessions():
            if session.job.session not in self.ended:
                self.ended.append(session.job.session)
                session.line.tell(_NOTICE)
                session.line.stop()
        ending = set(self._tls_sessions())

        def unended() -> list[str]:
            """A wait for a command may last an hour, and can be handed over once its client has gone."""
            for each in ending.intersection(self._gateway.sessions):
                if each.login.is_working:
                    each.line.let_client_go("Your command goes on working.")
                    if not _has_tls(each):
                        ending.remove(each)
            return [f"the end of {each.job.session}" for each in ending.intersection(self._gateway.sessions)]

        await self._wait_for(unended)

    async def _wait_for(self, obstacles: Callable[[], Collection[str]]) -> None:
        """Wait until there are no obstacles. On return, no other task has run since the last look."""
        while True:
            self._check()
            self._waiting_for = obstacles()
            if not self._waiting_for:
                return
            await trio.sleep(_POLL)

    def _callers_and_commands(self) -> list[str]:
        watchers = sum(len(line.readers.watchers) for line in self._gateway.lines)
        callers, commands = (
            self._gateway.places.taken - len(self._gateway.sessions) - watchers,
            self._admin.connections - 1,
        )
        return [count_of(n, what) for n, what in ((callers, "new caller"), (commands, "other command")) if n]

    def _logouts(self) -> list[str]:
        return [f"the logout of {name}" for name in self._gateway.logout_gate.inside.values()]

    def _changes(self) -> list[str]:
        if self._gateway.reloading.locked():
            return ["a reload"]
        return [] if self._gateway.journal.is_written else ["the journal"]

    # The step itself

    async def _state_for_trial(self) -> JsonObject:
        """Write the state for the trial. It need not be of one moment, so the sessions go on meanwhile."""
        writer = record.GatewayWriter(self._gateway)
        for line in record.lines_in_use(self._gateway):
            await give_way()
            writer.add(line)
        return writer.finish()

    def _handover(self, gateway: JsonObject, paused_at: float = 0) -> handover.Handover:
        state_dir = self._gateway.state_dir
        assert state_dir
        return handover.Handover(
            version=__version__,
            paused_at=paused_at,
            state_dir=str(state_dir.path),
            lock=state_dir.lock,
            admin_socket=self._admin.sock,
            operator=self._operator,
            reply_to=self._reply_to,
            ended=self.ended,
            gateway=gateway,
        )

    def _hand_over(self) -> NoReturn:
        paused_at = trio.current_time()
        with program.signals_kept_waiting(), program.without_collections(), program.memory_file() as file:
            descriptors = handover.write(self._handover(record.write_gateway(self._gateway), paused_at), file)
            if not self._gateway.recorder.flush():
                raise UpgradeError(
                    "the recordings cannot be written in time, and their last output would be lost"
                )
            if not self._gateway.observer.flush():
                raise UpgradeError(_UNWRITTEN)
            program.become(self._command, file, descriptors)


def _has_tls(session: Session) -> bool:
    return any(owner.leg.has_tls for owner in (session.line.writer, session.line.connection) if owner)
