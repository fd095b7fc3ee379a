"""Looks at the agent that has run this hook, where its command line doesn't tell enough."""

from collections.abc import Callable, Sequence
from contextlib import suppress


def agent_passes(test: Callable[[int], bool], command_line: Sequence[str]) -> bool:
    """Gives `test` the pid of the process above this one that has this command line.

    False if there is none, or if the system doesn't show what `test` looks at.
    """
    import psutil

    with suppress(OSError, psutil.Error):
        above = psutil.Process().parents()
        agent = next((each for each in above if each.cmdline() == list(command_line)), None)
        return agent is not None and test(agent.pid)
    return False
