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
_AROUND_CALLS = (Moment.CALL_AHEAD, Moment.REQUEST, Moment.RESPONSE)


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
            others = (each for each in agents.every() if each is not agent)
            if any(other.hooks.marker in request.environment for other in others):
                # Another agent has found this hook in settings that it shares, and has its own.
                return Reply()
            usual = agent.hooks.moments.get(request.event)
            moment = usual and agent.hooks.moment_of(usual, request.details)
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
        is_new = name not in self._open.by_name
        if (is_new and _opens_no_session(request, moment)) or _is_passed_over(request, moment):
            return Reply()
        if moment is Moment.CLOSING:
            await self._open.close(name)
            await self._guard.save()
            return Reply()
        session = await self._open.of(agent, request, moment)
        key, held_ms, terminal = session.key, request.held_ms, self._guard.terminal
        assert key is not None
        if held_ms and await terminal.last_call_ms(key, request.subagent) > held_ms + LOG_LAG_MS:
            # The agent has given up waiting for the tool that is held, and has called its model.
            return Reply(refusal=signs.END_THE_TURN)
        if not request.subagent:
            await self._describe_model(agent, request, moment, session)
        if moment is Moment.REQUEST and request.has_no_log and session.is_counted_by_hooks is None:
            session.is_counted_by_hooks = True
        if moment is Moment.RESPONSE:
            await self._count_call(agent, request, session)
        if moment is Moment.RESPONSE or (moment is Moment.REQUEST and is_new and request.is_aside):
            # The first request beside a session may be for its title, which is no turn.
            return Reply()
        effects = await self._report(await self._event_for(agent, request, moment, session))
        halt = next((each for each in effects if isinstance(each, Halt)), None)
        refusal = next((each for each in effects if isinstance(each, Refuse)), None)
        if halt and agent.hooks.stops_in_silence and not request.subagent:
            await self._report(events.TurnEnded(key, Result(is_cancelled=True)))
        await self._guard.save()
        reply = Reply(refusal=signs.signed(refusal.shown) if refusal else "")
        if halt and moment is Moment.PROMPT:
            reply = Reply(refusal=signs.signed(halt.message.text))
        elif halt:
            is_held = agent.hooks.may_hold(agent.hooks.moments[request.event])
            reply = Reply(stop=signs.signed(halt.message.text), is_held=is_held)
        return reply._replace(told=self._told_with(reply, agent, request, moment, session))

    async def _describe_model(
        self, agent: Agent, request: HookRequest, moment: Moment, session: OpenSession
    ) -> None:
        """A model that is named at a session's start may be changed without a hook's knowing."""
        assert session.key and session.process
        if request.model and moment is not Moment.OPENING:
            await self._report(events.Described(session.key, SpendLabels(model=request.model)))
            return
        hook, inherited = session.process.with_hook(request), session.take_inherited_model()
        model = request.model or inherited or await asyncio.to_thread(agent.hooks.next_model, hook)
        if model:
            await self._report(events.Described(session.key, next_model=model))
        if moment in (Moment.OPENING, Moment.ANSWER):
            session.has_unused_model = moment is Moment.OPENING and bool(model)

    async def _count_call(self, agent: Agent, request: HookRequest, session: OpenSession) -> None:
        key, call = session.key, agent.hooks.call_in(request.details)
        if key and call and self._guard.terminal.is_metered(key):
            session.is_counted_by_hooks = any(call.call_usage.tokens)
            labels = self._guard.view(key).labels
            await self._report(events.CallsLogged(key, labels, [call], is_found=False))
            await self._guard.save()

    def _told_with(
        self, reply: Reply, agent: Agent, request: HookRequest, moment: Moment, session: OpenSession
    ) -> str:
        """What the user is to read beside a reply. An agent shows nothing of a subagent's hooks."""
        is_at_limit, why_stopped = bool(reply.refusal or reply.stop), session.untold_stop
        if reply.is_held or not request.subagent:
            session.untold_stop = reply.stop if reply.is_held else ""
        is_shown = moment in agent.hooks.shown_at or (is_at_limit and not reply.is_held)
        if request.subagent or not is_shown:
            return ""
        if why_stopped and moment is Moment.INTERRUPTION:
            return "\n".join(filter(None, (self._take_untold(session, moment, True), why_stopped)))
        return self._take_untold(session, moment, is_at_limit)

    async def _event_for(
        self, agent: Agent, request: HookRequest, moment: Moment, session: OpenSession
    ) -> events.Event:
        """Also waits for the spend that the event is to be judged on."""
        key, subagent = session.key, request.subagent
        assert key is not None
        if moment is Moment.OPENING:
            return events.Described(key)
        if moment is Moment.INTERRUPTION:
            return events.TurnEnded(key, Result(is_cancelled=True))
        if moment is Moment.COMPACTION:
            await self._bring_up_to_date()
            return events.SideCallAsked(key)
        needs_no_sign = moment is Moment.CALL_AHEAD and session.is_counted_by_hooks
        if needs_no_sign or moment is Moment.REQUEST or (moment is Moment.PROMPT and subagent):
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


def _opens_no_session(request: HookRequest, moment: Moment) -> bool:
    """A title's thread has a prompt and an answer, but is no turn. Only its call is counted."""
    is_title = request.is_aside and moment not in _AROUND_CALLS
    return is_title or request.is_left_to_host


def _is_passed_over(request: HookRequest, moment: Moment) -> bool:
    """A subagent's start and end are not its session's, and a log tells more of a call."""
    if moment is Moment.RESPONSE:
        return not request.has_no_log
    return bool(request.subagent) and moment not in (Moment.PROMPT, *_AROUND_CALLS)
