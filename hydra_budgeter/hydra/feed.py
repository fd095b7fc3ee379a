"""A session's updates, from either feed, become events for the guard."""

import asyncio
from functools import partial

from hydra_budgeter.acp.incoming import ending_from, model_in, tier_in, title_in
from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.acp_messages import tells_of_failure, usage_from
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.tally import Reading, is_doubtful
from hydra_budgeter.core.session import events
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.live_sessions import Followed, LiveSessions
from hydra_budgeter.records.meta import CAT


class Feed:
    """Queues each update behind its session's earlier ones."""

    def __init__(self, guard: Guard, sessions: LiveSessions) -> None:
        self._guard, self._sessions = guard, sessions
        self._counting = 0
        self._all_counted = asyncio.Event()
        self._all_counted.set()

    async def settled(self) -> None:
        """Waits until every reading received so far, in any session, has been counted."""
        await self._all_counted.wait()

    def on_update(self, session_id: str, update: object) -> None:
        sessions = self._sessions
        match text_at(update, "sessionUpdate"):
            case "usage_update":
                followed = sessions.get(session_id)
                usage = usage_from(followed.key, update)
                followed.waiting_readings += usage.reading is not None
                self._counting += 1
                self._all_counted.clear()
                sessions.in_order(followed, partial(self._count, usage=usage))
            case "turn_complete" | "turn_ended" if session_id in sessions.followed:
                sessions.in_order(sessions.get(session_id), partial(self._end_turn, update=update))
            case "prompt_received" if session_id in sessions.followed:
                # hydra names no sender if it is the client that made the session.
                sender = text_at(update, "sentBy", "name")
                sessions.get(session_id).is_sent_by_script = sender == CAT if sender else None
            case "turn_started":
                followed = sessions.get(session_id)
                self._queue(followed, events.TurnStarted(followed.key))
            case "client_disconnected" if session_id in sessions.followed:
                followed = sessions.followed[session_id]
                followed.lost_a_client = True
                followed.clients = followed.clients and followed.clients - 1
                sessions.in_order(followed, sessions.leave_if_last)
            case "session_info_update" if tells_of_failure(update):
                followed = sessions.get(session_id)
                self._queue(followed, events.TurnFailed(followed.key))
            case "current_model_update" | "config_option_update" | "session_info_update":
                agent = text_at(update, "_meta", "hydra-acp", "agentId")
                labels = SpendLabels(agent, model_in(update))
                tier, title = tier_in(update), title_in(update)
                if any(labels) or tier is not None or title:
                    followed = sessions.get(session_id)
                    event = events.Described(followed.key, labels, tier=tier, title=title)
                    self._queue(followed, event)

    def _queue(self, followed: Followed, event: events.Event) -> None:
        self._sessions.in_order(followed, lambda _: self._sessions.report(event))

    async def _end_turn(self, followed: Followed, update: object) -> None:
        answers_prompt = text_at(update, "sessionUpdate") == "turn_complete"
        await self._sessions.report(
            events.TurnEnded(followed.key, ending_from(update), not answers_prompt)
        )
        if followed.is_script and answers_prompt:
            # Detach before `hydra cat` goes, so that its way of leaving decides whether the
            # session ends. Afterwards, `--detach` can't be told from a one-shot run.
            await self._sessions.detach(followed)
        await self._sessions.leave_if_last(followed)

    async def _count(self, followed: Followed, usage: events.UsageReported) -> None:
        reading = usage.reading
        try:
            if not followed.is_known:
                await self._sessions.learn(followed)
            if reading and is_doubtful(self._guard.view(followed.key).counted, reading):
                usage = usage._replace(reading=await self._checked(followed, reading))
            await self._sessions.report(usage)
        finally:
            followed.waiting_readings -= reading is not None
            self._counting -= 1
            if not self._counting:
                self._all_counted.set()

    async def _checked(self, followed: Followed, reading: Reading) -> Reading:
        """Corrects a reading by hydra's own figure, as a woken session's first one is too low."""
        if not self._sessions.uses_attach:
            # hydra takes an intercepted update in only once it has been answered.
            await self._sessions.wire.drain()
        lifetime = await self._sessions.lifetime(followed)
        if lifetime is None:
            return reading
        total = lifetime.total_micro_cents
        has_fallen = total < self._guard.view(followed.key).counted.total_micro_cents
        if has_fallen and total != reading.total_micro_cents:
            await self._sessions.wire.drain()
            is_of_later_reading = followed.waiting_readings > 1
            if is_of_later_reading:
                total = reading.total_micro_cents
        banked = reading.banked_micro_cents or lifetime.banked_micro_cents
        return Reading(total, reading.currency, banked)
