"""How a session is being counted, and where it isn't. Nothing is ever free in silence."""

from dataclasses import dataclass

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import GUESSED, OTHER_CURRENCY, SHOWS_NOTHING, Unpriced
from hydra_budgeter.core.money import DOLLARS
from hydra_budgeter.core.prices import Price, is_local
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import Notice
from hydra_budgeter.core.wording import gap_wording


@dataclass(slots=True)
class Evidence:
    """What a session's turns have shown since they were last judged."""

    has_signs: bool = False
    """Something says that a model was called: a context size, token counts or a cost."""
    has_answer: bool = False
    """A prompt that needs a model was answered."""
    is_zero: bool = False
    """A call came with a cost of zero, in a session that has never reported more."""
    lacks_figures: bool = False
    """A turn made calls, and gave neither a cost nor token counts."""
    has_whole_call: bool = False
    """A call was not aborted, and so belongs in the log."""
    has_logged_call: bool = False
    has_priced_call: bool = False
    has_cost: bool = False
    has_estimate: bool = False
    gap: Unpriced | None = None
    """What kept some of it from being counted."""

    @property
    def is_counted(self) -> bool:
        return self.has_priced_call or self.has_cost or self.has_estimate


class Coverage:
    """Judges how one session and its subagents are counted. Its messages wait in `notices`."""

    def __init__(self, context: Context, session: SessionKey) -> None:
        self._context, self._ledger, self._session = context, context.ledger, session
        self.tier = ""
        self.evidence = Evidence()
        self.notices: list[Notice] = []
        self._uncounted: Unpriced | None = None
        self._noted: set[Unpriced] = set()
        self._has_shown_anything = False

    @property
    def uncounted(self) -> Unpriced | None:
        """Why its last turn was not counted, unless the settings have dealt with that since."""
        gap = self._uncounted
        return gap if gap and not gap.is_dealt_with(self._ledger.rules) else None

    @property
    def unconverted(self) -> Unpriced | None:
        """Spend of its running or last turn that is in a currency which no budget can count."""
        gaps = (gap for gap in (self.evidence.gap, self._uncounted) if gap and gap.currency)
        return next((gap for gap in gaps if not gap.is_dealt_with(self._ledger.rules)), None)

    def start_afresh(self) -> None:
        """Forget the last gap, as another agent or model may well be counted."""
        self._uncounted = None

    def look_up(self, names: tuple[str, ...], at_ms: int, tier: str | None = None) -> Price | None:
        tier = self.tier if tier is None else tier
        return self._context.find_price(names, self._ledger.rules, at_ms, tier)

    def price(
        self, agent: str, names: tuple[str, ...], now_ms: int, tier: str | None = None
    ) -> Price | None:
        """As `look_up`, and the session is told once of a model that has none of its own."""
        price, model = self.look_up(names, now_ms, tier), names[0] or "unknown"
        if price and price.is_guess:
            self._put_on_record(Unpriced(agent, model, now_ms, GUESSED), is_told=True)
        elif price:
            noted = self._ledger.facts.unpriced.get((agent, model))
            if noted and noted.at_ms and noted.lacks_price:
                self._ledger.post(Unpriced(agent, model))
        elif not is_local(model):
            cause = ("", "") if self._ledger.rules.takes_dollars else (OTHER_CURRENCY, DOLLARS)
            self.note(Unpriced(agent, model, now_ms, *cause))
        return price

    def note(self, gap: Unpriced, is_told: bool = True) -> None:
        """Put spend that can't be counted on record for `status`, and tell the session, once."""
        self.evidence.gap = gap
        self._put_on_record(gap, is_told)

    def _put_on_record(self, gap: Unpriced, is_told: bool) -> None:
        if (noted := gap._replace(at_ms=0)) in self._noted:
            return
        # One notice says all there is to say of a currency, whatever the model.
        is_known = gap.currency and any(each.currency == gap.currency for each in self._noted)
        self._noted.add(noted)
        self._ledger.post(gap)
        if is_told and not is_known:
            message = gap_wording.uncounted(gap, self._ledger.rules)
            self.notices.append(Notice(self._session, message))

    def note_method(self, agent: str, counted: str) -> None:
        """Put on record how an agent's last turn was counted: see `AgentStats.counted`."""
        agent_stats = self._ledger.facts.agent_stats(agent)
        if counted != "no":
            self._has_shown_anything, self._uncounted = True, None
        if agent_stats.counted != counted and agent:
            self._context.record(agent_stats._replace(counted=counted))

    def judge(self, labels: SpendLabels, has_past_spend: bool, now_ms: int) -> None:
        """Decide how a turn was counted, once it is over and all that it will show has come."""
        evidence, rules = self.evidence, self._ledger.rules
        is_free = not rules.is_metered(labels.agent) or is_local(labels.model)
        has_ever_shown = self._has_shown_anything or has_past_spend
        shows_nothing = evidence.has_answer and not evidence.has_signs and not has_ever_shown
        if evidence.has_priced_call and (evidence.has_cost or not evidence.gap):
            self.note_method(labels.agent, "calls")
        elif evidence.has_cost:
            self.note_method(labels.agent, "reported")
        elif evidence.has_estimate and not evidence.has_logged_call:
            self.note_method(labels.agent, "estimated")
        elif is_free and (evidence.has_answer or evidence.has_signs):
            self.note_method(labels.agent, "unmetered")
        elif evidence.gap or shows_nothing:
            if evidence.gap is None:
                self.note(Unpriced(labels.agent, "", now_ms, SHOWS_NOTHING), is_told=rules.estimate)
            self.note_method(labels.agent, "no")
            self._uncounted = evidence.gap
        self.forget_evidence()

    def forget_evidence(self) -> None:
        self.evidence = Evidence()
