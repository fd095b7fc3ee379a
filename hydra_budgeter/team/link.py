"""A running guard's part in a team: the heartbeat, and what it does when the server is away."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.team_rows import Delivered
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.session.events import GateChecks
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.team.connection import TOO_SLOW, ServerError
from hydra_budgeter.team.diagnostics import unusable
from hydra_budgeter.team.naming import event_id
from hydra_budgeter.team.server import PATIENT_SECONDS
from hydra_budgeter.team.team import GATE_SECONDS, Team

log = logging.getLogger(__name__)

RUNNING_SECONDS = 0.3
"""The pause between heartbeats during a turn, and so the delay in seeing other machines' spend."""
IDLE_SECONDS = 2.0
_GATHER_SECONDS = 0.02


class TeamLink:
    """Asks the server about each prompt, and decides by TEAM_OFFLINE when it gets no answer."""

    def __init__(self, team: Team, ledger: Ledger) -> None:
        self.team, self._ledger = team, ledger
        team.events.go_back_for_alerts(team.now_ms())
        self.refuses_offline = False
        self._is_due, self._has_tried = asyncio.Event(), asyncio.Event()
        self._failures: list[str] = []
        """Why the last two heartbeats failed, if they did."""
        self._gate_failure = ""
        """Why a prompt was decided without the server. Cleared once the server answers in time."""

    @property
    def is_in_touch(self) -> bool:
        return self.team.has_answered and not self._failures

    @property
    def outage(self) -> Message | None:
        """Set after two failed heartbeats, or after one prompt that was decided offline."""
        reason = self._gate_failure or (self._failures[-1] if len(self._failures) > 1 else "")
        if not reason:
            return None
        how = "refuse prompts" if self.refuses_offline else "go by the last known total"
        meanwhile = f"shared budgets {how}"
        if not self._ledger.rules.has_shared_budget:
            meanwhile = "this machine can't hear of a policy, and no budget of the team's binds it"
        fact, advice = unusable(reason)
        return Message(fact, f"Until it is back, {meanwhile}. {advice}")

    @property
    def problems(self) -> list[Message]:
        return [each for each in (self.outage, self.team.policy_sync.problem) if each]

    @asynccontextmanager
    async def checking_prompt(
        self, session: Session, needs_hold: bool
    ) -> AsyncIterator[GateChecks]:
        """Asks the server about a prompt, and keeps its lease while the caller decides."""
        with self.team.leasing.asking(session.key) as name:
            try:
                checks = await self._check_prompt(name, session, needs_hold)
            except ServerError as error:
                self._gate_failure = str(error)
                checks = self._offline(str(error))
            yield checks

    async def _check_prompt(self, name: str, session: Session, needs_hold: bool) -> GateChecks:
        accounts = session.limits.accounts
        if any(each.is_exhausted for each in accounts if not each.budget.is_shared):
            return GateChecks()
        if not self._has_tried.is_set():
            await self._await_first_heartbeat()
            accounts = session.limits.accounts
        if self._failures and self._may_lack_policy:
            raise ServerError(self._failures[-1])
        if not (shared := _shared(accounts)):
            return GateChecks()
        if self._failures[-2:] == [TOO_SLOW] * 2:
            # Waiting would only delay the prompt. A heartbeat is waiting already.
            raise ServerError(TOO_SLOW)
        reserve = session.limits.reserve_micro_cents
        answer = await self.team.check_prompt(name, shared, reserve, needs_hold)
        if answer.is_outdated:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.team.beat(), PATIENT_SECONDS)
            if not (shared := _shared(session.limits.accounts)):
                return GateChecks()
            answer = await self.team.check_prompt(name, shared, reserve, needs_hold)
        self._gate_failure = ""
        return GateChecks(fits_team=answer.fits)

    @property
    def _may_lack_policy(self) -> bool:
        """Whether this home has no shared budget only because it lacks the team's policy."""
        rules = self._ledger.rules
        if rules.has_shared_budget or rules.policy_ms:
            return False
        delivered = self._ledger.facts.of_team(Delivered, rules)
        return bool(delivered.policy_ms or not delivered.progress)

    async def _await_first_heartbeat(self) -> None:
        """A process's first prompt must not slip in before a policy that is on its way."""
        with suppress(TimeoutError):
            seconds = PATIENT_SECONDS if self._may_lack_policy else GATE_SECONDS
            await asyncio.wait_for(self._has_tried.wait(), seconds)
        if not (self._has_tried.is_set() or self.team.has_answered):
            raise ServerError(TOO_SLOW)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_tried.wait(), PATIENT_SECONDS)

    def _offline(self, reason: str) -> GateChecks:
        if not self.refuses_offline:
            return GateChecks()
        if self._may_lack_policy:
            fact = f"The team's policy is not known yet, and its server can't be used: {reason}."
            return GateChecks(Message(fact, "Send this again when it is back."))
        return GateChecks(team_failure=reason)

    def name_of(self, kind: str, account: Account) -> str:
        """The name of an alert about a shared account, which is the same for every member."""
        accounts = self._ledger.budgets[account.budget.name]
        return event_id(kind, accounts, account, self._ledger.rules)

    async def claim(self, what: str) -> bool:
        """Whether this member is to send an alert. Offline it is: twice is better than never."""
        with suppress(ServerError):
            return await self.team.server.claim(what)
        return True

    def publish_soon(self) -> None:
        self._is_due.set()

    async def keep_up(self, after_heartbeat: Callable[[], None]) -> None:
        """Sends heartbeats until it is cancelled, and calls back after each, even a failed one."""
        is_warm = False
        # Before Python 3.12, a cancellation can get lost inside the client.
        while not ((task := asyncio.current_task()) and task.cancelling()):
            self._is_due.clear()
            try:
                await self.team.beat()
                if not self.team.is_up_to_date:
                    self.publish_soon()
                self._has_tried.set()
                if not is_warm or self._failures or self._gate_failure:
                    if await self.team.server.warm() < GATE_SECONDS:
                        self._gate_failure = ""
                    is_warm = True
                self._failures = []
            except ServerError as error:
                self._failures = [*self._failures[-1:], str(error)]
            except Exception:
                log.exception("Internal error with the team's server; the guard carries on.")
                self._failures = [*self._failures[-1:], "the budgeter has an internal error"]
            self._has_tried.set()
            after_heartbeat()
            await self._pause()

    async def _pause(self) -> None:
        is_busy = bool(self._failures or self._ledger.running)
        longest_seconds = RUNNING_SECONDS if is_busy else IDLE_SECONDS
        with suppress(TimeoutError):
            async with asyncio.timeout(longest_seconds):
                await self._is_due.wait()
            await asyncio.sleep(RUNNING_SECONDS if self._failures else _GATHER_SECONDS)

    async def leave(self, seconds: float) -> None:
        """Deliver the last spend, for up to this long, and end the leases if that is quick."""
        uploader, reason = self.team.uploader, TOO_SLOW
        has_spend = bool(await uploader.undelivered())
        is_worth_waiting = has_spend or self.is_in_touch
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds if is_worth_waiting else GATE_SECONDS):
                while True:
                    try:
                        await self.team.catch_up(seconds + 1)
                        return
                    except ServerError as error:
                        reason = str(error)
                    if not has_spend:
                        break
                    await asyncio.sleep(RUNNING_SECONDS)
        if spend := await uploader.undelivered():
            own = self._ledger.rules.currency
            amounts = " and ".join(spell(each, inert(code or own)) for code, each in spend.items())
            log.error(
                "%s of spend has not reached the team's server: %s. The next guard or "
                "`budgeter status` here delivers what this home's ledger has of it.",
                amounts,
                reason,
            )


def _shared(accounts: list[Account]) -> list[Account]:
    return [account for account in accounts if account.budget.is_shared]
