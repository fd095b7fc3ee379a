"""Rolling windows, and periods that start elsewhere than at midnight."""

from zoneinfo import ZoneInfo

import pytest

from hydra_budgeter.acp.outgoing import refusal_result
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, MINUTE_MS, iso
from hydra_budgeter.store import folding
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, texts
from tests.support import at, settings_of, usd

BRAKE = "HARD=none\nSOFT=none\n[brake]\nWINDOW=10m\nHARD=5\n"


@pytest.mark.parametrize(
    ("period", "starts", "now", "opens", "closes"),
    [
        ("day", "06:00", "2026-07-15T03:59", "2026-07-14T04:00", "2026-07-15T04:00"),
        ("day", "6am", "2026-07-15T04:00", "2026-07-15T04:00", "2026-07-16T04:00"),
        ("day", "06:00", "2026-03-29T00:00", "2026-03-28T05:00", "2026-03-29T04:00"),
        ("day", "02:30", "2026-03-29T01:10", "2026-03-28T01:30", "2026-03-29T01:30"),
        ("day", "02:30", "2026-10-25T01:10", "2026-10-25T00:30", "2026-10-26T01:30"),
        ("week", "sunday", "2026-07-18T21:59", "2026-07-11T22:00", "2026-07-18T22:00"),
        ("week", "Fri 18:00", "2026-07-13T12:00", "2026-07-10T16:00", "2026-07-17T16:00"),
        ("month", "15", "2026-01-14T12:00", "2025-12-14T23:00", "2026-01-14T23:00"),
        ("month", "31", "2026-02-28T12:00", "2026-02-27T23:00", "2026-03-30T22:00"),
        ("month", "30th", "2028-02-28T12:00", "2028-01-29T23:00", "2028-02-28T23:00"),
    ],
)
def test_where_a_period_starts_in_amsterdam(period, starts, now, opens, closes):
    (budget,) = settings_of(f"PERIOD={period}\nSTARTS={starts}").rules.budgets
    assert budget.window.span_at(at(now), ZoneInfo("Europe/Amsterdam")) == (at(opens), at(closes))


def test_a_nights_limit_does_not_reopen_at_midnight():
    desk = Desk("PERIOD=day\nSTARTS=06:00\nHARD=50", "2026-07-15T23:00")
    desk.read(50)
    desk.now = at("2026-07-16T05:59")
    assert "It reopens at 2026-07-16 06:00 UTC" in desk.refusal().message.text
    desk.now = at("2026-07-16T06:00")
    assert desk.admits() and desk.spent() == 0


def test_a_refusal_says_when_enough_will_have_left_the_window():
    desk = Desk(BRAKE, "2026-07-15T12:00:07")
    for total in 1, 3, 7:
        desk.read(total)
        desk.now += MINUTE_MS
    refusal = desk.refusal()
    assert refusal.shown == (
        'Budget "brake" exceeded: spent $7.00 in the last 10m ≥ $5.00 hard limit. It reopens at '
        "2026-07-15 12:11:07 UTC. To lift it now: budgeter grant 4"
    )
    details = refusal_result(refusal, "refusal")["_meta"]["hydra-acp"]["budgeter"]
    assert details["resetsAt"] == "2026-07-15T12:11:07Z"
    desk.now = at("2026-07-15T12:11:07") - 1
    assert not desk.admits()
    desk.now += 1
    assert desk.admits() and desk.spent("brake") == usd(4)


def test_a_window_of_turns_reopens_as_the_oldest_leaves():
    desk = Desk("HARD=none\n[rate]\nWINDOW=1h\nTURNS=2")
    for _ in range(2):
        assert desk.admits()
        desk.now += MINUTE_MS
    assert "2 of 2 turns in the last 1h. It reopens at 2026-07-15 13:00" in desk.refusal().shown


def test_the_brake_cuts_off_a_loop_and_counts_its_estimate_as_spent_now():
    desk = Desk(f"STRICT=true\nRESERVE=0\n{BRAKE}{DOLLAR_A_THOUSAND}")
    desk.send(model="m")
    desk.now += MINUTE_MS
    effects = desk.call(6000)
    assert cut(effects) == ["s"] and "It reopens at 2026-07-15 12:11 UTC" in texts(effects)[-1]


def test_each_session_has_its_own_window_also_after_a_restart():
    desk = Desk(f"{BRAKE}PER=session")
    desk.read(5, "a")
    desk.now += 3 * MINUTE_MS
    desk.read(5, "b")
    desk.restart()
    desk.now += 8 * MINUTE_MS
    assert (desk.admits("a"), desk.admits("b"), desk.admits("c")) == (True, False, True)


def test_a_clock_that_was_ahead_hides_nothing_once_it_is_put_right():
    desk = Desk(BRAKE)
    desk.read(5)
    desk.now += 20 * MINUTE_MS
    assert desk.admits()
    desk.now -= 19 * MINUTE_MS
    assert not desk.admits()


def test_a_limit_warns_once_in_a_windows_length():
    desk = Desk("HARD=none\nSOFT=none\n[brake]\nWINDOW=10m\nSOFT=2")
    warned = []
    for minute in range(25):
        warned += [minute] * len(desk.read(2 * minute + 2))
        desk.now += MINUTE_MS
    assert warned == [0, 10, 20]


def test_a_grant_lasts_as_long_as_the_window():
    desk = Desk(BRAKE)
    desk.grant("brake", 3)
    desk.now += 9 * MINUTE_MS
    desk.read(6)
    assert desk.admits()
    desk.now += MINUTE_MS
    assert iso(desk.refusal().account.reopens_ms) == "2026-07-15T12:19:00Z"


def test_a_dense_window_that_is_loaded_as_sums_lets_nothing_leave_early():
    desk = Desk("HARD=none\n[long]\nWINDOW=10h\nHARD=99")
    for total in range(1, 31):
        desk.read(total)
        desk.now += 1000
    desk.restart()
    desk.now += 10 * HOUR_MS - 16_000
    assert desk.spent("long") == usd(20), "15 are in the window, and a sum is of ten seconds"
    desk.now += 15_000
    assert desk.spent("long") == 0


def test_nothing_is_folded_that_a_window_still_needs():
    rules, now = settings_of("WINDOW=30d").rules, at("2026-07-15T12:00")
    assert folding.edge_ms(rules, 7, now) == now - 30 * DAY_MS + 1
    assert folding.edge_ms(settings_of("PERIOD=month").rules, 7, now) == now - 7 * DAY_MS
