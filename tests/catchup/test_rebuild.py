"""A ledger that is lost, damaged or old is rebuilt from the logs. A thousand tokens cost $1."""

import os
import shutil
from pathlib import Path

import pytest

from hydra_budgeter.catchup import folders
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.state_file.state_file import LISTED_SESSIONS
from tests.agents import logs
from tests.hooks.agent import PRICES, end_guards
from tests.store.homes import spent, sql
from tests.support import (
    budgeter,
    budgeter_here,
    costs,
    status,
    store_spend,
    usage,
    wait_until,
    write_session,
)


def began_days_ago(home, days):
    """Sets up a home as if that had been done long ago."""
    home.conf.write_text(f"SOFT=none\nHARD=none\n[day]\nPERIOD=day\nHARD=1000\n{PRICES}")
    Path.home().joinpath(".claude").mkdir()
    budgeter_here("setup", "--terminal")
    then = now_ms() - days * DAY_MS
    for folder in folders.counted(home):
        folders.save(home, folder._replace(from_ms=then))
    moved = (
        f"json_replace(body, '$.at_ms', {then}, '$.horizon_ms', {then}, '$.cleared_at_ms', {then})"
    )
    sql(home, f"UPDATE facts SET body = {moved}"), sql(home, f"UPDATE head SET body = {moved}")
    os.utime(home.last_reset, ns=(0, then * 10**6))


@pytest.fixture(autouse=True)
def hooks(home):
    began_days_ago(home, 10)


def call(session, dollars, days_ago=0, call_id=None):
    at_ms = now_ms() - days_ago * DAY_MS
    row = logs.claude_row(call_id or os.urandom(8).hex(), round(dollars * 1000), at_ms=at_ms)
    logs.append(logs.claude_path(session), row)


def files_of(home):
    return list(home.own.glob("ledger.db")) + list(home.own.glob("ledger.db-*"))


def remove(home):
    for path in files_of(home):
        path.unlink()


def damage(home):
    for path in files_of(home):
        path.write_bytes(b"\0" * 4096)


def days():
    rows = usage("--bucket", "day", "--since", "30d")["timeSeries"]
    return [row["deltaCost"] for row in rows if row["deltaCost"]]


@pytest.mark.parametrize("lose", [remove, damage])
def test_each_call_comes_back_on_its_own_day(home, lose):
    call("long", 1, 2), call("long", 2, 1), call("long", 4), call("before", 64, 20)
    for number in range(LISTED_SESSIONS + 4):
        call(f"s{number}", 0.25, number % 2)
    budgeter_here("import")
    for _ in range(2):
        lose(home)
        assert (status()["spent"], status("day")["spent"]) == (15.5, 8.25)
        budgeter_here("import")
        assert (status()["spent"], days()) == (15.5, [64, 1, 6.25, 8.25])
        assert costs("--by", "source") == {"terminal": 79.5}


def test_the_last_reset_stays_in_place(home):
    call("s", 1, 1), call("s", 2)
    budgeter_here("reset")
    call("s", 4)
    assert status()["spent"] == 4
    damage(home)
    call("s", 8)
    assert (status()["spent"], days()) == (12, [1, 14])


@pytest.mark.parametrize("lose", [remove, damage])
def test_a_loss_before_anything_was_counted_since_the_reset(home, lose):
    call("s", 1), budgeter_here("reset"), call("s", 2)
    lose(home)
    assert (status()["spent"], days()) == (2, [3])


def test_a_call_that_had_only_its_first_row_when_the_ledger_was_lost(home):
    call("s", 1, call_id="growing"), status(), remove(home)
    call("s", 3, call_id="growing")
    assert status()["spent"] == 3


def test_spend_that_no_log_shows_stays(home):
    call("kept", 1), call("deleted", 2), store_spend(home, "reported", 4)
    assert status()["spent"] == 7
    logs.claude_path("deleted").unlink()
    remove(home)
    assert costs("--by", "session") == {"kept": 1, "deleted": 2, "reported": 4}


def test_a_session_of_hydras_that_was_never_counted_adds_nothing(home):
    write_session(home, "unguarded", [(logs.stamp(now_ms() - DAY_MS).removesuffix("Z"), 50)])
    for number in range(LISTED_SESSIONS + 10):
        call(f"s{number}", 1)
    status(), remove(home)
    assert status()["spent"] == 40


def test_an_import_after_a_recovery_takes_nothing_from_spend_that_no_log_shows(home):
    for folder in folders.counted(home):
        folders.save(home, folder._replace(from_ms=now_ms() - 2 * DAY_MS))
    call("before the hooks", 8, 5), call("deleted", 5), status()
    logs.claude_path("deleted").unlink(), remove(home)
    budgeter_here("import")
    assert (status()["spent"], days()) == (5, [8, 5])


def test_a_fork_does_not_repeat_a_call_that_has_been_folded(home):
    call("parent", 4, 8, call_id="shared"), status()
    with LedgerSync(home, Rules()) as ledger_sync:
        assert ledger_sync.store.fold(now_ms() - 5 * DAY_MS)
    shutil.copy(logs.claude_path("parent"), logs.claude_path("fork")), call("fork", 1)
    assert status()["spent"] == 5


def test_a_call_that_a_fork_repeats_comes_back_once(home):
    call("parent", 2, call_id="shared"), status(), call("fork", 2, call_id="shared")
    call("fork", 1), status()
    os.utime(logs.claude_path("fork"), (0, now_ms() / 1000 - 60))
    remove(home)
    assert status()["spent"] == 3


@pytest.mark.parametrize("has_reset", [False, True])
def test_an_older_ledger_put_back_is_exact(home, tmp_path, has_reset):
    call("s", 1, 3), call("gone quiet", 2, 3), status()
    sql(home, f"VACUUM INTO '{tmp_path}/copy'")
    call("s", 4, 2), call("gone quiet", 8, 1)
    if has_reset:
        budgeter_here("reset")
    for number in range(LISTED_SESSIONS):
        call(f"s{number}", 0.5)
    status(), remove(home)
    shutil.copy(tmp_path / "copy", home.ledger)
    call("s", 16)
    assert (status()["spent"], days()) == (31 if has_reset else 46, [3, 4, 8, 31])


def test_without_the_state_file_the_logs_alone_give_the_total(home):
    call("s", 1, 1), call("s", 2), status()
    damage(home), home.state.write_text("damaged too")
    assert (status()["spent"], status("day")["spent"]) == (3, 2)


def test_a_running_guard_reads_its_logs_again_for_a_ledger_that_another_has_rebuilt(agent, home):
    claude = agent("claude")
    claude.call(1, at_ms=now_ms() - DAY_MS)
    claude.prompt(), claude.step(2)
    (guard,) = claude.guards()
    guard.suspend()
    remove(home), claude.call(4), budgeter("reset", "day")
    guard.resume()
    claude.step(8)
    wait_until(lambda: spent(home) == 15)
    end_guards(home.path)
    assert days() == [1, 14]


def test_a_wrapped_session_gets_its_calls_back_and_keeps_what_only_its_cost_showed(home, editor):
    home.conf.write_text("HARD=none")
    wrap = editor("wrap", options=["--name", "claude"]).begin(cwd=logs.FOLDER)
    logs.append(logs.claude_path(wrap.session, "helper"), logs.claude_row("a", 200_000, 0))
    wrap.ask("spend 1.5"), wrap.quit()
    shutil.rmtree(home.hooks), remove(home)
    editor("wrap").begin().quit()
    assert costs("--by", "subagent") == {"helper": 1, "(main agent)": 0.5}
