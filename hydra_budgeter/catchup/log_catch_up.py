"""Reads logs to their ends, once. A sweep, an import and hydra's guard all do it with this."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.evidence import OwnerFinder
from hydra_budgeter.catchup.reader import Batch, LogReader, Take
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import Home
from hydra_budgeter.store import claims
from hydra_budgeter.store.ledger_access import LedgerAccess

_SESSIONS_AT_ONCE = 200


class PatientAccess(LedgerAccess, Protocol):
    """Access to the ledger for work that must not guess."""

    async def fully_fresh(self) -> None:
        """Wait, however long it takes, until the ledger has loaded the sessions that are in use."""


@dataclass
class ReadResult:
    """What one pass over some logs has learnt so far."""

    is_whole: bool = True
    """False once a log that can be read could not be charged in full."""
    covered_ids: set[int] = field(default_factory=set)
    """As in `LogReader`."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """The files that can't be read, with the reasons."""


class LogCatchUp:
    """Charges what some logs have beyond the ledger's cursors."""

    def __init__(
        self, home: Home, ledger: Ledger, sessions: Sessions, access: PatientAccess, take: Take
    ) -> None:
        self.home, self.ledger, self.sessions = home, ledger, sessions
        self.access, self.take = access, take

    async def read_all(self, sources: Iterable[LogSource]) -> ReadResult:
        """For logs whose sessions are not known yet."""
        # The oldest come first, so that a call which a fork repeats is its parent's.
        unowned = sorted(sources, key=lambda source: source.location.opened_ms)
        finder, owned = OwnerFinder(self.home, self.access), list[tuple[SessionKey, LogSource]]()
        for start in range(0, len(unowned), _SESSIONS_AT_ONCE):
            if (found := await finder.find(unowned[start : start + _SESSIONS_AT_ONCE])) is None:
                return ReadResult(is_whole=False)
            owned += found
        # Before those come the logs that a cost may cover, so that their forks' repeats are known.
        owned.sort(key=lambda pair: not _may_be_covered(pair[1]))
        outcome = ReadResult()
        for start in range(0, len(owned), _SESSIONS_AT_ONCE):
            batch = owned[start : start + _SESSIONS_AT_ONCE]
            with self.sessions.in_use([session for session, _ in batch]):
                await self.access.fully_fresh()
                for session, source in batch:
                    if not self.passes_over(source):
                        outcome.is_whole &= await self.read_one(session, source, outcome)
                await self.access.try_to_save()
                await self.take(events.RecordsDone())
        return outcome

    def passes_over(self, source: LogSource) -> bool:
        """A guard that has claimed a session counts it itself, beside the session's readings."""
        is_claimed = claims.is_claimed(self.home, source.location.id)
        return is_claimed or not self.ledger.rules.is_metered(source.name)

    async def read_one(self, session: SessionKey, source: LogSource, outcome: ReadResult) -> bool:
        """For a session that is in use. False if the log could not be charged to its end."""
        if not (source.location.is_listed or source.location.is_safe):
            return True
        if not self.ledger.is_loaded(session):
            return False
        reader = LogReader(self.ledger, session, source)
        reader.covered_ids = outcome.covered_ids
        while batch := await self.next_batch(reader):
            if not await self.charge(reader, batch):
                return False
            if not batch.has_more:
                outcome.unreadable |= reader.log.unreadable
                return True
        return False

    async def next_batch(self, reader: LogReader) -> Batch | None:
        return await asyncio.to_thread(reader.read, reader.source.has_past)

    async def charge(self, reader: LogReader, batch: Batch) -> bool:
        logged = reader.event_for(batch, is_missed=True)._replace(is_catch_up=True)
        if batch.quotas:
            await self.take(events.QuotaLogged(reader.session, reader.source.name, batch.quotas))
        if logged.has_anything_to_store:
            return await reader.charge(batch, logged, self.take)
        if batch.cursors and not reader.is_outdated:
            reader.move_cursor(batch)
        return not reader.is_outdated


def _may_be_covered(source: LogSource) -> bool:
    return bool(source.evidence.recorded_cost_ms or source.evidence.charged_without_calls_ms)
