"""Cache misses: context that a call pays for again, although the call before it had read it."""

from typing import NamedTuple

from hydra_budgeter.core.periods import HOUR_MS, MINUTE_MS
from hydra_budgeter.core.prices import CallUsage, Price, Tokens, whole

NOISE_TOKENS = 2048
"""Providers cache whole blocks, so a call that hits the cache still leaves a tail unread."""
CACHE_MS = 5 * MINUTE_MS
"""How long a cache is sure to last after its last use, unless it was written for an hour."""


class CachedContext(NamedTuple):
    """What the last call of a session, or of one subagent, has left in the provider's cache."""

    tokens: int = 0
    used_ms: int = 0
    lasts_ms: int = CACHE_MS

    def has_expired_by(self, at_ms: int) -> bool:
        return at_ms > self.used_ms + self.lasts_ms

    def after(self, call_usage: CallUsage, at_ms: int) -> "CachedContext":
        """A call that writes nothing renews the cache for as long as before."""
        lasts_ms = self.lasts_ms
        if call_usage.tokens.cache_creation:
            lasts_ms = HOUR_MS if call_usage.hour_writes else CACHE_MS
        return CachedContext(call_usage.context_tokens, at_ms, lasts_ms)


class Miss(NamedTuple):
    """The earlier context that one call did not find in the cache."""

    tokens: int = 0
    micro_cents: int = 0
    """What those tokens cost beyond reading them from the cache."""
    expired_micro_cents: int = 0
    """The same after a pause that was longer than the cache lasts, and otherwise zero."""


NO_MISS = Miss()


def miss_of(call_usage: CallUsage, at_ms: int, cached: CachedContext, price: Price | None) -> Miss:
    context_tokens = call_usage.context_tokens
    missed = min(cached.tokens, context_tokens) - call_usage.tokens.cache_read
    # A context that has halved was compacted, and its text is new.
    if missed <= NOISE_TOKENS or 2 * context_tokens < cached.tokens:
        return NO_MISS
    cost = _cost_above_reading(call_usage, missed, price) if price else 0
    return Miss(missed, cost, cost if cached.has_expired_by(at_ms) else 0)


def _cost_above_reading(call_usage: CallUsage, missed: int, price: Price) -> int:
    tokens, context_tokens = call_usage.tokens, call_usage.context_tokens
    uncached = Tokens(input=tokens.input, cache_creation=tokens.cache_creation)
    paid = price.of(call_usage._replace(tokens=uncached, web_searches=0), context_tokens)
    as_read = CallUsage(Tokens(cache_read=sum(uncached)), is_us_only=call_usage.is_us_only)
    if_read = price.of(as_read, context_tokens)
    return max(0, whole((paid - if_read) * missed // sum(uncached)))
