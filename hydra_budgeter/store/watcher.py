"""Calls back when something in a folder changes."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import watchfiles

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.025


class Watcher:
    """`changed` must be cheap and look for itself, as it is also called when in doubt."""

    def __init__(
        self,
        paths: set[Path],
        changed: Callable[[], None],
        poll_seconds: float = _POLL_SECONDS,
        step_ms: int = 15,
    ) -> None:
        """Each path is a file to watch by way of its folder, or a folder whose entries to watch."""
        self._paths, self._changed, self._poll_seconds = paths, changed, poll_seconds
        self._step_ms = step_ms
        self._loop = asyncio.get_running_loop()
        self._stop = threading.Event()
        threading.Thread(target=self._run, name="watcher", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def _tell(self) -> None:
        # The loop may have closed.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._changed)

    def _run(self) -> None:
        try:
            # Changes are reported under real paths. A symlink is watched, and so is its target.
            paths = {path.parent.resolve() / path.name for path in self._paths}
            paths |= {path.resolve() for path in self._paths}
            folders = {path.resolve() if path.is_dir() else path.parent for path in paths}
            names = set(map(str, paths))
            for _ in watchfiles.watch(
                *(folder for folder in folders if folder.is_dir()),
                watch_filter=lambda _, path: not names.isdisjoint((path, path.rpartition("/")[0])),
                debounce=self._step_ms,
                step=self._step_ms,
                stop_event=self._stop,
                recursive=False,
                raise_interrupt=False,
            ):
                self._tell()
        except Exception as error:
            # inotify is used up, or the folder is gone.
            log.info("Can't watch for changes (%s); polling instead.", error)
            while not self._stop.wait(self._poll_seconds):
                self._tell()
