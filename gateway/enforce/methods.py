"""The two methods that talk to the host. Each returns None where it does not apply."""

from math import inf

import attrs
import trio

from gateway.config.settings import Host
from gateway.dialogue.evidence import TRUST_HINT, Evidence, Verdict
from gateway.dialogue.profile import Profile
from gateway.dialogue.script import Dialogue
from gateway.enforce.connection import HostConnection
from gateway.enforce.job import Result
from gateway.net import sockets
from gateway.protocol import telnet
from gateway.protocol.words import Outcome, spell_duration

# A console server may refuse a new caller until it has noticed that the last one left.
_REDIAL_PAUSE = 0.5
_REDIAL_PAUSE_IN_A_RESTART = 2.0
_MOST_HANGUPS = 6


async def run_native(host: Host, connection: HostConnection) -> Result | None:
    if connection.gone or host.protocol == "raw":
        return None
    takeover = connection.takeover
    takeover.logout_answer = None
    connection.send_command(telnet.DO_LOGOUT)
    with trio.move_on_after(host.logout.timeout):
        while takeover.logout_answer is None and not connection.gone:
            await connection.wait(inf)
    if takeover.logout_answer == telnet.WILL:
        return Result(Outcome.CONFIRMED, "the host answered WILL LOGOUT")
    if takeover.logout_answer == telnet.WONT:
        return Result(Outcome.FAILED, "the host answered WONT LOGOUT")
    if connection.gone:
        return Result(Outcome.UNCONFIRMED, "the host hung up without answering")
    return Result(Outcome.FAILED, f"no answer to DO LOGOUT within {spell_duration(host.logout.timeout)}")


async def run_script(host: Host, connection: HostConnection) -> Result | None:
    profile = host.logout.profile
    if not profile or connection.takeover.options.record_mode:
        return None
    return await _Script(host, profile, connection).run()


class _Script:
    """One run of the script method: a dialogue on each connection that it takes, under one time limit."""

    def __init__(self, host: Host, profile: Profile, connection: HostConnection) -> None:
        self._host = host
        self._profile = profile
        self._connection = connection
        clues = connection.clues
        if connection.takeover.has_seen_restart:
            # The dialogue reads that screen itself, on which a command prompt may yet follow.
            clues = attrs.evolve(clues, hands_off=False)
        self._evidence = Evidence(clues, host.exclusive and not host.logout.trust_connection)
        self._limit = trio.CancelScope()
        self._is_listening = False
        self._hangups: list[Verdict] = []  # of the connections that ended while a dialogue was on them
        self._dial_error = " in time"

    async def run(self) -> Result | None:
        connection = self._connection
        if connection.gone and connection.leg:
            verdict = self._new_dialogue().hang_up(connection.ended_at, orderly=connection.closed_by_host)
            if verdict.final:
                return Result(verdict.outcome, verdict.detail)
        if connection.gone and not self._host.exclusive:
            return None

        dialogue = None
        self._limit.deadline = trio.current_time() + self._host.logout.timeout
        with self._limit:
            while len(self._hangups) < _MOST_HANGUPS:
                await self._reconnect()
                dialogue = self._new_dialogue()
                verdict, dialogue = await self._converse(dialogue), None
                if verdict.final:
                    return self._result(verdict)
                self._hangups.append(verdict)
                if not self._host.exclusive or (
                    self._evidence.has_sent and self._host.logout.trust_connection
                ):
                    break
                await trio.sleep(_REDIAL_PAUSE)
        if dialogue:
            return self._result(dialogue.time_out())
        if self._hangups:
            return self._result(self._hangups[-1])
        outcome = Outcome.UNCONFIRMED if self._is_listening else Outcome.FAILED
        return Result(outcome, f"cannot reconnect to the line{self._dial_error}", retry=True)

    def _new_dialogue(self) -> Dialogue:
        return Dialogue(self._profile, self._connection.takeover, self._evidence, trio.current_time())

    async def _reconnect(self) -> None:
        self._note_clues()
        while self._connection.gone:
            try:
                await self._connection.redial()
            except OSError as error:
                self._dial_error = f": {sockets.explain(error)}"
                await trio.sleep(_REDIAL_PAUSE_IN_A_RESTART if self._is_listening else _REDIAL_PAUSE)

    async def _converse(self, dialogue: Dialogue) -> Verdict:
        connection = self._connection
        await connection.wait(dialogue.deadline)  # output that back-pressure held up makes the screen stale
        while not connection.gone:
            keys = dialogue.step(trio.current_time())
            self._note_clues()
            connection.send(keys)
            if dialogue.verdict:
                return dialogue.verdict
            if not connection.gone:
                await connection.wait(dialogue.deadline)
        verdict = dialogue.hang_up(connection.ended_at, orderly=connection.closed_by_host)
        self._note_clues()
        return verdict

    def _note_clues(self) -> None:
        clues = self._evidence.clues
        if clues.doubts_jobs != self._evidence.doubts_jobs:
            clues = attrs.evolve(clues, doubts_jobs=self._evidence.doubts_jobs)
        if clues.hands_off or self._evidence.keys:
            self._connection.remember(clues)
        if clues.hands_off and not self._is_listening:
            self._is_listening = True
            self._limit.deadline = trio.current_time() + self._host.logout.hands_off_timeout

    def _result(self, verdict: Verdict) -> Result:
        detail = verdict.detail
        distrusted = any(TRUST_HINT in hangup.detail for hangup in self._hangups)
        if distrusted and verdict.outcome is not Outcome.CONFIRMED and TRUST_HINT not in detail:
            detail += f"; an earlier hang-up was no proof: {TRUST_HINT}"
        # Where jobs are in doubt, a retry could prove no more than this run.
        retry = self._host.exclusive and not verdict.final and not self._evidence.doubts_jobs
        return Result(verdict.outcome, detail, retry=retry)
