"""Hands what is new of each call in an agent's own log to the session's counter.

A call that is being made now, or that may have been charged in some way, is taken alone. A log that
is read after the event has thousands of calls that nothing has charged. Those are taken in runs, as
a run of them changes the tally just as one call of the same cost would.
"""

from bisect import bisect_right
from collections.abc import Callable
from itertools import groupby

from hydra_budgeter.core.identity import TERMINAL
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, FOUND, Entry
from hydra_budgeter.core.metering.arithmetic import PricedCall, stand_ins_for
from hydra_budgeter.core.metering.call_pricer import CallPricer, Priced
from hydra_budgeter.core.metering.calls import NO_USAGE, Call, LoggedTotal, entry_id, turn_at
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.core.prices import is_local, whole
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged

RunKey = tuple[object, ...]
"""All that the calls of one run have in common."""


class CallCharger:
    """Charges one session's logged calls, its subagents' included, to the session's own counter."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self.pricer = CallPricer(context, counter)
        self._matched_ms: int | None = None
        """The time of the tally's last call, when the present pass over the log began."""

    def take(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge what is new of each call. Gives the model calls that were not known before."""
        counter, new_calls = self._counter, list[Call]()
        # A subagent's file may come after its parent's later calls, in one pass over a long log.
        if self._matched_ms is None or not logged.is_missed:
            self._matched_ms = counter.tally.unmatched.call_ms
        # Old entries lose their ids when they are folded, and must not be charged again for that.
        folded_ms = self._ledger.facts.folded.until_ms
        charged_until_ms = min(folded_ms, self._matched_ms)
        calls = [
            call if 0 < call.at_ms <= now_ms else call._replace(at_ms=now_ms)
            for call in logged.calls
        ]
        if charged_until_ms and folded_ms < now_ms:
            calls = [call for call in calls if call.at_ms > charged_until_ms]
        for run, grouped in groupby(calls, self._runs_in(logged)):
            if run:
                new_calls += self._take_run(list(grouped), logged, now_ms)
                continue
            for call in grouped:
                if logged.is_missed:
                    entry = self._found("call", call.at_ms, call.branch, logged, now_ms)
                else:
                    # A call that has only just been made is dated by this process's clock.
                    entry = counter.entry("call", now_ms)._replace(agent=logged.agent, turn=turn)
                if self._take_call(call, entry, now_ms) and not call.is_fragment:
                    new_calls.append(call)
        for total in logged.totals:
            total = total._replace(ended_ms=min(total.ended_ms, now_ms))
            if total.ended_ms > charged_until_ms:
                self._take_total(total, self._found("total", total.ended_ms, "", logged, now_ms))
        return new_calls

    def _found(
        self, basis: str, at_ms: int, branch: str, logged: CallsLogged, now_ms: int
    ) -> Entry:
        """The entry for spend that is found after the event, at its own time."""
        reset_number = self._ledger.facts.reset_number_at(at_ms, now_ms)
        reset_number = BEFORE_ALL_RESETS if at_ms < logged.budgets_from_ms else reset_number
        turn = self._unended_turn_at(at_ms) or turn_at(at_ms, logged.prompts_ms)
        return self._counter.entry(basis, at_ms)._replace(
            agent=logged.agent, reset_number=reset_number, turn=turn, branch=branch, origin=FOUND
        )

    def _unended_turn_at(self, at_ms: int) -> str:
        """A turn goes on while its guard is replaced."""
        last = self._ledger.facts.last_turns.get(self._counter.key)
        return last.id if last and not last.is_over and at_ms >= last.began_ms else ""

    def _is_recovered(self, entry: Entry) -> bool:
        """Whether a lost ledger had this spend, so that the tally has counted it already.

        It is entered in full all the same, and the store takes it out of the recovered sums.
        """
        return entry.origin == FOUND and entry.at_ms <= self._ledger.facts.recovered.until_ms

    # Calls in runs

    def _runs_in(self, logged: CallsLogged) -> Callable[[Call], RunKey | None]:
        """Gives the same for calls that can be taken together, and None for one that can't."""
        if not logged.is_missed or self._counter.tally.may_have_paid_for_calls:
            return lambda call: None
        facts, charged = self._ledger.facts, self._ledger.calls
        recovered_ms, last_turn = facts.recovered.until_ms, facts.last_turns.get(self._counter.key)
        # These are the times at which `_found` gives another reset, or the unended turn.
        changes_ms = [logged.budgets_from_ms, *(each.at_ms for each in facts.resets.values())]
        changes_ms = sorted([*changes_ms, last_turn.began_ms if last_turn else 0])

        def run_of(call: Call) -> RunKey | None:
            at_ms, tokens = call.at_ms, call.call_usage.tokens
            is_ordinary = any(tokens) and min(tokens) >= 0 and not call.is_partial
            if not is_ordinary or call.id in charged or at_ms <= recovered_ms:
                return None
            span = at_ms // QUARTER_MS, bisect_right(changes_ms, at_ms)
            has_figure = bool(call.reported_micro_cents)
            return span, call.model, call.tier, call.subagent, call.branch, has_figure

        return run_of

    def _take_run(self, calls: list[Call], logged: CallsLogged, now_ms: int) -> list[Call]:
        first, prompts_ms = calls[0], logged.prompts_ms
        like = self._found("call", first.at_ms, first.branch, logged, now_ms)
        unended = self._unended_turn_at(first.at_ms)
        moments = [(call.at_ms, unended or turn_at(call.at_ms, prompts_ms)) for call in calls]
        priced = self.pricer.price(calls, like, moments)
        self._counter.post(*priced.entries)
        self._ledger.calls.add_new(calls)
        as_one = first._replace(
            at_ms=max(moments)[0], is_in_readings=any(call.is_in_readings for call in calls)
        )
        self._counter.charge_call(self._for_tally(as_one, priced), None, now_ms)
        return calls

    # Calls and totals, one by one

    def _take_call(self, call: Call, like: Entry, now_ms: int) -> bool:
        """True if the call is news to the running turn, or has never been charged."""
        counter, charged, is_recovered = self._counter, self._ledger.calls, self._is_recovered(like)
        call = call._replace(call_usage=call.call_usage.beyond(NO_USAGE))
        is_of_turn = bool(counter.turn) and call.at_ms >= counter.turn_began_ms
        is_unmatched = is_of_turn or call.at_ms > (self._matched_ms or 0)
        if is_unmatched and not is_recovered and charged.adopt(call):
            # Another process has entered it, and this session's next reading may still hold it.
            priced = self.pricer.price([call], like, [(like.at_ms, like.turn)])
            counter.charge_call(self._for_tally(call, priced), None, now_ms)
            return is_of_turn
        so_far, is_new = charged.so_far(call.id), call.id not in charged
        more = call.call_usage.beyond(so_far)
        if not (any(more.tokens) or (is_new and call.is_search)):
            return False
        group = None
        if is_new and not (call.is_fragment or is_recovered):
            is_between_hooks = self._context.front_end.is_hooked and bool(counter.turn)
            group = stand_ins_for(counter.tally, call, counter.turn_began_ms, is_between_hooks)
        if group:
            like = like._replace(at_ms=call.at_ms, reset_number=group.reset_number, turn=group.turn)
        priced = self.pricer.price([call], like, [(like.at_ms, like.turn)], so_far)
        (entry,) = priced.entries
        if is_recovered:
            counter.post(entry)
        else:
            counter.charge_call(self._for_tally(call, priced), entry, now_ms)
        # Only now, so that a call whose entry could not be made is charged when it is read again.
        charged.add(call.id, more)
        if group:
            counter.take_back_stand_in(group, like._replace(id=entry.id))
        return is_new and not is_recovered

    def _for_tally(self, call: Call, priced: Priced) -> PricedCall:
        guessed_model = (call.model or self._counter.labels.model) if priced.is_guess else None
        cost, agent = sum(entry.micro_cents for entry in priced.entries), priced.entries[0].agent
        return PricedCall(call, agent, cost, priced.in_readings_micro_cents, guessed_model)

    def _take_total(self, total: LoggedTotal, entry: Entry) -> None:
        """A total is compared with its run's own rows, whichever process has charged those."""
        rules, counter, charged = self._ledger.rules, self._counter, self._ledger.calls
        # The agent doesn't know the user's prices, so its sum says nothing of such a model.
        is_overruled = any(rules.own_price(model) or is_local(model) for model in total.models)
        is_in_reading = total.first_call_ms <= counter.tally.unmatched.reading_ms
        if is_recovered := self._is_recovered(entry):
            is_in_reading = counter.key.source != TERMINAL
        if is_overruled or is_in_reading or total.id in charged or not rules.takes_dollars:
            return
        surplus = rules.from_dollars(total.micro_cents)
        for call in total.calls:
            at_ms = call.at_ms or total.ended_ms
            if price := counter.coverage.look_up((call.model,), at_ms, call.tier):
                surplus -= whole(price.of(call.call_usage, call.call_usage.context_tokens))
        entry = entry._replace(id=entry_id(total.id, NO_USAGE), micro_cents=max(0, surplus))
        if is_recovered:
            counter.post(entry)
        else:
            counter.charge_total(total, entry.micro_cents, entry)
        charged.add(total.id, NO_USAGE)
