"""Follows an ACP conversation, and tells a subclass of its sessions and turns."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.acp.incoming import (
    CANCEL,
    PROMPT,
    is_slash_command,
    model_in,
    starts_work,
    tells_of_failure,
    tier_in,
    title_in,
)
from hydra_budgeter.acp.outgoing import CANCELLED, in_version
from hydra_budgeter.acp.shapes import Json, count_at, member, text_at
from hydra_budgeter.agents.common.agent import LogLocation
from hydra_budgeter.agents.common.environment import environment_of
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.session.events import (
    Closed,
    Created,
    Described,
    Loaded,
    PromptArrived,
    TurnFailed,
    TurnFound,
    TurnStarted,
)
from hydra_budgeter.guard.follower import LogSource
from hydra_budgeter.home import now_ms
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.inspector import Arrival, Passed, encoded
from hydra_budgeter.wrap.proxy import OWN_ID, Proxy
from hydra_budgeter.wrap.states import States, updates_for_refusal

_INITIALIZE = "initialize"
_NEW = "session/new"
_FORK = "session/fork"
_LOADS = ("session/load", "session/resume")
_CLOSES = ("session/close", "session/delete")
CANCEL_REQUEST = "$/cancel_request"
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


class PendingRequest(NamedTuple):
    """One that the agent has yet to answer."""

    id: RequestId
    method: str
    session: str
    detail: str
    """The folder of a new session, or the model that was asked for."""
    is_unusual: bool
    """It was in a batch, or too large or deep to parse, so the agent may not find its id."""


Verdict = Json | None
"""A result answers a prompt in the agent's place, and None lets the agent have it."""


@dataclass(eq=False)
class Gated:
    """A request that has to pass the gate."""

    session: SessionKey
    message: Json
    arrival: Arrival
    is_steering: bool
    is_cancelled: bool = False

    @property
    def method(self) -> str:
        return text_at(self.message, "method")


def update_message(session: str, update: Json) -> Json:
    return {"method": "session/update", "params": {"sessionId": session, "update": update}}


class Conversation(ABC):
    """Knows which requests are open and which sessions exist, and nothing about money."""

    edits_updates = False
    gates_prompts = False

    def __init__(self, proxy: Proxy) -> None:
        self.proxy = proxy
        self.agent, self._agents_version = os.path.basename(proxy.child.command[0]), ""
        """Until it names itself."""
        self.version = 1
        self._states = States()
        self.sessions: dict[str, SessionKey] = {}
        """The open ones, with the one that was last opened or prompted at the end."""
        self._folders: dict[str, str] = {}
        """Of the open sessions, and of the last ones to close."""
        self._parents: dict[str, str] = {}
        self._requests: deque[PendingRequest] = deque()
        self._closing: set[str] = set()
        self._kept: list[Gated] = []
        """The prompts whose verdicts are still to come."""
        self._keeping = Tasks()
        self._order = asyncio.Lock()
        self._is_named = asyncio.Event()
        self._is_named.set()

    @abstractmethod
    def key_of(self, session: str) -> SessionKey: ...

    @abstractmethod
    async def changed(self, change: Change) -> None: ...

    @abstractmethod
    async def follow_log(self, session: SessionKey, source: LogSource) -> None: ...

    @abstractmethod
    async def prompted(self, prompt: PromptArrived, method: str) -> Verdict | Awaitable[Verdict]:
        """A prompt that `may_wait` is kept for as long as its verdict takes."""

    @abstractmethod
    async def used(self, session: SessionKey, update: Json, subagent: str) -> Json | None:
        """A `usage_update`. What is returned takes its place."""

    @abstractmethod
    async def turn_ended(self, session: SessionKey, result: object) -> None:
        """What is sent from here reaches the client before the result."""

    async def greeting(self, session: SessionKey) -> Json | None:
        """An update to follow the result that opens a session."""
        return None

    async def cancelled(self, session: SessionKey) -> None:
        """The client has cancelled, in a session that has a prompt kept."""
        return

    async def client_left(self) -> None:
        """No prompt can reach the agent any more."""
        return

    def client_answered(self, request_id: str, result: object) -> None:
        """For a request of the proxy's own."""
        return

    async def answer_kept(self, seconds: float) -> None:
        """Return once each kept prompt that has its verdict has been answered."""
        await self._keeping.finish(seconds)

    def is_answering(self) -> bool:
        return bool(self._requests or self._states.busy)

    def open_prompts(self, session: str | None = None) -> list[PendingRequest]:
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
            self.answer(request.id, in_version(CANCELLED, self.version))
        for session in self._states.busy & self.sessions.keys():
            idle: Json = {"sessionUpdate": "state_update", "state": "idle"}
            self.send_update(self.sessions[session], idle | CANCELLED)

    async def from_client(self, message: Json, arrival: Arrival) -> Passed:
        method, params = text_at(message, "method"), message.get("params")
        session, request_id = text_at(params, "sessionId"), _id_of(message)
        is_prompt, cwd = starts_work(method, params), text_at(params, "cwd")
        if not method and isinstance(request_id, str) and request_id.startswith(OWN_ID):
            self.client_answered(request_id, message.get("result"))
            return []
        if is_prompt or method in _LOADS:
            await self._wait_for_name()
        async with self._order:
            if method == _INITIALIZE and request_id is not None:
                self._is_named.clear()
            if (method in _LOADS and session) or (is_prompt and session not in self.sessions):
                await self._open(Loaded, session, cwd or self._likely_folder(session))
            if is_prompt and not await self._admits(message, arrival):
                return []
            if method in (CANCEL, CANCEL_REQUEST):
                await self._cancel_kept(session, member(params, "requestId"))
            await self._remember(message, arrival)
        is_too_new = method == _INITIALIZE and count_at(params, "protocolVersion") > NEWEST_VERSION
        if is_too_new and isinstance(params, dict):
            return [message | {"params": params | {"protocolVersion": NEWEST_VERSION}}]
        return None

    async def _admits(self, message: Json, arrival: Arrival) -> bool:
        """False for a prompt that is refused, or kept."""
        method, params = text_at(message, "method"), message.get("params")
        session = text_at(params, "sessionId")
        key = self.sessions[session] = self.sessions.pop(session)
        # A prompt without an id gets no answer, and so has no end, just as steering. In version 2,
        # one that comes during a turn may end with it.
        is_steering = method != PROMPT or _id_of(message) is None or session in self._states.busy
        may_wait = bool(arrival.line) and not is_steering
        # In version 2, a prompt that waits behind another of its session joins that one's turn.
        is_steering |= self.version >= 2 and any(each.session == key for each in self._kept)
        is_slash = is_slash_command(params)
        prompt = PromptArrived(key, is_steering, is_slash_command=is_slash, may_wait=may_wait)
        verdict = await self.prompted(prompt, method)
        gated = Gated(key, message, arrival, is_steering)
        if isinstance(verdict, Awaitable):
            self._kept.append(gated)
            self._keeping.spawn(self._keep(gated, verdict))
            return False
        self._conclude(gated, verdict)
        return verdict is None

    async def _keep(self, gated: Gated, coming: Awaitable[Verdict]) -> None:
        verdict = await coming
        async with self._order:
            self._kept.remove(gated)
            if verdict is None and (gated.is_cancelled or not self.proxy.to_agent.is_open):
                # It was admitted a moment too late.
                verdict = CANCELLED
                if not gated.is_steering:
                    await self.turn_ended(gated.session, verdict)
            self._conclude(gated, verdict)
            if verdict is None:
                await self._remember(gated.message, gated.arrival)
                self.proxy.to_agent.insert(gated.arrival.line.rstrip(b"\n") + b"\n")

    async def _cancel_kept(self, session: str, request_id: object) -> None:
        """By their session, or by the id of one of them."""
        meant = {
            gated.session
            for gated in self._kept
            if gated.session.id == session or _id_of(gated.message) == request_id
        }
        for gated in self._kept:
            gated.is_cancelled |= gated.session in meant
        for key in meant:
            await self.cancelled(key)

    def _conclude(self, gated: Gated, verdict: Verdict) -> None:
        key, request_id = gated.session, _id_of(gated.message)
        if verdict is None and self.version >= 2:
            self._states.admit(key.id, begins_turn=not gated.is_steering)
        elif verdict is not None and request_id is not None:
            result = in_version(verdict, self.version) if gated.method == PROMPT else verdict
            self.answer(request_id, result)
            is_busy = key.id in self._states.busy
            for update in updates_for_refusal(result, gated.message.get("params"), is_busy):
                self.send_update(key, update)

    async def from_agent(self, message: Json, arrival: Arrival) -> Passed:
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

    async def _remember(self, message: Json, arrival: Arrival) -> None:
        """Only a request will be answered."""
        method, params = text_at(message, "method"), message.get("params")
        if not method or (request_id := _id_of(message)) is None:
            return
        session = text_at(params, "sessionId")
        detail = text_at(params, "cwd") or _model_asked(params)
        if len(self._requests) >= MAX_REQUESTS:
            # The agent never answers these, and the oldest is taken to have failed.
            await self._answered(self._requests.popleft(), None, has_failed=True)
        self._requests.append(
            PendingRequest(request_id, method, session, detail, arrival.is_unusual)
        )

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
            await self.changed(Described(key, SpendLabels(model=model), tier=tier, title=title))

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

    async def _answered(self, request: PendingRequest, result: object, has_failed: bool) -> None:
        method, session = request.method, request.session
        if method == _INITIALIZE:
            about = member(result, "agentInfo") or member(result, "info")
            name, self._agents_version = text_at(about, "name"), text_at(about, "version")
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
        labels = await asyncio.to_thread(labels_at, cwd or os.getcwd(), self.agent)
        folder, command = labels.folder, self.proxy.child.command
        key = self.sessions[session] = self.sessions.get(session) or self.key_of(session)
        self._folders[session] = folder
        self._closing.discard(session)
        await self.changed(
            Loaded(key, labels, forked_from) if kind is Loaded else kind(key, labels)
        )
        if agent := agents.agent_of(self.agent, command):
            await self.changed(Described(key, version=self._agents_version))
            environment = environment_of(command, self.proxy.child.environment)
            place = LogLocation(session, folder, environment, now_ms())
            has_past = kind is Loaded
            since_ms = 0 if kind is Created else place.opened_ms
            await self.follow_log(
                key, LogSource(agent, self.agent, place, labels, since_ms, has_past)
            )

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
