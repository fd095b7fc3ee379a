"""A model's name becomes its rates: from budgeter.conf, else from the data in genai-prices."""

import re
from collections.abc import Iterable
from datetime import UTC, date
from fractions import Fraction
from functools import lru_cache
from typing import Any

from hydra_budgeter.core.dialects import ALIASES
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.periods import QUARTER_MS, local
from hydra_budgeter.core.prices import FAST, PER_MILLION, Price, Rate, Step, TokenRates, is_local
from hydra_budgeter.core.rules import Rules

BUNDLED_CURRENCY = "USD"
_KINDS = (
    "input_mtok",
    "output_mtok",
    "cache_write_mtok",
    "cache_read_mtok",
    "cache_write_1h_mtok",
)
_FAST_MARK = re.compile(r"-fast\b")
_VARIANTS = {
    FAST: (("speed", "fast"), ("service_tier", "fast"), ("service_tier", "priority")),
    "batch": (("processing", "batch"),),
}
"""How the data spells a tier, where that is not as a `service_tier` of the same name."""


def find_price(names: Iterable[str], rules: Rules, now_ms: int, tier: str = "") -> Price | None:
    """By any of a model's names; an alias's section comes last. Slow until `load` has run."""
    names = list(names)
    real = [name for name in names if name not in ALIASES]
    spelled_fast = [f"{name}-fast" for name in real if tier in (FAST, "priority")]
    has_bundled = rules.currency == BUNDLED_CURRENCY
    bundled = (bundled_price(name, now_ms, tier) for name in real if has_bundled)
    return (
        _own_price([*spelled_fast, *real], rules)
        or next(filter(None, bundled), None)
        or _own_price(names, rules)
    )


def _own_price(names: list[str], rules: Rules) -> Price | None:
    own = next(filter(None, map(rules.own_price, names)), None)
    return own and Price(f"[price:{own.glob}] in budgeter.conf", (_step(0, *own[1:]),))


def load() -> Any:
    """The data that ships in the package. Its updater, which goes online, is never started."""
    from genai_prices.data_snapshot import get_snapshot

    return get_snapshot()


def newest_change(today: date) -> date:
    """The data has no date of its own, but prices change every few days, so this is near it.

    A change that is announced ahead nearly always falls on the first of a month, and tells nothing.
    """
    models = [model for provider in load().providers for model in provider.models]
    dated = [each for model in models if isinstance(model.prices, list) for each in model.prices]
    starts = {getattr(each.constraint, "start_date", date.min) for each in dated}
    return max((day for day in starts if day <= today and day.day != 1), default=today)


def bundled_price(name: str, now_ms: int, tier: str = "") -> Price | None:
    """In US dollars. Some prices change on a date, or with the time of day."""
    if name in ALIASES:
        return None
    return _bundled(name[:200].strip().lower(), now_ms // QUARTER_MS, tier)


@lru_cache(maxsize=256)
def _bundled(name: str, quarter: int, tier: str) -> Price | None:
    if is_local(name):
        return None
    found = _listed(name, quarter, tier)
    # Some models have `-fast` in their own name. In any other name it stands for the tier.
    if _FAST_MARK.search(name) and not (found and "fast" in found.source):
        return _listed(_FAST_MARK.sub("", name), quarter, FAST) or found
    return found


def _listed(name: str, quarter: int, tier: str) -> Price | None:
    for provider_id, reference in _spellings(name):
        try:
            provider, model = load().find_provider_model(reference, None, provider_id, None)
        except LookupError:
            continue
        variant = _variant(model, tier)
        prices = model.get_prices(local(quarter * QUARTER_MS, UTC), variant)
        kinds = [getattr(prices, kind) for kind in _KINDS]
        if kinds[0] is None and kinds[1] is None:
            # It is priced by the request or not at all, which must not read as free.
            continue
        edges = sorted({0, *(each.start for kind in kinds for each in getattr(kind, "tiers", ()))})
        steps = tuple(_step(edge, *(_above(kind, edge) for kind in kinds)) for edge in edges)
        for_thousand_searches = _above(prices.web_searches_kcount, 0) or Fraction()
        source = f"genai-prices, for {provider.id}/{model.id}"
        if variant:
            source += f" in the {tier} tier"
        return Price(source, steps, _plain(for_thousand_searches / 1000))
    return None


def _variant(model: Any, tier: str) -> dict[str, str] | None:
    """None for the standard tier, and for one that the model has no price of its own in."""
    offered = [variant.when for variant in model.price_variants or ()]
    spellings = _VARIANTS.get(tier, (("service_tier", tier),))
    return next((when for key, value in spellings if (when := {key: value}) in offered), None)


def _step(above_tokens: int, *for_a_million: Rate | None) -> Step:
    """From the five rates of `_KINDS`. Without a cache rate, those tokens are plain input."""
    fresh, output, written, read, written_for_an_hour = for_a_million

    def rate(*choices: Rate | None) -> Rate:
        given = next((each for each in choices if each is not None), 0)
        return _plain(Fraction(given, PER_MILLION))

    rates = TokenRates(rate(fresh), rate(output), rate(written, fresh), rate(read, fresh))
    return Step(above_tokens, rates, rate(written_for_an_hour, written, fresh))


def _plain(rate: Fraction) -> Rate:
    return int(rate) if rate.denominator == 1 else rate


def _spellings(name: str) -> list[tuple[str | None, str]]:
    """A named provider's own price first, then the model's maker's."""
    # Agents add options to a name, as in gpt-5[low] and claude-opus-4-6[1m].
    name = re.sub(r"\s*[\[(].*", "", name)
    parts = name.split("/")
    spellings: list[tuple[str | None, str]] = []
    if len(parts) > 1:
        spellings.append((parts[0], "/".join(parts[1:])))
    if name.endswith((":free", "-free")):
        # The maker's price is not what this costs.
        return spellings
    if re.search(r"\banthropic\.", parts[-1]):
        spellings.append(("aws", parts[-1]))
    # From the end, but past a suffix such as gpt-5/high.
    return [*spellings, *((None, part) for part in reversed(parts))]


def _above(kind: Any, edge: int) -> Fraction | None:
    """One of the data's prices above a context size, in micro-cents."""
    if kind is None:
        return None
    tiers = [tier.price for tier in getattr(kind, "tiers", ()) if tier.start <= edge]
    return Fraction(tiers[-1] if tiers else getattr(kind, "base", kind)) * MICRO_CENTS
