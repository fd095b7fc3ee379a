"""What a team's member needs of its own home. A guard and a command each have their way."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from hydra_budgeter.store.database import Database

T = TypeVar("T")


class LedgerAccess(Protocol):
    """Keeps the ledger in step with its store."""

    @property
    def has_neighbours(self) -> bool:
        """Whether other guards are running in this home."""

    async def fresh(self) -> None:
        """Take in what other processes have written, and open the accounts anew if need be."""

    async def try_to_save(self) -> None: ...

    async def look_up(self, read: Callable[[Database], T]) -> T | None:
        """It sees nothing that is posted after the call. None if the store can't say in time."""
