"""Divides pieces of spend by what was paid for, so that a report can group them by cause.

A report shows no group below zero. So spend that was taken back is first set off against the rest
of its session, or else the groups would add up to more than the total.

Say that an estimate of $1 is charged as `other`, and is taken back the next day, when its call is
found. That day has -$1 of `other`. Both days together have $0 of it. A report on the second day
alone takes the $1 from the causes that the day does have, in proportion.
"""

from collections.abc import Iterable, Iterator, Sequence

from hydra_budgeter.report.pieces import Amounts, Piece, Spending, Split, shares, sum_of

CAUSES = tuple(name.replace("_", " ") for name in Split._fields)
OTHER = "other"


def divided(pieces: list[Piece]) -> list[Piece]:
    """A piece for each cause of each of a session's pieces. Their amounts add up to the same."""
    splits = _splits_of(pieces)
    estimates = [piece.amounts.estimated_micro_cents for piece in pieces]
    if any(estimates):
        estimates = _within(estimates, [max(0, sum(split)) for split in splits])
    parts = [part for each in zip(pieces, splits, estimates, strict=True) for part in _parts(*each)]
    # A report gives the size of the context to the last, and shows it where a row has no tokens.
    return sorted(parts, key=lambda part: any(part.amounts.billed))


def with_refunds_last(sessions: Iterable[Spending], currency: str) -> Iterator[Spending]:
    """Gives a session whose sum is below zero the causes that the other sessions have paid for.

    That happens where a window or a filter has what was taken back, and not what it was taken from.
    """
    paid, refunds = Split(), []
    for spending in sessions:
        splits = _splits_of([piece for piece in spending.pieces if piece.currency == currency])
        if (micro_cents := sum(own := sum_of(splits))) < 0:
            refunds.append((spending, micro_cents))
        else:
            paid = paid.plus(own)
            yield spending
    for spending, micro_cents in refunds:
        of_other = max(micro_cents, -max(0, paid.other))
        refund = (
            paid._replace(other=0).scaled_to(micro_cents - of_other).plus(Split(other=of_other))
        )
        paid, pieces = paid.plus(refund), []
        for piece in spending.pieces:
            if piece.currency == currency:
                piece, refund = piece._replace(split=refund), Split()
            pieces.append(piece)
        yield spending._replace(pieces=pieces)


def _splits_of(pieces: list[Piece]) -> list[Split]:
    """Takes each amount below zero from the same cause nearby, and what is left from all causes."""
    splits = [piece.split or Split(other=piece.amounts.micro_cents) for piece in pieces]
    if min(map(min, splits), default=0) >= 0:
        return splits
    by_cause = [_netted(column) for column in zip(*splits, strict=True)]
    cells = [cell for row in zip(*by_cause, strict=True) for cell in row]
    if min(cells) < 0 <= sum(cells):
        cells = shares(sum(cells), [max(0, cell) for cell in cells])
    width = len(CAUSES)
    return [Split._make(cells[start : start + width]) for start in range(0, len(cells), width)]


def _netted(amounts: Sequence[int]) -> list[int]:
    """Sets amounts above and below zero off against each other, each with the nearest before it."""
    netted, unmatched = list(amounts), list[int]()
    for place in range(len(netted)):
        while unmatched and netted[place] * netted[unmatched[-1]] < 0:
            earlier = unmatched[-1]
            rest = netted[place] + netted[earlier]
            if rest * netted[earlier] > 0:
                netted[earlier], netted[place] = rest, 0
            else:
                netted[unmatched.pop()], netted[place] = 0, rest
        if netted[place]:
            unmatched.append(place)
    return netted


def _within(estimates: list[int], amounts: list[int]) -> list[int]:
    """Moves the estimated parts, so that none is below zero or above its piece's amount."""
    kept = [min(each) for each in zip(_netted(estimates), amounts, strict=True)]
    room = [amount - max(0, each) for amount, each in zip(amounts, kept, strict=True)]
    moved = shares(min(sum(estimates) - sum(kept), sum(room)), room)
    return [sum(each) for each in zip(kept, moved, strict=True)]


def _parts(piece: Piece, split: Split, estimated: int) -> list[Piece]:
    amounts, is_of_subagent = piece.amounts, bool(piece.amounts.subagent_micro_cents)
    tokens = _tokens_by_cause(piece)
    estimates = shares(estimated, split) if estimated else Split()
    subagents: Sequence[int] = Split()
    if is_of_subagent:
        is_wholly = amounts.subagent_micro_cents == amounts.micro_cents
        subagents = split if is_wholly else shares(amounts.subagent_micro_cents, split)
    misses = Split(cache_expired=split.cache_expired, cache_lost=split.cache_lost)
    causes = zip(CAUSES, split, estimates, tokens, misses, subagents, strict=True)
    parts = [
        piece._replace(
            amounts=Amounts._make((spent, estimate, *billed, miss, subagent)), cause=name
        )
        for name, spent, estimate, billed, miss, subagent in causes
        if spent or any(billed)
    ]
    # A piece without spend may still say when its turn began, or how large its context was.
    return parts or [piece._replace(amounts=Amounts(0, estimated), cause=OTHER)]


def _tokens_by_cause(piece: Piece) -> list[tuple[int, int, int, int]]:
    """Missed context is counted under its cause, as cache writes where there are enough of them."""
    fresh, output, written, read = billed = piece.amounts.billed
    none = 0, 0, 0, 0
    if piece.split is None:
        return [*[none] * (len(CAUSES) - 1), billed]
    missed = []
    for tokens in piece.missed_tokens:
        of_written = min(tokens, written)
        of_fresh = min(tokens - of_written, fresh)
        fresh, written = fresh - of_fresh, written - of_written
        missed.append((of_fresh, 0, of_written, 0))
    reread, expired, lost = missed
    return [
        (0, output, 0, 0),
        (fresh, 0, written, 0),
        (*reread[:3], read),
        expired,
        lost,
        none,
        none,
    ]
