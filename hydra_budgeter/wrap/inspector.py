"""Takes the lines that a relay picks out to the event loop, and brings back what to pass on."""

import asyncio
import json
import logging
import queue
import re
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from hydra_budgeter.acp.frames import Detail, Frame, outline_of, read_frame
from hydra_budgeter.acp.shapes import Json, member
from hydra_budgeter.agents.common.acp_messages import GATED
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.relay import MAX_LINE_BYTES

log = logging.getLogger(__name__)

Passed = list[Json] | None
"""None passes a message on byte for byte. A list is sent in its place."""


class Arrival(NamedTuple):
    """How a message came."""

    line: bytes
    """The message's bytes. They are empty for one in a batch, which has no line of its own."""
    is_unusual: bool
    """It was in a batch, or could be read only in part."""


Handler = Callable[[Json, Arrival], Awaitable[Passed]]

INVALID_REQUEST = -32600
_MAX_OWED = 64
_NAMES_A_PROMPT = re.compile(
    rb'"method"\s*:\s*"(?:%s)"' % "|".join(GATED).replace("/", r"\\?/").encode()
).search


def encoded(message: Json) -> bytes:
    return json.dumps({"jsonrpc": "2.0", **message}, separators=(",", ":")).encode() + b"\n"


class Inspector:
    """Hands one direction's messages to a handler. `inspect` blocks the relay's thread."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, tasks: Tasks, handle: Handler, edits_updates: bool
    ) -> None:
        self._loop, self._tasks, self._handle = loop, tasks, handle
        self._edits_updates = edits_updates
        self._verdicts: queue.SimpleQueue[Passed] = queue.SimpleQueue()
        self._owed = 0

    def inspect(self, line: bytes) -> bytes:
        return self._inspect(line, read_frame(line))

    def too_long(self, start: bytes) -> bool:
        """Whether to pass on a line that is too long to hold, of which this is the start."""
        frame = outline_of(start, is_start=True)
        if isinstance(frame.body, dict):
            self._inspect(b"", frame)
        return True

    def _inspect(self, line: bytes, frame: Frame) -> bytes:
        is_batch = isinstance(frame.body, list)
        items = frame.body if isinstance(frame.body, list) else [frame.body]
        arrival = Arrival(b"" if is_batch else line, is_batch or frame.detail is not Detail.WHOLE)
        verdicts = [self._judge(item, arrival) for item in items]
        if all(verdict is None for verdict in verdicts):
            return line
        passed: list[object] = []
        for item, verdict in zip(items, verdicts, strict=True):
            passed += [item] if verdict is None else verdict
        if frame.detail is not Detail.WHOLE:
            return self._without_editing(line, passed)
        if not is_batch:
            messages = verdicts[0] or []
            return b"".join(line if each is frame.body else encoded(each) for each in messages)
        return json.dumps(passed, separators=(",", ":")).encode() + b"\n" if passed else b""

    def _without_editing(self, line: bytes, passed: list[object]) -> bytes:
        """Decides about a line that has to change, but can't be encoded again from its outline."""
        return line

    def _judge(self, message: object, arrival: Arrival) -> Passed:
        if not isinstance(message, dict):
            return None
        work = self._verdict(message, arrival)
        self._loop.call_soon_threadsafe(self._tasks.spawn, work)
        self._owed += 1
        # An update need not wait for its verdict: the result that follows it will.
        # In version 2 of the protocol, a change of state takes the place of that result.
        kind = member(message, "params", "update", "sessionUpdate")
        is_update = message.get("method") == "session/update" and kind != "state_update"
        can_go_ahead = is_update and not self._edits_updates
        if can_go_ahead and self._owed < _MAX_OWED:
            return None
        verdicts = [self._verdicts.get() for _ in range(self._owed)]
        self._owed = 0
        return verdicts[-1]

    async def _verdict(self, message: Json, arrival: Arrival) -> None:
        try:
            self._verdicts.put(await self._handle(message, arrival))
        except Exception:
            log.exception("Internal error; the message is passed on.")
            self._verdicts.put(None)


class ClientInspector(Inspector):
    """Inspects the client's lines, and lets no prompt pass that has not been judged."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        tasks: Tasks,
        handle: Handler,
        to_client: Callable[[bytes], None],
    ) -> None:
        super().__init__(loop, tasks, handle, edits_updates=False)
        self._to_client = to_client

    def inspect(self, line: bytes) -> bytes:
        frame = read_frame(line)
        # An agent's parser may be more lenient than Python's, and take it for a prompt.
        is_broken_prompt = frame.detail is Detail.NOTHING and _NAMES_A_PROMPT(line)
        if is_broken_prompt or frame.detail is Detail.START:
            self._reject(frame.body, "The budgeter can't read this message, so it was not sent.")
            return b""
        if frame.detail is Detail.OUTLINE and isinstance(frame.body, list):
            # If one were admitted and one refused, the batch could not be put together again.
            prompts = [each for each in frame.body if member(each, "method") in GATED]
            if len(prompts) > 1:
                return self._without_editing(line, frame.body)
        return self._inspect(line, frame)

    def too_long(self, start: bytes) -> bool:
        reason = f"The budgeter takes no message of over {MAX_LINE_BYTES // 2**20} MB."
        self._reject(outline_of(start, is_start=True).body, reason)
        return False

    def _without_editing(self, line: bytes, passed: list[object]) -> bytes:
        for message in passed:
            if member(message, "id") is not None:
                self._reject(message, "This was not sent: its batch is too large or deep to split.")
        return b""

    def _reject(self, message: object, reason: str) -> None:
        log.warning("%s", reason)
        error = {"code": INVALID_REQUEST, "message": reason}
        self._to_client(encoded({"id": member(message, "id"), "error": error}))
