"""A session's recorded readings become dated charges, for catching up and for reports."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from hydra_budgeter.core.metering.tally import Reading, Tally, advance
from hydra_budgeter.core.periods import LAST_MS


class Recorded(NamedTuple):
    """The reading that hydra wrote down at the end of a turn."""

    at_ms: int
    reading: Reading
    agent: str = ""
    after_gap: bool = False
    """Rows before this one are lost, so its rise was spent at an unknown time."""
    context_tokens: int = 0


class History(NamedTuple):
    """What hydra has on disk of one session's cost."""

    opening_micro_cents: int
    """The total before the first local turn: more than zero only after an import."""
    rows: list[Recorded]
    lifetime: Reading | None
    created_ms: int
    updated_ms: int
    imported_ms: int = 0
    """A tally from before this is of a session that an import has replaced."""


class Charge(NamedTuple):
    """Spend that the records reveal."""

    at_ms: int
    micro_cents: int
    currency: str
    agent: str


def replay(tally: Tally, rows: Iterable[Recorded]) -> Iterator[tuple[Recorded, Tally, int]]:
    """Each row, with the tally after it and the spend that it reveals."""
    for row in rows:
        tally, spend = advance(tally, row.reading, row.at_ms)
        yield row, tally, spend


def catch_up(tally: Tally | None, history: History, horizon_ms: int) -> tuple[Tally, list[Charge]]:
    """What a session spent beyond its tally.

    A session without a tally is charged only for what it provably spent after `horizon_ms`.
    """
    lifetime = history.lifetime
    if tally is None:
        tally = first_tally(history, horizon_ms)
    elif tally.at_ms < history.imported_ms:
        tally = Tally(history.opening_micro_cents)
    if lifetime is not None and lifetime.total_micro_cents == tally.total_micro_cents:
        return tally, []
    charges = []
    for row, after, spend in replay(tally, history.rows[first_uncounted(tally, history) :]):
        tally = after
        charges.append(Charge(row.at_ms, spend, tally.currency, row.agent))
    # The lifetime figure can be stale, so only its rise means anything.
    if lifetime is not None and lifetime.total_micro_cents > tally.total_micro_cents:
        at_ms = max(history.updated_ms, tally.at_ms)
        tally, spend = advance(tally, lifetime, at_ms)
        charges.append(Charge(at_ms, spend, tally.currency, ""))
    return tally, [charge for charge in charges if charge.micro_cents]


def first_uncounted(tally: Tally, history: History) -> int:
    """Where in the rows a tally stands.

    It is found by its total, which a wrong clock can't move. Only where a total has fallen, so
    that the tally fits in several places, does the nearest in time decide.
    """
    rows, counted = history.rows, tally.total_micro_cents
    totals = [history.opening_micro_cents, *(row.reading.total_micro_cents for row in rows)]
    places = [place for place, total in enumerate(totals) if total == counted]
    for place, (before, after) in enumerate(pairwise(totals)):
        was_seen_in_mid_turn = counted < after and (before < counted or after < before)
        if was_seen_in_mid_turn:
            places.append(place)
    is_beyond_the_rows = counted > totals[-1] or counted not in totals
    has_turn_without_row = history.lifetime and history.lifetime.total_micro_cents != totals[-1]
    if is_beyond_the_rows or has_turn_without_row:
        places.append(len(rows))
    times = [0, *(row.at_ms for row in rows), LAST_MS]

    def distance_ms(place: int) -> int:
        return max(0, times[place] - tally.at_ms, tally.at_ms - times[place + 1])

    return min(sorted(places, reverse=True), key=distance_ms)


def first_tally(history: History, horizon_ms: int) -> Tally:
    """Where the counting of a session begins."""
    if history.created_ms > horizon_ms:
        return Tally(history.opening_micro_cents)
    earlier = [row for row in history.rows if row.at_ms <= horizon_ms]
    later = history.rows[len(earlier) :]
    base = earlier[-1].reading if earlier else Reading(history.opening_micro_cents)
    if not later:
        base = max(base, history.lifetime or base)
    elif later[0].after_gap:
        base = later[0].reading
    return Tally(base.total_micro_cents, base.currency, horizon_ms)
