"""Turns the messages between a client and an agent into events about sessions and turns."""

import asyncio
import os
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from hydra_budgeter import agents
from hydra_budgeter.acp import incoming, methods
from hydra_budgeter.acp.outgoing import in_version
from hydra_budgeter.acp.shapes import Json, count_at, member, text_at
from hydra_budgeter.agents.common.acp_messages import starts_work, tells_of_failure
from hydra_budgeter.agents.common.environment import environment_of
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import Effect
from hydra_budgeter.core.session.events import Closed, Created, Described, Loaded
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import now_ms
from hydra_budgeter.wrap.inspector import Arrival, Passed, encoded
from hydra_budgeter.wrap.open_sessions import OpenSessions
from hydra_budgeter.wrap.proxy import OWN_ID, Proxy
from hydra_budgeter.wrap.requests import MAX_REQUESTS, PendingRequest, PendingRequests, id_of
from hydra_budgeter.wrap.states import States

NEWEST_VERSION = 2
"""The newest version of ACP that is understood. A client that asks for a newer one gets this."""
NAME_SECONDS = 30.0

Opening = type[Created | Loaded | Described]
TurnChange = events.TurnStarted | events.TurnFound | events.TurnFailed
Change = Created | Loaded | Described | Closed | TurnChange


@dataclass(eq=False)
class Prompt:
    """A request that can make a model be called, and so has to pass the gate."""

    event: events.PromptArrived
    message: Json
    arrival: Arrival
    is_cancelled: bool = False


def update_message(session: str, update: Json) -> Json:
    return {"method": "session/update", "params": {"sessionId": session, "update": update}}


class Conversation(ABC):
    """What `wrap` and `meter` share. A subclass decides what the guard hears, and what it does."""

    edits_updates = False
    gates_prompts = False

    def __init__(self, proxy: Proxy, guard: Guard) -> None:
        self.proxy, self._guard = proxy, guard
        self.agent, self._agents_version = os.path.basename(proxy.child.command[0]), ""
        """The agent goes by its program's name until it gives its own."""
        self.version = 1
        self.sessions, self.requests, self.states = OpenSessions(), PendingRequests(), States()
        self.order = asyncio.Lock()
        """Held while a message is handled, so that events reach the guard in their order."""
        self._is_named = asyncio.Event()
        self._is_named.set()

    @abstractmethod
    def key_of(self, session: str) -> SessionKey: ...

    @abstractmethod
    async def changed(self, change: Change) -> None: ...

    @abstractmethod
    def carry_out(self, effect: Effect) -> None: ...

    @abstractmethod
    async def admits(self, prompt: Prompt) -> bool:
        """False keeps the prompt from the agent. It may still be sent with `pass_on_late`."""

    @abstractmethod
    async def used(self, session: SessionKey, update: Json, subagent: str) -> Json | None:
        """Takes a `usage_update`. The client gets what is returned in its place, if anything."""

    async def turn_ended(self, session: SessionKey, result: object) -> None:
        """What is sent from here reaches the client before the result."""
        dialect = agents.dialect_of(self.agent)
        await self.report(events.TurnEnded(session, incoming.result_from(result, dialect)))

    async def greeting(self, session: SessionKey) -> Json | None:
        """Gives an update to send after the result that opens a session."""
        return None

    async def client_cancelled(self, session: str, request_id: object) -> None:
        return

    async def client_left(self) -> None:
        """Called when the client has gone, so that no prompt can reach the agent any more."""
        return

    def client_answered(self, request_id: str, result: object) -> None:
        """Takes the client's answer to a request that the proxy itself has sent."""
        return

    def settings_changed(self) -> None:
        """There is nothing to do, as each setting is read where it is needed."""
        return

    async def start(self) -> None:
        await self._guard.start()

    async def follow_log(self, session: SessionKey, source: LogSource) -> None:
        await self._guard.follow_log(session, source)

    async def report(self, event: events.Event) -> None:
        for effect in await self._guard.handle(event):
            self.carry_out(effect)

    def is_answering(self) -> bool:
        return bool(self.requests or self.states.busy)

    def send(self, message: Json) -> None:
        self.proxy.to_client.insert(encoded(message))

    def send_update(self, session: SessionKey, update: Json) -> None:
        self.send(update_message(session.id, in_version(update, self.version)))

    async def from_client(self, message: Json, arrival: Arrival) -> Passed:
        method, params = text_at(message, "method"), message.get("params")
        session, request_id = text_at(params, "sessionId"), id_of(message)
        is_prompt, cwd = starts_work(method, params), text_at(params, "cwd")
        if not method and isinstance(request_id, str) and request_id.startswith(OWN_ID):
            self.client_answered(request_id, message.get("result"))
            return []
        is_load = method in methods.LOADS
        if is_prompt or is_load:
            await self._wait_for_name()
        async with self.order:
            if method == methods.INITIALIZE and request_id is not None:
                self._is_named.clear()
            if (is_load and session) or (is_prompt and session not in self.sessions):
                await self._open(Loaded, session, cwd or self._likely_folder(session))
            if is_prompt:
                prompt = Prompt(self._prompt_in(message, arrival), message, arrival)
                if not await self.admits(prompt):
                    return []
                self._note_admitted(prompt.event)
            if method in (methods.CANCEL, methods.CANCEL_REQUEST):
                await self.client_cancelled(session, member(params, "requestId"))
            await self._remember(message, arrival)
        is_too_new = count_at(params, "protocolVersion") > NEWEST_VERSION
        if method == methods.INITIALIZE and is_too_new and isinstance(params, dict):
            return [message | {"params": params | {"protocolVersion": NEWEST_VERSION}}]
        return None

    async def pass_on_late(self, prompt: Prompt) -> None:
        """Sends the agent a prompt that was kept. The caller holds `order`."""
        self._note_admitted(prompt.event)
        await self._remember(prompt.message, prompt.arrival)
        self.proxy.to_agent.insert(prompt.arrival.line.rstrip(b"\n") + b"\n")

    def _prompt_in(self, message: Json, arrival: Arrival) -> events.PromptArrived:
        method, params = text_at(message, "method"), message.get("params")
        session = text_at(params, "sessionId")
        key = self.sessions[session] = self.sessions.pop(session)
        # A prompt counts as steering if no end will be reported for it: it has no id or, in
        # version 2, it comes during a turn and may end with that turn.
        has_own_end = id_of(message) is not None and session not in self.states.busy
        is_steering = method != methods.PROMPT or not has_own_end
        may_wait = bool(arrival.line) and not is_steering
        is_slash = incoming.is_slash_command(params)
        return events.PromptArrived(key, is_steering, is_slash_command=is_slash, may_wait=may_wait)

    def _note_admitted(self, prompt: events.PromptArrived) -> None:
        if self.version >= 2:
            self.states.admit(prompt.session.id, begins_turn=not prompt.is_steering)

    async def from_agent(self, message: Json, arrival: Arrival) -> Passed:
        async with self.order:
            if message.get("method") == "session/update":
                return await self._updated(message)
            if "method" in message or (request := self.requests.take(message)) is None:
                return None
            result, has_failed = message.get("result"), "error" in message
            await self._answered(request, result, has_failed)
            key = self.sessions.get(text_at(result, "sessionId") or request.session)
            is_opening = request.method in (methods.NEW, methods.FORK, *methods.LOADS)
            if is_opening and not has_failed and key and (update := await self.greeting(key)):
                return [message, update_message(key.id, in_version(update, self.version))]
        return None

    async def _wait_for_name(self) -> None:
        """A session's key has the agent's name, and a script may not wait for `initialize`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(NAME_SECONDS):
                await self._is_named.wait()
        self._is_named.set()

    async def _remember(self, message: Json, arrival: Arrival) -> None:
        self.requests.add(message, arrival.is_unusual)
        if len(self.requests) > MAX_REQUESTS:
            # The agent never answers these, and the oldest is taken to have failed.
            await self._answered(self.requests.popleft(), None, has_failed=True)

    async def _updated(self, message: Json) -> Passed:
        params = message.get("params")
        session, update = text_at(params, "sessionId"), member(params, "update")
        if not (session and isinstance(params, dict) and isinstance(update, dict)):
            return None
        if update.get("sessionUpdate") == "usage_update":
            working = [each.session for each in self.requests.prompts()] or [*self.states.busy]
            parent = self.sessions.parent_of(session, working, bool(self.requests.new_folders()))
            if (owner := parent or session) not in self.sessions:
                await self._open(Described, owner, self._likely_folder(owner))
            if changed := await self.used(self.sessions[owner], update, session if parent else ""):
                return [message | {"params": params | {"update": changed}}]
        elif update.get("sessionUpdate") == "state_update" and session in self.sessions:
            await self._state_changed(self.sessions[session], update)
        elif session in self.sessions and tells_of_failure(update):
            await self.changed(events.TurnFailed(self.sessions[session]))
        elif session in self.sessions:
            await self._note_options(self.sessions[session], update)
        return None

    async def _state_changed(self, key: SessionKey, update: Json) -> None:
        """In version 2, states begin and end a turn, and a prompt's result only acknowledges it."""
        if self.version < 2:
            return
        if update.get("state") != "idle":
            if begun := self.states.run(key):
                await self.changed(begun)
        elif self.states.rest(key.id, has_reason="stopReason" in update):
            await self.turn_ended(key, update)
            await self._close_if_due(key.id)

    async def _note_options(self, key: SessionKey, body: object, asked_model: str = "") -> None:
        model = incoming.model_in(body) or asked_model
        tier, title = incoming.tier_in(body), incoming.title_in(body)
        if model or tier is not None or title:
            await self.changed(Described(key, SpendLabels(model=model), tier=tier, title=title))

    def _likely_folder(self, session: str) -> str:
        return self.sessions.likely_folder(session, self.requests.new_folders())

    async def _answered(self, request: PendingRequest, result: object, has_failed: bool) -> None:
        method, session = request.method, request.session
        if method == methods.INITIALIZE:
            about = member(result, "agentInfo") or member(result, "info")
            name, self._agents_version = text_at(about, "name"), text_at(about, "version")
            self.agent, self.version = name or self.agent, count_at(result, "protocolVersion") or 1
            self._is_named.set()
        if method in (methods.NEW, methods.FORK) and (session := text_at(result, "sessionId")):
            kind: Opening = Created if method == methods.NEW else Loaded
            has_reported_already = session in self.sessions and method == methods.NEW
            parent = self.key_of(request.session) if method == methods.FORK else None
            kind = Described if has_reported_already else kind
            await self._open(kind, session, request.detail, parent)
        if (key := self.sessions.get(session)) is None:
            return
        asked_model = request.detail if method.startswith("session/set_") else ""
        if method == methods.PROMPT:
            if self.version < 2 or (has_failed and self.states.reject(session)):
                await self.turn_ended(key, result)
        elif has_failed:
            return
        elif method in methods.CLOSES:
            self.sessions.closing.add(session)
        else:
            await self._note_options(key, result, asked_model)
        await self._close_if_due(session)

    async def _open(
        self, kind: Opening, session: str, cwd: str, forked_from: SessionKey | None = None
    ) -> None:
        labels = await asyncio.to_thread(labels_at, cwd or os.getcwd(), self.agent)
        folder, command = labels.folder, self.proxy.child.command
        key = self.sessions[session] = self.sessions.get(session) or self.key_of(session)
        self.sessions.folders[session] = folder
        self.sessions.closing.discard(session)
        await self.changed(
            Loaded(key, labels, forked_from) if kind is Loaded else kind(key, labels)
        )
        if agent := agents.agent_of(self.agent, command):
            await self.changed(Described(key, version=self._agents_version))
            environment = environment_of(command, self.proxy.child.environment)
            location = LogLocation(session, folder, environment, now_ms())
            has_past = kind is Loaded
            since_ms = 0 if kind is Created else location.opened_ms
            await self.follow_log(
                key, LogSource(agent, self.agent, location, labels, since_ms, has_past)
            )

    async def _close_if_due(self, session: str) -> None:
        """A session stays until its last turn is over, as that turn's cost may still come."""
        is_prompted = any(each.session == session for each in self.requests.prompts())
        if session in self.sessions.closing and not (is_prompted or session in self.states.busy):
            await self.changed(Closed(self.sessions.close(session)))
