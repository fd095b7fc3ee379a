from collections.abc import Callable
from threading import Lock

from hydra_budgeter.core.budgets.limits import Fired, due, left, level_of
from hydra_budgeter.core.money import optional_units, units
from hydra_budgeter.library.amounts import (
    Amount,
    BudgetExceededError,
    call_all,
    cost_of,
    optional_limit,
)

Callback = Callable[[float], object]


class Budget:
    """Adds up costs. Each callback gets the total, once, when it first reaches its threshold."""

    def __init__(
        self,
        max_usd: Amount | None = None,
        warn_at_usd: Amount | None = None,
        on_warning: Callback | None = None,
        on_exceeded: Callback | None = None,
    ) -> None:
        self._hard = optional_limit(max_usd, "max_usd")
        self._soft = optional_limit(warn_at_usd, "warn_at_usd")
        self._callbacks = {"soft": on_warning, "hard": on_exceeded}
        self._lock = Lock()
        self._spent, self._fired = 0, Fired()

    def __repr__(self) -> str:
        return f"<Budget total={self.total} max_usd={self.max_usd} warn_at_usd={self.warn_at_usd}>"

    def record(self, cost: Amount) -> None:
        """Add a cost. Zero, negative and non-finite ones are ignored."""
        if micro_cents := cost_of(cost):
            with self._lock:
                spent = self._spent = self._spent + micro_cents
                self._fired, levels = due(spent, self._soft, self._hard, self._fired)
            if levels:
                call_all([(self._callbacks[level], units(spent)) for level in levels])

    def check(self) -> None:
        """Raise BudgetExceededError at or above `max_usd`."""
        spent = self._spent
        if level_of(spent, None, self._hard) == "hard":
            raise BudgetExceededError(units(spent), units(self._hard or 0))

    def reset(self) -> None:
        """Clear the total, and let both callbacks fire again."""
        with self._lock:
            self._spent, self._fired = 0, Fired()

    @property
    def total(self) -> float:
        return units(self._spent)

    @property
    def remaining(self) -> float | None:
        """Never below zero; None without a ceiling."""
        return None if self._hard is None else units(left(self._hard, self._spent))

    @property
    def max_usd(self) -> float | None:
        return optional_units(self._hard)

    @property
    def warn_at_usd(self) -> float | None:
        return optional_units(self._soft)
