"""What `usage` calls its rows, its CSV's dates, and what it says when it has nothing."""

import csv
import io
import re

import pytest

from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Report, answer
from tests.core.desk import DOLLAR_A_THOUSAND, Desk
from tests.support import budgeter_here, costs, usage, write_session

CONF = f"HARD=none\nESTIMATE=true\n{DOLLAR_A_THOUSAND}"
APP = {"agent": "claude", "model": "m", "folder": "/x/app", "project": "example.org/acme/shop"}
FIRST, SECOND, UNTITLED = (f"019a0000-0000-7000-8000-0000{end * 8}" for end in "abc")


@pytest.fixture
def summer():
    """Two sessions of one title spend $4 and $2 in July. A third spends $1, and $7 in August."""
    desk = Desk(CONF, "2026-07-31T20:00")
    for name, title, dollars in (FIRST, "Fix it", 4), (SECOND, "Fix it", 2), (UNTITLED, "", 1):
        desk.now += HOUR_MS
        desk.send(name, title=title, **APP)
        desk.log(desk.logged(dollars), name=name)
    desk.now += 4 * DAY_MS
    desk.send(UNTITLED)
    desk.log(desk.logged(7, subagent="helper"), name=UNTITLED)
    for name in FIRST, SECOND, UNTITLED:
        desk.close(name)
    desk.flush()


def table(*flags):
    lines = budgeter_here("usage", *flags, env={"COLUMNS": "120"}).stdout.split("\n\n")[0]
    without_tokens = (re.sub(r" +\d+k$", "", line) for line in lines.splitlines()[3:])
    return [" ".join(line.split()) for line in without_tokens]


def sheet(*flags):
    return list(csv.DictReader(io.StringIO(budgeter_here("usage", "--csv", *flags).stdout)))


def test_a_table_has_each_sessions_label_and_enough_of_its_id(summer):
    assert table("--by", "session") == [
        "claude in shop, 2026-07-31 23:00 cccccccc $8.00",
        "Fix it aaaaaaaa $4.00",
        "Fix it bbbbbbbb $2.00",
    ]
    assert usage("--session", "bbbbbbbb")["row"]["deltaCost"] == 2
    assert costs("--by", "session") == {UNTITLED: 8, FIRST: 4, SECOND: 2}


def test_turns_and_subagents_have_the_start_of_a_session_from_before_the_window(summer):
    label = "claude in shop, 2026-07-31 23:00 cccccccc $7.00"
    assert table("--by", "turn", "--month", "2026-08") == [f"2026-08-04 23:00:00 · {label}"]
    assert table("--by", "subagent", "--month", "2026-08") == [f"helper {label}"]


def test_ids_that_end_alike_are_shown_whole(home):
    for name in "first_of_those_sessions", "other_of_those_sessions":
        write_session(home, name, [("2026-01-01T10:00", 1)], title="Same")
    assert table("--by", "session") == [
        "Same first_of_those_sessions $1.00",
        "Same other_of_those_sessions $1.00",
    ]


def test_a_record_without_a_title_is_named_by_its_start(home):
    rows = [("2026-01-01T10:00", 1)]
    write_session(home, "s", rows, cwd="/x/site", createdAt="2025-12-31T23:30:00Z")
    assert table("--by", "session", "--tz", "Europe/Paris") == [
        "pretend in site, 2026-01-01 00:30 s $1.00"
    ]


def test_a_sheet_has_the_cost_and_the_dates_of_its_window(summer):
    (row,) = sheet("--month", "2026-08", "--by", "session")
    assert list(row.items())[:6] == [
        ("label", "claude in shop, 2026-07-31 23:00"),
        ("title", ""),
        ("sessionId", UNTITLED),
        ("from", "2026-08-01"),
        ("to", "2026-08-31"),
        ("deltaCost", "7"),
    ]
    assert "costAmount" not in row


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ("--until 2026-07-31", [("", "2026-07-31", "7")]),
        ("--month 2026-08 --tz Asia/Tokyo", [("2026-08-01", "2026-08-31", "14")]),
        ("--month 2026-07 --by week", [("2026-07-27", "2026-07-31", "7")]),
        ("--month 2026-08 --by hour", [("2026-08-04", "2026-08-04", "7")]),
        (
            "--since 2026-07-10 --by month",
            [("2026-07-10", "2026-07-31", "7"), ("2026-08-01", "2026-08-31", "7")],
        ),
    ],
)
def test_a_rows_dates_are_within_its_window_and_its_bucket(summer, flags, rows):
    assert [(row["from"], row["to"], row["deltaCost"]) for row in sheet(*flags.split())] == rows


def test_an_open_window_ends_today(summer, monkeypatch):
    monkeypatch.setattr("hydra_budgeter.cli.usage.now_ms", lambda: 1_786_000_000_000)
    for flags in (), ("--by", "month"):
        assert sheet("--since", "2026-08", *flags)[0]["to"] == "2026-08-06"


def test_by_a_size_of_time_means_bucket(summer):
    window = "--since", "2026-07"
    by_day = usage(*window, "--by", "day,agent", "--bucket", "day")
    assert by_day == usage(*window, "--by", "agent", "--bucket", "day")
    said = budgeter_here("usage", "--by", "day", "--bucket", "week", code=2).stderr
    assert "--by day and --bucket week" in said


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--month 2026-06", "In all, $14.00 was spent from 2026-07-31 to 2026-08-04."),
        ("--month 2026-06 --tz Asia/Tokyo", "from 2026-08-01 to 2026-08-05."),
        ("--month 2026-06 --tz America/Lima", "from 2026-07-31 to 2026-08-04."),
        ("--month 2026-08 --session aaaa", "In all, $4.00 was spent on 2026-07-31."),
        ("--month 2026-08 --min 9", "Without --min, there is $7.00 in this window."),
        ("--month 2026-06 --agent codex", "Without --agent, there is $14.00 on record."),
        ("--currency EUR", "There is spend in USD. Add --currency USD"),
        ("--currency EUR --month 2026-06", "There is spend in USD."),
    ],
)
def test_an_empty_report_says_where_the_spend_is(summer, flags, said):
    text = budgeter_here("usage", *flags.split()).stdout
    assert said in text and "import" not in text
    assert said in budgeter_here("usage", *flags.split(), "--json").stderr


def test_an_empty_report_names_spend_from_another_machine(home):
    write_session(home, "s", [], importedFromMachine="far", currentUsage={"costAmount": 6})
    assert "$6.00 on record came from other machines" in budgeter_here("usage", "--csv").stderr


def test_titles_without_a_page_is_explained(summer):
    assert "--titles is for --html" in budgeter_here("usage", "--titles").stderr


@pytest.fixture
def many_turns(home):
    """130 turns in two sessions, which cost $1 to $130 in no order."""
    for name, start in ("odd", 1), ("even", 2):
        dollars = sorted(range(start, 131, 2), key=lambda each: each * 37 % 131)
        times = (f"2026-01-01T{start}{n // 60}:{n % 60:02}" for n in range(65))
        rows = [(time, sum(dollars[: n + 1])) for n, time in enumerate(times)]
        write_session(home, name, rows, createdAt="2026-01-01T00:00:00Z")


def test_a_table_by_turn_has_the_most_expensive_and_one_row_for_the_rest(many_turns):
    rows = table("--by", "turn")
    assert [row.split()[-1] for row in rows[:50]] == [f"${n}.00" for n in range(130, 80, -1)]
    assert rows[50:] == ["80 more turns $3,240.00"]
    assert len(usage("--by", "turn")["groups"]) == len(sheet("--by", "turn")) == 130


def test_a_report_with_few_rows_never_holds_many(many_turns, home, monkeypatch):
    held, add_to = [], Report._add_to
    monkeypatch.setattr(
        Report, "_add_to", lambda self, *rest: (held.append(len(self.groups)), add_to(self, *rest))
    )
    (report,) = answer(home, [Query("USD", "USD", by=("turn",), most_rows=3)], pytest.fail)
    assert len(report.largest_first()) == 3 and max(held) == 7
    assert (report.rest_count, report.rest.spent_micro_cents) == (127, 8128 * 10**8)


def test_findings_are_in_the_table_the_json_and_the_page():
    """100,000 tokens are written at $50 a million, and again after a pause. A read costs $10."""
    conf = "HARD=none\n[price:m]\nINPUT=40\nOUTPUT=1\nCACHE_WRITE=50\nCACHE_READ=10"
    desk = Desk(conf)
    desk.send(FIRST, title="Secret <plan>", **APP)
    for name in "before", "after":
        desk.now += 2 * HOUR_MS
        desk.log(Call(name, desk.now, "m", CallUsage(Tokens(0, 0, 100_000))), name=FIRST)
    desk.close(FIRST)
    desk.flush()
    desk.home.conf.write_text(conf)
    assert "$4.00 of the total (40%). To see why, use --by cause." in budgeter_here("usage").stdout
    text = budgeter_here("usage", "--by", "cause", "--by", "model").stdout
    assert "\n1. " in text and "\n   $4.00  Secret <plan> [aaaaaaaa]\n" in text
    (finding,) = usage("--by", "cause")["findings"]
    assert finding["sessions"] == [{"id": FIRST, "title": "Secret <plan>", "cost": 4}]
    page = budgeter_here("usage", "--html", "-").stdout
    assert finding["advice"] in page and "Secret" not in page
    titled = budgeter_here("usage", "--html", "-", "--titles").stdout
    assert "Secret &lt;plan&gt;" in titled.partition('id="findings"')[2].partition("</ol>")[0]
