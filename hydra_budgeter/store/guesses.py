"""Finds the entries that were made while their model had no price."""

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.metering.corrections import TO_GUESS, TO_PRICE, Guessed, Surplus
from hydra_budgeter.store.database import Database

_COLUMNS = ", ".join(f"entry.{name}" for name in Entry._fields)
_IS_UNCORRECTED = f"""entry.guess_micro_cents IS NOT NULL AND NOT EXISTS (
    SELECT 1 FROM entries WHERE id = entry.id || '{TO_PRICE}')"""


def models(database: Database) -> list[str]:
    """Also those whose entries have all been corrected, as that takes longer to find out."""
    sql = "SELECT DISTINCT model FROM entries WHERE guess_micro_cents IS NOT NULL"
    return [model for (model,) in database.query(sql)]


def sessions(database: Database, model: str, only_at_zero: bool) -> list[SessionKey]:
    """Those that have such an entry of this model."""
    is_at_zero = f"""guess_micro_cents = 0 AND NOT EXISTS (
        SELECT 1 FROM entries WHERE id = entry.id || '{TO_GUESS}')"""
    sql = f"""SELECT DISTINCT owner, session FROM entries AS entry
        WHERE model = ? AND {_IS_UNCORRECTED} AND {is_at_zero if only_at_zero else "true"}"""
    return [SessionKey(*row) for row in database.query(sql, [model])]


def of_session(database: Database, session: SessionKey, currency: str) -> list[Guessed]:
    sql = f"""SELECT first.micro_cents, first.covered_micro_cents, {_COLUMNS}
        FROM entries AS entry LEFT JOIN entries AS first ON first.id = entry.id || '{TO_GUESS}'
        WHERE entry.owner = ? AND entry.session = ? AND entry.currency = ? AND {_IS_UNCORRECTED}
        ORDER BY entry.at_ms"""
    return [
        Guessed(Entry(*fields), None if added is None else (added, covered))
        for added, covered, *fields in database.query(sql, [*session, currency])
    ]


def surpluses(database: Database, session: SessionKey, currency: str) -> list[Surplus]:
    """With those under zero that earlier corrections have drawn on them."""
    sql = """SELECT at_ms, IIF(basis = 'correction', -covered_micro_cents, micro_cents)
        FROM entries WHERE owner = ? AND session = ? AND currency = ?
        AND (basis IN ('reading', 'total') AND micro_cents > 0 OR covered_micro_cents > 0)
        ORDER BY at_ms"""
    return [Surplus(*row) for row in database.query(sql, [*session, currency])]
