"""Finds the guard of an agent's process, or starts one."""

import fcntl
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hydra_budgeter.home import Home
from hydra_budgeter.hooks import wire
from hydra_budgeter.hooks.starter import Starter
from hydra_budgeter.store import files
from hydra_budgeter.version import __version__

PATIENCE_SECONDS = 20.0
"""How long a hook waits for a word from its guard, which may have to start first."""
_LOCK_SECONDS = 2.0
_LOCK_POLL_SECONDS = 0.005
_BACKLOG = 128
_MAX_LOG_BYTES = 2**20


class Launcher:
    """The hook makes the socket and hands it to the guard, so none has to poll for its start."""

    def __init__(self, home: Home, agent: str, starter: Starter) -> None:
        self._home, self._agent, self._starter = home, agent, starter
        settings = sorted(each for each in os.environ.items() if "HYDRA_ACP_BUDGETER_" in each[0])
        # A clock that is set moves a process's time of birth, and merely starts another guard.
        name = files.name_for(agent, starter.pid, starter.born, __version__, settings)
        self._path = home.hook_sockets / name

    def find(self) -> socket.socket | None:
        return wire.dial(self._path, PATIENCE_SECONDS)

    def start(self) -> socket.socket:
        """Raises OSError."""
        try:
            files.make_folder(self._path.parent)
            with _taking_turns(self._path.parent):
                return self.find() or self._start_at(self._path)
        except OSError:
            return self._start_for_one_hook()

    def dismiss(self) -> None:
        """For a guard that doesn't answer. The next hook starts another, and this one leaves."""
        with suppress(OSError):
            self._path.unlink()

    def _start_for_one_hook(self) -> socket.socket:
        """A home that can't be written still has limits, and a guard without its socket leaves."""
        from tempfile import TemporaryDirectory

        with TemporaryDirectory(prefix="hydra-budgeter-") as folder:
            return self._start_at(Path(folder, self._path.name))

    def _start_at(self, path: Path) -> socket.socket:
        import subprocess

        path.unlink(missing_ok=True)
        with ExitStack() as stack:
            listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            with wire.within(path.parent):
                listener.bind(path.name)
            listener.listen(_BACKLOG)
            if (connection := wire.dial(path, PATIENCE_SECONDS)) is None:
                raise ConnectionRefusedError
            arguments = self._agent, self._starter.pid, listener.fileno(), path, path.stat().st_ino
            log: int = subprocess.DEVNULL
            with suppress(OSError):
                log = _open_log(self._home.hooks_log)
                stack.callback(os.close, log)
            subprocess.Popen(
                [sys.executable, "-P", "-m", "hydra_budgeter.hooks.server", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                pass_fds=[listener.fileno()],
                env=os.environ | {"HYDRA_ACP_HOME": str(self._home.path)},
                start_new_session=True,
            )
        return connection


@contextmanager
def _taking_turns(folder: Path) -> Iterator[None]:
    """The lock is the folder's own, which needs no file. One that is stuck is not waited for."""
    descriptor, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + _LOCK_SECONDS
    try:
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_LOCK_POLL_SECONDS)
        yield
    finally:
        os.close(descriptor)


def _open_log(path: Path) -> int:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    if os.fstat(descriptor).st_size > _MAX_LOG_BYTES:
        os.ftruncate(descriptor, 0)
    return descriptor
