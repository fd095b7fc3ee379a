"""`budgeter wrap`: the budgets, in front of one agent."""

from collections.abc import Awaitable

from hydra_budgeter.acp.incoming import CANCEL, PROMPT, is_yes, result_from, usage_from
from hydra_budgeter.acp.outgoing import CANCELLED, chunk, dialog, refusal_result
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.core.session.effects import (
    Ask,
    CancelAgain,
    CutOff,
    Delay,
    Effect,
    EndAgent,
    EndRun,
    Granted,
    Notice,
    Refuse,
    Tell,
    Wait,
    Warn,
    Withdraw,
)
from hydra_budgeter.core.session.events import (
    Answered,
    Cancelled,
    ClientJoined,
    Created,
    Described,
    Event,
    Leaving,
    Loaded,
    PromptArrived,
    Stopping,
    TurnEnded,
)
from hydra_budgeter.guard.follower import LogSource
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.conversation import CANCEL_REQUEST, Change, Conversation, Verdict
from hydra_budgeter.wrap.inspector import encoded
from hydra_budgeter.wrap.proxy import OWN_ID, Proxy

ENDED_AT_LIMIT = 77
"""The exit code when a limit has ended the agent or, with `--check`, stopped any of its work."""
_ANSWER_SECONDS = 1.0


class Guarded(Conversation):
    """Brings a guard the conversation's events, and carries out its effects."""

    gates_prompts = True

    def __init__(
        self, proxy: Proxy, home: Home, max_cost_micro_cents: int | None, is_checked: bool
    ) -> None:
        super().__init__(proxy)
        self._guard = Guard(home, self, WRAP, max_cost_micro_cents)
        self._is_checked = is_checked
        # Only a script has a use for these two flags, and a script is never asked.
        self._may_ask = not is_checked and max_cost_micro_cents is None
        self._dialogs: dict[str, Ask] = {}
        """By the ids of their requests."""
        self._answers = Tasks()
        self._has_ended_agent = False

    async def start(self) -> None:
        await self._guard.start()

    async def stop(self) -> None:
        await self._report(Leaving())
        await self.answer_kept(_ANSWER_SECONDS)
        if self._has_ended_agent:
            self.end_turns()
        await self._report(Stopping())
        await self._guard.stop_unhurried()

    def key_of(self, session: str) -> SessionKey:
        return SessionKey(self.agent, session)

    async def changed(self, change: Change) -> None:
        if isinstance(change, (Created, Loaded, Described)):
            self._guard.claim(change.session, change.session.id)
        await self._report(change)

    async def greeting(self, session: SessionKey) -> Json | None:
        effects = await self._guard.handle(ClientJoined(session))
        return next((chunk(effect.text) for effect in effects if isinstance(effect, Tell)), None)

    async def follow_log(self, session: SessionKey, source: LogSource) -> None:
        await self._guard.follow_log(session, source)

    async def prompted(self, prompt: PromptArrived, method: str) -> Verdict | Awaitable[Verdict]:
        effects = await self._guard.handle(prompt._replace(may_ask=self._may_ask))
        verdict = self._verdict_of(effects, method)
        wait = next((effect for effect in effects if isinstance(effect, Wait)), None)
        return self._late_verdict(wait) if wait else verdict

    async def _late_verdict(self, wait: Wait) -> Verdict:
        effects = await self._guard.verdict(wait)
        if self._dialogs.pop(OWN_ID + wait.ticket, None):
            withdrawal: Json = {
                "method": CANCEL_REQUEST,
                "params": {"requestId": OWN_ID + wait.ticket},
            }
            self.proxy.to_client.insert(encoded(withdrawal))
            self._close_tool_call(wait, "failed")
        return self._verdict_of(effects, PROMPT)

    def _verdict_of(self, effects: list[Effect], method: str) -> Verdict:
        verdict = None
        for effect in effects:
            self.carry_out(effect)
            if isinstance(effect, Refuse):
                verdict = refusal_result(effect, self._guard.settings.stop_reason, method != PROMPT)
            elif isinstance(effect, Withdraw):
                verdict = CANCELLED
        return verdict

    def client_answered(self, request_id: str, result: object) -> None:
        if ask := self._dialogs.pop(request_id, None):
            answered = Answered(ask.session, ask.ticket, is_yes(result, ask.ticket))
            self._close_tool_call(ask, "completed" if answered.is_yes else "failed")
            self._answers.spawn(self._report(answered))

    def _close_tool_call(self, dialog_of: Ask | Wait, status: str) -> None:
        """Before version 2 a dialog is about a tool call, which an editor shows until it ends."""
        if self.version < 2:
            update: Json = {"sessionUpdate": "tool_call_update", "toolCallId": dialog_of.ticket}
            self.send_update(dialog_of.session, update | {"status": status})

    async def cancelled(self, session: SessionKey) -> None:
        await self._report(Cancelled(session))

    async def client_left(self) -> None:
        await self._report(Leaving())

    async def used(self, session: SessionKey, update: Json, subagent: str) -> None:
        await self._report(usage_from(session, update, subagent))

    async def turn_ended(self, session: SessionKey, result: object) -> None:
        await self._report(TurnEnded(session, result_from(result, dialect_of(self.agent))))

    def settings_changed(self) -> None:
        """Every setting that `wrap` uses is read where it is needed."""

    def say(self, session: SessionKey, text: str) -> None:
        self.send_update(session, chunk(text))

    def carry_out(self, effect: Effect) -> None:
        if self._is_checked and isinstance(effect, (Refuse, CutOff)):
            self.proxy.exit_code = ENDED_AT_LIMIT
        match effect:
            case Refuse(session):
                self.say(session, effect.shown)
            case Tell(session, text):
                self.say(session, text)
            case Warn(is_shown=True) | Notice() | Delay() | Granted() if effect.session.owner:
                self.say(effect.session, effect.message.text)
            case Ask(ticket=ticket):
                self._dialogs[OWN_ID + ticket] = effect
                request: Json = {"id": OWN_ID + ticket, "method": "session/request_permission"}
                self.proxy.to_client.insert(
                    encoded(request | {"params": dialog(effect, self.version)})
                )
            case CutOff(session, message):
                self.say(session, message.text)
                self._cancel(session)
            case CancelAgain(session):
                self._cancel(session)
            case EndAgent() | EndRun():
                if isinstance(effect, EndAgent):
                    self.say(effect.session, effect.message.text)
                self.proxy.exit_code = ENDED_AT_LIMIT
                self._end_agent()

    async def _report(self, event: Event) -> None:
        for effect in await self._guard.handle(event):
            self.carry_out(effect)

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
