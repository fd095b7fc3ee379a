"""The questions that `usage` asks of the ledger. Whole days come from the sessions' sums."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, Entry
from hydra_budgeter.core.periods import DAY_MS, LAST_MS
from hydra_budgeter.store import schema
from hydra_budgeter.store.database import ENTRY_COLUMNS, Database
from hydra_budgeter.store.schema import LABEL_COLUMNS

NAMELESS = SessionKey(HYDRA, "")
"""Has the rows of state format 2 that lost their session and their time after 35 days."""

_AMOUNTS = ("micro_cents", "estimated_micro_cents", *schema.TOKENS, "miss_micro_cents")
_DETAILS = {
    # The same as `Entry.whole_turn`.
    "turn": "CASE WHEN turn = '' AND basis = 'reading' THEN id ELSE turn END",
    "subagent": "subagent",
    "branch": "branch",
}


class Wanted(NamedTuple):
    """Which spend is asked for, and how finely."""

    start_ms: int = 0
    end_ms: int = LAST_MS
    columns: frozenset[str] = frozenset()
    """The labels and details that matter. The others come back empty."""
    step_ms: int = 0
    """If it is set, no row spans more than one such step. It is a day, or a part of one."""
    session_id: str | None = None


class SpendRow(NamedTuple):
    """Some of a session's spend: one of its days, or a group of its entries."""

    owner: str
    session: str
    position: int
    """That of its last entry."""
    lifetime_micro_cents: int
    """What it adds to the session's lifetime cost. Entries add nothing, as their day has them."""
    is_in_window: bool
    at_ms: int
    currency: str
    context_tokens: int
    turn: str
    subagent: str
    branch: str
    agent: str
    model: str
    folder: str
    project: str
    main_folder: str
    micro_cents: int
    estimated_micro_cents: int
    input_tokens: int = 0
    output_tokens: int = 0
    cache_write_tokens: int = 0
    cache_read_tokens: int = 0
    miss_micro_cents: int = 0
    subagent_micro_cents: int = 0


def rows(database: Database, wanted: Wanted) -> Iterator[SpendRow]:
    """The rows of each session that has spend in the window, one session after the other."""
    start_ms, end_ms = wanted.start_ms, wanted.end_ms
    days_from_ms, days_to_ms = -(-start_ms // DAY_MS) * DAY_MS, end_ms - end_ms % DAY_MS
    if wanted.columns & _DETAILS.keys() or 0 < wanted.step_ms < DAY_MS or days_from_ms > days_to_ms:
        days_from_ms = days_to_ms = end_ms
    values: list[object] = [start_ms, end_ms, days_from_ms, days_to_ms]
    of_session = "true"
    # SQLite needs more memory the more rows it sorts, so turns are read one session at a time.
    is_by_session = "turn" in wanted.columns and wanted.session_id is None
    if is_by_session:
        of_session = "owner = ?5 AND session = ?6"
    elif wanted.session_id is not None:
        of_session = "session = ?5"
        values.append(wanted.session_id)
    unwanted = dict.fromkeys({*SpendLabels._fields, *_DETAILS} - wanted.columns, "''")

    def select(**expressions: str) -> str:
        """Lists a `SpendRow`'s columns. One without an expression is read by its own name."""
        return ", ".join((expressions | unwanted).get(name, name) for name in SpendRow._fields)

    day_columns = select(
        lifetime_micro_cents="micro_cents",
        is_in_window="day_ms >= ?3 AND day_ms < ?4",
        at_ms="day_ms",
        **dict.fromkeys(_DETAILS, "''"),
    )
    touches_window = f"day_ms > ?1 - {DAY_MS} AND day_ms < ?2"
    of_days = f"""SELECT {day_columns}
        FROM session_sums AS sums WHERE {of_session} AND ({touches_window} OR EXISTS (
            SELECT 1 FROM session_sums
            WHERE owner = sums.owner AND session = sums.session AND {touches_window}))"""
    every = {name: name for name in ("currency", *SpendLabels._fields)} | _DETAILS
    groups = {name: sql for name, sql in every.items() if name not in unwanted}
    times = f"at_ms / {wanted.step_ms}" if wanted.step_ms else "at_ms = 0"
    of_entries = f"""SELECT owner, session, MAX(position) AS last, MIN(at_ms) AS first_ms,
            {", ".join(f"{sql} AS {name}" for name, sql in groups.items())},
            {", ".join(f"SUM({name}) AS {name}" for name in _AMOUNTS)},
            SUM({schema.SUBAGENT_MICRO_CENTS}) AS subagent_micro_cents
        FROM entries {"INDEXED BY entries_by_session" * is_by_session}
        WHERE {of_session} AND (at_ms >= ?1 AND at_ms < ?3 OR at_ms >= ?4 AND at_ms < ?2)
        GROUP BY {times}, session, owner, {", ".join(groups.values())}"""
    entry_columns = select(
        position="last",
        lifetime_micro_cents="0",
        is_in_window="true",
        at_ms="first_ms",
        context_tokens="(SELECT context_tokens FROM entries WHERE position = last)",
    )
    sql = f"""{of_days} UNION ALL SELECT {entry_columns} FROM ({of_entries})
        ORDER BY owner, session, position"""
    sessions: Iterable[tuple[str, ...]] = [()]
    if is_by_session:
        in_window = f"SELECT DISTINCT owner, session FROM session_sums WHERE {touches_window}"
        sessions = database.stream(in_window, [start_ms, end_ms])
    found = (database.stream(sql, [*values, *session]) for session in sessions)
    return map(SpendRow._make, chain.from_iterable(found))


def entries_of(database: Database, session: SessionKey, start_ms: int, end_ms: int) -> list[Entry]:
    """Those from `start_ms` to just before `end_ms`, in the order in which they were written."""
    sql = f"""SELECT {ENTRY_COLUMNS} FROM entries INDEXED BY entries_by_session
        WHERE owner = ? AND session = ? AND at_ms >= ? AND at_ms < ? ORDER BY position"""
    rows = database.stream(sql, [*session, start_ms, end_ms])
    # A long session repeats a few texts and numbers in every entry, so each is kept only once.
    once = dict[object, Any]().setdefault
    return [Entry._make(map(once, row, row)) for row in rows]


def charged(database: Database, session: SessionKey) -> tuple[int, int] | None:
    """All that a session was charged, and the part that has no time. None if it has no entry."""
    sql = """SELECT SUM(micro_cents), SUM(micro_cents * (day_ms = 0)) FROM session_sums
        WHERE owner = ? AND session = ?"""
    ((total, undated),) = database.query(sql, session)
    return None if total is None else (total, undated)


def first_ms(database: Database, session: SessionKey) -> int | None:
    """The time of a session's first dated entry. The sums say on which day to look."""
    sql = """SELECT at_ms FROM entries WHERE owner = ?1 AND session = ?2 AND at_ms >= (
            SELECT MIN(day_ms) FROM session_sums WHERE owner = ?1 AND session = ?2 AND day_ms > 0)
        ORDER BY at_ms LIMIT 1"""
    return next((at_ms for (at_ms,) in database.query(sql, session)), None)


def charged_before(database: Database, session: SessionKey, at_ms: int) -> int:
    sql = "SELECT SUM(micro_cents) FROM entries WHERE owner = ? AND session = ? AND at_ms < ?"
    return int(database.query(sql, [*session, at_ms])[0][0] or 0)


def nameless(database: Database) -> list[tuple[SpendLabels, str, int]]:
    """Their spender, currency and amount, from the last reset that format 2 knew on."""
    sql = f"""SELECT {LABEL_COLUMNS}, currency, SUM(micro_cents) FROM session_sums
        WHERE owner = ? AND session = ? AND reset_number > 0 GROUP BY {LABEL_COLUMNS}, currency"""
    found = database.query(sql, NAMELESS)
    return [(SpendLabels(*labels), code, spent) for *labels, code, spent in found]


def wrapped_before_migration(database: Database, since_ms: int) -> dict[str, int]:
    """By folder, the spend that format 2 had a record of under `wrap`, and no row with its name."""
    sql = """SELECT folder, SUM(micro_cents) FROM entries WHERE reset_number = ? AND at_ms >= ?
        AND source = 'wrap' GROUP BY folder"""
    return dict(database.query(sql, [BEFORE_ALL_RESETS, since_ms]))


def session_ids(database: Database, part: str) -> set[str]:
    """Of the sessions with an entry or an incident, those whose id holds this text."""
    sql = """SELECT session FROM session_sums WHERE instr(session, ?1)
        UNION SELECT session FROM incidents WHERE instr(session, ?1)"""
    return {session_id for (session_id,) in database.query(sql, [part])}


def subagents_of_turn(database: Database, turn: str, began_ms: int) -> list[tuple[str, str, int]]:
    """Each one's name, model and cost, the most expensive first."""
    sql = """SELECT subagent, model, SUM(micro_cents) FROM entries
        WHERE at_ms >= ? AND turn = ? AND subagent != '' GROUP BY subagent ORDER BY 3 DESC"""
    return database.query(sql, [began_ms, turn])


def own_calls_since(database: Database, session: SessionKey, since_ms: int) -> int:
    """How many a session has been charged for, without those of its subagents."""
    sql = """SELECT COUNT(*) FROM entries
        WHERE owner = ? AND session = ? AND at_ms >= ? AND basis = 'call' AND subagent = ''"""
    return int(database.query(sql, [*session, since_ms])[0][0])
