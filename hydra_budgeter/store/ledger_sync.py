"""A ledger and its store, kept in step."""

import os
from collections.abc import Callable
from typing import Self, TypeVar

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.sync import SyncRequest, SyncResult
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.store import Outcome, Store

T = TypeVar("T")
MAX_ROUNDS = 5
"""An answer can raise new questions, as when it tells of a reset. Two rounds are the usual most."""
_LOCK_TRIES = 4


class LedgerSync:
    """Commands call `sync`, which blocks. A guard does the same steps around a thread."""

    def __init__(
        self, home: Home, rules: Rules, role: str = "command", may_write: bool = True
    ) -> None:
        self.home = home
        self.ledger = Ledger(rules, f"{role}-{os.urandom(5).hex()}")
        self.store = Store(home, self.ledger.writer, may_write)
        self.outcome = Outcome()

    def __enter__(self) -> Self:
        self.sync()
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()

    def is_behind(self) -> bool:
        return self.ledger.needs_answer(now_ms()) or self.store.has_changed(self.outcome.stamp)

    def sync(self) -> None:
        """Write what is unwritten, and take in what others have written. Raises UserError."""
        incidents = []
        # Among busy writers a race for the lock can be lost. A lock that was stuck gets one try.
        tries = 1 if self.outcome.is_locked_out else _LOCK_TRIES
        for _ in range(MAX_ROUNDS + tries):
            request = self.ledger.request(now_ms())
            result, outcome = self.store.exchange(request)
            if result is None and outcome.failure:
                raise UserError(outcome.failure.text)
            self.take(request, result, outcome)
            incidents += self.outcome.incidents
            tries -= outcome.is_locked_out
            if not (self.ledger.needs_answer(now_ms()) or (outcome.is_locked_out and tries > 0)):
                break
        self.outcome.incidents = incidents

    async def refresh(self) -> None:
        """`sync`, for code that a guard shares with commands."""
        self.sync()

    def take(self, request: SyncRequest, result: SyncResult | None, outcome: Outcome) -> None:
        if result is not None:
            self.ledger.take(request, result, now_ms())
        self.outcome = outcome

    def look_up(self, read: Callable[[Database], T]) -> T:
        return self.store.look_up(read)


def look_up(home: Home, read: Callable[[Database], T]) -> T:
    """Blocks. Asks a home's ledger one question that needs no budgets, and writes nothing."""
    with LedgerSync(home, Rules(budgets=()), may_write=False) as ledger_sync:
        return ledger_sync.look_up(read)
