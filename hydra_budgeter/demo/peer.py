"""One side of a JSON-RPC conversation, over a socket or a pipe."""

import asyncio
import json
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import suppress
from typing import Any

from websockets.exceptions import ConnectionClosed

Json = dict[str, Any]
Handler = Callable[["Peer", str, Json], Awaitable[object]]
UNKNOWN_METHOD, UNKNOWN_SESSION, INTERNAL = -32601, -32001, -32603


class RpcError(Exception):
    """An error answer, received or to be sent."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class Peer:
    """The other end of one JSON-RPC connection."""

    def __init__(self, send: Callable[[str], Awaitable[object]], handle: Handler) -> None:
        self._send, self._handle = send, handle
        self._calls = 0
        self._waiting: dict[str, asyncio.Future[Json]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self.is_open = True
        self.name = ""
        """What it called itself in `initialize`."""
        self.transformer = ""
        self.intercepts: list[str] = []
        self.verbs: list[str] = []

    async def listen(self, frames: AsyncIterable[str | bytes]) -> None:
        with suppress(ConnectionClosed):
            async for frame in frames:
                message = json.loads(frame)
                if "method" in message:
                    task = asyncio.create_task(self._serve(message))
                    self._tasks.add(task)
                    task.add_done_callback(self._tasks.discard)
                elif (reply := self._waiting.pop(message["id"], None)) and not reply.done():
                    reply.set_result(message)
        self.is_open = False
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_result({"error": {"code": INTERNAL, "message": "connection closed"}})

    async def call(self, method: str, params: Json) -> Any:
        if not self.is_open:
            raise RpcError(INTERNAL, "connection closed")
        self._calls += 1
        request_id = f"r{self._calls}"
        reply = self._waiting[request_id] = asyncio.get_running_loop().create_future()
        await self._write(id=request_id, method=method, params=params)
        if error := (await reply).get("error"):
            raise RpcError(error["code"], error["message"])
        return reply.result()["result"]

    async def notify(self, method: str, params: Json) -> None:
        await self._write(method=method, params=params)

    async def _write(self, **message: object) -> None:
        with suppress(ConnectionClosed, OSError):
            await self._send(json.dumps({"jsonrpc": "2.0", **message}, separators=(",", ":")))

    async def _serve(self, message: Json) -> None:
        try:
            answer = {
                "result": await self._handle(self, message["method"], message.get("params", {}))
            }
        except RpcError as error:
            answer = {"error": {"code": error.code, "message": str(error)}}
        if "id" in message:
            await self._write(id=message["id"], **answer)
