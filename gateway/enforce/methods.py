"""The two methods that talk to the host. Each returns None where it does not apply."""

from math import inf

import trio

from gateway.config.settings import Host
from gateway.dialogue.script import Dialogue
from gateway.enforce.connection import HostConnection
from gateway.enforce.job import Result
from gateway.net import sockets
from gateway.protocol import telnet
from gateway.protocol.words import Outcome, spell_duration

# A console server may refuse a new caller until it has noticed that the last one left.
_REDIAL_PAUSE = 0.5
_MOST_HANGUPS = 6


async def run_native(host: Host, connection: HostConnection) -> Result | None:
    if connection.gone:
        return None
    takeover = connection.takeover
    takeover.logout_answer = None
    connection.send(telnet.DO_LOGOUT)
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
    if not profile or connection.takeover.options.record_mode or (connection.gone and not host.exclusive):
        return None
    result = Result(Outcome.FAILED, "cannot reconnect to the line in time")
    hangups = 0
    with trio.move_on_after(host.logout.timeout):
        while True:
            if connection.gone:
                try:
                    await connection.redial()
                except OSError as error:
                    if not hangups:
                        result = Result(
                            Outcome.FAILED, f"cannot reconnect to the line: {sockets.explain(error)}"
                        )
                    await trio.sleep(_REDIAL_PAUSE)
                    continue
            dialogue = Dialogue(profile, connection.takeover, trio.current_time())
            try:
                await _converse(dialogue, connection)
            finally:
                result = _verdict(dialogue, connection)
            hangups += 1
            if dialogue.confirmed or dialogue.has_sent or not host.exclusive or hangups == _MOST_HANGUPS:
                break
            await trio.sleep(_REDIAL_PAUSE)
    return result


async def _converse(dialogue: Dialogue, connection: HostConnection) -> None:
    await connection.wait(dialogue.deadline)  # output that back-pressure held up makes the screen stale
    while not connection.gone:
        connection.send(dialogue.step(trio.current_time()))
        if dialogue.confirmed:
            return
        if not connection.gone:
            await connection.wait(dialogue.deadline)
    dialogue.hang_up(orderly=connection.closed_by_host)


def _verdict(dialogue: Dialogue, connection: HostConnection) -> Result:
    if dialogue.confirmed:
        return Result(
            Outcome.CONFIRMED, "the host hung up" if connection.gone else "the confirm pattern matched"
        )
    if connection.gone:
        when = "after" if dialogue.has_sent else "before"
        return Result(Outcome.UNCONFIRMED, f"the host hung up {when} the logout was typed, without evidence")
    return Result(Outcome.FAILED, dialogue.progress())
