import pytest

from hydra_budgeter.agents.opencode import log as opencode
from tests.agents.logs import OpenCodeDatabase, log_of, read_all
from tests.support import usd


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


def test_another_schema_gives_nothing(database):
    database.connection.execute("DROP TABLE message")
    assert read_all(log := log_of("opencode", "s")) == [] and not log.is_found
