"""Keeps a prompt waiting in its hook, in the queue that all of a home's guards share."""

import asyncio
from collections.abc import Awaitable, Callable

from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import Effect, Refuse, Wait, Withdraw
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hooks.caller import Caller
from hydra_budgeter.hooks.translator import SessionHook
from hydra_budgeter.hooks.wire import Reply


class WaitingPrompts:
    """A session has at most one. It is withdrawn when its hook ends."""

    def __init__(
        self, guard: Guard, report: Callable[[events.Event], Awaitable[list[Effect]]]
    ) -> None:
        self._guard, self._report = guard, report

    async def judge(
        self, prompt: events.PromptArrived, hook: SessionHook, caller: Caller
    ) -> list[Effect]:
        """Gives the prompt's effects, once it is admitted, refused or withdrawn."""
        # The session's last turn is over even if no hook said so, and must not keep this waiting.
        if self._guard.view(prompt.session).has_turn:
            await self._report(events.TurnEnded(prompt.session, Result()))
        session, longest_ms = hook.session, _longest_wait_ms(hook)
        session.prompter = caller
        try:
            effects = await self._report(prompt._replace(may_wait=True, longest_wait_ms=longest_ms))
            wait = next((each for each in effects if isinstance(each, Wait)), None)
            return await self._verdict(wait, caller) if wait else effects
        finally:
            if session.prompter is caller:
                session.prompter = None

    async def _verdict(self, wait: Wait, caller: Caller) -> list[Effect]:
        caller.send(Reply(is_waiting=True))
        verdict = asyncio.create_task(self._guard.verdict(wait))
        hang_up = asyncio.create_task(caller.wait_for_hang_up())
        await asyncio.wait([verdict, hang_up], return_when=asyncio.FIRST_COMPLETED)
        hang_up.cancel()
        if not verdict.done():
            await self._report(events.Cancelled(wait.session))
        effects = await verdict
        is_admitted = not any(isinstance(each, (Refuse, Withdraw)) for each in effects)
        if is_admitted and caller.has_hung_up:
            await self._report(events.TurnEnded(wait.session, Result(is_cancelled=True)))
        return effects


def _longest_wait_ms(hook: SessionHook) -> int:
    """Zero where nobody could end the wait.

    hydra's and `wrap`'s clients would see only an agent that hangs. A plugin that doesn't name its
    timeout doesn't end its hook at an interruption either.
    """
    hooks, request = hook.agent.hooks, hook.request
    is_out_of_reach = request.has_host or (hooks.plugin and not request.knows_timeout)
    return request.wait_ms if hooks.can_wait and not is_out_of_reach else 0
