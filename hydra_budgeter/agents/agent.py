"""What the budgeter has to know of an agent."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hydra_budgeter.core.calls import Call, Mark
from hydra_budgeter.core.dialects import Dialect
from hydra_budgeter.core.quotas import Gauged


class Place(NamedTuple):
    """Where an agent runs a session, from which its log is found."""

    id: str
    """The session's id, as the agent knows it."""
    folder: str
    environment: Mapping[str, str]
    opened_ms: int = 0

    def path(self, variable: str, *under_home: str) -> str:
        """What a variable names, or else a path under the agent's home."""
        home = self.environment.get("HOME") or os.path.expanduser("~")
        named = self.environment.get(variable)
        return os.path.join(self.folder, named) if named else os.path.join(home, *under_home)


class Log(ABC):
    """One session's log, with its subagents'. It blocks, and is for one thread at a time."""

    def __init__(self, place: Place, marks: Iterable[Mark]) -> None:
        self.place = place
        self.marks = {mark.name: mark for mark in marks}
        """As they stand after the calls that `read` has given."""
        self.quotas: list[Gauged] = []
        """What has been read of its subscription. Whoever takes them empties the list."""
        self.is_found = False
        self.has_more = False
        """The last `read` stopped before the end, to keep its memory bounded."""

    @abstractmethod
    def read(self, is_thorough: bool) -> list[Call]:
        """The calls in what is new. A thorough one searches for a log that isn't in its place."""


class Agent(NamedTuple):
    """One kind of agent."""

    glob: str
    """Matches the names that it goes by."""
    dialect: Dialect
    log: type[Log]
    logs_quota: bool = False
