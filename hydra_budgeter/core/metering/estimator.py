"""Prices a session's model calls from the context sizes that its agent sends.

Every call reads the whole context again: the part that the call before it read comes from the
cache, and the rest is written to it.
"""

from collections import deque
from collections.abc import Callable
from fractions import Fraction

from hydra_budgeter.core.metering.dialects import UNKNOWN, Dialect, Result, Share, Update
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.prices import CallUsage, Price, Rate, Tokens, whole

MAX_SEEN_CALLS = 10_000


class Estimator:
    """Follows one session's context from call to call."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.context_tokens = 0
        """The last context size that the agent has sent."""
        self.unreported_micro_cents = 0
        """The estimate of the calls that neither a cost nor the log has covered since."""
        self.turn_has_cost = False
        self.is_reported = False
        """The last update carried a cost, as the one that closes a turn does."""
        self.seen: deque[CallUsage] = deque(maxlen=MAX_SEEN_CALLS)
        """The input of each call that this turn's updates have shown."""
        self.calls_seen = 0
        """How many calls the updates of all its turns have shown."""
        self._cached_tokens = self._repeat_micro_cents = 0
        self._last_ms = -LAST_MS
        self.is_in_pair = self._opened_with_zero = False
        self._calls_ahead_of_log = 0
        """Under zero where the log is ahead, as for an agent that sends an update after its row."""
        self._last_result = Tokens()
        self._has_logged_call = False
        """Whether the log has had a call of this turn."""

    def is_new_size(self, update: Update) -> bool:
        return update.context_tokens not in (0, self.context_tokens)

    def resume(self, context_tokens: int, at_ms: int) -> None:
        """Note a size that belongs to no new call, such as one sent on load."""
        if context_tokens and not self._cached_tokens:
            self._cached_tokens = self.context_tokens = context_tokens
            self._last_ms = at_ms

    def last_used_at(self, at_ms: int) -> None:
        """For a loaded session, whose context is of unknown size and may still be cached."""
        self._last_ms = max(self._last_ms, at_ms)

    def see(self, update: Update, price: Price | None, now_ms: int, has_log: bool = False) -> int:
        """What an update in a running turn adds to the estimate.

        Where the log will soon have the call, it errs low: a guess must not close a budget.
        """
        used = update.context_tokens
        if update.dialect is not UNKNOWN:
            self.dialect = update.dialect
        if update.has_cost:
            self.turn_has_cost = self.is_reported = True
            self.unreported_micro_cents, self.is_in_pair = 0, False
            self.resume(used, now_ms)
            return 0
        if update.is_notice:
            return 0
        if not used:
            # Behind some gateways, the first update of a pair has no size.
            self.is_in_pair, self._opened_with_zero = False, True
            return 0
        is_repeat = used == self.context_tokens and not self.is_in_pair
        if is_repeat and (self.seen or has_log):
            return 0
        tokens = self._tokens(used, now_ms, has_log)
        is_logged = self._calls_ahead_of_log <= 0
        cost = whole(price.at(self._cached_tokens).rates.of(tokens)) if price else 0
        cost = 0 if is_logged else cost
        self.is_reported = False
        self.unreported_micro_cents += cost
        self._repeat_micro_cents = cost if is_repeat else 0
        return cost

    def note_logged(self, context_tokens: int) -> None:
        """A call that no update has shown, as before a restart, has left its context cached."""
        if not self.is_in_pair:
            self._cached_tokens = max(self._cached_tokens, context_tokens)

    def give_way(self, logged_calls: int) -> None:
        """The log has this many more of this context's calls, and it stands for all so far."""
        self._has_logged_call |= logged_calls > 0
        self._calls_ahead_of_log = min(0, self._calls_ahead_of_log - logged_calls)
        self.unreported_micro_cents = self._repeat_micro_cents = 0

    def finish(self, result: Result, price_of: Callable[[str], Price | None]) -> int | None:
        """The cost of a turn that reported none: from its exact tokens, else as estimated.

        `price_of("")` is the session's model's. None if the agent has reported the turn itself.
        """
        cost = None
        if not self.turn_has_cost:
            cost = self.unreported_micro_cents
            if result.is_cancelled and self.dialect.repeats_on_cancel:
                cost -= self._repeat_micro_cents
            if self._has_logged_call and self._calls_ahead_of_log == 1 and not result.is_cancelled:
                # One size too many is no call, but the context after a compaction. If its row is
                # only late, that is charged when it comes.
                cost = 0
            if result.tokens and (exact := self._exact(result, price_of)) is not None:
                cost = max(cost, exact) if self._is_last_call(result.tokens) else exact
            self.unreported_micro_cents = 0
        self.turn_has_cost = self.is_reported = self.is_in_pair = self._opened_with_zero = False
        self._repeat_micro_cents = self._calls_ahead_of_log = 0
        self._has_logged_call = False
        self.seen.clear()
        return cost

    def of_this_turn(self, result: Result) -> Result:
        """Some agents' results hold the session's sum, which the calls that were seen give away."""
        if result.tokens is None:
            return result
        before, self._last_result = self._last_result, result.tokens
        rise = result.tokens.beyond(before)
        seen_tokens = sum(call.context_tokens for call in self.seen)
        has_only_risen = sum(rise) == sum(result.tokens) - sum(before)
        is_sessions_sum = _agrees(rise, seen_tokens) and not _agrees(result.tokens, seen_tokens)
        return result._replace(tokens=rise) if has_only_risen and is_sessions_sum else result

    def _is_last_call(self, tokens: Tokens) -> bool:
        is_like_last = len(self.seen) > 1 and _agrees(tokens, self.context_tokens)
        is_like_all = _agrees(tokens, sum(call.context_tokens for call in self.seen))
        return self.dialect.result_is_last_call or (is_like_last and not is_like_all)

    def _tokens(self, used: int, now_ms: int, has_log: bool) -> Tokens:
        idle_ms, self._last_ms = now_ms - self._last_ms, now_ms
        self.context_tokens = used
        if self.is_in_pair and used >= self._cached_tokens:
            self.is_in_pair = False
            return Tokens(output=used - self._cached_tokens)
        self.is_in_pair = self.dialect.is_paired and not self._opened_with_zero
        self._opened_with_zero = False
        context = used - 1 if self.is_in_pair else used
        may_be_cached = has_log or idle_ms <= (self.dialect.cache_ms or -1)
        is_loaded = not self._cached_tokens and may_be_cached
        cached = context if is_loaded else min(self._cached_tokens, context)
        has_expired = self.dialect.cache_ms is not None and idle_ms > self.dialect.cache_ms
        # A context that has halved was compacted, and its new text is in no cache.
        if not has_log and (has_expired or 2 * context < self._cached_tokens):
            cached = 0
        self._cached_tokens = context
        self._calls_ahead_of_log += 1
        self.calls_seen += 1
        self.seen.append(CallUsage(Tokens(cache_creation=context - cached, cache_read=cached)))
        return self.seen[-1].tokens

    def _exact(self, result: Result, price_of: Callable[[str], Price | None]) -> int | None:
        assert result.tokens is not None
        shares, cost = result.models or (Share(""),), None
        inputs, outputs = _parts([s.input for s in shares]), _parts([s.output for s in shares])
        for share, of_input, of_output in zip(shares, inputs, outputs, strict=True):
            if price := price_of(share.model):
                read = self._by_call(price, result.tokens._replace(output=0)) * of_input
                written = self._by_call(price, Tokens(output=result.tokens.output)) * of_output
                cost = (cost or 0) + read + written
        return None if cost is None else whole(cost)

    def _by_call(self, price: Price, tokens: Tokens) -> Rate:
        """A step in price goes by one call's context, so a turn's sum is shared out among them."""
        if len(price.steps) == 1 or not self.seen:
            return price.at(self.context_tokens).rates.of(tokens)
        new = _parts([call.tokens.cache_creation for call in self.seen])
        cached = _parts([call.tokens.cache_read for call in self.seen])
        cost: Rate = 0
        for call, of_new, of_cached in zip(self.seen, new, cached, strict=True):
            rates = price.at(call.context_tokens).rates
            cost += rates.of((tokens.input, 0, tokens.cache_creation, 0)) * of_new
            cost += rates.cache_read * tokens.cache_read * of_cached
            cost += Fraction(rates.output * tokens.output, len(self.seen))
        return cost


def _agrees(tokens: Tokens, context_tokens: int) -> bool:
    """Within a tenth. Some agents' context sizes leave out the output, and some don't."""
    sizes = sum(tokens), sum(tokens) - tokens.output
    return any(10 * abs(size - context_tokens) < context_tokens for size in sizes)


def _parts(counts: list[int]) -> list[Fraction]:
    total = sum(counts)
    return [Fraction(count, total) if total else Fraction(1, len(counts)) for count in counts]
