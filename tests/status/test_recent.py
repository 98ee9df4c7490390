import json
import time

import pytest

from gateway.observe.events import Event, EventKind
from gateway.server.status.recent import DAY, HOUR, RecentEvents, chart_of
from gateway.server.upgrade import record

NOON = 20_000 * DAY + 12 * HOUR


@pytest.fixture
def log_out(monkeypatch):
    def log_out(recent, at, outcome, session="s"):
        monkeypatch.setattr(time, "time", lambda: at)
        recent.hear(Event(EventKind.LOGOUT, session, "vax", outcome=outcome))

    return log_out


def test_the_last_hour_the_last_day_and_the_last_hundred(log_out):
    recent = RecentEvents()
    for minute in range(3 * 24 * 60, 0, -10):
        log_out(recent, NOON - 60 * minute + 90, "failed" if minute == 130 else "confirmed", str(minute))
    assert recent.outcomes_between(NOON - HOUR, NOON) == {"confirmed": 6, "unconfirmed": 0, "failed": 0}
    assert sum(recent.outcomes_between(NOON - 3 * DAY, NOON - DAY - HOUR).values()) == 0
    assert [logout.session for logout in recent.logouts] == [str(minute) for minute in range(10, 1001, 10)]

    chart = chart_of(recent, NOON - 1)
    assert chart.totals == {"confirmed": 143, "unconfirmed": 0, "failed": 1}
    assert [bar.start for bar in chart.bars if bar.counts["failed"]] == [NOON - 3 * HOUR]


def test_one_failure_shows_beside_a_thousand_that_were_confirmed(log_out):
    recent = RecentEvents()
    for outcome in ["confirmed"] * 1000 + ["failed"]:
        log_out(recent, NOON, outcome)
    shares = chart_of(recent, NOON).bars[-1].shares
    assert shares["failed"] > 0.05 and sum(shares.values()) == pytest.approx(1)


async def test_it_goes_through_an_upgrade_as_json(log_out, rig_with, mock_clock):
    async with rig_with(mock_clock, "") as rig:
        before = rig.gateway.recent
        log_out(before, NOON, "failed")
        before.hear(Event(EventKind.UNREACHABLE, host="pdp", detail="refused"))
        written = record.write_gateway(rig.gateway) | {"listeners": []}
        after = rig.gateway.recent = RecentEvents()
        record.rebuild_gateway(rig.gateway, json.loads(json.dumps(written)), print)
        assert vars(after) == vars(before)
