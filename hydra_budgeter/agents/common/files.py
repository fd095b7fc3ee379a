"""Tells cheaply whether a file or a folder has changed, by polling: that works on any disk."""

import os
import stat
import time
from functools import lru_cache
from typing import NamedTuple

_SETTLING_NS = (20_000_000, 2_000_000_000)


class Stamp(NamedTuple):
    """Differs whenever a file or a folder may have changed."""

    inode: int
    size: int
    changed_ns: int
    settled: int


class Since(NamedTuple):
    """Chooses the logs that may have calls which are not counted yet. The default chooses all."""

    written_ms: int = 0
    """A file that was last written before this has no call that would count."""
    changed_ms: int = 0
    """A file that has not changed since this, even by being copied here, has been read."""

    def includes(self, path: str) -> bool:
        try:
            found = os.stat(path)
        except (OSError, ValueError):
            return False
        is_recent = found.st_mtime_ns >= self.written_ms * 10**6
        return is_recent and max(found.st_ctime_ns, found.st_mtime_ns) >= self.changed_ms * 10**6


def stamp_of(path: str) -> Stamp | None:
    """None unless it is a plain file or a folder, as opening a pipe would block.

    Two changes within one tick of a disk's clock leave the same time. So the stamp also changes
    twice more as that time ages: once for a usual disk, and once for the coarsest.
    """
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    if stat.S_IFMT(found.st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
        return None
    age_ns = time.time_ns() - found.st_mtime_ns
    settled = (age_ns > _SETTLING_NS[0]) + (age_ns > _SETTLING_NS[1])
    return Stamp(found.st_ino, found.st_size, found.st_mtime_ns, settled)


def names_in(folder: str) -> tuple[str, ...]:
    """Sorted, and empty where there is no such folder. It is listed only when it has changed."""
    stamp = stamp_of(folder)
    return _listing(folder, stamp) if stamp else ()


@lru_cache(maxsize=1024)
def _listing(folder: str, _: Stamp) -> tuple[str, ...]:
    try:
        return tuple(sorted(os.listdir(folder)))
    except OSError:
        return ()


def logs_under(folder: str, depth: int = 3) -> list[str]:
    """The JSONL files in a folder, and in those below it."""
    paths = []
    for name in names_in(folder):
        if name.endswith(".jsonl"):
            paths.append(f"{folder}/{name}")
        elif depth and "." not in name:
            paths += logs_under(f"{folder}/{name}", depth - 1)
    return paths
