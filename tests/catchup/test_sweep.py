"""Once `setup --terminal` has run, every session counts. A thousand tokens cost a dollar."""

import json
import os
import shutil
import time
import uuid
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import sweep
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import EVENTS, PRICES
from tests.store.homes import spent
from tests.support import budgeter_here, costs, status, wait_until, write_session


@pytest.fixture(autouse=True)
def hooks(home):
    home.conf.write_text(f"SOFT=none\nHARD=5\n{PRICES}")
    for folder in ".claude", ".codex", ".gemini", ".config/opencode":
        Path.home().joinpath(folder).mkdir(parents=True)
    budgeter_here("setup", "--terminal")


def without_hooks(agent, name, dollars):
    it = agent(name, session=str(uuid.uuid4()))
    if name == "gemini":
        logs.append(it.log, {"sessionId": it.session})
    it.call(dollars)
    return it


@pytest.mark.parametrize("name", EVENTS)
def test_a_session_whose_hooks_never_ran_is_counted_once(agent, name):
    it = without_hooks(agent, name, 2)
    assert [status()["spent"], status()["spent"]] == [2, 2]
    it.call(4)
    assert it.prompt()["decision"] == "block"
    budgeter_here("import")
    assert costs("--by", "agent") == {name: 6}


@pytest.mark.parametrize("command", ["usage", "doctor"])
def test_other_commands_find_it_first_but_the_status_line_does_not(agent, home, command):
    without_hooks(agent, "claude", 2)
    budgeter_here("status", "--line")
    assert spent(home) == 0
    budgeter_here(command, code=command == "doctor")
    assert spent(home) == 2


@pytest.mark.parametrize("front_end", ["hooks", "wrap"])
def test_a_running_guard_finds_it_by_itself(agent, editor, home, front_end):
    old = without_hooks(agent, "claude", 1)
    if front_end == "hooks":
        assert agent("gemini").prompt() == {}
    else:
        editor("wrap").begin()
    assert spent(home) == 1
    without_hooks(agent, "opencode", 2)
    wait_until(lambda: spent(home) == 3)
    old.call(4, "in the background")
    wait_until(lambda: spent(home) == 7)


def test_what_came_before_the_hooks_counts_toward_no_budget(agent):
    claude = agent("claude")
    claude.call(100, at_ms=now_ms() - DAY_MS), claude.call(1)
    assert (status()["spent"], costs("--by", "source")) == (1, {"terminal": 1})
    budgeter_here("import")
    assert (status()["spent"], costs("--by", "source")) == (1, {"terminal": 101})


def test_a_call_that_is_found_after_a_reset_stands_before_it(agent, home):
    claude = without_hooks(agent, "claude", 2)
    budgeter_here("reset")
    claude.call(1)
    assert (status()["spent"], costs("--by", "source")) == (1, {"terminal": 3})


def test_a_second_folder_of_logs_is_swept_from_any_environment(tmp_path):
    (work := tmp_path / "work").mkdir()
    budgeter_here("setup", "--terminal", env={"CLAUDE_CONFIG_DIR": str(work)})
    logs.append(logs.claude_path("s", home=work), logs.claude_row("a", 2000))
    assert status()["spent"] == 2


def test_a_log_that_is_moved_here_late_with_its_old_time_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "UNSETTLED_MS", 0)
    elsewhere = logs.append(tmp_path / "s.jsonl", logs.claude_row("a", 2000))
    logs.append(logs.claude_path("first"), logs.claude_row("b", 1000))
    assert status()["spent"] == 1
    shutil.copy2(elsewhere, logs.claude_path("s"))
    assert status()["spent"] == 3


def test_counting_ends_when_the_hooks_are_removed_and_begins_anew_with_them(agent):
    claude = without_hooks(agent, "claude", 1)
    budgeter_here("setup", "--terminal", "--remove")
    assert agent("claude").prompt() == {}
    without_hooks(agent, "claude", 2), claude.call(8)
    assert status()["spent"] == 1
    budgeter_here("setup", "--terminal")
    claude.call(0.5)
    assert status()["spent"] == 1.5


@pytest.mark.parametrize("how", ["set", "edit"])
def test_what_is_spent_while_unmetered_stays_out(agent, home, how):
    def change(unmetered):
        """The pauses put the calls clearly before and after it, by the disk's coarse clock."""
        time.sleep(0.02)
        if how == "set":
            budgeter_here("set", "unmetered", unmetered)
        else:
            home.conf.write_text(f"UNMETERED={unmetered}\n{PRICES}"), status()
        time.sleep(0.02)

    claude = without_hooks(agent, "claude", 1)
    change("claude*"), claude.call(2), change(""), claude.call(0.5)
    budgeter_here("set", "soft", "4")
    assert status()["spent"] == 1.5
    budgeter_here("import")
    assert costs("--by", "source") == {"terminal": 1.5}


def test_one_commands_own_settings_hide_nothing_from_the_next(agent, monkeypatch):
    monkeypatch.setattr(sweep, "UNSETTLED_MS", -1000)
    without_hooks(agent, "claude", 1), without_hooks(agent, "claude", 2)
    budgeter_here("usage", env={"HYDRA_ACP_BUDGETER_UNMETERED": "claude"})
    assert status()["spent"] == 3


def test_a_guard_without_settings_leaves_the_sweeping_to_another(agent, editor, home):
    agent("gemini", env={"HYDRA_ACP_BUDGETER_HARD": "ten"}).prompt()
    editor("wrap").begin()
    without_hooks(agent, "claude", 2)
    wait_until(lambda: spent(home) == 2)


@pytest.mark.parametrize("has_hook", [False, True])
def test_a_fork_is_not_charged_for_the_calls_in_its_parents_cost(agent, editor, has_hook):
    wrap = editor("wrap", options=["--name", "of-no-known-kind"]).begin(cwd=logs.FOLDER)
    logs.append(logs.claude_path(wrap.session), shared := logs.claude_row("shared", 4000))
    wrap.ask("spend 4"), wrap.quit()
    assert status()["spent"] == 4
    fork = agent("claude")
    logs.append(fork.log, shared), fork.call(0.5)
    if has_hook:
        assert fork.prompt() == {}
    assert costs("--by", "source") == {"wrap": 4, "terminal": 0.5}


def test_a_session_of_hydras_that_goes_on_without_hooks(agent, home):
    claude = agent("claude")
    yesterday = logs.stamp(now_ms() - DAY_MS).removesuffix("Z")
    write_session(home, "a", [(yesterday, 3)], upstreamSessionId=claude.session)
    claude.call(3, at_ms=now_ms() - DAY_MS), claude.call(4)
    assert (status()["spent"], costs("--by", "source")) == (4, {"hydra": 7})


def test_a_wrapped_sessions_calls_are_not_added_to_its_cost(editor):
    wrap = editor("wrap", options=["--name", "claude"]).begin(cwd=logs.FOLDER)
    logs.append(logs.claude_path(wrap.session), logs.claude_row("a", 2000))
    wrap.ask("spend 2"), wrap.quit()
    assert costs("--by", "source") == {"wrap": 2}


def test_hooks_that_an_earlier_release_installed_count_from_then(agent, home):
    shutil.rmtree(home.log_folders)
    without_hooks(agent, "claude", 2).call(8, at_ms=now_ms() - DAY_MS)
    assert status()["spent"] == 2


def test_a_limit_that_only_a_sweep_finds_is_on_record(agent, home):
    without_hooks(agent, "codex", 6)
    events = json.loads(budgeter_here("log", "--json").stdout)
    assert [event["kind"] for event in events] == ["hard"]


@pytest.mark.parametrize("name", ["claude", "codex", "gemini"])
def test_only_the_logs_that_have_changed_are_listed(agent, name):
    old, new = without_hooks(agent, name, 1), without_hooks(agent, name, 1)
    os.utime(old.log, (1, 1))
    here = LogLocation("", "", os.environ)
    found = agents.named(name).log.find_all(here, Since(now_ms() - DAY_MS))
    assert [location.id for location in found] == [new.session]
