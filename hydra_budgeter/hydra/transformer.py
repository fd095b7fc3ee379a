"""The process that hydra starts: it stays connected until it is told to stop."""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

from websockets.exceptions import WebSocketException

from hydra_budgeter import logs
from hydra_budgeter.core.session.context import UNDER_HYDRA
from hydra_budgeter.core.session.effects import Effect
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.hydra.link import Link
from hydra_budgeter.hydra.wire import CallError, Wire, dial
from hydra_budgeter.store import files
from hydra_budgeter.store.runs import HydraLock
from hydra_budgeter.version import __version__

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.05
LONGEST_RETRY_SECONDS = 5.0
TEAM_SECONDS = 2.0
"""How long the last charges may take to reach a team. hydra kills 3 s after it asks to stop."""
SAVE_SECONDS = 1.5
"""hydra follows its SIGTERM with SIGKILL after 3 s."""
_STEADY_SECONDS = 5.0
"""A connection that lasted this long starts the backoff afresh."""


def run(home: Home, endpoint: Endpoint) -> NoReturn:
    logs.start()
    logs.hide(endpoint.token)
    log.info("hydra-budgeter %s, for %s.", __version__, home.path)
    asyncio.new_event_loop().run_until_complete(_serve(home, endpoint))
    sys.stderr.flush()
    # A thread that is stuck on a disk or a socket must not delay the exit.
    os._exit(0)


async def _serve(home: Home, endpoint: Endpoint) -> None:
    transformer = Transformer(home, endpoint)
    # A folder must exist to be watched.
    with suppress(OSError):
        files.make_folder(home.sessions)
    await transformer.guard.start({home.sessions: transformer.folders_changed.set})
    work = asyncio.create_task(transformer.stay_connected())
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, work.cancel)
    await asyncio.wait([work])
    await transformer.guard.stop(SAVE_SECONDS, TEAM_SECONDS)
    if not work.cancelled():
        work.result()
    log.info("Stopped.")


class Transformer:
    """The guard's host, which outlives each connection to the daemon."""

    def __init__(self, home: Home, endpoint: Endpoint) -> None:
        self._endpoint, self._lock = endpoint, HydraLock(home)
        self._link: Link | None = None
        self.folders_changed = asyncio.Event()
        self.guard = Guard(home, self, UNDER_HYDRA)

    def carry_out(self, effect: Effect) -> None:
        if self._link:
            self._link.messages.carry_out(effect)

    def settings_changed(self) -> None:
        if self._link:
            self._link.follow_settings()

    async def stay_connected(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        pause_seconds, last_reason = FIRST_RETRY_SECONDS, ""
        while True:
            started = loop.time()
            reason = await self._connect()
            if loop.time() - started > _STEADY_SECONDS:
                pause_seconds, last_reason = FIRST_RETRY_SECONDS, ""
            if reason != last_reason:
                log.warning("%s Retrying.", last_reason := reason)
            await asyncio.sleep(pause_seconds)
            pause_seconds = min(2 * pause_seconds, LONGEST_RETRY_SECONDS)

    async def _connect(self) -> str:
        """Serve one connection, and say why it ended."""
        if not self._lock.claim():
            return "Another guard is running in this home, and two would count every charge twice."
        try:
            async with dial(self._endpoint) as socket:
                self._link = Link(self.guard, self, Wire(socket), self._endpoint)
                await self._link.serve(self.folders_changed)
            reason = "the connection closed"
        except (OSError, ValueError, MemoryError, WebSocketException, CallError) as error:
            reason = str(error) or type(error).__name__
        self._link = None
        await self.guard.set_connected(False)
        # An orphan of a dead daemon must not keep the next daemon's guard out.
        self._lock.release()
        return f"Not connected to hydra, so its sessions are unguarded: {reason}."
