import gc
import random
from contextlib import ExitStack
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

from tests.support.gateways import GatewayProcess, GatewayThread  # noqa: E402
from tests.support.hosts import run_with_own_pids  # noqa: E402
from tests.support.peers import FakeHost  # noqa: E402
from tests.support.rig import open_rig  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
gc.set_threshold(20_000)

SLOW_FOLDERS = "interop", "upgrade"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Start the slow tests first, on most of the workers, so that their waits overlap the others' work.

    xdist gives each worker an equal run of the list, and one that is idle takes the end of another's.
    """
    workers = getattr(config, "workerinput", {}).get("workercount", 0)
    slow = [item for item in items if item.path.parent.name in SLOW_FOLDERS]
    others = [item for item in items if item.path.parent.name not in SLOW_FOLDERS]
    if workers > 1 and len(slow) < len(others):
        random.Random(0).shuffle(slow)  # or the upgrades would all want the processor at once
        starters, run = round(workers * 0.7), len(items) // workers
        for worker in range(starters):
            others[worker * run : worker * run] = slow[worker::starters]
        items[:] = others


def pytest_collection_finish():
    gc.freeze()  # what has been made so far is no garbage, so no collection need look at it


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if pyfuncitem.get_closest_marker("own_pids") and run_with_own_pids(pyfuncitem):
        return True
    return None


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
