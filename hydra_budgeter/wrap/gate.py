"""Gives each prompt its verdict: it is passed on, refused, or kept until a budget has room."""

from collections.abc import Callable

from hydra_budgeter.acp.incoming import is_yes
from hydra_budgeter.acp.methods import CANCEL_REQUEST, PROMPT
from hydra_budgeter.acp.outgoing import CANCELLED, dialog, in_version, refusal_result
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.core.session.effects import Ask, Effect, Refuse, Wait, Withdraw
from hydra_budgeter.core.session.events import Answered, Cancelled
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.conversation import Conversation, Prompt
from hydra_budgeter.wrap.proxy import OWN_ID
from hydra_budgeter.wrap.requests import id_of
from hydra_budgeter.wrap.states import updates_for_refusal


class Gate:
    """Holds the prompts that wait, and the dialogs that ask whether to let them through."""

    def __init__(
        self, conversation: Conversation, guard: Guard, carry_out: Callable[[Effect], None]
    ) -> None:
        self._conversation, self._guard, self._carry_out = conversation, guard, carry_out
        self.tasks = Tasks()
        self._kept: list[Prompt] = []
        self._dialogs: dict[str, Ask] = {}
        """The open dialogs, by the ids of their requests."""

    async def admits(self, prompt: Prompt) -> bool:
        """False for a prompt that is refused or kept."""
        has_one_kept = any(each.event.session == prompt.event.session for each in self._kept)
        if has_one_kept and self._conversation.version >= 2:
            # In version 2, a prompt that waits behind another of its session joins that one's turn.
            prompt.event = prompt.event._replace(is_steering=True)
        effects = await self._guard.handle(prompt.event)
        result = self._result_from(effects, prompt)
        if wait := next((effect for effect in effects if isinstance(effect, Wait)), None):
            self._kept.append(prompt)
            self.tasks.spawn(self._keep(prompt, wait))
        elif result:
            self._refuse(prompt, result)
        return not (wait or result)

    async def cancel(self, session: str, request_id: object) -> None:
        """Withdraws a session's kept prompts. The client names the session, or one of them."""
        meant = {
            each.event.session
            for each in self._kept
            if each.event.session.id == session or id_of(each.message) == request_id
        }
        for each in self._kept:
            each.is_cancelled |= each.event.session in meant
        for key in meant:
            await self._conversation.report(Cancelled(key))

    def ask(self, ask: Ask) -> None:
        self._dialogs[request_id := OWN_ID + ask.ticket] = ask
        request: Json = {"id": request_id, "method": "session/request_permission"}
        self._conversation.send(request | {"params": dialog(ask, self._conversation.version)})

    def take_answer(self, request_id: str, result: object) -> None:
        if ask := self._dialogs.pop(request_id, None):
            answered = Answered(ask.session, ask.ticket, is_yes(result, ask.ticket))
            self._close_tool_call(ask, "completed" if answered.is_yes else "failed")
            self.tasks.spawn(self._conversation.report(answered))

    async def _keep(self, prompt: Prompt, wait: Wait) -> None:
        conversation = self._conversation
        effects = await self._guard.verdict(wait)
        if self._dialogs.pop(request_id := OWN_ID + wait.ticket, None):
            conversation.send({"method": CANCEL_REQUEST, "params": {"requestId": request_id}})
            self._close_tool_call(wait, "failed")
        result = self._result_from(effects, prompt)
        async with conversation.order:
            self._kept.remove(prompt)
            if not result and (prompt.is_cancelled or not conversation.proxy.to_agent.is_open):
                # The prompt was admitted just after it was cancelled, or its client had gone.
                result = CANCELLED
                if not prompt.event.is_steering:
                    await conversation.turn_ended(prompt.event.session, result)
            if result:
                self._refuse(prompt, result)
            else:
                await conversation.pass_on_late(prompt)

    def _result_from(self, effects: list[Effect], prompt: Prompt) -> Json | None:
        """Carries out the effects. Gives the result to send in the agent's place, if any."""
        result, stop_reason = None, self._guard.settings.stop_reason
        for effect in effects:
            self._carry_out(effect)
            if isinstance(effect, Refuse):
                result = refusal_result(effect, stop_reason, prompt.message.get("method") != PROMPT)
            elif isinstance(effect, Withdraw):
                result = CANCELLED
        return result

    def _refuse(self, prompt: Prompt, result: Json) -> None:
        conversation, session = self._conversation, prompt.event.session
        if (request_id := id_of(prompt.message)) is None:
            return
        if prompt.message.get("method") == PROMPT:
            result = in_version(result, conversation.version)
        conversation.send({"id": request_id, "result": result})
        is_busy = session.id in conversation.states.busy
        for update in updates_for_refusal(result, prompt.message.get("params"), is_busy):
            conversation.send_update(session, update)

    def _close_tool_call(self, dialog_of: Ask | Wait, status: str) -> None:
        """Before version 2 a dialog is about a tool call, which an editor shows until it ends."""
        if self._conversation.version < 2:
            update: Json = {"sessionUpdate": "tool_call_update", "toolCallId": dialog_of.ticket}
            self._conversation.send_update(dialog_of.session, update | {"status": status})
