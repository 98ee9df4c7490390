"""Against the model host, no seed gives harm or a false `confirmed`. `make test-seeds` plays 100,000."""

import pytest

from gateway.device import work
from gateway.device.listener import QuarantineListener
from gateway.device.logout import guards
from gateway.device.logout.verdict import Verdict
from gateway.device.outcome import Outcome
from gateway.device.state import ScreenState, SignSource
from tests.support.model_line import play

SEEDS = range(200)
ONCE_FAILED = [
    118,
    824,
    3671,
    4816,
    5294,
    9096,
    31638,
    41502,
    43084,
    45433,
    49499,
    53074,
    71933,
    73140,
    89479,
]


@pytest.mark.parametrize("has_lists", [True, False])
def test_confirmed_is_true_and_nothing_is_harmed(has_lists):
    results = [play(seed, has_lists) for seed in [*SEEDS, *ONCE_FAILED]]
    assert not (stories := [each.story for each in results if each.fault]), stories[0]
    assert {each.verdict for each in results} == {"confirmed", "needless failure", "due failure"}


@pytest.mark.parametrize("seed", [19, 34, 268, 631, 929, 1195, 1206, 1956, 18882, 26133])
def test_lines_that_once_needed_an_operator(seed):
    assert not (played := play(seed)).needs_operator, played.story


@pytest.mark.parametrize(
    ("broken", "name", "stand_in", "fault"),
    [
        (
            ScreenState,
            "sign_source",
            property(lambda self: self.current.sign and SignSource.LOGOUT),
            "a false confirmed",
        ),
        (guards, "wait_for", lambda *_, **__: None, "into a restart"),
        (guards, "wait_for", lambda *_, **__: None, "the next command of a list"),
        (guards, "_may_enter_nothing", lambda *_, **__: True, "a program was given"),
        (work, "working_until", lambda *_: 0, "work was interrupted"),
        (
            QuarantineListener,
            "look",
            lambda *_: Verdict(Outcome.UNCONFIRMED, ""),
            "freed while its login was alive",
        ),
    ],
)
def test_the_model_notices_a_rule_that_is_broken(monkeypatch, broken, name, stand_in, fault):
    monkeypatch.setattr(broken, name, stand_in)
    assert any(fault in (play(seed).fault or "") for seed in SEEDS)
