"""A running guard's part in a team: the heartbeat, and what it says when the server is away."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import parse_qs, unquote, urlsplit

from hydra_budgeter.core.decisions import Effect
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.guard import logs
from hydra_budgeter.guard.team import GATE_SECONDS, PATIENT_SECONDS, Team
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.team.heard import write_heard
from hydra_budgeter.store.team.server import ServerError

log = logging.getLogger(__name__)

RUNNING_SECONDS = 0.3
"""Between heartbeats while a turn runs: it bounds how late another machine's spend cuts it off."""
IDLE_SECONDS = 2.0
_GATHER_SECONDS = 0.02
_LEAVE_SECONDS = 0.1


class TeamLink:
    def __init__(
        self, home: Home, url: str, ledger: Ledger, carry: Callable[[list[Effect]], None]
    ) -> None:
        parts = urlsplit(url)
        for secret in (parts.password or "", *parse_qs(parts.query).get("password", ())):
            logs.hide(secret)
            logs.hide(unquote(secret))
        self.team = Team(url, ledger, carry)
        self._home, self._ledger = home, ledger
        self._is_due = asyncio.Event()
        self._failures = 0

    @property
    def problem(self) -> str:
        """One slow heartbeat is no news, but one prompt that was decided without the server is."""
        reason = self.team.gate_failure or (self.team.failure if self._failures > 1 else "")
        return f"The team's server can't be used: {reason}." if reason else ""

    def publish_soon(self) -> None:
        self._is_due.set()

    async def keep_up(self, changed: Callable[[], None]) -> None:
        saved = None
        while True:
            self._is_due.clear()
            problem = self.problem
            try:
                await self.team.beat()
                if saved is None or self._failures or self.team.gate_failure:
                    is_quick = await self.team.server.warm(PATIENT_SECONDS) < GATE_SECONDS
                    self.team.gate_failure = "" if is_quick else self.team.gate_failure
                self._failures = 0
            except ServerError:
                self._failures += 1
            except Exception:
                log.exception("Internal error with the team's server; the guard carries on.")
            if self.problem != problem:
                if not self.problem:
                    log.info("The team's server is back.")
                changed()
            heard = {key: each.settled() for key, each in self._ledger.heard.items()}
            if heard != saved:
                await asyncio.to_thread(write_heard, self._home, saved := heard, now_ms())
                changed()
            is_running = self._failures or any(s.turn for s in self._ledger.sessions.values())
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    self._is_due.wait(), RUNNING_SECONDS if is_running else IDLE_SECONDS
                )
                await asyncio.sleep(RUNNING_SECONDS if self._failures else _GATHER_SECONDS)

    async def leave(self) -> None:
        """Deliver the last totals and end the leases, if that is quick."""
        with suppress(ServerError):
            await self.team.beat(GATE_SECONDS)
        writing = asyncio.to_thread(write_heard, self._home, dict(self._ledger.heard), now_ms())
        await asyncio.wait([asyncio.ensure_future(writing)], timeout=_LEAVE_SECONDS)
        await self.team.server.close()
