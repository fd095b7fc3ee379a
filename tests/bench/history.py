"""`budgeter usage` on a ledger with a million entries."""

import json
import sqlite3
from contextlib import closing

from tests.bench.measure import IMPORT_TYPER, medians, process, ratio
from tests.bench.scale import ENTRIES, FOLDERS, PROJECTS, SESSIONS, fill
from tests.bench.usage import peak_megabytes, usage

MONTH = ("--since", "1m")
BY_PROJECT_AND_MODEL = (*MONTH, "--by", "project", "--by", "model")
BARE = "SELECT project, model, SUM(micro_cents) FROM entries GROUP BY project, model"


def run(home):
    def bare():
        process(*IMPORT_TYPER)()
        with closing(sqlite3.connect(home.ledger)) as database:
            return database.execute(BARE).fetchall()

    fill(home, ENTRIES, SESSIONS, FOLDERS)
    groups = json.loads(usage(home, *BY_PROJECT_AND_MODEL, "--json")().stdout)["groups"]
    assert len(groups) == len(bare()) > PROJECTS
    for label, flags, goal, megabytes in (
        ("by project and model", BY_PROJECT_AND_MODEL, 3, 150),
        ("as a page", (*MONTH, "--html", "-"), None, None),
    ):
        times = medians(5 if goal else 1, usage(home, *flags), bare)
        yield ratio(f"a month {label} / GROUP BY and typer", *times, goal)
        yield f"a month {label}: peak MB", peak_megabytes(home, *flags), megabytes, ""
