"""Works out the steps of `setup`, from the parts that are asked for and what the machine has."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.setup import registration, status_line, terminal, transformer
from hydra_budgeter.setup.hook_files import is_found
from hydra_budgeter.setup.importing import import_past
from hydra_budgeter.setup.steps import Remarks, Step


class Parts(NamedTuple):
    """What is to be installed or removed."""

    hydra: bool = False
    hooks: bool = False
    status_line: bool = False
    is_everything: bool = False
    """All three, as far as the machine has a use for them, and the import of the past."""


EVERYTHING = Parts(hydra=True, hooks=True, status_line=True, is_everything=True)


def to_install(home: Home, parts: Parts) -> list[Step]:
    """Raises UserError where there is nothing to install in."""
    steps = []
    if home.has_hydra if parts.is_everything else parts.hydra:
        steps.append(Step("hydra", partial(transformer.install, home)))
    found = [agent for agent in agents.every() if is_found(home, agent)]
    for agent in found:
        if parts.hooks or (parts.status_line and agent.status_line):
            steps.append(Step(agent.title, partial(_install_in_agent, home, agent, parts)))
    if not steps:
        wanted = (agent.name for agent in agents.every() if parts.hooks or agent.status_line)
        raise UserError(
            f"Found no agent to set up, and so changed nothing. It looks for {', '.join(wanted)}, "
            "on PATH and by their settings' folders. Start your agent once, and run this again."
        )
    if found and parts.is_everything:
        steps.append(Step("The import", partial(import_past, home)))
    return steps


def to_remove(home: Home, parts: Parts) -> list[Step]:
    steps = []
    if (home.has_hydra or _is_registered(home)) if parts.is_everything else parts.hydra:
        steps.append(Step("hydra", partial(transformer.remove, home)))
    for agent in agents.every():
        if parts.hooks:
            steps.append(Step(agent.title, partial(terminal.remove, home, agent)))
        elif parts.status_line and agent.status_line:
            steps.append(Step(agent.title, partial(status_line.remove, home, agent)))
    return steps


def _install_in_agent(home: Home, agent: Agent, parts: Parts, is_dry: bool) -> Remarks:
    if parts.hooks:
        yield from terminal.install(home, agent, is_dry)
    if agent.status_line:
        work = status_line.install if parts.status_line else status_line.update_or_mention
        yield from work(home, agent, is_dry)


def _is_registered(home: Home) -> bool:
    with suppress(UserError):
        return registration.entry_in(registration.read_config(home.hydra_config)) is not None
    return False
