"""`budgeter wrap`: the budgets, in front of one agent."""

from hydra_budgeter.acp.incoming import PROMPT, result_from, usage_from
from hydra_budgeter.acp.outgoing import chunk, refusal_result
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.alerts import delivery
from hydra_budgeter.core.context import WRAP
from hydra_budgeter.core.effects import (
    CancelAgain,
    CutOff,
    Effect,
    EndAgent,
    EndRun,
    Notice,
    Refuse,
    Tell,
    Warn,
)
from hydra_budgeter.core.events import ClientJoined, Event, PromptArrived, Stopping, TurnEnded
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.guard.follower import Trail
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.wrap.conversation import Change, Conversation
from hydra_budgeter.wrap.inspector import encoded
from hydra_budgeter.wrap.proxy import Proxy

ENDED_AT_LIMIT = 77
"""The exit code when a limit has ended the agent."""
SAVE_SECONDS = 30.0


class Guarded(Conversation):
    """Brings a guard the conversation's events, and carries out its effects."""

    gates_prompts = True

    def __init__(self, proxy: Proxy, home: Home, max_cost_micro_cents: int | None) -> None:
        super().__init__(proxy)
        self._guard = Guard(home, self, WRAP, max_cost_micro_cents)
        self._has_ended_agent = False

    async def start(self) -> None:
        await self._guard.start()

    async def stop(self) -> None:
        if self._has_ended_agent:
            self.end_turns()
        await self._report(Stopping())
        await self._guard.stop(SAVE_SECONDS, delivery.LIMIT_SECONDS + 1)

    def key_of(self, session: str) -> SessionKey:
        return SessionKey(self.agent, session)

    async def changed(self, change: Change) -> None:
        await self._report(change)

    async def greeting(self, session: SessionKey) -> Json | None:
        effects = await self._guard.handle(ClientJoined(session))
        return next((chunk(effect.text) for effect in effects if isinstance(effect, Tell)), None)

    async def follow_log(self, session: SessionKey, trail: Trail) -> None:
        await self._guard.follow_log(session, trail)

    async def prompted(self, prompt: PromptArrived, method: str) -> Json | None:
        result = None
        for effect in await self._guard.handle(prompt):
            self.carry_out(effect)
            if isinstance(effect, Refuse):
                result = refusal_result(effect, self._guard.settings.stop_reason, method != PROMPT)
        return result

    async def used(self, session: SessionKey, update: Json, subagent: str) -> None:
        await self._report(usage_from(session, update, subagent))

    async def turn_ended(self, session: SessionKey, result: object) -> None:
        await self._report(TurnEnded(session, result_from(result, dialect_of(self.agent))))

    def settings_changed(self) -> None:
        """Every setting that `wrap` uses is read where it is needed."""

    def carry_out(self, effect: Effect) -> None:
        match effect:
            case Refuse(session):
                self.send_update(session, chunk(effect.shown))
            case Tell(session, text):
                self.send_update(session, chunk(text))
            case Warn(session, message=message) | Notice(session, message) if session.owner:
                self.send_update(session, chunk(message.text))
            case CutOff(session, message):
                self.send_update(session, chunk(message.text))
                self._cancel(session)
            case CancelAgain(session):
                self._cancel(session)
            case EndAgent() | EndRun():
                if isinstance(effect, EndAgent):
                    self.send_update(effect.session, chunk(effect.message.text))
                self.proxy.exit_code = ENDED_AT_LIMIT
                self._end_agent()

    async def _report(self, event: Event) -> None:
        for effect in await self._guard.handle(event):
            self.carry_out(effect)

    def _cancel(self, session: SessionKey) -> None:
        if self.proxy.to_agent.is_open:
            cancel: Json = {"method": "session/cancel", "params": {"sessionId": session.id}}
            self.proxy.to_agent.insert(encoded(cancel))
        else:
            # The client has closed the agent's input, so no cancel can reach it.
            self._end_agent()

    def _end_agent(self) -> None:
        self._has_ended_agent = True
        self.proxy.end_agent()
