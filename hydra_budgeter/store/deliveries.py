"""The entries that a team's server has yet to get, and the sums that it is given for them.

All times here are by the server's clock.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, TERMINAL, SessionKey, SpendLabels
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.ledger.team_rows import TeamClock
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.store import codec, schema
from hydra_budgeter.store.database import Database

PAGE_ENTRIES = 5000
PAGE_SESSIONS = 200
"""A long past is sent in pages, so that neither the store nor the server is busy for long."""

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_GROUPED = ("reset_number", *SpendLabels._fields, "currency", "origin")


class EntryPage(NamedTuple):
    """Says which sessions and times the next entries to deliver are about."""

    sessions: set[SessionKey]
    first_ms: int
    last_position: int
    is_last: bool


class LedgerName(NamedTuple):
    """Tells ledgers apart. One that was rebuilt keeps the installation of the one that was lost."""

    installation: str
    rebuilt_at: int = 0
    """The position at which a rebuilt ledger begins."""


class Deliveries:
    """One view of the ledger, with the entries that a guard has not been able to save."""

    def __init__(self, database: Database, clock: TeamClock, unwritten: Iterable[Entry]) -> None:
        self._database = database
        sql = "SELECT position, body FROM facts WHERE kind = 'Reset' ORDER BY position LIMIT 1"
        self.ledger_name, self._rebuilt_ms = LedgerName(database.head().installation), 0
        for position, body in database.query(sql):
            if (reset := codec.decode(rows.Reset, body)).id.startswith("recovered-"):
                self.ledger_name = self.ledger_name._replace(rebuilt_at=position)
                if reset.reset_number > 1:
                    self._rebuilt_ms = database.sole_fact(rows.Recovered).until_ms + clock.ahead_ms
        self._furthest_ahead_ms = max((each.ahead_ms for each in clock.skews), default=0)
        cases = [f"WHEN position > {each[0]} THEN {each[1]}" for each in clock.skews[:0:-1]]
        oldest_ms = clock.skews[0].ahead_ms if clock.skews else 0
        ahead = f"CASE {' '.join(cases)} ELSE {oldest_ms} END" if cases else str(oldest_ms)
        self._time = f"(at_ms + {ahead})"
        self._unsaved = [
            entry._replace(at_ms=entry.at_ms + clock.ahead_ms)
            for entry in unwritten
            if not database.query("SELECT 1 FROM entries WHERE id = ?", [entry.id])
        ]

    def page(self, after_position: int, since_ms: int) -> EntryPage:
        """The next page after a position, leaving out entries from before `since_ms`."""
        database = self._database
        end = database.query("SELECT MAX(position) FROM entries")[0][0] or 0
        if not after_position:
            sql = "SELECT MIN(position) FROM entries INDEXED BY entries_by_time WHERE at_ms >= ?"
            first = database.query(sql, [since_ms - self._furthest_ahead_ms])[0][0]
            after_position = end if first is None else first - 1
        sql = f"""SELECT position, owner, session, {self._time} FROM entries NOT INDEXED
            WHERE position > ? AND {self._time} >= ? ORDER BY position"""
        sessions, first_ms, last_position = set[SessionKey](), LAST_MS, end
        with closing(database.stream(sql, [after_position, since_ms])) as found:
            for count, (position, owner, session, at_ms) in enumerate(found, 1):
                sessions.add(SessionKey(owner, session))
                first_ms = min(first_ms, at_ms)
                if count == PAGE_ENTRIES or len(sessions) == PAGE_SESSIONS:
                    last_position = position
                    break
        for entry in self._unsaved:
            sessions.add(entry.session_key)
            first_ms = min(first_ms, entry.at_ms)
        return EntryPage(sessions, first_ms, last_position, last_position == end)

    def of_session(self, session: SessionKey, span: range, step_ms: int) -> list[Entry]:
        """A session's sums in a span of time. With `step_ms`, each step has its own."""
        if self.has_only_sequel(session):
            span = range(max(span.start, self._rebuilt_ms + 1), span.stop)
        sums = self._sums("session = ? AND owner = ?", [session.id, session.owner], span, step_ms)
        unsaved = (entry for entry in self._unsaved if entry.session_key == session)
        return sums + [entry for entry in unsaved if entry.at_ms in span]

    def logs_of(self, session: SessionKey) -> set[str]:
        """The ids of its agents' logs, which are the same on any machine.

        An agent whose log was never read may choose ids that repeat, so only its UUIDs are taken.
        """
        logs = {session.id} if session.source == TERMINAL else set()
        for fact in self._database.facts_of([session]):
            if isinstance(fact, rows.LogProgress) and (fact.cursors or _UUID.fullmatch(fact.log)):
                logs.add(fact.log)
        return logs

    def has_only_sequel(self, session: SessionKey) -> bool:
        """Whether only its spend since the rebuild is delivered, to add to the lost ledger's.

        A rebuilt ledger lacks what hydra's sessions spent before the last reset, so its totals
        for them can't be compared with the lost ledger's.
        """
        return self._rebuilt_ms > 0 and session.owner == HYDRA

    def has_unseen(self, session: SessionKey) -> bool:
        """Whether it has spend that no guard saw, or that was recovered."""
        sql = "SELECT 1 FROM entries WHERE session = ? AND origin IN (?, ?) LIMIT 1"
        return bool(self._database.query(sql, [session.id, rows.FOUND, rows.RECOVERED]))

    def before_origins(self, span: range) -> list[Entry]:
        """The sums of what release 0.1.0 has entered, in all sessions."""
        return self._sums("origin = ?", [rows.BEFORE_ORIGINS], span, 0)

    def spend_after(self, position: int, since_ms: int) -> dict[str, int]:
        """The spend that was entered after a position, by currency."""
        condition = "position > ? AND origin NOT IN (?, ?)"
        values = position, rows.RECOVERED, rows.TAKEN_BACK
        spend: dict[str, int] = {}
        for entry in self._sums(condition, values, range(since_ms, LAST_MS), 0) + self._unsaved:
            spend[entry.currency] = spend.get(entry.currency, 0) + entry.micro_cents
        return spend

    def _sums(
        self, condition: str, values: Sequence[object], span: range, step_ms: int
    ) -> list[Entry]:
        """Sums estimates and confirmations apart, as the server merges only rising figures.

        A sum of spend whose tokens are known has the basis `call`.
        """
        groups = [*_GROUPED, "subagent = ''", "estimated_micro_cents < 0", schema.IS_OF_CALLS]
        groups += [f"{self._time} / {step_ms}"] if step_ms else []
        sql = f"""SELECT MIN({self._time}), subagent, {", ".join(_GROUPED)},
            CASE WHEN {schema.IS_OF_CALLS} THEN 'call' ELSE '' END,
            {", ".join(f"SUM({name})" for name in schema.ADDED_FOR_CAUSES)} FROM entries
            WHERE {condition} AND at_ms >= ? AND {self._time} >= ? AND {self._time} < ?
            GROUP BY {", ".join(groups)}"""
        bounds = span.start - self._furthest_ahead_ms, span.start, span.stop
        names = "at_ms", "subagent", *_GROUPED, "basis", *schema.ADDED_FOR_CAUSES
        sums = self._database.query(sql, [*values, *bounds])
        return [Entry(**dict(zip(names, row, strict=True))) for row in sums]
