"""Counts, from hydra's records, what was spent while no guard was looking."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import BASELINE_MS
from hydra_budgeter.core.metering.history import History
from hydra_budgeter.core.metering.tally import Reading, Tally
from hydra_budgeter.core.session.events import Described, RecordsRead
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record, find_record, read_record, session_folders

log = logging.getLogger(__name__)

_BATCH = 200
"""Sessions handled between two turns of the event loop."""


class RecordsCatchUp:
    """Reads the records in threads, and hands them to the session machine."""

    def __init__(
        self,
        home: Home,
        ledger: Ledger,
        sessions: Sessions,
        refresh: Callable[[], Awaitable[None]],
        read_logs: Callable[[SessionKey, Record], Awaitable[None]] | None = None,
    ) -> None:
        """Without `read_logs`, the agents' own logs are left for the next guard to read."""
        self._read_logs = read_logs
        self._home, self._ledger, self._sessions, self._refresh = home, ledger, sessions, refresh
        self.is_complete = False
        """All the records have been read, and every session has been followed since."""

    def keep_up_with_resets(self) -> bool:
        """Note that a reset needs no record split by time. True if that has made a new row."""
        facts = self._ledger.facts
        is_news = self.is_complete and facts.caught_up.reset_number < facts.reset_number
        if is_news:
            self._ledger.post(facts.caught_up._replace(reset_number=facts.reset_number))
        return is_news

    async def all_sessions(self) -> bool:
        """False if hydra's folder can't be read."""
        await self._refresh()
        reset_number, before = self._ledger.facts.reset_number, self._ledger.facts.caught_up
        # Once every recent session has a tally, one without is new, whatever the clock has done.
        edge_ms = before.horizon_ms if before.has_baselines else before.horizon_ms - BASELINE_MS
        if edge_ms > now_ms():
            edge_ms = now_ms() - BASELINE_MS
        if before.has_baselines and edge_ms != before.horizon_ms:
            self._ledger.post(before._replace(horizon_ms=edge_ms))
        try:
            records = await asyncio.to_thread(self._all_records)
        except OSError as error:
            folder = self._home.sessions
            log.warning("Can't read %s (%s), so no spend was caught up.", folder, error.strerror)
            return False
        for start in range(0, len(records), _BATCH):
            await self._charge(records[start : start + _BATCH], edge_ms)
        after = self._ledger.facts.caught_up._replace(
            horizon_ms=edge_ms, reset_number=reset_number, has_baselines=True
        )
        if after != self._ledger.facts.caught_up:
            self._ledger.post(after)
        self.is_complete = True
        return True

    async def one_session(
        self, session_id: str, live: Record | None
    ) -> tuple[Record, Described] | None:
        """`live` is the daemon's own word on it. None if nobody knows the session."""
        stored = await asyncio.to_thread(find_record, self._home.sessions, session_id)
        record = _merged(stored, live) if stored and live else stored or live
        if record is None:
            return None
        await self._charge([record], 0)
        return record, Described(
            SessionKey(HYDRA, session_id),
            await asyncio.to_thread(labels_of, record),
            context_tokens=record.context_tokens,
            context_at_ms=record.updated_ms,
            title=record.title,
            is_interactive=record.is_interactive,
            workspace="" if record.agent_cwd == record.cwd else record.agent_cwd,
        )

    def _all_records(self) -> list[Record]:
        records = []
        for path in session_folders(self._home.sessions):
            try:
                records.append(read_record(path))
            except FileNotFoundError:
                continue
            except (OSError, ValueError) as error:
                log.warning("Can't catch up on %s: %s.", path, error)
        return records

    async def _charge(self, records: list[Record], edge_ms: int) -> None:
        """A session without a tally that was last used before `edge_ms` gets one when it wakes."""
        keys = [SessionKey(HYDRA, record.id) for record in records]
        with self._sessions.in_use(keys):
            await self._refresh()
            if self._read_logs:
                # The logs come first, so that the readings add only what the calls don't show.
                for key, record in zip(keys, records, strict=True):
                    await self._read_logs(key, record)
            tallies = [self._sessions.view(key).tally for key in keys]
            horizon_ms = self._ledger.facts.caught_up.horizon_ms

            def read() -> list[RecordsRead]:
                return [
                    RecordsRead(
                        key, labels_of(record), history, record.title, record.is_interactive
                    )
                    for key, record, tally in zip(keys, records, tallies, strict=True)
                    if tally or not record.path or record.updated_ms >= edge_ms
                    if (history := read_missed(record, tally, horizon_ms))
                ]

            found = await asyncio.to_thread(read)
            await self._refresh()
            for event in found:
                self._sessions.handle(event, now_ms())


def read_missed(record: Record, tally: Tally | None, horizon_ms: int) -> History | None:
    """Blocks. Opens the history only where meta.json leaves a doubt; None if nothing is missed."""
    if not record.path:
        # Without its dates, what a session spent before the guard knew it can't be told.
        return History(0, [], record.lifetime, 0, now_ms()) if tally else None
    if record.imported_from:
        return read_history(record).history
    total = record.lifetime.total_micro_cents if record.lifetime else 0
    if tally and tally.total_micro_cents == total:
        return None
    if tally is None and max(record.updated_ms, record.created_ms) <= horizon_ms:
        return History(0, [], record.lifetime, record.created_ms, record.updated_ms)
    return read_history(record).history


def labels_of(record: Record) -> SpendLabels:
    return labels_at(record.cwd, record.agent, record.model)


def _merged(stored: Record, live: Record) -> Record:
    """The daemon's figures are newer. Only the file has dates, imports and the banked part."""
    record = stored._replace(
        agent=live.agent or stored.agent,
        model=live.model or stored.model,
        is_script=stored.is_script and not live.is_interactive,
    )
    if live.lives and live.lives[-1].id not in [life.id for life in stored.lives[-1:]]:
        # The agent has changed, and the file is yet to say so.
        record = record._replace(lives=(*stored.lives, live.lives[-1]._replace(started_ms=0)))
    before = stored.lifetime or Reading(0)
    if live.lifetime and live.lifetime.total_micro_cents != before.total_micro_cents:
        lifetime = live.lifetime._replace(banked_micro_cents=before.banked_micro_cents)
        record = record._replace(lifetime=lifetime, updated_ms=now_ms())
    return record
