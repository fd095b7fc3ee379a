import json
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import Mock

import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.home import now_ms
from hydra_budgeter.report.status import gather
from hydra_budgeter.store import schema
from hydra_budgeter.store.database import DamagedError
from hydra_budgeter.store.state_file.state_file import LISTED_SESSIONS
from hydra_budgeter.store.store import Store
from tests.core.desk import DOLLAR_A_THOUSAND, Desk
from tests.store.homes import budget, said, spent, sql
from tests.support import at, budgeter, store_spend, usd, write_session


def remove_database(home):
    for path in home.own.glob("ledger.db*"):
        path.unlink()


def overwrite(start, data):
    def damage(home):
        with open(home.ledger, "r+b") as file:
            file.seek(start)
            file.write(data)

    return damage


LOSSES = {
    "removed": remove_database,
    "folder removed": lambda home: shutil.rmtree(home.own),
    "emptied": lambda home: home.ledger.write_bytes(b""),
    "cut short": lambda home: home.ledger.write_bytes(home.ledger.read_bytes()[:9000]),
    "a table dropped": lambda home: sql(home, "DROP TABLE daily_sums"),
    "header": overwrite(0, b"not a database, at all"),
    "pages": overwrite(4096, b"\xff" * 60_000),
}


@pytest.mark.parametrize("lose", LOSSES.values(), ids=LOSSES)
def test_a_lost_database_is_no_reset_and_nothing_is_counted_again(home, lose):
    store_spend(home, "s", 20)
    budgeter("reset")
    store_spend(home, "s", 26)
    older_copy = home.state.read_bytes()
    store_spend(home, "s", 31)
    lose(home)
    damaged = home.ledger.read_bytes() if home.ledger.exists() else None
    assert spent(home) == 11 and "ledger.db is" in gather(home).problems[0].text
    assert "was recovered" not in said(home)
    store_spend(home, "s", 32)
    home.state.write_bytes(older_copy)
    store_spend(home, "s", 32)
    assert (spent(home), gather(home).problems) == (12, [])
    assert "That is no reset" in said(home)
    kept = [path.read_bytes() for path in home.own.glob("ledger.db.damaged-*[0-9]")]
    assert kept == ([] if damaged is None else [damaged])


def test_hydras_records_give_recovered_spend_its_day_and_folder(home):
    home.conf.write_text("HARD=none\n[day]\nPERIOD=day\nHARD=99\n[repo]\nDIR=/work\nHARD=99")
    now = datetime.now(UTC)
    earlier, today = ((now - timedelta(days)).strftime("%Y-%m-%dT%H:%M:%S") for days in (3, 0))
    home.state.write_text("damaged, so that the ledger starts from the beginning of time")
    desk = Desk()
    for number in range(40):
        for when, total in (earlier, 1), (today, 1.25):
            desk.now = at(when)
            desk.read(total, f"s{number}", folder="/work")
        write_session(home, f"s{number}", [(earlier, 1), (today, 1.25)])
    desk.flush()
    desk.kill()
    remove_database(home)
    store_spend(home, "s0", 1.25)
    assert [spent(home, name) for name in ("total", "day", "repo")] == [50, 10, 50]


def test_a_running_guard_puts_a_removed_database_back_whole(home):
    desk, other = Desk(), Desk()
    desk.read(4)
    desk.grant("total", 5)
    remove_database(home)
    desk.read(5)
    desk.flush()
    assert (other.spent(), other.account().hard_micro_cents) == (usd(5), usd(15))
    assert "put it back" in said(home)


def spend_in_another_process(session, total):
    script = "from tests.support import *; from hydra_budgeter.home import Home\n"
    script += f"store_spend(Home.find(), {session!r}, {total})"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("suffixes", [["-wal"], ["-shm"], ["-wal", "-shm"]], ids=" ".join)
def test_removing_sqlites_own_files_under_a_running_guard_changes_no_total(home, suffixes):
    desk = Desk()
    desk.read(2)
    desk.grant("total", 5)
    for suffix in suffixes:
        Path(f"{home.ledger}{suffix}").unlink()
    desk.read(3)
    desk.flush()
    spend_in_another_process("other", 3)
    desk.read(7)
    desk.flush()
    assert (desk.spent(), budget(home)["spent"], budget(home)["hard"]) == (usd(10), 10, 15)
    assert "put it back" in said(home) and "edited" not in said(home)


@pytest.mark.parametrize(
    ("lose_state_file", "words"),
    [
        (lambda path: path.write_text("x"), "Spend under `wrap`, grants and resets are lost"),
        (Path.unlink, "the total starts at zero"),
    ],
)
def test_a_total_that_was_not_recovered_is_not_said_to_be(home, lose_state_file, words):
    store_spend(home, "s", 11)
    lose_state_file(home.state)
    home.ledger.write_text("xxxx")
    store_spend(home, "another", 1)
    assert spent(home) == 1 and words in said(home) and "was recovered" not in said(home)


def test_an_older_copy_of_the_database_is_brought_up_to_the_state_file(home):
    store_spend(home, "s", 2)
    copy = home.ledger.read_bytes()
    store_spend(home, "s", 9)
    remove_database(home)
    home.ledger.write_bytes(copy)
    store_spend(home, "s", 9.5)
    assert spent(home) == 9.5 and "has added $7.00" in said(home)


def test_an_older_copy_takes_unlisted_sessions_spend_from_their_records_once(home):
    desk = Desk("HARD=none", "2026-07-15T10:00")
    desk.reset()
    desk.now = at("2026-07-15T11:00")
    desk.read(2, "early")
    desk.restart()
    copy = home.ledger.read_bytes()
    desk.now = at("2026-07-15T12:00")
    desk.read(9, "early")
    for number in range(LISTED_SESSIONS):
        desk.read(1, f"s{number}")
    desk.flush()
    desk.kill()
    write_session(home, "early", [("2026-07-15T11:00", 2), ("2026-07-15T12:00", 9)])
    home.ledger.write_bytes(copy)
    store_spend(home, "early", 9)
    assert spent(home) == 9 + LISTED_SESSIONS


def test_the_state_file_has_a_sessions_own_model_and_not_its_subagents(home):
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    desk.send(model="own")
    desk.log(desk.logged(1, subagent="helper"))
    desk.flush()
    assert json.loads(home.state.read_bytes())["sessions"]["s"]["model"] == "own"


def test_a_newer_database_is_left_alone(home):
    store_spend(home, "s", 2)
    sql(home, f"PRAGMA user_version = {schema.VERSION + 1}")
    before, desk = home.ledger.read_bytes(), Desk()
    desk.read(3)
    desk.flush()
    assert "newer" in desk.outcome.failure.text
    assert (desk.spent(), home.ledger.read_bytes()) == (usd(3), before)


def test_an_entry_that_is_posted_again_counts_once(home):
    entry = Entry("one call", now_ms(), 1, micro_cents=usd(2))
    for _ in range(2):
        desk = Desk()
        desk.ledger.post(entry)
        desk.flush()
        assert desk.spent() == usd(2)


@contextmanager
def full_disk():
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_on_a_full_disk_charges_wait_in_memory_and_a_removal_still_resets(home):
    desk = Desk()
    desk.read(1)
    desk.flush()
    with full_disk():
        desk.read(12)
        desk.flush()
        failure, was_admitted = desk.outcome.failure, desk.admits()
        home.state.unlink()
        desk.read(14)
        desk.flush()
        in_memory = desk.spent()
    assert "Can't save" in failure.text and (was_admitted, in_memory) == (False, usd(2))
    desk.flush()
    assert (desk.spent(), spent(home)) == (usd(2), 2)


def test_a_guard_that_starts_on_a_full_disk_knows_the_total_and_saves_later(home):
    store_spend(home, "earlier", 9)
    with full_disk():
        desk = Desk()
        desk.read(2)
        was_admitted = desk.admits("another")
    desk.flush()
    assert (was_admitted, spent(home)) == (False, 11)


def test_a_killed_guards_last_commits_count_for_one_that_starts_on_a_full_disk(home):
    script = "from tests.core.desk import Desk; import os\n"
    script += "desk = Desk(); desk.read(12); desk.flush(); os._exit(0)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
    with full_disk():
        desk = Desk()
        desk.read(12)
        was_admitted = desk.admits("another")
    desk.flush()
    assert (was_admitted, spent(home)) == (False, 12)


def test_recovered_spend_without_a_date_is_named(home):
    desk = Desk()
    for number in range(39):
        desk.read(1, f"s{number}")
    desk.flush()
    desk.kill()
    remove_database(home)
    assert Desk().spent() == usd(39) and "$9.00 of it has no date" in said(home)


def test_four_processes_that_start_together_lose_nothing(home):
    script = (
        "import sys; from tests.support import *; from hydra_budgeter.home import Home\n"
        "for turn in range(1, 31): store_spend(Home.find(), sys.argv[1], turn / 100)"
    )
    root = Path(__file__).parents[2]
    writers = [subprocess.Popen([sys.executable, "-c", script, name], cwd=root) for name in "abcd"]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert (spent(home), said(home)) == (1.2, "")


@pytest.mark.parametrize(
    ("fault", "is_damage"),
    [
        (DamagedError("a row can't be read"), True),
        (TypeError("connect() takes 1 positional argument"), False),
        (sqlite3.OperationalError("disk I/O error"), False),
        (MemoryError(), False),
    ],
)
def test_only_a_damaged_ledger_is_to_be_moved_away(home, monkeypatch, fault, is_damage):
    store_spend(home, "s", 3)
    monkeypatch.setattr(Store, "_read", Mock(side_effect=fault))
    with pytest.raises(UserError) as caught:
        gather(home)
    advice = str(caught.value)
    assert ("move it away" in advice, "keep the file" in advice) == (is_damage, not is_damage)
