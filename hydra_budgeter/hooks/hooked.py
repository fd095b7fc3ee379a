"""Brings the guard the events that agents' hooks stand for, and words its effects as replies."""

import asyncio
import logging

from hydra_budgeter import agents, logs
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Moment
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.session.effects import (
    Delay,
    Effect,
    Halt,
    Notice,
    Refuse,
    Tell,
    Warn,
    Withdraw,
)
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import signs
from hydra_budgeter.hooks.caller import Caller
from hydra_budgeter.hooks.open_sessions import OpenSession, OpenSessions
from hydra_budgeter.hooks.translator import SessionHook, Translator
from hydra_budgeter.hooks.waiting import WaitingPrompts
from hydra_budgeter.hooks.wire import HookRequest, Reply

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 0.5
"""How long a prompt waits for the sessions of agents that have gone to give up their holds."""
_AROUND_CALLS = (Moment.CALL_AHEAD, Moment.REQUEST, Moment.RESPONSE)


class Hooked:
    """The host of the terminals' guard."""

    def __init__(self, home: Home) -> None:
        self._home, self._errors = home, logs.InternalErrors()
        self._guard = Guard(home, self, HOOKS)
        self._open = OpenSessions(home, self._guard, self._report)
        self._translator = Translator(self._guard.terminal, self._report)
        self._waiting = WaitingPrompts(self._guard, self._report)

    @property
    def has_sessions(self) -> bool:
        return bool(self._open.by_name)

    async def start(self) -> None:
        await self._guard.start()

    async def refuse_waiting_prompts(self) -> None:
        await self._report(events.Leaving())

    async def stop(self) -> None:
        await asyncio.gather(*map(self._open.let_go, list(self._open.by_name)))
        await self._report(events.Stopping())
        await self._guard.stop_unhurried()

    def carry_out(self, effect: Effect) -> None:
        if isinstance(effect, (Notice, Tell)) or (isinstance(effect, Warn) and effect.is_shown):
            for session in self._open.by_name.values():
                if session.key == effect.session:
                    session.untold.append(effect)
        elif isinstance(effect, Delay):
            for session in self._open.by_name.values():
                if session.key == effect.session and session.prompter:
                    session.prompter.send(Reply(signs.signed(effect.message.text), is_waiting=True))

    def settings_changed(self) -> None:
        """It has none of its own."""

    def let_go_of_finished_sessions(self) -> None:
        self._open.let_go_of_finished()

    async def settle(self) -> None:
        await self._bring_up_to_date(looks_at_all=True)
        await self._guard.save()

    async def reply_to(self, request: HookRequest, caller: Caller) -> Reply:
        try:
            agent = agents.named(request.agent)
            others = (each for each in agents.every() if each is not agent)
            if any(other.hooks.marker in request.environment for other in others):
                return Reply(is_for_another_agent=True)
            if agent.hooks.subagent_in:
                request = request._replace(subagent=agent.hooks.subagent_in(request.details))
            moment = _moment_of(agent, request)
            return await self._reply(agent, request, moment, caller) if moment else Reply()
        except Exception:
            log.exception("Internal error in a hook.", extra={"session": request.session})
            fault = self._fault(request.session)
            if caller.has_waited:
                return Reply(refusal=signs.no_longer_waiting(fault))
            return Reply(signs.unguarded(fault))

    async def _bring_up_to_date(self, looks_at_all: bool = False) -> None:
        if closing := self._open.let_go_of_finished(looks_at_all):
            await asyncio.wait(closing, timeout=_CLOSING_SECONDS)
        await self._guard.terminal.read_all()

    async def _reply(
        self, agent: Agent, request: HookRequest, moment: Moment, caller: Caller
    ) -> Reply:
        name = agent.name, request.session
        is_new = name not in self._open.by_name
        # A title's thread has a prompt and an answer, but is no turn. Only its call is counted.
        may_be_title = is_new and request.is_aside
        if (may_be_title and moment not in _AROUND_CALLS) or (is_new and request.is_left_to_host):
            return Reply()
        if moment is Moment.CLOSING:
            await self._open.close(name)
            await self._guard.save()
            return Reply()
        session = await self._open.of(agent, request, moment)
        assert session.key is not None
        hook = SessionHook(agent, request, moment, session, session.key)
        if await self._is_overtaken(hook):
            return Reply(refusal=signs.END_THE_TURN)
        await self._translator.report_facts(hook)
        is_for_title = may_be_title and moment is Moment.REQUEST
        reply = Reply() if is_for_title else await self._verdict(hook, caller)
        await self._guard.save()
        if caller.has_hung_up:
            return reply
        return reply._replace(told=self._told_with(reply, hook))

    async def _is_overtaken(self, hook: SessionHook) -> bool:
        """Whether the agent has given up waiting for a held tool, and has called its model."""
        if not (held_ms := hook.request.held_ms):
            return False
        last_call_ms = await self._guard.terminal.last_call_ms(hook.key, hook.request.subagent)
        return last_call_ms > held_ms + LOG_LAG_MS

    async def _verdict(self, hook: SessionHook, caller: Caller) -> Reply:
        hooks, is_own = hook.agent.hooks, not hook.request.subagent
        if is_own and hook.moment in (Moment.PROMPT, Moment.COMPACTION):
            await self._bring_up_to_date()
        if hook.agent.status_line and self._guard.settings.rules.has_quota:
            # Its status line records the quota, and only a hook can warn of that.
            await self._report(events.QuotaLogged(hook.key, hook.agent.name, ()))
        is_held = hooks.may_hold(hooks.moments[hook.request.event])
        event = await self._translator.event_for(hook)
        if isinstance(event, events.CallAhead) and is_held and not hooks.end_turn:
            event = event._replace(can_end_turn=False)
        effects = await self._effects_of(event, hook, caller)
        if any(isinstance(each, Withdraw) for each in effects):
            return Reply(refusal=signs.WITHDRAWN)
        if refusal := next((each for each in effects if isinstance(each, Refuse)), None):
            return Reply(refusal=signs.signed(refusal.shown))
        if (halt := next((each for each in effects if isinstance(each, Halt)), None)) is None:
            return Reply()
        if is_own and hooks.stops_in_silence:
            await self._report(events.TurnEnded(hook.key, Result(is_cancelled=True)))
        why = signs.signed(halt.message.text)
        if hook.moment is Moment.PROMPT:
            return Reply(refusal=why)
        return Reply(stop=why, is_held=is_held)

    async def _effects_of(
        self, event: events.Event, hook: SessionHook, caller: Caller
    ) -> list[Effect]:
        is_prompt = isinstance(event, events.PromptArrived)
        if hook.session.prompter and (is_prompt or hook.moment is Moment.INTERRUPTION):
            await self._report(events.Cancelled(hook.key))
        if isinstance(event, events.PromptArrived):
            return await self._waiting.judge(event, hook, caller)
        return await self._report(event)

    async def _report(self, event: events.Event) -> list[Effect]:
        effects = await self._guard.handle(event)
        for effect in effects:
            self.carry_out(effect)
        return effects

    def _told_with(self, reply: Reply, hook: SessionHook) -> str:
        """What the user is to read beside a reply. An agent shows nothing of a subagent's hooks."""
        agent, request, moment, session, _ = hook
        why_stopped = session.untold_stop if moment is Moment.INTERRUPTION else ""
        if reply.is_held:
            session.untold_stop = reply.stop
        elif not (request.subagent or moment is Moment.RESPONSE):
            session.untold_stop = ""
        is_at_limit = bool(reply.refusal or reply.stop or why_stopped)
        is_obeyed = bool(reply.refusal or reply.stop) and not reply.is_held
        if request.subagent or not (is_obeyed or moment in agent.hooks.shown_at):
            return ""
        untold = self._take_untold(session, moment, is_at_limit)
        return "\n".join(filter(None, (untold, why_stopped)))

    def _take_untold(self, session: OpenSession, moment: Moment, is_at_limit: bool) -> str:
        """A stop or a refusal names the limit itself, and leaves nothing to warn of."""
        untold, session.untold = session.untold, []
        texts = [
            each.text if isinstance(each, Tell) else each.message.text
            for each in untold
            if not (is_at_limit and isinstance(each, Warn))
        ]
        texts += [problem.text for problem in self._guard.problems.take_untold()]
        # A problem that lasts is told to every session, once.
        problems = [problem.text for problem in self._guard.problems.current]
        texts += [text for text in problems if text not in session.known_problems]
        session.known_problems = set(problems)
        lines = [signs.signed(text) for text in dict.fromkeys(texts)]
        fault = self._fault(session.key)
        if fault and (moment is Moment.PROMPT or fault != session.known_fault):
            lines.append(signs.unguarded(fault))
        session.known_fault = fault
        return "\n".join(lines)

    def _fault(self, session: object) -> str:
        if self._errors.take(session):
            return f"The budgeter has an internal error. See {self._home.hooks_log}."
        return self._guard.fault


def _moment_of(agent: Agent, request: HookRequest) -> Moment | None:
    """None for a hook that is passed over."""
    usual = agent.hooks.moments.get(request.event)
    moment = usual and agent.hooks.moment_of(usual, request.details)
    if moment is Moment.RESPONSE and not request.has_no_log:
        # The log tells more of the call, such as its tier.
        return None
    # A subagent's start and end are neither its session's nor its turn's.
    return None if request.subagent and moment not in (Moment.PROMPT, *_AROUND_CALLS) else moment
