"""The agent's process, which has started a hook."""

import os
import re
import signal
import stat
from contextlib import suppress

import psutil

_SHELLS = {"sh", "ash", "bash", "dash", "fish", "ksh", "zsh"}
_ENDING_SECONDS = 2.0


class Starter:
    """One process. It is never taken for a later one that has got its number."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.born = 0
        """In seconds of the clock. Zero for one that has gone already."""
        self._process: psutil.Process | None = None
        with suppress(psutil.Error):
            self._process = psutil.Process(pid)
            self.born = int(self._process.create_time())

    @classmethod
    def of_this_process(cls) -> "Starter":
        """Its parent, past any shell that only runs a command line for that."""
        starter = cls(os.getppid())
        with suppress(psutil.Error):
            while starter._process and _is_running_a_line(starter.command_line()):
                if not (parent := starter._process.ppid()):
                    break
                starter = cls(parent)
        return starter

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

    def command_line(self) -> list[str]:
        with suppress(psutil.Error):
            return self._process.cmdline() if self._process else []
        return []


def _is_running_a_line(words: list[str]) -> bool:
    is_shell = bool(words) and os.path.basename(words[0]).lstrip("-") in _SHELLS
    return is_shell and any(re.fullmatch(r"-[a-z]*c", word) for word in words[1:3])
