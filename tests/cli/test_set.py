import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from hydra_budgeter.home import NAME
from tests.support import budgeter, budgeter_here, status, store_spend

CONF = "# mine\nHARD=10 # a day\n\n[repo]\nDIR=/usr\nHARD=3\n"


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
        (["hard", "5", "--budget", "rpeo"], "There are: total, repo"),
        (["strict", "true", "--budget", "repo"], "Leave out --budget"),
        (["hard", "", "--budget", "repo"], "has no limit"),
        (["member", "a\nHARD=none"], "one line"),
    ],
)
def test_what_would_make_the_file_invalid_changes_nothing(home, arguments, cause):
    home.conf.write_text(CONF)
    assert cause in budgeter_here("set", *arguments, code=1).stderr
    assert home.conf.read_text() == CONF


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
