"""`setup --terminal`: puts the hooks into each agent's settings, and takes them out."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.agents.common import versions
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup import folders
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import DEFAULT_HOME, Home
from hydra_budgeter.setup import registration, transformer
from hydra_budgeter.setup.hook_files import is_found, open_settings, path_of
from hydra_budgeter.setup.hook_files.base import SettingsFile
from hydra_budgeter.store import files


def install(home: Home, limits: dict[str, str], is_dry: bool) -> Iterator[str]:
    """Yields what it has done, or would do. One agent's bad file does not stop the others."""
    if not (found := [agent for agent in agents.every() if is_found(home, agent)]):
        names = ", ".join(agent.name for agent in agents.every())
        raise UserError(f"Found none of {names}: neither on PATH, nor their settings' folders.")
    yield from transformer.write_limits(home, limits, None, "no limit holds", is_dry)
    if not is_dry:
        folders.start_ledger(home)
    yield from _for_each(found, lambda agent: _install(home, agent, is_dry))
    if not is_dry:
        yield "Restart the agents that are running. `budgeter doctor` shows which hooks have fired."
        yield "To see what they have spent so far: `budgeter import`, and then `budgeter usage`."


def remove(home: Home, is_dry: bool) -> Iterator[str]:
    yield from _for_each(agents.every(), lambda agent: _remove(home, agent, is_dry))
    yield "The settings and the spend counted so far are kept."


def working_folder() -> Path:
    """Gives the current folder, or the root if that has been deleted."""
    try:
        return Path.cwd()
    except OSError:
        return Path("/")


def command_for(home: Home, agent: Agent) -> list[str]:
    is_default = home.path == Path(DEFAULT_HOME).expanduser()
    own = ["--home", str(home.path)] * (not is_default)
    return [*registration.own_command(), "hook", agent.name, *own]


def _for_each(chosen: Sequence[Agent], work: Callable[[Agent], Iterator[str]]) -> Iterator[str]:
    errors = []
    for agent in chosen:
        try:
            yield from work(agent)
        except UserError as error:
            errors.append(f"{agent.title}: {error}")
    if errors:
        raise UserError(" ".join(errors))


def _install(home: Home, agent: Agent, is_dry: bool) -> Iterator[str]:
    file = open_settings(versions.as_installed(agent, home.environment), path_of(home, agent))
    text = file.with_hooks(command_for(home, agent))
    if text == file.text and not file.has_bad_bom:
        yield f"{agent.title}: the hooks are already in {file.path}."
    else:
        verb = "would install" if is_dry else "installed"
        yield f"{agent.title}: {verb} the hooks in {file.path}.{_save(file, text, is_dry)}"
    if not is_dry:
        files.make_folder(home.hooks)
        here = LogLocation("", str(working_folder()), home.environment)
        folders.add_for_setup(home, agent, here)
        if file.path not in (paths := home.files_with_hooks(agent.name)):
            names = b"\0".join(map(os.fsencode, [*paths, file.path]))
            files.replace(home.hook_installed(agent.name), names)
    if lacking := [event for event in agent.hooks.moments if event not in file.agent.hooks.moments]:
        yield (
            f"  `{agent.name} --version` shows no version that has {' or '.join(lacking)}, so it "
            "gets no hook there. Run this again after you upgrade it."
        )
    if switch := file.switch_that_is_off(working_folder(), home.environment):
        yield f"  To do: {switch} turns the hooks off. Remove that."
    if agent.hooks.approval:
        yield f"  To do: {agent.hooks.approval.advice}"
    if agent.hooks.trusts:
        gap = "skips hooks in a folder that you haven't trusted, and can't be stopped there"
        yield f"  {agent.title} {gap}."


def _remove(home: Home, agent: Agent, is_dry: bool) -> Iterator[str]:
    paths = dict.fromkeys([path_of(home, agent), *home.files_with_hooks(agent.name)])
    has_had_hooks = False
    for file in (open_settings(agent, path) for path in paths):
        if (text := file.without_hooks()) != file.text:
            verb, has_had_hooks = "would remove" if is_dry else "removed", True
            yield f"{agent.title}: {verb} the hooks from {file.path}.{_save(file, text, is_dry)}"
    if not has_had_hooks and is_found(home, agent):
        yield f"{agent.title}: has none of the budgeter's hooks."
    if not is_dry:
        folders.remove(home, agent)
        home.hook_installed(agent.name).unlink(missing_ok=True)
        home.hook_fired(agent.name).unlink(missing_ok=True)


def _save(file: SettingsFile, text: str, is_dry: bool) -> str:
    backup = None if is_dry else file.write(text)
    return f" The file as it was is {backup}." if backup else ""
