"""What the budgeter has to know of an agent."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.agents.common.hooks import Hooks
from hydra_budgeter.agents.common.log import Log
from hydra_budgeter.agents.common.status_line import StatusLine
from hydra_budgeter.core.metering.dialects import Dialect

if TYPE_CHECKING:
    from hydra_budgeter.core.session.events import UsageReported


class AcpExtensions(NamedTuple):
    """What an agent adds to the protocol."""

    goal_methods: tuple[str, ...] = ()
    """Its own methods for setting a goal, which makes it start turns by itself."""
    subagent_separator: str = ""
    """The id of a subagent's session is its parent's id, then this, then a name."""
    failure_path: tuple[str, ...] = ()
    failure_word: str = ""
    """An update that has this word at `failure_path` says that the turn has failed."""
    read_usage: Callable[["UsageReported", object], "UsageReported"] = lambda usage, meta: usage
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
    status_line: StatusLine | None = None
    log_variables: tuple[str, ...] = ()
    """The variables, other than HOME, that say where its log is."""
    shell_marker: str = ""
    """A variable that it sets for the commands that its model runs."""
    resume_command: str = ""
    """The shell command that opens one of its sessions again, up to the session's id."""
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
