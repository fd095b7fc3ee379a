"""Finds the few cost rows in a history file without parsing the rest."""

from collections.abc import Iterator
from io import BufferedIOBase, RawIOBase

BLOCK_BYTES = 256 * 1024
MAX_ROW_BYTES = 64 * 1024
"""A cost row is a few hundred bytes. Longer lines are passed over without being held."""

_NEEDLE = b'"usage_update"'


def candidate_lines(file: RawIOBase | BufferedIOBase) -> Iterator[bytes]:
    """The short lines that mention a usage update, and a last line that has no newline."""
    buffer = bytearray(MAX_ROW_BYTES + BLOCK_BYTES)
    view = memoryview(buffer)
    held, is_skipping = 0, False
    while count := file.readinto(view[held : held + BLOCK_BYTES]):
        size = held + count
        end = buffer.rfind(b"\n", 0, size) + 1
        start = 0
        if is_skipping and end:
            start, is_skipping = buffer.find(b"\n") + 1, False
        found, stop = [], end
        # Searching backwards is twice as fast as `find`.
        while (hit := buffer.rfind(_NEEDLE, start, stop)) >= 0:
            stop = max(start, buffer.rfind(b"\n", start, hit) + 1)
            last = buffer.find(b"\n", hit) + 1
            if last - stop <= MAX_ROW_BYTES:
                found.append(bytes(view[stop:last]))
        yield from reversed(found)
        held = size - end
        if is_skipping or held > MAX_ROW_BYTES:
            held, is_skipping = 0, True
        else:
            buffer[:held] = buffer[end:size]
    if held:
        yield bytes(view[:held])
