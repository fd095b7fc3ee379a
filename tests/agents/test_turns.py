"""Each agent's own prompts, and the branches of its calls."""

import json

import pytest

from tests.agents import test_copilot as copilot
from tests.agents import test_gemini as gemini
from tests.agents import test_kimi as kimi
from tests.agents import test_opencode as opencode
from tests.agents import test_pi as pi
from tests.agents import test_qwen as qwen
from tests.agents.logs import (
    append,
    codex_path,
    codex_record,
    codex_row,
    gemini_path,
    gemini_row,
    log_of,
    read_all,
    stamp,
    thread_id,
)

ODD_VALUES = [7, True, None, [1, "a"], {"a": {"b": []}}, "text"]


def prompts(agent, session):
    read_all(log := log_of(agent, session), is_thorough=True)
    return log.prompts_ms


def branches(log):
    return [call.branch for call in read_all(log)]


def resumed(agent, log, notes=None):
    """A later reader. With `notes`, its cursors have only as many as an earlier version stored."""
    cursors = [cursor._replace(notes=cursor.notes[:notes]) for cursor in log.cursors.values()]
    return log_of(agent, log.location.id, cursors)


def codex_turn(at_ms, turn):
    return (
        codex_row("event_msg", at_ms, type="task_started", turn_id=turn),
        codex_row("turn_context", at_ms + 1, turn_id=turn),
        codex_row("event_msg", at_ms + 2, type="user_message"),
    )


def test_codex_has_a_prompt_for_each_turn_of_its_own_thread():
    own, child = thread_id(), "child"
    after_compaction = codex_row("turn_context", 1500, turn_id="a")
    append(codex_path(own), *codex_turn(1000, "a"), after_compaction, *codex_turn(3000, "b"))
    start = codex_row("session_meta", id=child, session_id=own)
    append(codex_path(child.rjust(36, "0")), start, *codex_turn(2000, "c"), codex_record("r", 1))
    (call,) = read_all(log := log_of("codex", own))
    assert call.subagent and log.prompts_ms == [1000, 3000]


def test_an_old_codex_has_only_its_users_messages():
    context, message = codex_row("turn_context"), codex_row("event_msg", 1000, type="user_message")
    append(codex_path(own := thread_id()), message, context, context)
    assert prompts("codex", own) == [1000]


def test_a_codex_fork_keeps_its_own_branch_also_in_a_later_read():
    own = codex_row("session_meta", id=(thread := thread_id()), git={"branch": "mine"})
    copied = codex_row("session_meta", id="parent", git={"branch": "theirs"})
    path = append(codex_path(thread), own, copied, codex_record("a", 1))
    assert branches(log := log_of("codex", thread)) == ["mine"]
    append(path, codex_record("b", 1))
    assert branches(resumed("codex", log)) == ["mine"]
    assert branches(resumed("codex", log, notes=17)) == [""]


def gemini_user(at_ms, *parts):
    return {"id": f"u{at_ms}", "type": "user", "timestamp": stamp(at_ms), "content": parts}


def test_gemini_has_no_prompt_for_its_own_messages_or_for_those_that_it_writes_again():
    answer, copied_answer = gemini_row("a", input=1), {"id": "c", "type": "gemini"}
    append(
        gemini_path(gemini.SESSION),
        {"sessionId": gemini.SESSION},
        gemini_user(900, {"text": "<session_context>"}),
        gemini_user(1000, {"text": 'What is "functionResponse": for?'}),
        answer,
        gemini_user(2000, {"text": "Please continue."}),
        answer,
        gemini_user(3000, {"text": "<state_snapshot>"}),
        copied_answer,
        gemini_user(3001, {"text": "an earlier prompt"}),
        copied_answer,
        gemini_user(3002, {"functionResponse": {}}),
        answer,
        gemini_user(4000, {"text": "next"}),
    )
    read_all(log := log_of("gemini", gemini.SESSION))
    append(gemini_path(gemini.SESSION).with_name(*log.cursors), answer)
    read_all(later := resumed("gemini", log))
    assert (log.prompts_ms, later.prompts_ms) == ([1000], [4000])
    assert len(read_all(resumed("gemini", log, notes=1))) == 1


def test_a_subagent_of_gemini_has_no_prompt_or_title_whatever_its_file_is_called():
    rows = gemini_user(1000), gemini_row("a", input=1), {"$set": {"summary": "Its result"}}
    header = {"sessionId": gemini.SESSION, "kind": "subagent"}
    chats = append(gemini_path(gemini.SESSION), header, *rows).parent
    append(chats / gemini.SESSION / "kid.jsonl", *rows)
    assert len(read_all(log := log_of("gemini", gemini.SESSION))) == 2
    assert (log.prompts_ms, log.title) == ([], "")


def test_copilot_has_only_the_prompts_with_which_its_user_begins_a_turn():
    append(
        copilot.path_of("s"),
        copilot.event("user.message", 0, delivery="idle"),
        copilot.event("user.message", 1, agent="kid"),
        copilot.event("user.message", 2, source="skill-pdf"),
        copilot.event("user.message", 3, delivery="steering"),
        copilot.event("user.message", 4, isAutopilotContinuation=True),
        copilot.event("user.message", 5, delivery="queued"),
    )
    assert prompts("copilot", "s") == [1_798_718_400_000, 1_798_718_405_000]


def test_copilots_branch_follows_its_context():
    path = append(
        copilot.path_of("s"),
        copilot.event("session.start", context={"branch": "one"}),
        copilot.event("session.start", agent="kid"),
        copilot.receipt("a"),
        copilot.event("session.context_changed", cwd="/no/repository"),
        copilot.receipt("b"),
        copilot.event("session.context_changed", branch="two"),
        copilot.receipt("c"),
    )
    assert branches(log := log_of("copilot", "s")) == ["one", "", "two"]
    resume = copilot.event("session.resume", context={"branch": "three"})
    append(path, copilot.receipt("d"), resume, copilot.receipt("e"))
    assert branches(resumed("copilot", log)) == ["two", "three"]
    assert branches(resumed("copilot", log, notes=3)) == ["", "three"]


def test_kimi_has_only_its_users_prompts_and_commands():
    skill = {"origin": {"kind": "skill_activation", "trigger": "user-slash"}}
    rows = kimi.prompt("user", 1000), kimi.prompt("task", 2000), kimi.prompt("", 3000) | skill
    append(kimi.path_of(), *rows)
    append(kimi.path_of(thread="agent-0"), kimi.prompt("user", 1500))
    assert prompts("kimi", "s") == [1000, 3000]


def test_pi_has_no_prompt_for_a_tools_result_or_a_summary():
    result, summary = pi.row("message", message={"role": "toolResult"}), pi.row("compaction")
    append(pi.start(), pi.row("message", 1000, message={"role": "user"}), result, summary)
    assert prompts("pi", pi.SESSION) == [1000]


def test_qwen_has_its_users_prompts_and_a_branch_in_each_row():
    prompt = {"type": "user", "timestamp": stamp(1000)}
    append(qwen.chat(), prompt, qwen.result(), prompt | {"subtype": "notification"})
    for branch in "one", "HEAD":
        append(qwen.chat(), qwen.response(branch, at_ms=2000) | {"gitBranch": branch})
    assert branches(log := log_of("qwen", qwen.SESSION)) == ["one", ""]
    assert log.prompts_ms == [1000]


@pytest.mark.parametrize("agent", ["opencode", "kilo"])
def test_opencode_1_has_no_prompt_for_the_messages_around_a_compaction(agent):
    path, text = opencode.folder_of(agent) / f"{agent}.db", {"type": "text"}
    opencode.store(path, "session", opencode.session("s"), opencode.session("kid", "s"))
    for at_ms, owner, parts in [
        (1000, "s", [text | {"synthetic": True}, text]),
        (2000, "kid", [text]),
        (3000, "s", [{"type": "compaction"}]),
        (4000, "s", [text | {"synthetic": True}]),
        (5000, "s", [{"type": "file"}]),
    ]:
        opencode.store(path, "message", opencode.message(at_ms, owner, 0, at_ms, role="user"))
        rows = ({"id": "p", "message_id": at_ms, "data": json.dumps(part)} for part in parts)
        opencode.store(path, "part", *rows)
    assert prompts(agent, "s") == [1000, 5000]


def test_opencode_2_marks_its_prompts():
    opencode.version_2(
        opencode.second("a", "s", 0, 1000, kind="user"),
        opencode.second("b", "kid", 0, 2000, kind="user"),
        opencode.second("c", "s", 0, 3000, kind="synthetic"),
        sessions=[("s",), ("kid", "s")],
    )
    assert prompts("opencode", "s") == [1000]


@pytest.mark.parametrize("odd", ODD_VALUES)
def test_no_value_in_a_field_for_prompts_branches_or_titles_costs_a_call(odd):
    def oddly(*keys):
        return dict.fromkeys(keys, odd)

    append(codex_path(thread := thread_id()), codex_record("a", 1, **oddly("id", "git")))
    of_gemini = gemini_row("a", input=1) | oddly("content", "kind", "summary", "$set")
    append(gemini_path(gemini.SESSION), {"sessionId": gemini.SESSION}, of_gemini)
    of_copilot, of_qwen = copilot.receipt("a"), qwen.response("a", at_ms=1000)
    of_copilot["data"] |= oddly("branch", "delivery", "isAutopilotContinuation")
    append(copilot.path_of("s"), of_copilot)
    of_qwen["systemPayload"] |= oddly("customTitle")
    append(qwen.chat(), of_qwen | oddly("subtype", "gitBranch"))
    append(kimi.path_of(), kimi.usage() | {"origin": oddly("trigger")})
    append(pi.start(), pi.answer(pi.usage(1)) | oddly("name"))
    sessions = {"codex": thread, "gemini": gemini.SESSION, "qwen": qwen.SESSION, "pi": pi.SESSION}
    for agent, session in (sessions | {"copilot": "s", "kimi": "s"}).items():
        assert len(read_all(log_of(agent, session))) == 1, agent
