"""Finds and opens an agent's file of hooks. Each form of file has a module here."""

import os
import shutil
from pathlib import Path

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.home import Home
from hydra_budgeter.setup.hook_files.base import SettingsFile
from hydra_budgeter.setup.hook_files.json_settings import JsonSettings
from hydra_budgeter.setup.hook_files.plugin import Plugin
from hydra_budgeter.setup.hook_files.toml_settings import TomlSettings


def is_found(home: Home, agent: Agent) -> bool:
    """Whether the agent is installed, by its command or by its settings' folder."""
    is_on_path = agent.is_known_by_command and bool(shutil.which(agent.name))
    return is_on_path or os.path.isdir(_folder_of(home, agent))


def path_of(home: Home, agent: Agent) -> Path:
    """Gives the file that the agent reads its hooks from, if it is started from this shell."""
    return Path(_folder_of(home, agent), agent.hooks.file)


def paths_of(home: Home, agent: Agent) -> list[Path]:
    """Gives that file, and each other one that has got hooks for the agent."""
    return list(dict.fromkeys([path_of(home, agent), *home.files_with_hooks(agent.name)]))


def _folder_of(home: Home, agent: Agent) -> str:
    return os.path.abspath(agent.hooks.folder(LogLocation("", "", home.environment)))


def open_settings(agent: Agent, path: Path) -> SettingsFile:
    if template := agent.hooks.plugin:
        return Plugin(agent, path, template)
    is_toml = agent.hooks.file.endswith(".toml")
    return TomlSettings(agent, path) if is_toml else JsonSettings(agent, path)
