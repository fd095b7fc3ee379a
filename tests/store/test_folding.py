"""Entries that are older than KEEP become daily sums."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.report.data_forms import as_json
from hydra_budgeter.report.query import Query, Window
from hydra_budgeter.report.totals import answer
from hydra_budgeter.store import folding
from tests.core.desk import DOLLAR_A_THOUSAND, Desk
from tests.store.homes import spent, sql
from tests.support import at, costs, until, usd

CONF = f"HARD=none\nESTIMATE=true\n{DOLLAR_A_THOUSAND}[month]\nPERIOD=month\nPER=session\nHARD=1e6"


def fold(desk, edge_ms):
    desk.flush()
    while desk.store.fold(edge_ms, desk.rules.zone):
        pass


def totals(desk):
    """Every figure that folding must keep."""
    accounts = [desk.account(name, each) for name in ("total", "month") for each in "ab"]
    found = [(each.spent_micro_cents, each.turns) for each in accounts]
    for by in (), ("session",), ("model", "project"), ("branch",):
        for bucket in None, "day":
            query = Query("USD", "USD", bucket and Window(0, None), bucket, by, desk.rules.zone)
            found.append(as_json(answer(desk.home, [query], pytest.fail)[0]))
    return found


_STEP = st.tuples(
    st.integers(1, 7 * HOUR_MS),
    st.sampled_from("ab"),
    st.sampled_from(["prompt", "call", "call", "subagent", "reset"]),
    st.integers(1, 9),
)


@settings(max_examples=25)
@given(
    steps=st.lists(_STEP, min_size=5, max_size=30),
    zone=st.sampled_from(["UTC", "Asia/Kathmandu", "America/Los_Angeles"]),
    kept_ms=st.integers(-2 * DAY_MS, DAY_MS),
)
def test_no_total_changes(steps, zone, kept_ms, monkeypatch):
    monkeypatch.setattr(folding, "STEP_ENTRIES", 3)
    desk = Desk.in_new_home(f"TIMEZONE={zone}\n{CONF}", "2026-07-30T12:00")
    for pause_ms, name, kind, size in steps:
        desk.now += pause_ms
        if kind == "prompt":
            desk.send(name, branch=f"b{size % 2}", project=f"p{size % 3}", folder="/x")
        elif kind == "reset":
            desk.reset("month")
        else:
            subagent = f"helper-{size}" * (kind == "subagent")
            desk.log(desk.logged(size, subagent=subagent), name=name)
    for name in "ab":
        desk.close(name)
    desk.restart()
    before = totals(desk)
    fold(desk, desk.now - kept_ms)
    assert totals(desk) == before
    desk.restart()
    assert totals(desk) == before


def test_old_turns_are_gone_and_new_ones_stay(home):
    desk = Desk(CONF)
    for _ in range(2):
        for _ in range(3):
            desk.now += HOUR_MS
            desk.send(title="Tidy up", model="m")
            desk.log(desk.logged(1))
        desk.now += 5 * DAY_MS
    fold(desk, desk.now - 7 * DAY_MS)
    assert sql(home, "SELECT micro_cents, turns FROM entries WHERE basis = 'day'") == [(usd(3), 3)]
    found = costs("--by", "turn")
    assert (found.pop("(other spend) Tidy up"), list(found.values())) == (3, [1, 1, 1])


def test_a_folded_call_is_not_charged_again_when_its_log_is_read_anew():
    desk = Desk(CONF)
    calls = desk.logged(1), desk.logged(2)
    desk.log(*calls)
    desk.now += 5 * DAY_MS
    fold(desk, desk.now - DAY_MS)
    desk.restart()
    desk.log(*calls, desk.logged(4), is_missed=True)
    assert desk.spent() == usd(7)


def test_a_guard_that_has_not_read_the_entries_yet_counts_them_once():
    behind, desk = Desk(CONF), Desk(CONF)
    desk.log(desk.logged(1))
    desk.flush()
    assert behind.spent() == usd(1)
    desk.log(desk.logged(2), desk.logged(4))
    fold(desk, desk.now + 2 * DAY_MS)
    assert (behind.spent(), desk.spent()) == (usd(7), usd(7))


def spend_a_dollar_on(desk, *moments):
    for moment in moments:
        desk.now = at(moment)
        desk.log(desk.logged(1))
        desk.flush()


def test_a_clock_that_is_far_ahead_for_some_hours_proves_nothing():
    desk = Desk(CONF)

    def proven():
        return desk.store.look_up(folding.proven_time_ms)

    spend_a_dollar_on(desk, "2026-07-15T12:00")
    assert proven() == 0
    spend_a_dollar_on(desk, "2031-03-01T23:00", "2031-03-02T01:00")
    assert proven() == at("2026-07-15T00:00")
    spend_a_dollar_on(desk, "2026-07-16T12:00", "2040-01-01T23:00", "2040-01-02T01:00")
    assert proven() == at("2026-07-16T00:00"), "nor does a second such slip"
    spend_a_dollar_on(desk, "2026-07-17T12:00", "2026-07-18T12:00", "2026-07-19T12:00")
    assert proven() == at("2026-07-17T00:00")


async def test_a_running_guard_folds_by_the_setting_and_not_by_its_clock_alone(home, daemon):
    """To this ledger, whose last days are in March 2025, the present clock is far ahead."""
    desk = Desk(CONF, "2025-01-15T12:00")
    days = "01-15", "01-15", "02-15", "03-01", "03-02"
    spend_a_dollar_on(desk, *(f"2025-{day}T12:00" for day in days))
    desk.now = now_ms()
    desk.log(desk.logged(1))
    desk.flush()
    desk.kill()
    await daemon.start("KEEP=30d")

    def bases():
        return [basis for (basis,) in sql(home, "SELECT basis FROM entries ORDER BY at_ms")]

    await until(lambda: "day" in bases())
    await daemon.stop_guard()
    assert (bases(), spent(home)) == (["day", "call", "call", "call", "call"], 6)
