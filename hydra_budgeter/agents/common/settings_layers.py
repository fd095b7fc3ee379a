"""Reads an agent's settings, to learn whether it would run its hooks, and where it logs.

An agent lays several files of settings over one another, and the last to have a key decides it.
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.checkouts import main_worktree_of

MAX_BYTES = 4 * 2**20
_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\]|\\.)*"|(//[^\r\n]*|/\*.*?\*/)', re.DOTALL)
_STRING_OR_LAST_COMMA = re.compile(r'"(?:[^"\\]|\\.)*"|(,)(?=\s*[\]}])', re.DOTALL)


class Layer(NamedTuple):
    """One file of settings. Its value is None if it is absent or can't be read."""

    path: Path
    value: object


def decided_as(wanted: bool, spellings: Sequence[str], layers: Sequence[Layer]) -> Iterator[str]:
    """Yields a key and its file, if the last layer that sets the key gives it this value."""
    for layer in reversed(layers):
        for key in spellings:
            if isinstance(value := member(layer.value, *key.split(".")), bool):
                if value is wanted:
                    yield f"{key} in {layer.path}"
                return


def switched_on(variables: Sequence[str], environment: Mapping[str, str]) -> Iterator[str]:
    """Yields each of these variables that says yes, worded as `decided_as` words a key."""
    for variable in variables:
        if environment.get(variable, "").strip().lower() in ("1", "true", "yes", "on"):
            yield f"{variable} in the environment"


def system_files(prefix: str, folder: Path, environment: Mapping[str, str]) -> tuple[Path, Path]:
    """An administrator's defaults and overrides, where Gemini CLI and its forks keep them."""
    named_overrides = environment.get(f"{prefix}_SYSTEM_SETTINGS_PATH")
    overrides = Path(named_overrides or folder / "settings.json")
    named_defaults = environment.get(f"{prefix}_SYSTEM_DEFAULTS_PATH")
    return Path(named_defaults or overrides.parent / "system-defaults.json"), overrides


def chosen_folder(
    here: LogLocation,
    variable: str,
    key: str,
    settings_folders: tuple[str, str],
    takes_comments: bool = False,
) -> str:
    """The folder that a variable names, or else a key in settings.json. Empty if neither does.

    `settings_folders` are the project's, by its name, and the user's. The project's wins.
    """
    if named := here.environment.get(variable):
        return here.resolved(named)
    of_project, of_user = settings_folders
    folders = (os.path.join(here.folder, of_project), of_user) if here.folder else (of_user,)
    for folder in folders:
        settings = read_layer(Path(folder, "settings.json"), takes_comments).value
        if named := text_at(settings, *key.split(".")):
            return here.resolved(named)
    return ""


def root_of(folder: Path, marks_a_root: Callable[[Path], bool] = os.path.exists) -> Path:
    """Gives the nearest folder upwards whose `.git` marks a root, or else the folder itself."""
    upwards = (folder, *folder.parents)
    return next((each for each in upwards if marks_a_root(each / ".git")), folder)


def main_root_of(root: Path) -> Path:
    """Gives the main worktree's root for that of a linked one, and any other root as it is."""
    return Path(main_worktree_of(str(root)))


def read_layer(path: Path, takes_comments: bool = False, takes_last_commas: bool = False) -> Layer:
    with suppress(OSError, ValueError, RecursionError):
        # Opening a pipe would hang.
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            text = path.read_bytes().decode("utf-8-sig", "replace")
            if path.suffix == ".toml":
                import tomllib

                return Layer(path, tomllib.loads(text))
            text = without_comments(text) if takes_comments else text
            return Layer(path, json.loads(without_last_commas(text) if takes_last_commas else text))
    return Layer(path, None)


def without_comments(text: str) -> str:
    """Replaces the comments in JSON by spaces, so that all else stays at its position."""
    return _STRING_OR_COMMENT.sub(
        lambda found: re.sub(r"[^\r\n]", " ", found[0]) if found[1] else found[0], text
    )


def without_last_commas(text: str) -> str:
    """Replaces by a space each comma that ends an object or a list, in JSON without comments."""
    return _STRING_OR_LAST_COMMA.sub(lambda found: " " if found[1] else found[0], text)
