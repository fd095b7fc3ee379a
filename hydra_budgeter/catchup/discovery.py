"""Lists the logs in one folder, for a sweep or an import."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.files import Since, stamp_of
from hydra_budgeter.catchup.attribution import LogSource, Purpose
from hydra_budgeter.catchup.folders import LogFolder
from hydra_budgeter.core.identity import SpendLabels


class Found(NamedTuple):
    """What a search of one folder has come to."""

    logs: list[LogSource]
    passed_over: dict[str, str]
    """The files and folders that may hold further logs and can't be read, each with the reason."""


def find_logs(folder: LogFolder, since: Since, purpose: Purpose) -> Found:
    """Blocks. The logs that have changed. Each location's `opened_ms` is when that was."""
    agent, logs = agents.named(folder.agent), []
    with unreadable.noting() as noted:
        locations = list(agent.log.find_all(folder.location, since))
    for location in locations:
        location = location._replace(opened_ms=_changed_ms(location.files or [folder.root]))
        source = LogSource(agent, agent.name, location, SpendLabels(), folder.from_ms)
        logs.append(source._replace(purpose=purpose, unmetered=folder.unmetered))
        for path in location.files:
            if noted.get(path) == unreadable.COMPRESSED:
                # Its adapter has taken it all the same, and its reader says if that fails.
                del noted[path]
    # Only a file's own time shows whether it can hold a call that is wanted.
    wanted = (path for path in noted if not os.path.isfile(path) or since.includes(path))
    return Found(logs, {path: noted[path] for path in wanted})


def _changed_ms(paths: Sequence[str]) -> int:
    return max((stamp.changed_ns // 10**6 for stamp in map(stamp_of, paths) if stamp), default=0)
