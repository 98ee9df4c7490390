"""Keeps a line connected while no client is on it, and looks for the prompt after each gap."""

from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING

import trio

from gateway.config.address import Address
from gateway.config.settings import Host
from gateway.device.logout import guards
from gateway.device.logout.typist import Typist
from gateway.device.state import DeviceFacts
from gateway.line.connection import Connection

if TYPE_CHECKING:
    from gateway.line.line import Line

REFUSAL_TIME = 1.0  # a server that accepts and closes again within this time has turned the gateway away
# Each wait is twice the last.
_FIRST_DIAL_WAIT, _LONGEST_DIAL_WAIT = 2.0, 40.0
_FIRST_LOOK_WAIT, _LONGEST_LOOK_WAIT = 10.0, 3600.0


class Redial:
    """Dials with a backoff. A dial that fails is no logout, so it is not counted."""

    def __init__(self, line: "Line", *, at_once: bool = False) -> None:
        self._line = line
        self._dial_at, self._dial_wait = -inf if at_once else inf, _FIRST_DIAL_WAIT
        self._dialled_at = -inf
        self._look_at, self._look_wait = -inf, _FIRST_LOOK_WAIT

    async def step(self, client: Address, host: Host, facts: DeviceFacts, deadline: float = inf) -> None:
        """Dial if that is due. Otherwise wait until it is, or until the line's alarm rings."""
        line, now = self._line, trio.current_time()
        if now < self._dial_at:
            if self._dial_at == inf and now > self._dialled_at + _LONGEST_DIAL_WAIT:  # that connection lasted
                self._dial_wait = _FIRST_DIAL_WAIT
            self._dial_at = min(self._dial_at, now + self._dial_wait)
            await line.alarm.wait(min(self._dial_at, deadline))
            return
        self._dial_at, self._dial_wait = inf, min(2 * self._dial_wait, _LONGEST_DIAL_WAIT)
        with trio.CancelScope(deadline=deadline) as line.dialling, suppress(OSError):
            await line.dial(host, client, facts)
        self._dialled_at = trio.current_time()

    def look_for_prompt(self, connection: Connection, host: Host) -> float:
        """Send the profile's `redraw` keys, once on a new connection. Return when to call again."""
        terminal, profile, now = connection.terminal, host.logout.profile, trio.current_time()
        if not (profile and profile.redraw and connection.side.redialled):
            return inf
        if now < (due_at := max(guards.time_to_redraw(terminal, now, host.logout.quiet), self._look_at)):
            return due_at
        self._look_at, self._look_wait = now + self._look_wait, min(2 * self._look_wait, _LONGEST_LOOK_WAIT)
        terminal.gateway_looks(now)
        if keys := Typist(profile, connection.side, host.logout.avoid).redraw_keys:
            connection.leg.reply(keys)
        return inf
