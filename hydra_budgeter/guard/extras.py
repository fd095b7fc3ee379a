"""The optional parts of a running guard. Each is imported only once its keys are set."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Session
from hydra_budgeter.core.decisions import Effect
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.guard import alerts
from hydra_budgeter.guard.tasks import Tasks
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.store.events import Event

if TYPE_CHECKING:
    from hydra_budgeter.guard.metrics import Metrics
    from hydra_budgeter.guard.team_link import TeamLink

log = logging.getLogger(__name__)
MAX_WAITING_ALERTS = 100


class Extras:
    def __init__(
        self,
        home: Home,
        ledger: Ledger,
        carry: Callable[[list[Effect]], None],
        serves_metrics: bool,
    ) -> None:
        self._home, self._ledger, self._carry = home, ledger, carry
        self._serves_metrics = serves_metrics
        self.link: TeamLink | None = None
        self.metrics: Metrics | None = None
        self.metrics_problem = ""
        self._settings = Settings()
        self._team_terms: object = None
        self._alerted: dict[object, tuple[str, int | None]] = {}
        self._address: tuple[str, int] | None = None
        self._heartbeat, self._alerting = Tasks(), Tasks()
        # Their own threads: a slow alert must not keep the store or REST waiting for one.
        self._senders = ThreadPoolExecutor(8)

    @property
    def problems(self) -> list[str]:
        problems = [self.metrics_problem]
        if self.link and self.link.problem:
            how = (
                "refuse prompts" if self._settings.refuses_offline else "go by the last known total"
            )
            problems.append(f"{self.link.problem} Until it is back, shared budgets {how}.")
        return list(filter(None, problems))

    async def prepare(self, settings: Settings) -> None:
        """The slow imports, so that `configure` need not wait."""
        if settings.team_url:
            await asyncio.to_thread(import_module, "hydra_budgeter.guard.team_link")
        if settings.metrics_address and self._serves_metrics:
            await asyncio.to_thread(import_module, "hydra_budgeter.guard.metrics")

    def configure(self, settings: Settings) -> None:
        self._settings, rules = settings, settings.rules
        is_shared = any(budget.is_shared for budget in rules.budgets)
        if (terms := is_shared and (settings.team_url, rules)) != self._team_terms:
            self._team_terms, old, self.link = terms, self.link, None
            self._heartbeat.cancel()
            if is_shared:
                from hydra_budgeter.guard.team_link import TeamLink

                self.link = TeamLink(self._home, settings.team_url, self._ledger, self._carry)
                if old:
                    self.link.team.take_over_from(old.team)
                self._heartbeat.spawn(self.link.keep_up(self._heard))
            if old:
                self._alerting.spawn(old.team.server.close())
        self.serve_metrics()

    def serve_metrics(self) -> None:
        """Also to try again for a port that was taken."""
        address = self._settings.metrics_address if self._serves_metrics else None
        if address == self._address and not self.metrics_problem:
            return
        if self.metrics:
            self._senders.submit(self.metrics.stop)
        self._address, self.metrics, self.metrics_problem = address, None, ""
        if address:
            from hydra_budgeter.guard.metrics import Metrics

            try:
                self.metrics = Metrics(self._ledger, *address)
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "no such host")
                self.metrics_problem = (
                    f"Can't serve metrics on {address[0]}:{address[1]}: {reason}."
                )

    def note(self, event: Event, account: Account | None) -> None:
        if self.metrics:
            self.metrics.count(event)
        targets = alerts.targets(self._settings.on_alert, self._settings.notify)
        if targets and event.kind in alerts.KINDS:
            if len(self._alerting) < MAX_WAITING_ALERTS:
                self._alerting.spawn(self._alert(targets, event, account))
            else:
                log.warning("An alert is dropped: %d are waiting.", MAX_WAITING_ALERTS)

    async def stop(self, alert_seconds: float) -> None:
        self._heartbeat.cancel()
        await self._alerting.finish(alert_seconds)
        if self.link:
            await self.link.leave()

    def _heard(self) -> None:
        """Whoever pays is told of a shared limit, also when the spender's machine has no alerts."""
        self._carry([])
        if self.link is None or self.link.team.failure:
            return
        known, self._alerted, rules = self._alerted, {}, self._ledger.rules
        for account in self.link.team.accounts():
            key = account.key, account.opened_ms
            reached = self._alerted[key] = account.level, account.hard_micro_cents
            is_new = known.get(key) != reached and (
                reached[0] == "hard" or known.get(key, "-")[0] != "hard"
            )
            if account.level != "ok" and is_new:
                word = wording.hard_warning if account.level == "hard" else wording.soft_warning
                text = word(account, rules, Session(""))
                self.note(Event(now_ms(), account.level, text, "", account.budget.name), account)

    async def _alert(
        self, targets: list[alerts.Target], event: Event, account: Account | None
    ) -> None:
        body = alerts.body_of(event, self._ledger.rules, account)
        if (
            account
            and account.budget.per != "turn"
            and not await self._is_first(event, account, body)
        ):
            return
        loop = asyncio.get_running_loop()
        sending = [
            loop.run_in_executor(self._senders, alerts.deliver, each, body) for each in targets
        ]
        for sent in asyncio.as_completed(sending):
            if failure := await sent:
                log.warning("An alert (%s) was not delivered. %s", event.kind, failure)

    async def _is_first(self, event: Event, account: Account, body: dict[str, object]) -> bool:
        """Once for each account and limit. With the server away, twice is better than never."""
        what = f"{event.kind} {account.key.scope} {account.closes_ms} {body['limit']}"
        if self.link and account.budget.is_shared:
            from hydra_budgeter.guard.team import PATIENT_SECONDS
            from hydra_budgeter.store.team.server import ServerError

            what += f" {self._ledger.epoch_of(account)}"
            with suppress(ServerError):
                if not await self.link.team.server.claim(account, what, now_ms(), PATIENT_SECONDS):
                    return False
        else:
            what += f" {account.opened_ms} {self._ledger.facts.epoch}"
        return await asyncio.to_thread(
            alerts.claim_here, self._home, f"{account.key.budget} {what}"
        )
