"""A home with a million entries against an empty one, through the commands and `wrap`."""

import json
import os
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Counted, Entry
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.bench.measure import BUDGETER, medians, process, ratio, resident_megabytes
from tests.editor import Editor
from tests.support import AGENT

ENTRIES, SESSIONS, FOLDERS, PROJECTS = 1_000_000, 100_000, 4000, 40
WRAPS, TURNS = 4, 25
CONF = """SOFT=none
HARD=none
[day]
PERIOD=day
HARD=1e9
[month]
PERIOD=month
PER=dir
HARD=1e9
[chat]
PER=session
HARD=1e9
"""


def fill(home, entries, sessions, folders):
    """Entries of one cent each, spread evenly over the last 34 days."""
    with LedgerSync(home, Rules(budgets=())) as budgets:
        ledger, each, start_ms = budgets.ledger, entries // sessions, now_ms() - 34 * DAY_MS
        for number in range(sessions):
            key = SessionKey(HYDRA, f"hydra_session_{os.urandom(8).hex()}")
            place = number * folders // sessions
            where = f"/work/{place}", f"example.org/acme/app{place % PROJECTS}"
            labels = SpendLabels(f"agent{number % 3}", f"model-{number % 7}", *where)
            for count in range(number * each, (number + 1) * each):
                at_ms = start_ms + 34 * DAY_MS * count // entries
                figures = "USD", 10**6, 0, 1, HYDRA, "reading"
                ledger.post(
                    Entry(
                        ledger.new_id(), at_ms, ledger.facts.reset_number, *key, *labels, *figures
                    )
                )
            ledger.post(Counted(key, labels, Tally(each * 10**6, "USD", at_ms)))
            if len(ledger.unwritten) > 50_000:
                budgets.sync()
        budgets.sync()


def command(home, *words):
    return ["env", f"HYDRA_ACP_HOME={home.path}", BUDGETER, *words]


def wrap(home):
    return Editor(*command(home, "wrap", "--", *AGENT)).begin()


def one_run(home):
    editor = wrap(home)
    assert (editor.ask("spend 0"), editor.quit()) == ("end_turn", 0)


def spent(home):
    return json.loads(subprocess.check_output(command(home, "status", "--json")))["budgets"][0][
        "spent"
    ]


def written_bytes(pids):
    counts = (Path(f"/proc/{pid}/io").read_text().split() for pid in pids)
    return sum(int(words[words.index("wchar:") + 1]) for words in counts)


def take_turns(editor):
    times = []
    for _ in range(TURNS):
        start = time.perf_counter()
        editor.ask("pause 0.02; spend 0.01")
        times.append(time.perf_counter() - start)
        time.sleep(0.1)
    return times


def side_by_side(home):
    """A turn's seconds and bytes, a wrap's megabytes, and the dollars that were lost."""
    before, editors = spent(home), [wrap(home) for _ in range(WRAPS)]
    pids = [editor.worker() for editor in editors]
    written = written_bytes(pids)
    with ThreadPoolExecutor(WRAPS) as pool:
        seconds = statistics.mean(each for times in pool.map(take_turns, editors) for each in times)
    written = (written_bytes(pids) - written) / WRAPS / TURNS
    megabytes = statistics.mean(resident_megabytes(pid, "VmHWM") for pid in pids)
    for editor in editors:
        editor.quit()
    return seconds, written, megabytes, round(before + WRAPS * TURNS / 100 - spent(home), 8)


def run(home):
    heavy, empty = (Home(home.path / name, {}) for name in ("heavy", "empty"))
    for each in (heavy, empty):
        each.path.mkdir()
        each.conf.write_text(CONF)
        one_run(each)
    fill(heavy, ENTRIES, SESSIONS, FOLDERS)
    assert spent(heavy) == ENTRIES / 100
    homes = heavy, empty
    lines = (process(*command(each, "status", "--line")) for each in homes)
    yield ratio("1,000,000 entries / none: status --line", *medians(9, *lines), 2)
    runs = (lambda each=each: one_run(each) for each in homes)
    yield ratio("1,000,000 entries / none: a run of wrap", *medians(7, *runs), 2)
    dense, light = map(side_by_side, homes)
    yield ratio("1,000,000 entries / none: a turn beside three wraps", dense[0], light[0], 2)
    for index, what, unit in (1, "written for a turn", "bytes"), (2, "memory", "MB"):
        detail = f"{dense[index]:.0f} / {light[index]:.0f} {unit}"
        yield f"1,000,000 entries / none: {what}", dense[index] / light[index], 2, detail
    yield "dollars lost", abs(dense[3]) + abs(light[3]), 0, ""
    whole = (process(*command(each, "status")) for each in homes)
    yield ratio("the whole status, which lists sessions' accounts", *medians(3, *whole), None)
    yield "MB on disk", heavy.ledger.stat().st_size / 1e6, None, ""
