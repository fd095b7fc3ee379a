"""The commands that a shell prompt or a timer runs, beside a running guard."""

import asyncio

from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio
from tests.bench.scale import fill
from tests.daemon import Daemon


async def measure(home):
    fill(home, 100, 100, 20)
    daemon = Daemon(home)
    await daemon.start("PERIOD=day")
    try:
        floor = process(*IMPORT_TYPER)
        return [
            ratio(
                f"{' '.join(words)} / import typer",
                *medians(25, process(BUDGETER, *words), floor),
                2,
            )
            for words in (["status", "--line"], ["reset"])
        ]
    finally:
        await daemon.stop()


def run(home):
    return asyncio.run(measure(home))
