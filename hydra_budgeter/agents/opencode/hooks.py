"""OpenCode has no hooks. A plugin runs the hook command, and these are that plugin's events."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.agents.common.hooks import Hooks, Moment
from hydra_budgeter.agents.common.log import Environment, LogLocation
from hydra_budgeter.agents.common.versions import installed_version
from hydra_budgeter.core.metering.proofs import Sign

_MOMENTS = {
    "chat.message": Moment.PROMPT,
    "chat.params": Moment.CALL_AHEAD,
    "session.idle": Moment.ANSWER,
    "session.error": Moment.INTERRUPTION,
    # Requests that prove no call, such as a compaction's: during a turn, and between turns.
    "side.request": Moment.REQUEST,
    "idle.request": Moment.COMPACTION,
}


def hooks_of(program: str) -> Hooks:
    """For OpenCode, or for an agent that is built on it and has renamed its folders."""
    return Hooks(
        partial(_folder, program),
        "plugins/hydra-budgeter.js",
        _MOMENTS,
        Sign(comes_before_call=True),
        can_wait=True,
        plugin=Path(__file__).with_name("plugin.js"),
        switches=partial(_switches, program),
    )


def _folder(program: str, location: LogLocation) -> str:
    # Version 1 reads this folder beside its usual one, and version 2 in place of it.
    chosen = location.environment.get(f"{program.upper()}_CONFIG_DIR")
    if chosen and _is_opencode_2(program, location.environment):
        return chosen
    return os.path.join(location.path("XDG_CONFIG_HOME", ".config"), program)


def _switches(program: str, file: Path, folder: Path, environment: Environment) -> Iterator[str]:
    variable = f"{program.upper()}_PURE"
    is_set = environment.get(variable, "").lower() in ("1", "true")
    if is_set and not _is_opencode_2(program, environment):
        yield f"{variable} in the environment"


def _is_opencode_2(program: str, environment: Environment) -> bool:
    """Or a later one. Blocks while the agent is asked."""
    version = installed_version(agents.named(program), environment) if program == "opencode" else ""
    return version.partition(".")[0] not in ("", "0", "1")
