"""Hands what is new of each call in an agent's own log to the session's counter."""

from typing import NamedTuple

from hydra_budgeter.core.identity import TERMINAL
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, FOUND, Entry
from hydra_budgeter.core.metering.arithmetic import PricedCall, stand_ins_for
from hydra_budgeter.core.metering.call_pricer import CallCost, CallPricer
from hydra_budgeter.core.metering.calls import (
    NO_USAGE,
    Call,
    LoggedTotal,
    entry_id,
    turn_at,
)
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.prices import CallUsage, is_local, whole
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged


class Occasion(NamedTuple):
    """When and where a piece of spend is entered. These are fields of its entry."""

    at_ms: int
    reset_number: int
    turn: str
    branch: str
    origin: str


class CallCharger:
    """Charges one session's logged calls, its subagents' included, to the session's own counter."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self.pricer = CallPricer(context, counter)
        self._matched_ms: int | None = None
        """The time of the tally's last call, when the present pass over the log began."""
        self._latest_call: Call | None = None
        self._in_readings_micro_cents = 0
        """These two stand for the calls that have their entries, and are not yet in the tally."""
        self._source = counter.key.source

    def take(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge what is new of each call. Gives the model calls that were not known before."""
        counter, ledger, new_calls = self._counter, self._ledger, []
        self.pricer.start_afresh()
        # A subagent's file may come after its parent's later calls, in one pass over a long log.
        if self._matched_ms is None or not logged.is_missed:
            self._matched_ms = counter.tally.unmatched.call_ms
        # Old entries lose their ids when they are folded, and must not be charged again for that.
        folded_ms = ledger.facts.folded.until_ms
        charged_until_ms = min(folded_ms, self._matched_ms)
        # A call that is not missed has only just been made, and is dated by this process's clock.
        present = Occasion(now_ms, ledger.facts.reset_number, turn, counter.branch, ledger.origin)
        try:
            for call in logged.calls:
                if not 0 < call.at_ms <= now_ms:
                    call = call._replace(at_ms=min(call.at_ms or now_ms, now_ms))
                if call.at_ms <= charged_until_ms and folded_ms < now_ms:
                    continue
                occasion = present
                if logged.is_missed:
                    occasion = self._found(call.at_ms, call.branch, logged, now_ms)
                if self._take_call(call, logged.agent, occasion, now_ms) and not call.is_fragment:
                    new_calls.append(call)
        finally:
            self._update_tally(logged.agent, now_ms)
        for total in logged.totals:
            total = total._replace(ended_ms=min(total.ended_ms, now_ms))
            if total.ended_ms > charged_until_ms:
                occasion = self._found(total.ended_ms, "", logged, now_ms)
                entry = counter.entry("total", now_ms)._replace(agent=logged.agent)
                self._take_total(total, entry._replace(**occasion._asdict()))
        return new_calls

    def _found(self, at_ms: int, branch: str, logged: CallsLogged, now_ms: int) -> Occasion:
        """For spend that is found after the event, and is entered at its own time."""
        facts, reset_number = self._ledger.facts, BEFORE_ALL_RESETS
        if at_ms >= logged.budgets_from_ms:
            reset_number = facts.reset_number_at(at_ms, now_ms)
        # A turn goes on while its guard is replaced.
        last = facts.last_turns.get(self._counter.key)
        if last and not last.is_over and at_ms >= last.began_ms:
            return Occasion(at_ms, reset_number, last.id, branch, FOUND)
        return Occasion(at_ms, reset_number, turn_at(at_ms, logged.prompts_ms), branch, FOUND)

    def _is_recovered(self, origin: str, at_ms: int) -> bool:
        """Whether a lost ledger had this spend, so that the tally has counted it already.

        It is entered in full all the same, and the store takes it out of the recovered sums.
        """
        return origin == FOUND and at_ms <= self._ledger.facts.recovered.until_ms

    def _take_call(self, call: Call, agent: str, occasion: Occasion, now_ms: int) -> bool:
        """True if the call is news to the running turn, or has never been charged."""
        counter, charged = self._counter, self._ledger.calls
        is_recovered = self._is_recovered(occasion.origin, occasion.at_ms)
        so_far, more, is_new = NO_USAGE, call.call_usage, call.id not in charged
        if not is_new:
            is_of_turn = bool(counter.turn) and call.at_ms >= counter.turn_began_ms
            is_unmatched = is_of_turn or call.at_ms > (self._matched_ms or 0)
            if is_unmatched and not is_recovered and charged.adopt(call):
                # Another process has entered it, and this session's next reading may still hold it.
                cost = self.pricer.price(call, more, agent, occasion.at_ms)
                self._charge(call, agent, cost, None, now_ms)
                return is_of_turn
            so_far = charged.so_far(call.id)
        if not is_new or min(more.tokens) < 0:
            more = more.beyond(so_far)
        if not (any(more.tokens) or (is_new and call.is_search)):
            return False
        group = None
        if counter.tally.stand_ins and is_new and not (call.is_fragment or is_recovered):
            is_between_hooks = self._context.front_end.is_hooked and bool(counter.turn)
            group = stand_ins_for(counter.tally, call, counter.turn_began_ms, is_between_hooks)
        if group:
            occasion = occasion._replace(
                at_ms=call.at_ms, reset_number=group.reset_number, turn=group.turn
            )
        cost = self.pricer.price(call, more, agent, occasion.at_ms)
        entry = self._entry(entry_id(call.id, so_far), call, more, agent, occasion, cost)
        if is_recovered:
            counter.post(entry)
        else:
            self._charge(call, agent, cost, entry, now_ms)
        # Only now, so that a call whose entry could not be made is charged when it is read again.
        charged.add(call.id, more)
        if group:
            place = {"id": f"{entry.id}~stand-in", "agent": agent, **occasion._asdict()}
            counter.take_back_stand_in(group, counter.entry("stand-in", now_ms)._replace(**place))
        return is_new and not is_recovered

    def _charge(
        self, call: Call, agent: str, cost: CallCost, entry: Entry | None, now_ms: int
    ) -> None:
        """Most calls are charged in full, and any number of those change the tally as one would."""
        counter = self._counter
        if entry and not (cost.terms.is_guess or counter.tally.may_have_paid_for_calls):
            counter.post(entry)
            self._in_readings_micro_cents += cost.in_readings_micro_cents
            if self._latest_call is None or call.at_ms > self._latest_call.at_ms:
                self._latest_call = call
            return
        self._update_tally(agent, now_ms)
        guessed_model = (call.model or counter.labels.model) if cost.terms.is_guess else None
        figures = cost.micro_cents, cost.in_readings_micro_cents
        counter.charge_call(PricedCall(call, agent, *figures, guessed_model), entry, now_ms)

    def _update_tally(self, agent: str, now_ms: int) -> None:
        if self._latest_call:
            as_one = PricedCall(self._latest_call, agent, 0, self._in_readings_micro_cents)
            self._latest_call, self._in_readings_micro_cents = None, 0
            self._counter.charge_call(as_one, None, now_ms)

    def _entry(
        self, name: str, call: Call, more: CallUsage, agent: str, occasion: Occasion, cost: CallCost
    ) -> Entry:
        """The entry for `more` of a call, at its full price."""
        counter, is_guess = self._counter, cost.terms.is_guess
        labels, tokens = counter.labels, more.tokens
        return Entry(
            id=name,
            at_ms=occasion.at_ms,
            reset_number=occasion.reset_number,
            owner=counter.key.owner,
            session=counter.key.id,
            agent=agent,
            model=cost.terms.model,
            folder=labels.folder,
            project=labels.project,
            main_folder=labels.main_folder,
            currency=self._ledger.rules.currency,
            micro_cents=cost.micro_cents,
            estimated_micro_cents=cost.micro_cents if is_guess else 0,
            source=self._source,
            basis="call",
            turn=occasion.turn,
            subagent=call.subagent,
            branch=occasion.branch,
            context_tokens=call.call_usage.context_tokens or counter.cached_context.tokens,
            input_tokens=tokens.input,
            output_tokens=tokens.output,
            cache_write_tokens=tokens.cache_creation,
            cache_read_tokens=tokens.cache_read,
            miss_micro_cents=cost.miss.micro_cents,
            origin=occasion.origin,
            tier=call.tier,
            hour_write_tokens=min(more.hour_writes, tokens.cache_creation),
            web_searches=more.web_searches,
            is_us_only=more.is_us_only,
            guess_micro_cents=cost.micro_cents if is_guess else None,
            missed_tokens=cost.miss.tokens,
            expired_micro_cents=cost.miss.expired_micro_cents,
        )

    def _take_total(self, total: LoggedTotal, entry: Entry) -> None:
        """A total is compared with its run's own rows, whichever process has charged those."""
        rules, counter, charged = self._ledger.rules, self._counter, self._ledger.calls
        # The agent doesn't know the user's prices, so its sum says nothing of such a model.
        is_overruled = any(rules.own_price(model) or is_local(model) for model in total.models)
        is_in_reading = total.first_call_ms <= counter.tally.unmatched.reading_ms
        if is_recovered := self._is_recovered(entry.origin, entry.at_ms):
            is_in_reading = self._source != TERMINAL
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
