"""Turns the calls in an agent's own log into entries, beside its readings and estimates."""

from hydra_budgeter.core import gap_wording
from hydra_budgeter.core.calls import LOG_LAG_MS, Call, entry_id, remember
from hydra_budgeter.core.context import Context
from hydra_budgeter.core.coverage import names_of
from hydra_budgeter.core.dialects import ALIASES
from hydra_budgeter.core.events import CallsLogged
from hydra_budgeter.core.identity import Who
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.misses import cost_of_miss, missed_tokens
from hydra_budgeter.core.prices import Bill, whole
from hydra_budgeter.core.rows import BEFORE_ALL_RESETS, FOUND, Entry
from hydra_budgeter.core.rules import matches
from hydra_budgeter.core.tab import Tab

REPORTED_CURRENCY = "USD"
MAX_MODELS = 100


class Logbook:
    """One session's. It charges the calls of the session's subagents to the session's own tab."""

    def __init__(self, context: Context, tab: Tab) -> None:
        self._context, self._ledger, self._tab = context, context.ledger, tab
        self._is_followed = self.is_found = False
        self.models: set[str] = set()
        """Those that it has charged since the last turn began."""
        self.turn_began_ms = 0
        self._silence: Message | None = None
        """Set from a turn that it had no call for, until it has one again."""
        self._has_warned = False
        self._matched_ms: int | None = None
        """The time of the last call that its tally had, when the present reading began."""
        self._subagent_context_tokens: dict[str, int] = {}

    @property
    def is_followed(self) -> bool:
        return self._is_followed and self._ledger.rules.is_estimated(self._tab.who.agent)

    def leave(self) -> None:
        """The session has closed, or has another agent."""
        self._is_followed = self.is_found = self._has_warned = False
        self._silence = None

    @property
    def is_trusted(self) -> bool:
        """Whether its calls can be expected, so that updates add nothing to them."""
        has_had_calls = self._tab.counted.overlap.call_ms > 0
        return self.is_followed and has_had_calls and self._silence is None

    def may_change_turn(self) -> bool:
        """Whether rows that are still to come could change what the last turn is charged."""
        shown = self._tab.coverage.shown
        is_complete = shown.has_logged_call and not self._tab.has_due
        is_absent = shown.has_signs and not self.is_found
        return self.is_followed and not (is_complete or is_absent or self._silence)

    def note_silence(self) -> bool:
        """For a turn that is settled. True if it is the first to be counted without the log."""
        shown, agent = self._tab.coverage.shown, self._tab.who.agent
        has_counted_call = shown.is_counted and shown.has_whole_call
        is_silent = self.is_followed and has_counted_call and not shown.has_logged_call
        if not is_silent or self._silence:
            return False
        self._silence = gap_wording.log_is_silent(agent, self.is_found, shown.has_cost)
        return True

    def take_warning(self) -> Message | None:
        """What the session has to be told of a log that is still silent. It is told only once."""
        if self._has_warned:
            return None
        self._has_warned = self._silence is not None
        return self._silence

    def begin_turn(self, now_ms: int) -> None:
        self.models, self.turn_began_ms = set(), now_ms

    def take(self, logged: CallsLogged, turn: str, now_ms: int) -> list[Call]:
        """Charge what is new of each call. Gives those that were not known at all before."""
        tab = self._tab
        agent = logged.agent or tab.who.agent
        if agent == tab.who.agent and not logged.is_catch_up:
            self._is_followed, self.is_found = True, logged.is_found
        tally, new_calls = tab.tally, []
        # A subagent's file may come after its parent's later calls, in one reading of a long log.
        if self._matched_ms is None or not logged.is_missed:
            self._matched_ms = tab.counted.overlap.call_ms
        # A log may be read again, and the ids that would stop a second charge go with a fold.
        folded_ms, matched_ms = self._ledger.facts.folded.until_ms, self._matched_ms
        charged_ms = min(folded_ms, matched_ms) if folded_ms < now_ms else 0
        for call in logged.calls:
            call = call._replace(at_ms=min(call.at_ms or now_ms, now_ms))
            if call.at_ms <= charged_ms:
                continue
            is_new = call.id not in self._ledger.calls
            entry = tab.entry("call", now_ms)._replace(agent=agent, turn=turn)
            if logged.is_missed:
                # Any other has only just been made, and is dated by this clock.
                era = self._ledger.facts.era_of_missed(call.at_ms, now_ms)
                era = BEFORE_ALL_RESETS if call.at_ms < logged.budgets_from_ms else era
                entry = entry._replace(at_ms=call.at_ms, era=era, turn="", branch="", origin=FOUND)
            if self._was_charged_nearby(call):
                tab.charged_micro_cents += self._reckon(call, call.bill, entry, now_ms).micro_cents
                new_calls.append(call)
            elif call.at_ms > matched_ms and self._ledger.calls.adopt(call):
                # It was charged elsewhere, as in a terminal, and the next reading may hold it.
                self._reckon(call, call.bill, entry, now_ms)
            elif self._charge(call, entry, logged.is_missed, now_ms) and is_new:
                new_calls.append(call)
        if new_calls:
            self._silence = None
        if tab.tally != tally:
            tab.set_tally(tab.counted)
        if logged.progress:
            self._ledger.post(logged.progress)
        return new_calls

    def _was_charged_nearby(self, call: Call) -> bool:
        """Another guard has the session open too, and was the quicker with a call of this turn."""
        is_of_turn = bool(self._tab.turn) and call.at_ms >= self.turn_began_ms
        return is_of_turn and self._ledger.calls.adopt(call)

    def _charge(self, call: Call, entry: Entry, is_missed: bool, now_ms: int) -> bool:
        so_far = self._ledger.calls.so_far(call.id)
        more = call.bill.beyond(so_far)
        if not any(more.tokens):
            return False
        self._ledger.calls.add(call.id, more)
        entry = self._reckon(call, more, entry, now_ms)._replace(id=entry_id(call.id, so_far))
        self._tab.post(entry.with_tokens(more.tokens), is_of_run=not is_missed)
        return True

    def _reckon(self, call: Call, more: Bill, entry: Entry, now_ms: int) -> Entry:
        """Fill in an entry for part of a call, and set that off against readings and estimates."""
        entry = entry._replace(model=self._name_of(call, entry.agent), subagent=call.subagent)
        if len(self.models) < MAX_MODELS:
            self.models.add(entry.model)
        cost, in_readings = self._cost(call, more, entry.who, entry.at_ms)
        estimated, reported = self._reconcile(call, entry.agent, cost, in_readings, now_ms)
        is_whole = more == call.bill
        return entry._replace(
            micro_cents=max(0, cost - estimated - reported),
            estimated_micro_cents=-estimated,
            context_tokens=call.bill.context_tokens,
            miss_micro_cents=self._miss(call, entry.model, entry.at_ms) if is_whole else 0,
        )

    def _miss(self, call: Call, model: str, at_ms: int) -> int:
        """For a call that is seen for the first time. Each subagent has a context of its own."""
        tab, context_tokens = self._tab, call.bill.context_tokens
        if call.subagent:
            earlier = self._subagent_context_tokens.get(call.subagent, 0)
            remember(self._subagent_context_tokens, call.subagent, context_tokens)
        else:
            earlier, tab.logged_context_tokens = tab.logged_context_tokens, context_tokens
        if not (missed := missed_tokens(call.bill, earlier)):
            return 0
        price = tab.coverage.look_up(names_of(model, tab.selected_model), at_ms, call.tier)
        return cost_of_miss(call.bill, missed, price) if price else 0

    def _name_of(self, call: Call, agent: str) -> str:
        """The session's own name for the model, where it is the same, as budgets select by it."""
        tab = self._tab
        is_sessions_own = not call.subagent and agent == tab.who.agent
        if call.model and is_sessions_own and tab.selected_model in ALIASES:
            tab.who = tab.who._replace(model=call.model)
        is_same = not call.model or matches(tab.who.model, [call.model])
        return tab.who.model if is_same else call.model

    def _cost(self, call: Call, more: Bill, who: Who, at_ms: int) -> tuple[int, int]:
        """What a call is charged at the prices of its time, and what it will add to readings."""
        rules, coverage = self._ledger.rules, self._tab.coverage
        names = names_of(who.model, self._tab.selected_model)
        context_tokens = call.bill.context_tokens
        has_own_price = rules.own_price(who.model) is not None
        coverage.shown.has_logged_call = True
        if call.reported_micro_cents and rules.currency == REPORTED_CURRENCY and not has_own_price:
            cost = call.reported_micro_cents
        elif price := coverage.price(who.agent, names, at_ms, call.tier):
            cost = whole(price.of(more, context_tokens))
        else:
            return 0, 0
        coverage.shown.has_priced_call = True
        coverage.say_how(who.agent, "calls")
        if not call.is_in_readings:
            return cost, 0
        if call.reported_micro_cents is not None:
            return cost, call.reported_micro_cents
        if has_own_price and self._context.front_end.makes_entries:
            # The agent doesn't know the user's price, and reports the list price.
            listed = self._context.find_price(names, rules._replace(prices=()), at_ms, call.tier)
            return cost, max(cost, whole(listed.of(more, context_tokens)) if listed else 0)
        return cost, cost

    def _reconcile(
        self, call: Call, agent: str, cost: int, in_readings: int, now_ms: int
    ) -> tuple[int, int]:
        """The parts of a call's cost that an estimate and a reading have charged already."""
        tally = self._tab.counted
        prepaid, overlap = tally.prepaid, tally.overlap
        is_estimated = not call.subagent and self._was_made_by(call, prepaid.at_ms)
        estimated = min(cost, prepaid.micro_cents) if is_estimated else 0
        ahead = overlap.readings_ahead_micro_cents
        reported = min(in_readings, ahead) if self._was_made_by(call, overlap.reading_ms) else 0
        overlap = overlap.adding(agent, in_readings - reported)._replace(
            readings_ahead_micro_cents=ahead - reported,
            call_ms=min(max(overlap.call_ms, call.at_ms), now_ms),
        )
        prepaid = prepaid._replace(micro_cents=prepaid.micro_cents - estimated)
        self._tab.tally = tally._replace(prepaid=prepaid, overlap=overlap)
        return estimated, reported

    def _was_made_by(self, call: Call, moment_ms: int) -> bool:
        """A row may be dated as late as it is written, but not once another turn has begun."""
        is_in_later_turn = moment_ms <= self.turn_began_ms <= call.at_ms
        return call.at_ms <= moment_ms + LOG_LAG_MS and not is_in_later_turn
