"""Reads the running total in a `usage_update`. The library imports this, and no more of ACP."""

from hydra_budgeter.acp.shapes import currency_code, member
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.money import reported


def reading_in(update: object) -> Reading | None:
    own = reported(member(update, "cost", "amount"))
    total = reported(member(update, "_meta", "hydra-acp", "cumulativeCost")) or own
    if not total:
        return None
    banked = total - own if 0 < own < total else 0
    return Reading(total, currency_code(member(update, "cost", "currency")), banked)
