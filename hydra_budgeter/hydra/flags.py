"""Flags, in hydra's picker, the sessions that are cut off or have a prompt waiting."""

import asyncio
import logging
from urllib.parse import quote

from hydra_budgeter.acp.shapes import Json, list_at, text_at
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.hydra.wire import CallError, Wire
from hydra_budgeter.tasks import Tasks

log = logging.getLogger(__name__)

CUT_OFF, WAITING = "budget-cut-off", "budget-waiting"


class Flags:
    """Sets and clears hydra's attention flags. A daemon without them rejects the calls."""

    def __init__(self, wire: Wire, endpoint: Endpoint, tasks: Tasks) -> None:
        self._wire, self._endpoint, self._tasks = wire, endpoint, tasks
        self._raised: set[tuple[str, str]] = set()
        self._in_order = asyncio.Lock()

    def show(self, session_id: str, reason: str, text: str) -> None:
        self._raised.add((session_id, reason))
        self._tasks.spawn(self._call("set", session_id, reason, {"payload": {"message": text}}))

    def clear(self, session_id: str, reason: str) -> None:
        if (session_id, reason) in self._raised:
            self._raised.remove((session_id, reason))
            self._tasks.spawn(self._call("clear", session_id, reason, {}))

    async def clear_stale(self) -> None:
        """Clears the flags that an earlier connection left, as hydra keeps them over a restart."""
        path = f"/v1/sessions/attention?source={quote(self._endpoint.name, safe='')}"
        try:
            body = await asyncio.to_thread(self._endpoint.request, path)
        except RestError as error:
            log.debug("%s", error)
            return
        for flag in list_at(body, "flags"):
            if (stale := (text_at(flag, "sessionId"), text_at(flag, "reason"))) not in self._raised:
                await self._call("clear", *stale, {})

    async def _call(self, verb: str, session_id: str, reason: str, more: Json) -> None:
        params: Json = {"sessionId": session_id, "reason": reason, **more}
        try:
            async with self._in_order:
                await self._wire.call(f"hydra-acp/attention/{verb}", params)
        except CallError as error:
            log.debug("%s", error)
