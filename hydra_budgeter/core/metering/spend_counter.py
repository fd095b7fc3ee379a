"""Turns what one session or subagent reports into entries."""

from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import (
    FOUND,
    OTHER_CURRENCY,
    SHOWS_ZERO,
    Counted,
    Entry,
    Unpriced,
)
from hydra_budgeter.core.metering import set_off, stand_ins
from hydra_budgeter.core.metering.calls import LoggedTotal
from hydra_budgeter.core.metering.coverage import Coverage, names_of
from hydra_budgeter.core.metering.dialects import ALIASES, UNKNOWN, Result, Update
from hydra_budgeter.core.metering.estimator import Estimator
from hydra_budgeter.core.metering.history import History, catch_up, first_tally
from hydra_budgeter.core.metering.stand_ins import StandIns
from hydra_budgeter.core.metering.tally import Prepaid, Reading, Tally, UnmatchedSpend, advance
from hydra_budgeter.core.money import DOLLARS
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.prices import Price, Tokens, is_local
from hydra_budgeter.core.session.context import Context


class Due(NamedTuple):
    """What turns that are over will be charged, unless their calls still come in the log."""

    estimate_micro_cents: int = 0
    tokens: Tokens = Tokens()
    reported_micro_cents: int = 0
    """A cost for a model that the user has priced. It is charged only for want of the calls."""
    turn: str = ""
    ended_ms: int = 0
    is_at_guessed_price: bool = False


class SpendCounter:
    """One running total and one context: a session's own, or those of one of its subagents."""

    def __init__(
        self,
        context: Context,
        session: SessionKey,
        subagent: str = "",
        parent: "SpendCounter | None" = None,
    ) -> None:
        self._context, self._ledger, self._front_end = context, context.ledger, context.front_end
        self._session, self._subagent = session, subagent
        self._main = parent or self
        """The session's own tab. Its cost covers a subagent's calls, and pays off its estimates."""
        self.coverage: Coverage = parent.coverage if parent else Coverage(context, session)
        self.key = session._replace(id=subagent or session.id)
        self.labels = SpendLabels()
        self.selected_model = ""
        """As the client chose it, which may be an alias such as `auto`."""
        self.estimator = Estimator(UNKNOWN)
        self._tally: Tally | None = None
        self._stored: Counted | None = None
        """The row that this tab last took its tally from, or posted."""
        self._earlier_micro_cents: int | None = 0
        self.logged_context_tokens = 0
        self.call_costs: tuple[int, ...] = ()
        """These two and `_earlier_micro_cents` are stored beside the tally: see `Counted`."""
        self.has_priced_update = False
        """Whether the last call that an update showed could be estimated from its context size."""
        self._was_cut_off = False
        """Until its next prompt, no lower figure takes back what it has been charged."""
        self.turn = self.branch = ""
        self.turn_began_ms = 0
        """That of its running turn, or of its last."""
        self.charged_micro_cents = 0
        """What this tab has charged in the budgets' currency."""
        self._running_micro_cents = 0
        """The estimate of calls that neither a reading, the log nor an entry covers yet."""
        self._seen_in_turn_micro_cents = 0
        self._kept_micro_cents = 0
        """The part of this turn's estimate that was charged when the turn was cut off."""
        self._due = Due()
        self._awaits_first_reading = False
        self._at_most_micro_cents: int | None = None

    @property
    def tally(self) -> Tally | None:
        """None for a session that has never been counted."""
        if self._tally is None or self._is_overtaken(self._tally):
            self._take_stored_tally()
        return self._tally

    @tally.setter
    def tally(self, tally: Tally) -> None:
        """For a run of changes, after which `set_tally` stores the last."""
        self._tally = tally

    @property
    def counted(self) -> Tally:
        return self.tally or Tally()

    @property
    def estimate_micro_cents(self) -> int:
        """What counts toward the limits, and is no entry yet."""
        return self._running_micro_cents + self._due.estimate_micro_cents

    def estimate_of_turn(self, turn: str) -> int:
        """Leaves out what is still due for an earlier turn."""
        due = self._due.estimate_micro_cents if self._due.turn == turn else 0
        return min(self._running_micro_cents, self._seen_in_turn_micro_cents) + due

    @property
    def has_due(self) -> bool:
        return bool(self._due.estimate_micro_cents or self._due.reported_micro_cents)

    @property
    def has_due_tokens(self) -> bool:
        """Whether what is due comes from the token counts in a result, not from context sizes."""
        return bool(self._due.estimate_micro_cents) and any(self._due.tokens)

    def become(self, labels: SpendLabels) -> None:
        if labels.agent != self.labels.agent:
            self.estimator = Estimator(self._context.dialect_of(labels.agent))
            if self.labels.agent and self.counted.unreported_micro_cents:
                # The next agent's readings don't cover what was charged for this one.
                unmatched = self.counted.unmatched
                unmatched = unmatched.adding(
                    self.labels.agent, -unmatched.owed_by(self.labels.agent)
                )
                self.set_tally(self.counted.with_nothing_unreported()._replace(unmatched=unmatched))
        self.labels = labels

    def start_from(self, tally: Tally, now_ms: int) -> None:
        """For a new session, whose total so far is none of its own spend."""
        self.set_tally(Tally(tally.total_micro_cents, tally.currency, now_ms))

    def reopen(self) -> None:
        """For a loaded session, which another process may have counted in the meantime."""
        self._take_stored_tally()
        self._awaits_first_reading = True
        self.estimator.last_used_at(self.counted.at_ms)

    def count_prompt(self, now_ms: int) -> None:
        self._was_cut_off = False
        self.post(self.entry("prompt", now_ms)._replace(turns=1))

    # Readings

    def take_as_base(self, reading: Reading, is_replay: bool, now_ms: int) -> bool:
        """True for a loaded session's reading that holds old spend, and False for any other."""
        is_first, self._awaits_first_reading = self._awaits_first_reading, False
        if not is_replay:
            is_known = self.tally is not None and not self.counted.is_of_calls_alone
            if not is_first or (is_known and _shows_what_is_new(self.counted, reading)):
                return False
            # It can't be split into old and new, so it only bounds what this turn is charged.
            whole_total = Entry(currency=reading.currency, micro_cents=reading.total_micro_cents)
            self._at_most_micro_cents = self._converted(whole_total).micro_cents
            self.coverage.shown.has_signs = True
        unmatched = UnmatchedSpend(call_ms=self.counted.unmatched.call_ms, reading_ms=now_ms)
        self.set_tally(
            Tally(reading.total_micro_cents, reading.currency, now_ms, unmatched=unmatched)
        )
        return True

    def read(self, reading: Reading, has_log: bool, now_ms: int) -> None:
        before, rules, shown = self.counted, self._ledger.rules, self.coverage.shown
        tally, spend = advance(before, reading, now_ms)
        if tally is before:
            return
        self._tally = tally
        if spend:
            entry = self.entry("reading", now_ms, tally.currency)._replace(micro_cents=spend)
            entry = self._converted(entry)
            is_countable = entry.currency == rules.currency
            is_priced_by_user = has_log and rules.own_price(self.labels.model) is not None
            shown.has_signs = True
            shown.has_cost |= is_countable
            if self._take_rise(entry, has_log) and not (is_countable or is_priced_by_user):
                gap = Unpriced(self.labels.agent, "", now_ms, OTHER_CURRENCY, entry.currency)
                self.coverage.note(gap)
        self.set_tally(self.counted)

    def read_total(self, total: LoggedTotal, surplus: int, entry: Entry) -> None:
        """Charge the `surplus` that a total in the log has over its run's calls."""
        outcome = set_off.logged_total(self.counted, entry.agent, total, surplus)
        self._enter(outcome.settled, entry.basis)
        # Even an entry of nothing is made, as its id keeps the total from being read again.
        self.post(entry._replace(micro_cents=outcome.new_micro_cents), is_of_run=False)
        self.set_tally(outcome.tally)

    def catch_up(self, history: History, now_ms: int) -> None:
        """Charge what the records hold beyond the tally, each at its own time."""
        facts = self._ledger.facts
        known = None if self.counted.is_of_calls_alone else self.tally
        if known is None or known.at_ms < history.imported_ms:
            start = Tally() if known else first_tally(history, facts.caught_up.horizon_ms)
            self._earlier_micro_cents = max(
                0, start.total_micro_cents - history.opening_micro_cents
            )
        tally, charges = catch_up(known, history, facts.caught_up.horizon_ms)
        tally = tally._replace(unmatched=self.counted.unmatched, stand_ins=self.counted.stand_ins)
        if tally == self.counted:
            return
        self._tally = tally._replace(at_ms=tally.at_ms or now_ms)
        for charge in charges:
            entry = self.entry("reading", min(charge.at_ms, now_ms), charge.currency)._replace(
                reset_number=facts.reset_number_of_recorded(charge.at_ms, now_ms),
                agent=charge.agent or self.labels.agent,
                micro_cents=charge.micro_cents,
                branch="",
                origin=FOUND,
            )
            self._take_rise(self._converted(entry), has_log=False)
            if not facts.agent_stats(entry.agent).counted:
                self.coverage.say_how(entry.agent, "reported")
        self.set_tally(self.counted)

    def _converted(self, entry: Entry) -> Entry:
        """In the budgets' currency, if it is in dollars and RATE says what those are."""
        rules = self._ledger.rules
        if not (entry.currency == DOLLARS and rules.takes_dollars):
            return entry
        micro_cents = rules.from_dollars(entry.micro_cents)
        return entry._replace(currency=rules.currency, micro_cents=micro_cents)

    def _take_rise(self, entry: Entry, has_log: bool) -> bool:
        """A reported cost replaces the estimate. False where the user's own price overrules it."""
        self._running_micro_cents = self.estimator.unreported_micro_cents = 0
        withheld, unmatched = self._due.reported_micro_cents, self.counted.unmatched
        self._due = Due(reported_micro_cents=withheld)
        has_own_price = self._ledger.rules.own_price(self.labels.model) is not None
        is_same_currency = entry.currency == self._ledger.rules.currency
        if has_own_price and unmatched.call_ms > unmatched.reading_ms:
            unmatched = UnmatchedSpend(call_ms=unmatched.call_ms, reading_ms=entry.at_ms)
            self._tally = self.counted._replace(unmatched=unmatched)
            return False
        if has_own_price and has_log and is_same_currency and self.turn:
            self._due = Due(reported_micro_cents=withheld + entry.micro_cents, turn=self.turn)
            self._tally = self.counted._replace(
                unmatched=unmatched._replace(reading_ms=entry.at_ms)
            )
            return False
        if not is_same_currency:
            self._tally = self.counted._replace(unmatched=unmatched._replace(guessed_ms=0))
            self.post(entry)
        elif self._has_calls_priced_anew(entry.at_ms):
            # Their corrections stand for this rise.
            owed = min(entry.micro_cents, unmatched.owed_by(entry.agent))
            unmatched = unmatched.adding(entry.agent, -owed)._replace(reading_ms=entry.at_ms)
            self._tally = self.counted._replace(unmatched=unmatched)
        else:
            self._charge_reported(entry)
        return True

    def _has_calls_priced_anew(self, now_ms: int) -> bool:
        """Whether calls since the last reading were charged at a price that has been replaced."""
        unmatched = self.counted.unmatched
        if unmatched.guessed_ms <= unmatched.reading_ms:
            return False
        price = self.coverage.look_up((unmatched.guessed_model,), now_ms)
        return price is not None and (unmatched.was_guessed_at_zero or not price.is_guess)

    def _charge_reported(self, entry: Entry) -> None:
        may_take_back = self.turn_began_ms and not self._was_cut_off
        exact_from_ms = self.turn_began_ms if may_take_back else LAST_MS
        self._tally, settled, new_micro_cents = set_off.reading(
            self.counted, entry.agent, entry.micro_cents, entry.at_ms, exact_from_ms
        )
        self._enter(settled, entry.basis)
        if new_micro_cents:
            self.post(entry._replace(micro_cents=new_micro_cents))

    def _enter(self, settled: list[set_off.Settled], basis: str) -> None:
        for estimates, confirmed, too_much in settled:
            entry = self.entry(basis, estimates.at_ms)._replace(
                turn=estimates.turn,
                reset_number=estimates.reset_number,
                micro_cents=-too_much,
                estimated_micro_cents=-confirmed - too_much,
            )
            if isinstance(estimates, StandIns):
                entry = entry._replace(subagent=estimates.thread or "")
            self.post(entry)

    # Estimates

    def estimate(self, update: Update, has_log: bool, now_ms: int) -> bool:
        """Add an update of a running turn to the estimate. True if it shows a new call."""
        price, shown = None, self.coverage.shown
        is_zero = update.is_free and not self.counted.total_micro_cents
        if is_zero and self._ledger.rules.own_price(self.labels.model):
            update, is_zero = update._replace(has_cost=False), False
        is_call = update.context_tokens > 0 and not update.is_notice
        shown.has_signs |= is_call
        shown.is_zero |= is_call and is_zero and self._is_estimated
        shown.has_cost |= is_zero and not self._ledger.rules.estimate
        if is_call and self._is_estimated and not update.has_cost:
            # The model behind an alias is named by the turn's result, or by the log.
            if self.labels.model in ALIASES:
                is_guessed = self._front_end.sees_results or update.is_metered
                likely_model = (
                    self._ledger.facts.agent_stats(self.labels.agent).model if is_guessed else ""
                )
                price = self.coverage.look_up(self._names(likely_model), now_ms)
            else:
                price = self._price("", now_ms)
            self.has_priced_update = price is not None
        calls_before = self.estimator.calls_seen
        cost = self.estimator.see(update, price, now_ms, has_log)
        self._running_micro_cents += cost
        self._seen_in_turn_micro_cents += cost
        return self.estimator.calls_seen > calls_before

    def charge_stand_ins(
        self, calls: int, micro_cents: int, thread: str | None, turn: str, now_ms: int
    ) -> None:
        """For calls that the log lacks. They take the place of a lower estimate from updates."""
        micro_cents = max(micro_cents, self.estimate_micro_cents)
        kept = self._kept_micro_cents + micro_cents if self.turn else 0
        self.give_way()
        self._kept_micro_cents = kept
        if not micro_cents:
            return
        self.coverage.shown.has_estimate = True
        entry = self.entry("stand-in", now_ms)._replace(turn=turn, subagent=thread or "")
        self.post(entry._replace(micro_cents=micro_cents, estimated_micro_cents=micro_cents))
        new = StandIns(
            calls, micro_cents, thread, turn, entry.reset_number, self.turn_began_ms, now_ms
        )
        groups = stand_ins.with_more(self.counted.stand_ins, new)
        self.set_tally(self.counted._replace(stand_ins=groups))

    def give_way(self, logged_calls: int = 0) -> None:
        """For an estimate whose calls the log, or a parent's reported cost, has covered."""
        self.estimator.give_way(logged_calls)
        self._running_micro_cents = self._kept_micro_cents = 0
        self._due = Due()

    def keep_estimate(self, now_ms: int) -> None:
        """For a turn that is cut off. Once charged, no lower figure takes its estimate back."""
        cost, self._running_micro_cents, self._was_cut_off = self._running_micro_cents, 0, True
        self._kept_micro_cents += cost
        self._charge_estimate(Due(cost, turn=self.turn, ended_ms=now_ms))

    def finish_turn(self, result: Result, now_ms: int) -> None:
        """Work out what is due for a turn that has reported no cost. `settle` charges it."""
        estimator, shown = self.estimator, self.coverage.shown
        result = estimator.of_this_turn(result)
        shown.has_signs |= result.tokens is not None
        shown.has_whole_call |= result.is_answer or len(estimator.seen) > 1
        if result.models and self.selected_model in ALIASES:
            self.labels = self.labels._replace(model=result.main_model)
        if shown.has_logged_call or not self._ledger.rules.is_metered(self.labels.agent):
            result = Result(result.is_cancelled)
        shown.lacks_figures |= bool(estimator.seen) and not (
            estimator.turn_has_cost or result.tokens
        )
        cost = estimator.finish(result, lambda model: self._price(model, now_ms))
        kept, self._kept_micro_cents = self._kept_micro_cents, 0
        self._seen_in_turn_micro_cents = 0
        if cost is None and kept:
            # What the turn's cost has not confirmed, no later one will.
            prepaid = self.counted.prepaid
            prepaid = prepaid._replace(micro_cents=max(0, prepaid.micro_cents - kept))
            self.set_tally(self.counted._replace(prepaid=prepaid))
        is_known = cost or result.is_cancelled or result.tokens or shown.has_logged_call
        if cost is not None and is_known:
            cost = max(0, min(cost, self._at_most_micro_cents or cost) - kept)
            self._running_micro_cents = 0
            is_whole = result.tokens and not (kept or self._due.estimate_micro_cents)
            price = self.coverage.look_up(self._names(""), now_ms) if is_whole else None
            self._due = self._due._replace(
                is_at_guessed_price=price is not None and price.is_guess,
                estimate_micro_cents=self._due.estimate_micro_cents + cost,
                tokens=result.tokens or Tokens(),
                turn=self.turn,
                ended_ms=now_ms,
            )

    def charge_due_estimate(self) -> None:
        due, self._due = self._due, self._due._replace(estimate_micro_cents=0)
        self._charge_estimate(due)

    def settle(self, now_ms: int) -> None:
        """Charge what is due, as the log will show no more of it."""
        self.charge_due_estimate()
        due, self._due = self._due, Due()
        if due.reported_micro_cents:
            entry = self.entry("reading", now_ms)._replace(turn=due.turn)
            self._charge_reported(entry._replace(micro_cents=due.reported_micro_cents))
            self.set_tally(self.counted)
        if self._at_most_micro_cents:
            # That charge is part of the base, so no later reading will repeat it.
            self._at_most_micro_cents = None
            self.set_tally(self.counted.with_nothing_unreported())

    def find_gap(self, now_ms: int) -> None:
        """For turns that made calls, and that nothing has counted."""
        shown, rules, (agent, model, *_) = self.coverage.shown, self._ledger.rules, self.labels
        if shown.gap or not rules.is_metered(agent) or is_local(model):
            return
        if shown.is_zero:
            price = self._price("", now_ms)
            if price and any(price.at(0).rates):
                self.coverage.note(Unpriced(agent, model, now_ms, SHOWS_ZERO))
        elif shown.lacks_figures and rules.estimate:
            self._price("", now_ms)
        elif shown.lacks_figures and not self.counted.total_micro_cents:
            # This is for `status` and `doctor`. Without ESTIMATE, a session hears only of limits.
            self.coverage.note(Unpriced(agent, "", now_ms), is_told=False)

    def close(self, now_ms: int) -> None:
        """Calls that no reading has covered by now never will be."""
        cost = min(self.estimator.unreported_micro_cents, self._running_micro_cents)
        self._running_micro_cents = 0
        self._charge_estimate(Due(cost, turn=self.turn, ended_ms=now_ms))

    @property
    def _is_estimated(self) -> bool:
        return self._ledger.rules.is_estimated(self.labels.agent)

    def _charge_estimate(self, due: Due) -> None:
        micro_cents, turn, now_ms = due.estimate_micro_cents, due.turn, due.ended_ms
        if not micro_cents:
            return
        self.coverage.shown.has_estimate = True
        entry = self.entry("estimate", now_ms)._replace(
            micro_cents=micro_cents, estimated_micro_cents=micro_cents, turn=turn
        )
        if due.is_at_guessed_price:
            entry = entry._replace(guess_micro_cents=micro_cents, tier=self.coverage.tier)
        self.post(entry.with_tokens(due.tokens))
        tally = self._main.counted
        prepaid = Prepaid(tally.prepaid.micro_cents + micro_cents, now_ms, entry.reset_number, turn)
        self._main.set_tally(tally._replace(at_ms=now_ms, prepaid=prepaid))

    def _names(self, model: str) -> tuple[str, ...]:
        return names_of(model or self.labels.model, self.selected_model)

    def _price(self, model: str, now_ms: int) -> Price | None:
        """A model's price, or the session's."""
        return self.coverage.price(self.labels.agent, self._names(model), now_ms)

    # The ledger

    def _is_overtaken(self, own: Tally) -> bool:
        """While hydra's guard is away, the agent's hooks count its session, in the same tally."""
        stored = self._ledger.facts.counted.get(self.key) if self.key.owner == HYDRA else None
        if stored is None or stored is self._stored:
            return False
        return stored.tally.latest_ms > own.latest_ms

    def _take_stored_tally(self) -> None:
        if stored := self._ledger.facts.counted.get(self.key):
            self._tally, self._earlier_micro_cents = stored.tally, stored.earlier_micro_cents
            self.logged_context_tokens, self._stored = stored.context_tokens, stored
            self.call_costs = stored.call_costs_micro_cents

    def set_tally(self, tally: Tally) -> None:
        self._tally = tally
        beside = self._earlier_micro_cents, self.logged_context_tokens, self.call_costs
        self._stored = Counted(self.key, self.labels, tally, *beside)
        self._ledger.post(self._stored)

    def entry(self, basis: str, at_ms: int, currency: str = "") -> Entry:
        ledger = self._ledger
        return Entry(
            ledger.new_id(),
            at_ms,
            ledger.facts.reset_number,
            *self._session,
            *self.labels,
            currency or ledger.rules.currency,
            source=self._session.source,
            basis=basis,
            turn=self.turn,
            subagent=self._subagent,
            branch=self._main.branch,
            context_tokens=self.estimator.context_tokens,
            origin=ledger.origin,
        )

    def post(self, entry: Entry, is_of_run: bool = True) -> None:
        is_sound = entry.micro_cents >= 0 or entry.estimated_micro_cents < 0
        assert is_sound, "only an estimate is ever taken back"
        ledger = self._ledger
        if entry.currency == ledger.rules.currency:
            self.charged_micro_cents += entry.micro_cents
        if self._front_end.makes_entries:
            ledger.post(entry, is_of_run)
        agent_stats = ledger.facts.agent_stats(entry.agent)
        if not entry.subagent and entry.model not in (agent_stats.model, *ALIASES):
            ledger.post(agent_stats._replace(model=entry.model))


def _shows_what_is_new(known: Tally, reading: Reading) -> bool:
    """Not a small fall: from a new process that is no correction, but a counter set back."""
    has_fallen = reading.total_micro_cents < known.total_micro_cents
    return not has_fallen or advance(known, reading, 0)[1] > 0
