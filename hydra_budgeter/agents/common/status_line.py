"""Describes an agent that shows a command's output on its screen, as a status line."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.budgets.quotas import QuotaReport


class StatusInput(NamedTuple):
    """What the agent tells that command. A part that is missing or of a wrong type is empty."""

    session: str = ""
    log: str = ""
    folder: str = ""
    """The folder that the agent was started in."""
    model: str = ""
    quotas: Sequence[QuotaReport] = ()


class StatusLine(NamedTuple):
    """Where the agent is given `budgeter statusline`, and how to read what it sends."""

    key: str
    """The top-level key, in the same file as its hooks, that takes the command."""
    value_for: Callable[[str], dict[str, object]]
    """That key's value for a shell command, which is the value's member `command`."""
    read: Callable[[object], StatusInput]
    """Reads the JSON that the command gets on stdin."""
    last_call_ms: Callable[[LogLocation], int]
    """When a session last called its model, which dates its quotas. Zero if its log doesn't say."""
