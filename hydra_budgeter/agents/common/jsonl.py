"""Follows logs that have a JSON object on each line, and are only ever added to."""

import json
import os
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Generic, TypeVar, cast

import msgspec

from hydra_budgeter.agents.common.agent import Log, LogLocation
from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.core.metering.calls import Call, LogCursor

R = TypeVar("R")
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**53)] | None

MAX_ROW_BYTES = 16 * 2**20
"""A longer row is passed over. A call's row holds no more than a model can write."""
READ_BYTES = 4 * 2**20
"""One `read` takes about this much, so that a long log keeps no other waiting."""
_DORMANT_NS = 300 * 10**9
_DORMANT_PAUSE_SECONDS = 1.0
"""A subagent's file that has been unchanged for so long is looked at only this often."""
_BLOCK_BYTES = 256 * 1024
_CHECKED_BYTES = 4096
_SALVAGE_TRIES = 1000
_LENIENT = json.JSONDecoder(strict=False)


class Shape(msgspec.Struct, gc=False):
    """Part of a row. The fields that a shape doesn't name, such as all text, are never decoded."""


class Parser(ABC, Generic[R]):
    """Finds the calls in one file's rows."""

    shape: type[R]

    @property
    def notes(self) -> tuple[str, ...]:
        """What a later parser of this file needs to go on from here. The cursor keeps it."""
        return ()

    @abstractmethod
    def calls_in(self, row: R) -> Iterable[Call]: ...


class JsonlLog(Log):
    """A log of JSON lines. A file is known by its name, so it keeps its cursor when it is moved."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._read_as: dict[str, Stamp] = {}
        """Each file's stamp when it was last read to its end."""
        self._all_looked_at = 0.0
        self.own_files = 1
        """How many of the first `paths` are the session's own, and not its subagents'."""
        self._present: dict[str, Stamp] = {}
        """By name, the files that the last `read` found."""

    @abstractmethod
    def paths(self, is_thorough: bool) -> Iterable[str]:
        """Lists where the files may be, with the session's own first. They need not exist."""

    @abstractmethod
    def parser(self, path: str, cursor: LogCursor) -> Parser[Any]: ...

    def name_of(self, path: str) -> str:
        """The name of a file's cursor, which must differ among one session's files."""
        return os.path.basename(path)

    def read(self, is_thorough: bool) -> list[Call]:
        calls: list[Call] = []
        room_bytes = READ_BYTES
        has_paused = time.monotonic() > self._all_looked_at + _DORMANT_PAUSE_SECONDS
        looks_at_all = is_thorough or has_paused
        if looks_at_all:
            self._all_looked_at = time.monotonic()
        dormant_ns = time.time_ns() - _DORMANT_NS
        paths = self.location.files if self.location.is_listed else self.paths(is_thorough)
        present = {}
        for number, path in enumerate(paths):
            known = self._read_as.get(path)
            is_subagents = number >= self.own_files
            is_dormant = is_subagents and known and known.changed_ns < dormant_ns
            if (stamp := known if is_dormant and not looks_at_all else stamp_of(path)) is None:
                continue
            present[self.name_of(path)] = stamp
            if room_bytes > 0 and stamp != known:
                # What can't be read now is tried again, from the same cursor.
                with suppress(OSError):
                    room_bytes -= self._read_file(path, room_bytes, calls)
                    if room_bytes > 0:
                        self._read_as[path] = stamp
        self.has_more, self.is_found = room_bytes <= 0, bool(present)
        self._present = present
        return calls

    def active_files(self, seconds: float) -> Iterator[LogCursor]:
        """Yields the cursors of the files that still exist, and have changed this recently."""
        oldest_ns = time.time_ns() - seconds * 10**9
        for name, stamp in self._present.items():
            if stamp.changed_ns > oldest_ns and name in self.cursors:
                yield self.cursors[name]

    def _read_file(self, path: str, room_bytes: int, calls: list[Call]) -> int:
        """Adds to `calls`, and gives the number of bytes that the cursor has moved."""
        name = self.name_of(path)
        with open(path, "rb", buffering=0) as file:
            cursor = self.cursors.get(name) or LogCursor(name)
            if _check(file.fileno(), cursor.position) != cursor.check:
                # The file was replaced. The ids of its calls keep them from counting twice.
                cursor = LogCursor(name)
            parser, position = self.parser(path, cursor), cursor.position
            found: list[Call] = []
            for block, position in _blocks(file.fileno(), cursor.position):
                for row in rows_in(block, parser.shape):
                    found += parser.calls_in(row)
                if position - cursor.position >= room_bytes:
                    break
            check = _check(file.fileno(), position)
            self.cursors[name] = LogCursor(name, position, check, tuple(parser.notes))
        calls += found
        return position - cursor.position


def first_row(path: str, shape: type[R]) -> R | None:
    """Gives None until the file's first row is complete."""
    return next(first_rows(path, shape, 1), None)


def first_rows(path: str, shape: type[R], lines: int) -> Iterator[R]:
    """Yields the rows that have this shape, from among a file's first lines."""
    with suppress(OSError):
        if stamp_of(path):
            with open(path, "rb") as file:
                for _ in range(lines):
                    yield from rows_in(file.readline(MAX_ROW_BYTES), shape)


def _check(descriptor: int, position: int) -> int:
    start = max(0, position - _CHECKED_BYTES)
    return zlib.crc32(os.pread(descriptor, position - start, start))


def _blocks(descriptor: int, position: int) -> Iterator[tuple[bytes, int]]:
    """Yields blocks of lines, each with the position after its last whole line."""
    size = _BLOCK_BYTES
    while block := os.pread(descriptor, size, position):
        if whole_bytes := block.rfind(b"\n") + 1:
            position, size = position + whole_bytes, _BLOCK_BYTES
            yield block, position
        elif len(block) < size:
            return
        elif size < MAX_ROW_BYTES:
            size *= 4
        else:
            # The rest of this row is then read as a torn one.
            position += size
            yield b"", position


@cache
def _decoder(shape: type) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(shape, strict=False)


def rows_in(block: bytes, shape: type[R]) -> Iterator[R]:
    """Decodes the whole lines in a block, and skips those that have another shape."""
    decode, view, start = _decoder(cast(type, shape)).decode, memoryview(block), 0
    while (end := block.find(b"\n", start)) >= 0:
        try:
            yield decode(view[start:end])
        except (ValueError, RecursionError):
            yield from _salvaged(block[start:end], shape)
        start = end + 1


def _salvaged(line: bytes, shape: type[R]) -> Iterator[R]:
    """The whole rows in a damaged line.

    After a crash, the next row goes on where a torn one stops. Agents also cut text in the middle
    of a character, which only the lenient parser takes.
    """
    text, start = line.decode(errors="replace"), 0
    for _ in range(_SALVAGE_TRIES):
        if (start := text.find('{"', start)) < 0:
            return
        try:
            body, start = _LENIENT.raw_decode(text, start)
        except (ValueError, RecursionError):
            start += 1
            continue
        with suppress(ValueError, RecursionError):
            mended = json.dumps(body, ensure_ascii=False).encode(errors="replace")
            yield _decoder(cast(type, shape)).decode(mended)
