"""Readings (running totals) become charges (new spend)."""

from typing import NamedTuple

from hydra_budgeter.core.money import reported


class Reading(NamedTuple):
    total_micro_cents: int
    currency: str = ""
    """Empty where none was named, which means the configured one."""
    banked_micro_cents: int = 0
    """The part of the total that earlier agents of this session spent."""


class Tally(NamedTuple):
    """What has been counted of one session."""

    total_micro_cents: int = 0
    currency: str = ""
    at_ms: int = 0
    prepaid_micro_cents: int = 0
    """Estimates that were charged, which later readings must not charge again."""
    aside: tuple[tuple[str, int], ...] = ()
    """The last total in each currency that the session used before this one."""


def _changes_currency(tally: Tally, reading: Reading) -> bool:
    return bool(tally.currency and reading.currency and tally.currency != reading.currency)


def is_doubtful(tally: Tally, reading: Reading) -> bool:
    """Whether the host should be asked for its own figure before this reading is counted."""
    return reading.total_micro_cents < tally.total_micro_cents or _changes_currency(tally, reading)


def advance(tally: Tally, reading: Reading, at_ms: int) -> tuple[Tally, int]:
    """The tally after a reading, and the spend that the reading reveals."""
    total, currency, banked = reading
    previous, aside = tally.total_micro_cents, tally.aside
    if _changes_currency(tally, reading):
        others = dict(aside) | {tally.currency: previous}
        previous = max(others.pop(currency, 0), min(banked, total))
        aside = tuple(others.items())
    elif total == previous:
        return tally, 0
    own = total - banked
    if total >= previous:
        spend = total - previous
    elif own <= 0:
        return tally, 0  # a stray zero, which hydra has added its banked cost to
    elif 2 * own < previous - banked:
        spend = own  # the agent's counter started again
    else:
        spend = 0  # a correction
    return Tally(total, currency or tally.currency, at_ms, tally.prepaid_micro_cents, aside), spend


def member(value: object, *path: str) -> object:
    """What lies at `path` in parsed JSON, or None where the shape is any other."""
    for key in path:
        if not isinstance(value, dict):
            return None
        value = value.get(key)
    return value


def text_at(value: object, *path: str) -> str:
    found = member(value, *path)
    return found if isinstance(found, str) else ""


def count_at(value: object, *path: str) -> int:
    """A count of tokens; 0 unless it is a positive number that could be one."""
    found = member(value, *path)
    return (
        int(found)
        if isinstance(found, (int, float)) and found is not True and 0 < found < 2**53
        else 0
    )


def currency_code(value: object) -> str:
    return value.strip().upper()[:16] if isinstance(value, str) else ""


def reading_in(update: object) -> Reading | None:
    """The reading in an ACP `usage_update`. Every front end parses it here."""
    own = reported(member(update, "cost", "amount"))
    total = reported(member(update, "_meta", "hydra-acp", "cumulativeCost")) or own
    if not total:
        return None
    banked = total - own if 0 < own < total else 0
    return Reading(total, currency_code(member(update, "cost", "currency")), banked)
