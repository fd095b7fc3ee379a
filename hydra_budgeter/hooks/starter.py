"""The agent's process, which has started a hook."""

import os
import re
import signal
import stat
from contextlib import suppress
from itertools import islice

import psutil

_SHELLS = {"sh", "ash", "bash", "dash", "fish", "ksh", "zsh"}
_CODEX_VALUE_FLAGS = {
    *("-a", "--ask-for-approval", "-c", "--config", "-C", "--cd", "-m", "--model"),
    *("-i", "--image", "-p", "--profile", "-s", "--sandbox", "--add-dir", "--enable", "--disable"),
    *("--local-provider", "--remote", "--remote-auth-token-env"),
}
_CODEX_HEADLESS = {"exec", "e", "review"}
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
            while starter._process and _is_running_a_line(starter._words()):
                if not (parent := starter._process.ppid()):
                    break
                starter = cls(parent)
        return starter

    def is_alive(self) -> bool:
        with suppress(psutil.Error):
            if self._process and self._process.is_running():
                return self._process.status() != psutil.STATUS_ZOMBIE
        return False

    def is_codex_exec(self) -> bool:
        """Only a headless Codex is one run. Any other may be the server behind several screens."""
        arguments = iter(self._words())
        # The program may be a script, which comes after its interpreter and that one's flags.
        programs = islice((word for word in arguments if not word.startswith("-")), 2)
        if not any(map(_is_codex, programs)):
            return False
        for word in arguments:
            if word in _CODEX_VALUE_FLAGS:
                next(arguments, None)
            elif word == "--" or not word.startswith("-"):
                return word in _CODEX_HEADLESS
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

    def _words(self) -> list[str]:
        with suppress(psutil.Error):
            return self._process.cmdline() if self._process else []
        return []


def _is_codex(program: str) -> bool:
    return re.fullmatch(r"codex(-[\w-]+|\.\w+)?", os.path.basename(program)) is not None


def _is_running_a_line(words: list[str]) -> bool:
    is_shell = bool(words) and os.path.basename(words[0]).lstrip("-") in _SHELLS
    return is_shell and any(re.fullmatch(r"-[a-z]*c", word) for word in words[1:3])
