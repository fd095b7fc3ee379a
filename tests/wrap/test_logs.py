"""`wrap` and `meter` follow the agent's own log."""

import json
import os

import pytest

from hydra_budgeter.home import now_ms
from tests.agents.logs import FOLDER, append, claude_path, claude_row
from tests.support import budgeter, status, until
from tests.wrap.puppet import puppet

CODEX = ["--name", "codex", "--model", "gpt-5"]
PRICES = "[price:*]\nINPUT=1000\nOUTPUT=0\n"


@pytest.fixture(autouse=True)
def prices(home, monkeypatch, tmp_path):
    home.conf.write_text(f"STRICT=true\nHARD=20\n{PRICES}")
    monkeypatch.setenv("CODEX_HOME", str(tmp_path / "codex"))


def claude(editor, load=None):
    return editor("wrap", options=["--name", "claude"]).begin(load, FOLDER)


def test_a_runaway_subagent_ends_the_agents_process_group(editor):
    wrap = editor("wrap", options=CODEX).begin()
    assert wrap.ask("runaway 10000 100; hang") == "cancelled"
    while "so it is ended" not in wrap.shown():
        wrap.read()
    assert wrap.process.wait(30) == 77
    assert 40 <= status()["spent"] < 200


def test_a_subagent_is_still_stopped_once_its_session_is_closed(editor):
    wrap = editor("wrap", options=CODEX).begin()
    wrap.ask("runaway 10000 100")
    wrap.call("session/close", sessionId=wrap.session)
    assert wrap.process.wait(30) == 77


def test_a_loaded_session_is_charged_only_what_is_new(editor):
    old = claude_row("old", 9000, at_ms=now_ms() - 1000)
    append(claude_path("s"), old)
    wrap = claude(editor, load="s")
    append(claude_path("s", "btw"), old, claude_row("new", 1000))
    wrap.quit()
    assert status()["spent"] == 1


async def test_a_killed_wraps_calls_are_caught_up_when_its_session_is_loaded(editor):
    wrap = claude(editor)
    path = append(claude_path(wrap.session), claude_row("a", 1000))
    await until(lambda: status()["spent"] == 1)
    wrap.kill_outright()
    append(path, claude_row("a", 1500), claude_row("b", 2000))
    claude(editor, load=wrap.session).quit()
    assert status()["spent"] == 3.5


def test_a_restored_ledger_charges_no_call_again(editor, home):
    def spend(name, subagent=""):
        wrap = claude(editor, load="s")
        append(claude_path("s", subagent), claude_row(name, 1000))
        wrap.quit()

    spend("first")
    copy = home.ledger.read_bytes()
    spend("second", "btw")
    home.ledger.write_bytes(copy)
    spend("third", "another")
    assert status()["spent"] == 3


def test_a_log_that_is_written_anew_and_a_second_reader_double_nothing(editor):
    first = claude(editor)
    second = claude(editor, load=first.session)
    rows = [claude_row(name, 1000) for name in "abc"]
    path = append(claude_path(first.session), *rows[:2])
    first.ask("/hello")
    append(path.with_name("new"), {"type": "summary"}, *rows).replace(path)
    assert (first.quit(), second.quit(), status()["spent"]) == (0, 0, 3)


def test_no_text_of_a_log_is_kept_and_the_log_is_untouched(editor, home):
    wrap = claude(editor)
    path = append(claude_path(wrap.session), claude_row("a", 1000, text="a private thought"))
    before = path.stat()
    wrap.quit()
    assert status()["spent"] == 1 and path.stat().st_ctime_ns == before.st_ctime_ns
    stored = b"".join(each.read_bytes() for each in home.path.rglob("*") if each.is_file())
    assert b"private" not in stored


def test_an_unknown_format_falls_back_to_the_estimate_and_says_so(editor):
    wrap = claude(editor)
    append(claude_path(wrap.session), {"kind": "answer", "spent": {"in": 5}})
    wrap.ask("context 2001")
    while "The log of claude 1 lacks calls" not in wrap.shown():
        wrap.read()
    wrap.quit()
    assert (status()["spent"], status()["estimated"]) == (2, 2)
    assert "claude: counted by estimates" in budgeter("status").stdout


@pytest.mark.parametrize(("conf", "spent"), [("ESTIMATE=false", 1), ("UNMETERED=codex", 0)])
def test_only_an_unmetered_agents_log_is_left_out(editor, home, conf, spent):
    home.conf.write_text(f"{conf}\n{PRICES}")
    wrap = editor("wrap", options=CODEX).begin()
    wrap.ask("logged 1000")
    assert (wrap.quit(), status()["spent"]) == (0, spent)


def test_a_session_id_leads_to_no_other_file(editor):
    wrap = claude(editor, load="../other/s")
    os.makedirs(claude_path("s").parent)
    append(claude_path("s", project="other"), claude_row("a", 1000))
    assert (wrap.quit(), status()["spent"]) == (0, 0)


def test_the_meter_reports_subagents_also_after_the_turn(editor):
    meter = editor("meter", options=CODEX).begin()
    meter.ask("logged 1000; subagent 2000 2; tokens 1000 0")
    assert meter.costs()[-1] >= 1
    while meter.costs()[-1] < 5:
        meter.read()
    assert meter.costs()[-1] == 5


def test_max_cost_refuses_an_agent_that_it_cannot_count(editor):
    wrap = editor("wrap", "--max-cost", "5").begin()
    assert [wrap.ask("hello"), wrap.ask("hello")] == ["end_turn", "refusal"]
    assert "With --max-cost, its prompts are refused." in wrap.shown()


def test_what_is_caught_up_is_not_this_runs(editor):
    wrap = claude(editor)
    wrap.quit()
    append(claude_path(wrap.session), claude_row("a", 10_000))
    again = editor("wrap", "--max-cost", "5", options=["--name", "claude"])
    assert again.begin(wrap.session, FOLDER).ask("/hello") == "end_turn"
    assert (again.quit(), status()["spent"]) == (0, 10)


def test_what_was_spent_while_unmetered_is_never_charged(editor, home):
    session = None
    for conf, tokens in ("", 1000), ("UNMETERED=claude", 10_000), ("", 2000):
        home.conf.write_text(f"{conf}\n{PRICES}")
        wrap = claude(editor, load=session)
        session = wrap.session
        append(claude_path(session), claude_row(str(tokens), tokens))
        wrap.quit()
    assert status()["spent"] == 3


def test_a_fork_that_reports_before_its_result_is_not_charged_its_copy(editor):
    wrap = puppet(editor, cwd=FOLDER)
    append(claude_path("fork"), claude_row("old", 9000, at_ms=now_ms() - 1000))
    forking = wrap.send("session/fork", {"sessionId": "s", "cwd": FOLDER})
    wrap.use("fork", used=9000)
    wrap.answer(forking, sessionId="fork")
    append(claude_path("fork"), claude_row("new", 1000))
    assert (wrap.quit(), status()["spent"]) == (0, 1)


def test_a_turn_that_failed_is_no_sign_that_the_agent_cannot_be_counted(editor):
    wrap = editor("wrap", "--max-cost", "5", options=CODEX).begin()
    failure = {"sessionUpdate": "session_info_update"}
    failure["_meta"] = {"codex": {"threadStatus": {"type": "systemError"}}}
    assert [wrap.ask(f"send {json.dumps(failure)}") for _ in range(2)] == ["end_turn"] * 2
    assert wrap.shown() == ""
