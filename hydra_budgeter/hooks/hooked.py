"""Brings a guard the events that an agent's hooks stand for, and words its effects as replies."""

import asyncio
import logging
import os
import time
from dataclasses import dataclass, field

from hydra_budgeter import logs
from hydra_budgeter.agents.common.agent import Agent, LogLocation, Moment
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
from hydra_budgeter.hooks.hook import is_under_another_guard
from hydra_budgeter.hooks.wire import HookRequest, Reply
from hydra_budgeter.store.claims import is_claimed

log = logging.getLogger(__name__)

IDLE_SECONDS = 600.0
"""A session without a hook or a turn for this long is let go. Its next hook opens it again."""
_REST_SECONDS = 5.0
"""Longer than a prompt takes to be judged."""
_VERSION_SECONDS = 4.0
"""How long a hook waits, once, for its agent's version, to name it beside a silent log."""
_TOOL_MS = 60_000
"""A session's first hook may be in the middle of a turn. Its call counts if it is this recent."""


@dataclass(eq=False)
class Open:
    """A session that has had a hook. Its turn and its money are the guard's."""

    key: SessionKey
    hooked_at: float = field(default_factory=time.monotonic)
    untold: list[Warn | Notice | Tell] = field(default_factory=list)
    """A session can be told something only in a reply to one of its hooks."""
    known_fault: str = ""


class Hooked:
    """The guard's host."""

    def __init__(self, home: Home, agent: Agent) -> None:
        self._home, self._agent = home, agent
        self._errors = logs.InternalErrors()
        self._guard = Guard(home, self, HOOKS)
        self._open: dict[str, Open] = {}
        """By the agent's own ids."""
        self._opening = asyncio.Lock()
        self._hooked_at = time.monotonic()
        self._version: asyncio.Future[str] | None = None

    @property
    def is_idle(self) -> bool:
        return not self._open and time.monotonic() > self._hooked_at + IDLE_SECONDS

    async def start(self) -> None:
        await self._guard.start()

    async def stop(self) -> None:
        await self._report(events.Stopping())
        await self._guard.stop_unhurried()

    def carry_out(self, effect: Effect) -> None:
        if isinstance(effect, (Notice, Tell)) or (isinstance(effect, Warn) and effect.is_shown):
            for session in self._open.values():
                if session.key == effect.session:
                    session.untold.append(effect)

    def settings_changed(self) -> None:
        """It has none of its own."""

    async def reply_to(self, request: HookRequest) -> Reply:
        self._hooked_at = time.monotonic()
        if (moment := self._agent.hooks.moments.get(request.event)) is None:
            return Reply()
        try:
            return await self._reply(request, moment)
        except Exception:
            log.exception("Internal error in a hook.")
            return Reply(signs.unguarded(self._fault()))

    async def settle(self) -> None:
        await self._guard.terminal.read_all()
        await self._guard.save()

    async def let_go_of_idle_sessions(self) -> None:
        """And of those that hydra's guard has come back for, or that an editor has opened."""
        for name, session in list(self._open.items()):
            view = self._guard.view(session.key)
            quiet_seconds = time.monotonic() - session.hooked_at
            is_at_rest = not view.has_turn and quiet_seconds > _REST_SECONDS
            is_idle = is_at_rest and not view.may_go_on and quiet_seconds > IDLE_SECONDS
            has_moved = is_at_rest and is_claimed(self._home, name)
            if is_idle or has_moved or is_under_another_guard(self._home, name):
                await self._let_go(name)

    async def let_go_of_all(self) -> None:
        for name in list(self._open):
            await self._let_go(name)
        await self._guard.save()

    async def _reply(self, request: HookRequest, moment: Moment) -> Reply:
        is_unknown_aside = request.is_aside and request.session not in self._open
        if is_unknown_aside and moment is not Moment.CALL_AHEAD:
            # A title's thread makes one call and uses no tool, and is no turn of its own.
            return Reply()
        if request.subagent and moment not in (Moment.PROMPT, Moment.CALL_AHEAD):
            # A subagent's start and end are neither its session's nor its turn's.
            return Reply()
        if moment is Moment.CLOSING:
            await self._let_go(request.session)
            await self._guard.save()
            return Reply()
        session = await self._session_of(request, moment)
        key, session.hooked_at = session.key, time.monotonic()
        held_ms, terminal = request.held_ms, self._guard.terminal
        if held_ms and await terminal.last_call_ms(key, request.subagent) > held_ms + LOG_LAG_MS:
            # Codex gives up waiting for a tool that its model has called from a script.
            return Reply(refusal=signs.END_THE_TURN)
        if request.model and not request.subagent:
            await self._report(events.Described(key, SpendLabels(model=request.model)))
        effects = await self._report(await self._event_for(request, moment, key))
        halt = next((each for each in effects if isinstance(each, Halt)), None)
        refusal = next((each for each in effects if isinstance(each, Refuse)), None)
        if halt and self._agent.hooks.stops_in_silence and not request.subagent:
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
        return Reply(told, stop=why, is_held=not self._agent.hooks.can_stop)

    async def _event_for(
        self, request: HookRequest, moment: Moment, key: SessionKey
    ) -> events.Event:
        """Also waits for the spend that the event is to be judged on."""
        terminal, subagent = self._guard.terminal, request.subagent
        if moment is Moment.OPENING:
            return events.Described(key)
        if moment is Moment.INTERRUPTION:
            return events.TurnEnded(key, Result(is_cancelled=True))
        if moment is Moment.PROMPT and subagent:
            return events.CallAhead(key, subagent)
        if moment is Moment.PROMPT:
            await terminal.tie_up_loose_ends()
            await terminal.read_all()
            if request.opening.startswith(self._agent.hooks.own_prompts):
                return events.CallAhead(key, is_unasked=True)
            return events.PromptArrived(key, is_slash_command=request.opening.startswith("/"))
        sign = await self._sign_of(key, subagent, ends_turn=moment is Moment.ANSWER)
        if moment is Moment.ANSWER:
            return events.TurnEnded(key, Result(is_answer=True), sign=sign)
        return events.CallAhead(key, subagent, sign=sign)

    async def _sign_of(self, key: SessionKey, subagent: str, ends_turn: bool) -> Sign:
        """Waits for the row of the call before this hook, and longer before the log is blamed."""
        terminal, hooks, came_ms = self._guard.terminal, self._agent.hooks, now_ms()
        sign = hooks.sign._replace(ends_turn=ends_turn)
        await terminal.wait_for_call(key, subagent, hooks.log_lag_seconds)
        await terminal.wait_for_rows(key, subagent, sign, came_ms)
        if terminal.lacks_version(key, subagent, sign):
            await self._report(events.Described(key, version=await self._agents_version()))
        return terminal.sign_of(key, subagent, sign)

    async def _agents_version(self) -> str:
        if self._version is None:
            loop = asyncio.get_running_loop()
            self._version = loop.run_in_executor(None, installed_version, self._agent, os.environ)
            await asyncio.wait([self._version], timeout=_VERSION_SECONDS)
        return self._version.result() if self._version.done() else ""

    async def _session_of(self, request: HookRequest, moment: Moment) -> Open:
        async with self._opening:
            if request.session not in self._open:
                is_in_turn = moment not in (Moment.OPENING, Moment.PROMPT)
                opened_ms = now_ms() - (_TOOL_MS if is_in_turn else 0)
                files = (request.log,) if request.log else ()
                location = LogLocation(
                    request.session, request.folder, os.environ, opened_ms, files
                )
                key, source = await self._guard.terminal.identify(self._agent, location)
                self._open[request.session] = Open(key)
                await self._report(
                    events.Described(key, source.labels, sign=self._agent.hooks.sign)
                )
                await self._guard.terminal.follow(key, source)
                if is_in_turn:
                    calls = await self._guard.terminal.calls_since(key, opened_ms)
                    await self._report(events.Described(key, calls_read_elsewhere=calls))
            return self._open[request.session]

    async def _let_go(self, name: str) -> None:
        async with self._opening:
            if (session := self._open.get(name)) is None:
                return
            await self._guard.terminal.leave(session.key)
            await self._report(events.Closed(session.key))
            del self._open[name]
        for warning in (each for each in session.untold if isinstance(each, Warn)):
            await self._report(warning.as_missed())

    async def _report(self, event: events.Event) -> list[Effect]:
        effects = await self._guard.handle(event)
        for effect in effects:
            self.carry_out(effect)
        return effects

    def _take_untold(self, session: Open, moment: Moment, is_at_limit: bool) -> str:
        """A stop or a refusal names the limit itself, and leaves nothing to warn of."""
        untold, session.untold = session.untold, []
        texts = [
            each.text if isinstance(each, Tell) else each.message.text
            for each in untold
            if not (is_at_limit and isinstance(each, Warn))
        ]
        texts += [problem.text for problem in self._guard.take_untold_problems()]
        lines = [signs.signed(text) for text in texts]
        fault = self._fault()
        if fault and (moment is Moment.PROMPT or fault != session.known_fault):
            lines.append(signs.unguarded(fault))
        session.known_fault = fault
        return "\n".join(lines)

    def _fault(self) -> str:
        if self._errors.take():
            return f"The budgeter has an internal error. See {self._home.hooks_log}."
        return self._guard.fault
