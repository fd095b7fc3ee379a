"""Finds the session that a hook belongs to, which may be hydra's, and waits for its log."""

import asyncio

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import folders
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.evidence import OwnerFinder
from hydra_budgeter.catchup.follower import Follower
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.metering.proofs import ANY_NUMBER, Sign
from hydra_budgeter.core.session.events import CallsLogged
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.guard.store_thread import StoreThread
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.spend import own_calls_since

_LOOK_SECONDS = 0.01


class Terminal:
    """What only hooks need of a guard: a hook may come before the row of the call behind it."""

    def __init__(
        self, home: Home, ledger: Ledger, sessions: Sessions, follower: Follower, store: StoreThread
    ) -> None:
        self._home, self._ledger, self._sessions = home, ledger, sessions
        self._follower, self._store = follower, store

    async def identify(self, agent: Agent, location: LogLocation) -> tuple[SessionKey, LogSource]:
        """A hook from a folder of logs that `setup` has not seen makes that one count too."""
        folder = await asyncio.to_thread(folders.for_hook, self._home, agent, location)
        since_ms = (
            location.opened_ms if folder.is_removed else min(folder.from_ms, location.opened_ms)
        )
        source = LogSource(agent, agent.name, location, SpendLabels(), since_ms)
        source = source._replace(
            has_past=not location.files, purpose=Purpose.HOOKED, unmetered=folder.unmetered
        )
        return await OwnerFinder(self._home, self._store).find_for_hook(source)

    async def follow(self, session: SessionKey, source: LogSource) -> None:
        """For a session that has been described, so that the ledger has its facts."""
        await self._follower.follow(session, source)
        self._follower.note_unread(session, source.location.id)

    async def calls_since(self, session: SessionKey, since_ms: int) -> int:
        return await self._store.look_up(lambda db: own_calls_since(db, session, since_ms)) or 0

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
        if self._follower.is_behind(session):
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

    def as_logged(self, session: SessionKey, call: Call) -> CallsLogged | None:
        """The event for a call that only a hook tells of. None if its agent is in UNMETERED."""
        live = self._sessions.live.get(session)
        if live is None or not self._ledger.rules.is_metered(live.labels.agent):
            return None
        return CallsLogged(session, live.labels, [call], is_found=live.meter.check.is_found)

    async def last_call_ms(self, session: SessionKey, subagent: str) -> int:
        await self._follower.read(session)
        live = self._sessions.live.get(session)
        return live.timing.last_call_ms(subagent) if live else 0

    async def read_all(self) -> None:
        await self._follower.read()
