"""`pause` and `grant`, and what the log keeps of the commands that lift limits."""

import json
import re
import shlex

import pytest

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.periods import iso
from hydra_budgeter.home import now_ms
from tests.core.desk import Desk
from tests.support import budgeter_here, status, store_spend

AGENTS_SHELL = {"CLAUDECODE": "1"}


def kinds():
    return [event["kind"] for event in json.loads(budgeter_here("log", "--json").stdout)]


def said(*arguments):
    """With the times left out, as they go by the clock."""
    return re.sub(r"\d{4}-[-\d: ]+ [A-Z]+", "TIME", budgeter_here(*arguments).stdout).splitlines()


def test_a_pause_and_its_end_are_shown_logged_and_alerted(home, tmp_path):
    home.conf.write_text(f"ON_ALERT=tee -a {tmp_path / 'heard'}")
    assert said("pause", "90 minutes") == [
        "Limits are paused for 1h30m, until TIME. Spend is still counted.",
        "To end it sooner: budgeter pause --end",
    ]
    assert "paused" in budgeter_here("status", "--line").stdout
    assert said("pause", "--end") == ["The pause is over, and limits apply again."]
    assert "paused" not in budgeter_here("status", "--line").stdout
    alerts = map(json.loads, (tmp_path / "heard").read_text().splitlines())
    assert [alert["event"] for alert in alerts] == kinds() == ["pause", "pause"]


@pytest.mark.parametrize("length", ["25h", "1d1s", "0", "0s", "none", "", "60", "forever", "1w"])
def test_a_pause_needs_a_length_of_up_to_a_day(length):
    assert "up to a day" in budgeter_here("pause", length, code=1).stderr
    assert kinds() == []


@pytest.mark.parametrize("arguments", [[], ["1h", "--end"]])
def test_a_pause_takes_a_length_or_end(arguments):
    assert "such as 1h" in budgeter_here("pause", *arguments, code=2).stderr


def test_an_agent_needs_force_to_pause_and_none_to_end_it():
    assert "--force" in budgeter_here("pause", "1d", env=AGENTS_SHELL, code=1).stderr
    assert kinds() == []
    budgeter_here("pause", "1d", "--force", env=AGENTS_SHELL)
    assert "is over" in budgeter_here("pause", "--end", env=AGENTS_SHELL).stdout


@pytest.mark.parametrize(
    "arguments", [["pause", "--end"], ["grant", "--revoke"], ["reset"], ["reset", "total"]]
)
def test_a_command_that_changed_nothing_is_neither_logged_nor_alerted(home, tmp_path, arguments):
    store_spend(home, "s", 1)
    budgeter_here("reset")
    home.conf.write_text(f"ON_ALERT=touch {tmp_path / 'heard'}")
    budgeter_here(*arguments)
    assert kinds() == ["reset"] and not (tmp_path / "heard").exists()


def test_a_grant_says_what_room_it_leaves(home):
    home.conf.write_text("PERIOD=day\nHARD=20\n[turn]\nPER=turn\nHARD=10")
    store_spend(home, "s", 23.2335758)
    assert said("grant", "1") == [
        "Granted $1.00: the hard limit is $21.00 until TIME. "
        "With $23.23 spent, that leaves no room.",
        "Prompts are still refused. Budget: spent $23.23 ≥ $21.00 hard limit. "
        "To lift it: budgeter grant 8",
    ]
    assert said("grant", "8")[0].endswith("With $23.23 spent, that leaves $5.77.")
    assert said("grant", "0.56356")[0].endswith("With $23.23 spent, that leaves $6.33.")
    assert status()["hard"] == 29.56356


def test_a_grant_names_the_budget_that_still_refuses_or_has_less_room(home):
    elsewhere = "[ban]\nMODEL=opus\nHARD=0"
    home.conf.write_text(f"PERIOD=day\nHARD=8\n[month]\nPERIOD=month\nHARD=10\n{elsewhere}")
    store_spend(home, "s", 11, labels=SpendLabels(model="small"))
    assert said("grant", "20", "--budget", "total")[1] == (
        'Prompts are still refused. Budget "month": spent $11.00 ≥ $10.00 hard limit. '
        "To lift it: budgeter grant 4 --budget month"
    )
    assert len(said("grant", "4", "--budget", "month")) == 1
    assert said("grant", "1", "--budget", "total")[1] == 'But budget "month" has only $3.00 left.'


def test_a_grant_for_a_session_goes_by_that_sessions_budgets(home):
    home.conf.write_text("HARD=none\n[each]\nPER=session\nHARD=1\n[a]\nAGENT=a\nHARD=2")
    store_spend(home, "s", 3, labels=SpendLabels("a"))
    lines = said("grant", "5", "--budget", "each", "--session", "s")
    assert lines[1].endswith("budgeter grant 2 --budget a")


@pytest.mark.parametrize("more", ["", "[month]\nPERIOD=month\nHARD=99"])
def test_a_ban_takes_no_grant_unless_it_is_named_and_does_not_hide_the_budget(home, more):
    home.conf.write_text(f"PERIOD=day\nHARD=8\n[ban]\nMODEL=opus\nHARD=0\n{more}")
    store_spend(home, "s", 9, labels=SpendLabels(model="small"))
    budgeter_here("grant", "5")
    assert (status()["hard"], status("ban")["hard"]) == (13, 0)
    assert "$9.00/$13.00" in budgeter_here("status", "--line").stdout
    budgeter_here("grant", "1", "--budget", "ban")
    assert status("ban")["hard"] == 1


@pytest.mark.parametrize(
    "conf",
    [
        "HARD=5\nPER=project\n[ban]\nAGENT=other\nHARD=0",
        "HARD=5\nPER=dir",
        "HARD=5\nPER=agent",
        "HARD=none\nTURNS=1\nPER=agent",
        "HARD=0\nPER=session",
    ],
)
def test_the_command_in_a_refusal_admits_a_session_that_has_never_run(conf):
    desk = Desk(f"SOFT=none\n{conf}", now=iso(now_ms()))
    desk.home.conf.write_text(f"SOFT=none\n{conf}")
    labels = {"agent": "claude", "folder": "/work", "project": "example.org/acme/shop"}
    desk.send("old", **labels), desk.read(6, "old"), desk.end("old")
    session = SessionKey.in_terminal("claude", "new")
    command = desk.refusal(session, **labels).shown.rpartition(": budgeter ")[2]
    desk.flush()
    budgeter_here(*shlex.split(command))
    assert desk.admits(session, **labels)


def test_set_says_what_becomes_of_the_cap_on_a_turn(home):
    home.conf.write_text("HARD=20\n[runaway]\nPER=turn\nHARD=50%")
    assert "[runaway] follows it, and now allows $15.00 for one turn." in said("set", "hard", "30")
    assert any("share of a limit that is zero" in line for line in said("set", "hard", "0"))
    assert said("set", "hard", "none")[1].startswith("[runaway] caps no turn")
    new = said("set", "per", "turn", "hard", "50%", "--budget", "cap", "--new")
    assert new[1].startswith("[cap] caps no turn") and len(new) == 2


def meet_cap(home, cap, cost):
    """Gives what a session is told whose turn is cut off, in a day of $20."""
    home.conf.write_text(conf := f"PERIOD=day\nHARD=20\n[runaway]\nPER=turn\n{cap}")
    desk = Desk(conf, now=iso(now_ms()))
    desk.send()
    told = desk.texts(cost)[-1]
    desk.flush()
    return told


@pytest.mark.parametrize(
    ("cap", "cost", "left", "grant"), [("HARD=50%", 11, "$9.00", 5), ("HARD=15", 16, "$4.00", 11)]
)
def test_the_grant_after_a_cap_leaves_room_for_another_such_turn(home, cap, cost, left, grant):
    meet_cap(home, cap, cost)
    advice = f"    Only {left} of the budget is left today. To add more: budgeter grant {grant}"
    assert advice in said("status")
    budgeter_here("grant", grant)
    assert "is left" not in budgeter_here("status").stdout


@pytest.mark.parametrize(
    ("command", "expected"),
    [("grant 5", "A turn may now spend $10.00."), ("set hard none", "The limit has reopened.")],
)
def test_a_cap_that_was_lifted_in_another_way_gets_no_more_advice(home, command, expected):
    meet_cap(home, "HARD=5\nSOFT=4", 6)
    budgeter_here(*command.split(), "--budget", "runaway")
    assert f"    {expected}" in said("status")
    assert "longer turns" not in budgeter_here("status").stdout


def test_a_turn_that_met_its_cap_is_told_how_to_raise_it_and_so_is_a_roomier_project(home):
    command = "budgeter set hard 15 --budget runaway"
    assert meet_cap(home, "HARD=50%", 11).endswith(f"To allow longer turns from now on: {command}")
    assert f"    To allow longer turns from now on: {command}" in said("status")
    new = said("set", "project", "acme/api", "hard", "50", "--budget", "api", "--new")
    assert new[3].startswith("[runaway] still allows only $10.00") and new[3].endswith(command)
    budgeter_here(*command.split()[1:])
    assert status("runaway")["hard"] == 15
    assert "    A turn may now spend $15.00." in said("status")
    assert "longer turns" not in budgeter_here("status").stdout


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        *((key, "HARD") for key in ("limit", "max", "max_cost", "daily_limit", "maximum", "cap")),
        *((key, "HARD") for key in ("amount", "spend", "cost", "usd", "budget", "hard_limit")),
        *(("soft_limit", "SOFT"), ("max_turns", "TURNS")),
        *(("tz", "TIMEZONE"), ("notification", "NOTIFY")),
    ],
)
def test_an_unknown_key_is_answered_with_the_one_that_was_meant(key, meant):
    assert f"Did you mean {meant}?" in budgeter_here("set", key, "2", code=1).stderr


def test_a_grant_names_the_ban_that_it_has_passed_over(home):
    home.conf.write_text(
        "HARD=none\nSOFT=none\n[big]\nMODEL=*opus*\nHARD=0\n[turn]\nPER=turn\nHARD=9"
    )
    error = budgeter_here("grant", "5", code=1).stderr
    assert error.endswith("Only a ban is refusing. Name one with --budget: big.\n")
