"""What a refusal suggests, and what it says of the dialog."""

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.session.effects import Refuse
from hydra_budgeter.core.session.prompt_queue import ANSWER_MS
from tests.core.desk import Desk, cut, key, outcome
from tests.core.test_line import ask
from tests.support import usd

DAILY = "SOFT=none\nPERIOD=day\n"


def suggested(refusal):
    return refusal.shown.rpartition(": ")[2]


def after_turns(conf, *costs):
    desk = Desk(DAILY + conf)
    for number, cost in enumerate(costs):
        desk.send(f"s{number}", agent="a")
        desk.read(cost, f"s{number}")
        desk.end(f"s{number}")
    return desk


@pytest.mark.parametrize(
    ("conf", "costs", "amount"),
    [
        ("HARD=20", [1] * 20, "5"),
        ("HARD=20", [8, 8, 8], "14"),
        ("HARD=20\nSTRICT=true\nRESERVE=0", [8, 8, 8], "14"),
        ("HARD=20", [0, 0, 1, 2, 50], "38"),
        ("HARD=0.4", [0.3, 0.3], "0.58"),
    ],
)
def test_the_amount_covers_the_overshoot_and_an_ordinary_turn(conf, costs, amount):
    refusal = after_turns(conf, *costs).refusal("new", agent="a")
    assert suggested(refusal) == f"budgeter grant {amount}"


def test_a_first_turn_that_is_cut_off_is_taken_for_an_ordinary_one():
    desk = Desk(DAILY + "HARD=4\nSTRICT=true")
    desk.send()
    assert desk.texts(4)[-1].endswith("budgeter grant 5")


def test_the_amount_leaves_out_the_hold_of_the_turn_that_is_cut_off():
    desk = Desk(DAILY + "HARD=4\nSTRICT=true\nRESERVE=30")
    desk.send()
    assert desk.texts(4)[-1].endswith("budgeter grant 5")


def test_a_turn_that_ran_into_its_cap_sets_neither_the_amount_nor_later_holds():
    desk = after_turns("HARD=20\nSTRICT=true\n[runaway]\nPER=turn\nHARD=10", 1)
    desk.send("loop", agent="a")
    assert cut(desk.read(10, "loop")) == ["loop"]
    desk.end("loop")
    assert desk.admits("next", agent="a") and desk.account().held_micro_cents == usd(1)
    assert desk.texts(9, "next")[-1].endswith("budgeter grant 5")


def test_the_amount_covers_what_other_turns_hold():
    desk = Desk(DAILY + "HARD=10\nSTRICT=true\nRESERVE=30")
    assert desk.admits("a")
    assert suggested(desk.refusal("b")) == "budgeter grant 23"


@pytest.mark.parametrize(
    ("conf", "opening", "command"),
    [
        ("HARD=4", "Budget exceeded", "grant 1"),
        ("HARD=4\n[turn]\nPER=turn\nHARD=2", "Budget exceeded", "grant 1"),
        ("HARD=none\n[day]\nPERIOD=day\nHARD=4", 'Budget "day" exceeded', "grant 1"),
        ("HARD=4\n[more]\nHARD=9", 'Budget "total" exceeded', "grant 1 --budget total"),
    ],
)
def test_a_budget_is_named_only_where_there_are_several(conf, opening, command):
    desk = Desk(DAILY + conf)
    desk.read(4)
    refusal = desk.refusal("new")
    assert refusal.shown.startswith(opening) and suggested(refusal) == f"budgeter {command}"


def test_a_terminal_is_sent_to_another_and_told_why_it_gets_no_dialog():
    desk = Desk(DAILY + "HARD=4\nASK=2", front_end=HOOKS)
    desk.read(4)
    refusal = desk.refusal(SessionKey.in_terminal("claude", "id"))
    assert refusal.shown == (
        "Budget exceeded: spent $4.00 ≥ $4.00 hard limit. "
        "There is no dialog to allow more, as a terminal can't show one. "
        "It reopens at 2026-07-16 00:00 UTC. "
        "To lift it now (in another terminal): budgeter grant 1"
    )
    assert "dialog" not in refusal.message.text


@pytest.mark.parametrize(
    ("conf", "prompt", "why"),
    [
        ("HARD=0", {"may_wait": True, "may_ask": True}, "There is no dialog for a ban."),
        ("HARD=4\nTURNS=0", {"may_wait": True, "may_ask": True}, "more money would not lift it"),
        ("HARD=4", {"may_wait": True}, "no person is there"),
        ("HARD=4", {"may_ask": True, "is_steering": True}, "can't be kept waiting"),
    ],
)
@pytest.mark.parametrize("window", ["", "PERIOD=day"])
def test_a_refusal_says_why_nobody_was_asked(conf, prompt, why, window):
    desk = Desk(f"ASK=2\n{window}\n{conf}")
    desk.read(4)
    effects = desk.handle(events.PromptArrived(key("s"), **prompt))
    assert outcome(effects) == "refused" and why in effects[-1].shown


def test_a_dialog_that_was_not_shown_or_not_answered_is_named():
    desk = Desk("HARD=4\nASK=2")
    desk.read(4)

    def shown(effects):
        return next(each for each in effects[0].effects if isinstance(each, Refuse)).shown

    asked = ask(desk)
    assert "dialog" not in shown(desk.handle(events.Answered(key("s"), asked.ticket, False)))
    failed = events.Answered(key("s"), ask(desk).ticket, False, was_shown=False)
    assert "could not show the dialog" in shown(desk.handle(failed))
    ask(desk)
    desk.now += ANSWER_MS
    assert "got no answer" in shown(desk.review())
