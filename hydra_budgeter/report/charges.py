"""Finds out what each of a session's entries paid for.

A call's money is not always in the call's entry. Say that an agent reports a total of $5.10, and
its log then shows the call of $5 that was in it. The reading's entry has $5.10 and no tokens, and
the call's has tokens and $0. So $5 of the reading is split as the call is, and $0.10 is `other`.
No money moves: each entry's causes add up to its own amount.
"""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.metering.cache_misses import CachedContext
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.metering.corrections import TO_GUESS, TO_PRICE
from hydra_budgeter.core.periods import DAY_MS, MINUTE_MS, QUARTER_MS
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.pieces import MissedTokens, Split, shares

NOTHING = Split()
_PAYS_AHEAD = {"reading", "total", "estimate", "stand-in"}
"""The kinds of entry that can charge for a call before its row is read."""
_READ_WITHIN_MS = MINUTE_MS
"""A live call is dated when its row is read, which is at most this long after its reading."""
_ROUNDING_MICRO_CENTS = 10


@dataclass(slots=True)
class Charge:
    """An entry, and what is known of its causes."""

    entry: Entry
    priced: Split = NOTHING
    """Its tokens at today's price for its time. Without tokens or a price, it is NOTHING."""
    paid_elsewhere_micro_cents: int = 0
    """What other entries have charged for this call."""
    for_others: Split = NOTHING
    """The part of its amount whose causes are those of other entries."""
    model_before: str = ""
    """The model of the call before it, in its session or its subagent."""

    @property
    def split(self) -> Split:
        """Its own amount by cause."""
        if self.for_others is NOTHING:
            return self.priced.scaled_to(self.entry.micro_cents)
        return self.for_others.plus(self.priced.scaled_to(self.left_micro_cents))

    @property
    def left_micro_cents(self) -> int:
        return self.entry.micro_cents - sum(self.for_others)


def charges_of(entries: Sequence[Entry], prices: CallPrices) -> list[Charge]:
    """For a session's entries, in the order in which they were written."""
    bases = {entry.basis for entry in entries}
    charges = list(map(Charge, _corrected(entries) if "correction" in bases else entries))
    for charge in charges:
        if has_usage(entry := charge.entry) and (rates := prices.rates(entry)):
            charge.priced = priced = rates.split(entry)
            # An estimate may have the tokens of only some of its calls.
            unknown = entry.micro_cents - sum(priced) if entry.basis == "estimate" else 0
            if unknown > _ROUNDING_MICRO_CENTS:
                charge.priced = priced._replace(other=unknown)
    if any(charge.priced.cache_lost for charge in charges):
        _explain_lost_caches(charges)
    if bases & {*_PAYS_AHEAD, "day"}:
        _find_what_paid_for_calls(charges)
    if "edit" in bases:
        _split_what_edits_took_back(charges)
    return charges


def missed_tokens_of(charges: Iterable[Charge]) -> MissedTokens:
    reread = expired = lost = 0
    for charge in charges:
        if tokens := charge.entry.missed_tokens:
            costs = charge.priced.cache_expired, charge.priced.cache_lost
            of_expired, of_lost = shares(tokens, costs)
            reread += tokens - of_expired - of_lost
            expired, lost = expired + of_expired, lost + of_lost
    return MissedTokens(reread, expired, lost)


def has_usage(entry: Entry) -> bool:
    return bool(entry.output_tokens or entry.web_searches) or has_input(entry)


def has_input(entry: Entry) -> bool:
    """A call may be stored in several parts, and only one of them has its input."""
    return bool(entry.input_tokens or entry.cache_write_tokens or entry.cache_read_tokens)


def _corrected(entries: Sequence[Entry]) -> Iterable[Entry]:
    """Joins each correction to its call, and puts the two in the correction's place."""
    by_id: dict[str, Entry] = {}
    for number, entry in enumerate(entries):
        call_id = entry.id.removesuffix(TO_GUESS).removesuffix(TO_PRICE)
        if entry.basis == "correction" and (call := by_id.pop(call_id, None)):
            entry = call._replace(
                micro_cents=call.micro_cents + entry.micro_cents,
                estimated_micro_cents=call.estimated_micro_cents + entry.estimated_micro_cents,
            )
        # A running turn's estimate has no id.
        by_id[entry.id or str(number)] = entry
    return by_id.values()


def _explain_lost_caches(charges: list[Charge]) -> None:
    """Compares each call with the one before it, for a change of model or a pause."""
    calls = (each for each in charges if each.entry.basis == "call" and has_input(each.entry))
    last: dict[str, tuple[str, CachedContext]] = {}
    for charge in sorted(calls, key=_time_of):
        entry, lost = charge.entry, charge.priced.cache_lost
        charge.model_before, cached = last.get(entry.subagent) or ("", CachedContext())
        # The ledger notes a pause as an amount, and so has none for a call that had no price.
        if lost and not entry.miss_micro_cents and cached.has_expired_by(entry.at_ms):
            charge.priced = charge.priced._replace(cache_expired=lost, cache_lost=0)
        last[entry.subagent] = entry.model, cached.after(entry.call_usage, entry.at_ms)


def _find_what_paid_for_calls(charges: list[Charge]) -> None:
    """Gives what a call was charged below its price to the entries that had paid for it ahead."""
    by_currency = defaultdict[str, list[Charge]](list)
    # Sums of a day have lost their order, so those without tokens are taken to have come first.
    for charge in sorted(charges, key=lambda each: not _is_sum_without_tokens(each.entry)):
        entry, payers = charge.entry, by_currency[charge.entry.currency]
        if entry.basis in _PAYS_AHEAD or _is_sum_without_tokens(entry):
            if entry.micro_cents > 0:
                insort(payers, charge, key=_time_of)
        elif payers and sum(charge.priced) - entry.micro_cents > _ROUNDING_MICRO_CENTS:
            _draw_on(payers, charge)


def _draw_on(payers: list[Charge], call: Charge) -> None:
    """Takes from the first payers after the call, and then from those just before it."""
    entry, owed = call.entry, call.priced.minus(call.split)
    earliest_ms = entry.at_ms - (DAY_MS if entry.basis == "day" else _READ_WITHIN_MS)
    while sum(owed) and payers and _time_of(payers[-1]) >= earliest_ms:
        place = min(bisect_left(payers, entry.at_ms - LOG_LAG_MS, key=_time_of), len(payers) - 1)
        payer = payers[place]
        part = owed.scaled_to(min(sum(owed), payer.left_micro_cents))
        payer.for_others, owed = payer.for_others.plus(part), owed.minus(part)
        call.paid_elsewhere_micro_cents += sum(part)
        if not payer.left_micro_cents:
            del payers[place]


def _split_what_edits_took_back(charges: list[Charge]) -> None:
    """An edit that lowers a cost names the turn and the quarter of an hour that it takes from."""
    so_far = defaultdict[tuple[object, ...], Split](Split)
    for charge in charges:
        entry = charge.entry
        place = entry.at_ms // QUARTER_MS, entry.whole_turn, entry.subagent, entry.model
        if entry.basis == "edit" and entry.micro_cents < 0:
            charge.for_others = so_far[place].scaled_to(entry.micro_cents)
        so_far[place] = so_far[place].plus(charge.split)


def _is_sum_without_tokens(entry: Entry) -> bool:
    return entry.basis == "day" and not has_usage(entry)


def _time_of(charge: Charge) -> int:
    return charge.entry.at_ms
