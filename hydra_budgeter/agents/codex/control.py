"""Ends a turn in Codex's screen, through the server that runs it. No answer of a hook does that."""

import json
import os
import time
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING

from hydra_budgeter.acp.shapes import list_at, member, text_at
from hydra_budgeter.agents.codex.log import own_folder
from hydra_budgeter.agents.common.hooks import HOOK_NAME, HookContext
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.version import __version__

if TYPE_CHECKING:
    from websockets.sync.client import ClientConnection

_SOCKET = "app-server-control/app-server-control.sock"
_PATIENCE_SECONDS = 10.0


class Server:
    """A connection to the server of one Codex home. All its requests together have a deadline."""

    def __init__(self, connection: "ClientConnection") -> None:
        self._connection, self._numbers = connection, count(1)
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        self.ask("initialize", clientInfo={"name": HOOK_NAME, "version": __version__})

    def ask(self, method: str, **params: object) -> object:
        """Gives the result, or None if the server answers with an error."""
        number = next(self._numbers)
        self._connection.send(json.dumps({"id": number, "method": method, "params": params}))
        while (seconds_left := self._deadline - time.monotonic()) > 0:
            frame = json.loads(self._connection.recv(seconds_left))
            if member(frame, "id") == number and not member(frame, "method"):
                return member(frame, "result")
        raise TimeoutError

    def threads_at_work(self, session: str) -> list[str]:
        """The threads of one session that have a turn in this server, with its own first."""
        loaded = list_at(self.ask("thread/loaded/list"), "data")
        threads = (member(self.ask("thread/read", threadId=each), "thread") for each in loaded)
        at_work = [
            text_at(thread, "id")
            for thread in threads
            if session in (text_at(thread, "sessionId"), text_at(thread, "id"))
            and text_at(thread, "status", "type") == "active"
        ]
        return sorted(at_work, key=lambda thread: thread != session)

    def latest_turn(self, thread: str) -> str:
        page = self.ask("thread/turns/list", threadId=thread, limit=1, itemsView="notLoaded")
        return next((text_at(turn, "id") for turn in list_at(page, "data")), "")

    def interrupt(self, thread: str, turn: str) -> bool:
        return self.ask("turn/interrupt", threadId=thread, turnId=turn) is not None


def end_turn(hook: HookContext) -> bool:
    """False if the home has no server, or if another process runs this turn."""
    # Every command loads the adapters, and only this needs the library.
    from websockets.exceptions import WebSocketException
    from websockets.sync.client import unix_connect

    home = own_folder(LogLocation("", text_at(hook.hook_input, "cwd"), hook.environment))
    # A socket's path must be short, so Codex keeps only a link to it in its home.
    path = os.path.realpath(os.path.join(home, _SOCKET))
    session, turn = text_at(hook.hook_input, "session_id"), text_at(hook.hook_input, "turn_id")
    own_thread = text_at(hook.hook_input, "agent_id") or session
    with (
        suppress(OSError, ValueError, WebSocketException),
        unix_connect(path, compression=None, close_timeout=1) as connection,
    ):
        server = Server(connection)
        if own_thread not in (threads := server.threads_at_work(session)):
            return False
        for thread in (each for each in threads if each != own_thread):
            server.interrupt(thread, server.latest_turn(thread))
        # Codex kills a thread's hooks when it is interrupted, so this one's goes last.
        return server.interrupt(own_thread, turn)
    return False
