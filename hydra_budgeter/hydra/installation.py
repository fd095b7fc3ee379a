"""Whether hydra finds this install: on PATH, and among a running daemon's transformers."""

import os
import shutil

from hydra_budgeter.home import NAME
from hydra_budgeter.hydra import config
from hydra_budgeter.hydra.endpoint import Endpoint, RestError

ENTRY = f"/v1/transformers/{NAME}"
REST_SECONDS = 10.0


def path_fix() -> str:
    """What to do if `hydra budgeter` would run no command, or another one. Empty if all is well."""
    command, found = config.own_command(), shutil.which(NAME)
    if len(command) > 1:
        return "" if found else f"install the package so that {NAME} is on PATH."
    if found and os.path.realpath(found) == os.path.realpath(command[0]):
        return ""
    folder = os.path.dirname(command[0])
    if found:
        return (
            f"{found} comes first on PATH. Remove it (if it is the npm package: "
            f"`npm uninstall -g @hydra-acp/budgeter`), and put {folder} on PATH."
        )
    return f"put {folder} on PATH."


def running_entry(daemon: Endpoint) -> object:
    try:
        return daemon.request(ENTRY, timeout_seconds=REST_SECONDS)
    except RestError:
        return None
