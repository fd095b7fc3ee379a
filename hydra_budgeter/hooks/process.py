"""The agent's process that has started a hook."""

import os
import re
import signal
from contextlib import suppress

import psutil

_SHELLS = {"sh", "ash", "bash", "dash", "fish", "ksh", "zsh"}
_CODEX_VALUE_FLAGS = {
    *("-a", "--ask-for-approval", "-c", "--config", "-C", "--cd", "-m", "--model"),
    *("-i", "--image", "-p", "--profile", "-s", "--sandbox", "--add-dir", "--enable", "--disable"),
    *("--local-provider", "--remote", "--remote-auth-token-env"),
}
_CODEX_HEADLESS = {"exec", "e", "review"}


def starter() -> psutil.Process:
    """This process's parent, past any shell that only runs a command line for it."""
    process = psutil.Process(os.getppid())
    with suppress(psutil.Error):
        while _is_running_a_line(process.cmdline()) and process.ppid() > 0:
            process = psutil.Process(process.ppid())
    return process


def is_alive(process: psutil.Process) -> bool:
    """False too once its number is another process's."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def is_codex_exec(process: psutil.Process) -> bool:
    """Only a headless Codex is one run. Any other may be the server behind several screens."""
    try:
        words = process.cmdline()
    except psutil.Error:
        return False
    # The program may be a script, which comes after its interpreter.
    at = next((at for at, word in enumerate(words[:2]) if _is_codex(word)), None)
    arguments = iter(() if at is None else words[at + 1 :])
    for word in arguments:
        if word in _CODEX_VALUE_FLAGS:
            next(arguments, None)
        elif word == "--" or not word.startswith("-"):
            return word in _CODEX_HEADLESS
    return False


def interrupt(process: psutil.Process, why: str) -> None:
    with suppress(psutil.Error):
        process.send_signal(signal.SIGINT)


def _is_codex(program: str) -> bool:
    return re.fullmatch(r"codex(-[\w-]+|\.\w+)?", os.path.basename(program)) is not None


def _is_running_a_line(words: list[str]) -> bool:
    is_shell = bool(words) and os.path.basename(words[0]).lstrip("-") in _SHELLS
    return is_shell and any(re.fullmatch(r"-[a-z]*c", word) for word in words[1:3])
