"""Order is position, so a wrong clock neither doubles nor hides spend."""

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.session import events
from tests.core.desk import Desk, key
from tests.support import usd

SKEWS_MS = [600_000, 3 * DAY_MS, 400 * DAY_MS]


def catch_up(desk, rows):
    recorded = [Recorded(at_ms, Reading(usd(total))) for at_ms, total in rows]
    history = History(0, recorded, recorded[-1].reading, 1, desk.now)
    desk.handle(events.RecordsRead(key("s"), SpendLabels(), history))


@pytest.mark.parametrize("skew_ms", SKEWS_MS)
def test_rows_from_before_the_clock_was_set_back_are_not_counted_again(skew_ms):
    desk, rows = Desk("HARD=99"), []
    right_ms = desk.now
    for at_ms, total in [*((right_ms + skew_ms, each) for each in (2, 4, 10)), (right_ms, 11)]:
        desk.now = at_ms
        desk.read(total)
        rows.append((at_ms, total))
    desk.restart()
    catch_up(desk, [*rows, (desk.now + 5000, 12)])
    assert desk.spent() == usd(12)


@pytest.mark.parametrize("budget", [None, "total"])
@pytest.mark.parametrize("skew_ms", SKEWS_MS)
def test_a_reset_while_the_clock_was_ahead_voids_nothing_after_it(skew_ms, budget):
    desk = Desk()
    desk.now += skew_ms
    desk.read(4)
    desk.reset(budget)
    desk.now -= skew_ms
    desk.read(5)
    desk.restart()
    catch_up(desk, [(desk.now + skew_ms, 4), (desk.now, 5), (desk.now, 7)])
    assert desk.spent() == usd(3)


@pytest.mark.parametrize("skew_ms", SKEWS_MS[1:])
def test_a_visit_to_the_future_hides_nothing_and_leaves_no_grant_or_spent_warning(skew_ms):
    desk = Desk("PERIOD=day\nSOFT=1")
    desk.read(0.5)
    desk.now += skew_ms
    desk.grant("total", 50)
    assert len(desk.read(1.5)) == 1
    desk.now -= skew_ms
    assert (desk.spent(), desk.account().hard_micro_cents) == (usd(1.5), usd(10))
    assert len(desk.read(2)) == 1
