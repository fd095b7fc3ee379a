"""Counts, from hydra's records, what was spent while the guard wasn't looking."""

import asyncio
import logging
from collections.abc import Mapping

from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.facts import KEEP_MS
from hydra_budgeter.core.history import History
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import now_ms, real_folder
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record, read_record, session_folders

log = logging.getLogger(__name__)
_BATCH = 200
"""Sessions charged between two turns of the event loop."""


def who_of(record: Record) -> Who:
    """Blocks."""
    return Who(record.agent, record.model, real_folder(record.cwd))


def read_missed(record: Record, tally: Tally | None, horizon_ms: int) -> History | None:
    """Blocks. Opens the history only where meta.json leaves a doubt; None if nothing is missed."""
    total = record.lifetime.total_micro_cents if record.lifetime else 0
    if tally and tally.total_micro_cents == total and not record.imported_from:
        return None
    is_before_horizon = tally is None and max(record.updated_ms, record.created_ms) <= horizon_ms
    if is_before_horizon and not record.imported_from:
        return History(0, [], record.lifetime, record.created_ms, record.updated_ms)
    return read_history(record).history


async def catch_up(guard: Guard, session_id: str = "") -> None:
    """For one session, or for all that are on disk."""
    await guard.fresh()
    facts, sessions = guard.ledger.facts, guard.home.sessions
    tallies = facts.tallies if session_id else dict(facts.tallies)

    def read() -> list[tuple[str, Who, History]]:
        paths = [f"{sessions}/{session_id}"] if session_id else session_folders(sessions)
        return [found for path in paths if (found := _missed(path, tallies, facts.horizon_ms))]

    try:
        missed = await asyncio.to_thread(read)
    except OSError as error:
        log.warning("Can't read %s (%s), so no spend was caught up.", sessions, error.strerror)
        return
    for number, (found_id, who, history) in enumerate(missed):
        if number % _BATCH == 0:
            await asyncio.sleep(0)
            await guard.fresh()
        guard.carry(guard.ledger.catch_up(found_id, who, history, now_ms()))


def _missed(
    path: str, tallies: Mapping[str, Tally], horizon_ms: int
) -> tuple[str, Who, History] | None:
    try:
        record = read_record(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        log.warning("Can't catch up on %s: %s.", path, error)
        return None
    tally = tallies.get(record.id)
    # A long-idle session gets its tally when it wakes, which keeps the state file small.
    if tally is None and record.updated_ms < min(horizon_ms, now_ms() - KEEP_MS):
        return None
    history = read_missed(record, tally, horizon_ms)
    return (record.id, who_of(record), history) if history else None
