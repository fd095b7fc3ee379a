"""Formats 1 and 2. `release-0.1.0/` is a home that that release wrote, and what it showed of it."""

import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hydra_budgeter.report.status import gather
from hydra_budgeter.report.status_forms import as_json
from tests.core.desk import Desk
from tests.store.homes import budget, said, spent, sql
from tests.support import budgeter, costs, status, store_spend, usd

HERE = Path(__file__).parent
SHOWN = json.loads((HERE / "release-0.1.0" / "shown.json").read_text())
KEPT = "hydra_session_ec4ceec21f1bf3e7"
FORGETFUL, WRAPPED = "hydra_session_e2a09163abc09e50", "pretend_98faee9e5bae"
CODEX = ["--name", "codex", "--model", "gpt-5"]


@pytest.fixture
def released(home):
    shutil.copytree(HERE / "release-0.1.0" / "home", home.path, dirs_exist_ok=True)
    return home


def figures(home):
    """Without asking the team's server, which is gone."""
    found = as_json(gather(home, asks_team=False))
    return {each["name"]: each for each in found["budgets"]}, found


def without_additions(new, old):
    """JSON, less the keys that the release didn't have."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: without_additions(new[key], old[key]) for key in new if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(without_additions, new, old))
    return new


def files_in(home):
    return {path: path.read_bytes() for path in home.path.rglob("*") if path.is_file()}


def leave_team(home):
    text = home.conf.read_text()
    home.conf.write_text(text.replace("SHARED=true", "").replace("TEAM_URL", "# TEAM_URL"))


@pytest.mark.parametrize("is_migrated", [False, True])
def test_it_shows_what_the_release_showed(released, is_migrated):
    original = files_in(released)
    if is_migrated:
        Desk()
        assert json.loads(released.state.read_text())["version"] == 3
        (aside,) = released.path.glob("budgeter-cost.json.version-2-*")
        assert aside.read_bytes() == original[released.state]
        assert (released.migrated / "events.jsonl").read_bytes() == original[released.old_events]
    assert without_additions(figures(released)[1], SHOWN["status"]) == SHOWN["status"]
    # The release's `usage` knew no session of which hydra had no record, and this home has none.
    for command in (each for each in SHOWN if each.startswith("usage")):
        shown = json.loads(budgeter(*command.split(), "--session", WRAPPED, "--json").stdout)
        assert without_additions(shown, SHOWN[command]) == SHOWN[command]
    assert costs("--by", "session") == {KEPT: 3.25, FORGETFUL: 2.5, WRAPPED: 1.1}
    assert is_migrated or files_in(released) == original, "reading changes nothing"


def test_counting_goes_on_and_no_warning_comes_again(released):
    desk = Desk(released.conf.read_text())
    assert desk.read(14.25, KEPT, agent="mindful", folder="/work/lib") == []
    desk.flush()
    budgets = figures(released)[0]
    assert [budgets[name]["spent"] for name in ("total", "named")] == [7.35, 1.25]
    assert (desk.spent("each", KEPT), desk.account("each", KEPT).hard_micro_cents) == (
        usd(4.25),
        usd(24),
    )
    assert desk.ledger.installation == "b02fb0461671", "the name that its team knows it by"


def test_wrap_and_meter_go_on_with_their_sessions(released, editor):
    leave_team(released)
    meter = editor("meter", options=CODEX).begin(load="pretend_b62520ba8cee")
    meter.ask("tokens 100 0")
    wrap = editor("wrap", options=CODEX).begin(load="pretend_98faee9e5bae")
    wrap.ask("spend 1.5")
    wrap.quit()
    assert (meter.costs(), spent(released)) == ([1.3], 6.75), "1.10 of it was charged as estimates"


@pytest.mark.parametrize(("damage", "total"), [(Path.unlink, 0), (Path.touch, 6.35)])
def test_a_file_that_was_removed_or_damaged_before_the_upgrade(released, damage, total):
    released.state.unlink()
    released.state.touch()
    damage(released.state)
    store_spend(released, KEPT, 13.75)
    budgets = figures(released)[0]
    assert (budgets["total"]["spent"], budgets["ours"]["spent"]) == (total + 0.5, 24.35)


@pytest.mark.parametrize("is_guard_running", [False, True])
def test_an_old_file_that_turns_up_later_is_named_and_kept_and_changes_nothing(
    released, is_guard_running
):
    body = json.loads(released.state.read_text())
    desk = Desk(released.conf.read_text())
    desk.read(14.25, KEPT, agent="mindful", folder="/work/lib")
    desk.flush()
    row = [body["latest"], "old", "codex", "gpt-5", "/work", "USD", usd(0.25), 0, 1]
    late = json.dumps(body | {"epoch": "after a reset", "rows": [row]})
    released.state.write_text(late)
    assert figures(released)[0]["total"]["spent"] == 7.35
    assert "earlier release's format" in json.dumps(figures(released)[1])
    if not is_guard_running:
        desk.restart()
    desk.read(14.75, KEPT, agent="mindful", folder="/work/lib")
    desk.flush()
    assert figures(released)[0]["total"]["spent"] == 7.85
    assert json.loads(released.state.read_text())["version"] == 3
    (kept,) = (each for each in released.path.glob("*.version-2-*") if each.read_text() == late)
    events = gather(released, asks_team=False).events
    assert sum(kept.name in event.incident.text for event, _ in events) == 1


def test_a_kill_at_any_moment_of_the_migration_loses_and_doubles_nothing(home):
    rows = [[n, f"s{n % 900}", "a", "m", "/w", "USD", usd(0.01), 0, 1] for n in range(9000)]
    body = json.loads((HERE / "version-2.json").read_text()) | {"rows": rows, "marks": []}
    script = "from tests.core.desk import Desk; print(flush=True); Desk()"
    chance = random.Random(5)
    for _ in range(6):
        shutil.rmtree(home.path)
        home.path.mkdir()
        home.state.write_text(json.dumps(body))
        command = [sys.executable, "-c", script]
        with subprocess.Popen(command, cwd=HERE.parents[1], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(chance.uniform(0, 0.6))
            process.kill()
        assert Desk().spent() == usd(90)
        assert sql(home, "SELECT count(*) FROM entries") == [(9000,)]
        assert len(list(home.path.glob("*.version-2-*"))) == 1


def test_a_kill_just_after_the_new_file_is_written_keeps_only_the_old_one_aside(home):
    home.state.write_bytes((HERE / "version-2.json").read_bytes())
    script = """
import os
from hydra_budgeter.store.store import Store
from tests.core.desk import Desk
write = Store._written
Store._written = lambda *arguments: write(*arguments) and os._exit(9)
Desk()
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=HERE.parents[1]).returncode == 9
    Desk()
    kept = [path.read_bytes() for path in home.path.glob("*.version-2-*")]
    assert kept == [(HERE / "version-2.json").read_bytes()]


def test_a_version_2_file_from_before_teams_keeps_opening(home):
    home.state.write_bytes((HERE / "version-2.json").read_bytes())
    home.conf.write_text("HARD=20\n[repo]\nDIR=/work/app\nHARD=9\n")
    assert [budget(home)[name] for name in ("spent", "turns", "hard")] == [6.5, 3, 22]
    assert spent(home, "repo") == 1.5


def test_the_npm_packages_file_opens_with_its_total(home):
    sessions = {
        "a": {"cost": 4.5, "baseline": 1.0, "currency": "USD"},
        "b": {"cost": 2},
        "c": {"cost": 1, "baseline": 3},
        "d": {"cost": 9, "currency": "EUR"},
    }
    home.state.write_text(original := json.dumps({"version": 1, "sessions": sessions}))
    assert status()["spent"] == 5.5
    assert home.state.read_text() == original
    store_spend(home, "a", 5)
    assert (status()["spent"], said(home)) == (6, "")
    assert [path.read_text() for path in home.path.glob("*.npm-*")] == [original]
    sessions["b"]["cost"] = 9
    home.state.write_text(json.dumps({"version": 1, "sessions": sessions}))
    store_spend(home, "b", 2.25)
    assert status()["spent"] == 6.25, "a file that npm writes again adds nothing"
    assert "earlier release's format" in said(home)
