"""Finds the spend that no hook has told of, in every log that has changed since the last sweep."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.agents.common.jsonl import JsonlLog
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import changes, folders
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.changes import UNSETTLED_MS
from hydra_budgeter.catchup.folders import LogFolder
from hydra_budgeter.catchup.log_catch_up import LogCatchUp
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.rows import Swept
from hydra_budgeter.home import now_ms
from hydra_budgeter.store import claims, log_owners, runs
from hydra_budgeter.store.watcher import Watcher

log = logging.getLogger(__name__)

PAUSE_SECONDS = 2.5
"""The time between two sweeps, while logs are changing."""
_UNWATCHED_SECONDS = 60.0
"""A folder is swept this often even if no change is reported, as none is on a network disk."""
_WATCHER_STEP_MS = 500


class Sweeper:
    """Of a home's guards, each sweeps at its start, and one goes on sweeping."""

    def __init__(self, logs: LogCatchUp, is_followed: Callable[[str], bool]) -> None:
        """`is_followed` says whether this guard has a log's session open, and reads it itself."""
        self._logs, self._home, self._ledger = logs, logs.home, logs.ledger
        self._is_followed = is_followed
        self._sweeping = asyncio.Lock()
        self._watchers: dict[str, Watcher] = {}
        self._swept_at: dict[str, float] = {}
        """By root, the folders that have not changed since their last sweep, and its time."""
        self._guards: list[str] = []
        self._facts: Facts | None = None
        """Those of the database that the last sweep was for."""

    async def sweep(self) -> None:
        """Every folder, now."""
        self._swept_at.clear()
        await self._sweep(await asyncio.to_thread(folders.bring_up_to_date, self._home))

    async def run(self, may_charge: Callable[[], bool]) -> None:
        try:
            while True:
                await asyncio.sleep(PAUSE_SECONDS)
                try:
                    if may_charge():
                        await self._sweep_what_has_changed()
                except Exception:
                    log.exception("Internal error; the guard carries on.")
        finally:
            self._watch([])

    async def _sweep_what_has_changed(self) -> None:
        counted, guards = await asyncio.to_thread(self._look_around)
        writer = self._ledger.writer
        is_this_guards_job = min([writer, *guards]) == writer
        self._watch(counted if is_this_guards_job else [])
        if guards != self._guards:
            # A guard that has gone may have left the last calls of its sessions unread.
            self._guards, self._swept_at = guards, {}
        if is_this_guards_job or self._facts is not self._ledger.facts:
            await self._sweep(counted)

    def _look_around(self) -> tuple[list[LogFolder], list[str]]:
        counted = folders.bring_up_to_date(self._home)
        return counted, runs.able_to_charge(self._home) if counted else []

    def _watch(self, counted: list[LogFolder]) -> None:
        """A folder that doesn't exist yet can't be watched, and is cheap to sweep."""
        roots = {each.root: Path(each.root) for each in counted if Path(each.root).exists()}
        for root in self._watchers.keys() - roots.keys():
            self._watchers.pop(root).stop()
        for root in roots.keys() - self._watchers.keys():
            path, changed = roots[root], partial(self._note_change, root)
            # A database's changes go to the files beside it.
            watched = path if path.is_dir() else path.parent
            self._watchers[root] = Watcher({watched: changed}, _WATCHER_STEP_MS, path.is_dir())
            changed()

    def _note_change(self, root: str) -> None:
        self._swept_at.pop(root, None)

    async def _sweep(self, counted: list[LogFolder]) -> None:
        async with self._sweeping:
            await self._logs.access.fully_fresh()
            if self._facts is not self._ledger.facts:
                self._facts, self._swept_at = self._ledger.facts, {}
                await self._rebuild_wrapped_sessions()
            for folder in counted:
                root, now = folder.root, time.monotonic()
                swept_at = self._swept_at.get(root) if root in self._watchers else None
                if swept_at is None or now > swept_at + _UNWATCHED_SECONDS:
                    self._swept_at[root] = now
                    if not await self._sweep_folder(folder):
                        self._note_change(root)
            for swept in changes.outdated(self._ledger.facts, counted):
                # If its folder counts again, the logs that were left out are looked at again.
                await self._save(Swept(swept.folder))

    async def _sweep_folder(self, folder: LogFolder) -> bool:
        if folder.is_unmetered or not self._ledger.rules.is_metered(folder.agent):
            return True
        facts, settled_ms = self._ledger.facts, now_ms() - UNSETTLED_MS
        before = changes.last_sweep(facts, folder)
        found, unreadable = await asyncio.to_thread(changes.changed_logs, folder, before)
        unread = [each for each in found if not self._is_followed(each.location.id)]
        outcome = await self._logs.read_all(unread)
        if not outcome.is_whole or facts is not self._ledger.facts:
            return outcome.is_whole
        if before.unreadable:
            unreadable |= changes.still_unreadable(before, list(filter(self._is_live, found)))
        unreadable |= outcome.unreadable
        # A database has many sessions, and only the time tells which of them to read again.
        is_database_unread = unreadable and not issubclass(agents.named(folder.agent).log, JsonlLog)
        until_ms = before.until_ms
        if found and not is_database_unread:
            # It is no later than the files' own times, as this process's clock may be ahead.
            until_ms = min(settled_ms, max(each.location.opened_ms for each in found))
            if until_ms < before.until_ms <= settled_ms:
                # Only old logs were found, which could not be read before.
                until_ms = before.until_ms
        swept = Swept(folder.root, until_ms, tuple(sorted(unreadable.items())))
        if swept != before:
            await self._save(swept)
        return True

    def _is_live(self, source: LogSource) -> bool:
        log_id = source.location.id
        return self._is_followed(log_id) or claims.is_claimed(self._home, log_id)

    async def _save(self, swept: Swept) -> None:
        self._ledger.post(swept)
        await self._logs.access.try_to_save()

    async def _rebuild_wrapped_sessions(self) -> None:
        """After a recovery, the state file is all that names them. No folder need have hooks."""
        facts = self._ledger.facts
        if not facts.recovered.until_ms:
            return
        from_ms = max(facts.recovered.from_ms, facts.caught_up.first_start_ms)
        sources = []
        for log_id, labels in (
            await self._logs.access.look_up(log_owners.recovered_under_wrap) or ()
        ):
            if agent := agents.agent_of(labels.agent):
                location = LogLocation(log_id, labels.folder, self._home.environment)
                source = LogSource(agent, labels.agent, location, labels, from_ms)
                sources.append(source._replace(purpose=Purpose.SWEEP))
        await self._logs.read_all(sources)
