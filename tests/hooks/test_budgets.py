"""The budgets, through real hook processes."""

import json
import signal
import subprocess

import pytest

from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import BUDGETER, budgeter, budgeter_here, costs, status, wait_until

WARNING = (
    "budgeter: Spent $3.00 of $2.50 soft (hard: $5.00). "
    "Heads up — prompts will be rejected at the hard limit."
)
STOP = (
    "budgeter: Turn cut off. Budget: spent $6.00 ≥ $5.00 hard limit. "
    "It stays closed until it is lifted (in another terminal): budgeter reset"
)
REFUSAL = (
    "budgeter: Budget exceeded: spent $6.00 ≥ $5.00 hard limit. Reset the budget or raise "
    "HYDRA_ACP_BUDGETER_HARD to continue. To lift it (in another terminal): budgeter reset"
)


@pytest.fixture(autouse=True)
def conf(home):
    def write(text):
        home.conf.write_text(f"{text}\n{PRICES}")

    write("STRICT=true\nSOFT=2.5\nHARD=5")
    return write


def kinds():
    return [event["kind"] for event in json.loads(budgeter_here("log", "--json").stdout)]


@pytest.mark.parametrize("name", ["claude", "gemini", "opencode"])
def test_a_warning_a_stop_and_a_refusal(agent, name):
    it = agent(name)
    assert [it.prompt(), it.step(1)] == [{}, {}]
    assert it.step(2) == {"systemMessage": WARNING}
    assert it.step(3) == {"continue": False, "stopReason": STOP}
    assert it.prompt() == {"decision": "block", "reason": REFUSAL}
    assert (status()["spent"], status()["turns"], status()["held"]) == (6, 1, 0)
    assert sorted(kinds()) == ["cutoff", "hard", "refusal", "soft"]
    assert costs("--by", "source,agent") == {f"terminal · {name}": 6}


def test_each_subagent_is_stopped_also_after_the_turn_and_only_the_session_is_warned(agent):
    claude = agent("claude")
    claude.prompt()
    assert claude.step(3, "a") == {}
    assert claude.answer() == {"systemMessage": WARNING}
    background = STOP.replace("Turn", "Background work")
    assert [claude.step(3, "a"), claude.step(0, "b")] == [
        {"continue": False, "stopReason": background}
    ] * 2
    assert kinds().count("cutoff") == 1


def test_the_news_of_a_background_task_is_no_new_turn(agent, conf):
    conf("SOFT=none\nHARD=5\n[ask]\nPER=turn\nHARD=2")
    claude, news = agent("claude"), "<task-notification>\n<task-id>a</task-id>"
    claude.prompt(), claude.answer(1)
    assert [claude.prompt(prompt=news), claude.answer()] == [{}, {}]
    assert claude.step(1, "a")["continue"] is False
    assert 'Budget "ask" for this turn: spent $2.00' in claude.prompt(prompt=news)["reason"]
    assert (claude.prompt(), status()["turns"], kinds().count("cutoff")) == ({}, 2, 1)
    conf("HARD=1")
    claude.answer()
    assert claude.prompt(prompt=news)["decision"] == "block"


def test_without_strict_a_turn_runs_to_its_end(agent, conf):
    conf("HARD=5")
    claude = agent("claude")
    claude.prompt()
    assert claude.step(6).keys() == {"systemMessage"}
    assert [claude.step(1), claude.answer(1)] == [{}, {}]
    assert claude.prompt()["decision"] == "block"


def test_codex_is_held_until_there_is_room_and_its_server_is_never_signalled(agent):
    codex = agent("codex", "app-server")
    codex.prompt()
    held = codex.start_step(6)
    wait_until(lambda: "cutoff" in kinds())
    assert not held.done()
    budgeter_here("grant", "2")
    assert held.result(20) == {}
    assert codex.process.poll() is None


def test_a_hold_that_codex_has_stopped_waiting_for_denies_the_tool(agent):
    codex = agent("codex")
    codex.prompt()
    held = codex.start_step(6)
    wait_until(lambda: "cutoff" in kinds())

    def is_denied():
        codex.call(0.001)
        return held.done()

    wait_until(is_denied)
    answer = held.result()
    assert (answer["decision"], answer["systemMessage"]) == ("block", STOP)
    assert "End your turn" in answer["reason"] and "reset" not in answer["reason"]


def test_codex_exec_is_interrupted_and_told_why(agent):
    codex, bystander = agent("codex", "-m", "gpt-5", "exec", "go"), agent("codex", "exec")
    codex.prompt()
    codex.start_step(6)
    assert codex.process.wait(20) in (-signal.SIGINT, -signal.SIGABRT)
    assert STOP in codex.process.stderr.read()
    assert bystander.process.poll() is None


def test_the_thread_that_writes_a_title_is_no_turn(agent):
    codex = agent("codex")
    for event in "UserPromptSubmit", "Stop", "SessionEnd":
        assert codex.fire(event, transcript_path=None) == {}
    found = json.loads(budgeter_here("status", "--json").stdout)
    assert (found["budgets"][0]["turns"], found["agents"]) == (0, [])


def test_a_session_without_a_log_is_counted_by_its_hooks_and_one_with_a_log_is_not(agent):
    codex = agent("codex", "exec", "--ephemeral")
    usage = {"input_tokens": 1000, "output_tokens": 0}
    done = {"status": "completed", "token_usage": usage, "model": "m", "transcript_path": None}
    codex.log.unlink()
    codex.prompt(transcript_path=None)
    codex.fire("PreModelRequest", transcript_path=None)
    # The tools of one call may all begin before that call has ended.
    assert [codex.fire("PreToolUse", transcript_path=None) for _ in range(2)] == [{}, {}]
    for name in "r0", "r1", "r1":
        codex.fire("PostModelRequest", **done, request_id=name, response_id="relay")
    codex.fire("PostModelRequest", **done | {"status": "failed"}, request_id="r2")
    codex.fire("PostModelRequest", **done | {"transcript_path": "/log"}, request_id="r3")
    assert codex.fire("Stop", transcript_path=None) == {}
    assert (status()["spent"], status()["estimated"]) == (2, 0)


def test_claudes_compaction_is_refused_and_its_escape_frees_the_hold(agent, conf):
    conf("STRICT=true\nHARD=5\nRESERVE=2")
    claude = agent("claude")
    claude.prompt()
    assert status()["held"] == 2
    assert claude.fire("Interrupt") == {}
    assert status()["held"] == 0
    claude.call(6)
    assert claude.fire("PreCompact", trigger="manual") == {"decision": "block", "reason": REFUSAL}


def test_a_models_budget_binds_before_the_first_call(agent, conf):
    conf("HARD=5\n[big]\nMODEL=*opus*,*pro*\nHARD=0")
    claude, gemini = agent("claude"), agent("gemini")
    claude.fire("SessionStart", model="claude-opus-5-5")
    claude.fire("SessionEnd", reason="clear")
    claude.open().fire("SessionStart", source="clear")
    assert 'Budget "big"' in claude.prompt()["reason"]
    claude.fire("PostModelSwitch", to_model="claude-sonnet-5-5")
    assert claude.prompt() == gemini.prompt() == {}
    request = {"model": "gemini-3.1-pro-preview", "messages": []}
    assert 'Budget "big"' in gemini.fire("BeforeModel", llm_request=request)["stopReason"]


def test_a_turn_holds_money_until_its_agent_dies(agent, conf):
    conf("STRICT=true\nHARD=5\nRESERVE=5")
    first, second = agent("claude"), agent("gemini")
    assert first.prompt() == {}
    assert "running turns hold the rest ($5.00)" in second.prompt()["reason"]
    first.die()
    assert status()["held"] == 0
    assert second.prompt() == {}


def test_a_call_that_reaches_the_log_after_the_last_hook_is_caught_up_once(agent):
    claude = agent("claude")
    claude.prompt(), claude.answer(1), claude.fire("SessionEnd")
    claude.die()
    wait_until(lambda: not claude.guards())
    claude.call(1, "late")
    assert [status()["spent"], status()["spent"]] == [2, 2]


@pytest.mark.parametrize("next_run", ["usage", "hook", "wrap"])
def test_what_a_killed_guard_missed_is_caught_up_by_the_next_run(agent, editor, next_run):
    claude = agent("claude")
    claude.prompt(), claude.step(1)
    claude.die_with_guard()
    claude.call(5)
    if next_run == "usage":
        assert costs("--by", "source") == {"terminal": 6}
    elif next_run == "hook":
        gemini = agent("gemini")
        wait_until(lambda: gemini.prompt().get("reason") == REFUSAL)
    else:
        wrap = editor("wrap").begin()
        wait_until(lambda: wrap.ask("hello") == "refusal")


def test_a_guard_that_is_killed_is_replaced_and_loses_nothing(agent):
    claude = agent("claude")
    claude.prompt(), claude.step(1)
    claude.guards()[0].kill()
    assert claude.step(5) == {"continue": False, "stopReason": STOP}


def test_a_resumed_session_is_not_charged_for_the_time_before_the_first_start(agent):
    claude = agent("claude")
    claude.call(100, at_ms=now_ms() - 1000)
    assert [claude.prompt(), claude.step(1)] == [{}, {}]
    assert status()["spent"] == 1
    budgeter_here("import")
    assert (status()["spent"], costs("--by", "source")) == (1, {"terminal": 101})


def test_what_was_spent_while_unmetered_is_never_charged(agent):
    free = agent("claude", env={"HYDRA_ACP_BUDGETER_UNMETERED": "claude*"})
    assert [free.prompt(), free.step(6), free.fire("SessionEnd")] == [{}] * 3
    assert status()["spent"] == 0
    resumed = agent("claude", session=free.session)
    assert [resumed.prompt(), resumed.step(1)] == [{}, {}]
    assert status()["spent"] == 1


def test_catching_up_waits_for_good_settings(agent, conf):
    claude = agent("claude")
    claude.prompt(), claude.die_with_guard(), claude.call(2)
    conf("HARD=ten")
    budgeter_here("usage")
    conf("HARD=5")
    assert status()["spent"] == 2


def test_twenty_hooks_at_once_lose_nothing(agent, conf):
    conf("SOFT=none\nHARD=none")
    agents = agent("claude"), agent("claude")
    for it in agents:
        it.fire("SessionStart")
    shared = agents[0].session
    hooks = [
        it.open(shared if number % 2 else None).start_step(0.25)
        for number in range(10)
        for it in agents
    ]
    assert [hook.result(60) for hook in hooks] == [{}] * 20
    assert status()["spent"] == 5
    assert len(agents[0].guards()) == 1


def test_codexs_quota_binds(agent, conf):
    conf("HARD=none\nSOFT=none\n[plan]\nQUOTA=5h\nHARD=80%")
    codex = agent("codex")
    codex.prompt()
    primary = {"used_percent": 85, "window_minutes": 300, "resets_at": now_ms() // 1000 + 600}
    row = logs.codex_row("event_msg", type="token_count", rate_limits={"primary": primary})
    logs.append(codex.log, row)
    codex.answer(1)
    assert "used 85% of the 5h quota" in codex.prompt()["reason"]


def test_an_alert_is_sent_and_a_warning_that_nobody_saw_waits(agent, conf, tmp_path):
    conf(f"SOFT=2.5\nHARD=5\nON_ALERT=sh -c 'cat >> {tmp_path}/alerts'")
    first = agent("claude")
    first.prompt(), first.step(3, "a"), first.fire("SessionEnd")
    assert agent("gemini").prompt()["systemMessage"].startswith(WARNING)
    wait_until(lambda: (tmp_path / "alerts").exists() and (tmp_path / "alerts").read_text())
    assert json.loads((tmp_path / "alerts").read_text())["event"] == "soft"


@pytest.mark.parametrize("variable", ["CLAUDECODE", "CODEX_THREAD_ID", "GEMINI_CLI", "OPENCODE"])
@pytest.mark.parametrize("words", ["reset", "grant 5", "set hard 50"])
def test_an_agents_shell_cannot_lift_a_limit_by_accident(variable, words):
    refused = budgeter_here(*words.split(), env={variable: "1"}, code=1)
    assert f"{variable} is set. This looks like an agent" in refused.stderr
    budgeter_here(*words.split(), "--force", env={variable: "1"})


def test_an_unknown_agent_or_flag_blocks_no_prompt():
    assert "is not one of" in budgeter("hook", "cursor", "--new-flag", code=1).stderr


def test_a_running_guard_corrects_its_entries_once_their_model_has_a_price(agent, home):
    home.conf.write_text("SOFT=none\nHARD=50")
    claude = agent("claude")
    claude.prompt(), claude.call(3, model="my-model")
    assert "has no price" in claude.answer()["systemMessage"]
    home.conf.write_text("SOFT=none\nHARD=50\n[price:my-model]\nINPUT=1000\nOUTPUT=0")
    # Unlike the whole status, the line corrects nothing itself.
    wait_until(lambda: "$3.00/$50.00" in budgeter("status", "--line").stdout)


ALL_BUT_FLASH = "HARD=none\nSOFT=none\n[big]\nMODEL=!*flash*\nHARD=5"
PRO, FLASH = {"model": "gemini-pro"}, {"model": "gemini-flash"}


@pytest.mark.parametrize("wait", ["", "WAIT=10m"])
def test_gemini_may_change_to_a_model_that_a_closed_budget_leaves_out(agent, conf, wait):
    conf(f"{wait}\n{ALL_BUT_FLASH}\nWINDOW=1h")
    gemini = agent("gemini")
    gemini.prompt(), gemini.fire("BeforeModel", llm_request=PRO), gemini.answer(6)
    assert gemini.open().prompt() == {}
    assert 'Budget "big"' in gemini.fire("BeforeModel", llm_request=PRO)["stopReason"]
    assert gemini.open().prompt() == gemini.fire("BeforeModel", llm_request=FLASH) == {}


def test_a_turn_that_is_stopped_before_its_first_call_is_not_taken_for_uncounted(agent, conf):
    conf(f"UNCOUNTED=refuse\n{ALL_BUT_FLASH}")
    gemini = agent("gemini")
    gemini.prompt(), gemini.fire("BeforeModel", llm_request=PRO), gemini.answer(6)
    gemini.open().prompt()
    assert "stopReason" in gemini.fire("BeforeModel", llm_request=PRO)
    gemini.answer()
    budgeter_here("grant", "9")
    wait_until(lambda: "decision" not in gemini.prompt())
    assert "UNMETERED" not in budgeter_here("status").stdout


def test_a_prompt_without_its_model_is_refused_if_no_later_hook_would_name_it(agent, conf):
    conf(ALL_BUT_FLASH)
    opencode = agent("opencode")
    opencode.prompt(model="google/gemini-pro"), opencode.step(), opencode.answer(6)
    assert 'Budget "big"' in opencode.open().prompt()["reason"]


def test_the_command_in_a_greeting_works_before_any_prompt(agent, conf):
    conf("HARD=5\nPER=dir\nPERIOD=day")
    claude = agent("claude")
    claude.prompt(), claude.answer(6)
    greeting = claude.open().fire("SessionStart")["systemMessage"]
    command = greeting.rpartition(": budgeter ")[2].split()
    assert command[-2:] == ["--session", claude.session]
    wait_until(lambda: subprocess.run([*BUDGETER, *command]).returncode == 0)
    assert claude.prompt().get("decision") is None
