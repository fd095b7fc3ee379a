"""Prompts that wait for room, or for a person's answer."""

import pytest

from hydra_budgeter.core.periods import DAY_MS, MINUTE_MS
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import Ask
from tests.core.desk import Desk, cut, key, outcome, verdicts
from tests.support import usd

ONE_AT_A_TIME = "SOFT=none\nHARD=10\nSTRICT=true\nRESERVE=10\nWAIT=10m\n"
BRAKE = "SOFT=none\nHARD=none\nWAIT=10m\nASK=5\n[brake]\nWINDOW=15m\nHARD=5\n"


def ask(desk, name="s"):
    return next(each for each in desk.send_patiently(name, True) if isinstance(each, Ask))


def answer(desk, asked, is_yes):
    return desk.handle(events.Answered(asked.session, asked.ticket, is_yes))


def test_prompts_go_in_order_and_a_newcomer_does_not_take_their_room():
    desk = Desk(ONE_AT_A_TIME)
    assert [outcome(desk.send_patiently(name)) for name in "zba"] == ["admitted", "waits", "waits"]
    assert desk.review() == []
    desk.end("z")
    assert outcome(desk.send_patiently("new")) == "waits"
    for name in "b", "a", "new":
        assert verdicts(desk.review()) == [(name, "admitted")]
        desk.end(name)
    assert desk.account().turns == 4 and desk.ledger.running == {}


def test_a_prompt_says_once_why_it_waits_and_is_refused_when_its_time_is_up():
    desk = Desk(ONE_AT_A_TIME)
    desk.send("running")
    assert desk.send_patiently()[0].message.text == (
        "This prompt is waiting. Budget: spent $0.00 of $10.00, and running turns hold "
        "the rest ($10.00). It is sent when there is room, or refused at 2026-07-15 12:10 UTC. "
        "You can cancel it."
    )
    desk.read(1, "running")
    desk.now += 10 * MINUTE_MS - 1
    assert desk.review() == []
    desk.now += 1
    assert verdicts(desk.review()) == [("s", "refused")]


def test_it_is_refused_as_soon_as_the_held_money_is_spent():
    desk = Desk(ONE_AT_A_TIME)
    desk.send("running")
    desk.send_patiently()
    desk.read(10, "running")
    assert verdicts(desk.review()) == [("s", "refused")]


@pytest.mark.parametrize(
    ("conf", "expected"),
    [
        ("WINDOW=10m\nHARD=5", "waits"),
        ("WINDOW=11m\nHARD=5", "refused"),
        ("PERIOD=day\nSTARTS=12:05\nHARD=5", "waits"),
        ("PERIOD=day\nSTARTS=12:05\nHARD=0", "refused"),
        ("WINDOW=1m\nHARD=5\n[day]\nPERIOD=day\nHARD=5", "refused"),
        ("HARD=5", "refused"),
    ],
)
def test_it_waits_only_if_every_budget_reopens_in_time(conf, expected):
    desk = Desk(f"WAIT=10m\n{conf}")
    desk.read(5)
    assert outcome(desk.send_patiently()) == expected
    desk.now += 10 * MINUTE_MS
    assert verdicts(desk.review()) == [("s", "admitted")] * (expected == "waits")


def test_a_prompt_that_needs_other_money_does_not_queue():
    desk = Desk(f"{ONE_AT_A_TIME}PER=agent")
    assert [outcome(desk.send_patiently(name, agent=name[0])) for name in ("a1", "a2", "b")] == [
        "admitted",
        "waits",
        "admitted",
    ]


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (events.Cancelled(key("s")), "withdrawn"),
        (events.Closed(key("s")), "withdrawn"),
        (events.Leaving(), "refused"),
    ],
)
def test_each_way_out_of_the_line_leaves_nothing_behind(event, expected):
    desk = Desk(ONE_AT_A_TIME)
    desk.send("running")
    desk.send_patiently()
    assert verdicts(desk.handle(event)) == [("s", expected)]
    desk.end("running")
    assert (desk.review(), desk.ledger.running, desk.account().turns) == ([], {}, 1)


def test_the_order_holds_across_guards_but_a_stuck_one_delays_only_briefly():
    stuck, desk = Desk(ONE_AT_A_TIME), Desk(ONE_AT_A_TIME)
    desk.send("running")
    desk.flush()
    assert outcome(stuck.send_patiently("first")) == "waits"
    stuck.flush()
    desk.end("running")
    assert outcome(desk.send_patiently("second")) == "waits"
    desk.now += 1999
    assert desk.review() == []
    desk.now += 1
    assert verdicts(desk.review()) == [("second", "admitted")]


def test_a_clock_that_is_set_back_does_not_add_a_day_to_the_wait():
    desk = Desk(ONE_AT_A_TIME)
    desk.send("running")
    desk.send_patiently()
    desk.now -= DAY_MS
    assert desk.review() == []
    desk.now += 10 * MINUTE_MS
    assert verdicts(desk.review()) == [("s", "refused")]


def test_a_yes_grants_that_much_above_what_is_spent_in_each_closed_budget():
    desk = Desk("HARD=10\nASK=5\n[day]\nPERIOD=day\nHARD=8\n[roomy]\nHARD=12")
    desk.read(11)
    asked = ask(desk)
    assert asked.question == (
        'Budget "total": spent $11.00 ≥ $10.00 hard limit. '
        'Budget "day": spent $11.00 ≥ $8.00 hard limit.',
        "Stop here",
        "Allow $5.00 more",
    )
    assert answer(desk, asked, True)[0].message.text == (
        'Allowed $5.00 more: the hard limit of budget "total" is now $16.00. '
        "The grant lasts until it is reset."
    )
    assert verdicts(desk.review()) == [("s", "admitted")]
    limits = [desk.account(name).hard_micro_cents for name in ("total", "day", "roomy")]
    assert limits == [usd(16), usd(16), usd(12)]


def test_two_dialogs_for_one_limit_grant_once():
    desk = Desk("HARD=10\nASK=5")
    desk.read(11)
    for asked in [ask(desk, name) for name in "ab"]:
        answer(desk, asked, True)
    assert verdicts(desk.review()) == [("a", "admitted"), ("b", "admitted")]
    assert desk.account().hard_micro_cents == usd(16)


def test_a_no_and_two_silent_minutes_are_refusals_and_a_late_yes_grants_nothing():
    desk = Desk("HARD=10\nASK=5")
    desk.read(11)
    assert verdicts(answer(desk, ask(desk), False)) == [("s", "refused")]
    asked = ask(desk)
    desk.now += 2 * MINUTE_MS - 1
    assert desk.review() == []
    desk.now += 1
    assert verdicts(desk.review()) == [("s", "refused")]
    assert answer(desk, asked, True) == [] and desk.account().hard_micro_cents == usd(10)


@pytest.mark.parametrize(
    ("conf", "may_ask"), [("HARD=10", False), ("HARD=10\n[few]\nTURNS=1", True)]
)
def test_a_script_is_not_asked_and_nobody_is_where_money_would_not_help(conf, may_ask):
    desk = Desk(f"ASK=5\n{conf}")
    desk.send()
    desk.read(11)
    assert outcome(desk.send_patiently(may_ask=may_ask)) == "refused"


def test_a_person_is_asked_only_where_waiting_would_not_do():
    desk = Desk(BRAKE)
    desk.read(5)
    assert verdicts(answer(desk, ask(desk), False)) == [("s", "refused")]
    desk.now += 5 * MINUTE_MS
    effects = desk.send_patiently(may_ask=True)
    assert outcome(effects) == "waits" and not any(isinstance(each, Ask) for each in effects)


def test_a_yes_stays_five_dollars_while_the_overshoot_leaves_a_rolling_window():
    desk = Desk("SOFT=none\nWINDOW=1h\nHARD=5\nASK=5")
    for total, minutes in (30, 20), (40, 20), (45, 19):
        desk.read(total)
        desk.now += minutes * MINUTE_MS
    answer(desk, ask(desk), True)
    rooms = []
    for minutes in 0, 1, 20, 20, 19:
        desk.now += minutes * MINUTE_MS
        rooms.append(-desk.account().overshoot_micro_cents)
    # The $10 is the yes and the window's own $5, once the last spend has left.
    assert rooms == [usd(5), usd(5), usd(5), usd(10), usd(5)]


@pytest.mark.parametrize("is_spent_before_the_yes", [True, False])
def test_a_budget_that_closes_during_a_dialog_gets_a_dialog_of_its_own(is_spent_before_the_yes):
    desk = Desk("HARD=20\nASK=5\n[each]\nPER=session\nHARD=1")
    desk.read(1)
    asked = ask(desk)
    steps = [lambda: desk.read(40, "other"), lambda: answer(desk, asked, True)]
    for step in steps if is_spent_before_the_yes else reversed(steps):
        step()
    (again,) = [each for each in desk.review() if isinstance(each, Ask)]
    assert again.question.text == 'Budget "total": spent $41.00 ≥ $20.00 hard limit.'
    assert desk.account().hard_micro_cents == usd(20)
    answer(desk, again, True)
    assert verdicts(desk.review()) == [("s", "admitted")]


@pytest.mark.parametrize("does_prompt_come_first", [True, False])
def test_a_turn_of_the_agents_own_can_be_cut_off_while_a_prompt_waits(does_prompt_come_first):
    desk = Desk(ONE_AT_A_TIME)
    desk.read(0)
    desk.send("running")
    both = [events.PromptArrived(key("s"), may_wait=True), events.TurnFound(key("s"))]
    for event in both if does_prompt_come_first else reversed(both):
        desk.handle(event)
    assert desk.review() == []
    assert "s" in cut(desk.read(12))
