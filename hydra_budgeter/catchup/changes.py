"""Tells which logs have changed since the last sweep. A command asks this before it reports."""

from functools import partial

from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.folders import LogFolder
from hydra_budgeter.catchup.log_catch_up import find_logs
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import Swept
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import claims
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync

UNSETTLED_MS = 60_000
"""A sweep vouches only for changes that are this old. It leaves some logs to their live readers,
and such a reader may be killed before it has saved its last calls.
"""


def changed_logs(folder: LogFolder, swept: Swept | None) -> list[LogSource]:
    """Blocks. A time in the future is no evidence: the clock was wrong, or is now."""
    now = now_ms()
    changed_ms = swept.until_ms if swept and swept.until_ms <= now else 0
    since = Since(min(folder.from_ms, now - UNSETTLED_MS), changed_ms)
    return find_logs(folder, since, Purpose.SWEEP)


def has_uncounted_calls(home: Home, counted: list[LogFolder]) -> bool:
    """Blocks, and raises UserError. It loads neither settings nor prices, and writes nothing."""
    with LedgerSync(home, Rules(budgets=()), may_write=False) as reader:
        for folder in (each for each in counted if not each.is_unmetered):
            for source in changed_logs(folder, reader.ledger.facts.swept.get(folder.root)):
                is_claimed = claims.is_claimed(home, source.location.id)
                if not is_claimed and reader.look_up(partial(_has_more, source)):
                    return True
    return False


def _has_more(source: LogSource, database: Database) -> bool:
    stored = database.progress_in_log(source.location.id)
    log = source.agent.log(source.location, stored[-1].cursors if stored else ())
    calls = log.read(is_thorough=False)
    is_counted = (not call.at_ms or call.at_ms >= source.since_ms for call in calls)
    return bool(log.has_more or log.totals or any(is_counted))
