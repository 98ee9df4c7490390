"""The two methods that talk to the host. Each returns None where it does not apply."""

from typing import TYPE_CHECKING

import trio

from gateway.config.settings import Host
from gateway.device.logout import guards
from gateway.device.logout.script import Script, ScriptRules
from gateway.device.logout.verdict import ScriptLog, Verdict
from gateway.device.outcome import Outcome
from gateway.device.profile import Profile
from gateway.line.connection import Connection
from gateway.net import sockets
from gateway.store.records import LogoutResult
from gateway.telnet import codes
from gateway.telnet.reasons import Reason
from gateway.text import spell_duration

if TYPE_CHECKING:
    from gateway.line.logout import Logout

# A console server may refuse a new caller until it has noticed that the last one left.
_REDIAL_PAUSE = 0.5
_REDIAL_PAUSE_IN_A_RESTART = 2.0
_MOST_HANGUPS = 6
_TRUST_HINT = "if the line has modem control or leads straight to the device, set logout.trust_connection"
NO_LOGIN = LogoutResult(Outcome.CONFIRMED, "the config declares no login on this line, so no key was sent")


async def run_native(host: Host, logout: "Logout") -> LogoutResult | None:
    """Send the host DO LOGOUT, and wait for its answer."""
    connection = logout.connection
    if not connection or connection.is_gone or host.protocol == "raw":
        return None
    side = connection.side
    side.is_asked_to_log_out, side.logout_answer = True, None
    logout.send_command(codes.DO_LOGOUT)
    limit = _TimeLimit(host, logout)
    while side.logout_answer is None and not connection.is_gone and not limit.is_over:
        await logout.wait(limit.deadline)
    side.is_asked_to_log_out = False
    if side.logout_answer == codes.WILL:
        return LogoutResult(Outcome.CONFIRMED, "the host answered WILL LOGOUT")
    if side.logout_answer == codes.WONT:
        return LogoutResult(Outcome.FAILED, "the host answered WONT LOGOUT")
    if connection.is_gone:
        return LogoutResult(Outcome.UNCONFIRMED, "the host hung up without answering")
    return LogoutResult(
        Outcome.FAILED, f"no answer to DO LOGOUT within {spell_duration(host.logout.timeout)}"
    )


async def run_script(host: Host, logout: "Logout") -> LogoutResult | None:
    """Type the profile's logout, over as many connections as that takes."""
    profile = host.logout.profile
    if profile and not profile.has_login:
        return NO_LOGIN
    if not profile or (logout.connection and logout.connection.side.options.record_mode):
        return None
    return await _ScriptRun(host, profile, logout).run()


class _TimeLimit:
    """Runs down `timeout`, or `hands_off_timeout` while keys wait for a restart.

    Its clock stands still while the logout waits for its turn.
    """

    def __init__(self, host: Host, logout: "Logout") -> None:
        self.is_waiting = False
        self._logout = logout
        self._ends_at = self.now + host.logout.timeout
        self._other_budget = host.logout.hands_off_timeout

    @property
    def now(self) -> float:
        return trio.current_time() - self._logout.waited

    @property
    def deadline(self) -> float:
        """When the time is over, by trio's clock."""
        return self._ends_at + self._logout.waited

    @property
    def is_over(self) -> bool:
        return trio.current_time() >= self.deadline

    def follow(self, *, is_waiting: bool) -> None:
        if is_waiting != self.is_waiting:
            now = self.now
            self._ends_at, self._other_budget = now + self._other_budget, self._ends_at - now
            self.is_waiting = is_waiting


class _ScriptRun:
    """One run of the script method: a Script on each connection that it takes, under one time limit."""

    def __init__(self, host: Host, profile: Profile, logout: "Logout") -> None:
        settings = host.logout
        self._host = host
        self._rules = ScriptRules(
            profile, host.exclusive, settings.quiet, settings.avoid, logout.order.reason is Reason.ADMIN
        )
        self._logout = logout
        self._log = ScriptLog(host.exclusive and not settings.trust_connection, profile.hangup_confirms)
        logout.script_log = self._log
        if logout.facts.doubts_jobs:
            self._log.jobs.add("an interrupted logout may have left its jobs")
        self._limit = _TimeLimit(host, logout)
        self._hangups: list[Verdict] = []  # of the connections that ended while a script was on them
        self._dial_error = " in time"

    async def run(self) -> LogoutResult | None:
        """Play the script until it has a verdict. On a line, dial again after each hang-up."""
        connection = self._logout.connection
        if connection and connection.is_gone:
            last_words = self._hang_up(self._new_script(connection), connection)
            if last_words.is_final:
                return self._result(last_words)
        if not (self._host.exclusive or (connection and not connection.is_gone)):
            return None

        began = self._limit.now
        while len(self._hangups) < _MOST_HANGUPS and (connection := await self._reconnect()):
            script, is_late = self._new_script(connection), self._limit.now >= began + _REDIAL_PAUSE
            if not (verdict := await self._play(script, connection)):
                was_short_of_time = (is_late or self._was_making_progress) and not self._limit.is_waiting
                return self._result(script.time_out(), was_short_of_time=was_short_of_time)
            if verdict.is_final:
                return self._result(verdict)
            self._hangups.append(verdict)
            if not self._host.exclusive or (self._log.sends and self._host.logout.trust_connection):
                break
            await self._pause(_REDIAL_PAUSE)
        if self._hangups:
            return self._result(self._hangups[-1])
        outcome = Outcome.UNCONFIRMED if self._limit.is_waiting else Outcome.FAILED
        return LogoutResult(outcome, f"cannot reconnect to the line{self._dial_error}", retry=True)

    @property
    def _was_making_progress(self) -> bool:
        """Whether a prompt was found lately. Nested shells on a slow line can outlast `timeout`."""
        return self._log.last_prompt_at > trio.current_time() - self._host.logout.timeout / 2

    def _new_script(self, connection: Connection) -> Script:
        return Script(self._rules, connection.side, self._log, trio.current_time())

    @property
    def _live_connection(self) -> Connection | None:
        connection = self._logout.connection
        return connection if connection and not connection.is_gone else None

    async def _reconnect(self) -> Connection | None:
        """Return a connection, if there is one before the time is over."""
        logout = self._logout
        if not self._live_connection:
            wait = guards.wait_for(logout.facts, on_line=True, is_quiet=True)
            self._log.keep_hands_off(wait)
            self._limit.follow(is_waiting=bool(wait and wait.is_for_restart))
            logout.remember(logout.facts, is_listening=self._limit.is_waiting)
        while not self._live_connection and not self._limit.is_over:
            try:
                with trio.move_on_at(self._limit.deadline):
                    await logout.redial()
            except OSError as error:
                self._dial_error = f": {sockets.explain(error)}"
                await self._pause(_REDIAL_PAUSE_IN_A_RESTART if self._limit.is_waiting else _REDIAL_PAUSE)
        return self._live_connection

    async def _pause(self, seconds: float) -> None:
        until = min(trio.current_time() + seconds, self._limit.deadline)
        while trio.current_time() < until:
            await self._logout.wait(until)

    async def _play(self, script: Script, connection: Connection) -> Verdict | None:
        """Run a script on one connection. Return None if the time is over first."""
        logout = self._logout
        await logout.wait(script.deadline)  # output that back-pressure held up makes the screen stale
        while not connection.is_gone:
            if self._limit.is_over:
                logout.send(script.clean_up())
                return None
            keys = script.step(trio.current_time())
            if script.wait or keys:  # a new connection goes on with the wait of the last
                self._limit.follow(is_waiting=bool(script.wait and script.wait.is_for_restart))
            self._remember(script)
            logout.send(keys)
            if script.verdict:
                return script.verdict
            if not connection.is_gone:
                await logout.wait(min(script.deadline, self._limit.deadline))
        return self._hang_up(script, connection)

    def _hang_up(self, script: Script, connection: Connection) -> Verdict:
        ended_at = min(connection.ended_at, trio.current_time())
        verdict = script.hang_up(ended_at, is_orderly=connection.was_closed_by_host)
        self._remember(script)
        return verdict

    def _remember(self, script: Script) -> None:
        facts = self._log.to_remember(script.shown, script.wait)
        self._logout.remember(facts, is_listening=self._limit.is_waiting)

    def _result(self, verdict: Verdict, *, was_short_of_time: bool = False) -> LogoutResult:
        detail = verdict.detail
        distrusted_a_hangup = any(each.is_from_distrust for each in self._hangups)
        if verdict.is_from_distrust:
            detail += f"; {_TRUST_HINT}"
        elif verdict.outcome is not Outcome.CONFIRMED and distrusted_a_hangup:
            detail += f"; an earlier hang-up was no proof: {_TRUST_HINT}"
        may_do_better = was_short_of_time or not verdict.is_final
        return LogoutResult(
            verdict.outcome,
            detail,
            retry=self._host.exclusive and may_do_better,
            login_ended=verdict.login_ended,
        )
