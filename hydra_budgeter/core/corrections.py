"""Prices entries anew that were made while their model had no price.

A correction is one more entry, at the time and in the era of the one that it corrects. An agent's
own cost may have covered what a guess left out. So calls that were guessed at $2, with a reading
that added $1, stay at $3 when their price turns out to be $3, and come to $4 when it is $4.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from hydra_budgeter.core.calls import LOG_LAG_MS
from hydra_budgeter.core.prices import Price, Tokens, whole
from hydra_budgeter.core.rows import FOUND, Entry

TO_GUESS, TO_PRICE = "~guess", "~price"
"""Added to an entry's id, they name its corrections. So any number of processes make each once."""


class Guessed(NamedTuple):
    """An entry that has not been corrected to its model's own price."""

    entry: Entry
    first_correction: tuple[int, int] | None
    """Where it was entered at zero and has had a guess since: what that added, and estimated."""


class Surplus(NamedTuple):
    """What one of a session's readings has charged beyond its calls."""

    at_ms: int
    micro_cents: int


def corrections(
    guessed: Iterable[Guessed],
    surpluses: Iterable[Surplus],
    price_of: Callable[[Entry], Price | None],
) -> Iterator[Entry]:
    """For one session's entries. Both they and the surpluses are in the order of their times."""
    left = list(surpluses)
    for entry, first_correction in guessed:
        price, assumed = price_of(entry), entry.guess_micro_cents or 0
        has_had_guess = bool(assumed or first_correction)
        if price is None or (price.is_guess and has_had_guess):
            continue
        added, estimated = first_correction or (0, 0)
        change = whole(price.of(entry.bill, entry.context_tokens)) - assumed - added
        if change > 0:
            change -= _take(left, change, entry.at_ms)
        change = max(change, -entry.micro_cents - added)
        is_still_estimate = price.is_guess or entry.basis == "estimate"
        yield entry.with_tokens(Tokens())._replace(
            id=entry.id + (TO_GUESS if price.is_guess else TO_PRICE),
            basis="correction",
            micro_cents=change,
            estimated_micro_cents=(
                change if is_still_estimate else -entry.estimated_micro_cents - estimated
            ),
            miss_micro_cents=0,
            hour_write_tokens=0,
            web_searches=0,
            guess_micro_cents=None,
            origin=FOUND,
        )


def _take(surpluses: list[Surplus], wanted: int, at_ms: int) -> int:
    """Up to this much, from the readings that can have covered a call of this time."""
    taken = 0
    while surpluses and taken < wanted:
        first = surpluses.pop(0)
        if first.at_ms + LOG_LAG_MS >= at_ms:
            part = min(wanted - taken, first.micro_cents)
            taken += part
            if part < first.micro_cents:
                surpluses.insert(0, first._replace(micro_cents=first.micro_cents - part))
    return taken
