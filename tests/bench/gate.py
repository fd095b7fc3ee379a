"""A prompt's decision, with few and with many sessions or entries in the ledger."""

import asyncio
import os
import time

from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.bench.measure import async_medians, ratio
from tests.bench.scale import fill

LIVE = SessionKey(HYDRA, "live")
KINDS = ("PERIOD=day", "PER=session", "PER=dir", "AGENT=agent*\nPERIOD=month", "PER=turn")
FIFTY = "STRICT=true\n" + "".join(f"[b{n}]\nHARD=1e9\n{KINDS[n % 5]}\n" for n in range(49))


async def started(path, sessions, conf, entries=0):
    path.mkdir()
    home = Home(path, os.environ)
    home.conf.write_text(f"SOFT=none\nHARD=1e9\nESTIMATE=false\n{conf}")
    fill(home, entries or sessions, sessions, 20)
    guard = Guard(home, None, UNDER_HYDRA)
    await guard.start()
    await guard.handle(events.Described(LIVE, SpendLabels("agent1", "model", "/work/1")))

    async def decide():
        assert await guard.handle(events.PromptArrived(LIVE)) == []
        await guard.handle(events.TurnEnded(LIVE))

    return guard, decide


async def measure(home, label, conf):
    few, decide_few = await started(home.path / f"{label} few", 10, conf)
    many, decide_many = await started(home.path / f"{label} many", 10_000, conf)
    small, large = await async_medians(3000, decide_few, decide_many)
    await few.stop(5)
    await many.stop(5)
    return ratio(f"{label}: 10,000 stored sessions / 10", large, small, 1.2)


async def measure_window(home):
    """`fill` spreads its entries over 34 days, so the window holds them all."""
    conf = "STRICT=true\nWINDOW=35d\nWAIT=10m\n"
    few, decide_few = await started(home.path / "window few", 10, conf)
    many, decide_many = await started(home.path / "window many", 10_000, conf, 100_000)
    small, large = await async_medians(3000, decide_few, decide_many)
    await few.stop(5)
    await many.stop(5)
    start = time.perf_counter()
    with LedgerSync(many.home, many.settings.rules) as budgets:
        load_ms = 1000 * (time.perf_counter() - start)
        (account,) = budgets.ledger.budgets["total"].by_key.values()
    assert account.spent_micro_cents == 100_000 * 10**6
    return [
        ratio("rolling window: 100,000 entries in it / 10", large, small, 1.2),
        ("rolling window: ms to load 100,000 entries", load_ms, None, "once"),
    ]


def run(home):
    yield from asyncio.run(measure_window(home))
    yield asyncio.run(measure(home, "1 budget", ""))
    yield asyncio.run(measure(home, "50 budgets", FIFTY))
