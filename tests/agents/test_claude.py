from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.agents.logs import append, claude_path, claude_row, log_of, read_all, tokens


def test_all_that_a_call_is_billed_for():
    usage = {"cache_creation_input_tokens": 300, "cache_read_input_tokens": 4000, "speed": "fast"}
    usage["cache_creation"] = {"ephemeral_1h_input_tokens": 200}
    usage["server_tool_use"] = {"web_search_requests": 2}
    append(claude_path("s"), claude_row("a", 5, 60, at_ms=1_790_000_000_123, **usage))
    (call,) = read_all(log_of("claude", "s"))
    assert call.call_usage == CallUsage(Tokens(5, 60, 300, 4000), hour_writes=200, web_searches=2)
    assert (call.model, call.tier, call.at_ms) == ("claude-opus-4-8", "fast", 1_790_000_000_123)


def test_subagents_are_found_as_they_start():
    log = log_of("claude", "s")
    append(claude_path("s"), claude_row("a"))
    assert [call.subagent for call in read_all(log)] == [""]
    append(claude_path("s", "one"), claude_row("b"))
    append(claude_path("s", "one").parent / "workflows/w1/agent-two.jsonl", claude_row("c"))
    append(claude_path("other", "three"), claude_row("d"))
    assert [call.subagent for call in read_all(log)] == ["one", "two"]


def test_rows_that_are_nested_in_progress():
    def progress(row):
        data = {"type": "agent_progress", "agentId": "kid", "message": row}
        return {"type": "progress", "data": data}

    asked = {"type": "user", "message": {"role": "user"}}
    append(claude_path("s"), progress(asked), progress(claude_row("a", 7)))
    (call,) = read_all(log_of("claude", "s"))
    assert (call.id, call.subagent, call.call_usage.tokens.input) == ("claude:a", "kid", 7)


def test_a_synthetic_message_is_no_call():
    append(claude_path("s"), claude_row("a", model="<synthetic>"))
    assert read_all(log_of("claude", "s")) == []


def test_an_advisor_is_a_call_of_its_own_model():
    iterations = [
        {"type": "message", "input_tokens": 4, "output_tokens": 1},
        {"type": "advisor_message", "model": "big", "input_tokens": 900, "output_tokens": 80},
        {"type": "message", "input_tokens": 6, "output_tokens": 1},
    ]
    append(claude_path("s"), claude_row("a", 10, 2, model="small", iterations=iterations))
    calls = read_all(log_of("claude", "s"))
    assert [call.model for call in calls] == ["small", "big"]
    assert tokens(calls) == [(10, 2, 0, 0), (900, 80, 0, 0)]
    assert len({call.id for call in calls}) == 2


def test_its_variable_names_its_home(tmp_path):
    append(claude_path("s", home=tmp_path / "work"), claude_row("a"))
    assert read_all(log_of("claude", "s"), is_thorough=True) == []
    assert len(read_all(log_of("claude", "s", CLAUDE_CONFIG_DIR=str(tmp_path / "work")))) == 1


def test_a_log_that_moves_to_another_project_is_read_on_from_where_it_was():
    path, log = append(claude_path("s"), claude_row("a")), log_of("claude", "s")
    read_all(log)
    path.parent.rename(claude_path("s", project="-work-tree").parent)
    append(claude_path("s", project="-work-tree"), claude_row("b"))
    assert [call.id for call in read_all(log, is_thorough=True)] == ["claude:b"]
