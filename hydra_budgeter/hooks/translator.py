"""Turns a hook into the events that it stands for."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Moment
from hydra_budgeter.agents.common.versions import installed_version
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.session import events
from hydra_budgeter.guard.terminal import Terminal
from hydra_budgeter.home import now_ms
from hydra_budgeter.hooks.open_sessions import OpenSession
from hydra_budgeter.hooks.wire import HookRequest

_VERSION_SECONDS = 4.0
"""How long a hook waits, once, for its agent's version, to name it beside a silent log."""


class SessionHook(NamedTuple):
    """A hook whose session is open."""

    agent: Agent
    request: HookRequest
    moment: Moment
    session: OpenSession
    key: SessionKey


class Translator:
    """It first reports what a hook tells in passing, and then gives the event to be judged."""

    def __init__(
        self, terminal: Terminal, report: Callable[[events.Event], Awaitable[object]]
    ) -> None:
        self._terminal, self._report = terminal, report
        self._versions: dict[str, asyncio.Future[str]] = {}

    async def report_facts(self, hook: SessionHook) -> None:
        """Reports the model that a hook names, and the call of a thread that has no log."""
        request, session = hook.request, hook.session
        if not request.subagent:
            await self._report_model(hook)
        if hook.moment is Moment.REQUEST and session.hooks_tell_of_calls is None:
            session.hooks_tell_of_calls = True
        if hook.moment is Moment.RESPONSE and (call := hook.agent.hooks.call_in(request.details)):
            session.hooks_tell_of_calls = any(call.call_usage.tokens)
            if logged := self._terminal.as_logged(hook.key, call):
                await self._report(logged)

    async def event_for(self, hook: SessionHook) -> events.Event:
        """Also waits for the call that has led to the hook."""
        agent, request, moment, session, key = hook
        if moment is Moment.OPENING and moment in agent.hooks.shown_at:
            return events.ClientJoined(key)
        if moment in (Moment.OPENING, Moment.RESPONSE):
            return events.Described(key)
        if moment is Moment.INTERRUPTION:
            return events.TurnEnded(key, Result(is_cancelled=True))
        if moment is Moment.COMPACTION:
            return events.SideCallAsked(key)
        if moment is Moment.ANSWER:
            return events.TurnEnded(key, Result(is_answer=True), sign=await self._sign_of(hook))
        if moment is Moment.PROMPT and not request.subagent:
            if request.opening.startswith(agent.hooks.own_prompts):
                return events.CallAhead(key, is_unasked=True)
            return events.PromptArrived(key, is_slash_command=request.opening.startswith("/"))
        if moment is Moment.REQUEST and agent.hooks.is_unasked:
            is_unasked = await asyncio.to_thread(agent.hooks.is_unasked, request.details)
            return events.CallAhead(key, request.subagent, is_unasked)
        is_counted_by_hooks = request.has_no_log and session.hooks_tell_of_calls
        expects_row = moment is Moment.CALL_AHEAD and not is_counted_by_hooks
        sign = await self._sign_of(hook) if expects_row else None
        return events.CallAhead(key, request.subagent, sign=sign)

    async def _report_model(self, hook: SessionHook) -> None:
        """A model that is named only at a session's start can change without a hook's knowing."""
        agent, request, moment, session, key = hook
        if request.model and moment is not Moment.OPENING:
            await self._report(events.Described(key, SpendLabels(model=request.model)))
            return
        inherited, session.inherited_model = session.inherited_model, ""
        model = request.model or inherited
        if not model and agent.hooks.next_model and session.process:
            model = await asyncio.to_thread(
                agent.hooks.next_model, session.process.with_hook(request)
            )
        if model:
            await self._report(events.Described(key, next_model=model))
        if moment in (Moment.OPENING, Moment.ANSWER):
            session.has_unused_model = moment is Moment.OPENING and bool(model)

    async def _sign_of(self, hook: SessionHook) -> Sign:
        """Waits for the row of the call before this hook, and longer before the log is blamed."""
        terminal, key, subagent, came_ms = self._terminal, hook.key, hook.request.subagent, now_ms()
        sign = hook.agent.hooks.sign._replace(ends_turn=hook.moment is Moment.ANSWER)
        await terminal.wait_for_call(key, subagent, hook.agent.hooks.log_lag_seconds)
        await terminal.wait_for_rows(key, subagent, sign, came_ms)
        if terminal.lacks_version(key, subagent, sign):
            await self._report(events.Described(key, version=await self._version_of(hook)))
        return terminal.sign_of(key, subagent, sign)

    async def _version_of(self, hook: SessionHook) -> str:
        if (version := self._versions.get(hook.agent.name)) is None:
            asking = asyncio.to_thread(installed_version, hook.agent, hook.request.environment)
            version = self._versions[hook.agent.name] = asyncio.create_task(asking)
            await asyncio.wait([version], timeout=_VERSION_SECONDS)
        return version.result() if version.done() else ""
