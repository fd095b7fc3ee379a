"""A pause lifts the home's own limits, and nothing else changes."""

import pytest

from hydra_budgeter.core.budgets.rules import max_cost_budget
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, MINUTE_MS
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import CutOff, Halt
from tests.core.desk import Desk, cut, key, outcome, texts, verdicts
from tests.core.test_hooks import hooked, step
from tests.support import usd

PAUSED = "Limits are paused until 2026-07-15 13:00 UTC."


@pytest.mark.parametrize(
    "conf",
    [
        "HARD=1",
        "HARD=0",
        "HARD=none\nTURNS=0",
        "HARD=1\nPERIOD=day\nSTRICT=true",
        "HARD=1\nWINDOW=5h",
        "HARD=1\nPER=session",
        "HARD=none\n[one]\nAGENT=a\nHARD=1",
    ],
)
def test_it_admits_and_counts_and_ends_by_itself(conf):
    desk = Desk(conf)
    desk.read(2, agent="a")
    assert not desk.admits()
    desk.pause(HOUR_MS)
    desk.now += HOUR_MS - 1
    assert desk.admits() and cut(desk.read(5)) == []
    desk.restart()
    assert desk.admits(agent="a")
    desk.now += 1
    assert not desk.admits() and desk.spent() == usd(5)


def test_nothing_is_kept_for_holds_and_a_waiting_prompt_goes_on():
    desk = Desk("HARD=10\nSTRICT=true\nRESERVE=10\nWAIT=10m")
    assert [outcome(desk.send_patiently(name)) for name in "ab"] == ["admitted", "waits"]
    desk.pause(HOUR_MS)
    assert verdicts(desk.review()) == [("b", "admitted")]


def test_a_prompt_whose_dialog_is_open_goes_on_without_a_grant():
    desk = Desk("HARD=1\nASK=5")
    desk.read(2)
    assert outcome(desk.send_patiently(may_ask=True)) == "waits"
    desk.pause(HOUR_MS)
    assert verdicts(desk.review()) == [("s", "admitted")]
    assert desk.account().granted_micro_cents == 0


@pytest.mark.parametrize("conf", ["HARD=1\nSTRICT=true", "HARD=none\n[turn]\nPER=turn\nHARD=1"])
def test_a_running_turn_is_cut_off_when_the_pause_is_ended(conf):
    desk = Desk(conf)
    desk.pause(HOUR_MS)
    assert desk.admits() and cut(desk.read(2)) == []
    assert cut(desk.pause(0)) == ["s"]


def test_a_halted_turn_goes_on_until_the_pause_runs_out():
    desk = hooked("STRICT=true\nHARD=2")
    assert desk.admits() and step(desk, 3) == [CutOff, Halt]
    desk.pause(MINUTE_MS)
    assert step(desk, 3) == []
    desk.now += MINUTE_MS
    assert step(desk) == [CutOff, Halt]


def test_a_turn_that_an_agent_starts_by_itself_runs():
    desk = Desk("HARD=0")
    desk.pause(HOUR_MS)
    assert cut(desk.handle(events.TurnStarted(key("s"))) + desk.wait(100)) == []


def test_a_warning_says_that_limits_are_paused_and_each_session_is_told_once():
    desk = Desk("SOFT=none\nHARD=1\nPERIOD=day")
    desk.pause(HOUR_MS)
    assert texts(desk.send()) == []
    at_limit = "Budget: spent $2.00 ≥ $1.00 hard limit."
    assert desk.texts(2) == [f"{at_limit} {PAUSED}"]
    assert [texts(desk.send(name)) for name in "oo"] == [[f"{PAUSED} {at_limit}"], []]


def test_a_new_pause_takes_the_place_of_a_longer_one():
    desk = Desk("HARD=0")
    desk.pause(DAY_MS)
    desk.pause(MINUTE_MS)
    desk.now += MINUTE_MS
    assert not desk.admits()


def test_a_clock_that_is_set_back_neither_revives_a_pause_nor_stretches_it():
    desk = Desk("HARD=0")
    desk.pause(HOUR_MS)
    desk.now -= MINUTE_MS
    assert desk.admits()
    desk.now += 2 * HOUR_MS
    assert not desk.admits()
    desk.now -= 90 * MINUTE_MS
    desk.restart()
    assert not desk.admits()
    desk.pause(HOUR_MS)
    desk.now -= 30 * DAY_MS
    assert not desk.admits()


def test_another_guard_follows_it():
    one, other = Desk("HARD=0"), Desk("HARD=0")
    one.pause(HOUR_MS)
    assert other.admits()
    one.pause(0)
    assert not other.admits()


def test_it_lifts_uncounted_but_not_the_ceiling_of_a_run():
    desk = Desk("UNCOUNTED=refuse")
    desk.send()
    desk.read(1, currency="EUR")
    assert not desk.admits()
    desk.pause(HOUR_MS)
    assert desk.admits()
    desk.read(2, currency="EUR")
    desk.rules = desk.rules._replace(budgets=(max_cost_budget(usd(1)), *desk.rules.budgets))
    desk.ledger.apply_rules(desk.rules)
    assert not desk.admits()
