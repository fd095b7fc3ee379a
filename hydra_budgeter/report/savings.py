"""Works out what one call adds to each finding. docs/causes.md has the methods in words."""

from collections.abc import Iterator
from functools import lru_cache

from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.prices import FAST
from hydra_budgeter.pricing import in_force, names
from hydra_budgeter.pricing.families import find_relative
from hydra_budgeter.report import findings
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.charges import Charge, has_input
from hydra_budgeter.report.pieces import Saving

_FAST_TIERS = (FAST, "priority")
_SMALLER_FAMILIES = {"claude": "claude-sonnet", "gpt": "gpt-mini", "gemini": "gemini-flash"}
"""By the first word of a model's name, the family that its maker offers for everyday work."""
_EXPENSIVE_RATIO = 1.5
"""A model is expensive if its output costs at least this many times that of the smaller one."""


def savings_of(charge: Charge, prices: CallPrices) -> Iterator[Saving]:
    """Each is worked out at today's prices, and then scaled to what the call was charged."""
    entry, priced = charge.entry, charge.priced
    if entry.basis != "call" or not (cost := sum(priced)):
        return

    def saving(kind: str, micro_cents: int, tokens: int = 0, *models: str) -> Saving:
        charged = entry.micro_cents + charge.paid_elsewhere_micro_cents
        one_dollar = prices.one_dollar(entry.currency)
        return Saving(kind, micro_cents * charged // cost, one_dollar, tokens, models)

    if priced.cache_expired:
        yield saving(findings.PAUSES, priced.cache_expired, entry.missed_tokens)
    if priced.cache_lost:
        has_changed = _is_another_model(charge.model_before, entry.model)
        kind = findings.MODEL_CHANGES if has_changed else findings.LOST_CACHES
        yield saving(kind, priced.cache_lost, entry.missed_tokens)
    if entry.context_tokens > findings.LONG_CONTEXT_TOKENS:
        # The cost of a miss is left to the findings above.
        without_miss = cost - priced.cache_expired - priced.cache_lost
        if (less := without_miss - _cost_with_short_context(entry, prices)) > 0:
            yield saving(findings.LONG_CONTEXTS, less, entry.context_tokens * has_input(entry))
    if entry.tier in _FAST_TIERS or "-fast" in entry.model:
        standard = entry._replace(model=names.without_fast_mark(entry.model), tier="")
        if (rates := prices.rates(standard)) and (less := cost - sum(rates.split(standard))) > 0:
            yield saving(findings.FAST_TIER, less, entry.context_tokens * has_input(entry))
    if entry.subagent and (smaller := _smaller_model(entry.model)):
        own, rates = prices.rates(entry), prices.rates(entry._replace(model=smaller))
        is_expensive = own and rates and own.output >= _EXPENSIVE_RATIO * rates.output
        if rates and is_expensive and (less := cost - sum(rates.split(entry))) > 0:
            yield saving(findings.SUBAGENTS, less, 0, entry.model, smaller)


def _cost_with_short_context(entry: Entry, prices: CallPrices) -> int:
    """The call's cost with less earlier context, all of which is read from the cache."""
    earlier_tokens = entry.cache_read_tokens + entry.missed_tokens
    kept_tokens = min(earlier_tokens, findings.SHORT_CONTEXT_TOKENS)
    # A later part of a call has only output. Its context is taken to be all earlier context.
    new_tokens = entry.context_tokens - earlier_tokens if has_input(entry) else 0
    rates = prices.rates(entry._replace(context_tokens=kept_tokens + new_tokens))
    assert rates, "a model that has a price has one for any size of context"
    split = rates.split(entry)
    return split.output + split.new_input + split.web_search + round(kept_tokens * rates.cache_read)


def _is_another_model(before: str, now: str) -> bool:
    """One model can have several names, as with and without its date."""
    return bool(before) and _lineage(before) != _lineage(now)


@lru_cache(maxsize=256)
def _smaller_model(model: str) -> str:
    """The newest listed model of its maker's smaller family. Empty if it is of that family."""
    family = _lineage(model).family
    smaller = _SMALLER_FAMILIES.get(family[0]) if family else None
    if not smaller or {*_lineage(smaller).family} <= {*family}:
        return ""
    listing = find_relative(in_force.current(), smaller)
    return listing.model.id if listing else ""


@lru_cache(maxsize=256)
def _lineage(model: str) -> names.Lineage:
    return names.lineage_of(names.tidy(model))
