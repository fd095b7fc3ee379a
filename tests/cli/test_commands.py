import json
import os
import pty
import re
import subprocess
from pathlib import Path

import pytest

from hydra_budgeter import __version__
from hydra_budgeter.cli import COMMANDS
from hydra_budgeter.core.identity import SpendLabels
from tests.support import BUDGETER, budgeter, budgeter_here, program, status, store_spend


def test_version():
    assert budgeter("--version").stdout == f"hydra-acp-budgeter {__version__}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    assert budgeter(name, "--help").stdout.startswith(f"Usage: budgeter {name}")


def test_help_groups_the_commands_and_leaves_out_those_of_programs():
    text = budgeter_here("help").stdout
    listed = re.findall(r"^  (\w+)  ", text.partition("Start:")[2], re.M)
    assert set(COMMANDS) - set(listed) == {"hook", "statusline", "run"}
    assert "Change a limit:\n  pause " in text and text == budgeter_here("--help").stdout
    assert budgeter_here("help", "team", "publish").stdout.startswith(
        "Usage: budgeter team publish"
    )


@pytest.mark.parametrize("arguments", [["stauts"], ["status", "--nope"], ["grant"], ["--nope"]])
def test_a_wrong_command_line_is_one_line_on_stderr(arguments):
    done = budgeter(*arguments, code=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["resume"], "budgeter pause --end"),
        (["uninstall"], "budgeter setup --remove --all"),
        (["grant"], "no $"),
    ],
)
def test_a_likely_slip_is_told_the_right_command(typed, meant):
    assert meant in budgeter_here(*typed, code=2).stderr


@pytest.mark.parametrize("arguments", [[], ["run"]])
def test_without_a_token_it_says_how_to_register(arguments):
    assert "budgeter setup" in budgeter(*arguments, code=78).stderr


def test_without_arguments_a_terminal_gets_the_status():
    ours, theirs = pty.openpty()
    subprocess.run(BUDGETER, stdin=theirs, stdout=theirs, check=True)
    assert b"not set up" in os.read(ours, 4096)


def test_status_json(home):
    store_spend(home, "s", 6)
    found = json.loads(budgeter("status", "--json").stdout)
    assert (found["running"], found["currency"]) == (False, "USD")
    wanted = {"name": "total", "spent": 6, "soft": 5, "hard": 10, "remaining": 4, "state": "soft"}
    assert wanted.items() <= found["budgets"][0].items()


def test_status_changes_nothing(home):
    assert budgeter("status", "--line").stdout == "unguarded $0.00/$10.00\n"
    assert list(home.path.iterdir()) == []


def test_status_lists_the_fullest_accounts_inertly_and_the_burn_rate(home):
    home.conf.write_text("[repo]\nPER=dir\nPERIOD=month\nHARD=50")
    for number in range(1, 8):
        store_spend(home, f"s{number}", number, labels=SpendLabels(folder=f"/\x1b[31m{number}"))
    repo = status("repo")
    assert [account["spent"] for account in repo["accounts"]] == [7, 6, 5, 4, 3]
    assert repo["burnPerHour"] == 28, "$7, over the quarter-hour that is the least span"
    assert "\x1b" not in budgeter("status").stdout


def test_status_with_bad_settings_still_shows_the_spend(home):
    store_spend(home, "s", 6)
    home.conf.write_text("HARD=ten")
    done = budgeter("status", code=1)
    assert "$6.00" in done.stdout and "line 1: HARD" in done.stderr


@pytest.mark.parametrize("arguments", [["reset"], ["reset", "total"], ["grant", "5"]])
def test_an_agent_needs_force(home, arguments):
    store_spend(home, "s", 11)
    inside = {"HYDRA_ACP_SESSION": "hydra_session_x"}
    assert "--force" in budgeter(*arguments, env=inside, code=1).stderr
    assert status()["state"] == "hard"
    budgeter(*arguments, "--force", env=inside)
    assert status()["state"] != "hard"


def test_reset_works_whatever_the_settings_are(home):
    store_spend(home, "s", 11)
    home.conf.write_text("HARD=ten\n[daily]\nHARD=x")
    assert budgeter("reset", "daily").stdout == 'Cleared $11.00 from budget "daily".\n'
    assert budgeter("reset").stdout == "Cleared $11.00 of spend.\n"
    assert not home.state.exists()


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["reset", "nope"], "There are: total, chat, few"),
        (["grant", "ten"], "not an amount"),
        (["grant", "0"], "more than zero"),
        (["grant", "1"], "No budget is refusing now"),
        (["grant", "1", "--budget", "chat"], "--session"),
        (["grant", "1", "--budget", "chat", "--session", "who"], 'no session "who"'),
        (["grant", "1", "--budget", "few"], "no hard limit"),
    ],
)
def test_what_cannot_be_lifted(home, arguments, reason):
    home.conf.write_text("[chat]\nPER=session\nHARD=1\n[few]\nTURNS=1")
    assert reason in budgeter(*arguments, code=1).stderr


def test_doctor_names_each_failure_with_its_fix(home):
    home.conf.write_text("HRAD=1\n[x]\nHARD=1\nDIR=/no/such\nAGENT=nobody")
    report = " ".join(budgeter("doctor", code=1).stdout.split())
    for part in ("Did you mean HARD", "Fix: run `budgeter setup`", "/no/such", "nobody"):
        assert part in report
    assert "/btw" not in report and "/btw" in budgeter("doctor", "--verbose", code=1).stdout


def test_the_demo(home):
    shown = " ".join(budgeter("demo").stdout.replace("|", "").split())
    for part in (
        "soft (hard",
        "Further prompts",
        "ended: refusal",
        "Cleared",
        "spent ~$2.",
        "ended: cancelled",
    ):
        assert part in shown
    assert list(home.path.iterdir()) == []


def test_the_systemd_units_verify(tmp_path):
    units = sorted((Path(__file__).parents[2] / "systemd").iterdir())
    command = [program("systemd-analyze"), "verify", *units]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (len(units), done.returncode, done.stderr) == (3, 0, "")
