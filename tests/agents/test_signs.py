"""What a log says of a call that is under way, or only partly readable."""

import json

from tests.agents import logs


def repeats_after(log, path, *rows):
    logs.append(path, *rows)
    logs.read_all(log, is_thorough=True)
    return log.repeats("")


def item(kind):
    return logs.codex_row("response_item", type=kind)


def test_codex_has_a_hook_for_each_tool_until_its_log_is_unreadable_or_gone():
    path, log = logs.codex_path(thread := logs.thread_id()), logs.log_of("codex", thread)
    asked = *[item("function_call")] * 3, logs.codex_record("a", 10)
    assert repeats_after(log, path, *logs.codex_start(thread), *asked) == 8
    assert repeats_after(log, path, item("function_call_output"), logs.codex_count(10, 10)) == 0
    assert repeats_after(log, path, item("custom_tool_call")) > 1000
    assert repeats_after(log, path, item("custom_tool_call_output"), item("function_call")) == 0
    assert repeats_after(log, path, logs.codex_record("b", 10)) > 1000
    ended = logs.codex_row("response_item", type="function_call_output", output="Script completed")
    assert repeats_after(log, path, ended, logs.codex_count(20, 10)) == 0
    assert repeats_after(log, path, item("function_call")) == 6
    path.unlink()
    assert (log.read(is_thorough=True), log.is_found, log.repeats("")) == ([], False, 0)


def test_gemini_tries_a_call_again_while_its_last_answer_was_readable():
    path, log, asked = (
        logs.gemini_path("g"),
        logs.log_of("gemini", "g"),
        {"id": "u", "type": "user"},
    )
    assert repeats_after(log, path, {"sessionId": "g"}, asked) == 12
    assert repeats_after(log, path, {"id": "e", "type": "error"}, asked) == 12
    assert repeats_after(log, path, logs.gemini_row("1", input=5)) == 0
    assert repeats_after(log, path, asked, {"id": "2", "type": "gemini", "spent": 5}, asked) == 0


def test_opencode_tries_a_call_again_while_its_last_answer_was_readable():
    database, log = logs.OpenCodeDatabase(), logs.log_of("opencode", "o")
    database.session("o")
    unread = json.dumps({"role": "assistant", "time": {"created": 1, "completed": 2}})
    failed, found = json.dumps(json.loads(unread) | {"error": {"name": "APIError"}}), []
    rows = ("a", 0, None), ("a", 0, failed), ("a", 5, None), ("b", 0, unread), ("c", 0, None)
    for name, tokens, data in rows:
        database.message(name, "o", tokens, data=data)
        log = logs.log_of("opencode", "o")
        logs.read_all(log)
        found.append(log.repeats(""))
    assert found == [6, 6, 0, 0, 0]


def test_a_row_whose_output_has_another_name_is_partial():
    claude, thread = logs.claude_row("a"), logs.thread_id()
    claude["message"]["usage"] = {"input_tokens": 3, "outputTokens": 40}
    codex = logs.codex_row("token_usage_record", usage={"input_tokens": 3, "total_tokens": 43})
    logs.append(logs.claude_path(thread), claude, logs.claude_row("b"))
    logs.append(
        logs.codex_path(thread), *logs.codex_start(thread), codex, logs.codex_record("b", 3)
    )
    gemini = logs.gemini_row("a", input=3, total=43), logs.gemini_row("b", input=3, total=3)
    logs.append(logs.gemini_path(thread), {"sessionId": thread}, *gemini)
    for agent in "claude", "codex", "gemini":
        calls = logs.read_all(logs.log_of(agent, thread), is_thorough=True)
        assert [call.is_partial for call in calls] == [True, False]
