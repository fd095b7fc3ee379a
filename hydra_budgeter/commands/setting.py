"""Changes keys of budgeter.conf, all of them or none. Running guards then reload it."""

import os
import stat
from collections.abc import Mapping
from pathlib import Path

from hydra_budgeter.core.budgets.rules import TOTAL
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home
from hydra_budgeter.settings import editing, lines, load
from hydra_budgeter.settings.lines import PREFIX, Conf
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.settings.model import TopKeys
from hydra_budgeter.store import files

LOCK_SECONDS = 5.0
_SECRET_KEYS = ("TEAM_URL", "NOTIFY")


def set_keys(
    home: Home,
    changes: Mapping[str, str],
    budget: str = "",
    guards_environment: Mapping[str, str] | None = None,
    is_dry: bool = False,
) -> list[str]:
    """Gives the lines to show the user. If it raises UserError, it has changed nothing."""
    from filelock import FileLock

    changes = {lines.key_of(key.strip()): value.strip() for key, value in changes.items()}
    environment = {**home.environment, **(guards_environment or {})}
    try:
        if is_dry:
            return _change(home, changes, budget, environment, is_dry)
        files.make_folder(home.own)
        with FileLock(home.conf_lock, LOCK_SECONDS, mode=0o600):
            return _change(home, changes, budget, environment, is_dry)
    except TimeoutError:
        reason = f"Another command is changing {home.conf}."
    except OSError as error:
        reason = f"Can't write {home.conf}: {error.strerror}."
    except UserError as error:
        reason = str(error)
    raise UserError(f"Nothing was changed. {reason}")


def _change(
    home: Home, changes: dict[str, str], budget: str, environment: Mapping[str, str], is_dry: bool
) -> list[str]:
    target = Path(os.path.realpath(home.conf))
    signature, data = files.signature(target), lines.read_bytes(home)
    before = lines.parse(data, home.conf)
    number = _section_number(before, budget)
    section, edited = before.sections[number], data
    for key, value in changes.items():
        if key not in (known := load.keys_for(section)):
            if key.lower() in TopKeys.model_fields:
                raise UserError(f"{key} can't stand in [{section.name}]. Leave out --budget.")
            raise UserError(load.unknown_key(key, known, "is not a setting"))
        edited = editing.with_value(edited, number, key, value)
    if len(edited) > lines.MAX_BYTES:
        raise UserError(f"{home.conf} would be over 1 MB.")
    settings = _checked(before, lines.parse(edited, home.conf), environment)
    if edited != data and not is_dry:
        _write(target, edited, signature)
    where = f"[{section.name}] of {home.conf}" if number else str(home.conf)
    said = [
        _report(key, editing.value_in(section, key), value, where, is_dry)
        for key, value in changes.items()
    ]
    unsets_top_hard = not number and changes.get("HARD") == ""
    if unsets_top_hard and settings.rules.budgets[0].has_default_hard:
        default = spell(load.DEFAULT_HARD_MICRO_CENTS, settings.rules.currency)
        said.append(f"The default of {default} applies. For no limit: budgeter set hard none")
    for key in changes:
        if not number and environment.get(PREFIX + key, "").strip():
            said.append(f"Warning: the environment variable {PREFIX}{key} beats it.")
    return [inert(text) for text in (*said, *(f"Warning: {each}" for each in settings.warnings))]


def _section_number(conf: Conf, budget: str) -> int:
    names = [TOTAL, *(section.name or "" for section in conf.sections[1:])]
    for number, name in enumerate(names):
        if name.lower() == (budget or TOTAL).lower():
            return number
    raise UserError(
        f'There is no budget "{clipped(budget)}". There are: {", ".join(names)}. '
        f"To add one, write its section in {conf.path}."
    )


def _checked(before: Conf, after: Conf, environment: Mapping[str, str]) -> Settings:
    """Checks the edited file with and without this environment, as a guard may have either."""
    bare = {name: each for name, each in environment.items() if not name.upper().startswith(PREFIX)}
    good, errors = [], []
    for variables in (bare, environment):
        result = _settings_or_error(after, variables)
        if isinstance(result, Settings):
            good.append(result)
        elif isinstance(_settings_or_error(before, variables), Settings):
            raise result
        else:
            errors.append(result)
    if not good:
        raise errors[-1]
    return good[-1]


def _settings_or_error(conf: Conf, environment: Mapping[str, str]) -> Settings | UserError:
    try:
        return load.settings_from(conf, environment)
    except UserError as error:
        return error


def _write(target: Path, data: bytes, signature: files.Signature) -> None:
    """Replaces the file and keeps its mode and owner, unless an editor has saved it meanwhile."""
    found = target.stat() if signature else None
    if found and not (stat.S_ISREG(found.st_mode) and os.access(target, os.W_OK)):
        raise UserError(f"{target} is read-only, or not a file.")
    written = files.replace(
        target,
        data,
        durable=True,
        mode=stat.S_IMODE(found.st_mode) if found else 0o600,
        only_if=lambda: files.signature(target) == signature,
        owner=(found.st_uid, found.st_gid) if found else None,
    )
    if written is None:
        raise UserError(f"Something else has just saved {target}. Try again.")


def _report(key: str, old: str, new: str, where: str, is_dry: bool) -> str:
    is_secret = key in _SECRET_KEYS
    shown = key if is_secret or not new else f"{key}={new}"
    if old == new:
        return f"{shown} is {'already' if new else 'not set'} in {where}."
    verb = "set" if new else "unset"
    earlier = f" It was {old}." if old and not (is_secret or is_dry) else ""
    return f"{f'Would {verb}' if is_dry else verb.title()} {shown} in {where}.{earlier}"
