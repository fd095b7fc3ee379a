"""Private files that are replaced whole or not at all."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

Signature = tuple[int, int, int] | None
"""Tells one version of a file from another: its inode, its time and its size. None is no file."""


def signature(path: Path | int) -> Signature:
    """Raises OSError only if it can't be told whether the file exists."""
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


def changed_ms(found: tuple[int, int, int]) -> int:
    """When the file with this signature was last written."""
    return found[1] // 1_000_000


def name_for(*texts: object) -> str:
    """A short name that is safe in any folder, and the same for the same texts."""
    from hashlib import sha256

    return sha256(ascii(texts).encode()).hexdigest()[:24]


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)


def flush(path: Path) -> None:
    """Make a file, or a folder's renames and removals, survive a power cut where that can be."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_older(folder: Path, edge_ms: int) -> None:
    """Tidy away the files last written before this time. A failure is passed over."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.stat().st_mtime * 1000 < edge_ms:
                os.unlink(entry)


def replace(
    path: Path,
    data: bytes,
    durable: bool = False,
    mode: int = 0o600,
    only_if: Callable[[], bool] = lambda: True,
    owner: tuple[int, int] | None = None,
) -> Signature:
    """Gives the new file's signature, or None if `only_if` said no at the last moment.

    The draft's name is fixed, so a killed writer leaves no litter. Writers must take turns.
    """
    draft = path.with_name(f".{path.name}.draft")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            if owner:
                # Only root can give a file away, and only root's would shut its user out.
                with suppress(PermissionError):
                    os.fchown(file.fileno(), *owner)
            os.fchmod(file.fileno(), mode)
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
            written = signature(file.fileno())
        if not only_if():
            draft.unlink()
            return None
        os.replace(draft, path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise
    if durable:
        flush(path.parent)
    return written
