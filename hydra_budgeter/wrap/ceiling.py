"""`--max-cost`: one run's own limit."""

import asyncio
from collections.abc import Callable

from hydra_budgeter.core.accounts import Session, Turn
from hydra_budgeter.core.decisions import CutOff
from hydra_budgeter.core.money import spell, spell_limit
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.wrap.proxy import GRACE_SECONDS


class Ceiling:
    def __init__(self, limit_micro_cents: int, guard: Guard, end_run: Callable[[], None]) -> None:
        self._limit, self._guard, self._end_run = limit_micro_cents, guard, end_run
        self.charged_micro_cents = 0
        self._cut: set[Turn] = set()
        self._has_cancelled = False

    @property
    def is_passed(self) -> bool:
        """A turn that ends by itself exactly at the ceiling hasn't passed it."""
        return self._has_cancelled or self._spent() > self._limit

    @property
    def is_reached(self) -> bool:
        return self._has_cancelled or self._spent() >= self._limit

    def describe(self) -> str:
        ledger, currency = self._guard.ledger, self._guard.ledger.rules.currency
        is_estimated = any(
            each.estimate_micro_cents or ledger.tally(each.id).prepaid_micro_cents
            for each in ledger.sessions.values()
        )
        spent = "~" * is_estimated + spell(self._spent(), currency, beside=self._limit)
        return f"Spent {spent} of the {spell_limit(self._limit, currency)} that --max-cost allows."

    def check(self, ended: Turn | None = None, was_cancelled: bool = False) -> None:
        if ended in self._cut:
            self._cut.discard(ended)
            self._has_cancelled |= was_cancelled
        running = [each for each in self._guard.ledger.sessions.values() if each.turn]
        if self.is_passed and not running:
            self._end_run()
        for session in running if self.is_reached else ():
            if (turn := session.turn) and turn not in self._cut:
                self._cut.add(turn)
                asyncio.get_running_loop().call_later(GRACE_SECONDS, self._insist, session, turn)
                if not turn.is_cut_off:
                    turn.is_cut_off = True
                    self._guard.carry(
                        [CutOff(session.id, f"Turn cut off. {self.describe()}", None)]
                    )

    def _insist(self, session: Session, turn: Turn) -> None:
        if session.turn is turn:
            self._end_run()

    def _spent(self) -> int:
        sessions = self._guard.ledger.sessions.values()
        return self.charged_micro_cents + sum(each.estimate_micro_cents for each in sessions)
