"""When a line is quarantined, and how it heals.

A quarantine is only for a login that may be alive. The line stays connected, or dials again, and a
`QuarantineListener` reads its output. A sign of the end frees it, and new evidence starts another logout.
"""

import logging
import time
from math import inf
from typing import TYPE_CHECKING

import attrs
import trio

from gateway.config.settings import Host
from gateway.device.listener import Finding, QuarantineListener
from gateway.device.logout.script import ScriptRules
from gateway.device.logout.verdict import ScriptLog, Verdict
from gateway.device.outcome import Method
from gateway.device.state import Running
from gateway.line.connection import Connection
from gateway.line.login import Login
from gateway.line.logout import INTERRUPTED, Logout
from gateway.line.redial import REFUSAL_TIME, Redial
from gateway.store.records import LogoutOrder, LogoutResult, Quarantine
from gateway.telnet.reasons import Reason

if TYPE_CHECKING:
    from gateway.line.line import Line

_log = logging.getLogger(__name__)
_SOMEONE_ELSE = "someone else then typed on the device, so the gateway has stopped listening"


def conclude(line: "Line", login: Login, logout: Logout, result: LogoutResult) -> None:
    """Take a logout's result. This and an operator's `release` are all that frees a line."""
    lines = line.lines
    has_quarantine = bool(lines.at(line.address).quarantine)
    was_released = result is INTERRUPTED and login.lifts_quarantine and not has_quarantine
    if result.leaves_no_login:
        if logout.has_evidence and login.lifts_quarantine:
            lines.clear(line.address, login.job.target)
    elif not result.device_is_off:
        # An earlier quarantine knows more than a logout that had nothing to go by.
        is_due = (
            logout.has_evidence if has_quarantine else line.settings.logout.quarantine and not was_released
        )
        if is_due:
            quarantine(line, login, result, may_type=logout.may_type)
    login.is_accounted_for = True


def quarantine(line: "Line", login: Login, result: LogoutResult, *, may_type: bool) -> None:
    """Quarantine a line after a logout that has failed, and begin to heal it."""
    own_line, job, logout = line.lines.at(line.address), login.job, login.logout
    before = own_line.quarantine
    is_same = before is not None and before.job.session == job.session
    attempts = (before.typed_attempts if before and is_same else 0) + bool(logout and logout.has_typed)
    since, listens = before.since if before else time.time(), Method.SCRIPT in line.settings.logout.methods
    line.lines.quarantine(
        Quarantine(
            job, since, result.detail, line.names, login.facts, result.retry, attempts, listens, may_type
        )
    )
    if not (is_same and own_line.healing):
        own_line.healing = Healing(own_line)
    own_line.healing.follow(logout.script_log if logout else None)
    own_line.wake()
    if not before:
        message = "%s: the line is quarantined; `telnet-gateway lines` says why"
        _log.warning(message, job.line, extra={"topic": (message, job.line)})


class Healing:
    """Tends one quarantined line, while nothing else is on it."""

    def __init__(self, line: "Line") -> None:
        self._lines, self._line = line.lines, line
        self._redial = Redial(line)
        self.failed: ScriptLog | None = None
        self._listener: QuarantineListener | None = None
        self._connection: Connection | None = None  # that of the listener

    def follow(self, failed: ScriptLog | None) -> None:
        """Take over from a failed logout, whose doubts must reach the next one on this connection."""
        self.failed, self._listener, self._connection = failed, None, None
        if failed and (connection := self._line.connection):
            facts = connection.facts
            running = Running.NOTHING if facts.running is Running.SCRIPT else facts.running
            doubts_jobs = facts.doubts_jobs or bool(failed.jobs.reasons)
            connection.terminal.adopt(attrs.evolve(facts, running=running, doubts_jobs=doubts_jobs))

    def heard(self, data: bytes, now: float) -> None:
        if self._listener:
            self._listener.heard(data, now)

    async def step(self, quarantine: Quarantine) -> None:
        """Do the next thing that is due, or wait for one."""
        line, connection, now = self._line, self._line.connection, trio.current_time()
        job, host = self._lines.as_configured(quarantine)
        if not connection:
            await self._redial.step(job.client_address, host, quarantine.facts)
        elif now < connection.terminal.opened_at + REFUSAL_TIME:
            await line.alarm.wait(connection.terminal.opened_at + REFUSAL_TIME)
        elif quarantine.retry and self._lines.will_retry(quarantine):
            self._begin_logout(quarantine, connection)
        else:
            await line.alarm.wait(self._listen(quarantine, connection, host))

    def _listen(self, quarantine: Quarantine, connection: Connection, host: Host) -> float:
        """Act on what the listener has found. Return when to look again."""
        if not (listener := self._listener_on(connection, quarantine, host)):
            return inf
        finding = listener.look(trio.current_time())
        facts = connection.facts
        facts = attrs.evolve(facts, hands_off=facts.hands_off or listener.keeps_hands_off)
        if finding is Finding.SOMEONE_ELSE:
            detail = f"{quarantine.detail}; {_SOMEONE_ELSE}"
            changed = attrs.evolve(
                quarantine,
                job=quarantine.job.disowned(),
                detail=detail,
                listens=False,
                retry=False,
                may_type=False,
            )
            self._lines.quarantine(changed)
        elif isinstance(finding, Verdict):
            result = LogoutResult(finding.outcome, finding.detail, Method.SCRIPT, login_ended=True)
            self._begin_logout(quarantine, connection).found = result
        elif finding is Finding.TRY_AGAIN and self._lines.will_retry(quarantine):
            self._begin_logout(quarantine, connection).has_typed = True  # so it counts, whatever comes of it
        else:
            if facts != quarantine.facts:
                self._lines.quarantine(attrs.evolve(quarantine, facts=facts))
            may_look = self._lines.will_retry(quarantine)
            return min(listener.deadline, self._redial.look_for_prompt(connection, host) if may_look else inf)
        return -inf

    def _listener_on(
        self, connection: Connection, quarantine: Quarantine, host: Host
    ) -> QuarantineListener | None:
        settings = host.logout
        if connection is not self._connection and settings.profile:
            failed = self.failed or ScriptLog(not settings.trust_connection)
            failed.keeps_hands_off |= quarantine.facts.hands_off
            rules = ScriptRules(settings.profile, on_line=True, quiet=settings.quiet)
            self._listener = QuarantineListener(
                rules, connection.terminal, failed, is_redial=connection.side.redialled
            )
            self._connection = connection
        return self._listener if connection is self._connection else None

    def _begin_logout(self, quarantine: Quarantine, connection: Connection) -> Logout:
        job, host = self._lines.as_configured(quarantine)
        login = Login(job, host, self._lines.services, connection.facts)
        logout = self._line.begin_logout(login, LogoutOrder(Reason.RECOVERY))
        if connection.terminal.shown_now.current.sign:
            logout.work_wait = None  # the command has had its time
        return logout
