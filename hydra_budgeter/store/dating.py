"""Gives spend that is known only as a sum the times that another record has for it."""

from typing import NamedTuple

from hydra_budgeter.core.ledger.rows import Entry


class Dated(NamedTuple):
    """An amount whose time is known."""

    at_ms: int
    micro_cents: int
    context_tokens: int = 0


def dated(entries: list[Entry], pieces: list[Dated]) -> tuple[list[Entry], list[Dated]]:
    """Cut the entries where the pieces are cut, from the newest of both backwards.

    No total changes. What the pieces don't cover keeps its time, and the pieces that are not
    needed are given back.
    """
    cut: list[Entry] = []
    unused = [piece for piece in pieces if piece.micro_cents > 0]
    for entry in reversed(entries):
        rest = entry
        while rest.micro_cents > 0 and unused:
            piece = unused.pop()
            spent = min(rest.micro_cents, piece.micro_cents)
            if spent < piece.micro_cents:
                unused.append(piece._replace(micro_cents=piece.micro_cents - spent))
            estimated = min(spent, rest.estimated_micro_cents)
            part = rest._replace(
                id=f"{entry.id}.{len(cut)}",
                at_ms=piece.at_ms,
                micro_cents=spent,
                estimated_micro_cents=estimated,
                context_tokens=piece.context_tokens,
            )
            cut.append(part)
            rest = rest._replace(
                micro_cents=rest.micro_cents - spent,
                estimated_micro_cents=rest.estimated_micro_cents - estimated,
                turns=0,
            )
        if rest.micro_cents or rest.estimated_micro_cents or rest.turns:
            cut.append(rest)
    return cut[::-1], unused
