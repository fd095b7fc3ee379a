"""Calls back when something in a folder changes."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import watchfiles

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.025
_STEP_MS = 15
"""A change is told within two of these. The thread wakes at each, so a process has one watcher."""

Callback = Callable[[], None]


class Watcher:
    """Each callback must be cheap and look for itself, as it is also called when in doubt."""

    def __init__(self, callbacks: Mapping[Path, Callback]) -> None:
        """Each path is a file to watch by way of its folder, or a folder whose entries to watch."""
        self._callbacks = callbacks
        self._loop = asyncio.get_running_loop()
        self._stop = threading.Event()
        threading.Thread(target=self._run, name="watcher", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def _tell(self, callbacks: Iterable[Callback]) -> None:
        # The loop may have closed.
        with suppress(RuntimeError):
            for callback in set(callbacks):
                self._loop.call_soon_threadsafe(callback)

    def _run(self) -> None:
        try:
            # Changes are reported under real paths. A symlink is watched, and so is its target.
            real = {
                each: callback
                for path, callback in self._callbacks.items()
                for each in (path.parent.resolve() / path.name, path.resolve())
            }
            folders = {path.resolve() if path.is_dir() else path.parent for path in real}
            by_name = {str(path): callback for path, callback in real.items()}
            for changes in watchfiles.watch(
                *(folder for folder in folders if folder.is_dir()),
                watch_filter=None,
                debounce=_STEP_MS,
                step=_STEP_MS,
                stop_event=self._stop,
                recursive=False,
                raise_interrupt=False,
            ):
                names = {name for _, path in changes for name in (path, path.rpartition("/")[0])}
                self._tell(by_name[name] for name in names & by_name.keys())
        except Exception as error:
            # inotify is used up, or the folder is gone.
            log.info("Can't watch for changes (%s); polling instead.", error)
            while not self._stop.wait(_POLL_SECONDS):
                self._tell(self._callbacks.values())
