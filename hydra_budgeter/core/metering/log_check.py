"""Judges whether an agent's log works. Where it lacks calls, this charges for them and says so."""

from hydra_budgeter.core.ledger.rows import LogFault
from hydra_budgeter.core.metering.proofs import UPDATE, Sign, SignMatcher
from hydra_budgeter.core.metering.spend_counter import RECENT_CALLS, SpendCounter
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.periods import MINUTE_MS
from hydra_budgeter.core.prices import is_local
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import Notice
from hydra_budgeter.core.session.events import CallsLogged
from hydra_budgeter.core.wording import gap_wording

UNKNOWN_CALL_MICRO_CENTS = MICRO_CENTS // 10
"""In US dollars: what a call is taken to cost where neither its session nor its agent has one."""


class LogCheck:
    """Watches one session's log. The estimate for a call that it lacks is called a stand-in."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger = context, context.ledger
        self._counter, self._coverage = counter, counter.coverage
        self.signs = SignMatcher()
        self.forget_log()

    def forget_log(self) -> None:
        """Start afresh, as when the session has closed or has another agent."""
        self._is_followed = self.is_found = self._has_told = False
        self.is_silent = False
        """True from a call that the log lacks, until the log has a call again."""
        self.version = ""
        """The agent's version, if it is known."""

    @property
    def is_followed(self) -> bool:
        return self._is_followed and self._ledger.rules.is_metered(self._counter.labels.agent)

    @property
    def is_trusted(self) -> bool:
        """Whether calls can be expected in the log, so that updates add nothing to them."""
        has_had_calls = self._counter.tally.unmatched.call_ms > 0
        return self.is_followed and has_had_calls and not self.is_silent

    def may_change_turn(self) -> bool:
        """Whether rows that are still to come could change what the last turn is charged."""
        evidence = self._coverage.evidence
        is_complete = evidence.has_logged_call and not self._counter.has_pending_charge
        is_absent = evidence.has_signs and not self.is_found
        return self.is_followed and not (is_complete or is_absent or self.is_silent)

    def note_look(self, logged: CallsLogged) -> None:
        """The log has been looked at, and its calls are about to be charged."""
        if logged.agent == self._counter.labels.agent and not logged.is_catch_up:
            has_vanished = self.is_found and not logged.is_found
            self._is_followed, self.is_found = True, logged.is_found
            self.is_silent |= has_vanished and bool(self._counter.turn)

    def note_rows(self, logged: CallsLogged, has_new_calls: bool, now_ms: int) -> None:
        """Rows answer signs whichever process charges their calls, unless they are long past."""
        self.version = logged.version or self.version
        if has_new_calls and logged.is_found:
            self.is_silent = False
        if not logged.is_catch_up:
            oldest_ms = now_ms - MINUTE_MS if logged.is_missed else 0
            self.signs.note_rows(call for call in logged.calls if call.at_ms >= oldest_ms)

    def clear_fault(self, agent: str) -> None:
        fault = self._ledger.facts.log_faults.get(agent)
        if fault and fault.at_ms:
            self._ledger.post(LogFault(agent))

    def note_hook(self, subagent: str, sign: Sign, turn: str, now_ms: int) -> None:
        if self.is_followed and (missing := self.signs.note_sign(subagent, sign, now_ms)):
            self._stand_in(missing, subagent if sign.names_subagent else None, turn, now_ms)

    def note_update(self, now_ms: int) -> None:
        """For an update that shows a new call."""
        if self._needs_stand_ins and (missing := self.signs.note_sign("", UPDATE, now_ms)):
            self._stand_in(missing, "", self._counter.turn, now_ms)

    def note_reading(self, now_ms: int) -> None:
        """For an agent that gives no sign of its calls, a turn's cost is the only witness."""
        counter = self._counter
        is_checked = self.is_followed and counter.estimator.dialect.total_is_sum_of_log
        unlogged = counter.tally.unmatched.readings_ahead_micro_cents
        # The row of the last call may have been locked when it was looked for.
        exceeds_last_call = unlogged > 2 * max(counter.call_costs, default=unlogged)
        if is_checked and self._coverage.evidence.has_logged_call and exceeds_last_call:
            self.is_silent = True
            self.report_silence(now_ms)

    def settle(self, turn: str, now_ms: int) -> None:
        """For a turn whose last row would have come by now."""
        pending, evidence = self._counter.pending, self._coverage.evidence
        if not self._context.front_end.is_hooked:
            missing = self.signs.take_left_over(now_ms, self.is_found and not self.is_silent)
            has_token_counts = pending.estimate_micro_cents and any(pending.tokens)
            has_figures = evidence.has_cost or has_token_counts
            if missing and evidence.has_whole_call and self._needs_stand_ins and not has_figures:
                self._stand_in(missing, "", turn, now_ms)
        agent_stats = self._ledger.facts.agent_stats(self._counter.labels.agent)
        if self._recent_cost not in (0, agent_stats.call_micro_cents):
            self._context.record(agent_stats._replace(call_micro_cents=self._recent_cost))

    def note_silence(self) -> bool:
        """For a turn that is settled. True if it is the first to be counted without the log."""
        evidence, was_silent = self._coverage.evidence, self.is_silent
        has_counted_call = evidence.is_counted and evidence.has_whole_call
        self.is_silent |= self.is_followed and has_counted_call and not evidence.has_logged_call
        return self.is_silent and not was_silent

    def report_silence(self, now_ms: int) -> None:
        """Put a silent log on record for `status` and `doctor`, and tell the session, once."""
        if not self.is_silent:
            return
        fault = LogFault(self._counter.labels.agent, now_ms, self.version, self.is_found)
        known = self._ledger.facts.log_faults.get(fault.agent)
        if not (self._has_told and known and known.at_ms):
            self._context.record(fault)
        if not self._has_told:
            self._has_told = True
            message = gap_wording.log_is_silent(fault, self._ledger.rules)
            self._coverage.notices.append(Notice(self._counter.key, message))

    @property
    def _needs_stand_ins(self) -> bool:
        """A session that has never had a logged call is best estimated from its context sizes."""
        has_better_estimate = self._counter.has_priced_update and not self._counter.call_costs
        is_checked = self.is_followed and self._context.front_end.makes_entries
        return is_checked and not has_better_estimate

    def _stand_in(self, calls: int, thread: str | None, turn: str, now_ms: int) -> None:
        self.is_silent = True
        self.report_silence(now_ms)
        if self._ledger.rules.estimate:
            cost = calls * self._cost_of_a_call(now_ms)
            self._counter.charge_stand_ins(calls, cost, thread, turn, now_ms)

    @property
    def _recent_cost(self) -> int:
        costs = self._counter.call_costs
        if 1 < len(costs) < RECENT_CALLS:
            # The session's first call filled the cache, and so cost more than the next will.
            costs = costs[1:]
        return sum(costs) // len(costs) if costs else 0

    def _cost_of_a_call(self, now_ms: int) -> int:
        rules, (agent, model, *_) = self._ledger.rules, self._counter.labels
        price = self._coverage.look_up((model,), now_ms)
        is_free = not any(price.at(0).rates) if price else is_local(model)
        if is_free:
            return 0
        known = self._recent_cost or self._ledger.facts.agent_stats(agent).call_micro_cents
        if known or not rules.takes_dollars:
            return known
        return rules.from_dollars(UNKNOWN_CALL_MICRO_CENTS)
