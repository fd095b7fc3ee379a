"""RATE, in a machine's own settings and in a team's policy."""

import json

import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings import policy
from hydra_budgeter.settings.lines import parse
from hydra_budgeter.settings.load import with_policy
from hydra_budgeter.settings.unchecked import rules_without_limits
from tests.support import settings_of, usd

TEAM = "TEAM_URL=redis://127.0.0.1\n"
WITHOUT_RATE = {
    "at_ms": 1,
    "member": "lead",
    "currency": "EUR",
    "zone": "UTC",
    "budgets": {"team": {"HARD": "100"}},
}


def under_policy(home, conf, **fields):
    published = policy.decoded(json.dumps(WITHOUT_RATE | fields))
    heard = {settings_of(TEAM).rules.team_place: published}
    return with_policy(parse((TEAM + conf).encode(), home.conf), home, heard)


@pytest.mark.parametrize(
    ("text", "micro_cents"),
    [
        *((text, 92_000_000) for text in ("0.92", "0,92", ".92", '"0.92"', "0.920", "0.92#ECB")),
        ("1.100", 110_000_000),
        ("150", 15_000_000_000),
        ("16 250,5", 1_625_050_000_000),
        ("none", None),
        ("", None),
    ],
)
def test_spellings(text, micro_cents):
    settings = settings_of(f"CURRENCY=EUR\nRATE={text}")
    assert (settings.rules.rate_micro_cents, settings.warnings) == (micro_cents, ())


@pytest.mark.parametrize("text", ["0", "-1", "nan", "inf", "auto", "92%", "1e999", "1e-9", "$1"])
def test_a_bad_rate_is_named(text):
    with pytest.raises(UserError, match=r"budgeter\.conf, line 2: RATE: .* such as 0\.92"):
        settings_of(f"CURRENCY=EUR\nRATE={text}")


def test_a_rate_that_could_be_two_is_an_error():
    with pytest.raises(UserError, match=r"line 2: RATE: .* could be 1\.35 or 1350"):
        settings_of("CURRENCY=KRW\nRATE=1,350")


def test_it_is_for_the_top_level():
    with pytest.raises(UserError, match="line 3: RATE is for the top level only"):
        settings_of("[a]\nHARD=1\nRATE=0.92")


def test_it_has_no_effect_on_dollars():
    settings = settings_of("RATE=0.92")
    assert settings.rules.rate_micro_cents is None
    assert settings.warnings == ("budgeter.conf, line 1: RATE has no effect, as CURRENCY is USD.",)


def test_it_converts_no_limit_and_no_own_price():
    rules = settings_of("CURRENCY=EUR\nRATE=0.5\nHARD=20\n[price:x]\nINPUT=2\nOUTPUT=8").rules
    assert (rules.budgets[0].hard_micro_cents, *rules.prices[0][1:3]) == (usd(20), usd(2), usd(8))


def test_it_holds_while_another_key_is_bad(home):
    home.conf.write_text("CURRENCY=EUR\nRATE=0.92\nHARD=ten")
    assert rules_without_limits(home).rate_micro_cents == 92_000_000


@pytest.mark.parametrize(
    ("conf", "currency", "micro_cents"),
    [
        ("", "EUR", 92_000_000),
        ("CURRENCY=EUR", "EUR", 92_000_000),
        ("RATE=0.9", "EUR", 90_000_000),
        ("CURRENCY=GBP", "GBP", None),
        ("CURRENCY=USD", "USD", None),
    ],
)
def test_a_policys_rate_is_for_members_in_its_currency_with_none(home, conf, currency, micro_cents):
    rules = under_policy(home, conf, rate="0.92").rules
    assert (rules.currency, rules.rate_micro_cents) == (currency, micro_cents)


def test_a_policy_from_before_rate_still_holds(home):
    rules = under_policy(home, "").rules
    assert (rules.budgets[1].hard_micro_cents, rules.rate_micro_cents) == (usd(100), None)


def test_a_policy_with_a_bad_rate_is_passed_over(home):
    settings = under_policy(home, "", rate="-1")
    assert settings.policy is None and "the team's policy: RATE" in settings.warnings[0]
