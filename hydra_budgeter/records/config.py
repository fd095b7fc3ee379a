"""hydra's own JSON files, and an agent's entry in its config.json."""

import json
from pathlib import Path

from hydra_budgeter.acp.shapes import list_at, member, text_at, texts_at
from hydra_budgeter.home import Home

_MAX_EXTENDS = 10


def json_in(path: Path) -> object:
    """Blocks. None for a file that is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None


def agent_entry(home: Home, agent: str) -> tuple[list[str], dict[str, str]]:
    """Blocks. Its command and its variables, with those of the entries that it extends.

    Where no entry has a command, the name of the last one stands for it: hydra's registry has it.
    """
    entries = member(json_in(home.hydra_config), "agents")
    command, variables = list[str](), dict[str, str]()
    for _ in range(_MAX_EXTENDS):
        entry = member(entries, agent)
        variables = texts_at(entry, "env") | variables
        if not command and (program := text_at(entry, "command")):
            command = [program, *map(str, list_at(entry, "args"))]
        if not (base := text_at(entry, "extends")):
            break
        agent = base
    return command or [agent], variables
