"""`setup --all`, and the question that plain `setup` asks on a terminal."""

import json
import os
import pty
import subprocess
from pathlib import Path

import pytest

from hydra_budgeter.catchup import folders
from hydra_budgeter.catchup.importing import Importer
from hydra_budgeter.home import NAME, now_ms
from tests.doctor.machine import add, names_hydra, tree
from tests.hooks.agent import PRICES
from tests.support import BUDGETER, budgeter_here, status, usage

END_OF_INPUT = "\x04"


@pytest.fixture
def claudes_settings():
    (folder := Path.home() / ".claude").mkdir()
    return folder / "settings.json"


def on_a_terminal(*flags, typed):
    keyboard, terminal = pty.openpty()
    with subprocess.Popen([*BUDGETER, "setup", *flags], stdin=terminal, stdout=terminal) as process:
        os.write(keyboard, typed.encode())
        code = process.wait(60)
    said = os.read(keyboard, 2**16).decode()
    os.close(keyboard), os.close(terminal)
    return code, " ".join(said.split())


def test_it_asks_once_and_changes_nothing_without_a_yes(claudes_settings, home):
    before = tree(Path.home())
    for typed in "n\n", END_OF_INPUT:
        code, said = on_a_terminal("--hard", "5", typed=typed)
        assert (code, tree(Path.home())) == (1, before)
        assert "would add a status line" in said and "setup --hard 5 --terminal" in said
    code, said = on_a_terminal("--hard", "20", typed="\n")
    assert (code, said.count("?"), names_hydra(said)) == (0, 1, False)
    assert "protected Claude Code in a terminal: up to $20.00 a day and $10.00 for one" in said
    assert json.loads(claudes_settings.read_text()).keys() == {"hooks", "statusLine"}
    assert on_a_terminal("--remove", typed="\n")[0] == 1 and claudes_settings.exists()
    code, said = on_a_terminal("--remove", typed="y\n")
    assert (code, names_hydra(said), claudes_settings.exists()) == (0, False, False)
    assert f"stay in {home.conf}" in said and f"stays in {home.own}/ and {home.state}" in said


def test_a_dry_run_starts_no_agent_and_writes_nothing(install):
    install("hydra-acp"), install("claude", "'; touch ~/started #")
    before = tree(Path.home())
    said = budgeter_here("setup", "--all", "--dry-run").stdout
    assert "would register" in said and "would install" in said and "Would import" in said
    assert tree(Path.home()) == before


def test_with_nothing_found_it_says_so(home):
    said = budgeter_here("setup", "--all", code=1).stderr
    assert "Found no agent to set up" in said and not names_hydra(said) and not tree(home.path)


def test_a_script_without_hydra_is_pointed_to_all(home):
    said = budgeter_here("setup").stdout
    assert "hydra is not installed" in said and "`budgeter setup --all`" in said
    assert "daemon" not in said and NAME in home.hydra_config.read_text()
    budgeter_here("setup", "--remove", "--all")
    assert not home.hydra_config.exists()


def test_a_part_that_fails_stops_no_other(claudes_settings, home, install):
    install("hydra-acp")
    home.hydra_config.write_text("{")
    done = budgeter_here("setup", "--all", code=1)
    assert "is not valid JSON" in done.stderr and "- hydra failed." in done.stdout
    assert claudes_settings.exists()
    budgeter_here("setup", "--remove", "--all", code=1)
    assert not claudes_settings.exists()


def test_an_agent_that_skips_its_hooks_is_not_called_protected():
    (Path.home() / ".codex").mkdir()
    said = " ".join(budgeter_here("setup", "--all").stdout.split())
    assert (
        "unguarded Codex in a terminal" in said and "Left to do: - Codex runs a hook only" in said
    )


@pytest.mark.parametrize(("settings", "code", "imported"), [("{}", 0, 4), ("{", 1, 0)])
def test_the_past_goes_into_no_budget_even_in_an_old_ledger(home, agent, settings, code, imported):
    home.conf.write_text(PRICES)
    folders.start_ledger(home)
    agent("claude").call(4, at_ms=now_ms())
    add(Path.home() / ".claude/settings.json", settings)
    said = budgeter_here("setup", "--all", code=code).stdout
    assert ("Imported $4.00 of past spend, from 1 session." in said) == bool(imported)
    assert (status()["spent"], usage()["row"]["deltaCost"]) == (0, imported)


def test_an_interrupted_import_leaves_the_rest_set_up(agent, monkeypatch):
    async def interrupted(*_):
        raise KeyboardInterrupt

    agent("claude").call(4)
    monkeypatch.setattr(Importer, "run", interrupted)
    said = budgeter_here("setup", "--all").stdout
    assert "  protected " in said and "To finish the import, run `budgeter import`." in said


@pytest.mark.parametrize("flags", [[], ["--all"], ["--hydra"]])
def test_an_agent_may_not_remove_its_guard(flags):
    done = budgeter_here("setup", "--remove", *flags, env={"CLAUDECODE": "1"}, code=1)
    assert "--force" in done.stderr
