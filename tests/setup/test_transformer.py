import json
import os

import pytest

from hydra_budgeter.home import NAME
from tests.doctor.machine import tree
from tests.support import budgeter, status


def test_a_fresh_home_and_a_second_run(home, install):
    install("hydra-acp")
    home.path.rmdir()
    assert "hydra-acp daemon start" in budgeter("setup").stdout
    config = json.loads(home.hydra_config.read_text())
    assert os.path.isabs(config["transformers"][NAME]["command"][0])
    assert config["defaultTransformers"] == [NAME]
    assert (status()["soft"], status()["hard"], status()["period"]) == (8, 10, "day")
    assert {"STRICT=true", "WAIT=10m", "ASK=5"} <= set(home.conf.read_text().splitlines())
    before = tree(home.path)
    assert "Kept" in budgeter("setup").stdout
    assert tree(home.path) == before


def test_limits_are_changed_in_a_file_that_exists_all_or_none(home):
    home.conf.write_text("# mine\nsoft = 8\nhard = 10 # a day\n")
    assert (
        "SOFT=8 is above HARD=3" in budgeter("setup", "--hard", "3", "--soft", "8", code=1).stderr
    )
    assert "Would set HARD=30" in budgeter("setup", "--hard", "30", "--dry-run").stdout
    in_session = {"HYDRA_ACP_SESSION": "s"}
    assert "--force" in budgeter("setup", "--hard", "30", env=in_session, code=1).stderr
    assert not home.hydra_config.exists() and status()["hard"] == 10
    budgeter("setup", "--hard", "3", "--soft", "2")
    assert home.conf.read_text() == "# mine\nsoft = 2\nhard = 3 # a day\n"


def test_it_takes_over_from_npm_through_a_symlink_and_keeps_the_rest(home, tmp_path):
    entry = {"command": ["node"], "args": ["index.js"], "env": {"HYDRA_ACP_BUDGETER_HARD": "7"}}
    config = {"é": [1], "transformers": {"x": {}, NAME: entry}, "defaultTransformers": ["x"]}
    (tmp_path / "real.json").write_text(original := json.dumps(config))
    home.hydra_config.symlink_to(tmp_path / "real.json")
    assert "node index.js" in budgeter("setup").stdout
    assert home.hydra_config.is_symlink()
    assert (home.path / "config.json.bak").read_text() == original
    after = json.loads((tmp_path / "real.json").read_text())
    assert after["transformers"][NAME].keys() == {"command", "env", "enabled"}
    assert after["defaultTransformers"] == ["x", NAME]
    budgeter("setup", "--remove")
    assert json.loads(home.hydra_config.read_text()) == config | {"transformers": {"x": {}}}
    assert (home.path / "config.json.bak").read_text() == original


@pytest.mark.parametrize("text", ['{"a": 1,}', "[]", '{"a": NaN}', '{"transformers": []}'])
def test_an_invalid_config_is_left_untouched(home, text):
    home.hydra_config.write_text(text)
    assert "untouched" in budgeter("setup", code=1).stderr
    assert [path.read_text() for path in home.path.iterdir()] == [text]


@pytest.mark.parametrize(
    ("flags", "code"),
    [(["--dry-run"], 0), (["--hard", "x"], 1), (["--soft", "11"], 1), (["--period", "year"], 1)],
)
def test_a_dry_run_and_bad_flags_write_nothing(home, flags, code):
    budgeter("setup", *flags, code=code)
    assert list(home.path.iterdir()) == []


def test_the_starter_agrees_with_a_limit_in_the_entrys_environment(home):
    variables = {"HYDRA_ACP_BUDGETER_HARD": "3"}
    home.hydra_config.write_text(json.dumps({"transformers": {NAME: {"env": variables}}}))
    home.state.write_text('{"version":1,"sessions":{"s":{"cost":1}}}')
    assert "PERIOD=none keeps it" in budgeter("setup").stdout
    assert budgeter("status", "--line", env=variables).stdout == "unguarded $0.00/$3.00\n"
