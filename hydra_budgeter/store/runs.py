"""The guards that are running in a home, and what each tells `status` about itself.

A guard holds a lock on a file of its own, which the system lets go however the process ends.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home
from hydra_budgeter.store import codec, files
from hydra_budgeter.store.stored_names import pin

SILENCE_SECONDS = 10
"""A guard that has given no sign of life for this long is not guarding."""
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, AttributeError)


class GuardReport(NamedTuple):
    """What a guard tells `status` about its settings and its health."""

    rules: Rules = Rules()
    zone_name: str = ""
    """The name of `rules.zone`, which can't be stored. Empty if the machine's zone has none."""
    is_connected: bool = False
    refusing: str = ""
    """Why every prompt is refused, if the guard never had good settings."""
    problems: tuple[Message, ...] = ()
    is_saving: bool = True
    policy_zone_name: str = ""


pin(
    GuardReport,
    "Report",
    "rules zone_name is_connected refusing problems is_saving policy_zone_name",
)


class Run(NamedTuple):
    """A guard whose process exists."""

    role: str
    """That of its front end. A guard's name is its role and a random part."""
    report: GuardReport | None
    """None if the guard is only starting, or can't write its report."""
    silent_seconds: int = 0

    @property
    def is_hydras(self) -> bool:
        return self.role == HYDRA

    @property
    def is_silent(self) -> bool:
        return self.silent_seconds >= SILENCE_SECONDS

    @property
    def is_saving(self) -> bool:
        return not self.is_silent and self.report is not None and self.report.is_saving

    @property
    def is_connected(self) -> bool:
        return not self.is_silent and self.report is not None and self.report.is_connected


class RunFile:
    """One guard's lock, report and signs of life. A failure to write never stops the guard."""

    def __init__(self, home: Home, name: str) -> None:
        self._home, self._path = home, home.runs / f"{name}.lock"
        self._lock: int | None = None
        self._written: GuardReport | None = None

    def publish(self, report: GuardReport) -> None:
        with suppress(OSError):
            if self._lock is None or not self._path.exists():
                self._claim()
            # The time is the monotonic clock's, which no change of the date can move, and is kept
            # as the file's own time, which needs no room on the disk.
            os.utime(self._path, ns=(0, time.monotonic_ns()))
            if report != self._written:
                self._write(report)

    def release(self) -> None:
        if self._lock is not None:
            with suppress(OSError):
                _remove(self._path)
            os.close(self._lock)
            self._lock = None

    def _claim(self) -> None:
        self.release()
        files.make_folder(self._home.runs)
        for path in self._home.runs.glob("*-*.lock"):
            if not _is_held(path):
                _remove(path)
        # It gets its name only once it is locked, or a neighbour could take it for a dead guard's.
        draft = self._path.with_suffix(".draft")
        self._lock, self._written = os.open(draft, os.O_RDWR | os.O_CREAT, 0o600), None
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        draft.rename(self._path)

    def _write(self, report: GuardReport) -> None:
        path = self._path.with_suffix(".json")
        rules = report.rules._replace(zone=None, policy_zone=None)  # type: ignore[arg-type]
        data = codec.encode(report._replace(rules=rules)).encode()
        try:
            files.replace(path, data)
        except OSError:
            # No report is better than one that is no longer true, and its room may be enough.
            self._written = None
            path.unlink(missing_ok=True)
            files.replace(path, data)
        self._written = report


class HydraLock:
    """One home has one guard that is connected to hydra, as two would count every charge twice."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._lock: int | None = None

    def claim(self) -> bool:
        """Takes the lock. Returns False while another process has it."""
        try:
            files.make_folder(self._home.runs)
            self._lock = _try_lock(self._home.hydra_lock, os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX)
        except OSError:
            # A home that can't be written must not keep the guard from guarding.
            return True
        return self._lock is not None

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def is_alive(home: Home, name: str) -> bool:
    return _is_held(home.runs / f"{name}.lock")


def is_working(home: Home, name: str) -> bool:
    return is_alive(home, name) and not _run(home, name).is_silent


def alive(home: Home) -> set[str]:
    """The names of the running guards."""
    try:
        present = os.listdir(home.runs)
    except OSError:
        return set()
    names = {name.removesuffix(".lock") for name in present if name.endswith(".lock")}
    # `HydraLock` keeps its file in the same folder, and is no guard by itself.
    return {name for name in names - {HYDRA} if is_alive(home, name)}


def able_to_charge(home: Home) -> list[str]:
    """The names of the guards that are working, and that have settings."""
    found = ((name, _run(home, name)) for name in sorted(alive(home)))
    return [
        name for name, run in found if run.is_saving and not (run.report and run.report.refusing)
    ]


def read_runs(home: Home) -> list[Run]:
    return [_run(home, name) for name in sorted(alive(home))]


def hydra_run(runs: list[Run]) -> Run | None:
    """The transformer that is connected, or would be if it worked. A second one only waits."""
    found = [run for run in runs if run.is_hydras and (not run.report or run.report.is_connected)]
    return max(found, key=lambda run: run.is_connected, default=None)


def _run(home: Home, name: str) -> Run:
    path, role = home.runs / f"{name}.lock", name.partition("-")[0]
    with suppress(*_UNREADABLE):
        data = path.with_suffix(".json").read_bytes()
        silent_ns = time.monotonic_ns() - path.stat().st_mtime_ns
        return Run(role, codec.decode(GuardReport, data), max(0, silent_ns // 10**9))
    return Run(role, None)


def _remove(lock: Path) -> None:
    lock.with_suffix(".json").unlink(missing_ok=True)
    lock.unlink(missing_ok=True)


def _try_lock(path: Path, flags: int, mode: int) -> int | None:
    descriptor = os.open(path, flags, 0o600)
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return descriptor


def _is_held(path: Path) -> bool:
    """Probes with a shared lock, so that two probes don't take each other for a guard."""
    try:
        descriptor = _try_lock(path, os.O_RDONLY, fcntl.LOCK_SH)
    except OSError:
        return False
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None
