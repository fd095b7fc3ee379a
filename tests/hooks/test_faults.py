"""Whatever goes wrong, the agent goes on, and its user is told."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from hydra_budgeter import agents
from hydra_budgeter.hooks import hook, hook_input
from hydra_budgeter.hooks.agent_process import AgentProcess
from tests.hooks.agent import PRICES, with_patched_guard
from tests.support import budgeter_here, status, wait_until

UNGUARDED = "budgeter: This session is unguarded. "


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text(f"STRICT=true\nHARD=5\n{PRICES}")


def told(answer):
    assert answer.keys() == {"systemMessage"}
    return answer["systemMessage"]


def test_input_that_makes_no_sense(agent):
    claude = agent("claude")
    texts = ["", "{", "[" * 100_000, "[]", '{"session_id": 1, "hook_event_name": "Stop"}']
    for answer in [claude.send(text) for text in texts]:
        assert told(answer.result(60)).startswith(f"{UNGUARDED}Its hook has failed. Its input")


def test_odd_input_that_can_be_understood(agent, home):
    claude = agent("claude")
    assert claude.fire("AnEventOfALaterVersion") == {}
    assert claude.prompt(prompt="\ud83d" + "x" * 5_000_000, cwd=None, model=[1]) == {}
    assert claude.prompt(session_id="../../x\0", cwd="\0", transcript_path="/dev/zero") == {}
    assert claude.step(6)["continue"] is False
    assert "Traceback" not in home.hooks_log.read_text()


def test_bad_settings_are_named_at_each_prompt_and_the_spend_is_still_counted(agent, home):
    home.conf.write_text("HARD=ten")
    claude = agent("claude")
    for _ in range(2):
        assert told(claude.prompt()).startswith(f"{UNGUARDED}{home.conf}, line 1: HARD")
    assert claude.step(2000) == {}
    home.conf.write_text("HARD=5")
    assert "spent $10.00 ≥ $5.00" in claude.prompt()["reason"]


def test_a_home_that_cannot_be_written_still_has_its_limits(agent, home):
    home.own.write_text("in the way")
    home.conf.write_text("HARD=0")
    claude = agent("claude")
    answer = claude.prompt()
    assert answer["decision"] == "block" and "Can't save" in answer["systemMessage"]
    wait_until(lambda: not claude.guards())


def test_a_guard_that_cannot_start(agent, home, tmp_path):
    (tmp_path / "watchfiles.py").write_text("raise ImportError('half installed')")
    answer = agent("claude", program=with_patched_guard(tmp_path, "")).prompt()
    assert f"Its guard ended without an answer. See {home.hooks_log}." in told(answer)
    assert "half installed" in home.hooks_log.read_text()


def test_a_guard_that_is_stuck_is_replaced_and_the_same_hook_gets_its_answer(agent):
    claude, gemini = agent("claude"), agent("gemini")
    claude.prompt()
    (stuck,) = claude.guards()
    stuck.suspend()
    step, prompt = claude.start_step(6), gemini.start("BeforeAgent")
    assert (step.result(60)["continue"], prompt.result(60)["decision"]) == (False, "block")
    assert stuck not in claude.guards() and len(claude.guards()) == 1
    assert (status()["spent"], status()["turns"]) == (6, 1)


def test_an_internal_error_is_told(agent, tmp_path):
    patch = "from hydra_budgeter.core.budgets import gate\ngate.refusal = None"
    answer = agent("claude", program=with_patched_guard(tmp_path, patch)).prompt()
    assert told(answer).startswith(f"{UNGUARDED}The budgeter has an internal error.")


def test_a_session_without_a_log_is_estimated_and_told_by_the_end_of_its_turn(agent):
    claude = agent("claude")
    claude.prompt()
    assert "The log of claude can't be found" in told(claude.answer())
    assert (status()["spent"], status()["estimated"]) == (0.1, 0.1)
    assert "The log of claude can't be found" in budgeter_here("status").stdout


@pytest.mark.parametrize("code", [None, 2])
def test_an_uninstalled_budgeter_blocks_nothing(home, tmp_path, code):
    (tmp_path / ".gemini").mkdir()
    budgeter_here("setup", "--terminal")
    hooks = json.loads((tmp_path / ".gemini/settings.json").read_text())["hooks"]
    command = hooks["BeforeAgent"][0]["hooks"][0]["command"]
    program = tmp_path / "gone"
    if code:
        program.write_text(f"#!/bin/sh\nexit {code}")
        program.chmod(0o755)
    command = f"{program} {command.partition(' ')[2]}"
    done = subprocess.run(command, shell=True, capture_output=True, check=True)
    assert "unguarded" in told(json.loads(done.stdout))


@pytest.mark.parametrize(
    ("words", "is_headless"),
    [
        ("codex exec go", True),
        ("codex e go", True),
        ("codex review", True),
        ("codex -c a=b --oss --model=x exec resume", True),
        ("codex", False),
        ("codex app-server --listen unix://", False),
        ("codex exec-server", False),
        ("codex --profile exec", False),
        ("codex -- exec", False),
        ("codex resume exec", False),
        ("claude exec", False),
    ],
)
def test_only_a_headless_codex_may_be_signalled(agent, words, is_headless):
    it = agent(*words.split())
    # The command line is empty for a moment while one program replaces another.
    command_line = psutil.Process(it.process.pid).cmdline
    wait_until(lambda: any(Path(word).name.startswith("python") for word in command_line()[:1]))
    assert (
        agents.named("codex").hooks.is_headless(AgentProcess(it.process.pid).command_line())
        == is_headless
    )


def test_input_past_the_limit_is_refused(home, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(hook_input, "MAX_INPUT_BYTES", 2**20)
    with open("/dev/zero") as endless:
        monkeypatch.setattr(sys, "stdin", endless)
        hook.run(home, "claude")
    assert "Its input is over 1 MB." in told(json.loads(capsys.readouterr().out))
    assert not os.path.exists(home.hook_sockets)


def test_a_log_is_not_blamed_for_rows_that_another_guard_has_read(agent):
    first = agent("claude")
    first.prompt()
    for _ in range(4):
        first.call(0.25)
    first.step()
    second = agent("claude", session=first.session)
    assert [second.step() for _ in range(4)] == [{}] * 4
    assert (status()["spent"], status()["estimated"]) == (1, 0)


def test_a_log_is_not_blamed_while_its_guard_is_slow_to_load_the_prices(agent, tmp_path):
    loaded = tmp_path / "loaded"
    patch = f"""import os, time
from hydra_budgeter import pricing
load = pricing.load
def slow_load():
    while not os.path.exists({str(loaded)!r}):
        time.sleep(0.01)
    return load()
pricing.load = slow_load"""
    claude = agent("claude", program=with_patched_guard(tmp_path, patch))
    claude.prompt()
    try:
        assert [claude.step(0.25) for _ in range(4)] == [{}] * 4
    finally:
        loaded.touch()
    wait_until(lambda: status()["spent"] == 1)
    assert (claude.answer(0.25), status()["estimated"]) == ({}, 0)
