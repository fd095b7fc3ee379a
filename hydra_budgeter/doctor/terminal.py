"""Checks each agent in a terminal: is its hook installed, let run in this folder, and firing?"""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.agents.common import versions
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Moment
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import TERMINAL
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.doctor.findings import FAIL, OK, WARN, Finding
from hydra_budgeter.doctor.verdict import Gap, Route
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.setup import status_line
from hydra_budgeter.setup.hook_files import is_found, open_settings, path_of
from hydra_budgeter.setup.hook_files.base import SettingsFile
from hydra_budgeter.store import files

_SET_UP = "run `budgeter setup --terminal`."
_ESSENTIAL = (Moment.PROMPT, Moment.CALL_AHEAD, Moment.ANSWER)
"""A limit holds without the hooks at other moments, though less well."""


def examine(home: Home, folder: Path) -> Iterator[tuple[Route, Finding]]:
    for agent in agents.every():
        if agent.name in home.hooked_agents or is_found(home, agent):
            gap, finding = _examine_agent(home, agent, folder)
            yield Route(TERMINAL, agent.name, gap, status_line.has_any(home, agent)), finding


def _examine_agent(home: Home, agent: Agent, folder: Path) -> tuple[Gap | None, Finding]:
    """An agent that was never given hooks gets a warning, and one that has lost them fails."""
    level_without_hooks = FAIL if agent.name in home.hooked_agents else WARN
    agent = versions.as_installed(agent, home.environment)
    try:
        file = open_settings(agent, path_of(home, agent))
    except UserError as error:
        return Gap.NO_HOOK, Finding(level_without_hooks, f"{agent.title}: {error}")
    if not file.command:
        text = f"{agent.title}: no hook is installed, so it is unguarded in a terminal."
        fix = _SET_UP if home.conf.exists() else "run `budgeter setup`."
        return Gap.NO_HOOK, Finding(level_without_hooks, text, fix)
    lead = f"{agent.title}: its hook is installed"
    if other_home := _other_home(home, file.command):
        text = f"{lead}, but for the home {other_home}, whose budgets it follows."
        return Gap.NO_HOOK, Finding(level_without_hooks, text, f"to use this home, {_SET_UP}")
    if obstacle := _obstacle(home, file, folder):
        return Gap.HOOK_SKIPPED, Finding(FAIL, f"{lead}, but {obstacle.fact}", obstacle.advice)
    if file.is_outdated:
        text = f"{lead}, but it is not the one that this version of the budgeter writes."
        return Gap.OUTDATED_HOOK, Finding(WARN, text, _SET_UP)
    fired = files.signature(home.hook_fired(agent.name))
    gap = None if fired else Gap.NOT_FIRED
    if missing := file.missing_events:
        return gap, Finding(WARN, f"{lead}, but not for {', '.join(missing)}.", _SET_UP)
    unknown = [hook.event for hook in file.hooks if hook.event not in agent.hooks.moments]
    if unknown and agent.hooks.objects_to_unknown_events:
        text = (
            f"{lead}, also for {', '.join(unknown)}. `{agent.name} --version` shows no version "
            "here that has those events, and an older one asks about them at each start."
        )
        return gap, Finding(WARN, text, _SET_UP)
    if not _lets_prompts_wait(file):
        return gap, Finding(WARN, f"{lead}, but it is too old to let a prompt WAIT.", _SET_UP)
    lead += " and approved" if agent.hooks.approval else ""
    if fired:
        when = local(files.changed_ms(fired), values.zone("")).strftime("%Y-%m-%d %H:%M")
        return gap, Finding(OK, f"{lead}, and last fired at {when}. {_powers(agent)}")
    fix = f"restart `{agent.name}`, send a prompt, and run `budgeter doctor` again."
    return gap, Finding(WARN, f"{lead}, but has not fired yet. {_powers(agent)}", fix)


def _lets_prompts_wait(file: SettingsFile) -> bool:
    """False if the agent could keep a prompt waiting, but its hook is not told for how long."""
    hooks = file.agent.hooks
    waiting = {event for event, moment in hooks.moments.items() if hooks.may_wait(moment)}
    return all("--timeout" in each.body["command"] for each in file.hooks if each.event in waiting)


def _powers(agent: Agent) -> str:
    if not agent.hooks.gates_calls:
        return "It can refuse a prompt, but can't stop a turn."
    return f"It can refuse a prompt and stop a turn. {agent.hooks.limit_of_stop}".strip()


def _other_home(home: Home, command: list[str]) -> str:
    """The home that a hook's command names, unless it is this one."""
    named = command[-1] if command[-2:-1] == ["--home"] else ""
    return named if named and os.path.realpath(named) != os.path.realpath(home.path) else ""


def _obstacle(home: Home, file: SettingsFile, folder: Path) -> Message | None:
    """What keeps the agent from running a hook that it has."""
    agent = file.agent
    if not shutil.which(program := file.command[0]):
        return Message(f"{program} can't be run.", _SET_UP)
    if file.has_bad_bom:
        return Message("it can't read a file with a byte-order mark.", _SET_UP)
    if any(agent.hooks.moments[event] in _ESSENTIAL for event in file.missing_events):
        return Message(f"not for {', '.join(file.missing_events)}.", _SET_UP)
    if switch := file.switch_that_is_off(folder, home.environment):
        return Message(f"{switch} turns it off.", "remove that setting.")
    if agent.hooks.trusts and not agent.hooks.trusts(file.path, folder, home.environment):
        fact = f"{agent.title} skips it in {folder}, which you haven't trusted."
        return Message(fact, f"start `{agent.name}` here, and trust the folder.")
    review = agent.hooks.approval
    known = [hook for hook in file.hooks if hook.event in agent.hooks.moments]
    if review and (events := review.unapproved(file.path, known)):
        which = f" for {', '.join(events)}" if len(events) < len(known) else ""
        fact = f"not approved{which}, so {agent.title} skips it."
        return Message(fact, review.advice)
    return None
