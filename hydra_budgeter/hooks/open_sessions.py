"""The sessions that have had a hook, from their first until their agents have gone."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Moment
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import Notice, Tell, Warn
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.hooks.agent_process import AgentProcess
from hydra_budgeter.hooks.caller import Caller
from hydra_budgeter.hooks.wire import HookRequest
from hydra_budgeter.store.claims import is_claimed
from hydra_budgeter.tasks import Tasks

IDLE_SECONDS = 600.0
"""A session without a hook or a turn for this long is let go. Its next hook opens it again."""
_REST_SECONDS = 5.0
"""Longer than a prompt takes to be judged."""
_IDLE_LOOK_SECONDS = 5.0
"""How often a session without a turn is looked at. It holds no money, so there is no hurry."""
_TOOL_MS = 60_000
"""A session's first hook may be in the middle of a turn. Its call counts if it is this recent."""
_BEFORE_TURN = (Moment.OPENING, Moment.PROMPT, Moment.COMPACTION)


@dataclass(eq=False)
class OpenSession:
    """One such session. Its turn and its money are the guard's."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Taken to open it and to close it."""
    key: SessionKey | None = None
    """None until it is open."""
    process: AgentProcess | None = None
    has_host: bool = False
    hooked_at: float = 0.0
    looked_at: float = 0.0
    untold: list[Warn | Notice | Tell] = field(default_factory=list)
    """A session can be told something only in a reply to one of its hooks."""
    prompter: Caller | None = None
    """The hook of a prompt that is being judged, or that waits for room."""
    known_problems: set[str] = field(default_factory=set)
    known_fault: str = ""
    untold_stop: str = ""
    """Why a hook is ending or holding its turn. The agent can't show that until the turn ends."""
    has_unused_model: bool = False
    """A hook has named a model that no call has used yet. The session stays open to keep it."""
    hooks_tell_of_calls: bool | None = None
    """Whether a thread without a log can be counted by its hooks. None until that is seen."""
    inherited_model: str = ""
    """The model of the session that its process has just closed, as when the user clears it."""


class OpenSessions:
    """Each has a lock of its own, so one that is slow to open keeps no other waiting."""

    def __init__(
        self, home: Home, guard: Guard, report: Callable[[events.Event], Awaitable[object]]
    ) -> None:
        self._home, self._guard, self._report = home, guard, report
        self.by_name: dict[tuple[str, str], OpenSession] = {}
        """By their agents' names, and those agents' own ids."""
        self._last_models: dict[AgentProcess, str] = {}
        self._tasks = Tasks()

    async def of(self, agent: Agent, request: HookRequest, moment: Moment) -> OpenSession:
        """Opens the session, if this is its first hook."""
        name = agent.name, request.session
        process = await asyncio.to_thread(AgentProcess.above_hook, request.parent_pid, agent.name)
        while True:
            session = self.by_name.setdefault(name, OpenSession())
            async with session.lock:
                # Otherwise it has been closed while this hook waited.
                if self.by_name.get(name) is session:
                    session.process, session.has_host = process, request.has_host
                    session.hooked_at = time.monotonic()
                    if session.key is None:
                        await self._open(session, agent, request, moment)
                    return session

    async def _open(
        self, session: OpenSession, agent: Agent, request: HookRequest, moment: Moment
    ) -> None:
        terminal, is_in_turn = self._guard.terminal, moment not in _BEFORE_TURN
        opened_ms = now_ms() - (_TOOL_MS if is_in_turn else 0)
        files = (request.log,) if request.log else ()
        location = LogLocation(
            request.session, request.folder, request.environment, opened_ms, files
        )
        key, source = await terminal.identify(agent, location)
        session.key = key
        if session.process and moment is Moment.OPENING:
            session.inherited_model = self._last_models.pop(session.process, "")
        await self._report(events.Described(key, source.labels, sign=agent.hooks.sign))
        await terminal.follow(key, source)
        if is_in_turn:
            calls = await terminal.calls_since(key, opened_ms)
            await self._report(events.Described(key, calls_read_elsewhere=calls))

    def let_go_of_finished(self, looks_at_all: bool = False) -> list[asyncio.Task[object]]:
        """Starts to close those whose agents have gone, that are idle, or that a host now has."""
        now, closing = time.monotonic(), []
        for name, session in self.by_name.items():
            has_turn = bool(session.key and self._guard.view(session.key).has_turn)
            is_due = looks_at_all or has_turn or now > session.looked_at + _IDLE_LOOK_SECONDS
            if is_due and not session.lock.locked():
                session.looked_at = now
                if self._is_finished(name[1], session):
                    closing.append(self._tasks.spawn(self.let_go(name, session.hooked_at)))
        return closing

    def _is_finished(self, session_id: str, session: OpenSession) -> bool:
        if not (session.key and session.process and session.process.is_alive()):
            return True
        view, quiet_seconds = self._guard.view(session.key), time.monotonic() - session.hooked_at
        is_at_rest = not (view.has_turn or session.prompter) and quiet_seconds > _REST_SECONDS
        is_needed = view.may_go_on or session.has_unused_model
        if is_at_rest and not is_needed and quiet_seconds > IDLE_SECONDS:
            return True
        return (is_at_rest or session.has_host) and is_claimed(self._home, session_id)

    async def close(self, name: tuple[str, str]) -> None:
        """For a session that its agent has ended. That process may open another."""
        if (session := self.by_name.get(name)) and session.key and session.process:
            models = self._last_models.items()
            self._last_models = {process: model for process, model in models if process.is_alive()}
            self._last_models[session.process] = self._guard.view(session.key).labels.model
        await self.let_go(name)

    async def let_go(self, name: tuple[str, str], if_hooked_at: float | None = None) -> None:
        """With `if_hooked_at`, a session that has had another hook since then stays."""
        if (session := self.by_name.get(name)) is None:
            return
        async with session.lock:
            if self.by_name.get(name) is not session or if_hooked_at not in (
                None,
                session.hooked_at,
            ):
                return
            if session.key:
                await self._report(events.Closed(session.key))
            del self.by_name[name]
        for warning in (each for each in session.untold if isinstance(each, Warn)):
            await self._report(warning.as_missed())
