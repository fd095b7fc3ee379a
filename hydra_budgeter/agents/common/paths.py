"""Reads paths as people write them in an agent's settings and variables."""

import os

from hydra_budgeter.agents.common.agent import LogLocation


def resolved(path: str, here: LogLocation) -> str:
    """Gives the full form of a path that starts from `~`, or from the working folder."""
    if path == "~" or path.startswith("~/"):
        return (here.environment.get("HOME") or os.path.expanduser("~")) + path[1:]
    return os.path.join(here.folder, path)
