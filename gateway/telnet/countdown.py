"""The way from a limit to its logout, on which the gateway's own delay counts against no one."""

from math import inf

from gateway.saving import Fields

# An end that is met late by both of these, seconds and a share of the warning period, was lost in a stall.
_STALL = 1.0
_STALL_SHARE = 0.1
# What a stall is made up with where there is no warning: keys that TCP must send again need a moment.
_LEAST_GRACE = 2.0


class Countdown:
    """One limit of one session, whose `LogoutOption` owns it and says where the limit lies."""

    SAVED = Fields(warned=bool, _not_before=float, _made_up_for=float, remade="_lead")

    def __init__(self, lead: float) -> None:
        self.warned = False
        self._lead = lead  # how long before the end the warning comes; zero for no warning
        self._not_before = -inf
        self._made_up_for = -inf  # the limit that a stall has already put off

    def ends_at(self, limit: float) -> float:
        return max(limit, self._not_before)

    def warns_at(self, limit: float) -> float:
        return limit - self._lead if self._lead and not self.warned else inf

    def warn(self, now: float) -> None:
        """However late the warning is, its whole period follows."""
        self.warned, self._not_before = True, now + self._lead

    def lift(self) -> None:
        self.warned, self._not_before = False, -inf

    def has_run_out(self, limit: float, now: float, waited: float) -> bool:
        """Whether to log out now. A stall across the end gives the period again, once.

        The time `waited` behind other sessions is no stall, since keys were read all the while.
        """
        has_stalled = now - waited - self.ends_at(limit) > max(_STALL, self._lead * _STALL_SHARE)
        if has_stalled and limit != self._made_up_for:
            self._made_up_for, self._not_before = limit, now + (self._lead or _LEAST_GRACE)
        return now >= self.ends_at(limit)
