"""Follows an ACP conversation, and tells a subclass of its sessions and turns."""

import asyncio
import os
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from hydra_budgeter.core.counting import member, text_at
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.acp import STEERING, Json, model_in
from hydra_budgeter.home import real_folder
from hydra_budgeter.wrap.proxy import Passed, Proxy, encoded

_NEW = "session/new"
_FORK = "session/fork"
_LOADS = ("session/load", "session/resume")
_PROMPT = "session/prompt"
_CLOSES = ("session/close", "session/delete")
MAX_REQUESTS = 10_000

Opening = Literal["new", "loaded", "met"]
"""A session is met when its updates come unannounced, as a subagent's or a closed one's do."""


class Request(NamedTuple):
    method: str
    session: str
    detail: str
    """The folder of a new session, or the model that was asked for."""


def update_message(session: str, update: Json) -> Json:
    return {"method": "session/update", "params": {"sessionId": session, "update": update}}


class Conversation(ABC):
    edits_updates = False

    def __init__(self, proxy: Proxy) -> None:
        self.proxy = proxy
        self.agent = os.path.basename(proxy.child.command[0])
        """Until it names itself."""
        self.sessions: set[str] = set()
        self._requests: dict[str | float, Request] = {}
        self._closing: set[str] = set()
        self._order = asyncio.Lock()

    @abstractmethod
    async def opened(self, session: str, who: Who, how: Opening) -> None: ...

    @abstractmethod
    def model_chosen(self, session: str, model: str) -> None: ...

    @abstractmethod
    async def prompted(self, session: str, is_steering: bool) -> Json | None:
        """A result, to answer the prompt in the agent's place."""

    @abstractmethod
    async def used(self, session: str, update: Json) -> Json | None:
        """A `usage_update`. What is returned takes its place."""

    @abstractmethod
    async def turn_ended(self, session: str, result: object) -> None:
        """What is sent from here reaches the client before the result."""

    @abstractmethod
    def closed(self, session: str) -> None: ...

    def greeting(self, session: str) -> Json | None:
        """An update to follow the result that opens a session."""
        return None

    def is_answering(self) -> bool:
        return bool(self._requests)

    def open_prompts(self, session: str | None = None) -> list[str | float]:
        return [
            request_id
            for request_id, request in self._requests.items()
            if request.method == _PROMPT and session in (None, request.session)
        ]

    def send_update(self, session: str, update: Json) -> None:
        self.proxy.to_client.insert(encoded(update_message(session, update)))

    async def from_client(self, message: Json) -> Passed:
        request_id, params = message.get("id"), message.get("params")
        method, session = text_at(message, "method"), text_at(params, "sessionId")
        if not method or not isinstance(request_id, (str, int, float)):
            return None
        async with self._order:
            cwd = text_at(params, "cwd")
            if session and (
                method in _LOADS or (method == _PROMPT and session not in self.sessions)
            ):
                await self._open(session, cwd, "", "loaded")
            is_prompt = method in (_PROMPT, STEERING) and session in self.sessions
            if is_prompt and (result := await self.prompted(session, method == STEERING)):
                self.proxy.to_client.insert(encoded({"id": request_id, "result": result}))
                return []
            if len(self._requests) >= MAX_REQUESTS:  # of an agent that never answers them
                del self._requests[next(iter(self._requests))]
            self._requests[request_id] = Request(method, session, cwd or _model_asked(params))
        return None

    async def from_agent(self, message: Json) -> Passed:
        async with self._order:
            if message.get("method") == "session/update":
                return await self._updated(message)
            request_id = message.get("id")
            if "method" in message or not isinstance(request_id, (str, int, float)):
                return None
            if (request := self._requests.pop(request_id, None)) is None:
                return None
            result = message.get("result")
            await self._answered(request, result, "error" in message)
            session = text_at(result, "sessionId") or request.session
            is_opening = request.method in (_NEW, _FORK, *_LOADS) and "error" not in message
            if is_opening and session in self.sessions and (update := self.greeting(session)):
                return [message, update_message(session, update)]
        return None

    async def _updated(self, message: Json) -> Passed:
        params = message.get("params")
        session, update = text_at(params, "sessionId"), member(params, "update")
        if not (session and isinstance(params, dict) and isinstance(update, dict)):
            return None
        if update.get("sessionUpdate") == "usage_update":
            if session not in self.sessions:
                await self._open(session, "", "", "met")
            if changed := await self.used(session, update):
                return [message | {"params": params | {"update": changed}}]
        elif session in self.sessions and (model := model_in(update)):
            self.model_chosen(session, model)
        return None

    async def _answered(self, request: Request, result: object, has_failed: bool) -> None:
        method, session, detail = request
        if method == "initialize":
            self.agent = text_at(result, "agentInfo", "name") or self.agent
        if method in (_NEW, _FORK) and (session := text_at(result, "sessionId")):
            await self._open(
                session, detail, model_in(result), "new" if method == _NEW else "loaded"
            )
        if session not in self.sessions:
            return
        if method == _PROMPT:
            await self.turn_ended(session, result)
        elif has_failed:
            return
        elif method in _CLOSES:
            self._closing.add(session)
        elif model := model_in(result) or (detail if method.startswith("session/set_") else ""):
            self.model_chosen(session, model)
        if session in self._closing and not self.open_prompts(session):  # whose cost may follow
            self._closing.discard(session)
            self.sessions.discard(session)
            self.closed(session)

    async def _open(self, session: str, cwd: str, model: str, how: Opening) -> None:
        folder = await asyncio.to_thread(real_folder, cwd or os.getcwd())
        self.sessions.add(session)
        self._closing.discard(session)
        await self.opened(session, Who(self.agent, model, folder), how)


def _model_asked(params: object) -> str:
    is_model = text_at(params, "configId") == "model"
    return text_at(params, "value") if is_model else text_at(params, "modelId")
