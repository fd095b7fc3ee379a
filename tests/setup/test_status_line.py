import json
import subprocess
from pathlib import Path

import pytest

from tests.doctor.machine import add
from tests.support import budgeter_here


@pytest.fixture
def settings():
    add(path := Path.home() / ".claude/settings.json", "{}")
    return path


def status_line(path):
    return json.loads(path.read_text()).get("statusLine")


def test_it_is_mentioned_with_the_hooks_and_can_be_added_and_removed_alone(settings, home):
    assert "`budgeter setup --statusline`" in budgeter_here("setup", "--terminal").stdout
    with_hooks = settings.read_text()
    assert status_line(settings) is None
    budgeter_here("setup", "--statusline")
    assert f" statusline --home {home.path} " in status_line(settings)["command"]
    budgeter_here("setup", "--statusline", "--remove")
    assert settings.read_text() == with_hooks


@pytest.mark.parametrize("command", ["~/line.sh", "budgeter statusline | cut -c-20"])
def test_a_users_own_is_never_touched(settings, command):
    add(settings, {"statusLine": (own := {"type": "command", "command": command})})
    assert "your own status line stays" in budgeter_here("setup", "--all").stdout
    assert status_line(settings) == own
    budgeter_here("setup", "--remove", "--all")
    assert json.loads(settings.read_text()) == {"statusLine": own}


def test_it_follows_a_moved_install_and_keeps_what_the_user_added(settings):
    add(settings, {"statusLine": {"command": "/old/budgeter statusline", "padding": 2}})
    budgeter_here("setup", "--terminal")
    assert "/old/" not in settings.read_text() and status_line(settings)["padding"] == 2


def test_it_is_blank_once_the_budgeter_is_uninstalled(settings):
    budgeter_here("setup", "--statusline")
    line = f"/gone{status_line(settings)['command']}"
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "")
