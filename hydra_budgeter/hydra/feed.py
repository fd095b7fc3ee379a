"""A session's updates, from either feed, become facts for the guard."""

import asyncio
from functools import partial

from hydra_budgeter.core.counting import Reading, is_doubtful, reading_in, text_at
from hydra_budgeter.core.dialects import Result, Update, update_from
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.acp import model_in
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.roster import Followed, Roster
from hydra_budgeter.records.meta import CAT


class Feed:
    def __init__(self, guard: Guard, roster: Roster) -> None:
        self._guard, self._roster = guard, roster
        self._counting = 0
        self._all_counted = asyncio.Event()
        self._all_counted.set()

    @property
    def is_settled(self) -> bool:
        return not self._counting

    async def settled(self) -> None:
        """Until every reading received so far, in any session, has been counted."""
        await self._all_counted.wait()

    def on_update(self, session_id: str, update: object) -> None:
        roster = self._roster
        match text_at(update, "sessionUpdate"):
            case "usage_update":
                followed, reading = roster.get(session_id), reading_in(update)
                followed.waiting_readings += reading is not None
                self._counting += 1
                self._all_counted.clear()
                work = partial(self._count, update=update_from(update), reading=reading)
                roster.in_order(followed, work)
            case "turn_complete" | "turn_ended" if session_id in roster.followed:
                roster.in_order(roster.get(session_id), partial(self._end_turn, update=update))
            case "prompt_received" if session_id in roster.followed:
                sender = text_at(update, "sentBy", "name")  # a session's maker goes unnamed
                roster.note_sender(roster.get(session_id), sender == CAT if sender else None)
            case "turn_started":
                roster.in_order(roster.get(session_id), self._start_turn)
            case "client_disconnected" if session_id in roster.followed:
                followed = roster.followed[session_id]
                followed.lost_a_client = True
                roster.in_order(followed, roster.leave_if_last)
            case "current_model_update" | "config_option_update" | "session_info_update":
                who = Who(text_at(update, "_meta", "hydra-acp", "agentId"), model_in(update))
                if any(who):
                    roster.in_order(roster.get(session_id), partial(self._describe, who=who))

    async def _describe(self, followed: Followed, who: Who) -> None:
        self._roster.describe(followed, who)

    async def _start_turn(self, followed: Followed) -> None:
        """The agent has started a turn by itself, and no gate was asked."""
        followed.is_in_own_turn = True
        await self._guard.admit_started(followed.session)

    async def _end_turn(self, followed: Followed, update: object) -> None:
        # A prompt that takes over from the agent's own turn may be gated before that turn ends.
        if followed.is_in_own_turn or text_at(update, "sessionUpdate") == "turn_complete":
            followed.is_in_own_turn = False
            if followed.session.estimate_micro_cents:  # which may become a charge
                await self._guard.fresh()
            self._guard.end_turn(
                followed.session, Result(text_at(update, "stopReason") == "cancelled")
            )
            if followed.is_script and text_at(update, "sessionUpdate") == "turn_complete":
                # At once, before `hydra cat` goes: then its own way of leaving decides whether the
                # session ends. Afterwards, `--detach` can't be told from a one-shot run.
                await self._roster.detach(followed)
            await self._roster.leave_if_last(followed)

    async def _count(self, followed: Followed, update: Update, reading: Reading | None) -> None:
        try:
            if not followed.is_known:
                await self._roster.learn(followed)
            await self._guard.metering.see(followed.session, update)
            if reading:
                if is_doubtful(self._guard.ledger.tally(followed.id), reading):
                    reading = await self._checked(followed, reading)
                await self._guard.observe(followed.session, reading)
        finally:
            followed.waiting_readings -= reading is not None
            self._counting -= 1
            if not self._counting:
                self._all_counted.set()

    async def _checked(self, followed: Followed, reading: Reading) -> Reading:
        """A woken session's first reading is too low on the wire; hydra's figure is right."""
        if not self._roster.uses_attach:
            await self._roster.wire.drain()  # hydra takes an intercepted update in once answered
        lifetime = await self._roster.lifetime(followed)
        if lifetime is None:
            return reading
        counted = self._guard.ledger.tally(followed.id).total_micro_cents
        if reading.total_micro_cents != lifetime.total_micro_cents < counted:
            await self._roster.wire.drain()
            if followed.waiting_readings > 1:  # the fall is real, and hydra's figure is a later one
                lifetime = lifetime._replace(total_micro_cents=reading.total_micro_cents)
        banked = reading.banked_micro_cents or lifetime.banked_micro_cents
        return Reading(lifetime.total_micro_cents, reading.currency, banked)
