"""Works out the variables that an agent is started with, which may say where its log is."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

_ASSIGNMENT = re.compile(r"""(?:^|\s)([A-Z_][A-Z0-9_]*)=(?:"([^"]*)"|'([^']*)'|([^\s;]*))""")


def environment_of(command: Sequence[str], inherited: Mapping[str, str]) -> dict[str, str]:
    """Adds the variables that a command such as `env NAME=value agent` sets."""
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
