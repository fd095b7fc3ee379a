import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pytest

import hydra_budgeter
from hydra_budgeter import Budget, BudgetExceededError, CostPool, CostTracker, Rates, TokenBudget

PAGE = (Path(__file__).parents[2] / "docs" / "library.md").read_text()


@pytest.mark.parametrize("example", re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), ids=len)
def test_an_example_in_the_docs(example):
    assert "assert" in example
    subprocess.run([sys.executable, "-c", example], check=True, timeout=60)


def test_importing_it_loads_nothing_heavy():
    script = "from hydra_budgeter import *; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "hydra_budgeter.library.tracker" in loaded
    assert not {"typer", "websockets", "pydantic", "genai_prices", "asyncio"} & set(loaded)
    assert set(hydra_budgeter.__all__) <= set(dir(hydra_budgeter))


def test_a_million_millionths_are_one_dollar():
    budget = Budget()
    for _ in range(1_000_000):
        budget.record(0.000001)
    assert (budget.total, budget.remaining, budget.max_usd) == (1, None, None)


def test_amounts_of_every_type():
    budget = Budget("10", Decimal("2.5"))
    for cost in (
        1,
        0.1,
        Decimal("0.2"),
        " 0.00000001 ",
        0,
        -1,
        "-1",
        "nan",
        float("inf"),
        "1e-999999",
    ):
        budget.record(cost)
    assert (budget.total, budget.max_usd, budget.warn_at_usd) == (1.30000001, 10, 2.5)


@pytest.mark.parametrize(
    ("cost", "error"),
    [("ten", ValueError), ("1e999999", ValueError), (None, TypeError), (True, TypeError)],
)
def test_what_is_no_amount(cost, error):
    with pytest.raises(error, match="cost must"):
        Budget().record(cost)


@pytest.mark.parametrize(
    "limit", [-1, "-0.01", float("nan"), float("inf"), Decimal("Infinity"), "x"]
)
@pytest.mark.parametrize(
    "make",
    [
        Budget,
        lambda limit: Budget(warn_at_usd=limit),
        CostTracker,
        CostPool,
        Rates.flat,
        lambda limit: TokenBudget(limit, Rates.flat(1)),
        lambda limit: TokenBudget.from_dollars(limit, Rates.flat(1)),
    ],
)
def test_a_bad_limit(make, limit):
    with pytest.raises(ValueError, match="must be"):
        make(limit)


def test_callbacks_fire_once_in_order_and_again_after_a_reset():
    heard = []
    budget = Budget(2, 1, lambda total: heard.append(("warn", total)), heard.append)
    for cost in (0.5, 1.5, 1):
        budget.record(cost)
    assert (heard, budget.remaining) == ([("warn", 2), 2], 0)
    with pytest.raises(BudgetExceededError, match=r"spent \$3.00 of \$2.00") as caught:
        budget.check()
    assert pickle.loads(pickle.dumps(caught.value)).spent == 3
    budget.reset()
    budget.check()
    budget.record(1)
    assert heard[2:] == [("warn", 1)]


def test_a_callback_may_call_back_in_and_raise():
    heard = []

    def warn(_):
        budget.record(1)
        raise KeyError

    budget = Budget(2, 1, warn, heard.append)
    with pytest.raises(KeyError):
        budget.record(2)
    assert (budget.total, heard) == (3, [2])


def test_threads_lose_nothing_and_fire_once():
    heard = []
    budget = Budget(5, on_exceeded=heard.append)
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda _: [budget.record(0.001) for _ in range(1000)], range(16)))
    assert (budget.total, heard) == (16, [5])
