"""`budgeter wrap`: the budgets, in front of one agent."""

from hydra_budgeter.acp.methods import CANCEL
from hydra_budgeter.acp.outgoing import CANCELLED, chunk, in_version
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.agents.common.acp_messages import usage_from
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import effects, events
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.wrap.conversation import Change, Conversation, Prompt
from hydra_budgeter.wrap.gate import Gate
from hydra_budgeter.wrap.inspector import encoded
from hydra_budgeter.wrap.proxy import Proxy

ENDED_AT_LIMIT = 77
"""The exit code when a limit has ended the agent or, with `--check`, stopped any of its work."""
_ANSWER_SECONDS = 1.0


class Guarded(Conversation):
    """Brings a guard the conversation's events, and carries out its effects."""

    gates_prompts = True

    def __init__(
        self, proxy: Proxy, home: Home, max_cost_micro_cents: int | None, is_checked: bool
    ) -> None:
        super().__init__(proxy, Guard(home, self, WRAP, max_cost_micro_cents))
        self._is_checked = is_checked
        # Only a script has a use for these two flags, and a script is never asked.
        self._may_ask = not is_checked and max_cost_micro_cents is None
        self._gate = Gate(self, self._guard, self.carry_out)
        self._has_ended_agent = False

    async def stop(self) -> None:
        await self.report(events.Leaving())
        await self._gate.tasks.finish(_ANSWER_SECONDS)
        if self._has_ended_agent:
            self._end_turns()
        await self.report(events.Stopping())
        await self._guard.stop_unhurried()

    def key_of(self, session: str) -> SessionKey:
        return SessionKey(self.agent, session)

    async def changed(self, change: Change) -> None:
        if isinstance(change, (events.Created, events.Loaded, events.Described)):
            self._guard.claim(change.session, change.session.id)
        await self.report(change)

    async def greeting(self, session: SessionKey) -> Json | None:
        found = await self._guard.handle(events.ClientJoined(session))
        return next((chunk(each.text) for each in found if isinstance(each, effects.Tell)), None)

    async def admits(self, prompt: Prompt) -> bool:
        prompt.event = prompt.event._replace(may_ask=self._may_ask)
        return await self._gate.admits(prompt)

    def client_answered(self, request_id: str, result: object) -> None:
        self._gate.take_answer(request_id, result)

    async def client_cancelled(self, session: str, request_id: object) -> None:
        await self._gate.cancel(session, request_id)

    async def client_left(self) -> None:
        await self.report(events.Leaving())

    async def used(self, session: SessionKey, update: Json, subagent: str) -> None:
        await self.report(usage_from(session, update, subagent))

    def say(self, session: SessionKey, text: str) -> None:
        self.send_update(session, chunk(text))

    def carry_out(self, effect: effects.Effect) -> None:
        if self._is_checked and isinstance(effect, (effects.Refuse, effects.CutOff)):
            self.proxy.exit_code = ENDED_AT_LIMIT
        match effect:
            case effects.Refuse(session):
                self.say(session, effect.shown)
            case effects.Tell(session, text):
                self.say(session, text)
            case (
                effects.Warn(is_shown=True) | effects.Notice() | effects.Delay() | effects.Granted()
            ) if effect.session.owner:
                self.say(effect.session, effect.message.text)
            case effects.Ask():
                self._gate.ask(effect)
            case effects.CutOff(session, message):
                self.say(session, message.text)
                self._cancel(session)
            case effects.CancelAgain(session):
                self._cancel(session)
            case effects.EndAgent() | effects.EndRun():
                if isinstance(effect, effects.EndAgent):
                    self.say(effect.session, effect.message.text)
                self.proxy.exit_code = ENDED_AT_LIMIT
                self._end_agent()

    def _end_turns(self) -> None:
        """Tells the client that its turns are over, in the place of an agent that was ended."""
        for request in self.requests.prompts():
            self.send({"id": request.id, "result": in_version(CANCELLED, self.version)})
        for session in self.states.busy & self.sessions.keys():
            idle: Json = {"sessionUpdate": "state_update", "state": "idle"}
            self.send_update(self.sessions[session], idle | CANCELLED)

    def _cancel(self, session: SessionKey) -> None:
        if self.proxy.to_agent.is_open:
            cancel: Json = {"method": CANCEL, "params": {"sessionId": session.id}}
            self.proxy.to_agent.insert(encoded(cancel))
        else:
            # The client has closed the agent's input, so no cancel can reach it.
            self._end_agent()

    def _end_agent(self) -> None:
        self._has_ended_agent = True
        self.proxy.end_agent()
