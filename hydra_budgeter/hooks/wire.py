"""What a hook and its guard say to each other: one line of JSON each way, on a Unix socket.

Until its reply is ready, the guard sends an empty line each second, to show that it is not stuck.
If a prompt has to wait, a further reply comes first and says so. Hanging up withdraws that prompt.
"""

import json
import os
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.home import HYDRAS_AGENT, WRAPPED_AGENT, Home

_SETTLE_SECONDS = 0.5


class HookRequest(NamedTuple):
    """What the guard needs of a hook. One without an event asks the guard to save its counts."""

    event: str = ""
    session: str = ""
    folder: str = ""
    log: str = ""
    subagent: str = ""
    model: str = ""
    opening: str = ""
    """The first few characters of its prompt, which tell a person's from the agent's own."""
    has_no_log: bool = False
    """Its input has null for `transcript_path`."""
    is_aside: bool = False
    """It is of a thread that runs beside a session and has no log, as one that writes a title."""
    details: Mapping[str, object] = {}
    """The small parts of the hook's input, for the agent's adapter to read."""
    agent: str = ""
    parent_pid: int = 0
    environment: Mapping[str, str] = {}
    """The hook's, which says where its agent's log is."""
    held_ms: int = 0
    """Set if the hook has been holding a tool call since this time."""
    wait_ms: int = 0
    """How long the hook can keep a prompt waiting before its agent would pass it over."""
    knows_timeout: bool = False
    """Its command line says how long the agent waits for it."""

    @property
    def has_host(self) -> bool:
        """Whether hydra or `wrap` has started its agent."""
        return bool(self.environment.get(HYDRAS_AGENT) or self.environment.get(WRAPPED_AGENT))

    @property
    def is_left_to_host(self) -> bool:
        """These may come before the host's guard has claimed the session, or after it has left."""
        return self.has_host and (self.is_aside or self.event in ("SessionStart", "SessionEnd"))


class Reply(NamedTuple):
    """The guard's word. With nothing in it, the agent goes on."""

    told: str = ""
    refusal: str = ""
    stop: str = ""
    is_held: bool = False
    """The agent would not obey the stop. The hook keeps it waiting, and asks again."""
    is_waiting: bool = False
    """The prompt waits for room, and its verdict is still to come. `told` may say why."""
    is_for_another_agent: bool = False
    """That agent has found the hook in settings that it shares, and has hooks of its own."""


def encoded(message: HookRequest | Reply) -> bytes:
    return json.dumps(message._asdict()).encode() + b"\n"


@contextmanager
def within(folder: Path) -> Iterator[None]:
    """A socket's path may be only about a hundred bytes, so it is used from inside its folder."""
    before = None
    with suppress(OSError):
        before = os.open(".", os.O_RDONLY)
    try:
        os.chdir(folder)
        yield
    finally:
        if before is not None:
            os.fchdir(before)
            os.close(before)


def dial(path: Path, seconds: float) -> socket.socket | None:
    """None if no guard listens there. It changes this process's folder for a moment."""
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(seconds)
    try:
        with within(path.parent):
            connection.connect(path.name)
    except OSError:
        connection.close()
        return None
    return connection


def settle(home: Home) -> None:
    """Have the terminals' guard charge and save what its logs hold now, unless it is stuck."""
    deadline, asked = time.monotonic() + _SETTLE_SECONDS, []
    with suppress(OSError):
        for path in list(home.hook_sockets.iterdir()):
            if connection := dial(path, _SETTLE_SECONDS):
                asked.append(connection)
                with suppress(OSError):
                    connection.sendall(encoded(HookRequest()))
    for connection in asked:
        with connection, suppress(OSError):
            connection.settimeout(max(0, deadline - time.monotonic()))
            while connection.recv(1) == b"\n":
                connection.settimeout(max(0, deadline - time.monotonic()))
