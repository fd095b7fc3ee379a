"""Follows an ACP conversation, and tells a subclass of its sessions and turns."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter.acp.incoming import PROMPT, STEERING, model_in
from hydra_budgeter.acp.shapes import Json, member, text_at
from hydra_budgeter.core.events import Closed, Created, Described, Loaded
from hydra_budgeter.core.identity import SessionKey, Who
from hydra_budgeter.home import real_folder
from hydra_budgeter.wrap.inspector import Passed, encoded
from hydra_budgeter.wrap.proxy import Proxy

_INITIALIZE = "initialize"
_NEW = "session/new"
_FORK = "session/fork"
_LOADS = ("session/load", "session/resume")
_CLOSES = ("session/close", "session/delete")
_CHILD_MARK = ":subagent:"
"""Codex names a subagent's session after its parent's, with this between them."""
MAX_REQUESTS = 10_000
MAX_CLOSED = 1000
NAME_SECONDS = 30.0

RequestId = str | int | float
Change = Created | Loaded | Described | Closed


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
    async def prompted(self, session: SessionKey, is_steering: bool) -> Json | None:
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
        return bool(self._requests)

    def open_prompts(self, session: str | None = None) -> list[Request]:
        prompts = (request for request in self._requests if request.method == PROMPT)
        return [request for request in prompts if session in (None, request.session)]

    def send_update(self, session: SessionKey, update: Json) -> None:
        self.proxy.to_client.insert(encoded(update_message(session.id, update)))

    def answer(self, request_id: RequestId, result: Json) -> None:
        self.proxy.to_client.insert(encoded({"id": request_id, "result": result}))

    async def from_client(self, message: Json, is_unusual: bool) -> Passed:
        method, params = text_at(message, "method"), message.get("params")
        session, request_id = text_at(params, "sessionId"), _id_of(message)
        is_prompt, cwd = method in (PROMPT, STEERING), text_at(params, "cwd")
        if is_prompt or method in _LOADS:
            await self._wait_for_name()
        async with self._order:
            if method == _INITIALIZE and request_id is not None:
                self._is_named.clear()
            if (method in _LOADS and session) or (is_prompt and session not in self.sessions):
                await self._open(Loaded, session, cwd or self._likely_folder(session))
            if is_prompt:
                key = self.sessions[session] = self.sessions.pop(session)
                # A prompt without an id gets no answer, and so has no end, just as steering.
                if result := await self.prompted(key, method == STEERING or request_id is None):
                    if request_id is not None:
                        self.answer(request_id, result)
                    return []
            if method and request_id is not None:
                detail = cwd or _model_asked(params)
                await self._remember(Request(request_id, method, session, detail, is_unusual))
        return None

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
                return [message, update_message(key.id, update)]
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
        elif session in self.sessions and (model := model_in(update)):
            await self.changed(Described(self.sessions[session], Who(model=model)))
        return None

    def _parent_of(self, session: str) -> str:
        """Empty unless it is a subagent's session, which the client never hears announced."""
        if session in self._folders:
            return ""
        if session not in self._parents:
            named = session.partition(_CHILD_MARK)[0]
            prompted = [request.session for request in self.open_prompts()]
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
            self.agent = text_at(result, "agentInfo", "name") or self.agent
            self._is_named.set()
        if method in (_NEW, _FORK) and (session := text_at(result, "sessionId")):
            kind = Created if method == _NEW else Loaded
            has_reported_already = session in self.sessions and method == _NEW
            await self._open(Described if has_reported_already else kind, session, request.detail)
        if (key := self.sessions.get(session)) is None:
            return
        asked_model = request.detail if method.startswith("session/set_") else ""
        if method == PROMPT:
            await self.turn_ended(key, result)
        elif has_failed:
            return
        elif method in _CLOSES:
            self._closing.add(session)
        elif model := model_in(result) or asked_model:
            await self.changed(Described(key, Who(model=model)))
        # A session stays until its last prompt is answered, as that turn's cost may still come.
        if session in self._closing and not self.open_prompts(session):
            await self._close(session)

    async def _open(self, kind: type[Created | Loaded | Described], session: str, cwd: str) -> None:
        folder = await asyncio.to_thread(real_folder, cwd or os.getcwd())
        key = self.sessions[session] = self.sessions.get(session) or self.key_of(session)
        self._folders[session] = folder
        self._closing.discard(session)
        await self.changed(kind(key, Who(self.agent, folder=folder)))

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
