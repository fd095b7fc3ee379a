import tomllib

import pytest

from hydra_budgeter.agents.kimi import AGENT
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.setup.hook_files import open_settings

COMMAND = ["/my 'tools' 🙂/\\budgeter", "hook", "kimi"]
THEIRS = '[[hooks]]\nevent = "Stop"  # mine\ncommand = "say done"\n'


@pytest.fixture
def opened(tmp_path):
    def open_with(text):
        (path := tmp_path / "config.toml").write_bytes(text.encode())
        return open_settings(AGENT, path)

    return open_with


@pytest.mark.parametrize(
    "text",
    [
        "",
        "# mine\na = 1\n\n\n",
        "a = 1\r\n[b]\r\nc = 'x'\r\n",
        "a = 1 # no line end",
        THEIRS,
        f'note = """\n{THEIRS}\\""""\nrows = [\n[["hooks"]], # ]\n]\n[t]\nhooks = []\n',
    ],
)
def test_hooks_are_added_once_and_removed_without_a_trace(opened, text):
    installed = opened(with_hooks := opened(text).with_hooks(COMMAND))
    assert with_hooks.startswith(text)
    assert ("\r\n" in text) == ("\n" not in with_hooks.replace("\r\n", ""))
    assert (installed.command[:3], installed.missing_events) == (COMMAND, [])
    assert installed.with_hooks(COMMAND) == with_hooks
    assert installed.without_own() == text


def test_no_timeout_is_longer_than_the_agent_takes(opened):
    hooks = tomllib.loads(opened("").with_hooks(COMMAND))["hooks"]
    assert [hook["timeout"] for hook in hooks] == [30, 600, 30, 3, 3, 3]


def test_hooks_are_found_in_any_style_and_place_and_comments_are_kept(opened):
    old = "[[ 'hooks' ]]\ncommand = '''/old/budgeter hook kimi''' # why\n\"event\" = 'Stop'\n"
    file = opened(f"{old}\n# About b.\n[b]\n{THEIRS}")
    rest = f"# why\n\n# About b.\n[b]\n{THEIRS}"
    assert file.without_own() == rest
    assert file.with_hooks(COMMAND) == opened(rest).with_hooks(COMMAND)


def test_an_empty_list_of_hooks_gives_way(opened):
    settings = tomllib.loads(opened("hooks = [ ]\na = 1\n").with_hooks(COMMAND))
    assert (settings["a"], len(settings["hooks"])) == (1, 6)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("a = \n", r"is not valid TOML \(.*line 1"),
        ("[hooks]\nStop = 'x'\n", r"must have its hooks as \[\[hooks\]\] tables"),
    ],
)
def test_a_file_that_cannot_take_hooks_is_named(opened, text, fault):
    with pytest.raises(UserError, match=f"config.toml {fault}.*it is untouched"):
        opened(text).with_hooks(COMMAND)


def test_hooks_in_a_list_on_one_line_are_left_to_the_user(opened):
    with pytest.raises(UserError, match="has its hooks in a list"):
        opened("hooks = [{event = 'Stop', command = 'x'}]\n").with_hooks(COMMAND)
