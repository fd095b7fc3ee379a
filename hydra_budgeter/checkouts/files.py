"""Reads git's and ssh's files without ever hanging or raising."""

import os

_MAX_BYTES = 1024 * 1024
_MAX_FILES = 200
_MAX_DEPTH = 16


def text_of(path: str) -> str:
    """Empty for what can't be read, and for what is no plain file: opening a pipe would hang."""
    try:
        if not os.path.isfile(path):
            return ""
        with open(path, "rb") as file:
            return os.fsdecode(file.read(_MAX_BYTES)).lstrip("\ufeff").strip()
    except OSError:
        return ""


def with_home(path: str) -> str:
    """Expands `~/`. It leaves `~user`, as looking up a user can mean waiting for a server."""
    return os.path.expanduser(path) if path.startswith("~/") else path


class ConfigFiles:
    """Reads files that include one another. A file is read once, so a loop of includes ends."""

    def __init__(self) -> None:
        self._read: set[str] = set()
        self._characters_left = _MAX_BYTES

    @property
    def has_room(self) -> bool:
        return len(self._read) < _MAX_FILES and self._characters_left > 0

    def text_of(self, path: str, depth: int) -> str:
        """Empty for a file that was read before, and for one that is beyond the bounds."""
        if depth > _MAX_DEPTH or path in self._read or not self.has_room:
            return ""
        self._read.add(path)
        text = text_of(path)
        self._characters_left -= len(text)
        return text.replace("\r\n", "\n")
