"""What `status` says of budgets and of a pause."""

import json

from hydra_budgeter.core.ledger.rows import Pause
from hydra_budgeter.core.periods import HOUR_MS, iso
from hydra_budgeter.home import now_ms
from hydra_budgeter.report.status import gather
from tests.core.desk import Desk
from tests.support import budgeter_here


def desk_now(home, conf, **options):
    home.conf.write_text(conf)
    return Desk(conf, iso(now_ms()), **options)


def shown(*flags, code=0):
    return budgeter_here("status", *flags, code=code).stdout


def pause(desk, length_ms):
    desk.ledger.post(Pause(desk.ledger.new_id(), desk.now, desk.now + length_ms))
    desk.flush()


def test_a_paused_budget_at_its_limit_does_not_read_as_refusing(home):
    desk = desk_now(home, "SOFT=none\nHARD=1")
    desk.read(2)
    desk.flush()
    assert shown("--line").endswith("$2.00/$1.00 hard\n") and gather(home).is_refusing
    pause(desk, HOUR_MS)
    assert shown("--line").endswith("$2.00/$1.00 paused 1h\n") and not gather(home).is_refusing
    assert "budgeter pause --end" in shown() and "HARD LIMIT" not in shown()
    found = json.loads(shown("--json"))
    assert found["pause"] == {"since": iso(desk.now), "until": iso(desk.now + HOUR_MS)}
    assert found["budgets"][0]["paused"]


def test_a_pause_that_has_run_out_is_not_shown(home):
    desk = desk_now(home, "HARD=1")
    desk.now -= 2 * HOUR_MS
    pause(desk, HOUR_MS)
    assert "pause" not in shown("--line") and json.loads(shown("--json"))["pause"] is None
