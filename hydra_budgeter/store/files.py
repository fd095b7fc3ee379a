"""Private files that are replaced whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

Signature = tuple[int, int, int] | None
"""Tells one version of a file from another. None is no file."""


def signature(path: Path | int) -> Signature:
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_ino, found.st_mtime_ns, found.st_size


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)


@contextmanager
def staged(draft: Path, data: bytes, durable: bool, mode: int = 0o600) -> Iterator[None]:
    """Write a draft for the body to rename. A draft left over is removed."""
    try:
        with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            os.fchmod(file.fileno(), mode)
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        yield
    finally:
        with suppress(OSError):
            draft.unlink()


def sync_folder(path: Path) -> None:
    """Make a rename or a removal survive a power cut, where the file system can."""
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


def append(path: Path, data: bytes) -> int:
    """In one write, so that processes need no lock. Returns the file's new size."""
    with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        return file.tell()


def replace(path: Path, data: bytes, durable: bool = False, mode: int = 0o600) -> None:
    """The draft's name is fixed, so a killed writer leaves no litter. Writers must take turns."""
    draft = path.with_name(f".{path.name}.draft")
    with staged(draft, data, durable, mode):
        os.replace(draft, path)
    if durable:
        sync_folder(path.parent)
