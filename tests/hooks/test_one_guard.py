"""One guard serves all of a home's terminals. A thousand tokens cost a dollar."""

import shlex
import sys

import pytest

from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import EVENTS, PRICES, with_patched_guard
from tests.support import costs, status, wait_until

EACH_TURN = f"SOFT=none\nHARD=none\n[turn]\nPER=turn\nHARD=5\n{PRICES}"


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text(EACH_TURN)


def calls_until_stopped(claude):
    return next(count for count in range(1, 11) if claude.step(1.5).get("continue") is False)


def test_all_agents_share_one_guard_which_leaves_after_the_last(agent):
    agents = [agent(name) for name in EVENTS]
    assert [it.prompt() for it in agents] == [{}] * 4
    for it in agents:
        it.answer(1)
    (guard,) = agents[0].guards()
    assert (guard.cwd(), costs("--by", "agent")) == ("/", dict.fromkeys(EVENTS, 1))
    for it in agents:
        it.die()
    wait_until(lambda: not agents[0].guards())


def test_other_settings_in_the_environment_get_a_guard_of_their_own(agent):
    usual, banned = agent("claude"), agent("claude", env={"HYDRA_ACP_BUDGETER_HARD": "0"})
    assert (usual.prompt(), banned.prompt()["decision"]) == ({}, "block")
    assert len(usual.guards()) == 2


def test_each_agent_keeps_its_own_folder_of_logs(agent, tmp_path):
    agent("claude").prompt()
    codex = agent("codex", env={"CODEX_HOME": str(tmp_path / "work")})
    codex.log = tmp_path / "work" / codex.log.relative_to(tmp_path / ".codex")
    logs.append(codex.log, *logs.codex_start(codex.session))
    codex.fire("UserPromptSubmit", transcript_path="")
    codex.call(2), codex.fire("Stop", transcript_path="")
    assert costs("--by", "agent")["codex"] == 2


@pytest.mark.parametrize("kind", ["shell", "python"])
def test_a_turn_is_capped_through_a_script_that_runs_the_hook(agent, tmp_path, kind):
    claude, script = agent("claude"), tmp_path / "script"
    if kind == "shell":
        script.write_text(f"sh -c {shlex.quote(claude.command)}\nexit $?")
        claude.command = f"sh {script}"
    else:
        script.write_text(f"import os\nos.system({claude.command!r})")
        claude.command = f"{sys.executable} {script}"
    claude.prompt()
    assert calls_until_stopped(claude) == 4


def test_a_turns_spend_outlives_its_guard(agent):
    claude = agent("claude")
    claude.prompt(), claude.step(1.5), claude.step(1.5)
    claude.guards()[0].kill()
    claude.call(1.5)
    assert status()["spent"] == 4.5
    assert calls_until_stopped(claude) == 1
    claude.prompt()
    assert calls_until_stopped(claude) == 4
    assert list(costs("--by", "turn").values()) == [6, 6]


def test_a_headless_agent_is_not_taken_for_a_script_because_of_its_prompt(agent):
    codex = agent("codex", "exec", "what does budgeter hook codex do?")
    codex.prompt(), codex.start_step(6)
    wait_until(lambda: codex.process.poll() is not None)


def test_a_projects_modules_are_not_imported(agent, tmp_path):
    (project := tmp_path / "project").mkdir()
    for name in "queue", "typer", "json", "socket":
        (project / f"{name}.py").write_text("raise SystemExit('the project was imported')")
    claude = agent("claude", env={"PYTHONPATH": str(project)})
    assert claude.prompt() == {}
    assert calls_until_stopped(claude) == 4


@pytest.mark.parametrize("fault", ["time.sleep(600)", "1 / 0"])
def test_a_log_that_hangs_or_fails_is_nothing_to_another_session(agent, tmp_path, fault):
    patch = f"""import time
from hydra_budgeter.agents.gemini.log import GeminiLog
GeminiLog.read = lambda *_: {fault}"""
    gemini, claude = agent("gemini", program=with_patched_guard(tmp_path, patch)), agent("claude")
    gemini.prompt()
    assert [claude.prompt(), claude.step(1.5), claude.step(1.5)] == [{}] * 3
    assert calls_until_stopped(claude) == 2


def test_a_long_log_is_charged_in_full(agent):
    agent("claude").prompt()
    claude, at_ms = agent("claude"), now_ms()
    rows = (logs.claude_row(f"call-{n}", 1, at_ms=at_ms, text="x" * 2000) for n in range(3000))
    logs.append(claude.log, *rows)
    claude.fire("SessionStart")
    wait_until(lambda: status()["spent"] == 3)


def test_a_hook_that_another_agent_has_run_does_not_count_as_fired(agent, home):
    assert agent("claude", env={"COPILOT_PROJECT_DIR": "/work"}).prompt() == {}
    assert not home.hook_fired("claude").exists()
    agent("claude").prompt()
    assert home.hook_fired("claude").exists()
