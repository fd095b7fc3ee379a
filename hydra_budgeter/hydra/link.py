"""One connection to the daemon: the handshake, and an answer to every request."""

import asyncio
import logging
from functools import partial
from typing import NamedTuple

from hydra_budgeter.acp.methods import CANCEL, PROMPT
from hydra_budgeter.acp.shapes import Json, member, text_at
from hydra_budgeter.agents.common.acp_messages import GATED, starts_work
from hydra_budgeter.core.session.effects import Tell
from hydra_budgeter.core.session.events import ClientJoined, Stopping
from hydra_budgeter.guard.guard import Guard, Host
from hydra_budgeter.hydra import slash
from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.hydra.feed import Feed
from hydra_budgeter.hydra.gate import CONTINUE, PATIENCE_SECONDS, Gate
from hydra_budgeter.hydra.live_sessions import Followed, LiveSessions
from hydra_budgeter.hydra.messages import Messages
from hydra_budgeter.hydra.sweep import Sweep
from hydra_budgeter.hydra.wire import CallError, Wire
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.version import __version__

log = logging.getLogger(__name__)

HANDSHAKE_SECONDS = 10.0
_FIRST_LOOK_SECONDS = 2.0
_LAST_READINGS_SECONDS = 0.2
"""When a connection ends, the readings that it has received get this long to be counted."""
_NEW_SESSION_PAUSES_SECONDS = (0.005, 0.01, 0.02, 0.05, 0.1)
"""hydra announces a new session a moment before it can describe it."""


class Wanted(NamedTuple):
    """The settings that decide what is intercepted."""

    feed: str
    keeps_prompts: bool


class Link:
    """Routes what the daemon sends, and answers each of its requests."""

    def __init__(self, guard: Guard, host: Host, wire: Wire, endpoint: Endpoint) -> None:
        self._guard, self._wire, self._endpoint = guard, wire, endpoint
        self._sessions = LiveSessions(guard, host, wire, endpoint)
        self._tasks, self._upkeep = self._sessions.tasks, Tasks()
        self._feed = Feed(guard, self._sessions)
        self.messages = Messages(self._sessions)
        self._sweep = Sweep(guard, self._sessions)
        self._caught_up = asyncio.Event()
        self._offers_attach = False
        self._gate = Gate(guard, self._sessions, self._feed, self.messages, self._caught_up)
        self._declared = self._wanted()

    async def serve(self, folders_changed: asyncio.Event) -> None:
        """Serves until the connection ends. Raises CallError if the handshake fails."""
        reader = self._upkeep.spawn(self._wire.read(self._handle))
        try:
            await self._shake_hands()
            self.follow_settings()
            self._upkeep.spawn(self._follow_sessions())
            self._upkeep.spawn(self._sweep.follow_new_folders(folders_changed))
            self._upkeep.spawn(self.messages.flags.clear_stale())
            await asyncio.shield(reader)
        finally:
            await self._gate.turn_away()
            await self._tasks.finish(_LAST_READINGS_SECONDS)
            self._upkeep.cancel()
            await self._guard.handle(Stopping())

    def follow_settings(self) -> None:
        if self._wanted() != self._declared:
            self._declared = self._wanted()
            self._upkeep.spawn(self._change_intercepts())

    def _wanted(self) -> Wanted:
        settings = self._guard.settings
        return Wanted(settings.feed, settings.rules.may_keep_prompts)

    async def _shake_hands(self) -> None:
        info = {"name": self._endpoint.name, "version": __version__}
        hello: Json = {"protocolVersion": 1, "clientCapabilities": {}, "clientInfo": info}
        result = await self._wire.call("initialize", hello, HANDSHAKE_SECONDS)
        offer = member(result, "agentCapabilities", "sessionCapabilities", "attach")
        self._offers_attach = self.messages.can_broadcast = offer not in (None, False)
        await self._declare()
        await self._guard.set_connected(True)
        self._upkeep.spawn(self._register_commands())

    async def _declare(self) -> None:
        uses_attach = self._offers_attach and self._declared.feed == "auto"
        intercepts = [f"request:{PROMPT}", "lifecycle:session.opened", "lifecycle:session.closed"]
        if not uses_attach:
            # This is a last resort, as it can hang a streaming session.
            intercepts.insert(1, "response:session/update")
        if self._offers_attach:
            intercepts.append("lifecycle:session.starting")
            intercepts += [f"request:{method}" for method in GATED if method != PROMPT]
        self._gate.hears_cancels = self._offers_attach and self._declared.keeps_prompts
        if self._gate.hears_cancels:
            # Cancels are intercepted only if needed, as each then waits for the guard's answer.
            intercepts.append(f"request:{CANCEL}")
        self._sessions.uses_attach = uses_attach
        await self._guard.set_can_cancel(uses_attach)
        await self._wire.call(
            "hydra-acp/transformer/initialize", {"intercepts": intercepts}, HANDSHAKE_SECONDS
        )
        log.info("Connected to hydra, with the %s feed.", "attach" if uses_attach else "intercept")

    async def _change_intercepts(self) -> None:
        """Declares them again on this connection, because reconnecting would admit prompts."""
        # The new feed won't tell what the old one has missed. So each session's records are read
        # again: before any prompt that comes meanwhile, and once the session is joined anew.
        for followed in self._sessions.followed.values():
            followed.is_known = False
        await self._declare()
        for followed in list(self._sessions.followed.values()):
            # A chain keeps the intercepts that it was joined with.
            followed.is_joined = followed.is_known = False
            self._sweep.consider(followed.id)

    async def _register_commands(self) -> None:
        try:
            await self._wire.call("hydra-acp/commands/register", {"commands": slash.VERBS})
        except CallError as error:
            log.info("This daemon has no slash commands (%s).", error)
        else:
            self._sessions.slash = f"/hydra {self._endpoint.name.removeprefix('hydra-acp-')}"

    async def _follow_sessions(self) -> None:
        # Live sessions are joined at once, as reading many records can take a while.
        first_look = self._upkeep.spawn(self._sweep.look_at_all())
        try:
            async with self._guard.catching_up():
                await asyncio.wait([first_look], timeout=_FIRST_LOOK_SECONDS)
        finally:
            self._caught_up.set()
            self._upkeep.spawn(self._sweep.follow_the_list())

    async def _handle(self, method: str, params: object, request_id: object) -> None:
        # The id in `envelope` is the agent's own, and not hydra's.
        session_id = text_at(params, "sessionId")
        is_intercepted = method == "transformer/message"
        if request_id is None:
            pass
        elif is_intercepted and _is_prompt(params):
            self._tasks.spawn(self._gate.judge(self._sessions.get(session_id), request_id, params))
            return
        elif is_intercepted:
            await self._wire.answer(request_id, CONTINUE)
            if text_at(params, "method") == CANCEL and session_id in self._sessions.followed:
                self._gate.cancel(self._sessions.followed[session_id])
        elif method == "commands/invoke":
            self._tasks.spawn(self._command(self._sessions.get(session_id), params, request_id))
        else:
            # A declined permission request is then decided by the user's own client.
            await self._wire.decline(request_id)
        if session_id:
            self._notified(method, session_id, params)

    def _notified(self, method: str, session_id: str, params: object) -> None:
        sessions = self._sessions
        event = text_at(params, "event") if method == "transformer/session_event" else ""
        if method == "session/update":
            if sessions.uses_attach or text_at(params, "update", "sessionUpdate") != "usage_update":
                self._feed.on_update(session_id, member(params, "update"))
        elif method == "transformer/message" and not sessions.uses_attach:
            self._feed.on_update(session_id, member(params, "envelope", "update"))
        elif method == "session/closed" or event == "session.closed":
            if (followed := sessions.followed.get(session_id)) and not followed.is_closed:
                sessions.close(followed)
        elif event == "session.starting":
            followed = sessions.get(session_id)
            # The join is not queued, because a prompt may be close behind.
            self._tasks.spawn(sessions.try_to_join(session_id))
            sessions.in_order(followed, partial(self._opened, is_new=False))
        elif event == "session.opened":
            is_new = member(params, "payload") is not None
            if is_new or not (self._offers_attach or session_id in sessions.joining):
                sessions.in_order(sessions.get(session_id), partial(self._opened, is_new=is_new))
            elif session_id not in sessions.joining and session_id not in sessions.followed:
                # It was live before this connection, or it has woken.
                self._sweep.consider(session_id)

    async def _opened(self, followed: Followed, is_new: bool) -> None:
        followed.is_joined = True
        if followed.is_greeted:
            return
        followed.is_greeted, followed.clients = True, 0
        for pause in _NEW_SESSION_PAUSES_SECONDS:
            if await self._sessions.learn(followed) or not self._offers_attach:
                break
            await asyncio.sleep(pause)
        await self._caught_up.wait()
        for effect in await self._guard.handle(
            ClientJoined(followed.key, awaits_history=not is_new)
        ):
            if isinstance(effect, Tell):
                await self.messages.greet(followed, effect, is_new)

    async def _command(self, followed: Followed, params: object, request_id: object) -> None:
        text = "The budgeter could not do that; its log says why."
        try:
            async with asyncio.timeout(2 * PATIENCE_SECONDS):
                async with followed.order:
                    if not followed.is_attached:
                        await self._sessions.learn(followed)
                verb, arguments = text_at(params, "verb"), text_at(params, "args")
                command = self._sessions.command_for(followed)
                text = await slash.invoke(self._guard, followed, verb, arguments, command)
        finally:
            await self._wire.answer(request_id, {"text": text})


def _is_prompt(params: object) -> bool:
    is_request = member(params, "phase") != "response"
    return is_request and starts_work(text_at(params, "method"), member(params, "envelope"))
