"""Prices entries anew that were made while their model had no price.

A correction is one more entry, with the time and reset of the one that it corrects. An agent's
own cost may have covered what a guess left out. So calls that were guessed at $2, with a reading
that added $1, stay at $3 when their price turns out to be $3, and come to $4 when it is $4.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import FOUND, Entry
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.prices import Price, Tokens, whole

TO_GUESS, TO_PRICE = "~guess", "~price"
"""Added to an entry's id, they name its corrections. So any number of processes make each once."""


class Guessed(NamedTuple):
    """An entry that has not been corrected to its model's own price."""

    entry: Entry
    first_correction: tuple[int, int] | None
    """Where it was entered at zero and has had a guess since: what that added, and what
    a reading had covered of it.
    """


class Surplus(NamedTuple):
    """What one of a session's readings has charged beyond its calls, or a correction has used."""

    at_ms: int
    micro_cents: int


def corrections(
    guessed: Iterable[Guessed],
    surpluses: Sequence[Surplus],
    price_of: Callable[[Entry], Price | None],
    rules: Rules,
) -> Iterator[Entry]:
    """Corrects one session's entries. Both they and the surpluses are in order of time."""
    left = [each for each in surpluses if each.micro_cents > 0]
    last_reading_ms = left[-1].at_ms if left else -LAST_MS
    for used in (each for each in surpluses if each.micro_cents < 0):
        _take(left, -used.micro_cents, used.at_ms)
    for entry, first_correction in guessed:
        price, assumed = price_of(entry), entry.guess_micro_cents or 0
        has_had_guess = bool(assumed or first_correction)
        if price is None or (price.is_guess and has_had_guess):
            continue
        added, covered_before = first_correction or (0, 0)
        cost = whole(price.of(entry.call_usage, entry.context_tokens))
        change = max(cost - assumed - added - covered_before, -entry.micro_cents - added)
        covered = _take(left, change, entry.at_ms)
        # A reading that was above the guess stands, unless the user's own price overrules it.
        is_in_reading = entry.at_ms <= last_reading_ms + LOG_LAG_MS
        is_reported = is_in_reading and not rules.own_price(entry.model)
        change = max(0, change - covered) if is_reported else change - covered
        is_still_estimate = price.is_guess or entry.basis == "estimate"
        confirmed = entry.estimated_micro_cents + added
        yield entry.with_tokens(Tokens())._replace(
            id=entry.id + (TO_GUESS if price.is_guess else TO_PRICE),
            basis="correction",
            micro_cents=change,
            estimated_micro_cents=change if is_still_estimate else -confirmed,
            miss_micro_cents=0,
            missed_tokens=0,
            expired_micro_cents=0,
            hour_write_tokens=0,
            web_searches=0,
            guess_micro_cents=None,
            covered_micro_cents=covered,
            origin=FOUND,
        )


def _take(surpluses: list[Surplus], wanted: int, at_ms: int) -> int:
    """Takes up to `wanted` from the readings that can have covered a call of this time."""
    taken = 0
    for place in range(bisect_left(surpluses, (at_ms - LOG_LAG_MS,)), len(surpluses)):
        if taken >= wanted:
            break
        surplus = surpluses[place]
        part = min(wanted - taken, surplus.micro_cents)
        surpluses[place] = surplus._replace(micro_cents=surplus.micro_cents - part)
        taken += part
    return taken
