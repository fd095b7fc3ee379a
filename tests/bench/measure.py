"""Timing side by side: the contenders take turns, and each one's median counts."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

BUDGETER = Path(sys.executable).with_name("budgeter")
IMPORT_TYPER = [sys.executable, "-c", "import typer"]


def medians(rounds, *contenders):
    times = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for work, samples in zip(contenders, times, strict=True):
            start = time.perf_counter()
            work()
            samples.append(time.perf_counter() - start)
    return [statistics.median(samples[1:]) for samples in times]


async def async_medians(rounds, *contenders):
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for work, samples in zip(contenders, times, strict=True):
            start = time.perf_counter()
            await work()
            samples.append(time.perf_counter() - start)
    return [statistics.median(samples) for samples in times]


def process(*command):
    # Into a pipe: grep stops at its first match when its output is /dev/null.
    return lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE)


def ratio(what, ours, theirs, goal):
    unit, scale = ("ms", 1e3) if ours > 1e-3 else ("µs", 1e6)
    return what, ours / theirs, goal, f"{ours * scale:.4g} / {theirs * scale:.4g} {unit}"


def resident_megabytes(pid, field="VmRSS"):
    with open(f"/proc/{pid}/status") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
