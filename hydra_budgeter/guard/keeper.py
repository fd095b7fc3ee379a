"""Keeps a guard's ledger in step with its store, off the event loop."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from hydra_budgeter.home import now_ms
from hydra_budgeter.store.bookkeeper import MAX_ROUNDS, Bookkeeper
from hydra_budgeter.store.store import Outcome
from hydra_budgeter.tasks import Tasks

T = TypeVar("T")

FLUSH_DELAY_SECONDS = 0.05
"""Rows are gathered for this long, so that a busy guard writes them in batches."""
FRESH_SECONDS = 1.5
"""How long an event waits for the store. Then it is handled on what is known."""
GATE_LOCK_SECONDS = 1.0
_GATE_LOCK_POLL_SECONDS = 0.002


class Keeper:
    """Runs the store in a thread of its own, so that nothing else keeps a charge off the disk."""

    def __init__(self, books: Bookkeeper, answered: Callable[[Outcome], None]) -> None:
        """`answered` is called after each exchange with the store."""
        self._books, self._answered = books, answered
        self._disk = ThreadPoolExecutor(1)
        self._tasks = Tasks()
        self._syncing, self._deciding = asyncio.Lock(), asyncio.Lock()
        self._timer: asyncio.TimerHandle | None = None
        self._neighbours_know_at = 0.0

    async def start(self) -> None:
        await self.sync()
        # A guard that has been alone takes no gate lock, and writes its last holds a moment late.
        self._neighbours_know_at = asyncio.get_running_loop().time() + 2 * FLUSH_DELAY_SECONDS

    async def on_disk(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._disk, work)

    async def fresh(self) -> None:
        """Take in a reset, an edit or another process's spend, even if the watcher is late."""
        if self._books.is_behind():
            await self._briefly(only_if_behind=True)

    async def sync(self) -> None:
        """Write what is unwritten, and take in what others have written."""
        await asyncio.wait([self._tasks.spawn(self._sync(only_if_behind=False))])

    def save_soon(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(FLUSH_DELAY_SECONDS, self._flush)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._tasks.cancel()

    @asynccontextmanager
    async def alone_at_the_gate(self) -> AsyncIterator[None]:
        """Decide on all that the home's other guards hold, and publish before they next decide."""
        from filelock import FileLock

        lock = FileLock(self._books.home.gate_lock, mode=0o600)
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
            await self._briefly(only_if_behind=False)
        finally:
            lock.release()
            if is_mine:
                self._deciding.release()

    def _flush(self) -> None:
        self._tasks.spawn(self._sync(only_if_behind=False))

    async def _briefly(self, only_if_behind: bool) -> None:
        await asyncio.wait([self._tasks.spawn(self._sync(only_if_behind))], timeout=FRESH_SECONDS)

    async def _sync(self, only_if_behind: bool) -> None:
        books = self._books
        async with self._syncing:
            if only_if_behind and not books.is_behind():
                return
            if self._timer:
                self._timer.cancel()
                self._timer = None
            for _ in range(MAX_ROUNDS):
                request = books.ledger.request(now_ms())
                loop = asyncio.get_running_loop()
                news, outcome = await loop.run_in_executor(
                    self._disk, books.store.exchange, request
                )
                books.take(request, news, outcome)
                self._answered(outcome)
                if not books.ledger.needs_answer(now_ms()):
                    break
