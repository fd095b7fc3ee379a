"""OpenCode has no hooks. A plugin runs the hook command, and these are that plugin's events."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hydra_budgeter.agents.common.agent import Environment, Hooks, LogLocation, Moment
from hydra_budgeter.core.metering.proofs import Sign

_MOMENTS = {
    "chat.message": Moment.PROMPT,
    "chat.params": Moment.CALL_AHEAD,
    "session.idle": Moment.ANSWER,
    "session.error": Moment.INTERRUPTION,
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
        plugin=Path(__file__).with_name("plugin.js"),
        switches=partial(_switches, program),
    )


def _folder(program: str, location: LogLocation) -> str:
    return os.path.join(location.path("XDG_CONFIG_HOME", ".config"), program)


def _switches(program: str, file: Path, folder: Path, environment: Environment) -> Iterator[str]:
    variable = f"{program.upper()}_PURE"
    if environment.get(variable, "").lower() in ("1", "true"):
        yield f"{variable} in the environment"
