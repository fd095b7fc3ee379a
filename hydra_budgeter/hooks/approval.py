"""Whether an agent's own settings let it run the hooks that it has. This only reads them."""

import hashlib
import json
import re
import tomllib
from contextlib import suppress

from hydra_budgeter.acp.shapes import list_at, member, text_at
from hydra_budgeter.hooks.settings_file import HOOK_NAME, InstalledHook, JsonSettings

_CODEX_CONFIG = "config.toml"


def switch_that_is_off(settings: JsonSettings) -> str:
    """The setting by which its user has turned the hooks off. Empty if there is none."""
    path, value = settings.path, settings.value
    config_path, config = path.with_name(_CODEX_CONFIG), _codex_config(settings)
    switches = {
        f"disableAllHooks in {path}": member(value, "disableAllHooks") is True,
        f"hooksConfig.enabled in {path}": member(value, "hooksConfig", "enabled") is False,
        f"hooksConfig.disabled in {path}": HOOK_NAME in list_at(value, "hooksConfig", "disabled"),
        f"features.hooks in {config_path}": member(config, "features", "hooks") is False,
    }
    return next((name for name, is_off in switches.items() if is_off), "")


def unapproved(settings: JsonSettings) -> list[str]:
    """The events of Codex's whose hooks its user has not trusted as they now stand."""
    states = member(_codex_config(settings), "hooks", "state")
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
    """As Codex 0.172 makes it."""
    identity = {"event_name": event, "hooks": [{"async": False} | hook.body]}
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return f"sha256:{hashlib.sha256(text.encode(errors='replace')).hexdigest()}"


def _codex_config(settings: JsonSettings) -> object:
    with suppress(OSError, ValueError):
        if (path := settings.path.with_name(_CODEX_CONFIG)).is_file():
            return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    return None
