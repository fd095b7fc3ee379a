"""The running guard: a front end hands it events, and gets back effects."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Protocol

from hydra_budgeter import agents, pricing
from hydra_budgeter.alerts import delivery
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.follower import Follower
from hydra_budgeter.catchup.hydra_logs import HydraLogs
from hydra_budgeter.catchup.hydra_records import RecordsCatchUp
from hydra_budgeter.catchup.log_catch_up import LogCatchUp
from hydra_budgeter.catchup.sweep import Sweeper
from hydra_budgeter.commands.choosing import Spender, find_budget
from hydra_budgeter.commands.orders import CommandRunner, Order
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Row
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import Context, FrontEnd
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
from hydra_budgeter.core.session.sessions import Sessions, View
from hydra_budgeter.core.wording import gap_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND
from hydra_budgeter.guard.backlog import Backlog
from hydra_budgeter.guard.locator import Locator
from hydra_budgeter.guard.preparation import Preparation
from hydra_budgeter.guard.problems import Problems
from hydra_budgeter.guard.services import Services
from hydra_budgeter.guard.terminal import Terminal
from hydra_budgeter.guard.waiting_room import WaitingRoom
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.meta import Record
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.store.claims import Claims
from hydra_budgeter.store.watcher import Callback
from hydra_budgeter.tasks import Tasks

log = logging.getLogger(__name__)

_FIRST_SWEEP_SECONDS = 5.0
"""How long a guard's start waits for the spend that was missed while no guard ran."""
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
        self, home: Home, host: Host, front_end: FrontEnd, max_cost_micro_cents: int | None = None
    ) -> None:
        self.home, self._host, self._front_end, self._tasks = home, host, front_end, Tasks()
        self._services = services = Services(home, front_end, max_cost_micro_cents, self)
        self._ledger, self._store = ledger, store = services.ledger, services.store
        context = Context(ledger, front_end, pricing.find_price, agents.dialect_of)
        self._sessions = sessions = Sessions(context)
        self._follower = follower = Follower(ledger, sessions, self._take, front_end.poll_ms)
        self._locator = Locator(ledger, sessions, self._take, self._tasks)
        self._preparation = Preparation(
            home, front_end, services, sessions, follower, self._locator
        )
        self._backlog = Backlog(ledger, sessions)
        self._waiting = WaitingRoom(sessions, services.fresh, self._take)
        self._claims = Claims(home, ledger.writer)
        logs = LogCatchUp(home, ledger, sessions, store, self._take)
        self._sweeper, self._hydra_logs = Sweeper(logs, follower.follows), HydraLogs(logs, follower)
        self._records = RecordsCatchUp(
            home, ledger, sessions, store.fully_fresh, self._hydra_logs.catch_up
        )
        self._are_warnings_held = front_end.has_records
        """Until all of hydra's records have been read, so that they are for the final total."""
        self.terminal = Terminal(home, ledger, sessions, follower, store)

    # Events

    async def handle(self, event: events.Event) -> list[Effect]:
        """Never raises. An internal error loses no logged call, and admits no prompt in silence."""
        try:
            return await self._handle(event) or []
        except Exception:
            return self._after_error(event)

    async def _handle(self, event: events.Event) -> list[Effect] | None:
        """Prepare, decide, carry out. None if the store has yet to load the event's session."""
        started = time.perf_counter()
        self._claims.drop_for(event)
        async with self._preparation.of(event) as checks:
            if self._backlog.keeps(event):
                return None
            decided = self._sessions.handle(event, now_ms(), checks)
            effects = self._carry_out(decided)
        if isinstance(event, events.PromptArrived):
            if metrics := self._services.alerter.metrics:
                metrics.gate_seconds.observe(time.perf_counter() - started)
            return self._with_problems(event, effects)
        return effects

    async def _take(self, event: events.Event) -> bool:
        """For an event of the guard's own, whose effects nobody waits for. False if it failed."""
        if isinstance(event, events.RecordsDone) and self._are_warnings_held:
            return False
        try:
            effects = await self._handle(event)
        except Exception:
            self._to_host(self._after_error(event))
            return False
        self._to_host(effects or [])
        return effects is not None

    def _carry_out(self, decided: Effects) -> list[Effect]:
        self._store.save_soon()
        if link := self._services.team.link:
            link.publish_soon()
        return self._recorded(decided)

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
                self._services.recorder.record(effect)
                # A script asks `budgeter log` about these as soon as its prompt is answered.
                self._store.save_soon(is_urgent=isinstance(effect, (Refuse, CutOff, Granted)))
                for_host.append(effect)
        return for_host

    def _with_problems(self, prompt: events.PromptArrived, effects: list[Effect]) -> list[Effect]:
        untold = self.problems.take_untold() if prompt.has_audience else []
        # An obstacle is a problem too, and a refusal has just named it.
        named = [each.message for each in effects if isinstance(each, Refuse)]
        return [
            *(Tell(prompt.session, each.text) for each in untold if each not in named),
            *effects,
        ]

    def _after_error(self, event: events.Event) -> list[Effect]:
        session = event.session if isinstance(event, events.SessionEvent) else None
        log.exception("Internal error; the guard carries on.", extra={"session": session})
        if isinstance(event, events.WaitReviewed):
            self._waiting.give_up(Wait(*event))
        elif isinstance(event, events.PromptArrived):
            with suppress(Exception):
                if refusal := self._sessions.open(event.session).refusal_by_accounts():
                    return [refusal]
            if self._front_end.refuses_when_unable:
                return [Tell(event.session, gap_wording.NOT_JUDGED.text)]
        return []

    def _to_host(self, effects: list[Effect]) -> None:
        for effect in effects:
            self._host.carry_out(effect)

    async def _remind(self, after_ms: int, event: events.Event) -> None:
        await asyncio.sleep(after_ms / 1000)
        await self._take(event)

    async def verdict(self, wait: Wait) -> list[Effect]:
        """The effects of a prompt that had to wait, as `handle` gives those of any other."""
        return await self._waiting.verdict(wait)

    async def follow_log(self, session: SessionKey, source: LogSource) -> None:
        """Count the calls in the agent's own log, for as long as the session is open."""
        await self._follower.follow(session, source)

    def claim(self, session: SessionKey, agents_id: str) -> None:
        """Have the agent's hooks leave this session to this guard, for as long as it is open."""
        self._claims.take(session, agents_id)

    def notice(self, session: SessionKey, message: Message) -> None:
        """Put on record something that only the front end can know."""
        self._recorded([Notice(session, message)])

    # What a front end may know

    @property
    def settings(self) -> Settings:
        return self._services.settings.current

    @property
    def has_settings(self) -> bool:
        return self._services.settings.were_ever_good

    @property
    def problems(self) -> Problems:
        return self._services.health.problems

    @property
    def fault(self) -> str:
        """Why no limit holds. A hook then lets the work go on, which other front ends refuse."""
        if not self.has_settings:
            return self._services.settings.error
        return "" if self._ledger.budgets else self._services.health.last_failure.text

    @property
    def unsaved_rows(self) -> list[Row]:
        """For its own `status`, which is then right even on a full disk."""
        return list(self._ledger.unwritten.values()) if self._services.health.save_failure else []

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
        await self._services.open()
        self._services.keep_watch(also_watch or {})
        for work in (self._follower.run, self._waiting.run, self._locator.run):
            self._tasks.spawn(work())
        if self._front_end.makes_entries:
            # Without settings the user's own prices are not known, and a charge is for good.
            self._tasks.spawn(self._sweeper.run(may_charge=lambda: self.has_settings))
            if self.has_settings:
                first_sweep = self._tasks.spawn(self._sweeper.sweep())
                await asyncio.wait([first_sweep], timeout=_FIRST_SWEEP_SECONDS)

    async def sweep_once(self) -> None:
        """In the place of `start`, for a command that has found spend which the ledger lacks."""
        await self._services.open()
        await self._sweeper.sweep()

    async def stop(
        self, save_seconds: float, team_seconds: float = 0, alert_seconds: float = 0.1
    ) -> None:
        self._tasks.cancel()
        await self._services.close(save_seconds, team_seconds, alert_seconds)
        self._claims.drop_all()
        self._services.health.leave()

    async def stop_unhurried(self) -> None:
        """For a guard that ends with its agents, and that no daemon is about to kill."""
        alert_seconds = delivery.LIMIT_SECONDS + 1
        await self.stop(_UNHURRIED_SAVE_SECONDS, _UNHURRIED_TEAM_SECONDS, alert_seconds)

    async def save(self) -> None:
        """Write now what would be gathered for a moment more. A stuck store isn't waited for."""
        await self._store.try_to_save()

    # What its services tell it

    def store_answered(self) -> None:
        if self._records.keep_up_with_resets():
            self._store.save_soon()
        for event in self._backlog.release():
            try:
                checks = events.GateChecks(self._services.obstacle())
                effects = self._carry_out(self._sessions.handle(event, now_ms(), checks))
            except Exception:
                effects = self._after_error(event)
            self._to_host(effects)
        if not self._ledger.needs_answer(now_ms()):
            self._check_limits(events.LedgerChanged())

    def team_answered(self) -> None:
        self._check_limits(events.LedgerChanged(is_from_team=True))

    def rules_changed(self) -> None:
        if self._front_end.has_records:
            self._hydra_logs.keep_up_with_settings()
        self._follower.wake()

    def settings_changed(self) -> None:
        self._host.settings_changed()

    def _check_limits(self, changed: events.LedgerChanged) -> None:
        self._to_host(self._recorded(self._sessions.handle(changed, now_ms())))

    # Under hydra

    async def set_connected(self, is_connected: bool) -> None:
        self._services.health.is_connected = is_connected
        if not is_connected:
            self._are_warnings_held, self._records.is_complete = True, False
        await self._store.sync()

    async def set_can_cancel(self, can_cancel: bool) -> None:
        await self._services.set_can_cancel(can_cancel)

    @asynccontextmanager
    async def catching_up(self) -> AsyncIterator[None]:
        """Read all the records. Their warnings wait until the body has read live sessions' too."""
        try:
            await self._store.fully_fresh()
            self._hydra_logs.keep_up_with_settings()
            await self._records.all_sessions()
            yield
        finally:
            self._are_warnings_held = False
        await self._take(events.RecordsDone())

    async def read_records(self, session: SessionKey, live: Record | None = None) -> Record | None:
        """Find out whose a session is, and count what it spent unseen. None if nobody knows it."""
        found = await self._records.one_session(session.id, live)
        if found and session in self._sessions.live:
            record, described = found
            self.claim(session, record.upstream)
            await self._take(described)
            await self._hydra_logs.follow(session, record)
        await self._take(events.RecordsDone())
        return found[0] if found else None

    async def sync(self) -> None:
        await self._services.fresh()
        await self._store.sync()

    async def obey(self, order: Order, session: SessionKey) -> str:
        """Raises UserError. In a session, a PER=session budget means that session's account."""
        with self._sessions.in_use([session]):
            await self.sync()
            spender = Spender(session, self.view(session).labels)
            named = find_budget(self._ledger, order.budget) if order.budget else None
            means_this_session = order.kind == "grant" or (
                named and named.budget.scope.is_per_session
            )
            find_spender = (lambda: spender) if means_this_session else None
            team = link.team if (link := self._services.team.link) else None
            live = self._sessions.live.get(session)
            runner = CommandRunner(
                self._ledger,
                team,
                self._store.sync,
                find_spender,
                self._records.is_complete,
                live.limits.command if live else SHELL_COMMAND,
            )
            done = await runner.carry_out(order)
        if done.has_changed:
            self._services.recorder.note(order.kind, done.message, session, done.budget)
        await self._store.sync()
        return done.message.text
