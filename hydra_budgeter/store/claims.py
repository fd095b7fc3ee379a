"""Which of the agents' sessions hydra's guard or a `wrap` has, so that their hooks stand back.

A claim is a symlink that is named for the agent's id of the session, and names the guard.
"""

import os
from contextlib import suppress
from pathlib import Path

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import events
from hydra_budgeter.home import Home
from hydra_budgeter.store import files, runs


class Claims:
    """One guard's. Without a claim, the hooks count beside the guard, and each call still once."""

    def __init__(self, home: Home, guard: str) -> None:
        self._home, self._guard = home, guard
        self._ids: dict[SessionKey, str] = {}
        self._has_swept = False

    def take(self, session: SessionKey, agents_id: str) -> None:
        if not agents_id or self._ids.get(session) == agents_id:
            return
        self._drop(session)
        self._ids[session], path = agents_id, _path_of(self._home, agents_id)
        with suppress(OSError):
            files.make_folder(path.parent)
            self._sweep()
            path.unlink(missing_ok=True)
            path.symlink_to(self._guard)

    def drop_for(self, event: events.Event) -> None:
        if isinstance(event, events.Closed):
            self._drop(event.session)
        elif isinstance(event, events.Stopping):
            self.drop_all()

    def drop_all(self) -> None:
        for session in list(self._ids):
            self._drop(session)

    def _drop(self, session: SessionKey) -> None:
        if agents_id := self._ids.pop(session, ""):
            with suppress(OSError):
                if os.readlink(path := _path_of(self._home, agents_id)) == self._guard:
                    path.unlink()

    def _sweep(self) -> None:
        """Remove, once, the claims that killed guards have left."""
        has_swept, self._has_swept = self._has_swept, True
        for path in () if has_swept else self._home.claims.iterdir():
            with suppress(OSError):
                if not runs.is_alive(self._home, os.readlink(path)):
                    path.unlink()


def is_claimed(home: Home, agents_id: str) -> bool:
    """By a guard that is working."""
    try:
        return runs.is_working(home, os.readlink(_path_of(home, agents_id)))
    except OSError:
        return False


def _path_of(home: Home, agents_id: str) -> Path:
    return home.claims / files.name_for(agents_id)
