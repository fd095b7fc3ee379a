"""Where an agent's log is, and what a reader of it has to do."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.core.budgets.quotas import QuotaReport
from hydra_budgeter.core.metering.calls import Call, LogCursor, LoggedTotal

Environment = Mapping[str, str]


class LogLocation(NamedTuple):
    """Where an agent runs a session, from which its log is found."""

    id: str
    """The session's id, as the agent knows it."""
    folder: str
    environment: Environment
    opened_ms: int = 0
    files: tuple[str, ...] = ()
    """The files that are known to belong to its log, such as the one that a hook names."""
    is_listed: bool = False
    """True if `files` is the whole log, so that no other file is looked for."""
    data_folder: str = ""
    """A folder that LOGS names. It stands in for the agent's own, such as `~/.claude`."""

    @property
    def is_safe(self) -> bool:
        """An id becomes part of paths, and must lead nowhere else."""
        return self.id not in ("", ".", "..") and not {"/", "\0"} & set(self.id)

    @property
    def home(self) -> str:
        return self.environment.get("HOME") or os.path.expanduser("~")

    def resolved(self, path: str) -> str:
        """Gives the full form of a path that starts from `~`, or from the working folder."""
        is_under_home = path == "~" or path.startswith("~/")
        return self.home + path[1:] if is_under_home else os.path.join(self.folder, path)

    def path(self, variable: str, *under_home: str) -> str:
        """Gives the path that a variable names, or else a path under the agent's HOME."""
        named = self.environment.get(variable)
        return os.path.join(self.folder, named) if named else os.path.join(self.home, *under_home)


class Log(ABC):
    """Reads one session's log, with its subagents'. It blocks, and is not thread-safe."""

    keeps_title_beside = False
    """True if the title is in another file, and so can change while the log does not."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        self.location = location
        self.cursors = {cursor.name: cursor for cursor in cursors}
        """How far each file has been read, by the calls that `read` has given."""
        self.quotas: list[QuotaReport] = []
        """The subscription's usage, as read from the log. Whoever takes it empties the list."""
        self.totals: list[LoggedTotal] = []
        """The agent's own sums. They come only at the log's end, after the calls of their runs."""
        self.prompts_ms: list[int] = []
        """When each of the session's own turns began. Whoever takes them empties the list."""
        self.title = ""
        """The last title that the agent, or its user, has given the session. It is stored, so it
        must never be a prompt's text."""
        self.version = ""
        """The agent's version, if the rows give it."""
        self.is_found = False
        """Whether the last `read` found the log."""
        self.unreadable: dict[str, str] = {}
        """The files that were found and can't be read at present, each with the reason."""
        self.has_more = False
        """The last `read` stopped before the end, to keep its memory bounded."""

    @abstractmethod
    def read(self, is_thorough: bool) -> list[Call]:
        """Gives the new calls. A thorough read also searches for a log that has moved."""

    def repeats(self, subagent: str) -> int:
        """How many hooks a thread may send for one call that the log shows to be under way."""
        return 0

    def take_totals(self) -> list[LoggedTotal]:
        totals, self.totals = self.totals, []
        return totals

    @classmethod
    @abstractmethod
    def root(cls, here: LogLocation) -> str:
        """The folder that has all the agent's logs somewhere below it, or else its one database.

        `here` has the agent's environment and working folder, and no session.
        """

    @classmethod
    @abstractmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        """Each session that has a file which `since.includes`.

        This runs every few seconds beside thousands of old logs, so it opens no other file. It
        yields nothing for another agent's folder, which is how a folder in LOGS is recognised.
        """
