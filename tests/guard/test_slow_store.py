import asyncio
import threading

import pytest

from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA
from hydra_budgeter.guard import store_thread
from hydra_budgeter.guard.guard import Guard
from tests.core.desk import key
from tests.store.homes import spent
from tests.support import store_spend, usd, write_session


class Host(list):
    carry_out = list.append


@pytest.mark.parametrize("has_records", [False, True])
async def test_a_stuck_disk_hangs_no_prompt_and_doubles_nothing(home, monkeypatch, has_records):
    monkeypatch.setattr(store_thread, "FRESH_SECONDS", 0.02)
    store_spend(home, "s", 4)
    write_session(home, "s", [("2999-01-01T10:00", 4)])
    guard, is_unstuck = Guard(home, host := Host(), UNDER_HYDRA), threading.Event()
    await guard.start()
    stuck = asyncio.create_task(guard._store.on_disk(is_unstuck.wait))
    reading = asyncio.create_task(guard.read_records(key("s")) if has_records else asyncio.sleep(0))
    try:
        assert await guard.handle(events.PromptArrived(key("s"))) == []
        assert (
            await guard.handle(events.UsageReported(key("s"), Update(0, True), Reading(usd(6))))
            == []
        )
    finally:
        is_unstuck.set()
    await asyncio.gather(stuck, reading)
    await guard.stop(10)
    assert (spent(home), [warning.level for warning in host]) == (6, ["soft"])
