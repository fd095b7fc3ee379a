"""Looks host names up without the event loop's shared threads.

A lookup can't be cancelled, and behind a dropped VPN takes many seconds. In the shared threads,
lookups would pile up in front of the work that local budgets need, and keep the process from
exiting.
"""

import asyncio
import socket
import threading
from concurrent.futures import Future
from typing import Any

_running: dict[tuple[object, ...], Future[Any]] = {}


def use_in_running_loop() -> None:
    """The client opens its connections through the loop, and has no setting for a resolver."""
    asyncio.get_running_loop().getaddrinfo = _look_up  # type: ignore[method-assign]


async def _look_up(host: Any, port: Any, **hints: int) -> Any:
    """One thread for each name, however many connections wait for it."""
    question = host, port, *hints.items()
    if (answer := _running.get(question)) is None:
        answer = _running[question] = Future()
        # Now one caller's timeout can't cancel it for the others.
        answer.set_running_or_notify_cancel()

        def ask() -> None:
            try:
                answer.set_result(socket.getaddrinfo(host, port, **hints))
            except Exception as error:
                answer.set_exception(error)
            finally:
                del _running[question]

        threading.Thread(target=ask, daemon=True).start()
    return await asyncio.wrap_future(answer)
