"""A running guard's part in a team: the heartbeat, and what it says when the server is away."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import parse_qs, unquote, urlsplit

from hydra_budgeter import logs
from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.events import Clearance
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.session import Session
from hydra_budgeter.home import now_ms
from hydra_budgeter.team.server import ServerError
from hydra_budgeter.team.team import GATE_SECONDS, PATIENT_SECONDS, Team, unusable

log = logging.getLogger(__name__)

RUNNING_SECONDS = 0.3
"""Between heartbeats while a turn runs: it bounds how late another machine's spend cuts it off."""
IDLE_SECONDS = 2.0
_GATHER_SECONDS = 0.02


class TeamLink:
    """Asks the server about each prompt, and decides by TEAM_OFFLINE when it gets no answer."""

    def __init__(
        self,
        url: str,
        refuses_offline: bool,
        ledger: Ledger,
        refresh: Callable[[], Awaitable[None]],
    ) -> None:
        parts = urlsplit(url)
        for secret in (parts.password or "", *parse_qs(parts.query).get("password", ())):
            logs.hide(secret)
            logs.hide(unquote(secret))
        self.team = Team(url, ledger, refresh)
        self._ledger, self._refuses_offline = ledger, refuses_offline
        self._is_due = asyncio.Event()
        self._failures: list[str] = []
        """Why the last two heartbeats failed, if they did."""
        self._gate_failure = ""
        """Why a prompt was decided without the server, until the server is known to be quick."""

    @property
    def is_in_touch(self) -> bool:
        return not self._failures

    @property
    def problem(self) -> Message | None:
        """One slow heartbeat is no news, but one prompt that was decided without the server is."""
        reason = self._gate_failure or (self._failures[-1] if len(self._failures) > 1 else "")
        if not reason:
            return None
        how = "refuse prompts" if self._refuses_offline else "go by the last known total"
        fact, advice = unusable(reason)
        return Message(fact, f"Until it is back, shared budgets {how}. {advice}")

    async def clear(self, session: Session, needs_hold: bool) -> Clearance:
        accounts = session.accounts
        shared = [account for account in accounts if account.budget.is_shared]
        is_refused_anyway = any(each.is_exhausted for each in accounts if each not in shared)
        if not shared or is_refused_anyway:
            return Clearance()
        try:
            fits = await self.team.ask(session.key, shared, session.reserve_micro_cents, needs_hold)
        except ServerError as error:
            self._gate_failure = str(error)
            return Clearance(team_failure=str(error) if self._refuses_offline else "")
        self._gate_failure = ""
        return Clearance(fits_team=fits)

    async def claim(self, account: Account, what: str) -> bool:
        """True for the first of the team to ask. Offline, twice is better than never."""
        with suppress(ServerError):
            return await self.team.server.claim(account, what, now_ms(), PATIENT_SECONDS)
        return True

    def publish_soon(self) -> None:
        self._is_due.set()

    async def keep_up(self, heard: Callable[[], None]) -> None:
        """`heard` is called after each heartbeat, whether it got through or not."""
        is_warm = False
        while True:
            self._is_due.clear()
            had_problem = self.problem is not None
            try:
                await self.team.beat()
                if not is_warm or self._failures or self._gate_failure:
                    if await self.team.server.warm(PATIENT_SECONDS) < GATE_SECONDS:
                        self._gate_failure = ""
                    is_warm = True
                self._failures = []
            except ServerError as error:
                self._failures = [*self._failures[-1:], str(error)]
            except Exception:
                log.exception("Internal error with the team's server; the guard carries on.")
            if had_problem and self.problem is None:
                log.info("The team's server is back.")
            heard()
            await self._pause()

    async def _pause(self) -> None:
        is_busy = bool(self._failures or self._ledger.running)
        longest_seconds = RUNNING_SECONDS if is_busy else IDLE_SECONDS
        with suppress(TimeoutError):
            await asyncio.wait_for(self._is_due.wait(), longest_seconds)
            await asyncio.sleep(RUNNING_SECONDS if self._failures else _GATHER_SECONDS)

    async def leave(self) -> None:
        """Deliver the last totals and end the leases, if that is quick."""
        with suppress(ServerError):
            await self.team.beat(GATE_SECONDS)
        await self.team.server.close()
