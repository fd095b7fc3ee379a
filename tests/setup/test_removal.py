"""Removal leaves all that is the user's, and nothing else."""

import json
from pathlib import Path

import pytest

from hydra_budgeter.home import NAME
from tests.doctor.machine import add, tree
from tests.support import budgeter_here


def setup(*flags, **options):
    return budgeter_here("setup", *flags, **options).stdout


def users_files(home):
    ours = home.conf, home.state, home.own
    return {
        path: data
        for path, data in tree(Path.home()).items()
        if not any(path.is_relative_to(each) for each in ours)
    }


@pytest.fixture
def settings():
    (folder := Path.home() / ".claude").mkdir()
    return folder / "settings.json"


def test_all_that_setup_has_made_goes(home, install):
    for name in "hydra-acp", "claude", "codex", "gemini", "opencode":
        install(name)
    (Path.home() / ".kimi-code").mkdir()
    before = users_files(home)
    setup("--all")
    install("claude", "3.0")
    assert "Claude Code: installed" in setup("--all")
    install("claude")
    setup("--remove", "--all")
    assert users_files(home) == before
    assert "Nothing is set up." in setup("--remove", "--all")


@pytest.mark.parametrize("text", ["", "{}", "{ }\r\n", '{"a":1}', '{"hooks": {"Stop": []}}\n'])
def test_files_that_the_user_had_come_back_to_the_byte(home, install, settings, text):
    install("hydra-acp")
    for path in settings, home.hydra_config, settings.with_name("settings.json.bak"):
        path.write_text(text)
    before = users_files(home)
    setup("--all")
    setup("--remove", "--all")
    assert users_files(home) == before


def test_what_the_user_has_added_since_stays_and_one_line_stays_one_line(settings):
    settings.write_text('{"a": 1}')
    setup("--all")
    settings.write_text(settings.read_text().replace('"a": 1', '"b": 2'))
    said = setup("--terminal", "--remove")
    assert settings.read_text() == '{"b": 2}'
    assert f"Kept {settings}.bak," in said and Path(f"{settings}.bak").read_text() == '{"a": 1}'


def test_a_file_and_a_folder_that_setup_made_stay_once_the_user_uses_them(install, settings):
    install("opencode")
    setup("--all")
    add(settings, {"model": "opus"})
    add(mine := Path.home() / ".config/opencode/opencode.json", "{}")
    install("claude", "3.0")
    setup("--all")
    setup("--remove", "--all")
    assert json.loads(settings.read_text()) == {"model": "opus"}
    assert [*settings.parent.iterdir(), *mine.parent.iterdir()] == [settings, mine]


def test_a_backup_that_was_overwritten_is_neither_restored_nor_deleted(settings):
    settings.write_text('{"a": 1}')
    setup("--all")
    (backup := Path(f"{settings}.bak")).write_text("{}")
    setup("--remove", "--all")
    assert (settings.read_text(), backup.read_text()) == ('{"a": 1}', "{}")


def test_limits_that_were_added_to_hydras_entry_are_kept_in_a_backup(home):
    setup()
    add(home.hydra_config, {"transformers": {NAME: {"env": {"HYDRA_ACP_BUDGETER_HARD": "7"}}}})
    text = home.hydra_config.read_text()
    assert "config.json.bak" in setup("--remove")
    assert (home.path / "config.json.bak").read_text() == text


def test_a_file_that_was_moved_behind_a_symlink_stays(settings):
    setup("--all")
    settings.symlink_to(settings.rename(Path.home() / "dotfile.json"))
    setup("--remove", "--all")
    assert json.loads(settings.read_text()) == {}


def test_a_status_line_that_the_user_wrote_for_the_budgeter_is_kept_in_a_backup(settings):
    text = '{"statusLine": {"type": "command", "command": "budgeter statusline", "padding": 2}}'
    settings.write_text(text)
    setup("--all")
    assert "settings.json.bak" in setup("--remove", "--all")
    assert json.loads(settings.read_text()) == {}
    assert settings.with_name("settings.json.bak").read_text() == text


def test_an_agent_needs_force_to_remove_the_status_line_which_reports_its_quota(settings):
    setup("--statusline")
    setup("--remove", "--statusline", env={"CLAUDECODE": "1"}, code=1)
    assert "statusLine" in settings.read_text()
