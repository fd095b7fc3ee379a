"""Asks an installed agent for its version."""

import re
import shutil
import subprocess
from collections.abc import Mapping

from hydra_budgeter.agents.common.agent import Agent

_PATIENCE_SECONDS = 10


def installed_version(agent: Agent, environment: Mapping[str, str]) -> str:
    """Blocks. Empty if its command is not on PATH, or doesn't say."""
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
