"""Charges for the calls that an agent's log lacks, and says that it lacks them."""

from hydra_budgeter.core.ledger.rows import LogFault
from hydra_budgeter.core.metering.call_charger import RECENT_CALLS, CallCharger
from hydra_budgeter.core.metering.proofs import UPDATE, Proofs, Sign
from hydra_budgeter.core.metering.spend_counter import SpendCounter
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
    """One session's. The estimate for a call that its log lacks is called a stand-in."""

    def __init__(self, context: Context, counter: SpendCounter, log: CallCharger) -> None:
        self._context, self._ledger, self._counter, self._log = (
            context,
            context.ledger,
            counter,
            log,
        )
        self.proofs = Proofs()
        self.version = ""
        """The agent's, if it is known."""
        self._has_told = False

    def leave(self) -> None:
        """The session has closed, or has another agent."""
        self._log.leave()
        self.version, self._has_told = "", False

    def note_rows(self, logged: CallsLogged, now_ms: int) -> None:
        """Whichever process charges their calls. Those from long before answer no sign."""
        self.version = logged.version or self.version
        if not logged.is_catch_up:
            oldest_ms = now_ms - MINUTE_MS if logged.is_missed else 0
            self.proofs.note_rows(call for call in logged.calls if call.at_ms >= oldest_ms)

    def note_working(self, agent: str) -> None:
        """The agent's log has had a new call, or one that it lacked."""
        fault = self._ledger.facts.log_faults.get(agent)
        if fault and fault.at_ms:
            self._ledger.post(LogFault(agent))

    def patience_ms(self, subagent: str, sign: Sign, since_ms: int) -> int:
        """As `Proofs.patience_ms`. No row is waited for where no log is followed."""
        return self.proofs.patience_ms(subagent, sign, since_ms) if self._log.is_followed else 0

    def note_hook(self, subagent: str, sign: Sign, turn: str, now_ms: int) -> None:
        if self._log.is_followed and (missing := self.proofs.note_sign(subagent, sign, now_ms)):
            self._stand_in(missing, subagent if sign.names_subagent else None, turn, now_ms)

    def note_update(self, now_ms: int) -> None:
        """For an update that shows a new call."""
        if self._needs_stand_ins and (missing := self.proofs.note_sign("", UPDATE, now_ms)):
            self._stand_in(missing, "", self._counter.turn, now_ms)

    def settle(self, turn: str, now_ms: int) -> None:
        """For a turn whose last row would have come by now."""
        counter, shown = self._counter, self._counter.coverage.shown
        if not self._context.front_end.is_hooked:
            expects_rows = self._log.is_found and not self._log.is_silent
            missing = self.proofs.take_left_over(now_ms, expects_rows)
            has_figures = shown.has_cost or counter.has_due_tokens
            if missing and shown.has_whole_call and self._needs_stand_ins and not has_figures:
                self._stand_in(missing, "", turn, now_ms)
        agent_stats, recent = (
            self._ledger.facts.agent_stats(counter.labels.agent),
            self._recent_cost,
        )
        if (
            recent
            and recent != agent_stats.call_micro_cents
            and self._context.front_end.makes_entries
        ):
            self._ledger.post(agent_stats._replace(call_micro_cents=recent))

    def note_reading(self, now_ms: int) -> None:
        """For an agent that gives no sign of its calls, a turn's cost is the only witness."""
        counter = self._counter
        is_checked = self._log.is_followed and counter.estimator.dialect.total_is_sum_of_log
        unlogged = counter.counted.unmatched.readings_ahead_micro_cents
        # The row of the last call may have been locked when it was looked for.
        exceeds_last_call = unlogged > 2 * max(counter.call_costs, default=unlogged)
        if is_checked and counter.coverage.shown.has_logged_call and exceeds_last_call:
            self._log.is_silent = True
            self.report_silence(now_ms)

    def report_silence(self, now_ms: int) -> None:
        """Put a silent log on record for `status` and `doctor`, and tell the session, once."""
        if not self._log.is_silent:
            return
        fault = LogFault(self._counter.labels.agent, now_ms, self.version, self._log.is_found)
        known = self._ledger.facts.log_faults.get(fault.agent)
        is_on_record = self._has_told and known and known.at_ms
        if not is_on_record and self._context.front_end.makes_entries:
            self._ledger.post(fault)
        if not self._has_told:
            self._has_told = True
            message = gap_wording.log_is_silent(fault, self._ledger.rules)
            self._counter.coverage.notices.append(Notice(self._counter.key, message))

    @property
    def _needs_stand_ins(self) -> bool:
        """A session that has never had a logged call is best estimated from its context sizes."""
        is_checked = self._log.is_followed and self._context.front_end.makes_entries
        return is_checked and (
            bool(self._counter.call_costs) or not self._counter.has_priced_update
        )

    def _stand_in(self, calls: int, thread: str | None, turn: str, now_ms: int) -> None:
        self._log.is_silent = True
        self.report_silence(now_ms)
        if self._ledger.rules.estimate:
            cost = calls * self._cost_of_a_call(now_ms)
            self._counter.charge_stand_ins(calls, cost, thread, turn, now_ms)

    @property
    def _recent_cost(self) -> int:
        costs = self._counter.call_costs
        if 1 < len(costs) < RECENT_CALLS:
            # The first is the session's first, which filled the cache and so cost more.
            costs = costs[1:]
        return sum(costs) // len(costs) if costs else 0

    def _cost_of_a_call(self, now_ms: int) -> int:
        counter, rules = self._counter, self._ledger.rules
        price = counter.coverage.look_up((counter.labels.model,), now_ms)
        is_free = not any(price.at(0).rates) if price else is_local(counter.labels.model)
        if is_free:
            return 0
        known = (
            self._recent_cost
            or self._ledger.facts.agent_stats(counter.labels.agent).call_micro_cents
        )
        if known or not rules.takes_dollars:
            return known
        return rules.from_dollars(UNKNOWN_CALL_MICRO_CENTS)
