"""Asks an installed agent for its version."""

import re
import shutil
import subprocess
from collections.abc import Mapping

from hydra_budgeter.agents.common.agent import Agent

_PATIENCE_SECONDS = 10


def installed_version(agent: Agent, environment: Mapping[str, str]) -> str:
    """Runs the agent to ask. Empty if its command is not on PATH, or doesn't say."""
    if (program := shutil.which(agent.name, path=environment.get("PATH"))) is None:
        return ""
    try:
        answer = subprocess.run(
            [program, "--version"],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    found = re.search(r"\d+(\.\d+)+", answer.stdout)
    return found[0] if found else ""


def as_installed(agent: Agent, environment: Mapping[str, str]) -> Agent:
    """The agent, without the events that its installed version lacks. Blocks while it is asked."""
    hooks = agent.hooks
    version = installed_version(agent, environment) if hooks.first_versions else ""
    if not (version or hooks.objects_to_unknown_events):
        return agent
    moments = {
        event: moment
        for event, moment in hooks.moments.items()
        if _numbers(version) >= _numbers(hooks.first_versions.get(event, ""))
    }
    return agent._replace(hooks=hooks._replace(moments=moments))


def _numbers(version: str) -> list[int]:
    return [int(number) for number in version.split(".") if number]
