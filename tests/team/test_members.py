"""`--member`, and what every member hears of the others."""

import re

import pytest

from tests.support import wait_until

EACH = "PER=member\nPERIOD=month\nHARD=5"


def test_a_grant_for_a_member_raises_only_that_account(machine, server):
    lead, laptop, desktop = machine("lead", EACH), machine("bo", EACH), machine("bo", EACH)
    laptop.spend(6)
    said = lead.cli("grant", "2", "--member", "BO").stdout
    assert (
        'budget "ours" for bo is $7.00' in said and "With $6.00 spent, that leaves $1.00." in said
    )
    assert (desktop.once(), desktop.shared("hard"), lead.shared("hard")) == (True, (7,), (5,))
    server.client.flushall()
    lead.status()
    assert machine("bo", EACH).shared("hard") == (7,)
    laptop.status()
    assert "Took back $2.00" in lead.cli("grant", "--revoke", "--member", "bo").stdout
    assert not desktop.once()


def test_a_reset_for_a_member_clears_only_that_account_and_its_grants(machine, server):
    lead, bo, cy = machine("lead", EACH), machine("bo", EACH), machine("cy", EACH)
    for each in (lead, bo, cy):
        each.spend(5)
    lead.cli("grant", "1", "--member", "bo")
    assert 'Cleared $5.00 from budget "ours" for bo' in lead.cli("reset", "--member", "bo").stdout
    bo.spend(2)
    for _ in range(2):
        figures = [each.shared("spent", "hard") for each in (lead, bo, cy)]
        assert figures == [(5, 5), (2, 5), (5, 5)]
        assert lead.shared("members")[0][-1] == {"name": "bo", "spent": 2}
        server.client.flushall()
    lead.cli("reset", "ours")
    assert bo.shared("spent") == (0,)


@pytest.mark.parametrize(
    ("budget", "arguments", "error"),
    [
        (EACH, ["grant", "1", "--member", "ob"], 'no member "ob". There are: lead.'),
        (EACH, ["reset", "ours", "--member", " "], "--member: it is empty"),
        ("HARD=5", ["reset", "ours", "--member", "lead"], "no account for each member"),
        (f"{EACH}\n[more]\nSHARED=true\n{EACH}", ["reset", "--member", "lead"], "ours, more"),
    ],
)
def test_a_member_that_cannot_be_meant_changes_nothing(machine, budget, arguments, error):
    (lead := machine("lead", budget)).spend(3)
    assert error in lead.cli(*arguments, code=1).stderr
    assert lead.shared("spent", "hard") == (3, 5)


def test_every_log_and_every_members_alerts_name_who_acted(machine):
    lead, bo = machine("lead", EACH, has_alerts=True), machine("bo", "", has_alerts=True)
    onlooker, absent = machine("cy", "", has_alerts=True), machine("di", "")
    worker = onlooker.worker()
    lead.cli("team", "publish")
    bo.spend(6, session="private")
    lead.cli("grant", "2", "--member", "bo")
    bo.cli("reset", "ours")
    wanted = [("grant", "lead"), ("hard", "bo"), ("publish", "lead"), ("reset", "bo")]
    worker.stop()
    for each in (lead, bo, onlooker, absent):
        log = each.shown("log")
        assert sorted((event["kind"], event["member"]) for event in log) == wanted
        assert all(event["message"].startswith(f"{event['member']}: ") for event in log)
        assert ("private" in str(log)) == (each is bo)
    assert 'bo: Budget "ours" for bo: spent $6.00 ≥ $5.00 hard limit.' in absent.cli("log").stdout
    for each in (lead, bo, onlooker):
        each.once()
        assert sorted((alert["event"], alert["member"]) for alert in each.alerts()) == wanted


def test_an_outage_and_its_end_are_one_alert_each(machine, server):
    here = machine("a", has_alerts=True)
    workers = here.worker(), here.worker()
    assert all(worker.turn(ends=False) for worker in workers)
    server.kill()
    wait_until(here.alerts)
    server.start()
    wait_until(lambda: len(here.alerts()) == 2)
    for worker in workers:
        worker.stop()
    assert [alert["event"] for alert in here.alerts()] == ["offline", "online"]
    assert [event["kind"] for event in here.shown("log")] == ["offline", "online"]


def test_the_remedy_for_a_members_limit_works_on_any_machine(machine):
    lead, worker = machine("lead", EACH), machine("bo", EACH).worker()
    assert (worker.turn(6), worker.turn()) == (True, False)
    lead.cli(*re.search(r"grant [^`\n]*--member bo", worker.told())[0].split())
    assert worker.turn()


def test_a_pause_lifts_no_shared_budget(machine):
    (bo := machine("bo", EACH)).spend(6)
    assert "The team's budgets are not paused." in bo.cli("pause", "1h").stdout
    assert not bo.once()
