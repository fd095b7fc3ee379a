"""What the budgeter has to know of an agent."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter.core.budgets.quotas import QuotaReport
from hydra_budgeter.core.metering.calls import Call, LogCursor, LoggedTotal
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign


class LogLocation(NamedTuple):
    """Where an agent runs a session, from which its log is found."""

    id: str
    """The session's id, as the agent knows it."""
    folder: str
    environment: Mapping[str, str]
    opened_ms: int = 0
    files: tuple[str, ...] = ()
    """Those that are known to be of its log, as the one that a hook names."""
    is_listed: bool = False
    """Its log has no other files, so none is looked for."""

    def path(self, variable: str, *under_home: str) -> str:
        """What a variable names, or else a path under the agent's home."""
        home = self.environment.get("HOME") or os.path.expanduser("~")
        named = self.environment.get(variable)
        return os.path.join(self.folder, named) if named else os.path.join(home, *under_home)


class Log(ABC):
    """One session's log, with its subagents'. It blocks, and is for one thread at a time."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        self.location = location
        self.cursors = {cursor.name: cursor for cursor in cursors}
        """As they stand after the calls that `read` has given."""
        self.quotas: list[QuotaReport] = []
        """What has been read of its subscription. Whoever takes them empties the list."""
        self.totals: list[LoggedTotal] = []
        """The agent's own sums. They come only at the log's end, after the calls of their runs."""
        self.version = ""
        """That of the agent, if the rows tell."""
        self.is_found = False
        """Whether the last `read` found it."""
        self.has_more = False
        """The last `read` stopped before the end, to keep its memory bounded."""

    @abstractmethod
    def read(self, is_thorough: bool) -> list[Call]:
        """The calls in what is new. A thorough one searches for a log that isn't in its place."""

    def repeats(self, subagent: str) -> int:
        """How many hooks a thread may send for one call that the log shows to be under way."""
        return 0

    def take_totals(self) -> list[LoggedTotal]:
        totals, self.totals = self.totals, []
        return totals

    @classmethod
    @abstractmethod
    def find_all(cls, here: LogLocation) -> Iterator[LogLocation]:
        """Every session that has a log, for an agent that is started from this place."""


class Moment(Enum):
    """Where a session stands when a hook runs."""

    OPENING = auto()
    PROMPT = auto()
    CALL_AHEAD = auto()
    ANSWER = auto()
    INTERRUPTION = auto()
    """The turn is over without an answer."""
    CLOSING = auto()


class Hooks(NamedTuple):
    """How an agent calls the budgeter, and what it does with the answers."""

    folder: Callable[[LogLocation], str]
    """That of its user's settings."""
    file: str
    """Below that folder."""
    moments: Mapping[str, Moment]
    """By the names of its events."""
    sign: Sign
    """What its hook at `Moment.CALL_AHEAD` says of its calls."""
    log_lag_seconds: float = 0
    """How long after a hook has begun the call before it may reach the log."""
    timeout_units: int = 1
    """How many of its units of time make a second."""
    own_prompts: tuple[str, ...] = ()
    """How those start that the agent sends itself."""
    takes_comments: bool = False
    takes_byte_order_mark: bool = False
    """Both are about its settings. An agent can't read a file with what it doesn't take."""
    shows_names: bool = False
    """Its screen has a hook's name beside what that says, or else its whole command."""
    can_stop: bool = True
    """False where no answer ends a turn, and only the lack of one holds it."""
    stops_in_silence: bool = False
    """No hook tells of the end of a turn that was stopped."""
    needs_approval: bool = False
    """It skips a hook that its user has not reviewed."""
    unsupported_from_major: int | None = None
    """The first major version of the agent that can't load the hook."""


class Agent(NamedTuple):
    """One kind of agent."""

    name: str
    """That of its command. Every name that it goes by has this in it."""
    title: str
    dialect: Dialect
    log: type[Log]
    hooks: Hooks
    logs_quota: bool = False
