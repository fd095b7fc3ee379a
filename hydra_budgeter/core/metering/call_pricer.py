"""What a logged call costs: at its agent's own figure, at the user's price, or at the list's."""

from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import matches
from hydra_budgeter.core.metering.cache_misses import NO_MISS, CachedContext, Miss, miss_of
from hydra_budgeter.core.metering.calls import Call, remember
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.core.prices import CallUsage, Price, is_local, whole
from hydra_budgeter.core.session.context import Context

MAX_MODELS = 100


class Terms(NamedTuple):
    """How the calls of one model are priced, in one tier and one quarter of an hour."""

    model: str
    """The name that their entries get."""
    price: Price | None
    is_reported: bool
    """The agent's own figure is charged, and the price serves only to cost a cache miss."""
    is_guess: bool
    list_price: Price | None
    """Set beside the user's own price, as the agent's running total will go by the list."""


class CallCost(NamedTuple):
    """The cost of the part of a call that is new."""

    terms: Terms
    micro_cents: int
    in_readings_micro_cents: int
    """What the agent's running total will show of it."""
    miss: Miss


class CallPricer:
    """Prices one session's calls in their order, as each may find the last one in the cache."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self.models: set[str] = set()
        """The models that have been priced since the last turn began."""
        self._subagents_contexts: dict[str, CachedContext] = {}
        self._last: tuple[object, Terms] | None = None
        """The last call's terms, with all that they depend on. Most calls share them."""

    def start_afresh(self) -> None:
        """The settings, the price list or the session's model may have changed."""
        self._last = None

    def price(self, call: Call, more: CallUsage, agent: str, at_ms: int) -> CallCost:
        """`more` is the part of the call that is new."""
        rules, reported = self._ledger.rules, call.reported_micro_cents
        if reported:
            reported = rules.from_dollars(reported) if rules.takes_dollars else 0
        kind = call.model, call.tier, at_ms // QUARTER_MS, not call.subagent, not reported
        if self._last is None or self._last[0] != kind:
            self._last = kind, self._terms(call, agent, at_ms, has_figure=bool(reported))
        terms, context_tokens = self._last[1], call.call_usage.context_tokens
        cost = in_readings = 0
        if reported and terms.is_reported:
            cost = in_readings = reported
        elif terms.price:
            cost = whole(terms.price.of(more, context_tokens))
            in_readings = cost if reported is None else reported
            if terms.list_price and reported is None:
                in_readings = max(cost, whole(terms.list_price.of(more, context_tokens)))
        miss = NO_MISS
        if more == call.call_usage and not call.is_fragment:
            miss = self._miss_of(call, terms.price)
            self._counter.remember_cost(cost)
        return CallCost(terms, cost, in_readings if call.is_in_readings else 0, miss)

    def _terms(self, call: Call, agent: str, at_ms: int, has_figure: bool) -> Terms:
        """Also tells the session's coverage how its calls are being counted."""
        rules, coverage = self._ledger.rules, self._counter.coverage
        model = self._name_of(call, agent)
        if len(self.models) < MAX_MODELS:
            self.models.add(model)
        names, has_own_price = self._counter.names_of(model), rules.own_price(model) is not None
        coverage.evidence.has_logged_call = True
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
            list_price = self._context.find_price(
                names, rules._replace(prices=()), at_ms, call.tier
            )
        return Terms(model, price, is_reported, is_guess, list_price)

    def _name_of(self, call: Call, agent: str) -> str:
        """The session's own name for the model, where it is the same, as budgets select by it."""
        counter = self._counter
        if call.model and not call.subagent and agent == counter.labels.agent:
            counter.resolve_alias(call.model)
        is_same = not call.model or matches(counter.labels.model, [call.model])
        return counter.labels.model if is_same else call.model

    def _miss_of(self, call: Call, price: Price | None) -> Miss:
        """For a call that is seen for the first time. Each subagent has a context of its own."""
        if call.subagent:
            cached = self._subagents_contexts.get(call.subagent) or CachedContext()
            after = cached.after(call.call_usage, call.at_ms)
            remember(self._subagents_contexts, call.subagent, after)
        else:
            cached = self._counter.cached_context
            self._counter.cached_context = cached.after(call.call_usage, call.at_ms)
        return miss_of(call.call_usage, call.at_ms, cached, price)
