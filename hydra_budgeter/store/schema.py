"""The tables of ledger.db: making them, keeping their sums, and bringing older ones up to date."""

import sqlite3
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.cache_misses import CACHE_MS
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS

VERSION = 6
OLDEST_VERSION = 1

FIGURES = ("micro_cents", "estimated_micro_cents", "turns")
TOKENS = ("input_tokens", "output_tokens", "cache_write_tokens", "cache_read_tokens")
ADDED = (*FIGURES, *TOKENS, "miss_micro_cents")
"""Every column that a sum of entries adds up."""
ADDED_FOR_CAUSES = (
    *ADDED,
    *("hour_write_tokens", "web_searches", "missed_tokens", "expired_micro_cents"),
)
"""The columns that it has to add up, if it is to be split by cause."""
IS_OF_CALLS = f"({' OR '.join(TOKENS)} OR web_searches OR basis = 'correction')"
"""Whether an entry's money paid for known tokens. Such a sum must not mix it with other money."""
LABEL_COLUMNS = ", ".join(SpendLabels._fields)
SUBAGENT_MICRO_CENTS = "CASE WHEN subagent = '' THEN 0 ELSE micro_cents END"


class SumsTable(NamedTuple):
    """One of the tables in sums.sql."""

    name: str
    key: tuple[str, ...]
    added: tuple[str, ...] = FIGURES
    latest: tuple[str, ...] = ()
    """The columns that are those of the last entry."""

    @property
    def adding(self) -> str:
        """The statement that takes in one row of `NEW_SUMS`."""
        columns = (*self.key, *self.added, *self.latest, "position")
        values = ", ".join(f"?{_NEW_COLUMNS.index(name) + 1}" for name in columns)
        changes = [f"{name} = {name} + excluded.{name}" for name in self.added]
        changes += [f"{name} = excluded.{name}" for name in (*self.latest, "position")]
        return f"""INSERT INTO {self.name} VALUES ({values})
            ON CONFLICT ({", ".join(self.key)}) DO UPDATE SET {", ".join(changes)}"""


_BY_DAY = ("day_ms", "reset_number", *SpendLabels._fields, "currency")
_FINEST = SumsTable(
    "session_sums",
    ("owner", "session", *_BY_DAY),
    (*ADDED, "subagent_micro_cents"),
    ("context_tokens",),
)
_SUMS = SumsTable("totals", ("reset_number", "currency")), SumsTable("daily_sums", _BY_DAY), _FINEST
_NEW_COLUMNS = (*_FINEST.key, *_FINEST.added, *_FINEST.latest, "position")
NEW_SUMS = f"""SELECT {", ".join(_FINEST.key)}, {", ".join(f"SUM({n})" for n in _FINEST.added)},
        context_tokens, MAX(position) AS last
    FROM (
        SELECT *, at_ms - at_ms % {DAY_MS} AS day_ms, {SUBAGENT_MICRO_CENTS} AS subagent_micro_cents
        FROM entries WHERE position > ?
    ) GROUP BY {", ".join(_FINEST.key)} ORDER BY last"""
"""The sums of the entries after a position. They are grouped once, for all three tables."""
ADD_TO_SUMS = [table.adding for table in _SUMS]
SUMS_TABLES = [table.name for table in _SUMS]
TABLES = {"entries", "incidents", "facts", "running", "head", *SUMS_TABLES}

_FROM_VERSION_1 = (
    "ALTER TABLE entries ADD COLUMN main_folder TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE entries ADD COLUMN branch TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE entries ADD COLUMN miss_micro_cents INTEGER NOT NULL DEFAULT 0",
    "UPDATE entries SET turn = '' WHERE basis = 'edit'",
    *(f"DROP TABLE {table.name}" for table in _SUMS),
)
_FROM_VERSION_2 = (
    "ALTER TABLE entries ADD COLUMN origin TEXT NOT NULL DEFAULT ''",
    "CREATE INDEX entries_by_session ON entries (session, at_ms)",
    "ALTER TABLE incidents ADD COLUMN member TEXT NOT NULL DEFAULT ''",
)
_FROM_VERSION_3 = (
    "ALTER TABLE entries ADD COLUMN tier TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE entries ADD COLUMN hour_write_tokens INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE entries ADD COLUMN web_searches INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE entries ADD COLUMN is_us_only INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE entries ADD COLUMN guess_micro_cents INTEGER",
    "ALTER TABLE entries ADD COLUMN covered_micro_cents INTEGER NOT NULL DEFAULT 0",
    # The calls that were entered at zero, for want of a price.
    """UPDATE entries SET guess_micro_cents = 0
        WHERE basis = 'call' AND micro_cents = 0 AND estimated_micro_cents = 0 AND model IN (
            SELECT json_extract(body, '$.model') FROM facts WHERE kind = 'Unpriced')""",
    "CREATE INDEX entries_without_price ON entries (model) WHERE guess_micro_cents IS NOT NULL",
)
_FROM_VERSION_4 = (
    "ALTER TABLE entries RENAME COLUMN era TO reset_number",
    "CREATE INDEX entries_recovered ON entries (at_ms) WHERE origin = 'recovered'",
    "CREATE INDEX facts_by_log ON facts (json_extract(body, '$.log')) WHERE kind = 'LogRead'",
    # `import` had cursors of its own. It now goes on from a guard's, or else reads a log again.
    "DELETE FROM facts WHERE kind = 'LogRead' AND json_extract(body, '$.log') LIKE 'import of %'",
    # The calls in sums that were recovered earlier must not be added to them when they are found.
    """INSERT OR IGNORE INTO facts SELECT MIN(position), '["Recovered"]', 'Recovered', '',
        json_object('until_ms', MAX(at_ms)) FROM entries
        WHERE origin = 'recovered' GROUP BY origin""",
    "DROP TABLE migrated",
)
_EARLIER_CALLS = """FROM entries AS earlier
    WHERE earlier.session = entries.session AND earlier.owner = entries.owner
    AND earlier.subagent = entries.subagent AND earlier.at_ms <= entries.at_ms
    AND earlier.position < entries.position AND earlier.basis IN ('call', 'day')"""
_LATEST = "ORDER BY earlier.at_ms DESC, earlier.position DESC LIMIT 1"
_HAS_INPUT = "input_tokens + cache_write_tokens + cache_read_tokens > 0"
_FROM_VERSION_5 = (
    "ALTER TABLE entries ADD COLUMN missed_tokens INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE entries ADD COLUMN expired_micro_cents INTEGER NOT NULL DEFAULT 0",
    # Without this, each miss would go through all of a session that has no cache writes.
    """CREATE INDEX entries_writing ON entries (session, owner, subagent, at_ms)
        WHERE cache_write_tokens > 0""",
    # Each miss is compared with the call before it, as in core/metering/cache_misses.py.
    f"""UPDATE entries SET
        missed_tokens = MAX(0, COALESCE((
            SELECT MIN(earlier.context_tokens, entries.context_tokens)
            {_EARLIER_CALLS} AND {_HAS_INPUT} {_LATEST}), context_tokens) - cache_read_tokens),
        expired_micro_cents = miss_micro_cents * COALESCE(
            at_ms - (SELECT earlier.at_ms {_EARLIER_CALLS} AND {_HAS_INPUT} {_LATEST})
            > COALESCE((
                SELECT CASE WHEN hour_write_tokens THEN {HOUR_MS} ELSE {CACHE_MS} END
                {_EARLIER_CALLS} AND cache_write_tokens > 0 {_LATEST}), {CACHE_MS}), 0)
        WHERE miss_micro_cents > 0 AND basis = 'call'""",
    "DROP INDEX entries_writing",
)
_SUMS_FROM_VERSION_4 = [
    f"ALTER TABLE {table.name} RENAME COLUMN era TO reset_number" for table in _SUMS
]


def creating() -> list[str]:
    """The statements that make an empty database."""
    return [*_statements("schema.sql"), *_statements("sums.sql"), _STAMP]


def upgrading(version: int) -> list[str]:
    """Those that give an older database the present tables. From version 1, its sums are empty."""
    steps = _FROM_VERSION_1, _FROM_VERSION_2, _FROM_VERSION_3, _FROM_VERSION_4, _FROM_VERSION_5
    statements = [statement for step in steps[version - 1 :] for statement in step]
    if version == 1:
        statements += _statements("sums.sql")
    elif version <= 4:
        statements += _SUMS_FROM_VERSION_4
    return [*statements, _STAMP]


_STAMP = f"PRAGMA user_version = {VERSION}"


def _statements(file_name: str) -> list[str]:
    """One by one, since running a whole script would commit the transaction that it is in."""
    statements = [""]
    for line in Path(__file__).with_name(file_name).read_text().splitlines(keepends=True):
        statements[-1] += line
        if sqlite3.complete_statement(statements[-1]):
            statements.append("")
    return statements[:-1]
