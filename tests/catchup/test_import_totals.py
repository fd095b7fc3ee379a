"""Claude's searches and its own totals, and Codex's continued threads, as `import` reads them."""

import os

import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.support import budgeter_here, costs, status

OPUS = "claude-opus-4-8"
LAST_WEEK = now_ms() - 7 * DAY_MS


def answer(name, dollars, second, **fields):
    """At $5 for a million tokens."""
    return logs.claude_row(name, dollars * 200_000, 0, at_ms=LAST_WEEK + second * 1000) | fields


def total(dollars, model=OPUS, **fields):
    return {"type": "cost-state", "totalCostUSD": dollars, "modelUsage": {model: {}}} | fields


def search(name, **fields):
    result = {"type": "tool_result", "content": 'Web search results for query: "x"'}
    row = {"type": "user", "uuid": name, "timestamp": logs.stamp(LAST_WEEK)}
    return row | {"message": {"content": [result]}} | fields


def imported(*rows, session="s", subagent=""):
    logs.append(logs.claude_path(session, subagent), *rows)
    for _ in range(2):
        budgeter_here("import")
    return round(sum(costs("--by", "agent").values()), 6)


def test_a_total_adds_what_the_rows_of_its_run_lack():
    logs.append(logs.claude_path("s", "kid"), answer("k", 2, 1))
    assert imported(answer("a", 1, 0), total(3.5), total(3.5)) == 3.5
    assert imported(answer("b", 1, 60)) == 4.5
    assert imported(total(5), answer("c", 1, 120), total(6.25)) == 6.25


def test_a_lower_total_takes_no_call_back():
    assert imported(answer("a", 3, 0), total(2)) == 3


@pytest.mark.parametrize("is_marked", [False, True])
def test_a_forks_total_does_not_repeat_its_parents(is_marked):
    copy = answer("a", 1, 0, requestSessionId="s") if is_marked else answer("a", 1, 0)
    queued = [] if is_marked else [{"type": "queue", "timestamp": logs.stamp(LAST_WEEK + 60_000)}]
    imported(*queued, copy, answer("b", 1, 61), total(8), session="fork")
    logs.append(logs.claude_path("s", "kid"), answer("k", 5, 1))
    assert imported(answer("a", 1, 0), answer("z", 1, 2), total(7)) == 8


@pytest.mark.parametrize(
    ("conf", "row", "dollars"),
    [
        (f"[price:{OPUS}]\nINPUT=1\nOUTPUT=1", total(9), 0.2),
        ("", total(9, hasUnknownModelCost=True), 1),
        ("CURRENCY=EUR\nRATE=0.5", total(9), 4.5),
        ("", total("much"), 1),
    ],
)
def test_a_total_counts_only_at_the_listed_prices(home, conf, row, dollars):
    home.conf.write_text(conf)
    assert imported(answer("a", 1, 0), row) == dollars


def test_a_search_is_charged_its_fee_once_and_its_tokens_with_the_total():
    logs.append(logs.claude_path("s", "kid"), answer("k", 1, 0), search("k1"))
    others = search("b", toolUseResult={"searchCount": 0}), search("c", message={"content": "Hi"})
    assert (
        imported(answer("a", 1, 0), search("a", toolUseResult={"searchCount": 3}), *others) == 2.04
    )
    assert imported(total(2.5)) == 2.5


def test_a_thread_goes_on_in_another_file_once_a_prompt_is_edited():
    thread = logs.thread_id()
    first = logs.codex_path(thread)
    second = first.with_stem(f"{first.stem}_{logs.thread_id()}")
    start = logs.codex_start(thread, session_id=thread)
    logs.append(first, *start, logs.codex_record("a", 100_000))
    log = logs.log_of("codex", thread)
    assert logs.tokens(logs.read_all(log)) == [(100_000, 0, 0, 0)]
    logs.append(second, *start, logs.codex_count(100_000, 100_000), logs.codex_record("b", 200_000))
    assert [(call.id, call.subagent) for call in logs.read_all(log)] == [("codex:b", "")]
    budgeter_here("import")
    assert costs("--by", "subagent") == {"(main agent)": 1.5}


def test_a_total_repeats_no_call_that_another_session_was_charged():
    copy = answer("a", 5, 0, requestSessionId="s")
    fork = logs.append(logs.claude_path("fork"), copy, answer("b", 1, 61), total(6))
    os.utime(fork, (1, 1))
    assert imported(answer("a", 5, 0), answer("z", 1, 200), total(6.5)) == 7.5


def test_a_run_has_the_calls_of_a_subagent_that_outlives_its_last_row():
    logs.append(logs.claude_path("s", "kid"), answer("k", 2, 30), answer("l", 4, 70))
    assert imported(answer("a", 1, 0), total(3.5), answer("b", 1, 60)) == 8.5


def test_a_new_rate_converts_only_what_a_total_adds(home):
    home.conf.write_text("CURRENCY=EUR\nRATE=0.5")
    assert imported(answer("a", 10, 0)) == 5
    home.conf.write_text("CURRENCY=EUR\nRATE=1")
    assert imported(total(11)) == 6


def test_a_guard_and_an_import_charge_each_total_once(agent):
    claude = agent("claude")
    logs.append(claude.log, answer("old", 3, 0), total(3.5))
    claude.prompt(), claude.call(200, output=0), claude.answer()
    logs.append(claude.log, total(6.5))
    assert status()["spent"] == 3
    assert imported(session=claude.session) == 6.5
