"""How hydra finds the budgeter: in its config.json, on PATH, and in a running daemon."""

import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from hydra_budgeter.acp.shapes import refuse_constant, texts_at
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import DEFAULT_HOME, NAME, Home
from hydra_budgeter.hydra.endpoint import Endpoint, RestError

ENTRY = f"/v1/transformers/{NAME}"
REST_SECONDS = 10.0

Config = dict[str, Any]


def own_command() -> list[str]:
    """Gives the budgeter's command by its absolute path, as the daemon may have another PATH."""
    for folder in (os.path.dirname(os.path.abspath(sys.argv[0])), os.path.dirname(sys.executable)):
        if os.access(script := os.path.join(folder, NAME), os.X_OK):
            return [script]
    return [sys.executable, "-m", "hydra_budgeter"]


def command_in(home: Home, *words: str) -> list[str]:
    """A command for an agent to run, whose environment may not lead to this home."""
    is_default = home.path == Path(DEFAULT_HOME).expanduser()
    return [*own_command(), *words, *["--home", str(home.path)] * (not is_default)]


def read_config(path: Path) -> Config:
    """hydra reads an invalid file as empty and later overwrites it, so that is an error here."""
    try:
        text = path.read_bytes().decode().removeprefix("\ufeff")
        config = json.loads(text, parse_constant=refuse_constant) if text.strip() else {}
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise UserError(f"Can't read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid JSON ({error}). Fix it; it is untouched.") from None
    shapes = (
        isinstance(config, dict)
        and isinstance(config.get("transformers", {}), dict)
        and isinstance(config.get("transformers", {}).get(NAME, {}), dict)
        and isinstance(config.get("defaultTransformers", []), list)
    )
    if not shapes:
        raise UserError(
            f"{path} must be an object, with an object of objects for transformers and a list "
            "for defaultTransformers. Fix it; it is untouched."
        )
    return dict(config)


def entry_in(config: Config) -> Config | None:
    entry: Config | None = config.get("transformers", {}).get(NAME)
    return entry


def command_of(entry: Config) -> list[str]:
    parts = (entry.get("command") or [NAME], entry.get("args") or [])
    return [str(word) for part in parts for word in (part if isinstance(part, list) else [part])]


def registered(config: Config, command: list[str]) -> Config:
    """An earlier entry keeps its `env`, which may hold limits, and loses its `args`."""
    entry = {key: value for key, value in (entry_in(config) or {}).items() if key != "args"}
    entry |= {"command": command, "enabled": True}
    defaults = config.get("defaultTransformers", [])
    return config | {
        "transformers": config.get("transformers", {}) | {NAME: entry},
        "defaultTransformers": defaults if NAME in defaults else [*defaults, NAME],
    }


def unregistered(config: Config) -> Config:
    """A key that had nothing but the budgeter in it goes too."""
    rest = {
        "transformers": {
            name: each for name, each in config.get("transformers", {}).items() if name != NAME
        },
        "defaultTransformers": [
            each for each in config.get("defaultTransformers", []) if each != NAME
        ],
    }
    changed = {key: value for key, value in rest.items() if NAME in config.get(key, ())}
    return {key: value for key, value in (config | changed).items() if value or key not in changed}


def encoded(config: Config) -> bytes:
    text = json.dumps(config, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")


def without_own(path: Path) -> bytes:
    """A config as it is without the budgeter's registration."""
    config = read_config(path)
    return path.read_bytes() if unregistered(config) == config else encoded(unregistered(config))


def is_customised(path: Path) -> bool:
    """Whether a config's entry has more than setup writes, such as limits in its `env`."""
    return bool((entry_in(read_config(path)) or {}).keys() - {"command", "enabled"})


def guards_environment(home: Home) -> dict[str, str]:
    """The variables that hydra's config gives the guard. Empty if that can't be read."""
    try:
        return texts_at(entry_in(read_config(home.hydra_config)), "env")
    except UserError:
        return {}


def path_fix() -> str:
    """What to do if `hydra budgeter` would run no command, or another one. Empty if all is well."""
    command, found = own_command(), shutil.which(NAME)
    if len(command) > 1:
        return "" if found else f"install the package so that {NAME} is on PATH."
    if found and os.path.realpath(found) == os.path.realpath(command[0]):
        return ""
    folder = os.path.dirname(command[0])
    if found:
        return (
            f"{found} comes first on PATH. Remove it (if it is the npm package: "
            f"`npm uninstall -g @hydra-acp/budgeter`), and put {folder} on PATH."
        )
    return f"put {folder} on PATH."


def running_entry(daemon: Endpoint) -> object:
    try:
        return daemon.request(ENTRY, timeout_seconds=REST_SECONDS)
    except RestError:
        return None
