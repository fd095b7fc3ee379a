"""Turns what one session or subagent reports into entries."""

from hydra_budgeter.core import wording
from hydra_budgeter.core.context import Context
from hydra_budgeter.core.counting import Prepaid, Reading, Tally, advance
from hydra_budgeter.core.dialects import ALIASES, Result, Update
from hydra_budgeter.core.effects import Notice
from hydra_budgeter.core.estimate import Gauge
from hydra_budgeter.core.history import History, catch_up
from hydra_budgeter.core.identity import SessionKey, Who
from hydra_budgeter.core.prices import Price, Tokens
from hydra_budgeter.core.rows import Counted, Entry, Unpriced


class Tab:
    """One running total and one context: a session's own, or those of one of its subagents."""

    def __init__(
        self, context: Context, session: SessionKey, subagent: str = "", parent: "Tab | None" = None
    ) -> None:
        self._ledger, self._front_end, self._find_price = context
        self._session, self._subagent = session, subagent
        self._prepays_on = parent or self
        """A subagent's estimates are paid off by its parent's cost, which covers its calls."""
        self.key = session._replace(id=subagent or session.id)
        self.who = Who()
        self.selected_model = ""
        """As the client chose it, which may be an alias such as `auto`."""
        self.gauge = Gauge("")
        self._tally: Tally | None = None
        self.turn = ""
        self.estimate_micro_cents = 0
        """The estimate of calls that neither a reading nor an entry covers yet."""
        self.charged_micro_cents = 0
        """What this tab has charged in the budgets' currency."""
        self._awaits_first_reading = False
        self._at_most_micro_cents: int | None = None
        self._told_unpriced: set[str] = set()

    @property
    def tally(self) -> Tally | None:
        """None for a session that has never been counted."""
        if self._tally is None:
            self._take_stored_tally()
        return self._tally

    @property
    def counted(self) -> Tally:
        return self.tally or Tally()

    def become(self, who: Who) -> None:
        if who.agent != self.who.agent:
            self.gauge = Gauge(who.agent)
            if self.who.agent and self.counted.prepaid.micro_cents:
                # The next agent's readings don't cover what was estimated for this one.
                self._set_tally(self.counted._replace(prepaid=Prepaid()))
        self.who = who

    def start_at_zero(self, now_ms: int) -> None:
        self._set_tally(Tally(at_ms=now_ms))

    def reopen(self) -> None:
        """For a loaded session, which another process may have counted in the meantime."""
        self._take_stored_tally()
        self._awaits_first_reading = True
        self.gauge.last_used_at(self.counted.at_ms)

    def count_prompt(self, now_ms: int) -> None:
        self._post(self._entry("prompt", now_ms)._replace(turns=1))

    # Readings

    def take_as_base(self, reading: Reading, is_replay: bool, now_ms: int) -> list[Notice] | None:
        """For a loaded session's reading that holds old spend. None if it is an ordinary one."""
        is_first, self._awaits_first_reading = self._awaits_first_reading, False
        notices = []
        if not is_replay:
            if not is_first or (self.tally and _shows_what_is_new(self.tally, reading)):
                return None
            # It can't be split into old and new, so it only bounds what this turn is charged.
            self._at_most_micro_cents = reading.total_micro_cents
            if self.tally is None:
                notices.append(Notice(self._session, wording.FIRST_READING))
        self._set_tally(Tally(reading.total_micro_cents, reading.currency, now_ms))
        return notices

    def read(self, reading: Reading, now_ms: int) -> list[Notice]:
        before, rules = self.counted, self._ledger.rules
        tally, spend = advance(before, reading, now_ms)
        if tally is before:
            return []
        self._tally = tally
        if spend:
            entry = self._entry("reading", now_ms, tally.currency)
            self._charge_reported(entry._replace(micro_cents=spend))
        self._set_tally(self.counted)
        known_currencies = ("", rules.currency, before.currency, *dict(before.aside))
        if spend and tally.currency not in known_currencies:
            return [Notice(self._session, wording.other_currency(tally.currency, rules))]
        return []

    def catch_up(self, history: History, now_ms: int) -> None:
        """Charge what the records hold beyond the tally, each at its own time."""
        facts = self._ledger.facts
        tally, charges = catch_up(self.tally, history, facts.caught_up.horizon_ms)
        if tally == self.counted:
            return
        self._tally = tally._replace(at_ms=tally.at_ms or now_ms)
        for charge in charges:
            entry = self._entry("reading", min(charge.at_ms, now_ms), charge.currency)._replace(
                era=facts.era_of_recorded(charge.at_ms, now_ms),
                agent=charge.agent or self.who.agent,
                micro_cents=charge.micro_cents,
            )
            self._charge_reported(entry)
        self._set_tally(self.counted)

    def _charge_reported(self, entry: Entry) -> None:
        """Reported spend replaces the estimate, and first pays off estimates already charged."""
        self.estimate_micro_cents = 0
        prepaid = self.counted.prepaid
        is_same_currency = entry.currency == self._ledger.rules.currency
        confirmed = min(entry.micro_cents, prepaid.micro_cents) if is_same_currency else 0
        if confirmed:
            unconfirmed = prepaid._replace(micro_cents=prepaid.micro_cents - confirmed)
            self._tally = self.counted._replace(prepaid=unconfirmed)
            confirmation = self._entry("reading", prepaid.at_ms)
            self._post(confirmation._replace(era=prepaid.era, estimated_micro_cents=-confirmed))
        if entry.micro_cents > confirmed:
            self._post(entry._replace(micro_cents=entry.micro_cents - confirmed))

    # Estimates

    def estimate(self, update: Update, now_ms: int) -> list[Notice]:
        """Add an update of a running turn to the estimate."""
        price, notices = None, list[Notice]()
        # A cost of zero may only mean that the agent has no price either.
        may_be_unpriced = update.is_free and not self.counted.total_micro_cents
        is_cost_unknown = not update.has_cost or may_be_unpriced
        if is_cost_unknown and update.context_tokens and self._is_estimated:
            will_be_named = self._front_end.sees_results or update.is_metered
            if self.who.model in ALIASES and will_be_named:
                likely_model = self._ledger.facts.habit(self.who.agent).model
                price = self._find_price(self._names(likely_model), self._ledger.rules, now_ms)
            else:
                price = self._price("", notices, now_ms)
        self.estimate_micro_cents += self.gauge.see(update, price, now_ms)
        return notices

    def finish_turn(self, result: Result, now_ms: int) -> list[Notice]:
        """Charge a turn that has reported no cost."""
        gauge, notices = self.gauge, list[Notice]()
        if not self._ledger.rules.is_metered(self.who.agent):
            result = Result()
        if result.models and self.selected_model in ALIASES:
            self.who = self.who._replace(model=result.main_model)
        if gauge.turn_has_calls and not gauge.turn_has_cost and not result.tokens:
            self._note_if_uncounted(notices, now_ms)
        cost = gauge.finish(result, lambda model: self._price(model, notices, now_ms))
        at_most, self._at_most_micro_cents = self._at_most_micro_cents, None
        if cost is not None and (cost or result.is_cancelled or result.tokens):
            self._charge_estimate(min(cost, at_most or cost), result.tokens or Tokens(), now_ms)
        if at_most:
            # That charge is part of the base, so no later reading will repeat it.
            self._set_tally(self.counted._replace(prepaid=Prepaid()))
        return notices

    def give_way(self) -> None:
        """For a subagent whose calls are covered by a cost that its parent has reported."""
        self.gauge.finish(Result(), lambda model: None)
        self.estimate_micro_cents = 0

    def close(self, now_ms: int) -> None:
        """Calls that no reading has covered by now never will be."""
        cost = min(self.gauge.unreported_micro_cents, self.estimate_micro_cents)
        self._charge_estimate(cost, Tokens(), now_ms)

    @property
    def _is_estimated(self) -> bool:
        rules = self._ledger.rules
        return rules.estimate and rules.is_metered(self.who.agent)

    def _charge_estimate(self, micro_cents: int, tokens: Tokens, now_ms: int) -> None:
        self.estimate_micro_cents = 0
        if not micro_cents:
            return
        entry = self._entry("estimate", now_ms)._replace(
            micro_cents=micro_cents,
            estimated_micro_cents=micro_cents,
            input_tokens=tokens.input,
            output_tokens=tokens.output,
            cache_write_tokens=tokens.cache_creation,
            cache_read_tokens=tokens.cache_read,
        )
        self._post(entry)
        tally = self._prepays_on.counted
        prepaid = Prepaid(tally.prepaid.micro_cents + micro_cents, now_ms, entry.era)
        self._prepays_on._set_tally(tally._replace(at_ms=now_ms, prepaid=prepaid))

    def _names(self, model: str) -> tuple[str, ...]:
        """A price under the selected name must not stand in for another model that was used."""
        model = model or self.who.model
        is_selected = self.selected_model in ALIASES or self.selected_model.startswith(model)
        return (model, self.selected_model) if is_selected else (model,)

    def _price(self, model: str, notices: list[Notice], now_ms: int) -> Price | None:
        """A model's price, or the session's. The session is told once of one that has none."""
        ledger, names = self._ledger, self._names(model)
        price = self._find_price(names, ledger.rules, now_ms)
        agent, model = self.who.agent, names[0] or "unknown"
        if price:
            noted = ledger.facts.unpriced.get((agent, model))
            if noted and noted.at_ms:
                ledger.post(Unpriced(agent, model))
        elif model not in self._told_unpriced:
            self._told_unpriced.add(model)
            ledger.post(Unpriced(agent, model, now_ms))
            notices.append(Notice(self._session, wording.unpriced(agent, model, ledger.rules)))
        return price

    def _note_if_uncounted(self, notices: list[Notice], now_ms: int) -> None:
        """For a turn that made calls, and gave neither a cost nor token counts."""
        is_metered = self._ledger.rules.is_metered(self.who.agent)
        if self._is_estimated:
            if self.who.model in ALIASES:
                self._price("", notices, now_ms)
        elif is_metered and not self.counted.total_micro_cents:
            # This is for `status` and `doctor`. Without ESTIMATE, a session hears only of limits.
            self._ledger.post(Unpriced(self.who.agent, "", now_ms))

    # The ledger

    def _take_stored_tally(self) -> None:
        if stored := self._ledger.facts.counted.get(self.key):
            self._tally = stored.tally

    def _set_tally(self, tally: Tally) -> None:
        self._tally = tally
        self._ledger.post(Counted(self.key, self.who, tally))

    def _entry(self, basis: str, at_ms: int, currency: str = "") -> Entry:
        ledger = self._ledger
        return Entry(
            ledger.new_id(),
            at_ms,
            ledger.facts.era,
            *self._session,
            *self.who,
            currency or ledger.rules.currency,
            source=self._front_end.name,
            basis=basis,
            turn=self.turn,
            subagent=self._subagent,
            context_tokens=self.gauge.context_tokens,
        )

    def _post(self, entry: Entry) -> None:
        assert entry.micro_cents >= 0, "no report ever takes a charge back"
        ledger = self._ledger
        if entry.currency == ledger.rules.currency:
            self.charged_micro_cents += entry.micro_cents
        if self._front_end.makes_entries:
            ledger.post(entry)
        habit = ledger.facts.habit(entry.agent)
        if entry.model not in (habit.model, *ALIASES):
            ledger.post(habit._replace(model=entry.model))


def _shows_what_is_new(known: Tally, reading: Reading) -> bool:
    """Not a small fall: from a new process that is no correction, but a counter set back."""
    has_fallen = reading.total_micro_cents < known.total_micro_cents
    return not has_fallen or advance(known, reading, 0)[1] > 0
