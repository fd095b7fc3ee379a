"""Moves spend that was stored under an ssh alias, or another form of URL, to its project."""

from hydra_budgeter.checkouts import present_name
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.database import Database

_ADVICE = "Check that the PROJECT of each budget still selects it."
_IN_A_TEAM = "Its earlier spend stays under the old name, so an account of PER=project starts anew."


def rename_projects(database: Database) -> None:
    """It is part of an upgrade's transaction. Each change of a name goes into the log."""
    stored = database.query("SELECT DISTINCT project, folder FROM daily_sums")
    renamed = [(present_name(old, folder), old, folder) for old, folder in stored]
    if not (renamed := [(new, old, folder) for new, old, folder in renamed if new != old]):
        return
    # A team's report has the old name, and would count what is sent again under a new one twice.
    is_in_team = bool(database.query("SELECT 1 FROM facts WHERE kind = 'Delivered' LIMIT 1"))
    if not is_in_team:
        database.query("CREATE INDEX entries_by_folder ON entries (folder)")
        database.repeat("UPDATE entries SET project = ? WHERE project = ? AND folder = ?", renamed)
        database.query("DROP INDEX entries_by_folder")
        database.sum_again()
    notices = []
    for new, old in sorted({each[:2] for each in renamed}):
        fact = f"The project {clipped(old, 200)} is now named {clipped(new, 200)}."
        fact += f" {_IN_A_TEAM}" if is_in_team else ""
        notices.append(Incident(f"renamed {old} {new}", now_ms(), "notice", fact, _ADVICE))
    database.set_head(database.append(database.head(), notices)[0])
