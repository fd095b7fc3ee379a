"""Reads a JSON-RPC frame of any size and depth, as far as a verdict needs it.

A frame that is too large or too deep is reduced to its outline: long strings become empty, and
deep values become null. The method, the id and the session all survive that.
"""

import json
import re
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

LARGE_BYTES = 1_000_000
"""A larger frame is outlined first, since parsing it could take several times its size."""
MAX_DEPTH = 200
"""Every supported Python can parse and encode this depth. Beyond it, their limits differ."""
OUTLINE_DEPTH = 16
OUTLINE_STRING_BYTES = 4096
OUTLINE_TOKENS = 200_000

# A string, even one that is never closed; a run of brackets; or all that lies between those.
_TOKEN = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[\[{]+|[\]}]+|[^"\[\]{}]+', re.DOTALL)
_CLOSERS = bytes.maketrans(b"[{", b"]}")
_LONG_NUMBER = re.compile(rb"\d{400,}")
_UNPARSABLE = (ValueError, RecursionError, MemoryError)


class Detail(Enum):
    """How much of a frame has been read."""

    WHOLE = auto()
    OUTLINE = auto()
    START = auto()
    """Only its start was outlined, as it has more than `OUTLINE_TOKENS` parts."""
    NOTHING = auto()
    """It is not JSON."""


class Frame(NamedTuple):
    """A frame as parsed. Only a whole one may be encoded again."""

    body: object
    detail: Detail


def read_frame(data: bytes) -> Frame:
    outline = outline_of(data) if len(data) > LARGE_BYTES else None
    if outline and outline.detail is Detail.OUTLINE:
        return outline
    with suppress(*_UNPARSABLE):
        body = _parse(data)
        if not _is_too_deep(body):
            return Frame(body, Detail.WHOLE)
    return outline or outline_of(data)


def _is_too_deep(body: object) -> bool:
    level = [body]
    for _ in range(MAX_DEPTH + 1):
        inside: list[object] = []
        for value in level:
            if isinstance(value, dict):
                inside += value.values()
            elif isinstance(value, list):
                inside += value
        if not inside:
            return False
        level = inside
    return True


def _parse(data: bytes) -> object:
    return json.loads(data.decode(errors="replace").removeprefix("\ufeff"), strict=False)


def outline_of(data: bytes, is_start: bool = False) -> Frame:
    """`is_start` says that the data is only the start of a frame."""
    kept, opened = bytearray(), bytearray()
    # Where the outline can be broken off: just after a bracket, with those that are open there.
    break_at, open_at_break = 0, b""
    depth = 0
    for number, token in enumerate(_TOKEN.finditer(data)):
        if number == OUTLINE_TOKENS:
            is_start = True
            break
        start, end = token.span()
        room = max(0, OUTLINE_DEPTH - depth)
        if data[start] in b"[{":
            brackets = data[start : min(end, start + room)]
            kept += brackets
            opened += brackets
            if depth <= OUTLINE_DEPTH < depth + end - start:
                kept += b"null"
            depth += end - start
        elif data[start] in b"]}":
            too_deep = max(0, depth - OUTLINE_DEPTH)
            kept += data[start + too_deep : end][:OUTLINE_DEPTH]
            depth -= end - start
            del opened[max(0, depth) :]
        elif depth <= OUTLINE_DEPTH:
            kept += _shortened(data, start, end)
            continue
        break_at, open_at_break = len(kept), bytes(opened)
    if is_start:
        kept[break_at:] = open_at_break[::-1].translate(_CLOSERS)
    try:
        return Frame(_parse(bytes(kept)), Detail.START if is_start else Detail.OUTLINE)
    except _UNPARSABLE:
        return Frame(None, Detail.NOTHING)


def _shortened(data: bytes, start: int, end: int) -> bytes:
    """Empties a long string, or replaces the overlong numbers in a run of other characters."""
    if data[start] == ord('"'):
        return b'""' if end - start > OUTLINE_STRING_BYTES else data[start:end]
    return _LONG_NUMBER.sub(b"0", data[start:end])
