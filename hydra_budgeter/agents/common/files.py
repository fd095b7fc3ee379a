"""Tells cheaply whether a file or a folder has changed, by polling: that works on any disk."""

import os
import stat
import time
from functools import lru_cache
from typing import NamedTuple

from hydra_budgeter.agents.common import unreadable

_SETTLING_NS = (20_000_000, 2_000_000_000)
_COMPRESSED_LOGS = tuple(
    f".{kind}.{packing}" for kind in ("jsonl", "json") for packing in ("zst", "gz", "xz", "bz2")
)


class Stamp(NamedTuple):
    """Differs whenever a file or a folder may have changed."""

    inode: int
    size: int
    changed_ns: int
    settled: int

    @property
    def is_at_rest(self) -> bool:
        """Whether it was last written seconds ago, so that no write is half done."""
        return self.settled == len(_SETTLING_NS)


class Since(NamedTuple):
    """Chooses the logs that may have calls which are not counted yet. The default chooses all."""

    written_ms: int = 0
    """A file that was last written before this has no call that would count."""
    changed_ms: int = 0
    """A file that has not changed since this, even by being copied here, has been read."""

    def includes(self, path: str) -> bool:
        if (found := _status_of(path)) is None:
            return False
        is_recent = found.st_mtime_ns >= self.written_ms * 10**6
        return is_recent and max(found.st_ctime_ns, found.st_mtime_ns) >= self.changed_ms * 10**6


def stamp_of(path: str) -> Stamp | None:
    """None unless it is a plain file or a folder, as opening a pipe would block.

    Two changes within one tick of a disk's clock leave the same time. So the stamp also changes
    twice more as that time ages: once for a usual disk, and once for the coarsest.
    """
    if (found := _status_of(path)) is None:
        return None
    if stat.S_IFMT(found.st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
        unreadable.note(path, unreadable.reason_for_kind(found.st_mode))
        return None
    return _stamp(found)


def _stamp(found: os.stat_result) -> Stamp:
    age_ns = time.time_ns() - found.st_mtime_ns
    settled = (age_ns > _SETTLING_NS[0]) + (age_ns > _SETTLING_NS[1])
    return Stamp(found.st_ino, found.st_size, found.st_mtime_ns, settled)


def _status_of(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError as error:
        if unreadable.is_noting():
            unreadable.note(path, unreadable.reason_for(error))
    except ValueError:
        pass
    return None


def names_in(folder: str) -> tuple[str, ...]:
    """Sorted, and empty where there is no such folder. It is listed only when it has changed."""
    try:
        if not stat.S_ISDIR((found := os.stat(folder)).st_mode):
            return ()
        # A change of its permissions shows only in `st_ctime`.
        names = _listing(folder, _stamp(found), found.st_ctime_ns)
    except OSError as error:
        if unreadable.is_noting():
            unreadable.note(folder, unreadable.reason_for(error))
        return ()
    except ValueError:
        return ()
    for name in names if unreadable.is_noting() else ():
        if name.endswith(_COMPRESSED_LOGS) and name.rpartition(".")[0] not in names:
            unreadable.note(f"{folder}/{name}", unreadable.COMPRESSED)
    return names


@lru_cache(maxsize=1024)
def _listing(folder: str, *_version: object) -> tuple[str, ...]:
    return tuple(sorted(os.listdir(folder)))


def logs_under(folder: str, depth: int = 3, endings: tuple[str, ...] = (".jsonl",)) -> list[str]:
    """The files with these endings in a folder, and in those below it."""
    paths = []
    for name in names_in(folder):
        if name.endswith(endings):
            paths.append(f"{folder}/{name}")
        elif depth and "." not in name:
            paths += logs_under(f"{folder}/{name}", depth - 1, endings)
    return paths
