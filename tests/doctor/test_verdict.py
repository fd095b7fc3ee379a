"""What `doctor` ends with, and its exit code."""

import os
import sys
from datetime import date, timedelta
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from hydra_budgeter.doctor import budget_checks
from hydra_budgeter.pricing import newest_change
from tests.doctor.machine import doctor, hook, names_hydra, verdict
from tests.hooks.agent import PRICES
from tests.support import at, budgeter_here, repository

NO_TOTAL = "SOFT=none\nHARD=none\n"
NOT_STOPPED = "A running turn is not stopped: only the next prompt is refused."
STOPPED = "A running turn is stopped at the limit."


def turn(agent, **details):
    claude = agent("claude")
    claude.prompt()
    claude.call(1, **details)
    claude.answer()


@pytest.mark.parametrize(
    ("conf", "said"),
    [
        ("HARD=20", f"$20.00 until a reset. {NOT_STOPPED}"),
        ("HARD=20\nPERIOD=day\nSTRICT=true", f"$20.00 a day. {STOPPED}"),
        ("HARD=20\nWINDOW=5h\nPER=dir", f"$20.00 in any 5h for each folder. {NOT_STOPPED}"),
        ("HARD=20\nPERIOD=hour\nCURRENCY=EUR\nRATE=0.92", f"€20.00 an hour. {NOT_STOPPED}"),
        (f"{NO_TOTAL}TURNS=9\nPERIOD=week\nSTRICT=true", f"9 prompts a week. {NOT_STOPPED}"),
        (f"{NO_TOTAL}[one]\nPER=turn\nHARD=2", f"$2.00 for one turn. {STOPPED}"),
        (
            "HARD=20\nPERIOD=day\n[one]\nPER=turn\nHARD=2\n[other]\nAGENT=codex\nHARD=1",
            "$20.00 a day and $2.00 for one turn. "
            "A running turn is stopped only at $2.00 for one turn.",
        ),
    ],
)
def test_it_says_who_where_up_to_what_and_whether_turns_are_stopped(shop, conf, said):
    hook("claude", conf=conf)
    lead = f"You are protected in {shop}, as follows: protected Claude Code in a terminal: up to"
    assert verdict() == f"{lead} {said}"


def test_it_says_where_a_turn_is_only_paused():
    hook("codex", conf="STRICT=true")
    assert f"{STOPPED} Outside `codex` and `codex exec`, as in an editor" in verdict()


def test_a_hook_that_has_not_fired_is_not_confirmed(shop):
    hook("claude", has_fired=False)
    said = verdict()
    assert "not confirmed Claude Code in a terminal: the hook has not fired yet." in said
    assert "protected" not in said


def test_an_agent_that_was_never_given_hooks_is_named_and_fails_nothing(shop):
    hook("claude")
    (Path.home() / ".codex").mkdir()
    said = verdict()
    assert said.startswith(f"You are only partly protected in {shop}: protected Claude Code")
    assert said.endswith("unguarded Codex in a terminal: no hook is installed.")


@pytest.mark.parametrize("commands", [[], ["setup"], ["setup --all", "setup --remove --all"]])
def test_with_nothing_guarded_it_fails_and_blames_no_hydra_that_is_not_there(shop, commands):
    (Path.home() / ".claude").mkdir()
    for command in commands:
        budgeter_here(*command.split())
    said = doctor(code=1)
    assert "FAIL No agent is guarded. Fix: run `budgeter setup`." in said
    assert "1 check failed. You are not protected" in said and not names_hydra(said)


def test_an_installed_hydra_that_has_no_guard_fails(install):
    install("hydra-acp")
    assert verdict(code=1).endswith("unguarded Agents under hydra: no guard is connected.")


def test_the_starters_two_limits_read_as_one_budget():
    (Path.home() / ".claude").mkdir()
    budgeter_here("setup", "--terminal", "--hard", "20")
    said = doctor()
    assert "up to $20.00 a day and $10.00 for one turn. A running turn is stopped at each" in said
    assert "total" not in said


def test_a_pause_is_no_failure_and_is_not_called_protection(shop):
    hook("claude")
    budgeter_here("pause", "1h")
    said = verdict()
    assert said.startswith("Limits are paused until 20") and "`budgeter pause --end`" in said
    assert f"not protected in {shop}: paused Claude Code in a terminal: the limits are" in said
    budgeter_here("pause", "--end")
    assert verdict().startswith("You are protected")


@pytest.mark.parametrize(
    "section",
    ["", "SOFT=1", "HARD=1\nAGENT=codex", "HARD=1\nDIR=~/other", "HARD=1\nPROJECT=acme/app"],
)
def test_it_fails_where_no_hard_limit_applies(shop, section):
    hook("claude", conf=NO_TOTAL + (section and f"[some]\n{section}"))
    assert verdict(code=1) == (
        f"1 check failed. You are not protected in {shop}: "
        "no limit Claude Code in a terminal: no hard limit applies here."
    )


@pytest.mark.parametrize("selector", ["DIR=~/app", "PROJECT=acme/app"])
def test_a_budget_for_this_folder_is_enough(tmp_path, selector):
    app = repository(tmp_path / "app", "https://example.org/acme/app.git")
    hook("claude", conf=f"{NO_TOTAL}[app]\nHARD=3\n{selector}")
    assert "up to $3.00 until a reset" in verdict(cwd=app)


def test_a_failure_still_ends_in_what_is_true_of_the_others(shop):
    hook("claude", "codex", conf=f"{NO_TOTAL}[some]\nHARD=3\nAGENT=claude*")
    assert verdict(code=1) == (
        f"1 check failed. Until that is fixed, you have at most this protection in {shop}: "
        f"protected Claude Code in a terminal: up to $3.00 until a reset. {NOT_STOPPED} "
        "no limit Codex in a terminal: no hard limit applies here."
    )


def test_a_budget_for_some_models_fails_once_another_is_used(agent):
    hook("claude", conf=f"{NO_TOTAL}[big]\nHARD=3\nMODEL=big-*\n{PRICES}")
    turn(agent, model="big-1")
    assert "up to $3.00 until a reset on the model big-*" in verdict()
    turn(agent, model="small-1")
    assert "No hard limit applies to Claude Code in a terminal on small-1." in doctor(code=1)


def test_a_model_that_is_excluded_has_no_limit(agent):
    hook("claude", conf=f"HARD=3\nMODEL=!small-*\n{PRICES}")
    turn(agent, model="big-1")
    assert "up to $3.00 until a reset on every model except small-*." in verdict()
    turn(agent, model="small-1")
    assert "No hard limit applies to Claude Code in a terminal on small-1." in doctor(code=1)


def test_a_quota_is_a_limit_only_for_an_agent_that_reports_one():
    hook("claude", "codex", conf=f"{NO_TOTAL}[plan]\nQUOTA=week\nHARD=80%")
    said = verdict(code=1)
    assert "not confirmed Codex in a terminal: no quota has been reported yet." in said
    assert "up to 80% of the weekly quota" in said
    assert "no limit Claude Code in a terminal: the only hard limit is a quota" in said
    assert "Fix: run `budgeter setup --statusline`." in doctor(code=1)
    budgeter_here("setup", "--statusline")
    assert "not confirmed Claude Code, Codex in a terminal: no quota has been" in verdict()


def test_no_limit_in_money_is_claimed_for_an_unmetered_agent(home):
    hook("claude", "codex", conf="UNMETERED=claude*")
    assert "no limit Claude Code in a terminal: UNMETERED leaves it out" in verdict()
    home.conf.write_text("UNMETERED=*")
    assert "FAIL No agent is held to a hard limit." in doctor(code=1)
    home.conf.write_text("UNMETERED=*\nTURNS=5")
    assert "Claude Code, Codex in a terminal: up to 5 prompts until a reset." in verdict()


def test_an_agent_that_is_not_counted_is_not_called_protected(agent):
    hook("claude")
    turn(agent, model="home-made-1")
    assert "no limit Claude Code in a terminal: not all of its spend is counted" in verdict(code=1)


def test_another_currency_needs_a_rate_or_own_prices(agent, home):
    hook("claude", conf="CURRENCY=EUR")
    report = doctor(code=1)
    assert "Fix: set RATE to what one US dollar is in EUR." in report
    assert "You are not protected" in report
    home.conf.write_text("CURRENCY=EUR\nTURNS=5")
    assert "up to 5 prompts until a reset" in verdict(code=1)
    home.conf.write_text(f"CURRENCY=EUR\n{PRICES}")
    assert verdict().startswith("You are protected")
    home.conf.write_text(f"CURRENCY=EUR\n{PRICES.replace('*', 'mine-*')}")
    assert "not confirmed Claude Code" in verdict()
    turn(agent, model="mine-1")
    assert verdict().startswith("You are protected")


def test_an_agent_that_reports_in_the_currency_needs_no_rate(editor, home):
    home.conf.write_text("CURRENCY=EUR")
    wrap = editor("wrap", options=["--currency", "EUR"]).begin()
    wrap.ask("spend 1")
    wrap.quit()
    assert "through `budgeter wrap`: up to €10.00 until a reset" in verdict()
    home.conf.write_text("CURRENCY=CHF\nRATE=0.8")
    assert "not all of its spend is counted" in verdict(code=1)


def test_settings_with_an_error_confirm_nothing(home):
    hook("claude")
    home.conf.write_text("HARD=much")
    assert "not confirmed Claude Code in a terminal: the settings have an error" in verdict(code=1)


async def test_hydras_agents_are_judged_by_the_limits_of_its_guard(daemon):
    client = await daemon.start("HARD=7\nSTRICT=true")
    await client.ask(await client.begin(), "spend 1")
    await daemon.expect(spent=1)
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    said = await daemon.cli("doctor", env={"PATH": path, "HYDRA_ACP_BUDGETER_HARD": "9"})
    verdict = "under hydra: up to $7.00 until a reset. A running turn may pass the limit, as the"
    assert " ".join(said.split()).endswith(f"{verdict} agent's cost is known only when it ends.")


def test_a_folders_name_stays_text(shop):
    hook("claude")
    (folder := shop / "a\x1b[2Jb").mkdir()
    assert "a\ufffd[2Jb" in verdict(cwd=folder)


@pytest.mark.parametrize(
    ("outer", "inner", "is_warned"),
    [("ext4", "nfs4", True), ("ext4", "fuse.sshfs", True), ("nfs", "tmpfs", False)],
)
def test_a_home_on_a_network_file_system_is_warned_of(home, monkeypatch, outer, inner, is_warned):
    hook("claude")
    kinds = {"/": outer, str(home.path): inner, f"{home.path}/budget": "nfs"}
    mounts = [SimpleNamespace(mountpoint=path, fstype=kind) for path, kind in kinds.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts if all else [])
    assert ("warn The ledger is on a network file system" in doctor()) == is_warned


@pytest.mark.parametrize(("days", "is_stale"), [(90, False), (91, True)])
def test_old_prices_are_mended_by_an_update(monkeypatch, days, is_stale):
    today = newest_change(date.max) + timedelta(days)
    monkeypatch.setattr(budget_checks, "now_ms", lambda: at(f"{today}T12:00"))
    report = doctor(code=1)
    assert ("over 90 days old" in report) == ("`budgeter price --update`" in report) == is_stale


def test_a_quota_without_a_status_line_is_named_beside_a_limit_in_money():
    hook("claude", conf="HARD=20\n[plan]\nQUOTA=week\nHARD=80%")
    assert "Fix: run `budgeter setup --statusline`." in doctor()
