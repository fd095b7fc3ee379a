import gc
import os
import time

import pytest
from hypothesis import HealthCheck, settings

from hydra_budgeter import agents
from hydra_budgeter.cli._options import shell_markers
from hydra_budgeter.home import WRAPPED_AGENT, Home
from tests.daemon import Daemon
from tests.editor import Editor
from tests.hooks.agent import Agent, end_guards
from tests.support import AGENT, AGENT_VARIABLES, BUDGETER, path_without, wait_until

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def clear_of_midnight():
    """Many tests use the real clock, and a day's budget must not start again under them."""
    day_seconds, margin_seconds = 24 * 3600, 30
    wait_until(lambda: time.time() % day_seconds < day_seconds - margin_seconds, 2 * margin_seconds)


@pytest.fixture(autouse=True)
def no_full_garbage_collection():
    """With pytest's heap, one can take a second, and a guard in this process would time out."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*thresholds[:2], 10**9)
    yield
    gc.set_threshold(*thresholds)


@pytest.fixture(autouse=True)
def home(tmp_path, tmp_path_factory, monkeypatch):
    """Every test has a home of its own, and none of its user's settings."""
    for name in list(os.environ):
        is_ours = name.startswith("HYDRA_ACP_") and name != "HYDRA_ACP_BIN"
        if is_ours or name in ("DEBUG", "XDG_CONFIG_HOME") or name.startswith("GIT_CONFIG"):
            monkeypatch.delenv(name)
    path = tmp_path.resolve() / "hydra"
    path.mkdir()
    monkeypatch.setenv("HYDRA_ACP_HOME", str(path))
    monkeypatch.setenv("TZ", "UTC")
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in (*AGENT_VARIABLES, *shell_markers(), WRAPPED_AGENT):
        monkeypatch.delenv(name, raising=False)
    # The agents of whoever runs the tests are not to be found, nor their hydra unless it is wanted.
    hidden = [*agents.names(), *(() if "HYDRA_ACP_BIN" in os.environ else ["hydra-acp"])]
    monkeypatch.setenv("PATH", path_without(hidden, tmp_path_factory.getbasetemp()))
    return Home(path, os.environ)


@pytest.fixture
async def daemon(home):
    daemon = Daemon(home)
    yield daemon
    await daemon.stop()
    assert "Traceback" not in daemon.log()


@pytest.fixture
def agent(home):
    """Starts an agent in a terminal. Their guard has to end when it is told to."""
    started = []

    def start(*arguments, **options):
        started.append(Agent(*arguments, **options))
        return started[-1]

    yield start
    for each in started:
        each.die()
    end_guards(home.path)


@pytest.fixture
def editor():
    started = []

    def start(*arguments, agent=AGENT, options=(), **process):
        started.append(Editor(*BUDGETER, *arguments, "--", *agent, *options, **process))
        return started[-1]

    yield start
    for each in started:
        each.process.kill()
        each.process.wait()
