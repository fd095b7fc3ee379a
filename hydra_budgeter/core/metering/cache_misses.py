"""Cache misses: context that a call pays for again, although the call before it had read it."""

from hydra_budgeter.core.prices import CallUsage, Price, Tokens, whole

NOISE_TOKENS = 2048
"""Providers cache whole blocks, so a call that hits the cache still leaves a tail unread."""


def missed_tokens(call_usage: CallUsage, earlier_context_tokens: int) -> int:
    """A context that has halved was compacted, and its text is new."""
    if 2 * call_usage.context_tokens < earlier_context_tokens:
        return 0
    missed = min(earlier_context_tokens, call_usage.context_tokens) - call_usage.tokens.cache_read
    return missed if missed > NOISE_TOKENS else 0


def cost_of_miss(call_usage: CallUsage, missed: int, price: Price) -> int:
    """What those tokens cost beyond reading them from the cache."""
    tokens, context_tokens = call_usage.tokens, call_usage.context_tokens
    uncached = Tokens(input=tokens.input, cache_creation=tokens.cache_creation)
    paid = price.of(call_usage._replace(tokens=uncached, web_searches=0), context_tokens)
    as_read = CallUsage(Tokens(cache_read=sum(uncached)), is_us_only=call_usage.is_us_only)
    if_read = price.of(as_read, context_tokens)
    return max(0, whole((paid - if_read) * missed // sum(uncached)))
