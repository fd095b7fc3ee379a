"""A session's recorded readings become dated charges, for catching up and for reports."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hydra_budgeter.core.counting import Reading, Tally, advance

_LAG_MS = 1000
"""A row written this soon after a counted reading may still hold the figure before it."""


class Recorded(NamedTuple):
    at_ms: int
    reading: Reading
    agent: str = ""
    after_gap: bool = False
    """Rows before this one are lost, so its rise was spent at an unknown time."""
    context_tokens: int = 0


class History(NamedTuple):
    opening_micro_cents: int
    """The total before the first local turn: more than zero only after an import."""
    rows: list[Recorded]
    lifetime: Reading | None
    created_ms: int
    updated_ms: int
    imported_ms: int = 0
    """A tally from before this is of a session that an import has replaced."""


class Charge(NamedTuple):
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
        tally = _first_tally(history, horizon_ms)
    elif tally.at_ms < history.imported_ms:
        tally = Tally(history.opening_micro_cents)
    if lifetime is not None and lifetime.total_micro_cents == tally.total_micro_cents:
        return tally, []
    counted = tally
    rows = [
        row
        for row in history.rows
        if row.at_ms > counted.at_ms + _LAG_MS
        or (row.at_ms > counted.at_ms and row.reading.total_micro_cents > counted.total_micro_cents)
    ]
    charges = []
    for row, after, spend in replay(counted, rows):
        tally = after
        charges.append(Charge(row.at_ms, spend, tally.currency, row.agent))
    # The lifetime figure can be stale, so only its rise means anything.
    if lifetime is not None and lifetime.total_micro_cents > tally.total_micro_cents:
        at_ms = max(history.updated_ms, tally.at_ms)
        tally, spend = advance(tally, lifetime, at_ms)
        charges.append(Charge(at_ms, spend, tally.currency, ""))
    return tally, [charge for charge in charges if charge.micro_cents]


def _first_tally(history: History, horizon_ms: int) -> Tally:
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
