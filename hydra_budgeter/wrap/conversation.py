"""Follows an ACP conversation, and tells a subclass of its sessions and turns."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.acp.incoming import (
    PROMPT,
    is_slash_command,
    model_in,
    starts_work,
    tells_of_failure,
    tier_in,
    title_in,
)
from hydra_budgeter.acp.outgoing import in_version
from hydra_budgeter.acp.shapes import Json, count_at, member, text_at
from hydra_budgeter.agents.agent import Place
from hydra_budgeter.checkouts import who_at
from hydra_budgeter.core.events import (
    Closed,
    Created,
    Described,
    Loaded,
    PromptArrived,
    TurnFailed,
    TurnFound,
    TurnStarted,
)
from hydra_budgeter.core.identity import SessionKey, Who
from hydra_budgeter.guard.follower import Trail
from hydra_budgeter.home import now_ms
from hydra_budgeter.wrap.inspector import Passed, encoded
from hydra_budgeter.wrap.proxy import Proxy
from hydra_budgeter.wrap.states import States, updates_for_refusal

_INITIALIZE = "initialize"
_NEW = "session/new"
_FORK = "session/fork"
_LOADS = ("session/load", "session/resume")
_CLOSES = ("session/close", "session/delete")
_CHILD_MARK = ":subagent:"
"""Codex names a subagent's session after its parent's, with this between them."""
NEWEST_VERSION = 2
"""Of the protocol. A client that asks for a newer one is given this, as the protocol allows."""
MAX_REQUESTS = 10_000
MAX_CLOSED = 1000
NAME_SECONDS = 30.0

Opening = type[Created | Loaded | Described]
RequestId = str | int | float
Change = Created | Loaded | Described | Closed | TurnStarted | TurnFound | TurnFailed


class Request(NamedTuple):
    """One that the agent has yet to answer."""

    id: RequestId
    method: str
    session: str
    detail: str
    """The folder of a new session, or the model that was asked for."""
    is_unusual: bool
    """It was in a batch, or too large or deep to parse, so the agent may not find its id."""


def update_message(session: str, update: Json) -> Json:
    return {"method": "session/update", "params": {"sessionId": session, "update": update}}


class Conversation(ABC):
    """Knows which requests are open and which sessions exist, and nothing about money."""

    edits_updates = False
    gates_prompts = False

    def __init__(self, proxy: Proxy) -> None:
        self.proxy = proxy
        self.agent = os.path.basename(proxy.child.command[0])
        """Until it names itself."""
        self.version = 1
        self._states = States()
        self.sessions: dict[str, SessionKey] = {}
        """The open ones, with the one that was last opened or prompted at the end."""
        self._folders: dict[str, str] = {}
        """Of the open sessions, and of the last ones to close."""
        self._parents: dict[str, str] = {}
        self._requests: deque[Request] = deque()
        self._closing: set[str] = set()
        self._order = asyncio.Lock()
        self._is_named = asyncio.Event()
        self._is_named.set()

    @abstractmethod
    def key_of(self, session: str) -> SessionKey: ...

    @abstractmethod
    async def changed(self, change: Change) -> None: ...

    @abstractmethod
    async def follow_log(self, session: SessionKey, trail: Trail) -> None: ...

    @abstractmethod
    async def prompted(self, prompt: PromptArrived, method: str) -> Json | None:
        """A result, to answer the prompt in the agent's place."""

    @abstractmethod
    async def used(self, session: SessionKey, update: Json, subagent: str) -> Json | None:
        """A `usage_update`. What is returned takes its place."""

    @abstractmethod
    async def turn_ended(self, session: SessionKey, result: object) -> None:
        """What is sent from here reaches the client before the result."""

    async def greeting(self, session: SessionKey) -> Json | None:
        """An update to follow the result that opens a session."""
        return None

    def is_answering(self) -> bool:
        return bool(self._requests or self._states.busy)

    def open_prompts(self, session: str | None = None) -> list[Request]:
        prompts = (request for request in self._requests if request.method == PROMPT)
        return [request for request in prompts if session in (None, request.session)]

    def send_update(self, session: SessionKey, update: Json) -> None:
        self.proxy.to_client.insert(
            encoded(update_message(session.id, in_version(update, self.version)))
        )

    def answer(self, request_id: RequestId, result: Json) -> None:
        self.proxy.to_client.insert(encoded({"id": request_id, "result": result}))

    def end_turns(self) -> None:
        """In the place of an agent that has been ended."""
        for request in self.open_prompts():
            self.answer(request.id, in_version({"stopReason": "cancelled"}, self.version))
        for session in self._states.busy & self.sessions.keys():
            idle: Json = {"sessionUpdate": "state_update", "state": "idle"}
            self.send_update(self.sessions[session], idle | {"stopReason": "cancelled"})

    async def from_client(self, message: Json, is_unusual: bool) -> Passed:
        method, params = text_at(message, "method"), message.get("params")
        session, request_id = text_at(params, "sessionId"), _id_of(message)
        is_prompt, cwd = starts_work(method, params), text_at(params, "cwd")
        if is_prompt or method in _LOADS:
            await self._wait_for_name()
        async with self._order:
            if method == _INITIALIZE and request_id is not None:
                self._is_named.clear()
            if (method in _LOADS and session) or (is_prompt and session not in self.sessions):
                await self._open(Loaded, session, cwd or self._likely_folder(session))
            if is_prompt and await self._refuses(method, params, request_id):
                return []
            if method and request_id is not None:
                detail = cwd or _model_asked(params)
                await self._remember(Request(request_id, method, session, detail, is_unusual))
        is_too_new = method == _INITIALIZE and count_at(params, "protocolVersion") > NEWEST_VERSION
        if is_too_new and isinstance(params, dict):
            return [message | {"params": params | {"protocolVersion": NEWEST_VERSION}}]
        return None

    async def _refuses(self, method: str, params: object, request_id: RequestId | None) -> bool:
        session = text_at(params, "sessionId")
        key = self.sessions[session] = self.sessions.pop(session)
        is_busy = session in self._states.busy
        # A prompt without an id gets no answer, and so has no end, just as steering. In version 2,
        # one that comes during a turn may end with it.
        is_steering = method != PROMPT or request_id is None or is_busy
        prompt = PromptArrived(key, is_steering, is_slash_command=is_slash_command(params))
        result = await self.prompted(prompt, method)
        if result is None and self.version >= 2:
            self._states.admit(session, begins_turn=not is_steering)
        elif result is not None and request_id is not None:
            if method == PROMPT:
                result = in_version(result, self.version)
            self.answer(request_id, result)
            for update in updates_for_refusal(result, params, is_busy):
                self.send_update(key, update)
        return result is not None

    async def from_agent(self, message: Json, is_unusual: bool) -> Passed:
        async with self._order:
            if message.get("method") == "session/update":
                return await self._updated(message)
            if "method" in message:
                return None
            request_id, has_failed = _id_of(message), "error" in message
            if request_id is None and has_failed:
                request = next((each for each in self._requests if each.is_unusual), None)
            else:
                request = next((each for each in self._requests if each.id == request_id), None)
            if request is None:
                return None
            self._requests.remove(request)
            result = message.get("result")
            await self._answered(request, result, has_failed)
            key = self.sessions.get(text_at(result, "sessionId") or request.session)
            is_opening = request.method in (_NEW, _FORK, *_LOADS) and not has_failed
            if is_opening and key and (update := await self.greeting(key)):
                return [message, update_message(key.id, in_version(update, self.version))]
        return None

    async def _wait_for_name(self) -> None:
        """A script may send on before `initialize` is answered, and a session is its agent's."""
        if not self._is_named.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_named.wait(), NAME_SECONDS)
            self._is_named.set()

    async def _remember(self, request: Request) -> None:
        if len(self._requests) >= MAX_REQUESTS:
            # The agent never answers these, and the oldest is taken to have failed.
            await self._answered(self._requests.popleft(), None, has_failed=True)
        self._requests.append(request)

    async def _updated(self, message: Json) -> Passed:
        params = message.get("params")
        session, update = text_at(params, "sessionId"), member(params, "update")
        if not (session and isinstance(params, dict) and isinstance(update, dict)):
            return None
        if update.get("sessionUpdate") == "usage_update":
            parent = self._parent_of(session)
            if (parent or session) not in self.sessions:
                await self._open(
                    Described, parent or session, self._likely_folder(parent or session)
                )
            key = self.sessions[parent or session]
            if changed := await self.used(key, update, session if parent else ""):
                return [message | {"params": params | {"update": changed}}]
        elif update.get("sessionUpdate") == "state_update" and session in self.sessions:
            await self._state_changed(self.sessions[session], update)
        elif session in self.sessions and tells_of_failure(update):
            await self.changed(TurnFailed(self.sessions[session]))
        elif session in self.sessions:
            await self._note_options(self.sessions[session], update)
        return None

    async def _state_changed(self, key: SessionKey, update: Json) -> None:
        """In version 2 these begin and end a turn, and a prompt's result only acknowledges it."""
        if self.version < 2:
            return
        if update.get("state") != "idle":
            if begun := self._states.run(key):
                await self.changed(begun)
        elif self._states.rest(key.id, has_reason="stopReason" in update):
            await self.turn_ended(key, update)
            await self._close_if_due(key.id)

    async def _note_options(self, key: SessionKey, body: object, asked_model: str = "") -> None:
        model, tier, title = model_in(body) or asked_model, tier_in(body), title_in(body)
        if model or tier is not None or title:
            await self.changed(Described(key, Who(model=model), tier=tier, title=title))

    def _parent_of(self, session: str) -> str:
        """Empty unless it is a subagent's session, which the client never hears announced."""
        if session in self._folders:
            return ""
        if session not in self._parents:
            named = session.partition(_CHILD_MARK)[0]
            prompted = [request.session for request in self.open_prompts()] or [*self._states.busy]
            candidates = [named] if named in self._folders else prompted or list(self.sessions)
            # A session that is being made can report before its own announcement.
            is_being_made = any(each.method in (_NEW, _FORK) for each in self._requests)
            if not candidates or (is_being_made and named not in self._folders):
                return ""
            self._parents[session] = candidates[-1]
        return self._parents[session]

    def _likely_folder(self, session: str) -> str:
        """For a session that comes without one: where it was, or else where the client last was."""
        being_made = [each.detail for each in self._requests if each.method in (_NEW, _FORK)]
        folders = [os.getcwd(), *self._folders.values(), *filter(None, being_made)]
        return self._folders.get(session) or folders[-1]

    async def _answered(self, request: Request, result: object, has_failed: bool) -> None:
        method, session = request.method, request.session
        if method == _INITIALIZE:
            name = text_at(result, "agentInfo", "name") or text_at(result, "info", "name")
            self.agent, self.version = name or self.agent, count_at(result, "protocolVersion") or 1
            self._is_named.set()
        if method in (_NEW, _FORK) and (session := text_at(result, "sessionId")):
            kind: Opening = Created if method == _NEW else Loaded
            has_reported_already = session in self.sessions and method == _NEW
            parent = self.key_of(request.session) if method == _FORK else None
            kind = Described if has_reported_already else kind
            await self._open(kind, session, request.detail, parent)
        if (key := self.sessions.get(session)) is None:
            return
        asked_model = request.detail if method.startswith("session/set_") else ""
        if method == PROMPT:
            if self.version < 2 or (has_failed and self._states.reject(session)):
                await self.turn_ended(key, result)
        elif has_failed:
            return
        elif method in _CLOSES:
            self._closing.add(session)
        else:
            await self._note_options(key, result, asked_model)
        await self._close_if_due(session)

    async def _open(
        self, kind: Opening, session: str, cwd: str, forked_from: SessionKey | None = None
    ) -> None:
        who = await asyncio.to_thread(who_at, cwd or os.getcwd(), self.agent)
        folder, command = who.folder, self.proxy.child.command
        key = self.sessions[session] = self.sessions.get(session) or self.key_of(session)
        self._folders[session] = folder
        self._closing.discard(session)
        await self.changed(Loaded(key, who, forked_from) if kind is Loaded else kind(key, who))
        if agent := agents.agent_of(self.agent, command):
            place = Place(session, folder, agents.environment_of(command, os.environ), now_ms())
            has_past = kind is Loaded
            since_ms = 0 if kind is Created else place.opened_ms
            await self.follow_log(key, Trail(agent, self.agent, place, who, since_ms, has_past))

    async def _close_if_due(self, session: str) -> None:
        """A session stays until its last turn is over, as that turn's cost may still come."""
        has_turn = self.open_prompts(session) or session in self._states.busy
        if session in self._closing and not has_turn:
            await self._close(session)

    async def _close(self, session: str) -> None:
        self._closing.discard(session)
        await self.changed(Closed(self.sessions.pop(session)))
        self._parents = {child: each for child, each in self._parents.items() if each != session}
        if len(self._folders) > len(self.sessions) + MAX_CLOSED:
            del self._folders[next(each for each in self._folders if each not in self.sessions)]


def _id_of(message: Json) -> RequestId | None:
    request_id = message.get("id")
    return request_id if isinstance(request_id, RequestId) else None


def _model_asked(params: object) -> str:
    is_model = text_at(params, "configId") == "model"
    return text_at(params, "value") if is_model else text_at(params, "modelId")
