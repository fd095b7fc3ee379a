"""The guard's process: an agent's first hook starts it, and it ends with that agent."""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import NoReturn

from hydra_budgeter import agents, logs
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import wire
from hydra_budgeter.hooks.hooked import Hooked
from hydra_budgeter.hooks.starter import Starter

LOOK_SECONDS = 0.2
"""How often it looks whether it is still needed."""
_REQUEST_SECONDS = 5.0


class Server:
    """Answers the hooks of one agent's process."""

    def __init__(self, hooked: Hooked, agent: Starter, path: Path, inode: int) -> None:
        self._hooked, self._agent, self._path, self._inode = hooked, agent, path, inode
        self._asking = 0
        self._is_told_to_end = False

    async def serve(self, listener: socket.socket) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._end)
        await self._hooked.start()
        server = await asyncio.start_unix_server(self._answer, sock=listener)
        # The hook that started it is queued, and is answered even if this guard is not needed.
        await asyncio.sleep(LOOK_SECONDS)
        while self._asking or self._is_needed():
            await self._hooked.let_go_of_idle_sessions()
            await asyncio.sleep(LOOK_SECONDS)
        await self._hooked.let_go_of_all()
        with suppress(OSError):
            if self._has_its_socket():
                self._path.unlink()
        server.close()
        await self._hooked.stop()

    def _end(self) -> None:
        self._is_told_to_end = True

    def _is_needed(self) -> bool:
        is_wanted = not (self._is_told_to_end or self._hooked.is_idle)
        return is_wanted and self._agent.is_alive() and self._has_its_socket()

    def _has_its_socket(self) -> bool:
        with suppress(OSError):
            return self._path.stat().st_ino == self._inode
        return False

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._asking += 1
        try:
            with closing(writer), suppress(OSError):
                if line := await asyncio.wait_for(reader.readline(), _REQUEST_SECONDS):
                    reply = await self._reply_to(wire.HookRequest(**json.loads(line)))
                    writer.write(wire.encoded(reply))
        finally:
            self._asking -= 1

    async def _reply_to(self, request: wire.HookRequest) -> wire.Reply:
        if request.event:
            return await self._hooked.reply_to(request)
        if not self._agent.is_alive():
            await self._hooked.let_go_of_all()
        await self._hooked.settle()
        return wire.Reply()


async def _serve(agent: str, agent_pid: str, descriptor: str, path: str, inode: str) -> None:
    hooked = Hooked(Home.find(), agents.named(agent))
    server = Server(hooked, Starter(int(agent_pid)), Path(path), int(inode))
    await server.serve(socket.socket(fileno=int(descriptor)))


def main() -> NoReturn:
    logs.start(f"%(asctime)s {sys.argv[1]}[{sys.argv[2]}] %(levelname)s")
    asyncio.new_event_loop().run_until_complete(_serve(*sys.argv[1:]))
    logging.shutdown()
    # A thread that is stuck on a disk or a socket must not delay the exit.
    os._exit(0)


if __name__ == "__main__":
    main()
