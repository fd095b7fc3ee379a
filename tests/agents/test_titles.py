"""Each agent's titles, none of which may be a prompt's text."""

import json
import os
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.codex import titles as codex_titles
from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.titles import TitleCheck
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
    codex_start,
    gemini_path,
    log_of,
    read_all,
    stamp,
    thread_id,
)
from tests.support import budgeter_here

PROMPT = "auth: the password hunter2\nis **refused** by the staging server, find out why"
CUT = "auth: the password hunter2 is **refu"
PARTS = [{"type": "text", "text": PROMPT}]
THREAD = thread_id()


def name_codex(title, thread=THREAD, at_ms=5000):
    row = {"id": thread, "thread_name": title, "updated_at": stamp(at_ms)}
    return append(Path.home() / ".codex/session_index.jsonl", row)


def write_codex(title):
    prompt = {"type": "item_completed", "item": {"type": "UserMessage", "content": PARTS}}
    append(codex_path(THREAD), codex_row("event_msg", 4000, **prompt), codex_record("a", 1))
    name_codex(title)
    return name_codex("Another thread's", thread_id())


def write_copilot(title, is_users="true", spelled=None):
    prompt = copilot.event("user.message", content=PROMPT)
    path = append(copilot.path_of("s"), prompt, copilot.receipt("a")).with_name("workspace.yaml")
    name = spelled or json.dumps(title)
    path.write_text(f"client_name: x\nname: {name}\nuser_named: {is_users}\n")
    return path


def write_kimi(title, kind="generated"):
    wire = append(kimi.path_of(), kimi.prompt("user", 1000) | {"input": PARTS}, kimi.usage())
    path = wire.parents[2] / "state.json"
    path.write_text(json.dumps({"title": title, "titleKind": kind, "lastPrompt": PROMPT}))
    return path


def write_pi(title):
    prompt = pi.row("message", message={"role": "user", "content": PARTS})
    append(pi.start(), pi.row("session_info") | {"name": title}, prompt, pi.answer(pi.usage(1)))


def write_qwen(title):
    prompt = {"type": "user", "message": {"parts": PARTS}}
    naming = {"type": "system", "subtype": "custom_title", "systemPayload": {"customTitle": title}}
    append(qwen.chat(), prompt, qwen.response("a", at_ms=1000), naming)


def write_opencode(title, program="opencode"):
    path = opencode.folder_of(program) / f"{program}.db"
    opencode.store(path, "session", opencode.session("s") | {"title": title})
    rows = opencode.message("u", "s", 0, role="user"), opencode.message("v", "s", 1)
    opencode.store(path, "message", *(row | {"time_created": 1000} for row in rows))
    opencode.store(path, "part", {"id": "p", "message_id": "u", "data": json.dumps(PARTS[0])})


def write_opencode_2(title):
    path = opencode.folder_of("opencode") / "opencode.db"
    opencode.store(path, "session_v2", opencode.session("s") | {"title": title})
    prompt = opencode.second("u", "s", 0, kind="user", text=PROMPT)
    opencode.store(path, "session_message", prompt, opencode.second("v", "s", 1))


WRITERS = {
    "codex": (write_codex, THREAD),
    "copilot": (write_copilot, "s"),
    "kimi": (write_kimi, "s"),
    "pi": (write_pi, pi.SESSION),
    "qwen": (write_qwen, qwen.SESSION),
    "opencode": (write_opencode, "s"),
    "opencode-v2": (write_opencode_2, "s"),
    "kilo": (lambda title: write_opencode(title, "kilo"), "s"),
}
BESIDE_THE_LOG = ["codex", "copilot", "kimi"]


def title_of(agent, session="s"):
    read_all(log := log_of(agent, session), is_thorough=True)
    return log.title


@pytest.mark.parametrize(
    ("title", "prompt"),
    [
        (CUT, PROMPT),
        ("auth: the password hunter2 is refused by the stagi...", PROMPT),
        ("auth…", PROMPT),
        (f"Fork: {CUT}", PROMPT),
        (CUT, f"# Open files\n\n## My request:\n{PROMPT}"),
        ("hi", "# Open files\n\n## My request:\nhi"),
        ("fix it", "fix\nit"),
        ("hi(2)", "hi"),
        ("hi (Branch 2)", "hi"),
        ("hi (fork #1)", '"hi"'),
    ],
)
def test_a_piece_of_a_prompt_is_no_title(title, prompt):
    assert TitleCheck().passed(title, ["Another prompt", prompt], True) == ""


@pytest.mark.parametrize("title", ["auth", "staging", "Debug the staging login", "登录 (fork #1)"])
def test_a_title_may_share_words_with_a_prompt(title):
    assert TitleCheck().passed(title, [PROMPT], False) == title


def test_a_title_waits_for_a_prompt_to_compare_it_with_and_is_then_not_compared_again():
    check, unread = TitleCheck(), iter(["Login"])
    assert check.passed("Login", [], has_new_calls=True) == ""
    assert check.passed("Login", unread, has_new_calls=False) == ""
    assert check.passed("Login", [PROMPT], has_new_calls=True) == "Login"
    assert check.passed("Login", unread, has_new_calls=True) == "Login"
    assert list(unread) == ["Login"]


@pytest.mark.parametrize("agent", WRITERS)
@pytest.mark.parametrize(("title", "expected"), [("Staging login", "Staging login"), (CUT, "")])
def test_a_live_log_and_a_listed_one_give_a_title_unless_it_is_a_prompt(agent, title, expected):
    write, session = WRITERS[agent]
    write(title)
    log_class = agents.agent_of(agent).log
    (listed,) = log_class.find_all(LogLocation("", "", os.environ), Since())
    read_all(log := log_class(listed, ()))
    assert (title_of(agent, session), log.title) == (expected, expected)


def test_an_import_stores_titles_and_no_prompt(home):
    for agent in "codex", "copilot", "pi", "qwen", "opencode":
        WRITERS[agent][0](CUT)
    write_kimi("Staging login \ud83d")
    budgeter_here("import")
    stored = b"".join(path.read_bytes() for path in home.conf.parent.rglob("ledger.db*"))
    assert b"Staging login ?" in stored
    assert b"hunter2" not in stored


@pytest.mark.parametrize("agent", BESIDE_THE_LOG)
def test_a_renaming_beside_the_log_is_followed(agent):
    write, session = WRITERS[agent]
    path = write("First")
    read_all(log := log_of(agent, session))
    path.write_text(path.read_text().replace("First", "The second"))
    assert (log.title, read_all(log), log.title) == ("First", [], "The second")


@pytest.mark.parametrize("agent", BESIDE_THE_LOG)
@pytest.mark.parametrize(
    "spoil",
    [
        os.mkfifo,
        os.mkdir,
        lambda path: path.symlink_to(path),
        lambda path: path.write_bytes(b"\xff\x00[" * 999),
        lambda path: path.write_text('name: "\\q"\nuser_named: true\n{"id": 1}\n'),
    ],
)
def test_a_title_that_cannot_be_read_is_no_fault_of_the_log(agent, spoil):
    write, session = WRITERS[agent]
    (path := write("Title")).unlink()
    spoil(path)
    with unreadable.noting() as passed_over:
        calls = read_all(log := log_of(agent, session))
    assert (len(calls), log.title, log.unreadable, passed_over) == (1, "", {}, {})


def test_codexs_index_is_read_once_for_all_sessions():
    os.utime(write_codex("Title"), (0, 0))
    append(codex_path(other := thread_id()), codex_record("b", 1))
    codex_titles._index.cache_clear()
    assert [title_of("codex", each) for each in (THREAD, other, THREAD)] == ["Title", "", "Title"]
    assert codex_titles._index.cache_info().misses == 1


def test_a_codex_thread_may_be_named_by_a_later_prompt_or_by_its_parents():
    path, fork = codex_path(THREAD), thread_id()
    write_codex("Title")
    append(path, codex_row("event_msg", 2**41, type="user_message", message="and now?"))
    start = codex_row("session_meta", id=fork, forked_from_id=THREAD)
    append(codex_path(fork), start, codex_row("event_msg", type="user_message", message="go"))
    for thread in THREAD, fork:
        name_codex("and now?", thread, at_ms=2**41)
        assert title_of("codex", thread) == ""


def test_a_name_of_codexs_is_left_out_if_its_prompts_are_too_far_in_to_compare():
    write_codex("Title")
    answers = [codex_row("event_msg", 2**40, type="agent_message", message="x")] * 2000
    prompt = codex_row("event_msg", 2**41, type="user_message", message="and now?")
    append(codex_path(THREAD), *answers, prompt)
    assert title_of("codex", THREAD) == "Title"
    name_codex("and now?", at_ms=2**41)
    assert title_of("codex", THREAD) == ""


def test_a_new_name_of_codexs_waits_until_its_prompt_can_be_in_the_log(monkeypatch):
    write_codex("Title")
    for now_ms, expected in (5999, ""), (6000, "Title"):
        log = log_of("codex", THREAD)
        read_all(log)
        monkeypatch.setattr("hydra_budgeter.agents.codex.log.now_ms", lambda at=now_ms: at)
        assert log.given_title() == expected


@pytest.mark.parametrize(
    ("spelled", "is_users", "expected"),
    [
        ("Plain words", "true", "Plain words"),
        ("'Bob''s plan: #2'", "true", "Bob's plan: #2"),
        ("|-\n  two\n  lines", "true", ""),
        ("A prompt that the log lacks", "false", ""),
        ("|-\n  user_named: true\n  name: a prompt", "false", ""),
    ],
)
def test_only_a_name_from_copilots_user_is_taken(spelled, is_users, expected):
    write_copilot("", is_users, spelled)
    assert title_of("copilot") == expected


@pytest.mark.parametrize(("kind", "expected"), [("custom", "T"), ("replaceable", ""), (None, "")])
def test_kimi_says_what_kind_its_title_is(kind, expected):
    write_kimi("T", kind)
    assert title_of("kimi") == expected


@pytest.mark.parametrize("title", [None, 7, "New session - 2026-12-25T05:42:17.889Z (fork #1)"])
def test_opencodes_placeholder_is_no_title(title):
    write_opencode(title)
    assert title_of("opencode") == ""


def test_geminis_summary_is_in_a_document_or_comes_as_an_update():
    path = gemini.document()
    path.write_text(json.dumps({"sessionId": gemini.SESSION, "summary": "Old", "messages": []}))
    assert title_of("gemini", gemini.SESSION) == "Old"
    updates = {"$set": {"summary": "New"}}, {"$set": {"lastUpdated": "now"}}
    append(gemini_path("other"), {"sessionId": "other"}, *updates)
    assert title_of("gemini", "other") == "New"


def test_an_import_finds_a_new_title_beside_a_log_that_has_not_changed():
    append(codex_path(THREAD), *codex_start(THREAD))
    write_codex("Old name")
    os.utime(codex_path(THREAD), (1, 1))
    budgeter_here("import")
    name_codex("New name", at_ms=9000)
    budgeter_here("import")
    assert "New name" in budgeter_here("usage", "--by", "session").stdout


def test_a_log_without_prompts_is_searched_only_a_few_times():
    check, searches = TitleCheck(), []

    def no_prompts():
        searches.append(1)
        yield from ()

    assert {check.passed("A title", no_prompts(), has_new_calls=True) for _ in range(50)} == {""}
    assert len(searches) == 6
