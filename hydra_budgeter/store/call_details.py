"""Gives the entries of logged calls the turns and branches that they lack. No amount changes."""

from collections.abc import Sequence

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.calls import Call, turn_at
from hydra_budgeter.store.database import Database

# Every part of a call, and every correction of it, has an id that begins with the call's and a `#`.
# The plus signs keep SQLite from going through all of the session's entries for each call.
_FILL_IN = """UPDATE entries SET
        turn = CASE WHEN turn = '' THEN ?5 ELSE turn END,
        branch = CASE WHEN branch = '' THEN ?6 ELSE branch END
    WHERE id > ?1 AND id < ?2 AND +owner = ?3 AND +session = ?4
    AND (turn = '' AND ?5 != '' OR branch = '' AND ?6 != '')"""


def fill_in(
    database: Database, session: SessionKey, calls: Sequence[Call], prompts_ms: Sequence[int]
) -> None:
    """Only the session's own entries change, and so not those of calls that a fork has copied."""
    values = (
        (f"{name}#", f"{name}$", *session, turn_at(call.at_ms, prompts_ms), call.branch)
        for call in calls
        for name in ((call.id, call.own_id.id) if call.own_id else (call.id,))
    )
    with database.transaction(writes=True):
        database.repeat(_FILL_IN, values)
