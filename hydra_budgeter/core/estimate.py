"""Prices a session's model calls from the context sizes that its agent sends.

Every call reads the whole context again: the part that the call before it read comes from the
cache, and the rest is written to it.
"""

from collections.abc import Callable
from fractions import Fraction

from hydra_budgeter.core.dialects import CLAUDE, UNKNOWN, Result, Share, Update, dialect_of
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.prices import Price, Tokens, whole


class Gauge:
    """Follows one session's context from call to call."""

    def __init__(self, agent: str) -> None:
        self.agent, self.dialect = agent, dialect_of(agent)
        self.context_tokens = 0
        """The last size sent."""
        self.unreported_micro_cents = 0
        """The estimate of the calls since the last update that carried a cost."""
        self.turn_has_cost = self.turn_has_calls = False
        self.is_reported = False
        """The last update carried a cost, as the one that closes a turn does."""
        self._cached_tokens = self._repeat_micro_cents = 0
        self._last_ms = -LAST_MS
        self._is_in_pair = False

    def resume(self, context_tokens: int, at_ms: int) -> None:
        """Note a size that belongs to no new call, such as one sent on load."""
        if context_tokens and not self._cached_tokens:
            self._cached_tokens = self.context_tokens = context_tokens
            self._last_ms = at_ms

    def last_used_at(self, at_ms: int) -> None:
        """For a loaded session, whose context is of unknown size and may still be cached."""
        self._last_ms = max(self._last_ms, at_ms)

    def see(self, update: Update, price: Price | None, now_ms: int) -> int:
        """What an update in a running turn adds to the estimate."""
        if update.is_claudes and self.dialect is UNKNOWN:
            self.dialect = CLAUDE
        if update.has_cost:
            self.turn_has_cost = self.is_reported = True
            self.unreported_micro_cents, self._is_in_pair = 0, False
            self.resume(update.context_tokens, now_ms)
            return 0
        if not update.context_tokens:
            return 0
        is_repeat = update.context_tokens == self.context_tokens
        tokens = self._tokens(update.context_tokens, now_ms)
        cost = whole(price.at(self._cached_tokens).of(tokens)) if price else 0
        self.turn_has_calls, self.is_reported = True, False
        self.unreported_micro_cents += cost
        self._repeat_micro_cents = cost if is_repeat else 0
        return cost

    def finish(self, result: Result, price_of: Callable[[str], Price | None]) -> int | None:
        """The cost of a turn that reported none: from its exact tokens, else as estimated.

        `price_of("")` is the session's model's. None if the agent has reported the turn itself.
        """
        cost = None
        if not self.turn_has_cost:
            cost = self.unreported_micro_cents
            if result.is_cancelled and self.dialect.repeats_on_cancel:
                cost -= self._repeat_micro_cents
            if (exact := self._exact(result, price_of)) is not None:
                cost = max(cost, exact) if self.dialect.result_is_last_call else exact
            self.unreported_micro_cents = 0
        self.turn_has_cost = self.turn_has_calls = self.is_reported = self._is_in_pair = False
        self._repeat_micro_cents = 0
        return cost

    def _tokens(self, used: int, now_ms: int) -> Tokens:
        idle_ms, self._last_ms = now_ms - self._last_ms, now_ms
        self.context_tokens = used
        if self._is_in_pair and used >= self._cached_tokens:
            self._is_in_pair = False
            return Tokens(output=used - self._cached_tokens)
        self._is_in_pair = self.dialect.is_paired
        context = used - 1 if self.dialect.is_paired else used
        is_loaded = not self._cached_tokens and idle_ms <= (self.dialect.cache_ms or -1)
        cached = context if is_loaded else min(self._cached_tokens, context)
        has_expired = self.dialect.cache_ms is not None and idle_ms > self.dialect.cache_ms
        # A context that has halved was compacted, and its new text is in no cache.
        if has_expired or 2 * context < self._cached_tokens:
            cached = 0
        self._cached_tokens = context
        return Tokens(cache_creation=context - cached, cache_read=cached)

    def _exact(self, result: Result, price_of: Callable[[str], Price | None]) -> int | None:
        if result.tokens is None:
            return None
        shares, cost = result.models or (Share(""),), None
        inputs, outputs = _parts([s.input for s in shares]), _parts([s.output for s in shares])
        for share, of_input, of_output in zip(shares, inputs, outputs, strict=True):
            if price := price_of(share.model):
                # A step in price goes by one call's context, not by the turn's sum.
                rates = price.at(self.context_tokens)
                read = rates.of(result.tokens._replace(output=0)) * of_input
                cost = (cost or 0) + read + rates.output * result.tokens.output * of_output
        return None if cost is None else whole(cost)


def _parts(counts: list[int]) -> list[Fraction]:
    total = sum(counts)
    return [Fraction(count, total) if total else Fraction(1, len(counts)) for count in counts]
