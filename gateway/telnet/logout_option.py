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

from gateway.telnet.codes import WILL_LOGOUT, WONT_LOGOUT
from gateway.telnet.events import (
    DeadlineMoved,
    FirstKeyTyped,
    LogOut,
    Output,
    RequestRefused,
    TellClient,
    Warned,
    WarningLifted,
)
from gateway.telnet.reasons import Reason, WarningReason, WarningReply
from gateway.telnet.stream import Stream

# The gateway has stalled if a deadline is late by both: so many seconds, and this share of the warning.
_STALL = 1.0
_STALL_SHARE = 0.1
# The extra time after a stall where there is no warning. Keys that TCP must send again need a moment.
_LEAST_GRACE = 2.0


class Countdown:
    """The countdown from one limit to its logout. The gateway's delay never shortens a user's time.

    A session's `LogoutOption` owns it, and says where the limit lies.
    """

    def __init__(self, lead: float) -> None:
        self.warned = False
        self._lead = lead  # how long before the end the warning comes; zero for no warning
        self.not_before = -inf
        self._made_up_for = -inf  # the limit that a stall has already put off

    def ends_at(self, limit: float) -> float:
        return max(limit, self.not_before)

    def warns_at(self, limit: float) -> float:
        return limit - self._lead if self._lead and not self.warned else inf

    def warn(self, now: float) -> None:
        """Start the warning. However late it is, its whole period follows."""
        self.warned, self.not_before = True, now + self._lead

    def lift(self) -> None:
        self.warned, self.not_before = False, -inf

    def has_run_out(self, limit: float, now: float, waited: float) -> bool:
        """Whether to log out now. A stall across the end gives the period again, once.

        The time `waited` behind other sessions is no stall, since keys were read all the while.
        """
        has_stalled = now - waited - self.ends_at(limit) > max(_STALL, self._lead * _STALL_SHARE)
        if has_stalled and limit != self._made_up_for:
            self._made_up_for, self.not_before = limit, now + (self._lead or _LEAST_GRACE)
        return now >= self.ends_at(limit)


DEFAULT_WARNING = 60.0
# A DO that is followed by a close within this time is always a request, as RFC 727 allows.
IMPATIENCE = 5.0
_NO_CLIENT = Stream(TellClient, is_telnet=False)


@attrs.frozen
class Idle:
    """A host's `idle` table. A limit that is off is infinite; a warning that is off has no lead."""

    timeout: float = inf
    warning: float | None = None  # None: the default, cut to fit the limit
    action: Literal["logout", "warn"] = "logout"
    activity: Literal["input", "any"] = "input"
    deferrals: int = 0
    message: str = "Idle: you will be logged out in {remaining}. Press a key to stay."
    screen: Literal["off", "alarm", "text"] = "off"  # how a 3270 or 5250 user is warned

    def lead(self, limit: float) -> float:
        """Return how long before `limit` its warning comes."""
        if self.warning is not None and self.warning < limit:
            return self.warning
        return min(DEFAULT_WARNING, limit / 2)


class LogoutOption:
    """One login's clocks, and the LOGOUT option toward its client. The client's mode reports activity."""

    def __init__(
        self,
        idle: Idle,
        max_duration: float,
        now: float,
        *,
        accepts_requests: bool,
        keeps_client: bool = False,
    ) -> None:
        """A `keep_connection` client gets no WILL LOGOUT, and its clocks wait for the user's first key."""
        self.idle, self._max_duration = idle, max_duration
        self._accept_requests = accepts_requests
        self._keeps_client = keeps_client
        self._to_client = _NO_CLIENT
        self.unanswered = self.permitted = False
        self.has_typed = False
        self.awaits_key = True  # the next key is announced
        self.has_refused = False  # a request, since the last activity
        self.deferrals = 0
        self.deferred_at = self.do_at = -inf
        self.active_at = inf if self._keeps_client else now
        self.busy_until = -inf  # the end of a file transfer, which may lie ahead
        self.time_limit = self.active_at + self._max_duration
        self.idleness = Countdown(idle.lead(idle.timeout))
        # The end is announced even where the idle warning is off, and then with the default lead.
        self.lifetime = Countdown(idle.lead(self._max_duration) or Idle().lead(self._max_duration))
        self._keys_only_move_the_clock = False  # the path of nearly every keystroke

    def change_client(self, to_client: Stream | None) -> None:
        """Keep the clocks, since returning is not activity, and forget the last client's answers."""
        self._to_client = to_client or _NO_CLIENT
        self.unanswered = self.permitted = False

    def announce_next_key(self) -> None:
        self.awaits_key, self._keys_only_move_the_clock = True, False

    # Time

    @property
    def warned_idle(self) -> bool:
        return self.idleness.warned

    @property
    def warnings(self) -> dict[WarningReason, float]:
        """The warnings that stand, each with the time of its logout."""
        idle = {WarningReason.IDLE: self.idle_ends_at} if self.idleness.warned else {}
        return idle | ({WarningReason.MAX_DURATION: self.ends_at} if self.lifetime.warned else {})

    @property
    def warned(self) -> bool:
        return self.idleness.warned or self.lifetime.warned

    def idle_seconds(self, now: float) -> float:
        return max(0, now - max(self.active_at, self.busy_until))

    @property
    def _idle_limit(self) -> float:
        return max(self.active_at, self.busy_until, self.deferred_at) + self.idle.timeout

    @property
    def idle_ends_at(self) -> float:
        return self.idleness.ends_at(self._idle_limit)

    @property
    def ends_at(self) -> float:
        return self.lifetime.ends_at(self.time_limit)

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do, if there is no activity before."""
        return min(
            self.idleness.warns_at(self._idle_limit),
            self.idle_ends_at if self.idle.action == "logout" else inf,
            self.lifetime.warns_at(self.time_limit),
            self.ends_at,
        )

    def tick(self, now: float, waited: float, *, may_offer: bool = True) -> list[Output]:
        """Warn or log out, if that is due. A warning comes first, so that no logout goes without one."""
        due = [
            (countdown, reason)
            for countdown, limit, reason in (
                (self.idleness, self._idle_limit, WarningReason.IDLE),
                (self.lifetime, self.time_limit, WarningReason.MAX_DURATION),
            )
            if now >= countdown.warns_at(limit)
        ]
        for countdown, _ in due:
            countdown.warn(now)
        if self.lifetime.has_run_out(self.time_limit, now, waited):
            return [LogOut(Reason.MAX_DURATION)]
        if self.idle.action == "logout" and self.idleness.has_run_out(self._idle_limit, now, waited):
            return [LogOut(Reason.IDLE)]
        return [output for _, reason in due for output in self._announce(reason, may_offer)]

    def _announce(self, reason: WarningReason, may_offer: bool) -> list[Output]:
        self._keys_only_move_the_clock = False
        if self.unanswered or self.permitted or self._keeps_client or not may_offer:
            return [Warned(reason)]
        self.unanswered = True
        return [*self._to_client.tell(WILL_LOGOUT), Warned(reason)]

    # Activity

    def key_pressed(self, now: float, out: list[Output]) -> None:
        """Restart the idle clock. Call this before the key is passed on."""
        if self._keys_only_move_the_clock:
            self.active_at = now
            return
        if self.awaits_key:
            out.append(FirstKeyTyped())
        if self._keeps_client and not self.has_typed:
            self.time_limit = now + self._max_duration
            out.append(DeadlineMoved())
        self.has_typed, self.awaits_key = True, False
        self.activity(now, out)

    def stay_busy(self, until: float, out: list[Output]) -> None:
        """Count a transfer as activity until it ends, a time that moves with every packet."""
        if until < self.busy_until:
            out.append(DeadlineMoved())
        elif until > self.busy_until and not self._keys_only_move_the_clock:
            self.activity(self.active_at, out)
        self.busy_until = until

    def activity(self, now: float, out: list[Output]) -> None:
        if self._keeps_client and not self.has_typed:
            return
        self.active_at, self.has_refused = now, False
        self.deferrals, self.do_at, self._keys_only_move_the_clock = 0, -inf, not self.awaits_key
        if self.idleness.warned:
            self.idleness.lift()
            out += WarningLifted(), DeadlineMoved()
            if not self.lifetime.warned:
                out += self._withdraw()

    # The client's side of the option

    def receive_do(self, now: float) -> list[Output]:
        if not self.unanswered:
            if self._accept_requests:
                return [*self._to_client.tell(WILL_LOGOUT), LogOut(Reason.REQUESTED)]
            self.permitted, self.has_refused, self._keys_only_move_the_clock = False, True, False
            return [*self._to_client.tell(WONT_LOGOUT), RequestRefused()]
        self.unanswered, self.permitted = False, True
        self.do_at, self._keys_only_move_the_clock = now, False
        return [WarningReply.DO] if self.warned else [WarningReply.DO, *self._withdraw()]

    def receive_dont(self, now: float) -> list[Output]:
        self.do_at = -inf
        if not self.unanswered:
            return self._withdraw()
        self.unanswered = False
        if self.idleness.warned and self.deferrals < self.idle.deferrals:
            self.deferrals += 1
            self.deferred_at = now
            self.idleness.lift()
            return [WarningReply.DONT, DeadlineMoved()]
        return [WarningReply.DONT]

    def _withdraw(self) -> list[Output]:
        # RFC 1143: only turning off an agreed option gets a reply, or two peers could refuse forever.
        permitted, self.permitted = self.permitted, False
        return self._to_client.tell(WONT_LOGOUT) if permitted else []

    def reason_on_close(self, now: float) -> Reason | None:
        """Return the logout that the client has agreed to, if it goes away now."""
        if self._accept_requests and now - self.do_at <= IMPATIENCE:
            return Reason.REQUESTED
        if self.permitted and self.idleness.warned and self.idle.action == "logout":
            return Reason.IDLE
        if self.permitted and self.lifetime.warned:
            return Reason.MAX_DURATION
        return None
