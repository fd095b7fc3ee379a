"""`import` of a gigabyte of Claude's logs, against ccusage if CCUSAGE_BIN is its command line."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.bench.logs import GIGABYTE, write_log
from tests.bench.measure import BUDGETER, medians, ratio
from tests.support import usage

CCUSAGE = shlex.split(os.environ.get("CCUSAGE_BIN", ""))
MONTH_MS = 30 * DAY_MS


def peak_megabytes(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, code, used = os.wait4(child.pid, 0)
    assert code == 0
    return used.ru_maxrss / 1024


def gigabyte(home, sessions, result_bytes):
    """Its calls are spread over a month, so that each needs the prices of another time."""
    calls, peaks, reports = 0, [], []
    step_ms = MONTH_MS * (result_bytes + 2400) // GIGABYTE
    for number in range(sessions):
        first_ms = now_ms() - 2 * MONTH_MS + number * MONTH_MS // sessions
        calls += write_log(f"s{number}", GIGABYTE // sessions, result_bytes, first_ms, step_ms)

    def ours():
        shutil.rmtree(home.own, ignore_errors=True)
        peaks.append(peak_megabytes(BUDGETER, "import"))

    def theirs():
        reports.append(subprocess.check_output([*CCUSAGE, "daily", "--offline", "--json"]))

    times = medians(3, ours, *[theirs] * bool(CCUSAGE))
    what, row = f"1 GB, {sessions:,} log(s), {calls:,} calls", usage()["row"]
    assert row["inputTokens"] == 10 * calls
    if CCUSAGE:
        assert json.loads(reports[0])["totals"]["inputTokens"] == 10 * calls
        yield ratio(f"{what} / ccusage", *times, 1)
    else:
        yield f"{what}: seconds", times[0], None, ""
    yield "peak MB for that", max(peaks), 150, ""
    yield (
        "seconds to run it again",
        *medians(1, lambda: peak_megabytes(BUDGETER, "import")),
        None,
        "",
    )
    shutil.rmtree(Path.home() / ".claude")


def run(home):
    yield from gigabyte(home, 1000, 20_000)
    yield from gigabyte(home, 1000, 2000)
    yield from gigabyte(home, 1, 20_000)
