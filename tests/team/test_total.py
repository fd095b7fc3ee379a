"""Each charge counts once in the team's total, whatever is copied, lost or late."""

import sqlite3
import subprocess
from contextlib import closing

import pytest

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.home import now_ms
from hydra_budgeter.store import deliveries
from tests.core.desk import DOLLAR_A_THOUSAND
from tests.support import wait_until
from tests.team.server import on_one_server

DAY = 86_400
MONTHLY = "PERIOD=month\nHARD=100"
KINDS = ["HARD=100", "WINDOW=1h\nHARD=100", "PER=member\nPERIOD=day\nHARD=100"]


def totals(machine):
    """In the shared budget, and in the report."""
    return *machine.shared("spent"), machine.shown("usage", "--team")["row"]["deltaCost"]


def spend_by_member(machine):
    return {each["name"]: each["spent"] for each in machine.shared("members")[0]}


@pytest.mark.parametrize("budget", KINDS)
def test_clones_of_an_image_add_up_and_the_image_counts_once(machine, server, budget):
    image = machine("ci", budget)
    image.spend(1)
    clones = [image.copy() for _ in range(3)]
    for clone in clones:
        clone.spend(8, session="the same id in each")
    assert totals(machine("ci", budget)) == (25, 25)
    server.client.flushall()
    for clone in clones:
        clone.status()
    assert totals(machine("ci", budget)) == (25, 25)


def test_clones_under_other_names_share_no_spend_of_their_image(machine):
    image = machine("image", KINDS[2])
    conf = image.home.conf.read_text()
    image.home.conf.write_text("HARD=none")
    image.spend(6)
    for name in "dan", "eve":
        (clone := image.copy()).home.conf.write_text(conf.replace("=image", f"={name}"))
        clone.spend(1)
    assert clone.shared("spent") == (1,)
    assert spend_by_member(clone) == {"dan": 7, "eve": 1}
    assert clone.costs("--by", "member") == {"dan": 7, "eve": 1}


def test_a_home_that_changes_its_member_and_back_gives_each_its_own(machine):
    here = machine("a", "PER=member\nHARD=10")
    worker, onlooker = here.worker(), machine("x", "PER=member\nHARD=10")
    assert worker.turn(1)
    wait_until(lambda: spend_by_member(onlooker).get("a") == 1)
    here.edit("MEMBER=a", "MEMBER=b")
    wait_until(lambda: "b" in spend_by_member(onlooker))
    assert worker.turn(9.5)
    worker.stop()
    here.edit("MEMBER=b", "MEMBER=a")
    here.spend(2)
    assert spend_by_member(here) == {"a": 3, "b": 9.5, "x": 0}
    assert here.costs("--by", "member") == {"a": 3, "b": 9.5}


def test_a_backup_from_the_middle_of_a_run_hides_nothing(machine):
    home, onlooker = machine("a", MONTHLY), machine("b", MONTHLY)
    worker = home.worker()
    worker.turn(2)
    wait_until(lambda: onlooker.shared("spent") == (2,))
    backup = home.copy()
    worker.turn(3)
    worker.stop()
    backup.spend(1, session=worker.session)
    assert totals(backup) == totals(home) == (6, 6)


def test_an_image_with_undelivered_spend_counts_it_once(machine, server):
    server.kill()
    (image := machine("ci", MONTHLY)).spend_offline(5)
    server.start()
    for clone in (image.copy(), image.copy()):
        clone.spend(1)
    assert totals(machine("lead", MONTHLY)) == (7, 7)


def test_calls_that_a_restored_home_catches_up_are_not_counted_again(machine):
    home = machine("a", f"{MONTHLY}\n{DOLLAR_A_THOUSAND}")
    key, labels = SessionKey("pretend", "s"), SpendLabels("pretend", "m")

    def log(machine, *dollars, is_missed=False):
        worker = machine.worker()
        calls = [Call(f"call-{n}", now_ms(), "m", CallUsage(Tokens(1000 * n))) for n in dollars]
        worker.send(events.Described(key, labels))
        worker.send(events.CallsLogged(key, labels, calls, is_missed=is_missed))
        worker.stop()

    log(home, 2)
    backup = home.copy()
    log(home, 3)
    log(backup, 3, 4, is_missed=True)
    assert totals(backup) == (9, 9)
    log(backup, 1)
    assert totals(backup) == (10, 10)


def test_a_recovered_ledger_neither_repeats_nor_hides_spend(machine):
    home = machine("a", MONTHLY)
    home.spend(4, session="s")
    for path in home.home.own.glob("ledger.db*"):
        path.unlink()
    home.spend(1, session="s")
    assert totals(home) == (5, 5)


def test_an_edit_of_the_state_file_can_add_to_the_team_and_takes_nothing_from_it(machine):
    home = machine("a", MONTHLY)
    home.spend(4.5)
    for old, new in ("4.5", "6.5"), ("6.5", "1.5"):
        text = home.home.state.read_text()
        assert f'"cost": {old}' in text
        home.home.state.write_text(text.replace(f'"cost": {old}', f'"cost": {new}'))
        assert totals(home) == (6.5, 6.5)


def test_two_guards_of_one_home_count_each_other_once(machine):
    home = machine("a", "HARD=10", "STRICT=true\nRESERVE=0")
    workers = home.worker(), home.worker()
    assert all(workers[number % 2].turn(0.25) for number in range(40))
    wait_until(lambda: home.shared("spent", "turns") == (10, 40))
    assert not workers[0].turn()


def test_a_turn_limit_is_exact_for_prompts_that_follow_each_other_at_once(machine):
    machine("b", "TURNS=30").spend(0)
    worker = machine("a", "TURNS=30").worker()
    assert [worker.turn() for _ in range(31)] == [True] * 29 + [False] * 2


def test_a_server_that_comes_back_older_gets_the_rest(machine, server):
    running, gone = machine("a", MONTHLY), machine("b", MONTHLY)
    worker, onlooker = running.worker(), machine("c", MONTHLY)
    worker.turn(1)
    gone.spend(2)
    wait_until(lambda: onlooker.shared("spent") == (3,))
    server.client.save()
    worker.turn(4, ends=False)
    gone.spend(8)
    wait_until(lambda: onlooker.shared("spent") == (15,))
    server.kill()
    server.start()
    wait_until(lambda: onlooker.shared("spent") == (7,))
    assert totals(gone) == (15, 15)


def test_a_charge_that_meets_an_emptied_server_leaves_no_lease_behind(machine, server):
    worker, onlooker = machine("a", MONTHLY).worker(), machine("b", MONTHLY)
    assert worker.turn(1)
    wait_until(lambda: totals(onlooker) == (1, 1))
    server.client.flushall()
    assert worker.turn(2)
    worker.stop()
    assert machine("c", MONTHLY).shared("spent") == (3,)


def test_an_emptied_server_does_not_free_what_an_absent_member_spent(machine, server):
    machine("absent").spend(10)
    assert not (here := machine("a")).once()
    server.client.flushall()
    assert not here.once()


def test_an_evicted_account_is_filled_again(machine, server):
    (here := machine("a")).spend(3)
    assert server.client.delete("hydra-budgeter:{default}:ours:USD:ever:")
    here.status()
    assert machine("b").shared("spent") == (3,)


@pytest.mark.parametrize("edit", ["MODEL=gpt*", "PROJECT=acme/*", "DIR=/work"])
def test_everyone_follows_a_total_that_an_edit_has_lowered(machine, edit):
    first, second = machine("a"), machine("b")
    first.spend(1, model="gpt-5", project="example.org/acme/app", folder="/work")
    first.spend(10)
    worker = second.worker()
    assert not worker.turn()
    first.edit("HARD=10", f"HARD=10\n{edit}")
    assert first.shared("spent") == (1,)
    assert worker.turn()
    first.edit(edit, "")
    assert first.shared("spent") == (11,)


def test_a_budget_that_comes_back_narrower_has_only_what_it_covers(machine):
    lead, member = machine("lead"), machine("b", "", "HARD=none")
    lead.cli("team", "publish")
    member.spend(10, model="dear")
    lead.cli("team", "publish", "--withdraw")
    member.spend(1, model="cheap")
    lead.edit("HARD=10", "HARD=10\nMODEL=cheap")
    lead.cli("team", "publish")
    assert member.shared("spent") == lead.shared("spent") == (1,)


def test_a_change_of_scope_moves_the_spend(machine):
    (here := machine("a")).spend(4)
    here.edit("HARD=10", "HARD=10\nPER=member")
    assert here.shared("spent", "members") == (4, [{"name": "a", "spent": 4}])


def test_a_long_past_is_delivered_in_stretches(machine, monkeypatch):
    here = machine("a", MONTHLY)
    here.edit("TEAM_URL", "# TEAM_URL")
    here.edit("SHARED=true", "SHARED=no")
    worker = here.worker()
    for number in range(20):
        worker.turn(0.5, session=f"s{number % 7}")
    worker.stop()
    here.edit("# TEAM_URL", "TEAM_URL")
    here.edit("SHARED=no", "SHARED=true")
    monkeypatch.setattr(deliveries, "PAGE_SESSIONS", 2)
    here.status()
    assert (onlooker := machine("b", MONTHLY)).shared("spent", "turns") == (10, 20)
    assert onlooker.costs("--by", "member") == {"a": 10}


def test_a_new_run_sends_only_what_has_changed(machine, server):
    here = machine("a", "PER=dir\nHARD=10")
    worker = here.worker()
    for number in range(100):
        worker.turn(1, session=f"s{number}", folder=f"/work/{number}")
    worker.stop()
    server.client.config_resetstat()
    here.spend(1, folder="/work/0")
    assert server.client.info()["total_net_input_bytes"] < 15_000
    assert here.shared("spent") == (2,)


@pytest.mark.parametrize(("budget", "ahead"), list(zip(KINDS, [960, -960, 40 * DAY], strict=True)))
def test_a_reset_goes_by_the_servers_clock(machine, set_clock, ahead, budget):
    set_clock(ahead)
    (here := machine("a", budget)).spend(11)
    here.cli("reset", "ours")
    here.spend(2)
    assert totals(here) == (2, 13)
    set_clock(0)
    here.spend(1)
    assert totals(here) == (3, 14)


@pytest.mark.parametrize("ahead", [DAY, -DAY])
def test_a_member_that_is_a_day_off_shares_the_teams_day(machine, server, set_clock, ahead):
    daily = "PERIOD=day\nHARD=10"
    (right := machine("a", daily)).spend(6)
    reopening = right.shared("resetsAt")
    set_clock(ahead)
    (wrong := machine("b", daily)).spend(5)
    assert not wrong.once()
    assert wrong.shared("resetsAt") == reopening
    assert f"clock is 1d {'ahead of' if ahead > 0 else 'behind'} the" in wrong.cli("doctor").stdout
    set_clock(0)
    server.client.flushall()
    right.status()
    assert wrong.costs("--by", "member", "--since", "today") == {"a": 6, "b": 5}
    assert machine("c", daily).shared("spent") == (11,)


@on_one_server
def test_a_last_charge_is_retried_and_named_if_it_never_arrives(machine, server):
    guards = [machine(name, MONTHLY).guard(stderr=subprocess.PIPE) for name in "ab"]
    assert [guard.ask("spend 0") for guard in guards] == ["end_turn"] * 2
    server.kill()
    assert [guards[0].ask("spend 8"), guards[1].ask("spend 3")] == ["end_turn"] * 2
    assert "$8.00 of spend has not reached" in guards[0].process.communicate()[1].decode()
    guards[1].process.stdin.close()
    server.start()
    assert "has not reached" not in guards[1].process.stderr.read().decode()
    assert machine("c", MONTHLY).shared("spent") == (3,)


@on_one_server
def test_spend_that_cannot_be_saved_still_reaches_the_team(machine):
    here = machine("a", MONTHLY)
    worker = here.worker()
    assert worker.turn(1)
    with closing(sqlite3.connect(here.home.ledger, timeout=10)) as stuck:
        stuck.execute("BEGIN IMMEDIATE")
        assert worker.turn(2)
        onlooker = machine("b", MONTHLY)
        wait_until(lambda: onlooker.costs("--by", "member") == {"a": 3})
    worker.stop()
    assert totals(here) == (3, 3)


@on_one_server
def test_a_ledger_that_cannot_be_read_for_a_delivery_is_no_secret(machine, monkeypatch, caplog):
    def fail(*_):
        raise sqlite3.OperationalError("disk I/O error")

    here = machine("a", MONTHLY)
    worker = here.worker()
    assert worker.turn(1)
    wait_until(lambda: machine("b", MONTHLY).costs("--by", "member") == {"a": 1})
    with monkeypatch.context() as patch:
        patch.setattr(deliveries.Deliveries, "__init__", fail)
        assert worker.turn(8)
        wait_until(lambda: "ledger can't be read in time" in caplog.text)
        worker.stop(team_seconds=0.1)
    assert "$8.00 of spend has not reached" in caplog.text
    assert here.costs("--by", "member") == {"a": 9}
