"""A listed model's rates, at a time and in a tier."""

from datetime import UTC, datetime, time
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.prices import FAST, PER_MILLION, Price, Rate, Step, TokenRates

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo

_Figures = tuple[tuple[int, Decimal], ...]
"""One kind's listed prices, if any, each with the context size from which it holds."""
_KINDS = (
    "input_mtok",
    "output_mtok",
    "cache_write_mtok",
    "cache_read_mtok",
    "cache_write_1h_mtok",
)
_VARIANTS = {
    FAST: (("speed", "fast"), ("service_tier", "fast"), ("service_tier", "priority")),
    "batch": (("processing", "batch"),),
}
"""How the data spells a tier, where that is not as a `service_tier` of the same name."""
_US_ONLY_FACTOR = Fraction(11, 10)
_FAR_FUTURE = datetime(9000, 1, 1, tzinfo=UTC)


def price_of(provider_id: str, model: "ModelInfo", moment: datetime, tier: str) -> Price | None:
    """In US dollars. None if the model is not priced by the token, which must not read as free."""
    variant = _variant(model, tier)
    prices = model.get_prices(_nearest_with_rates(model, variant, moment), variant)
    source = f"genai-prices, for {provider_id}/{model.id}"
    if variant:
        source += f" in the {tier} tier"
    kinds = (getattr(prices, kind) for kind in (*_KINDS, "web_searches_kcount"))
    return _price_from(source, *map(_figures_of, kinds))


@lru_cache(maxsize=256)
def _price_from(source: str, *listed: _Figures) -> Price | None:
    """It is cached, as exact fractions are slow, and most prices are the same at any time."""
    *kinds, searches = listed
    if not (kinds[0] or kinds[1]):
        return None
    edges = sorted({0, *(edge for kind in kinds for edge, _ in kind)})
    steps = tuple(step(edge, *(_above(kind, edge) for kind in kinds)) for edge in edges)
    web_search = _plain((_above(searches, 0) or Fraction()) / 1000)
    return Price(source, steps, web_search, us_only_factor=_US_ONLY_FACTOR)


def expense_of(model: "ModelInfo") -> Rate | None:
    """A token in and a token out at the last listed rates, by which models can be compared."""
    price = price_of("", model, _FAR_FUTURE, "")
    return None if price is None else price.at(0).rates.of((1, 1, 0, 0))


def step(above_tokens: int, *for_a_million: Rate | None) -> Step:
    """From the five rates of `_KINDS`. Without a cache rate, those tokens are plain input."""
    fresh, output, written, read, written_for_an_hour = for_a_million

    def rate(*choices: Rate | None) -> Rate:
        given = next((each for each in choices if each is not None), 0)
        return _plain(Fraction(given, PER_MILLION))

    rates = TokenRates(rate(fresh), rate(output), rate(written, fresh), rate(read, fresh))
    return Step(above_tokens, rates, rate(written_for_an_hour, written, fresh))


def scaled(price: Price, factor: Fraction) -> Price:
    """With every rate multiplied, and none rounded."""

    def scale(rate: Rate) -> Rate:
        return _plain(rate * factor)

    steps = tuple(
        Step(above_tokens, TokenRates(*map(scale, rates)), scale(hour_write))
        for above_tokens, rates, hour_write in price.steps
    )
    return price._replace(steps=steps, web_search=scale(price.web_search))


def _variant(model: "ModelInfo", tier: str) -> dict[str, str] | None:
    """None for the standard tier, and for one that the model has no price of its own in."""
    offered = [variant.when for variant in model.price_variants or ()]
    spellings = _VARIANTS.get(tier, (("service_tier", tier),))
    return next((when for key, value in spellings if (when := {key: value}) in offered), None)


def _nearest_with_rates(
    model: "ModelInfo", variant: dict[str, str] | None, moment: datetime
) -> datetime:
    """The list dates a tier from when it learned of it, so earlier calls take its first rates."""
    constraints = [each.constraint for each in model.price_variants or () if each.when == variant]
    starts = [getattr(constraint, "start_date", moment.date()) for constraint in constraints]
    if starts and min(starts) > moment.date():
        return datetime.combine(min(starts), time(), UTC)
    return moment


def _plain(rate: Fraction) -> Rate:
    return int(rate) if rate.denominator == 1 else rate


def _figures_of(kind: Any) -> _Figures:
    if kind is None:
        return ()
    tiers = ((tier.start, tier.price) for tier in getattr(kind, "tiers", ()))
    return (0, getattr(kind, "base", kind)), *tiers


def _above(kind: _Figures, edge: int) -> Fraction | None:
    """One of the data's prices above a context size, in micro-cents."""
    reached = [dollars for start, dollars in kind if start <= edge]
    return Fraction(reached[-1]) * MICRO_CENTS if reached else None
