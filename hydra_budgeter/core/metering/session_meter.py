"""All that one session spends: its own tab, its subagents', and the calls in its log."""

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.call_charger import CallCharger
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.metering.log_check import LogCheck
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged


class SessionMeter:
    """A turn is first finished, and is settled once its log has had time to show its last call."""

    def __init__(self, context: Context, session: SessionKey) -> None:
        self._context, self._session = context, session
        self.own = SpendCounter(context, session)
        self.subagents: dict[str, SpendCounter] = {}
        """Those that send updates of their own."""
        self.log = CallCharger(context, self.own)
        self.check = LogCheck(context, self.own, self.log)
        self.coverage = self.own.coverage
        self.is_settled = True

    @property
    def all(self) -> list[SpendCounter]:
        return [self.own, *self.subagents.values()]

    @property
    def estimate_micro_cents(self) -> int:
        return sum(counter.estimate_micro_cents for counter in self.all)

    @property
    def spent_micro_cents(self) -> int:
        """Since this guard has known the session."""
        return sum(
            counter.charged_micro_cents + counter.estimate_micro_cents for counter in self.all
        )

    def estimate_of_turn(self, turn: str) -> int:
        return sum(counter.estimate_of_turn(turn) for counter in self.all)

    def of_subagent(self, name: str, model: str) -> SpendCounter:
        """A subagent spends as its parent does, except with a model that it names."""
        if (counter := self.subagents.get(name)) is None:
            counter = self.subagents[name] = SpendCounter(
                self._context, self._session, name, self.own
            )
            counter.selected_model = self.own.selected_model
        counter.become(
            self.own.labels._replace(model=model or counter.labels.model or self.own.labels.model)
        )
        return counter

    def take_calls(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge them in the place of their estimates. Gives those that are new."""
        was_silent, stood_in = self.log.is_silent, self.own.counted.stand_ins
        calls, is_in_turn = self.log.take(logged, turn, now_ms), bool(self.own.turn)
        self.check.note_rows(logged, now_ms)
        is_of_now = not logged.is_missed or self.own.counted.stand_ins != stood_in
        if calls and is_of_now:
            self.check.note_working(logged.agent or self.own.labels.agent)
        if not was_silent:
            self.check.report_silence(now_ms)
        for subagent in self.subagents.values() if calls else ():
            subagent.give_way()
        if own_calls := [call for call in calls if not call.subagent]:
            if is_in_turn and own_calls[0].at_ms > self.own.turn_began_ms:
                # The log has gone past the last turn, and will show no more of that.
                self.own.charge_due_estimate()
            # A log's first read may come late, and hold calls of this turn beside older ones.
            later_calls = sum(call.at_ms > self.own.turn_began_ms for call in own_calls)
            calls_of_turn = later_calls if logged.is_missed else len(own_calls)
            self.own.give_way(calls_of_turn if is_in_turn else 0)
            self.own.estimator.note_logged(own_calls[-1].call_usage.context_tokens)
        if self.is_settled and not is_in_turn:
            # Calls between turns say nothing of whether the next turn's are logged.
            self.coverage.forget_shown()
        return calls

    def keep_estimates(self, now_ms: int) -> None:
        for counter in self.all:
            counter.keep_estimate(now_ms)

    def finish_turn(self, result: Result, now_ms: int) -> bool:
        """True if the turn is to be settled only once the log has had its time."""
        for subagent in self.subagents.values():
            if self.own.estimator.turn_has_cost:
                subagent.give_way()
            subagent.finish_turn(Result(result.is_cancelled), now_ms)
        self.own.finish_turn(result, now_ms)
        self.coverage.shown.has_answer |= result.is_answer
        # Turns that follow each other closely must not put their charges off for ever.
        may_wait = self.is_settled or self.coverage.shown.has_logged_call
        self.is_settled = False
        return may_wait and self.log.may_change_turn()

    def settle(self, turn: str, now_ms: int) -> bool:
        """Charge what is due, and judge how it was counted. True if the log has fallen silent."""
        self.is_settled = True
        self.check.settle(turn, now_ms)
        for counter in self.all:
            counter.settle(now_ms)
        shown = self.coverage.shown
        if not shown.is_counted:
            self.own.find_gap(now_ms)
        if self.log.is_trusted and not (shown.has_whole_call or shown.has_logged_call):
            self.coverage.forget_shown()
            return False
        has_fallen_silent, counted = self.log.note_silence(), self.own.counted
        has_past_spend = bool(counted.total_micro_cents or counted.unreported_micro_cents)
        self.coverage.judge(self.own.labels, has_past_spend, now_ms)
        return has_fallen_silent

    def close(self, now_ms: int) -> None:
        for counter in self.all:
            counter.close(now_ms)
