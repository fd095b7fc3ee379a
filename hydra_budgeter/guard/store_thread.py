"""Keeps a guard's ledger in step with its store, off the event loop."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TypeVar

from hydra_budgeter.home import now_ms
from hydra_budgeter.store import folding, sums
from hydra_budgeter.store.database import DamagedError, Database, NewerError
from hydra_budgeter.store.ledger_sync import MAX_ROUNDS, LedgerSync
from hydra_budgeter.store.store import Outcome
from hydra_budgeter.tasks import Tasks

T = TypeVar("T")

FLUSH_DELAY_SECONDS = 0.07
"""Rows are gathered for this long. It leaves the write 30 ms of the 100 that a charge may wait."""
FRESH_SECONDS = 1.5
"""How long an event waits for the store. Then it is handled on what is known."""
START_SECONDS = 90.0
"""Long enough for another process's migration. Without a ledger, prompts are refused."""
GATE_LOCK_SECONDS = 1.0
_FOLD_SECONDS = 5.0
_FOLD_PAUSE_SECONDS = 0.1
"""Between two steps of a fold, so that other processes get the lock."""
_CLOSE_SECONDS = 0.5
_GATE_LOCK_POLL_SECONDS = 0.002


class StoreThread:
    """Runs the store in a thread of its own, so that nothing else keeps a charge off the disk."""

    def __init__(self, ledger_sync: LedgerSync, answered: Callable[[Outcome], None]) -> None:
        """`answered` is called after each exchange with the store."""
        self._ledger_sync, self._answered = ledger_sync, answered
        self._disk = ThreadPoolExecutor(1)
        self._tasks = Tasks()
        self._syncing, self._deciding = asyncio.Lock(), asyncio.Lock()
        self._timer: asyncio.TimerHandle | None = None
        self._neighbours_know_at = 0.0

    @property
    def has_neighbours(self) -> bool:
        return self._ledger_sync.outcome.has_neighbours

    async def start(self) -> None:
        await self._wait_for_sync(START_SECONDS)
        # A guard that has been alone takes no gate lock, and writes its last holds a moment late.
        self._neighbours_know_at = asyncio.get_running_loop().time() + 2 * FLUSH_DELAY_SECONDS

    async def on_disk(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._disk, work)

    async def look_up(self, read: Callable[[Database], T]) -> T | None:
        """None if the store can't say in time."""
        with suppress(TimeoutError, DamagedError, NewerError, OSError, sqlite3.Error):
            async with asyncio.timeout(FRESH_SECONDS):
                return await self.on_disk(partial(self._ledger_sync.look_up, read))
        return None

    async def recall_calls(self, call_ids: set[str]) -> None:
        """Have the ledger know what other processes, and earlier ones, have charged of these.

        If the store can't say in time, it still passes over an entry whose id it has.
        """
        charged = await self.look_up(partial(sums.tokens_charged, call_ids=call_ids))
        for call_id, tokens in (charged or {}).items():
            self._ledger_sync.ledger.calls.learn(call_id, tokens)

    async def fresh(self) -> None:
        """Take in a reset, an edit or another process's spend, even if the watcher is late."""
        if self._ledger_sync.is_behind():
            await self._wait_for_sync(FRESH_SECONDS, only_if_behind=True)

    async def fully_fresh(self) -> None:
        """For catching up, which no prompt waits long for, and which must not guess."""
        await self.fresh()
        while self._ledger_sync.ledger.needs_answer(now_ms()):
            await asyncio.sleep(FLUSH_DELAY_SECONDS)
            await self.fresh()

    async def sync(self) -> None:
        """Write what is unwritten, and take in what others have written."""
        await self._wait_for_sync(None)

    async def try_to_save(self) -> None:
        await self._wait_for_sync(FRESH_SECONDS)

    def save_soon(self, is_urgent: bool = False) -> None:
        if is_urgent and not self._ledger_sync.outcome.failure:
            self._flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(FLUSH_DELAY_SECONDS, self._flush)

    async def fold_old_entries(self, keep_days: Callable[[], int | None]) -> None:
        """Goes on for as long as the guard does, in steps that keep no prompt waiting."""
        ledger_sync = self._ledger_sync
        while True:
            has_folded = False
            if (days := keep_days()) and not ledger_sync.outcome.failure:
                rules = ledger_sync.ledger.rules
                proven_ms = await self.look_up(folding.proven_time_ms) or 0
                edge_ms = folding.edge_ms(rules, days, min(now_ms(), proven_ms))
                zones = rules.zone, rules.team_zone
                has_folded = await self.on_disk(partial(ledger_sync.store.fold, edge_ms, *zones))
            await asyncio.sleep(_FOLD_PAUSE_SECONDS if has_folded else _FOLD_SECONDS)

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._tasks.cancel()
        # The last to close the database leaves all of it in one file.
        with suppress(TimeoutError):
            await asyncio.wait_for(self.on_disk(self._ledger_sync.store.close), _CLOSE_SECONDS)

    @asynccontextmanager
    async def alone_at_the_gate(self) -> AsyncIterator[None]:
        """Decide on all that the home's other guards hold, and publish before they next decide."""
        from filelock import FileLock

        lock = FileLock(self._ledger_sync.home.gate_lock, mode=0o600)
        is_mine = False
        # A guard that is stuck with the lock delays a prompt, and never hangs it.
        with suppress(TimeoutError, OSError):
            async with asyncio.timeout(GATE_LOCK_SECONDS):
                await asyncio.sleep(self._neighbours_know_at - asyncio.get_running_loop().time())
                is_mine = await self._deciding.acquire()
                while not lock.is_locked:
                    try:
                        lock.acquire(blocking=False)
                    except TimeoutError:
                        await asyncio.sleep(_GATE_LOCK_POLL_SECONDS)
        try:
            await self.fresh()
            yield
            await self.try_to_save()
        finally:
            lock.release()
            if is_mine:
                self._deciding.release()

    def _flush(self) -> None:
        self._tasks.spawn(self._sync(only_if_behind=False))

    async def _wait_for_sync(self, seconds: float | None, only_if_behind: bool = False) -> None:
        """It goes on if the wait ends first, as the store's answer must not be dropped."""
        await asyncio.wait([self._tasks.spawn(self._sync(only_if_behind))], timeout=seconds)

    async def _sync(self, only_if_behind: bool) -> None:
        ledger_sync = self._ledger_sync
        async with self._syncing:
            if only_if_behind and not ledger_sync.is_behind():
                return
            # Reading needs no lock, so a prompt isn't kept waiting for one that is stuck.
            only_reads = only_if_behind and ledger_sync.outcome.is_locked_out
            if self._timer and not only_reads:
                self._timer.cancel()
                self._timer = None
            for _ in range(MAX_ROUNDS):
                request = ledger_sync.ledger.request(now_ms())
                result, outcome = await self.on_disk(
                    partial(ledger_sync.store.exchange, request, only_reads)
                )
                ledger_sync.take(request, result, outcome)
                self._answered(outcome)
                if result is None or not ledger_sync.ledger.needs_answer(now_ms()):
                    break
                only_reads = outcome.is_locked_out
