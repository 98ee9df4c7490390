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

from gateway.saving import Fields
from gateway.telnet.codes import WILL_LOGOUT, WONT_LOGOUT
from gateway.telnet.commands import LogOut
from gateway.telnet.countdown import Countdown
from gateway.telnet.events import (
    DeadlineMoved,
    FirstKeyTyped,
    Output,
    RequestRefused,
    Warned,
    WarningLifted,
)
from gateway.telnet.reasons import Reason, WarningReason, WarningReply
from gateway.telnet.stream import Stream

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
    screen: Literal["off", "alarm", "text"] = "off"  # how a 3270 or 5250 user is warned

    def lead(self, limit: float) -> float:
        """How long before `limit` its warning comes."""
        if self.warning is not None and self.warning < limit:
            return self.warning
        return min(DEFAULT_WARNING, limit / 2)


class LogoutOption:
    """One session's LOGOUT option and its clocks. Its filter owns it, and its mode reports activity."""

    SAVED = Fields(
        has_typed=bool,
        has_refused=bool,
        _unanswered=bool,
        _permitted=bool,
        _deferrals=int,
        _deferred_at=float,
        _do_at=float,
        _active_at=float,
        _busy_until=float,
        _time_limit=float,
        _idleness=Countdown,
        _lifetime=Countdown,
        _keys_only_move_the_clock=bool,
        remade="_idle _max_duration _keeps_client _accept_requests _to_client",
    )

    def __init__(
        self,
        idle: Idle,
        max_duration: float,
        accept_requests: bool,
        to_client: Stream,
        now: float,
        *,
        keeps_client: bool = False,
    ) -> None:
        """A client that is kept is offered no LOGOUT, and its clocks wait for each user's first key."""
        self._idle, self._max_duration = idle, max_duration
        self._accept_requests = accept_requests
        self._keeps_client = keeps_client
        self._to_client = to_client
        self._unanswered = self._permitted = False
        self.begin_afresh(now)

    def begin_afresh(self, now: float) -> None:
        """For the session's first user, or a kept client's next."""
        idle = self._idle
        self.has_typed = False
        self.has_refused = False  # a request, since the last activity
        self._deferrals = 0
        self._deferred_at = self._do_at = -inf
        self._active_at = inf if self._keeps_client else now
        self._busy_until = -inf  # the end of a file transfer, which may lie ahead
        self._time_limit = self._active_at + self._max_duration
        self._idleness = Countdown(idle.lead(idle.timeout))
        # The end is announced even where the idle warning is off, and then with the default lead.
        self._lifetime = Countdown(idle.lead(self._max_duration) or Idle().lead(self._max_duration))
        self._keys_only_move_the_clock = False  # the path of nearly every keystroke

    def change_client(self, now: float, out: list[Output]) -> None:
        """A caller has returned. The time limit stands, and nothing that the last client said."""
        self._unanswered = self._permitted = False
        self.activity(now, out)

    # Time

    @property
    def warned_idle(self) -> bool:
        return self._idleness.warned

    @property
    def warned(self) -> bool:
        return self._idleness.warned or self._lifetime.warned

    def idle_seconds(self, now: float) -> float:
        return max(0, now - max(self._active_at, self._busy_until))

    @property
    def _idle_limit(self) -> float:
        return max(self._active_at, self._busy_until, self._deferred_at) + self._idle.timeout

    @property
    def idle_ends_at(self) -> float:
        return self._idleness.ends_at(self._idle_limit)

    @property
    def ends_at(self) -> float:
        return self._lifetime.ends_at(self._time_limit)

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do, if there is no activity before."""
        return min(
            self._idleness.warns_at(self._idle_limit),
            self.idle_ends_at if self._idle.action == "logout" else inf,
            self._lifetime.warns_at(self._time_limit),
            self.ends_at,
        )

    def tick(self, now: float, waited: float, *, may_offer: bool = True) -> list[Output]:
        """A warning that is due comes first, so that no logout goes without one."""
        due = [
            (countdown, reason)
            for countdown, limit, reason in (
                (self._idleness, self._idle_limit, WarningReason.IDLE),
                (self._lifetime, self._time_limit, WarningReason.MAX_DURATION),
            )
            if now >= countdown.warns_at(limit)
        ]
        for countdown, _ in due:
            countdown.warn(now)
        if self._lifetime.has_run_out(self._time_limit, now, waited):
            return [LogOut(Reason.MAX_DURATION)]
        if self._idle.action == "logout" and self._idleness.has_run_out(self._idle_limit, now, waited):
            return [LogOut(Reason.IDLE)]
        return [output for _, reason in due for output in self._announce(reason, may_offer)]

    def _announce(self, reason: WarningReason, may_offer: bool) -> list[Output]:
        self._keys_only_move_the_clock = False
        if self._unanswered or self._permitted or self._keeps_client or not may_offer:
            return [Warned(reason)]
        self._unanswered = True
        return [*self._to_client.tell(WILL_LOGOUT), Warned(reason)]

    # Activity

    def key_pressed(self, now: float, out: list[Output]) -> None:
        """Call this before the key is passed on."""
        if self._keys_only_move_the_clock:
            self._active_at = now
            return
        if not self.has_typed:
            self.has_typed = True
            out.append(FirstKeyTyped())
            if self._keeps_client:
                self._time_limit = now + self._max_duration
                out.append(DeadlineMoved())
        self.activity(now, out)

    def stay_busy(self, until: float, out: list[Output]) -> None:
        """A transfer is activity until it ends, which moves with every packet."""
        if until < self._busy_until:
            out.append(DeadlineMoved())
        elif until > self._busy_until and not self._keys_only_move_the_clock:
            self.activity(self._active_at, out)
        self._busy_until = until

    def activity(self, now: float, out: list[Output]) -> None:
        if self._keeps_client and not self.has_typed:
            return
        self._active_at, self.has_refused = now, False
        self._deferrals, self._do_at, self._keys_only_move_the_clock = 0, -inf, self.has_typed
        if self._idleness.warned:
            self._idleness.lift()
            out += WarningLifted(), DeadlineMoved()
            if not self._lifetime.warned:
                out += self._withdraw()

    # The client's side of the option

    def receive_do(self, now: float) -> list[Output]:
        if not self._unanswered:
            if self._accept_requests:
                return [*self._to_client.tell(WILL_LOGOUT), LogOut(Reason.REQUESTED)]
            self._permitted, self.has_refused, self._keys_only_move_the_clock = False, True, False
            return [*self._to_client.tell(WONT_LOGOUT), RequestRefused()]
        self._unanswered, self._permitted = False, True
        self._do_at, self._keys_only_move_the_clock = now, False
        return [WarningReply.DO] if self.warned else [WarningReply.DO, *self._withdraw()]

    def receive_dont(self, now: float) -> list[Output]:
        self._do_at = -inf
        if not self._unanswered:
            return self._withdraw()
        self._unanswered = False
        if self._idleness.warned and self._deferrals < self._idle.deferrals:
            self._deferrals += 1
            self._deferred_at = now
            self._idleness.lift()
            return [WarningReply.DONT, DeadlineMoved()]
        return [WarningReply.DONT]

    def _withdraw(self) -> list[Output]:
        # RFC 1143: only turning off an agreed option is said aloud, or two peers could refuse forever.
        permitted, self._permitted = self._permitted, False
        return self._to_client.tell(WONT_LOGOUT) if permitted else []

    def reason_on_close(self, now: float) -> Reason | None:
        """The logout that the client has agreed to, if it goes away now."""
        if self._accept_requests and now - self._do_at <= IMPATIENCE:
            return Reason.REQUESTED
        if self._permitted and self._idleness.warned and self._idle.action == "logout":
            return Reason.IDLE
        if self._permitted and self._lifetime.warned:
            return Reason.MAX_DURATION
        return None
