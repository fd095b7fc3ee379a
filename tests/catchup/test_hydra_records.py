"""From session folders to charges."""

import asyncio
from datetime import UTC, datetime, timedelta

from hydra_budgeter.catchup.hydra_records import RecordsCatchUp
from hydra_budgeter.core.ledger.rows import CaughtUp
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.core.desk import Desk
from tests.support import at, budgeter, history_lines, status, usd, write_session


def catch_up(desk, *_written):
    async def refresh():
        desk.fresh()

    assert asyncio.run(
        RecordsCatchUp(desk.home, desk.ledger, desk.sessions, refresh).all_sessions()
    )


def test_a_session_that_comes_back_from_another_machine_brings_no_spend(home):
    desk = Desk(now="2026-01-01T10:00")
    desk.read(1)
    desk.now = at("2026-01-03T10:00")
    rows = [("2026-01-01T10:00", 1), history_lines("away", [("2026-01-02T10:00", 30)])]
    fields = {"importedFromMachine": "far", "currentUsage": {"costAmount": 30}}
    lives = [{"startedAt": "2026-01-03T09:00:00Z"}]
    for state in ({"upstreamSessionId": ""}, {"upstreamGenerations": lives}):
        catch_up(desk, write_session(home, "s", rows, **fields, **state))
        assert desk.spent() == usd(1)
    desk.read(0.5)
    assert desk.spent() == usd(1.5)


def test_an_agent_in_another_currency_in_between(home):
    desk = Desk(now="2026-01-01T10:00")
    desk.read(4, currency="USD")
    desk.now = at("2026-01-02T10:00")
    euros = history_lines("s", [("2026-01-01T11:00", 6)], "EUR")
    rows = [("2026-01-01T10:00", 4), euros, ("2026-01-01T12:00", 6.5), ("2026-01-01T13:00", 6.75)]
    usage = {"cumulativeCost": 6.5, "costAmount": 0.25, "costCurrency": "USD"}
    catch_up(desk, write_session(home, "s", rows, currentUsage=usage))
    assert desk.spent() == usd(4.75)


def test_the_wire_already_includes_what_meta_json_has_banked(home):
    desk = Desk()
    usage, created = {"cumulativeCost": 4, "costAmount": 1}, "2026-07-15T11:00:00Z"
    catch_up(desk, write_session(home, "s", currentUsage=usage, createdAt=created))
    desk.read(5.5)
    assert desk.spent() == usd(5.5)


def test_after_a_first_start_with_the_clock_ahead_a_new_session_is_caught_up(home):
    desk = Desk()
    desk.ledger.post(CaughtUp(now_ms() + 400 * DAY_MS))
    catch_up(desk, write_session(home, "earlier", [(yesterday(), 50)]))
    desk.restart()
    catch_up(desk, write_session(home, "new", [(yesterday(), 3)]))
    assert desk.spent() == usd(3)


def test_a_reset_without_a_guard_enters_what_was_spent_before_it(home):
    desk = Desk()
    desk.flush()
    write_session(home, "s", [(yesterday(), 4)])
    assert budgeter("reset").stdout == "Cleared $4.00 of spend.\n"
    catch_up(desk, write_session(home, "s", [(yesterday(), 4), (yesterday(), 5)]))
    desk.flush()
    assert status()["spent"] == 1, "by its position, although it is dated before the reset"


def yesterday():
    return (datetime.now(UTC) - timedelta(1)).strftime("%Y-%m-%dT%H:%M:%S")
