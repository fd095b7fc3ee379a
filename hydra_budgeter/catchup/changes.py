"""Tells which logs have changed since the last sweep. A command asks this before it reports."""

import os
from functools import partial
from pathlib import PurePath

from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.discovery import Found, find_logs
from hydra_budgeter.catchup.folders import LogFolder
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.rows import Swept
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import claims
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync

UNSETTLED_MS = 60_000
"""A sweep vouches only for changes that are this old. It leaves some logs to their live readers,
and such a reader may be killed before it has saved its last calls.
"""


class _SinceOrUnread(Since):
    """Also chooses what could not be read before. Mending a folder changes none of its files."""

    unread: frozenset[str] = frozenset()

    def includes(self, path: str) -> bool:
        if super().includes(path):
            return True
        if not self.unread or self.unread.isdisjoint((path, *map(str, PurePath(path).parents))):
            return False
        return Since(self.written_ms).includes(path)


def changed_logs(folder: LogFolder, swept: Swept) -> Found:
    """Blocks. A time in the future is no evidence: the clock was wrong, or is now."""
    now = now_ms()
    changed_ms = swept.until_ms if swept.until_ms <= now else 0
    since = _SinceOrUnread(min(folder.from_ms, now - UNSETTLED_MS), changed_ms)
    since.unread = frozenset(os.path.normpath(path) for path, _ in swept.unreadable)
    return find_logs(folder, since, Purpose.SWEEP)


def last_sweep(facts: Facts, folder: LogFolder) -> Swept:
    return facts.swept.get(folder.root) or Swept(folder.root)


def still_unreadable(swept: Swept, unread: list[LogSource]) -> dict[str, str]:
    """What is known of the logs that a sweep leaves to their live readers."""
    paths = {path for source in unread for path in source.location.files}
    return {path: reason for path, reason in swept.unreadable if path in paths}


def outdated(facts: Facts, counted: list[LogFolder]) -> list[Swept]:
    """The sweeps that name unreadable logs in folders which count no more."""
    roots = {each.root for each in counted if not each.is_unmetered}
    return [each for each in facts.swept.values() if each.unreadable and each.folder not in roots]


def needs_sweep(home: Home, counted: list[LogFolder]) -> bool:
    """Whether a log has uncounted calls, or the ledger is wrong about which logs can't be read.

    Blocks, and raises UserError. It loads neither settings nor prices, and writes nothing.
    """
    with LedgerSync(home, Rules(budgets=()), may_write=False) as reader:
        facts = reader.ledger.facts
        metered = (each for each in counted if not each.is_unmetered)
        has_news = (_has_news(reader, each, last_sweep(facts, each)) for each in metered)
        return bool(outdated(facts, counted)) or any(has_news)


def _has_news(reader: LedgerSync, folder: LogFolder, swept: Swept) -> bool:
    sources, unreadable = changed_logs(folder, swept)
    for source in sources:
        if claims.is_claimed(reader.home, source.location.id):
            unreadable |= still_unreadable(swept, [source])
        elif reader.look_up(partial(_has_more, source, unreadable)):
            return True
    return unreadable != dict(swept.unreadable)


def _has_more(source: LogSource, unreadable: dict[str, str], database: Database) -> bool:
    """Also adds to `unreadable`."""
    stored = database.progress_in_log(source.location.id)
    log = source.agent.log(source.location, stored[-1].cursors if stored else ())
    calls = log.read(is_thorough=False)
    unreadable |= log.unreadable
    is_counted = (not call.at_ms or call.at_ms >= source.since_ms for call in calls)
    return bool(log.has_more or log.totals or any(is_counted))
