"""The folders in which every session counts, because their agents have been given hooks.

Each has a small file in the home. Those are not in the ledger, so that they outlive its loss.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common.agent import Agent, LogLocation
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import PREFIX, peek
from hydra_budgeter.store import codec, files
from hydra_budgeter.store.stored_names import pin

_UNMETERED = f"{PREFIX}UNMETERED"


class LogFolder(NamedTuple):
    """One agent's logs. An agent has several folders if it is run with several homes."""

    agent: str
    root: str
    working_folder: str
    variables: tuple[tuple[str, str], ...]
    """With `working_folder`, what leads the agent's adapter to this root."""
    from_ms: int
    """What was spent here before this counts toward no budget."""
    unmetered: tuple[tuple[int, int], ...] = ()
    """When budgeter.conf had its agent in UNMETERED. A span that still lasts ends at LAST_MS."""
    is_removed: bool = False
    """It is kept after `setup --remove`, or a running agent's next hook would add it again."""

    @property
    def is_unmetered(self) -> bool:
        return bool(self.unmetered) and self.unmetered[-1][1] == LAST_MS

    @property
    def location(self) -> LogLocation:
        return LogLocation("", self.working_folder, dict(self.variables))


pin(LogFolder, "LogFolder", "agent root working_folder variables from_ms unmetered is_removed")


def counted(home: Home) -> list[LogFolder]:
    found = (each for each in _all(home) if not each.is_removed)
    return [each for each in found if each.agent in agents.names()]


def add(home: Home, agent: Agent, here: LogLocation, from_ms: int) -> LogFolder:
    """Count the folder that an agent in this environment logs to, unless that is known already."""
    root = os.path.abspath(agent.log.root(here))
    if known := _read(_path_of(home, agent.name, root)):
        return known
    names = "HOME", *agent.log_variables
    variables = tuple(each for each in here.environment.items() if each[0] in names)
    from_ms = min(from_ms, _installed_ms(home, agent, here) or from_ms)
    save(home, folder := LogFolder(agent.name, root, here.folder, variables, from_ms))
    return folder


def add_for_setup(home: Home, agent: Agent, here: LogLocation) -> None:
    folder = add(home, agent, here, now_ms())
    if folder.is_removed:
        save(home, folder := folder._replace(from_ms=now_ms(), is_removed=False))
    _with_metering(home, [folder])


def bring_up_to_date(home: Home) -> list[LogFolder]:
    """The folders that count, after noting whether each one's agent is in UNMETERED by now."""
    known, here = {each.agent for each in _all(home)}, LogLocation("", "", home.environment)
    # An earlier release kept no such files, and has only noted where it installed hooks.
    for agent in map(agents.named, set(home.hooked_agents).intersection(agents.names()) - known):
        if installed_ms := _installed_ms(home, agent, here):
            add(home, agent, here, installed_ms)
    return _with_metering(home, counted(home))


def _with_metering(home: Home, folders: list[LogFolder]) -> list[LogFolder]:
    """Goes by budgeter.conf alone, as one process's variable must not leave spend out for all."""
    if not folders:
        return []
    variables = {name: value for name, value in home.environment.items() if name != _UNMETERED}
    try:
        text = peek(Home(home.path, variables), "UNMETERED")
        rules = Rules(unmetered=values.words(text) if text else ())
        changed_ms = min(now_ms(), home.conf.stat().st_mtime_ns // 10**6)
    except (OSError, ValueError):
        return folders
    noted = []
    for folder in folders:
        is_unmetered = not rules.is_metered(folder.agent)
        if is_unmetered != folder.is_unmetered:
            save(home, folder := _after_change_of_metering(folder, changed_ms))
        noted.append(folder)
    return noted


def _after_change_of_metering(folder: LogFolder, at_ms: int) -> LogFolder:
    """Opens a span, or ends the one that is open."""
    if not folder.is_unmetered:
        return folder._replace(unmetered=(*folder.unmetered, (at_ms, LAST_MS)))
    *earlier, (start_ms, _) = folder.unmetered
    return folder._replace(unmetered=(*earlier, (start_ms, at_ms)))


def remove(home: Home, agent: Agent) -> None:
    for folder in (each for each in counted(home) if each.agent == agent.name):
        save(home, folder._replace(is_removed=True))


def save(home: Home, folder: LogFolder) -> None:
    with suppress(OSError):
        files.make_folder(home.log_folders)
        path = _path_of(home, folder.agent, folder.root)
        files.replace(path, codec.encode(folder).encode(), durable=True)


def _installed_ms(home: Home, agent: Agent, here: LogLocation) -> int:
    """When `setup` gave the agent its hooks in this environment. Zero if it has not."""
    hooks_file = os.path.abspath(os.path.join(agent.hooks.folder(here), agent.hooks.file))
    with suppress(OSError):
        if Path(hooks_file) in home.files_with_hooks(agent.name):
            return home.hook_installed(agent.name).stat().st_mtime_ns // 10**6
    return 0


def _all(home: Home) -> list[LogFolder]:
    return list(filter(None, map(_read, sorted(home.log_folders.glob("[!.]*")))))


def _read(path: Path) -> LogFolder | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return codec.decode(LogFolder, path.read_bytes())
    return None


def _path_of(home: Home, agent: str, root: str) -> Path:
    return home.log_folders / f"{agent}-{files.name_for(root)}.json"
