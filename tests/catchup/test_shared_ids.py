"""Behind a relay, every answer may have the same id. A thousand tokens cost a dollar."""

import uuid

import pytest

from hydra_budgeter.agents.claude.answers import Answers
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.support import budgeter_here, costs, status, usage

START = now_ms() - 3_600_000
RESULT = {"type": "user", "message": {"content": [{"type": "tool_result"}]}}
PROMPT = {"type": "user", "message": {"content": "Go on."}}
IDS = ["relay", "msg_01XFDUDYJgAACzvnptvVoYEL"]


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text("SOFT=none\nHARD=none\n[price:*]\nINPUT=1000\nOUTPUT=1000\n")


def answer(name, second, dollars, output=0, block="text", stop="end_turn", **more):
    row = logs.claude_row(name, dollars * 1000, output * 1000, at_ms=START + second * 1000)
    row["message"] |= {"stop_reason": stop, "content": [{"type": block}]}
    return row | {"uuid": str(uuid.uuid4())} | more


def imported(session, rows, subagent="", in_pieces=False):
    for piece in [[row] for row in rows] if in_pieces else [rows]:
        logs.append(logs.claude_path(session, subagent), *piece)
        budgeter_here("import")
    return usage()["row"]["costAmount"]


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("name", IDS)
def test_each_call_counts_once_with_its_partial_rows_and_copies(name, in_pieces):
    rows = [
        answer(name, 1, 1, stop=None),
        answer(name, 2, 1, output=2, block="tool_use", stop="tool_use"),
        RESULT,
        answer(name, 3, 1, output=2, block="tool_use", stop="tool_use"),
        RESULT,
        answer(name, 4, 4),
        PROMPT,
        answer(name, 5, 1, output=2),
    ]
    assert imported("s", rows, in_pieces=in_pieces) == 10
    assert imported("s", [answer(name, 6, 8)], subagent="kid") == 18
    assert imported("s", rows[5:], subagent="aside") == 18
    assert imported("fork", [*rows, PROMPT, answer(name, 7, 16)]) == 34


@pytest.mark.parametrize("name", IDS)
def test_requests_tell_equal_calls_apart_and_a_redated_copy_is_no_call(name):
    rows = [answer(name, 1, 1, requestRef=ref) for ref in "aabbc"]
    assert imported("s", rows) == 3
    assert imported("fork", [answer(name, 9, 1, requestRef="c")]) == 3


def test_a_live_session_is_not_told_that_its_log_lacks_calls(agent):
    claude = agent("claude")
    claude.prompt()
    for dollars in 1, 2, 4, 8:
        row = logs.claude_row(IDS[1], dollars * 1000) | {"requestRef": str(dollars)}
        logs.append(claude.log, row, RESULT)
        assert (claude.step() if dollars < 8 else claude.answer()) == {}
    assert (status()["spent"], status()["estimated"]) == (15.004, 0)


def test_equal_first_calls_of_two_sessions_both_count():
    imported("s", [answer("relay", 1, 1)])
    assert imported("other", [answer("relay", 2, 1)]) == 2


@pytest.mark.parametrize("first_input", [0, 1])
def test_an_ordinary_call_whose_first_row_has_a_guess_at_its_input_counts_once(first_input):
    rows = [answer("chat-1", 1, first_input, stop=None), RESULT, answer("chat-1", 2, 4, output=1)]
    assert imported("s", rows, in_pieces=True) == 5
    assert imported("fork", rows, in_pieces=True) == 5


@pytest.mark.parametrize("name", IDS)
def test_what_an_earlier_release_has_counted_under_the_one_id_is_not_repeated(name, monkeypatch):
    rows = [answer(name, 1, 1), PROMPT, answer(name, 2, 2)]
    with monkeypatch.context() as earlier:
        earlier.setattr(Answers, "take", lambda *_: None)
        assert imported("s", rows) == 2
    assert imported("s", [PROMPT, answer(name, 3, 4)]) == 6
    copies = [row | {"requestSessionId": "s"} for row in rows]
    assert imported("fork", [*copies, PROMPT, answer(name, 4, 8)]) == 14


def test_an_import_adds_no_call_that_an_earlier_release_has_charged_in_a_total(home, monkeypatch):
    home.conf.write_text("HARD=none\n")
    logs.claude_path("s").parent.mkdir(parents=True)
    budgeter_here("setup", "--terminal")
    rows = [
        logs.claude_row("relay", n * 200_000, output=0) | {"requestRef": str(n)} for n in (1, 2)
    ]
    logs.append(logs.claude_path("s"), *rows, {"type": "cost-state", "totalCostUSD": 3})
    with monkeypatch.context() as earlier:
        earlier.setattr(Answers, "take", lambda *_: None)
        assert status()["spent"] == 3
    assert imported("s", []) == 3


@pytest.mark.parametrize("name", ["relay", "resp_68a1f0c2"])
def test_codex_behind_a_relay(name):
    def record(thread, dollars, so_far):
        totals = logs.codex_usage(so_far * 1000)
        return logs.codex_record(name, dollars * 1000, thread_id=thread, thread_token_usage=totals)

    first, fork = "a" * 36, "b" * 36
    rows = record(first, 1, 1), record(first, 1, 2), record(first, 2, 4)
    logs.append(logs.codex_path(first), *logs.codex_start(first))
    for row in (rows[0], *rows):
        logs.append(logs.codex_path(first), row)
        budgeter_here("import")
    logs.append(logs.codex_path(fork), *logs.codex_start(fork), *rows, record(fork, 2, 6))
    budgeter_here("import")
    assert costs("--by", "session") == {first: 4, fork: 2}
