"""The session machine: the only place where a turn starts, is cut off or ends."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import assert_never

from hydra_budgeter.core.budgets import gate, warnings
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.limits import Fired
from hydra_budgeter.core.identity import AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import LastTurn, Named, Running
from hydra_budgeter.core.metering.call_timing import CallTiming
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.metering.dialects import ALIASES, Result, Update
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.metering.session_meter import SessionMeter
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA, Context
from hydra_budgeter.core.session.effects import (
    CancelAgain,
    Charged,
    CutOff,
    Decided,
    Effects,
    EndAgent,
    Halt,
    Notice,
    Refuse,
    Remind,
    Tell,
    Wait,
    Warn,
    Withdraw,
)
from hydra_budgeter.core.session.prompt_queue import Judged, PromptQueue, Waiter
from hydra_budgeter.core.session.stopping import UPDATE_LAG_MS, Stop, Verdict
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.limit_wording import Audience
from hydra_budgeter.core.wording.text import clipped

ENDING_MS = 100
"""How long a turn whose agent has sent its closing cost is given to end by itself."""
RESULT_MS = 8
"""The same for an unknown agent, whose cost may as well be from the middle of its turn."""
SILENCE_MS = 300_000
"""A turn that no prompt will answer for lapses once it has been silent for this long."""
REMEMBERED_TURNS = 20
TITLE_LENGTH = 80


class State(Enum):
    """Where a session is in its life. Only the three states with a turn hold any money."""

    IDLE = auto()
    LOADED = auto()
    """Not prompted since it was loaded, so what it reports is earlier spend."""
    EXPECTING = auto()
    """It has no turn, but a model call would be no surprise, and would start one."""
    RUNNING = auto()
    FINISHING = auto()
    """Over a limit, by a cost that may be the turn's last word."""
    CUT_OFF = auto()
    CLOSED = auto()


class Step(Enum):
    """What an event comes to, once the ledger has been consulted."""

    LOAD = auto()
    STEER = auto()
    BEGIN = auto()
    FINISH = auto()
    CUT = auto()
    LIFT = auto()
    END = auto()
    LAPSE = auto()
    CLOSE = auto()


_WITHOUT_TURN = {
    Step.LOAD: State.LOADED,
    Step.STEER: State.EXPECTING,
    Step.BEGIN: State.RUNNING,
    Step.CLOSE: State.CLOSED,
}
_WITH_TURN = {Step.END: State.IDLE, Step.LAPSE: State.EXPECTING}
TRANSITIONS: dict[State, dict[Step, State]] = {
    State.IDLE: _WITHOUT_TURN,
    State.LOADED: _WITHOUT_TURN,
    State.EXPECTING: _WITHOUT_TURN,
    State.RUNNING: {Step.FINISH: State.FINISHING, Step.CUT: State.CUT_OFF} | _WITH_TURN,
    State.FINISHING: {Step.CUT: State.CUT_OFF} | _WITH_TURN,
    State.CUT_OFF: {Step.LIFT: State.RUNNING} | _WITH_TURN,
    State.CLOSED: {},
}


@dataclass(slots=True)
class Turn:
    """One prompt, and all the calls that answer it."""

    id: str
    is_prompted: bool
    """Its end is sure to be told, as the answer to its prompt."""
    reserve_micro_cents: int | None
    began_ms: int
    updates: int = 0
    fired: dict[str, Fired] = field(default_factory=dict)
    """The warnings of PER=turn budgets, which end with the turn."""
    cut_off: CutOff | None = None
    may_be_over: bool = False
    """Its log was read because its end is about to be told."""
    may_lack_calls: bool = False
    """It is a slash command, or has failed, so it is no sign of a fault if it shows no call."""
    ended_ms: int = 0
    warnings: list[Warn] = field(default_factory=list)
    """Kept back until it is known whether the turn is cut off."""


class Session:
    """One live session: its state, its turn, and the limits that what it spends is held to."""

    def __init__(self, context: Context, key: SessionKey) -> None:
        self._context, self._ledger = context, context.ledger
        self.key, self.state = key, State.IDLE
        self.turn: Turn | None = None
        self._last_turn: Turn | None = None
        """Until the next begins. Subagents that go on in the background still spend for it."""
        self.meter = SessionMeter(context, key)
        self.counter, self._log, self._coverage = (
            self.meter.own,
            self.meter.log,
            self.meter.coverage,
        )
        self._check = self.meter.check
        self.queue, self.timing = PromptQueue(context.ledger, key), CallTiming()
        self._stop: Stop | None = None
        """The last cancel, until a prompt is admitted."""
        self.command = limit_wording.SHELL_COMMAND
        self.workspace = self._title = ""
        self._is_interactive = self._is_prompted = False
        self._queued_prompts = 0
        self._first_of_pair: Update | None = None
        self._has_sent_update = False
        """Its context has changed since it was loaded, as when a goal goes on by itself."""
        self._is_greeted = False
        self._greeted_with: AccountKey | None = None

    @property
    def labels(self) -> SpendLabels:
        return self.counter.labels

    @property
    def accounts(self) -> list[Account]:
        return self._ledger.accounts_of(self.key, self.labels)

    @property
    def charged_accounts(self) -> list[Account]:
        """Also those that only its subagents' models belong to."""
        accounts = self.accounts
        for model in sorted(self._log.models - {self.labels.model}):
            others = self._ledger.accounts_of(self.key, self.labels._replace(model=model))
            accounts += [account for account in others if account not in accounts]
        return accounts

    @property
    def spent_micro_cents(self) -> int:
        return self.meter.spent_micro_cents

    @property
    def is_fully_reported(self) -> bool:
        """Whether the end of its turn would charge nothing, and begin no other."""
        return self.counter.estimator.turn_has_cost and not (
            self.meter.subagents or self._queued_prompts
        )

    @property
    def reserve_micro_cents(self) -> int | None:
        return gate.reserve(self._ledger.rules, self._ledger.facts.agent_stats(self.labels.agent))

    @property
    def competes_at_gate(self) -> bool:
        """Whether its prompt takes a hold or a turn that another process's could take too."""
        holds = self.reserve_micro_cents != 0
        for budget in (account.budget for account in self.accounts):
            is_common = not (budget.is_shared or budget.scope.is_per_session)
            is_held = holds and budget.hard_micro_cents is not None
            if is_common and (is_held or budget.turns is not None):
                return True
        return False

    @property
    def _stored_turn(self) -> LastTurn | None:
        return self._ledger.facts.last_turns.get(self.key)

    @property
    def _reader(self) -> Audience:
        return Audience(self._ledger.rules, self.key, self.command)

    def needs_hold(self, prompt: events.PromptArrived) -> bool:
        """Whether a prompt needs room for a turn of its own, or joins one that is running."""
        if self.turn is None:
            return True
        return not (self.turn.is_prompted or prompt.is_steering)

    def patience_ms(self, subagent: str, sign: Sign, since_ms: int) -> int:
        """Until when a hook should wait for the log's rows. Zero if it needn't."""
        ends_no_call = sign.ends_turn and (self.turn is None or self.turn.may_lack_calls)
        return 0 if ends_no_call else self._check.patience_ms(subagent, sign, since_ms)

    def is_due_for_review(self, ticket: str, now_ms: int) -> bool:
        waiter = self.queue.waiters[ticket]
        waiter.keep_up_with_clock(now_ms)
        judged = self._judged(events.GateChecks(), self.needs_hold(waiter.prompt))
        wait_reason = self.queue.reason_to_wait(waiter, judged, now_ms)
        return wait_reason is None or wait_reason != waiter.wait_reason

    def handle(
        self, event: events.SessionEvent | events.QueueEvent, checks: events.GateChecks, now_ms: int
    ) -> Effects:
        assert self.state is not State.CLOSED
        effects = self._dispatch(event, checks, now_ms)
        if notices := self._coverage.notices:
            effects, self._coverage.notices = [*notices, *effects], []
        has_lost_turn = self._ledger.is_loaded(self.key) and not self._stored_turn
        if self.turn and has_lost_turn:
            self._store_turn(self.turn)
        self._publish()
        self._keep_name()
        assert (self.turn is not None) == (Step.END in TRANSITIONS[self.state])
        return effects

    def _dispatch(
        self, event: events.SessionEvent | events.QueueEvent, checks: events.GateChecks, now_ms: int
    ) -> Effects:
        turn_id = self.turn.id if self.turn else None
        match event:
            case events.Created():
                self._describe(event.labels, now_ms)
                self.counter.start_from(Tally(), now_ms)
            case events.Loaded():
                self._load(event, now_ms)
            case events.Described():
                self.command = event.command or self.command
                if event.tier is not None:
                    self._coverage.tier = event.tier
                if event.branch is not None:
                    self.counter.branch = event.branch
                if event.workspace is not None:
                    self.workspace = event.workspace
                if event.sign is not None:
                    self._check.proofs.sign = event.sign
                self._name(event.title, event.is_interactive)
                effects = self._describe(event.labels, now_ms)
                self._check.version = self._check.version or event.version
                self._check.proofs.excuse_signs("", event.calls_read_elsewhere)
                self.counter.estimator.resume(event.context_tokens, event.context_at_ms)
                return effects
            case events.ClientJoined():
                return self._greet()
            case events.PromptArrived():
                return self._prompt(event, self.queue.newcomer(event, now_ms), checks, now_ms)
            case events.WaitReviewed():
                return self._review(event.ticket, checks, now_ms)
            case events.Answered():
                return self.queue.answer(event.ticket, event.is_yes, self.accounts, now_ms)
            case events.Cancelled():
                return self.dismiss_waiting(Withdraw(self.key))
            case events.TurnStarted():
                return self._start_unasked(checks, now_ms)
            case events.TurnFound():
                if self.turn is None:
                    return self._take_up_found_turn(now_ms) + self.check_limits(now_ms)
            case events.CallAhead():
                return self._check_call_ahead(event, now_ms)
            case events.UsageReported():
                return self._use(event, checks, now_ms) + self._take_quotas(event, now_ms)
            case events.CallsLogged():
                return self._take_calls(event, now_ms)
            case events.LogAwaited():
                return self._give_up_on_log(event.turn, now_ms)
            case events.TurnFailed():
                if self.turn:
                    self.turn.may_lack_calls = True
            case events.TurnEnded():
                return self._end_as_told(event, now_ms)
            case events.GraceEnded():
                if event.turn == turn_id and self.state is State.FINISHING:
                    return self._cut(now_ms)
            case events.SilenceChecked():
                if event.turn == turn_id:
                    return self._check_silence(event.updates, now_ms)
            case events.RecordsRead():
                self._catch_up(event, now_ms)
            case events.Closed():
                return self._close(event, now_ms)
            case _:
                assert_never(event)
        return []

    def _step(self, step: Step) -> None:
        assert step in TRANSITIONS[self.state], f"{step} in {self.state}"
        self.state = TRANSITIONS[self.state][step]

    def _publish(self, in_background: Turn | None = None) -> None:
        """Tell the ledger what this session holds and has estimated.

        A turn that is over is published only for a moment, to check its PER=turn budgets.
        """
        estimate = self.meter.estimate_micro_cents
        running = None
        if turn := self.turn or in_background:
            of_turn = turn.id, self._cost_of(turn), turn.reserve_micro_cents, turn.began_ms
            running = Running(self.key, self.labels, estimate, *of_turn, self.counter.branch)
        elif estimate:
            running = Running(self.key, self.labels, estimate, branch=self.counter.branch)
        if self.queue.waiters:
            running = (running or Running(self.key, self.labels))._replace(
                waiting=self.queue.places
            )
        if self._context.front_end.makes_entries and running != self._ledger.running.get(self.key):
            self._ledger.set_running(self.key, running)

    def _cost_of(self, turn: Turn) -> int:
        entered = self._ledger.turn_micro_cents(self.key)
        return max(0, entered + self.meter.estimate_of_turn(turn.id))

    def _store_turn(self, turn: Turn, is_over: bool = False) -> None:
        if self._context.front_end.makes_entries:
            self._ledger.post(LastTurn(self.key, turn.id, turn.began_ms, is_over))

    # Who it is

    def _describe(self, told: SpendLabels, now_ms: int) -> Effects:
        """The model that an agent names stands until the client chooses another."""
        labels, counter = self.labels, self.counter
        is_newly_chosen = told.model not in ("", counter.selected_model)
        model = told.model if is_newly_chosen else labels.model
        counter.selected_model = told.model or counter.selected_model
        if is_newly_chosen or told.agent not in ("", labels.agent):
            self._coverage.start_afresh()
        return self._become(
            self._in_project(told.filled_from(labels))._replace(model=model), now_ms
        )

    def _in_project(self, labels: SpendLabels) -> SpendLabels:
        """A worktree can be removed before its spend is caught up, and keeps its project."""
        stored = self._ledger.facts.counted.get(self.key)
        for known in (self.labels, stored.labels) if stored else (self.labels,):
            if known.project and not labels.project and known.folder == labels.folder:
                return labels._replace(project=known.project, main_folder=known.main_folder)
        return labels

    def _name(self, title: str, is_interactive: bool) -> None:
        self._title = clipped(title.strip(), TITLE_LENGTH) or self._title
        self._is_interactive |= is_interactive

    def _keep_name(self) -> None:
        """Only a session that has been used is in any report."""
        is_used = self._is_prompted or self.turn or self.counter.tally
        if not (is_used and self._context.front_end.makes_entries):
            return
        stored = self._ledger.facts.named.get(self.key) or Named(self.key)
        is_interactive = self._is_interactive or stored.is_interactive
        named = Named(self.key, self._title or stored.title, self.labels, is_interactive)
        if named != stored and self._ledger.is_loaded(self.key):
            self._ledger.post(named)

    def _become(self, labels: SpendLabels, now_ms: int) -> Effects:
        if labels == self.labels:
            return []
        known = self.accounts if self.turn else []
        if self.labels.agent not in ("", labels.agent):
            self._check.leave()
        self.counter.become(labels)
        # Some agents name their model only once the turn runs, and its budgets gate the turn then.
        if self.state is State.RUNNING:
            for account in self.accounts:
                if account.is_exhausted and account not in known:
                    return self._stop_for(account, now_ms)
        return []

    def _describe_unknown(self, told: SpendLabels, now_ms: int) -> None:
        """What is known of a live session is newer than its records."""
        model = "" if self.labels.model else told.model
        self._describe(self.labels.filled_from(told)._replace(model=model), now_ms)

    def _load(self, loaded: events.Loaded, now_ms: int) -> None:
        self._describe(loaded.labels, now_ms)
        parent = self._ledger.facts.counted.get(loaded.forked_from) if loaded.forked_from else None
        if parent and self.counter.estimator.dialect.fork_keeps_total:
            self.counter.start_from(parent.tally, now_ms)
        stored = self._ledger.facts.counted.get(self.key)
        if stored and self.labels.model in ALIASES and stored.labels.model not in ALIASES:
            self._become(self.labels._replace(model=stored.labels.model), now_ms)
        self._is_greeted = False
        if self.turn is None:
            self._step(Step.LOAD)
            self.counter.reopen()

    def _greet(self) -> Effects:
        """Warn, once, a session that opens at a hard limit."""
        is_first, self._is_greeted = not self._is_greeted, True
        account = gate.last_to_reopen(
            [each for each in self.accounts if each.budget.scope.is_stored]
        )
        if not (is_first and account):
            return []
        self._greeted_with = account.key
        return [Tell(self.key, limit_wording.warning("hard", account, self._reader).text)]

    # Turns

    def _prompt(
        self,
        prompt: events.PromptArrived,
        waiter: Waiter | None,
        checks: events.GateChecks,
        now_ms: int,
    ) -> Effects:
        """`waiter` is given for one that may be kept."""
        self.command, self._is_prompted = prompt.command or self.command, True
        self._is_interactive |= prompt.has_audience
        self._first_of_pair = None
        effects: Effects = []
        if self.turn and self.needs_hold(prompt):
            # It takes over from a turn that the agent started by itself. While the prompt is kept,
            # that turn runs on, and can be cut off.
            is_kept = waiter and self.queue.reason_to_wait(
                waiter, self._judged(checks, needs_hold=True), now_ms
            )
            if not is_kept:
                effects += self._end(Step.END, Result(), now_ms)
        awaits_last_row = self._log.is_found and self.counter.has_due
        if self.turn is None and not awaits_last_row:
            effects += self._settle(now_ms)
        if prompt.has_audience:
            unseen = warnings.take_unseen(self._ledger)
            effects += [Tell(self.key, unseen[key]) for key in unseen if key != self._greeted_with]
            self._greeted_with = None
        judged = self._judged(checks, self.needs_hold(prompt))
        if waiter:
            if wait_reason := self.queue.reason_to_wait(waiter, judged, now_ms):
                return effects + self.queue.keep(waiter, wait_reason, judged, now_ms)
            self.queue.let_go(waiter.place.ticket)
        if judged.refusal:
            return [*effects, judged.refusal]
        if self.turn is None:
            self._stop = None
        if prompt.is_steering:
            if self.turn is None:
                self._step(Step.STEER)
        elif self.turn:
            # The agent queues this prompt, and its turn begins when the running one ends.
            self._queued_prompts += 1
        else:
            is_hooked = self._context.front_end.is_hooked
            if is_hooked:
                # Only a prompt starts the check afresh. Any other turn has had its first call.
                self._check.proofs.begin_turn(stays_silent=True)
            is_end_told = not is_hooked
            effects += self._begin(now_ms, is_end_told, prompt.is_slash_command)
        return effects + self._count_prompt(now_ms)

    def _review(self, ticket: str, checks: events.GateChecks, now_ms: int) -> Effects:
        if (waiter := self.queue.waiters.get(ticket)) is None:
            return []
        effects = self._prompt(waiter.prompt, waiter, checks, now_ms)
        is_still_waiting = ticket in self.queue.waiters
        return effects if is_still_waiting else [Decided(Wait(self.key, ticket), effects)]

    def dismiss_waiting(self, verdict: Refuse | Withdraw) -> Effects:
        effects: Effects = [
            self.queue.dismiss(each, [verdict]) for each in list(self.queue.waiters)
        ]
        self._publish()
        return effects

    def _judged(self, checks: events.GateChecks, needs_hold: bool) -> Judged:
        self._publish()
        # The account of a running turn is that turn's alone, and has no say on the next.
        accounts = [each for each in self.accounts if not _is_used_by_turn(each)]
        refusal = gate.refusal(accounts, self._reader, checks, needs_hold)
        gap = self._coverage.uncounted if self._ledger.rules.refuses_uncounted else None
        # Neither waiting nor a grant would get such a prompt through.
        if gap and (refusal is None or self._ledger.rules.may_keep_prompts):
            refusal = gap_wording.refusal_uncounted(gap, self._reader)
        return Judged(refusal, accounts)

    def refusal_by_accounts(self) -> Refuse | None:
        """The plainest verdict on a prompt, for when the full one has met an internal error."""
        accounts = [each for each in self.accounts if each.budget.scope.is_stored]
        return gate.refusal(accounts, self._reader, events.GateChecks(), needs_hold=False)

    def _count_prompt(self, now_ms: int) -> Effects:
        """Also warns of the budgets whose last turn this is."""
        self.counter.count_prompt(now_ms)
        if all(budget.turns is None for budget in self._ledger.rules.budgets):
            return []
        return [
            Warn(self.key, "hard", limit_wording.warning("hard", account, self._reader), account)
            for account in self.accounts
            if account.turns == account.budget.turns
        ]

    def _start_unasked(self, checks: events.GateChecks, now_ms: int) -> Effects:
        if self.turn and not self.turn.is_prompted:
            return []
        effects = self._end(Step.END, Result(), now_ms) if self.turn else []
        refusal = self._judged(checks, needs_hold=True).refusal
        effects += self._begin(now_ms, is_prompted=False)
        if refusal is None:
            self._stop = None
            return effects + self._count_prompt(now_ms)
        cut_off = CutOff(self.key, limit_wording.cut_off_unasked(refusal), refusal.account)
        return effects + self._halt(cut_off, now_ms)

    def _begin(
        self,
        now_ms: int,
        is_prompted: bool,
        is_slash_command: bool = False,
        earlier: LastTurn | None = None,
    ) -> Effects:
        """With `earlier`, that turn goes on, and keeps what it has spent."""
        self._step(Step.BEGIN)
        self._log.begin_turn(now_ms)
        self.timing.begin_turn(now_ms)
        if not self._context.front_end.is_hooked:
            self._check.proofs.begin_turn(stays_silent=False)
        stored = earlier or LastTurn(self.key, self._ledger.new_id(), now_ms)
        self.turn = turn = Turn(stored.id, is_prompted, self.reserve_micro_cents, stored.began_ms)
        turn.may_lack_calls, self.counter.turn = is_slash_command, turn.id
        if (last := self._last_turn) and last.id == turn.id:
            turn.updates, turn.fired, turn.cut_off = last.updates, last.fired, last.cut_off
        self._store_turn(turn)
        if is_prompted:
            return []
        return [Remind(SILENCE_MS, events.SilenceChecked(self.key, turn.id, turn.updates))]

    def _take_up_found_turn(self, now_ms: int) -> Effects:
        stored = self._stored_turn if self._context.front_end.turns_outlive_guard else None
        earlier = stored if stored and not stored.is_over else None
        return self._begin(now_ms, is_prompted=False, earlier=earlier)

    def _go_on(self, now_ms: int) -> Effects:
        """Until a person prompts again, all that a hooked agent does is for the last prompt."""
        effects = self._begin(now_ms, is_prompted=False, earlier=self._stored_turn)
        self._check.proofs.excuse_signs("")
        return effects

    def _check_silence(self, updates_before: int, now_ms: int) -> Effects:
        assert self.turn is not None
        if self.turn.updates == updates_before:
            return self._end(Step.LAPSE, Result(), now_ms)
        check = events.SilenceChecked(self.key, self.turn.id, self.turn.updates)
        return [Remind(SILENCE_MS, check)]

    def _end_as_told(self, ended: events.TurnEnded, now_ms: int) -> Effects:
        if self.turn is None or (ended.only_unprompted and self.turn.is_prompted):
            return []
        effects: Effects = []
        if ended.sign and not self.turn.may_lack_calls:
            effects += self._take_hook("", ended.sign, self.turn, now_ms)
            # The log still shows a call under way, so its every attempt has failed.
            self.turn.may_lack_calls = ended.sign.repeats > 0
        effects += self._end(Step.END, ended.result, now_ms)
        if self._queued_prompts:
            self._queued_prompts, self._stop = self._queued_prompts - 1, None
            effects += self._begin(now_ms, is_prompted=True) + self.check_limits(now_ms)
        return effects

    def _end(self, step: Step, result: Result, now_ms: int, may_run_on: bool = False) -> Effects:
        assert self.turn is not None
        ledger, turn, spent_before = self._ledger, self.turn, self.spent_micro_cents
        if turn.may_lack_calls:
            result = result._replace(is_answer=False)
        waits_for_log = self.meter.finish_turn(result, now_ms)
        effects = self.check_warnings(now_ms) if self.spent_micro_cents > spent_before else []
        effects = [*turn.warnings, *effects]
        if ledger.rules.strict:
            agent_stats = ledger.facts.agent_stats(self.labels.agent)
            costs = (*agent_stats.turn_costs_micro_cents, self._cost_of(turn))
            ledger.post(agent_stats._replace(turn_costs_micro_cents=costs[-REMEMBERED_TURNS:]))
        self._step(step)
        is_stored = self._stored_turn is None or self._stored_turn.id == turn.id
        if is_stored and not may_run_on:
            self._store_turn(turn, is_over=True)
        self.turn, self.counter.turn = None, ""
        self._last_turn, turn.ended_ms = turn, now_ms
        if waits_for_log:
            return [*effects, Remind(LOG_LAG_MS, events.LogAwaited(self.key, turn.id))]
        return effects + self._settle(now_ms)

    def _settle(self, now_ms: int) -> Effects:
        if self.meter.is_settled:
            return []
        effects, spent_before = Effects(), self.spent_micro_cents
        if self.meter.settle(self._last_turn.id if self._last_turn else "", now_ms):
            # The session is told of a silent log only if it is still silent a moment later.
            effects.append(Remind(LOG_LAG_MS, events.LogAwaited(self.key, "")))
        if self.spent_micro_cents > spent_before:
            effects += self.check_warnings(now_ms)
        return effects if self._context.front_end.makes_entries else [*effects, Charged(self.key)]

    def _give_up_on_log(self, turn_id: str, now_ms: int) -> Effects:
        is_last = self.turn is None and self._last_turn and self._last_turn.id == turn_id
        effects = self._settle(now_ms) if is_last else []
        self._check.report_silence(now_ms)
        return effects

    def _close(self, closed: events.Closed, now_ms: int) -> Effects:
        self._check.leave()
        if self.turn:
            may_run_on = closed.is_guard_leaving and self._context.front_end.turns_outlive_guard
            effects = self._end(Step.END, Result(), now_ms, may_run_on)
        else:
            effects = self._settle(now_ms)
        effects += self.dismiss_waiting(Withdraw(self.key))
        self.meter.close(now_ms)
        self._step(Step.CLOSE)
        return effects

    # Spend

    def _use(self, usage: events.UsageReported, checks: events.GateChecks, now_ms: int) -> Effects:
        update, reading, spent_before = usage.update, usage.reading, self.spent_micro_cents
        effects: Effects = []
        if usage.subagent and self._log.is_trusted:
            # The log has this subagent's calls.
            return []
        if not usage.subagent and update.model:
            effects += self._become(self.labels._replace(model=update.model), now_ms)
        counter = (
            self.meter.of_subagent(usage.subagent, update.model) if usage.subagent else self.counter
        )
        if self.turn is None and not update.has_cost:
            effects += self._start_by_call(counter, update, checks, now_ms)
        counter.turn = self.counter.turn
        is_replay, is_unknown = self.state is State.LOADED, counter.tally is None
        if reading and counter.take_as_base(reading, is_replay, now_ms):
            if is_unknown and not (is_replay or self._log.is_found):
                effects.append(Notice(self.key, gap_wording.FIRST_READING))
            return effects
        if not update.has_cost and _is_new_size(update, counter):
            self._has_sent_update |= counter.estimator.context_tokens > 0
            effects += self._check_stop_by_update(usage, counter, now_ms)
        if self.turn:
            self.turn.updates += 1
            if counter.estimate(update, self._log.is_trusted, now_ms) and counter is self.counter:
                self._check.note_update(now_ms)
        elif self._first_of_pair is None:
            counter.estimator.resume(update.context_tokens, now_ms)
        if reading:
            counter.read(reading, self._log.is_found and self.turn is not None, now_ms)
            self._check.note_reading(now_ms)
        if self.spent_micro_cents != spent_before or reading:
            effects += self.check_warnings(now_ms)
        if self._is_closing_word(update, counter):
            effects += self._end(Step.END, Result(), now_ms)
        return effects

    def _take_hook(self, subagent: str, sign: Sign, turn: Turn, now_ms: int) -> Effects:
        spent_before = self.spent_micro_cents
        self._check.note_hook(subagent, sign, turn.id, now_ms)
        return self.check_warnings(now_ms) if self.spent_micro_cents > spent_before else []

    def _take_quotas(self, usage: events.UsageReported, now_ms: int) -> Effects:
        if not (usage.quotas and self._context.front_end.makes_entries):
            return []
        self._ledger.hear_quotas(self.labels.agent, usage.quotas, now_ms)
        return self.check_warnings(now_ms)

    def _take_calls(self, logged: events.CallsLogged, now_ms: int) -> Effects:
        self._describe_unknown(logged.labels, now_ms)
        charged_before = self.counter.charged_micro_cents
        turn = self.turn or self._last_turn
        calls = self.meter.take_calls(logged, turn.id if turn else "", now_ms)
        self.timing.note_calls(calls)
        if self.turn:
            self.turn.may_be_over = logged.may_end_turn
            self.turn.updates += len(calls)
        if logged.is_catch_up or not (calls or self.counter.charged_micro_cents > charged_before):
            return []
        if not self._context.front_end.makes_entries:
            return [Charged(self.key)]
        effects = self.check_warnings(now_ms)
        if logged.is_missed:
            return effects
        return effects + self.check_calls(calls, now_ms)

    def _is_closing_word(self, update: Update, counter: SpendCounter) -> bool:
        """Where no end of an unprompted turn is announced, its cost is the end."""
        if self.turn is None or self.turn.is_prompted or self._context.front_end.announces_turns:
            return False
        return update.has_cost and counter is self.counter

    def _start_by_call(
        self, counter: SpendCounter, update: Update, checks: events.GateChecks, now_ms: int
    ) -> Effects:
        """Outside a turn, a context size is a model call only on further evidence."""
        if self.state is State.EXPECTING and _is_new_size(update, counter):
            return self._begin(now_ms, is_prompted=False)
        if update.is_notice:
            return []
        is_unannounced = not self._context.front_end.announces_turns
        if not (
            self.state is State.IDLE and is_unannounced and counter.estimator.dialect.is_paired
        ):
            return []
        # Claude starts a turn when a background task ends. Each of its calls is two updates.
        first, self._first_of_pair = self._first_of_pair, None
        if first is None:
            self._first_of_pair = update
            return []
        effects = self._start_unasked(checks, now_ms)
        counter.estimate(first, self._log.is_trusted, now_ms)
        return effects

    def _catch_up(self, read: events.RecordsRead, now_ms: int) -> None:
        self._describe_unknown(read.labels, now_ms)
        self._name(self._title or read.title, read.is_interactive)
        self.counter.catch_up(read.history, now_ms)
        stored = self._stored_turn
        if stored is None or stored.is_over or self.turn:
            return
        # hydra writes a row at the end of each turn.
        if any(row.at_ms > stored.began_ms for row in read.history.rows):
            self._ledger.post(stored._replace(is_over=True))

    # Limits

    def check_warnings(self, now_ms: int) -> Effects:
        self._publish()
        found: list[Warn | None] = []
        for account in self.charged_accounts:
            if account.level == "ok":
                continue
            if account.budget.scope.is_stored:
                found.append(warnings.warn_once(self._ledger, account, self._reader, now_ms))
            elif account.budget.scope.ends_with_turn and self.turn:
                name, fired = account.budget.name, self.turn.fired
                before = fired.get(name, Fired())
                fired[name], warning = warnings.next_warning(account, before, self._reader)
                found.append(warning)
        return [warning for warning in found if warning]

    def check_limits(self, now_ms: int) -> Effects:
        """Cut the running turn off, once, if one of its accounts has no room left."""
        account = self._closed_account() if self.state is State.RUNNING else None
        return self._stop_for(account, now_ms) if account else []

    def check_calls(self, calls: list[Call], now_ms: int) -> Effects:
        """Stop the calls that go on after a cancel, or outside any turn."""
        return self._check_stop(calls, now_ms) or self._check_background(calls, now_ms)

    def in_one_message(self, warning: Warn, is_cut_now: bool) -> Effects:
        """A cut-off names the limit itself, so its session is spared the hard warning."""
        if self.turn and self.state is State.FINISHING:
            self.turn.warnings.append(warning)
            return []
        return [warning._replace(is_shown=not (is_cut_now or self.state is State.CUT_OFF))]

    def _closed_account(self) -> Account | None:
        self._publish(self._last_turn)
        rules = self._ledger.rules
        return next((each for each in self.charged_accounts if gate.cuts_off(each, rules)), None)

    def _stop_for(self, account: Account, now_ms: int) -> Effects:
        return self._halt(
            CutOff(self.key, limit_wording.cut_off(account, self._reader), account), now_ms
        )

    def _halt(self, cut_off: CutOff, now_ms: int) -> Effects:
        """A turn that was complete when its cost reached a limit is not said to be cut off."""
        assert self.turn is not None
        if not self._ledger.rules.can_cancel:
            return []
        self.turn.cut_off, estimator = cut_off, self.counter.estimator
        if not (estimator.is_reported or self.turn.may_be_over):
            return self._cut(now_ms)
        self._step(Step.FINISH)
        is_sure_to_end = estimator.dialect.reports_cost or self.turn.may_be_over
        grace_ms = ENDING_MS if is_sure_to_end else RESULT_MS
        return [Remind(grace_ms, events.GraceEnded(self.key, self.turn.id))]

    def _cut(self, now_ms: int) -> Effects:
        assert self.turn is not None and self.turn.cut_off is not None
        self._step(Step.CUT)
        account = self.turn.cut_off.account
        self._stop = self._stop or Stop(now_ms, account.key if account else None)
        if account and account.budget.scope.is_stored:
            # Other sessions' estimates may have closed it too, and those are cut off as well.
            self.meter.keep_estimates(now_ms)
        kept_back, self.turn.warnings = self.turn.warnings, []
        return [*kept_back, self.turn.cut_off]

    def _check_call_ahead(self, ahead: events.CallAhead, now_ms: int) -> Effects:
        """Each thread of a turn is halted at its own hook, for as long as there is no room."""
        is_in_background = bool(ahead.subagent and self._last_turn)
        effects = [] if self.turn or is_in_background else self._go_on(now_ms)
        turn = self.turn or self._last_turn
        assert turn is not None
        turn.updates += 1
        self.timing.note_hook(ahead.subagent, now_ms)
        if ahead.sign:
            effects += self._take_hook(ahead.subagent, ahead.sign, turn, now_ms)
        account = self._closed_account()
        if account is None and ahead.is_unasked:
            account = next((each for each in self.accounts if each.level == "hard"), None)
        if account is None:
            turn.cut_off = None
            if self.state is State.CUT_OFF:
                self._step(Step.LIFT)
            return effects
        if self.state is State.RUNNING:
            self._step(Step.CUT)
        self._check.proofs.excuse_signs(ahead.subagent)
        message = limit_wording.cut_off(account, self._reader, is_in_turn=self.turn is not None)
        if turn.cut_off is None:
            turn.cut_off = CutOff(self.key, message, account)
            effects.append(turn.cut_off)
        return [*effects, Halt(self.key, message)]

    def _check_background(self, calls: list[Call], now_ms: int) -> Effects:
        """Spend outside any turn is cut off as a turn is. A turn's own last row may come late."""
        ended_ms = self._last_turn.ended_ms if self._last_turn else 0
        if ended_ms > now_ms:
            # The clock has been set back.
            ended_ms = 0
        is_at_work = any(
            call.at_ms > ended_ms + (0 if call.subagent else LOG_LAG_MS) for call in calls
        )
        # An agent that has only loaded the session, and has sent nothing since, is not the caller.
        is_elsewhere = self.state is State.LOADED and not self._has_sent_update
        if self.turn or self._stop or is_elsewhere:
            return []
        if not (is_at_work and self._ledger.rules.can_cancel):
            return []
        if (account := self._closed_account()) is None:
            return []
        self._stop = Stop(now_ms, account.key)
        return [
            CutOff(
                self.key, limit_wording.cut_off(account, self._reader, is_in_turn=False), account
            )
        ]

    def _check_stop_by_update(
        self, usage: events.UsageReported, counter: SpendCounter, now_ms: int
    ) -> Effects:
        """Without a log, a new context size is all that shows of a call."""
        if self._stop is None or self._log.is_trusted or counter.estimator.is_in_pair:
            return []
        sign = Call("", now_ms - UPDATE_LAG_MS, "", CallUsage(Tokens()), usage.subagent)
        return self._check_stop([sign], now_ms)

    def _check_stop(self, calls: list[Call], now_ms: int) -> Effects:
        """End an agent that goes on after a cancel, unless its budget has been lifted since."""
        if (stop := self._stop) is None:
            return []
        self._publish(self._last_turn)
        account = next(filter(stop.holds_for, self.charged_accounts), None)
        if account is None:
            self._stop = None
            if self.state is State.CUT_OFF:
                self._step(Step.LIFT)
            return []
        stop.keep_up_with_clock(now_ms)
        are_beyond = self.counter.estimator.dialect.subagents_outlive_cancel
        verdicts = {stop.after_call(call, are_beyond and bool(call.subagent)) for call in calls}
        if Verdict.END_AGENT in verdicts:
            message = limit_wording.agent_ended(
                self.labels.agent, self._context.front_end is UNDER_HYDRA
            )
            return [EndAgent(self.key, message, account)]
        return [CancelAgain(self.key)] if Verdict.CANCEL_AGAIN in verdicts else []


def _is_new_size(update: Update, counter: SpendCounter) -> bool:
    return update.context_tokens not in (0, counter.estimator.context_tokens)


def _is_used_by_turn(account: Account) -> bool:
    return account.budget.scope.ends_with_turn and account.spent_micro_cents > 0
