"""`setup --terminal`, and what `doctor` says of its hooks."""

import codecs
import json
import os
import sys
from pathlib import Path

import pytest

from tests.doctor.machine import doctor, tree
from tests.hooks.agent import PRICES
from tests.support import budgeter_here, status

TRAILING_COMMA = "Illegal trailing" if sys.version_info >= (3, 13) else "Expecting property name"
OWN = """{
\t// Mine.
\t"theme": "a // b", /* dark */
\t"hooks": {
\t\t"BeforeAgent": [
\t\t\t{"hooks": [{"type": "command", "command": "say hi"}]} // greets
\t\t],
\t\t"AfterTool": []
\t},
\t"n": 1.50
}
"""
FILES = {
    "claude": ".claude/settings.json",
    "codex": ".codex/hooks.json",
    "gemini": ".gemini/settings.json",
    "opencode": ".config/opencode/plugins/hydra-budgeter.js",
}


def settings(name, data=None):
    path = Path.home() / FILES[name]
    path.parent.mkdir(parents=True, exist_ok=True)
    if data is not None:
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


def setup(*flags, **options):
    return budgeter_here("setup", "--terminal", *flags, **options)


def test_each_agent_that_is_found_gets_hooks_with_no_hydra(home):
    paths = [settings(name) for name in ("claude", "opencode")]
    before = tree(Path.home())
    assert "would install" in setup("--dry-run", "--hard", "20").stdout
    assert tree(Path.home()) == before
    setup("--hard", "20")
    hook = json.loads(paths[0].read_text())["hooks"]["UserPromptSubmit"][0]["hooks"][0]
    assert f" hook claude --home {home.path} " in hook["command"]
    assert '"hook", "opencode"' in paths[1].read_text()
    assert not (Path.home() / ".codex").exists() and not home.hydra_config.exists()
    assert status()["hard"] == 20
    assert budgeter_here("status", "--line", "--check").stdout == "$0.00/$20.00\n"
    before = tree(Path.home())
    assert setup().stdout.count("already") == 2
    assert "would remove" in setup("--remove", "--dry-run").stdout
    assert tree(Path.home()) == before
    setup("--remove")
    assert not paths[0].exists() and not paths[1].exists()


def test_plain_setup_only_mentions_it(install):
    install("hydra-acp")
    path = settings("claude")
    assert "budgeter setup --terminal" in budgeter_here("setup").stdout
    assert not path.exists()


def test_without_any_agent_nothing_is_written(home):
    assert "Found no agent to set up" in setup(code=1).stderr
    assert not home.conf.exists()


@pytest.mark.parametrize(
    "data",
    [
        OWN.encode(),
        b"\xef\xbb\xbf" + OWN.replace("\n", "\r\n").encode(),
        OWN.replace("Mine", "Müde").encode("latin-1").rstrip(),
    ],
)
def test_a_file_keeps_its_comments_hooks_mode_and_symlink(data, tmp_path):
    link, target = settings("gemini"), tmp_path / "dotfile"
    target.write_bytes(data)
    target.chmod(0o640)
    link.symlink_to(target)
    setup()
    changed = target.read_bytes()
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o640
    assert link.with_name("settings.json.bak").read_bytes() == data
    assert changed.index(b"say hi") < changed.index(b"// greets") < changed.index(b"hook gemini")
    assert changed.count(b"hook gemini") == 5 and b'"timeout": 30000' in changed
    assert changed.count(b"\r") in (0, changed.count(b"\n"))
    setup("--remove")
    assert target.read_bytes() == data and os.listdir(link.parent) == ["settings.json"]


@pytest.mark.parametrize(("name", "is_kept"), [("claude", True), ("gemini", False)])
def test_a_byte_order_mark_goes_where_the_agent_cannot_read_one(name, is_kept):
    path = settings(name)
    setup()
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())
    assert ("byte-order mark" in doctor(code=int(not is_kept))) != is_kept
    setup()
    assert path.read_bytes().startswith(codecs.BOM_UTF8) == is_kept


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ('{"a": 1,}', f"is not valid JSON ({TRAILING_COMMA}"),
        ('{"a": NaN}', "is not valid JSON"),
        ("[" * 100_000, "is not valid JSON"),
        ("// Mine.\n{}", "has a comment, so Claude Code passes over the whole file"),
        ("[]", "must be an object"),
        ('{"hooks": {"Stop": {}}}', "must be an object"),
        ("{}".encode("utf-16"), "is not in UTF-8"),
        (" " * 5_000_000, "is not a file of up to 4 MB"),
    ],
    ids=range(8),
)
def test_an_invalid_file_is_left_alone_and_the_others_get_their_hooks(data, cause):
    bad, good = settings("claude", data), settings("gemini", "")
    before = bad.read_bytes()
    assert f"Claude Code: {bad} {cause}" in setup(code=1).stderr
    assert bad.read_bytes() == before and os.listdir(bad.parent) == ["settings.json"]
    assert "BeforeModel" in json.loads(good.read_text())["hooks"]


@pytest.mark.parametrize(
    "text",
    [
        '{\n  "banner": "a,}",\n}\n',
        '{\n  "list": [1, 2,], // mine\n}\n',
        '{\n  "hooks": {\n    "Stop": [\n      {"hooks": []},\n    ],\n  },\n}\n',
    ],
)
def test_a_last_comma_stays_where_the_agent_allows_one(text):
    (path := Path.home() / ".copilot/settings.json").parent.mkdir()
    path.write_text(text)
    setup()
    assert path.read_text().count(" hook copilot ") == 4 and "already" in setup().stdout
    setup("--remove")
    assert path.read_text() == text


def test_a_moved_install_changes_its_hook_in_place():
    old = {"type": "command", "command": "/old/bin/budgeter hook codex"}
    mine = {"type": "command", "command": "notify-send done; budgeter hook codex"}
    hooks = {"Stop": [{"hooks": [old, mine]}, {"hooks": [old]}], "Gone": [{"hooks": [old]}]}
    path = settings("codex", json.dumps({"hooks": hooks}))
    assert "but /old/bin/budgeter can't be run" in doctor(code=1)
    setup()
    hooks = json.loads(path.read_text())["hooks"]
    (stop,) = hooks["Stop"]
    assert stop["hooks"][1:] == [mine] and "/old/" not in path.read_text()


def test_hooks_are_removed_from_each_folder_that_got_them(tmp_path):
    (tmp_path / "work").mkdir()
    setup(env={"CLAUDE_CONFIG_DIR": str(tmp_path / "work")})
    setup("--remove")
    assert os.listdir(tmp_path / "work") == []


def test_the_installed_command_finds_its_home_and_doctor_sees_it_fire(agent, home):
    path = settings("claude")
    home.conf.write_text(f"HARD=0\n{PRICES}")
    assert "warn Claude Code: no hook is installed" in doctor(code=1)
    setup()
    assert "is installed, but has not fired yet" in doctor()
    claude = agent("claude")
    del claude.env["HYDRA_ACP_HOME"]
    claude.command = json.loads(path.read_text())["hooks"]["Stop"][0]["hooks"][0]["command"]
    assert claude.prompt()["decision"] == "block"
    assert "is installed, and last fired at 20" in doctor()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"disableAllHooks": True}))
    assert f"disableAllHooks in {path} turns it off" in doctor(code=1)
    assert "turns the hooks off" in setup().stdout
    assert "CLAUDECODE is set" in setup("--remove", env={"CLAUDECODE": "1"}, code=1).stderr
    path.write_text("{}")
    assert "FAIL Claude Code: no hook is installed" in doctor(code=1)


def test_codexs_approval_is_its_users_to_give_and_gemini_has_a_gap():
    path, _ = settings("codex"), settings("gemini")
    assert "only once you have reviewed it" in setup().stdout
    assert os.listdir(path.parent) == ["hooks.json"]
    assert "but not approved, so Codex skips it" in doctor(code=1)
    assert f"Gemini CLI skips it in {Path.cwd()}, which you haven't trusted" in doctor(code=1)


def test_an_approval_is_for_a_hook_as_it_stood(home):
    from hydra_budgeter import agents
    from hydra_budgeter.setup.hook_files import open_settings

    hook = {"type": "command", "command": "budgeter hook codex", "timeout": 30}
    path = settings("codex", json.dumps({"hooks": {"PreToolUse": [{"hooks": [hook]}]}}))
    # Codex 0.172.0 gave this hash.
    path.with_name("config.toml").write_text(
        f'[hooks.state."{path}:pre_tool_use:0:0"]\ntrusted_hash = '
        '"sha256:c7d0ac8fd3574d7cb3b30b1698f5edc611181664e8d3f283cfab2a3632271379"'
    )

    def unapproved():
        codex = agents.named("codex")
        return codex.hooks.approval.unapproved(path, open_settings(codex, path).hooks)

    assert unapproved() == []
    path.write_text(path.read_text().replace("30", "31"))
    assert unapproved() == ["PreToolUse"]


def test_another_file_under_the_plugins_name_is_left_alone():
    path = settings("opencode", "mine")
    assert "is not the budgeter's plugin" in setup(code=1).stderr
    assert path.read_text() == "mine"
