"""Follows logs that have a JSON object on each line, and are only ever added to."""

import json
import os
import sys
import time
import zlib
from abc import ABC, abstractmethod
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, Annotated, Any, Generic, TypeVar, cast

import msgspec

from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.agents.common.log import Log, LogLocation
from hydra_budgeter.agents.common.unreadable import UnreadableError
from hydra_budgeter.core.metering.calls import Call, LogCursor

R = TypeVar("R")
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**53)] | None

MAX_ROW_BYTES = 16 * 2**20
"""A longer row is passed over. A call's row holds no more than a model can write."""
READ_BYTES = 4 * 2**20
"""One `read` takes about this much, so that a long log keeps no other waiting."""
ZSTD = ".zst"
"""A file with this ending is read through its compression, and keeps the cursor that it had."""
_DORMANT_NS = 300 * 10**9
_DORMANT_PAUSE_SECONDS = 1.0
"""A subagent's file that has been unchanged for so long is looked at only this often."""
_BLOCK_BYTES = 64 * 1024
_CHECKED_BYTES = 4096
_MAX_ROWLESS_BYTES = 4 * MAX_ROW_BYTES
"""A file is given up if it has no row in this much."""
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
        return os.path.basename(path).removesuffix(ZSTD)

    def read(self, is_thorough: bool) -> list[Call]:
        calls: list[Call] = []
        room_bytes = READ_BYTES
        has_paused = time.monotonic() > self._all_looked_at + _DORMANT_PAUSE_SECONDS
        looks_at_all = is_thorough or has_paused
        if looks_at_all:
            self._all_looked_at = time.monotonic()
        dormant_ns = time.time_ns() - _DORMANT_NS
        paths = self.location.files if self.location.is_listed else self.paths(is_thorough)
        paths, present = list(paths), {}
        with unreadable.noting() as faults:
            for number, path in enumerate(paths):
                known = self._read_as.get(path)
                is_subagents = number >= self.own_files
                is_dormant = is_subagents and known and known.changed_ns < dormant_ns
                if (stamp := known if is_dormant and not looks_at_all else stamp_of(path)) is None:
                    continue
                present[self.name_of(path)] = stamp
                if room_bytes > 0 and stamp != known:
                    room_bytes -= self._try_file(path, stamp, room_bytes, calls)
                elif path in self.unreadable:
                    faults[path] = self.unreadable[path]
        self.unreadable = faults
        self.has_more, self.is_found = room_bytes <= 0, bool(present)
        self._present = present
        return calls

    def active_files(self, seconds: float) -> Iterator[LogCursor]:
        """Yields the cursors of the files that still exist, and have changed this recently."""
        oldest_ns = time.time_ns() - seconds * 10**9
        for name, stamp in self._present.items():
            if stamp.changed_ns > oldest_ns and name in self.cursors:
                yield self.cursors[name]

    def _try_file(self, path: str, stamp: Stamp, room_bytes: int, calls: list[Call]) -> int:
        """What can't be read now is tried again from the same cursor, or else once it changes."""
        try:
            read_bytes = self.read_file(path, room_bytes, calls)
        except OSError as error:
            unreadable.note(path, unreadable.reason_for(error))
            if isinstance(error, UnreadableError):
                self._read_as[path] = stamp
            return 0
        if read_bytes < room_bytes:
            self._read_as[path] = stamp
        return read_bytes

    def read_file(self, path: str, room_bytes: int, calls: list[Call]) -> int:
        """Adds to `calls`, and gives how many bytes the cursor has moved. Raises OSError."""
        name = self.name_of(path)
        with _opened(path) as file:
            cursor = self.cursors.get(name) or LogCursor(name)
            if _check(file, cursor.position) != cursor.check:
                # The file was replaced. The ids of its calls keep them from counting twice.
                cursor = LogCursor(name)
            if not (cursor.position or _has_row(path, file)):
                return 0
            parser, position = self.parser(path, cursor), cursor.position
            found: list[Call] = []
            for block, position in _blocks(file, cursor.position):
                for row in rows_in(block, parser.shape):
                    found += parser.calls_in(row)
                if position - cursor.position >= room_bytes:
                    break
            check = _check(file, position)
            self.cursors[name] = LogCursor(name, position, check, tuple(parser.notes))
        calls += found
        return position - cursor.position


def first_row(path: str, shape: type[R]) -> R | None:
    """Gives None until the file's first row is complete."""
    return next(first_rows(path, shape, 1), None)


def first_rows(path: str, shape: type[R], lines: int) -> Iterator[R]:
    """Yields the rows that have this shape, from among a file's first lines."""
    if not stamp_of(path):
        return
    try:
        with _opened(path) as file:
            for _ in range(lines):
                line = file.readline(MAX_ROW_BYTES)
                is_last = not line.endswith(b"\n") and _is_whole_row(line)
                yield from rows_in(line + b"\n" if is_last else line, shape)
            if unreadable.is_noting():
                _has_row(path, file)
    except OSError as error:
        unreadable.note(path, unreadable.reason_for(error))


def every_row(path: str, shape: type[R]) -> Iterator[R]:
    """Yields all the rows of a file that have this shape. Raises OSError."""
    with _opened(path) as file:
        for block, _ in _blocks(file, 0):
            yield from rows_in(block, shape)


@contextmanager
def _opened(path: str) -> Iterator[IO[bytes]]:
    if not path.endswith(ZSTD):
        with open(path, "rb") as file:
            yield file
        return
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        import backports.zstd as zstd
    try:
        with zstd.open(path, "rb") as unpacked:
            yield cast(IO[bytes], unpacked)
    except (zstd.ZstdError, EOFError):
        raise UnreadableError("it is compressed, and damaged") from None


def _has_row(path: str, file: IO[bytes]) -> bool:
    """False while a file is empty, or its first row is being written. Raises UnreadableError."""
    has_lines = False
    for block, position in _blocks(file, 0):
        if next(_one_by_one(block, Shape), None) is not None:
            return True
        has_lines |= bool(block.strip())
        if position > _MAX_ROWLESS_BYTES:
            break
    file.seek(0)
    opening = file.read(_CHECKED_BYTES)
    text, stamp = opening.removeprefix(BOM_UTF8).strip(), stamp_of(path)
    is_being_written = text.startswith(b"{") and not (has_lines or (stamp and stamp.is_at_rest))
    if is_being_written or not text:
        return False
    raise UnreadableError(unreadable.reason_for_content(opening, "it has no row of JSON"))


def _check(file: IO[bytes], position: int) -> int:
    file.seek(start := max(0, position - _CHECKED_BYTES))
    return zlib.crc32(file.read(position - start))


def _blocks(file: IO[bytes], position: int) -> Iterator[tuple[bytes, int]]:
    """Yields blocks of whole lines, each with the position after it."""
    file.seek(position)
    while block := file.read(_BLOCK_BYTES):
        block += file.readline(MAX_ROW_BYTES)
        whole_bytes = block.rfind(b"\n") + 1
        rest = block[whole_bytes:]
        if len(rest) >= MAX_ROW_BYTES:
            # What is left of this row is then read as a torn one.
            position += len(block)
            yield block[:whole_bytes], position
        elif _is_whole_row(rest):
            position += len(block)
            yield block + b"\n", position
        else:
            position += whole_bytes
            yield block[:whole_bytes], position
            if rest:
                return


def _is_whole_row(text: bytes) -> bool:
    """For a last row that lacks its line end. No row is a whole object until all of it is there."""
    if not text.rstrip().endswith(b"}"):
        return False
    try:
        return isinstance(_LENIENT.decode(text.decode("utf-8-sig", "replace")), dict)
    except (ValueError, RecursionError):
        return False


@cache
def _decoder(shape: type) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(shape, strict=False)


def rows_in(block: bytes, shape: type[R]) -> Iterator[R]:
    """Decodes the whole lines in a block, and skips those that have another shape."""
    try:
        whole_lines = memoryview(block)[: block.rfind(b"\n") + 1]
        return iter(_decoder(cast(type, shape)).decode_lines(whole_lines))
    except (ValueError, RecursionError):
        return _one_by_one(block, shape)


def _one_by_one(block: bytes, shape: type[R]) -> Iterator[R]:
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
