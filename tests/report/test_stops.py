"""What `status` says was stopped, and the commands that carry it on."""

import json
import shlex
import subprocess

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from tests.core.desk import cut
from tests.report.test_status import desk_now, pause, shown
from tests.support import budgeter_here, write_session

CONF = "STRICT=true\nSOFT=none\nHARD=4\nWINDOW=30d"
NIGHT = SessionKey.in_terminal("claude", "night")


def stopped():
    return json.loads(shown("--json"))["stopped"]


def cut_off(desk, session=NIGHT, agent="claude", **labels):
    desk.send(session, agent=agent, **labels)
    assert cut(desk.read(5, session)) == [session.id]
    desk.end(session)
    desk.flush()


def test_its_commands_work_as_typed_and_an_admitted_prompt_ends_it(home, tmp_path):
    desk, folder = desk_now(home, CONF), tmp_path / "it's a $HOME"
    folder.mkdir()
    assert shown().startswith("Guard:")
    cut_off(desk, title="Port the parser", folder=str(folder), project="example.org/acme/app")
    (found,) = stopped()
    assert (found["kind"], found["cost"], found["agent"]) == ("cutoff", 5, "claude")
    text = shown()
    assert text.startswith("Stopped in the last day:\n\n  Port the parser [night]\n")
    assert "claude, example.org/acme/app, $5.00 spent" in text and found["command"] in text
    typed = f'claude() {{ echo "$PWD $*"; }}; {found["command"]}'
    assert subprocess.check_output(["sh", "-c", typed], text=True) == f"{folder} --resume night\n"
    budgeter_here(*shlex.split(*found["remedies"])[1:])
    assert "The limit has reopened." in shown() and stopped()[0]["remedies"] == []
    assert desk.admits(NIGHT)
    desk.flush()
    assert stopped() == [] and shown().startswith("Guard:")


def test_a_cut_off_comes_first_and_many_refusals_are_counted(home):
    desk = desk_now(home, CONF)
    cut_off(desk)
    for number in range(60):
        desk.now += 1
        assert not desk.admits(SessionKey.in_terminal("codex", f"cron-{number}"), agent="codex")
    desk.flush()
    found = json.loads(shown("--json"))
    assert (len(found["stopped"]), found["stoppedCount"]) == (50, 61)
    assert [each["session"] for each in found["stopped"][:2]] == ["night", "cron-59"]
    opening = shown().partition("Guard:")[0]
    assert "And 58 more sessions refused." in opening and opening.count("budgeter grant") == 1
    assert opening.count("To start again: codex\n") == 2


def test_a_day_later_it_is_listed_only_if_it_has_been_refused_since(home):
    desk = desk_now(home, CONF)
    desk.now -= DAY_MS + HOUR_MS
    cut_off(desk)
    assert stopped() == []
    desk.now += DAY_MS
    assert not desk.admits(NIGHT)
    desk.flush()
    assert [each["kind"] for each in stopped()] == ["cutoff"]


def test_a_pause_needs_no_grant(home):
    cut_off(desk := desk_now(home, CONF))
    pause(desk, HOUR_MS)
    assert "The limit is paused now." in shown() and stopped()[0]["remedies"] == []


def test_bad_settings_are_not_taken_for_a_limit_that_has_reopened(home):
    cut_off(desk_now(home, CONF))
    home.conf.write_text("HARD=lots")
    assert "To carry on" in shown(code=1) and "reopened" not in shown(code=1)


def test_each_closed_budget_gets_its_grant(home):
    cut_off(desk := desk_now(home, f"{CONF}\n[each]\nPER=session\nHARD=2"))
    remedies = stopped()[0]["remedies"]
    assert len(remedies) == 2
    for command in remedies:
        budgeter_here(*shlex.split(command)[1:])
    assert desk.admits(NIGHT)


def test_a_wrapped_session_is_resumed_in_a_terminal_and_is_then_not_listed(home, tmp_path):
    desk = desk_now(home, CONF)
    where = {"folder": str(tmp_path / "removed-worktree"), "main_folder": str(tmp_path)}
    cut_off(desk, SessionKey("claude-agent-acp", "night"), "claude-agent-acp", **where)
    assert stopped()[0]["command"] == f"cd {tmp_path} && claude --resume night"
    desk.grant("total", 9)
    assert desk.admits(NIGHT)
    desk.flush()
    assert stopped() == []


@pytest.mark.parametrize(
    ("session", "agent"),
    [
        (SessionKey("hydra", "deleted"), "claude"),
        (SessionKey("home-made", "s"), "home-made"),
        (SessionKey.in_terminal("claude", "a\x1b[2Jb"), "claude"),
    ],
)
def test_no_command_is_shown_that_would_not_work(home, session, agent):
    cut_off(desk_now(home, CONF), session, agent)
    assert stopped()[0]["command"] is None and "\x1b" not in shown()


def test_a_session_of_hydras_is_attached_to(home):
    write_session(home, "kept")
    cut_off(desk_now(home, CONF), SessionKey("hydra", "kept"))
    assert stopped()[0]["command"] == "hydra-acp --session kept"
