"""Background work that can't be lost, and can't fail unheard."""

import asyncio
import logging
from collections.abc import Coroutine

log = logging.getLogger(__name__)


class Tasks:
    """A set of running tasks, whose errors are logged."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[object]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[object, None, object]) -> asyncio.Task[object]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    async def finish(self, timeout_seconds: float) -> None:
        """Wait this long for what is running, then cancel it."""
        if self._running and timeout_seconds > 0:
            await asyncio.wait(self._running, timeout=timeout_seconds)
        self.cancel()

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    def _ended(self, task: asyncio.Task[object]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("Internal error; the guard carries on.", exc_info=error)
