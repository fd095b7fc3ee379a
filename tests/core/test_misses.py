"""What cache misses cost. A thousand tokens are $1 new, $1.25 to write and $0.10 to read."""

import pytest

from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.core.desk import Desk
from tests.support import budgeter, usage, usd

CONF = "HARD=none\nESTIMATE=true\n[price:m]\nINPUT=1000\nOUTPUT=0\nCACHE_WRITE=1250\nCACHE_READ=100"


def log(desk, subagent="", **tokens):
    desk.now += 1000
    desk.log(Call(f"call-{desk.now}", desk.now, "m", CallUsage(Tokens(**tokens)), subagent))


@pytest.mark.parametrize(
    ("second", "lost"),
    [
        ({"cache_read": 10_000, "cache_creation": 5000}, 0),
        ({"cache_read": 9000, "input": 3000}, 0),
        ({"cache_creation": 4000}, 0),
        ({"cache_creation": 12_000}, 11.5),
        ({"input": 12_000}, 9),
        ({"cache_read": 4000, "input": 8000}, 5.4),
        ({"subagent": "helper", "cache_creation": 12_000}, 0),
    ],
    ids=["hit", "tail", "compacted", "written again", "uncached", "partly", "a subagent's first"],
)
def test_a_miss_is_context_that_is_paid_for_twice(second, lost):
    desk = Desk(CONF)
    log(desk, cache_creation=10_000)
    log(desk, **second)
    assert [entry.miss_micro_cents for entry in desk.entries()] == [0, usd(lost)]


def test_a_miss_is_seen_across_a_restart_and_is_reported():
    desk = Desk(CONF)
    log(desk, cache_creation=10_000)
    desk.restart()
    log(desk, cache_creation=10_000)
    desk.flush()
    assert usage()["cacheMissCost"] == 11.5
    assert "Cache misses cost $11.50 of this (46%)." in budgeter("usage").stdout
