import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.hooks import HookContext
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.kimi import AGENT, _is_single_run
from tests.agents.logs import FOLDER, append, log_of, read_all, tokens

PROJECT = f"wd_my-app_{hashlib.sha256(FOLDER.encode()).hexdigest()[:12]}"


def path_of(session="s", thread="main", project=PROJECT):
    return Path.home() / ".kimi-code/sessions" / project / session / f"agents/{thread}/wire.jsonl"


def request(model="kimi-k3", alias="mine", time=1000):
    return {"type": "llm.request", "model": model, "modelAlias": alias, "time": time}


def usage(alias="mine", time=2000, scope="turn"):
    counts = {"inputOther": 1, "output": 2, "inputCacheCreation": 3, "inputCacheRead": 4}
    row = {"type": "usage.record", "model": alias, "usage": counts}
    return row | {"usageScope": scope, "time": time}


def step(kind, time=3000, **fields):
    return {"type": "context.append_loop_event", "event": {"type": kind} | fields, "time": time}


def prompt(kind, time):
    return {"type": "turn.prompt", "origin": {"kind": kind}, "time": time}


def test_a_call_counts_once_though_its_step_repeats_it():
    end = step("step.end", finishReason="end_turn", usage=usage()["usage"])
    append(path_of(), request(), usage(), end)
    (call,) = read_all(log_of("kimi", "s"))
    assert tokens([call]) == [(1, 2, 3, 4)]
    assert (call.model, call.began_ms, call.at_ms, call.goes_on) == ("kimi-k3", 1000, 2000, False)


def test_a_call_goes_on_until_its_step_says_otherwise_and_a_compaction_never_does():
    append(path_of(), request(), usage(), request(), usage(time=2500, scope="session"))
    assert [call.goes_on for call in read_all(log_of("kimi", "s"))] == [True, False]


def test_a_later_reader_knows_what_an_alias_stands_for():
    append(path_of(), request("kimi-k2.6"), request("gpt-5", alias="other"))
    read_all(first := log_of("kimi", "s"))
    append(path_of(), usage())
    assert read_all(log_of("kimi", "s", first.cursors.values()))[0].model == "kimi-k2.6"


@pytest.mark.parametrize(
    ("rows", "model"),
    [
        ([request("k3-256k"), usage()], "kimi-k3"),
        ([request("kimi-for-coding-highspeed"), usage()], "kimi-k2.7-code-highspeed"),
        ([usage("kimi-code/kimi-for-coding")], "kimi-k2.7-code"),
    ],
)
def test_a_subscriptions_model_has_its_listed_name(rows, model):
    append(path_of(), *rows)
    assert read_all(log_of("kimi", "s"))[0].model == model


def test_threads_have_their_own_calls_and_a_fork_repeats_their_ids():
    for session in "s", "fork":
        for thread in "agent-0", "main":
            append(path_of(session, thread), usage())
    calls, copies = (read_all(log_of("kimi", session)) for session in ("s", "fork"))
    assert [call.subagent for call in calls] == ["", "agent-0"]
    assert calls == copies and calls[0].id != calls[1].id


def test_only_a_background_subagent_outlives_a_cancel():
    for kid, is_background in ("agent-0", True), ("agent-1", False):
        spawned = {"type": "subagent.spawned", "subagentId": kid, "runInBackground": is_background}
        append(path_of(), spawned)
    read_all(log := log_of("kimi", "s"))
    for kid in "agent-0", "agent-1":
        append(path_of(thread=kid), usage())
    assert [call.outlives_cancel for call in read_all(log)] == [True, False]


def test_a_session_of_another_folder_is_searched_for():
    append(path_of(project="wd_old_0123456789ab"), usage())
    log = log_of("kimi", "s")
    assert (len(read_all(log)), len(read_all(log, is_thorough=True))) == (0, 1)


def test_sessions_are_listed_with_their_folders():
    append(append(path_of(), usage()).parents[2] / "state.json", {"cwd": FOLDER})
    append(path_of("not-kimis", project="2026"), usage())
    found = AGENT.log.find_all(LogLocation("", "", os.environ), Since())
    assert [(each.id, each.folder) for each in found] == [("s", FOLDER)]


def test_hooks_are_excused_for_the_tools_of_a_logged_call_only():
    append(path_of(), usage(), step("tool.call"), step("tool.call"))
    read_all(log := log_of("kimi", "s"))
    assert log.repeats("") == 3
    for rows in [request(), step("tool.call")], [usage(), step("step.end")]:
        append(path_of(), *rows)
        read_all(log)
        assert log.repeats("") == 0


def test_a_thread_is_paused_once_it_has_ignored_a_denial():
    def seconds_after(thread, *rows):
        append(path_of(thread=thread), *rows)
        hook = HookContext({"session_id": "s", "cwd": FOLDER}, os.environ, ["kimi-code"])
        return AGENT.hooks.hold_seconds(hook)

    denial = step("tool.result", result={"isError": True, "output": "budgeter: No."})
    assert seconds_after("main", prompt("user", 1000)) == 540
    assert seconds_after("main", usage()) == 0
    assert seconds_after("agent-0", usage(), denial, step("step.end")) == 0
    assert seconds_after("agent-0", usage(time=4000), step("step.end", 4000)) == 0
    assert seconds_after("agent-0", prompt("system_trigger", 5000), usage(time=6000)) == 540
    assert seconds_after("main", prompt("user", 7000)) == 0


def test_a_refusal_is_json_and_needs_no_exit_code():
    output = AGENT.hooks.output_for(Answer("PreToolUse", "Why.", "No.", ""))
    denial = {"permissionDecision": "deny", "permissionDecisionReason": "Why.\nNo."}
    assert json.loads(output) == {"hookSpecificOutput": denial}
    assert AGENT.hooks.output_for(Answer("Stop", "Soft.", "", "")) == '{"message": "Soft."}'


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
@pytest.mark.parametrize(
    ("stdin", "listens", "expected"),
    [(subprocess.DEVNULL, 0, True), (subprocess.DEVNULL, 1, False), (subprocess.PIPE, 0, False)],
)
def test_only_a_kimi_that_neither_reads_nor_listens_is_headless(stdin, listens, expected):
    script = f"import socket, time; s = socket.socket(); s.bind(('127.0.0.1', 0)); {listens} and "
    command = [sys.executable, "-IS", "-c", f"{script} s.listen(); print(flush=1); time.sleep(60)"]
    with subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        is_single_run = _is_single_run(process.pid)
        process.kill()
    assert is_single_run is expected


@pytest.mark.parametrize(
    ("act", "expected"),
    [("0", True), ("tty.setraw(0)", False), ("editor = subprocess.Popen(['head', '-1'])", False)],
)
def test_in_a_terminal_only_a_kimi_that_has_not_taken_it_over_is_headless(act, expected):
    script = f"import subprocess, time, tty; {act}; print(flush=1); time.sleep(60)"
    keyboard, terminal = os.openpty()
    command = [sys.executable, "-IS", "-c", script]
    with subprocess.Popen(command, stdin=terminal, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        is_single_run = _is_single_run(process.pid)
        process.kill()
    os.close(keyboard), os.close(terminal)
    assert is_single_run is expected


@pytest.mark.parametrize(
    ("name", "command", "expected"),
    [
        ("Kimi Code CLI", [], AGENT),
        ("mine", ["npx", "@moonshot-ai/kimi-code@2.1.0", "acp"], AGENT),
        ("goose-kimi-k3", ["goose", "acp", "-m", "kimi-for-coding"], None),
    ],
)
def test_a_models_name_is_not_the_agents(name, command, expected):
    assert agents.agent_of(name, command) is expected
