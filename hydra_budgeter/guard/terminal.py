"""Finds the session that a hook belongs to, which may be hydra's, and follows its log."""

import asyncio

from hydra_budgeter import agents
from hydra_budgeter.agents.common.agent import Agent, LogLocation
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.metering.proofs import ANY_NUMBER, Sign
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.guard import loose_ends
from hydra_budgeter.guard.catch_up import labels_of
from hydra_budgeter.guard.follower import Follower, LogSource
from hydra_budgeter.guard.loose_ends import LooseEnd
from hydra_budgeter.guard.store_thread import StoreThread
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.meta import find_life
from hydra_budgeter.store import sums
from hydra_budgeter.store.spend import own_calls_since, spans_without_calls
from hydra_budgeter.tasks import Tasks

PATIENCE_SECONDS = 2.0
"""How long a prompt, or a guard's start, waits for other sessions' last calls to be charged."""
_TYING_PAUSE_SECONDS = 30.0
_LOOK_SECONDS = 0.01


class Terminal:
    """One guard's part in terminal sessions. Any guard ties up the loose ends of others."""

    def __init__(
        self, home: Home, ledger: Ledger, sessions: Sessions, follower: Follower, store: StoreThread
    ) -> None:
        self._home, self._ledger, self._sessions = home, ledger, sessions
        self._follower, self._store = follower, store
        self._followed: dict[SessionKey, LooseEnd] = {}
        self._tasks = Tasks()

    async def identify(self, agent: Agent, location: LogLocation) -> tuple[SessionKey, LogSource]:
        """One of hydra's sessions stays hydra's, so that its readings pay for the same calls."""
        if found := await asyncio.to_thread(find_life, self._home.sessions, location.id):
            record, life = found
            key, labels = SessionKey(HYDRA, record.id), await asyncio.to_thread(labels_of, record)
            labels = labels._replace(agent=life.agent)
        else:
            key = SessionKey.in_terminal(agent.name, location.id)
            labels = await asyncio.to_thread(labels_at, location.folder, agent.name)
        spans = await self._store.look_up(lambda db: spans_without_calls(db, key.id, location.id))
        until_ms = max((span.last_ms for span in spans or ()), default=0)
        source = LogSource(
            agent, labels.agent, location, labels, location.opened_ms, not location.files
        )
        return key, source._replace(counted_until_ms=min(until_ms, now_ms()))

    async def follow(self, session: SessionKey, source: LogSource) -> None:
        """For a session that has been described, so that the ledger has its facts."""
        location, ledger = source.location, self._ledger
        is_new = location.id not in ledger.facts.log_progress.get(session, {})
        if is_new and await self._is_only_front_end():
            first_start_ms = ledger.facts.caught_up.first_start_ms
            source = source._replace(since_ms=min(source.since_ms, first_start_ms))
        if ledger.rules.is_metered(source.name):
            variables = tuple(
                each
                for each in location.environment.items()
                if each[0] in ("HOME", *source.agent.log_variables)
            )
            names = ledger.writer, source.agent.name, location.id, location.folder
            self._followed[session] = end = LooseEnd(
                *names, variables, location.files, source.since_ms
            )
            await asyncio.to_thread(loose_ends.keep, self._home, end)
        await self._follower.follow(session, source)
        self._follower.note_unread(session, location.id)

    async def calls_since(self, session: SessionKey, since_ms: int) -> int:
        return await self._store.look_up(lambda db: own_calls_since(db, session, since_ms)) or 0

    async def _is_only_front_end(self) -> bool:
        """Otherwise a log's past may be a fork of a session whose reported cost is counted."""
        others = await self._store.look_up(sums.kinds_of_session)
        return others is not None and not (any(others) or self._home.has_seen_hydra)

    async def leave(self, session: SessionKey) -> None:
        """Note how far its log is charged. If that can't be saved, a later run reads it again."""
        await self._follower.read(session)
        cursors = self._follower.cursors_of(session)
        if (end := self._followed.pop(session, None)) and await self._is_saved():
            loose_ends.keep(self._home, end._replace(left_ms=now_ms(), cursors=cursors))

    async def wait_for_call(self, session: SessionKey, subagent: str, seconds: float) -> None:
        """Give the call that has led to a hook this long to reach the log."""
        loop, live = asyncio.get_running_loop(), self._sessions.live.get(session)
        deadline = loop.time() + seconds
        await self._follower.read(session)
        while live and live.timing.is_call_due(subagent) and loop.time() < deadline:
            await asyncio.sleep(_LOOK_SECONDS)
            await self._follower.read(session)

    def sign_of(self, session: SessionKey, subagent: str, sign: Sign) -> Sign:
        """A hook's sign, with what the log shows of the call that is under way."""
        if self._follower.is_behind:
            # The rows may well be there, and it is this guard that has yet to take them in.
            return sign._replace(repeats=ANY_NUMBER)
        return sign._replace(repeats=self._follower.repeats(session, subagent))

    async def wait_for_rows(
        self, session: SessionKey, subagent: str, sign: Sign, came_ms: int
    ) -> None:
        """Give a log that seems to lack calls all the time that a row can take."""
        while live := self._sessions.live.get(session):
            until_ms = live.patience_ms(subagent, self.sign_of(session, subagent, sign), came_ms)
            if not 0 < until_ms - now_ms() <= LOG_LAG_MS:
                return
            await asyncio.sleep(_LOOK_SECONDS)
            await self._follower.read(session)

    def lacks_version(self, session: SessionKey, subagent: str, sign: Sign) -> bool:
        """Whether this hook will blame the log of an agent whose version is not known."""
        if (live := self._sessions.live.get(session)) is None or live.meter.check.version:
            return False
        return live.patience_ms(subagent, self.sign_of(session, subagent, sign), now_ms()) > 0

    async def last_call_ms(self, session: SessionKey, subagent: str) -> int:
        await self._follower.read(session)
        live = self._sessions.live.get(session)
        return live.timing.last_call_ms(subagent) if live else 0

    async def read_all(self) -> None:
        await self._follower.read()

    async def tie_up_loose_ends(self) -> None:
        if not self._tasks and self._home.loose_ends.exists():
            tying = self._tasks.spawn(asyncio.to_thread(loose_ends.tie_up, self._home))
            await asyncio.wait([tying], timeout=PATIENCE_SECONDS)

    async def keep_tying_up(self) -> None:
        while True:
            await asyncio.sleep(_TYING_PAUSE_SECONDS)
            await self.tie_up_loose_ends()

    async def catch_up(self, ends: list[LooseEnd]) -> None:
        """Blocks the loop, and so is for a guard that has nothing else to do."""
        for end in ends:
            # The marks are taken first, so that they are never ahead of what is charged.
            cursors = tuple(end.read_on().cursors.values())
            key, source = await self.identify(agents.named(end.agent), end.location)
            with self._sessions.in_use([key]):
                await self._store.fully_fresh()
                is_charged = await self._follower.catch_up(key, source)
            if is_charged and await self._is_saved():
                left = end._replace(left_ms=end.left_ms or now_ms(), cursors=cursors)
                loose_ends.keep(self._home, left)

    async def _is_saved(self) -> bool:
        await self._store.try_to_save()
        return not self._ledger.unwritten
