"""The agent's process, which has started a hook."""

import os
import signal
import stat
from contextlib import suppress

import psutil

from hydra_budgeter.agents.common.hooks import HookContext
from hydra_budgeter.hooks.wire import HookRequest

_SHELLS = {"sh", "ash", "bash", "dash", "fish", "ksh", "zsh"}
_ENDING_SECONDS = 2.0


class AgentProcess:
    """One process. It is never taken for a later one that has got its number."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._process: psutil.Process | None = None
        with suppress(psutil.Error):
            self._process = psutil.Process(pid)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AgentProcess) and self._process == other._process

    def __hash__(self) -> int:
        return self.pid

    @classmethod
    def above_hook(cls, parent_pid: int, agent: str) -> "AgentProcess":
        """A hook's parent, or the first process above it that does more than run the hook."""
        found = cls(parent_pid)
        while _only_runs_hook(found.command_line(), agent) and (parent := found.parent()):
            found = parent
        return found

    def parent(self) -> "AgentProcess | None":
        with suppress(psutil.Error):
            if self._process and (pid := self._process.ppid()):
                return AgentProcess(pid)
        return None

    def is_alive(self) -> bool:
        with suppress(psutil.Error):
            if self._process and self._process.is_running():
                return self._process.status() != psutil.STATUS_ZOMBIE
        return False

    def interrupt(self) -> None:
        """As Ctrl-C does. It is given a moment to end."""
        with suppress(psutil.Error):
            if self._process:
                self._process.send_signal(signal.SIGINT)
                self._process.wait(_ENDING_SECONDS)

    def show(self, text: str) -> None:
        """On its stderr or its terminal. In a plain file the text would be written over."""
        with suppress(OSError, psutil.Error):
            path: str | None = f"/proc/{self.pid}/fd/2"
            if self._process and not psutil.LINUX:
                path = self._process.terminal()
            if text and path and not stat.S_ISREG(os.stat(path).st_mode):
                descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
                with open(descriptor, "wb", buffering=0) as screen:
                    screen.write(f"{text}\n".encode())

    def with_hook(self, request: HookRequest) -> HookContext:
        return HookContext(request.details, request.environment, self.command_line())

    def command_line(self) -> list[str]:
        with suppress(psutil.Error):
            return self._process.cmdline() if self._process else []
        return []


def _only_runs_hook(words: list[str], agent: str) -> bool:
    """True for a shell with a script or a command, and for a program that was handed the hook."""
    is_shell = len(words) > 1 and os.path.basename(words[0]) in _SHELLS
    # The agent's own prompt may have the same words.
    programs = [os.path.basename(word) for word in words if not word.startswith("-")][:2]
    is_agent = any(program.startswith(agent) for program in programs)
    return is_shell or (f" hook {agent}" in " ".join(words) and not is_agent)
