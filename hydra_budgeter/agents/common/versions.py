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


def unsupported_version(agent: Agent, environment: Mapping[str, str]) -> str:
    """The installed version, if it can't load the hook. Blocks while the agent is asked."""
    if (first := agent.hooks.unsupported_from_major) is None:
        return ""
    version = installed_version(agent, environment)
    return version if version and int(version.partition(".")[0]) >= first else ""


def version_fix(agent: Agent) -> str:
    return f"use a version before {agent.hooks.unsupported_from_major}, or upgrade the budgeter."
