import logging
import time
from types import SimpleNamespace

import pytest

from hydra_budgeter import home as home_module
from hydra_budgeter.team import link, team
from hydra_budgeter.team.server import PATIENT_SECONDS
from tests.team.machine import Machine
from tests.team.server import PROGRAMS, TeamServer


@pytest.fixture(autouse=True)
def patient_gate(monkeypatch):
    """A busy machine can miss the gate's limit, and a guard here would then decide offline.

    Guards that are processes of their own keep the real limit.
    """
    for module in (link, team):
        monkeypatch.setattr(module, "GATE_SECONDS", PATIENT_SECONDS)


@pytest.fixture(params=PROGRAMS)
def programs(request):
    """A test runs on both servers, unless it is marked `on_one_server`."""
    return [request.param]


@pytest.fixture
def server(request, tmp_path, programs):
    """Its parameter is a list of flags, or what makes several servers."""
    wanted = getattr(request, "param", ())
    if callable(wanted):
        server = wanted(tmp_path, programs)
    else:
        server = TeamServer(tmp_path, *wanted, programs=programs)
    yield server
    server.kill()


@pytest.fixture
def machine(server, tmp_path, editor, caplog):
    workers = []

    def make(member, budget="HARD=10", top="", has_alerts=False, url=None):
        """Without a budget, its file names no limit at all."""
        path = tmp_path.resolve() / f"machine {len(list(tmp_path.glob('machine*')))}"
        path.mkdir()
        conf = f"TEAM_URL={url or server.url}\nMEMBER={member}\n{top}\n"
        conf += f"ON_ALERT=sh -c 'cat >> \"$0\"' '{path}/alerts'\n" * has_alerts
        conf += f"SOFT=none\nHARD=none\n[ours]\nSHARED=true\n{budget}\n" if budget else ""
        (path / "budgeter.conf").write_text(conf)
        return Machine(path, editor, workers)

    yield make
    for worker in workers:
        worker.stop(team_seconds=0)
    errors = [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]
    assert not [each.exc_text for each in errors if each.exc_info], "a guard had an internal error"


@pytest.fixture
def set_clock(monkeypatch):
    """Sets this process's clock so many seconds ahead. The server's stays right."""

    def set_ahead(seconds):
        clock = SimpleNamespace(time_ns=lambda: time.time_ns() + seconds * 10**9)
        monkeypatch.setattr(home_module, "time", clock)

    return set_ahead
