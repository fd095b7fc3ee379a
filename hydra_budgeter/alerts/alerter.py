"""Sends a running guard's alerts, each once, and serves its metrics."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING

from hydra_budgeter.alerts import delivery
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.money import optional_units
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.team.membership import Membership

if TYPE_CHECKING:
    from hydra_budgeter.alerts.metrics import Metrics
    from hydra_budgeter.team.events import Event

log = logging.getLogger(__name__)
MAX_WAITING_ALERTS = 100
Body = dict[str, object]


class Alerter:
    """Its packages are imported only once their keys are set."""

    def __init__(self, home: Home, ledger: Ledger, team: Membership, serves_metrics: bool) -> None:
        self._home, self._ledger, self._team = home, ledger, team
        self._serves_metrics = serves_metrics
        self.metrics: Metrics | None = None
        self.problem: Message | None = None
        self._targets: list[delivery.Target] = []
        self._address: tuple[str, int] | None = None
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
                self.metrics = Metrics(self._ledger, self._team, *address)
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "no such host")
                fact = f"Can't serve metrics on {address[0]}:{address[1]}: {reason}."
                self.problem = Message(fact, "Choose another METRICS_PORT or METRICS_HOST.")

    def note(self, incident: Incident, account: Account | None = None) -> None:
        """For what has happened in this guard."""
        if self.metrics:
            self.metrics.count(incident)
        link = self._team.link
        if link and incident.member and incident.kind in ("grant", "reset"):
            link.team.events.announce(incident, [target.destination for target in self._targets])
            link.publish_soon()
        if not self._targets or incident.kind not in delivery.KINDS:
            return
        body = delivery.body_of(incident, self._ledger.rules, account)
        if link and account and account.budget.is_shared:
            self._send(self._targets, body, link.name_of(incident.kind, account), in_team=True)
        elif account and account.budget.scope.is_stored:
            limit = f"{account.key} {account.reset_number} {account.occasion} {body['limit']}"
            self._send(self._targets, body, f"{incident.kind} {limit}")
        else:
            # Each guard of this home sees an outage, and gives it the same id.
            self._send(self._targets, body, incident.id if incident.kind in delivery.OUTAGE else "")

    def note_from_team(self, event: "Event") -> None:
        """So whoever pays is told, also when the member who acted has no alerts."""
        incident, rules = event.incident, self._ledger.rules
        body = delivery.body_of(incident, rules) | {
            "spent": optional_units(event.spent_micro_cents),
            "limit": optional_units(event.limit_micro_cents),
            "currency": event.currency or rules.currency,
            "member": incident.member or None,
        }
        if targets := [each for each in self._targets if each.destination not in event.alerted]:
            self._send(targets, body, incident.id, in_team=True)

    async def finish(self, seconds: float) -> None:
        await self._alerting.finish(seconds)

    def _send(
        self, targets: list[delivery.Target], body: Body, once: str, in_team: bool = False
    ) -> None:
        """Of the alerts with the same `once`, this home's guards send one. Empty sends them all.

        `in_team` also leaves out each destination that another member has sent it to.
        """
        if len(self._alerting) >= MAX_WAITING_ALERTS:
            log.warning("An alert is dropped: %d are waiting.", MAX_WAITING_ALERTS)
            return
        self._alerting.spawn(self._alert(targets, body, once, in_team))

    async def _alert(
        self, targets: list[delivery.Target], body: Body, once: str, in_team: bool
    ) -> None:
        here = f"{self._ledger.installation} {once}"
        if once and not await asyncio.to_thread(delivery.claim_here, self._home, here):
            return
        if in_team and (link := self._team.link):
            targets = [each for each in targets if await link.claim(f"{once} {each.destination}")]
        loop = asyncio.get_running_loop()
        sending = [
            loop.run_in_executor(self._senders, delivery.deliver, each, body) for each in targets
        ]
        for sent in asyncio.as_completed(sending):
            if failure := await sent:
                log.warning("An alert (%s) was not delivered. %s", body["event"], failure)
