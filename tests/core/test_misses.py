"""What cache misses cost. A thousand tokens are $1 new, $1.25 to write and $0.10 to read."""

import pytest

from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.core.desk import Desk
from tests.store.homes import sql
from tests.support import budgeter, usage, usd

CONF = "HARD=none\nESTIMATE=true\n[price:m]\nINPUT=1000\nOUTPUT=0\nCACHE_WRITE=1250\nCACHE_READ=100"


def log(desk, subagent="", minutes=0, hour_writes=0, **tokens):
    desk.now += minutes * 60_000 or 1000
    call_usage = CallUsage(Tokens(**tokens), hour_writes)
    desk.log(Call(f"call-{desk.now}", desk.now, "m", call_usage, subagent))


def misses(desk):
    return [(each.missed_tokens, each.expired_micro_cents) for each in desk.entries()]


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


@pytest.mark.parametrize(
    ("hour_writes", "minutes", "expired"),
    [(0, 5, 0), (0, 6, 11.5), (10_000, 6, 0), (10_000, 60, 0), (10_000, 61, 11.5)],
)
@pytest.mark.parametrize("is_upgraded", [False, True], ids=["charged", "upgraded"])
def test_a_cache_has_expired_after_a_pause_longer_than_it_was_written_for(
    home, hour_writes, minutes, expired, is_upgraded
):
    desk = Desk(CONF)
    log(desk, cache_creation=10_000, hour_writes=hour_writes)
    log(desk, minutes=4, cache_read=10_000)
    desk.restart()
    log(desk, "helper", minutes=minutes - 1, cache_creation=50_000)
    log(desk, minutes=1, cache_creation=12_000)
    if is_upgraded:
        desk.flush(), desk.kill()
        sql(home, "ALTER TABLE entries DROP COLUMN missed_tokens")
        sql(home, "ALTER TABLE entries DROP COLUMN expired_micro_cents")
        sql(home, "PRAGMA user_version = 5")
        desk = Desk(CONF)
    assert misses(desk) == [(0, 0), (0, 0), (0, 0), (10_000, usd(expired))]


def test_a_subagents_miss_is_seen_by_another_process():
    desk = Desk(CONF)
    for name in "helper", *"abcdefghijklmnopq", "helper", "r":
        log(desk, name, cache_read=10_000)
    desk.restart()
    log(desk, "helper", minutes=10, cache_creation=12_000)
    assert misses(desk)[-1] == (10_000, usd(11.5))


def test_context_that_is_sent_again_is_known_where_the_model_has_no_cache_price():
    desk = Desk("HARD=none\n[price:m]\nINPUT=1000\nOUTPUT=0")
    log(desk, input=10_000)
    log(desk, minutes=10, input=12_000)
    assert misses(desk) == [(0, 0), (10_000, 0)]


def test_a_miss_is_seen_across_a_restart_and_is_reported():
    desk = Desk(CONF)
    log(desk, cache_creation=10_000)
    desk.restart()
    log(desk, cache_creation=10_000)
    desk.flush()
    assert usage()["cacheMissCost"] == 11.5
    assert "Cache misses cost $11.50 of the total (46%)." in budgeter("usage").stdout
