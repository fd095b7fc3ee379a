"""Brings the guard the events that agents' hooks stand for, and words its effects as replies."""

import asyncio
import logging

from hydra_budgeter import agents, logs
from hydra_budgeter.agents.common.agent import Agent, Moment
from hydra_budgeter.agents.common.versions import installed_version
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.session.effects import Effect, Halt, Notice, Refuse, Tell, Warn
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.hooks import signs
from hydra_budgeter.hooks.open_sessions import OpenSession, OpenSessions
from hydra_budgeter.hooks.wire import HookRequest, Reply

log = logging.getLogger(__name__)

_VERSION_SECONDS = 4.0
"""How long a hook waits, once, for its agent's version, to name it beside a silent log."""
_CLOSING_SECONDS = 0.5
"""How long a prompt waits for the sessions of agents that have gone to give up their holds."""


class Hooked:
    """The host of the terminals' guard."""

    def __init__(self, home: Home) -> None:
        self._home, self._errors = home, logs.InternalErrors()
        self._guard = Guard(home, self, HOOKS)
        self._open = OpenSessions(home, self._guard, self._report)
        self._versions: dict[str, asyncio.Future[str]] = {}

    @property
    def has_sessions(self) -> bool:
        return bool(self._open.by_name)

    async def start(self) -> None:
        await self._guard.start()

    async def stop(self) -> None:
        await asyncio.gather(*map(self._open.let_go, list(self._open.by_name)))
        await self._report(events.Stopping())
        await self._guard.stop_unhurried()

    def carry_out(self, effect: Effect) -> None:
        if isinstance(effect, (Notice, Tell)) or (isinstance(effect, Warn) and effect.is_shown):
            for session in self._open.by_name.values():
                if session.key == effect.session:
                    session.untold.append(effect)

    def settings_changed(self) -> None:
        """It has none of its own."""

    def let_go_of_finished_sessions(self) -> None:
        self._open.let_go_of_finished()

    async def settle(self) -> None:
        await self._bring_up_to_date(looks_at_all=True)
        await self._guard.save()

    async def reply_to(self, request: HookRequest) -> Reply:
        try:
            agent = agents.named(request.agent)
            moment = agent.hooks.moments.get(request.event)
            return await self._reply(agent, request, moment) if moment else Reply()
        except Exception:
            log.exception("Internal error in a hook.", extra={"session": request.session})
            return Reply(signs.unguarded(self._fault(request.session)))

    async def _bring_up_to_date(self, looks_at_all: bool = False) -> None:
        if closing := self._open.let_go_of_finished(looks_at_all):
            await asyncio.wait(closing, timeout=_CLOSING_SECONDS)
        await self._guard.terminal.read_all()

    async def _reply(self, agent: Agent, request: HookRequest, moment: Moment) -> Reply:
        name = agent.name, request.session
        # A title's thread makes one call and uses no tool, and is no turn of its own.
        is_title = request.is_aside and moment is not Moment.CALL_AHEAD
        if name not in self._open.by_name and (is_title or request.is_left_to_host):
            return Reply()
        if request.subagent and moment not in (Moment.PROMPT, Moment.CALL_AHEAD):
            # A subagent's start and end are neither its session's nor its turn's.
            return Reply()
        if moment is Moment.CLOSING:
            await self._open.let_go(name)
            await self._guard.save()
            return Reply()
        session = await self._open.of(agent, request, moment)
        key, held_ms, terminal = session.key, request.held_ms, self._guard.terminal
        assert key is not None
        if held_ms and await terminal.last_call_ms(key, request.subagent) > held_ms + LOG_LAG_MS:
            # The agent has given up waiting for the tool that is held, and has called its model.
            return Reply(refusal=signs.END_THE_TURN)
        if request.model and not request.subagent:
            await self._report(events.Described(key, SpendLabels(model=request.model)))
        effects = await self._report(await self._event_for(agent, request, moment, key))
        halt = next((each for each in effects if isinstance(each, Halt)), None)
        refusal = next((each for each in effects if isinstance(each, Refuse)), None)
        if halt and agent.hooks.stops_in_silence and not request.subagent:
            await self._report(events.TurnEnded(key, Result(is_cancelled=True)))
        await self._guard.save()
        # An agent shows nothing of a subagent's hooks, nor of one that it doesn't wait for.
        is_seen = not request.subagent and moment not in (Moment.OPENING, Moment.INTERRUPTION)
        told = self._take_untold(session, moment, bool(halt or refusal)) if is_seen else ""
        if halt is None:
            return Reply(told, refusal=signs.signed(refusal.shown) if refusal else "")
        why = signs.signed(halt.message.text)
        if moment is Moment.PROMPT:
            return Reply(told, refusal=why)
        return Reply(told, stop=why, is_held=not agent.hooks.can_stop)

    async def _event_for(
        self, agent: Agent, request: HookRequest, moment: Moment, key: SessionKey
    ) -> events.Event:
        """Also waits for the spend that the event is to be judged on."""
        subagent = request.subagent
        if moment is Moment.OPENING:
            return events.Described(key)
        if moment is Moment.INTERRUPTION:
            return events.TurnEnded(key, Result(is_cancelled=True))
        if moment is Moment.PROMPT and subagent:
            return events.CallAhead(key, subagent)
        if moment is Moment.PROMPT:
            await self._bring_up_to_date()
            if request.opening.startswith(agent.hooks.own_prompts):
                return events.CallAhead(key, is_unasked=True)
            return events.PromptArrived(key, is_slash_command=request.opening.startswith("/"))
        sign = await self._sign_of(agent, request, key, ends_turn=moment is Moment.ANSWER)
        if moment is Moment.ANSWER:
            return events.TurnEnded(key, Result(is_answer=True), sign=sign)
        return events.CallAhead(key, subagent, sign=sign)

    async def _sign_of(
        self, agent: Agent, request: HookRequest, key: SessionKey, ends_turn: bool
    ) -> Sign:
        """Waits for the row of the call before this hook, and longer before the log is blamed."""
        terminal, subagent, came_ms = self._guard.terminal, request.subagent, now_ms()
        sign = agent.hooks.sign._replace(ends_turn=ends_turn)
        await terminal.wait_for_call(key, subagent, agent.hooks.log_lag_seconds)
        await terminal.wait_for_rows(key, subagent, sign, came_ms)
        if terminal.lacks_version(key, subagent, sign):
            await self._report(
                events.Described(key, version=await self._version_of(agent, request))
            )
        return terminal.sign_of(key, subagent, sign)

    async def _version_of(self, agent: Agent, request: HookRequest) -> str:
        if (version := self._versions.get(agent.name)) is None:
            asking = asyncio.to_thread(installed_version, agent, request.environment)
            version = self._versions[agent.name] = asyncio.create_task(asking)
            await asyncio.wait([version], timeout=_VERSION_SECONDS)
        return version.result() if version.done() else ""

    async def _report(self, event: events.Event) -> list[Effect]:
        effects = await self._guard.handle(event)
        for effect in effects:
            self.carry_out(effect)
        return effects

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
