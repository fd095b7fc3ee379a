"""Feeds the ledger the estimates of running turns, and charges the turns that report no cost."""

from collections.abc import Callable
from dataclasses import dataclass, field

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Session
from hydra_budgeter.core.decisions import Effect, Notice
from hydra_budgeter.core.dialects import ALIASES, Result, Share, Update
from hydra_budgeter.core.estimate import Gauge
from hydra_budgeter.core.facts import Unpriced
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.prices import Price
from hydra_budgeter.core.rules import Who, matches
from hydra_budgeter.guard.price_list import PriceList
from hydra_budgeter.home import now_ms


@dataclass
class _Metered:
    gauge: Gauge
    selected_model: str = ""
    """As the client chose it, which may be an alias such as `auto`."""
    likely_model: str | None = None
    """What its agent last used, while its own is still an alias."""
    told_of: set[str] = field(default_factory=set)


class Metering:
    def __init__(
        self, ledger: Ledger, carry: Callable[[list[Effect]], None], sees_results: bool
    ) -> None:
        self._ledger, self._carry, self._sees_results = ledger, carry, sees_results
        self.prices = PriceList(lambda: ledger.rules)
        self._sessions: dict[Session, _Metered] = {}

    def gauge(self, session: Session) -> Gauge:
        return self._of(session).gauge

    def selected_model(self, session: Session) -> str:
        return self._of(session).selected_model

    def describe(self, session: Session, told: Who) -> None:
        """Empty parts are unchanged. The model an agent names stands until another is chosen."""
        metered, who = self._of(session), session.who
        model = told.model if told.model not in ("", metered.selected_model) else who.model
        metered.selected_model = told.model or metered.selected_model
        self._become(session, Who(told.agent or who.agent, model, told.folder or who.folder))

    async def see(self, session: Session, update: Update) -> None:
        self._name_model(session, update.model)
        gauge = self.gauge(session)
        if session.turn is None:
            gauge.resume(update.context_tokens, now_ms())
            return
        price = None
        # A cost of zero may only mean that the agent has no price either.
        is_unknown = not update.has_cost or (update.is_free and not self._has_reading(session))
        if is_unknown and update.context_tokens and self._is_estimated(session):
            is_named_later = session.who.model in ALIASES and (
                self._sees_results or update.is_metered
            )
            model = self._likely_model(session) if is_named_later else ""
            await self.prices.prepare(*self._names(session, model))
            price = self._price(session, model, is_final=not is_named_later)
        if cost := gauge.see(update, price, now_ms()):
            self._carry(self._ledger.estimate(session, cost, now_ms()))

    async def prepare(self, session: Session, result: Result) -> None:
        """Before `finish` is given a result that has tokens."""
        if result.tokens and not self.gauge(session).turn_has_cost and self._is_metered(session):
            for share in result.models or [Share("")]:
                await self.prices.prepare(*self._names(session, share.model))

    def finish(self, session: Session, result: Result, at_most: int | None = None) -> None:
        gauge = self.gauge(session)
        if not self._is_metered(session):
            result = Result()
        if result.models and session.who.model in ALIASES:
            self._name_model(session, result.main_model)
        if gauge.turn_has_calls and not gauge.turn_has_cost and not result.tokens:
            if not self._is_estimated(session):
                self._note_uncounted(session)
            elif session.who.model in ALIASES:
                self._price(session)
        cost = gauge.finish(result, lambda model: self._price(session, model))
        if cost is not None and (cost or result.is_cancelled or result.tokens):
            cost = cost if at_most is None else min(cost, at_most)
            self._carry(self._ledger.settle(session, cost, now_ms()))

    def forget(self, session: Session) -> None:
        """Calls that no reading has covered by now never will be."""
        if cost := min(self.gauge(session).unreported_micro_cents, session.estimate_micro_cents):
            self._carry(self._ledger.settle(session, cost, now_ms()))
        del self._sessions[session]

    def covers(self, agent: str) -> bool:
        unmetered = self._ledger.rules.unmetered
        return not (unmetered and matches(agent, unmetered))

    def _likely_model(self, session: Session) -> str:
        metered, agent = self._of(session), session.who.agent
        if metered.likely_model is None:
            keys = (
                k for k in self._ledger.facts.rows if k.agent == agent and k.model not in ALIASES
            )
            last = max(keys, key=lambda key: key.start_ms, default=None)
            metered.likely_model = last.model if last else ""
        return metered.likely_model

    def _of(self, session: Session) -> _Metered:
        if (metered := self._sessions.get(session)) is None:
            metered = self._sessions[session] = _Metered(Gauge(session.who.agent))
        elif metered.gauge.agent != session.who.agent:
            metered.gauge = Gauge(session.who.agent)
        return metered

    def _become(self, session: Session, who: Who) -> None:
        if who != session.who:
            self._carry(self._ledger.describe(session, who, now_ms()))

    def _name_model(self, session: Session, model: str) -> None:
        if model:
            self._become(session, session.who._replace(model=model))

    def _is_metered(self, session: Session) -> bool:
        return self.covers(session.who.agent)

    def _has_reading(self, session: Session) -> bool:
        return bool(self._ledger.tally(session.id).total_micro_cents)

    def _is_estimated(self, session: Session) -> bool:
        return self._ledger.rules.estimate and self._is_metered(session)

    def _names(self, session: Session, model: str = "") -> tuple[str, ...]:
        """A price under the selected name must not stand in for another model that was used."""
        model, selected = model or session.who.model, self._of(session).selected_model
        is_same = selected in ALIASES or selected.startswith(model)
        return (model, selected) if is_same else (model,)

    def _price(self, session: Session, model: str = "", is_final: bool = True) -> Price | None:
        names = self._names(session, model)
        price = self.prices.find(*names)
        key = Unpriced(session.who.agent, names[0] or "unknown")
        if price:
            self._ledger.note_unpriced(key, 0)
        elif is_final and names[0] not in (told_of := self._of(session).told_of):
            told_of.add(names[0])
            self._ledger.note_unpriced(key, now_ms())
            self._carry([Notice(session.id, wording.unpriced(key, self._ledger.rules))])
        return price

    def _note_uncounted(self, session: Session) -> None:
        """For `status` and `doctor`. Without ESTIMATE, a session hears only of limits."""
        if self._is_metered(session) and not self._has_reading(session):
            self._ledger.note_unpriced(Unpriced(session.who.agent, ""), now_ms())
