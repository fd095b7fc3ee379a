"""JSON-RPC over the daemon's WebSocket."""

import asyncio
import itertools
import json
import logging
import re
from collections.abc import Callable

from hydra_budgeter.core.counting import member, text_at
from hydra_budgeter.guard.acp import Json
from hydra_budgeter.hydra.websocket import Socket

log = logging.getLogger(__name__)

PREFIX = "hydra-acp/"
METHOD_NOT_FOUND = -32601
CALL_SECONDS = 2.0
_STREAM_CHUNKS, _STREAM_REST_SECONDS = 8, 0.005
"""A stream is read in batches: waking for each chunk takes the CPU from the daemon."""

# Nearly every frame is a streamed chunk or a queue notice. These are dropped unparsed;
# any that is spelled another way is just parsed.
_IS_NOISE = re.compile(
    rb'\{"jsonrpc":"2\.0","method":"(?:hydra-acp/prompt_queue/|session/update","params":'
    rb'\{"sessionId":"[^"]*","update":\{"sessionUpdate":"(?:agent_|user_|tool_|plan))'
).match
_REQUEST_ID = re.compile(rb'"id":\s*("[^"\\]*"|\d+)')
_dumps = json.JSONEncoder(separators=(",", ":")).encode

Handler = Callable[[str, object, object], None]
"""Gets the method without hydra's prefix, the params, and the id if an answer is owed."""


class CallError(Exception):
    def __init__(self, reason: str, code: object = None) -> None:
        super().__init__(reason)
        self.code = code


class Wire:
    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._ids = itertools.count(1)
        self._waiting: dict[int, asyncio.Future[Json]] = {}
        self._unprefixed: set[str] = set()

    async def read(self, handle: Handler) -> None:
        """Until the socket closes. `handle` must not wait, as its own calls are answered here."""

        chunks = 0

        def take(frame: bytes) -> None:
            nonlocal chunks
            if _IS_NOISE(frame):
                chunks += 1
                if chunks % _STREAM_CHUNKS == 0:
                    self._socket.rest(_STREAM_REST_SECONDS)
                return
            chunks = 0
            try:
                self._dispatch(frame, handle)
            except Exception:  # which would close the socket, and so admit every prompt
                log.exception("Internal error; the guard carries on.")

        self._socket.on_message = take
        await asyncio.shield(self._socket.closed)
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_result({"error": {"message": "the connection closed"}})

    def _dispatch(self, frame: bytes, handle: Handler) -> None:
        try:
            message = json.loads(frame.decode(errors="replace"))
        except (ValueError, RecursionError):
            message = _salvage(frame)
        if not isinstance(message, dict):
            return
        request_id = message.get("id")
        if method := text_at(message, "method"):
            handle(method.removeprefix(PREFIX), message.get("params"), request_id)
        elif isinstance(request_id, int):
            reply = self._waiting.get(request_id)
            if reply and not reply.done():
                reply.set_result(message)

    async def call(
        self, method: str, params: Json, timeout_seconds: float = CALL_SECONDS
    ) -> object:
        """An older daemon has hydra's own methods without their prefix."""
        if method in self._unprefixed:
            method = method.removeprefix(PREFIX)
        try:
            return await self._call(method, params, timeout_seconds)
        except CallError as error:
            if error.code != METHOD_NOT_FOUND or not method.startswith(PREFIX):
                raise
        result = await self._call(method.removeprefix(PREFIX), params, timeout_seconds)
        self._unprefixed.add(method)
        return result

    def notify(self, method: str, params: Json) -> None:
        self._send({"method": method, "params": params})

    def answer(self, request_id: object, result: Json) -> None:
        self._send({"id": request_id, "result": result})

    def decline(self, request_id: object) -> None:
        error = {"code": METHOD_NOT_FOUND, "message": "Method not found"}
        self._send({"id": request_id, "error": error})

    async def drain(self) -> None:
        """Return once all that the daemon had sent before this call has been handled."""
        await self._socket.ping(CALL_SECONDS)

    def close(self) -> None:
        self._socket.close()

    async def _call(self, method: str, params: Json, timeout_seconds: float) -> object:
        number = next(self._ids)
        reply = self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout_seconds):
                if not self._send({"id": number, "method": method, "params": params}):
                    raise CallError(f"{method}: the connection closed")
                message = await reply
        except TimeoutError:
            raise CallError(f"{method}: no answer") from None
        finally:
            del self._waiting[number]
        if error := message.get("error"):
            raise CallError(f"{method}: {text_at(error, 'message')}", member(error, "code"))
        return message.get("result")

    def _send(self, message: Json) -> bool:
        return self._socket.send(_dumps({"jsonrpc": "2.0", **message}).encode())


def _salvage(frame: bytes) -> Json | None:
    """Enough of a request that Python can't parse, such as a deeply nested one, to answer it."""
    log.warning("A frame of %d bytes from hydra could not be parsed.", len(frame))
    head = frame[:1024].partition(b'"envelope"')[0].decode(errors="replace")
    request_id = _REQUEST_ID.search(head.partition('"params"')[0].encode())
    fields = re.findall(r'"(method|phase|sessionId)":\s*"([^"\\]*)"', head)
    if not request_id or not fields:
        return None
    return {"id": json.loads(request_id[1]), "method": fields[0][1], "params": dict(fields[1:])}
