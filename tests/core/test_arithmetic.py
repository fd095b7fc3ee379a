"""Metering as pure functions, without a ledger."""

from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.core.metering.arithmetic import PricedCall, after_call, after_rise
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.metering.tally import Prepaid, Reading, Tally, UnmatchedSpend, advance
from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.support import usd

NOON_MS = 1_784_116_800_000


def call(dollars, at_ms=NOON_MS, subagent=""):
    made = Call("id", at_ms, "m", CallUsage(Tokens(1)), subagent)
    return PricedCall(made, "agent", usd(dollars), usd(dollars))


def charges(figures, tally=Tally()):  # noqa: B008
    """They arrive a second apart, and the calls were made before any of them arrived."""
    found = []
    for second, figure in enumerate(figures, 1):
        now_ms = NOON_MS + 1000 * second
        if isinstance(figure, Reading):
            tally, rise = advance(tally, figure, now_ms)
            tally, charge, _ = after_rise(tally, "agent", rise, now_ms)
        else:
            tally, charge, _ = after_call(tally, figure, 0, now_ms)
        found.append(charge)
    return found


@pytest.mark.parametrize("order", list(permutations([call(2), call(3), Reading(usd(5.1))])))
def test_calls_of_two_and_three_and_their_reading_come_to_the_reading(order):
    assert sum(charges(order)) == usd(5.1)


@given(st.lists(st.integers(1, 9), max_size=6), st.integers(0, 3), st.integers(0, 1), st.data())
def test_calls_and_their_reading_come_to_the_same_in_any_order(dollars, unlogged, estimated, data):
    total = usd(sum(dollars) + unlogged + estimated)
    figures = data.draw(st.permutations([*map(call, dollars), Reading(total)]))
    # An estimate from long before is for a call that the log will never show.
    found = charges(figures, Tally(prepaid=Prepaid(usd(estimated), at_ms=1)))
    assert usd(estimated) + sum(found) == total
    assert min(found) >= 0


@pytest.mark.parametrize(("call_after_reading_ms", "ahead"), [(-1, 5), (0, 5), (1, 3)])
def test_a_readings_surplus_waits_for_rows_until_the_log_has_passed_it(
    call_after_reading_ms, ahead
):
    unmatched = UnmatchedSpend(
        (("agent", usd(1)),), usd(2), NOON_MS + call_after_reading_ms, NOON_MS
    )
    tally, charge, _ = after_rise(Tally(unmatched=unmatched), "agent", usd(4), NOON_MS + 9000)
    assert (charge, tally.unmatched.readings_ahead_micro_cents) == (usd(3), usd(ahead))


@pytest.mark.parametrize(
    ("subagent", "after_estimate_ms", "turn_after_estimate_ms", "charge", "left"),
    [
        ("", 0, -1, 0, 1),
        ("", LOG_LAG_MS, -1, 0, 1),
        ("", LOG_LAG_MS + 1, -1, 2, 3),
        ("kid", 0, -1, 2, 3),
        ("kid", LOG_LAG_MS + 1, -1, 2, 3),
        ("", 500, 0, 2, 3),
        ("", 500, 500, 2, 3),
        ("", 500, 501, 0, 1),
    ],
)
def test_an_estimate_pays_only_for_the_sessions_own_calls_of_its_time_and_turn(
    subagent, after_estimate_ms, turn_after_estimate_ms, charge, left
):
    before = Tally(at_ms=NOON_MS + 7000, prepaid=Prepaid(usd(3), NOON_MS))
    late = call(2, NOON_MS + after_estimate_ms, subagent)
    metered = after_call(before, late, NOON_MS + turn_after_estimate_ms, NOON_MS + 9000)
    assert (metered.charge_micro_cents, metered.tally.prepaid.micro_cents) == (
        usd(charge),
        usd(left),
    )
