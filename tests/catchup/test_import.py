"""`budgeter import`. A thousand tokens cost a dollar."""

import json
import os
import shutil
from pathlib import Path

import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import (
    SHARED,
    at,
    budgeter_here,
    costs,
    needs_shared,
    status,
    store_spend,
    usage,
    write_session,
)

LAST_WEEK = now_ms() - 7 * DAY_MS


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text(f"HARD=5\n{PRICES}")


def run(**options):
    return budgeter_here("import", **options)


def claude(session, *dollars, subagent="", at_ms=LAST_WEEK, of=None, **details):
    rows = (
        logs.claude_row(f"{of or session}{subagent}-{each}", each * 1000, at_ms=at_ms, **details)
        | {"cwd": logs.FOLDER, "sessionId": session}
        for each in dollars
    )
    return logs.append(logs.claude_path(session, subagent), *rows)


def test_all_four_agents_logs_are_in_the_reports_once_and_in_no_budget():
    claude("c", 1, 2), claude("c", 4, subagent="a"), claude("fork", 1, 2, of="c")
    root, child = logs.thread_id(LAST_WEEK), logs.thread_id(LAST_WEEK + 1)
    for thread, day, tokens in (root, "2020/01/01", 8000), (child, "2020/01/02", 16_000):
        start = logs.codex_start(thread, session_id=root, cwd="/work/other")
        record = logs.codex_record(thread, tokens, at_ms=LAST_WEEK)
        logs.append(logs.codex_path(thread, day), *start, record)
    chat = logs.append(
        logs.gemini_path("g"), {"sessionId": "g"}, logs.gemini_row("1", input=32_000)
    )
    logs.append(chat.parent / "g/kid.jsonl", logs.gemini_row("2", input=64_000))
    (chat.parents[1] / ".project_root").write_text("/work/other")
    database = logs.OpenCodeDatabase()
    database.session("o"), database.session("kid", "o")
    database.message("1", "o", 128_000), database.message("2", "kid", 256_000)
    assert "Claude Code: $7.00, from 3 calls in 1 session." in run().stdout
    assert run().stdout.count("nothing new") == 4
    assert costs("--by", "agent") == {"claude": 7, "codex": 24, "gemini": 96, "opencode": 384}
    assert costs("--by", "dir") == {logs.FOLDER: 391, "/work/other": 120}
    assert (usage()["row"]["sessionCount"], usage()["subagentCost"]) == (4, 340)
    assert costs("--by", "source", "--since", "1d") == {"terminal": 480}
    assert status()["spent"] == 0


def test_what_was_spent_since_the_first_start_counts_unless_a_reset_has_come_after_it():
    budgeter_here("reset")
    claude("s", 1, at_ms=now_ms() - 1)
    budgeter_here("reset")
    claude("s", 2, at_ms=now_ms()), claude("s", 4)
    run()
    assert (status()["spent"], costs("--by", "source")) == (2, {"terminal": 7})
    claude("s", 8, at_ms=now_ms())
    assert "$8.00 of this was spent after you set the budgeter up" in run().stdout
    assert status()["spent"] == 10


def test_what_hydras_records_hold_is_not_doubled_and_what_they_lack_is_added(home):
    ended = logs.stamp(now_ms() + 60_000).removesuffix("Z")
    write_session(home, "a", [(ended, 3.5)], upstreamSessionId="costed")
    write_session(home, "b", [(ended, 16)], upstreamSessionId="o")
    write_session(home, "c", upstreamSessionId="costless")
    claude("fork", 1, 2, of="costed"), claude("fork", 4)
    claude("costed", 1, 2), claude("costless", 8)
    database = logs.OpenCodeDatabase()
    database.session("o"), database.session("kid", "o")
    database.message("1", "o", 16_000), database.message("2", "kid", 32_000)
    for _ in range(2):
        assert "The cost of 1 session is already counted" in run().stdout
        assert costs("--by", "source") == {"hydra": 59.5, "terminal": 4}


@pytest.mark.parametrize("is_counted", [False, True])
def test_a_session_of_hydras_that_went_on_in_a_terminal(home, is_counted):
    """hydra touched its record afterwards, without another turn."""
    ended = logs.stamp(LAST_WEEK + 1000).removesuffix("Z")
    write_session(home, "a", [(ended, 3.5)], upstreamSessionId="s", updatedAt=logs.stamp())
    if is_counted:
        budgeter_here("reset")
    claude("s", 1, 2), claude("s", 4, at_ms=LAST_WEEK + DAY_MS)
    assert "$4.00, from 1 call" in run().stdout
    assert "nothing new" in run().stdout
    assert usage()["row"]["costAmount"] == 7.5


def test_a_session_that_hydra_has_deleted_is_known_by_its_folder_and_time(home):
    from hydra_budgeter.core.identity import SpendLabels

    claude("deleted", 3, at_ms=now_ms()), claude("earlier", 4)
    store_spend(home, "gone", 3, labels=SpendLabels("claude-acp", "", logs.FOLDER))
    run()
    assert costs("--by", "source") == {"hydra": 3, "terminal": 4}


def test_a_wrapped_sessions_reported_cost_is_not_doubled(home, editor):
    home.conf.write_text(f"ESTIMATE=false\n{PRICES}")
    wrap = editor("wrap", options=["--name", "claude"]).begin(cwd=logs.FOLDER)
    claude(wrap.session, 2, at_ms=now_ms())
    wrap.ask("spend 2"), wrap.quit()
    run()
    assert costs("--by", "source") == {"wrap": 2}


def test_a_model_without_a_price_is_named_and_imported_once_it_has_one(home):
    home.conf.write_text("")
    claude("s", 1, model="home-made-1"), claude("s", 1000, output=0)
    assert 'Left out 1 call of "home-made-1", which has no price' in run().stderr
    home.conf.write_text(PRICES)
    run()
    assert costs("--by", "model") == {"claude-opus-4-8": 5, "home-made-1": 1}


def test_an_unmetered_agent_is_left_out(home):
    home.conf.write_text("UNMETERED=claude*")
    claude("s", 1)
    assert "UNMETERED leaves out 1 session" in run().stdout
    assert usage()["row"]["costAmount"] == 0


def test_files_that_are_no_logs_are_passed_over():
    assert "Found no log" in run().stdout
    path = claude("s", 1)
    logs.append(path, b"\xff\0{\n", logs.claude_row("undated", 2000) | {"timestamp": None})
    os.utime(path, (0, LAST_WEEK / 1000))
    os.mkfifo(path.with_name("pipe.jsonl"))
    path.with_name("empty.jsonl").touch(), path.with_name("folder.jsonl").mkdir()
    logs.append(Path.home() / ".local/share/opencode/opencode.db", b"not a database" * 100)
    run()
    assert (usage()["row"]["costAmount"], status()["spent"]) == (3, 0)


def test_a_call_has_the_price_of_its_day(home):
    home.conf.write_text("")
    # o3 went from $10 to $2 a million on 2025-06-10.
    for day in "2025-06-01", "2025-07-01":
        claude(day, 100, model="o3", output=0, at_ms=at(f"{day}T12:00"))
    run()
    assert costs("--by", "session") == {"2025-06-01": 1, "2025-07-01": 0.2}


@needs_shared
def test_the_real_agents_own_files(home):
    home.conf.write_text("")
    for name in "claude", "codex", "gemini":
        shutil.copytree(SHARED / "agent-logs" / name / "home", Path.home(), dirs_exist_ok=True)
    run()
    for name, cost in costs("--by", "agent").items():
        truth = json.loads((SHARED / "agent-logs" / name / "truth.json").read_text())
        # Claude's own total also has the calls for titles.
        roles = "" if name == "claude" else ("main", "sub")
        logged = [call for call in truth["calls"] if call["role"].startswith(roles)]
        assert cost == pytest.approx(sum(call["cost"] for call in logged), abs=1e-6)
    assert usage()["row"]["sessionCount"] == 3
