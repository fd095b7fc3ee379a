"""Changes keys of budgeter.conf, all of them or none. Running guards then reload it."""

import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

from hydra_budgeter.commands import setting_log, setting_report
from hydra_budgeter.commands.setting_changes import as_written, inherited_window, lowered_soft
from hydra_budgeter.commands.setting_report import Edit
from hydra_budgeter.core.budgets.rules import TOTAL, Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.remedies import Audience
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home
from hydra_budgeter.settings import editing, lines, load
from hydra_budgeter.settings.lines import PREFIX, Conf, Section
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.settings.model import TopKeys
from hydra_budgeter.store import files

LOCK_SECONDS = 5.0
_IN_A_SHELL = Audience(Rules())
_LIMITS = {"SOFT", "HARD", "TURNS"}


def set_keys(
    home: Home,
    changes: Mapping[str, str],
    budget: str = "",
    guards_environment: Mapping[str, str] | None = None,
    is_dry: bool = False,
    *,
    is_new: bool = False,
    here: str = ".",
    reader: Audience = _IN_A_SHELL,
) -> list[str]:
    """Gives the lines to show the user. If it raises UserError, it has changed nothing.

    The keys are in capitals. `here` is the folder that `.` means in DIR and PROJECT.
    """
    # The guard's variables count too, but the file is the one that this command has been given.
    variables = {**(guards_environment or {}), f"{PREFIX}CONF": home.named_conf}
    home = Home(home.path, {**home.environment, **variables})
    with _changing(home, is_dry):
        changes = {key: as_written(key, value.strip(), here) for key, value in changes.items()}
        target = Path(os.path.realpath(home.conf))
        signature, data = files.signature(target), lines.read_bytes(home)
        edit, edited = _edited(home, data, changes, budget.strip(), is_new)
        if edited != data and not is_dry:
            _write(target, edited, signature)
    said = list(setting_report.said(edit, str(home.conf), home.environment, is_dry, reader.command))
    if edit.changed and not is_dry:
        name = edit.budget.name if edit.budget else ""
        if failure := setting_log.note(home, setting_report.logged(edit), name, reader.session):
            said.append(f"Warning: the change is made, but it is not in the log. {failure}")
    return list(map(inert, said))


@contextmanager
def _changing(home: Home, is_dry: bool) -> Iterator[None]:
    """Lets one command at a time change the file, and says that a failed one has not."""
    from filelock import FileLock

    try:
        if not is_dry:
            files.make_folder(home.own)
        with nullcontext() if is_dry else FileLock(home.conf_lock, LOCK_SECONDS, mode=0o600):
            yield
        return
    except TimeoutError:
        reason = f"Another command is changing {home.conf}."
    except OSError as error:
        reason = f"Can't write {home.conf}: {error.strerror}."
    except UserError as error:
        reason = str(error)
    raise UserError(f"Nothing was changed. {reason}")


def _edited(
    home: Home, data: bytes, changes: dict[str, str], budget: str, is_new: bool
) -> tuple[Edit, bytes]:
    before = lines.parse(data, home.conf)
    number = _section_number(before, budget, is_new)
    section = Section(budget, 0, []) if is_new else before.sections[number]
    _check_keys(changes, section, is_new)
    edited = _with_values(editing.with_section(data, budget) if is_new else data, number, changes)
    implied = {}
    if is_new and changes.keys() & _LIMITS:
        implied = inherited_window(changes, before.sections[0], home.environment)
    elif "HARD" in changes and "SOFT" not in changes:
        conf = lines.parse(edited, home.conf)
        implied = lowered_soft(conf, conf.sections[number], home.environment)
    edited = _with_values(edited, number, implied)
    if len(edited) > lines.MAX_BYTES:
        raise UserError(f"{home.conf} would be over 1 MB.")
    after = lines.parse(edited, home.conf)
    settings = _checked(home, before, after)
    return Edit(section, is_new, changes, implied, settings, after.sections), edited


def _with_values(data: bytes, section_number: int, changes: Mapping[str, str]) -> bytes:
    for key, value in changes.items():
        data = editing.with_value(data, section_number, key, value)
    return data


def _section_number(conf: Conf, budget: str, is_new: bool) -> int:
    """A new section comes last."""
    sections = [section.name or "" for section in conf.sections[1:]]
    names, wanted = [TOTAL, *map(str.lower, sections)], (budget or TOTAL).lower()
    if is_new and not budget:
        raise UserError("--new needs a name for the new budget, such as `--budget api`.")
    if is_new and wanted in names:
        raise UserError(f'There is already a budget "{budget}". To change it, leave out --new.')
    if not is_new and wanted not in names:
        known = (
            f" The file's sections are: {clipped(', '.join(sections), 400)}." if sections else ""
        )
        raise UserError(f'There is no budget "{clipped(budget)}". To make it, add --new.{known}')
    return len(names) if is_new else names.index(wanted)


def _check_keys(changes: Mapping[str, str], section: Section, is_new: bool) -> None:
    known = load.keys_for(section)
    for key in changes:
        if key not in known and key.lower() in TopKeys.model_fields:
            raise UserError(f"{key} can't stand in [{section.name}]. Leave out --budget.")
        if key not in known:
            raise UserError(load.unknown_key(key, known, "is not a setting"))
    if is_new and known >= _LIMITS and not any(map(changes.get, _LIMITS)):
        raise UserError("A new budget needs a limit. Add one to the command, such as `hard 50`.")


def _checked(home: Home, before: Conf, after: Conf) -> Settings:
    """Checks the edited file with and without this environment, as a guard may have either."""
    environment = home.environment
    bare = {name: each for name, each in environment.items() if not name.upper().startswith(PREFIX)}
    good, errors = [], []
    for variables in (bare, environment):
        result = _settings_or_error(after, Home(home.path, variables))
        if isinstance(result, Settings):
            good.append(result)
        elif isinstance(_settings_or_error(before, Home(home.path, variables)), Settings):
            raise result
        else:
            errors.append(result)
    if not good:
        raise errors[-1]
    return good[-1]


def _settings_or_error(conf: Conf, home: Home) -> Settings | UserError:
    try:
        return load.with_policy(conf, home, {})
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
