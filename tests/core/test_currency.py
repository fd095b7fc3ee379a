"""RATE converts dollars, and spend that can't be converted is uncounted."""

import pytest

from hydra_budgeter.core.budgets.rules import max_cost_budget
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.core.session.effects import EndRun
from tests.core.desk import Desk, texts
from tests.support import usd

OPUS = "claude-opus-4-8"
EUROS = "CURRENCY=EUR\nSOFT=none\nHARD=100"


def test_listed_prices_readings_and_logged_costs_are_converted_and_count_once():
    desk = Desk(f"RATE=0.9\n{EUROS}")
    desk.send(agent="claude", model=OPUS)
    desk.log(desk.logged(400, model=OPUS), desk.logged(1, reported_micro_cents=usd(3)))
    assert desk.spent() == usd(4.5)
    assert desk.read(6, currency="USD") == []
    assert (desk.spent(), {each.currency for each in desk.entries()}) == (usd(5.4), {"EUR"})


def test_a_new_rate_changes_no_earlier_charge():
    desk = Desk(f"RATE=0.9\n{EUROS}")
    desk.read(10, currency="USD")
    desk.configure(f"RATE=0.5\n{EUROS}")
    desk.read(12, currency="USD"), desk.read(1, "other", currency="EUR")
    assert desk.spent() == usd(11)


def spend(desk, how):
    desk.log(), desk.send(agent="claude", model=OPUS)
    if how == "call":
        return desk.log(desk.logged(400, model=OPUS)) + desk.end(is_answer=True)
    return desk.read(30, currency=how) + desk.end(is_answer=True) + desk.wait(2000)


@pytest.mark.parametrize(
    ("how", "mend"), [("call", "RATE=1"), ("USD", "RATE=1"), ("GBP", "UNMETERED=*")]
)
def test_what_cant_be_converted_is_uncounted_until_the_settings_mend_that(how, mend):
    desk = Desk(f"UNCOUNTED=refuse\n{EUROS}")
    (text,) = texts(spend(desk, how))
    assert "and the budget is in EUR. That spend is not counted" in text
    assert not desk.admits()
    desk.configure(f"UNCOUNTED=refuse\n{mend}\n{EUROS}")
    assert desk.admits()


@pytest.mark.parametrize("how", ["call", "USD", "GBP"])
def test_it_ends_a_run_that_has_a_ceiling(how):
    desk = Desk(EUROS, front_end=WRAP)
    desk.rules = desk.rules._replace(budgets=(max_cost_budget(usd(1)), *desk.rules.budgets))
    desk.restart()
    (ended,) = (each for each in spend(desk, how) if isinstance(each, EndRun))
    assert "--max-cost can't hold" in ended.message.text
