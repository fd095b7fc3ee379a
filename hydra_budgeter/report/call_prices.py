"""Prices a stored call again, by cause. The ledger has only its tokens and its whole amount."""

from functools import lru_cache
from typing import NamedTuple

from hydra_budgeter import pricing
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.core.prices import CallUsage, Price, Tokens
from hydra_budgeter.home import Home
from hydra_budgeter.report.pieces import Remark, Split
from hydra_budgeter.report.status import rules_here
from hydra_budgeter.settings.unchecked import rules_without_limits

_KEPT_PRICES = 16_384
"""A price holds for a quarter of an hour, so this is a month of five models in constant use."""


class Rates(NamedTuple):
    """Micro-cents for one of each. Floats will do, as a split is scaled to the exact charge."""

    input: float
    output: float
    cache_write: float
    cache_read: float
    hour_write: float
    web_search: float

    def split(self, entry: Entry) -> Split:
        """What an entry's tokens and searches cost at these rates."""
        hour_writes = min(entry.hour_write_tokens, entry.cache_write_tokens)
        uncached_tokens = entry.input_tokens + entry.cache_write_tokens
        uncached = (
            entry.input_tokens * self.input
            + (entry.cache_write_tokens - hour_writes) * self.cache_write
            + hour_writes * self.hour_write
        )
        output, searches = entry.output_tokens * self.output, entry.web_searches * self.web_search
        read = entry.cache_read_tokens * self.cache_read
        if not (uncached_tokens and (entry.missed_tokens or entry.miss_micro_cents)):
            return Split(round(output), round(uncached), round(read), 0, 0, round(searches))
        missed_tokens = min(entry.missed_tokens, uncached_tokens)
        missed = uncached * missed_tokens / uncached_tokens
        missed_if_read = min(missed, missed_tokens * self.cache_read)
        miss = missed - missed_if_read
        if entry.basis == "day":
            whole = output + uncached + read + searches
            miss = min(_miss_of_sum(entry, whole), uncached - missed_if_read)
        expired_share = entry.expired_micro_cents / max(1, entry.miss_micro_cents)
        new, expired = uncached - missed_if_read - miss, miss * expired_share
        parts = output, new, read + missed_if_read, expired, miss - expired, searches
        split = Split(*(max(0, round(each)) for each in parts))
        # An older release's sum has the cost of its misses, and doesn't say what caused them.
        return split if missed_tokens else split._replace(cache_lost=0, other=split.cache_lost)


def _miss_of_sum(entry: Entry, cost_at_rates: float) -> float:
    """A sum doesn't say which of its tokens were missed, so its stored miss is used.

    That is scaled down where today's rates give less than was charged.
    """
    return entry.miss_micro_cents * cost_at_rates / max(cost_at_rates, entry.micro_cents, 1)


class CallPrices:
    """The prices that are in force in a home, for calls of any time."""

    def __init__(self, home: Home, remark: Remark) -> None:
        pricing.use(home)
        try:
            self._rules = rules_here(home)
        except UserError as fault:
            self._rules = rules_without_limits(home)
            remark(f"The causes are worked out without your own prices. {fault}")
        self._steps = lru_cache(_KEPT_PRICES)(self._find_steps)

    def rates(self, entry: Entry) -> Rates | None:
        """Those of an entry's model and tier, at its time and for its size of context."""
        is_own_currency = entry.currency in ("", self._rules.currency)
        quarter = entry.at_ms // QUARTER_MS
        steps = self._steps(entry.model, entry.tier, quarter, entry.is_us_only, is_own_currency)
        for above_tokens, rates in steps:
            if entry.context_tokens > above_tokens or not above_tokens:
                return rates
        return None

    def one_dollar(self, currency: str) -> int:
        """What a US dollar is in a currency. Without a RATE, one unit has to stand for it."""
        rules = self._rules
        is_known = currency in ("", rules.currency) and rules.takes_dollars
        return rules.from_dollars(MICRO_CENTS) if is_known else MICRO_CENTS

    def _find_steps(
        self, model: str, tier: str, quarter: int, is_us_only: bool, is_own_currency: bool
    ) -> list[tuple[int, Rates]]:
        """Spend in another currency than today's is split by the listed prices, in dollars."""
        rules = self._rules if is_own_currency else Rules()
        price = pricing.find_price([model], rules, quarter * QUARTER_MS, tier)
        return _steps_of(price, bool(is_us_only)) if price else []


@lru_cache(maxsize=256)
def _steps_of(price: Price, is_us_only: bool) -> list[tuple[int, Rates]]:
    """The rates above each size of context, the largest size first."""
    units = [
        CallUsage(Tokens(input=1)),
        CallUsage(Tokens(output=1)),
        CallUsage(Tokens(cache_creation=1)),
        CallUsage(Tokens(cache_read=1)),
        CallUsage(Tokens(cache_creation=1), hour_writes=1),
        CallUsage(Tokens(), web_searches=1),
    ]
    units = [each._replace(is_us_only=is_us_only) for each in units]
    sizes = [step.above_tokens for step in reversed(price.steps)]
    return [(size, Rates(*(float(price.of(each, size + 1)) for each in units))) for size in sizes]
