"""A prompt's decision, with few and with many sessions in the state file."""

import asyncio
import time

from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.decisions import Admit
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.rules import Rules, Who
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.state import StateFile
from tests.bench.measure import async_medians, ratio

KINDS = ("PERIOD=day", "PER=session", "PER=dir", "AGENT=agent*\nPERIOD=month", "PER=turn")
FIFTY = "STRICT=true\n" + "".join(f"[b{n}]\nHARD=1e9\n{KINDS[n % 5]}\n" for n in range(49))


def fill(home, sessions):
    store = StateFile(home)
    ledger = Ledger(Rules(), store.sync(Facts()).facts, now_ms())
    for number in range(sessions):
        who = Who(f"agent{number % 3}", "model", f"/work/{number % 20}")
        ledger.observe(ledger.open(f"hydra_session_{number:016}", who), Reading(1000), now_ms())
    store.sync(ledger.take_pending())


async def started(home, sessions, conf):
    home.path.mkdir()
    home.conf.write_text(f"SOFT=none\nHARD=1e9\n{conf}")
    fill(home, sessions)
    guard = Guard(home, "bench")
    await guard.start()
    session = guard.ledger.open("live", Who("agent1", "model", "/work/1"))

    async def decide():
        assert await guard.admit(session) == Admit()

    return guard, decide


async def measure(home, label, conf):
    few, decide_few = await started(Home(home.path / f"{label} few"), 10, conf)
    many, decide_many = await started(Home(home.path / f"{label} many"), 10_000, conf)
    small, large = await async_medians(3000, decide_few, decide_many)
    figures = [ratio(f"{label}: 10,000 stored sessions / 10", large, small, 1.2)]
    waits = []
    for total in range(1, 12):
        await many.sync()
        before, start = many.home.state.stat().st_ino, time.perf_counter()
        await many.observe(many.ledger.sessions["live"], Reading(total))
        while many.home.state.stat().st_ino == before:
            await asyncio.sleep(0.001)
        waits.append(1000 * (time.perf_counter() - start))
    figures.append(
        (f"{label}: ms until a charge is on disk, 10,000 stored", max(waits), 100, "worst")
    )
    await few.stop(5)
    await many.stop(5)
    return figures


def run(home):
    yield from asyncio.run(measure(home, "1 budget", ""))
    yield from asyncio.run(measure(home, "50 budgets", FIFTY))
