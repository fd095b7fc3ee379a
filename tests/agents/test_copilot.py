import json
import math
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.hooks import HookContext
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.copilot import AGENT
from tests.agents.logs import append, log_of, read_all, stamp, tokens

NOON_MS = 1_798_718_400_000


def path_of(session, folder=".copilot"):
    return Path.home() / folder / "session-state" / session / "events.jsonl"


def event(kind, second=0, id="e", agent=None, **data):
    row = {"type": kind, "data": data, "id": id, "timestamp": stamp(NOON_MS + 1000 * second)}
    return row | ({"agentId": agent} if agent else {})


def receipt(id, agent=None, **usage):
    usage = {"model": "gpt-5", "inputTokens": 100, "outputTokens": 7, "apiCallId": "same"} | usage
    return event("session.usage_record", 5, id, agent, usage=usage)


def answer(second=0, agent=None, **data):
    return event("assistant.message", second, f"answer-{second}", agent, **data)


def shutdown(id, **totals):
    metrics = {
        model: {"requests": {"count": calls}, "usage": {"inputTokens": fresh, "outputTokens": out}}
        for model, (calls, fresh, out) in totals.items()
    }
    return event("session.shutdown", 60, id, modelMetrics=metrics)


def calls_of(*rows):
    append(path_of("s"), *rows)
    return read_all(log_of("copilot", "s"))


def test_a_receipt_is_a_call_and_its_input_includes_the_cache():
    cached = {"cacheReadTokens": 60, "cacheWriteTokens": 30, "cacheTtlSeconds": 3600}
    own, kids = calls_of(receipt("a", duration=800, numToolCalls=1, **cached), receipt("b", "kid"))
    assert tokens([own, kids]) == [(10, 7, 30, 60), (100, 7, 0, 0)]
    assert (own.id, own.subagent, kids.id, kids.subagent) == ("copilot:a", "", "copilot:b", "kid")
    assert (own.began_ms, own.goes_on, kids.goes_on) == (NOON_MS + 4200, True, False)
    assert own.call_usage.hour_writes == 30


@pytest.mark.parametrize("odd", ["nan", "inf", 1e300, -1e300, "soon"])
def test_an_odd_duration_or_credit_leaves_the_call_to_its_tokens(odd):
    (call,) = calls_of(receipt("a", duration=odd, copilotUsage={"totalNanoAiu": odd}))
    assert (tokens([call]), call.began_ms, call.reported_micro_cents) == ([(100, 7, 0, 0)], 0, None)


def test_a_compaction_is_a_call_and_the_total_at_the_exit_adds_nothing():
    used = {"model": "gpt-5", "inputTokens": 50, "outputTokens": 5}
    compaction = event("session.compaction_complete", id="c", compactionTokensUsed=used)
    calls = calls_of(receipt("a"), answer(), compaction, shutdown("x", m=(1, 100, 7)))
    assert tokens(calls) == [(100, 7, 0, 0), (50, 5, 0, 0)]


def test_a_subscriptions_credits_are_cents():
    billed, free = (receipt(str(n), copilotUsage={"totalNanoAiu": n}) for n in (2.5e9, 0))
    assert [call.reported_micro_cents for call in calls_of(billed, free)] == [2_500_000, None]


@pytest.mark.parametrize(
    ("provider", "kind", "model"),
    [
        ("ollama", "local_user", "ollama/gpt-5"),
        ("ollama", "remote_user", "gpt-5"),
        ("other", "local_managed", "local/gpt-5"),
        ("openai", "local_user", "gpt-5"),
    ],
)
def test_only_a_model_that_runs_here_is_local(provider, kind, model):
    assert calls_of(receipt("a", modelProvider=provider, byokKind=kind))[0].model == model


def test_an_older_versions_total_is_shared_among_its_answers():
    answers = answer(1, model="m"), answer(2, "kid", model="n"), answer(3)
    calls = calls_of(*answers, shutdown("x", m=(3, 100, 30), n=(1, 5, 1)))
    assert [(call.model, (call.at_ms - NOON_MS) // 1000, call.subagent) for call in calls] == [
        ("m", 1, ""),
        ("m", 3, ""),
        ("m", 60, ""),
        ("n", 2, "kid"),
    ]
    assert tokens(calls) == [(33, 10, 0, 0), (33, 10, 0, 0), (34, 10, 0, 0), (5, 1, 0, 0)]


@pytest.mark.parametrize("second_total", [(2, 400, 40), (3, 500, 50)], ids=["restarts", "goes on"])
def test_an_older_versions_resumed_session_counts_each_run_once(second_total):
    first = answer(), shutdown("x", m=(1, 100, 10))
    second = event("session.resume"), answer(), answer(), shutdown("y", m=second_total)
    idle = event("session.resume"), shutdown("z", m=second_total)
    upgraded = event("session.resume"), receipt("a"), answer(), shutdown("w", m=(9, 900, 90))
    assert [each[:2] for each in tokens(calls_of(*first, *second, *idle, *upgraded))] == [
        (100, 10),
        (200, 20),
        (200, 20),
        (100, 7),
    ]


def test_the_total_of_a_fork_that_made_no_call_adds_nothing():
    calls = calls_of(receipt("a"), answer(), event("session.resume"), shutdown("x", m=(1, 100, 7)))
    assert [call.id for call in calls] == ["copilot:a"]


@pytest.mark.parametrize(("total", "seconds"), [((2, 200, 20), [1, 2]), ((1, 100, 10), [2])])
def test_an_older_versions_fork_gives_its_parents_calls_their_own_ids(total, seconds):
    calls = calls_of(answer(1), event("session.resume"), answer(2), shutdown("x", m=total))
    assert [call.id for call in calls] == [f"copilot:answer-{second}" for second in seconds]


def test_hooks_are_excused_while_a_calls_tools_or_a_compaction_run():
    append(path_of("s"), receipt("a", numToolCalls=8), receipt("b", "kid", numToolCalls=2))
    read_all(log := log_of("copilot", "s"))
    assert (log.repeats(""), log.repeats("kid")) == (8, 2)
    for kind, repeats in (
        ("assistant.turn_end", 0),
        ("session.compaction_start", 10_000),
        ("session.compaction_complete", 0),
    ):
        append(path_of("s"), event(kind))
        read_all(log)
        assert log.repeats("") == repeats


def test_sessions_are_listed_with_their_folders():
    append(path_of("s", "other"), event("session.start", context={"cwd": "/my app"}))
    here = LogLocation("", "", os.environ)
    assert list(AGENT.log.find_all(here, Since())) == []
    (found,) = AGENT.log.find_all(here._replace(data_folder=str(Path.home() / "other")), Since())
    assert (found.id, found.folder) == ("s", "/my app")


def test_a_nested_subagents_hook_belongs_to_the_session_that_logs_it():
    append(path_of("s"), event("subagent.started", agent="kid"))
    append(path_of("later"), event("session.start"))
    for parent in "s", "kid":
        hook_input = {"session_id": "new", "agent_id": "new", "parent_agent_id": parent}
        assert AGENT.hooks.session_of(hook_input, os.environ) == "s"


def hold_seconds(*flags, **more):
    hook_input = {"session_id": "s", "timestamp": stamp(NOON_MS + 10_000)} | more
    return AGENT.hooks.hold_seconds(HookContext(hook_input, os.environ, ["copilot", *flags]))


def test_a_pause_ends_when_the_user_interrupts():
    append(path_of("s"), event("abort", 9))
    assert hold_seconds() == math.inf
    append(path_of("s"), event("abort", 11))
    assert hold_seconds() == 0


@pytest.mark.parametrize("kid", [None, "kid"])
def test_where_a_pause_is_not_shown_it_follows_a_denial_that_was_ignored(kid):
    def seconds():
        return hold_seconds(agent_id=kid, parent_agent_id="s") if kid else hold_seconds("--acp")

    error = {"message": "Denied by preToolUse hook: budgeter: The limit is reached."}
    append(path_of("s"), event("tool.execution_complete", agent=kid, error=error))
    assert seconds() == 0
    append(path_of("s"), answer(agent=kid))
    assert seconds() == math.inf
    append(path_of("s"), event("user.message", agent=kid), answer(agent=kid))
    assert seconds() == 0


def test_answers_are_in_copilots_form():
    def lines(*answer):
        return list(map(json.loads, AGENT.hooks.output_for(Answer(*answer)).splitlines()))

    assert lines("UserPromptSubmit", "Soft.", "Hard.", "") == [
        {"type": "progress", "message": "Soft."},
        {"decision": "block", "reason": "Hard."},
    ]
    assert lines("PreToolUse", "", "No.", "") == [
        {"permissionDecision": "deny", "permissionDecisionReason": "No."}
    ]


def test_only_a_single_run_is_headless():
    commands = ["-p", "go"], ["--prompt=go"], ["--acp"], ["-i", "use -p"], []
    is_headless = [AGENT.hooks.is_headless(["copilot", *words]) for words in commands]
    assert is_headless == [True, True, False, False, False]


@pytest.mark.skipif(sys.platform != "linux", reason="it looks in /proc")
@pytest.mark.parametrize(
    ("words", "stdin", "is_headless"),
    [
        (["/bin/copilot", "--yolo"], subprocess.PIPE, True),
        (["/bin/copilot", "--yolo"], subprocess.DEVNULL, False),
        (["/bin/copilot", "--acp"], subprocess.PIPE, False),
        (["/bin/editor", "--yolo"], subprocess.PIPE, False),
    ],
)
def test_a_run_with_its_prompt_on_stdin_is_headless(monkeypatch, words, stdin, is_headless):
    with subprocess.Popen(["sleep", "60"], stdin=stdin) as agent:
        monkeypatch.setattr(psutil.Process, "parents", lambda _: [psutil.Process(agent.pid)])
        monkeypatch.setattr(psutil.Process, "cmdline", lambda _: words)
        found = AGENT.hooks.is_headless(words)
        agent.kill()
    assert found is is_headless


def test_a_projects_settings_can_turn_the_hooks_off(tmp_path):
    (tmp_path / "app/.git").mkdir(parents=True)
    path = append(tmp_path / "app/.github/copilot/settings.json", {"disableAllHooks": True})
    found = AGENT.hooks.switches(tmp_path / "settings.json", tmp_path / "app", {})
    assert list(found) == [f"disableAllHooks in {path}"]


@pytest.mark.parametrize(
    ("name", "command", "expected"),
    [
        ("github-copilot-cli", [], AGENT),
        ("Copilot", [], AGENT),
        ("mine", ["npx", "@github/copilot@1.0.102", "--acp"], AGENT),
        ("github-copilot", ["npx", "@github/copilot-language-server@1.554.0", "--acp"], None),
    ],
)
def test_the_language_server_is_another_agent(name, command, expected):
    assert agents.agent_of(name, command) is expected
