"""The last day's logouts as stacked bars, one for each hour on the clock."""

import attrs

from gateway.status.recent import HOUR, RecentEvents

_HOURS = 24
# Of the chart's height, so that one failure still shows beside a thousand confirmed logouts.
_LEAST_SHARE = 0.07


@attrs.frozen
class Bar:
    """One hour."""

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
    starts = [(now // HOUR - back) * HOUR for back in reversed(range(_HOURS))]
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
