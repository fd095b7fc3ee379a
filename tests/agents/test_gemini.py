import json
from pathlib import Path

import pytest

from hydra_budgeter.agents.gemini import documents
from tests.agents.logs import append, gemini_path, gemini_row, log_of, read_all, tokens

SESSION = "2d00ef6e-40b6-494b-9d6a-6a2fe97c54fd"


def test_the_cache_is_inside_the_input_and_thoughts_are_beside_the_output():
    row = gemini_row("a", input=1000, cached=600, output=20, thoughts=300, tool=5)
    unanswered = {"id": "a", "type": "gemini", "tokens": None}
    append(gemini_path(SESSION), {"sessionId": SESSION}, unanswered, {"$set": {}}, row, row)
    calls = read_all(log_of("gemini", SESSION))
    assert tokens(calls) == [(405, 320, 0, 600)] * 2
    assert {(call.id, call.model) for call in calls} == {("gemini:a", "gemini-2.5-pro")}


def document(*messages):
    body = {"sessionId": SESSION, "messages": messages}
    path = gemini_path(SESSION, minute="2026-01-01T10-00").with_suffix(".json")
    append(path).write_text(json.dumps(body, indent=2))
    return path


def test_an_older_chat_is_followed_as_it_is_rewritten_and_then_converted():
    first = gemini_row("a", input=1) | {"content": "cut \ud83d"}
    second, odd = gemini_row("b", input=2), {"id": "x", "tokens": "many"}
    document(first)
    log = log_of("gemini", SESSION)
    assert [call.id for call in read_all(log, is_thorough=True)] == ["gemini:a"]
    path = document(first, odd, second)
    assert [call.id for call in read_all(log)] == ["gemini:a", "gemini:b"]
    assert read_all(log_of("gemini", SESSION, log.cursors.values()), is_thorough=True) == []
    append(Path(f"{path}l"), {"sessionId": SESSION}, first, second, gemini_row("c", input=3))
    assert [call.id for call in read_all(log)] == ["gemini:a", "gemini:b", "gemini:c"]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda data: data[:-20], "it is a damaged document"),
        (lambda data: data.decode().encode("utf-16"), "it is UTF-16 text, and not UTF-8"),
        (lambda data: data + b" " * 2**20, "it is a document of over 1 MB"),
    ],
)
def test_a_document_that_cannot_be_read_is_named(spoil, reason, monkeypatch):
    monkeypatch.setattr(documents, "MAX_BYTES", 2**20)
    path, log = document(gemini_row("a", input=1)), log_of("gemini", SESSION)
    path.write_bytes(spoil(path.read_bytes()))
    assert (read_all(log, is_thorough=True), log.unreadable) == ([], {str(path): reason})


def test_a_session_in_the_sandbox_is_found_without_a_search():
    path = gemini_path(SESSION).relative_to(Path.home())
    append(Path.home() / ".cache" / path, {"sessionId": SESSION}, gemini_row("a", input=1))
    assert [call.id for call in read_all(log_of("gemini", SESSION))] == ["gemini:a"]


def test_subagents():
    chats = append(gemini_path(SESSION), {"sessionId": SESSION}).parent
    append(chats / SESSION / "kid.jsonl", {"sessionId": "kid"}, gemini_row("a", input=1))
    assert [call.subagent for call in read_all(log_of("gemini", SESSION))] == ["kid"]


def test_an_old_session_is_searched_for_and_told_from_one_whose_id_starts_alike():
    for session, minute in (SESSION[:9] + "other", "2026-01-01T10-00"), (SESSION, "2026-01-02"):
        path = gemini_path(SESSION, "my-app-1", minute)
        append(path, {"sessionId": session}, gemini_row(session, input=1))
    log = log_of("gemini", SESSION)
    assert read_all(log) == []
    assert [call.id for call in read_all(log, is_thorough=True)] == [f"gemini:{SESSION}"]


def test_a_file_that_was_begun_while_nobody_looked_is_found():
    append(gemini_path(SESSION), {"sessionId": SESSION}, gemini_row("a", input=1))
    read_all(log := log_of("gemini", SESSION))
    append(gemini_path(SESSION, minute="2030"), {"sessionId": SESSION}, gemini_row("b", input=2))
    later = log_of("gemini", SESSION, log.cursors.values())
    assert [call.id for call in read_all(later, is_thorough=True)] == ["gemini:b"]
