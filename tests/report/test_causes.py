"""`usage --by cause`."""

import os
from collections import Counter
from operator import add

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.budgets.rules import Selection
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, MINUTE_MS
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.home import Home
from hydra_budgeter.report.query import Query, Window
from hydra_budgeter.report.totals import answer
from tests.report.calls import OPUS, PRICES, desk_with, spend
from tests.store.homes import edited
from tests.support import at, budgeter_here, costs, usage, usd, write_session

BY_CAUSE = "--by", "cause"
FIVE_CAUSES = {
    "output": 4,
    "new input": 2.2,
    "cache lost": 2.09,
    "cache expired": 1.9,
    "context reread": 0.31,
}


def five_causes(desk):
    spend(desk, written=100, output=10)
    spend(desk, 1, read=100, output=10)
    spend(desk, 6, written=110, output=10)
    spend(desk, 1, written=110, output=10)


def post(desk, dollars, basis, session="s", **fields):
    ledger = desk.ledger
    entry = Entry(ledger.new_id(), desk.now, ledger.facts.reset_number, "hydra", session)
    ledger.post(entry._replace(currency="USD", micro_cents=usd(dollars), basis=basis, **fields))
    desk.flush()


def test_each_cause_has_its_money_and_its_tokens(home):
    five_causes(desk_with(home))
    assert costs(*BY_CAUSE) == FIVE_CAUSES
    rows = {each["label"]: each["items"][0] for each in usage(*BY_CAUSE)["groups"]}
    kinds = "outputTokens", "cacheWriteTokens", "cacheReadTokens"
    assert {label: [row.get(kind, 0) for kind in kinds] for label, row in rows.items()} == {
        "output": [40_000, 0, 0],
        "new input": [0, 110_000, 0],
        "cache lost": [0, 110_000, 0],
        "cache expired": [0, 100_000, 0],
        "context reread": [0, 0, 100_000],
    }


def test_causes_combine_with_other_groups_and_with_a_window(home):
    desk = desk_with(home, now="2026-07-15T23:50")
    spend(desk, written=100)
    spend(desk, 20, written=100)
    spend(desk, output=10, subagent="helper")
    assert costs("--by", "subagent,cause", "--since", "2026-07-16") == {
        "(main agent) · cache expired": 1.9,
        "helper · output": 1,
        "(main agent) · context reread": 0.1,
    }


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"written": 100, "hour": 60}, {"new input": 0.85}),
        ({"output": 10, "searches": 3}, {"output": 0.25, "web search": 0.03}),
        ({"output": 10, "read": 100, "tier": "fast"}, {"output": 0.5, "context reread": 0.1}),
        ({"output": 10, "fresh": 10, "is_us_only": True}, {"output": 0.275, "new input": 0.055}),
        (
            {"output": 10, "read": 300, "model": "claude-sonnet-4-5"},
            {"output": 0.225, "context reread": 0.18},
        ),
        (
            {"output": 10, "fresh": 10, "reported_micro_cents": usd(3)},
            {"output": 2.5, "new input": 0.5},
        ),
        ({"output": 10, "model": "unheard-of", "reported_micro_cents": usd(3)}, {"other": 3}),
    ],
)
@pytest.mark.parametrize("is_folded", [False, True])
def test_a_call_is_split_at_its_own_rates(home, fields, expected, is_folded):
    desk = desk_with(home, "")
    spend(desk, **{"model": OPUS} | fields)
    while is_folded and desk.store.fold(desk.now + 2 * DAY_MS, desk.rules.zone):
        pass
    assert costs(*BY_CAUSE) == expected


def test_earlier_context_is_reread_also_where_the_cache_costs_no_less(home):
    desk = desk_with(home, "[price:m]\nINPUT=10\nOUTPUT=100\n")
    spend(desk, fresh=100)
    spend(desk, 10, fresh=120)
    assert costs(*BY_CAUSE) == {"new input": 1.2, "context reread": 1}


def test_a_call_that_is_stored_in_parts(home):
    desk = desk_with(home)
    spend(desk, written=100, output=1, id="growing")
    spend(desk, written=100, output=30, id="growing")
    assert len(desk.entries()) == 2
    assert costs(*BY_CAUSE) == {"output": 3, "new input": 2}


@pytest.mark.parametrize("is_reading_first", [False, True])
def test_a_reading_that_comes_before_the_last_row_is_split_as_that_call(home, is_reading_first):
    desk = desk_with(home, "")
    desk.send(agent="claude", model=OPUS)
    spend(desk, written=160, model=OPUS)
    if is_reading_first:
        desk.read(3.18)
    spend(desk, read=160, output=80, model=OPUS)
    desk.read(3.18)
    assert desk.entries()[-1].micro_cents == (0 if is_reading_first else usd(0.1))
    assert costs(*BY_CAUSE) == {"output": 2, "new input": 1, "other": 0.1, "context reread": 0.08}
    assert "size of the context" not in budgeter_here("usage", *BY_CAUSE).stdout


def test_such_a_reading_keeps_its_causes_in_a_window_or_filter_that_lacks_the_call(home):
    desk = desk_with(home, "", now="2026-07-15T23:59:59.500")
    desk.send(agent="claude", model="claude-sonnet-4-6")
    desk.now += 1
    desk.read(2.5)
    spend(desk, 1 / 60, output=80, model=OPUS, subagent="helper")
    for flags in ("--until", "2026-07-15"), ("--model", "*sonnet*"):
        assert costs(*BY_CAUSE, *flags) == {"output": 2, "other": 0.5}


def test_a_reading_of_an_earlier_turn_has_paid_for_no_later_call(home):
    desk = desk_with(home, "")
    desk.send(agent="claude", model=OPUS)
    desk.read(5)
    desk.now += HOUR_MS
    desk.send()
    spend(desk, output=80, model=OPUS, reported_micro_cents=usd(1))
    assert costs(*BY_CAUSE) == {"other": 5, "output": 1}


def test_an_estimate_is_split_as_far_as_its_tokens_go(home):
    desk = desk_with(home)
    post(desk, 3, "estimate", model="m", output_tokens=10_000, estimated_micro_cents=usd(3))
    rows = [each["items"][0] for each in usage(*BY_CAUSE)["groups"]]
    shown = [(row["label"], row["deltaCost"], row["estimatedCost"]) for row in rows]
    assert shown == [("other", 2, 2), ("output", 1, 1)]


def test_spend_without_tokens_is_other(home):
    desk = desk_with(home, "")
    desk.send(agent="claude", model=OPUS)
    desk.call(160_001)
    desk.flush()
    write_session(home, "recorded", [("2026-07-01T10:00", 4)])
    assert costs(*BY_CAUSE) == {"other": 5}


def test_calls_that_get_their_price_later_are_split_as_if_they_had_had_it(home):
    five_causes(desk_with(home, ""))
    home.conf.write_text(PRICES)
    assert costs(*BY_CAUSE) == FIVE_CAUSES


def test_a_guess_that_is_corrected_downwards(home):
    spend(desk_with(home, ""), output=1000, fresh=1000, model="claude-opus-9-9")
    home.conf.write_text("[price:claude-opus-9-9]\nINPUT=1\nOUTPUT=2\n")
    assert costs(*BY_CAUSE) == {"output": 2, "new input": 1}
    assert "estimatedCost" not in str(usage(*BY_CAUSE))


def test_a_price_that_has_changed_since_changes_no_total(home):
    spend(desk_with(home), output=10, fresh=100)
    home.conf.write_text("[price:m]\nINPUT=10\nOUTPUT=300\n")
    assert costs(*BY_CAUSE) == {"output": 1.5, "new input": 0.5}


def test_bad_settings_end_no_report(home):
    desk = desk_with(home)
    spend(desk, output=10)
    spend(desk, output=80, model=OPUS)
    home.conf.write_text(f"HARD=lots\n{PRICES}")
    assert costs(*BY_CAUSE) == {"output": 2, "other": 1}
    assert "without your own prices" in budgeter_here("usage", *BY_CAUSE).stderr


def test_each_currency_is_split_by_itself(home):
    spend(desk_with(home, ""), output=80, fresh=100, model=OPUS, name="dollars")
    spend(desk_with(home, "CURRENCY=EUR\nRATE=0.9\n"), output=40, fresh=100, model=OPUS)
    assert costs(*BY_CAUSE) == {"output": 0.9, "new input": 0.45}
    assert costs(*BY_CAUSE, "--currency", "USD") == {"output": 2, "new input": 0.5}


def test_an_edit_lowers_the_causes_that_it_takes_from(home):
    desk = desk_with(home)
    post(desk, 5, "reading")
    spend(desk, 60, output=30, fresh=100)
    home.state.write_bytes(edited(home.state.read_bytes(), s=7))
    assert costs(*BY_CAUSE) == {"other": 5, "output": 1.5, "new input": 0.5}


def test_a_stand_in_that_is_taken_back_under_another_model(home):
    desk = desk_with(home)
    post(desk, 0.8, "stand-in", model="main")
    spend(desk, output=10)
    post(desk, -0.8, "stand-in", model="m")
    assert costs("--by", "model,cause") == {"m · output": 1}
    assert costs(*BY_CAUSE, "--model", "m") == {"output": 0.2}


def test_a_session_that_only_gives_money_back(home):
    desk = desk_with(home)
    post(desk, -1, "stand-in", "a")
    spend(desk, output=30, fresh=100)
    assert costs(*BY_CAUSE) == {"output": 2.25, "new input": 0.75}


def test_folding_keeps_the_causes(home):
    desk = desk_with(home)
    five_causes(desk)
    for fields in {"read": 300}, {"read": 100, "output": 10}:
        spend(desk, model="claude-sonnet-4-5", name="long", **fields)
    desk.send("late", agent="claude", model=OPUS)
    spend(desk, name="late", model=OPUS, output=10, tier="fast")
    desk.read(2.55, "late")
    spend(desk, name="late", model=OPUS, written=100, hour=100, searches=5)
    expected = {"output": 4.65, "new input": 3.2, "context reread": 0.52}
    expected = FIVE_CAUSES | expected | {"other": 1, "web search": 0.05}
    assert costs(*BY_CAUSE) == expected
    while desk.store.fold(desk.now + 2 * DAY_MS, desk.rules.zone):
        pass
    assert {entry.basis for entry in desk.entries()} == {"day"}
    assert costs(*BY_CAUSE) == expected


def test_a_day_that_an_older_release_has_folded_claims_no_cause_for_its_misses(home):
    post(desk_with(home), 4, "day", model="m", cache_write_tokens=200_000, miss_micro_cents=usd(1))
    assert costs(*BY_CAUSE) == {"new input": 3, "other": 1}


_START_MS = at("2026-07-15T23:00")
_ENTRY = st.builds(
    lambda **fields: Entry(**fields),
    at_ms=st.integers(0, 8).map(lambda step: _START_MS + step * 14 * MINUTE_MS),
    session=st.sampled_from("ab"),
    model=st.sampled_from(["m", OPUS, "unheard-of"]),
    currency=st.sampled_from(["USD", "USD", "", "EUR"]),
    turn=st.sampled_from(["", "t1", "t2"]),
    subagent=st.sampled_from(["", "helper"]),
    micro_cents=st.integers(0, usd(3)),
)
_COUNT = st.integers(0, 200_000)


@st.composite
def _entries(draw):
    """Calls at any charge, spend without tokens, and entries below zero."""
    entry = draw(_ENTRY)
    basis = draw(
        st.sampled_from(["call", "call", "day", "reading", "estimate", "stand-in", "edit"])
    )
    if basis in ("call", "day"):
        entry = entry.with_tokens(draw(st.builds(Tokens, _COUNT, _COUNT, _COUNT, _COUNT)))
        miss = draw(st.integers(0, usd(1)))
        entry = entry._replace(
            missed_tokens=draw(_COUNT),
            miss_micro_cents=miss,
            expired_micro_cents=draw(st.sampled_from([0, miss])),
        )
    elif basis != "estimate" and draw(st.booleans()):
        entry = entry._replace(micro_cents=-entry.micro_cents)
    estimated = entry.micro_cents if basis in ("estimate", "stand-in") else 0
    return entry._replace(basis=basis, owner="hydra", estimated_micro_cents=estimated)


@settings(max_examples=30)
@given(
    entries=st.lists(_entries(), min_size=3, max_size=12),
    window=st.sampled_from([None, Window(_START_MS + 30 * MINUTE_MS, None)]),
    models=st.sampled_from([(), ("m", OPUS)]),
)
def test_the_groups_always_add_up_to_the_total(home, entries, window, models):
    home = Home(home.path / f"example-{len(os.listdir(home.path))}", {})
    desk = desk_with(home)
    for entry in entries:
        desk.ledger.post(entry._replace(id=desk.ledger.new_id()))
    desk.flush()
    desk.kill()

    def report(*by):
        query = Query("USD", "USD", window, by=by, selection=Selection(models=models))
        return answer(home, [query], pytest.fail)[0]

    def summed(report):
        sums = [0] * 8
        for group in report.groups.values():
            sums = list(map(add, sums, group.figures.amounts))
        return sums

    total, by_cause = report().total.figures.amounts, report("cause")
    assert by_cause.total.figures.amounts == total
    assert summed(by_cause)[2:6] == list(total.billed)
    if total.micro_cents:
        assert summed(by_cause)[0] == total.micro_cents
    # No grouping by session can add up while a session is below zero.
    if summed(report("session"))[0] == total.micro_cents > 0:
        finer = report("session", "turn", "subagent", "model", "cause")
        assert summed(finer)[0] == total.micro_cents
    if min(entry.micro_cents for entry in entries) >= 0:
        finer, again = report("turn", "model", "cause"), Counter()
        for group in finer.groups.values():
            again[group.keys[-1]] += group.figures.spent_micro_cents
        assert +again == +Counter(
            {each.keys[0]: each.figures.spent_micro_cents for each in by_cause.groups.values()}
        )
        assert summed(finer)[1] == total.estimated_micro_cents
        assert summed(finer)[7] == total.subagent_micro_cents
