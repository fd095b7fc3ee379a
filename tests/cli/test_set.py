import json
import re
import shlex
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.home import NAME
from hydra_budgeter.settings.load import load
from tests.support import budgeter, budgeter_here, repository, status, store_spend, usd

CONF = "# mine\nHARD=10 # a day\n\n[repo]\nDIR=/usr\nHARD=3\n"


def logged():
    events = json.loads(budgeter_here("log", "--kind", "set", "--json").stdout)
    return [(each["budget"], each["message"]) for each in events]


def test_it_keeps_a_link_its_mode_and_the_rest(home, tmp_path):
    (real := tmp_path / "dotfiles.conf").write_text(CONF)
    real.chmod(0o640)
    home.conf.symlink_to(real)
    assert budgeter_here("set", "hard", "30").stdout == f"Set HARD=30 in {home.conf}. It was 10.\n"
    budgeter_here("set", "period", "week", "--budget", "Repo")
    assert real.read_text() == CONF.replace("=10", "=30") + "PERIOD=week\n"
    assert home.conf.is_symlink() and real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["soft", "99"], "SOFT=99 is above HARD=10"),
        (["hard", "-5"], "is not an amount"),
        (["hrad", "5"], "Did you mean HARD?"),
        (["hard", "5", "--budget", "rpeo"], "add --new. The file's sections are: repo"),
        (["strict", "true", "--budget", "repo"], "Leave out --budget"),
        (["hard", "", "--budget", "repo"], "has no limit"),
        (["hard", "20", "period", "year"], '"year" is not one of'),
        (["hard", "5", "--new"], "--new needs a name"),
        (["hard", "5", "--budget", "REPO", "--new"], "leave out --new"),
        (["hard", "5", "--budget", "total", "--new"], "leave out --new"),
        (["project", "a/b", "--budget", "api", "--new"], "needs a limit"),
        (["hard", "5", "--budget", "a]\nHARD=none\n[b", "--new"], "can't be the name"),
        (["project", "./gone"], "is not a folder in a git repository"),
        (["member", "a\nHARD=none"], "one line"),
    ],
)
def test_what_would_make_the_file_invalid_changes_nothing(home, arguments, cause):
    home.conf.write_text(CONF)
    assert cause in budgeter_here("set", *arguments, code=1).stderr
    assert home.conf.read_text() == CONF and logged() == []


def test_it_has_the_guard_rail_and_mends_or_makes_a_file(home):
    in_session = {"HYDRA_ACP_SESSION": "s"}
    assert "--force" in budgeter_here("set", "hard", "none", env=in_session, code=1).stderr
    assert not home.conf.exists()
    budgeter_here("set", "hard", "20", "--force", env=in_session)
    assert home.conf.read_text() == "HARD=20\n"
    home.conf.write_text("HARD=ten")
    budgeter_here("set", "hard", "12")
    assert status()["hard"] == 12


def test_it_names_a_variable_that_beats_it_and_repeats_no_secret(home):
    entry = {"env": {"HYDRA_ACP_BUDGETER_HARD": "100"}}
    home.hydra_config.write_text(json.dumps({"transformers": {NAME: entry}}))
    assert "HYDRA_ACP_BUDGETER_HARD beats it" in budgeter_here("set", "hard", "20").stdout
    budgeter_here("set", "soft", "50", code=1)
    assert "secret" not in budgeter_here("set", "team-url", "redis://:secret@example.org").stdout


def test_commands_at_once_lose_no_change(home):
    changes = {"HARD": "20", "SOFT": "1", "WAIT": "5m", "ASK": "2"}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda pair: budgeter("set", *pair), changes.items()))
    assert dict(line.split("=") for line in home.conf.read_text().split()) == changes


def test_revoking_takes_grants_back_and_leaves_the_spend(home):
    home.conf.write_text("HARD=10\n[each]\nPER=session\nHARD=3")
    store_spend(home, "a", 2)
    store_spend(home, "b", 1)
    budgeter_here("grant", "500", "--budget", "total")
    for session in "ab":
        budgeter_here("grant", "4", "--budget", "each", "--session", session)
    said = budgeter_here("grant", "--revoke", "--budget", "each", "--session", "a").stdout
    assert said == 'Took back $4.00 from budget "each" for a: its hard limit is $3.00 again.\n'
    assert [each["hard"] for each in status("each")["accounts"]] == [3, 7]
    assert budgeter_here("grant", "--revoke").stdout.count("Took back") == 2
    assert (status()["hard"], status()["spent"]) == (10, 3)
    assert "no grant" in budgeter_here("grant", "--revoke").stdout
    budgeter_here("grant", "5", "--revoke", code=2)


def test_unsetting_hard_names_the_default_that_takes_its_place(home):
    home.conf.write_text("HARD=7\n")
    assert "The default of $10.00 applies" in budgeter_here("set", "hard", "").stdout


@pytest.mark.parametrize("words", ["hard", "hard=5", "hard 5 HARD 6", "hard 5 --bugdet api"])
def test_words_that_are_not_pairs_are_a_wrong_command(home, words):
    budgeter_here("set", *words.split(), code=2)
    assert not home.conf.exists()


def test_one_project_gets_more_room_in_two_commands(home):
    home.conf.write_text("HARD=20\nPERIOD=day\nSTARTS=06:00\nPROJECT=!acme/web\n")
    said = budgeter_here("set", "project", "acme/api", "hard", "50", "--budget", "my api", "--new")
    assert '"my api" is set to allow $50.00 a day in the project acme/api.' in said.stdout
    assert "PERIOD=day, STARTS=06:00, copied from the main budget" in said.stdout
    mended = budgeter_here(*shlex.split(re.search("`budgeter (.*)`", said.stdout)[1]))
    assert "Warning" not in mended.stdout
    assert home.conf.read_text() == (
        "HARD=20\nPERIOD=day\nSTARTS=06:00\nPROJECT=!acme/web, !acme/api\n\n"
        "[my api]\nPROJECT=acme/api\nHARD=50\nPERIOD=day\nSTARTS=06:00\n"
    )


@pytest.mark.parametrize(
    ("top", "name", "changes", "inherited"),
    [
        ("WINDOW=5h\nPERIOD=none", "a", {"HARD": "1"}, "WINDOW=5h\n"),
        ("PERIOD=week", "a", {"TURNS": "1", "STARTS": "sunday"}, "PERIOD=week\n"),
        ("PERIOD=day\nSTARTS=06:00", "a", {"HARD": "1", "PERIOD": "none"}, ""),
        ("PERIOD=day", "a", {"HARD": "1", "PER": "Session"}, ""),
        ("PERIOD=day", "price:m*", {"INPUT": "1", "OUTPUT": "2"}, ""),
    ],
)
def test_the_window_that_a_new_section_takes(home, top, name, changes, inherited):
    home.conf.write_text(top)
    set_keys(home, changes, name, is_new=True)
    asked = "".join(f"{key}={value}\n" for key, value in changes.items())
    assert home.conf.read_text() == f"{top}\n\n[{name}]\n{asked}{inherited}"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_new_section_is_saved_as_the_file_was(home, encoding):
    home.conf.write_bytes("HARD=9\r\n# café".encode(encoding))
    set_keys(home, {"HARD": "1"}, "a", is_new=True)
    assert home.conf.read_bytes() == "HARD=9\r\n# café\r\n\r\n[a]\r\nHARD=1\r\n".encode(encoding)


def test_a_dot_is_the_project_or_folder_that_the_command_is_run_in(home, tmp_path, monkeypatch):
    (inner := repository(tmp_path / "api", "git@example.org:acme/api.git") / "src").mkdir()
    monkeypatch.chdir(inner)
    budgeter_here("set", "project", "!.", "dir", "..")
    assert home.conf.read_text() == f"PROJECT=!example.org/acme/api\nDIR={inner.parent}\n"


@pytest.mark.parametrize(
    ("conf", "hard", "soft"),
    [
        ("SOFT=16\nHARD=20", "15", 12),
        ("SOFT=16\nHARD=20", "16", 12.8),
        ("SOFT=16\nHARD=20", "17", 16),
        ("SOFT=16\nHARD=20", "", 8),
        ("SOFT=16\nHARD=20", "0", 0),
        ("SOFT=90%\nHARD=20", "10", 9),
        ("CURRENCY=EUR\nSOFT=€16\nHARD=20", "€15", 12),
        ("QUOTA=5h\nSOFT=60%\nHARD=80%", "50%", 40),
    ],
)
def test_hard_lowers_a_soft_that_is_in_its_way(home, conf, hard, soft):
    home.conf.write_text(conf)
    said = budgeter_here("set", "hard", hard).stdout
    assert load(home).rules.budgets[0].soft_micro_cents == usd(soft)
    assert ("Lowered SOFT" in said) == (conf.split("HARD")[0] not in home.conf.read_text())


def test_a_soft_in_the_environment_is_not_lowered(home):
    home.conf.write_text("HARD=20")
    said = budgeter_here("set", "hard", "15", env={"HYDRA_ACP_BUDGETER_SOFT": "16"}, code=1).stderr
    assert "HYDRA_ACP_BUDGETER_SOFT, which this command can't lower" in said


def test_turning_the_limit_off_mentions_a_pause(home):
    assert "`budgeter pause 1h`" in budgeter_here("set", "hard", "none").stdout


def test_each_change_is_logged_without_its_secrets(home):
    home.conf.write_text(CONF)
    store_spend(home, "a", 2)
    for _ in range(2):
        set_keys(home, {"HARD": "4"}, "repo")
    set_keys(home, {"HARD": "5"}, is_dry=True)
    set_keys(home, {"TEAM_URL": "redis://:secret@example.org", "ON_ALERT": "send secret"})
    set_keys(home, {"PROJECT": "https://bot:secret@example.org/a"})
    assert logged() == [
        ("repo", "Set HARD=4 in [repo] (it was 3)."),
        (None, "Set TEAM_URL. Set ON_ALERT."),
        ("total", "Set PROJECT=https://example.org/a (it was not set)."),
    ]


def test_it_is_logged_before_the_first_guard_and_starts_no_count(home):
    expected = [("total", "Set HARD=4 (it was not set).")]
    budgeter_here("set", "hard", "4")
    assert logged() == expected and not home.ledger.exists()
    store_spend(home, "a", 2)
    assert logged() == expected


def test_it_works_without_a_ledger_that_can_be_written(home):
    store_spend(home, "a", 2)
    with closing(sqlite3.connect(home.ledger)) as database:
        database.execute("PRAGMA user_version = 999")
    assert "not in the log" in budgeter_here("set", "hard", "4").stdout
    assert home.conf.read_text() == "HARD=4\n"
