"""The agents whose ways are known. Each has a file here, and a line in `AGENTS`."""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from hydra_budgeter.agents import claude, codex, gemini, opencode
from hydra_budgeter.agents.agent import Agent
from hydra_budgeter.core.budgets.rules import matches
from hydra_budgeter.core.metering.dialects import UNKNOWN, Dialect

AGENTS = (
    claude.AGENT,
    opencode.AGENT,
    codex.AGENT,
    gemini.AGENT,
)
BY_NAME = {agent.name: agent for agent in AGENTS}
LOG_VARIABLES = (
    *("HOME", "CLAUDE_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME"),
    *("XDG_DATA_HOME", "OPENCODE_DB"),
)
"""All that say where a log is."""
_ASSIGNMENT = re.compile(r"""(?:^|\s)([A-Z_][A-Z0-9_]*)=(?:"([^"]*)"|'([^']*)'|([^\s;]*))""")


def agent_of(name: str, command: Sequence[str] = ()) -> Agent | None:
    """By its name or, as hydra's users may call it anything, by the program in its command."""
    programs = [os.path.basename(word) for word in command if word[:1] != "-" and "=" not in word]
    names = (name, *programs)
    found = (agent for each in names for agent in AGENTS if matches(each, [f"*{agent.name}*"]))
    return next(found, None)


def dialect_of(name: str) -> Dialect:
    agent = agent_of(name)
    return agent.dialect if agent else UNKNOWN


def environment_of(command: Sequence[str], inherited: Mapping[str, str]) -> dict[str, str]:
    """With the variables that a command such as `env CODEX_HOME=/work codex-acp` sets."""
    environment = dict(inherited)
    for before, word in pairwise(command):
        if re.fullmatch(r"-[a-z]*c", before):
            # The word is a shell's script, which has its own quotes and names for the home.
            for name, *spellings in _ASSIGNMENT.findall(word):
                home = environment.get("HOME", "")
                environment[name] = re.sub(r"^(~|\$HOME|\$\{HOME\})", home, "".join(spellings))
        elif re.match(r"[A-Z_][A-Z0-9_]*=", word):
            name, _, value = word.partition("=")
            environment[name] = value
    return environment
