"""Keeps each live session's project and branch up to date, as agents change both."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor

from hydra_budgeter.checkouts import Checkout, checkout_of
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import real_folder
from hydra_budgeter.tasks import Tasks

PATIENCE_SECONDS = 0.2
"""How long a prompt waits for git's files. On a slow disk it is judged on what was last seen."""
_LOOK_SECONDS = 1.0
_THREADS = 4


class Locator:
    """Looks at git's files in a thread, before a prompt and from time to time during a turn."""

    def __init__(
        self,
        ledger: Ledger,
        sessions: Sessions,
        take: Callable[[events.Event], Awaitable[object]],
        tasks: Tasks,
    ) -> None:
        self._ledger, self._sessions, self._take, self._tasks = ledger, sessions, take, tasks
        self._disk = ThreadPoolExecutor(_THREADS)
        """Its own, so that a stalled mount takes none of the threads that counting needs."""
        self._looking: dict[SessionKey, asyncio.Task[object]] = {}

    async def look_before(self, event: events.Event) -> None:
        """A session outside any repository waits only if a new one could change its budgets."""
        is_prompt = isinstance(event, events.PromptArrived)
        for key in self._sessions.needed_by(event) if is_prompt else ():
            could_matter = self._sessions.view(key).labels.project or any(
                each.projects or "project" in each.scope.columns
                for each in self._ledger.rules.budgets
            )
            if could_matter and key not in self._looking:
                await asyncio.wait([self._start(key)], timeout=PATIENCE_SECONDS)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            for key, session in self._sessions.live.items():
                if session.turn and key not in self._looking:
                    self._start(key)

    def _start(self, key: SessionKey) -> asyncio.Task[object]:
        self._looking[key] = self._tasks.spawn(self._look(key))
        return self._looking[key]

    async def _look(self, key: SessionKey) -> None:
        try:
            before = self._sessions.view(key)
            found = await asyncio.wrap_future(
                self._disk.submit(_checkout, before.labels.folder, before.workspace)
            )
        finally:
            del self._looking[key]
        known = self._sessions.view(key)
        is_news = found != Checkout(known.labels.project, known.labels.main_folder, known.branch)
        if is_news and found.project and known.labels.folder == before.labels.folder:
            labels = SpendLabels(
                folder=known.labels.folder, project=found.project, main_folder=found.main_folder
            )
            await self._take(events.Described(key, labels, branch=found.branch))


def _checkout(folder: str, workspace: str) -> Checkout:
    """A session in one of hydra's workspaces counts under its folder, but has its own branch."""
    found = checkout_of(folder)
    return found._replace(branch=checkout_of(real_folder(workspace)).branch) if workspace else found
