"""The process that hydra starts: it stays connected until it is told to stop."""

import asyncio
import logging
import os
import signal
import sys
from typing import NoReturn

from websockets.exceptions import WebSocketException

from hydra_budgeter.guard import logs
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.hydra.link import Link
from hydra_budgeter.hydra.websocket import dial
from hydra_budgeter.hydra.wire import CallError, Wire
from hydra_budgeter.store.run_file import HYDRA
from hydra_budgeter.version import __version__

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.05
LONGEST_RETRY_SECONDS = 5.0
SAVE_SECONDS = 0.45
_STEADY_SECONDS = 5.0
"""A connection that lasted this long starts the backoff afresh."""


def run(home: Home, endpoint: Endpoint) -> NoReturn:
    logs.start()
    logs.hide(endpoint.token)
    log.info("hydra-budgeter %s, for %s.", __version__, home.path)
    asyncio.new_event_loop().run_until_complete(_serve(home, endpoint))
    sys.stderr.flush()
    os._exit(0)  # a thread that is stuck on a disk or a socket must not delay the exit


async def _serve(home: Home, endpoint: Endpoint) -> None:
    guard = Guard(home, HYDRA)
    await guard.start()
    work = asyncio.create_task(stay_connected(guard, endpoint))
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, work.cancel)
    await asyncio.wait([work])
    await guard.stop(SAVE_SECONDS)
    if not work.cancelled():
        work.result()
    log.info("Stopped.")


async def stay_connected(guard: Guard, endpoint: Endpoint) -> NoReturn:
    loop = asyncio.get_running_loop()
    pause_seconds, last_reason = FIRST_RETRY_SECONDS, ""
    while True:
        started = loop.time()
        reason = await _connect(guard, endpoint)
        if loop.time() - started > _STEADY_SECONDS:
            pause_seconds, last_reason = FIRST_RETRY_SECONDS, ""
        if reason != last_reason:
            log.warning("%s Retrying.", last_reason := reason)
        await asyncio.sleep(pause_seconds)
        pause_seconds = min(2 * pause_seconds, LONGEST_RETRY_SECONDS)


async def _connect(guard: Guard, endpoint: Endpoint) -> str:
    """Serve one connection, and say why it ended."""
    if not guard.run_file.claim():
        return "Another guard is running in this home, and two would count every charge twice."
    try:
        await Link(guard, Wire(await dial(endpoint)), endpoint).serve()
        reason = "the connection closed"
    except (OSError, ValueError, WebSocketException, CallError) as error:
        reason = str(error) or type(error).__name__
    # An orphan of a dead daemon must not keep the next daemon's guard out.
    guard.is_connected = False
    await guard.sync()
    guard.run_file.release()
    return f"Not connected to hydra, so its sessions are unguarded: {reason}."
