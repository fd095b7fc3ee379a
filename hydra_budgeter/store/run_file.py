"""What a running guard tells `status`. It counts only while that guard holds its lock."""

import fcntl
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hydra_budgeter.core.accounts import Elsewhere
from hydra_budgeter.core.facts import AccountKey
from hydra_budgeter.core.rules import Budget, OwnPrice, Rules
from hydra_budgeter.home import Home
from hydra_budgeter.store import files

HYDRA = "hydra"
"""The name of the transformer's run file. One home has one such guard."""


class Run(NamedTuple):
    rules: Rules
    zone_name: str
    """In place of `rules.zone`. Empty for a machine's zone that has no name."""
    is_connected: bool
    refusing: str
    """Why every prompt is refused, if the guard never had good settings."""
    problems: tuple[str, ...]
    live: dict[AccountKey, Elsewhere]


class RunFile:
    def __init__(self, home: Home, name: str) -> None:
        self._path = home.own / "run" / f"{name}.json"
        self._lock: int | None = None
        self._written: Run | None = None

    def claim(self) -> bool:
        """False while another process has this name."""
        if self._lock is not None:
            return True
        try:
            files.make_folder(self._path.parent)
            self._lock = _try_lock(self._path, os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX)
        except OSError:
            return True  # a read-only home must not keep the guard from guarding
        if self._lock is not None:
            self._forget()
            self._sweep()
        return self._lock is not None

    def is_missing(self) -> bool:
        """Whether someone has removed the folder."""
        return self._lock is not None and not os.path.exists(self._path.with_suffix(".lock"))

    def publish(self, run: Run) -> None:
        if self.is_missing():
            self.release()
            self.claim()
        if self._lock is not None and (run != self._written or not self._path.exists()):
            body = run._asdict() | {
                "rules": run.rules._asdict() | {"zone": None},
                "live": [key + figures for key, figures in run.live.items()],
            }
            with suppress(OSError):
                files.replace(self._path, json.dumps(body).encode())
                self._written = run

    def release(self) -> None:
        if self._lock is not None:
            self._forget()
            os.close(self._lock)
            self._lock = None

    def _forget(self) -> None:
        self._written = None
        with suppress(OSError):
            self._path.unlink()

    def _sweep(self) -> None:
        """Remove what ended processes left. The transformer's lock stays, for the next one."""
        for lock in self._path.parent.glob("*.lock"):
            path = lock.with_suffix(".json")
            with suppress(OSError):
                if lock.stem != HYDRA and path != self._path and not _is_held(path):
                    path.unlink(missing_ok=True)
                    lock.unlink()


def read_runs(home: Home) -> dict[str, Run]:
    runs = {}
    for path in (home.own / "run").glob("[!.]*.json"):
        with suppress(OSError, ValueError, LookupError, TypeError):
            if _is_held(path):
                runs[path.stem] = _run(json.loads(path.read_bytes()))
    return runs


def _try_lock(path: Path, flags: int, mode: int) -> int | None:
    descriptor = os.open(path.with_suffix(".lock"), flags, 0o600)
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return descriptor


def _is_held(path: Path) -> bool:
    """A shared lock, which `filelock` lacks, so that no probe takes another for a guard."""
    descriptor = _try_lock(path, os.O_RDONLY, fcntl.LOCK_SH)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _run(body: dict[str, Any]) -> Run:
    fields = {name: _tuples(value) for name, value in body["rules"].items() if name != "zone"}
    fields["budgets"] = tuple(Budget(*budget) for budget in fields["budgets"])
    fields["prices"] = tuple(OwnPrice(*price) for price in fields["prices"])
    live = {AccountKey(*row[:2]): Elsewhere(*row[2:]) for row in body["live"]}
    problems = tuple(body["problems"])
    return Run(
        Rules(**fields), body["zone_name"], body["is_connected"], body["refusing"], problems, live
    )
