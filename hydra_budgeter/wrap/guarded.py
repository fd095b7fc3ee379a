"""`budgeter wrap`: the budgets, in front of one agent."""

from hydra_budgeter.acp.incoming import answer_to
from hydra_budgeter.acp.methods import CANCEL, CANCEL_REQUEST, PROMPT
from hydra_budgeter.acp.outgoing import CANCELLED, chunk, dialog, in_version, refusal_result
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.agents.common.acp_messages import usage_from
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import effects, events
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.conversation import Change, Conversation, Prompt
from hydra_budgeter.wrap.inspector import encoded
from hydra_budgeter.wrap.proxy import OWN_ID, Proxy
from hydra_budgeter.wrap.requests import id_of
from hydra_budgeter.wrap.states import updates_for_refusal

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
        self._tasks = Tasks()
        self._kept: list[Prompt] = []
        self._dialogs: dict[str, effects.Ask] = {}
        """The dialogs that ask whether to let a kept prompt through, by their requests' ids."""
        self._has_ended_agent = False

    async def stop(self) -> None:
        await self.report(events.Leaving())
        await self._tasks.finish(_ANSWER_SECONDS)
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
                self._ask(effect)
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

    async def admits(self, prompt: Prompt) -> bool:
        """False for a prompt that is refused, or kept until a budget has room."""
        prompt.event = prompt.event._replace(may_ask=self._may_ask)
        has_one_kept = any(each.event.session == prompt.event.session for each in self._kept)
        if has_one_kept and self.version >= 2:
            # In version 2, a prompt that waits behind another of its session joins that one's turn.
            prompt.event = prompt.event._replace(is_steering=True)
        found = await self._guard.handle(prompt.event)
        result = self._result_from(found, prompt)
        if wait := next((each for each in found if isinstance(each, effects.Wait)), None):
            self._kept.append(prompt)
            self._tasks.spawn(self._keep(prompt, wait))
        elif result:
            self._refuse(prompt, result)
        return not (wait or result)

    async def client_cancelled(self, session: str, request_id: object) -> None:
        """Withdraws a session's kept prompts. The client names the session, or one of them."""
        meant = {
            each.event.session
            for each in self._kept
            if each.event.session.id == session or id_of(each.message) == request_id
        }
        for each in self._kept:
            each.is_cancelled |= each.event.session in meant
        for key in meant:
            await self.report(events.Cancelled(key))

    def _ask(self, ask: effects.Ask) -> None:
        self._dialogs[request_id := OWN_ID + ask.ticket] = ask
        request: Json = {"id": request_id, "method": "session/request_permission"}
        self.send(request | {"params": dialog(ask, self.version)})

    def client_answered(self, request_id: str, result: object) -> None:
        if ask := self._dialogs.pop(request_id, None):
            answered = answer_to(ask, result)
            self._close_tool_call(ask, "completed" if answered.is_yes else "failed")
            self._tasks.spawn(self.report(answered))

    async def _keep(self, prompt: Prompt, wait: effects.Wait) -> None:
        found = await self._guard.verdict(wait)
        if self._dialogs.pop(request_id := OWN_ID + wait.ticket, None):
            self.send({"method": CANCEL_REQUEST, "params": {"requestId": request_id}})
            self._close_tool_call(wait, "failed")
        result = self._result_from(found, prompt)
        async with self.order:
            self._kept.remove(prompt)
            if not result and (prompt.is_cancelled or not self.proxy.to_agent.is_open):
                # The prompt was admitted just after it was cancelled, or its client had gone.
                result = CANCELLED
                if not prompt.event.is_steering:
                    await self.turn_ended(prompt.event.session, result)
            if result:
                self._refuse(prompt, result)
            else:
                await self.pass_on_late(prompt)

    def _result_from(self, found: list[effects.Effect], prompt: Prompt) -> Json | None:
        """Carries out the effects. Gives the result to send in the agent's place, if any."""
        result, stop_reason = None, self._guard.settings.stop_reason
        for effect in found:
            self.carry_out(effect)
            if isinstance(effect, effects.Refuse):
                result = refusal_result(effect, stop_reason, prompt.message.get("method") != PROMPT)
            elif isinstance(effect, effects.Withdraw):
                result = CANCELLED
        return result

    def _refuse(self, prompt: Prompt, result: Json) -> None:
        session = prompt.event.session
        if (request_id := id_of(prompt.message)) is None:
            return
        if prompt.message.get("method") == PROMPT:
            result = in_version(result, self.version)
        self.send({"id": request_id, "result": result})
        is_busy = session.id in self.states.busy
        for update in updates_for_refusal(result, prompt.message.get("params"), is_busy):
            self.send_update(session, update)

    def _close_tool_call(self, dialog_of: effects.Ask | effects.Wait, status: str) -> None:
        """Before version 2 a dialog is about a tool call, which an editor shows until it ends."""
        if self.version < 2:
            update: Json = {"sessionUpdate": "tool_call_update", "toolCallId": dialog_of.ticket}
            self.send_update(dialog_of.session, update | {"status": status})
