"""The library's calls against a bare locked add."""

import threading

from hydra_budgeter import Budget, Rates, TokenBudget, Usage
from tests.bench.measure import medians, ratio

CALLS = 20_000


def run(home):
    lock, budget = threading.Lock(), Budget(1e9, 1e8)
    tokens, usage = TokenBudget(10**18, Rates(300, 1500, 375, 30)), Usage(100, 50, 20, 10)

    def add():
        total = 0
        for _ in range(CALLS):
            with lock:
                total += 1

    def record():
        for _ in range(CALLS):
            budget.record(0.0125)

    def settle():
        for _ in range(CALLS):
            with tokens.allocate(1000) as allocation:
                allocation.consume_usage(usage)

    bare, recording, settling = (each / CALLS for each in medians(15, add, record, settle))
    yield ratio("record / a locked add", recording, bare, 20)
    yield ratio("allocate and settle / a locked add", settling, bare, 60)
