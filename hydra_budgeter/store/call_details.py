"""Gives the entries of logged calls the turns and branches that they lack. No amount changes."""

from collections.abc import Sequence

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.calls import Call, LoggedTotal, turn_at
from hydra_budgeter.store.database import Database

# Every part of a call, and every correction of it, has an id that begins with the call's and a `#`.
# The plus signs keep SQLite from going through all of the session's entries for each call.
_FILL_IN = """UPDATE entries SET
        turn = CASE WHEN turn = '' THEN ?5 ELSE turn END,
        branch = CASE WHEN branch = '' THEN ?6 ELSE branch END
    WHERE id > ?1 AND id < ?2 AND +owner = ?3 AND +session = ?4
    AND (turn = '' AND ?5 != '' OR branch = '' AND ?6 != '')"""


def fill_in(
    session: SessionKey,
    calls: Sequence[Call],
    totals: Sequence[LoggedTotal],
    prompts_ms: Sequence[int],
    database: Database,
) -> None:
    """Only the session's own entries change, and so not those of calls that a fork has copied."""
    found = [(call.id, call.at_ms, call.branch) for call in calls]
    found += [(call.own_id.id, call.at_ms, call.branch) for call in calls if call.own_id]
    found += [(total.id, total.ended_ms, "") for total in totals]
    values = (
        (f"{name}#", f"{name}$", *session, turn_at(at_ms, prompts_ms), branch)
        for name, at_ms, branch in found
    )
    with database.transaction(writes=True):
        database.repeat(_FILL_IN, values)
