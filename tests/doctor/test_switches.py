"""Whether each agent runs its hooks in a folder.

The tables' results are those of Claude Code 2.1.341, Codex 0.177.4 and Gemini CLI 0.72.0.
"""

import os
from pathlib import Path

import pytest

from tests.doctor.machine import add, doctor, hook, verdict
from tests.support import budgeter_here, git, repository

OFF, ON = {"disableAllHooks": True}, {"disableAllHooks": False}
ONLY_MANAGED = {"allowManagedHooksOnly": True}
SHARED, LOCAL = ".claude/settings.json", ".claude/settings.local.json"
MANAGED, DROP_IN = "etc/claude/managed-settings.json", "etc/claude/managed-settings.d/a.json"


@pytest.fixture
def top(tmp_path):
    """The user's home, with a repository, a linked worktree of it, and a plain folder.

    Each folder named `stray` has an empty `.git`, as Codex's sandbox leaves behind.
    """
    top = tmp_path.resolve()
    git(repository(top / "app"), "worktree", "add", top / "linked")
    for name in "app", "linked", "plain", "stray", "app/stray", "linked/stray":
        (top / name / "sub").mkdir(parents=True)
    for name in "stray", "app/stray", "linked/stray":
        (top / name / ".git").mkdir()
    return top


def check(top, files, folder, key, culprit):
    for name, content in files.items():
        add(top / name, content)
    report = doctor(code=int(bool(culprit)), cwd=top / folder)
    if culprit:
        assert f"{key} in {top / culprit} turns it off" in report
        assert "You are not protected" in report and "the hook doesn't run here" in report
    else:
        assert "You are protected" in report


@pytest.mark.parametrize(
    ("files", "folder", "culprit"),
    [
        ({f"app/{SHARED}": OFF}, "app", f"app/{SHARED}"),
        ({f"app/{SHARED}": OFF}, "app/sub", ""),
        ({f"app/{LOCAL}": OFF}, "app/sub", f"app/{LOCAL}"),
        ({f"app/sub/{LOCAL}": OFF}, "app/sub", f"app/sub/{LOCAL}"),
        ({f"app/sub/{LOCAL}": OFF, f"app/{LOCAL}": ON}, "app/sub", ""),
        ({f"app/{LOCAL}": OFF}, "linked", f"app/{LOCAL}"),
        ({f"linked/{LOCAL}": OFF}, "linked/sub", ""),
        ({f"plain/{LOCAL}": OFF}, "plain/sub", ""),
        ({f"stray/{LOCAL}": OFF}, "stray/sub", f"stray/{LOCAL}"),
        ({f"app/{LOCAL}": OFF}, "app/stray/sub", ""),
        ({f"linked/stray/{LOCAL}": OFF}, "linked/stray/sub", f"linked/stray/{LOCAL}"),
        ({SHARED: OFF, f"app/{SHARED}": ON}, "app", ""),
        ({f"app/{SHARED}": OFF, f"app/{LOCAL}": ON}, "app", ""),
        ({MANAGED: OFF, f"app/{LOCAL}": ON}, "app", MANAGED),
        ({MANAGED: ON, f"app/{SHARED}": OFF}, "app", ""),
        ({MANAGED: OFF, DROP_IN: ON}, "app", ""),
        ({DROP_IN: OFF}, "app", DROP_IN),
    ],
)
def test_claudes_settings_lie_over_one_another(top, files, folder, culprit):
    hook("claude")
    check(top, files, folder, "disableAllHooks", culprit)


def test_a_submodule_of_a_linked_worktree_has_its_own_local_settings(top):
    hook("claude")
    git(top / "linked", "-c", "protocol.file.allow=always", "submodule", "add", top / "app", "lib")
    (top / "linked/lib/sub").mkdir()
    name = f"linked/lib/{LOCAL}"
    check(top, {name: OFF}, "linked/lib/sub", "disableAllHooks", name)


@pytest.mark.parametrize(("name", "culprit"), [(MANAGED, MANAGED), (f"app/{SHARED}", "")])
def test_only_an_administrator_can_allow_only_managed_hooks(top, name, culprit):
    hook("claude")
    check(top, {name: ONLY_MANAGED}, "app", "allowManagedHooksOnly", culprit)


@pytest.mark.parametrize("variable", ["CLAUDE_CODE_SIMPLE", "CLAUDE_CODE_SAFE_MODE"])
def test_a_variable_turns_claudes_hooks_off(variable):
    hook("claude")
    assert f"{variable} in the environment turns it off" in doctor(code=1, env={variable: "1"})
    doctor(env={variable: "0"})


def test_a_projects_broken_settings_are_passed_over(shop):
    hook("claude")
    add(shop / SHARED, "[" * 100_000)
    os.mkfifo(shop / LOCAL)
    assert verdict().startswith("You are protected")


def test_setup_names_a_switch_in_this_folder(shop):
    add(shop / SHARED, OFF)
    assert f"disableAllHooks in {shop / SHARED} turns the hooks off" in hook("claude")


CONFIG, NO, YES = ".codex/config.toml", "[features]\nhooks = false\n", "[features]\nhooks = true\n"
REQUIRED, SYSTEM = "etc/codex/requirements.toml", "etc/codex/config.toml"
OVERRIDES = "etc/codex/managed_config.toml"
APP = {"app": "trusted"}


@pytest.mark.parametrize(
    ("files", "trust", "folder", "culprit"),
    [
        ({CONFIG: NO}, {}, "app", CONFIG),
        ({f"app/{CONFIG}": NO}, {}, "app", ""),
        ({f"app/{CONFIG}": NO}, {"": "trusted"}, "app", ""),
        ({f"app/{CONFIG}": NO}, APP, "app/sub", f"app/{CONFIG}"),
        ({f"app/sub/{CONFIG}": NO}, APP, "app/sub", f"app/sub/{CONFIG}"),
        ({f"app/sub/{CONFIG}": NO}, APP | {"app/sub": "untrusted"}, "app/sub", ""),
        ({f"linked/{CONFIG}": NO}, APP, "linked", f"linked/{CONFIG}"),
        ({f"plain/{CONFIG}": NO}, {"plain": "trusted"}, "plain/sub", ""),
        ({f"stray/{CONFIG}": NO}, {"stray": "trusted"}, "stray/sub", ""),
        ({f"app/{CONFIG}": NO}, APP, "app/stray/sub", f"app/{CONFIG}"),
        ({f"app/stray/{CONFIG}": NO}, APP, "app/stray/sub", f"app/stray/{CONFIG}"),
        ({f"linked/stray/{CONFIG}": NO}, APP, "linked/stray/sub", f"linked/stray/{CONFIG}"),
        ({CONFIG: NO, f"app/{CONFIG}": YES}, APP, "app", ""),
        ({SYSTEM: NO}, {}, "app", SYSTEM),
        ({SYSTEM: NO, CONFIG: YES}, {}, "app", ""),
        ({OVERRIDES: NO, CONFIG: YES}, {}, "app", OVERRIDES),
        ({REQUIRED: NO}, {}, "app", REQUIRED),
    ],
)
def test_codex_takes_the_config_of_a_trusted_project(top, files, trust, folder, culprit):
    hook("codex")
    for name, level in trust.items():
        add(top / CONFIG, f'[projects."{top / name}"]\ntrust_level = "{level}"\n')
    check(top, files, folder, "features.hooks", culprit)


@pytest.mark.parametrize(
    ("name", "text", "key"),
    [
        (CONFIG, "[features]\ncodex_hooks = false", "features.codex_hooks"),
        (REQUIRED, "allow_managed_hooks_only = true", "allow_managed_hooks_only"),
    ],
)
def test_codexs_other_switches(top, name, text, key):
    hook("codex")
    check(top, {name: text}, "app", key, name)


GEMINIS, TRUSTED = ".gemini/settings.json", ".gemini/trustedFolders.json"
DISABLED, ENABLED = {"hooksConfig": {"enabled": False}}, {"hooksConfig": {"enabled": True}}
BY_NAME = {"hooksConfig": {"disabled": ["budgeter"]}}


@pytest.mark.parametrize(
    ("files", "folder", "key", "culprit"),
    [
        ({f"app/{GEMINIS}": DISABLED}, "app", "enabled", f"app/{GEMINIS}"),
        ({f"app/{GEMINIS}": DISABLED}, "app/sub", "", ""),
        ({f"app/{GEMINIS}": BY_NAME}, "app", "disabled", f"app/{GEMINIS}"),
        ({GEMINIS: DISABLED, f"app/{GEMINIS}": ENABLED}, "app", "", ""),
    ],
)
def test_gemini_takes_the_settings_of_the_folder_itself(top, files, folder, key, culprit):
    hook("gemini")
    add(top / TRUSTED, {str(top / "app"): "TRUST_FOLDER"})
    check(top, files, folder, f"hooksConfig.{key}", culprit)


@pytest.mark.parametrize(
    ("rules", "is_trusted"),
    [
        ({}, False),
        ({"": "TRUST_FOLDER"}, True),
        ({"sho": "TRUST_FOLDER"}, False),
        ({"other": "TRUST_PARENT"}, True),
        ({"": "TRUST_FOLDER", "shop": "DO_NOT_TRUST"}, False),
    ],
)
def test_gemini_skips_hooks_in_an_untrusted_folder(shop, rules, is_trusted):
    hook("gemini")
    add(Path.home() / TRUSTED, {str(shop.parent / name): rule for name, rule in rules.items()})
    report = doctor(code=int(not is_trusted))
    assert (f"skips it in {shop}, which you haven't trusted" in report) != is_trusted


def test_geminis_trust_can_be_given_or_turned_off():
    hook("gemini")
    doctor(env={"GEMINI_CLI_TRUST_WORKSPACE": "true"})
    add(Path.home() / GEMINIS, {"security": {"folderTrust": {"enabled": False}}})
    doctor()
    doctor(code=1, env={"GEMINI_CLI_TRUST_WORKSPACE": "false"})


def test_hooks_that_another_home_has_taken_over_protect_nothing_here(tmp_path):
    hook("claude")
    budgeter_here("setup", "--terminal", env={"HYDRA_ACP_HOME": str(tmp_path / "other")})
    assert f"but for the home {tmp_path / 'other'}" in doctor(code=1)
