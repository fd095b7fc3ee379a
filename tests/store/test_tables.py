"""A ledger whose tables are of an earlier version."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.store import schema
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.renaming import rename_projects
from tests.core.desk import DOLLAR_A_THOUSAND, Desk
from tests.store.homes import spent, sql
from tests.support import budgeter, costs, repository, status, usd


@pytest.fixture(params=[1, 2, 3])
def version(request):
    return request.param


@pytest.fixture
def older(home, tmp_path, version):
    sample = Path(__file__).with_name(f"tables-{version}")
    app = repository(tmp_path / "app", "https://example.org/acme/app")
    home.own.mkdir()
    shutil.copy(sample / home.state.name, home.state)
    dump = (sample / "ledger.sql").read_text()
    with closing(sqlite3.connect(home.ledger)) as connection:
        connection.executescript(dump.replace("/work/app", str(app)))
    return home


def assert_whole(home):
    assert spent(home) == 7
    assert costs("--by", "project") == {"(no project)": 8, "example.org/acme/app": 7}
    assert costs("--by", "subagent") == {"(main agent)": 11, "helper": 4}


def test_a_reader_sees_all_of_it_and_leaves_it_alone(older):
    before = older.ledger.read_bytes()
    assert_whole(older)
    assert older.ledger.read_bytes() == before


def test_a_guard_upgrades_it_and_charges_nothing_again(older):
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}[app]\nPROJECT=app\nHARD=50")
    assert sql(older, "PRAGMA user_version") == [(schema.VERSION,)]
    assert_whole(older)
    assert desk.spent("app") == usd(7)
    desk.log(desk.logged(1, "call-1"), name="logged")
    desk.read(2.5, "reported")
    desk.restart()
    assert desk.spent() == usd(7.5)


@pytest.mark.parametrize("version", [3])
def test_its_calls_that_were_entered_at_zero_are_corrected_once_they_have_a_price(older):
    older.conf.write_text("HARD=50\n[price:newcomer]\nINPUT=1000\nOUTPUT=0")
    assert [status()["spent"], status()["spent"]] == [10, 10]
    assert budgeter("log").stdout.count("corrects 1 charge. That adds $3.00.") == 1


def test_an_upgrade_that_fails_halfway_changes_nothing(older, version, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(schema, "_STAMP", "SELECT no_such_column FROM entries")
        with pytest.raises(sqlite3.Error), closing(Database.open(older.ledger)) as database:
            database.upgrade(labels_at, rename_projects)
    assert sql(older, "PRAGMA user_version") == [(version,)]
    assert sql(older, "SELECT SUM(micro_cents) FROM session_sums") == [(usd(15),)]
    Desk()
    assert_whole(older)


@pytest.mark.parametrize("version", [3])
@pytest.mark.parametrize(("is_in_team", "name"), [(False, "example.org"), (True, "work")])
def test_spend_under_an_alias_moves_to_its_project(older, tmp_path, is_in_team, name):
    (tmp_path / ".ssh").mkdir()
    (tmp_path / ".ssh/config").write_text("Host work\nHostName example.org")
    with closing(sqlite3.connect(older.ledger)) as connection, connection:
        for table in "entries", "daily_sums", "session_sums":
            connection.execute(f"UPDATE {table} SET project = 'work/acme/app' WHERE project != ''")
        if is_in_team:
            connection.execute("INSERT INTO facts VALUES (0, 'sent', 'Delivered', 'other', '{}')")
    assert Desk("[app]\nPROJECT=work/acme/app\nHARD=50").spent("app") == usd(7)
    assert sql(older, "SELECT SUM(micro_cents) FROM session_sums") == [(usd(15),)]
    assert sql(older, "SELECT MAX(project) FROM daily_sums") == [(f"{name}/acme/app",)]
    ((fact,),) = sql(older, "SELECT fact FROM incidents WHERE id LIKE 'renamed %'")
    assert fact.startswith("The project work/acme/app is now named example.org/acme/app.")
