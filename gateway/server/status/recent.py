"""What has lately happened, and the chart of the last day's logouts. A restart forgets it."""

import time
from collections import Counter, deque

import attrs

from gateway.device.outcome import Outcome
from gateway.observe.events import Event, EventKind

HOUR, DAY = 3600, 86400
_LOGOUTS_KEPT = 100
# Of the chart's height, so that one failure still shows beside a thousand confirmed logouts.
_LEAST_SHARE = 0.07
_LONGEST_DETAIL = 1000


@attrs.frozen
class RecentEvent:
    """One event, and when it happened."""

    time: float  # Unix time
    host: str = ""
    line: str = ""  # the port's name, which is the host's unless it is one of a range
    session: str = ""
    client: str = ""
    person: str = ""
    user: str = ""
    reason: str = ""
    outcome: str = ""
    detail: str = ""

    @classmethod
    def of(cls, event: Event) -> "RecentEvent":
        return cls(
            time=time.time(),
            host=event.host or "",
            line=event.line or event.host or "",
            session=event.session or "",
            client=event.client or "",
            person=event.person or "",
            user=event.user or "",
            reason=event.reason or "",
            outcome=event.outcome or "",
            detail=(event.detail or "")[:_LONGEST_DETAIL],
        )


class RecentEvents:
    """Hears every event. The gateway has one."""

    def __init__(self) -> None:
        self.started = time.time()
        self.logouts: deque[RecentEvent] = deque(maxlen=_LOGOUTS_KEPT)  # newest first
        self.unreachable: dict[str, RecentEvent] = {}  # each port whose last caller did not reach the host
        self.failed_reload: RecentEvent | None = None  # if the last one failed
        self.by_minute: dict[int, Counter[str]] = {}  # the outcomes of a day's logouts

    def hear(self, event: Event) -> None:
        if event.kind is EventKind.CONNECT:
            self.unreachable.pop(event.line or event.host or "", None)
        elif event.kind is EventKind.UNREACHABLE:
            entry = RecentEvent.of(event)
            self.unreachable[entry.line] = entry
        elif event.kind is EventKind.LOGOUT:
            self._add_logout(RecentEvent.of(event))
        elif event.kind is EventKind.RELOAD:
            self.failed_reload = None if event.outcome == "ok" else RecentEvent.of(event)

    def _add_logout(self, logout: RecentEvent) -> None:
        self.logouts.appendleft(logout)
        minute = int(logout.time // 60)
        if minute not in self.by_minute:
            oldest = minute - DAY // 60
            self.by_minute = {each: counts for each, counts in self.by_minute.items() if each >= oldest}
            self.by_minute[minute] = Counter()
        self.by_minute[minute][logout.outcome] += 1

    def outcomes_between(self, start: float, end: float) -> dict[str, int]:
        """Count the logouts by outcome, from the minute of `start` to that of `end`."""
        minutes = range(int(start // 60), int(end // 60) + 1)
        found = [self.by_minute[minute] for minute in minutes if minute in self.by_minute]
        return {outcome.value: sum(counts[outcome] for counts in found) for outcome in Outcome}


@attrs.frozen
class Bar:
    """One hour of the chart, with its logouts stacked by outcome."""

    start: float  # Unix time
    counts: dict[str, int]  # by outcome
    shares: dict[str, float]  # how much of the chart's height each outcome gets, from the bottom up
    was_running: bool  # else nothing is known of that hour


@attrs.frozen
class Chart:
    """The bars, oldest first."""

    bars: list[Bar]
    totals: dict[str, int]
    most: int  # logouts in the busiest hour


def chart_of(recent: RecentEvents, now: float) -> Chart:
    starts = [(now // HOUR - back) * HOUR for back in reversed(range(24))]
    hours = {start: recent.outcomes_between(start, start + HOUR - 1) for start in starts}
    most = max(sum(counts.values()) for counts in hours.values())
    bars = [
        Bar(start, counts, _shares(counts, most), start + HOUR > recent.started)
        for start, counts in hours.items()
    ]
    totals = {outcome: sum(bar.counts[outcome] for bar in bars) for outcome in bars[0].counts}
    return Chart(bars, totals, most)


def _shares(counts: dict[str, int], most: int) -> dict[str, float]:
    shares = {outcome: max(count / most, _LEAST_SHARE) for outcome, count in counts.items() if count}
    height = max(sum(shares.values()), 1)
    return {outcome: share / height for outcome, share in shares.items()}
