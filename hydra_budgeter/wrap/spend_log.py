"""Carries a wrap's charges from the event loop to its session records."""

from collections import deque
from contextlib import suppress

from hydra_budgeter.core.facts import RowKey
from hydra_budgeter.home import Home
from hydra_budgeter.store.state import locked
from hydra_budgeter.store.wrap_records import Spent, record_spend


class SpendLog:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._added: deque[Spent] = deque()
        self._unsaved: dict[RowKey, Spent] = {}

    def add(self, spent: Spent) -> None:
        self._added.append(spent)

    def save(self) -> None:
        """In the store's thread. What can't be written waits for the next time."""
        for _ in range(len(self._added)):
            spent = self._added.popleft()
            if earlier := self._unsaved.pop(spent.key, None):
                spent = spent._replace(sums=earlier.sums.plus(spent.sums))
            self._unsaved[spent.key] = spent
        if self._unsaved:
            with suppress(OSError), locked(self._home):
                for key, spent in list(self._unsaved.items()):
                    record_spend(self._home, spent)
                    del self._unsaved[key]
