"""What the budgeter has to know of an agent."""

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from hydra_budgeter.agents.common.answers import Answer, Output, in_json
from hydra_budgeter.agents.common.files import Since
from hydra_budgeter.core.budgets.quotas import QuotaReport
from hydra_budgeter.core.metering.calls import Call, LogCursor, LoggedTotal
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.session.events import UsageReported

Environment = Mapping[str, str]

HOOK_NAME = "budgeter"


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

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        self.location = location
        self.cursors = {cursor.name: cursor for cursor in cursors}
        """How far each file has been read, by the calls that `read` has given."""
        self.quotas: list[QuotaReport] = []
        """The subscription's usage, as read from the log. Whoever takes it empties the list."""
        self.totals: list[LoggedTotal] = []
        """The agent's own sums. They come only at the log's end, after the calls of their runs."""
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


class Moment(Enum):
    """Where a session stands when a hook runs."""

    OPENING = auto()
    """It has opened, or has been given another model."""
    PROMPT = auto()
    COMPACTION = auto()
    """The user has asked for one. It is refused as a prompt is, and starts no turn."""
    CALL_AHEAD = auto()
    """It is between two calls. The hook proves a call, and can stop the turn."""
    REQUEST = auto()
    """A request is about to be sent. The hook can stop the turn, but proves no call."""
    RESPONSE = auto()
    """A request is over. The hook counts its call, if the session has no log."""
    ANSWER = auto()
    INTERRUPTION = auto()
    """The turn is over without an answer."""
    CLOSING = auto()


class InstalledHook(NamedTuple):
    """One of the budgeter's hooks, and its position in the agent's settings."""

    event: str
    group: int
    number: int
    body: dict[str, Any]

    @property
    def path(self) -> tuple[str | int, ...]:
        return "hooks", self.event, self.group, "hooks", self.number


class Approval(NamedTuple):
    """Describes an agent that skips a hook until its user has reviewed it."""

    unapproved: Callable[[Path, Sequence[InstalledHook]], list[str]]
    """Given the file of hooks and those in it, gives the events whose hooks it would skip."""
    advice: str
    """Tells the user how to approve them."""


class RunningTurn(NamedTuple):
    """What an adapter is shown of one hook, and of the agent that has run it."""

    hook_input: object
    """The hook's JSON, without its lists and long texts."""
    environment: Environment
    agent_pid: int
    command_line: Sequence[str]


class Hooks(NamedTuple):
    """How an agent calls the budgeter, and what it does with the answers."""

    folder: Callable[[LogLocation], str]
    """Gives the folder of the user's settings for this agent."""
    file: str
    """The file in that folder that `setup --terminal` writes the hooks to."""
    moments: Mapping[str, Moment]
    """The agent's names for its events, and what each one means."""
    sign: Sign
    """What a hook at `Moment.CALL_AHEAD` proves about the agent's calls."""

    # How its hooks' input is read. Each of these is given that input, as in `RunningTurn`.
    moment_of: Callable[[Moment, object], Moment | None] = lambda usual, hook_input: usual
    """Corrects the moment of an event that has several meanings. None passes the hook over."""
    call_in: Callable[[object], Call | None] = lambda hook_input: None
    """The call that a hook at `Moment.RESPONSE` tells of. None if the request has failed."""
    next_model: Callable[[RunningTurn], str] | None = None
    """The model that the session will call, where the input has no `model`. Empty if unknown."""
    is_unasked: Callable[[object], bool] | None = None
    """Whether a hook at `Moment.REQUEST` is of a turn without a prompt. This may read files."""
    subagent_in: Callable[[object], str] | None = None
    """The subagent that a hook is from, for an agent whose `agent_id` can't be taken as it is."""
    session_of: Callable[[object, Environment], str] | None = None
    """Finds the session of a subagent whose hooks give its own id as the session's."""
    marker: str = ""
    """For an agent that also runs other agents' hooks: a variable that it sets only for hooks."""

    # How the agent behaves in a session.
    output_for: Callable[[Answer], Output] = in_json
    """Words an answer as the agent reads it. It is not asked where there is nothing to say."""
    shown_at: tuple[Moment, ...] = (Moment.PROMPT, Moment.CALL_AHEAD, Moment.ANSWER)
    """Where its user sees a warning. One also goes with any refusal, and any stop that it obeys."""
    log_lag_seconds: float = 0
    """How long after a hook has begun the call before it may still reach the log."""
    own_prompts: tuple[str, ...] = ()
    """The openings of the prompts that the agent sends to itself."""
    can_stop: bool = True
    """False if no answer ends a turn. The hook then interrupts an agent that `is_headless`, or
    else tries `end_turn`, or else pauses the turn by not answering."""
    end_turn: Callable[[RunningTurn], bool] | None = None
    """Ends a turn, with its subagents, from inside a hook. It gives False if it could not."""
    hold_seconds: Callable[[RunningTurn], float] = lambda hook: math.inf
    """How long a hook may pause a turn. It then denies the tool, and tells the model to end.
    This is asked again and again during the pause."""
    shows_output_at_once: bool = False
    """True if it shows what a hook prints while that still runs, such as the reason for a pause."""
    limit_of_stop: str = ""
    """For `doctor`: a sentence on where a stop is less than the end of the turn."""
    stops_in_silence: bool = False
    """True if no hook reports the end of a turn that the budgeter has stopped."""
    is_headless: Callable[[Sequence[str]], bool] = lambda command_line: False
    """Whether the agent's process is a single run that prints none of a hook's answers."""
    has_side_threads: bool = False
    """True if a hook whose transcript_path is null comes from a thread beside the session, such
    as one that writes a title. This does not apply while the agent is headless."""

    # The form of its settings.
    plugin: Path | None = None
    """For an agent that has plugins and no hooks: what follows `plugin_head.js` in `file`."""
    timeout_units: int = 1
    """How many of the units in which it reads a hook's timeout make a second."""
    longest_timeout_seconds: int = 2**31
    takes_comments: bool = False
    takes_byte_order_mark: bool = False
    first_versions: Mapping[str, str] = {}
    """The events that older versions lack, each with the first version that has it."""
    objects_to_unknown_events: bool = False
    """True if it makes its user confirm such an event. Without a version, none is installed."""
    shows_names: bool = False
    """True if it shows a hook's name beside a message, and the whole command if there is none."""

    # What can keep it from running hooks that are installed. `switches` and `trusts` are given
    # the file of hooks, the folder that the agent starts in, and its environment.
    switches: Callable[[Path, Path, Environment], Iterable[str]] = lambda *_: ()
    """Names each setting that turns the hooks off, and says where it is."""
    trusts: Callable[[Path, Path, Environment], bool] | None = None
    """Whether the folder is trusted, for an agent that skips hooks in other folders."""
    approval: Approval | None = None

    @property
    def gates_calls(self) -> bool:
        """Whether it has a hook between calls. Without one, a turn can't be stopped."""
        return Moment.CALL_AHEAD in self.moments.values()

    def may_hold(self, moment: Moment) -> bool:
        """Whether a hook at this moment may pause a turn by not answering."""
        return moment in (Moment.CALL_AHEAD, Moment.REQUEST) and not self.can_stop


class AcpExtensions(NamedTuple):
    """What an agent adds to the protocol."""

    goal_methods: tuple[str, ...] = ()
    """Its own methods for setting a goal, which makes it start turns by itself."""
    subagent_separator: str = ""
    """The id of a subagent's session is its parent's id, then this, then a name."""
    failure_path: tuple[str, ...] = ()
    failure_word: str = ""
    """An update that has this word at `failure_path` says that the turn has failed."""
    read_usage: Callable[[UsageReported, object], UsageReported] = lambda usage, meta: usage
    """Adds to a usage update what the agent has put in its `_meta`."""


class Agent(NamedTuple):
    """One kind of agent. Each adapter defines one, as `AGENT`."""

    name: str
    """The agent's command, and the name of the adapter's file."""
    title: str
    """What messages call it."""
    dialect: Dialect
    log: type[Log]
    hooks: Hooks
    acp: AcpExtensions = AcpExtensions()
    log_variables: tuple[str, ...] = ()
    """The variables, other than HOME, that say where its log is."""
    shell_marker: str = ""
    """A variable that it sets for the commands that its model runs."""
    logs_quota: bool = False
    """True if its log says how much of a subscription is used."""
    rank: int = 100
    """Lower ranks are listed first, and win where a name contains two agents' names."""
    name_pattern: str = ""
    """Finds the agent in a lowercase name. Without it, any name that contains `name` is its."""
    is_known_by_command: bool = True
    """False if other programs have the same command, so that only its settings' folder shows that
    the agent is installed."""

    def is_named_in(self, name: str) -> bool:
        return re.search(self.name_pattern or re.escape(self.name), name.lower()) is not None
