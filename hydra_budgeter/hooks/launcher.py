"""Finds the guard of a home's terminals, starts one, or replaces one that is stuck."""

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
from hydra_budgeter.settings import inputs
from hydra_budgeter.store import files
from hydra_budgeter.version import __version__

SILENCE_SECONDS = 5.0
"""A guard that sends a hook nothing for this long is stuck, unless it is still starting."""
_STARTING_SECONDS = 30.0
_SERVER = "hydra_budgeter.hooks.server"
_LOCK_SECONDS = 2.0
_LOCK_POLL_SECONDS = 0.005
_BACKLOG = 128
_MAX_LOG_BYTES = 2**20


class Launcher:
    """The hook makes the socket and hands it to the guard, so none has to poll for its start."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._path = home.hook_sockets / files.name_for(
            __version__, *_what_settings_depend_on(home)
        )

    def find(self) -> socket.socket | None:
        return wire.dial(self._path, SILENCE_SECONDS)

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

    def end_stuck_guard(self) -> None:
        """Its locks and holds would outlast it otherwise. The next guard reads its logs again."""
        import psutil

        for process in psutil.process_iter(["cmdline"]):
            if {_SERVER, str(self._path)} <= set(process.info["cmdline"] or ()):
                with suppress(psutil.Error):
                    is_starting = time.time() - process.create_time() < _STARTING_SECONDS
                    if process.status() == psutil.STATUS_STOPPED or not is_starting:
                        process.kill()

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
            if (connection := wire.dial(path, SILENCE_SECONDS)) is None:
                raise ConnectionRefusedError
            arguments = listener.fileno(), path, path.stat().st_ino
            log: int = subprocess.DEVNULL
            with suppress(OSError):
                log = _open_log(self._home.hooks_log)
                stack.callback(os.close, log)
            subprocess.Popen(
                [sys.executable, "-P", "-m", _SERVER, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                pass_fds=[listener.fileno()],
                env=_guards_environment(self._home),
                cwd="/",
                start_new_session=True,
            )
        return connection


def _what_settings_depend_on(home: Home) -> Iterator[object]:
    """A hook in which any of this differs gets a guard of its own."""
    yield inputs.of_process(home)
    # A guard in another container or sandbox would see neither this agent nor its log.
    for namespace in ("pid", "mnt"):
        with suppress(OSError):
            yield os.readlink(f"/proc/self/ns/{namespace}")


def _guards_environment(home: Home) -> dict[str, str]:
    """The guard serves every project, so it keeps neither this one's folder nor its modules."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["HYDRA_ACP_HOME"] = str(home.path)
    if home.named_conf:
        environment["HYDRA_ACP_BUDGETER_CONF"] = str(home.conf)
    return environment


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
