"""The folders in which every session counts, because they have hooks or are named in LOGS.

Each has a small file in the home. Those are not in the ledger, so that they outlive its loss.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import listed
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.home import Home, now_ms, real_folder
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import PREFIX, peek
from hydra_budgeter.store import codec, files
from hydra_budgeter.store.ledger_sync import LedgerSync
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
    data_folder: str = ""
    """For a folder in LOGS: the agent's own folder, which leads its adapter to this root."""
    listed_as: str = ""
    """For a folder in LOGS: what the names of its entry's files begin with."""

    @property
    def is_unmetered(self) -> bool:
        return bool(self.unmetered) and self.unmetered[-1][1] == LAST_MS

    @property
    def location(self) -> LogLocation:
        return LogLocation(
            "", self.working_folder, dict(self.variables), data_folder=self.data_folder
        )

    @property
    def identity(self) -> tuple[str, str]:
        """Blocks. It is the same for all the ways to one agent's folder."""
        return self.agent, real_folder(self.root)


pin(
    LogFolder,
    "LogFolder",
    "agent root working_folder variables from_ms unmetered is_removed data_folder listed_as",
)


def counted(home: Home) -> list[LogFolder]:
    """Those that have hooks."""
    found = (each for each in _all(home.log_folders) if not each.is_removed)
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


def for_hook(home: Home, agent: Agent, here: LogLocation) -> LogFolder:
    """Adds a hook's folder, and gives it as it counts, which LOGS may have begun earlier."""
    folder = add(home, agent, here, here.opened_ms)
    twins = [each for each in _all(home.listed_folders) if each.identity == folder.identity]
    return min([folder, *twins], key=lambda each: (each.is_removed, each.from_ms))


def add_for_setup(home: Home, agent: Agent, here: LogLocation) -> None:
    folder = add(home, agent, here, now_ms())
    if folder.is_removed:
        save(home, folder := folder._replace(from_ms=now_ms(), is_removed=False))
    _with_metering(home, [folder])


def bring_up_to_date(home: Home) -> list[LogFolder]:
    """The folders that count, after noting whether each one's agent is in UNMETERED by now."""
    known = {each.agent for each in _all(home.log_folders)}
    here = LogLocation("", "", home.environment)
    # An earlier release kept no such files, and has only noted where it installed hooks.
    for agent in map(agents.named, set(home.hooked_agents).intersection(agents.names()) - known):
        if installed_ms := _installed_ms(home, agent, here):
            add(home, agent, here, installed_ms)
    # Two readers of one log would share its cursor, and the later start would skip calls.
    found = _with_metering(home, [*counted(home), *_listed(home)])
    latest_first = sorted(found, key=lambda each: each.from_ms, reverse=True)
    return list({each.identity: each for each in latest_first}.values())


def _listed(home: Home) -> list[LogFolder]:
    """Those that LOGS leads to now. One that has left the list is forgotten."""
    stored = _all(home.listed_folders)
    if (listing := listed.listing(home)) is None:
        return [each for each in stored if each.agent in agents.names()]
    paths = {f"{listing.source}-{files.name_for(path)}": path for path in listing.paths}
    for folder in stored if listing.is_for_all else ():
        if folder.listed_as.startswith(listing.source) and folder.listed_as not in paths:
            with suppress(OSError):
                _file_of(home, folder).unlink()
    found = []
    for name, path in paths.items():
        if not (of_entry := [each for each in stored if each.listed_as == name]):
            of_entry = [LogFolder("", path, "", (), listing.changed_ms, listed_as=name)]
            save(home, of_entry[0])
            with suppress(UserError):
                start_ledger(home)
        known = [each for each in of_entry if each.agent in agents.names()]
        found += known or _recognised(home, of_entry[0], path)
    return found


def start_ledger(home: Home) -> None:
    """Nothing from before a ledger's start counts toward budgets. Raises UserError."""
    if not home.ledger.exists():
        with LedgerSync(home, Rules(budgets=())):
            pass


def _recognised(home: Home, entry: LogFolder, path: str) -> list[LogFolder]:
    found = [
        entry._replace(agent=agent.name, root=agent.log.root(here), data_folder=here.data_folder)
        for agent, here in listed.agents_in(path)
    ]
    for folder in found:
        save(home, folder)
    return found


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
        files.make_folder((path := _file_of(home, folder)).parent)
        files.replace(path, codec.encode(folder).encode(), durable=True)


def _installed_ms(home: Home, agent: Agent, here: LogLocation) -> int:
    """When `setup` gave the agent its hooks in this environment. Zero if it has not."""
    hooks_file = os.path.abspath(os.path.join(agent.hooks.folder(here), agent.hooks.file))
    with suppress(OSError):
        if Path(hooks_file) in home.files_with_hooks(agent.name):
            return home.hook_installed(agent.name).stat().st_mtime_ns // 10**6
    return 0


def _all(records: Path) -> list[LogFolder]:
    return list(filter(None, map(_read, sorted(records.glob("[!.]*")))))


def _read(path: Path) -> LogFolder | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return codec.decode(LogFolder, path.read_bytes())
    return None


def _file_of(home: Home, folder: LogFolder) -> Path:
    if folder.listed_as:
        return home.listed_folders / f"{folder.listed_as}-{folder.agent or 'entry'}.json"
    return _path_of(home, folder.agent, folder.root)


def _path_of(home: Home, agent: str, root: str) -> Path:
    return home.log_folders / f"{agent}-{files.name_for(root)}.json"
