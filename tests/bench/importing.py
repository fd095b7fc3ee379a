"""`import` and a report by day, against ccusage 20 if CCUSAGE_BIN is its command line."""

import json
import os
import shlex
import shutil
import statistics
import subprocess
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.bench.logs import GIGABYTE, write_log
from tests.bench.measure import BUDGETER, ratio

CCUSAGE = shlex.split(os.environ.get("CCUSAGE_BIN", ""))
MONTH_MS = 30 * DAY_MS
ROUNDS = 3


class Used(NamedTuple):
    cpu_seconds: float
    megabytes: float
    output: bytes


def used_by(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        output = child.stdout.read()
        _, code, used = os.wait4(child.pid, 0)
    assert code == 0
    return Used(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, output)


def ours(calls):
    imported = used_by(BUDGETER, "import")
    report = used_by(BUDGETER, "usage", "--bucket", "day", "--since", "6m", "--json")
    days = json.loads(report.output)["timeSeries"]
    assert sum(day["inputTokens"] for day in days) == 10 * calls
    return imported._replace(cpu_seconds=imported.cpu_seconds + report.cpu_seconds)


def theirs(calls):
    report = used_by(*CCUSAGE, "daily", "--offline", "--json")
    assert json.loads(report.output)["totals"]["inputTokens"] == 10 * calls
    return report


def compared(home, size_bytes, sessions, result_bytes):
    """The calls are spread over a month, so that they need the prices of many times."""
    calls, step_ms = 0, MONTH_MS * (result_bytes + 2400) // size_bytes
    for number in range(sessions):
        first_ms = now_ms() - 2 * MONTH_MS + number * MONTH_MS // sessions
        calls += write_log(f"s{number}", size_bytes // sessions, result_bytes, first_ms, step_ms)
    first, again, of_ccusage = [], [], []
    for _ in range(ROUNDS):
        shutil.rmtree(home.own, ignore_errors=True)
        of_ccusage += [theirs(calls)] if CCUSAGE else []
        first.append(ours(calls))
        again.append(ours(calls))
    what = f"{size_bytes // 10**6:,} MB, {sessions:,} log(s), {calls:,} calls"
    for which, runs, goal in ("first", first, 4), ("next", again, 1):
        if CCUSAGE:
            yield ratio(f"{what}: {which} run / ccusage", cpu(runs), cpu(of_ccusage), goal)
        else:
            yield f"{what}: CPU seconds of the {which} run", cpu(runs), None, ""
    yield "peak MB for that", max(each.megabytes for each in first), 150, ""
    shutil.rmtree(Path.home() / ".claude")


def cpu(runs):
    return statistics.median(each.cpu_seconds for each in runs)


def run(home):
    yield from compared(home, 300 * 10**6, 300, 2000)
    yield from compared(home, GIGABYTE, 1000, 20_000)
    yield from compared(home, GIGABYTE, 1, 20_000)
