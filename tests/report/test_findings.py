"""What a report by cause says would have cost less."""

import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import answer
from tests.report.calls import OPUS, PRICES, desk_with, spend
from tests.support import budgeter_here, usd

SONNET = "[price:claude-sonnet-*]\nINPUT=2\nOUTPUT=10\n"
"""So that the amounts don't depend on which Sonnet is the newest in the price list."""


def findings(home, currency="USD"):
    query = Query(currency, currency, by=("cause",))
    return answer(home, [query], pytest.fail)[0].findings.largest()


def facts(home, currency="USD"):
    return [finding.fact for finding in findings(home, currency)]


def pauses(desk, count, thousands=100, **fields):
    for _ in range(count + 1):
        spend(desk, 6, written=thousands, **fields)


def test_one_pause_and_several(home):
    desk = desk_with(home)
    pauses(desk, 1)
    assert facts(home) == [
        "The cache expired during a pause once. "
        "Sending the context again (100k tokens) cost $1.90 extra."
    ]
    pauses(desk, 2, 130, name="other")
    assert facts(home) == [
        "The cache expired during a pause 3 times. "
        "Sending the context again (120k tokens on average) cost $6.84 extra."
    ]


def test_the_sessions_behind_a_finding(home):
    desk = desk_with(home)
    for name, count in zip("abcd", (1, 4, 2, 3), strict=True):
        desk.send(name, title="A secret")
        pauses(desk, count, name=name)
    (finding,) = findings(home)
    assert (finding.micro_cents, finding.sessions, finding.is_upper_bound) == (usd(19), 4, False)
    parts = [(each.spending.id, each.micro_cents) for each in finding.culprits]
    assert parts == [("b", usd(7.6)), ("d", usd(5.7)), ("c", usd(3.8))]
    assert "secret" not in finding.fact + finding.advice


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("m-2", "A change of model lost the cache once."),
        ("m-20260101", "The cache was lost once before it was due to expire."),
    ],
)
def test_a_lost_cache_is_blamed_on_a_change_of_model_only_after_one(home, second, cause):
    desk = desk_with(home, PRICES.replace(":m", ":m*"))
    spend(desk, written=100)
    spend(desk, 1, written=100, model=second)
    assert facts(home) == [f"{cause} Sending the context again (100k tokens) cost $1.90 extra."]


def test_long_contexts_count_what_is_reread_beyond_a_compacted_one(home):
    desk = desk_with(home)
    for thousands in 150, 550, 750:
        spend(desk, read=thousands, output=1, id=f"of-{thousands}")
    spend(desk, read=750, output=9, id="of-750")
    assert facts(home) == [
        "2 calls had a context of over 150k tokens. "
        "Compacting it to 50k would have saved up to $1.20."
    ]


def test_a_long_context_also_counts_the_higher_rates_that_it_brings(home):
    spend(desk_with(home, ""), read=300, output=200, model="claude-sonnet-4-5")
    # It cost $0.18 and $4.50. With 50k tokens of context, those would be $0.015 and $3.
    (finding,) = findings(home)
    assert (finding.micro_cents, finding.is_upper_bound) == (usd(1.665), True)
    assert finding.fact.startswith("1 call had")


def test_subagents_on_an_expensive_model(home):
    desk = desk_with(home, SONNET)
    spend(desk, output=1000, model=OPUS)
    for model in OPUS, "claude-sonnet-4-6", "claude-haiku-4-5", "unheard-of":
        spend(desk, fresh=100, output=100, model=model, subagent=model)
    (fact,) = facts(home)
    assert fact.startswith("Subagents ran on claude-opus-4-8. Using claude-sonnet-")
    assert fact.endswith(" would have saved up to $1.80.")


@pytest.mark.parametrize(
    "fields",
    [{"tier": "fast"}, {"tier": "priority", "model": "gpt-5.4"}, {"model": f"{OPUS}-fast"}],
)
def test_a_fast_tier(home, fields):
    # Each of these doubles the price, and these tokens cost $3 at the standard speed.
    spend(
        desk_with(home, ""),
        **{"model": OPUS, "output": 200 if "gpt" in str(fields) else 120} | fields,
    )
    assert facts(home) == [
        "1 call ran in fast mode, which cost $3.00 more than the standard speed."
    ]


def test_a_call_that_a_reading_has_paid_for_counts_in_full(home):
    desk = desk_with(home, "")
    desk.send(agent="claude", model=OPUS)
    desk.now += 1
    desk.read(6)
    spend(desk, model=OPUS, output=120, tier="fast")
    assert desk.entries()[-1].micro_cents == 0
    assert [finding.micro_cents for finding in findings(home)] == [usd(3)]


def test_only_the_three_largest_are_shown(home):
    desk = desk_with(home, PRICES + SONNET)
    pauses(desk, 2)
    spend(desk, name="long", read=1550)
    spend(desk, name="fast", model=OPUS, output=200, tier="fast")
    spend(desk, name="helped", model=OPUS, output=200, subagent="helper")
    shown = [(finding.kind, finding.micro_cents) for finding in findings(home)]
    assert shown == [("fast tier", usd(5)), ("pauses", usd(3.8)), ("subagents", usd(3))]
    assert "Compact before a break" in " ".join(
        budgeter_here("usage", "--by", "cause").stdout.split()
    )


@pytest.mark.parametrize(
    ("conf", "currency", "output", "expected"),
    [
        ("", "USD", 39, []),
        ("", "USD", 40, [usd(1)]),
        ("CURRENCY=JPY\nRATE=150\n", "JPY", 39, []),
        ("CURRENCY=JPY\nRATE=150\n", "JPY", 40, [usd(150)]),
    ],
)
def test_nothing_under_a_dollar_is_said(home, conf, currency, output, expected):
    spend(desk_with(home, conf), model=OPUS, output=output, tier="fast")
    assert [finding.micro_cents for finding in findings(home, currency)] == expected


def test_folded_days_have_no_calls_to_count(home):
    desk = desk_with(home)
    pauses(desk, 3)
    while desk.store.fold(desk.now + 2 * DAY_MS, desk.rules.zone):
        pass
    assert findings(home) == []
