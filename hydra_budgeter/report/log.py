"""Selects the events that `budgeter log` lists."""

from datetime import tzinfo
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Selection
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.home import Home
from hydra_budgeter.report.events import Event, described
from hydra_budgeter.report.ledger_spend import look_up
from hydra_budgeter.report.pieces import Remark
from hydra_budgeter.report.query import Window
from hydra_budgeter.report.session_names import Names, names_of
from hydra_budgeter.report.spending import one_session
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.opening import is_locked
from hydra_budgeter.store.runs import read_runs
from hydra_budgeter.store.spend import session_ids


class Search(NamedTuple):
    """The flags of `log`, checked."""

    window: Window
    kinds: frozenset[str] = frozenset()
    session: str | None = None
    selection: Selection = Selection()


def events(home: Home, search: Search, zone: tzinfo, remark: Remark) -> tuple[list[Event], Names]:
    """Gives matching events, oldest first, and their sessions' names.

    `remark` gets each reason why some may be missing.
    """
    runs = read_runs(home)
    is_known_to_fail = not all(run.is_saving for run in runs)
    # A guard that is still waiting for the ledger's lock has reported no failure yet.
    if is_known_to_fail or (runs and is_locked(home)):
        remark("A guard can't save, so its latest events may be missing. See `budgeter status`.")

    def read(database: Database, ledger: Ledger) -> tuple[list[Event], Names]:
        part = search.session
        session_id = part and one_session(home, part, session_ids(database, part))
        # A state file that no guard has taken in yet implies some that are in no table.
        implied = [row for row in ledger.unwritten.values() if isinstance(row, Incident)]
        newest_first = list(database.incidents(search.window.start_ms))
        incidents = dict.fromkeys([*reversed(newest_first), *implied])
        chosen = (
            each
            for each in incidents
            if search.window.overlaps(each.at_ms, each.at_ms)
            and (not search.kinds or each.kind in search.kinds)
            and session_id in (None, each.session)
        )
        found = described(home, database, chosen)
        shown = [event for event in found if search.selection.covers(event.named.labels)]
        return shown, names_of((event.named for event in shown), zone, database)

    return look_up(home, remark, read)
