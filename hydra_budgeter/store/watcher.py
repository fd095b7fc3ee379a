"""Calls back when something in a folder changes."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import watchfiles

log = logging.getLogger(__name__)
QUICK_STEP_MS = 15

Callback = Callable[[], None]


class Watcher:
    """Each callback must be cheap and look for itself, as it is also called when in doubt."""

    def __init__(
        self,
        callbacks: Mapping[Path, Callback],
        step_ms: int = QUICK_STEP_MS,
        is_recursive: bool = False,
    ) -> None:
        """Each path is a file to watch by way of its folder, or a folder whose entries to watch.

        A change is told within two steps. The watcher's thread wakes at each, which costs CPU.
        """
        self._callbacks, self._step_ms, self._is_recursive = callbacks, step_ms, is_recursive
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
                debounce=self._step_ms,
                step=self._step_ms,
                stop_event=self._stop,
                recursive=self._is_recursive,
                raise_interrupt=False,
            ):
                names = {name for _, path in changes for name in (path, path.rpartition("/")[0])}
                meant = by_name.keys() if self._is_recursive else names & by_name.keys()
                self._tell(by_name[name] for name in meant)
        except Exception as error:
            # inotify is used up, or the folder is gone.
            log.info("Can't watch for changes (%s); polling instead.", error)
            while not self._stop.wait(2 * self._step_ms / 1000):
                self._tell(self._callbacks.values())
