import json
import os
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.hooks import HookContext
from hydra_budgeter.agents.common.log import LogLocation
from tests.agents.logs import (
    FOLDER,
    append,
    claude_path,
    claude_row,
    log_of,
    read_all,
    stamp,
    tokens,
)
from tests.hooks.agent import PRICES

QWEN = agents.named("qwen")
SESSION = "730d22ff-75b8-4083-88ba-4185630a2ed0"


def chat(session=SESSION, home=".qwen", chats="-work-my-app/chats"):
    return Path.home() / home / "projects" / chats / f"{session}.jsonl"


def subagents_file(name):
    return Path.home() / f".qwen/projects/-work-my-app/subagents/{SESSION}/agent-{name}"


def response(name, context=1, output=0, at_ms=None, **fields):
    event = {"event.name": "qwen-code.api_response", "response_id": "same", "model": "m"}
    event |= {"input_token_count": context, "output_token_count": output} | fields
    row = {"uuid": name, "type": "system", "cwd": FOLDER, "timestamp": stamp(at_ms)}
    return row | {"systemPayload": {"uiEvent": event}}


def assistant(*parts):
    counts = {"promptTokenCount": 1}
    return {"type": "assistant", "message": {"parts": parts}, "usageMetadata": counts}


def result(**response):
    part = {"functionResponse": {"name": "read_file", "response": response}}
    return {"type": "tool_result", "message": {"parts": [part]}}


def found(**fields):
    here = LogLocation("", "", os.environ)._replace(**fields)
    return [(each.id, each.folder) for each in QWEN.log.find_all(here, Since())]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"total_token_count": 1300}, (400, 300, 0, 600)),
        ({"total_token_count": 1500, "auth_type": "gemini"}, (400, 500, 0, 600)),
        ({"total_token_count": 1300, "auth_type": "anthropic"}, (0, 300, 400, 600)),
    ],
)
def test_each_token_counts_once(fields, expected):
    counts = {"cached_content_token_count": 600, "thoughts_token_count": 200}
    append(chat(), response("a", 1000, 300, **counts, **fields), assistant({"text": "Done."}))
    assert tokens(read_all(log_of("qwen", SESSION))) == [expected]


def test_a_call_says_when_it_began_and_whether_another_follows():
    append(
        chat(),
        *(response("a", at_ms=5000, duration_ms=800), assistant({"functionCall": {}})),
        *(response("b", model="coder-model"), assistant({"text": "Done."})),
        *(response("c", prompt_id="compress-1"), response("unbilled", 0)),
    )
    calls = read_all(log_of("qwen", SESSION))
    assert [(call.id, call.model, call.goes_on) for call in calls] == [
        ("qwen:a", "m", True),
        ("qwen:b", "qwen3.7-max", False),
        ("qwen:c", "m", None),
    ]
    assert calls[0].began_ms == 4200


@pytest.mark.parametrize("duration", ["nan", "inf", -1e300, "soon", {}])
def test_an_odd_duration_loses_no_call(duration):
    append(chat(), response("a", duration_ms=duration))
    assert [(call.id, call.began_ms) for call in read_all(log_of("qwen", SESSION))] == [
        ("qwen:a", 0)
    ]


def test_subagents_and_the_turn_that_one_wakes():
    append(subagents_file("front.meta.json"), {"isBackgrounded": False})
    append(subagents_file("back_1.meta.json"), {"isBackgrounded": True})
    append(
        chat(),
        response("a", subagent_id="front", prompt_id=f"{SESSION}#front#0"),
        response("b", subagent_id="back:1", prompt_id=f"{SESSION}#back:1#0"),
        response("c", subagent_id="back:1", prompt_id=f"{SESSION}########2"),
    )
    calls = read_all(log_of("qwen", SESSION))
    assert [(call.subagent, call.outlives_cancel, call.goes_on) for call in calls] == [
        ("front", False, None),
        ("back:1", True, True),
        ("", False, None),
    ]


def test_a_forks_copy_has_the_same_id():
    append(chat("fork"), response("a") | {"forkedFrom": {"sessionId": SESSION}})
    assert [call.id for call in read_all(log_of("qwen", "fork"))] == ["qwen:a"]


@pytest.mark.parametrize("chats", ["-elsewhere/chats", "-work-my-app/chats/archive"])
def test_a_log_that_moves_is_read_on(chats):
    path = append(chat(), response("a"))
    read_all(log := log_of("qwen", SESSION))
    (moved := chat(chats=chats)).parent.mkdir(parents=True)
    append(path.rename(moved), response("b"))
    assert [call.id for call in read_all(log)] == ["qwen:b"]
    assert found() == [(SESSION, FOLDER)]


@pytest.mark.parametrize(
    ("variables", "setting"),
    [({"QWEN_HOME": "~/moved"}, "~/x"), ({"QWEN_RUNTIME_DIR": "~/moved"}, "~/x"), ({}, "~/moved")],
)
def test_moved_logs(variables, setting):
    append(Path.home() / ".qwen/settings.json", {"advanced": {"runtimeOutputDir": setting}})
    append(chat(home="moved"), response("a"))
    assert len(read_all(log_of("qwen", SESSION, **variables))) == 1
    assert found(environment=os.environ | variables) == [(SESSION, FOLDER)]


def test_only_its_own_logs_are_found_in_a_further_folder():
    append(chat(home="work"), response("a"))
    append(chat(f"{SESSION}.ledger", home="work"), {"other": 1})
    append(claude_path(SESSION), claude_row("a") | {"uuid": "a", "cwd": FOLDER})
    assert found(data_folder=f"{Path.home()}/work") == [(SESSION, FOLDER)]
    assert found(data_folder=f"{Path.home()}/.claude") == []


def test_its_models_names_are_not_its_own():
    own = ["qwen", "qwen-code", "Qwen Code", "qwen-code@0.24.4"]
    others = ["qwen3-coder", "qwen-3.5", "qwen-max", "qwen-coder-plus"]
    assert [name for name in own + others if QWEN.is_named_in(name)] == own


@pytest.mark.parametrize(
    ("arguments", "is_headless"),
    [
        (["-p", "go"], True),
        (["--sandbox", "--prompt=go"], True),
        (["-y", "-m", "m", "fix it"], True),
        ([], False),
        (["serve"], False),
        (["-i", "fix it"], False),
        (["--resume", "my title"], False),
        (["--acp"], False),
        (["-p", "go", "--input-format", "stream-json"], False),
    ],
)
def test_only_a_single_run_is_interrupted(arguments, is_headless):
    command_line = ["node", "--expose-gc", "/my apps/qwen-code/cli.js", *arguments]
    assert QWEN.hooks.is_headless(command_line) is is_headless


def test_only_a_model_that_goes_on_after_a_denial_is_held():
    def seconds(subagent, *arguments):
        hook_input = {"transcript_path": str(chat()), "agent_id": subagent}
        return QWEN.hooks.hold_seconds(HookContext(hook_input, {}, ["qwen", *arguments]))

    note = result(output="budgeter: is how its messages begin")
    paths = [append(each, note) for each in (chat(), subagents_file("kid.jsonl"))]
    assert (seconds(""), seconds("", "--acp"), seconds("kid"), seconds("no-file")) == (0, 0, 0, 30)
    for path in paths:
        append(path, result(error="budgeter: The user's spending limit is reached"))
    assert (seconds(""), seconds("", "--acp"), seconds("kid")) == (0, 30, 30)


def test_in_a_goal_the_user_is_asked_as_another_turn_would_follow_a_denial():
    def output(**fields):
        hook_input = {"hook_event_name": "PreToolUse", "transcript_path": str(chat())} | fields
        answer = Answer("PreToolUse", "Cut off.", "End your turn.", "", hook_input)
        return json.loads(QWEN.hooks.output_for(answer))

    append(chat(), assistant() | {"goalContext": {"goalId": "g"}}, response("a"))
    question = output()["hookSpecificOutput"]
    assert question["permissionDecision"] == "ask"
    assert question["permissionDecisionReason"].startswith("Cut off.")
    assert output(agent_id="kid")["decision"] == "block"
    append(chat(), assistant())
    assert output()["decision"] == "block"


def test_a_log_that_is_no_plain_file_shows_no_goal():
    os.mkfifo(pipe := Path.home() / "pipe.jsonl")
    for path in "a\0b", str(pipe):
        assert QWEN.hooks.is_unasked({"transcript_path": path}) is False


def test_a_call_that_is_read_just_before_its_tools_waits_for_them(monkeypatch):
    path = append(chat(), response("a", at_ms=5000))
    monkeypatch.setattr("hydra_budgeter.agents.qwen.log.now_ms", lambda: 5002)
    monkeypatch.setattr("time.sleep", lambda _: append(path, assistant({"text": "Done."})))
    assert [call.goes_on for call in read_all(log_of("qwen", SESSION))] == [False]


def test_settings_that_turn_hooks_off():
    own = append(Path.home() / ".qwen/settings.json", b'{"disableAllHooks": true} // mine')
    project = append(Path.home() / "app/.qwen/settings.json", {"disableAllHooks": False})
    assert list(QWEN.hooks.switches(own, Path(FOLDER), {})) == [f"disableAllHooks in {own}"]
    switches = QWEN.hooks.switches(own, project.parents[1], {"QWEN_CODE_SAFE_MODE": "1"})
    assert list(switches) == ["QWEN_CODE_SAFE_MODE in the environment"]


def test_a_turn_is_warned_at_its_end_and_stopped_at_an_empty_prompt(home, agent):
    home.conf.write_text(f"STRICT=true\nSOFT=1\nHARD=5\n{PRICES}")
    qwen = agent("qwen", session=SESSION)
    assert qwen.fire("UserPromptSubmit", prompt="go") == {}
    append(chat(), response("a", 2000))
    assert qwen.fire("UserPromptSubmit", prompt="") == {}
    append(chat(), response("b", 1000))
    assert "of $1.00 soft" in qwen.fire("Stop")["systemMessage"]

    assert qwen.fire("UserPromptSubmit", prompt="go on") == {}
    append(chat(), response("c", 3000))
    assert "End your turn now" in qwen.fire("PreToolUse")["reason"]
    stop = qwen.fire("UserPromptSubmit", prompt="")
    assert stop["decision"] == "block"
    assert "Turn cut off" in stop["reason"] and "spent $6.00" in stop["reason"]
    refusal = qwen.fire("UserPromptSubmit", prompt="queued", agent_id="kid")
    assert "Budget exceeded: spent $6.00" in refusal["reason"]


def test_a_hard_limit_alone_stops_a_goal_but_no_prompted_turn(home, agent):
    home.conf.write_text(f"SOFT=none\nHARD=5\n{PRICES}")
    qwen, log = agent("qwen", session=SESSION), {"transcript_path": str(chat())}
    assert qwen.fire("UserPromptSubmit", prompt="go", **log) == {}
    append(chat(), response("a", 6000), assistant())
    assert qwen.fire("PreToolUse", **log) == {}
    append(chat(), response("b", 1000), assistant() | {"goalContext": {"goalId": "g"}})
    assert qwen.fire("PreToolUse", **log)["hookSpecificOutput"]["permissionDecision"] == "ask"
