"""What a report is made from, whether the ledger or hydra's records have it."""

from collections.abc import Callable, Iterable, Sequence
from operator import add, sub
from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, SpendLabels
from hydra_budgeter.core.prices import Tokens

Remark = Callable[[str], None]
"""A function that takes a line for stderr."""


class Amounts(NamedTuple):
    """The figures that add up."""

    micro_cents: int = 0
    estimated_micro_cents: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cache_write_tokens: int = 0
    cache_read_tokens: int = 0
    miss_micro_cents: int = 0
    subagent_micro_cents: int = 0

    @property
    def billed(self) -> Tokens:
        return Tokens(
            self.input_tokens, self.output_tokens, self.cache_write_tokens, self.cache_read_tokens
        )


class Split(NamedTuple):
    """An amount by what it paid for, in micro-cents."""

    output: int = 0
    new_input: int = 0
    context_reread: int = 0
    cache_expired: int = 0
    cache_lost: int = 0
    web_search: int = 0
    other: int = 0

    def plus(self, more: "Split") -> "Split":
        return Split._make(map(add, self, more))

    def minus(self, less: "Split") -> "Split":
        return Split._make(map(sub, self, less))

    def scaled_to(self, micro_cents: int) -> "Split":
        """Another amount in the same proportions. With no proportions, all of it is `other`."""
        if (total := sum(self)) == micro_cents:
            return self
        return Split._make(shares(micro_cents, self)) if total else Split(other=micro_cents)


class MissedTokens(NamedTuple):
    """Earlier context that was billed as input or as cache writes, by its cause."""

    context_reread: int = 0
    """These cost nothing extra, as their model has no lower price for the cache."""
    cache_expired: int = 0
    cache_lost: int = 0


class Saving(NamedTuple):
    """What one call adds to a finding."""

    kind: str
    micro_cents: int
    one_dollar_micro_cents: int
    """What a US dollar is in the currency of `micro_cents`."""
    tokens: int = 0
    """For a cache miss, the size of the context that was sent again."""
    models: tuple[str, ...] = ()
    """For a subagent's call, its model and the cheaper one that it is compared with."""


class Piece(NamedTuple):
    """Some of one session's spend, which no group or bucket of the report divides."""

    at_ms: int
    currency: str
    labels: SpendLabels
    amounts: Amounts
    context_tokens: int = 0
    turn: str = ""
    subagent: str = ""
    branch: str = ""
    earliest_ms: int | None = None
    """Set for spend whose time is known only to lie between this and `at_ms`."""
    member: str = ""
    """This is set only in a team's report."""
    cause: str = ""
    """This is set only by `causes.divided`."""
    split: Split | None = None
    """This and the next two are set only for a report by cause. None means that all is `other`."""
    missed_tokens: MissedTokens = MissedTokens()
    savings: Sequence[Saving] = ()


class Spending(NamedTuple):
    """One session's part in a report. Spend that belongs to no session has an empty id."""

    id: str
    title: str
    lifetime_micro_cents: int
    context_tokens: int
    pieces: list[Piece]
    """The pieces that are in the window, or may be. The latest is last."""
    has_imported_cost: bool = False
    """True if it came from another machine with a cost, so that it is not listed as having none."""
    source: str = HYDRA
    start_ms: int = 0
    """When the session began, even if that is before the window. Zero where it is not known."""


def total_of(pieces: Sequence[Piece]) -> Amounts:
    if len(pieces) == 1:
        return pieces[0].amounts
    return Amounts(*map(sum, zip(*[piece.amounts for piece in pieces], strict=True)))


def sum_of(splits: Iterable[Split]) -> Split:
    return Split(*map(sum, zip(*splits, strict=True)))


def shares(amount: int, weights: Sequence[int]) -> list[int]:
    """Whole parts that add up to an amount, in proportion. Weights of zero give only zeros."""
    total, parts = sum(weights), []
    for weight in weights:
        parts.append(part := amount * weight // total if total else 0)
        amount, total = amount - part, total - weight
    return parts


def split(pieces: Sequence[Piece], micro_cents: int) -> tuple[list[Piece], list[Piece]]:
    """Splits pieces that have only a cost in two: the first `micro_cents` of them, and the rest."""
    first, rest = [], []
    for piece in pieces:
        part = min(micro_cents, piece.amounts.micro_cents)
        micro_cents -= part
        if part:
            first.append(piece._replace(amounts=Amounts(part)))
        if left := piece.amounts.micro_cents - part:
            rest.append(piece._replace(amounts=Amounts(left)))
    return first, rest
