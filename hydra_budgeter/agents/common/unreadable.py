"""Why a log can't be read, and a record of those that a search for logs has had to pass over.

An adapter searches with the helpers in files.py and jsonl.py, which take whatever they can't open
for absent. They note it here, so that no adapter has to hand it on.
"""

import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

COMPRESSED = "it is compressed"
_COMPRESSED_OPENINGS = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh", b"PK\x03\x04")
_PASSED_OVER: ContextVar[dict[str, str] | None] = ContextVar("passed_over", default=None)


class UnreadableError(OSError):
    """A file opens, and what it holds is no log that can be read. The message says why."""


@contextmanager
def noting() -> Iterator[dict[str, str]]:
    """Gives the paths that the body passes over, each with the reason."""
    passed_over: dict[str, str] = {}
    token = _PASSED_OVER.set(passed_over)
    try:
        yield passed_over
    finally:
        _PASSED_OVER.reset(token)


def is_noting() -> bool:
    return _PASSED_OVER.get() is not None


def note(path: str, reason: str) -> None:
    if reason and (passed_over := _PASSED_OVER.get()) is not None:
        passed_over[path] = reason


def reason_for(error: Exception) -> str:
    """Empty if there is no such file."""
    if isinstance(error, (FileNotFoundError, NotADirectoryError)):
        is_broken_link = error.filename and os.path.islink(error.filename)
        return "it is a link to a file that doesn't exist" if is_broken_link else ""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return text[:1].lower() + text[1:]


def reason_for_kind(mode: int) -> str:
    """For something that is neither a file nor a folder."""
    return "it is a pipe" if stat.S_ISFIFO(mode) else "it is not a file"


def reason_for_content(opening: bytes, otherwise: str) -> str:
    """For a file that holds no JSON. Its first bytes may tell what it holds instead."""
    if opening.startswith(_COMPRESSED_OPENINGS):
        return COMPRESSED
    encoding = json.detect_encoding(opening)[:6]
    is_wide_text = encoding in ("utf-16", "utf-32") and any(opening[:4])
    return f"it is {encoding.upper()} text, and not UTF-8" if is_wide_text else otherwise
