"""What an import learns beside the cost: titles, turns and branches. A thousand tokens are $1."""

import os

import pytest

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.periods import DAY_MS, MINUTE_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.agents import logs
from tests.catchup.test_rebuild import began_days_ago
from tests.hooks.agent import PRICES
from tests.store.homes import sql
from tests.support import budgeter_here, costs, usage

START_MS = now_ms() - 7 * DAY_MS


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text(PRICES)


def user(minute, content="A secret.", **fields):
    at_ms = START_MS + minute * MINUTE_MS
    return {
        "type": "user",
        "timestamp": logs.stamp(at_ms),
        "message": {"content": content},
    } | fields


def call(minute, dollars, branch="main"):
    at_ms = START_MS + minute * MINUTE_MS
    return logs.claude_row(f"msg_{minute}", dollars * 1000, 0, at_ms=at_ms) | {"gitBranch": branch}


def write(*rows, session="s", subagent=""):
    return logs.append(logs.claude_path(session, subagent), *rows)


def turns():
    budgeter_here("import")
    return sorted(costs("--by", "turn").values())


def title():
    budgeter_here("import")
    return usage("--by", "session")["groups"][0]["title"]


def forget_details(home):
    """The ledger is left as an import made it that knew no turns, branches or titles."""
    sql(home, "UPDATE entries SET turn = '', branch = ''")
    sql(home, "UPDATE facts SET body = json_remove(body, '$.is_imported', '$.prompt_ms')")
    sql(home, "DELETE FROM facts WHERE kind = 'Named'")


def fold(home):
    with LedgerSync(home, Rules(budgets=())) as ledger_sync:
        while ledger_sync.store.fold(now_ms() - DAY_MS):
            pass
    assert sql(home, "SELECT DISTINCT basis FROM entries") == [("day",)]


RESULT = [{"type": "tool_result", "content": "ok"}]


@pytest.mark.parametrize("has_ids", [True, False], ids=["with ids", "older version"])
def test_a_turn_has_the_calls_from_its_prompt_to_the_next_with_its_subagents(has_ids):
    first, second = ({"promptId": name} if has_ids else {} for name in "ab")
    write(user(0, **first), call(1, 1), user(2, RESULT, **first), call(3, 2))
    write(user(5, isCompactSummary=True), user(6, isMeta=True), call(7, 4))
    write(user(10, **second), call(11, 16, "fix"))
    write(user(3), call(4, 8), user(12), call(13, 32, "HEAD"), subagent="a")
    assert turns() == [15, 48]
    assert costs("--by", "branch") == {"main": 15, "fix": 16, "(unknown)": 32}


def test_a_turn_goes_on_from_one_import_to_the_next():
    write(user(0, promptId="a"), call(1, 1))
    assert turns() == [1]
    write(user(2, RESULT, promptId="a"), call(3, 2), user(4, promptId="b"), call(5, 4))
    assert turns() == [3, 4]


def test_calls_that_were_imported_without_them_get_their_turns_and_branches(home):
    rows = user(0), call(1, 1), user(2), call(3, 2, "fix")
    parent = write(*rows, {"type": "ai-title", "aiTitle": "Parent"})
    os.utime(parent, (START_MS // 1000,) * 2)
    write(*rows, user(4), call(5, 4), session="fork")
    budgeter_here("import")
    forget_details(home)
    assert "nothing new" in budgeter_here("import").stdout
    assert turns() == [1, 2, 4]
    assert costs("--by", "branch") == {"main": 5, "fix": 2}
    assert "Parent" in [group["title"] for group in usage("--by", "session")["groups"]]


def test_a_turn_goes_on_after_its_earlier_calls_have_got_it(home):
    write(user(0), call(1, 1))
    budgeter_here("import")
    forget_details(home)
    write(call(2, 2))
    assert turns() == [3]
    write(call(3, 4))
    assert turns() == [7]


def test_reading_a_log_for_its_details_charges_nothing_whose_id_is_folded_away(home):
    rows = user(0), call(1, 2), user(2, RESULT)
    total = {"type": "cost-state", "totalCostUSD": 2.5}
    os.utime(write(*rows, total), (START_MS // 1000,) * 2)
    write(*rows, session="fork")
    budgeter_here("import")
    forget_details(home)
    fold(home)
    assert turns() == [2.5]


def test_a_fork_that_a_guard_has_read_is_not_charged_by_an_import_after_a_fold(home):
    began_days_ago(home, 10)
    rows = user(0), call(1, 2)
    write(*rows)
    write(*rows, session="fork")
    assert costs("--by", "agent") == {"claude": 2}
    fold(home)
    assert turns() == [2]


def test_the_title_is_the_agents_latest_until_the_user_gives_one(home):
    write({"type": "ai-title", "aiTitle": "First"})
    budgeter_here("import")
    write(user(0), call(1, 1), {"type": "last-prompt", "lastPrompt": "A secret."})
    assert title() == "First"
    write({"type": "ai-title", "aiTitle": "Second"})
    write({"type": "ai-title", "aiTitle": "A helper's"}, subagent="a")
    assert title() == "Second"
    write({"type": "custom-title", "customTitle": "A secret. (Branch 2)"})
    assert title() == "Second"
    write({"type": "custom-title", "customTitle": "Mine"})
    assert title() == "Mine"
    write({"type": "ai-title", "aiTitle": "Third"})
    assert title() == "Mine"
    stored = (path.read_bytes() for path in home.path.rglob("*") if path.is_file())
    assert not any(b"A secret" in data for data in stored)


@pytest.mark.parametrize("odd", [7, ["x"], {"name": "x"}])
def test_a_detail_of_another_type_costs_no_call(odd):
    write(call(1, 1, odd) | {"promptId": odd, "aiTitle": odd, "isCompactSummary": odd})
    assert turns() == [1]


def test_a_log_is_read_again_if_it_has_changed_without_growing():
    path = write(call(1, 1))
    budgeter_here("import")
    path.write_bytes(logs.line(call(2, 2)))
    os.utime(path, ns=((now_ms() + 1) * 10**6,) * 2)
    assert turns() == [3]
