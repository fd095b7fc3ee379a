"""`budgeter usage` on a ledger with a million entries, and its memory as turns grow in number."""

import json
import sqlite3
import time
from contextlib import closing

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import TERMINAL, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.bench.measure import IMPORT_TYPER, medians, process, ratio
from tests.bench.scale import ENTRIES, FOLDERS, PROJECTS, SESSIONS, fill
from tests.bench.usage import peak_megabytes, usage

FLAT = {"the page": ("--html", "-"), "a table by turn": ("--by", "turn")}
FEW_TURNS, MANY_TURNS = 10_000, 1_000_000
BY_PROJECT_AND_MODEL = ("--since", "1m", "--by", "project", "--by", "model")
BARE = "SELECT project, model, SUM(micro_cents) FROM entries GROUP BY project, model"


def fill_turns(home, turns, sessions):
    """Each turn is one call to Sonnet. They are spread evenly over the last 34 days."""
    home.path.mkdir()
    with LedgerSync(home, Rules(budgets=())) as budgets:
        ledger, start_ms = budgets.ledger, now_ms() - 34 * DAY_MS
        for count in range(turns):
            number, output = count * sessions // turns, 100 + count % 997
            project = f"app{number % PROJECTS}"
            entry = Entry(
                ledger.new_id(),
                start_ms + 34 * DAY_MS * count // turns,
                ledger.facts.reset_number,
                *SessionKey.in_terminal("claude", f"session-{number:028}"),
                *SpendLabels("claude", "claude-sonnet-4-5", f"/w/{project}", f"acme/{project}"),
                currency="USD",
                micro_cents=300 * 1000 + 1500 * output + 30 * 50_000,
                source=TERMINAL,
                basis="call",
                turn=f"turn-{count}",
                context_tokens=51_000,
                input_tokens=1000,
                output_tokens=output,
                cache_read_tokens=50_000,
            )
            ledger.post(entry)
            if len(ledger.unwritten) > 50_000:
                budgets.sync()
        budgets.sync()
    return home


def flatness(folder):
    few = fill_turns(Home(folder / "few", {}), FEW_TURNS, 100)
    least = {what: peak_megabytes(few, *flags) for what, flags in FLAT.items()}
    for sessions in 100, 100_000:
        many = fill_turns(Home(folder / f"many-{sessions}", {}), MANY_TURNS, sessions)
        for what, flags in FLAT.items():
            start = time.perf_counter()
            peak = peak_megabytes(many, *flags)
            detail = f"{peak:.0f} MB / {least[what]:.0f} MB, in {time.perf_counter() - start:.0f} s"
            name = f"{what}: 1M turns in {sessions:,} sessions / 10k"
            yield name, peak / least[what], 1.25 if what == "the page" else None, detail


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
    yield from flatness(home.path)
