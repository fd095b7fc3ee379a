"""What the ledger gives a report: its entries, and the spend that is about to be entries."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import chain, groupby
from operator import attrgetter
from typing import TypeVar

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Counted, Entry, Named, Reset, Running
from hydra_budgeter.core.periods import DAY_MS, LAST_MS
from hydra_budgeter.home import Home, now_ms, real_folder
from hydra_budgeter.records.meta import Record
from hydra_budgeter.report.pieces import Amounts, Piece, Remark, Spending, split
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.recorded import Seen
from hydra_budgeter.store import spend
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync

T = TypeVar("T")
_labels_in, _amounts_in = attrgetter(*SpendLabels._fields), attrgetter(*Amounts._fields)
_NAMED_MS = 35 * DAY_MS
"""How long state format 2 kept a session's name."""


def look_up(home: Home, remark: Remark, read: Callable[[Database, Ledger], T]) -> T:
    """Read the ledger as it is at one moment, and change nothing."""

    def in_one_view(database: Database) -> T:
        with database.transaction():
            return read(database, ledger_sync.ledger)

    with LedgerSync(home, Rules(budgets=()), may_write=False) as ledger_sync:
        for problem in ledger_sync.outcome.problems:
            remark(problem.text)
        return ledger_sync.look_up(in_one_view)


class LedgerSpend:
    """Reads the ledger's part of the answer to one query."""

    def __init__(self, database: Database, ledger: Ledger, query: Query, home: Home) -> None:
        """A report by cause takes its prices from `home`."""
        self._database, self._query = database, query
        self._itemizer = None
        if "cause" in query.columns:
            # Prices and settings are slow to import, and no other report needs them.
            from hydra_budgeter.report.itemizing import Itemizer

            self._itemizer = Itemizer(database, query, home)
        self._covers = lru_cache(maxsize=4096)(query.selection.covers)
        self._labels = lru_cache(maxsize=4096)(SpendLabels)
        self._gives_way: set[SessionKey] = set()
        """The sessions whose undated entries are left out, as hydra's records have that spend."""
        # A state file that no guard has taken in yet implies rows that are in no table.
        self._unwritten: defaultdict[SessionKey, list[Entry]] = defaultdict(list)
        self._unwritten_tallies: dict[SessionKey, Counted] = {}
        for row in ledger.unwritten.values():
            if isinstance(row, Entry):
                self._unwritten[row.session_key].append(row)
            elif isinstance(row, Counted):
                self._unwritten_tallies[row.session] = row
        for running in ledger.running_nearby:
            if running.estimate_micro_cents:
                self._unwritten[running.session].append(_as_entry(running))
        self._nameless = spend.nameless(database)
        self._named_elsewhere = Counter[str]()
        """By folder, how much of the nameless spend the report has from a better source."""
        self._nameless_from_ms = 0
        if self._nameless:
            resets = (each for each in database.general_facts() if isinstance(each, Reset))
            self._nameless_from_ms = since_ms = min((each.at_ms for each in resets), default=0)
            self._named_elsewhere.update(spend.wrapped_before_migration(database, since_ms))

    @property
    def has_nameless_spend(self) -> bool:
        return bool(self._nameless)

    def named(self, session: SessionKey) -> Named:
        return self._database.named(session) or Named(session)

    def start_ms(self, session: SessionKey) -> int:
        return spend.first_ms(self._database, session) or 0

    def seen(self, record: Record) -> Seen | None:
        """Sums a session's entries, if any, and notes if its record replaces the undated ones."""
        session, database = SessionKey(HYDRA, record.id), self._database
        stored = spend.charged(database, session)
        unwritten = [entry for entry in self._unwritten.get(session, ()) if entry.id]
        if stored is None and not unwritten:
            return None
        charged, undated = stored or (0, 0)
        charged += sum(entry.micro_cents for entry in unwritten)
        undated += sum(entry.micro_cents for entry in unwritten if not entry.at_ms)
        if undated and record.lifetime and undated <= record.lifetime.total_micro_cents:
            self._gives_way.add(session)
        else:
            undated = 0
        exported = 0
        if record.imported_from:
            imported_ms = LAST_MS if record.is_unopened else record.opened_ms
            exported = spend.charged_before(database, session, imported_ms)

        def first_ms() -> int:
            times = [spend.first_ms(database, session), *(entry.at_ms for entry in unwritten)]
            return min(filter(None, times), default=LAST_MS)

        figures = charged, undated, exported, first_ms
        counted = self._unwritten_tallies.get(session) or database.counted(session)
        if counted is None or counted.tally.is_of_calls_alone:
            return Seen(None, None, *figures)
        return Seen(counted.tally, counted.earlier_micro_cents, *figures)

    def set_off(self, record: Record, micro_cents: int) -> None:
        """Notes a record's spend, so that the nameless spend does not count it a second time."""
        if self._nameless_from_ms < record.updated_ms and record.created_ms < now_ms() - _NAMED_MS:
            self._named_elsewhere[real_folder(record.cwd)] += micro_cents

    def sessions(self) -> Iterator[tuple[SessionKey, Spending]]:
        """Yields the sessions with spend in the window. Call `seen` and `set_off` first."""
        query, window = self._query, self._query.window
        wanted = spend.Wanted(0, LAST_MS, query.columns, query.step_ms, query.session)
        if window:
            end_ms = LAST_MS if window.end_ms is None else window.end_ms
            wanted = wanted._replace(start_ms=window.start_ms, end_ms=end_ms)
        if self._itemizer:
            # Its pieces are made from single entries, so the sums give only the lifetime costs.
            wanted = wanted._replace(columns=frozenset(query.selection.columns), step_ms=0)
        unwritten = {
            session: [_as_row(entry, wanted) for entry in entries]
            for session, entries in self._unwritten.items()
            if query.session in (None, session.id)
        }
        stored_rows = spend.rows(self._database, wanted)
        for names, stored in groupby(stored_rows, attrgetter("owner", "session")):
            if (session := SessionKey(*names)) != spend.NAMELESS:
                yield session, self._spending(session, chain(stored, unwritten.pop(session, [])))
        for session, rows in unwritten.items():
            yield session, self._spending(session, rows)
        if self._nameless and query.session is None:
            yield spend.NAMELESS, self._nameless_spending()

    def _spending(self, session: SessionKey, rows: Iterable[spend.SpendRow]) -> Spending:
        query, lifetime, pieces = self._query, 0, []
        has_undated = session not in self._gives_way
        for row in rows:
            labels = self._labels(*_labels_in(row))
            currency = row.currency or query.default_currency
            if not (self._covers(labels) and (row.at_ms or has_undated)):
                continue
            if currency == query.currency:
                lifetime += row.lifetime_micro_cents
            if row.is_in_window and not self._itemizer:
                figures = row.at_ms, currency, labels, Amounts._make(_amounts_in(row))
                details = row.context_tokens, row.turn, row.subagent, row.branch
                pieces.append(Piece(*figures, *details, earliest_ms=None if row.at_ms else 0))
        if self._itemizer:
            pieces = self._itemizer.pieces(session, self._unwritten.get(session, []), has_undated)
        last_context = next(
            (each.context_tokens for each in pieces[::-1] if each.context_tokens), 0
        )
        return Spending(session.id, "", lifetime, last_context, pieces, source=session.source)

    def _nameless_spending(self) -> Spending:
        query, pieces, latest_ms = self._query, list[Piece](), now_ms() - _NAMED_MS
        for labels, currency, micro_cents in self._nameless:
            piece = Piece(
                latest_ms, currency or query.default_currency, labels, Amounts(micro_cents)
            )
            covered = min(micro_cents, self._named_elsewhere[labels.folder])
            self._named_elsewhere[labels.folder] -= covered
            if self._covers(labels):
                pieces += split([piece._replace(earliest_ms=self._nameless_from_ms)], covered)[1]
        own = [piece.amounts.micro_cents for piece in pieces if piece.currency == query.currency]
        return Spending("", "", sum(own), 0, [piece for piece in pieces if query.may_hold(piece)])


def _as_entry(running: Running) -> Entry:
    """Turns a running turn's estimate into an entry, so that `usage` agrees with `status`."""
    cost = running.estimate_micro_cents
    entry = Entry("", now_ms(), 0, *running.session, *running.labels, "", cost, cost)
    return entry._replace(turn=running.turn, branch=running.branch)


def _as_row(entry: Entry, wanted: spend.Wanted) -> spend.SpendRow:
    """Converts an entry that is not in the tables yet."""
    shared = {key: each for key, each in entry._asdict().items() if key in spend.SpendRow._fields}
    is_in_window = wanted.start_ms <= entry.at_ms < wanted.end_ms
    return spend.SpendRow(
        position=0, lifetime_micro_cents=entry.micro_cents, is_in_window=is_in_window, **shared
    )
