"""The session machine: the only place where a turn starts, is cut off or ends.

A session is in one `State`. An event comes to any number of `Step`s, and `TRANSITIONS` gives the
state after each. A step that the table lacks can't happen, and fails an assertion. Exactly the
states that can take the END step have a turn.

A turn begins with an admitted prompt, or without one when an agent goes to work by itself. It ends
when its front end says so. Where that may never be said, it lapses after minutes of silence. The
ledger stores each session's last turn, so that another guard can go on with it.

A turn that reaches a limit is stopped in one of two ways. Where a front end can cancel, the turn is
cut off at once, unless it may be about to end, and the calls that follow show whether the cancel
has worked. Under hooks, each thread of the turn is halted at its next hook.
"""

from enum import Enum, auto

from hydra_budgeter.core.ledger.rows import LastTurn
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.metering.history import History
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.metering.session_meter import SessionMeter
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import (
    CancelAgain,
    Charged,
    CutOff,
    Effects,
    EndAgent,
    Halt,
    Remind,
)
from hydra_budgeter.core.session.greeting import Greeting
from hydra_budgeter.core.session.limit_checks import LimitChecks, Turn
from hydra_budgeter.core.session.stopping import SentCancel, Verdict
from hydra_budgeter.core.wording import limit_wording

ANSWER_MS = 3000
"""How long a turn whose log shows its answer is given to end by itself."""
ENDING_MS = 100
"""The same for a turn whose agent has sent its closing cost."""
RESULT_MS = 8
"""The same for an unknown agent, whose cost may as well be from the middle of its turn."""
SILENCE_MS = 300_000
"""A turn whose end may never be told lapses once it has been silent for this long."""
REMEMBERED_TURNS = 20
NO_RESULT = Result()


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


class Machine:
    """One session's state and turn."""

    def __init__(
        self, context: Context, meter: SessionMeter, limits: LimitChecks, greeting: Greeting
    ) -> None:
        self._context, self._ledger, self._front_end = context, context.ledger, context.front_end
        self._key, self._meter, self._limits = meter.own.key, meter, limits
        self._greeting = greeting
        self.state = State.IDLE
        self.turn: Turn | None = None
        self.latest_turn: Turn | None = None
        """The running turn or else the last, for which background subagents still spend."""
        self.cancel: SentCancel | None = None
        """The last cancel, until a prompt is admitted."""
        self.queued_prompts = 0
        self._is_restarting = False
        """A hooked agent has gone back to work without a prompt, as for a goal. Until it has been
        let through once, it is halted wherever a prompt would be refused."""

    def step(self, step: Step) -> None:
        assert step in TRANSITIONS[self.state], f"{step} in {self.state}"
        self.state = TRANSITIONS[self.state][step]

    @property
    def _stored_turn(self) -> LastTurn | None:
        return self._ledger.facts.last_turns.get(self._key)

    def publish(self) -> None:
        """Bring the ledger up to date, which also gives a replaced ledger the running turn."""
        assert (self.turn is not None) == (Step.END in TRANSITIONS[self.state])
        if self.turn and self._ledger.is_loaded(self._key) and not self._stored_turn:
            self._context.record(LastTurn(self._key, self.turn.id, self.turn.began_ms))
        self._limits.publish(self.turn)

    def warn_if_above(self, spent_before: int, now_ms: int) -> Effects:
        has_spent = self._meter.spent_micro_cents > spent_before
        return self._limits.warn(self.turn, now_ms) if has_spent else []

    # A turn starts

    def begin(
        self,
        now_ms: int,
        prompt: events.PromptArrived | None = None,
        earlier: LastTurn | None = None,
    ) -> Effects:
        """Start a turn or, with `earlier`, go on with one that keeps what it has spent."""
        self.step(Step.BEGIN)
        self._is_restarting = False
        is_hooked, last = self._front_end.is_hooked, self.latest_turn
        stored = earlier or LastTurn(self._key, self._ledger.new_id(), now_ms)
        self._context.record(stored._replace(is_over=False))
        self._meter.begin_turn(stored.id, now_ms)
        # A hooked turn without a prompt has had its first call, so its signs are matched as before.
        if prompt or not is_hooked:
            self._meter.check.signs.begin_turn(stays_silent=is_hooked)
        is_prompted, reserve = bool(prompt) and not is_hooked, self._limits.reserve_micro_cents
        may_lack_calls = bool(prompt and prompt.is_slash_command)
        turn = Turn(stored.id, stored.began_ms, is_prompted, reserve, may_lack_calls)
        if last and last.id == turn.id:
            turn.updates, turn.fired, turn.cut_off = last.updates, last.fired, last.cut_off
            turn.admitted_by = last.admitted_by
        elif is_hooked:
            turn.admitted_by = {account.key for account in self._limits.all_accounts}
        self.turn = self.latest_turn = turn
        return [] if is_prompted else [self._check_for_silence(turn)]

    def admit(self, prompt: events.PromptArrived, now_ms: int) -> Effects:
        effects: Effects = []
        if self.turn is None:
            self.cancel = None
            if prompt.is_steering:
                self.step(Step.STEER)
            else:
                effects = self.begin(now_ms, prompt)
        elif not prompt.is_steering:
            # The agent queues this prompt, and its turn begins when the running one ends.
            self.queued_prompts += 1
        return effects + self._count_prompt(now_ms)

    def start_unasked(self, checks: events.GateChecks, now_ms: int) -> Effects:
        """For a turn that has passed no gate. It is cut off where a prompt would be refused."""
        if self.turn and not self.turn.is_prompted:
            return []
        effects = self.end(now_ms) if self.turn else []
        refusal = self._limits.judge(None, checks, needs_hold=True).refusal
        effects += self.begin(now_ms)
        if refusal is None:
            self.cancel = None
            return effects + self._count_prompt(now_ms)
        cut_off = CutOff(self._key, limit_wording.cut_off_unasked(refusal), refusal.account)
        return effects + self.stop(cut_off, now_ms)

    def take_up_found_turn(self, now_ms: int) -> Effects:
        stored = self._stored_turn if self._front_end.turns_outlive_guard else None
        earlier = stored if stored and not stored.is_over else None
        return self.begin(now_ms, earlier=earlier) + self.check_limits(now_ms)

    def _count_prompt(self, now_ms: int) -> Effects:
        self._meter.own.count_prompt(now_ms)
        self._greeting.note_going_on(is_prompted=True)
        return self._limits.warn_of_last_turn()

    # A turn is cut off

    def check_limits(self, now_ms: int) -> Effects:
        """Cut the running turn off, once, if one of its accounts has no room left."""
        account = self._limits.closed_account(self.turn) if self.state is State.RUNNING else None
        return self.stop(self._limits.cut_off_for(account), now_ms) if account else []

    def stop(self, cut_off: CutOff, now_ms: int) -> Effects:
        """A turn that was complete when its cost reached a limit is not said to be cut off."""
        assert self.turn is not None
        if not self._ledger.rules.can_cancel:
            return []
        self.turn.cut_off = cut_off
        if not (grace_ms := self._time_to_end_ms(self.turn)):
            return self.cut(now_ms)
        self.step(Step.FINISH)
        return [Remind(grace_ms, events.GraceEnded(self._key, self.turn.id))]

    def _time_to_end_ms(self, turn: Turn) -> int:
        """How long a turn is given to end by itself. Zero if nothing says that it is about to."""
        estimator = self._meter.own.estimator
        if turn.has_answer:
            return ANSWER_MS
        if turn.may_be_over or (estimator.is_reported and estimator.dialect.reports_cost):
            return ENDING_MS
        return RESULT_MS if estimator.is_reported else 0

    def check_finish(self, calls: list[Call], now_ms: int) -> Effects:
        """Cut off a turn that was given time to end, and has asked for another tool instead."""
        if self.turn is None or self.state is not State.FINISHING:
            return []
        may_still_end = self.turn.has_answer or self.turn.may_be_over
        asks_for_tool = any(call.goes_on for call in calls)
        return self.cut(now_ms) if asks_for_tool and not may_still_end else []

    def cut(self, now_ms: int) -> Effects:
        assert self.turn is not None and self.turn.cut_off is not None
        self.step(Step.CUT)
        account = self.turn.cut_off.account
        self.cancel = self.cancel or SentCancel(now_ms, account.key if account else None)
        if account and account.budget.scope.is_stored:
            # The estimates have closed the account, so they are charged to keep it closed.
            self._meter.take_over_tallies()
            for counter in self._meter.counters:
                counter.keep_estimate(now_ms)
            self.publish()
        self._greeting.note_stop(self.turn.cut_off, now_ms)
        kept_back, self.turn.warnings = self.turn.warnings, []
        return [*kept_back, self.turn.cut_off]

    def check_call_ahead(self, ahead: events.CallAhead, now_ms: int) -> Effects:
        """Each thread of a turn is halted at its own hook, for as long as there is no room."""
        effects, limits, signs = Effects(), self._limits, self._meter.check.signs
        is_in_background = bool(ahead.subagent and self.latest_turn)
        if not (self.turn or is_in_background):
            # Until a person prompts again, all that a hooked agent does is for the last prompt.
            has_ended_turn = self.state is State.IDLE and self.latest_turn is not None
            effects = self.begin(now_ms, earlier=self._stored_turn)
            signs.excuse_signs("")
            self._is_restarting = has_ended_turn
        turn = self.latest_turn
        assert turn is not None
        turn.updates += 1
        self._meter.timing.note_hook(ahead.subagent, now_ms)
        if ahead.sign:
            effects += self._take_hook(ahead.subagent, ahead.sign, turn, now_ms)
        account = limits.closed_account(turn) or limits.closed_by_model(turn)
        lacks_prompt = ahead.is_unasked or (self._is_restarting and not ahead.subagent)
        if account is None and lacks_prompt:
            account = next((each for each in limits.accounts if each.level == "hard"), None)
        if account is None:
            if turn.cut_off:
                self._greeting.note_going_on(is_prompted=False)
            turn.cut_off, turn.is_halted_before_any_call = None, False
            if not ahead.subagent:
                self._is_restarting = False
            self._lift()
            return effects
        if self.state is State.RUNNING:
            self.step(Step.CUT)
        is_first_hook = turn.updates == 1
        if is_first_hook and ahead.sign and ahead.sign.comes_before_call:
            turn.is_halted_before_any_call = True
        signs.excuse_signs(ahead.subagent)
        cut_off = limits.cut_off_for(account, self.turn is not None, ahead.can_end_turn)
        if turn.cut_off is None:
            turn.cut_off = cut_off
            self._greeting.note_stop(cut_off, now_ms)
            effects.append(cut_off)
        return [*effects, Halt(self._key, cut_off.message)]

    def _take_hook(self, subagent: str, sign: Sign, turn: Turn, now_ms: int) -> Effects:
        spent_before = self._meter.spent_micro_cents
        self._meter.check.note_hook(subagent, sign, turn.id, now_ms)
        return self.warn_if_above(spent_before, now_ms)

    def _lift(self) -> None:
        if self.state is State.CUT_OFF:
            self.step(Step.LIFT)

    def check_cancel(self, calls: list[Call], now_ms: int) -> Effects:
        """End an agent that goes on after a cancel, unless its budget has been lifted since."""
        if (cancel := self.cancel) is None:
            return []
        self._limits.publish(self.latest_turn)
        account = next(filter(cancel.holds_for, self._limits.charged_accounts), None)
        if account is None:
            self.cancel = None
            self._lift()
            return []
        own = self._meter.own
        verdicts = cancel.judge(calls, own.estimator.dialect.subagents_outlive_cancel, now_ms)
        if Verdict.END_AGENT in verdicts:
            message = limit_wording.agent_ended(own.labels.agent, self._front_end.wakes_agents)
            return [EndAgent(self._key, message, account)]
        return [CancelAgain(self._key)] if Verdict.CANCEL_AGAIN in verdicts else []

    def check_background(self, calls: list[Call], now_ms: int) -> Effects:
        """Spend outside any turn is cut off as a turn is."""
        ended_ms = self.latest_turn.ended_ms if self.latest_turn else 0
        if ended_ms > now_ms:
            # The clock has been set back.
            ended_ms = 0
        is_at_work = any(_outlasts_turn(call, ended_ms) for call in calls)
        if self.turn or self.cancel or not (is_at_work and self._ledger.rules.can_cancel):
            return []
        if (account := self._limits.closed_account(self.latest_turn)) is None:
            return []
        self.cancel = SentCancel(now_ms, account.key)
        cut_off = self._limits.cut_off_for(account, is_in_turn=False)
        self._greeting.note_stop(cut_off, now_ms)
        return [cut_off]

    # A turn ends

    def end_as_told(self, ended: events.TurnEnded, now_ms: int) -> Effects:
        if self.turn is None or (ended.only_unprompted and self.turn.is_prompted):
            return []
        effects: Effects = []
        if ended.sign and not self.turn.may_lack_calls:
            effects += self._take_hook("", ended.sign, self.turn, now_ms)
            # The log still shows a call under way, so its every attempt has failed.
            self.turn.may_lack_calls = ended.sign.repeats > 0
        subagents_calls = [] if ended.result.is_cancelled else [*self.turn.subagents_calls.values()]
        effects += self.end(now_ms, ended.result)
        if self.queued_prompts:
            self.queued_prompts, self.cancel = self.queued_prompts - 1, None
            effects += self.begin(now_ms, events.PromptArrived(self._key))
            effects += self.check_limits(now_ms)
        return effects + self.check_background(subagents_calls, now_ms)

    def lapse_if_silent(self, updates_before: int, now_ms: int) -> Effects:
        assert self.turn is not None
        if self.turn.updates == updates_before:
            return self.end(now_ms, step=Step.LAPSE)
        return [self._check_for_silence(self.turn)]

    def _check_for_silence(self, turn: Turn) -> Remind:
        return Remind(SILENCE_MS, events.SilenceChecked(self._key, turn.id, turn.updates))

    def end(
        self, now_ms: int, result: Result = NO_RESULT, step: Step = Step.END, is_over: bool = True
    ) -> Effects:
        """`is_over` is False where only this guard is done with the turn, which may run on."""
        assert self.turn is not None
        turn, spent_before = self.turn, self._meter.spent_micro_cents
        if turn.may_lack_calls or turn.is_halted_before_any_call:
            result = result._replace(is_answer=False)
        waits_for_log = self._meter.finish_turn(result, now_ms)
        effects = [*turn.warnings, *self.warn_if_above(spent_before, now_ms)]
        self._remember_cost(turn)
        self.step(step)
        self.turn, turn.ended_ms = None, now_ms
        # Another guard may have begun a later turn of this session.
        if is_over and (self._stored_turn or turn).id == turn.id:
            self._context.record(LastTurn(self._key, turn.id, turn.began_ms, is_over=True))
        if waits_for_log:
            return [*effects, Remind(LOG_LAG_MS, events.LogAwaited(self._key, turn.id))]
        return effects + self.settle(now_ms)

    def _remember_cost(self, turn: Turn) -> None:
        """A turn that ran into its own cap says nothing of what the next one will need."""
        stopped_by = turn.cut_off.account if turn.cut_off else None
        if stopped_by and stopped_by.budget.scope.ends_with_turn:
            return
        agent_stats = self._ledger.facts.agent_stats(self._meter.own.labels.agent)
        costs = (*agent_stats.turn_costs_micro_cents, self._limits.cost_of(turn))
        self._context.record(agent_stats._replace(turn_costs_micro_cents=costs[-REMEMBERED_TURNS:]))

    def note_recorded_ends(self, history: History) -> None:
        """hydra writes a row at the end of each turn, also while no guard is there to see it."""
        stored = None if self.turn else self._stored_turn
        if stored and not stored.is_over and any(r.at_ms > stored.began_ms for r in history.rows):
            self._context.record(stored._replace(is_over=True))

    def settle(self, now_ms: int) -> Effects:
        """Enter what finished turns have left pending."""
        if self._meter.is_settled:
            return []
        effects, spent_before = Effects(), self._meter.spent_micro_cents
        if self._meter.settle(self.latest_turn.id if self.latest_turn else "", now_ms):
            # The session is told of a silent log only if it is still silent a moment later.
            effects.append(Remind(LOG_LAG_MS, events.LogAwaited(self._key, "")))
        effects += self.warn_if_above(spent_before, now_ms)
        return effects if self._front_end.makes_entries else [*effects, Charged(self._key)]

    def close(self, closed: events.Closed, now_ms: int) -> Effects:
        self._meter.check.forget_log()
        may_run_on = closed.is_guard_leaving and self._front_end.turns_outlive_guard
        effects = self.end(now_ms, is_over=not may_run_on) if self.turn else self.settle(now_ms)
        for counter in self._meter.counters:
            counter.close(now_ms)
        self.step(Step.CLOSE)
        return effects


def _outlasts_turn(call: Call, ended_ms: int) -> bool:
    """Whether a call shows that its thread is at work after the end of its turn."""
    if not call.subagent:
        # A turn's own last row may come late.
        return call.at_ms > ended_ms + LOG_LAG_MS
    has_just_asked_for_tool = bool(call.goes_on) and call.at_ms > ended_ms - LOG_LAG_MS
    return call.at_ms > ended_ms or has_just_asked_for_tool
