"""The folders that LOGS names, each of which counts from when it was put on that list.

Each has a small file in the home, as a folder with hooks has. Until it holds an agent's logs, that
file only remembers since when it has been listed.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import PREFIX, read_conf
from hydra_budgeter.store import files

_VARIABLE = f"{PREFIX}LOGS"


class Listing(NamedTuple):
    """LOGS, as this process reads it."""

    paths: tuple[str, ...]
    changed_ms: int
    """The latest time at which a folder that is new to the home can have been put on it."""
    source: str
    """Names budgeter.conf or the variable. A list says nothing of another source's folders."""
    is_for_all: bool
    """False for the variable, as the home's other processes may have it with other folders."""


def listing(home: Home) -> Listing | None:
    """None while the settings can't be read, which takes no folder off the list."""
    with suppress(UserError, ValueError):
        if text := home.environment.get(_VARIABLE, "").strip():
            paths = values.log_folders(text, home.environment)
            return Listing(paths, now_ms(), files.name_for(_VARIABLE), is_for_all=False)
        typed = (each.value for each in read_conf(home).sections[0].entries if each.key == "LOGS")
        paths = values.log_folders([*filter(None, ("none", *typed))][-1], home.environment)
        return Listing(
            paths, _changed_ms(home.conf), files.name_for(str(home.conf)), is_for_all=True
        )
    return None


def _changed_ms(conf: Path) -> int:
    """A file that is copied or linked here keeps an old time of writing, but not of change."""
    with suppress(OSError):
        return min(now_ms(), max(conf.stat().st_ctime_ns, conf.lstat().st_ctime_ns) // 10**6)
    return now_ms()


def in_folder(path: str, agent: Agent, location: LogLocation) -> LogLocation:
    """Moves a location to a listed folder, which is the agent's own or its folder of logs."""
    from_parent = location._replace(data_folder=os.path.dirname(path))
    is_root = agent.log.root(from_parent) == path
    return from_parent if is_root else location._replace(data_folder=path)


def agents_in(path: str) -> Iterator[tuple[Agent, LogLocation]]:
    """Blocks. Each agent that has a log in a listed folder, and where."""
    for agent in agents.every() if os.path.isdir(path) else ():
        here = in_folder(path, agent, LogLocation("", "", {}))
        if next(agent.log.find_all(here, Since()), None):
            yield agent, here


def problems(home: Home) -> list[Message]:
    """Blocks. One for each listed folder in which nothing can be counted."""
    paths = found.paths if (found := listing(home)) else ()
    return list(filter(None, map(problem_of, paths)))


def problem_of(path: str) -> Message | None:
    """Blocks. Why nothing can be counted in a listed folder, if that is so."""
    with unreadable.noting() as passed_over:
        if any(agents_in(path)):
            return None
    state = "holds no log of a known agent"
    if passed_over:
        where, reason = min(passed_over.items())
        state += f" that can be read ({where}: {reason})"
    try:
        os.listdir(path)
    except FileNotFoundError:
        state = "doesn't exist"
    except OSError as error:
        state = f"can't be read: {unreadable.reason_for(error) or 'it is not a folder'}"
    advice = "Name an agent's own folder. It counts as soon as it has logs."
    return Message(f"LOGS names {path}, which {state}.", advice)
