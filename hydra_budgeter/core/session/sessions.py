"""All the sessions of one guard, and what one's spend means for the others."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from hydra_budgeter.core.budgets import warnings
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import NO_SESSION, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Unpriced
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import CutOff, Effects, EndRun, Refuse, Remind, Warn
from hydra_budgeter.core.session.machine import State
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.messages import Message

CANCEL_MS = 2000
"""How long the turns of a run that has reached its ceiling have to end."""
NO_CHECKS = events.GateChecks()

_FOR_LIVE_SESSIONS = (
    events.GraceEnded,
    events.SilenceChecked,
    events.LogAwaited,
    events.TurnFailed,
    events.TurnEnded,
    events.Closed,
    events.WaitReviewed,
    events.Answered,
    events.Cancelled,
)


class View(NamedTuple):
    """What a front end may know of a session, so that it need keep none of it."""

    has_turn: bool = False
    labels: SpendLabels = SpendLabels()
    selected_model: str = ""
    tally: Tally | None = None
    """None for a session that has never been counted."""
    context_tokens: int = 0
    branch: str = ""
    workspace: str = ""
    may_go_on: bool = False
    """It has no turn, but may make a call without a prompt."""

    @property
    def counted(self) -> Tally:
        return self.tally or Tally()


class Sessions:
    """Hands each event to its session. A session's first event opens it."""

    def __init__(self, context: Context) -> None:
        self._context, self._ledger = context, context.ledger
        self.live: dict[SessionKey, Session] = {}
        self._uses = Counter[SessionKey]()
        self._caught_up: dict[SessionKey, Session] = {}
        """Sessions, live or not, that were charged from their records and not yet warned."""
        self._awaiting_team: set[SessionKey] = set()
        """Sessions that have been charged since the team was last heard from."""
        self._cancelled_for_run: set[str] = set()
        self._has_cancelled_for_run = False
        self._has_ended_run = False

    def view(self, key: SessionKey) -> View:
        if (session := self.live.get(key)) is None:
            stored = self._ledger.facts.counted.get(key)
            return View(tally=stored.tally) if stored else View()
        counter = session.counter
        counter.take_over_tally()
        tally = counter.tally if counter.has_tally else None
        has_turn, may_go_on = session.turn is not None, session.machine.state is State.EXPECTING
        details = tally, counter.estimator.context_tokens, counter.branch, session.workspace
        return View(has_turn, session.labels, counter.selected_model, *details, may_go_on)

    def needed_by(self, event: events.Event) -> list[SessionKey]:
        """The sessions whose tallies the ledger has to have before this event is handled."""
        if isinstance(event, events.UsageReported) and event.subagent:
            return [event.session, event.session._replace(id=event.subagent)]
        if isinstance(event, events.Loaded) and event.forked_from:
            return [event.session, event.forked_from]
        if isinstance(event, events.SessionEvent) and not isinstance(event, _FOR_LIVE_SESSIONS):
            return [event.session]
        return []

    def may_spend(self, event: events.Event) -> bool:
        """False for events that need no news of resets, such as a reported turn's end."""
        if isinstance(event, (events.Cancelled, events.Leaving)):
            return False
        session = self.live.get(event.session) if isinstance(event, events.TurnEnded) else None
        return session is None or not session.is_fully_reported

    def open(self, key: SessionKey) -> Session:
        if key not in self.live:
            self.live[key] = self._caught_up.get(key) or Session(self._context, key)
        return self.live[key]

    @contextmanager
    def in_use(self, keys: list[SessionKey]) -> Iterator[None]:
        """Have the ledger load these sessions with its next answer, and keep them meanwhile."""
        for key in keys:
            self._ledger.watch(key)
            self._uses[key] += 1
        try:
            yield
        finally:
            for key in keys:
                self._uses[key] -= 1
                self._release(key)

    def _release(self, key: SessionKey) -> None:
        if not self._uses[key]:
            del self._uses[key]
            counted = (each.key for live in self.live.values() for each in live.meter.counters)
            if not (key in self.live or key in self._caught_up or key in counted):
                self._ledger.forget(key)

    def handle(
        self, event: events.Event, now_ms: int, checks: events.GateChecks = NO_CHECKS
    ) -> Effects:
        self._ledger.advance(now_ms)
        effects: Effects = []
        match event:
            case events.LedgerChanged():
                effects = self._warn_for_team(now_ms) if event.is_from_team else []
                effects += self._check_limits(now_ms)
            case events.RecordsRead() | events.CallsLogged(is_catch_up=True):
                self._read_records(event, now_ms)
            case events.RecordsDone():
                effects = self._warn_for_records(now_ms) + self._check_limits(now_ms)
            case events.Stopping():
                for key, each in list(self.live.items()):
                    closed = events.Closed(key, is_guard_leaving=True)
                    effects += self._handle_in(each, closed, checks, now_ms)
            case events.Leaving():
                for key, each in self.live.items():
                    refusal = Refuse(key, limit_wording.NO_LONGER_WAITING)
                    if each.queue.waiters:
                        each.greeting.note_stop(refusal, now_ms)
                    effects += each.queue.dismiss_all(refusal)
                    each.machine.publish()
            case events.QuotaLogged():
                effects = self._take_logged_quota(event, now_ms)
            case events.WarningMissed():
                warnings.keep_unseen(self._ledger, event)
            case events.CancelIgnored():
                session = self.live.get(event.session)
                is_still_running = session and session.turn and session.turn.id == event.turn
                effects = self._end_run() if is_still_running else []
            case _ if event.session in self.live or not isinstance(event, _FOR_LIVE_SESSIONS):
                effects = self._handle_in(self.open(event.session), event, checks, now_ms)
        return self._in_one_message(effects) + self._check_run(effects)

    def reviews_due(self, clock: Callable[[], int]) -> Iterator[events.WaitReviewed]:
        """The waiting prompts to judge again, in order. Handle each before taking the next."""
        own = [(place, each) for each in self.live.values() for place in each.queue.places]
        for place, session in sorted(own, key=lambda pair: pair[0]):
            self._ledger.advance(now_ms := clock())
            ticket = place.ticket
            if ticket in session.queue.waiters and session.is_due_for_review(ticket, now_ms):
                yield events.WaitReviewed(session.key, ticket)

    def _in_one_message(self, effects: Effects) -> Effects:
        """A cut-off names the limit itself, so its session is not shown the hard warning too."""
        kept, cut = Effects(), {each.session for each in effects if isinstance(each, CutOff)}
        for effect in effects:
            if isinstance(effect, Warn) and effect.level == "hard" and effect.session in self.live:
                machine = self.live[effect.session].machine
                if machine.turn and machine.state is State.FINISHING:
                    machine.turn.warnings.append(effect)
                    continue
                is_cut = effect.session in cut or machine.state is State.CUT_OFF
                effect = effect._replace(is_shown=not is_cut)
            kept.append(effect)
        return kept

    def _take_logged_quota(self, logged: events.QuotaLogged, now_ms: int) -> Effects:
        if not self._context.front_end.makes_entries:
            return []
        self._ledger.hear_quotas(logged.agent, logged.quotas, now_ms)
        session = self.live.get(logged.session)
        effects = session.warn(now_ms) if session else []
        if session and logged.unpriced_calls:
            effects += session.check_calls([*logged.unpriced_calls], now_ms)
            session.machine.publish()
        return effects + self._check_limits(now_ms)

    def _handle_in(
        self,
        session: Session,
        event: events.SessionEvent | events.QueueEvent,
        checks: events.GateChecks,
        now_ms: int,
    ) -> Effects:
        spent_before, turn = session.meter.spent_micro_cents, session.turn
        effects = session.handle(event, checks, now_ms)
        if isinstance(event, events.TurnEnded) and turn and turn.id in self._cancelled_for_run:
            self._has_cancelled_for_run |= event.result.is_cancelled
        has_reported = isinstance(event, (events.UsageReported, events.CallsLogged))
        if has_reported or session.meter.spent_micro_cents > spent_before:
            effects += self._after_spend(session, now_ms)
        if session.machine.state is State.CLOSED:
            del self.live[session.key]
            self._caught_up.pop(session.key, None)
            self._awaiting_team.discard(session.key)
            for counter in session.meter.counters:
                self._release(counter.key)
        return effects

    def _after_spend(self, session: Session, now_ms: int) -> Effects:
        accounts = session.limits.charged_accounts
        if any(account.budget.is_shared for account in accounts):
            self._awaiting_team.add(session.key)
        is_at_limit = any(account.level == "hard" for account in accounts)
        return self._check_limits(now_ms) if is_at_limit else []

    def _check_limits(self, now_ms: int) -> Effects:
        sessions = (self.live[key] for key in sorted(self.live))
        return [effect for session in sessions for effect in session.machine.check_limits(now_ms)]

    def _warn_for_team(self, now_ms: int) -> Effects:
        """Two machines' charges can pass a limit together that neither passed alone."""
        spenders, self._awaiting_team = self._awaiting_team, set()
        return [effect for key in spenders for effect in self.live[key].warn(now_ms)]

    def _read_records(self, read: events.RecordsRead | events.CallsLogged, now_ms: int) -> None:
        key = read.session
        session = self.live.get(key) or self._caught_up.get(key) or Session(self._context, key)
        charged_before = session.counter.charged_micro_cents
        session.handle(read, NO_CHECKS, now_ms)
        if session.counter.charged_micro_cents != charged_before:
            self._caught_up[key] = session

    def _warn_for_records(self, now_ms: int) -> Effects:
        """Warnings wait for the last record, so that each account warns once, of its total."""
        caught_up, self._caught_up = self._caught_up, {}
        effects: Effects = []
        # A live session comes first, as someone may be there to see the warning.
        for key in sorted(caught_up, key=lambda each: each not in self.live):
            found = caught_up[key].warn(now_ms)
            for warning in found:
                if isinstance(warning, Warn) and key not in self.live:
                    warnings.keep_unseen(self._ledger, warning.as_missed())
            effects += found
            self._release(key)
        return effects

    # The budget of the run, which also ends the agent

    def _run_account(self) -> Account | None:
        for accounts in self._ledger.budgets.values():
            if accounts.budget.scope.ends_with_run:
                return accounts.account_of(NO_SESSION, SpendLabels())
        return None

    def _check_run(self, effects: Effects) -> Effects:
        account = self._run_account()
        if account is None:
            return []
        unconverted = self._unconverted()
        if unconverted and unconverted.model:
            # It is a logged call, so more would follow. After a reading, the turn is about to end.
            return self._end_run()
        is_ended_anyway = self._has_cancelled_for_run or unconverted is not None
        if not (account.level == "hard" or is_ended_anyway):
            return []
        running = [(key, each.turn.id) for key, each in self.live.items() if each.turn]
        # A turn that ends by itself exactly at the ceiling has not passed it.
        is_over = account.spent_micro_cents > (account.hard_micro_cents or 0)
        has_passed = is_over or is_ended_anyway
        has_refused = any(isinstance(effect, Refuse) for effect in effects)
        if has_refused or (has_passed and not running):
            return self._end_run()
        reminders: Effects = []
        for key, turn in running:
            if turn not in self._cancelled_for_run:
                self._cancelled_for_run.add(turn)
                reminders.append(Remind(CANCEL_MS, events.CancelIgnored(key, turn)))
        return reminders

    def _unconverted(self) -> Unpriced | None:
        """No ceiling holds for a run that spends in a currency which it can't count."""
        gaps = (each.meter.coverage.unconverted for each in self.live.values())
        return next(filter(None, gaps), None)

    def _end_run(self) -> Effects:
        account = self._run_account()
        if account is None or self._has_ended_run:
            return []
        self._has_ended_run = True
        if account.level != "hard" and (gap := self._unconverted()):
            return [EndRun(gap_wording.run_is_uncounted(gap, self._ledger.rules))]
        spent = limit_wording.run_spent(account, self._ledger.rules)
        return [EndRun(Message(f"{spent} The agent is ended."))]
