"""Cache misses: context that a call pays for again, although the call before it had read it."""

from hydra_budgeter.core.prices import Bill, Price, Tokens, whole

NOISE_TOKENS = 2048
"""Providers cache whole blocks, so a call that hits the cache still leaves a tail unread."""


def missed_tokens(bill: Bill, earlier_context_tokens: int) -> int:
    """A context that has halved was compacted, and its text is new."""
    if 2 * bill.context_tokens < earlier_context_tokens:
        return 0
    missed = min(earlier_context_tokens, bill.context_tokens) - bill.tokens.cache_read
    return missed if missed > NOISE_TOKENS else 0


def cost_of_miss(bill: Bill, missed: int, price: Price) -> int:
    """What those tokens cost beyond reading them from the cache."""
    uncached = Tokens(input=bill.tokens.input, cache_creation=bill.tokens.cache_creation)
    paid = price.of(bill._replace(tokens=uncached, web_searches=0), bill.context_tokens)
    if_read = price.of(
        Bill(Tokens(cache_read=sum(uncached)), is_us_only=bill.is_us_only), bill.context_tokens
    )
    return max(0, whole((paid - if_read) * missed // sum(uncached)))
