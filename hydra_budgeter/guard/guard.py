"""The running guard: events in, effects out, with the store and the settings kept up."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Protocol

from hydra_budgeter import agents, logs, pricing
from hydra_budgeter.alerts import delivery
from hydra_budgeter.alerts.alerter import Alerter
from hydra_budgeter.commands.choosing import Spender, find_budget
from hydra_budgeter.commands.orders import CommandRunner, Order
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.ledger.rows import Row
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS, UNDER_HYDRA, Context, FrontEnd
from hydra_budgeter.core.session.effects import (
    CutOff,
    Decided,
    Effect,
    Effects,
    Granted,
    Notice,
    Refuse,
    Remind,
    Tell,
    Wait,
)
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.core.session.sessions import Sessions, View
from hydra_budgeter.core.wording import gap_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.guard.backlog import Backlog
from hydra_budgeter.guard.catch_up import CatchUp
from hydra_budgeter.guard.follower import Follower, LogSource
from hydra_budgeter.guard.health import Health
from hydra_budgeter.guard.locator import Locator
from hydra_budgeter.guard.price_list import PriceList
from hydra_budgeter.guard.problems import without_cancel
from hydra_budgeter.guard.recorded_logs import RecordedLogs
from hydra_budgeter.guard.recorder import Recorder
from hydra_budgeter.guard.reload import LiveSettings, rules_for
from hydra_budgeter.guard.repricer import Repricer
from hydra_budgeter.guard.store_thread import FRESH_SECONDS, StoreThread
from hydra_budgeter.guard.team_events import TeamEventRecorder
from hydra_budgeter.guard.terminal import Terminal
from hydra_budgeter.guard.waiting_room import WaitingRoom
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.meta import Record
from hydra_budgeter.settings.load import Settings, rules_of
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.store import runs
from hydra_budgeter.store.claims import Claims
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.migrations import old_files
from hydra_budgeter.store.store import Outcome
from hydra_budgeter.store.watcher import Callback, Watcher
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.team.membership import Membership

log = logging.getLogger(__name__)

TICK_SECONDS = 1.0
"""How often it gives a sign of life, retries a failed write, and looks for what it has missed."""
_UNHURRIED_SAVE_SECONDS = 30.0
_UNHURRIED_TEAM_SECONDS = 4.0
"""How long the last charges may take to reach a team."""


class Host(Protocol):
    """A front end. `handle` returns it the effects of its own events, and the rest come here."""

    def carry_out(self, effect: Effect) -> None: ...

    def settings_changed(self) -> None: ...


class Guard:
    """Enforces the budgets for one front end. Its ledger is its own."""

    def __init__(
        self,
        home: Home,
        host: Host,
        front_end: FrontEnd,
        max_cost_micro_cents: int | None = None,
    ) -> None:
        self.home, self._host, self._front_end = home, host, front_end
        self._max_cost_micro_cents, self._can_cancel = max_cost_micro_cents, True
        self._settings, self._reloading = LiveSettings(home), asyncio.Lock()
        is_hydras = front_end is UNDER_HYDRA
        role = {UNDER_HYDRA: HYDRA, HOOKS: runs.HOOKED}.get(front_end, runs.PROXY)
        self._ledger_sync = LedgerSync(home, self._rules(), role)
        self._ledger = ledger = self._ledger_sync.ledger
        self._store = StoreThread(self._ledger_sync, self._answered)
        self._sessions = Sessions(Context(ledger, front_end, pricing.find_price, agents.dialect_of))
        self._follower = Follower(ledger, self._sessions, self._handle_own)
        self._tasks = Tasks()
        self._locator = Locator(ledger, self._sessions, self._handle_own, self._tasks)
        self._logs = RecordedLogs(home, ledger, self._follower) if is_hydras else None
        self._claims = Claims(home, ledger.writer)
        self.terminal = Terminal(home, ledger, self._sessions, self._follower, self._store)
        self._catch_up = CatchUp(home, ledger, self._sessions, self._store.fully_fresh, self._logs)
        self._backlog = Backlog(ledger, self._sessions)
        self._waiting = WaitingRoom(self._sessions, self._fresh, self._handle_own)
        self._prices, self._repricer = PriceList(home, ledger), Repricer(home)
        self._team = Membership(ledger, self._store, self._adopt, self._heard_from_team)
        self._alerter = Alerter(home, ledger, self._team, serves_metrics=is_hydras)
        self._recorder = Recorder(ledger, self._alerter)
        self._team_events = TeamEventRecorder(ledger, self._alerter)
        self._health = Health(home, ledger, front_end)
        self._watcher: Watcher | None = None
        self._are_warnings_held = True
        """Until all of hydra's records have been read, so that they are for the final total."""

    @property
    def settings(self) -> Settings:
        return self._settings.current

    @property
    def unsaved_rows(self) -> list[Row]:
        """For its own `status`, which is then right even on a full disk."""
        return list(self._ledger.unwritten.values()) if self._health.save_failure else []

    @property
    def has_settings(self) -> bool:
        return self._settings.were_ever_good

    @property
    def fault(self) -> str:
        """Why no limit holds. A hook then lets the work go on, which other front ends refuse."""
        if not self.has_settings:
            return self._settings.error
        return "" if self._ledger.budgets else self._health.last_failure.text

    def take_untold_problems(self) -> list[Message]:
        return self._health.problems.take_untold()

    def view(self, session: SessionKey) -> View:
        return self._sessions.view(session)

    def run_cost(self) -> tuple[int, Tokens]:
        """What this process's sessions have spent, with their running estimates."""
        ledger = self._ledger
        estimates = sum(running.estimate_micro_cents for running in ledger.running.values())
        return ledger.run_micro_cents + estimates, ledger.run_tokens

    # Its life

    async def start(self, also_watch: Mapping[Path, Callback] | None = None) -> None:
        """`also_watch` has the paths whose changes the front end wants to hear of."""
        logs.set_debug(self.settings.debug)
        if refusing := self._settings.refusing:
            log.error("%s", refusing.text)
        await self._import_for(self.settings)
        await self._store.on_disk(self._health.give_sign_of_life)
        await self._store.start()
        self._team.configure(self.settings)
        self._configure()
        own = dict.fromkeys((self.home.state, self.home.conf, self.home.ledger_log), self._look)
        self._watcher = Watcher({**own, **(also_watch or {})})
        self._tasks.spawn(self._tick())
        self._tasks.spawn(self._follower.run())
        self._tasks.spawn(self._waiting.run())
        if self._front_end.makes_entries:
            self._tasks.spawn(self._store.fold_old_entries(lambda: self.settings.keep_days))
        if self._front_end.makes_entries and not self._front_end.is_hooked:
            await self.terminal.tie_up_loose_ends()
            self._tasks.spawn(self.terminal.keep_tying_up())

    async def stop(
        self, save_seconds: float, team_seconds: float = 0, alert_seconds: float = 0.1
    ) -> None:
        if self._watcher:
            self._watcher.stop()
        self._team.stop_heartbeat()
        await self._save_last(save_seconds)
        if link := self._team.link:
            await link.leave(team_seconds)
            self._team_events.take_from(link)
        await self._alerter.finish(alert_seconds)
        if link:
            await link.team.server.close()
            await self._save_last(save_seconds / 4)
        self._health.report_unsaved()
        self._tasks.cancel()
        await self._store.stop()
        self._claims.drop_all()
        self._health.leave()

    async def stop_unhurried(self) -> None:
        """For a guard that ends with its agent, and that no daemon is about to kill."""
        alert_seconds = delivery.LIMIT_SECONDS + 1
        await self.stop(_UNHURRIED_SAVE_SECONDS, _UNHURRIED_TEAM_SECONDS, alert_seconds)

    async def set_connected(self, is_connected: bool) -> None:
        self._health.is_connected = is_connected
        if not is_connected:
            self._are_warnings_held, self._catch_up.is_complete = True, False
        await self._store.sync()

    async def set_can_cancel(self, can_cancel: bool) -> None:
        """For hydra's guard, where it depends on the feed."""
        self._can_cancel = can_cancel
        self._ledger.apply_rules(self._rules())
        await self._store.fresh()

    async def save(self) -> None:
        """Write now what would be gathered for a moment more. A stuck store isn't waited for."""
        await self._store.try_to_save()

    async def _save_last(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._store.sync()
                # What the backlog has just let go is still to be written.
                while self._ledger_sync.outcome.is_locked_out or self._has_more_to_save():
                    await self._store.sync()

    def _has_more_to_save(self) -> bool:
        return bool(self._ledger.unwritten) and not self._ledger_sync.outcome.failure

    # Events

    async def handle(self, event: events.Event) -> list[Effect]:
        """Never raises. An internal error loses no logged call, and admits no prompt in silence."""
        try:
            self._claims.drop_for(event)
            await self._locator.look_before(event)
            await self._follower.read_before(event)
            with self._sessions.in_use(self._sessions.needed_by(event)):
                await self._prepare(event)
                if isinstance(event, events.PromptArrived):
                    return await self._gate(event)
                if isinstance(event, events.WaitReviewed):
                    return await self._review(event)
                if self._backlog.keeps(event):
                    return []
                return self._decide(event, events.GateChecks(self._obstacle()))
        except Exception:
            return self._after_error(event)

    def _after_error(self, event: events.Event) -> list[Effect]:
        log.exception("Internal error; the guard carries on.")
        if isinstance(event, events.CallsLogged):
            self._backlog.drop_calls(event.session)
            self._follower.go_back(event.session)
        elif isinstance(event, events.WaitReviewed):
            self._waiting.give_up(Wait(*event))
        elif isinstance(event, events.PromptArrived):
            with suppress(Exception):
                if refusal := self._sessions.open(event.session).refusal_by_accounts():
                    return [refusal]
            # A hook's reply tells of any internal error.
            if not self._front_end.is_hooked:
                return [Tell(event.session, gap_wording.NOT_JUDGED.text)]
        return []

    async def verdict(self, wait: Wait) -> list[Effect]:
        """The effects of a prompt that had to wait, as `handle` gives those of any other."""
        return await self._waiting.verdict(wait)

    async def follow_log(self, session: SessionKey, source: LogSource) -> None:
        """Count the calls in the agent's own log, for as long as the session is open."""
        await self._follower.follow(session, source)

    def claim(self, session: SessionKey, agents_id: str) -> None:
        """Have the agent's hooks leave this session to this guard, for as long as it is open."""
        self._claims.take(session, agents_id)

    async def _handle_own(self, event: events.Event) -> None:
        """An event that no front end has sent, and whose effects nobody waits for."""
        self._to_host(await self.handle(event))

    async def _prepare(self, event: events.Event) -> None:
        """All that has to be waited for, so that the decision itself is one step."""
        if self._sessions.may_spend(event) or self._ledger.needs_answer(now_ms()):
            await self._fresh()
        if isinstance(event, events.SessionEvent) and not self._prices.is_loaded:
            await self._prices.prepare(event, self.view(event.session))
        if isinstance(event, events.CallsLogged) and event.ids and self._front_end.makes_entries:
            await self._store.recall_calls(event.ids)
        if isinstance(event, events.Loaded) and not self._front_end.makes_entries:
            await self._take_old_meter_total(event.session)

    async def _take_old_meter_total(self, session: SessionKey) -> None:
        if self.view(session).tally is not None:
            return
        read = partial(old_files.meter_total, self.home, session, self._ledger.rules.currency)
        if counted := await asyncio.to_thread(read):
            self._ledger.post(counted)

    async def _gate(self, prompt: events.PromptArrived) -> list[Effect]:
        started, session = time.perf_counter(), self._sessions.open(prompt.session)
        effects = await self._judge(prompt, session, session.needs_hold(prompt))
        refusal = next((each for each in effects if isinstance(each, Refuse)), None)
        if self._alerter.metrics:
            self._alerter.metrics.gate_seconds.observe(time.perf_counter() - started)
        untold = self.take_untold_problems() if prompt.has_audience else []
        # An obstacle is a problem too, and the refusal has just named it.
        named = refusal.message if refusal else None
        told = [Tell(prompt.session, each.text) for each in untold if each != named]
        return [*told, *effects]

    async def _review(self, review: events.WaitReviewed) -> list[Effect]:
        session = self._sessions.live.get(review.session)
        if session and (waiter := session.queue.waiters.get(review.ticket)):
            return await self._judge(review, session, session.needs_hold(waiter.prompt))
        return []

    async def _judge(self, event: events.Event, session: Session, needs_hold: bool) -> list[Effect]:
        """Decide on a prompt, in step with the home's other guards and with the team."""
        if self._obstacle():
            await self._store.try_to_save()
        link = None if self._obstacle() else self._team.link
        # The team is asked first, so that no other prompt waits at the gate's lock for it.
        asking = (
            link.checking_prompt(session, needs_hold) if link else nullcontext(events.GateChecks())
        )
        async with asking as checks:
            if link:
                self._update_health()
            outcome = self._ledger_sync.outcome
            has_rivals = outcome.has_neighbours and not outcome.failure
            is_contested = has_rivals and session.competes_at_gate
            async with self._store.alone_at_the_gate() if is_contested else nullcontext():
                obstacle = self._obstacle() or checks.obstacle
                return self._decide(event, checks._replace(obstacle=obstacle))

    def _obstacle(self) -> Message | None:
        """Why no prompt can be admitted, whatever has been spent."""
        if self._front_end.is_hooked or not self._front_end.makes_entries:
            return None
        return self._health.obstacle() or self._settings.refusing

    def _decide(self, event: events.Event, checks: events.GateChecks) -> list[Effect]:
        effects = self._recorded(self._sessions.handle(event, now_ms(), checks))
        self._store.save_soon()
        if self._team.link:
            self._team.link.publish_soon()
        return effects

    def _recorded(self, effects: Effects) -> list[Effect]:
        """Put effects on record, and keep back reminders and late verdicts, the guard's own."""
        for_host = []
        for effect in effects:
            if isinstance(effect, Remind):
                self._tasks.spawn(self._remind(*effect))
            elif isinstance(effect, Decided):
                self._waiting.decide(effect.wait, self._recorded(effect.effects))
            else:
                if isinstance(effect, Wait):
                    self._waiting.enter(effect)
                self._recorder.record(effect)
                # A script asks `budgeter log` about these as soon as its prompt is answered.
                self._store.save_soon(is_urgent=isinstance(effect, (Refuse, CutOff, Granted)))
                for_host.append(effect)
        return for_host

    def _to_host(self, effects: list[Effect]) -> None:
        for effect in effects:
            self._host.carry_out(effect)

    async def _remind(self, after_ms: int, event: events.Event) -> None:
        await asyncio.sleep(after_ms / 1000)
        await self._handle_own(event)

    def _check_limits(self, changed: events.LedgerChanged) -> None:
        self._to_host(self._recorded(self._sessions.handle(changed, now_ms())))

    def notice(self, session: SessionKey, message: Message) -> None:
        """Put on record something that only the front end can know."""
        self._recorded([Notice(session, message)])

    # hydra's records

    @asynccontextmanager
    async def catching_up(self) -> AsyncIterator[None]:
        """Read all the records. Their warnings wait until the body has read live sessions' too."""
        try:
            await self._catch_up.all_sessions()
            yield
        finally:
            self._are_warnings_held = False
        await self._handle_own(events.RecordsDone())

    async def read_records(self, session: SessionKey, live: Record | None = None) -> Record | None:
        """Find out whose a session is, and count what it spent unseen. None if nobody knows it."""
        found = await self._catch_up.one_session(session.id, live)
        if found and session in self._sessions.live:
            record, labels = found
            self.claim(session, record.upstream)
            described = events.Described(
                session, labels, "", record.context_tokens, record.updated_ms
            )
            workspace = "" if record.agent_cwd == record.cwd else record.agent_cwd
            await self._handle_own(
                described._replace(
                    title=record.title, is_interactive=record.is_interactive, workspace=workspace
                )
            )
            if self._logs:
                await self._logs.follow(session, record)
        if not self._are_warnings_held:
            await self._handle_own(events.RecordsDone())
        return found[0] if found else None

    # Slash commands

    async def sync(self) -> None:
        await self._fresh()
        await self._store.sync()

    async def obey(self, order: Order, session: SessionKey) -> str:
        """Raises UserError. In a session, a PER=session budget means that session's account."""
        with self._sessions.in_use([session]):
            await self.sync()
            spender = Spender(session, self.view(session).labels)
            accounts = find_budget(self._ledger, order.budget) if order.budget else None
            means_this_session = order.is_grant or (
                accounts and accounts.budget.scope.is_per_session
            )
            team = self._team.link.team if self._team.link else None
            find_spender = (lambda: spender) if means_this_session else None
            runner = CommandRunner(
                self._ledger, team, self._store.sync, find_spender, self._catch_up.is_complete
            )
            text, budget = await runner.carry_out(order)
        self._recorder.note(order.kind, Message(text), session, budget)
        await self._store.sync()
        return text

    # Keeping in step

    def _rules(self) -> Rules:
        return rules_for(
            self._front_end, self.settings, self._max_cost_micro_cents, self._can_cancel
        )

    async def _fresh(self) -> None:
        if self._settings.has_changed() or self._reloading.locked():
            await asyncio.wait([self._tasks.spawn(self._reload())], timeout=FRESH_SECONDS)
        await self._store.fresh()

    def _look(self) -> None:
        if self._settings.has_changed() or self._ledger_sync.is_behind():
            self._tasks.spawn(self._fresh())

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if self._alerter.problem:
                self._alerter.configure(self.settings)
            if self._ledger_sync.outcome.failure or self._ledger_sync.outcome.problems:
                self._store.save_soon()
            self._look()
            self._keep_up_with_prices()
            self._update_health()
            self._locator.look_at_turns()
            # By way of the store's thread, so that a guard that is stuck there falls silent too.
            await self._store.on_disk(self._health.give_sign_of_life)

    def _keep_up_with_prices(self) -> None:
        self._prices.look()
        if self.has_settings and self._front_end.makes_entries:
            self._tasks.spawn(self._repricer.keep_up(self._ledger.rules, self._prices.edition))

    async def _reload(self) -> None:
        async with self._reloading:
            if not self._settings.has_changed():
                return
            read = await asyncio.to_thread(self._settings.read)
            if read.settings:
                await self._import_for(read.settings)
            self._settings.accept(read)
            if refusing := self._settings.refusing:
                log.error("%s", refusing.text)
            elif read.settings:
                log.info("Settings reloaded.")
                logs.set_debug(self.settings.debug)
                self._ledger.apply_rules(self._rules())
                self._team.configure(self.settings)
                if self._logs:
                    self._logs.keep_up_with_settings()
                self._follower.wake()
                await self._store.sync()
                self._configure()
                self._host.settings_changed()
            self._update_health()

    async def _adopt(self, policy: Policy) -> None:
        from hydra_budgeter.team.policy_sync import remember

        place = self._ledger.rules.team_place
        await asyncio.to_thread(rules_of, policy, self.home.environment)
        self._settings.hear(place, policy)
        await asyncio.shield(self._tasks.spawn(self._reload()))
        await asyncio.to_thread(remember, self.home, place, policy)

    async def _import_for(self, settings: Settings) -> None:
        await asyncio.gather(self._team.prepare(settings), self._alerter.prepare(settings))

    def _configure(self) -> None:
        self._alerter.configure(self.settings)
        # Loading slows a guard that has sessions to join, so hydra's waits for a prompt if it can.
        can_wait = self._front_end is UNDER_HYDRA and not self._ledger.rules.cuts_turns
        if self._front_end.makes_entries and not can_wait:
            self._prices.start_loading()
        self._update_health()

    def _answered(self, outcome: Outcome) -> None:
        for incident in outcome.incidents:
            self._recorder.announce(incident)
        self._health.note(outcome)
        if self._catch_up.keep_up_with_resets():
            self._store.save_soon()
        for event in self._backlog.release():
            try:
                effects = self._decide(event, events.GateChecks(self._obstacle()))
            except Exception:
                effects = self._after_error(event)
            self._to_host(effects)
        if not self._ledger.needs_answer(now_ms()):
            self._check_limits(events.LedgerChanged())
        self._update_health()

    def _heard_from_team(self) -> None:
        link = self._team.link
        if link and link.is_in_touch:
            self._check_limits(events.LedgerChanged(is_from_team=True))
        if link:
            self._team_events.take_from(link)
        if self._ledger.unwritten:
            self._store.save_soon()
        self._update_health()

    def _update_health(self) -> None:
        others = [self._alerter.problem, self._prices.problem]
        others += self._team.link.problems if self._team.link else ()
        if not self._can_cancel:
            others.append(without_cancel(self.settings.rules))
        problems = [*self._settings.problems, *filter(None, others)]
        if self._health.update(problems, self._settings.refusing):
            self._tasks.spawn(self._store.on_disk(self._health.give_sign_of_life))
