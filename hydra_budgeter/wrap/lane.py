"""One direction of the proxy.

It runs on threads with blocking reads and writes, which work on any kind of descriptor and are
back-pressure in themselves. Lines that aren't marked never reach Python's JSON parser.
"""

import os
import queue
import select
import threading
from collections import deque
from collections.abc import Callable

BLOCK_BYTES = 256 * 1024

Inspect = Callable[[bytes], bytes]
"""Gets a marked line, and returns what to pass on in its place."""


class Lane:
    def __init__(self, source: int, sink: int, marks: tuple[bytes, ...]) -> None:
        self._source, self._sink, self._marks = source, sink, marks
        self._writing = threading.Lock()
        self._inserted: deque[bytes] = deque()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._is_mid_line = False
        self.is_open = True
        """Whether the sink still takes what is written."""
        self.is_waiting = False
        self.blocks = 0
        """With `is_waiting`, tells an idle source from a slow sink."""

    def start(
        self, inspect: Inspect, ended: Callable[[], object], broken: Callable[[], object]
    ) -> None:
        """`ended` is called at the source's end, and `broken` when the sink's reader has gone."""
        self._broken = broken

        def relay() -> None:
            try:
                self._relay(inspect)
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

    def _relay(self, inspect: Inspect) -> None:
        unfinished: list[bytes] = []
        while block := self._read():
            if not (end := block.rfind(b"\n") + 1):
                unfinished.append(block)
                continue
            self._pass_on(b"".join((*unfinished, block[:end])), inspect)
            unfinished = [block[end:]]
        self._pass_on(b"".join(unfinished), inspect)

    def _pass_on(self, lines: bytes, inspect: Inspect) -> None:
        marked: dict[int, int] = {}
        for mark in self._marks:
            end = 0
            while (hit := lines.find(mark, end)) >= 0:
                end = marked[lines.rfind(b"\n", 0, hit) + 1] = lines.find(b"\n", hit) + 1 or len(
                    lines
                )
        done = 0
        for start, end in sorted(marked.items()):
            if start > done:
                self._write(lines[done:start])
            self._write(inspect(lines[start:end]))
            done = end
        if done < len(lines):
            self._write(lines[done:])

    def _read(self) -> bytes:
        self.is_waiting = True
        try:
            while True:
                try:
                    return os.read(self._source, BLOCK_BYTES)
                except BlockingIOError:  # an editor may hand over a non-blocking descriptor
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
                self.is_open = False  # the source is still read, for the last of its costs
                self._broken()
