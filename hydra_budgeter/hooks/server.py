"""The process of the terminals' guard. A hook starts it, and it ends soon after the last agent."""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import NoReturn

from hydra_budgeter import logs
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import wire
from hydra_budgeter.hooks.caller import Caller
from hydra_budgeter.hooks.hooked import Hooked

LINGER_SECONDS = 5.0
"""How long it stays without a session, for a script's next agent and for a log's last rows."""
_LOOK_SECONDS = 1.0
_ANSWER_SECONDS = 0.05
_REQUEST_SECONDS = 5.0
_MAX_REQUEST_BYTES = 16 * 2**20
_HEARTBEAT_SECONDS = 1.0


class Server:
    """Answers the hooks of all of a home's agents, each in a task of its own."""

    def __init__(self, hooked: Hooked, path: Path, inode: int) -> None:
        self._hooked, self._path, self._inode = hooked, path, inode
        self._started = asyncio.Event()
        self._asking, self._needed_at = 0, time.monotonic()
        self._told_to_end = asyncio.Event()

    async def serve(self, listener: socket.socket) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._told_to_end.set)
        server = await asyncio.start_unix_server(
            self._answer, sock=listener, limit=_MAX_REQUEST_BYTES
        )
        await self._hooked.start()
        self._started.set()
        self._needed_at = time.monotonic()
        while self._is_needed():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._told_to_end.wait(), _LOOK_SECONDS)
            self._hooked.let_go_of_finished_sessions()
        with suppress(OSError):
            if self._has_its_socket():
                self._path.unlink()
        # A hook that has connected is answered, also the one that started a guard without a socket.
        await asyncio.sleep(_ANSWER_SECONDS)
        while self._asking:
            await self._hooked.refuse_waiting_prompts()
            await asyncio.sleep(_ANSWER_SECONDS)
        server.close()
        await self._hooked.stop()

    def _is_needed(self) -> bool:
        if self._hooked.has_sessions:
            self._needed_at = time.monotonic()
        is_wanted = time.monotonic() < self._needed_at + LINGER_SECONDS
        return is_wanted and not self._told_to_end.is_set() and self._has_its_socket()

    def _has_its_socket(self) -> bool:
        with suppress(OSError):
            return self._path.stat().st_ino == self._inode
        return False

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._asking += 1
        try:
            with closing(writer), suppress(OSError):
                if line := await asyncio.wait_for(reader.readline(), _REQUEST_SECONDS):
                    request, caller = wire.HookRequest(**json.loads(line)), Caller(reader, writer)
                    reply = asyncio.create_task(self._reply_to(request, caller))
                    while not (await asyncio.wait([reply], timeout=_HEARTBEAT_SECONDS))[0]:
                        writer.write(b"\n")
                        await writer.drain()
                    caller.send(reply.result())
        finally:
            self._asking -= 1

    async def _reply_to(self, request: wire.HookRequest, caller: Caller) -> wire.Reply:
        await self._started.wait()
        if not request.event:
            await self._hooked.settle()
            return wire.Reply()
        self._needed_at = time.monotonic()
        return await self._hooked.reply_to(request, caller)


async def _serve(descriptor: str, path: str, inode: str) -> None:
    server = Server(Hooked(Home.find()), Path(path), int(inode))
    await server.serve(socket.socket(fileno=int(descriptor)))


def main() -> NoReturn:
    logs.start(f"%(asctime)s [{os.getpid()}] %(levelname)s")
    asyncio.new_event_loop().run_until_complete(_serve(*sys.argv[1:]))
    logging.shutdown()
    # A thread that is stuck on a disk or a socket must not delay the exit.
    os._exit(0)


if __name__ == "__main__":
    main()
