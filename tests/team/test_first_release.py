"""What release 0.1.0 has stored on a server. That release is taken from the git history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.editor import Editor
from tests.support import AGENT, program
from tests.team.server import on_one_server

RELEASE = "2435ef5"
COMMAND = sys.executable, "-m", "hydra_budgeter"


class Released:
    def __init__(self, machine, source):
        self.options = {"env": os.environ | machine.env, "cwd": source}

    def cli(self, *arguments):
        return subprocess.check_output([*COMMAND, *arguments], text=True, **self.options)

    def ask(self, text, cwd):
        guard = Editor(*COMMAND, "wrap", "--", *AGENT, **self.options).begin(cwd=cwd)
        reason = guard.ask(text)
        assert guard.quit() == 0
        return reason


@pytest.fixture
def source(tmp_path):
    command = [program("git"), "archive", RELEASE, "hydra_budgeter"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the repository lacks its history")
    (folder := tmp_path / "release").mkdir()
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def figures(status):
    return [(each["spent"], each["hard"], each["turns"]) for each in status["budgets"][1:]]


def test_its_total_counts_once_before_and_after_its_member_upgrades(machine, source):
    budgets = "PERIOD=month\nHARD=10\n[folders]\nSHARED=true\nPER=dir\nHARD=100"
    new, upgrading = machine("new", budgets), machine("old", budgets)
    # As in containers, both have their home folder at the same path.
    upgrading.env["HOME"] = new.env["HOME"]
    old, folder = Released(upgrading, source), f"{new.path}/app"
    assert old.ask("spend 4", folder) == "end_turn"
    old.cli("grant", "1", "--budget", "ours")
    assert old.ask("spend 4", folder) == "end_turn"
    new.spend(5, folder=folder)
    new.cli("grant", "2", "--budget", "ours")
    wanted = [(13, 13, 3), (13, 100, 3)]
    assert figures(new.status()) == wanted
    assert new.shared("members") == ([{"name": "old", "spent": 8}, {"name": "new", "spent": 5}],)
    assert not new.once()
    new.cli("team", "publish")

    assert figures(upgrading.status()) == wanted
    new.cli("grant", "5", "--budget", "ours")
    upgrading.spend(1, folder=folder)
    assert figures(new.status()) == [(14, 18, 4), (14, 100, 4)]
    assert new.costs("--by", "member") == {"old": 9, "new": 5}
    assert {each["version"] for each in new.shown("team", "show")["members"]} == {"0.3.0"}


@on_one_server
@pytest.mark.parametrize("per", ["", "PER=dir"])
def test_a_narrower_policy_lowers_what_the_release_has_sent(machine, source, per):
    lead, upgrading = (machine(name, f"HARD=10\n{per}") for name in ("lead", "old"))
    assert Released(upgrading, source).ask("spend 10", "/app") == "end_turn"
    lead.edit("HARD=10", "HARD=10\nMODEL=other")
    lead.cli("team", "publish")
    assert not lead.once(model="other", folder="/app")
    upgrading.status()
    assert lead.once(model="other", folder="/app")
