"""Thresholds and holds: the arithmetic that the ledger and the library share."""

from typing import Literal, NamedTuple

Level = Literal["ok", "soft", "hard"]


class Fired(NamedTuple):
    """The limits whose warnings have been given. A higher limit warns again."""

    soft_micro_cents: int = -1
    hard_micro_cents: int = -1


def level_of(spent: int, soft: int | None, hard: int | None) -> Level:
    if hard is not None and spent >= hard:
        return "hard"
    return "soft" if soft is not None and spent >= soft else "ok"


def due(spent: int, soft: int | None, hard: int | None, fired: Fired) -> tuple[Fired, list[Level]]:
    """The limits that are reached and not yet warned of, soft first, and the new record."""
    levels: list[Level] = []
    if soft is not None and fired.soft_micro_cents < soft <= spent:
        fired = Fired(soft, fired.hard_micro_cents)
        levels.append("soft")
    if hard is not None and fired.hard_micro_cents < hard <= spent:
        fired = Fired(fired.soft_micro_cents, hard)
        levels.append("hard")
    return fired, levels


def left(allowed: int, used: int) -> int:
    """What remains of a limit or a hold. Overspending leaves nothing, not a debt."""
    return allowed - used if used < allowed else 0
