"""The checks of `doctor` for agents in a terminal: is each hook installed, approved and firing?"""

import shutil
from collections.abc import Iterator

from hydra_budgeter.agents import AGENTS
from hydra_budgeter.agents.agent import Agent
from hydra_budgeter.cli import hooking
from hydra_budgeter.cli.findings import FAIL, OK, WARN, Finding
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.periods import local
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import approval
from hydra_budgeter.hooks.settings_file import JsonSettings, SettingsFile, open_settings
from hydra_budgeter.settings import values
from hydra_budgeter.store import files

_SET_UP = "run `budgeter setup --terminal`."


def examine(home: Home) -> Iterator[Finding]:
    """An agent that was never given hooks is a gap, and one that has lost them is a failure."""
    for agent in AGENTS:
        was_set_up = agent.name in home.hooked_agents
        if not (was_set_up or hooking.is_found(home, agent)):
            continue
        try:
            file = open_settings(agent, hooking.path_of(home, agent))
        except UserError as error:
            yield Finding(FAIL if was_set_up else WARN, f"{agent.title}: {error}")
            continue
        if file.command:
            yield from _installed(home, agent, file)
        else:
            text = f"{agent.title}: no hook is installed, so it is unguarded in a terminal."
            yield Finding(FAIL if was_set_up else WARN, text, _SET_UP)


def _installed(home: Home, agent: Agent, file: SettingsFile) -> Iterator[Finding]:
    lead, needs_approval = f"{agent.title}: its hook is installed", agent.name == "codex"
    if not shutil.which(program := file.command[0]):
        yield Finding(FAIL, f"{lead}, but {program} can't be run.", _SET_UP)
    elif file.has_bad_mark:
        yield Finding(FAIL, f"{lead}, but it can't read a file with a byte-order mark.", _SET_UP)
    elif missing := file.missing_events:
        yield Finding(FAIL, f"{lead}, but not for {', '.join(missing)}.", _SET_UP)
    elif isinstance(file, JsonSettings) and (switch := approval.switch_that_is_off(file)):
        yield Finding(FAIL, f"{lead}, but {switch} turns it off.", "remove that setting.")
    elif (
        needs_approval and isinstance(file, JsonSettings) and (events := approval.unapproved(file))
    ):
        text = f"{lead}, but not approved for {', '.join(events)}, so Codex skips it."
        yield Finding(FAIL, text, hooking.CODEX_REVIEW)
    else:
        lead += " and approved" if needs_approval else " (it needs no approval)"
        if fired := files.signature(home.hook_fired(agent.name)):
            when = local(files.changed_ms(fired), values.zone("")).strftime("%Y-%m-%d %H:%M")
            yield Finding(OK, f"{lead}, and last fired at {when}.")
        else:
            fix = f"start `{agent.name}` anew, send a prompt, and look again."
            yield Finding(WARN, f"{lead}, but has not fired yet.", fix)
    if agent.name == "gemini":
        yield Finding(WARN, hooking.GEMINI_GAP)
