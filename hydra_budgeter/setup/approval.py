"""Whether an agent runs the hooks that it has, when it is started in a folder.

Each agent lays several files of settings over one another, and the last one that has a key decides
it. This only reads them, in the order of Claude Code 2.1, Codex 0.177 and Gemini CLI 0.72.
"""

import hashlib
import json
import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.acp.shapes import list_at, member, text_at, texts_at
from hydra_budgeter.agents.agent import Agent
from hydra_budgeter.agents.versions import installed_version
from hydra_budgeter.checkouts import checkout_of
from hydra_budgeter.core.budgets.scopes import is_within
from hydra_budgeter.home import real_folder
from hydra_budgeter.setup import jsonc
from hydra_budgeter.setup.settings_file import (
    HOOK_NAME,
    MAX_BYTES,
    InstalledHook,
    JsonSettings,
    SettingsFile,
)

CODEX_REVIEW = (
    "Codex runs a hook only once you have reviewed it. Start `codex`, and trust the budgeter's "
    "hooks when it asks, or under /hooks. Until then it is unguarded, and `codex exec` won't "
    "say so."
)
SYSTEM_FOLDERS = {
    "claude": Path("/etc/claude-code"),
    "codex": Path("/etc/codex"),
    "gemini": Path("/etc/gemini-cli"),
}
"""Where an administrator keeps each agent's settings."""
if sys.platform == "darwin":
    SYSTEM_FOLDERS["claude"] = Path("/Library/Application Support/ClaudeCode")
    SYSTEM_FOLDERS["gemini"] = Path("/Library/Application Support/GeminiCli")
_CODEX_CONFIG = "config.toml"

Environment = Mapping[str, str]


class _Layer(NamedTuple):
    """One file of settings. Its value is None if it is absent or can't be read."""

    path: Path
    value: object


def working_folder() -> Path:
    """The root stands in for a folder that has been deleted."""
    try:
        return Path.cwd()
    except OSError:
        return Path("/")


def unsupported_version(agent: Agent, environment: Environment) -> str:
    """The installed version, if it can't load the hook. Blocks while the agent is asked."""
    if (first := agent.hooks.unsupported_from_major) is None:
        return ""
    version = installed_version(agent, environment)
    return version if version and int(version.partition(".")[0]) >= first else ""


def version_fix(agent: Agent) -> str:
    return f"use a version before {agent.hooks.unsupported_from_major}, or upgrade the budgeter."


def switch_that_is_off(file: SettingsFile, folder: Path, environment: Environment) -> str:
    """The setting that turns the hooks off in this folder, and where it is. Empty if none does."""
    find = _SWITCH_FINDERS.get(file.agent.name)
    return next(find(file.path, folder, environment), "") if find else ""


def is_untrusted(file: SettingsFile, folder: Path, environment: Environment) -> bool:
    """Of the agents, only Gemini is known to skip its user's own hooks in an untrusted folder."""
    return file.agent.name == "gemini" and not _gemini_trusts(file.path, folder, environment)


def unapproved(settings: JsonSettings) -> list[str]:
    """The events of Codex's whose hooks its user has not trusted as they now stand."""
    states = member(_read(settings.path.with_name(_CODEX_CONFIG)).value, "hooks", "state")
    paths = {settings.path, settings.path.parent.resolve() / settings.path.name}

    def is_trusted(hook: InstalledHook) -> bool:
        event = re.sub(r"(?<!^)(?=[A-Z])", "_", hook.event).lower()
        found = (member(states, f"{path}:{event}:{hook.group}:{hook.number}") for path in paths)
        return any(
            text_at(state, "trusted_hash") == _hash_of(event, hook)
            and member(state, "enabled") is not False
            for state in found
        )

    return [hook.event for hook in settings.hooks if not is_trusted(hook)]


def _hash_of(event: str, hook: InstalledHook) -> str:
    """As Codex 0.172 to 0.177 make it."""
    identity = {"event_name": event, "hooks": [{"async": False} | hook.body]}
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return f"sha256:{hashlib.sha256(text.encode(errors='replace')).hexdigest()}"


def _claude_switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """A repository's settings.json holds only in its own folder, and its local one in all of it."""
    for variable in "CLAUDE_CODE_SIMPLE", "CLAUDE_CODE_SAFE_MODE":
        if environment.get(variable, "").strip().lower() in ("1", "true", "yes", "on"):
            yield f"{variable} in the environment"
    system = SYSTEM_FOLDERS["claude"]
    drop_ins = sorted(system.glob("managed-settings.d/[!.]*.json"))
    managed = [_read(path) for path in (system / "managed-settings.json", *drop_ins)]
    users_paths = (
        own_path,
        folder / ".claude/settings.json",
        folder / ".claude/settings.local.json",
        _main_root(folder) / ".claude/settings.local.json",
    )
    yield from _decided_as(True, ["disableAllHooks"], [*map(_read, users_paths), *managed])
    yield from _decided_as(True, ["allowManagedHooksOnly"], managed)


def _codex_switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """Each trusted folder's config counts, from the repository's root down to this one."""
    system, user = SYSTEM_FOLDERS["codex"], _read(own_path.with_name(_CODEX_CONFIG))
    root, main_root = _root(folder), _main_root(folder)

    def is_trusted(each: Path) -> bool:
        nearest_first = (each, root, main_root)
        levels = (text_at(user.value, "projects", str(at), "trust_level") for at in nearest_first)
        return next(filter(None, levels), "") == "trusted"

    downwards = [each for each in (*reversed(folder.parents), folder) if each.is_relative_to(root)]
    requirements = _read(system / "requirements.toml")
    layers = [
        _read(system / _CODEX_CONFIG),
        user,
        *(_read(each / ".codex" / _CODEX_CONFIG) for each in downwards if is_trusted(each)),
        _read(system / "managed_config.toml"),
        requirements,
    ]
    yield from _decided_as(False, ["features.hooks", "features.codex_hooks"], layers)
    yield from _decided_as(True, ["allow_managed_hooks_only"], [requirements])


def _gemini_switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """The lists of disabled hooks add up, so no later file can take a name off."""
    defaults, user, system = _gemini_layers(own_path, environment)
    layers = [defaults, user, system]
    if _gemini_trusts(own_path, folder, environment):
        workspace = _read(folder / ".gemini/settings.json", takes_comments=True)
        layers = [defaults, user, workspace, system]
    yield from _decided_as(False, ["hooksConfig.enabled"], layers)
    for layer in layers:
        if HOOK_NAME in list_at(layer.value, "hooksConfig", "disabled"):
            yield f"hooksConfig.disabled in {layer.path}"


_SWITCH_FINDERS = {"claude": _claude_switches, "codex": _codex_switches, "gemini": _gemini_switches}


def _gemini_layers(own_path: Path, environment: Environment) -> list[_Layer]:
    """The system's defaults, the user's settings and the system's overrides."""
    named_system = environment.get("GEMINI_CLI_SYSTEM_SETTINGS_PATH")
    system = Path(named_system or SYSTEM_FOLDERS["gemini"] / "settings.json")
    named_defaults = environment.get("GEMINI_CLI_SYSTEM_DEFAULTS_PATH")
    defaults = Path(named_defaults or system.parent / "system-defaults.json")
    return [_read(path, takes_comments=True) for path in (defaults, own_path, system)]


def _gemini_trusts(own_path: Path, folder: Path, environment: Environment) -> bool:
    """Of the rules in trustedFolders.json that cover the folder, the longest decides."""
    if environment.get("GEMINI_RESTRICTED_MODE") == "true":
        return False
    if (forced := environment.get("GEMINI_CLI_TRUST_WORKSPACE")) in ("true", "false"):
        return forced == "true"
    layers = _gemini_layers(own_path, environment)
    if any(_decided_as(False, ["security.folderTrust.enabled"], layers)):
        return True
    named = environment.get("GEMINI_CLI_TRUSTED_FOLDERS_PATH")
    rules_path = Path(named or own_path.with_name("trustedFolders.json"))
    rules = texts_at(_read(rules_path, takes_comments=True).value)
    for path in sorted(rules, key=len, reverse=True):
        covered = os.path.dirname(path) if rules[path] == "TRUST_PARENT" else path
        if covered and is_within(str(folder), real_folder(covered)):
            return rules[path] in ("TRUST_FOLDER", "TRUST_PARENT")
    return False


def _decided_as(wanted: bool, spellings: Sequence[str], layers: Sequence[_Layer]) -> Iterator[str]:
    """Yields a key and its file, if the last layer that sets the key gives it this value."""
    for layer in reversed(layers):
        for key in spellings:
            if isinstance(value := member(layer.value, *key.split(".")), bool):
                if value is wanted:
                    yield f"{key} in {layer.path}"
                return


def _root(folder: Path) -> Path:
    """That of the git checkout that a folder is in, or else the folder itself."""
    upwards = (folder, *folder.parents)
    return next((each for each in upwards if os.path.exists(each / ".git")), folder)


def _main_root(folder: Path) -> Path:
    """As `_root`, but for a linked worktree it is the root of the repository's main one."""
    root = _root(folder)
    return Path(checkout_of(str(root)).main_folder or root)


def _read(path: Path, takes_comments: bool = False) -> _Layer:
    with suppress(OSError, ValueError, RecursionError):
        # Opening a pipe would hang.
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            text = path.read_bytes().decode("utf-8-sig", "replace")
            if path.suffix == ".toml":
                return _Layer(path, tomllib.loads(text))
            return _Layer(path, jsonc.Document(text).value if takes_comments else json.loads(text))
    return _Layer(path, None)
