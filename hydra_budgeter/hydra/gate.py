"""Gives each prompt that hydra holds its verdict."""

import asyncio
import logging
import time

from hydra_budgeter.acp.incoming import is_slash_command
from hydra_budgeter.acp.methods import PROMPT
from hydra_budgeter.acp.outgoing import CANCELLED, refusal_result
from hydra_budgeter.acp.shapes import Json, member, text_at
from hydra_budgeter.core.session.effects import Effect, Refuse, Tell, Wait, Withdraw
from hydra_budgeter.core.session.events import Cancelled, Closed, Leaving, PromptArrived, TurnEnded
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.feed import Feed
from hydra_budgeter.hydra.live_sessions import Followed, LiveSessions
from hydra_budgeter.hydra.messages import CUT_OFF, WAITING, Messages

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 4.0
"""A prompt waits this long for hydra's latest figures, and is then decided without them."""
CONTINUE: Json = {"action": "continue"}
_FAREWELL_SECONDS = 0.5
"""How long a refusal's text may take, once the guard is stopping."""
_ECHO_SECONDS = 1.0
"""The guard's own cancel comes back to it within this time."""


class Gate:
    """Always answers with a verdict: hydra hangs a prompt with no answer, and admits on errors."""

    def __init__(
        self,
        guard: Guard,
        sessions: LiveSessions,
        feed: Feed,
        messages: Messages,
        caught_up: asyncio.Event,
    ) -> None:
        self._guard, self._sessions, self._feed, self._messages = guard, sessions, feed, messages
        self._caught_up = caught_up
        self.hears_cancels = False
        """Prompts are kept only if this is true, as otherwise nobody could withdraw them."""
        self._is_leaving = False
        self._keeping: set[asyncio.Task[object]] = set()

    async def judge(self, followed: Followed, request_id: object, params: object) -> None:
        is_steering, cancels = text_at(params, "method") != PROMPT, followed.cancels
        await self._wait_for_facts(followed)
        effects = await self._guard.handle(await self._prompt(followed, params, is_steering))
        if wait := next((effect for effect in effects if isinstance(effect, Wait)), None):
            effects = await self._keep(followed, wait, effects, cancels)
        answer = self._answer_to(effects, is_steering)
        try:
            await self._show(followed, effects, is_steering)
        finally:
            await self._sessions.wire.answer(request_id, answer)
        if answer is CONTINUE:
            self._messages.flags.clear(followed.id, CUT_OFF)
        if followed.is_gone and followed.id not in self._sessions.followed:
            # It closed while its prompt waited, and so must hold nothing.
            await self._sessions.report(Closed(followed.key))

    def cancel(self, followed: Followed) -> None:
        """Withdraws kept prompts at a client's cancel, since the agent has never seen them."""
        is_own = time.monotonic() < followed.cancelled_at + _ECHO_SECONDS
        followed.cancelled_at = 0.0
        if not is_own:
            followed.cancels += 1
            self._sessions.tasks.spawn(self._sessions.report(Cancelled(followed.key)))

    async def turn_away(self) -> None:
        """Refuse the prompts that are kept, since hanging up would admit them."""
        self._is_leaving = True
        if not self._keeping:
            return
        await self._sessions.report(Leaving())
        if self._keeping:
            await asyncio.wait(self._keeping, timeout=_FAREWELL_SECONDS)
        if slow := set(self._keeping):
            # A task that is cancelled while it shows its text still sends its answer.
            for task in slow:
                task.cancel()
            await asyncio.wait(slow, timeout=_FAREWELL_SECONDS)

    async def _prompt(self, followed: Followed, params: object, is_steering: bool) -> PromptArrived:
        key, command = followed.key, self._sessions.command_for(followed)
        if not is_steering and self._guard.view(key).has_turn:
            # hydra runs one prompt at a time, so the last is over even if its end went unseen.
            await self._sessions.report(TurnEnded(key))
        is_slash = is_slash_command(member(params, "envelope"))
        has_audience = not followed.is_unattended
        may_wait = self.hears_cancels and not (is_steering or self._is_leaving)
        return PromptArrived(
            key, is_steering, has_audience, command, is_slash, may_wait, may_ask=has_audience
        )

    async def _keep(
        self, followed: Followed, wait: Wait, first_effects: list[Effect], cancels_before: int
    ) -> list[Effect]:
        task = asyncio.current_task()
        assert task is not None
        self._keeping.add(task)
        task.add_done_callback(self._keeping.discard)
        followed.waiting_gates += 1
        try:
            for effect in first_effects:
                self._messages.carry_out(effect)
            # A cancel, or the guard's stop, may have come while the prompt was first judged.
            if followed.cancels > cancels_before or followed.is_gone:
                await self._sessions.report(Cancelled(followed.key))
            if self._is_leaving:
                await self._sessions.report(Leaving())
            return await self._guard.verdict(wait)
        finally:
            followed.waiting_gates -= 1
            self._messages.end_dialog(wait)
            self._messages.flags.clear(followed.id, WAITING)

    def _answer_to(self, effects: list[Effect], is_steering: bool) -> Json:
        for effect in effects:
            if isinstance(effect, Withdraw):
                return {"action": "stop", "payload": CANCELLED}
            if isinstance(effect, Refuse):
                result = refusal_result(effect, self._guard.settings.stop_reason, is_steering)
                return {"action": "stop", "payload": result}
        return CONTINUE

    async def _show(self, followed: Followed, effects: list[Effect], is_steering: bool) -> None:
        for effect in effects:
            if isinstance(effect, Tell):
                await self._messages.say(followed, effect.text)
            elif isinstance(effect, Refuse):
                is_turn_open = not is_steering or self._guard.view(followed.key).has_turn
                await self._messages.refuse(followed, effect, is_turn_open)
            else:
                self._messages.carry_out(effect)

    async def _wait_for_facts(self, followed: Followed) -> None:
        followed.waiting_gates += 1
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                await self._get_ready(followed)
        except TimeoutError:
            log.warning("A prompt in %s is decided without hydra's latest figures.", followed.id)
        except Exception:
            log.exception("Internal error before the gate; deciding on what is known.")
        followed.waiting_gates -= 1

    async def _get_ready(self, followed: Followed) -> None:
        # The session's order puts the prompt behind the last turn's cost and its end.
        async with followed.order:
            await self._sessions.attach(followed)
            if not followed.is_known:
                await self._sessions.learn(followed)
        await self._caught_up.wait()
        await self._feed.settled()
