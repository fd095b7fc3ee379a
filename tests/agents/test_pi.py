import json
import os
import subprocess
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.setup.hook_files import open_settings
from tests.agents.logs import (
    FOLDER,
    append,
    codex_path,
    codex_start,
    log_of,
    read_all,
    stamp,
    tokens,
)
from tests.support import program

PI = agents.named("pi")
SESSION = "my_session"


def start(session=SESSION, folder=".pi/agent/sessions/--work-my app--"):
    header = {"type": "session", "id": session, "cwd": FOLDER}
    return append(Path.home() / folder / f"2026-01-01T00-00-00-000Z_{session}.jsonl", header)


def usage(fresh=0, dollars=0, **counts):
    return {"input": fresh, "output": 0, "cost": {"total": dollars}} | counts


def row(kind, /, at_ms=2000, name="aaaaaaaa", **fields):
    return {"type": kind, "id": name, "timestamp": stamp(at_ms), **fields}


def answer(counts, at_ms=2000, name="aaaaaaaa", stop="stop", **fields):
    message = {"role": "assistant", "provider": "anthropic", "model": "claude-opus-4-8"}
    message |= {"usage": counts, "stopReason": stop, "timestamp": at_ms - 900}
    return row("message", at_ms, name, message=message | fields)


def found(**fields):
    here = LogLocation("", "", os.environ)._replace(**fields)
    return [(each.id, each.folder) for each in PI.log.find_all(here, Since())]


def test_a_call():
    counts = usage(3, 0.25, output=300, reasoning=200, cacheRead=50, cacheWrite=40, cacheWrite1h=10)
    append(start(), answer(counts, stop="toolUse"), answer(usage(1), 3000, responseModel="routed"))
    first, last = read_all(log_of("pi", SESSION))
    assert tokens([first]) == [(3, 300, 40, 50)]
    assert (first.call_usage.hour_writes, first.reported_micro_cents) == (10, 25_000_000)
    assert (first.began_ms, first.at_ms, first.goes_on) == (1100, 2000, True)
    assert (first.model, last.model) == ("anthropic/claude-opus-4-8", "anthropic/routed")
    assert last.goes_on is False


def test_side_calls_take_the_sessions_model_unless_they_name_one():
    path = append(start(), row("model_change", provider="openai", modelId="gpt-5.5"))
    read_all(log := log_of("pi", SESSION))
    result = {"role": "toolResult", "toolName": "scout", "usage": usage(5)}
    append(
        path,
        row("compaction", name="1", usage=usage(1)),
        row("branch_summary", name="2", usage=usage(2)),
        row("usage", name="3", usage=usage(3), kind="cache_warm", provider="a", model="b"),
        row("usage", name="4", usage=usage(4), kind="subagent", provider="c", model="d"),
        row("message", name="5", message=result),
        row("compaction", name="6"),
    )
    calls = read_all(log_of("pi", SESSION, log.cursors.values()))
    assert [(call.call_usage.tokens.input, call.model, call.subagent) for call in calls] == [
        (1, "openai/gpt-5.5", ""),
        (2, "openai/gpt-5.5", ""),
        (3, "a/b", ""),
        (4, "c/d", "subagent"),
        (5, "openai/gpt-5.5", "scout"),
    ]
    assert len({call.id for call in calls}) == 5


def test_a_copied_call_keeps_its_id_and_another_with_its_rows_id_does_not():
    append(start(), answer(usage(1)))
    append(start("fork"), answer(usage(1), name="renumbered"), answer(usage(1), at_ms=9000))
    (own,), (copy, new) = (read_all(log_of("pi", each)) for each in (SESSION, "fork"))
    assert own.id == copy.id != new.id


def test_failed_attempts_excuse_their_hooks_until_a_call_is_made():
    path = append(start(), *[answer(usage(), stop="error")] * 3)
    assert read_all(log := log_of("pi", SESSION)) == []
    assert log.repeats("") == 3
    append(path, answer(usage(7), stop="aborted"), answer({"renamed": 1}))
    assert tokens(read_all(log)) == [(7, 0, 0, 0)]
    assert log.repeats("") == 0


def test_a_session_of_another_folder_is_searched_for():
    append(start("other_" + SESSION), answer(usage(1)))
    append(start(folder=".pi/agent/sessions/--old.example.com--"), answer(usage(2)))
    assert read_all(log := log_of("pi", SESSION)) == []
    assert tokens(read_all(log, is_thorough=True)) == [(2, 0, 0, 0)]


@pytest.mark.parametrize(
    ("folder", "variables", "settings"),
    [
        ("moved/sessions/--work-my app--", {"PI_CODING_AGENT_DIR": "~/moved"}, {}),
        ("flat", {"PI_CODING_AGENT_SESSION_DIR": "~/flat"}, {"sessionDir": "~/overruled"}),
        ("flat", {}, {"sessionDir": "~/flat"}),
    ],
)
def test_moved_logs(folder, variables, settings):
    append(Path.home() / ".pi/agent/settings.json", settings)
    append(start(folder=folder), answer(usage(1)))
    assert len(read_all(log_of("pi", SESSION, **variables))) == 1
    assert found(environment=os.environ | variables) == [(SESSION, FOLDER)]


def test_only_its_own_logs_are_found_in_a_further_folder():
    start(folder="work/sessions/--a.b--")
    append(codex_path("t"), *codex_start("t"))
    append(Path.home() / ".codex/sessions/rollout-t.jsonl", *codex_start("t"))
    assert found(data_folder=f"{Path.home()}/work") == [(SESSION, FOLDER)]
    assert found(data_folder=f"{Path.home()}/.codex") == []


def test_its_name_is_a_whole_word():
    own = ["pi", "pi-acp", "Pi ACP", "pi-acp@0.0.34", "pi@latest", "work_pi"]
    others = ["copilot", "api", "pipx", "pi4", "oh-my-pi", "pi@raspberry", "pi@10.0.0.2"]
    assert [name for name in own + others if PI.is_named_in(name)] == own


@pytest.mark.parametrize(
    ("entries", "is_off"),
    [
        (["-extensions/hydra-budgeter.js"], True),
        (["!*.js"], True),
        (["!*.js", "+./extensions/hydra-budgeter.js"], False),
        (["-extensions/other.js", "!*.ts", 5, ""], False),
    ],
)
def test_settings_that_turn_the_extension_off(entries, is_off):
    folder = append(Path.home() / ".pi/agent/settings.json", {"extensions": entries}).parent
    assert any(PI.hooks.switches(folder / PI.hooks.file, folder, {})) is is_off


def test_a_call_that_only_a_hook_tells_of():
    told = {"call_id": "x", "answered_by": "a/b", "usage": {"input": 4, "output": 2}, "cost": 0.5}
    call = PI.hooks.call_in(told)
    assert (call.id, call.model, call.reported_micro_cents) == ("pi:x", "a/b", 50_000_000)
    assert tokens([call]) == [(4, 2, 0, 0)]
    assert PI.hooks.call_in(told | {"usage": {"input": 0}}) is None


def test_an_odd_count_in_a_hook_loses_no_other():
    usage = {"input": 1000.5, "output": 2, "cacheRead": -1, "cacheWrite": float("nan")}
    assert tokens([PI.hooks.call_in({"usage": usage})]) == [(1000, 2, 0, 0)]
    assert PI.hooks.call_in({"usage": "none"}) is None


DRIVER = """
const handlers = {};
(await import(process.argv[1])).default({ on: (name, handler) => (handlers[name] = handler) });
for (const [mode, name, event] of JSON.parse(process.argv[2])) {
  const did = [];
  const sessionManager = { getSessionId: () => "s", getSessionFile: () => "/s.jsonl" };
  const ui = { notify: (text) => did.push(text) };
  const ctx = { mode, hasUI: true, ui, sessionManager, abort: () => did.push("abort") };
  console.log(JSON.stringify([(await handlers[name](event, ctx)) ?? null, ...did]));
}
"""
AT_LIMIT = """case $(cat) in
    *'"turn_start"'*) echo '{"stopReason": "stopped"}';;
    *'"input"'* | *'"side_call"'*) echo '{"reason": "refused"}';;
esac"""


def drive(command, *steps):
    module = Path.home() / "extension.mjs"
    module.write_text(open_settings(PI, Path.home() / "absent").with_hooks(command))
    node = [program("node"), "--input-type=module", "-e", DRIVER, module, json.dumps(steps)]
    return list(map(json.loads, subprocess.check_output(node, timeout=60).splitlines()))


def test_the_extension_drops_a_prompt_only_where_no_program_waits_for_its_run():
    steps, expected = zip(
        (("tui", "input", {"text": "go"}), [{"action": "handled"}, "refused"]),
        (("rpc", "input", {"text": "go"}), [None]),
        (("rpc", "session_before_compact", {"reason": "threshold"}), [{"cancel": True}]),
        (("rpc", "turn_start", {}), [None, "refused", "abort"]),
        (("rpc", "agent_settled", {}), [None]),
        (("tui", "turn_start", {}), [None, "stopped", "abort"]),
        (("tui", "session_before_compact", {"reason": "threshold"}), [None]),
        (("tui", "session_before_compact", {"reason": "manual"}), [{"cancel": True}, "refused"]),
        (("tui", "cache_warming_decision", {"action": "warm"}), [{"action": "stop"}]),
        strict=True,
    )
    assert drive(["sh", "-c", AT_LIMIT], *steps) == list(expected)


def test_without_the_budgeter_the_extension_blocks_nothing_and_says_so_once():
    steps = ("tui", "input", {"text": "go"}), ("tui", "turn_start", {})
    (result, notice), call = drive(["/gone/budgeter"], *steps)
    assert (result, call) == (None, [None])
    assert notice.startswith("budgeter: This session is unguarded")
