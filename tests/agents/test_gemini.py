from tests.agents.logs import append, gemini_path, gemini_row, log_of, read_all, tokens

SESSION = "2d00ef6e-40b6-494b-9d6a-6a2fe97c54fd"


def test_the_cache_is_inside_the_input_and_thoughts_are_beside_the_output():
    row = gemini_row("a", input=1000, cached=600, output=20, thoughts=300, tool=5)
    unanswered = {"id": "a", "type": "gemini", "tokens": None}
    append(gemini_path(SESSION), {"sessionId": SESSION}, unanswered, {"$set": {}}, row, row)
    calls = read_all(log_of("gemini", SESSION))
    assert tokens(calls) == [(405, 320, 0, 600)] * 2
    assert {(call.id, call.model) for call in calls} == {("gemini:a", "gemini-2.5-pro")}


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
