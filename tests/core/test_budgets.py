from zoneinfo import ZoneInfo

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, bounds
from hydra_budgeter.core.session import events
from tests.core.desk import Desk, cut, key, texts
from tests.support import at, usd


def test_eight_prompts_at_once_get_the_two_dollars_that_are_left():
    desk = Desk("STRICT=true\nRESERVE=1")
    desk.read(8)
    verdicts = [desk.refusal(f"s{number}") for number in range(8)]
    assert [verdict is not None for verdict in verdicts] == [False] * 2 + [True] * 6
    assert "running turns hold the rest ($2.00)" in verdicts[-1].message.text


def test_a_lone_session_is_never_refused_below_the_limit():
    desk = Desk("STRICT=true\nRESERVE=50")
    desk.read(9.99)
    assert desk.admits() and desk.admits()


def test_what_a_turn_spends_comes_out_of_its_hold():
    desk = Desk("STRICT=true\nRESERVE=1")
    desk.send()
    desk.read(0.3)
    assert desk.account().held_micro_cents == usd(0.7)
    desk.read(2)
    assert desk.account().held_micro_cents == 0


def test_twenty_cancelled_turns_hold_nothing():
    desk = Desk("STRICT=true\nRESERVE=0.1")
    assert all(desk.admits(f"s{number}") for number in range(20))
    assert desk.account().held_micro_cents == usd(2)
    for number in range(20):
        desk.end(f"s{number}")
    assert desk.account().held_micro_cents == 0


def test_the_automatic_hold_is_a_tenth_and_then_the_agents_last_twenty_turns():
    desk = Desk("STRICT=true\nHARD=1000")
    desk.send(agent="a")
    assert desk.account().held_micro_cents == usd(100)
    total = 0
    for cost in [50] + [1, 3] * 10:
        desk.send()
        desk.read(total := total + cost)
        desk.end()
    desk.restart()
    desk.send(agent="a")
    desk.send("other", agent="b")
    assert desk.account().held_micro_cents == usd(102)


def test_the_limit_cuts_off_each_covered_turn_once():
    desk = Desk("STRICT=true\nRESERVE=0\nHARD=99\n[mine]\nAGENT=a\nHARD=2")
    for name, agent in ("one", "a"), ("two", "a"), ("three", "b"):
        desk.send(name, agent=agent)
    assert sorted(cut(desk.read(2, "one"))) == ["one", "two"]
    assert cut(desk.read(3, "one")) == []


def test_without_strict_only_a_turns_own_budget_cuts_off():
    desk = Desk("HARD=5\n[ask]\nPER=turn\nHARD=20")
    desk.send()
    assert cut(desk.read(19)) == []
    assert cut(desk.read(20)) == ["s"]


def test_a_turns_own_limit_warns_too_as_the_turn_may_be_over_already():
    desk = Desk("[ask]\nPER=turn\nHARD=2")
    desk.send()
    assert desk.texts(3)[0].startswith('Budget "ask" for this turn: spent $3.00 ≥ $2.00')


def test_each_turn_starts_at_zero_and_keeps_its_spend_over_a_reload():
    conf = "HARD=99\n[ask]\nPER=turn\nHARD=1"
    desk = Desk(conf)
    desk.send()
    desk.read(0.9)
    assert desk.admits()
    assert cut(desk.read(1.8)) == []
    desk.configure(conf)
    assert cut(desk.read(1.9)) == ["s"]


def test_a_lowered_limit_refuses_the_next_prompt_and_cuts_off_under_strict():
    desk = Desk("STRICT=true")
    desk.send()
    desk.read(4)
    assert cut(desk.configure("STRICT=true\nHARD=3")) == ["s"]
    assert not desk.admits()


def test_the_last_turn_is_announced_and_a_turn_after_it_is_cut_off():
    desk = Desk("[few]\nTURNS=1")
    assert "used 1 of 1 turns" in texts(desk.send())[0]
    desk.end()
    assert cut(desk.handle(events.TurnStarted(key("s")))) == ["s"]
    assert desk.account("few").turns == 1


def test_a_month_in_tokyo():
    desk = Desk("PERIOD=month\nTIMEZONE=Asia/Tokyo")
    desk.read(10)
    refusal = desk.refusal()
    assert refusal.account.span.closes_ms == at("2026-07-31T15:00:00")
    assert refusal.message.text == (
        "Budget exceeded: spent $10.00 ≥ $10.00 hard limit. It reopens at "
        "2026-08-01 00:00 JST. To lift it now: budgeter grant 3"
    )


@pytest.mark.parametrize(
    ("period", "zone", "moment", "start", "hours"),
    [
        ("day", "Europe/Amsterdam", "2026-03-29T12:00", "2026-03-28T23:00", 23),
        ("day", "Europe/Amsterdam", "2026-10-25T12:00", "2026-10-24T22:00", 25),
        ("day", "America/Santiago", "2026-09-06T12:00", "2026-09-06T04:00", 23),
        ("hour", "Europe/Amsterdam", "2026-10-25T01:30", "2026-10-25T01:00", 1),
        ("hour", "Asia/Kathmandu", "2026-07-15T12:00", "2026-07-15T11:15", 1),
        ("week", "UTC", "2026-07-19T23:59", "2026-07-13T00:00", 168),
        ("month", "UTC", "2028-02-29T12:00", "2028-02-01T00:00", 29 * 24),
    ],
)
def test_periods_follow_the_calendar(period, zone, moment, start, hours):
    assert bounds(period, at(moment), ZoneInfo(zone)) == (at(start), at(start) + hours * HOUR_MS)


def test_spend_falls_on_its_side_of_midnight():
    desk = Desk("PERIOD=day\n[ever]\nHARD=99", "2026-07-15T23:59")
    desk.read(4)
    desk.now = at("2026-07-16T00:01")
    desk.read(5)
    assert (desk.spent(), desk.spent("ever")) == (usd(1), usd(5))


def test_a_day_ends_while_the_guard_is_stopped_and_a_clock_set_back_reopens_nothing():
    desk = Desk("PERIOD=day")
    desk.read(11)
    desk.now += DAY_MS
    desk.restart()
    assert desk.admits()
    desk.read(21)
    desk.now -= 5 * DAY_MS
    desk.restart()
    assert not desk.admits()


def test_caught_up_spend_goes_to_its_own_period():
    desk = Desk("PERIOD=day\n[ever]\nHARD=99")
    rows = [Recorded(desk.now - DAY_MS, Reading(usd(20))), Recorded(desk.now - 1, Reading(usd(21)))]
    desk.handle(
        events.RecordsRead(key("s"), SpendLabels(), History(0, rows, Reading(usd(21)), 1, desk.now))
    )
    assert (desk.spent(), desk.spent("ever")) == (usd(1), usd(21))


def test_a_grant_lasts_until_the_period_ends():
    desk = Desk("PERIOD=day")
    desk.read(11)
    desk.grant("total", 5)
    desk.read(14.99)
    assert desk.admits()
    assert desk.texts(15)[0].startswith("Budget: spent $15.00 ≥ $15.00 hard limit.")
    assert not desk.admits()
    desk.now += DAY_MS
    assert desk.account().hard_micro_cents == usd(10)


def test_a_new_budget_starts_with_the_mornings_charges_and_removing_it_is_no_reset():
    desk = Desk(now="2026-07-15T08:00")
    desk.read(3)
    desk.now += 4 * HOUR_MS
    for conf in ("[daily]\nPERIOD=day\nHARD=2", "", "[daily]\nPERIOD=day\nHARD=3"):
        desk.configure(conf)
    assert desk.spent("daily") == usd(3)


def test_a_named_reset_clears_one_budget_from_that_moment():
    desk = Desk("[other]\nHARD=5")
    desk.read(3)
    desk.grant("total", 1)
    desk.reset("total")
    desk.read(4)
    desk.restart()
    assert (desk.spent(), desk.spent("other")) == (usd(1), usd(4))
    assert desk.account().granted_micro_cents == 0


def test_of_several_refusals_the_last_to_reopen_is_named():
    desk = Desk("PERIOD=day\n[weekly]\nPERIOD=week\nHARD=5\n[hourly]\nPERIOD=hour\nHARD=1")
    desk.read(10)
    assert desk.refusal().account.budget.name == "weekly"


@pytest.mark.parametrize(
    ("selector", "labels", "is_covered"),
    [
        ("AGENT=*copilot*, x", {"agent": "GitHub-Copilot-cli"}, True),
        ("AGENT=codex", {"agent": "codex-acp"}, False),
        ("MODEL=claude-*", {"model": "anthropic/claude-sonnet-4-5"}, True),
        ("MODEL=gpt-5", {"model": "gpt-5[low]"}, True),
        ("MODEL=gpt-5[low]", {"model": "gpt-5[low]"}, True),
        ("DIR=/a/app", {"folder": "/a/app/src"}, True),
        ("DIR=/a/app/", {"folder": "/a/app2"}, False),
        ("DIR=/", {"folder": "/a"}, True),
    ],
)
def test_selectors(selector, labels, is_covered):
    assert Desk(f"[x]\nHARD=0\n{selector}").admits(**labels) != is_covered


def test_a_change_of_model_moves_later_spend_and_meets_that_models_limit():
    desk = Desk("[opus]\nMODEL=*opus*\nHARD=1")
    desk.read(2, model="sonnet")
    desk.describe(model="opus")
    desk.read(3)
    assert desk.spent("opus") == usd(1)
    assert desk.admits("new", model="default")
    assert cut(desk.describe("new", model="opus")) == ["new"]


def test_per_dir_gives_a_listed_folder_one_account_for_all_under_it():
    desk = Desk("[repo]\nPER=dir\nDIR=/a, /b\nHARD=1")
    desk.read(1, folder="/a/src")
    assert not desk.admits("sibling", folder="/a/docs")
    assert desk.admits("elsewhere", folder="/b")


def test_a_sessions_own_account_comes_back_with_it():
    desk = Desk("[chat]\nPER=session\nPERIOD=day\nHARD=3")
    desk.read(2)
    desk.handle(events.Closed(key("s")))
    assert desk.ledger.budgets["chat"].by_key == {}
    desk.read(3)
    assert (desk.spent("chat"), desk.admits(), desk.admits("other")) == (usd(3), False, True)


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kathmandu", "America/Los_Angeles"])
@pytest.mark.parametrize("period", ["hour", "day", "week", "month"])
def test_a_restart_finds_the_periods_edge_to_the_millisecond(period, zone):
    desk = Desk(f"HARD=99\nPERIOD={period}\nTIMEZONE={zone}")
    edge_ms = desk.account().span.closes_ms
    for desk.now, total in (edge_ms - 1, 1), (edge_ms, 3), (edge_ms + HOUR_MS - 1, 7):
        desk.read(total)
    desk.restart()
    assert desk.spent() == usd(6)
