"""A ledger kept in step with the store and the settings, off the event loop."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from hydra_budgeter.core import alarms
from hydra_budgeter.core.accounts import Account, Elsewhere, Session, Turn
from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.decisions import Admit, CutOff, Effect, Notice, Refuse, Verdict, Warn
from hydra_budgeter.core.dialects import NO_RESULT, Result
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.rules import Rules
from hydra_budgeter.core.text import inert
from hydra_budgeter.guard import logs
from hydra_budgeter.guard.extras import Extras
from hydra_budgeter.guard.metering import Metering
from hydra_budgeter.guard.problems import Problems, without_cancel
from hydra_budgeter.guard.reload import LiveSettings
from hydra_budgeter.guard.tasks import Tasks
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.store import files
from hydra_budgeter.store.events import KEPT, Event, append_events
from hydra_budgeter.store.run_file import HYDRA, Run, RunFile
from hydra_budgeter.store.state import Outcome, StateFile
from hydra_budgeter.store.team.heard import read_heard
from hydra_budgeter.store.watcher import Watcher

log = logging.getLogger(__name__)

FLUSH_DELAY_SECONDS = 0.05
TICK_SECONDS = 1.0
"""How often a failed write is retried, and the files are checked in case the watcher missed."""
FRESH_SECONDS = 1.5
"""How long a prompt or a reading waits for an outside change to be taken in."""

ENDING_SECONDS = 0.1
"""How long a turn whose agent has sent its closing cost is given to end by itself."""
RESULT_SECONDS = 0.008
"""The same for an unknown agent, whose cost may as well be from the middle of its turn."""


class Guard:
    """A front end brings it facts, and carries out what reaches `show` and `cancel`."""

    def __init__(self, home: Home, run_name: str, sees_results: bool = False) -> None:
        self.home = home
        self.show: Callable[[Effect], None] = lambda effect: None
        self.cancel: Callable[[str], None] = lambda session: None
        self.on_settings: Callable[[], None] = lambda: None
        self.also_save: Callable[[], None] = lambda: None
        """Called in the store's thread."""
        self._sees_results = sees_results
        self.run_file = RunFile(home, run_name)
        self.tasks = Tasks()
        self.is_connected = False
        self._can_cancel = True
        self._settings = LiveSettings(home)
        self._store = StateFile(home)
        self.ledger = Ledger(self._rules()._replace(budgets=()), Facts(), now_ms())
        self.extras = Extras(home, self.ledger, self.carry, serves_metrics=run_name == HYDRA)
        self.metering = Metering(self.ledger, self.carry, sees_results)
        self._refreshes = 0
        self._syncing = asyncio.Lock()
        self._is_due = asyncio.Event()
        self._events: list[Event] = []
        self._problems = Problems()
        # Its own thread, so that a slow answer from elsewhere never keeps a charge off the disk.
        self._disk = ThreadPoolExecutor(1)
        self._last_verdict: Verdict = Admit()

    @property
    def settings(self) -> Settings:
        return self._settings.current

    async def start(self) -> None:
        with suppress(OSError):
            files.make_folder(self.home.own)
        paths = {self.home.state, self.home.conf, self.home.conf.resolve()}
        self._watcher = Watcher(paths, self._look)
        logs.set_debug(self.settings.debug)
        if self._settings.refusing:
            log.error("%s", self._settings.refusing)
        if self.settings.team_url:
            self.ledger.heard = await asyncio.to_thread(read_heard, self.home)
        await self.extras.prepare(self.settings)
        await self.sync()
        self.ledger.apply(self._rules(), now_ms())
        self.extras.configure(self.settings)
        self.tasks.spawn(self._flush_when_due())
        self.tasks.spawn(self._tick())

    async def stop(self, timeout_seconds: float, alert_seconds: float = 0.1) -> None:
        self._watcher.stop()
        self.is_connected = False
        try:
            async with asyncio.timeout(timeout_seconds):
                await self.sync()
                while self._problems.is_locked_out:
                    await self.sync()
        except TimeoutError:
            log.error("The last charges could not be saved in time.")
        self.run_file.release()
        await self.extras.stop(alert_seconds)
        await self.tasks.finish(0)

    def set_feed(self, can_cancel: bool) -> None:
        self._can_cancel = can_cancel
        self.carry(self.ledger.apply(self._rules(), now_ms()))

    # For the front ends

    async def fresh(self) -> None:
        """Take in a reset, an edit or another process's spend, even if the watcher is late."""
        if self._is_stale():
            await asyncio.wait([self.tasks.spawn(self._refresh())], timeout=FRESH_SECONDS)

    async def admit(self, session: Session, joins_turn: bool = False) -> Verdict:
        """Never raises."""
        verdict = await self._verdict(session, joins_turn)
        if isinstance(verdict, Refuse):
            budget = verdict.account.budget.name if verdict.account else ""
            self.note(
                Event(now_ms(), "refusal", verdict.message, session.id, budget), verdict.account
            )
        self.save_soon()
        return verdict

    async def admit_started(self, session: Session) -> None:
        """A turn has started without passing the gate. Cancel it where a prompt is refused."""
        verdict = await self._verdict(session, joins_turn=False)
        if isinstance(verdict, Refuse):
            self.carry(self.ledger.cut_started(session, verdict))

    async def _verdict(self, session: Session, joins_turn: bool) -> Verdict:
        """After an internal error the last verdict stands."""
        try:
            await self.fresh()
            if not joins_turn:
                self.end_turn(session)
            refusing = self._settings.refusing
            verdict = (
                Refuse(refusing, refusing) if refusing else await self._decide(session, joins_turn)
            )
            self._last_verdict = verdict
        except Exception:
            log.exception("Internal error at the gate; the last verdict stands.")
        return self._last_verdict

    async def _decide(self, session: Session, joins_turn: bool) -> Verdict:
        if link := self.extras.link:
            verdict = await link.team.admit(session, joins_turn, self.settings.refuses_offline)
            if link.team.gate_failure:
                self._update_problems()  # in time to be told with this prompt
        else:
            verdict = self.ledger.admit(session, now_ms(), joins_turn)
        if isinstance(verdict, Admit):
            self.carry(alarms.last_turns(self.ledger, session))
        return verdict

    async def observe(self, session: Session, reading: Reading) -> None:
        await self.fresh()  # or spend that follows a reset would be voided by it
        self.carry(self.ledger.observe(session, reading, now_ms()))

    def end_turn(
        self, session: Session, result: Result = NO_RESULT, at_most: int | None = None
    ) -> None:
        if session.turn:
            session.turn.is_cut_off = True  # it is over: nothing is left to cancel
            self.metering.finish(session, result, at_most)
            self.ledger.end_turn(session, now_ms())
            self.save_soon()

    def close(self, session: Session) -> None:
        self.end_turn(session)
        self.metering.forget(session)
        self.ledger.close(session, now_ms())
        self.save_soon()

    def carry(self, effects: list[Effect]) -> None:
        self.save_soon()
        for effect in effects:
            match effect:
                case Warn(session, level, text, account):
                    self.note(Event(now_ms(), level, text, session, account.budget.name), account)
                case Notice(session, text):
                    self.note(Event(now_ms(), "notice", text, session))
                case CutOff(session):
                    live = self.ledger.sessions.get(session)
                    if live and live.turn and self._can_cancel:
                        self.tasks.spawn(self._cut_off(live, live.turn, effect))
                    continue
            self.show(effect)

    async def _cut_off(self, session: Session, turn: Turn, cut: CutOff) -> None:
        """A turn that was complete when its cost reached a limit is not said to be cut off."""
        gauge = self.metering.gauge(session)
        if gauge.is_reported:
            await asyncio.sleep(ENDING_SECONDS if gauge.dialect.reports_cost else RESULT_SECONDS)
        if session.turn is turn:  # or the cancel would hit the next one
            budget = cut.account.budget.name if cut.account else ""
            self.note(Event(now_ms(), "cutoff", cut.text, cut.session, budget), cut.account)
            self.show(cut)
            await asyncio.sleep(0)  # the reason goes out first
        if session.turn is turn:
            self.cancel(session.id)

    def note(self, event: Event, account: Account | None = None) -> None:
        where = f" in {inert(event.session)}" if event.session else ""
        log.info("%s%s: %s", event.kind, where, event.text)
        self.extras.note(event, account)
        self._events = [*self._events[-KEPT:], event]
        self.save_soon()

    def take_news(self) -> list[str]:
        """What no person has been shown yet, for the next one who sends a prompt."""
        unseen = [warned.unseen for warned in alarms.take_unseen(self.ledger)]
        return self._problems.take_untold() + unseen

    def save_soon(self) -> None:
        self._is_due.set()
        if self.extras.link:
            self.extras.link.publish_soon()

    # Keeping in step

    async def sync(self) -> None:
        """Write what is pending, and adopt what others wrote."""
        await asyncio.shield(self.tasks.spawn(self._sync()))

    def run(self) -> Run:
        busy = {
            account
            for session in self.ledger.sessions.values()
            if session.turn or session.estimate_micro_cents
            for account in session.accounts
        }
        live = {account.key: account.only_here() for account in busy}
        return Run(
            self.ledger.rules,
            getattr(self.ledger.rules.zone, "key", None) or "",
            self.is_connected,
            self._settings.refusing,
            self._problems.current,
            {key: figures for key, figures in live.items() if figures != Elsewhere()},
        )

    def _rules(self) -> Rules:
        rules = self.settings.rules
        if self._sees_results and self.settings.estimate is None:
            rules = rules._replace(estimate=True)
        return rules if self._can_cancel else rules._replace(strict=False)

    def _is_stale(self) -> bool:
        return (
            self._store.has_changed()
            or self._store.refreshes != self._refreshes
            or self._settings.has_changed()
        )

    def _look(self) -> None:
        if self._is_stale():
            self.tasks.spawn(self._refresh())

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if self.extras.metrics_problem:
                self.extras.serve_metrics()
                self.save_soon()
            if self._problems.failed_saves or self._is_stale() or self.run_file.is_missing():
                self.save_soon()

    async def _flush_when_due(self) -> None:
        while True:
            await self._is_due.wait()
            await asyncio.sleep(FLUSH_DELAY_SECONDS)
            await asyncio.wait([self.tasks.spawn(self._sync())])

    async def _refresh(self) -> None:
        async with self._syncing:
            if self._is_stale():
                await self._exchange()

    async def _sync(self) -> None:
        async with self._syncing:
            await self._exchange()

    async def _exchange(self) -> None:
        if self._settings.has_changed():
            await self._reload()
        self._is_due.clear()
        self._update_problems()
        events, self._events = self._events, []
        work = partial(self._save, self.ledger.take_pending(), events, self.run())
        outcome = await asyncio.get_running_loop().run_in_executor(self._disk, work)
        self._refreshes = self._store.refreshes
        self._problems.note_save(outcome)
        if outcome.facts is not None and (effects := self.ledger.adopt(outcome.facts, now_ms())):
            self.carry(effects)
        self._report(outcome)
        self._update_problems()

    def _save(self, changes: Facts, events: list[Event], run: Run) -> Outcome:
        # The run file goes first: for a moment `status` may miss an estimate, but never doubles it.
        self.run_file.publish(run)
        outcome = self._store.sync(changes)
        self.also_save()
        if events:
            append_events(self.home, events)
        return outcome

    async def _reload(self) -> None:
        signature, settings = await asyncio.to_thread(self._settings.read)
        if isinstance(settings, Settings):
            await self.extras.prepare(settings)
        self._settings.accept((signature, settings))
        if self._settings.refusing:
            log.error("%s", self._settings.refusing)
        elif not self._settings.error:
            log.info("Settings reloaded.")
            logs.set_debug(self.settings.debug)
            self.carry(self.ledger.apply(self._rules(), now_ms()))
            self.extras.configure(self.settings)
            self.on_settings()

    def _report(self, outcome: Outcome) -> None:
        for note in outcome.notes:
            log.info("%s", note)
        if outcome.was_removed:
            self.note(Event(now_ms(), "reset", "The state file was removed, which is a reset."))
        elif outcome.was_reset:
            log.info("reset: spend starts again at zero.")
        if outcome.recovery:
            self.note(Event(now_ms(), "recovery", outcome.recovery))
            self._problems.tell(outcome.recovery)

    def _update_problems(self) -> None:
        found = [*self._settings.problems, *self.extras.problems]
        found += [] if self._can_cancel else without_cancel(self.settings.rules)
        if self._problems.update(found):
            self.save_soon()
