"""Checks the roster against the daemon's list, for sessions and turn ends that sent no event."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from hydra_budgeter.core.counting import member, text_at
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import now_ms
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.hydra.roster import Followed, Live, Roster, live_from
from hydra_budgeter.records.meta import session_folders
from hydra_budgeter.store import files
from hydra_budgeter.store.watcher import Watcher

log = logging.getLogger(__name__)

_LIVE = "/v1/sessions?status=warm&includeNonInteractive=1"
_IDLE_SECONDS = 2.0
_AFTER_NEW_FOLDER_SECONDS = (0.02, 0.05, 0.1, 0.3)
"""A session's folder can appear a moment before the daemon lists it."""


class Sweep:
    def __init__(self, guard: Guard, roster: Roster, endpoint: Endpoint) -> None:
        self._guard, self._roster, self._endpoint = guard, roster, endpoint
        self._is_first = True

    async def keep_up(self) -> None:
        sessions, woken = self._guard.home.sessions, asyncio.Event()
        with suppress(OSError):
            files.make_folder(sessions)  # a folder must exist to be watched
        watcher = Watcher({sessions}, woken.set, poll_seconds=0.5)
        try:
            pauses: list[float] = []
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(woken.wait(), pauses.pop(0) if pauses else _IDLE_SECONDS)
                    pauses = list(_AFTER_NEW_FOLDER_SECONDS)
                woken.clear()
                await self.once()
        finally:
            watcher.stop()

    async def once(self) -> None:
        roster = self._roster
        seen = {followed: followed.events for followed in roster.followed.values()}
        is_first, self._is_first = self._is_first, False
        try:
            entries = member(await asyncio.to_thread(self._endpoint.request, _LIVE), "sessions")
        except RestError as error:
            log.debug("%s", error)
            entries = None
        if not isinstance(entries, list):
            if is_first:
                await self._join_by_folder()
            return
        lives = (live_from(entry, text_at(entry, "sessionId")) for entry in entries)
        listed = {live.record.id: live for live in lives if live.record.id and live.is_warm}
        gone = {followed.id for followed in seen} - roster.followed.keys()
        for session_id in listed.keys() - roster.followed.keys() - gone:
            roster.in_order(roster.get(session_id), partial(self._adopt, was_live=is_first))
        for followed, events in seen.items():
            # With an event since the request, the list may be older than what is known.
            if (
                followed.events == events
                and not followed.order.locked()
                and followed.id not in gone
            ):
                self._correct(followed, listed.get(followed.id))

    def _correct(self, followed: Followed, live: Live | None) -> None:
        if live is None:
            self._roster.close(followed)
            return
        self._roster.describe(followed, Who(live.record.agent, live.record.model))
        is_unwatched = live.is_busy and self._roster.uses_attach and not followed.is_attached
        if is_unwatched or not followed.is_joined:
            self._roster.in_order(followed, partial(self._adopt, was_live=True))
        elif not live.is_busy and followed.session.turn:
            self._roster.in_order(followed, partial(self._end_turn, events=followed.events))

    async def _end_turn(self, followed: Followed, events: int) -> None:
        await self._roster.wire.drain()  # the turn's last updates may still be on their way
        if followed.events == events:
            self._guard.end_turn(followed.session)
            await self._roster.leave_if_last(followed)

    async def _adopt(self, followed: Followed, was_live: bool) -> None:
        roster = self._roster
        await roster.join(followed)
        live = await roster.ask(followed.id)
        if live is None or not live.is_warm or not (live.is_busy or live.record.is_interactive):
            await roster.learn(followed, live)
            return
        live = await roster.attach(followed)
        if not followed.is_known:
            await roster.learn(followed)
        if live and live.is_busy and not followed.session.turn and not followed.waiting_gates:
            if was_live:
                self._guard.carry(self._guard.ledger.resume_turn(followed.session, now_ms()))
            else:  # its first prompt came before the guard could join its chain
                await self._guard.admit_started(followed.session)

    async def _join_by_folder(self) -> None:
        """Without REST, the daemon turns down the join of each session that isn't live."""
        with suppress(OSError):
            paths = await asyncio.to_thread(
                lambda: list(session_folders(self._guard.home.sessions))
            )
            for path in paths:
                await self._roster.try_to_join(path.rpartition("/")[2])
