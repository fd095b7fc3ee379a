"""From session folders to charges."""

from hydra_budgeter.hydra.catch_up import read_missed, who_of
from hydra_budgeter.records.meta import read_record
from tests.core.desk import Desk
from tests.support import at, history_lines, usd, write_session


def catch_up(desk, folder):
    record = read_record(str(folder))
    if history := read_missed(record, desk.ledger.facts.tallies.get(record.id), 0):
        desk.ledger.catch_up(record.id, who_of(record), history, desk.now)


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
