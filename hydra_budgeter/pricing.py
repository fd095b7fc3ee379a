"""A model's name becomes its rates: from budgeter.conf, else from the data in genai-prices."""

import re
from collections.abc import Iterable
from datetime import UTC
from fractions import Fraction
from functools import lru_cache
from typing import Any

from hydra_budgeter.core.dialects import ALIASES
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.periods import QUARTER_MS, local
from hydra_budgeter.core.prices import PER_MILLION, Price, Rate, TokenRates
from hydra_budgeter.core.rules import Rules

BUNDLED_CURRENCY = "USD"
_LOCAL = ("ollama", "lmstudio", "llama.cpp", "vllm", "local")
_KINDS = ("input_mtok", "output_mtok", "cache_write_mtok", "cache_read_mtok")


def find_price(names: Iterable[str], rules: Rules, now_ms: int) -> Price | None:
    """By any of a model's names; an alias's section comes last. Slow until `load` has run."""
    names = list(names)
    real = [name for name in names if name not in ALIASES]
    bundled = (bundled_price(name, now_ms) for name in real if rules.currency == BUNDLED_CURRENCY)
    return _own_price(real, rules) or next(filter(None, bundled), None) or _own_price(names, rules)


def _own_price(names: list[str], rules: Rules) -> Price | None:
    own = next(filter(None, map(rules.own_price, names)), None)
    return own and Price(f"[price:{own.glob}] in budgeter.conf", ((0, _per_token(*own[1:])),))


def load() -> Any:
    """The data that ships in the package. Its updater, which goes online, is never started."""
    from genai_prices.data_snapshot import get_snapshot

    return get_snapshot()


def bundled_price(name: str, now_ms: int) -> Price | None:
    """In US dollars. Some prices change on a date, or with the time of day."""
    return None if name in ALIASES else _bundled(name[:200].strip().lower(), now_ms // QUARTER_MS)


@lru_cache(maxsize=256)
def _bundled(name: str, quarter: int) -> Price | None:
    for provider_id, reference in _spellings(name):
        try:
            provider, model = load().find_provider_model(reference, None, provider_id, None)
        except LookupError:
            continue
        prices = model.get_prices(local(quarter * QUARTER_MS, UTC))
        kinds = [getattr(prices, kind) for kind in _KINDS]
        if kinds[0] is None and kinds[1] is None:
            # It is priced by the request or not at all, which must not read as free.
            continue
        edges = sorted({0, *(tier.start for kind in kinds for tier in getattr(kind, "tiers", ()))})
        steps = []
        for edge in edges:
            fresh, output, written, read = (_above(kind, edge) for kind in kinds)
            steps.append((edge, _per_token(fresh or 0, output or 0, written, read)))
        return Price(f"genai-prices, for {provider.id}/{model.id}", tuple(steps))
    return None


def _per_token(
    fresh: Rate, output: Rate, cache_write: Rate | None, cache_read: Rate | None
) -> TokenRates:
    """From micro-cents for a million tokens. Without a cache rate, those tokens are plain input."""
    amounts = (fresh, output, cache_write, cache_read)
    rates = (Fraction(fresh if amount is None else amount, PER_MILLION) for amount in amounts)
    return TokenRates(*(int(rate) if rate.denominator == 1 else rate for rate in rates))


def _spellings(name: str) -> list[tuple[str | None, str]]:
    """A named provider's own price first, then the model's maker's."""
    # Agents add options to a name, as in gpt-5[low] and claude-opus-4-6[1m].
    name = re.sub(r"\s*[\[(].*", "", name)
    parts = name.split("/")
    spellings: list[tuple[str | None, str]] = []
    if len(parts) > 1:
        spellings.append((parts[0], "/".join(parts[1:])))
    if parts[0] in _LOCAL or name.endswith(":free"):
        # The maker's price is not what this costs.
        return spellings
    if re.search(r"\banthropic\.", parts[-1]):
        spellings.append(("aws", parts[-1]))
    # From the end, but past a suffix such as gpt-5/high.
    return [*spellings, *((None, part) for part in reversed(parts))]


def _above(kind: Any, edge: int) -> Fraction | None:
    """Micro-cents for a million tokens."""
    if kind is None:
        return None
    tiers = [tier.price for tier in getattr(kind, "tiers", ()) if tier.start <= edge]
    return Fraction(tiers[-1] if tiers else getattr(kind, "base", kind)) * MICRO_CENTS
