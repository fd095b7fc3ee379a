"""Questions about entries, answered from their sums where those can tell."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, WRAPPED, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.ledger.settling import call_id_of
from hydra_budgeter.core.ledger.sync import SumsQuery
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.store.database import ENTRY_COLUMNS, Database, Head
from hydra_budgeter.store.schema import LABEL_COLUMNS

_SUMMED_FIGURES = "SUM(micro_cents), SUM(estimated_micro_cents), SUM(turns)"
_SPENDER = ("owner", "session", *SpendLabels._fields)


class SessionSum(NamedTuple):
    """What one session has spent in one currency."""

    session: SessionKey
    currency: str
    micro_cents: int = 0
    estimated_micro_cents: int = 0
    turns: int = 0
    labels: SpendLabels = SpendLabels()
    last_ms: int = 0
    """With `labels`, that of its last entry."""


def answer(database: Database, query: SumsQuery) -> list[Entry]:
    """Whole days come from their sums, and the part of a day before them from its entries."""
    if query == SumsQuery():
        return _grouped(database, query, "totals", "true", [])
    if query.step_ms:
        return _grouped(database, query, "entries", "at_ms >= ?", [query.since_ms])
    whole_days_ms = -(-query.since_ms // DAY_MS) * DAY_MS
    is_by_session = query.session is not None or "session" in query.columns
    table = "session_sums" if is_by_session else "daily_sums"
    sums = _grouped(database, query, table, "day_ms >= ?", [whole_days_ms])
    if query.since_ms < whole_days_ms:
        part = [query.since_ms, whole_days_ms]
        sums += _grouped(database, query, "entries", "at_ms >= ? AND at_ms < ?", part)
    return sums


def _grouped(
    database: Database, query: SumsQuery, table: str, condition: str, values: Sequence[object]
) -> list[Entry]:
    """Each sum is given as one entry, which is blank where the query doesn't look."""
    columns = query.columns
    if query.session:
        condition += " AND owner = ? AND session = ?"
        values, columns = [*values, *query.session], ("owner", "session", *columns)
    spender = ", ".join(name if name in columns else "''" for name in _SPENDER)
    time, groups = str(query.since_ms), [*columns, "reset_number", "currency"]
    if query.step_ms:
        # A prompt that has cost nothing must not keep an earlier charge in the window.
        time, groups = "MAX(at_ms)", [f"at_ms / {query.step_ms}", "turns > 0", *groups]
    sql = (
        f"SELECT '', {time}, reset_number, {spender}, currency, {_SUMMED_FIGURES} FROM {table} "
        f"WHERE {condition} GROUP BY {', '.join(groups)}"
    )
    return [Entry(*row) for row in database.query(sql, values)]


def totals(database: Database, from_reset: int) -> dict[str, int]:
    sql = "SELECT currency, SUM(micro_cents) FROM totals WHERE reset_number >= ? GROUP BY currency"
    return dict(database.query(sql, [from_reset]))


def of_session(database: Database, session: SessionKey, from_reset: int) -> list[SessionSum]:
    rows = database.query(
        f"""SELECT sums.*, {LABEL_COLUMNS}, at_ms FROM (
            SELECT MAX(position) AS last, currency, {_SUMMED_FIGURES} FROM session_sums
            WHERE owner = ? AND session = ? AND reset_number >= ? GROUP BY currency
        ) AS sums JOIN entries ON position = last""",
        [*session, from_reset],
    )
    return [
        SessionSum(session, currency, spent, estimated, turns, SpendLabels(*labels), at_ms)
        for _, currency, spent, estimated, turns, *labels, at_ms in rows
    ]


def last_turn(database: Database, session: SessionKey) -> list[Entry]:
    """The sums of the entries that `LastTurn.includes`."""
    if (turn := database.last_turn(session)) is None:
        return []
    # The turn's own entries may be dated before its start, if the clock was set back.
    since_ms = turn.began_ms - DAY_MS if turn.is_over else 0
    sql = """SELECT currency, SUM(micro_cents) FROM entries
        WHERE owner = ?1 AND session = ?2 AND at_ms >= ?5
        AND (turn = ?3 OR at_ms >= ?4 AND (turn = '' OR basis = 'call'))
        AND position > (
            SELECT COALESCE(MIN(position), 0) FROM entries
            WHERE owner = ?1 AND session = ?2 AND at_ms = ?4 AND turn = ?3 AND basis = 'prompt'
        ) GROUP BY currency"""
    of_turn = Entry(owner=session.owner, session=session.id, turn=turn.id)
    sums = database.query(sql, [*session, turn.id, turn.began_ms, since_ms])
    return [of_turn._replace(currency=currency, micro_cents=spent) for currency, spent in sums]


def spent_by(database: Database, session: SessionKey, currency: str, from_reset: int) -> int:
    found = of_session(database, session, from_reset)
    return sum(each.micro_cents for each in found if each.currency == currency)


def first_folder(database: Database, session: SessionKey) -> str:
    """Where its first prompt or call was. Empty if it has had none."""
    sql = """SELECT folder FROM entries WHERE owner = ? AND session = ? AND folder != ''
        ORDER BY at_ms LIMIT 1"""
    return next((folder for (folder,) in database.query(sql, session)), "")


def has_run_outside_terminal(database: Database, agent: str) -> bool:
    sql = "SELECT 1 FROM session_sums WHERE agent = ? AND owner NOT IN ('', ?) LIMIT 1"
    return bool(database.query(sql, [agent, SessionKey.in_terminal(agent, "").owner]))


def recent_sessions(database: Database, head: Head, count: int) -> list[SessionKey]:
    """Those with an entry since the last full reset, latest first."""
    sql = """SELECT DISTINCT owner, session FROM session_sums INDEXED BY session_sums_by_position
        WHERE position > ? AND reset_number >= ? AND session != '' ORDER BY position DESC LIMIT ?"""
    rows = database.query(sql, [head.cleared_position, head.cleared_reset, count])
    return [SessionKey(*row) for row in rows]


def first_day_after(database: Database, at_ms: int, from_reset: int) -> int | None:
    """The start of the first day after this time on which anything was spent."""
    sql = """SELECT MIN(day_ms) FROM daily_sums
        WHERE day_ms > ? AND reset_number >= ? AND micro_cents > 0"""
    day_ms: int | None = database.query(sql, [at_ms, from_reset])[0][0]
    return day_ms


def find_session(database: Database, session_id: str) -> tuple[SessionKey, SpendLabels] | None:
    """Of the sessions with this id, the one that was last prompted, or else opened."""
    sql = f"""SELECT owner, {LABEL_COLUMNS} FROM session_sums
        WHERE session = ? ORDER BY position DESC LIMIT 1"""
    for owner, *labels in database.query(sql, [session_id]):
        return SessionKey(owner, session_id), SpendLabels(*labels)
    known = database.last_labelled(session_id)
    return (known.session, known.labels) if known else None


def may_have_entries(database: Database, call_ids: list[str]) -> set[str]:
    """Rules out the calls that are new, as most are, with one query for all of them."""
    sql = """SELECT wanted.key FROM json_each(?) AS wanted WHERE EXISTS (
        SELECT 1 FROM entries WHERE id > wanted.value || '#' AND id < wanted.value || '$')"""
    found = {call_ids[index] for (index,) in database.query(sql, [json.dumps(call_ids)])}
    # SQLite's JSON can't be trusted with a NUL or with half of a character.
    return found | {each for each in call_ids if "\0" in each or not each.isascii()}


def tokens_charged(database: Database, call_ids: Iterable[str]) -> dict[str, Tokens]:
    """Of the calls that have entries. Each such id is the call's, a `#` and a number."""
    sql = """SELECT SUM(input_tokens), SUM(output_tokens), SUM(cache_write_tokens),
        SUM(cache_read_tokens) FROM entries WHERE id > ? AND id < ?"""
    known = may_have_entries(database, list(call_ids))
    found = ((each, database.query(sql, [f"{each}#", f"{each}$"])[0]) for each in known)
    return {call_id: Tokens(*sums) for call_id, sums in found if sums[0] is not None}


def parts_of_call(database: Database, call_id: str) -> list[Entry]:
    """The entries of one call, without their corrections."""
    sql = f"SELECT {ENTRY_COLUMNS} FROM entries WHERE id > ? AND id < ?"
    found = (Entry(*row) for row in database.query(sql, [f"{call_id}#", f"{call_id}$"]))
    return [each for each in found if each.is_from_log and call_id_of(each) == call_id]


def agents(database: Database) -> set[str]:
    return {agent for (agent,) in database.query("SELECT DISTINCT agent FROM daily_sums")}


def projects(database: Database) -> set[str]:
    return {project for (project,) in database.query("SELECT DISTINCT project FROM daily_sums")}


def entries(database: Database, condition: str, *values: object) -> Iterator[Entry]:
    """Newest first."""
    sql = f"SELECT {ENTRY_COLUMNS} FROM entries WHERE {condition} ORDER BY position DESC"
    return (Entry(*row) for row in database.stream(sql, values))


def kinds_of_session(database: Database) -> tuple[bool, bool]:
    """Whether any session of hydra's has an entry, and whether any of `wrap`'s has."""
    # Going from each owner to the next is quick, however many sessions each has.
    sql, owner, sources = "SELECT MIN(owner) FROM session_sums WHERE owner > ?", "", set()
    while owner := database.query(sql, [owner])[0][0]:
        sources.add(SessionKey(owner, "").source)
    return HYDRA in sources, WRAPPED in sources
