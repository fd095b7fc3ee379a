"""An amount that a person has changed in the state file becomes an entry.

The file names the position at which it was written, so it is compared with the ledger as that was
then. An older copy therefore differs in nothing, and an edit of one is still understood.
"""

import os
from collections import Counter

from hydra_budgeter.core.identity import NO_SESSION, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import FOUND, TAKEN_BACK, Entry
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database, Head
from hydra_budgeter.store.state_file.state_file import Document, as_shown


class Edits:
    """Compares one state file with the ledger."""

    def __init__(self, database: Database, head: Head, document: Document) -> None:
        self._database, self._head, self._document = database, head, document
        self._id_prefix = f"edit-{document.position}-"
        self._listed = {(spend.session, spend.currency) for spend, _ in document.sessions}
        self._later = Counter[tuple[SessionKey, str]]()
        self._adopted = Counter[tuple[SessionKey, str]]()
        """From an earlier save of the same file, as when an editor stays open."""
        condition = "position > ? AND reset_number >= ?"
        for entry in sums.entries(database, condition, document.position, head.cleared_reset):
            self._later[entry.session_key, entry.currency] += entry.micro_cents
            if entry.id.startswith(self._id_prefix):
                self._adopted[entry.session_key, entry.currency] += entry.micro_cents

    def entries(self) -> list[Entry]:
        entries = []
        older = Counter(sums.totals(self._database, self._head.cleared_reset))
        adopted_in_older = Counter[str]()
        for (session, currency), micro_cents in self._later.items():
            older[currency] -= micro_cents
            adopted_in_older[currency] += self._adopted[session, currency]
        for spend, _ in self._document.sessions:
            key = session, currency = spend.session, spend.currency
            spent = sums.spent_by(self._database, *key, self._head.cleared_reset)
            written = spent - self._later[key]
            older[currency] -= written
            adopted_in_older[currency] -= self._adopted[key]
            if spend.micro_cents != as_shown(written):
                change = spend.micro_cents - written - self._adopted[key]
                entries += self._change(session, spend.labels, currency, change)
        # A session whose line was deleted is missing from this sum, and is the newest in it.
        for currency in older.keys() | self._document.older.keys():
            shown = self._document.older.get(currency, 0)
            if shown != as_shown(older[currency]):
                change = shown - older[currency] - adopted_in_older[currency]
                entries += self._change(NO_SESSION, SpendLabels(), currency, change)
        return entries

    def _change(
        self, session: SessionKey, labels: SpendLabels, currency: str, micro_cents: int
    ) -> list[Entry]:
        """More is spent now. Less is taken from the latest entries, each in its period and turn."""
        if micro_cents < 0:
            return self._taken_back(session, currency, -micro_cents)
        entry = Entry("", now_ms(), self._head.reset_number, *session, *labels, currency)
        return [self._as_edit(entry._replace(micro_cents=micro_cents))] if micro_cents else []

    def _taken_back(self, edited: SessionKey, currency: str, micro_cents: int) -> list[Entry]:
        """`edited` is `NO_SESSION` for the sum of the sessions that the file doesn't list."""
        parts, taken_before = Counter[Entry](), Counter[SessionKey]()
        times: dict[Entry, int] = {}
        condition = "currency = ? AND reset_number >= ?"
        for entry in sums.entries(self._database, condition, currency, self._head.cleared_reset):
            if not micro_cents:
                break
            session = entry.session_key
            shown_as = session if (session, currency) in self._listed else NO_SESSION
            if shown_as != edited:
                continue
            remaining = entry.micro_cents - taken_before[session]
            taken_before[session] = max(0, -remaining)
            if (part := min(micro_cents, remaining)) > 0:
                micro_cents -= part
                quarter_ms = entry.at_ms - entry.at_ms % QUARTER_MS
                kind = Entry(
                    "", quarter_ms, entry.reset_number, *session, *entry.labels, currency
                )._replace(turn=entry.whole_turn, subagent=entry.subagent, branch=entry.branch)
                parts[kind] -= part
                times[kind] = entry.at_ms
        return [
            self._as_edit(kind._replace(at_ms=times[kind], micro_cents=part))
            for kind, part in parts.items()
        ]

    def _as_edit(self, entry: Entry) -> Entry:
        origin = FOUND if entry.micro_cents > 0 else TAKEN_BACK
        return entry._replace(id=self._id_prefix + os.urandom(8).hex(), basis="edit", origin=origin)
