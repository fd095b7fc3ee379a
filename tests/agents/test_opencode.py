import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.opencode import log as opencode
from hydra_budgeter.core.metering.calls import LogCursor
from hydra_budgeter.home import now_ms
from tests.agents.logs import FOLDER, OpenCodeDatabase, append, log_of, read_all
from tests.support import budgeter_here, usd


@pytest.fixture
def database():
    database = OpenCodeDatabase()
    database.session("s")
    yield database
    database.connection.close()


def inputs(log):
    return sorted({call.call_usage.tokens.input for call in read_all(log)} - {0})


def test_descendants_are_the_sessions_and_are_in_none_of_its_readings(database):
    for number, (name, parent) in enumerate([("kid", "s"), ("grandkid", "kid"), ("other", None)]):
        database.session(name, parent)
        database.message(name, name, number + 1)
    database.message("own", "s", 9, cost=0.25)
    calls = read_all(log_of("opencode", "s"))
    assert [(call.subagent, call.is_in_readings) for call in calls] == [
        ("kid", False),
        ("grandkid", False),
        ("", True),
    ]
    assert calls[-1].model == "anthropic/claude-opus-4-8"
    assert calls[-1].reported_micro_cents == usd(0.25)


def test_a_row_that_is_filled_in_after_later_ones_is_read_also_after_a_restart(database):
    database.message("slow", "s", 0)
    database.message("quick", "s", 1)
    assert inputs(log := log_of("opencode", "s")) == [1]
    database.message("slow", "s", 2)
    assert 2 in inputs(log_of("opencode", "s", log.cursors.values()))


def test_old_rows_are_not_read_again(database):
    database.message("old", "s", 1)
    database.connection.execute("UPDATE message SET time_updated = time_updated - 60000")
    database.message("new", "s", 2)
    assert inputs(log := log_of("opencode", "s")) == [1, 2]
    database.message("newer", "s", 3)
    assert inputs(log) == [2, 3]


def test_a_forks_copy_of_a_call_has_that_calls_id(database):
    database.message("original", "s", 5, created_ms=1000)
    database.message("copy", "fork", 5, created_ms=1000)
    database.message("new", "fork", 5, created_ms=2000)
    (original,), (copy, new) = (read_all(log_of("opencode", each)) for each in ("s", "fork"))
    assert original.id == copy.id != new.id


def test_a_damaged_row_loses_no_other_and_a_long_log_comes_in_pages(database, monkeypatch):
    monkeypatch.setattr(opencode, "_PAGE_ROWS", 2)
    for number, data in enumerate(["{", None, "[]", None, '{"tokens": 4}', None]):
        database.message(f"m{number}", "s", number, data=data)
    assert inputs(log_of("opencode", "s")) == [1, 3, 5]


def test_reading_keeps_no_writer_out_and_makes_no_file(database):
    database.message("a", "s", 1)
    database.connection.execute("BEGIN IMMEDIATE")
    assert inputs(log_of("opencode", "s")) == [1]
    database.connection.close()
    before = database.path.read_bytes()
    assert inputs(log_of("opencode", "s")) == [1]
    assert list(database.path.parent.iterdir()) == [database.path]
    assert database.path.read_bytes() == before


def test_another_schema_gives_nothing_and_is_named(database):
    database.connection.execute("DROP TABLE message")
    assert read_all(log := log_of("opencode", "s")) == [] and not log.is_found
    assert log.unreadable == {
        str(database.path): "it has no tables of sessions that the budgeter knows"
    }


def folder_of(program):
    return Path.home() / ".local/share" / program


def store(path, table, *rows):
    """Adds rows to a table, which is made from the first one's keys."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("PRAGMA synchronous = OFF")
        connection.execute(f"CREATE TABLE IF NOT EXISTS {table} ({', '.join(rows[0])})")
        marks = ", ".join(f":{column}" for column in rows[0])
        connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)


def session(name, parent=None):
    return {"id": name, "parent_id": parent, "directory": FOLDER}


def message(name, owner, fresh, created_ms=1000, **more):
    data = {"time": {"created": created_ms}, "tokens": {"input": fresh, "output": 0}} | more
    return {"id": name, "session_id": owner, "time_updated": now_ms(), "data": json.dumps(data)}


def second(*arguments, kind="assistant", **more):
    """A row of version 2."""
    model = {"model": {"providerID": "acme", "id": "big"}} if kind == "assistant" else {}
    return message(*arguments, **model | more) | {"type": kind}


def version_2(*rows, name="opencode.db", sessions=(("s",),)):
    path = folder_of("opencode") / name
    store(path, "session_v2", *(session(*each) for each in sessions))
    store(path, "session_message", *rows)
    return path


def found(agent, data_folder=""):
    here = LogLocation("", "", {"HOME": str(Path.home())}, data_folder=str(data_folder))
    return [(each.id, each.folder) for each in agents.named(agent).log.find_all(here, Since())]


def test_version_2_has_calls_of_subagents_and_of_compactions():
    path = version_2(
        second("a", "s", 1, finish="tool-calls", cost=0.25),
        second("b", "kid", 2, model={"providerID": "acme", "id": "small"}),
        second("c", "detached", 3),
        second("d", "s", 4, kind="compaction"),
        second("e", "s", 5, finish="stop"),
        sessions=[("s",), ("kid", "s"), ("detached", "s")],
    )
    store(path, "job", {"child_session_id": "detached", "status": "running"})
    calls = read_all(log_of("opencode-v2", "s"))
    assert [(c.subagent, c.model, c.goes_on, c.outlives_cancel) for c in calls] == [
        ("", "acme/big", True, False),
        ("kid", "acme/small", None, False),
        ("detached", "acme/big", None, True),
        ("", "acme/big", None, False),
        ("", "acme/big", False, False),
    ]
    assert calls[0].reported_micro_cents == usd(0.25)
    assert found("opencode") == [("s", FOLDER)]


def test_an_upgrade_repeats_no_call_and_both_versions_may_go_on(database):
    database.message("old", "s", 1, created_ms=1000)
    (old,) = read_all(log := log_of("opencode", "s"))
    assert old.id == "opencode::1000:1:0:0:0"
    copies = second("old", "s", 1), second("copy", "fork", 1)
    version_2(*copies, second("new", "s", 2), sessions=[("s",), ("fork",)])
    database.message("back", "s", 3)
    assert inputs(log) == [1, 2, 3]
    assert len(read_all(log_of("opencode", "s"))) == 3
    assert [call.id for call in read_all(log_of("opencode", "fork"))] == [old.id]
    assert found("opencode") == [("s", FOLDER), ("fork", FOLDER)]


def test_a_cursor_that_was_stored_for_version_1_holds_back_only_its_own_table(database):
    database.message("counted", "s", 1)
    version_2(second("new", "s", 2))
    database.connection.execute("UPDATE message SET time_updated = 5")
    database.connection.execute("UPDATE session_message SET time_updated = 5")
    assert inputs(log_of("opencode", "s", [LogCursor("message", now_ms(), 1)])) == [2]


def test_version_1s_own_session_message_is_not_read(database):
    database.message("a", "s", 1)
    store(database.path, "session_message", second("repeat", "s", 2))
    assert inputs(log_of("opencode", "s")) == [1]


def test_a_live_session_is_found_in_any_channels_database_unless_one_is_chosen(database):
    assert inputs(log := log_of("opencode", "s")) == []
    version_2(second("a", "s", 1), name="opencode-stable.db")
    version_2(second("b", "t", 2), name="opencode-local.db", sessions=[("t",)])
    assert inputs(log) == [1] and log.is_found
    assert list(log.cursors) == ["opencode-stable.db:session_message"]
    assert found("opencode") == [("t", FOLDER), ("s", FOLDER)]
    assert inputs(log_of("opencode", "s", OPENCODE_DB="opencode-local.db")) == []


def test_a_damaged_database_is_named_until_it_goes_and_hides_no_other():
    version_2(second("a", "s", 1, cost=2))
    damaged = append(folder_of("opencode") / "opencode-dev.db", b"not a database" * 100)
    log = log_of("opencode", "s")
    assert inputs(log) == [1]
    assert log.unreadable == {str(damaged): "file is not a database"}
    done = budgeter_here("import")
    assert "$2.00" in done.stdout and "opencode-dev.db" in done.stdout + done.stderr
    damaged.unlink()
    read_all(log)
    assert log.unreadable == {}


def test_a_locked_database_is_not_unreadable_and_is_read_later(database):
    database.connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    database.message("a", "s", 1)
    assert inputs(log := log_of("opencode", "s")) == []
    assert (log.unreadable, found("opencode")) == ({}, [])
    database.connection.close()
    assert inputs(log) == [1]


def kilo(*rows, name="kilo.db"):
    family = session("s"), session("kid", "s"), session("fork"), session("forks-kid", "fork")
    store(path := folder_of("kilo") / name, "session", *family)
    store(path, "message", *rows)
    return path


def step(name, **data):
    text = json.dumps({"type": "step-finish"} | data, separators=(",", ":"))
    return {"id": f"part-{name}", "message_id": name, "data": text}


def test_kilos_call_costs_what_its_step_did_without_its_subagents():
    router = {"providerID": "kilo", "modelID": "kilo-auto/frontier"}
    rows = message("a", "s", 1, cost=7, **router), message("b", "kid", 2, cost=5, **router)
    path = kilo(*rows, message("c", "s", 3, cost=9, **router))
    routed = {"providerID": "kilo", "modelID": "acme/big"}
    store(path, "part", step("a", cost=2, model=routed), step("b", cost=5))
    calls = read_all(log_of("kilo", "s"))
    assert [(call.reported_micro_cents, call.model, call.is_in_readings) for call in calls] == [
        (usd(2), "kilo/acme/big", True),
        (usd(5), "kilo/kilo-auto/frontier", True),
        (None, "kilo/kilo-auto/frontier", True),
    ]


def test_kilos_fork_repeats_its_subagents_calls_under_the_same_ids():
    kilo(message("a", "kid", 2), message("copy", "forks-kid", 2))
    ids = [[call.id for call in read_all(log_of("kilo", each))] for each in ("s", "fork")]
    assert ids == [["kilo:1000:2:0:0:0"]] * 2


def test_neither_agent_takes_the_others_folder_for_its_own():
    version_2(second("a", "s", 1), name="opencode-stable.db")
    kilo(message("a", "fork", 1))
    assert found("kilo", folder_of("opencode")) == found("opencode", folder_of("kilo")) == []
    assert found("kilo", folder_of("kilo")) == [("fork", FOLDER)]
    assert found("opencode", folder_of("opencode")) == [("s", FOLDER)]


@pytest.mark.parametrize("name", ["kilo", "Kilo", "kilocode", "kilo-code", "kilobyte", "kiro"])
def test_kilos_names(name):
    is_kilo = agents.agent_of(name) is agents.named("kilo")
    assert is_kilo == (name not in ("kilobyte", "kiro"))
