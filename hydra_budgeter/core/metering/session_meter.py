"""All that one session spends: by its own reports, by its subagents', and by its log."""

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.call_charger import CallCharger
from hydra_budgeter.core.metering.call_timing import CallTiming
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.metering.log_check import LogCheck
from hydra_budgeter.core.metering.shared_ids import told_apart
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged


class SessionMeter:
    """A turn is first finished, and is settled once its log has had time to show its last call."""

    def __init__(self, context: Context, session: SessionKey) -> None:
        self._context, self.own = context, SpendCounter(context, session)
        self.subagents: dict[str, SpendCounter] = {}
        """The subagents that send usage updates of their own."""
        self.charger, self.check = CallCharger(context, self.own), LogCheck(context, self.own)
        self.coverage, self.timing = self.own.coverage, CallTiming()
        self.is_settled = True

    @property
    def counters(self) -> list[SpendCounter]:
        return [self.own, *self.subagents.values()]

    @property
    def spent_micro_cents(self) -> int:
        """The charges and estimates since this guard has known the session."""
        return sum(each.charged_micro_cents + each.estimate_micro_cents for each in self.counters)

    def take_over_tallies(self) -> None:
        for counter in self.counters:
            counter.take_over_tally()

    def of_subagent(self, name: str, model: str) -> SpendCounter:
        """A subagent spends as its parent does, except with a model that it names."""
        own = self.own
        if (counter := self.subagents.get(name)) is None:
            counter = SpendCounter(self._context, own.key._replace(id=name), own)
            self.subagents[name], counter.selected_model = counter, own.selected_model
            counter.take_over_tally()
        model = model or counter.labels.model or own.labels.model
        counter.relabel(own.labels._replace(model=model))
        return counter

    def begin_turn(self, turn: str, now_ms: int) -> None:
        self.own.turn, self.own.turn_began_ms = turn, now_ms
        self.charger.pricer.models.clear()
        self.timing.begin_turn(now_ms)

    def take_calls(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge logged calls in the place of their estimates. Gives those that are new."""
        own, check = self.own, self.check
        distinct = told_apart(logged.calls, self._context.ledger.calls)
        logged = logged._replace(agent=logged.agent or own.labels.agent, calls=distinct)
        if logged.dialect and logged.agent == own.labels.agent:
            own.estimator.dialect = logged.dialect
        was_silent, stand_ins_before = check.is_silent, own.tally.stand_ins
        check.note_look(logged)
        calls = self.charger.take(logged, turn, now_ms)
        check.note_rows(logged, bool(calls), now_ms)
        self.timing.note_calls(calls)
        if calls and (not logged.is_missed or own.tally.stand_ins != stand_ins_before):
            check.clear_fault(logged.agent)
        if not was_silent:
            check.report_silence(now_ms)
        for subagent in self.subagents.values() if calls else ():
            subagent.give_way()
        if own_calls := [call for call in calls if not call.subagent]:
            if own.turn and own_calls[0].at_ms > own.turn_began_ms:
                # The log has gone past the last turn, and will show no more of that.
                own.charge_pending_estimate()
            # A log's first read may come late, and hold calls of this turn beside older ones.
            later_calls = sum(call.at_ms > own.turn_began_ms for call in own_calls)
            calls_of_turn = later_calls if logged.is_missed else len(own_calls)
            own.give_way(calls_of_turn if own.turn else 0)
            own.estimator.note_logged(own_calls[-1].call_usage.context_tokens)
        if self.is_settled and not own.turn:
            # Calls between turns say nothing of whether the next turn's are logged.
            self.coverage.forget_evidence()
        return calls

    def finish_turn(self, result: Result, now_ms: int) -> bool:
        """True if the turn is to be settled only once the log has had its time."""
        for subagent in self.subagents.values():
            if self.own.estimator.turn_has_cost:
                subagent.give_way()
            subagent.finish_turn(Result(result.is_cancelled), now_ms)
        self.own.finish_turn(result, now_ms)
        self.coverage.evidence.has_answer |= result.is_answer
        # Turns that follow each other closely must not put their charges off for ever.
        may_wait = self.is_settled or self.coverage.evidence.has_logged_call
        self.own.turn, self.is_settled = "", False
        return may_wait and self.check.may_change_turn()

    def settle(self, turn: str, now_ms: int) -> bool:
        """Enter what is pending, and judge how it was counted. True if the log has just failed."""
        self.is_settled, evidence = True, self.coverage.evidence
        self.check.settle(turn, now_ms)
        for counter in self.counters:
            counter.settle(now_ms)
        if not evidence.is_counted:
            self.own.find_gap(now_ms)
        if self.check.is_trusted and not (evidence.has_whole_call or evidence.has_logged_call):
            self.coverage.forget_evidence()
            return False
        has_fallen_silent, tally = self.check.note_silence(), self.own.tally
        has_past_spend = bool(tally.total_micro_cents or tally.unreported_micro_cents)
        self.coverage.judge(self.own.labels, has_past_spend, now_ms)
        return has_fallen_silent
