"""Reserve before a model call, settle after it."""

from collections import deque
from threading import Lock
from typing import NoReturn, Self

from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.prices import whole
from hydra_budgeter.library.amounts import Amount, count_of, limit_of
from hydra_budgeter.library.rates import Rates, TokenKind, UsageLike, costs_of


class TokenBudget:
    """Money for model calls. A cost with a fraction of a micro-cent is rounded up."""

    def __init__(self, micro_cents: Amount, rates: Rates) -> None:
        is_whole = type(micro_cents) is int and micro_cents >= 0
        self._total = (
            int(micro_cents) if is_whole else limit_of(micro_cents, "micro_cents") // MICRO_CENTS
        )
        self._rates, self._dearest = rates, max(rates)
        self._lock = Lock()
        self._spent = self._held = 0
        # The collector can run while this thread holds the lock, so it only leaves word here.
        self._abandoned: deque[int] = deque()

    @classmethod
    def from_dollars(cls, dollars: Amount, rates: Rates) -> Self:
        return cls(limit_of(dollars, "dollars"), rates)

    def __repr__(self) -> str:
        return f"<TokenBudget {self.remaining_micro_cents} of {self._total} micro-cents left>"

    def calculate_cost(self, usage: UsageLike) -> int:
        return whole(sum(costs_of(usage, self._rates)))

    def calculate_input_cost(self, usage: UsageLike) -> int:
        """Of the input and both kinds of cached tokens."""
        return whole(costs_of(usage, self._rates)[0])

    def calculate_output_cost(self, usage: UsageLike) -> int:
        return whole(costs_of(usage, self._rates)[1])

    def allocate(self, max_tokens: int) -> "Allocation | None":
        """Hold this many tokens at the dearest rate. None if they don't fit."""
        tokens = count_of(max_tokens, "max_tokens")
        micro_cents = whole(self._dearest * tokens)
        with self._lock:
            if micro_cents > self._remaining():
                return None
            self._held += micro_cents
        return Allocation(self, micro_cents, tokens)

    def consume_token(self, kind: TokenKind, tokens: int) -> bool:
        """All or nothing."""
        rate = getattr(self._rates, TokenKind(kind).value)
        return self._take(whole(rate * count_of(tokens, "tokens")))

    def consume_usage(self, usage: UsageLike) -> bool:
        """All or nothing."""
        return self._take(self.calculate_cost(usage))

    def consume_usage_saturating(self, usage: UsageLike) -> int:
        """Take the cost, or all that remains if that is less. Returns the micro-cents taken."""
        cost = self.calculate_cost(usage)
        with self._lock:
            taken = min(cost, self._remaining())
            self._spent += taken
        return taken

    @property
    def total_micro_cents(self) -> int:
        return self._total

    @property
    def spent_micro_cents(self) -> int:
        return self._spent

    @property
    def held_micro_cents(self) -> int:
        with self._lock:
            self._remaining()
            return self._held

    @property
    def remaining_micro_cents(self) -> int:
        """Neither spent nor held."""
        with self._lock:
            return self._remaining()

    def _remaining(self) -> int:
        while self._abandoned:
            self._held -= self._abandoned.popleft()
        return left(self._total, self._spent + self._held)

    def _take(self, micro_cents: int) -> bool:
        with self._lock:
            fits = micro_cents <= self._remaining()
            self._spent += micro_cents * fits
        return fits


class Allocation:
    """A hold. What is unused goes back once: on leaving `with`, on `release`, or on collection."""

    __slots__ = ("__weakref__", "_budget", "_held", "_tokens")

    def __init__(self, budget: TokenBudget, micro_cents: int, tokens: int) -> None:
        """Made by `TokenBudget.allocate`."""
        self._budget, self._held, self._tokens = budget, micro_cents, tokens

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def __del__(self) -> None:
        if self._held:
            self._budget._abandoned.append(self._held)
            self._held = 0

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Allocation can't be copied: both copies would give its money back")

    @property
    def remaining_micro_cents(self) -> int:
        return self._held

    @property
    def remaining_tokens(self) -> int:
        """At the dearest rate."""
        rate = self._budget._dearest
        return min(self._tokens, self._held // rate) if rate else self._tokens

    def consume_usage(self, usage: UsageLike) -> bool:
        """False, and nothing taken, if the usage doesn't fit."""
        budget = self._budget
        cost = budget.calculate_cost(usage)
        with budget._lock:
            if cost > self._held:
                return False
            self._held -= cost
            budget._held -= cost
            budget._spent += cost
        return True

    def release(self) -> None:
        with self._budget._lock:
            self._budget._held -= self._held
            self._held = self._tokens = 0
