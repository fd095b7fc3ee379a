"""What a guard keeps running beside its decisions: the settings, the store, the team and alerts."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from hydra_budgeter import logs
from hydra_budgeter.alerts.alerter import Alerter
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.session.context import FrontEnd
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.guard.health import Health
from hydra_budgeter.guard.price_list import PriceList
from hydra_budgeter.guard.problems import without_cancel
from hydra_budgeter.guard.recorder import Recorder
from hydra_budgeter.guard.reload import LiveSettings, rules_for
from hydra_budgeter.guard.repricer import Repricer
from hydra_budgeter.guard.store_thread import FRESH_SECONDS, StoreThread
from hydra_budgeter.guard.team_events import TeamEventRecorder
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.load import Settings, rules_of
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.store import Outcome
from hydra_budgeter.store.watcher import Callback, Watcher
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.team.membership import Membership

log = logging.getLogger(__name__)

TICK_SECONDS = 1.0
"""How often it gives a sign of life, retries a failed write, and looks for what it has missed."""


class Listener(Protocol):
    """The guard, which hears of whatever may change a decision."""

    def store_answered(self) -> None: ...

    def team_answered(self) -> None: ...

    def rules_changed(self) -> None: ...

    def settings_changed(self) -> None: ...


class Services:
    """Keeps one guard's ledger in step with budgeter.conf, the store and the team."""

    def __init__(
        self, home: Home, front_end: FrontEnd, max_cost_micro_cents: int | None, listener: Listener
    ) -> None:
        self._home, self._front_end, self._listener = home, front_end, listener
        self._max_cost_micro_cents, self._can_cancel = max_cost_micro_cents, True
        self.settings, self._reloading = LiveSettings(home), asyncio.Lock()
        self._ledger_sync = LedgerSync(home, self._rules(), front_end.role)
        self.ledger = ledger = self._ledger_sync.ledger
        self.store = StoreThread(self._ledger_sync, self._answered)
        self.prices, self._repricer = PriceList(home, ledger), Repricer(home)
        self.team = Membership(ledger, self.store, self._adopt, self._heard_from_team)
        self.alerter = Alerter(home, ledger, self.team, serves_metrics=front_end.has_records)
        self.recorder = Recorder(ledger, self.alerter)
        self._team_events = TeamEventRecorder(ledger, self.alerter)
        self.health = Health(home, ledger, front_end)
        self.watcher: Watcher | None = None
        self._tasks = Tasks()

    @property
    def outcome(self) -> Outcome:
        """How the last exchange with the store went."""
        return self._ledger_sync.outcome

    def obstacle(self) -> Message | None:
        """Why no prompt can be admitted, whatever has been spent."""
        if not self._front_end.refuses_when_unable:
            return None
        # Settings that can't be read may have a team's budgets, which no pause lifts.
        pause, is_in_team = self.ledger.pause, bool(self.ledger.facts.team_marks)
        is_paused = pause is not None and pause.holds_at(now_ms()) and not is_in_team
        return self.health.obstacle() or (None if is_paused else self.settings.refusing)

    async def open(self) -> None:
        settings = self.settings.current
        logs.set_debug(settings.debug)
        if refusing := self.settings.refusing:
            log.error("%s", refusing.text)
        await self._import_for(settings)
        await self.store.on_disk(self.health.give_sign_of_life)
        await self.store.start()
        self.team.configure(settings)
        self._configure()

    def keep_watch(self, also_watch: Mapping[Path, Callback]) -> None:
        home = self._home
        own = dict.fromkeys((home.state, home.conf, home.ledger_log), self._look)
        self.watcher = Watcher({**own, **also_watch}, self._front_end.poll_ms // 2)
        self._tasks.spawn(self._tick())
        if self._front_end.makes_entries:
            self._tasks.spawn(self.store.fold_old_entries(lambda: self.settings.current.keep_days))

    async def close(self, save_seconds: float, team_seconds: float, alert_seconds: float) -> None:
        if self.watcher:
            self.watcher.stop()
        self.team.stop_heartbeat()
        await self._save_last(save_seconds)
        if link := self.team.link:
            await link.leave(team_seconds)
            self._team_events.take_from(link)
        await self.alerter.finish(alert_seconds)
        if link:
            await link.team.server.close()
            await self._save_last(save_seconds / 4)
        self.health.report_unsaved()
        self._tasks.cancel()
        await self.store.stop()

    async def fresh(self) -> None:
        """Take in a change of the settings or of the store, even if the watcher is late."""
        if self.settings.has_changed() or self._reloading.locked():
            await asyncio.wait([self._tasks.spawn(self._reload())], timeout=FRESH_SECONDS)
        await self.store.fresh()

    async def set_can_cancel(self, can_cancel: bool) -> None:
        self._can_cancel = can_cancel
        self.ledger.apply_rules(self._rules())
        await self.store.fresh()

    def update_health(self) -> None:
        others = [self.alerter.problem, self.prices.problem]
        others += self.team.link.problems if self.team.link else ()
        if not self._can_cancel:
            others.append(without_cancel(self.settings.current.rules))
        problems = [*self.settings.problems, *filter(None, others)]
        if self.health.update(problems, self.settings.refusing):
            self._tasks.spawn(self.store.on_disk(self.health.give_sign_of_life))

    async def _save_last(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.store.sync()
                # An answer can let go of events that were waiting, whose rows are then unwritten.
                while self.outcome.is_locked_out or (
                    self.ledger.unwritten and not self.outcome.failure
                ):
                    await self.store.sync()

    def _rules(self) -> Rules:
        settings = self.settings.current
        return rules_for(self._front_end, settings, self._max_cost_micro_cents, self._can_cancel)

    def _look(self) -> None:
        if self.settings.has_changed() or self._ledger_sync.is_behind():
            self._tasks.spawn(self.fresh())

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if self.alerter.problem:
                self.alerter.configure(self.settings.current)
            if self.outcome.failure or self.outcome.problems or self.ledger.unwritten:
                self.store.save_soon()
            self._look()
            self.prices.look()
            if self.settings.were_ever_good and self._front_end.makes_entries:
                self._tasks.spawn(self._repricer.keep_up(self.ledger.rules, self.prices.edition))
            self.update_health()
            # By way of the store's thread, so that a guard that is stuck there falls silent too.
            await self.store.on_disk(self.health.give_sign_of_life)

    async def _reload(self) -> None:
        async with self._reloading:
            if not self.settings.has_changed():
                return
            read = await asyncio.to_thread(self.settings.read)
            if read.settings:
                await self._import_for(read.settings)
            self.settings.accept(read)
            if refusing := self.settings.refusing:
                log.error("%s", refusing.text)
            elif read.settings:
                log.info("Settings reloaded.")
                logs.set_debug(read.settings.debug)
                self.ledger.apply_rules(self._rules())
                self.team.configure(read.settings)
                self._listener.rules_changed()
                await self.store.sync()
                self._configure()
                self._listener.settings_changed()
            self.update_health()

    async def _adopt(self, policy: Policy) -> None:
        from hydra_budgeter.team.policy_sync import remember

        place = self.ledger.rules.team_place
        await asyncio.to_thread(rules_of, policy, self._home.environment)
        self.settings.hear(place, policy)
        await asyncio.shield(self._tasks.spawn(self._reload()))
        await asyncio.to_thread(remember, self._home, place, policy)

    async def _import_for(self, settings: Settings) -> None:
        await asyncio.gather(self.team.prepare(settings), self.alerter.prepare(settings))

    def _configure(self) -> None:
        self.alerter.configure(self.settings.current)
        # Loading slows a guard that has sessions to join, so hydra's waits for a prompt if it can.
        can_wait = self._front_end.has_records and not self.ledger.rules.cuts_turns
        if self._front_end.makes_entries and not can_wait:
            self.prices.start_loading()
        self.update_health()

    def _answered(self, outcome: Outcome) -> None:
        for incident in outcome.incidents:
            self.recorder.announce(incident)
        self.health.note(outcome)
        self._listener.store_answered()
        self.update_health()

    def _heard_from_team(self) -> None:
        if link := self.team.link:
            if link.is_in_touch:
                self._listener.team_answered()
            self._team_events.take_from(link)
        if self.ledger.unwritten:
            self.store.save_soon()
        self.update_health()
