"""The commands that a shell prompt or a timer runs, beside a running guard."""

import asyncio
import time

from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio
from tests.bench.scale import fill
from tests.daemon import Daemon
from tests.support import store_spend, until


async def measure(home):
    fill(home, 100, 100, 20)
    daemon = Daemon(home)
    await daemon.start("PERIOD=day")
    try:
        floor = process(*IMPORT_TYPER)
        figures = [
            ratio(
                f"{' '.join(words)} / import typer",
                *medians(25, process(BUDGETER, *words), floor),
                2,
            )
            for words in (["status", "--line"], ["reset"])
        ]
        waits = []
        for total in range(1, 11):
            store_spend(home, "other", total)
            await asyncio.sleep(0.2)
            seen, start = daemon.log().count("removed"), time.perf_counter()
            home.state.unlink()
            while daemon.log().count("removed") == seen:
                await asyncio.sleep(0.001)
            waits.append(1000 * (time.perf_counter() - start))
        start = time.perf_counter()
        await daemon.stop_guard()
        await until(lambda: "Stopped" in daemon.log())
        return [
            *figures,
            ("ms until a removed state file is adopted", max(waits), 50, "worst"),
            ("ms from SIGTERM to exit", 1000 * (time.perf_counter() - start), 1000, ""),
        ]
    finally:
        await daemon.stop()


def run(home):
    return asyncio.run(measure(home))
