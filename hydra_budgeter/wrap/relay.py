"""One direction of the proxy.

It runs on threads with blocking reads and writes, which work on any kind of descriptor and are
back-pressure in themselves. Only lines with one of its keywords are parsed as JSON.
"""

import os
import queue
import select
import threading
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol

BLOCK_BYTES = 256 * 1024
MAX_LINE_BYTES = 256 * 1024 * 1024


class Inspects(Protocol):
    """Decides about the lines that contain one of the relay's keywords."""

    def inspect(self, line: bytes) -> bytes:
        """Gives the bytes to send instead of the line."""

    def too_long(self, start: bytes) -> bool:
        """Whether to pass on, unread, a line of over `MAX_LINE_BYTES`."""


class Relay:
    """Copies a source to a sink, byte for byte, but for what its inspector changes."""

    def __init__(self, source: int, sink: int, keywords: tuple[bytes, ...]) -> None:
        self._source, self._sink, self._keywords = source, sink, keywords
        self._writing = threading.Lock()
        self._inserted: deque[bytes] = deque()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._is_mid_line = False
        self.is_open = True
        """Whether the sink still takes what is written."""
        self.is_waiting = False
        self.blocks = 0
        """Counts the reads. With `is_waiting`, it tells an idle source from a slow sink."""

    def start(
        self, inspector: Inspects, ended: Callable[[], object], broken: Callable[[], object]
    ) -> None:
        """`ended` is called at the source's end, and `broken` when the sink's reader has gone."""
        self._broken = broken

        def relay() -> None:
            try:
                self._relay(inspector)
            finally:
                ended()

        def insert() -> None:
            while self._wake.get() is None:
                self.flush()

        for work in (relay, insert):
            threading.Thread(target=work, daemon=True).start()

    def insert(self, line: bytes) -> None:
        """Send a line of the proxy's own, before any still being inspected. Never blocks."""
        self._inserted.append(line)
        self._wake.put(None)

    def flush(self) -> None:
        self._write(b"")

    def close(self) -> None:
        self.flush()
        with self._writing:
            self.is_open = False
            os.close(self._sink)

    def _relay(self, inspector: Inspects) -> None:
        unfinished = bytearray()
        while block := self._read():
            end = block.rfind(b"\n") + 1
            if end:
                self._pass_on(b"".join((unfinished, block[:end])), inspector)
                unfinished.clear()
            unfinished += block[end:]
            if len(unfinished) > MAX_LINE_BYTES:
                self._finish_long_line(unfinished, inspector)
        self._pass_on(bytes(unfinished), inspector)

    def _finish_long_line(self, unfinished: bytearray, inspector: Inspects) -> None:
        """Leaves in `unfinished` the start of the line after it."""
        is_passed = inspector.too_long(bytes(unfinished[:BLOCK_BYTES]))
        rest, newline, block = bytes(unfinished), b"", b""
        unfinished.clear()
        # No line of the proxy's own may be put into the middle of this one.
        with self._writing if is_passed else nullcontext():
            while rest or newline:
                if is_passed:
                    self._write_all(rest + newline)
                if newline:
                    break
                rest, newline, block = self._read().partition(b"\n")
        end = block.rfind(b"\n") + 1
        self._pass_on(block[:end], inspector)
        unfinished += block[end:]

    def _pass_on(self, lines: bytes, inspector: Inspects) -> None:
        found: dict[int, int] = {}
        for keyword in self._keywords:
            end = 0
            while (hit := lines.find(keyword, end)) >= 0:
                start = lines.rfind(b"\n", 0, hit) + 1
                end = found[start] = lines.find(b"\n", hit) + 1 or len(lines)
        done = 0
        for start, end in sorted(found.items()):
            if start > done:
                self._write(lines[done:start])
            self._write(inspector.inspect(lines[start:end]))
            done = end
        if done < len(lines):
            self._write(lines[done:])

    def _read(self) -> bytes:
        self.is_waiting = True
        try:
            while True:
                try:
                    return os.read(self._source, BLOCK_BYTES)
                except BlockingIOError:
                    # An editor may hand over a non-blocking descriptor.
                    select.select([self._source], [], [])
        except OSError:
            return b""
        finally:
            self.is_waiting = False
            self.blocks += 1

    def _write(self, data: bytes) -> None:
        with self._writing:
            while self._inserted:
                self._write_all(b"\n" * self._is_mid_line + self._inserted.popleft())
            self._write_all(data)

    def _write_all(self, data: bytes) -> None:
        if data:
            self._is_mid_line = not data.endswith(b"\n")
        view = memoryview(data)
        while view and self.is_open:
            try:
                view = view[os.write(self._sink, view) :]
            except BlockingIOError:
                select.select([], [self._sink], [])
            except OSError:
                # The source is still read, for the last of its costs.
                self.is_open = False
                self._broken()
