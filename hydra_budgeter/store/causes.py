"""What a report by cause needs of the ledger: single entries, and sums that keep their causes."""

from typing import Any

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.store import schema
from hydra_budgeter.store.database import ENTRY_COLUMNS, Database

SUMMED = (
    *schema.ADDED,
    "hour_write_tokens",
    "web_searches",
    "missed_tokens",
    "expired_micro_cents",
)
"""The columns that a sum of entries has to add up, if it is to be split by cause."""
IS_OF_CALLS = f"({' OR '.join(schema.TOKENS)} OR web_searches OR basis = 'correction')"
"""Whether an entry's money paid for known tokens. A sum must not mix it with other money."""


def entries_of(database: Database, session: SessionKey, start_ms: int, end_ms: int) -> list[Entry]:
    """Those from `start_ms` to just before `end_ms`, in the order in which they were written."""
    sql = f"""SELECT {ENTRY_COLUMNS} FROM entries INDEXED BY entries_by_session
        WHERE owner = ? AND session = ? AND at_ms >= ? AND at_ms < ? ORDER BY position"""
    rows = database.stream(sql, [*session, start_ms, end_ms])
    # A long session repeats a few texts and numbers in every entry, so each is kept only once.
    once = dict[object, Any]().setdefault
    return [Entry._make(map(once, row, row)) for row in rows]
