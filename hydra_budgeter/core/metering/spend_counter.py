"""Holds a session's tally, and posts the entries that the metering arithmetic calls for."""

from itertools import islice
from typing import NamedTuple

from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Counted, Entry, Unpriced
from hydra_budgeter.core.metering import arithmetic
from hydra_budgeter.core.metering.arithmetic import Metered, PricedCall, Treatment
from hydra_budgeter.core.metering.cache_misses import CachedContext
from hydra_budgeter.core.metering.calls import LoggedTotal
from hydra_budgeter.core.metering.coverage import Coverage
from hydra_budgeter.core.metering.dialects import ALIASES, UNKNOWN, Result, Update
from hydra_budgeter.core.metering.estimator import Estimator
from hydra_budgeter.core.metering.history import History, catch_up, first_tally
from hydra_budgeter.core.metering.tally import Prepaid, Reading, StandIns, Tally, advance
from hydra_budgeter.core.money import DOLLARS
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.prices import Price, Tokens, is_local
from hydra_budgeter.core.session.context import Context

RECENT_CALLS = 5
"""How many of a session's calls say what its next is likely to cost."""
STORED_SUBAGENTS = 16
"""For how many of its latest subagents another process can tell a cache miss from new input."""


class PendingCharge(NamedTuple):
    """What finished turns will be charged, unless their calls still come in the log."""

    estimate_micro_cents: int = 0
    tokens: Tokens = Tokens()
    reported_micro_cents: int = 0
    """A reported cost for a model that the user has priced, which logged calls would overrule."""
    turn: str = ""
    ended_ms: int = 0
    is_at_guessed_price: bool = False


class SpendCounter:
    """Counts one running total and one context: a session's own, or one of its subagents'."""

    def __init__(
        self, context: Context, key: SessionKey, parent: "SpendCounter | None" = None
    ) -> None:
        self._context, self._ledger, self.key = context, context.ledger, key
        self._main = parent or self
        """The session's own counter, whose readings also pay for its subagents' estimates."""
        self.coverage: Coverage = parent.coverage if parent else Coverage(context, key)
        self.labels = SpendLabels()
        self.selected_model = ""
        """The model as the client chose it, which may be an alias such as `auto`."""
        self.estimator = Estimator(UNKNOWN)
        self._row = Counted(key, self.labels, Tally(), earlier_micro_cents=0)
        self.tally = self._row.tally
        self.cached_context = CachedContext()
        self.subagents_contexts: dict[str, CachedContext] = {}
        self.call_costs: tuple[int, ...] = ()
        """These four are stored in that row, whenever the tally changes."""
        self.has_tally = False
        """False for a session that has never been counted."""
        self.has_priced_update = False
        """Whether the last call that an update showed could be estimated from its context size."""
        self.turn = self.branch = ""
        self.turn_began_ms = 0
        """When the running turn began, or else the last one."""
        self.charged_micro_cents = 0
        """What this counter has charged in the budgets' currency."""
        self.pending = PendingCharge()
        self._running_micro_cents = 0
        """The estimate of calls that neither a reading, the log nor an entry covers yet."""
        self._seen_in_turn_micro_cents = 0
        """All that this turn's updates have added to that estimate."""
        self._kept_micro_cents = 0
        """The part of this turn's estimate that was charged when the turn was cut off."""
        self._was_cut_off = False
        """Until the next prompt, no lower figure takes back what has been charged."""
        self._awaits_first_reading = False
        self._at_most_micro_cents = 0
        """A first reading that can't be split into old and new spend. It caps this turn's."""

    @property
    def estimate_micro_cents(self) -> int:
        """What counts toward the limits, and is no entry yet."""
        return self._running_micro_cents + self.pending.estimate_micro_cents

    def estimate_of_turn(self, turn: str) -> int:
        """The same, without what earlier turns have left over."""
        pending = self.pending.estimate_micro_cents if self.pending.turn == turn else 0
        return min(self._running_micro_cents, self._seen_in_turn_micro_cents) + pending

    @property
    def has_pending_charge(self) -> bool:
        return bool(self.pending.estimate_micro_cents or self.pending.reported_micro_cents)

    @property
    def has_readings_of_meter(self) -> bool:
        """Whether any reading must be from `budgeter meter`, as the agent itself reports no cost.

        The meter prices calls as the guard does, so its readings are at the user's own prices.
        """
        return self.estimator.dialect.reports_cost is False

    def take_over_tally(self, is_reopened: bool = False) -> None:
        """Go on from the ledger's tally, if this counter has none or another process has passed it.

        While hydra's guard is away, the agent's hooks count its session in the same tally.
        """
        if stored := self._ledger.facts.counted.get(self.key):
            is_passed = self.key.owner == HYDRA and stored.tally.latest_ms > self.tally.latest_ms
            if is_reopened or is_passed or not self.has_tally:
                self._go_on_from(stored)

    def _go_on_from(self, stored: Counted) -> None:
        self._row, self.tally, self.has_tally = stored, stored.tally, True
        self.call_costs = stored.call_costs_micro_cents
        used_ms = stored.context_used_ms or stored.tally.unmatched.call_ms
        self.cached_context = CachedContext(stored.context_tokens, used_ms, stored.context_lasts_ms)
        self.subagents_contexts = {
            each[0]: CachedContext(*each[1:]) for each in stored.subagents_contexts
        }

    def relabel(self, labels: SpendLabels) -> None:
        if labels.agent != self.labels.agent:
            self.estimator = Estimator(self._context.dialect_of(labels.agent))
            if self.labels.agent and self.tally.unreported_micro_cents:
                self._store(arithmetic.after_change_of_agent(self.tally, self.labels.agent))
        self.labels = labels

    def resolve_alias(self, model: str) -> None:
        """Learn which model has answered, where the client has only chosen an alias."""
        if self.selected_model in ALIASES:
            self.labels = self.labels._replace(model=model)

    def start_from(self, tally: Tally, now_ms: int) -> None:
        """For a new session, whose total so far is none of its own spend."""
        self._store(Tally(tally.total_micro_cents, tally.currency, now_ms))

    def reopen(self) -> None:
        """For a loaded session, which another process may have counted in the meantime."""
        self.take_over_tally(is_reopened=True)
        self._awaits_first_reading = True
        self.estimator.last_used_at(self.tally.at_ms)

    def count_prompt(self, now_ms: int) -> None:
        self._was_cut_off = False
        self.post(self.entry("prompt", now_ms)._replace(turns=1))

    # Logged calls

    def remember_costs(self, costs_micro_cents: list[int]) -> None:
        """Whole calls say what the next one is likely to cost."""
        self.call_costs = (*self.call_costs, *filter(None, costs_micro_cents))[-RECENT_CALLS:]

    def charge_call(self, priced: PricedCall, entry: Entry | None, now_ms: int) -> None:
        """`entry` lacks only its amounts. It is None if the call has been entered already."""
        tally, charge, (replaced,) = arithmetic.after_call(
            self.tally, priced, self.turn_began_ms, now_ms
        )
        if entry:
            is_guess = priced.guessed_model is not None
            estimated = charge if is_guess else -replaced.confirmed_micro_cents
            self.post(entry._replace(micro_cents=charge, estimated_micro_cents=estimated))
        self._store(tally)

    def take_back_stand_in(self, group: StandIns, call_entry: Entry) -> None:
        tally, charge, _ = arithmetic.after_late_row(self.tally, group)
        entry = call_entry._replace(id=f"{call_entry.id}~stand-in", basis="stand-in")
        entry = entry._replace(at_ms=group.at_ms, subagent=group.thread or "")
        if charge:
            self.post(entry._replace(micro_cents=charge, estimated_micro_cents=charge))
        self._store(tally)

    def charge_total(self, total: LoggedTotal, surplus: int, entry: Entry) -> None:
        """Charge the `surplus` that a total in the log has over its run's calls."""
        metered = arithmetic.after_logged_total(self.tally, entry.agent, total, surplus)
        # Even an entry of nothing is made, as its id keeps the total from being read again.
        self._enter(metered, entry, even_if_zero=True)

    # Readings

    def take_as_base(self, reading: Reading, is_replay: bool, now_ms: int) -> bool:
        """True for a loaded session's reading that holds old spend, and False for any other."""
        is_first, self._awaits_first_reading = self._awaits_first_reading, False
        if not is_replay:
            if not is_first or (self._knows_total and _shows_what_is_new(self.tally, reading)):
                return False
            whole_total = Entry(currency=reading.currency, micro_cents=reading.total_micro_cents)
            self._at_most_micro_cents = self._converted(whole_total).micro_cents
            self.coverage.evidence.has_signs = True
        self._store(arithmetic.after_base(self.tally, reading, now_ms))
        return True

    def read(self, reading: Reading, has_log: bool, now_ms: int) -> None:
        """`has_log` says that the running turn's calls can still be expected in the log."""
        rules, evidence = self._ledger.rules, self.coverage.evidence
        tally, rise = advance(self.tally, reading, now_ms)
        if tally is not self.tally and not rise:
            self._store(tally)
        elif rise:
            entry = self.entry("reading", now_ms, tally.currency)._replace(micro_cents=rise)
            entry = self._converted(entry)
            evidence.has_signs = True
            evidence.has_cost |= entry.currency == rules.currency
            is_priced_by_user = has_log and rules.own_price(self.labels.model)
            treatment = self._take_rise(tally, entry, has_log)
            if treatment is Treatment.FOREIGN and not is_priced_by_user:
                gap = Unpriced(self.labels.agent, "", now_ms, rows.OTHER_CURRENCY, entry.currency)
                self.coverage.note(gap)

    def catch_up(self, history: History, now_ms: int) -> None:
        """Charge what hydra's records hold beyond the tally, each rise at its own time."""
        facts = self._ledger.facts
        known = self.tally if self._knows_total else None
        if known is None or known.at_ms < history.imported_ms:
            start = Tally() if known else first_tally(history, facts.caught_up.horizon_ms)
            earlier = max(0, start.total_micro_cents - history.opening_micro_cents)
            self._row = self._row._replace(earlier_micro_cents=earlier)
        tally, charges = catch_up(known, history, facts.caught_up.horizon_ms)
        tally = tally._replace(unmatched=self.tally.unmatched, stand_ins=self.tally.stand_ins)
        if tally == self.tally:
            return
        self._store(tally._replace(at_ms=tally.at_ms or now_ms))
        for charge in charges:
            entry = self.entry("reading", min(charge.at_ms, now_ms), charge.currency)._replace(
                reset_number=facts.reset_number_of_recorded(charge.at_ms, now_ms),
                agent=charge.agent or self.labels.agent,
                micro_cents=charge.micro_cents,
                branch="",
                origin=rows.FOUND,
            )
            self._take_rise(self.tally, self._converted(entry), has_log=False)
            if not facts.agent_stats(entry.agent).counted:
                self.coverage.note_method(entry.agent, "reported")

    @property
    def _knows_total(self) -> bool:
        return self.has_tally and not self.tally.is_of_calls_alone

    def _converted(self, entry: Entry) -> Entry:
        """The entry in the budgets' currency, if it is in dollars and RATE says what those are."""
        rules = self._ledger.rules
        if not (entry.currency == DOLLARS and rules.takes_dollars):
            return entry
        micro_cents = rules.from_dollars(entry.micro_cents)
        return entry._replace(currency=rules.currency, micro_cents=micro_cents)

    def _take_rise(self, tally: Tally, entry: Entry, has_log: bool) -> Treatment:
        """A reported cost replaces every estimate that is no entry yet."""
        treatment, postponed = self._treatment_of(entry, has_log), self.pending.reported_micro_cents
        self._running_micro_cents = self.estimator.unreported_micro_cents = 0
        self.pending = PendingCharge(reported_micro_cents=postponed)
        if treatment is Treatment.POSTPONED:
            postponed += entry.micro_cents
            self.pending = PendingCharge(reported_micro_cents=postponed, turn=self._main.turn)
        self._charge_rise(tally, entry, treatment)
        return treatment

    def _treatment_of(self, rise: Entry, has_log: bool) -> Treatment:
        rules, unmatched = self._ledger.rules, self.tally.unmatched
        is_foreign = rise.currency != rules.currency
        is_at_own_price = self.has_readings_of_meter and not is_foreign
        ignores_own_price = rules.own_price(self.labels.model) is not None and not is_at_own_price
        if ignores_own_price and unmatched.call_ms > unmatched.reading_ms:
            return Treatment.OVERRULED
        if is_foreign:
            return Treatment.FOREIGN
        if ignores_own_price and has_log:
            return Treatment.POSTPONED
        if unmatched.guessed_ms > unmatched.reading_ms:
            price = self.coverage.look_up((unmatched.guessed_model,), rise.at_ms)
            if price and (unmatched.was_guessed_at_zero or not price.is_guess):
                return Treatment.CORRECTED
        return Treatment.MATCHED

    def _charge_rise(self, tally: Tally, entry: Entry, treatment: Treatment) -> None:
        may_take_back = self.turn_began_ms and not self._was_cut_off
        exact_from_ms = self.turn_began_ms if may_take_back else LAST_MS
        rise = entry.agent, entry.micro_cents, entry.at_ms
        self._enter(arithmetic.after_rise(tally, *rise, treatment, exact_from_ms), entry)

    # Estimates

    def estimate(self, update: Update, has_log: bool, now_ms: int) -> bool:
        """Add an update of a running turn to the estimate. True if it shows a new call."""
        price, rules, evidence = None, self._ledger.rules, self.coverage.evidence
        is_zero = update.is_free and not self.tally.total_micro_cents
        if is_zero and rules.own_price(self.labels.model):
            update, is_zero = update._replace(has_cost=False), False
        is_call = update.context_tokens > 0 and not update.is_notice
        is_estimated = is_call and rules.is_estimated(self.labels.agent)
        evidence.has_signs |= is_call
        evidence.is_zero |= is_zero and is_estimated
        evidence.has_cost |= is_zero and not rules.estimate
        if is_estimated and not update.has_cost:
            price = self._price_of_update(update, now_ms)
            self.has_priced_update = price is not None
        calls_before = self.estimator.calls_seen
        cost = self.estimator.see(update, price, now_ms, has_log)
        self._running_micro_cents += cost
        self._seen_in_turn_micro_cents += cost
        return self.estimator.calls_seen > calls_before

    def _price_of_update(self, update: Update, now_ms: int) -> Price | None:
        if self.labels.model not in ALIASES:
            return self._price("", now_ms)
        # The agent's last model is assumed only where the turn's result will name the real one.
        is_named_later = self._context.front_end.sees_results or update.is_metered
        likely = self._ledger.facts.agent_stats(self.labels.agent).model if is_named_later else ""
        return self.coverage.look_up(self.names_of(likely), now_ms)

    def charge_stand_ins(
        self, calls: int, micro_cents: int, thread: str | None, turn: str, now_ms: int
    ) -> None:
        """For calls that the log lacks. They take the place of a lower estimate from updates."""
        micro_cents = max(micro_cents, self.estimate_micro_cents)
        kept = self._kept_micro_cents + micro_cents if self.turn else 0
        self.give_way()
        self._kept_micro_cents = kept
        if micro_cents:
            entry = self.entry("stand-in", now_ms)._replace(turn=turn, subagent=thread or "")
            self._post_estimate(entry, micro_cents)
            place = thread, turn, entry.reset_number
            new = StandIns(calls, micro_cents, *place, self.turn_began_ms, now_ms)
            self._store(arithmetic.after_stand_ins(self.tally, new))

    def give_way(self, logged_calls: int = 0) -> None:
        """Drop the estimate, as the log or a parent's reported cost has covered its calls."""
        self.estimator.give_way(logged_calls)
        self._running_micro_cents = self._kept_micro_cents = 0
        self.pending = PendingCharge()

    def keep_estimate(self, now_ms: int) -> None:
        """For a turn that is cut off. Once charged, no lower figure takes its estimate back."""
        self._kept_micro_cents += self._running_micro_cents
        self._was_cut_off = True
        self._charge_running(self._running_micro_cents, now_ms)

    def close(self, now_ms: int) -> None:
        """Charge the calls that no reading has covered, as none will now."""
        unreported = self.estimator.unreported_micro_cents
        self._charge_running(min(unreported, self._running_micro_cents), now_ms)

    def finish_turn(self, result: Result, now_ms: int) -> None:
        """Work out the pending charge of a turn that has reported no cost. `settle` enters it."""
        estimator, evidence = self.estimator, self.coverage.evidence
        result = estimator.of_this_turn(result)
        evidence.has_signs |= result.tokens is not None
        evidence.has_whole_call |= result.is_answer or len(estimator.seen) > 1
        if result.models:
            self.resolve_alias(max(result.models, key=lambda share: share.input).model)
        if evidence.has_logged_call or not self._ledger.rules.is_metered(self.labels.agent):
            result = Result(result.is_cancelled)
        has_figures = estimator.turn_has_cost or result.tokens
        evidence.lacks_figures |= bool(estimator.seen) and not has_figures
        cost = estimator.finish(result, lambda model: self._price(model, now_ms))
        kept, self._kept_micro_cents, self._seen_in_turn_micro_cents = self._kept_micro_cents, 0, 0
        if cost is None and kept:
            # What the turn's reported cost has not confirmed, no later one will.
            self._store(arithmetic.after_estimate_ends(self.tally, kept))
        is_known = cost or result.is_cancelled or result.tokens or evidence.has_logged_call
        if cost is not None and is_known:
            cost = max(0, min(cost, self._at_most_micro_cents or cost) - kept)
            self._running_micro_cents = 0
            is_whole = result.tokens and not (kept or self.pending.estimate_micro_cents)
            price = self.coverage.look_up(self.names_of(""), now_ms) if is_whole else None
            self.pending = self.pending._replace(
                is_at_guessed_price=price is not None and price.is_guess,
                estimate_micro_cents=self.pending.estimate_micro_cents + cost,
                tokens=result.tokens or Tokens(),
                turn=self._main.turn,
                ended_ms=now_ms,
            )

    def charge_pending_estimate(self) -> None:
        pending, self.pending = self.pending, self.pending._replace(estimate_micro_cents=0)
        self._charge_estimate(pending)

    def settle(self, now_ms: int) -> None:
        """Enter the pending charge, as the log will show no more of its calls."""
        pending, self.pending = self.pending, PendingCharge()
        self._charge_estimate(pending)
        if reported := pending.reported_micro_cents:
            entry = self.entry("reading", now_ms)._replace(turn=pending.turn, micro_cents=reported)
            self._charge_rise(self.tally, entry, Treatment.MATCHED)
        if self._at_most_micro_cents:
            # That charge is part of the base, so no later reading will repeat it.
            self._at_most_micro_cents = 0
            self._store(self.tally.with_nothing_unreported())

    def find_gap(self, now_ms: int) -> None:
        """Find out why turns that made calls were not counted, and put that on record."""
        evidence, rules = self.coverage.evidence, self._ledger.rules
        agent, model = self.labels.agent, self.labels.model
        if evidence.gap or not rules.is_metered(agent) or is_local(model):
            return
        if evidence.is_zero:
            price = self._price("", now_ms)
            if price and any(price.at(0).rates):
                self.coverage.note(Unpriced(agent, model, now_ms, rows.SHOWS_ZERO))
        elif evidence.lacks_figures and rules.estimate:
            self._price("", now_ms)
        elif evidence.lacks_figures and not self.tally.total_micro_cents:
            # This is for `status` and `doctor`. Without ESTIMATE, a session hears only of limits.
            self.coverage.note(Unpriced(agent, "", now_ms), is_told=False)

    def _charge_running(self, micro_cents: int, now_ms: int) -> None:
        self._running_micro_cents = 0
        self._charge_estimate(PendingCharge(micro_cents, turn=self._main.turn, ended_ms=now_ms))

    def _charge_estimate(self, pending: PendingCharge) -> None:
        if not (micro_cents := pending.estimate_micro_cents):
            return
        entry = self.entry("estimate", pending.ended_ms)._replace(turn=pending.turn)
        if pending.is_at_guessed_price:
            entry = entry._replace(guess_micro_cents=micro_cents, tier=self.coverage.tier)
        self._post_estimate(entry.with_tokens(pending.tokens), micro_cents)
        estimate = Prepaid(micro_cents, entry.at_ms, entry.reset_number, entry.turn)
        self._main._store(arithmetic.after_estimate(self._main.tally, estimate))

    def _post_estimate(self, entry: Entry, micro_cents: int) -> None:
        self.coverage.evidence.has_estimate = True
        self.post(entry._replace(micro_cents=micro_cents, estimated_micro_cents=micro_cents))

    def names_of(self, model: str) -> tuple[str, ...]:
        """The names to find a model's price by. An empty model means the session's own."""
        model, selected = model or self.labels.model, self.selected_model
        # A price under the selected name must not stand in for another model that was used.
        is_selected = selected in ALIASES or selected.startswith(model)
        return (model, selected) if is_selected else (model,)

    def _price(self, model: str, now_ms: int) -> Price | None:
        return self.coverage.price(self.labels.agent, self.names_of(model), now_ms)

    # The ledger

    def _store(self, tally: Tally) -> None:
        self.tally, self.has_tally = tally, True
        latest = islice(reversed(self.subagents_contexts.items()), STORED_SUBAGENTS)
        self._row = self._row._replace(
            labels=self.labels,
            tally=tally,
            call_costs_micro_cents=self.call_costs,
            context_tokens=self.cached_context.tokens,
            context_used_ms=self.cached_context.used_ms,
            context_lasts_ms=self.cached_context.lasts_ms,
            subagents_contexts=tuple((name, *each) for name, each in latest)[::-1],
        )
        self._ledger.post(self._row)

    def _enter(self, metered: Metered, entry: Entry, even_if_zero: bool = False) -> None:
        """Post what has come of a reading or a logged total, whose entry lacks only its amount."""
        for estimates, confirmed, too_much in metered.replaced:
            replacing = self.entry(entry.basis, estimates.at_ms)._replace(
                turn=estimates.turn,
                reset_number=estimates.reset_number,
                micro_cents=-too_much,
                estimated_micro_cents=-confirmed - too_much,
            )
            if isinstance(estimates, StandIns):
                replacing = replacing._replace(subagent=estimates.thread or "")
            self.post(replacing)
        if metered.charge_micro_cents or even_if_zero:
            self.post(entry._replace(micro_cents=metered.charge_micro_cents))
        self._store(metered.tally)

    def entry(self, basis: str, at_ms: int, currency: str = "") -> Entry:
        """An entry of nothing, with all that is known of the session now."""
        ledger, main = self._ledger, self._main
        return Entry(
            ledger.new_id(),
            at_ms,
            ledger.facts.reset_number,
            *main.key,
            *self.labels,
            currency or ledger.rules.currency,
            source=main.key.source,
            basis=basis,
            turn=main.turn,
            subagent="" if main is self else self.key.id,
            branch=main.branch,
            context_tokens=self.estimator.context_tokens,
            origin=ledger.origin,
        )

    def post(self, *entries: Entry) -> None:
        """Any entries that come together have the same labels, currency and origin."""
        first, amounts = entries[0], [entry.micro_cents for entry in entries]
        is_sound = min(amounts) >= 0 or first.estimated_micro_cents < 0
        assert is_sound, "only an estimate is ever taken back"
        if first.currency == self._ledger.rules.currency:
            self.charged_micro_cents += sum(amounts)
        if self._context.front_end.makes_entries:
            self._ledger.post_entries(entries, is_of_run=first.origin != rows.FOUND)
        agent_stats = self._ledger.facts.agent_stats(first.agent)
        if not first.subagent and first.model not in (agent_stats.model, *ALIASES):
            self._ledger.post(agent_stats._replace(model=first.model))


def _shows_what_is_new(known: Tally, reading: Reading) -> bool:
    """From a new process, a small fall is no correction: its counter has been set back."""
    has_fallen = reading.total_micro_cents < known.total_micro_cents
    return not has_fallen or advance(known, reading, 0)[1] > 0
