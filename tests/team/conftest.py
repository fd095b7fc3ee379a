import json
import os

import pytest

from tests.support import budgeter
from tests.team.server import TeamServer


@pytest.fixture
def server(request, tmp_path):
    server = TeamServer(tmp_path, *getattr(request, "param", ()))
    yield server
    server.kill()


class Machine:
    """A member with a home of its own, whose guards are wraps."""

    def __init__(self, path, conf, editor):
        self.path, self._editor = path, editor
        self.env = {"HYDRA_ACP_HOME": str(path)}
        path.mkdir()
        (path / "budgeter.conf").write_text(conf)

    def edit(self, old, new):
        conf = self.path / "budgeter.conf"
        assert old in conf.read_text()
        conf.write_text(conf.read_text().replace(old, new))

    def start(self, **options):
        return self._editor("wrap", env=os.environ | self.env, **options)

    def guard(self, **options):
        return self.start(**options).begin()

    def cli(self, *arguments, **options):
        return budgeter(*arguments, env=self.env, **options)

    def status(self):
        return json.loads(self.cli("status", "--json").stdout)

    def shared(self, *keys):
        budget = self.status()["budgets"][1]
        return tuple(budget[key] for key in keys)


@pytest.fixture
def machine(server, tmp_path, editor):
    def make(member, budget="HARD=10", top=""):
        conf = f"SOFT=none\nHARD=none\nTEAM_URL={server.url}\nMEMBER={member}\n{top}\n"
        path = tmp_path / f"machine {len(list(tmp_path.glob('machine*')))}"
        return Machine(path, f"{conf}[ours]\nSHARED=true\n{budget}\n", editor)

    return make
