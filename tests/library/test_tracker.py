from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
from acp.schema import AgentMessageChunk, Cost, TextContentBlock, UsageUpdate

from hydra_budgeter import BudgetExceededError, CostPool, CostSnapshot, CostTracker


def usage(amount, currency="USD"):
    return {"sessionUpdate": "usage_update", "cost": {"amount": amount, "currency": currency}}


def test_totals_are_assigned():
    heard = []
    tracker = CostTracker(on_cost_update=heard.append, agent="a")
    assert (tracker.average_per_turn, tracker.project(5).projected_usd) == (0, 0)
    tracker.update(0.05, 100, 10, 50, 5)
    tracker.update(0.08, 300, 30, 200, 6)
    assert (
        heard[1] == tracker.snapshot() == CostSnapshot(0.08, 300, 30, 200, 6, 2, {"a": (0.08, 2)})
    )
    tracker.update(None, 400)
    tracker.update(float("nan"))
    assert (tracker.turn_count, tracker.average_per_turn, heard[3].tokens_in) == (4, 0.02, 400)
    with pytest.raises(AttributeError):
        heard[0].total_usd = 0
    tracker.reset()
    assert (tracker.snapshot().total_usd, tracker.turn_count) == (0, 0)


@pytest.mark.parametrize(("limit", "over"), [(0, 0.01), (1, 1.00000001)])
def test_the_maximum_may_be_reached_but_not_passed(limit, over):
    tracker = CostTracker(limit)
    tracker.update(limit)
    tracker.check_budget()
    tracker.update(over)
    with pytest.raises(BudgetExceededError) as caught:
        tracker.check_budget()
    assert (caught.value.spent, caught.value.budget) == (over, limit)


def test_a_fork_goes_on_from_its_parent_and_keeps_its_limit():
    parent = CostTracker(0.09)
    parent.update(0.08, 10)
    child = parent.fork()
    child.update(0.02, 5)
    assert child.snapshot() == CostSnapshot(0.1, 15, 0, 0, 0, 2, {})
    assert parent.snapshot().total_usd == 0.08
    with pytest.raises(BudgetExceededError):
        child.check_budget()


def test_observe_counts_as_the_guard_does():
    tracker = CostTracker()
    for amount in (6, 6, 0, None, "9", 0.5):
        tracker.observe(usage(amount))
    cost = Cost(amount=0.75, currency="USD")
    tracker.observe(UsageUpdate(session_update="usage_update", used=1, size=2, cost=cost))
    content = TextContentBlock(type="text", text="x")
    tracker.observe(AgentMessageChunk(session_update="agent_message_chunk", content=content))
    with pytest.warns(UserWarning, match="EUR"):
        tracker.observe(usage(50, "EUR"))
    assert tracker.snapshot().total_usd == 6.75
    tracker.reset()
    tracker.observe(usage(1))
    assert tracker.snapshot().total_usd == 0.25


def test_observe_takes_a_whole_notification_and_decimals():
    tracker = CostTracker()
    tracker.observe({"method": "session/update", "params": {"update": usage(Decimal("5.5"))}})
    assert tracker.snapshot().total_usd == 5.5


def test_a_coroutine_is_no_callback():
    async def heard(_): ...

    with pytest.raises(TypeError, match="plain function"):
        CostTracker(on_cost_update=heard).update(1)


def test_a_pool_binds_its_trackers_and_hears_past_a_callback_that_raises():
    heard = []
    pool = CostPool(1, lambda _: heard.append(pool.snapshot().total_usd))
    quiet, noisy = pool.tracker("a"), pool.tracker("b", on_cost_update=lambda _: 1 / 0)
    quiet.update(0.5)
    quiet.fork().update(0.25)
    quiet.check_budget()
    with pytest.raises(ZeroDivisionError):
        noisy.update(0.5)
    with pytest.raises(BudgetExceededError):
        quiet.check_budget()
    assert heard == [0.5, 0.75, 1.25]
    assert pool.snapshot().by_agent == {"a": (0.75, 2), "b": (0.5, 1)}


def test_a_pool_across_threads():
    pool = CostPool()

    def work(number):
        tracker = pool.tracker(f"agent {number % 2}")
        for turn in range(1, 301):
            tracker.update(turn / 100)

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(work, range(16)))
    assert pool.snapshot().by_agent == {"agent 0": (24, 2400), "agent 1": (24, 2400)}
