"""Finds out whether an agent would run the hooks that it has, when it is started in a folder."""

from pathlib import Path

from hydra_budgeter.agents.common.agent import Agent, Environment
from hydra_budgeter.agents.common.versions import installed_version
from hydra_budgeter.setup.settings_file import SettingsFile


def working_folder() -> Path:
    """The root stands in for a folder that has been deleted."""
    try:
        return Path.cwd()
    except OSError:
        return Path("/")


def unsupported_version(agent: Agent, environment: Environment) -> str:
    """The installed version, if it can't load the hook. Blocks while the agent is asked."""
    if (first := agent.hooks.unsupported_from_major) is None:
        return ""
    version = installed_version(agent, environment)
    return version if version and int(version.partition(".")[0]) >= first else ""


def version_fix(agent: Agent) -> str:
    return f"use a version before {agent.hooks.unsupported_from_major}, or upgrade the budgeter."


def switch_that_is_off(file: SettingsFile, folder: Path, environment: Environment) -> str:
    """The setting that turns the hooks off in this folder, and where it is. Empty if none does."""
    return next(iter(file.agent.hooks.switches(file.path, folder, environment)), "")
