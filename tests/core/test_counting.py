import itertools
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.agents.common.acp_messages import usage_from
from hydra_budgeter.core.metering.history import History, Recorded, catch_up
from hydra_budgeter.core.metering.tally import Reading, Tally, advance
from hydra_budgeter.core.money import spell, spell_exactly
from tests.core.desk import Desk, key
from tests.support import usd


def update(amount, **fields):
    return {"sessionUpdate": "usage_update", "cost": {"amount": amount}, **fields}


@pytest.mark.parametrize(
    ("amounts", "spent"),
    [
        ([1, 1, 1, 3.30], "3.30"),
        ([2, 0, 2.50], "2.50"),
        ([0.45, 0, 0.10], "0.55"),
        ([6, 0.50, 0.75], "6.75"),
        ([6, 5.50, 5.75], "6.25"),
        ([4, 1, 2], "6"),
        ([6, 3], "6"),
        ([6, 2.99], "8.99"),
        ([0.1 + 0.2], "0.3"),
        ([None, "2", True, -3, float("nan"), float("inf"), 10**400, [9], {}], "0"),
    ],
)
def test_readings_become_spend(amounts, spent):
    desk = Desk()
    for amount in amounts:
        desk.handle(usage_from(key("s"), update(amount)))
    assert desk.spent() == usd(spent)


@pytest.mark.parametrize("odd", [None, 3, "x", [], {"cost": 2}, {"cost": [1]}, {"_meta": 4}])
def test_an_update_of_any_shape_is_no_reading(odd):
    assert reading_in(odd) is None


def test_cumulative_cost_beats_the_amount():
    reading = reading_in(update(1, _meta={"hydra-acp": {"cumulativeCost": 7}}))
    assert reading == Reading(usd(7), "", usd(6))


@pytest.mark.parametrize(("total", "spend"), [(20.5, 0.5), (25, 0), (20, 0)])
def test_a_fall_is_judged_by_the_agents_own_part(total, spend):
    tally, charged = advance(Tally(usd(26)), Reading(usd(total), "", usd(20)), 0)
    assert charged == usd(spend)
    assert tally.total_micro_cents == usd(26 if total == 20 else total)


def test_a_restart_of_the_guard_counts_nothing_again():
    desk = Desk("HARD=100")
    desk.read(55.74)
    desk.restart()
    desk.read(55.74)
    assert desk.spent() == usd(55.74)


def test_after_a_reset_only_new_spend_counts():
    desk = Desk()
    desk.read(11)
    desk.reset()
    desk.restart()
    desk.read(11.25)
    assert desk.spent() == usd(0.25)


def test_a_hundred_dimes_are_ten_dollars():
    desk = Desk()
    for number in range(100):
        desk.read(0.1, f"s{number}")
    assert desk.spent() == 1_000_000_000
    assert not desk.admits()


def test_only_the_display_is_rounded():
    desk = Desk()
    desk.read(9.996)
    assert desk.admits()


def test_another_currency_is_named_once_and_never_added():
    desk = Desk()
    desk.read(5, currency="USD")
    (notice,) = desk.read(3, currency="EUR")
    assert "EUR" in notice.message.text
    assert desk.read(4, currency="EUR") == []
    desk.read(5.5, currency="USD")
    assert desk.spent() == usd(5.5)


def test_a_change_of_agent_and_currency_keeps_the_two_apart():
    tally, euros = advance(Tally(usd(5), "USD"), Reading(usd(7), "EUR", usd(5)), 0)
    _, dollars = advance(tally, Reading(usd(8), "USD", usd(7)), 0)
    assert (euros, dollars) == (usd(2), usd(1))


@pytest.mark.parametrize(
    ("amount", "currency", "text"),
    [
        (6, "EUR", "€6.00"),
        (6, "CHF", "CHF 6.00"),
        (0, "USD", "$0.00"),
        (0.004, "USD", "$0.004"),
        (0.003456, "USD", "$0.0035"),
        (0.00999, "USD", "$0.01"),
        (3.5635692, "USD", "$3.56"),
        (1234.567, "USD", "$1,234.57"),
        (9.996, "USD", "$10.00"),
        (600, "JPY", "¥600"),
    ],
)
def test_spelling(amount, currency, text):
    assert spell(usd(amount), currency) == text


def test_a_price_is_never_rounded():
    assert spell_exactly(usd(1.665), "USD") == "$1.665"


def history(*rows, lifetime, created=0, updated=10_000):
    recorded = [Recorded(ms, Reading(usd(total)), "", *gap) for ms, total, *gap in rows]
    return History(0, recorded, Reading(usd(lifetime)), created, updated)


@pytest.mark.parametrize(
    ("tally", "found", "charges"),
    [
        (
            Tally(usd(2), at_ms=100),
            history((90, 2), (3000, 6), lifetime=7),
            [(3000, 4), (10_000, 1)],
        ),
        (Tally(usd(6), at_ms=100), history((99, 6), (3000, 0.5), lifetime=0.5), [(3000, 0.5)]),
        # The clock was ahead for the first rows, and was put right.
        (
            Tally(usd(5), at_ms=60),
            history((9000, 2), (9500, 4), (50, 5), (70, 6), lifetime=6),
            [(70, 1)],
        ),
        # The tally itself was made while it was ahead.
        (Tally(usd(4), at_ms=9500), history((9000, 2), (9500, 4), (50, 5), lifetime=5), [(50, 1)]),
        # The guard died in mid-turn, and the counter started again while it was down.
        (
            Tally(usd(3), at_ms=100),
            history((50, 2), (200, 4), (300, 1), lifetime=1),
            [(200, 1), (300, 1)],
        ),
        # It died in mid-turn after such a fall, with a total that also fits before the fall.
        (
            Tally(usd(3), at_ms=400),
            history((50, 2), (200, 4), (300, 1), lifetime=3.5),
            [(10_000, 0.5)],
        ),
        # The guard has a reading that neither hydra's rows nor its meta.json show yet.
        (Tally(usd(3), at_ms=400), history((50, 10), (300, 2), lifetime=2), []),
        (Tally(usd(10), at_ms=400), history((50, 10), (300, 2), lifetime=2), []),
        # A row or a meta.json that lags the guard is no restarted counter.
        (Tally(usd(6), at_ms=100), history((101, 2), lifetime=2), []),
        (None, history((500, 4), (3000, 5), lifetime=5), [(3000, 1)]),
        (None, history((500, 4), lifetime=9), []),
        (None, history((3000, 8, True), (4000, 9), lifetime=9), [(4000, 1)]),
        (None, history(lifetime=3, created=2000), [(10_000, 3)]),
    ],
)
def test_catching_up(tally, found, charges):
    _, charged = catch_up(tally, found, horizon_ms=1000)
    assert [charge[:2] for charge in charged] == [(ms, usd(amount)) for ms, amount in charges]


STEPS = st.one_of(
    st.tuples(st.just("spend"), st.integers(0, 2), st.integers(0, 500)),
    st.tuples(
        st.sampled_from(["repeat", "restart", "reset", "flush"]), st.integers(0, 2), st.just(0)
    ),
)


@settings(max_examples=40)
@given(st.lists(STEPS, max_size=40))
def test_no_order_of_events_counts_anything_twice(steps):
    desk, totals, since_reset = Desk.in_new_home(), [0, 0, 0], 0
    for kind, number, cents in steps:
        totals[number] += cents
        since_reset += cents
        if kind in ("spend", "repeat") and totals[number]:
            desk.read(totals[number] / 100, f"s{number}")
        elif kind == "restart":
            desk.restart()
        elif kind == "flush":
            desk.flush()
        elif kind == "reset":
            desk.reset()
            since_reset = 0
        assert desk.spent() == since_reset * 1_000_000


@settings(max_examples=40)
@given(st.lists(st.integers(1, 10**10), max_size=30))
def test_no_readings_take_a_charge_back_or_charge_more_than_was_reported(totals):
    desk, spent = Desk.in_new_home(), [0]
    for total in totals:
        desk.read(Decimal(total) / 10**8)
        spent.append(desk.spent())
    for (before, after), total in zip(itertools.pairwise(spent), totals, strict=True):
        assert 0 <= after - before <= total
