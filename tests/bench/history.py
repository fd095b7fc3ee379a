"""`budgeter usage` on a ledger with a million entries."""

import json
import sqlite3
from contextlib import closing

from tests.bench.measure import IMPORT_TYPER, medians, process, ratio
from tests.bench.scale import ENTRIES, FOLDERS, PROJECTS, SESSIONS, fill
from tests.bench.usage import peak_megabytes, usage

PAGE = ("--since", "3d", "--html", "-")
BY_PROJECT_AND_MODEL = ("--since", "1m", "--by", "project", "--by", "model")
BARE = "SELECT project, model, SUM(micro_cents) FROM entries GROUP BY project, model"


def run(home):
    def bare():
        process(*IMPORT_TYPER)()
        with closing(sqlite3.connect(home.ledger)) as database:
            return database.execute(BARE).fetchall()

    fill(home, ENTRIES, SESSIONS, FOLDERS)
    groups = json.loads(usage(home, *BY_PROJECT_AND_MODEL, "--json")().stdout)["groups"]
    assert len(groups) == len(bare()) > PROJECTS
    times = medians(5, usage(home, *BY_PROJECT_AND_MODEL), bare)
    yield ratio("a month by project and model / GROUP BY and typer", *times, 3)
    yield "peak MB for that", peak_megabytes(home, *BY_PROJECT_AND_MODEL), 150, ""
    yield "a page of 3 days: seconds", *medians(1, usage(home, *PAGE)), None, ""
    yield "peak MB for that", peak_megabytes(home, *PAGE), None, ""
