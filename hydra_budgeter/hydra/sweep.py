"""Finds the sessions and the turn ends that hydra sends no event for."""

import asyncio
import logging
import os
from contextlib import suppress
from functools import partial

from hydra_budgeter.core.counting import member, text_at
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import now_ms
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.hydra.roster import Followed, Live, Roster, live_from
from hydra_budgeter.store import files
from hydra_budgeter.store.events import Event
from hydra_budgeter.store.watcher import Watcher

log = logging.getLogger(__name__)

_LIVE = "/v1/sessions?status=warm&includeNonInteractive=1"
_LIST_SECONDS = 2.0
_NEW_FOLDER_PAUSES_SECONDS = (0, 0.02, 0.05, 0.1, 0.3)
"""A session's folder can appear a moment before the session is live."""

_UNGATED = "A turn ran before the guard could join this session. Its cost is counted."


class Sweep:
    """The daemon's list is cached, so it only gives hints. Each is checked with the session."""

    def __init__(self, guard: Guard, roster: Roster, endpoint: Endpoint) -> None:
        self._guard, self._roster, self._endpoint = guard, roster, endpoint

    def consider(self, session_id: str, was_live: bool = True) -> None:
        followed = self._roster.get(session_id)
        work = partial(self._reconcile, events=followed.events, was_live=was_live)
        self._roster.in_order(followed, work)

    async def follow_the_list(self) -> None:
        if not await self._check_list():
            # Without REST, the daemon turns down the join of each session that isn't live.
            for session_id in await asyncio.to_thread(self._folders):
                await self._roster.try_to_join(session_id)
        while True:
            await asyncio.sleep(_LIST_SECONDS)
            await self._check_list()

    async def follow_new_folders(self) -> None:
        """Sessions made over REST, and child sessions, fire no event."""
        changed = asyncio.Event()
        with suppress(OSError):
            files.make_folder(self._guard.home.sessions)  # a folder must exist to be watched
        watcher = Watcher({self._guard.home.sessions}, changed.set, 0.25, step_ms=8)
        try:
            known = await asyncio.to_thread(self._folders)
            while await changed.wait():
                changed.clear()
                before, known = known, await asyncio.to_thread(self._folders)
                for session_id in known - before:
                    self._roster.tasks.spawn(self._meet(session_id))
        finally:
            watcher.stop()

    def _folders(self) -> set[str]:
        with suppress(OSError):
            return {name for name in os.listdir(self._guard.home.sessions) if name[0] != "."}
        return set()

    async def _meet(self, session_id: str) -> None:
        for pause in _NEW_FOLDER_PAUSES_SECONDS:
            await asyncio.sleep(pause)
            if session_id in self._roster.followed:
                return
            if await self._roster.try_to_join(session_id):
                self.consider(session_id, was_live=False)
                return

    async def _check_list(self) -> bool:
        try:
            entries = member(await asyncio.to_thread(self._endpoint.request, _LIVE), "sessions")
        except RestError as error:
            log.debug("%s", error)
            return False
        if not isinstance(entries, list):
            return False
        lives = (live_from(entry, text_at(entry, "sessionId")) for entry in entries)
        listed = {live.record.id: live for live in lives if live.record.id and live.is_warm}
        for session_id in listed.keys() | self._roster.followed.keys():
            followed, live = self._roster.followed.get(session_id), listed.get(session_id)
            if not (followed and live and self._agrees(followed, live)):
                self.consider(session_id)
        return True

    def _agrees(self, followed: Followed, live: Live) -> bool:
        has_turn, uses_attach = followed.session.turn is not None, self._roster.uses_attach
        counted = self._guard.ledger.tally(followed.id).total_micro_cents
        is_counted = (live.record.lifetime or (0,))[0] <= counted
        return followed.queued > 0 or (
            followed.is_joined
            and (live.is_busy or not has_turn)
            and (is_counted or followed.is_attached or not uses_attach)
            and (followed.is_attached or not (live.is_busy and uses_attach))
            and live.record.agent in ("", followed.session.who.agent)
            and live.record.model in ("", self._guard.metering.selected_model(followed.session))
        )

    async def _reconcile(self, followed: Followed, events: int, was_live: bool) -> None:
        roster = self._roster
        if followed.is_gone:
            return
        was_idle = followed.is_script and followed.is_joined  # so a turn now is the agent's own
        await roster.join(followed)
        live = await roster.ask(followed.id)
        await roster.wire.drain()
        if followed.events != events and followed.is_known:
            return  # an event has come since, and is newer than the answer
        if live is None or not live.is_warm:
            if not followed.is_attached and followed.events == events:
                roster.close(followed)
            return
        roster.describe(followed, Who(live.record.agent, live.record.model))
        if not live.is_busy and followed.session.turn:
            self._guard.end_turn(followed.session)
            await roster.leave_if_last(followed)
        elif live.is_busy or live.record.is_interactive:
            attached = await roster.attach(followed)
            if attached and attached.is_busy:
                await self._take_up_turn(followed, was_live and not was_idle)
        if not followed.is_known or (roster.uses_attach and not followed.is_attached):
            await roster.learn(followed, live)
        if not was_live and live.record.lifetime and not live.is_busy and followed.events == events:
            self._guard.note(Event(now_ms(), "notice", _UNGATED, followed.id))

    async def _take_up_turn(self, followed: Followed, was_live: bool) -> None:
        if followed.session.turn or followed.waiting_gates:
            return
        followed.is_in_own_turn = True  # as it may be; either kind of end will do
        if was_live:
            self._guard.carry(self._guard.ledger.resume_turn(followed.session, now_ms()))
        else:  # its first prompt came before the guard could join its chain
            await self._guard.admit_started(followed.session)
