"""Finds the sessions, the turn ends and the clients that hydra sends no event for."""

import asyncio
import os
from contextlib import suppress
from functools import partial

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.common.files import stamp_of
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.session.events import (
    ClientJoined,
    Described,
    TurnEnded,
    TurnFound,
    TurnStarted,
)
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.live_sessions import Followed, Live, LiveSessions, live_from

_LIVE = "/v1/sessions?status=warm&includeNonInteractive=1"
_LIST_SECONDS = 2.0
_NEW_FOLDER_PAUSES_SECONDS = (0, 0.02, 0.05, 0.1, 0.3)
"""A session's folder can appear a moment before the session is live."""

_UNGATED = Message("A turn ran before the guard could join this session. Its cost is counted.")


class Sweep:
    """Polls the daemon's list. That is cached, so each difference is checked with the session."""

    def __init__(self, guard: Guard, sessions: LiveSessions) -> None:
        self._guard, self._sessions = guard, sessions
        self._considering: set[asyncio.Task[object]] = set()

    def consider(self, session_id: str, was_live: bool = True) -> None:
        followed = self._sessions.get(session_id)
        work = partial(self._reconcile, events=followed.events, was_live=was_live)
        self._considering.add(task := self._sessions.in_order(followed, work))
        task.add_done_callback(self._considering.discard)

    async def look_at_all(self) -> None:
        """Return once every live session has been joined and asked about."""
        if not await self._check_list():
            # Without REST, the daemon turns down the join of each session that isn't live.
            for session_id in await asyncio.to_thread(self._folders):
                await self._sessions.try_to_join(session_id)
        if self._considering:
            await asyncio.wait(self._considering)

    async def follow_the_list(self) -> None:
        while True:
            await asyncio.sleep(_LIST_SECONDS)
            await self._check_list()

    async def follow_new_folders(self, changed: asyncio.Event) -> None:
        """Watches for sessions made over REST and for child sessions, which fire no event."""
        known, stamp = await asyncio.to_thread(self._folders), None
        while await changed.wait():
            changed.clear()
            # Where the folder can't be watched, this event is set many times a second.
            earlier, stamp = stamp, stamp_of(str(self._guard.home.sessions))
            if stamp != earlier:
                before, known = known, await asyncio.to_thread(self._folders)
                for session_id in known - before:
                    self._sessions.tasks.spawn(self._meet(session_id))

    def _folders(self) -> set[str]:
        with suppress(OSError):
            return {name for name in os.listdir(self._guard.home.sessions) if name[0] != "."}
        return set()

    async def _meet(self, session_id: str) -> None:
        for pause in _NEW_FOLDER_PAUSES_SECONDS:
            await asyncio.sleep(pause)
            if session_id in self._sessions.followed:
                return
            if await self._sessions.try_to_join(session_id):
                self.consider(session_id, was_live=False)
                return

    async def _check_list(self) -> bool:
        entries = member(await self._sessions.fetch(_LIVE), "sessions")
        if not isinstance(entries, list):
            return False
        lives = (live_from(entry, text_at(entry, "sessionId")) for entry in entries)
        listed = {live.record.id: live for live in lives if live.record.id and live.is_running_here}
        for session_id in listed.keys() | self._sessions.followed.keys():
            followed, live = self._sessions.followed.get(session_id), listed.get(session_id)
            if not (followed and live and self._agrees(followed, live)):
                self.consider(session_id)
            if followed and live and followed.other_clients(live) != followed.clients:
                self._sessions.in_order(followed, self._greet_newcomer)
        return True

    async def _greet_newcomer(self, followed: Followed) -> None:
        if await self._sessions.count_clients(followed) and followed.is_known:
            await self._sessions.report(ClientJoined(followed.key, is_newcomer=True))

    def _agrees(self, followed: Followed, live: Live) -> bool:
        if followed.queued:
            return True
        known, record = self._guard.view(followed.key), live.record
        total = record.lifetime.total_micro_cents if record.lifetime else 0
        has_missed_its_end = known.has_turn and not live.is_busy
        is_unwatched = self._sessions.uses_attach and not followed.is_attached
        has_unseen_work = live.is_busy or total > known.counted.total_micro_cents
        is_as_described = record.agent in ("", known.labels.agent)
        is_as_described &= record.model in ("", known.selected_model)
        is_as_described &= record.upstream in ("", followed.upstream)
        is_behind = has_missed_its_end or (is_unwatched and has_unseen_work)
        return followed.is_joined and is_as_described and not is_behind

    async def _reconcile(self, followed: Followed, events: int, was_live: bool) -> None:
        sessions, key = self._sessions, followed.key
        if followed.is_gone:
            return
        # A script's session that was joined before has no prompt left, so a turn is the agent's.
        was_idle = followed.is_script and followed.is_joined
        await sessions.join(followed)
        live = await sessions.ask(followed.id)
        await sessions.wire.drain()
        is_answer_outdated = followed.events != events
        if is_answer_outdated and followed.is_known:
            return
        if live is None or not live.is_running_here:
            if not followed.is_attached and not is_answer_outdated:
                sessions.close(followed)
            return
        await sessions.report(Described(key, SpendLabels(live.record.agent, live.record.model)))
        if not live.is_busy and self._guard.view(key).has_turn:
            if followed.events == events:
                await sessions.report(TurnEnded(key))
                await sessions.leave_if_last(followed)
        elif live.is_busy or live.record.is_interactive:
            attached = await sessions.attach(followed)
            if attached and attached.is_busy:
                await self._take_up_turn(followed, was_live and not was_idle)
        is_unwatched = sessions.uses_attach and not followed.is_attached
        has_new_log = live.record.upstream not in ("", followed.upstream)
        if not followed.is_known or is_unwatched or has_new_log:
            await sessions.learn(followed, live)
        has_spent_ungated = not was_live and live.record.lifetime and not live.is_busy
        if has_spent_ungated and followed.events == events:
            self._guard.notice(key, _UNGATED)

    async def _take_up_turn(self, followed: Followed, began_unguarded: bool) -> None:
        """Reports a running turn. One that began under the guard is judged like a prompt."""
        if not (self._guard.view(followed.key).has_turn or followed.waiting_gates):
            found = TurnFound if began_unguarded else TurnStarted
            await self._sessions.report(found(followed.key))
