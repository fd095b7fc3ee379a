"""The order in which a model's prices are tried, and the currency that they are given in."""

from collections.abc import Iterable
from datetime import UTC
from fractions import Fraction
from functools import lru_cache

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.money import DOLLARS, MICRO_CENTS, exact
from hydra_budgeter.core.periods import QUARTER_MS, local
from hydra_budgeter.core.prices import FAST, Price, is_local
from hydra_budgeter.pricing import in_force, rates
from hydra_budgeter.pricing.catalog import Catalog, Listing
from hydra_budgeter.pricing.families import find_relative
from hydra_budgeter.pricing.names import is_free, tidy


def find_price(names: Iterable[str], rules: Rules, at_ms: int, tier: str = "") -> Price | None:
    """By any of a model's names, in the rules' currency. Slow until `load` has run."""
    names = list(names)
    real = [name for name in names if name not in ALIASES]
    spelled_fast = [f"{name}-fast" for name in real if tier in (FAST, "priority")]
    return (
        _own_price([*spelled_fast, *real], rules)
        or _from_the_list(real, rules, at_ms, tier, is_guess=False)
        or _own_price(names, rules)
        or _from_the_list(real, rules, at_ms, tier, is_guess=True)
    )


def bundled_price(name: str, at_ms: int, tier: str = "") -> Price | None:
    """The listed price in US dollars, and never a guess. Some change with the date or the hour."""
    return _price(in_force.current(), name, at_ms // QUARTER_MS, tier, False, None)


def _own_price(names: list[str], rules: Rules) -> Price | None:
    own = next(filter(None, map(rules.own_price, names)), None)
    return own and Price(f"[price:{own.glob}] in budgeter.conf", (rates.step(0, *own[1:]),))


def _from_the_list(
    names: list[str], rules: Rules, at_ms: int, tier: str, is_guess: bool
) -> Price | None:
    if not names or not rules.takes_dollars:
        return None
    if is_guess and any(is_local(name) or is_free(tidy(name)) for name in names):
        return None
    catalog, quarter = in_force.current(), at_ms // QUARTER_MS
    rate_micro_cents = None if rules.currency == DOLLARS else rules.rate_micro_cents
    prices = (_price(catalog, name, quarter, tier, is_guess, rate_micro_cents) for name in names)
    return next(filter(None, prices), None)


@lru_cache(maxsize=256)
def _price(
    catalog: Catalog,
    name: str,
    quarter: int,
    tier: str,
    is_guess: bool,
    rate_micro_cents: int | None,
) -> Price | None:
    """The price during one quarter of an hour, converted if there is an exchange rate."""
    if (listing := _listing(catalog, name, is_guess)) is None:
        return None
    provider_id, model, is_fast = listing
    moment = local(quarter * QUARTER_MS, UTC)
    if (price := rates.price_of(provider_id, model, moment, FAST if is_fast else tier)) is None:
        return None
    source = price.source
    if rate_micro_cents is not None:
        price = rates.scaled(price, Fraction(rate_micro_cents, MICRO_CENTS))
        source += f", converted from US dollars at RATE={exact(rate_micro_cents)}"
    return price._replace(source=source, is_guess=is_guess)


@lru_cache(maxsize=256)
def _listing(catalog: Catalog, name: str, is_guess: bool) -> Listing | None:
    """It is cached apart from the price, as the search is slow and doesn't depend on the time."""
    tidy_name = tidy(name)
    if tidy_name in ALIASES or is_local(tidy_name):
        return None
    return find_relative(catalog, tidy_name) if is_guess else catalog.find(tidy_name)
