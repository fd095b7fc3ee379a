"""Has waiting prompts judged again, and hands each its verdict."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from hydra_budgeter.core.session.effects import Effect, Refuse, Wait
from hydra_budgeter.core.session.events import Event
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.core.wording.limit_wording import NO_LONGER_WAITING
from hydra_budgeter.home import now_ms

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.1
"""How often the queue is looked at while it isn't empty. Room comes by the clock, by a turn's end
in any process and by a team's heartbeat, and looking needs to know none of those."""


class WaitingRoom:
    """The core keeps the queue. This only knows who awaits which verdict."""

    def __init__(
        self,
        sessions: Sessions,
        refresh: Callable[[], Awaitable[None]],
        handle: Callable[[Event], Awaitable[object]],
    ) -> None:
        self._sessions, self._refresh, self._handle = sessions, refresh, handle
        self._verdicts: dict[Wait, asyncio.Future[list[Effect]]] = {}
        self._is_occupied = asyncio.Event()

    def enter(self, wait: Wait) -> None:
        self._verdicts[wait] = asyncio.get_running_loop().create_future()
        self._is_occupied.set()

    def decide(self, wait: Wait, effects: list[Effect]) -> None:
        if self._is_waiting(wait):
            self._verdicts[wait].set_result(effects)

    def give_up(self, wait: Wait) -> None:
        """After an internal error, which must hang no prompt."""
        if session := self._sessions.live.get(wait.session):
            session.queue.let_go(wait.ticket)
        self.decide(wait, [Refuse(wait.session, NO_LONGER_WAITING)])

    async def verdict(self, wait: Wait) -> list[Effect]:
        try:
            return await self._verdicts[wait]
        finally:
            del self._verdicts[wait]
            if not self._verdicts:
                self._is_occupied.clear()

    async def run(self) -> None:
        while await self._is_occupied.wait():
            await asyncio.sleep(LOOK_SECONDS)
            try:
                await self._refresh()
                for review in self._sessions.reviews_due(now_ms):
                    if self._is_waiting(Wait(*review)):
                        await self._handle(review)
            except Exception:
                log.exception("Internal error; the prompts that were waiting are refused.")
                for wait in self._verdicts:
                    self.give_up(wait)

    def _is_waiting(self, wait: Wait) -> bool:
        return wait in self._verdicts and not self._verdicts[wait].done()
