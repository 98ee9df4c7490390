"""The fuzz targets on their seeds. An input that breaks one joins its seeds in targets.py."""

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize(
    ("target", "data"), [(target, seed) for target in TARGETS for seed in TARGETS[target]]
)
def test_the_invariants_hold(target, data):
    target(data)
