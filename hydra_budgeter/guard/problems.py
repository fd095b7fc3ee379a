"""What is amiss with a running guard, so that it never fails open in silence."""

import logging

from hydra_budgeter.core.rules import Rules
from hydra_budgeter.store.state import Outcome

log = logging.getLogger(__name__)

_NO_CANCEL = (
    "The intercept feed can't see a turn end or cancel it, so STRICT is off and PER=turn "
    "budgets only warn. Use FEED=auto, with a daemon that offers session/attach."
)
_MAX_UNTOLD = 30


def without_cancel(rules: Rules) -> list[str]:
    needs_it = rules.strict or any(budget.per == "turn" for budget in rules.budgets)
    return [_NO_CANCEL] if needs_it else []


class Problems:
    """Each is logged when it appears, listed while it lasts, and told to one person."""

    def __init__(self) -> None:
        self.current: tuple[str, ...] = ()
        self.failed_saves = 0
        self.is_locked_out = False
        self._save_failure = ""
        self._untold: list[str] = []

    def note_save(self, outcome: Outcome) -> None:
        self.failed_saves = self.failed_saves + 1 if outcome.failure else 0
        self._save_failure, self.is_locked_out = outcome.failure, outcome.is_locked_out

    def update(self, found: list[str]) -> bool:
        """Says whether anything changed."""
        # One lost race for the lock is no news.
        if self.failed_saves > self.is_locked_out:
            found = [*found, self._save_failure]
        if tuple(found) == self.current:
            return False
        solved = set(self.current) - set(found)
        self._untold = [text for text in self._untold if text not in solved]
        for text in found:
            if text not in self.current:
                log.warning("%s", text)
                self.tell(text)
        self.current = tuple(found)
        return True

    def tell(self, text: str) -> None:
        self._untold = [*self._untold[-_MAX_UNTOLD:], text]

    def take_untold(self) -> list[str]:
        untold, self._untold = self._untold, []
        return untold
