"""One live session: what each of its events means for its labels, its spend and its turn."""

from typing import assert_never

from hydra_budgeter.core.budgets import gate
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Named
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import ALIASES, Update
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.metering.session_meter import SessionMeter
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import Charged, Effects, Notice, Refuse, Withdraw
from hydra_budgeter.core.session.events import GateChecks
from hydra_budgeter.core.session.greeting import Greeting
from hydra_budgeter.core.session.limit_checks import LimitChecks, Turn
from hydra_budgeter.core.session.machine import Machine, State, Step
from hydra_budgeter.core.session.prompt_queue import PromptQueue, WaitingPrompt
from hydra_budgeter.core.session.stopping import UPDATE_LAG_MS
from hydra_budgeter.core.wording import gap_wording
from hydra_budgeter.core.wording.text import TITLE_LENGTH, clipped


class Session:
    """Hands each event to the session's meter, limit checks, prompt queue or machine."""

    def __init__(self, context: Context, key: SessionKey) -> None:
        self._context, self._ledger, self._front_end = context, context.ledger, context.front_end
        self.key = key
        self.meter, self.queue = SessionMeter(context, key), PromptQueue(context.ledger, key)
        self.limits = LimitChecks(context, self.meter, self.queue)
        self.greeting = Greeting(context, self.meter, self.limits)
        self.machine = Machine(context, self.meter, self.limits, self.greeting)
        self.counter, self.timing, self._log = self.meter.own, self.meter.timing, self.meter.check
        self.workspace = self._title = ""
        self._is_interactive = self._has_been_used = False
        self._first_of_pair: Update | None = None
        self._has_sent_update = False
        """Its context has changed since it was loaded, as when a goal goes on by itself."""

    @property
    def turn(self) -> Turn | None:
        return self.machine.turn

    @property
    def labels(self) -> SpendLabels:
        return self.counter.labels

    @property
    def competes_at_gate(self) -> bool:
        reserve = self.limits.reserve_micro_cents
        return any(gate.is_contested(each, reserve) for each in self.limits.accounts)

    @property
    def is_fully_reported(self) -> bool:
        """Whether the end of its turn would charge nothing, and begin no other."""
        has_more = self.meter.subagents or self.machine.queued_prompts
        return self.counter.estimator.turn_has_cost and not has_more

    def patience_ms(self, subagent: str, sign: Sign, since_ms: int) -> int:
        """Until when a hook should wait for the log's rows. Zero if it needn't."""
        ends_no_call = sign.ends_turn and (self.turn is None or self.turn.may_lack_calls)
        expects_rows = self._log.is_followed and not ends_no_call
        return self._log.signs.patience_ms(subagent, sign, since_ms) if expects_rows else 0

    def handle(
        self, event: events.SessionEvent | events.QueueEvent, checks: GateChecks, now_ms: int
    ) -> Effects:
        assert self.machine.state is not State.CLOSED
        self.meter.take_over_tallies()
        effects = self._dispatch(event, checks, now_ms)
        notices, self.meter.coverage.notices = self.meter.coverage.notices, []
        self.machine.publish()
        self._store_name()
        return [*notices, *effects]

    def _dispatch(
        self, event: events.SessionEvent | events.QueueEvent, checks: GateChecks, now_ms: int
    ) -> Effects:
        machine, turn = self.machine, self.turn
        match event:
            case events.Created():
                self._take_labels(event.labels, now_ms)
                self.counter.start_from(Tally(), now_ms)
            case events.Loaded():
                self._load(event, now_ms)
            case events.Described():
                return self._describe(event, now_ms)
            case events.ClientJoined():
                return self.greeting.greet(event)
            case events.PromptArrived():
                return self._prompt(event, self.queue.newcomer(event, now_ms), checks, now_ms)
            case events.WaitReviewed():
                return self._review(event.ticket, checks, now_ms)
            case events.Answered():
                return self.queue.answer(event, self.limits.accounts, now_ms)
            case events.Cancelled():
                return self.queue.dismiss_all(Withdraw(self.key))
            case events.TurnStarted():
                return machine.start_unasked(checks, now_ms)
            case events.TurnFound():
                return [] if turn else machine.take_up_found_turn(now_ms)
            case events.CallAhead():
                return machine.check_call_ahead(event, now_ms)
            case events.SideCallAsked():
                refusal = self.limits.judge(turn, checks, needs_hold=False).refusal
                return [refusal] if refusal else []
            case events.UsageReported():
                return self._take_usage(event, checks, now_ms) + self._take_quotas(event, now_ms)
            case events.CallsLogged():
                return self._take_calls(event, now_ms)
            case events.LogAwaited():
                is_last = not turn and machine.latest_turn and machine.latest_turn.id == event.turn
                effects = machine.settle(now_ms) if is_last else []
                self._log.report_silence(now_ms)
                return effects
            case events.TurnFailed():
                if turn:
                    turn.may_lack_calls = True
            case events.TurnEnded():
                return machine.end_as_told(event, now_ms)
            case events.GraceEnded():
                if turn and turn.id == event.turn and machine.state is State.FINISHING:
                    return machine.cut(now_ms)
            case events.SilenceChecked():
                if turn and turn.id == event.turn:
                    return machine.lapse_if_silent(event.updates, now_ms)
            case events.RecordsRead():
                self._take_missing_labels(event.labels, now_ms)
                self._name(self._title or event.title, event.is_interactive)
                self.counter.catch_up(event.history, now_ms)
                machine.note_recorded_ends(event.history)
            case events.Closed():
                return machine.close(event, now_ms) + self.queue.dismiss_all(Withdraw(self.key))
            case _:
                assert_never(event)
        return []

    # Its labels and its title

    def _describe(self, told: events.Described, now_ms: int) -> Effects:
        self.limits.command = told.command or self.limits.command
        if told.tier is not None:
            self.meter.coverage.tier = told.tier
        if told.branch is not None:
            self.counter.branch = told.branch
        if told.workspace is not None:
            self.workspace = told.workspace
        if told.sign is not None:
            self._log.signs.kind = told.sign
        self._name(told.title, told.is_interactive)
        effects = self._take_labels(told.labels, now_ms)
        if told.next_model:
            effects += self._relabel(self.labels._replace(model=told.next_model), now_ms)
        self._log.version = self._log.version or told.version
        self._log.signs.excuse_signs("", told.calls_read_elsewhere)
        self.counter.estimator.resume(told.context_tokens, told.context_at_ms)
        return effects

    def _load(self, loaded: events.Loaded, now_ms: int) -> None:
        self._take_labels(loaded.labels, now_ms)
        parent = self._ledger.facts.counted.get(loaded.forked_from) if loaded.forked_from else None
        if parent and self.counter.estimator.dialect.fork_keeps_total:
            self.counter.start_from(parent.tally, now_ms)
        stored = self._ledger.facts.counted.get(self.key)
        if stored and self.labels.model in ALIASES and stored.labels.model not in ALIASES:
            self._relabel(self.labels._replace(model=stored.labels.model), now_ms)
        self.greeting.start_afresh()
        if self.turn is None:
            self.machine.step(Step.LOAD)
            self.counter.reopen()

    def _take_labels(self, told: SpendLabels, now_ms: int) -> Effects:
        """The model that an agent names stands until the client chooses another."""
        before, stored = self.labels, self._ledger.facts.counted.get(self.key)
        is_newly_chosen = told.model not in ("", self.counter.selected_model)
        self.counter.selected_model = told.model or self.counter.selected_model
        if is_newly_chosen or told.agent not in ("", before.agent):
            self.meter.coverage.start_afresh()
        labels = told._replace(model=told.model if is_newly_chosen else "").filled_from(before)
        # A worktree can be removed before its spend is caught up, and keeps its project.
        for known in (before, stored.labels) if stored else (before,):
            if known.project and not labels.project and known.folder == labels.folder:
                labels = labels._replace(project=known.project, main_folder=known.main_folder)
        return self._relabel(labels, now_ms)

    def _take_missing_labels(self, told: SpendLabels, now_ms: int) -> None:
        """What is known of a live session is newer than what its log or its records say."""
        model = "" if self.labels.model else told.model
        self._take_labels(self.labels.filled_from(told)._replace(model=model), now_ms)

    def _relabel(self, labels: SpendLabels, now_ms: int) -> Effects:
        if labels == self.labels:
            return []
        known = self.limits.accounts if self.turn else []
        if self.labels.agent not in ("", labels.agent):
            self._log.forget_log()
        self.counter.relabel(labels)
        # Some agents name their model only once the turn runs, and its budgets gate the turn then.
        if self.machine.state is State.RUNNING:
            for account in self.limits.accounts:
                if account.is_exhausted and account not in known:
                    return self.machine.stop(self.limits.cut_off_for(account), now_ms)
        return []

    def _name(self, title: str, is_interactive: bool) -> None:
        self._title = clipped(title.strip(), TITLE_LENGTH) or self._title
        self._is_interactive |= is_interactive

    def _store_name(self) -> None:
        """Only a session that has been used is in any report."""
        is_used = self._has_been_used or self.turn or self.counter.has_tally
        # A greeting can suggest `grant --session`, which has to find the session in the ledger.
        is_needed = is_used or self.greeting.has_told_of_limit
        stored = self._ledger.facts.named.get(self.key) or Named(self.key)
        is_interactive = self._is_interactive or stored.is_interactive
        named = Named(self.key, self._title or stored.title, self.labels, is_interactive)
        if is_needed and named != stored and self._ledger.is_loaded(self.key):
            self._context.record(named)

    # Its prompts

    def needs_hold(self, prompt: events.PromptArrived) -> bool:
        """Whether a prompt needs room for a turn of its own, or joins one that is running."""
        return self.turn is None or not (self.turn.is_prompted or prompt.is_steering)

    def refusal_by_accounts(self) -> Refuse | None:
        """The plainest verdict on a prompt, for when the full one has met an internal error."""
        accounts = [each for each in self.limits.accounts if each.budget.scope.is_stored]
        return gate.refusal(accounts, self.limits.audience, GateChecks(), needs_hold=False)

    def is_due_for_review(self, ticket: str, now_ms: int) -> bool:
        waiter = self.queue.waiters[ticket]
        waiter.keep_up_with_clock(now_ms)
        verdict = self.limits.judge(self.turn, GateChecks(), self.needs_hold(waiter.prompt))
        reason = self.queue.reason_to_wait(waiter, verdict, now_ms)
        return reason is None or reason != waiter.reason

    def _prompt(
        self,
        prompt: events.PromptArrived,
        waiter: WaitingPrompt | None,
        checks: GateChecks,
        now_ms: int,
    ) -> Effects:
        """`waiter` is given for a prompt that may be kept at the gate."""
        effects, limits = Effects(), self.limits
        limits.command = prompt.command or limits.command
        limits.wait_ends_ms = waiter.last_moment_ms(self._ledger.rules.wait_ms) if waiter else 0
        self._has_been_used, self._first_of_pair = True, None
        self._is_interactive |= prompt.has_audience
        if self.turn and self.needs_hold(prompt):
            # The prompt takes over from a turn that the agent started by itself. While the prompt
            # is kept, that turn runs on, and can be cut off.
            verdict = limits.judge(self.turn, checks, needs_hold=True)
            if not (waiter and self.queue.reason_to_wait(waiter, verdict, now_ms)):
                effects += self.machine.end(now_ms)
        awaits_last_row = self._log.is_found and self.counter.has_pending_charge
        if self.turn is None and not awaits_last_row:
            effects += self.machine.settle(now_ms)
        verdict = limits.judge(self.turn, checks, self.needs_hold(prompt))
        if prompt.has_audience:
            effects += self.greeting.with_prompt(has_room=verdict.refusal is None)
        if waiter:
            if reason := self.queue.reason_to_wait(waiter, verdict, now_ms):
                return effects + self.queue.keep(waiter, reason, verdict, now_ms)
            self.queue.let_go(waiter.place.ticket)
        if verdict.refusal:
            self.greeting.note_stop(verdict.refusal, now_ms)
            return [*effects, self.queue.explained(verdict, prompt, waiter, self._front_end)]
        if prompt.has_audience:
            effects += limits.tell_of_pause()
        return effects + self.machine.admit(prompt, now_ms)

    def _review(self, ticket: str, checks: GateChecks, now_ms: int) -> Effects:
        if (waiter := self.queue.waiters.get(ticket)) is None:
            return []
        effects = self._prompt(waiter.prompt, waiter, checks, now_ms)
        is_still_waiting = ticket in self.queue.waiters
        return effects if is_still_waiting else [self.queue.dismiss(ticket, effects)]

    # Its spend

    def _take_calls(self, logged: events.CallsLogged, now_ms: int) -> Effects:
        self._take_missing_labels(logged.labels, now_ms)
        self._name(logged.title, is_interactive=False)
        # A log's title may come before its first call, and is not read a second time.
        self._has_been_used |= bool(logged.title)
        charged_before, turn = self.counter.charged_micro_cents, self.machine.latest_turn
        calls = self.meter.take_calls(logged, turn.id if turn else "", now_ms)
        if self.turn:
            self.turn.may_be_over = logged.may_end_turn
            self.turn.subagents_calls |= {call.subagent: call for call in calls if call.subagent}
            if calls:
                self.turn.has_answer = calls[-1].goes_on is False and not calls[-1].subagent
            self.turn.updates += len(calls)
        if logged.is_catch_up or not (calls or self.counter.charged_micro_cents > charged_before):
            return []
        if not self._front_end.makes_entries:
            return [Charged(self.key)]
        effects = self.warn(now_ms)
        return effects if logged.is_missed else effects + self.check_calls(calls, now_ms)

    def warn(self, now_ms: int) -> Effects:
        return self.limits.warn(self.turn, now_ms)

    def check_calls(self, calls: list[Call], now_ms: int) -> Effects:
        """Stop the calls that go on after a cancel, or outside any turn."""
        effects = self.machine.check_cancel(calls, now_ms)
        effects += self.machine.check_finish(calls, now_ms)
        # An agent that has only loaded the session, and has sent nothing since, is not the caller.
        is_elsewhere = self.machine.state is State.LOADED and not self._has_sent_update
        return effects if effects or is_elsewhere else self.machine.check_background(calls, now_ms)

    def _take_usage(self, usage: events.UsageReported, checks: GateChecks, now_ms: int) -> Effects:
        update, reading, spent_before = usage.update, usage.reading, self.meter.spent_micro_cents
        effects, counter, log = Effects(), self.counter, self._log
        if usage.subagent and log.is_trusted:
            # The log has this subagent's calls.
            return []
        if usage.subagent:
            counter = self.meter.of_subagent(usage.subagent, update.model)
        elif update.model:
            effects += self._relabel(self.labels._replace(model=update.model), now_ms)
        if self.turn is None and not update.has_cost:
            effects += self._start_by_update(counter, update, checks, now_ms)
        is_replay, is_known = self.machine.state is State.LOADED, counter.has_tally
        if reading and counter.take_as_base(reading, is_replay, now_ms):
            if not (is_known or is_replay or log.is_found):
                effects.append(Notice(self.key, gap_wording.FIRST_READING))
            return effects
        if not update.has_cost and counter.estimator.is_new_size(update):
            self._has_sent_update |= counter.estimator.context_tokens > 0
            if not (log.is_trusted or counter.estimator.is_in_pair):
                # Without a log, a new context size is all that shows of a call.
                call = Call("", now_ms - UPDATE_LAG_MS, "", CallUsage(Tokens()), usage.subagent)
                effects += self.machine.check_cancel([call], now_ms)
        if self.turn:
            self.turn.updates += 1
            if counter.estimate(update, log.is_trusted, now_ms) and not usage.subagent:
                log.note_update(now_ms)
        elif self._first_of_pair is None:
            counter.estimator.resume(update.context_tokens, now_ms)
        if reading:
            counter.read(reading, log.is_found and self.turn is not None, now_ms)
            log.note_reading(now_ms)
        if reading or self.meter.spent_micro_cents != spent_before:
            effects += self.warn(now_ms)
        # Where nothing announces the end of a turn that the agent started, its cost is the end.
        is_closing = update.has_cost and not (usage.subagent or self._front_end.announces_turns)
        if is_closing and self.turn and not self.turn.is_prompted:
            effects += self.machine.end(now_ms)
        return effects

    def _start_by_update(
        self, counter: SpendCounter, update: Update, checks: GateChecks, now_ms: int
    ) -> Effects:
        """Outside a turn, a context size is a model call only on further evidence."""
        if self.machine.state is State.EXPECTING and counter.estimator.is_new_size(update):
            return self.machine.begin(now_ms)
        may_start_unseen = self.machine.state is State.IDLE and not self._front_end.announces_turns
        if update.is_notice or not (may_start_unseen and counter.estimator.dialect.is_paired):
            return []
        # This agent sends two updates for each call, so the second proves that a turn has begun.
        first, self._first_of_pair = self._first_of_pair, None
        if first is None:
            self._first_of_pair = update
            return []
        effects = self.machine.start_unasked(checks, now_ms)
        counter.estimate(first, self._log.is_trusted, now_ms)
        return effects

    def _take_quotas(self, usage: events.UsageReported, now_ms: int) -> Effects:
        if not (usage.quotas and self._front_end.makes_entries):
            return []
        self._ledger.hear_quotas(self.labels.agent, usage.quotas, now_ms)
        return self.warn(now_ms)
