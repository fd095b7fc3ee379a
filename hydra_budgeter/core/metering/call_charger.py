"""Prices the calls in an agent's own log, and hands what is new of each to the counter."""

from hydra_budgeter.core.budgets.rules import matches
from hydra_budgeter.core.identity import TERMINAL
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, FOUND, Entry
from hydra_budgeter.core.metering.arithmetic import PricedCall, stand_ins_for
from hydra_budgeter.core.metering.cache_misses import NO_MISS, CachedContext, Miss, miss_of
from hydra_budgeter.core.metering.calls import Call, LoggedTotal, entry_id, remember, turn_at
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.prices import CallUsage, Tokens, is_local, whole
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged

MAX_MODELS = 100


class CallCharger:
    """Charges one session's logged calls, its subagents' included, to the session's own counter."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self.models: set[str] = set()
        """The models that have been charged since the last turn began."""
        self._matched_ms: int | None = None
        """The time of the tally's last call, when the present pass over the log began."""
        self._subagents_contexts: dict[str, CachedContext] = {}

    def take(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge what is new of each call. Gives the model calls that were not known before."""
        counter, new_calls = self._counter, []
        # A subagent's file may come after its parent's later calls, in one pass over a long log.
        if self._matched_ms is None or not logged.is_missed:
            self._matched_ms = counter.tally.unmatched.call_ms
        # Old entries lose their ids when they are folded, and must not be charged again for that.
        folded_ms = self._ledger.facts.folded.until_ms
        charged_until_ms = min(folded_ms, self._matched_ms)
        for call in logged.calls:
            call = call._replace(at_ms=min(call.at_ms or now_ms, now_ms))
            if call.at_ms <= charged_until_ms and folded_ms < now_ms:
                continue
            entry = counter.entry("call", now_ms)._replace(agent=logged.agent, turn=turn)
            if logged.is_missed:
                # Any other call has only just been made, and is dated by this process's clock.
                entry = self._found(entry, call.at_ms, logged, now_ms)
                entry = entry._replace(branch=call.branch)
            if self._take_call(call, entry, now_ms) and not call.is_fragment:
                new_calls.append(call)
        for total in logged.totals:
            total = total._replace(ended_ms=min(total.ended_ms, now_ms))
            if total.ended_ms > charged_until_ms:
                entry = counter.entry("total", now_ms)._replace(agent=logged.agent)
                self._take_total(total, self._found(entry, total.ended_ms, logged, now_ms))
        return new_calls

    def _found(self, entry: Entry, at_ms: int, logged: CallsLogged, now_ms: int) -> Entry:
        """The entry for spend that is found after the event, at its own time."""
        reset_number = self._ledger.facts.reset_number_at(at_ms, now_ms)
        reset_number = BEFORE_ALL_RESETS if at_ms < logged.budgets_from_ms else reset_number
        # A turn goes on while its guard is replaced.
        last = self._ledger.facts.last_turns.get(entry.session_key)
        is_of_last = last and not last.is_over and at_ms >= last.began_ms
        turn = last.id if last and is_of_last else turn_at(at_ms, logged.prompts_ms)
        return entry._replace(
            at_ms=at_ms, reset_number=reset_number, turn=turn, branch="", origin=FOUND
        )

    def _is_recovered(self, entry: Entry) -> bool:
        """Whether a lost ledger had this spend, so that the tally has counted it already.

        It is entered in full all the same, and the store takes it out of the recovered sums.
        """
        return entry.origin == FOUND and entry.at_ms <= self._ledger.facts.recovered.until_ms

    def _take_call(self, call: Call, entry: Entry, now_ms: int) -> bool:
        """True if the call is news to the running turn, or has never been charged."""
        counter, charged = self._counter, self._ledger.calls
        entry, is_recovered = entry._replace(subagent=call.subagent), self._is_recovered(entry)
        is_of_turn = bool(counter.turn) and call.at_ms >= counter.turn_began_ms
        is_unmatched = is_of_turn or call.at_ms > (self._matched_ms or 0)
        if is_unmatched and not is_recovered and charged.adopt(call):
            # Another process has entered it, and this session's next reading may still hold it.
            counter.charge_call(self._price(call, call.call_usage, entry)[0], None, now_ms)
            return is_of_turn
        so_far, is_new = charged.so_far(call.id), call.id not in charged
        more = call.call_usage.beyond(so_far)
        if not (any(more.tokens) or (is_new and call.is_search)):
            return False
        entry, group = entry._replace(id=entry_id(call.id, so_far)), None
        if is_new and not (call.is_fragment or is_recovered):
            is_between_hooks = self._context.front_end.is_hooked and bool(counter.turn)
            group = stand_ins_for(counter.tally, call, counter.turn_began_ms, is_between_hooks)
        if group:
            entry = entry._replace(
                at_ms=call.at_ms, reset_number=group.reset_number, turn=group.turn
            )
        priced, priced_entry = self._price(call, more, entry)
        if is_recovered:
            counter.post(priced_entry)
        else:
            counter.charge_call(priced, priced_entry, now_ms)
        # Only now, so that a call whose entry could not be made is charged when it is read again.
        charged.add(call.id, more)
        if group:
            counter.take_back_stand_in(group, entry)
        return is_new and not is_recovered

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
        nothing = CallUsage(Tokens())
        entry = entry._replace(id=entry_id(total.id, nothing), micro_cents=max(0, surplus))
        if is_recovered:
            counter.post(entry)
        else:
            counter.charge_total(total, entry.micro_cents, entry)
        charged.add(total.id, nothing)

    def _price(self, call: Call, more: CallUsage, entry: Entry) -> tuple[PricedCall, Entry]:
        """The cost of `more` of a call, and its entry at the full price."""
        counter, miss = self._counter, NO_MISS
        entry = entry._replace(model=self._name_of(call, entry.agent))
        if len(self.models) < MAX_MODELS:
            self.models.add(entry.model)
        cost, in_readings, is_guess = self._cost(call, more, entry)
        if more == call.call_usage and not call.is_fragment:
            miss = self._miss_of(call, entry)
            counter.remember_call(call, cost)
        guessed_model = (call.model or counter.labels.model) if is_guess else None
        entry = entry.with_tokens(more.tokens)._replace(
            micro_cents=cost,
            estimated_micro_cents=cost if is_guess else 0,
            context_tokens=call.call_usage.context_tokens or counter.cached_context.tokens,
            miss_micro_cents=miss.micro_cents,
            missed_tokens=miss.tokens,
            expired_micro_cents=miss.expired_micro_cents,
            tier=call.tier,
            hour_write_tokens=more.hour_writes,
            web_searches=more.web_searches,
            is_us_only=more.is_us_only,
            guess_micro_cents=cost if is_guess else None,
        )
        return PricedCall(call, entry.agent, cost, in_readings, guessed_model), entry

    def _name_of(self, call: Call, agent: str) -> str:
        """The session's own name for the model, where it is the same, as budgets select by it."""
        counter = self._counter
        if call.model and not call.subagent and agent == counter.labels.agent:
            counter.resolve_alias(call.model)
        is_same = not call.model or matches(counter.labels.model, [call.model])
        return counter.labels.model if is_same else call.model

    def _cost(self, call: Call, more: CallUsage, entry: Entry) -> tuple[int, int, bool]:
        """The cost, what the agent's running total will show of it, and whether it is a guess."""
        rules, coverage = self._ledger.rules, self._counter.coverage
        names, context_tokens = self._counter.names_of(entry.model), call.call_usage.context_tokens
        has_own_price = rules.own_price(entry.model) is not None
        coverage.evidence.has_logged_call = True
        reported, is_guess = call.reported_micro_cents, False
        if reported:
            reported = rules.from_dollars(reported) if rules.takes_dollars else 0
        if reported and not has_own_price:
            cost = reported
        elif price := coverage.price(entry.agent, names, entry.at_ms, call.tier):
            cost, is_guess = whole(price.of(more, context_tokens)), price.is_guess
        else:
            return 0, 0, not is_local(entry.model)
        coverage.evidence.has_priced_call = True
        coverage.note_method(entry.agent, "calls")
        in_readings = cost
        if not call.is_in_readings:
            in_readings = 0
        elif reported is not None:
            in_readings = reported
        elif has_own_price and self._context.front_end.makes_entries:
            # The agent doesn't know the user's price, and reports the list price.
            list_rules = rules._replace(prices=())
            listed = self._context.find_price(names, list_rules, entry.at_ms, call.tier)
            in_readings = max(cost, whole(listed.of(more, context_tokens)) if listed else 0)
        return cost, in_readings, is_guess

    def _miss_of(self, call: Call, entry: Entry) -> Miss:
        """For a call that is seen for the first time. Each subagent has a context of its own."""
        counter, cached = self._counter, self._counter.cached_context
        if call.subagent:
            cached = self._subagents_contexts.get(call.subagent) or CachedContext()
            after = cached.after(call.call_usage, call.at_ms)
            remember(self._subagents_contexts, call.subagent, after)
        price = counter.coverage.look_up(counter.names_of(entry.model), entry.at_ms, call.tier)
        return miss_of(call.call_usage, call.at_ms, cached, price)
