"""Gives an agent `budgeter statusline` as its status line, unless the user has one."""

import shlex
from contextlib import suppress

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.setup import registration
from hydra_budgeter.setup.edits import about_backup, about_kept
from hydra_budgeter.setup.hook_files import path_of, paths_of
from hydra_budgeter.setup.hook_files.json_settings import JsonSettings
from hydra_budgeter.setup.steps import Remarks


def install(home: Home, agent: Agent, is_dry: bool) -> Remarks:
    file = JsonSettings(agent, path_of(home, agent))
    command = registration.command_in(home, "statusline")
    if file.has_users_status_line:
        yield (
            f"{agent.title}: your own status line stays. To show your spend in it, have its script "
            f"pipe its input to `{shlex.join(command)}`."
        )
    elif (text := file.with_status_line(command)) == file.text:
        yield f"{agent.title}: the status line is already there."
    elif is_dry:
        yield f"{agent.title}: would add a status line that shows your spend."
    else:
        backup = file.write(home, text)
        yield f"{agent.title}: added a status line that shows your spend.{about_backup(backup)}"


def update_or_mention(home: Home, agent: Agent, is_dry: bool) -> Remarks:
    """For a user who has asked only for hooks."""
    file = JsonSettings(agent, path_of(home, agent))
    if file.has_budgeters_status_line:
        yield from install(home, agent, is_dry)
    elif not file.has_users_status_line:
        yield f"{agent.title} can show your spend in a status line: `budgeter setup --statusline`."


def has_any(home: Home, agent: Agent) -> bool:
    """Whether the agent has a status line, be it the budgeter's or the user's."""
    with suppress(UserError):
        if agent.status_line:
            file = JsonSettings(agent, path_of(home, agent))
            return file.has_budgeters_status_line or file.has_users_status_line
    return False


def remove(home: Home, agent: Agent, is_dry: bool) -> Remarks:
    """Leaves the hooks."""
    for file in (JsonSettings(agent, path) for path in paths_of(home, agent)):
        if not file.has_budgeters_status_line:
            continue
        kept = []
        if file.hooks and not is_dry:
            file.write(home, file.without_status_line())
        elif not is_dry:
            kept = file.take_back(home)
        verb = "would remove" if is_dry else "removed"
        yield f"{agent.title}: {verb} the status line from {file.path}."
        yield from about_kept(kept)
