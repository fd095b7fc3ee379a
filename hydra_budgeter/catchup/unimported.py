"""Finds the logs that an import has to read. It needs neither the settings nor the prices."""

import os
from contextlib import suppress

from hydra_budgeter import agents
from hydra_budgeter.agents.common.files import Since, stamp_of
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import folders
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.discovery import Found, find_logs
from hydra_budgeter.catchup.folders import LogFolder
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.store import log_owners
from hydra_budgeter.store.ledger_sync import look_up


def all_logs(home: Home) -> Found:
    """Those that this environment leads to, and those in any other folder that counts."""
    here, variables = LogLocation("", "", home.environment), tuple(home.environment.items())
    own = [
        LogFolder(agent.name, os.path.abspath(agent.log.root(here)), "", variables, 0)
        for agent in agents.every()
    ]
    distinct = {each.identity: each for each in (*own, *folders.bring_up_to_date(home))}
    logs, passed_over = list[LogSource](), dict[str, str]()
    for folder in distinct.values():
        found = find_logs(folder, Since(), Purpose.IMPORT)
        logs += found.logs
        passed_over |= found.passed_over
    return Found(logs, passed_over)


def unimported(home: Home, logs: list[LogSource]) -> list[LogSource]:
    """Leaves out those that an import has read to their ends, and that have not changed since."""
    imported: dict[tuple[str, int], int] = {}
    # A ledger that can't be read is the import's own to mend, or to name.
    with suppress(UserError):
        imported = look_up(home, log_owners.imported_logs) if home.ledger.exists() else {}

    def is_imported(source: LogSource) -> bool:
        location = source.location
        read_ms = imported.get((location.id, _bytes_of(source)), 0)
        is_unchanged = bool(location.files) and location.opened_ms < read_ms
        return is_unchanged and not source.agent.log.keeps_title_beside

    return [source for source in logs if not is_imported(source)]


def size_of(source: LogSource) -> int:
    """A session in a database has no size, and counts as one byte."""
    return 1 + _bytes_of(source)


def _bytes_of(source: LogSource) -> int:
    return sum(stamp.size for stamp in map(stamp_of, source.location.files) if stamp)
