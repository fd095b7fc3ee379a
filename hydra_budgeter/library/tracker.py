"""Follows agents' running totals."""

import warnings
from collections.abc import Callable
from operator import add, sub
from threading import Lock
from typing import NamedTuple, SupportsFloat

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.acp.shapes import member
from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.metering.tally import Reading, Tally, advance
from hydra_budgeter.core.money import units
from hydra_budgeter.library.amounts import (
    AgentCost,
    Amount,
    BudgetExceededError,
    CostSnapshot,
    call_all,
    cost_of,
    count_of,
    optional_limit,
)


class CostProjection(NamedTuple):
    """What the spend would come to at its average so far."""

    projected_usd: float
    average_per_turn: float


Callback = Callable[[CostSnapshot], object]

_Totals = tuple[int, ...]
"""Micro-cents, the four token counts, and turns."""
_ZERO: _Totals = (0,) * 6


def _plus(ours: _Totals, theirs: _Totals) -> _Totals:
    return tuple(map(add, ours, theirs))


def _snapshot(totals: _Totals, agents: dict[str, _Totals]) -> CostSnapshot:
    spent, tokens_in, tokens_out, read, written, turns = totals
    by_agent = {name: AgentCost(units(each[0]), each[-1]) for name, each in agents.items()}
    return CostSnapshot(units(spent), tokens_in, tokens_out, read, written, turns, by_agent)


def _check(totals: _Totals, limit: int | None) -> None:
    """Above the limit, not at it: a limit of zero lets a run start."""
    if limit is not None and totals[0] > limit:
        raise BudgetExceededError(units(totals[0]), units(limit))


def _reading(update: object) -> Reading | None:
    if getattr(update, "session_update", "usage_update") != "usage_update":
        return None
    if dump := getattr(update, "model_dump", None):
        update = dump(by_alias=True)
    if not isinstance(update, dict):
        raise TypeError(f"an update must be a dict or a model, not {type(update).__name__}")
    if notified := update.get("params") or update.get("update"):
        return _reading(notified)
    if update.get("sessionUpdate", "usage_update") != "usage_update":
        return None
    amount = member(update, "cost", "amount")
    # This takes a Decimal, or any other kind of number.
    if not isinstance(amount, (int, float)) and isinstance(amount, SupportsFloat):
        update = update | {"cost": update["cost"] | {"amount": float(amount)}}
    return reading_in(update)


class CostTracker:
    """Follows one agent's running totals."""

    def __init__(
        self,
        max_cost_usd: Amount | None = None,
        on_cost_update: Callback | None = None,
        agent: str | None = None,
    ) -> None:
        self._limit = optional_limit(max_cost_usd, "max_cost_usd")
        self._callback, self._agent = on_cost_update, agent
        self._lock = Lock()
        self._pool: CostPool | None = None
        self._inherited = self._own = _ZERO
        self._tally = Tally()

    def update(
        self,
        total_usd: Amount | None,
        tokens_in: int = 0,
        tokens_out: int = 0,
        tokens_cache_read: int = 0,
        tokens_cache_creation: int = 0,
    ) -> None:
        """Record a finished turn. Each value is a running total; None or zero is no change."""
        counts = tokens_in, tokens_out, tokens_cache_read, tokens_cache_creation
        spent = 0 if total_usd is None else cost_of(total_usd, "total_usd")
        given = spent, *(count_of(count or 0, "a token count") for count in counts)
        with self._lock:
            if spent:
                self._tally = Tally(spent, "USD")
            totals = (new or old for new, old in zip(given, self._own, strict=False))
            calls = self._assign((*totals, self._own[-1] + 1))
        call_all(calls)

    def observe(self, update: object) -> None:
        """Count an ACP `usage_update`, as a dict or a model. Other updates are passed over."""
        if (reading := _reading(update)) is None:
            return
        if reading.currency not in ("", "USD"):
            warnings.warn(f"A cost in {reading.currency!r} is not counted.", stacklevel=2)
            return
        with self._lock:
            self._tally, spend = advance(self._tally, reading, 0)
            calls = self._assign((self._own[0] + spend, *self._own[1:])) if spend else []
        call_all(calls)

    def snapshot(self) -> CostSnapshot:
        with self._lock:
            return self._snapshot()

    def check_budget(self) -> None:
        """Raise BudgetExceededError above this tracker's maximum, or its pool's."""
        _check(self._totals(), self._limit)
        if self._pool:
            self._pool.check_budget()

    @property
    def turn_count(self) -> int:
        return self._totals()[-1]

    @property
    def average_per_turn(self) -> float:
        return self.project(0).average_per_turn

    def project(self, n: int) -> CostProjection:
        """The total after `n` more turns at the average so far."""
        spent, *_, turns = self._totals()
        more = count_of(n, "n")
        if not turns:
            return CostProjection(units(spent), 0.0)
        return CostProjection(units(spent + spent * more // turns), units(spent // turns))

    def reset(self) -> None:
        """Clear the totals, also in the pool. `observe` goes on from its last reading."""
        with self._lock:
            self._inherited = _ZERO
            self._assign(_ZERO)

    def fork(self) -> "CostTracker":
        """A tracker that starts from these totals, for a respawned agent that counts from zero."""
        child = CostTracker(None, self._callback, self._agent)
        child._limit, child._inherited = self._limit, self._totals()
        if self._pool:
            child._join(self._pool)
        return child

    def _join(self, pool: "CostPool") -> None:
        # Trackers share their pool's lock, so that its sum is never half updated.
        self._pool, self._lock = pool, pool._lock

    def _totals(self) -> _Totals:
        with self._lock:
            return _plus(self._inherited, self._own)

    def _snapshot(self) -> CostSnapshot:
        totals = _plus(self._inherited, self._own)
        return _snapshot(totals, {} if self._agent is None else {self._agent: totals})

    def _assign(self, own: _Totals) -> list[tuple[Callback | None, CostSnapshot]]:
        """Under the lock. Returns the calls to make outside it."""
        change, self._own = tuple(map(sub, own, self._own)), own
        calls: list[tuple[Callback | None, CostSnapshot]] = []
        if self._callback is not None:
            calls.append((self._callback, self._snapshot()))
        if pool := self._pool:
            pool._totals = _plus(pool._totals, change)
            if self._agent is not None:
                pool._agents[self._agent] = _plus(pool._agents.get(self._agent, _ZERO), change)
            if pool._callback is not None:
                calls.append((pool._callback, _snapshot(pool._totals, pool._agents)))
        return calls


class SessionTracker(CostTracker):
    """For an `AgentSession`, whose guard gives it exact totals, also in the middle of a turn."""

    def __init__(
        self,
        max_cost_usd: Amount | None,
        on_cost_update: Callback | None,
        agent: str | None,
        pool: "CostPool | None",
    ) -> None:
        super().__init__(max_cost_usd, on_cost_update, agent)
        self._before_process = _ZERO
        if pool:
            self._join(pool)

    @property
    def left_micro_cents(self) -> int | None:
        return None if self._limit is None else left(self._limit, self._own[0])

    def start_process(self) -> None:
        """A new process counts from zero."""
        self._before_process = self._own

    def follow(self, micro_cents: int, fresh: int, output: int, written: int, read: int) -> None:
        """The present process's totals."""
        of_process = micro_cents, fresh + written + read, output, read, written
        with self._lock:
            calls = self._assign((*_plus(self._before_process, of_process), self._own[-1]))
        call_all(calls)

    def exceeded(self) -> BudgetExceededError:
        return BudgetExceededError(units(self._own[0]), units(self._limit or 0))


class CostPool:
    """One ceiling over several trackers."""

    def __init__(
        self, max_cost_usd: Amount | None = None, on_cost_update: Callback | None = None
    ) -> None:
        self._limit = optional_limit(max_cost_usd, "max_cost_usd")
        self._callback = on_cost_update
        self._lock = Lock()
        self._totals = _ZERO
        self._agents: dict[str, _Totals] = {}

    def tracker(
        self,
        agent: str | None = None,
        max_cost_usd: Amount | None = None,
        on_cost_update: Callback | None = None,
    ) -> CostTracker:
        """A new tracker that feeds this pool. Trackers of one name add up under it."""
        tracker = CostTracker(max_cost_usd, on_cost_update, agent)
        tracker._join(self)
        return tracker

    def snapshot(self) -> CostSnapshot:
        with self._lock:
            return _snapshot(self._totals, self._agents)

    def check_budget(self) -> None:
        """Raise BudgetExceededError above the pool's maximum."""
        _check(self._totals, self._limit)
