from contextlib import ExitStack
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from tests.support.gateways import GatewayProcess, GatewayThread  # noqa: E402
from tests.support.peers import FakeHost  # noqa: E402
from tests.support.rig import open_rig  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def host(stack):
    return stack.enter_context(FakeHost())


@pytest.fixture
def serve(stack, tmp_path, host):
    """Starts a gateway before `host`, in this process and under a mock clock."""
    return lambda *args, **kwargs: stack.enter_context(GatewayThread(tmp_path, host, *args, **kwargs))


@pytest.fixture
def launch(stack, tmp_path, host):
    """Starts `telnet-gateway run`, as an operator would."""

    def launch(*args, before=host, directory=tmp_path, **kwargs):
        return stack.enter_context(GatewayProcess(directory, before, *args, **kwargs))

    return launch


@pytest.fixture
def rig_with(tmp_path, monkeypatch):
    """For async tests: `async with rig_with(mock_clock, keys) as rig` runs a gateway inside the test."""
    return partial(open_rig, tmp_path, monkeypatch)
