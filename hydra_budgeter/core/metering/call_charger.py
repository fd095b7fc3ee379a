"""Turns the calls in an agent's own log into entries, beside its readings and estimates."""

from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import matches
from hydra_budgeter.core.identity import TERMINAL, SpendLabels
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, FOUND, Entry
from hydra_budgeter.core.metering import stand_ins
from hydra_budgeter.core.metering.cache_misses import cost_of_miss, missed_tokens
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call, LoggedTotal, entry_id, remember
from hydra_budgeter.core.metering.coverage import names_of
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.metering.spend_counter import SpendCounter
from hydra_budgeter.core.metering.stand_ins import StandIns
from hydra_budgeter.core.prices import CallUsage, Tokens, is_local, whole
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.events import CallsLogged

MAX_MODELS = 100
RECENT_CALLS = 5
"""How many of a session's calls say what its next is likely to cost."""


class Cost(NamedTuple):
    """What a call is charged at the prices of its time."""

    micro_cents: int = 0
    in_readings_micro_cents: int = 0
    """What it will add to the agent's running total."""
    is_guess: bool = False
    """Its model has no price, so this is at its family's rates, or else zero."""


class CallCharger:
    """One session's. It charges the calls of the session's subagents to the session's own tab."""

    def __init__(self, context: Context, counter: SpendCounter) -> None:
        self._context, self._ledger, self._counter = context, context.ledger, counter
        self._is_followed = self.is_found = False
        self.models: set[str] = set()
        """Those that it has charged since the last turn began."""
        self.is_silent = False
        """Set from a call that it lacks, until it has one again."""
        self._matched_ms: int | None = None
        """The time of the last call that its tally had, when the present reading began."""
        self._subagent_context_tokens: dict[str, int] = {}

    @property
    def is_followed(self) -> bool:
        return self._is_followed and self._ledger.rules.is_metered(self._counter.labels.agent)

    def leave(self) -> None:
        """The session has closed, or has another agent."""
        self._is_followed = self.is_found = self.is_silent = False

    @property
    def is_trusted(self) -> bool:
        """Whether its calls can be expected, so that updates add nothing to them."""
        has_had_calls = self._counter.counted.unmatched.call_ms > 0
        return self.is_followed and has_had_calls and not self.is_silent

    def may_change_turn(self) -> bool:
        """Whether rows that are still to come could change what the last turn is charged."""
        shown = self._counter.coverage.shown
        is_complete = shown.has_logged_call and not self._counter.has_due
        is_absent = shown.has_signs and not self.is_found
        return self.is_followed and not (is_complete or is_absent or self.is_silent)

    def note_silence(self) -> bool:
        """For a turn that is settled. True if it is the first to be counted without the log."""
        shown = self._counter.coverage.shown
        has_counted_call = shown.is_counted and shown.has_whole_call
        is_silent = self.is_followed and has_counted_call and not shown.has_logged_call
        has_fallen_silent = is_silent and not self.is_silent
        self.is_silent |= is_silent
        return has_fallen_silent

    def begin_turn(self, now_ms: int) -> None:
        self.models, self._counter.turn_began_ms = set(), now_ms

    def take(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge what is new of each call. Gives the model calls that were not known before."""
        counter = self._counter
        agent = logged.agent or counter.labels.agent
        if agent == counter.labels.agent and not logged.is_catch_up:
            has_vanished = self.is_found and not logged.is_found
            self._is_followed, self.is_found = True, logged.is_found
            self.is_silent |= has_vanished and bool(counter.turn)
        tally = counter.tally
        try:
            new_calls = self._take_calls(logged, agent, turn, now_ms)
        finally:
            # After an internal error too, the tally goes with the entries that were made.
            if counter.tally != tally:
                counter.set_tally(counter.counted)
        for total in logged.totals:
            entry = counter.entry("total", now_ms)._replace(agent=agent)
            total = total._replace(ended_ms=min(total.ended_ms, now_ms))
            self._take_total(total, self._found(entry, total.ended_ms, logged, now_ms))
        if new_calls and logged.is_found:
            self.is_silent = False
        if logged.progress:
            self._ledger.post(logged.progress)
        return new_calls

    def _take_calls(self, logged: CallsLogged, agent: str, turn: str, now_ms: int) -> list[Call]:
        counter, new_calls = self._counter, []
        # A subagent's file may come after its parent's later calls, in one reading of a long log.
        if self._matched_ms is None or not logged.is_missed:
            self._matched_ms = counter.counted.unmatched.call_ms
        # A log may be read again, and the ids that would stop a second charge go with a fold.
        folded_ms, matched_ms = self._ledger.facts.folded.until_ms, self._matched_ms
        charged_ms = min(folded_ms, matched_ms) if folded_ms < now_ms else 0
        for call in logged.calls:
            call = call._replace(at_ms=min(call.at_ms or now_ms, now_ms))
            if call.at_ms <= charged_ms:
                continue
            is_new = call.id not in self._ledger.calls
            entry = counter.entry("call", now_ms)._replace(agent=agent, turn=turn)
            if logged.is_missed:
                # Any other has only just been made, and is dated by this clock.
                entry = self._found(entry, call.at_ms, logged, now_ms)
            if logged.is_missed and self._is_in_recovered_sums(call.at_ms):
                self._charge_recovered(call, entry)
            elif self._was_charged_nearby(call):
                counter.charged_micro_cents += self._reckon(
                    call, call.call_usage, entry, now_ms
                ).micro_cents
                new_calls.append(call)
            elif call.at_ms > matched_ms and self._ledger.calls.adopt(call):
                # It was charged elsewhere, as in a terminal, and the next reading may hold it.
                self._reckon(call, call.call_usage, entry, now_ms)
            elif self._charge(call, entry, logged.is_missed, now_ms) and is_new:
                new_calls.append(call)
        return [call for call in new_calls if not call.is_fragment]

    def _is_in_recovered_sums(self, at_ms: int) -> bool:
        """The store takes such spend out of those sums, and the tally has counted it already."""
        return at_ms <= self._ledger.facts.recovered.until_ms

    def _charge_recovered(self, call: Call, entry: Entry) -> None:
        charged = self._ledger.calls
        so_far = charged.so_far(call.id)
        more = call.call_usage.beyond(so_far)
        if any(more.tokens) or (call.is_search and call.id not in charged):
            entry = entry._replace(id=entry_id(call.id, so_far))
            priced = self._reckon(call, more, entry, None).with_tokens(more.tokens)
            self._counter.post(priced, is_of_run=False)
            charged.add(call.id, more)

    def _found(self, entry: Entry, at_ms: int, logged: CallsLogged, now_ms: int) -> Entry:
        """The entry for spend that is found after the event, at its own time."""
        reset_number = self._ledger.facts.reset_number_at(at_ms, now_ms)
        reset_number = BEFORE_ALL_RESETS if at_ms < logged.budgets_from_ms else reset_number
        return entry._replace(
            at_ms=at_ms, reset_number=reset_number, turn="", branch="", origin=FOUND
        )

    def _take_total(self, total: LoggedTotal, entry: Entry) -> None:
        """It is compared with its run's own rows, so it doesn't matter who has charged those."""
        rules, counter, charged = self._ledger.rules, self._counter, self._ledger.calls
        # The agent doesn't know the user's prices, so its sum says nothing of such a model.
        is_overruled = any(rules.own_price(model) or is_local(model) for model in total.models)
        is_recovered = self._is_in_recovered_sums(total.ended_ms)
        if is_recovered:
            is_in_reading = counter.key.source != TERMINAL
        else:
            is_in_reading = total.first_call_ms <= counter.counted.unmatched.reading_ms
        is_folded = total.ended_ms <= min(self._ledger.facts.folded.until_ms, self._matched_ms or 0)
        is_counted = total.id in charged or is_in_reading or is_folded
        if is_overruled or is_counted or not rules.takes_dollars:
            return
        surplus = rules.from_dollars(total.micro_cents)
        for call in total.calls:
            price = counter.coverage.look_up((call.model,), call.at_ms or total.ended_ms, call.tier)
            surplus -= (
                whole(price.of(call.call_usage, call.call_usage.context_tokens)) if price else 0
            )
        nothing = CallUsage(Tokens())
        entry = entry._replace(id=entry_id(total.id, nothing))
        if is_recovered:
            counter.post(entry._replace(micro_cents=max(0, surplus)), is_of_run=False)
        else:
            counter.read_total(total, max(0, surplus), entry)
        charged.add(total.id, nothing)

    def _was_charged_nearby(self, call: Call) -> bool:
        """Another guard has the session open too, and was the quicker with a call of this turn."""
        is_of_turn = bool(self._counter.turn) and call.at_ms >= self._counter.turn_began_ms
        return is_of_turn and self._ledger.calls.adopt(call)

    def _charge(self, call: Call, entry: Entry, is_missed: bool, now_ms: int) -> bool:
        charged = self._ledger.calls
        so_far, is_new = charged.so_far(call.id), call.id not in charged
        more = call.call_usage.beyond(so_far)
        if not (any(more.tokens) or (is_new and call.is_search)):
            return False
        entry = entry._replace(id=entry_id(call.id, so_far), subagent=call.subagent)
        if replaced := self._stand_ins_for(call) if is_new else None:
            entry = entry._replace(
                at_ms=call.at_ms, reset_number=replaced.reset_number, turn=replaced.turn
            )
        priced = self._reckon(call, more, entry, now_ms).with_tokens(more.tokens)
        self._counter.post(priced, is_of_run=not is_missed)
        # Only now, so that a call whose entry could not be made is charged when it is read again.
        charged.add(call.id, more)
        if replaced:
            self._take_back_one(replaced, entry, is_of_run=not is_missed)
        return True

    def _reckon(self, call: Call, more: CallUsage, entry: Entry, now_ms: int | None) -> Entry:
        """Fill in an entry for part of a call, and set that off against readings and estimates."""
        entry = entry._replace(model=self._name_of(call, entry.agent), subagent=call.subagent)
        if len(self.models) < MAX_MODELS:
            self.models.add(entry.model)
        counter, cost = self._counter, self._cost(call, more, entry.labels, entry.at_ms)
        is_whole = more == call.call_usage and not call.is_fragment
        miss = self._miss(call, entry.model, entry.at_ms) if is_whole else 0
        if is_whole and cost.micro_cents:
            counter.call_costs = (*counter.call_costs, cost.micro_cents)[-RECENT_CALLS:]
        estimated, reported = self._reconcile(call, entry.agent, cost, now_ms) if now_ms else (0, 0)
        micro_cents = max(0, cost.micro_cents - estimated - reported)
        return entry._replace(
            micro_cents=micro_cents,
            estimated_micro_cents=micro_cents if cost.is_guess else -estimated,
            context_tokens=call.call_usage.context_tokens or counter.logged_context_tokens,
            miss_micro_cents=miss,
            tier=call.tier,
            hour_write_tokens=more.hour_writes,
            web_searches=more.web_searches,
            is_us_only=more.is_us_only,
            guess_micro_cents=cost.micro_cents if cost.is_guess else None,
        )

    def _stand_ins_for(self, call: Call) -> StandIns | None:
        """The group that has the estimate for this call, if its row is a late one."""
        if call.is_fragment:
            return None
        # A hook's call is dated before the hook, so a row that is dated later is of the next call.
        is_between_hooks = self._context.front_end.is_hooked and bool(self._counter.turn)
        for group in self._counter.counted.stand_ins:
            is_just_after = not is_between_hooks and self._was_made_by(call, group.at_ms)
            is_early_enough = call.at_ms <= group.at_ms or is_just_after
            is_of_thread = group.thread in (None, call.subagent)
            if group.since_ms <= call.at_ms and is_early_enough and is_of_thread:
                return group
        return None

    def _take_back_one(self, group: StandIns, entry: Entry, is_of_run: bool) -> None:
        """For the call of this entry."""
        counter, share = self._counter, group.share_micro_cents
        counter.tally = counter.counted._replace(
            stand_ins=stand_ins.without_one(counter.counted.stand_ins, group)
        )
        taken_back = entry._replace(
            id=f"{entry.id}~stand-in",
            basis="stand-in",
            at_ms=group.at_ms,
            subagent=group.thread or "",
            micro_cents=-share,
            estimated_micro_cents=-share,
        )
        if share:
            counter.post(taken_back, is_of_run)

    def _miss(self, call: Call, model: str, at_ms: int) -> int:
        """For a call that is seen for the first time. Each subagent has a context of its own."""
        counter, context_tokens = self._counter, call.call_usage.context_tokens
        if call.subagent:
            earlier = self._subagent_context_tokens.get(call.subagent, 0)
            remember(self._subagent_context_tokens, call.subagent, context_tokens)
        else:
            earlier, counter.logged_context_tokens = counter.logged_context_tokens, context_tokens
        if not (missed := missed_tokens(call.call_usage, earlier)):
            return 0
        price = counter.coverage.look_up(names_of(model, counter.selected_model), at_ms, call.tier)
        return cost_of_miss(call.call_usage, missed, price) if price else 0

    def _name_of(self, call: Call, agent: str) -> str:
        """The session's own name for the model, where it is the same, as budgets select by it."""
        counter = self._counter
        is_sessions_own = not call.subagent and agent == counter.labels.agent
        if call.model and is_sessions_own and counter.selected_model in ALIASES:
            counter.labels = counter.labels._replace(model=call.model)
        is_same = not call.model or matches(counter.labels.model, [call.model])
        return counter.labels.model if is_same else call.model

    def _cost(self, call: Call, more: CallUsage, labels: SpendLabels, at_ms: int) -> Cost:
        rules, coverage = self._ledger.rules, self._counter.coverage
        names = names_of(labels.model, self._counter.selected_model)
        context_tokens = call.call_usage.context_tokens
        has_own_price = rules.own_price(labels.model) is not None
        coverage.shown.has_logged_call = True
        reported, is_guess = call.reported_micro_cents, False
        if reported:
            reported = rules.from_dollars(reported) if rules.takes_dollars else 0
        if reported and not has_own_price:
            cost = reported
        elif price := coverage.price(labels.agent, names, at_ms, call.tier):
            cost, is_guess = whole(price.of(more, context_tokens)), price.is_guess
        else:
            return Cost(is_guess=not is_local(labels.model))
        coverage.shown.has_priced_call = True
        coverage.say_how(labels.agent, "calls")
        in_readings = cost
        if not call.is_in_readings:
            in_readings = 0
        elif reported is not None:
            in_readings = reported
        elif has_own_price and self._context.front_end.makes_entries:
            # The agent doesn't know the user's price, and reports the list price.
            listed = self._context.find_price(names, rules._replace(prices=()), at_ms, call.tier)
            in_readings = max(cost, whole(listed.of(more, context_tokens)) if listed else 0)
        return Cost(cost, in_readings, is_guess)

    def _reconcile(self, call: Call, agent: str, cost: Cost, now_ms: int) -> tuple[int, int]:
        """The parts of a call's cost that an estimate and a reading have charged already."""
        in_readings = cost.in_readings_micro_cents
        tally = self._counter.counted
        prepaid, unmatched = tally.prepaid, tally.unmatched
        is_estimated = not call.subagent and self._was_made_by(call, prepaid.at_ms)
        estimated = min(cost.micro_cents, prepaid.micro_cents) if is_estimated else 0
        ahead = unmatched.readings_ahead_micro_cents
        reported = min(in_readings, ahead) if self._was_made_by(call, unmatched.reading_ms) else 0
        unmatched = unmatched.adding(agent, in_readings - reported)._replace(
            readings_ahead_micro_cents=ahead - reported,
            call_ms=min(max(unmatched.call_ms, call.at_ms), now_ms),
        )
        if cost.is_guess and call.is_in_readings:
            unmatched = unmatched._replace(
                guessed_ms=unmatched.call_ms,
                guessed_model=call.model or self._counter.labels.model,
                was_guessed_at_zero=not cost.micro_cents,
            )
        prepaid = prepaid._replace(micro_cents=prepaid.micro_cents - estimated)
        self._counter.tally = tally._replace(prepaid=prepaid, unmatched=unmatched)
        return estimated, reported

    def _was_made_by(self, call: Call, moment_ms: int) -> bool:
        """A row may be dated as late as it is written, but not once another turn has begun."""
        is_in_later_turn = moment_ms <= self._counter.turn_began_ms <= call.at_ms
        return call.at_ms <= moment_ms + LOG_LAG_MS and not is_in_later_turn
