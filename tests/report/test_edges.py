"""Reports on homes and windows that are unusual, but must not mislead."""

import csv
from datetime import UTC, datetime, timedelta

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Entry
from tests.report.calls import OPUS, PRICES, desk_with, spend
from tests.report.test_causes import post
from tests.support import budgeter_here, costs, usd, write_session


def text(*flags):
    return budgeter_here("usage", *flags).stdout


def page(*flags):
    return text("--html", "-", *flags)


def test_sessions_without_a_cost_are_no_reason_to_import(home):
    spend(desk_with(home), fresh=10, model="ollama/llama3")
    assert "1 session(s) with no recorded cost" in text() and "import" not in text()


@pytest.mark.parametrize(
    ("flags", "said", "unsaid"),
    [
        ("--metric tokens --min 9000", "Without --min and --metric, there is $3.00", "import"),
        ("--min 100 --since 2026-07-01", "Without --min, there is $3.00", "use --since"),
        ("--agent codex", "$50.00 on record came from other machines", "$53.00"),
    ],
)
def test_an_empty_report_names_the_flag_that_hides_the_spend(home, flags, said, unsaid):
    spend(desk_with(home), output=30)
    usage = {"costAmount": 50}
    write_session(home, "far", [], importedFromMachine="box", agentId="codex", currentUsage=usage)
    assert said in text(*flags.split()) and unsaid not in text(*flags.split())


def test_a_refund_is_set_off_only_against_the_sessions_in_the_report(home):
    desk = desk_with(home)
    post(desk, -1, "stand-in", "a")
    spend(desk, output=30, name="b")
    spend(desk, fresh=900, name=SessionKey.in_terminal("claude", "c"))
    assert costs("--by", "cause", "--no-interactive") == {"output": 2}


def test_the_default_window_has_all_of_its_first_day(home):
    desk = desk_with(home)
    first_day = (datetime.now(UTC) - timedelta(30)).replace(hour=0, minute=0, second=0)
    desk.now = int(first_day.timestamp()) * 1000
    spend(desk, output=30)
    (row,) = csv.DictReader(text("--by", "day", "--csv").splitlines())
    assert (row["from"], row["deltaCost"]) == (f"{first_day:%Y-%m-%d}", "3")


@pytest.mark.parametrize("window", ["--since 9999-12-01", "--until 9999-12-01", "--since 2040-01"])
def test_a_window_far_ahead_has_its_dates_in_order(home, window):
    spend(desk_with(home), output=30)
    (row,) = csv.DictReader(text(*window.split(), "--csv").splitlines())
    assert row["from"] <= row["to"] and "</html>" in page(*window.split())


@pytest.mark.parametrize("until", ["0001-01-01", "1969-12-31", "1970-01-01"])
def test_a_window_far_back_has_a_page_without_spend(home, until):
    spend(desk_with(home), output=30)
    assert "No spend" in page("--until", until)


def test_the_page_has_both_sessions_that_share_an_id(home):
    desk = desk_with(home)
    for number in range(25):
        post(desk, 1, "reading", f"other-{number}")
    for owner, dollars in ("hydra", 1.5), ("terminal:claude", 2.5):
        desk.ledger.post(Entry(owner, desk.now, 0, owner, "zz", micro_cents=usd(dollars)))
    desk.flush()
    sessions = page().partition('id="sessions"')[2]
    assert "$2.50" in sessions and "$1.50" in sessions


def test_the_page_marks_no_estimate_of_under_a_cent(home):
    desk = desk_with(home)
    spend(desk, output=30)
    post(desk, 0.001, "estimate", model="m", estimated_micro_cents=usd(0.001))
    assert "~$" in text() and "~$" not in page()


def test_the_page_names_a_repository_without_its_path(home):
    post(desk_with(home), 3, "reading", folder="/home/me/toy", project="/home/me/toy")
    assert "<bdi>toy</bdi>" in page() and "/home/me" not in page()


def test_a_page_of_one_session_says_that_its_budget_has_more(home):
    spend(desk_with(home, f"{PRICES}[month]\nPERIOD=month\nHARD=100"), output=30)
    note = "Spend that this page leaves out counts toward it too."
    assert note in page("--session", "s") and note not in page()


@pytest.mark.parametrize(("subagent", "overlaps"), [("helper", True), ("", False)])
def test_findings_that_can_overlap_say_so(home, subagent, overlaps):
    desk = desk_with(home)
    for _ in range(5):
        spend(desk, 6, written=900, model=OPUS, subagent=subagent)
    for shown in text("--by", "cause"), page():
        assert "Compact sooner" in shown and ("their amounts up" in shown) == overlaps
