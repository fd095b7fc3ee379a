"""What would have cost less, worked out from a report's own calls."""

from typing import NamedTuple

from hydra_budgeter.report.pieces import Piece, Spending
from hydra_budgeter.report.query import Query


class Culprit(NamedTuple):
    """A session behind a finding. `spending` has no pieces but its last."""

    spending: Spending
    micro_cents: int


class Finding(NamedTuple):
    """One way to spend less."""

    kind: str
    micro_cents: int
    is_upper_bound: bool
    fact: str
    """A whole sentence, with the amount."""
    advice: str
    culprits: list[Culprit]
    """The few sessions with the largest parts, the largest first."""
    sessions: int
    """How many sessions have a part."""


class Findings:
    """Gathers the findings of one report, in memory that doesn't grow with it."""

    def __init__(self, query: Query) -> None:
        self._query = query

    def add(self, spending: Spending, pieces: list[Piece]) -> None:
        """Takes those of a session's pieces that are in the report's total."""

    def largest(self) -> list[Finding]:
        """At most three, each worth a dollar."""
        return []
