import copy
import gc
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from types import SimpleNamespace

import pytest

from hydra_budgeter import Rates, TokenBudget, TokenKind, Usage

RATES = Rates(300, 1500, 375, 30)


def test_costs():
    budget, usage = TokenBudget(0, RATES), Usage(100, 50, 20, 10)
    assert budget.calculate_cost(usage) == 112_800
    assert (budget.calculate_input_cost(usage), budget.calculate_output_cost(usage)) == (
        37_800,
        75_000,
    )
    sdk = SimpleNamespace(input_tokens=1, output_tokens=None, cache_read_input_tokens=None)
    assert budget.calculate_cost(sdk) == 300


@pytest.mark.parametrize(("count", "error"), [(-1, ValueError), (1.5, TypeError), ("1", TypeError)])
def test_a_bad_count_takes_and_gives_nothing(count, error):
    budget = TokenBudget(10**6, RATES)
    for attempt in (budget.allocate, lambda n: budget.consume_usage(Usage(1, n))):
        with pytest.raises(error):
            attempt(count)
    assert budget.remaining_micro_cents == 10**6


def test_fractions_of_a_micro_cent_stay_exact():
    rates = Rates.for_model("gpt-5")
    assert rates.cache_read == Fraction(25, 2) == Rates.flat("12.5").input
    costs = [TokenBudget(0, rates).calculate_cost(Usage(0, 0, 0, n)) for n in (10**6, 1)]
    assert costs == [12_500_000, 13]
    with pytest.raises(LookupError, match="home-made"):
        Rates.for_model("home-made")


def test_an_allocation_holds_settles_and_gives_back_once():
    budget = TokenBudget.from_dollars(5, Rates.flat(1000))
    with budget.allocate(100) as allocation:
        assert budget.remaining_micro_cents == 499_900_000
        assert not allocation.consume_usage(Usage(100, 1))
        assert allocation.consume_usage(Usage(30, 10))
        assert (allocation.remaining_tokens, allocation.remaining_micro_cents) == (60, 60_000)
        with pytest.raises(TypeError):
            copy.copy(allocation)
    allocation.release()
    assert not allocation.consume_usage(Usage(1, 0))
    del allocation
    assert budget.remaining_micro_cents == 499_960_000
    assert budget.allocate(499_961) is None


def test_collection_gives_back_even_while_the_lock_is_held():
    budget = TokenBudget(15_000, RATES)
    cycle = [budget.allocate(10)]
    cycle.append(cycle)
    assert budget.remaining_micro_cents == 0
    with budget._lock:
        del cycle
        gc.collect()
    assert budget.remaining_micro_cents == 15_000


def test_consuming_directly():
    budget = TokenBudget(1000, RATES)
    assert budget.consume_token(TokenKind.CACHE_READ, 10)
    assert not budget.consume_token(TokenKind.OUTPUT, 1)
    assert not budget.consume_usage(Usage(3, 0))
    assert budget.consume_usage(Usage(1, 0))
    assert budget.consume_usage_saturating(Usage(0, 9)) == 400
    assert (budget.remaining_micro_cents, budget.total_micro_cents) == (0, 1000)


def test_a_free_model():
    assert TokenBudget(0, Rates.flat(0)).allocate(50).remaining_tokens == 50


def test_sixteen_threads_never_make_or_lose_money():
    budget = TokenBudget(60_000_000, RATES)
    spent, kept = [0] * 16, [[] for _ in range(16)]

    def audit():
        held = sum(allocation.remaining_micro_cents for each in kept for allocation in each)
        assert (budget.spent_micro_cents, budget.held_micro_cents) == (sum(spent), held)
        assert sum(spent) + held + budget.remaining_micro_cents == 60_000_000

    def step(number, chance):
        mine, usage = kept[number], Usage(chance.randrange(9), chance.randrange(9))
        match chance.randrange(6):
            case 0 | 1 if allocation := budget.allocate(chance.randrange(200)):
                mine.append(allocation)
            case 2 if mine and chance.choice(mine).consume_usage(usage):
                spent[number] += 300 * usage[0] + 1500 * usage[1]
            case 3 if mine:
                mine.pop()
            case 4 if mine:
                mine.pop(0).release()
            case 5:
                spent[number] += budget.consume_usage_saturating(usage)
        assert budget.remaining_micro_cents >= 0

    def work(number):
        chance = random.Random(number)
        for _ in range(40):
            for _ in range(50):
                step(number, chance)
            pause.wait()

    pause, interval = threading.Barrier(16, audit, timeout=60), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(work, range(16)))
    finally:
        sys.setswitchinterval(interval)
    assert sum(spent) > 30_000_000


@pytest.mark.parametrize(
    "usage",
    [
        SimpleNamespace(
            input_tokens=100, output_tokens=10, cached_read_tokens=1000, cached_write_tokens=None
        ),
        SimpleNamespace(
            input_tokens=1100,
            output_tokens=4,
            cached_read_tokens=1000,
            thought_tokens=6,
            total_tokens=1110,
        ),
        SimpleNamespace(
            input_tokens=1100,
            output_tokens=10,
            input_tokens_details=SimpleNamespace(cached_tokens=1000),
        ),
        SimpleNamespace(
            prompt_tokens=1100,
            completion_tokens=10,
            prompt_tokens_details=SimpleNamespace(cached_tokens=1000),
        ),
    ],
)
def test_cached_tokens_as_acp_and_openai_count_them(usage):
    assert TokenBudget(0, Rates(100, 1000, 200, 10)).calculate_cost(usage) == 30_000


def test_a_listed_model_is_priced_as_the_guard_prices_it():
    def cost(model, fresh=0, **more):
        usage = SimpleNamespace(input_tokens=fresh, output_tokens=1000, **more)
        return TokenBudget(0, Rates.for_model(model)).calculate_cost(usage)

    hour = {"cache_creation_input_tokens": 3000}
    hour["cache_creation"] = SimpleNamespace(ephemeral_1h_input_tokens=1000)
    assert cost("claude-opus-4-8", **hour) == 4_750_000
    assert (
        cost("claude-opus-4-8", server_tool_use=SimpleNamespace(web_search_requests=2)) == 4_500_000
    )
    assert cost("claude-opus-4-8", speed="fast") == cost("claude-opus-4-8-fast") == 5_000_000
    assert cost("gpt-5.5", 200_000) == 103_000_000
    assert cost("gpt-5.5", 300_000) == 304_500_000
    assert cost("gpt-5.5", 2_000_000) == 1_003_000_000, "no one call is this large"
