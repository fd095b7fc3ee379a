"""`usage` over a ledger, with and without hydra's records beside it."""

import csv
import io
import json
import shutil
from contextlib import closing
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.report.query import GROUPINGS, Query, month_of, window_of
from hydra_budgeter.report.totals import answer
from hydra_budgeter.store.database import Database
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, key
from tests.store.homes import edited, spent
from tests.support import at, budgeter_here, costs, usage, write_session

CONF = f"HARD=none\nESTIMATE=true\n{DOLLAR_A_THOUSAND}[price:dear]\nINPUT=2000\nOUTPUT=4000\n"
APP = {"agent": "claude", "model": "m", "folder": "/x/app", "project": "example.org/acme/app"}
SITE = {"agent": "codex", "model": "m", "folder": "/x/site"}
JULY = "--month", "2026-07"


@pytest.fixture
def night():
    """$1, then $6 and a subagent's $2, in one session. The next month, $16 in another."""
    desk = Desk(CONF, "2026-07-15T23:00")
    desk.send("session_a1", title="Fix the login", branch="main", **APP)
    desk.log(desk.logged(1), name="session_a1")
    desk.now += 2 * HOUR_MS
    desk.send("session_a1", branch="fix")
    dear = Call("dear", desk.now, "dear", CallUsage(Tokens(1000, 1000)))
    desk.log(dear, desk.logged(2, subagent="helper"), name="session_a1")
    desk.end("session_a1")
    desk.now = at("2026-08-01T00:00")
    desk.send("session_b1", title="=Redo the site", **SITE)
    desk.log(desk.logged(16), name="session_b1")
    desk.end("session_b1")
    desk.flush()
    return desk


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        ("model", {"m": 19, "dear": 6}),
        ("agent", {"codex": 16, "claude": 9}),
        ("subagent", {"(main agent)": 23, "helper": 2}),
        ("project", {"(no project)": 16, "example.org/acme/app": 9}),
        ("branch", {"(unknown)": 16, "fix": 8, "main": 1}),
        (
            "turn",
            {
                "2026-08-01 00:00:00 =Redo the site": 16,
                "2026-07-16 01:00:00 Fix the login": 8,
                "2026-07-15 23:00:00 Fix the login": 1,
            },
        ),
    ],
)
def test_groups_outlive_sessions_and_resets(night, by, expected):
    assert list(costs("--by", by).items()) == list(expected.items())
    budgeter_here("reset")
    assert costs("--by", by) == expected


def test_clones_that_differ_in_letter_case_are_one_project_but_folders_are_not():
    desk = Desk(CONF)
    projects = "example.org/Acme/App", "example.org/acme/app", "/x/Site", "/x/site"
    for name, project, dollars in zip("abcd", projects, (1, 2, 4, 8), strict=True):
        desk.send(name, **APP | {"project": project})
        desk.log(desk.logged(dollars), name=name)
    desk.flush()
    assert costs("--by", "project") == {"example.org/Acme/App": 3, "/x/Site": 4, "/x/site": 8}


def test_several_groupings_make_a_group_of_each_combination(night):
    groups = usage("--by", "dir", "--by", "model")["groups"]
    assert [(list(each["keys"].items()), each["items"][0]["deltaCost"]) for each in groups] == [
        ([("dir", "/x/site"), ("model", "m")], 16),
        ([("dir", "/x/app"), ("model", "dear")], 6),
        ([("dir", "/x/app"), ("model", "m")], 3),
    ]


@pytest.mark.parametrize(
    ("flags", "cost"),
    [
        ("--session a1", 9),
        ("--agent CL*", 9),
        ("--agent claude --agent codex", 25),
        ("--model d*", 6),
        ("--project */acme/*", 9),
        ("--project app --model m", 3),
        ("--project none-such", 0),
        ("--month 2026-07", 9),
        ("--month 2026-07 --tz America/New_York", 25),
        ("--since 2026-07-16T00:30 --until 2026-07-31", 8),
    ],
)
def test_filters(night, flags, cost):
    assert usage(*flags.split())["row"]["deltaCost"] == cost


@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        (["--session", "1"], 1, "is in 2 ids: session_a1, session_b1"),
        (["--session", "%"], 1, 'no session has "%"'),
        (["--session", ""], 1, "it is empty"),
        (["--month", "2026-13"], 1, "is not a month"),
        ([*JULY, "--since", "7d"], 2, "whole window"),
        (["--by", "colour"], 1, "--by"),
    ],
)
def test_a_bad_flag_is_named(night, flags, code, said):
    assert said in budgeter_here("usage", *flags, code=code).stderr


@pytest.mark.parametrize(
    ("word", "first", "after"),
    [
        ("this-week", "2026-03-29T22:00", "2026-04-05T22:00"),
        ("last-week", "2026-03-22T23:00", "2026-03-29T22:00"),
        ("this-month", "2026-03-31T22:00", "2026-04-30T22:00"),
        ("last-month", "2026-02-28T23:00", "2026-03-31T22:00"),
    ],
)
def test_calendar_windows_follow_the_zone(word, first, after):
    now_ms, zone = at("2026-03-31T22:30"), ZoneInfo("Europe/Amsterdam")
    assert window_of(word, word, None, zone, now_ms) == (at(first), at(after))


def test_last_month_in_january():
    new_year = at("2027-01-01T00:00")
    assert month_of("last-month", UTC, new_year) == (at("2026-12-01T00:00"), new_year)


def test_billed_tokens_and_the_subagents_share(night):
    row = usage(*JULY)["row"]
    billed = "inputTokens", "outputTokens", "cacheWriteTokens", "cacheReadTokens"
    assert [row[name] for name in billed] == [4000, 1000, 0, 0]
    text = budgeter_here("usage", *JULY).stdout
    assert "All sessions  $9.00      5k" in text
    assert text.endswith("Subagents spent $2.00 of the total (22%).\n")
    assert budgeter_here("usage", "--agent", "codex").stdout.endswith("$16.00     16k\n")
    rows = list(
        csv.DictReader(io.StringIO(budgeter_here("usage", "--by", "session", "--csv").stdout))
    )
    assert [(each["title"], each["inputTokens"]) for each in rows] == [
        ("'=Redo the site", "16000"),
        ("Fix the login", "4000"),
    ]


def test_an_estimate_is_in_its_group_and_marked():
    desk = Desk(CONF)
    desk.send(**SITE)
    desk.call(2000)
    desk.end()
    desk.flush()
    (group,) = usage("--by", "agent")["groups"]
    assert (group["items"][0]["deltaCost"], group["items"][0]["estimatedCost"]) == (2, 2)
    assert "codex  ~$2.00" in budgeter_here("usage", "--by", "agent").stdout
    (row,) = csv.DictReader(io.StringIO(budgeter_here("usage", "--csv").stdout))
    assert float(row["estimatedCost"]) == float(row["deltaCost"]) == 2


def test_one_row_by_folder_says_how_to_split_it(night):
    hint = "add --depth 2 or use --by project"
    assert hint in budgeter_here("usage", "--by", "dir", "--dir", "/").stdout
    assert hint not in budgeter_here("usage", "--by", "dir").stdout
    assert hint not in budgeter_here("usage", "--by", "dir", "--agent", "codex").stdout


@pytest.mark.parametrize("window", [(), JULY])
def test_records_add_only_what_the_ledger_never_saw(home, window):
    desk = Desk("HARD=none")
    desk.read(2, "both", model="first")
    desk.read(5, "both", model="second")
    desk.flush()
    seen = [("2026-07-15T11:59", 2), ("2026-07-15T12:00", 5)]
    write_session(home, "both", seen, currentModel="second")
    write_session(home, "unseen", [("2026-07-14T09:00", 16)], currentModel="other")
    assert costs("--by", "model", *window) == {"other": 16, "second": 3, "first": 2}
    write_session(home, "both", [*seen, ("2026-07-16T08:00", 9)], currentModel="second")
    assert costs("--by", "session", *window) == {"unseen": 16, "both": 9}
    shutil.rmtree(home.sessions)
    assert costs("--by", "session", *window) == {"both": 5}


def test_the_npm_packages_totals_are_not_added_to_their_records(home):
    sessions = {name: {"cost": 3, "currency": "USD"} for name in ("kept", "deleted")}
    home.state.write_text(json.dumps({"version": 1, "sessions": sessions}))
    write_session(home, "kept", [("2026-07-14T09:00", 1), ("2026-07-15T09:00", 3)])
    for _ in ("before the migration", "after it"):
        assert costs("--by", "session") == {"deleted": 3, "kept": 3}
        assert costs("--by", "session", "--since", "2026-07-15") == {"kept": 2}
        Desk()


@pytest.mark.parametrize("mishap", ["no reading yet", "older tables", "a lost ledger"])
def test_what_an_own_price_leaves_of_a_reported_total_is_no_spend(home, mishap):
    desk = Desk(CONF, "2026-07-15T11:00")
    desk.reset()
    desk.now += HOUR_MS
    desk.send(model="m")
    desk.log(desk.logged(2))
    if mishap != "no reading yet":
        desk.read(10)
    desk.close()
    desk.flush()
    desk.kill()
    write_session(home, "s", [("2026-07-15T12:01", 10)], currentModel="m")
    if mishap == "older tables":
        forget_earlier_spend(home)
    elif mishap == "a lost ledger":
        home.ledger.unlink()
    Desk(CONF)
    assert spent(home) == usage()["row"]["deltaCost"] == usage(*JULY)["row"]["deltaCost"] == 2


def forget_earlier_spend(home):
    """As a tally is that an earlier version stored."""
    with closing(Database.open(home.ledger)) as database, database.transaction(writes=True):
        counted = database.counted(key("s"))._replace(earlier_micro_cents=None)
        database.set_head(database.append(database.head(), [counted])[0])


def test_an_older_tally_still_shows_what_came_before_its_entries(home):
    desk = Desk("HARD=none")
    desk.handle(events.Loaded(key("s"), SpendLabels()))
    desk.read(7)
    desk.send()
    desk.read(10)
    desk.flush()
    forget_earlier_spend(home)
    write_session(home, "s", [("2026-07-01T12:00", 7), ("2026-07-15T12:01", 10)])
    assert (spent(home), usage()["row"]["deltaCost"]) == (3, 10)


@pytest.mark.parametrize("flag", ["--agent", "--model", "--project"])
def test_a_glob_of_one_quoted_space_matches_nothing(night, flag):
    assert costs(*JULY, "--by", "model", flag, "' '") == {}


def test_an_edit_lowers_the_groups_that_it_takes_from(night, home):
    home.state.write_bytes(edited(home.state.read_bytes(), session_a1=6))
    night.flush()
    assert costs(*JULY, "--by", "subagent") == {"(main agent)": 6, "helper": 0}
    assert costs(*JULY, "--by", "branch") == {"fix": 5, "main": 1}
    assert costs(*JULY, "--by", "turn") == {
        "2026-07-16 01:00:00 Fix the login": 5,
        "2026-07-15 23:00:00 Fix the login": 1,
    }


def test_each_turn_has_its_own_context(home):
    desk = Desk("HARD=none")
    for total, context_tokens in (1, 1000), (3, 5000):
        desk.now += HOUR_MS
        desk.send()
        desk.call(context_tokens)
        desk.read(total)
    desk.flush()
    groups = usage("--by", "turn")["groups"]
    assert [group["items"][0]["contextTokens"] for group in groups] == [5000, 1000]


def test_it_only_reads(night, home):
    def stored():
        return home.state.read_bytes(), home.ledger.read_bytes()

    night.kill()
    before = stored()
    budgeter_here("usage", "--by", "turn")
    budgeter_here("log")
    assert stored() == before


_STEP = st.tuples(
    st.integers(1, 9 * HOUR_MS),
    st.sampled_from("ab"),
    st.sampled_from(["prompt", "reading", "call", "subagent", "context", "end"]),
    st.integers(1, 99_999),
)


@settings(max_examples=40)
@given(
    steps=st.lists(_STEP, min_size=1, max_size=25),
    zone=st.sampled_from(["UTC", "Asia/Kathmandu", "America/Los_Angeles"]),
    by=st.lists(st.sampled_from(GROUPINGS), min_size=1, max_size=2, unique=True),
    bucket=st.sampled_from([None, "day"]),
)
def test_usage_and_status_agree_to_the_micro_cent(steps, zone, by, bucket):
    odd_price = "[price:m]\nINPUT=0.37\nOUTPUT=1.11\n"
    conf = f"HARD=none\nESTIMATE=true\nTIMEZONE={zone}\n[week]\nPERIOD=week\nHARD=1e6\n{odd_price}"
    desk, totals = Desk.in_new_home(conf, "2026-07-18T12:00"), dict.fromkeys("ab", 0)
    for pause_ms, name, kind, size in steps:
        desk.now += pause_ms
        if kind == "prompt":
            desk.send(name, **(APP if size % 2 else SITE))
        elif kind == "reading":
            totals[name] += size
            desk.read(totals[name] / 10**8, name)
        elif kind == "context":
            desk.call(size, name)
        elif kind == "end":
            desk.end(name)
        else:
            subagent = "helper" * (kind == "subagent")
            desk.log(desk.logged(size / 1000, subagent=subagent), name=name)
    for name in totals:
        desk.close(name)
    desk.flush()
    week = window_of("this-week", "this-week", None, desk.rules.zone, desk.now)
    for budget, window in ("total", window_of(None, None, None, UTC, 0)), ("week", week):
        query = Query("USD", "USD", window, bucket, tuple(by), desk.rules.zone)
        (report,) = answer(desk.home, [query], pytest.fail)
        assert report.total.figures.spent_micro_cents == desk.spent(budget)
        groups = (group.figures.spent_micro_cents for group in report.groups.values())
        assert sum(groups) == desk.spent(budget)
