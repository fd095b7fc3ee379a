"""Puts the hooks into an agent's settings, and takes them out."""

import os
from pathlib import Path

from hydra_budgeter.agents.common import versions
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import folders
from hydra_budgeter.home import Home
from hydra_budgeter.setup import registration
from hydra_budgeter.setup.edits import about_backup, about_kept
from hydra_budgeter.setup.hook_files import open_settings, path_of, paths_of
from hydra_budgeter.setup.hook_files.base import SettingsFile
from hydra_budgeter.setup.limit_phrases import listed
from hydra_budgeter.setup.steps import Remarks, ToDo
from hydra_budgeter.store import files


def install(home: Home, agent: Agent, is_dry: bool) -> Remarks:
    file = open_settings(agent, path_of(home, agent))
    # An agent may write files when it is asked for its version, so a dry run asks only if it must.
    if file.hooks or not is_dry:
        file = open_settings(versions.as_installed(agent, home.environment), file.path)
    if not is_dry:
        folders.start_ledger(home)
    text = file.with_hooks(registration.command_in(home, "hook", agent.name))
    if text == file.text and not file.has_bad_bom:
        yield f"{agent.title}: the hooks are already in {file.path}."
    elif is_dry:
        yield f"{agent.title}: would install the hooks in {file.path}."
    else:
        backup = file.write(home, text)
        yield f"{agent.title}: installed the hooks in {file.path}.{about_backup(backup)}"
    if not is_dry:
        _start_counting(home, agent, file.path)
    if lacking := [event for event in agent.hooks.moments if event not in file.agent.hooks.moments]:
        yield (
            f"  `{agent.name} --version` shows no version that has {' or '.join(lacking)}, so it "
            "gets no hook there. Run this again after you upgrade it."
        )
    yield from _to_dos(home, file, has_changed=text != file.text)


def remove(home: Home, agent: Agent, is_dry: bool) -> Remarks:
    """Also removes the status line, and the files and folders that only setup has needed."""
    for file in (open_settings(agent, path) for path in paths_of(home, agent)):
        kept = [] if is_dry else file.take_back(home)
        if parts := file.own_parts:
            verb = "would remove" if is_dry else "removed"
            yield f"{agent.title}: {verb} {listed(parts)} from {file.path}."
        yield from about_kept(kept)
    if not is_dry:
        folders.remove(home, agent)
        home.hook_installed(agent.name).unlink(missing_ok=True)
        home.hook_fired(agent.name).unlink(missing_ok=True)


def working_folder() -> Path:
    """Gives the current folder, or the root if that has been deleted."""
    try:
        return Path.cwd()
    except OSError:
        return Path("/")


def _start_counting(home: Home, agent: Agent, path: Path) -> None:
    files.make_folder(home.hooks)
    folders.add_for_setup(home, agent, LogLocation("", str(working_folder()), home.environment))
    if path not in (paths := home.files_with_hooks(agent.name)):
        files.replace(home.hook_installed(agent.name), b"\0".join(map(os.fsencode, [*paths, path])))


def _to_dos(home: Home, file: SettingsFile, has_changed: bool) -> Remarks:
    agent, hooks = file.agent, file.agent.hooks
    if switch := file.switch_that_is_off(working_folder(), home.environment):
        yield ToDo(f"{agent.title}: {switch} turns the hooks off. Remove that.")
    if hooks.approval and (has_changed or hooks.approval.unapproved(file.path, file.hooks)):
        yield ToDo(hooks.approval.advice)
    if hooks.trusts:
        yield ToDo(
            f"In {agent.title}, trust each folder that you work in. It skips hooks elsewhere."
        )
