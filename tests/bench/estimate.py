"""The estimate against a real session's calls, over a sweep of limits. Needs the recorded data."""

import csv
import statistics

from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.estimator import Estimator
from hydra_budgeter.home import now_ms
from hydra_budgeter.pricing import bundled_price
from tests.support import SHARED


def read_calls():
    with open(SHARED / "real-calls.csv", newline="") as rows:
        calls = list(csv.DictReader(rows))
    for call in calls:
        call["context"] = sum(int(call[kind]) for kind in ("input", "cache_write", "cache_read"))
        call["cost"] = float(call["cost_usd"])
    return calls


def estimates(calls, notices_pauses):
    dialect = dialect_of("claude")
    estimator = Estimator(dialect if notices_pauses else dialect._replace(cache_ms=None))
    price = bundled_price(calls[0]["model"], now_ms())
    for call in calls:
        sizes = call["context"] + 1, call["context"] + int(call["output"])
        yield (
            sum(estimator.see(Update(size), price, 1000 * int(call["seconds"])) for size in sizes)
            / 1e8
        )


def plain_estimates(calls):
    """Every context is taken to be cached as far as the last one reached."""
    rates, previous = bundled_price(calls[0]["model"], now_ms()).at(0).rates, 0
    for call in calls:
        cached, previous = min(previous, call["context"]), call["context"]
        yield rates.of((0, int(call["output"]), call["context"] - cached, cached)) / 1e8


def miss(calls, guesses, limit):
    """How far from the limit the true total is when the guard stops the session."""
    spent, believed, turn = 0, 0, None
    for call, guess in zip(calls, guesses, strict=True):
        if call["turn"] != turn:
            believed, turn = spent, call["turn"]
        if believed >= limit:
            break
        spent, believed = spent + call["cost"], believed + guess
        if believed >= limit:
            break
    return abs(spent - limit)


def run(home):
    if not SHARED.is_dir():
        return
    calls = read_calls()
    methods = {
        "between turns": [0] * len(calls),
        "the plain formula": list(plain_estimates(calls)),
        "noticing compaction": list(estimates(calls, False)),
        "noticing pauses too (the guard)": list(estimates(calls, True)),
        "exact costs": [call["cost"] for call in calls],
    }
    for name, guesses in methods.items():
        misses = [miss(calls, guesses, cents / 100) for cents in range(100, 4001, 5)]
        share = sum(guesses) / sum(call["cost"] for call in calls)
        detail = (
            f"worst {max(misses):.2f}, mean {statistics.mean(misses):.3f}, sum {share:.2f} of true"
        )
        yield f"mean miss in $: {name}", statistics.mean(misses), None, detail
