"""The LOGOUT option toward the client (RFC 727), and the clocks that lead to a logout.

Three facts make up the state:

- which warnings stand: the idle one, which activity lifts, and the max_duration one, which nothing lifts;
- whether a WILL is unanswered: the first DO or DONT after it is its answer, however late;
- whether the client has given its permission, by answering DO.

Clients answer a WILL unattended, most with DONT and C-Kermit with DO. So an answer alone neither saves a
session nor ends it early.
"""

from math import inf
from typing import Literal

import attrs

from gateway.protocol.commands import LogOut, TellClient
from gateway.protocol.events import (
    DeadlineMoved,
    Output,
    RequestRefused,
    Warned,
    WarningLifted,
)
from gateway.protocol.telnet import WILL_LOGOUT, WONT_LOGOUT
from gateway.protocol.words import Reason, WarningReason, WarningReply

DEFAULT_WARNING = 60.0
# A DO and a close this soon after it are the RFC's impatient user, whatever else the DO might have meant.
IMPATIENCE = 5.0


@attrs.frozen
class Idle:
    """A host's `idle` table. A limit that is off is infinite; a warning that is off has no lead."""

    timeout: float = inf
    warning: float | None = None  # None: the default, cut to fit the limit
    action: Literal["logout", "warn"] = "logout"
    activity: Literal["input", "any"] = "input"
    deferrals: int = 0
    message: str = "Idle: you will be logged out in {remaining}. Press a key to stay."

    def lead(self, limit: float) -> float:
        """How long before `limit` its warning comes."""
        if self.warning is not None and self.warning < limit:
            return self.warning
        return min(DEFAULT_WARNING, limit / 2)


class LogoutOption:
    """One session's LOGOUT option and its clocks. Its conversation owns it."""

    def __init__(self, idle: Idle, max_duration: float, accept_requests: bool, now: float) -> None:
        self._idle = idle
        self._accept_requests = accept_requests
        self._unanswered = self._permitted = False
        self._warned_idle = self._warned_of_end = False
        self._deferrals = 0
        self._deferred_at = self._do_at = -inf
        self.ends_at = now + max_duration
        # The end is announced even where the idle warning is off, and then with the default lead.
        self._warn_of_end_at = self.ends_at - (idle.lead(max_duration) or Idle().lead(max_duration))
        self.active_at = now
        self.busy_until = -inf  # the end of a file transfer, which may lie ahead
        # While this is true, activity only moves the clock, and `touch` will do in place of `activity`.
        self.nothing_to_lift = True

    @property
    def warned(self) -> bool:
        return self._warned_idle or self._warned_of_end

    @property
    def idle_ends_at(self) -> float:
        return max(self.active_at, self.busy_until, self._deferred_at) + self._idle.timeout

    @property
    def _warn_idle_at(self) -> float:
        lead = self._idle.lead(self._idle.timeout)
        return self.idle_ends_at - lead if lead and not self._warned_idle else inf

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do, if there is no activity before."""
        return min(
            self._warn_idle_at,
            self.idle_ends_at if self._idle.action == "logout" else inf,
            self.ends_at if self._warned_of_end else self._warn_of_end_at,
        )

    def tick(self, now: float) -> list[Output]:
        if now >= self.ends_at:
            return [LogOut(Reason.MAX_DURATION)]
        if now >= self.idle_ends_at and self._idle.action == "logout":
            return [LogOut(Reason.IDLE)]
        out: list[Output] = []
        if now >= self._warn_idle_at:
            self._warned_idle = True
            out += self._warn(WarningReason.IDLE)
        if now >= self._warn_of_end_at and not self._warned_of_end:
            self._warned_of_end = True
            out += self._warn(WarningReason.MAX_DURATION)
        return out

    def _warn(self, reason: WarningReason) -> list[Output]:
        self.nothing_to_lift = False
        if self._unanswered or self._permitted:
            return [Warned(reason)]
        self._unanswered = True
        return [TellClient(WILL_LOGOUT), Warned(reason)]

    def touch(self, now: float) -> None:
        self.active_at = now

    def stay_busy(self, until: float) -> None:
        self.busy_until = until

    def activity(self, now: float) -> list[Output]:
        self.active_at = now
        self._deferrals, self._do_at, self.nothing_to_lift = 0, -inf, True
        if not self._warned_idle:
            return []
        self._warned_idle = False
        lifted: list[Output] = [WarningLifted(), DeadlineMoved()]
        return lifted if self._warned_of_end else lifted + self._withdraw()

    def receive_do(self, now: float) -> list[Output]:
        if not self._unanswered:
            if self._accept_requests:
                return [TellClient(WILL_LOGOUT), LogOut(Reason.REQUESTED)]
            self._permitted = False
            return [TellClient(WONT_LOGOUT), RequestRefused()]
        self._unanswered, self._permitted = False, True
        self._do_at, self.nothing_to_lift = now, False
        return [WarningReply.DO] if self.warned else [WarningReply.DO, *self._withdraw()]

    def receive_dont(self, now: float) -> list[Output]:
        self._do_at = -inf
        if not self._unanswered:
            return self._withdraw()
        self._unanswered = False
        if self._warned_idle and self._deferrals < self._idle.deferrals:
            self._deferrals += 1
            self._deferred_at, self._warned_idle = now, False
            return [WarningReply.DONT, DeadlineMoved()]
        return [WarningReply.DONT]

    def _withdraw(self) -> list[Output]:
        # RFC 1143: only turning off an agreed option is said aloud, or two peers could refuse forever.
        permitted, self._permitted = self._permitted, False
        return [TellClient(WONT_LOGOUT)] if permitted else []

    def reason_on_close(self, now: float) -> Reason | None:
        """The logout that the client has agreed to, if it goes away now."""
        if self._accept_requests and now - self._do_at <= IMPATIENCE:
            return Reason.REQUESTED
        if self._permitted and self._warned_idle and self._idle.action == "logout":
            return Reason.IDLE
        if self._permitted and self._warned_of_end:
            return Reason.MAX_DURATION
        return None
