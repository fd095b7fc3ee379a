"""Finds the adapters. Each file or folder here, but for `common`, describes one agent.

An adapter is named after its agent's command, and defines `AGENT`: see `common/agent.py`. Every
hook imports this module, so an adapter is imported only when it is asked for.
"""

import os
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hydra_budgeter.agents.common.agent import Agent
    from hydra_budgeter.core.metering.dialects import Dialect

_MODEL_FLAGS = ("--model", "--provider")


@cache
def names() -> tuple[str, ...]:
    """The agents' names, in alphabetical order. This imports no adapter."""
    folder = os.path.dirname(__file__)
    modules = (
        entry.removesuffix(".py")
        for entry in os.listdir(folder)
        if entry.endswith(".py") or os.path.isfile(os.path.join(folder, entry, "__init__.py"))
    )
    return tuple(sorted(name for name in modules if name[0].isalpha() and name != "common"))


def named(name: str) -> "Agent":
    """Raises KeyError unless the name is one of `names()`."""
    if name not in names():
        raise KeyError(name)
    agent: Agent = import_module(f"{__name__}.{name}").AGENT
    return agent


@cache
def every() -> tuple["Agent", ...]:
    """All the agents, in the order in which users see them listed."""
    return tuple(sorted(map(named, names()), key=lambda agent: agent.rank))


def agent_of(name: str, command: Sequence[str] = ()) -> "Agent | None":
    """Goes by the programs in the command first, as a user may name an agent after its model."""
    words = (*_programs_in(command), name)
    return next((agent for each in words for agent in every() if agent.is_named_in(each)), None)


def _programs_in(command: Sequence[str]) -> list[str]:
    """A folder, or what may be a flag's value, comes last: `sudo -u pi claude` runs Claude."""
    likely, unlikely = list[str](), list[str]()
    for before, word in pairwise(("", *command)):
        if word[:1] != "-" and "=" not in word and before not in _MODEL_FLAGS:
            follows_flag = before[:1] == "-" and before != "--" and "=" not in before
            (unlikely if follows_flag or os.path.isdir(word) else likely).append(word)
    return [os.path.basename(word) for word in (*likely, *unlikely)]


def dialect_of(name: str) -> "Dialect":
    from hydra_budgeter.core.metering.dialects import UNKNOWN

    agent = agent_of(name)
    return agent.dialect if agent else UNKNOWN
