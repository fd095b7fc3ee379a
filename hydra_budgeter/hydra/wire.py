"""JSON-RPC over the daemon's WebSocket."""

import asyncio
import itertools
import json
import logging
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from hydra_budgeter.acp.frames import read_frame
from hydra_budgeter.acp.shapes import Json, member, text_at
from hydra_budgeter.hydra.endpoint import Endpoint

log = logging.getLogger(__name__)

PREFIX = "hydra-acp/"
METHOD_NOT_FOUND = -32601
CALL_SECONDS = 2.0
MAX_FRAME_BYTES = 2**30
OPEN_SECONDS = 10.0
_CLOSE_SECONDS = 0.1

# Nearly every frame is a streamed chunk or a queue notice. These are dropped unparsed, and any
# that is spelled another way is just parsed.
_IS_NOISE = re.compile(
    rb'\{"jsonrpc":"2\.0","method":"(?:hydra-acp/prompt_queue/|session/update","params":'
    rb'\{"sessionId":"[^"]*","update":\{"sessionUpdate":"(?:agent_|user_|tool_|plan))'
).match

Handler = Callable[[str, object, object], Awaitable[None]]
"""Gets the method without hydra's prefix, the params, and the id if an answer is owed."""


class CallError(Exception):
    """A call that failed, or got no answer."""

    def __init__(self, reason: str, code: object = None) -> None:
        super().__init__(reason)
        self.code = code


def dial(endpoint: Endpoint) -> connect:
    """Connects with no proxy, and no pings: hanging up on a busy daemon would admit its prompts."""
    return connect(
        endpoint.ws_url,
        subprotocols=[Subprotocol("acp.v1"), Subprotocol(f"hydra-acp-token.{endpoint.token}")],
        proxy=None,
        compression=None,
        max_size=MAX_FRAME_BYTES,
        open_timeout=OPEN_SECONDS,
        ping_interval=None,
        close_timeout=_CLOSE_SECONDS,
    )


class Wire:
    """Matches answers to calls, and hands on everything else."""

    def __init__(self, socket: ClientConnection) -> None:
        self._socket = socket
        self._ids = itertools.count(1)
        self._waiting: dict[int, asyncio.Future[Json]] = {}
        self._unprefixed: set[str] = set()

    async def read(self, handle: Handler) -> None:
        """Reads until the socket closes. A call made by `handle` would never get its answer."""
        try:
            while True:
                frame = await self._socket.recv(decode=False)
                if not _IS_NOISE(frame):
                    await self._dispatch(frame, handle)
        except ConnectionClosed:
            return
        finally:
            for reply in self._waiting.values():
                if not reply.done():
                    reply.set_result({"error": {"message": "the connection closed"}})

    async def _dispatch(self, frame: bytes, handle: Handler) -> None:
        try:
            message = read_frame(frame).body
            if not isinstance(message, dict):
                log.warning("A frame of %d bytes from hydra is no JSON-RPC message.", len(frame))
            elif method := text_at(message, "method"):
                await handle(method.removeprefix(PREFIX), message.get("params"), message.get("id"))
            elif isinstance(number := message.get("id"), int):
                reply = self._waiting.get(number)
                if reply and not reply.done():
                    reply.set_result(message)
        except Exception:
            # To give up reading would close the socket, and so admit every prompt.
            log.exception("Internal error; the guard carries on.")

    async def call(
        self, method: str, params: Json, timeout_seconds: float | None = CALL_SECONDS
    ) -> object:
        """Tries again without hydra's prefix, which an older daemon's methods lack."""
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

    async def notify(self, method: str, params: Json) -> None:
        await self._send({"method": method, "params": params})

    async def answer(self, request_id: object, result: Json) -> None:
        await self._send({"id": request_id, "result": result})

    async def decline(self, request_id: object) -> None:
        error = {"code": METHOD_NOT_FOUND, "message": "Method not found"}
        await self._send({"id": request_id, "error": error})

    async def drain(self) -> None:
        """Return once all that the daemon had sent before this call has been handled."""
        # The daemon has no such method, and its error arrives after all that it has sent before.
        with suppress(CallError):
            await self._call("_budgeter/ping", {}, CALL_SECONDS)

    async def _call(self, method: str, params: Json, timeout_seconds: float | None) -> object:
        number = next(self._ids)
        reply = self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout_seconds):
                if not await self._send({"id": number, "method": method, "params": params}):
                    raise CallError(f"{method}: the connection closed")
                message = await reply
        except TimeoutError:
            raise CallError(f"{method}: no answer") from None
        finally:
            del self._waiting[number]
        if error := message.get("error"):
            raise CallError(f"{method}: {text_at(error, 'message')}", member(error, "code"))
        return message.get("result")

    async def _send(self, message: Json) -> bool:
        try:
            await self._socket.send(json.dumps({"jsonrpc": "2.0", **message}))
        except ConnectionClosed:
            return False
        return True
