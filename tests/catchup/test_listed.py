"""LOGS names further folders of agents' logs. A thousand tokens cost a dollar."""

import shutil
from pathlib import Path

import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import budgeter_here, costs, settings_of, status, wait_until


@pytest.fixture(autouse=True)
def conf(home):
    home.conf.write_text(f"HARD=50\n{PRICES}")


def call(dollars, session="s", **details):
    path = logs.claude_path(session, home=Path.home() / ".claude-work")
    logs.append(path, logs.claude_row(f"msg_{dollars}", dollars * 1000, **details))


def test_a_folder_counts_from_when_it_is_added_until_it_is_taken_off():
    call(16, at_ms=now_ms() - DAY_MS)
    budgeter_here("set", "logs", "~/.claude-work")
    call(1)
    assert status()["spent"] == 1
    budgeter_here("import")
    assert (status()["spent"], costs("--by", "agent")) == (1, {"claude": 17})
    call(2)
    budgeter_here("set", "logs", "")
    call(4, at_ms=now_ms() - 50)
    assert status()["spent"] == 3
    budgeter_here("set", "logs", "~/.claude-work/projects/")
    call(8)
    assert status()["spent"] == 11


def test_each_folder_is_known_by_what_it_holds_once_it_has_logs(home):
    home.conf.write_text(f"LOGS=~/one, $HOME/two\n{PRICES}")
    (Path.home() / "one").mkdir()
    for said in budgeter_here("import").stderr, budgeter_here("doctor", code=1).stdout:
        assert "one, which holds no log of a known agent" in " ".join(said.split())
        assert "two, which doesn't exist" in " ".join(said.split())
    thread = logs.thread_id()
    logs.append(logs.codex_path(thread), *logs.codex_start(thread), logs.codex_record("r", 1000))
    logs.append(logs.gemini_path("g"), {"sessionId": "g"}, logs.gemini_row("1", input=2000))
    for old, new in (".codex", "one"), (".gemini", "two"):
        shutil.copytree(Path.home() / old, Path.home() / new, dirs_exist_ok=True)
        shutil.rmtree(Path.home() / old)
    assert (status()["spent"], costs("--by", "agent")) == (3, {"codex": 1, "gemini": 2})
    assert budgeter_here("import").stderr == ""


def test_a_link_to_a_folder_with_hooks_counts_once_and_from_the_earlier_start(home):
    (work := Path.home() / ".claude-work").mkdir()
    Path.home().joinpath("link").symlink_to(work)
    budgeter_here("setup", "--terminal", env={"CLAUDE_CONFIG_DIR": str(work)})
    call(1)
    home.conf.write_text(f"LOGS=~/link, ~/.claude-work\n{PRICES}")
    call(2)
    budgeter_here("import")
    assert (status()["spent"], costs("--by", "agent")) == (3, {"claude": 3})


def test_a_mistyped_folder_is_named_at_once():
    assert "wrok, which doesn't exist" in budgeter_here("set", "logs", "~/.claude-wrok").stdout


def test_a_fault_in_the_settings_takes_no_folder_off_the_list(home):
    budgeter_here("set", "logs", "~/.claude-work")
    good = home.conf.read_text()
    home.conf.write_text("LOGS=.claude-work\n")
    assert "must start with / or ~" in budgeter_here("status", code=1).stderr
    call(1, at_ms=now_ms())
    home.conf.write_text(good)
    assert status()["spent"] == 1


@pytest.mark.parametrize(
    "typed", ["~/a, /b c/", '"~/a", "/b c"', "“~/a”, “/b c”", "$HOME/a:/b c", "~/a /b\\ c,"]
)
def test_the_list_as_people_type_it(typed):
    assert settings_of(f"LOGS={typed}", HOME="/u").rules.log_folders == ("/u/a", "/b c")


def test_a_live_session_is_found_there(editor):
    budgeter_here("set", "logs", "~/.claude-work")
    wrap = editor("wrap", options=["--name", "claude"]).begin(cwd=logs.FOLDER)
    call(2, session=wrap.session)
    wait_until(lambda: status()["spent"] == 2)
    wrap.quit()
    assert costs("--by", "source") == {"wrap": 2}
