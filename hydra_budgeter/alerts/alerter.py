"""Sends a running guard's alerts, each once, and serves its metrics."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.alerts import delivery
from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.limits import Level
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.rows import Incident
from hydra_budgeter.core.windows import Span
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.team.membership import Membership

if TYPE_CHECKING:
    from hydra_budgeter.alerts.metrics import Metrics

log = logging.getLogger(__name__)
MAX_WAITING_ALERTS = 100


class Reached(NamedTuple):
    """How a shared account stood at a heartbeat."""

    level: Level = "ok"
    hard_micro_cents: int | None = None


class Alerter:
    """Its packages are imported only once their keys are set."""

    def __init__(self, home: Home, ledger: Ledger, team: Membership, serves_metrics: bool) -> None:
        self._home, self._ledger, self._team = home, ledger, team
        self._serves_metrics = serves_metrics
        self.metrics: Metrics | None = None
        self.problem: Message | None = None
        self._targets: list[delivery.Target] = []
        self._address: tuple[str, int] | None = None
        self._reached: dict[tuple[AccountKey, Span], Reached] = {}
        self._alerting = Tasks()
        # Their own threads: a slow alert must not keep the store or REST waiting for one.
        self._senders = ThreadPoolExecutor(8)

    async def prepare(self, settings: Settings) -> None:
        """The slow import, so that `configure` need not wait."""
        if settings.metrics_address and self._serves_metrics:
            await asyncio.to_thread(import_module, "hydra_budgeter.alerts.metrics")

    def configure(self, settings: Settings) -> None:
        """Also tries again for a port that was taken."""
        self._targets = delivery.targets(settings.on_alert, settings.notify)
        address = settings.metrics_address if self._serves_metrics else None
        if address == self._address and not self.problem:
            return
        if self.metrics:
            self._senders.submit(self.metrics.stop)
        self._address, self.metrics, self.problem = address, None, None
        self._ledger.see_all_sessions(address is not None)
        if address:
            from hydra_budgeter.alerts.metrics import Metrics

            try:
                self.metrics = Metrics(self._ledger, *address)
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "no such host")
                fact = f"Can't serve metrics on {address[0]}:{address[1]}: {reason}."
                self.problem = Message(fact, "Choose another METRICS_PORT or METRICS_HOST.")

    def note(self, incident: Incident, account: Account | None = None) -> None:
        if self.metrics:
            self.metrics.count(incident)
        if not self._targets or incident.kind not in delivery.KINDS:
            return
        if len(self._alerting) >= MAX_WAITING_ALERTS:
            log.warning("An alert is dropped: %d are waiting.", MAX_WAITING_ALERTS)
            return
        body = delivery.body_of(incident, self._ledger.rules, account)
        self._alerting.spawn(self._alert(self._targets, body, account))

    def note_shared(self, accounts: list[Account]) -> None:
        """Whoever pays is told of a shared limit, also when the spender's machine has no alerts."""
        known, self._reached = self._reached, {}
        for account in accounts:
            key = account.key, account.span
            previous = known.get(key, Reached())
            current = self._reached[key] = Reached(account.level, account.hard_micro_cents)
            fell_back_to_soft = previous.level == "hard" and current.level == "soft"
            if current.level != "ok" and current != previous and not fell_back_to_soft:
                reader = wording.Reader(self._ledger.rules)
                fact, advice = wording.warning(current.level, account, reader)
                budget = account.budget.name
                self.note(
                    Incident("", now_ms(), current.level, fact, advice, budget=budget), account
                )

    async def finish(self, seconds: float) -> None:
        await self._alerting.finish(seconds)

    async def _alert(
        self, targets: list[delivery.Target], body: dict[str, object], account: Account | None
    ) -> None:
        if account and account.budget.scope.is_stored and not await self._is_first(body, account):
            return
        loop = asyncio.get_running_loop()
        sending = [
            loop.run_in_executor(self._senders, delivery.deliver, each, body) for each in targets
        ]
        for sent in asyncio.as_completed(sending):
            if failure := await sent:
                log.warning("An alert (%s) was not delivered. %s", body["event"], failure)

    async def _is_first(self, body: dict[str, object], account: Account) -> bool:
        """Once for each account and limit, among this home's guards and the team's."""
        what = f"{body['event']} {account.key.scope} {account.occasion} {body['limit']}"
        if (link := self._team.link) and account.budget.is_shared:
            what += f" {link.team.last_reset_ms(account.budget.name)}"
            if not await link.claim(account, what):
                return False
        here = f"{self._ledger.installation} {account.key} {account.era} {what}"
        return await asyncio.to_thread(delivery.claim_here, self._home, here)
