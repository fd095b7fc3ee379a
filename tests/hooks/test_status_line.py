"""`budgeter statusline`, as Claude Code runs it. A thousand tokens cost a dollar."""

import json
import os
import pty
import re
import subprocess
import sys
import time

import pytest

from hydra_budgeter.cli import statusline
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import PRICES, guards_of
from tests.support import BUDGETER, budgeter_here, status, wait_until

PLAN = "[plan]\nQUOTA=5h\nSOFT=50%\nHARD=80%\n"
IN_AN_HOUR = int(time.time()) + 3600


@pytest.fixture(autouse=True)
def hooks(home, tmp_path):
    home.conf.write_text(f"PERIOD=day\nHARD=20\nSOFT=none\n{PRICES}")
    (tmp_path / ".claude").mkdir()
    budgeter_here("setup", "--terminal")


@pytest.fixture
def line(monkeypatch):
    def redraw(session="s", used=None, resets=IN_AN_HOUR, **more):
        told = {"session_id": session, "cwd": logs.FOLDER}
        told["transcript_path"] = str(logs.claude_path(str(session)[:50].replace("\0", "")))
        told["rate_limits"] = {"five_hour": {"used_percentage": used, "resets_at": resets}}
        monkeypatch.setattr(statusline, "_read_input", lambda: told | more)
        return budgeter_here("statusline").stdout.removesuffix("\n")

    return redraw


def call(name, dollars, subagent="", session="s"):
    row = logs.claude_row(name, round(dollars * 1000), at_ms=now_ms() + 1)
    logs.append(logs.claude_path(session, subagent), row | {"cwd": logs.FOLDER})


def files_of(home):
    paths = (path for path in home.path.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in paths if not path.name.endswith("-shm")}


def test_it_catches_up_with_the_log_and_then_writes_nothing(home, line):
    call("a", 1.25), call("b", 2, "helper"), call("c", 4, session="other")
    shown = "session $3.25 · $7.25/$20.00 today · 5h quota 23%"
    assert line(used=23.5) == shown
    before = files_of(home)
    assert (line(used=23.5), line(used=20), files_of(home)) == (shown, shown, before)
    assert not guards_of(home.path)


def test_an_ordinary_redraw_imports_nothing_for_loading_settings_or_rebuilding_a_ledger(line):
    call("a", 1), line()
    told = {"session_id": "s", "transcript_path": str(logs.claude_path("s")), "cwd": logs.FOLDER}
    command = [sys.executable, "-X", "importtime", "-m", "hydra_budgeter", "statusline"]
    done = subprocess.run(command, input=json.dumps(told), capture_output=True, text=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.stdout == "session $1.00 · $1.00/$20.00 today\n"
    assert "hydra_budgeter.store.opening" in imported
    assert not imported & {"pydantic", "asyncio", "hashlib", "hydra_budgeter.store.recovery"}


def test_it_shows_the_nearest_budget_that_covers_the_session(home, line):
    sections = "[chat]\nPER=session\nHARD=2\n[others]\nAGENT=codex\nHARD=0\n"
    home.conf.write_text(f"HARD=20\nSOFT=none\n{sections}{PRICES}")
    call("a", 2)
    assert line() == "limit reached · session $2.00 · chat $2.00/$2.00 this session"
    budgeter_here("pause", "1h")
    assert re.fullmatch(r"paused until \d\d:\d\d · session .* this session", line())


def test_it_shows_a_turn_near_its_cap_and_a_waiting_prompt(home, agent, line):
    top = "HARD=20\nSOFT=none\nSTRICT=true\nRESERVE=20\nWAIT=1m\n"
    home.conf.write_text(f"{top}[turn]\nPER=turn\nHARD=4\n{PRICES}")
    claude, second = agent("claude"), agent("claude")
    claude.prompt(), claude.call(1)
    assert line(claude.session) == "session $1.00 · $1.00/$20.00 so far"
    claude.call(2), second.start("UserPromptSubmit", prompt="go on")
    wait_until(lambda: "your prompt waits for room" in line(second.session))
    shown = "1 prompt waiting · session $3.00 · $3.00/$20.00 so far · $3.00/$4.00 this turn"
    assert line(claude.session) == shown


@pytest.mark.parametrize("metering", ["", "UNMETERED=claude\n"])
def test_its_quota_warns_stops_and_refuses(home, agent, line, metering):
    home.conf.write_text(f"HARD=100\nSOFT=none\nSTRICT=true\n{metering}{PLAN}{PRICES}")
    claude = agent("claude")
    claude.prompt(), claude.step(1)
    line(claude.session, 60)
    assert "60% of the 5h quota" in claude.step(1)["systemMessage"]
    assert re.fullmatch(r"limit reached .* 5h quota 85% \(limit 80%\)", line(claude.session, 85))
    assert claude.step(1)["continue"] is False
    assert claude.prompt()["decision"] == "block"


def test_an_idle_window_does_not_bring_back_an_old_quota(home, line):
    home.conf.write_text(f"HARD=100\n{PLAN}{PRICES}")
    assert "quota" not in line(used=99, resets=IN_AN_HOUR - 7200)
    call("a", 1), line(used=85)
    budgeter_here("reset")
    logs.append(logs.claude_path("s"), {"type": "user", "timestamp": logs.stamp(None)})
    line(used=85), line("cleared", used=85)
    assert status("plan")["spent"] == 0
    call("b", 1), line(used=85)
    assert status("plan")["spent"] == 85


def test_a_quota_from_before_the_sessions_first_call_counts_unless_it_is_absurd(home, line):
    home.conf.write_text(f"HARD=100\n{PLAN}{PRICES}")
    line(used=30), line(used=85), line(used=IN_AN_HOUR)
    assert status("plan")["spent"] == 85


def test_it_says_when_no_limit_holds(home, line, tmp_path):
    assert line() == "session $0.00 · $0.00/$20.00 today"
    settings = tmp_path / "project/.claude/settings.json"
    settings.parent.mkdir(parents=True)
    settings.write_text('{"disableAllHooks": true}')
    assert line(cwd=str(tmp_path / "project")).startswith("unguarded · ")
    home.conf.write_text("HARD=twenty\n")
    assert line() == "bad settings · unguarded · session $0.00"


def test_a_damaged_ledger_is_named(home, line):
    call("a", 1), line()
    home.ledger.write_bytes(b"rubbish" * 1000)
    assert line("other") == "ledger needs `budgeter doctor` · session $0.00 · $1.00/$20.00 today"


@pytest.mark.parametrize("odd", [7, [], True, "\x1b[2J\n", "\0", "\ud800", "../..", "x" * 5000])
def test_odd_fields_are_passed_over(line, odd):
    fields = dict.fromkeys(("session_id", "cwd", "transcript_path", "workspace"), odd)
    limits = {"five_hour": {"used_percentage": str(odd), "resets_at": odd}, "seven_day": odd}
    assert line(**fields, model={"id": odd}, rate_limits=limits).endswith("$0.00/$20.00 today")


def test_any_input_gets_a_line():
    def run(**source):
        command = [*BUDGETER, "statusline"]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=30, **source)

    terminal, pipe = pty.openpty(), os.pipe()
    sources = {"input": b"\xff["}, {"stdin": terminal[1]}, {"stdin": pipe[0]}
    assert {run(**each).stdout for each in sources} == {b"$0.00/$20.00 today\n"}
    assert run(input=json.dumps({"session_id": "s"}).encode()).stdout.startswith(b"session $0.00")
    for descriptor in (*terminal, *pipe):
        os.close(descriptor)
