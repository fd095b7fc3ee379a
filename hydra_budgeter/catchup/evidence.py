"""Looks up in hydra's records and in the ledger what attribution.py needs to know about logs."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial

from hydra_budgeter import agents
from hydra_budgeter.catchup.attribution import (
    Evidence,
    LogSource,
    Owner,
    Purpose,
    likeness,
    owner_of,
)
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.periods import MINUTE_MS
from hydra_budgeter.home import Home, real_folder
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Life, Record, find_life, readable_records
from hydra_budgeter.store import log_owners
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_access import LedgerAccess
from hydra_budgeter.store.log_owners import SessionSpan

_HOOK_SECONDS = 3.0
_SLACK_MS = MINUTE_MS
"""How long before a session's first entry its first call may have been made."""


class OwnerFinder:
    """Finds the sessions of logs. It remembers what it has read, so each catch-up makes its own."""

    def __init__(self, home: Home, access: LedgerAccess) -> None:
        self._home, self._access = home, access
        self._labels_at = cache(labels_at)
        self._covered_ids: dict[str, set[int]] = {}
        self._unnamed: dict[str, list[SessionSpan]] = {}
        """By folder, hydra's sessions whose logs' ids the ledger doesn't have."""

    async def find(self, sources: Sequence[LogSource]) -> list[tuple[SessionKey, LogSource]] | None:
        """Each log's session, and its source with labels and evidence. None if the store fails."""
        recorded = await asyncio.to_thread(self._in_records, sources)
        if (counted := await self._access.look_up(partial(self._in_ledger, recorded))) is None:
            return None
        counted = [await self._with_covered_calls(source) for source in counted]
        return await asyncio.to_thread(lambda: [self._with_owner(each) for each in counted])

    async def find_for_hook(self, source: LogSource) -> tuple[SessionKey, LogSource]:
        """A hook can't wait for a store or a log that hangs, and then goes by hydra's records."""
        with suppress(TimeoutError):
            if found := await asyncio.wait_for(self.find([source]), _HOOK_SECONDS):
                return found[0]
        return await asyncio.to_thread(lambda: self._with_owner(*self._in_records([source])))

    async def _with_covered_calls(self, source: LogSource) -> LogSource:
        """A log that is new to the ledger may be a fork of a session whose cost was charged.

        An import needs none of this, as it reads the parents' logs too.
        """
        if source.evidence.counted or source.purpose is Purpose.IMPORT:
            return source
        if not (first_ms := await asyncio.to_thread(_first_call_ms, source)):
            return source
        at_ms = max(first_ms, source.since_ms)
        find = partial(log_owners.logs_charged_without_calls, at_ms=at_ms)
        covered_ids: set[int] = set()
        for log, span in (await self._access.look_up(find) or {}).items():
            if log not in self._covered_ids:
                location = source.location._replace(id=log, files=(), is_listed=False)
                of_parent = source._replace(location=location), span.last_ms
                self._covered_ids[log] = await asyncio.to_thread(_calls_until, *of_parent)
            covered_ids |= self._covered_ids[log] if log != source.location.id else set()
        return source._replace(
            evidence=source.evidence._replace(covered_ids=frozenset(covered_ids))
        )

    def _with_owner(self, source: LogSource) -> tuple[SessionKey, LogSource]:
        if span := self._deleted_session_of(source):
            counted = Owner(span.session, span.agent)
            evidence = Evidence(counted=counted, charged_without_calls_ms=span.last_ms)
            source = source._replace(evidence=evidence)
        session, name = owner_of(source)
        folder = source.labels.folder or source.location.folder
        labels = self._labels_at(folder, name, source.labels.model)
        return session, source._replace(name=name, labels=labels)

    @cached_property
    def _lives(self) -> dict[str, tuple[Record, Life]]:
        records = readable_records(self._home.sessions)
        return {life.id: (record, life) for record in records for life in record.lives}

    def _in_records(self, sources: Sequence[LogSource]) -> list[LogSource]:
        find = partial(find_life, self._home.sessions) if len(sources) == 1 else self._lives.get
        found = ((source, find(source.location.id)) for source in sources)
        return [_with_record(source, *life) if life else source for source, life in found]

    def _in_ledger(self, sources: list[LogSource], database: Database) -> list[LogSource]:
        found = []
        for source in sources:
            log, folder, evidence = source.location.id, source.location.folder, source.evidence
            if last := log_owners.last_counted_as(database, log):
                evidence = evidence._replace(counted=Owner(*last))
            owners = [each for each in (evidence.recorded, evidence.counted) if each]
            spans = log_owners.spans_without_calls(
                database, *{log, *(o.session.id for o in owners)}
            )
            evidence = evidence._replace(
                has_tally=bool(evidence.recorded and database.counted(evidence.recorded.session)),
                charged_without_calls_ms=max((span.last_ms for span in spans), default=0),
            )
            if evidence.counted and source.purpose is Purpose.IMPORT:
                totalled_ms = log_owners.last_surplus_ms(database, evidence.counted.session)
                evidence = evidence._replace(totalled_ms=totalled_ms)
            may_be_deleted_session = folder and not owners and source.purpose is not Purpose.HOOKED
            if may_be_deleted_session and folder not in self._unnamed:
                ids = log_owners.hydra_sessions_without_log(database, real_folder(folder))
                deleted = (each for each in ids if not (self._home.sessions / each).exists())
                self._unnamed[folder] = log_owners.spans_without_calls(database, *deleted)
            found.append(source._replace(evidence=evidence))
        return found

    def _deleted_session_of(self, source: LogSource) -> SessionSpan | None:
        """One of the same agent, in the same folder, that was running at the log's first call."""
        spans = self._unnamed.get(source.location.folder, [])
        spans = [span for span in spans if agents.agent_of(span.agent) in (None, source.agent)]
        if not spans or source.evidence.recorded or source.evidence.counted:
            return None
        first_ms = _first_call_ms(source)
        running = (each for each in spans if each.first_ms - _SLACK_MS <= first_ms <= each.last_ms)
        return max(running, key=lambda span: span.last_ms, default=None)


def _calls_in(source: LogSource) -> Iterator[list[Call]]:
    """Blocks. They come in batches. A log that can't be read is its own reader's to report."""
    log, has_more = source.agent.log(source.location, ()), source.location.is_safe
    with suppress(Exception):
        while has_more:
            yield log.read(is_thorough=not source.location.files)
            has_more = log.has_more


def _first_call_ms(source: LogSource) -> int:
    return min((call.at_ms for call in next(filter(None, _calls_in(source)), [])), default=0)


def _calls_until(source: LogSource, last_ms: int) -> set[int]:
    calls = (call for batch in _calls_in(source) for call in batch)
    return {likeness(call) for call in calls if call.is_in_readings and call.at_ms <= last_ms}


def _with_record(source: LogSource, record: Record, life: Life) -> LogSource:
    cost_ms = 0
    if record.lifetime:
        cost_ms = life.ended_ms or record.updated_ms or 1
        # hydra also touches a record for other reasons. Only an import must know the very time.
        rows = read_history(record).history.rows if source.purpose is Purpose.IMPORT else []
        if rows and rows[-1].reading.total_micro_cents == record.lifetime.total_micro_cents:
            cost_ms = min(cost_ms, rows[-1].at_ms)
    evidence = Evidence(Owner(SessionKey(HYDRA, record.id), life.agent), cost_ms)
    labels = source.labels._replace(folder=record.cwd, model=record.model)
    return source._replace(labels=labels, evidence=evidence)
