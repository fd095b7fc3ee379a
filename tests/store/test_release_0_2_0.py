"""`release-0.2.0/` is a home that that release wrote, its team's keys, and what it showed of them.

Ann spent $16 under hydra, reset, and spent $4 more there, $3 under `wrap` and $0.75 in a terminal.
She imported an old log of $32, and Bob spent $64 on another machine.
"""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.report import team_spend
from hydra_budgeter.team import aggregation
from tests.agents import logs
from tests.store.test_migration import without_additions
from tests.support import budgeter_here, costs, status, store_spend, usage, wait_until
from tests.team.server import TeamServer

SAMPLE = Path(__file__).with_name("release-0.2.0")
UNDER_HYDRA, WRAPPED = "hydra_session_c6b117aab5e9d43e", "pretend_5b0e995a4102"
IMPORTED, IN_TERMINAL = (f"0199a000-0000-7000-8000-00000000000{each}" for each in "ab")


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    for module in (aggregation, team_spend):
        # The sample grows older, and must stay in the team's report.
        monkeypatch.setattr(module, "REPORT_DAYS", 4000)
    server = TeamServer(tmp_path_factory.mktemp("team"))
    for line in (SAMPLE / "server.jsonl").read_text().splitlines():
        server.client.execute_command(*json.loads(line))
    yield server
    server.kill()


@pytest.fixture
def shown(home, server):
    """Puts the sample in place, and gives each command's output under the release."""

    def moved_here(path):
        text = path.read_text().replace("/home/user", str(home.path.parent))
        return text.replace("team.example:6379", server.address)

    for path in (each for each in (SAMPLE / "home").rglob("*") if each.is_file()):
        copy = home.path.parent / path.relative_to(SAMPLE / "home")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(moved_here(path))
    with closing(sqlite3.connect(home.ledger)) as connection:
        connection.executescript(moved_here(SAMPLE / "ledger.sql"))
    return json.loads(moved_here(SAMPLE / "shown.json"))


def totals():
    """The local total, the team's, Ann's part of that, and the team's report."""
    spent = [status(name)["spent"] for name in ("total", "ours", "each-of-us")]
    return [*spent, usage("--team")["row"]["deltaCost"]]


def test_it_shows_what_the_release_showed(shown):
    for _ in ("before the upgrade", "after it"):
        for command, wanted in shown.items():
            found = json.loads(budgeter_here(*command.split(), "--json").stdout)
            assert without_additions(found, wanted) == wanted
        assert totals() == [7.75, 87.75, 23.75, 119.75]


def test_its_logs_are_read_on_from_their_cursors(shown, agent):
    logs.append(logs.claude_path(IMPORTED), logs.claude_row("later", 8000))
    budgeter_here("import")
    claude = agent("claude", session=IN_TERMINAL)
    claude.prompt()
    claude.answer(0.125)
    wait_until(lambda: totals() == [15.875, 95.875, 31.875, 127.875])
    by_session = {IMPORTED: 40, UNDER_HYDRA: 20, WRAPPED: 3, IN_TERMINAL: 0.875}
    assert costs("--by", "session") == by_session


def test_a_reading_adds_only_what_its_tallies_lack_and_no_warning_comes_again(shown, home, editor):
    store_spend(home, UNDER_HYDRA, 20.25, labels=SpendLabels(agent="work"))
    folder = home.path.parent
    options = "--name", "codex", "--model", "gpt-5", "--keep", str(folder / "kept")
    environment = os.environ | {"CODEX_HOME": str(folder / ".codex")}
    wrap = editor("wrap", options=options, env=environment).begin(load=WRAPPED)
    wrap.ask("spend 2")
    wrap.ask("spend 0.5")
    wrap.quit()
    assert "soft" not in wrap.shown()
    assert totals() == [8.5, 88.5, 24.5, 120.5]


def test_delivering_it_all_again_doubles_nothing(shown, server):
    assert totals() == [7.75, 87.75, 23.75, 119.75]
    server.client.delete(*server.client.keys("*::receipt:*"))
    assert totals() == [7.75, 87.75, 23.75, 119.75]
    assert (status("ours")["hard"], status("ours")["turns"]) == (209, 6)


def test_a_second_machine_that_imports_its_logs_doubles_nothing(shown, home, tmp_path):
    (other := tmp_path / "other").mkdir()
    (other / "budgeter.conf").write_text(home.conf.read_text().replace("=ann", "=cy"))
    assert totals() == [7.75, 87.75, 23.75, 119.75]
    environment = {"HYDRA_ACP_HOME": str(other)}
    budgeter_here("import", env=environment)
    assert usage(env=environment)["row"]["deltaCost"] == 54.75
    budgeter_here("status", env=environment)
    assert costs("--team", "--by", "member") == {"bob": 64, "ann": 55.75}
