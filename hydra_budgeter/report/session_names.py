"""What `log` and `status` call the sessions that they show."""

import shutil
import sys
from collections.abc import Iterable
from datetime import tzinfo
from typing import NamedTuple

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.ledger.rows import Named
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home
from hydra_budgeter.records.meta import find_record
from hydra_budgeter.report.naming import session_label, short_ids
from hydra_budgeter.store import spend, sums
from hydra_budgeter.store.database import Database

_NARROWEST_LABEL = 12


class SessionName(NamedTuple):
    """A label to recognise a session by, and enough of its id for `--session`. Both are inert."""

    label: str = ""
    short_id: str = ""

    def within(self, columns: int | None = None, before: str = "", after: str = "") -> str:
        """Such as `Fix the login [9d284934]`, between two texts.

        The label is cut so that the whole fits into `columns`. The id is never cut.
        """
        if not self.label:
            return f"{before}{self.short_id}{after}"
        label, after = self.label, f" [{self.short_id}]{after}"
        if columns is not None:
            from rich.cells import cell_len, set_cell_size

            room = max(_NARROWEST_LABEL, columns - cell_len(before + after))
            if cell_len(label) > room:
                label = set_cell_size(label, room - 1).rstrip() + "…"
        return f"{before}{label}{after}"


Names = dict[SessionKey, SessionName]


def terminal_columns() -> int | None:
    """None where the output goes to a pipe or a file, in which nothing is cut to fit."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def fits(line: str, columns: int | None) -> bool:
    if columns is None:
        return True
    from rich.cells import cell_len

    return cell_len(line) <= columns


def named(home: Home, database: Database, session: SessionKey) -> Named:
    """Finds a session's title and labels. hydra's record, if any, has the newest title."""
    if not session.id:
        return Named(session)
    if not session.owner:
        # A command in a shell knows a session only by its id.
        session = (sums.find_session(database, session.id) or [SessionKey(HYDRA, session.id)])[0]
    found = database.named(session) or Named(session)
    if not found.labels.folder and (counted := database.counted(session)):
        found = found._replace(labels=counted.labels)
    if session.owner == HYDRA and (record := find_record(home.sessions, session.id)):
        labels = found.labels.filled_from(labels_at(record.cwd, record.agent, record.model))
        found = found._replace(title=record.title or found.title, labels=labels)
    return found


def names_of(shown: Iterable[Named], zone: tzinfo, database: Database) -> Names:
    """Names the sessions of one output."""
    by_session = {each.session: each for each in shown}
    ids = short_ids(session.id for session in by_session)
    names = {}
    for session, (_, title, labels, _) in by_session.items():
        needs_start = session.id and not title.strip()
        start_ms = spend.first_ms(database, session) if needs_start else None
        label = session_label(title, labels, start_ms or 0, zone)
        names[session] = SessionName(label, inert(ids[session.id]))
    return names
