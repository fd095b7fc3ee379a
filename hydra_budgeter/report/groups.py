"""The rows of a report."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from operator import add
from typing import NamedTuple

from hydra_budgeter.report.pieces import Amounts, Spending


@dataclass(slots=True)
class Figures:
    """The numbers in one row of a report."""

    lifetime_micro_cents: int = 0
    sessions: int = 0
    context_tokens: int = 0
    _sums: tuple[int, ...] = Amounts()

    def add(self, lifetime: int, amounts: Amounts, context_tokens: int, is_session: bool) -> None:
        self.lifetime_micro_cents += lifetime
        self.sessions += is_session
        self.context_tokens += context_tokens
        self._sums = tuple(map(add, self._sums, amounts))

    def take_in(self, other: "Figures") -> None:
        self.add(
            other.lifetime_micro_cents, Amounts._make(other._sums), other.context_tokens, False
        )

    @property
    def amounts(self) -> Amounts:
        """The sums, raised to zero: an edit or a confirmed estimate can make one negative."""
        sums = Amounts(*(max(0, each) for each in self._sums))
        return sums._replace(
            estimated_micro_cents=min(sums.micro_cents, sums.estimated_micro_cents)
        )

    @property
    def spent_micro_cents(self) -> int:
        return max(0, Amounts._make(self._sums).micro_cents)


class Turn(NamedTuple):
    """Tells a turn from every other in its report. Turns sort by their start."""

    began_ms: int = 0
    session_number: int = 0
    id: str = ""
    """Empty for the spend of a session that belongs to no known turn."""


@dataclass(slots=True)
class Group:
    """The spend that shares its keys, in all and by bucket."""

    keys: tuple[str, ...]
    session: Spending | None = None
    """By session, turn or subagent, the one session that it is of, with only its last piece."""
    turn: Turn = field(default_factory=Turn)
    figures: Figures = field(default_factory=Figures)
    buckets: defaultdict[str, Figures] = field(default_factory=lambda: defaultdict(Figures))
    models: Counter[str] | None = None
    """What each model cost. Only the page asks for it."""
