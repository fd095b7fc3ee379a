"""A state file of format 1 or 2, and its side files, become rows of the ledger.

A guard of the earlier release may still be writing that file. So a migration can be repeated:
the file that was last taken in is remembered, and only the difference from it is added.
"""

import base64
import itertools
import json
import os
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

from hydra_budgeter.checkouts import checkout_of
from hydra_budgeter.core.budgets.limits import Fired
from hydra_budgeter.core.identity import HYDRA, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import (
    BEFORE_ALL_RESETS,
    AgentStats,
    CaughtUp,
    Counted,
    Entry,
    Grant,
    Reset,
    Row,
    Unpriced,
    Warned,
)
from hydra_budgeter.core.ledger.team_rows import TeamMark
from hydra_budgeter.core.metering.history import replay
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database, Head
from hydra_budgeter.store.dating import Dated, dated
from hydra_budgeter.store.migrations import old_files
from hydra_budgeter.store.migrations.old_state import Figures, OldRow, OldState, read_old_state

_NOTHING: Figures = (0, 0, 0)
_HYDRAS_PREFIX = "hydra_session_"


class Migration:
    """Works out the rows that one such file adds to a ledger. It writes only in `remember`."""

    def __init__(self, home: Home, database: Database, head: Head, state: OldState) -> None:
        self._home, self._database, self._head, self._state = home, database, head, state
        self._is_first = head.position == 0
        self._base, self._base_reset = _last_taken(database, head, state)
        self.is_older_copy = state.progress < self._base.progress
        self._resets = [each for each in database.general_facts() if isinstance(each, Reset)]
        self._records = old_files.wrap_records(home)
        self._wrapped = {(record.agent, record.id) for record in self._records}
        self._owners = {record.id: record.agent for record in self._records}
        self._labels: dict[str, SpendLabels] = {}
        self._checkout_of = cache(checkout_of)
        for row, (spent, _, _) in sorted(state.rows.items()):
            self._labels[row.session] = self._labels_of(row)
            # A wrapped session that spent nothing has turns, and no record.
            if row.session and not spent and not row.session.startswith(_HYDRAS_PREFIX):
                self._owners.setdefault(row.session, row.agent or HYDRA)
        prefix = f"migrated-{os.urandom(4).hex()}"
        self._ids = (f"{prefix}-{number}" for number in itertools.count())

    def rows(self) -> list[Row]:
        if self.is_older_copy:
            return []
        # The resets come first, since they set the eras that everything else is given.
        resets = [*self._full_reset(), *self._named_resets()]
        return [
            *resets,
            *self._entries(),
            *self._tallies(),
            *self._small_facts(),
            *old_files.team_totals(self._home),
            *old_files.incidents(self._home),
        ]

    def remember(self) -> None:
        if self._state.data and not self.is_older_copy:
            packed = base64.b64encode(zlib.compress(self._state.data, 1)).decode()
            self._database.query("DELETE FROM migrated")
            self._database.query("INSERT INTO migrated VALUES (?, ?)", [self._base_reset, packed])

    def _full_reset(self) -> list[Row]:
        state, head = self._state, self._head
        was_reset = self._base.reset_id not in ("", state.reset_id)
        if was_reset:
            self._base = OldState(tallies=self._base.tallies, grants=self._base.grants)
        if was_reset and head.cleared_reset > self._base_reset:
            # The ledger saw the file go, and has this reset already.
            self._base_reset = head.cleared_reset
            return []
        if not (was_reset or self._is_first):
            return []
        self._base_reset = head.reset_number + 1
        reset = Reset(
            next(self._ids), state.since_ms, self._base_reset, voids_until_ms=state.since_ms
        )
        self._resets.append(reset)
        horizon_ms = now_ms() if state.version == 1 else state.horizon_ms
        return [reset, CaughtUp(horizon_ms)] if self._is_first else [reset]

    def _named_resets(self) -> Iterator[Reset]:
        marks = (mark for mark in self._state.marks if mark not in self._base.marks)
        for name, scope, at_ms in sorted(marks, key=lambda mark: mark[2]):
            reset_number = max(each.reset_number for each in self._resets) + 1
            self._resets.append(
                Reset(next(self._ids), at_ms, reset_number, self._account(name, scope), at_ms)
            )
            yield self._resets[-1]

    def _reset_number_at(self, at_ms: int) -> int:
        """Format 2 ordered its rows by time, and never let one span a reset."""
        return max(
            [self._base_reset, *(each.reset_number for each in self._resets if each.at_ms <= at_ms)]
        )

    def _reset_number_of_new(self, at_ms: int) -> int:
        """What the file has gained came after all of the ledger's resets, whatever its time."""
        return max(self._head.reset_number, self._reset_number_at(at_ms))

    def _session(self, session_id: str) -> SessionKey:
        return SessionKey(self._owners.get(session_id, HYDRA), session_id)

    def _account(self, stored_name: str, scope: str) -> AccountKey:
        is_session = scope in self._labels or scope in self._state.tallies
        is_session = bool(scope) and (is_session or scope.startswith(_HYDRAS_PREFIX))
        owner = self._session(scope).owner if is_session else ""
        return old_files.budget_key(stored_name)[0]._replace(scope=scope, owner=owner)

    def _entry(self, row: OldRow, figures: Figures, reset_number: int) -> Entry:
        is_wrapped = (row.agent, row.session) in self._wrapped
        owner = row.agent if is_wrapped else self._session(row.session).owner
        source = HYDRA if owner == HYDRA else "wrap"
        spender = owner, row.session, *self._labels_of(row)
        amounts = row.currency, *figures
        return Entry(
            next(self._ids), row.start_ms, reset_number, *spender, *amounts, source, "migration"
        )

    def _labels_of(self, row: OldRow) -> SpendLabels:
        project, main_folder, _ = self._checkout_of(row.folder)
        return SpendLabels(row.agent, row.model, row.folder, project, main_folder)

    def _entries(self) -> list[Entry]:
        state, base = self._state, self._base
        by_session: defaultdict[SessionKey, list[Entry]] = defaultdict(list)
        for row, figures in state.retired.items() if self._is_first else ():
            entry = self._entry(row, figures, self._base_reset - 1)
            by_session[entry.session_key].append(entry)
        for row in sorted(state.rows.keys() | base.rows.keys()):
            now, before = state.rows.get(row, _NOTHING), base.rows.get(row, _NOTHING)
            if now != before:
                added = now[0] - before[0], now[1] - before[1], now[2] - before[2]
                entry = self._entry(row, added, self._reset_number_of_new(row.start_ms))
                by_session[entry.session_key].append(entry)
        if not self._is_first:
            for session, entries in by_session.items():
                by_session[session] = list(_without_first(entries, self._counted_since(session)))
        for record in self._records:
            session = SessionKey(record.agent, record.id)
            by_session[session] = self._with_record(by_session[session], record)
        entries = [entry for each in by_session.values() for entry in each]
        return sorted(entries, key=lambda entry: entry.at_ms)

    def _counted_since(self, session: SessionKey) -> int:
        """What the ledger has counted of a session by itself, and the file may have counted too."""
        if (counted := self._database.counted(session)) is None:
            return 0
        known = self._base.tallies.get(session.id)
        start = known.total_micro_cents if known else self._state.baselines.get(session.id, 0)
        return max(0, counted.tally.total_micro_cents - start)

    def _with_record(self, entries: list[Entry], record: Record) -> list[Entry]:
        """A wrapped session's record has exact times, and also its spend before the last reset."""
        if record.lifetime is None:
            return entries
        session, currency = SessionKey(record.agent, record.id), record.lifetime.currency
        known = sums.spent_by(self._database, session, currency, BEFORE_ALL_RESETS)
        if record.lifetime.total_micro_cents <= known:
            return entries
        rows = [row for row in read_history(record).history.rows if row.reading[0] > known]
        pieces = [
            Dated(row.at_ms, spend, row.context_tokens)
            for row, _, spend in replay(Tally(known), rows)
        ]
        undated = record.lifetime.total_micro_cents - known - sum(each[1] for each in pieces)
        pieces.append(Dated(record.updated_ms, undated, record.context_tokens))
        others = [entry for entry in entries if entry.currency != currency]
        own = [entry for entry in entries if entry.currency == currency]
        own, left_over = dated(own, pieces)
        estimated = record.estimated_micro_cents - sum(each.estimated_micro_cents for each in own)
        # A later piece belongs to a charge that the state file is about to get.
        edge_ms = max(self._state.since_ms, self._state.latest_ms)
        for at_ms, spent, tokens in (piece for piece in left_over if piece.at_ms <= edge_ms):
            row = OldRow(at_ms, record.id, record.agent, record.model, record.cwd, currency)
            figures = spent, max(0, min(spent, estimated)), 0
            own.append(self._entry(row, figures, BEFORE_ALL_RESETS)._replace(context_tokens=tokens))
            estimated -= spent
        return others + own

    def _tallies(self) -> Iterator[Counted]:
        for session_id, tally in self._state.tallies.items():
            session = self._session(session_id)
            if tally == self._base.tallies.get(session_id):
                continue
            is_ahead = not self._is_first and self._counted_since(session) > 0
            counted = self._database.counted(session) if is_ahead else None
            if counted is None or counted.tally.total_micro_cents < tally.total_micro_cents:
                prepaid = tally.prepaid._replace(reset_number=self._reset_number_at(tally.at_ms))
                labels = self._labels.get(session_id, SpendLabels())
                yield Counted(session, labels, tally._replace(prepaid=prepaid))

    def _small_facts(self) -> Iterator[Row]:
        state = self._state
        for grant in (each for each in state.grants if each not in self._base.grants):
            name, scope, at_ms, until_ms, micro_cents = grant
            account, until_ms = self._account(name, scope), int(until_ms or 0) or None
            yield Grant(
                next(self._ids),
                at_ms,
                self._reset_number_of_new(at_ms),
                account,
                micro_cents,
                until_ms,
            )
        for name, scope, opened_ms, soft, hard, at_ms, unseen in state.warned:
            account, fired = self._account(name, scope), Fired(soft, hard)
            yield Warned(account, self._reset_number_at(at_ms), opened_ms, fired, at_ms, unseen)
        for name, last_reset_ms, from_ms in state.teams:
            yield TeamMark(*old_files.budget_key(name), last_reset_ms, from_ms, 0)
        yield from (Unpriced(*row) for row in state.unpriced)
        models = {row.agent: row.model for row in sorted(state.rows) if row.model}
        for agent in models.keys() | state.recent.keys():
            yield AgentStats(agent, models.get(agent, ""), state.recent.get(agent, ()))


def _last_taken(database: Database, head: Head, state: OldState) -> tuple[OldState, int]:
    """The file that this one is compared with, and the era that began with that file's reset."""
    remembered = database.query("SELECT era, data FROM migrated")
    if state.version == 1 or not remembered:
        return OldState(), head.cleared_reset
    ((reset_number, packed),) = remembered
    data = zlib.decompress(base64.b64decode(packed))
    return read_old_state(json.loads(data), data, 0), reset_number


def _without_first(entries: Iterable[Entry], micro_cents: int) -> Iterator[Entry]:
    """The entries, less this much of their reported spend."""
    for entry in entries:
        part = max(0, min(micro_cents, entry.micro_cents - entry.estimated_micro_cents))
        micro_cents -= part
        entry = entry._replace(micro_cents=entry.micro_cents - part)
        if entry.micro_cents or entry.estimated_micro_cents or entry.turns:
            yield entry
