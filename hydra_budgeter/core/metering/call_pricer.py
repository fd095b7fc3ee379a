"""What logged calls cost: at their agent's own figures, at the user's price, or at the list's."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import matches
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.metering.cache_misses import NO_MISS, CachedContext, miss_of
from hydra_budgeter.core.metering.calls import NO_USAGE, Call, entry_id, remember
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.prices import CallUsage, Price, is_local, whole
from hydra_budgeter.core.session.context import Context

MAX_MODELS = 100


class Terms(NamedTuple):
    """How the calls of one model are priced, in one tier and at one time."""

    model: str
    """The name that their entries get."""
    price: Price | None
    is_reported: bool
    """The agent's own figure is charged, and the price serves only to cost a cache miss."""
    is_guess: bool
    list_price: Price | None
    """Set beside the user's own price, as the agent's running total will go by the list."""


class Priced(NamedTuple):
    """The entries of some calls, at their full prices."""

    entries: list[Entry]
    in_readings_micro_cents: int
    """What the agent's running total will show of them."""
    is_guess: bool


class CallPricer:
    """Prices one session's calls in their order, as each may find the last one in the cache."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self.models: set[str] = set()
        """The models that have been priced since the last turn began."""

    def price(
        self,
        calls: Sequence[Call],
        like: Entry,
        moments: Iterable[tuple[int, str]],
        so_far: CallUsage = NO_USAGE,
    ) -> Priced:
        """For calls of one thread that have the same terms.

        Their entries are like `like`, but each has its own time and turn from `moments`. A call
        that has been charged in part comes alone, and `so_far` is that part.
        """
        first, is_whole = calls[0], not any(so_far.tokens)
        model, price, is_reported, is_guess, list_price = self._terms(first, like)
        entry_of = like._replace(model=model, subagent=first.subagent, tier=first.tier).call_maker()
        cached, entries, costs, in_readings = self._context_of(first.subagent), [], [], 0
        has_readings_of_meter = self._counter.has_readings_of_meter
        for call, (at_ms, turn) in zip(calls, moments, strict=True):
            call_usage, reported = call.call_usage, call.reported_micro_cents
            more = call_usage if is_whole else call_usage.beyond(so_far)
            context_tokens, miss = call_usage.context_tokens, NO_MISS
            reported = reported and self._converted(reported)
            cost = shown = 0
            if is_reported:
                cost = shown = reported or 0
            elif price and has_readings_of_meter:
                cost = shown = whole(price.of(more, context_tokens))
            elif price:
                cost = whole(price.of(more, context_tokens))
                shown = cost if reported is None else reported
                if list_price and reported is None:
                    shown = max(cost, whole(list_price.of(more, context_tokens)))
            if call.is_in_readings:
                in_readings += shown
            if is_whole and not call.is_fragment:
                miss = miss_of(call_usage, call.at_ms, cached, price)
                cached = cached.after(call_usage, call.at_ms)
                costs.append(cost)
            name, size = entry_id(call.id, so_far), context_tokens or self._own_context_tokens
            entries.append(entry_of(name, at_ms, turn, cost, is_guess, more, size, miss))
        self._keep_context(first.subagent, cached)
        self._counter.remember_costs(costs)
        return Priced(entries, in_readings, is_guess)

    def _converted(self, reported_micro_cents: int) -> int:
        rules = self._ledger.rules
        return rules.from_dollars(reported_micro_cents) if rules.takes_dollars else 0

    def _terms(self, call: Call, like: Entry) -> Terms:
        """Also tells the session's coverage how its calls are being counted."""
        rules, coverage = self._ledger.rules, self._counter.coverage
        agent, at_ms, model = like.agent, like.at_ms, self._name_of(call, like.agent)
        if len(self.models) < MAX_MODELS:
            self.models.add(model)
        names, has_own_price = self._counter.names_of(model), rules.own_price(model) is not None
        coverage.evidence.has_logged_call = True
        has_figure = bool(self._converted(call.reported_micro_cents or 0))
        if is_reported := has_figure and not has_own_price:
            price, is_guess = coverage.look_up(names, at_ms, call.tier), False
        else:
            price = coverage.price(agent, names, at_ms, call.tier)
            is_guess = price.is_guess if price else not is_local(model)
        if is_reported or price:
            coverage.evidence.has_priced_call = True
            coverage.note_method(agent, "calls")
        list_price = None
        if has_own_price and self._context.front_end.makes_entries:
            list_rules = rules._replace(prices=())
            list_price = self._context.find_price(names, list_rules, at_ms, call.tier)
        return Terms(model, price, is_reported, is_guess, list_price)

    def _name_of(self, call: Call, agent: str) -> str:
        """The session's own name for the model, where it is the same, as budgets select by it."""
        counter = self._counter
        if call.model and not call.subagent and agent == counter.labels.agent:
            counter.resolve_alias(call.model)
        is_same = not call.model or matches(counter.labels.model, [call.model])
        return counter.labels.model if is_same else call.model

    # Each subagent has a context of its own.

    @property
    def _own_context_tokens(self) -> int:
        return self._counter.cached_context.tokens

    def _context_of(self, subagent: str) -> CachedContext:
        if subagent:
            return self._counter.subagents_contexts.get(subagent) or CachedContext()
        return self._counter.cached_context

    def _keep_context(self, subagent: str, cached: CachedContext) -> None:
        if subagent:
            # It is taken out first, so that the latest subagent comes last.
            self._counter.subagents_contexts.pop(subagent, None)
            remember(self._counter.subagents_contexts, subagent, cached)
        else:
            self._counter.cached_context = cached
