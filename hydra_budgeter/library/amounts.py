"""The library's totals and errors, and the checks that turn callers' amounts into integers."""

from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from operator import index
from types import CoroutineType
from typing import NamedTuple, SupportsIndex, TypeVar

from hydra_budgeter.core.money import MAX_UNITS, MICRO_CENTS, reported, spell, spell_exactly

Amount = int | float | Decimal | str
T = TypeVar("T")


class AgentCost(NamedTuple):
    """What one agent of a pool has spent."""

    total_usd: float
    turn_count: int


class CostSnapshot(NamedTuple):
    """The totals of a tracker or a pool at one moment."""

    total_usd: float
    tokens_in: int
    """Cached tokens included."""
    tokens_out: int
    tokens_cache_read: int
    tokens_cache_creation: int
    turn_count: int
    by_agent: dict[str, AgentCost]


class BudgetExceededError(Exception):
    """`spent` and `budget` are in dollars."""

    reason = ""
    """The guard's own words, where a budget of budgeter.conf has stopped an agent."""
    text = ""
    cost: CostSnapshot | None = None
    """With `text`, what a capped agent had answered and spent."""

    def __init__(self, spent: float, budget: float) -> None:
        super().__init__(spent, budget)
        self.spent, self.budget = spent, budget

    def __str__(self) -> str:
        if self.reason:
            return self.reason
        figures = reported(self.spent), reported(self.budget)
        spent, limit = (spell(each, "USD") for each in figures)
        # Two figures that round alike would hide by how much the limit was passed.
        if spent == limit:
            spent, limit = (spell_exactly(each, "USD") for each in figures)
        return f"Budget exceeded: spent {spent} of {limit}."


class AgentError(RuntimeError):
    """An agent could not be started, has failed, or was refused for another reason than a limit."""

    text = ""
    cost: CostSnapshot | None = None
    """With `text`, what it had answered and spent."""


def ratio(value: Amount, name: str) -> tuple[int, int] | None:
    """The exact value as it was written; None if it is negative or not finite."""
    if isinstance(value, bool) or not isinstance(value, Amount):
        raise TypeError(f"{name} must be an int, float, Decimal or str, not {type(value).__name__}")
    try:
        number = Decimal(repr(float(value)) if isinstance(value, float) else value)
    except InvalidOperation:
        raise ValueError(f"{name} must be a number, not {value!r:.60}") from None
    if not number.is_finite() or number < 0:
        return None
    if number > MAX_UNITS:
        raise ValueError(f"{name} must be at most 1e15")
    return number.as_integer_ratio() if number.adjusted() > -40 else (0, 1)


def cost_of(value: Amount, name: str = "cost") -> int:
    """Micro-cents; 0 for a cost that is to be ignored."""
    if micro_cents := reported(value):
        return micro_cents
    numerator, denominator = ratio(value, name) or (0, 1)
    return (2 * numerator * MICRO_CENTS + denominator) // (2 * denominator)


def limit_of(value: Amount, name: str) -> int:
    if ratio(value, name) is None:
        raise ValueError(f"{name} must be finite and not negative, not {value!r:.60}")
    return cost_of(value, name)


def optional_limit(value: Amount | None, name: str) -> int | None:
    return None if value is None else limit_of(value, name)


def count_of(value: SupportsIndex, name: str) -> int:
    count = index(value)
    if count < 0:
        raise ValueError(f"{name} must not be negative, not {count}")
    return count


def call_all(calls: Sequence[tuple[Callable[[T], object] | None, T]]) -> None:
    """In order. One that raises doesn't keep the later ones from running."""
    if calls:
        callback, argument = calls[0]
        try:
            if callback is not None and isinstance(pending := callback(argument), CoroutineType):
                pending.close()
                raise TypeError("a callback must be a plain function; it can start a task")
        finally:
            call_all(calls[1:])
