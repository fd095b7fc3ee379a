"""A prompt waits for room in its hook. A thousand tokens cost a dollar."""

import json
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from hydra_budgeter.home import HYDRAS_AGENT
from tests.agents import logs
from tests.hooks.agent import EVENTS, PRICES
from tests.support import budgeter_here, status, wait_until

ONE_AT_A_TIME = f"STRICT=true\nHARD=5\nSOFT=none\nRESERVE=5\nWAIT=10m\n{PRICES}"


@pytest.fixture
def running(home, agent):
    """An agent whose turn holds all the money."""
    home.conf.write_text(ONE_AT_A_TIME)
    first = agent("claude")
    assert first.prompt() == {}
    return first


def waiting():
    listed = json.loads(budgeter_here("status", "--json").stdout)["waiting"]
    return [each["session"] for each in listed]


def start_waiting(it, timeout=3600):
    it.command = it.command.replace(" ||", f" --timeout {timeout} ||")
    answer = it.start(EVENTS[it.name][0], prompt="go on")
    wait_until(lambda: it.session in waiting())
    return answer


def catches(process, number):
    mask = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())[1]
    return int(mask, 16) >> (number - 1) & 1


def test_prompts_go_on_in_order_as_room_comes(running, agent):
    second, third = agent("claude"), agent("codex")
    answers = [start_waiting(second), start_waiting(third)]
    running.answer(1)
    assert (answers[0].result(20), waiting()) == ({}, [third.session])
    budgeter_here("grant", "10")
    assert (answers[1].result(20), status()["turns"]) == ({}, 3)


def test_gemini_waits_for_a_budget_that_covered_its_last_model(home, agent):
    home.conf.write_text(f"HARD=none\nWAIT=10m\n[big]\nMODEL=!*flash*\nHARD=5\nWINDOW=5m\n{PRICES}")
    gemini, pro = agent("gemini"), {"model": "gemini-pro"}
    gemini.prompt(), gemini.fire("BeforeModel", llm_request=pro), gemini.answer(6)
    answer = start_waiting(gemini.open())
    budgeter_here("grant", "10", "--budget", "big")
    assert answer.result(20) == gemini.fire("BeforeModel", llm_request=pro) == {}


def test_a_turn_whose_end_was_missed_does_not_keep_its_own_session_waiting(running):
    assert (running.prompt(), status()["held"]) == ({}, 5)


def test_a_prompt_is_withdrawn_when_its_hook_or_its_agent_ends(running, agent):
    second, third = agent("claude"), agent("claude")
    start_waiting(second), start_waiting(third)
    (shell,) = psutil.Process(second.process.pid).children()
    shell.kill(), third.die()
    wait_until(lambda: not waiting())
    running.answer(1)
    assert (status()["turns"], status()["held"]) == (1, 0)


def test_a_later_prompt_of_the_session_takes_the_place_of_one_that_waits(running, agent):
    second = agent("claude")
    earlier = start_waiting(second)
    later = second.start("UserPromptSubmit", prompt="or rather")
    assert "withdrawn" in earlier.result(20)["reason"]
    running.answer(1)
    assert (later.result(20), status()["turns"]) == ({}, 2)


def test_geminis_log_tells_of_a_cancel(running, agent):
    gemini, cancel = agent("gemini"), {"type": "info", "content": "Request cancelled."}
    logs.append(gemini.log, cancel | {"timestamp": logs.stamp(1000)})
    answer = start_waiting(gemini)
    logs.append(gemini.log, cancel | {"timestamp": logs.stamp(None)})
    assert "withdrawn" in answer.result(20)["reason"]
    wait_until(lambda: not waiting())


def test_a_hook_refuses_before_its_agent_would_pass_it_over(running, agent):
    second = agent("claude")
    second.command = second.command.replace(" ||", " --timeout 11 ||")
    assert "WAIT is 10m, but this session's hook can wait only 1s." in second.prompt()["reason"]


def test_a_hook_of_an_earlier_release_refuses_what_it_cannot_wait_for(home, agent):
    home.conf.write_text(f"WINDOW=5m\nHARD=1\nWAIT=10m\n{PRICES}")
    claude, opencode = agent("claude"), agent("opencode")
    claude.prompt(), claude.answer(2)
    assert "hook can wait only 20s." in claude.prompt()["reason"]
    assert "hook can't wait." in opencode.prompt()["reason"]
    assert "hook can't wait." in agent("claude", env={HYDRAS_AGENT: "1"}).prompt()["reason"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP])
def test_a_waiting_prompt_is_refused_if_its_guard_fails(running, agent, number):
    answer = start_waiting(agent("claude"))
    (guard,) = running.guards()
    guard.send_signal(number)
    assert answer.result(20)["decision"] == "block"
    assert answer.result()["reason"].endswith("Send it again.")


def test_a_hook_that_is_told_to_end_refuses_its_prompt(running, agent):
    answer = start_waiting(second := agent("claude"))
    hook = psutil.Process(second.process.pid).children(recursive=True)[-1]
    wait_until(lambda: catches(hook, signal.SIGHUP))
    hook.send_signal(signal.SIGHUP)
    with suppress(psutil.NoSuchProcess):
        while hook.status() != psutil.STATUS_ZOMBIE:
            hook.send_signal(signal.SIGTERM)
    assert answer.result(20)["decision"] == "block"


def test_a_signal_just_after_a_wait_has_failed_still_refuses_the_prompt(running, agent):
    script = (
        "import signal; from hydra_budgeter import cli; from hydra_budgeter.hooks import signs\n"
        "words = signs.no_longer_waiting\n"
        "signs.no_longer_waiting = lambda why: signal.raise_signal(signal.SIGTERM) or words(why)\n"
        "cli.main()"
    )
    answer = start_waiting(agent("claude", program=[sys.executable, "-c", script]))
    running.guards()[0].kill()
    assert answer.result(20)["decision"] == "block"
