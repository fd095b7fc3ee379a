"""What tokens cost."""

from fractions import Fraction
from typing import NamedTuple

Rate = int | Fraction
"""Micro-cents for one token. A fraction stays exact until a whole cost is rounded."""

PER_MILLION = 1_000_000


class Tokens(NamedTuple):
    """Four kinds that don't overlap: `input` leaves the cached tokens out."""

    input: int = 0
    output: int = 0
    cache_creation: int = 0
    cache_read: int = 0


class TokenRates(NamedTuple):
    input: Rate
    output: Rate
    cache_creation: Rate
    cache_read: Rate

    def of(self, tokens: tuple[int, int, int, int]) -> Rate:
        """The exact cost."""
        return self[0] * tokens[0] + self[1] * tokens[1] + self[2] * tokens[2] + self[3] * tokens[3]


def whole(micro_cents: Rate) -> int:
    """Rounded up, so that many small calls are never free."""
    return -(-micro_cents // 1)


def rates_per_million(
    input: Rate, output: Rate, cache_creation: Rate | None, cache_read: Rate | None
) -> TokenRates:
    """From micro-cents for a million tokens. Without a cache rate, those tokens are plain input."""
    amounts = (input, output, cache_creation, cache_read)
    rates = (Fraction(input if amount is None else amount, PER_MILLION) for amount in amounts)
    return TokenRates(*(int(rate) if rate.denominator == 1 else rate for rate in rates))


class Price(NamedTuple):
    source: str
    steps: tuple[tuple[int, TokenRates], ...]
    """Rates, and the context size above which they hold; the first holds from zero."""

    def at(self, context_tokens: int) -> TokenRates:
        later = [rates for above, rates in self.steps[1:] if context_tokens > above]
        return later[-1] if later else self.steps[0][1]
