"""Turns a state file of format 1 or 2, and its side files, into the first rows of a new ledger."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from hydra_budgeter.checkouts import checkout_of
from hydra_budgeter.core.budgets.limits import Fired
from hydra_budgeter.core.identity import HYDRA, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Counted, Entry, Reset, Row
from hydra_budgeter.core.ledger.team_rows import TeamMark
from hydra_budgeter.core.metering.history import replay
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record
from hydra_budgeter.store.dating import Dated, dated
from hydra_budgeter.store.migrations import old_files
from hydra_budgeter.store.migrations.old_state import Figures, OldRow, OldState

_FIRST_RESET = 1
"""The number that the file's last full reset gets in the ledger."""
_HYDRAS_PREFIX = "hydra_session_"


class Migration:
    """Works out the rows that stand for one such file."""

    def __init__(self, home: Home, state: OldState) -> None:
        self._home, self._state = home, state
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
        self._resets = self._all_resets()

    def rows(self) -> list[Row]:
        state = self._state
        return [
            *self._resets,
            rows.CaughtUp(now_ms() if state.version == 1 else state.horizon_ms),
            *self._entries(),
            *self._tallies(),
            *self._small_facts(),
            *old_files.team_totals(self._home),
            *old_files.incidents(self._home),
        ]

    def _all_resets(self) -> list[Reset]:
        """The last full reset, and then those of single budgets."""
        since_ms = self._state.since_ms
        resets = [Reset(next(self._ids), since_ms, _FIRST_RESET, voids_until_ms=since_ms)]
        by_time = sorted(self._state.resets, key=lambda reset: reset[2])
        for number, (name, scope, at_ms) in enumerate(by_time, _FIRST_RESET + 1):
            resets.append(Reset(next(self._ids), at_ms, number, self._account(name, scope), at_ms))
        return resets

    def _reset_number_at(self, at_ms: int) -> int:
        """Format 2 ordered its rows by time, and never let one span a reset."""
        earlier = (each.reset_number for each in self._resets if each.at_ms <= at_ms)
        return max(earlier, default=_FIRST_RESET)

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
        by_session: defaultdict[SessionKey, list[Entry]] = defaultdict(list)
        for row, figures in self._state.retired.items():
            entry = self._entry(row, figures, _FIRST_RESET - 1)
            by_session[entry.session_key].append(entry)
        for row, figures in sorted(self._state.rows.items()):
            if any(figures):
                entry = self._entry(row, figures, self._reset_number_at(row.start_ms))
                by_session[entry.session_key].append(entry)
        for record in self._records:
            session = SessionKey(record.agent, record.id)
            by_session[session] = self._with_record(by_session[session], record)
        entries = [entry for each in by_session.values() for entry in each]
        return sorted(entries, key=lambda entry: entry.at_ms)

    def _with_record(self, entries: list[Entry], record: Record) -> list[Entry]:
        """A wrapped session's record has exact times, and also its spend before the last reset."""
        if record.lifetime is None or record.lifetime.total_micro_cents <= 0:
            return entries
        currency = record.lifetime.currency
        readings = [row for row in read_history(record).history.rows if row.reading[0] > 0]
        rises = replay(Tally(), readings)
        pieces = [Dated(row.at_ms, spend, row.context_tokens) for row, _, spend in rises]
        undated = record.lifetime.total_micro_cents - sum(each[1] for each in pieces)
        pieces.append(Dated(record.updated_ms, undated, record.context_tokens))
        others = [entry for entry in entries if entry.currency != currency]
        own = [entry for entry in entries if entry.currency == currency]
        own, left_over = dated(own, pieces)
        estimated = record.estimated_micro_cents - sum(each.estimated_micro_cents for each in own)
        # The record was written first, so a later piece is a charge that the file never got.
        edge_ms = max(self._state.since_ms, self._state.latest_ms)
        for at_ms, spent, tokens in (piece for piece in left_over if piece.at_ms <= edge_ms):
            row = OldRow(at_ms, record.id, record.agent, record.model, record.cwd, currency)
            figures = spent, max(0, min(spent, estimated)), 0
            own.append(
                self._entry(row, figures, rows.BEFORE_ALL_RESETS)._replace(context_tokens=tokens)
            )
            estimated -= spent
        return others + own

    def _tallies(self) -> Iterator[Counted]:
        for session_id, tally in self._state.tallies.items():
            prepaid = tally.prepaid._replace(reset_number=self._reset_number_at(tally.at_ms))
            labels = self._labels.get(session_id, SpendLabels())
            yield Counted(self._session(session_id), labels, tally._replace(prepaid=prepaid))

    def _small_facts(self) -> Iterator[Row]:
        state = self._state
        for name, scope, at_ms, until_ms, micro_cents in state.grants:
            account, until_ms = self._account(name, scope), int(until_ms or 0) or None
            reset_number = self._reset_number_at(at_ms)
            yield rows.Grant(next(self._ids), at_ms, reset_number, account, micro_cents, until_ms)
        for name, scope, opened_ms, soft, hard, at_ms, unseen in state.warned:
            account, fired = self._account(name, scope), Fired(soft, hard)
            yield rows.Warned(
                account, self._reset_number_at(at_ms), opened_ms, fired, at_ms, unseen
            )
        for name, last_reset_ms, from_ms in state.teams:
            yield TeamMark(*old_files.budget_key(name), last_reset_ms, from_ms, 0)
        yield from (rows.Unpriced(*row) for row in state.unpriced)
        models = {row.agent: row.model for row in sorted(state.rows) if row.model}
        for agent in models.keys() | state.recent.keys():
            yield rows.AgentStats(agent, models.get(agent, ""), state.recent.get(agent, ()))
