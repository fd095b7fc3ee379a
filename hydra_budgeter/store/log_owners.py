"""What the ledger knows about the session that an agent's log belongs to."""

from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, TERMINAL, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import RECOVERED, LogProgress
from hydra_budgeter.core.periods import DAY_MS, LAST_MS
from hydra_budgeter.store.database import Database


class SessionSpan(NamedTuple):
    """A session that has been charged by other means than its calls."""

    session: SessionKey
    agent: str
    first_ms: int
    """The time of its first prompt or such charge."""
    last_ms: int
    """The time of the last such charge, or the end of time if one has none."""


def spans_without_calls(database: Database, *session_ids: str) -> list[SessionSpan]:
    # A folded day may hold either kind. Only calls have tokens and no part that is estimated.
    # The kinds that are left out either stand for no call, or give way to calls that are read.
    is_uncalled = """micro_cents > 0
        AND basis NOT IN ('stand-in', 'total', 'correction', 'recovery', 'edit')
        AND NOT (basis = 'day' AND input_tokens + output_tokens > 0
            AND estimated_micro_cents = 0)"""
    last_ms = f"""CASE WHEN at_ms = 0 THEN {LAST_MS}
        WHEN basis IN ('day', 'migration') THEN at_ms + {DAY_MS} ELSE at_ms END"""
    sql = f"""SELECT owner, session, agent, MIN(at_ms),
            MAX(CASE WHEN {is_uncalled} THEN {last_ms} END) AS last_ms
        FROM entries WHERE session = ? AND basis != 'call' GROUP BY owner HAVING last_ms"""
    rows = (row for session_id in session_ids for row in database.query(sql, [session_id]))
    return [SessionSpan(SessionKey(*row[:2]), *row[2:]) for row in rows]


def last_surplus_ms(database: Database, session: SessionKey) -> int:
    """The end of the session's last run whose logged total was above its calls, or else zero."""
    sql = """SELECT COALESCE(MAX(at_ms) + 1, 0) FROM entries
        WHERE session = ? AND basis = 'total' AND micro_cents > 0"""
    return int(database.query(sql, [session.id])[0][0])


def last_counted_as(database: Database, log: str) -> tuple[SessionKey, str] | None:
    """The session and the agent under which a log was last charged. One of hydra's comes first."""
    sql = "SELECT owner, agent FROM entries WHERE session = ? ORDER BY at_ms DESC LIMIT 1"
    of_hydra = [each.session for each in database.progress_in_log(log)]
    for session_id in (*(each.id for each in reversed(of_hydra) if each.owner == HYDRA), log):
        for owner, agent in database.query(sql, [session_id]):
            return SessionKey(owner, session_id), agent
    return None


def imported_logs(database: Database) -> dict[tuple[str, int], int]:
    """By a log's id and the bytes that its cursors have passed, when an import last read it."""
    sql = """SELECT json_extract(body, '$.log'), json_extract(body, '$.read_ms'),
            (SELECT SUM(json_extract(value, '$.position')) FROM json_each(body, '$.marks'))
        FROM facts WHERE kind = 'LogRead'
        AND json_extract(body, '$.is_imported') AND json_extract(body, '$.since_ms') = 0"""
    return {(log, read_bytes): read_ms for log, read_ms, read_bytes in database.query(sql)}


def hydra_sessions_without_log(database: Database, folder: str) -> list[str]:
    """The ids of those in this folder whose logs' ids an earlier release did not record."""
    sql = """SELECT DISTINCT session FROM session_sums AS sums WHERE owner = ? AND folder = ?
        AND NOT EXISTS (SELECT 1 FROM facts
            WHERE facts.session = json_array(sums.owner, sums.session) AND kind = 'LogRead')"""
    return [session_id for (session_id,) in database.query(sql, [HYDRA, folder])]


def logs_charged_without_calls(database: Database, at_ms: int) -> dict[str, SessionSpan]:
    """The logs of the sessions whose readings or estimates may hold a call of this time."""
    sql = f"""SELECT DISTINCT session FROM session_sums
        WHERE day_ms > ?1 - {DAY_MS} AND day_ms < ?1 + {DAY_MS} AND owner NOT LIKE '{TERMINAL}:%'"""
    session_ids = (session_id for (session_id,) in database.query(sql, [at_ms]))
    spans = [span for span in spans_without_calls(database, *session_ids) if span.last_ms >= at_ms]
    # Under `wrap` a session has its log's id. hydra's sessions have ids of their own.
    logs = {span.session.id: span for span in spans if span.session.owner != HYDRA}
    for span in spans:
        stored = database.facts_of([span.session])
        logs |= {fact.log: span for fact in stored if isinstance(fact, LogProgress)}
    return logs


def recovered_under_wrap(database: Database) -> list[tuple[str, SpendLabels]]:
    """The ids and labels of the wrapped sessions that have a recovered sum and no cursor."""
    sql = f"""SELECT session, {", ".join(SpendLabels._fields)} FROM entries
        WHERE origin = '{RECOVERED}' AND source = 'wrap' GROUP BY owner, session"""
    found = ((session_id, SpendLabels(*labels)) for session_id, *labels in database.query(sql))
    return [each for each in found if not database.progress_in_log(each[0])]
